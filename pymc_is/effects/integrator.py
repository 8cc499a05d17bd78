"""What a method of integrating over the effects must provide."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.term import Estimate, Health, Problem

INACCURATE, _LARGE_ERROR = "quadrature not accurate", 0.1


class Setting(NamedTuple):
    """How much work to do, where 0 is usual, and the seed of any fixed random numbers."""

    level: int = 0
    seed: int = 0
    #: The values of the integrator's `shared` variables.
    shared: tuple[NDArray, ...] = ()

    @classmethod
    def of(cls, level: Any, seed: Any, *shared: NDArray) -> "Setting":
        return cls(int(level), int(seed), shared)


class Integrator(ABC):
    """Integrates a `Joint`. It is picklable and thread-safe, and gives -inf out of range."""

    #: What a fit calls it.
    method: str
    #: The independent group of each base variable, and of each row of each factor.
    effect_groups: NDArray[np.int64]
    row_groups: list[NDArray[np.int64]]
    groups: int
    #: Whether its value depends on the seed.
    is_random = False
    #: Whether a higher level may be more accurate.
    has_levels = False
    #: Whether the estimate that comes with a `draw` is unbiased.
    unbiased = True
    #: The level for a fit's first steps, if a cheaper one is worth having.
    cheap_level: int | None = None
    #: The settings of any terms in the integrand.
    shared: Sequence[Any] = ()

    @abstractmethod
    def evaluate(
        self, values: NDArray, setting: Setting, *, gradient: bool = False
    ) -> tuple[NDArray, NDArray]:
        """Return each group's log-likelihood and, if it is wanted, the gradient of their sum."""

    @abstractmethod
    def estimate(
        self, values: NDArray, setting: Setting, rng: np.random.Generator | None
    ) -> Estimate:
        """Return the total with its error, as `Term.estimate` does."""

    @abstractmethod
    def health(self, values: NDArray, setting: Setting) -> Health:
        """Report as `Term.diagnose` does, with a share of the error for each group."""

    @abstractmethod
    def draw(
        self, values: NDArray, setting: Setting, rng: np.random.Generator
    ) -> tuple[float, NDArray]:
        """Return the log of a fresh estimate of the likelihood, and a draw of z given the data."""

    def is_coarse(self, values: NDArray, setting: Setting) -> bool:
        """Tell whether the next level is needed here."""
        return False

    def reach(self, setting: Setting) -> float:
        """Return how many posterior sds from the effects' means a function's mass is seen."""
        return 0.0


def total_error(errors: NDArray) -> float:
    """Return the error of a sum over groups, from theirs, which may cancel by chance."""
    return float(max(abs(errors.sum()), np.linalg.norm(errors)))


def inaccurate(error: float) -> list[Problem]:
    """Return the problem of a lattice that has this error in the log-likelihood, if it is one."""
    advice = f"the integrand is too rough, and the log-likelihood may be {error:.2g} off"
    return [Problem(INACCURATE, f"{advice}; use pm.sample")] if error > _LARGE_ERROR else []
