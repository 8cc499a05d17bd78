"""Backtests of a diffusion: simulated paths from each origin, and the term's own densities."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_is.core.checks import check_size
from pymc_is.core.idata import with_labels
from pymc_is.core.scoring import SCORES, Plan, score_draws
from pymc_is.diffusion.data_axes import DataAxes
from pymc_is.diffusion.paths import Simulator
from pymc_is.diffusion.series import Data

#: Takes states with gaps. Gives (time, path) the log density of each, given the one before it.
Densities = Callable[[NDArray], NDArray]


def backtest_paths(
    simulator: Simulator,
    data_axes: DataAxes,
    each: Sequence[Data],
    densities: Densities,
    plan: Plan,
) -> xr.Dataset:
    """Score the forecasts, given the data at each set of parameters."""
    states, origins = each[0].states, np.array(plan.origins)
    is_seen = ~np.isnan(states[..., 0])
    latest = np.maximum.accumulate(np.where(is_seen, np.arange(len(states))[:, None], -1))[origins]
    # A path has no forecast before its first observation or after its last.
    latest[~(np.cumsum(is_seen[::-1], axis=0)[::-1] > 0)[origins + 1]] = -1
    padded = np.concatenate([states, np.full((plan.steps, *states.shape[1:]), np.nan)])
    targets = origins[:, None] + np.arange(1, plan.steps + 1)
    observed = padded[targets]
    found = {key: np.full(observed.shape, np.nan) for key in SCORES} | {"observed": observed}
    for k, origin in enumerate(plan.origins):
        if (paths := np.flatnonzero(latest[k] >= 0)).size:
            draws = _simulate(simulator, each, origin, paths, latest[k, paths], plan)
            cells = k, slice(draws.shape[1])
            scores = score_draws(draws, observed[cells][:, paths], plan.prob, plan.rng)
            for key, values in scores.items():
                found[key][cells][:, paths] = values
    axes = data_axes.columns(states.shape)
    dims, shape = ["origin", "horizon", *axes], (*targets.shape, *map(len, axes.values()))
    variables = {key: (dims, x.reshape(shape)) for key, x in found.items()}
    # The components of a state have one joint density.
    kept = len(dims) - data_axes.is_vector
    firsts = np.where(np.isnan(observed[..., 0]), -1, latest[:, None])
    joint = [_across(states, firsts[:, h], targets[:, h], densities) for h in range(plan.steps)]
    variables["log_density"] = dims[:kept], np.stack(joint, axis=1).reshape(shape[:kept])
    return with_labels(xr.Dataset(variables), axes)


def _simulate(
    simulator: Simulator,
    each: Sequence[Data],
    origin: int,
    paths: NDArray,
    latest: NDArray,
    plan: Plan,
) -> NDArray:
    """Return (draws, horizon, path, component), from some paths' ``latest`` rows."""
    _, states, times, covariates = each[0]
    rows, start = slice(latest.min(), origin + plan.steps + 1), states[latest, paths]
    check_size(24.0 * plan.draws * len(times[rows]) * start.size, "the forecast", "lower draws")
    parameters = np.stack([data.parameters[paths] for data in each])
    chosen = parameters[np.arange(plan.draws) * len(each) // plan.draws]
    ahead = simulator.run(
        np.tile(start, (plan.draws, 1)),
        np.tile(latest - rows.start, plan.draws),
        chosen.reshape(plan.draws * len(paths), -1),
        times[rows],
        covariates[rows][:, paths % covariates.shape[1]],
        np.diff(times).mean(),
        plan.rng,
    )[origin + 1 - rows.start :]
    return ahead.reshape(len(ahead), plan.draws, *start.shape).swapaxes(0, 1)


def _across(states: NDArray, firsts: NDArray, lasts: NDArray, densities: Densities) -> NDArray:
    """Return (origin, path) the log density at the row ``lasts``, given that at ``firsts`` alone.

    Spans that do not overlap are the transitions of one series with gaps, so they share a call.
    """
    result, is_left = np.full(firsts.shape, np.nan), firsts >= 0
    while is_left.any():
        is_taken, end = np.zeros_like(is_left), np.zeros(firsts.shape[1], int)
        for k, last in enumerate(lasts):
            is_taken[k] = is_left[k] & (firsts[k] >= end)
            end[is_taken[k]] = last
        origins, paths = np.nonzero(is_taken)
        with_gaps = np.full(states.shape, np.nan)
        for rows in firsts[origins, paths], lasts[origins]:
            with_gaps[rows, paths] = states[rows, paths]
        result[origins, paths] = densities(with_gaps)[lasts[origins], paths]
        is_left &= ~is_taken
    return result
