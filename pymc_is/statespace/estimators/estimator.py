"""What a state-space term asks of the estimator behind it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from functools import cache
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.op import Kinds, ValueGradOp, argument_types, kinds_of
from pymc_is.core.state import Adjustable, State
from pymc_is.core.term import Estimate, Health, Replicas
from pymc_is.native.graphs.backends import import_kernel
from pymc_is.native.kernels.linking import overload_of
from pymc_is.native.kernels.records import FlatKernel, address_places, flattened
from pymc_is.native.scalar.row_function import RowFunction
from pymc_is.statespace.estimators.grid.arrays import Grid
from pymc_is.statespace.estimators.one_state.on_grid import exact_grid
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.model.assembly import Assembly
from pymc_is.statespace.model.sites import Sites


class LikelihoodOp(ValueGradOp):
    """The Op of an estimator's kernel.

    That kernel is ``log_likelihood(system, layout, want_gradient)``, perhaps with a record of
    settings before the flag. It returns the value and a `System` of its derivatives. The Op's
    inputs are the fields of those records in order, but for each `Address`, which ``rows`` fill.
    """

    def __init__(self, kernel: Any, rows: Sequence[RowFunction]) -> None:
        super().__init__(kernel, len(System._fields), 0, rows)
        self.places = address_places(kernel)

    def compiled(self, inputs: Sequence[Any]) -> FlatKernel:
        return flat_kernel(self.kernel_name, self.places, kinds_of(inputs))


@cache
def flat_kernel(name: str, places: tuple[int, ...], kinds: Kinds) -> FlatKernel:
    """Load an estimator's kernel, to be called with its records' fields."""
    return flattened(overload_of(import_kernel(name)), argument_types(places, kinds))


class Estimator(Adjustable, ABC):
    """One way to integrate out the states. The numeric methods are those of `Term`, on arrays."""

    #: What a fit calls it.
    name: str
    #: Whether `log_unbiased` draws random numbers. Otherwise it is the value of `logp`.
    is_simulated = False
    #: Whether the states move in substeps, which leave an error of their own.
    discretised = False
    #: How many threads may share its independent evaluations or filters.
    cores = 1

    def __init__(
        self, assembly: Assembly, kernel: Any, more_rows: Sequence[RowFunction] = ()
    ) -> None:
        self._assembly = assembly
        self._op: ValueGradOp = LikelihoodOp(
            kernel, (*assembly.observation.density.rows, *more_rows)
        )

    def logp(self, system: System, sites: Sites) -> TensorVariable:
        """Return the log-likelihood, given a system of tensors and its sites."""
        return self._op(*system, *self._assembly.layout_fields(sites), *self._settings())

    def _settings(self) -> Sequence[Any]:
        """Return the fields of the kernel's record of settings, but for its addresses."""
        return ()

    @abstractmethod
    def estimate(self, system: System, layout: Layout, rng: np.random.Generator | None) -> Estimate:
        """Return the value of `logp` with its error, or a fresh one if there is an ``rng``."""

    @abstractmethod
    def log_unbiased(self, system: System, layout: Layout, rng: np.random.Generator) -> float:
        """Return the log of an estimate of the likelihood that is unbiased, or exact."""

    @abstractmethod
    def diagnose(self, system: System, layout: Layout, times: pd.Index) -> Health:
        """Report on the estimate, and on which times its error comes from."""

    @abstractmethod
    def leave_one_out(self, system: System, layout: Layout) -> NDArray:
        """Return log p(y[s] | all other y) for each site s.

        It is NaN if y[s] is missing or nothing else predicts it, and -inf out of range.
        """

    def for_unit(self, unit: int, units: int) -> Self:
        """Return the estimator of one unit of a panel, with random numbers of its own."""
        return copy(self)

    def exact_grid(self, system: System, layout: Layout, given: int) -> Grid | None:
        """Return the grid for a lone state's results, or None if the likelihood is zero."""
        return exact_grid(system, layout)

    def why_impossible(self, system: System, layout: Layout) -> str | None:
        """Return the cause of a likelihood that is zero, if it is known."""
        return None

    def refine(self, units: Sequence[tuple[System, Layout]]) -> State:
        """Return a finer state, if the units' total error needs one."""
        return {}

    def replicas(self, rng: np.random.Generator) -> Replicas | None:
        """Return other states of the random numbers, if there are any."""
        return None

    def warm_up(self) -> State:
        """Return a cheaper state for a fit's first steps, if there is one."""
        return {}
