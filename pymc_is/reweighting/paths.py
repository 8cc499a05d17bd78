"""What a term needs from a population and a bank together, whichever kernel does the work."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.reweighting.tables import Tables


class Weights(NamedTuple):
    """Some units' log w over the number of draws, and the log q w that the estimator divides by."""

    log_w: NDArray
    log_qw: NDArray


class Path(ABC):
    """One way to reweight. Its methods take its ``inputs``, as tensors or as their values."""

    tables: Tables
    estimator: int

    @abstractmethod
    def loglik(self, log_f: TensorVariable, inputs: Sequence[TensorVariable]) -> TensorVariable:
        """Return each unit's log-likelihood, from a table of log f at the bank's draws."""

    @abstractmethod
    def evaluate(self, log_f: NDArray, inputs: Sequence[NDArray]) -> NDArray:
        """Return `loglik` for arrays. Thread-safe."""

    @abstractmethod
    def weights(self, rows: slice, inputs: Sequence[NDArray]) -> Weights:
        """Return some units' weights, at parameters that are in range."""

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

    def sharpen(self, u: NDArray, rows: slice, inputs: Sequence[NDArray]) -> NDArray:
        """Move draws (units, n, d), resampled by `weights`, to undo any smoothing in those."""
        return u

    def check_room(self, draws: int) -> None:  # noqa: B027 (most paths need no room of their own)
        """Refuse a number of draws that this path could not work with."""

    def smoothing_error(self, log_f: NDArray, inputs: Sequence[NDArray]) -> float:
        """Return the size of any error in the total that the estimator makes on purpose."""
        return 0.0
