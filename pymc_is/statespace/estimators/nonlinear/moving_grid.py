"""The estimator for a nonlinear state, with its errors and the grids that results are read from."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pytensor
from numpy.typing import NDArray

from pymc_is.core.checks import new_seed
from pymc_is.core.errors import warn
from pymc_is.core.forcing.pieces import TOO_MANY_PIECES
from pymc_is.core.state import State
from pymc_is.core.term import Estimate, Problem
from pymc_is.statespace.estimators.checked import Check, CheckedEstimator
from pymc_is.statespace.estimators.grid.arrays import (
    AT_RISK,
    LEVEL,
    LOG_MASS,
    LOST,
    ROUGHNESS,
    Dynamics,
    Grid,
    Resolution,
    Steps,
    flatten,
)
from pymc_is.statespace.estimators.grid.distributions import ALL, log_densities
from pymc_is.statespace.estimators.grid.filter import run_filter
from pymc_is.statespace.estimators.grid.likelihood import filter_and_smooth
from pymc_is.statespace.estimators.grid.start import settle_start
from pymc_is.statespace.estimators.nonlinear.leverage import levered_likelihood
from pymc_is.statespace.estimators.nonlinear.likelihood import (
    USUAL_DEPTH,
    log_likelihood,
    new_resolution,
    to_last_seen,
)
from pymc_is.statespace.estimators.nonlinear.paths import sample_backward
from pymc_is.statespace.estimators.nonlinear.tabulation import tabulate
from pymc_is.statespace.gaussian.arrays import Layout, System, by_time
from pymc_is.statespace.model.assembly import Assembly

IMPOSSIBLE = Problem(
    "impossible",
    "the likelihood is zero; a parameter is out of range, the state explodes or its mean or sd is "
    "NaN, or the family cannot give the data",
)
# The depth and fineness of the rule that checks a value and gives results, of that for results with
# no backward pass to show a tail that is missing, and of that for paths.
_FINER, _FOR_FILTERING, _FOR_PATHS = (50.0, 1.5), (72.0, 1.5), (USUAL_DEPTH, 2.0)
# An error in the log-likelihood above this is worth a warning.
_TOLERATED = 0.05
# A state whose log density is this far below the top may have no step, unremarked.
_UNLIKELY = -7.0
# A fit raises the substeps until their error is below the aim. Above the limit it is a problem.
_FIRST_SUBSTEPS, _MOST_SUBSTEPS, _AIM, _LIMIT = 4, 64, 0.1, 0.3


class MovingGrid(CheckedEstimator):
    """Kitagawa's filter on nodes that follow the state.

    A linear state with leverage gets its likelihood from the Hermite filter, which the grid checks.
    """

    def __init__(self, assembly: Assembly) -> None:
        assert assembly.step is not None
        self.step, self._rows, _ = assembly.step
        self.name = "quadrature" if self.step.is_linear else "moving grid"
        super().__init__(assembly, self._kernel, self._rows)
        self.discretised = self.step.span is not None
        substeps = self.step.substeps or _FIRST_SUBSTEPS if self.discretised else 0
        self._substeps = pytensor.shared(np.int64(substeps))

    @property
    def _kernel(self) -> Any:
        return levered_likelihood if self.step.is_linear else log_likelihood

    def _settings(self) -> list[Any]:
        return [*(np.array(bound, np.float64) for bound in self.step.bounds), self._substeps]

    def log_unbiased(self, system: System, layout: Layout, rng: np.random.Generator) -> float:
        return self._kernel(system, layout, self._dynamics(self.resolution()), False)[0]

    def why_impossible(self, system: System, layout: Layout) -> str | None:
        return (
            TOO_MANY_PIECES if np.isnan(self.steps(system, layout).arguments[:, 0]).any() else None
        )

    def set_by_fits(self) -> dict[str, Any]:
        return {"substeps": self._substeps} if self.discretised and not self.step.substeps else {}

    def refine(self, units: Sequence[tuple[System, Layout]]) -> State:
        needed = self._needed(units)
        return {self._substeps: np.array(needed)} if needed > self.resolution() else {}

    def finest(self) -> Self:
        """Return the estimator with the most substeps, unless the user chose them."""
        return self.given({self._substeps: np.array(_MOST_SUBSTEPS)})

    def leave_one_out(self, system: System, layout: Layout) -> NDArray:
        steps = self.steps(system, layout)
        grid = _smoothed(steps, system, layout, *_FINER)
        if grid.value == -np.inf:
            return np.full(system.offset.size, -np.inf)
        return log_densities(system, layout, tabulate(steps, grid, True), ALL)

    def exact_grid(self, system: System, layout: Layout, given: int) -> Grid | None:
        if given == ALL:
            steps = self.for_results(system, layout)
            grid = _smoothed(steps, system, layout, *_FINER)
        else:
            steps, _, grid = self.filtered(system, layout)
            _warn_if_cut(steps, grid, layout)
        return tabulate(steps, grid, given == ALL) if grid.value > -np.inf else None

    def filtered(self, system: System, layout: Layout) -> tuple[Steps, Resolution, Grid]:
        """Run the filter alone, since nodes that followed the smoother would miss its laws."""
        steps = self.for_results(system, layout)
        resolution = new_resolution(steps, *_FOR_FILTERING)
        return steps, resolution, run_filter(steps, resolution, np.zeros((steps.time.size, 3)))

    def for_results(self, system: System, layout: Layout) -> Steps:
        """Return the kernels' arguments, with as many substeps as a result needs."""
        # One time's distribution shows the substeps more than the sum over all times does.
        needed = self.step.substeps or min(4 * self._needed([(system, layout)]), _MOST_SUBSTEPS)
        return self.steps(system, layout, needed)

    def steps(self, system: System, layout: Layout, substeps: int | None = None) -> Steps:
        """Return the kernels' arguments, by default with the likelihood's own substeps."""
        return settle_start(flatten(system, layout, self._dynamics(substeps or self.resolution())))

    def sample(
        self, system: System, layout: Layout, shape: tuple[int, int], rng: np.random.Generator
    ) -> NDArray | None:
        """Return draws of u given the data, as (the last few times, draws). None out of range."""
        steps, paths = self.steps(system, layout), np.empty(shape)
        grid = _smoothed(steps, system, layout, *_FOR_PATHS)
        if grid.value == -np.inf:
            return None
        sample_backward(steps, grid, int(new_seed(rng)), paths)
        return paths

    def resolution(self) -> int:
        """Return the likelihood's own number of substeps."""
        return int(self.setting(self._substeps))

    def _needed(self, units: Sequence[tuple[System, Layout]]) -> int:
        """Return enough substeps for these parameters, unless the user chose them."""
        substeps = self.resolution()
        while self.set_by_fits() and substeps < _MOST_SUBSTEPS:
            if not (error := self._discretisation(units, substeps)[0]) > _AIM:
                break
            substeps = min(math.ceil(substeps * min(1.3 * error / _AIM, 4)), _MOST_SUBSTEPS)
        return substeps

    def _dynamics(self, substeps: int) -> Dynamics:
        return Dynamics._make([*(row.address for row in self._rows), *self.step.bounds, substeps])

    def check(self, system: System, layout: Layout, rng: np.random.Generator | None) -> Check:
        """Compute the value as the likelihood does, and again by a finer rule."""
        substeps = self.resolution() if rng is None else self._needed([(system, layout)])
        steps = self.steps(system, to_last_seen(layout), substeps)
        grid = _smoothed(steps, system, layout, USUAL_DEPTH, 1.0)
        shares = np.bincount(steps.time, grid.records[:, AT_RISK], layout.starts.size - 1)
        if grid.value == -np.inf:
            cause = self.why_impossible(system, layout) or IMPOSSIBLE.advice
            return Check(Estimate(-np.inf, 0.0), shares, [Problem(IMPOSSIBLE.name, cause)])
        value = grid.value
        if self.step.is_linear:
            value = self._kernel(system, layout, steps.dynamics, False)[0]
        # At a jump the error hardly falls with the spacing, and one rule may agree by chance.
        is_rough = (grid.records[:, ROUGHNESS] > 1.001).mean() > 0.1
        rules = [_FINER, (44.0, 1.2), (40.0, 1.8)] if is_rough else [_FINER]
        change = max(abs(_smoothed(steps, system, layout, *x).value - value) for x in rules)
        # A sum over steps can cancel by chance, so each step's usual error is added.
        error = 2 * change + shares.sum() + 1e-7 * math.sqrt(steps.time.size)
        problems, discretisation = [], 0.0
        if (lost := grid.records[:, LOST]).max() > _UNLIKELY:
            advice = (
                f"the state's step is NaN or infinite, or its sd negative, at states that are "
                f"likely at row {steps.time[np.argmax(lost > _UNLIKELY)]}, and such paths count as "
                "impossible; make the functions valid for every state, or give an SDE its bounds"
            )
            problems.append(Problem("undefined step", advice))
        elif shares.sum() > _TOLERATED:
            advice = (
                "the data lie so far from where these parameters put the state that its grid does "
                "not reach them, and the log-likelihood may be far too low; check the parameters' "
                "units"
            )
            problems.append(Problem("data out of reach", advice))
        elif not error < _TOLERATED:
            advice = (
                f"the log-likelihood may be off by {error:.2g}, since the state's mean or the "
                "family's density has jumps, or sigma is far below the state's own uncertainty; "
                "use smooth functions, or keep sigma away from zero"
            )
            problems.append(Problem("inaccurate quadrature", advice))
        if self.discretised:
            discretisation, shares = self._discretisation([(system, layout)], substeps)
        if not discretisation < _LIMIT:
            needed = substeps * math.ceil(min(discretisation / _AIM, 20))
            advice = (
                f"the time grid puts the log-likelihood about {discretisation:.2g} off: raise "
                f"substeps to about {needed}"
            )
            problems.append(Problem("too few substeps", advice))
        return Check(Estimate(value, error, discretisation), shares, problems)

    def _discretisation(
        self, units: Sequence[tuple[System, Layout]], substeps: int
    ) -> tuple[float, NDArray]:
        """Return the error from the substeps, which halves as they double, and each time's part.

        The parts may cancel in the value and yet move the estimates, by at most the root of their
        sum of squares in standard errors, and seldom by 0.4 of that. The larger figure is taken.
        """
        coarse, fine = (
            np.hstack([_one_step_densities(x, _filtered(x, USUAL_DEPTH, 1.0)) for x in each])
            for k in (substeps, 2 * substeps)
            for each in [[self.steps(*unit, k) for unit in units]]
        )
        with np.errstate(invalid="ignore"):
            parts = np.nan_to_num(2 * (fine - coarse), nan=np.inf, posinf=np.inf, neginf=np.inf)
            return float(max(abs(parts.sum()), 0.4 * np.linalg.norm(parts))), abs(parts)


