"""What a term needs from a population and a bank together, whichever kernel does the work."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, NamedTuple, Self
from weakref import ref

import numpy as np
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.reweighting.bank.scales import shifted
from pymc_is.reweighting.estimators.tables import Tables, held


class Weights(NamedTuple):
    """Some units' log w over the number of draws, and the log q w that the estimator divides by."""

    log_w: NDArray
    log_qw: NDArray


class Move(NamedTuple):
    """How common parameters change the integrand, as tensors or as arrays.

    The draws stand for points a ``shift`` (d,) away on the normal scale, and log f gains a
    quadratic in the draws, whose coefficients are ``tilts`` (units, features).
    """

    shift: Any
    tilts: Any


class NormalPoints(NamedTuple):
    """Draws (1 or units, d, draws) on a scale on which the population's two moments are known."""

    points: NDArray
    means: NDArray
    covs: NDArray


class PopulationOnDraws(NamedTuple):
    """A population on a bank's draws. ``alike`` says that it is the same for all units."""

    log_weights: Callable[[slice], NDArray]
    alike: bool
    normal: NormalPoints | None


class LastResult:
    """The result of the last call, for as long as its inputs and tables stay the same."""

    _kept: tuple[list[NDArray], list[ref], Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {}

    def get(self, call: Callable[[], Any], inputs: Sequence[NDArray], *tables: Any) -> Any:
        """Return ``call()``, which reads ``inputs`` and the shared variables ``tables``."""
        kept, arrays = self._kept, [held(table) for table in tables]
        if (
            kept is None
            or not all(map(np.array_equal, inputs, kept[0]))
            or any(old() is not array for old, array in zip(kept[1], arrays, strict=True))
        ):
            self._kept = kept = list(map(np.array, inputs)), list(map(ref, arrays)), call()
        return kept[2]


class Path(ABC):
    """One way to reweight. Its methods take its ``inputs``, as tensors or as their values."""

    tables: Tables
    estimator: int
    move: Move | None = None

    def moved(self, move: Move) -> Self:
        """Return a view of this path whose likelihoods and weights follow a move."""
        view = copy(self)
        view.move = move
        return view

    def untilted(self) -> Self:
        """Return a view whose weights are the population's alone."""
        move = self.move
        return self if move is None else self.moved(move._replace(tilts=0 * move.tilts))

    @property
    @abstractmethod
    def bounds(self) -> NDArray:
        """The lower and upper bounds (2, d) that set the normal scale."""

    @abstractmethod
    def normal_points(self, rows: slice) -> NDArray:
        """Return some units' draws (1 or units, d, draws) as a tilt takes them."""

    @abstractmethod
    def loglik(self, inputs: Sequence[TensorVariable]) -> TensorVariable:
        """Return each unit's log-likelihood."""

    @abstractmethod
    def evaluate(self, inputs: Sequence[NDArray]) -> NDArray:
        """Return `loglik` for arrays. Thread-safe."""

    @abstractmethod
    def weights(self, rows: slice, inputs: Sequence[NDArray]) -> Weights:
        """Return some units' weights, at parameters that are in range."""

    @abstractmethod
    def weighted(self, inputs: Sequence[NDArray]) -> PopulationOnDraws:
        """Return the population, for averages over it."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, inputs: Sequence[NDArray], n: int) -> NDArray:
        """Return draws (units, n, d) from the population."""

    @abstractmethod
    def proposals(
        self, inputs: Sequence[NDArray], *, targeted: bool, inflate: float, rng: np.random.Generator
    ) -> list[tuple[Any, float]]:
        """Return the next round's proposals, from the population or the posteriors, with shares."""

    @abstractmethod
    def covered(self, inputs: Sequence[NDArray]) -> bool:
        """Tell whether the bank's proposals reach the whole support, as far as probes show."""

    def population_arrays(self, inputs: Sequence[NDArray] | None) -> list[NDArray]:
        """Return a population as the float arrays that `loglik_of` takes: any one, given None."""
        raise NotImplementedError

    def loglik_of(self, arrays: Sequence[Any], *, symbolic: bool) -> Any:
        """Return `loglik` or `evaluate` for such a population."""
        return self.loglik(arrays) if symbolic else self.evaluate(arrays)

    def tilted(self, table: Any, tilts: Any, rows: slice) -> Any:
        """Return what some units' ``tilts`` add to log f, given the ``table`` of their values."""
        return table

    def points(self, rows: slice) -> NDArray:
        """Return the points u (1 or units, draws, d) that some units' weights are for."""
        u = self.tables.own(
            self.tables.bank.draws.reshape(-1, self.tables.draws, self.tables.d), rows
        )
        return u if self.move is None else shifted(u, self.move.shift, *self.bounds)[0]

    def control_moments(
        self, rows: slice, inputs: Sequence[NDArray]
    ) -> tuple[NDArray, NDArray] | None:
        """Return the exact means and variances (units, d) of u under q p, if there is a q."""
        return None

    def unsmooth(self, u: NDArray, rows: slice, inputs: Sequence[NDArray]) -> NDArray:
        """Move draws (units, n, d), resampled by `weights`, to undo any smoothing in those."""
        return u

    def check_capacity(self, draws: int) -> None:  # noqa: B027 (most paths have no limit)
        """Refuse a number of draws that this path could not work with."""

    def smoothing_errors(self, inputs: Sequence[NDArray]) -> NDArray:
        """Return any error that the estimator makes on purpose, for each unit."""
        return np.zeros(self.tables.units)
