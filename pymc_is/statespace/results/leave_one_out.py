"""Each observation's density, and a draw of it, given all the other observations."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_is.core.term import LeftOut
from pymc_is.statespace.estimators.grid.arrays import Grid
from pymc_is.statespace.estimators.grid.distributions import ALL, SCORES, log_densities, state_laws
from pymc_is.statespace.estimators.marginals import draw_left_out
from pymc_is.statespace.gaussian.arrays import Layout, System, times_of
from pymc_is.statespace.results.one_step import is_on_grid
from pymc_is.statespace.results.series import Points, SeriesTerm

# In log density, and so about the share of a prediction that a grid may miss.
_AGREEMENT = 0.02


def left_out(term: SeriesTerm, points: Points, rng: np.random.Generator) -> LeftOut:
    if term.assembly.step is not None and term.assembly.step.step.leverage is not None:
        raise ValueError(
            "with leverage each return moves the next state, so it cannot be left out alone: "
            "score its one-step predictions, from pm.compute_log_likelihood or pmi.residuals"
        )
    drawn = term.summarise(partial(_draw, rng=rng), points)
    shape = len(points), *points[0][0].shape
    return LeftOut(*(drawn[key].values.reshape(shape) for key in ("density", "y")))


def _draw(term: SeriesTerm, points: Points, rng: np.random.Generator) -> xr.Dataset:
    found = np.array([_draw_signal(term, point, rng) for point in points])
    signals, redone = found.swapaxes(0, 1).reshape(2, len(points), len(points[0][0]), -1)
    if term.assembly.is_diffuse and term.assembly.step is None:
        # A grid has ends, so it cannot tell a flat prediction from a wide one.
        left = term.best_density(*points[0]).cavity()[0]
        signals[:, np.isnan(left).reshape(signals.shape[1:])] = np.nan
    # A user's distribution may refuse a NaN, and those cells are dropped anyway.
    known = signals[~np.isnan(signals)]
    filled = np.nan_to_num(signals, nan=np.median(known) if known.size else 0.0)
    draws = [term.predictive.draw(x, z[None], rng)[0] for x, z in zip(points, filled, strict=True)]
    own = [term.estimator.leave_one_out(*term.assembly.numeric(*x)) for x in points]
    densities = np.where(np.isnan(redone), np.reshape(own, redone.shape), redone)
    dims = "draw", "time" if term.assembly.is_first is None else "row", "series"
    tables = {"density": np.where(np.isnan(signals), np.nan, densities), "y": np.array(draws)}
    return xr.Dataset({key: (dims, x) for key, x in tables.items()})


def _draw_signal(
    term: SeriesTerm, point: Sequence[NDArray], rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """Draw each site's signal given the other observations, and give any densities found anew."""
    system, layout = term.assembly.numeric(*point)
    redone = np.full(system.offset.size, np.nan)
    grid = term.estimator.exact_grid(system, layout, ALL) if is_on_grid(term) else None
    if grid is None:
        return draw_left_out(term.best_density(*point), rng), redone
    signal = _draw_on_grid(system, layout, grid, rng)
    if term.assembly.step is None:
        return signal, redone
    # A nonlinear state's grid follows the smoothed path, and may miss where that would go without
    # a surprising observation. So those are really left out, until that makes no difference.
    densities, sites = log_densities(system, layout, grid, ALL), np.flatnonzero(layout.observed)
    for site in sites[np.argsort(np.nan_to_num(densities[sites], nan=-np.inf))]:
        without = layout._replace(observed=layout.observed & (np.arange(redone.size) != site))
        if (own := term.estimator.exact_grid(system, without, ALL)) is None:
            continue
        redone[site] = grid.value - own.value
        signal[site] = _draw_on_grid(system, without, own, rng)[site]
        if abs(redone[site] - densities[site]) < _AGREEMENT:
            break
    return signal, redone


def _draw_on_grid(system: System, layout: Layout, grid: Grid, rng: np.random.Generator) -> NDArray:
    times, states = times_of(layout), np.empty(system.offset.size)
    places = np.arange(times.size) - layout.starts[times]
    for k in range(places.max() + 1):
        # The grid's other times stay as they are, so each time loses only its own observation.
        others = layout._replace(observed=layout.observed & (places != k))
        quantiles = state_laws(system, others, grid, ALL).nodes[times[places == k]]
        states[places == k] = [np.interp(rng.normal(), SCORES, row) for row in quantiles]
    return system.offset + system.design[:, 0] * states
