"""The terms whose transition densities are computed without simulation."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pytensor
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.op import ValueGradOp
from pymc_is.core.state import State
from pymc_is.core.term import Estimate, Health, Problem
from pymc_is.diffusion.accuracy import LOGLIK_LIMIT, SHIFT_LIMIT, Discretisation, newton_length
from pymc_is.diffusion.coefficients import Coefficients
from pymc_is.diffusion.covariates import change_in_gaps
from pymc_is.diffusion.data_axes import DataAxes
from pymc_is.diffusion.linear import linear_loglik
from pymc_is.diffusion.scalar import scalar_loglik
from pymc_is.diffusion.schedule import END, PATH
from pymc_is.diffusion.series import Data
from pymc_is.diffusion.simulated import with_bridges
from pymc_is.diffusion.term import DiffusionTerm

# What `refine` aims at: errors in the log-likelihood, and in the estimates as a share of their s.e.
_LOGLIK_AIM, _SHIFT_AIM = 0.1, 0.02


class SolvedTerm(DiffusionTerm):
    """A method whose error falls as its ``resolution`` rises, and is measured by doubling that."""

    op: ValueGradOp
    resolution: Any
    #: The highest resolution that `refine` chooses.
    finest: int

    def __init__(self, model: Coefficients, bounds: NDArray, data_axes: DataAxes) -> None:
        super().__init__(model, bounds, data_axes)
        # A list, which copies of the term at other resolutions share.
        self._latest: list[tuple[Any, dict[Any, tuple[NDArray, ...]]]] = [(None, {})]

    @abstractmethod
    def solve(self, data: Data, resolution: int, gradient: bool) -> tuple[NDArray, ...]:
        """Return the log densities, their gradients, and which of them are only rough."""

    def estimate(
        self, value: NDArray, *inputs: NDArray, rng: np.random.Generator | None = None
    ) -> Estimate:
        values, _, grid = self._with_errors(self.data(value, *inputs), gradient=False)
        if not np.isfinite(total := float(values.sum())):
            return Estimate(-np.inf, 0.0)
        return Estimate(total, 0.0, grid.error)

    def log_unbiased(self, value: NDArray, *inputs: NDArray, rng: np.random.Generator) -> float:
        data = self.data(value, *inputs)
        return float(self.solve(data, int(self.setting(self.resolution)), False)[0].sum())

    def set_by_fits(self) -> dict[str, Any]:
        return {"resolution": self.resolution} if self.discretised else {}

    def refine(self, value: NDArray, *inputs: NDArray) -> State:
        resolution = int(self.setting(self.resolution))
        _, rough, grid = self._with_errors(self.data(value, *inputs), gradient=True)
        excess = max(grid.error / _LOGLIK_AIM, grid.shift / _SHIFT_AIM)
        if not 1 < excess < np.inf or resolution >= self.finest or rough.any():
            return {}
        finer = {self.resolution: np.array(min(resolution * (2 if excess < 8 else 4), self.finest))}
        # If the top will not move, this is also the place to judge the finer grid.
        return (grid.shift < _SHIFT_AIM and self.given(finer).refine(value, *inputs)) or finer

    def diagnose(self, value: NDArray, *inputs: NDArray) -> Health:
        data = self.data(value, *inputs)
        values, rough, grid = self._with_errors(data, gradient=True)
        labels, problems = self.labels(data), []
        if not np.isfinite(values).all():
            problems.append(self.zero_likelihood(data, values))
        elif rough.any():
            advice = (
                f"{rough.sum()} transition(s), the first to {labels[rough.argmax()]}, go so far "
                "against the drift that their density is approximate: check the data and the drift"
            )
            problems.append(Problem("improbable transitions", advice))
        elif grid.error > LOGLIK_LIMIT or grid.shift > SHIFT_LIMIT:
            advice = (
                f"the grid puts the log-likelihood about {grid.error:.2g} off, and the estimates "
                f"{grid.shift:.2g} standard errors: give substeps, so that bridges are simulated "
                "instead"
            )
            problems.append(Problem("too coarse a grid", advice))
        none = np.full(len(values), np.nan)
        return Health(0, np.full(len(values), np.inf), lambda: none, 1.0 * rough, labels, problems)

    def replicas(self, rng: np.random.Generator) -> None:
        return None

    def _with_errors(self, data: Data, *, gradient: bool) -> tuple[Any, ...]:
        """Return the log densities, which are rough, and their error."""
        resolution = int(self.setting(self.resolution))
        values, scores, rough = self._solution(data, resolution, gradient)
        if not np.isfinite(values).all():
            return values, rough, Discretisation(np.inf, 0.0, 0.0)
        if not resolution:
            return values, rough, Discretisation(0.0, 0.0, 0.0)
        # The finest grid is judged by the one before, whose error is at least four times as large.
        other, share = (
            (resolution // 2, 1 / 3) if resolution == self.finest else (2 * resolution, 1)
        )
        other_values, other_scores, _ = self._solution(data, other, gradient)
        change = share * (other_values - values)
        # The changes may cancel in the total by chance. A rough density is good to about a tenth.
        error = np.hypot(change.sum(), np.linalg.norm(change)) + 0.1 * abs(values[rough]).sum()
        shift = share * newton_length(scores, (other_scores - scores).sum(0)) if gradient else 0.0
        return values, rough, Discretisation(float(error), 0.0, shift)

    def _solution(self, data: Data, resolution: int, gradient: bool) -> tuple[NDArray, ...]:
        """Solve, and keep the result. A fit asks at its top several times, as it refines."""
        key, (last, kept) = [(array.shape, array.tobytes()) for array in data], self._latest[0]
        if key != last:
            self._latest[0] = key, (kept := {})
        if (found := kept.get((resolution, True), kept.get((resolution, gradient)))) is None:
            found = kept[resolution, gradient] = self.solve(data, resolution, gradient)
        return found


class LinearTerm(SolvedTerm):
    """The resolution is the number of substeps, or 0 if they would all be alike."""

    finest, method = 256, "Gaussian transitions"

    def __init__(self, model: Coefficients, bounds: NDArray, data_axes: DataAxes) -> None:
        super().__init__(model, bounds, data_axes)
        self.op = ValueGradOp(linear_loglik, 1, 1, [model.compile_values(()), self.forcing])
        self.resolution = pytensor.shared(np.array(4 * model.reads_time))
        self.entries, self.discretised = np.array(len(model.diffusion)), model.reads_time

    def densities(self, *arrays: Any) -> TensorVariable:
        return self.op(*arrays, self.entries, self.resolution)

    def solve(self, data: Data, resolution: int, gradient: bool) -> tuple[NDArray, ...]:
        arguments = self.parameter_rows(data), *self.observations(data), self.entries, resolution
        values, scores = self.op.evaluate(*arguments, gradient=gradient)
        return values, scores, np.zeros(len(values), dtype=bool)

    def warm_up(self) -> State:
        # The exact likelihood has a plateau at infinite speed, which Euler's has not.
        return {self.resolution: np.array(-1)}


class ScalarTerm(SolvedTerm):
    """The resolution divides the widths of the cells."""

    finest, method = 4, "Kolmogorov's equation"

    def __init__(self, model: Coefficients, bounds: NDArray, data_axes: DataAxes) -> None:
        super().__init__(model, bounds, data_axes)
        self.op = ValueGradOp(scalar_loglik, 1, 1, [model.compile_values(bounds[0] >= 0)])
        self.resolution = pytensor.shared(np.array(1))

    def densities(self, *arrays: Any) -> TensorVariable:
        return self.op(*arrays, self.resolution)

    def solve(self, data: Data, resolution: int, gradient: bool) -> tuple[NDArray, ...]:
        arguments = self.parameter_rows(data), *self.observations(data), resolution
        return self.op.evaluate(*arguments, gradient=gradient)

    def warm_up(self) -> State:
        return {self.resolution: np.array(0)}

    def for_gaps(self, data: Data, draws: int) -> DiffusionTerm:
        is_steady = not change_in_gaps(data.covariates, data.states)
        return self if is_steady else with_bridges(self, draws)

    def diagnose(self, value: NDArray, *inputs: NDArray) -> Health:
        health = super().diagnose(value, *inputs)
        data = self.data(value, *inputs)
        ends = data.states[tuple(self.transitions(data)[:, [END, PATH]].T)]
        if count := np.isin(ends, self.bounds).sum():
            advice = (
                f"{count} observation(s) equal lower or upper, where a density may be zero or "
                "infinite, and were taken to lie halfway to the nearest other value. If they were "
                "rounded, replace them with what they are likely to have been"
            )
            health.problems.append(Problem("observations on a bound", advice))
        return health
