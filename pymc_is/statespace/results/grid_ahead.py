"""The signals some steps after each origin, when one state is on a grid.

The filter passes over the data once. From each origin's nodes it then goes on for a few steps with
nothing observed, as it does for a forecast.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_is.statespace.estimators.estimator import Estimator
from pymc_is.statespace.estimators.grid.arrays import (
    LINEAR,
    LOG_WIDTH,
    PREDICTED,
    STATE,
    VAGUE,
    Grid,
    Resolution,
    Steps,
    flatten,
)
from pymc_is.statespace.estimators.grid.distributions import SCORES, UP_TO_NOW, state_laws
from pymc_is.statespace.estimators.grid.filter import resume_filter
from pymc_is.statespace.estimators.grid.mesh import FIRST_DEPTH, GUIDE_MEAN, GUIDE_SD
from pymc_is.statespace.estimators.nonlinear.moving_grid import IMPOSSIBLE, MovingGrid
from pymc_is.statespace.estimators.nonlinear.tabulation import tabulate
from pymc_is.statespace.estimators.one_state.likelihood import log_likelihood
from pymc_is.statespace.gaussian.arrays import Layout, System, designs_of
from pymc_is.statespace.results.cells import Cells
from pymc_is.statespace.results.signal_laws import SignalLaws

# Nodes for a cell whose law is unknown, as rows of STATE, PREDICTED and LOG_WIDTH.
_BLANK = np.array([SCORES, -0.5 * SCORES**2, 0 * SCORES])


class GridAhead:
    """``blind`` is the model with no observations, whose steps differ if there is leverage."""

    #: The normal score out to which the nodes cover a forecast.
    trusted = 5.0

    def __init__(
        self,
        estimator: Estimator,
        model: tuple[System, Layout],
        blind: tuple[System, Layout],
        steps: int,
    ) -> None:
        self._model, self._steps, self._estimator = model, steps, estimator
        self._is_linear = not isinstance(estimator, MovingGrid)
        grid: Grid | None
        if isinstance(estimator, MovingGrid):
            seen, self._resolution, grid = estimator.filtered(*model)
            self._blind = flatten(*blind, seen.dynamics)
            meshes = tabulate(seen, grid, False) if grid.value > -np.inf else None
        else:
            self._blind, self._resolution = _linear_steps(*blind), Resolution(FIRST_DEPTH, 1.0, 256)
            grid = meshes = estimator.exact_grid(*model, UP_TO_NOW)
        if grid is None or meshes is None:
            raise ValueError(f"the parameters cannot be used: {IMPOSSIBLE.advice}")
        self._grid, self._filtered = grid, state_laws(*model, meshes, UP_TO_NOW)

    def laws(self, origins: range) -> tuple[SignalLaws, NDArray]:
        """Return the law of each of some origins' `Cells`, and its error: NaN if it is diffuse."""
        system, layout = self._model
        cells = Cells.of(layout.starts, origins, self._steps)
        grids, tables = {t: self._carry_on(t) for t in origins}, []
        for origin, step in zip(cells.origin.tolist(), cells.step.tolist(), strict=True):
            grid = grids[origin]
            nodes = slice(*grid.starts[step + 1 : step + 3]) if grid else None
            tables.append(grid.table[[STATE, PREDICTED, LOG_WIDTH], nodes] if grid else _BLANK)
        starts = np.cumsum([0, *(table.shape[1] for table in tables)])
        offset, loading = system.offset[cells.site], designs_of(system)[cells.site, 0]
        # With nothing observed, the likelihood is the share of the mass that the nodes have kept.
        lost = np.array(
            [abs(math.expm1(grid.value)) if grid else np.nan for grid in grids.values()]
        )
        laws = SignalLaws(offset, loading, starts, *np.hstack(tables))
        return laws, lost[cells.origin - origins.start]

    def states(self, origin: int, normals: NDArray, rng: np.random.Generator) -> NDArray:
        """Turn standard normals (draws, 1) into the state at an origin, or NaN if it is diffuse."""
        return np.interp(normals, SCORES, self._filtered.nodes[origin])

    def log_likelihood(self, system: System, layout: Layout) -> float:
        """Return that of the data up to some time."""
        if self._is_linear:
            return log_likelihood(system, layout, False)[0]
        return self._estimator.estimate(system, layout, None).value

    def _carry_on(self, origin: int) -> Grid | None:
        """Return a mesh for the origin and each time after it, or None if they are diffuse."""
        mean, sd, blind = self._filtered.mean[origin], self._filtered.sd[origin], self._blind
        if np.isnan(mean):
            return None
        first, last = np.searchsorted(blind.time, [origin, origin + self._steps])
        own = slice(first, last + 1)
        steps = blind._replace(
            arguments=blind.arguments[own],
            time=blind.time[own] - origin,
            first_site=blind.first_site[first : last + 2],
            start_sd=VAGUE,
        )
        guide = np.full((steps.time.size, 3), np.nan if self._is_linear else 0.0)
        for i, (drift, phi, shock) in enumerate(steps.arguments[:, 2:] if self._is_linear else ()):
            guide[i, GUIDE_MEAN], guide[i, GUIDE_SD] = mean, sd
            mean, sd = drift + phi * mean, math.hypot(phi * sd, shock)
        grid = resume_filter(steps, self._resolution, guide, self._grid, first)
        if not grid.value > -np.inf:
            return None
        return grid if self._is_linear else tabulate(steps, grid, False)


def _linear_steps(system: System, layout: Layout) -> Steps:
    """Return the steps of a linear state, whose φ and sd are kept from zero as `run_grid` does."""
    phi, sd = system.transition.sum(axis=1), np.linalg.norm(system.noise, axis=1)
    phi = np.copysign(np.maximum(abs(phi), 1e-50), phi)
    arguments = np.column_stack(
        np.broadcast_arrays(system.intercept[:, 0], phi, np.maximum(sd, 1e-11))
    )
    return flatten(system._replace(transition=arguments), layout, LINEAR)