def _smoothed(steps: Steps, system: System, layout: Layout, *accuracy: float) -> Grid:
    resolution, guide = new_resolution(steps, *accuracy), np.zeros((steps.time.size, 3))
    return filter_and_smooth(system, layout, steps, resolution, guide, False)[0]


def _filtered(steps: Steps, *accuracy: float) -> Grid:
    return run_filter(steps, new_resolution(steps, *accuracy), np.zeros((steps.time.size, 3)))


def _one_step_densities(steps: Steps, grid: Grid) -> NDArray:
    """Return the log density of each time's observations given the earlier ones."""
    table, starts, records, value = grid
    if value == -np.inf:
        return np.full(steps.time[-1] + 1, -np.inf)
    masses = np.add.reduceat(np.exp(table[LOG_MASS, : starts[-1]]), starts[:-1])
    totals = (records[:, LEVEL] + np.log(masses + 1e-300))[np.diff(steps.time, prepend=-1) > 0]
    return np.diff(totals, prepend=0.0)


def _warn_if_cut(steps: Steps, grid: Grid, layout: Layout) -> None:
    """A time with no observation must keep all its mass, unless some steps are undefined."""
    unseen = by_time(layout, layout.observed) == 0
    if grid.value > -np.inf and grid.records[:, LOST].max() < _UNLIKELY:
        cut = -np.expm1(_one_step_densities(steps, grid)[unseen].sum())
        if cut > 1e-3:
            warn(
                f"long tails: where nothing is observed, the state's law is too wide for its grid, "
                f"and the summaries leave out {cut:.1%} of it; a forecast's paths keep it all"
            )
