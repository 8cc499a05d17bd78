"""Backtests of a model that reads its own lags, by simulation from each origin's filtered states.

A log score is the log of the mean, over paths, of the observation's density. Far in a forecast's
tail few paths count, so more are then drawn toward the observation, and weighted.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from pymc_is.core.errors import warn
from pymc_is.core.scoring import SCORES, Plan, score_draws
from pymc_is.statespace.results.backtesting import labelled_scores, unit_scores
from pymc_is.statespace.results.lagged_paths import LaggedPaths, paths_by_point
from pymc_is.statespace.results.lags import Lagged
from pymc_is.statespace.results.sampling import shares
from pymc_is.statespace.results.series import Points, SeriesTerm
from pymc_is.statespace.results.signals_ahead import Ahead, signals_ahead

# About this many draws are held at once.
_BATCH = 10_000_000
# A log score gets further rounds of paths while under this share of one round's paths count.
_EFFECTIVE, _ROUNDS = 0.02, 3
# The sd of a further round along its direction, beside the model's own of 1.
_SPREAD = 2.0
# With this error about ten paths count, too few to show what the mean has missed.
_DOUBTFUL = 0.3


def lagged_backtest(
    term: SeriesTerm, lags: Sequence[int], points: Points, plan: Plan
) -> list[xr.Dataset]:
    """Return each unit's scores. Those at the first horizon need no simulation."""
    length, units, series = len(points[0][0]), term.split(points), term.assembly.series
    lagged, last = Lagged(term.assembly, lags), min(plan.origins.stop + plan.steps, length)
    reach = lagged.reach(points[0], range(plan.origins.start + 1, last))
    shape, filters = (len(units), len(plan.origins), plan.steps, series), []
    found = {key: np.full(shape, np.nan) for key in (*SCORES, "observed", "log_density_se")}
    for k, (unit, own) in enumerate(units):
        filters.append([signals_ahead(unit, x, plan.origins, 1, keep=True) for x in own])
        first = unit_scores(unit, own, plan._replace(steps=1), filters[-1])
        first["log_density_se"] = np.where(np.isnan(first["log_density"]), np.nan, 0.0)
        for key, values in first.items():
            found[key][k, :, 0] = values[:, 0, 0]
    real = points[0][0].reshape(length, len(units), series).swapaxes(0, 1)
    padded = np.concatenate([real, np.full((len(units), plan.steps, series), np.nan)], axis=1)
    simulation = _Simulation(term, paths_by_point(term, lagged, points, plan.rng), filters, plan)
    # Origins this far apart share a path, since neither reads a row that is drawn for the other.
    size = plan.draws * len(plan.origins) * len(units) * (plan.steps * series + simulation.width)
    stride = max(plan.steps + reach, -(-size // _BATCH))
    for phase in range(min(stride, len(plan.origins)) if plan.steps > 1 else 0):
        origins = np.array(plan.origins[phase::stride])
        scores = simulation.scores(origins, padded[:, origins[:, None] + 1 + np.arange(plan.steps)])
        scores["error"] += found["error"][:, phase::stride, :1]
        for key, values in scores.items():
            found[key][:, phase::stride, 1:] = values[:, :, 1:]
    if count := (found["log_density_se"] > _DOUBTFUL).sum():
        warn(
            f"too few draws: {count:,} log score(s) have a log_density_se over {_DOUBTFUL}, and "
            "are probably too low. Raise draws"
        )
    return [
        labelled_scores(unit, {key: x[k, :, :, None] for key, x in found.items()})
        for k, (unit, _) in enumerate(units)
    ]


class _Simulation:
    """Paths from ``width`` standard normals each: those of the origin's states, then the shocks."""

    def __init__(
        self,
        term: SeriesTerm,
        paths: Sequence[LaggedPaths],
        filters: Sequence[Sequence[Ahead]],
        plan: Plan,
    ) -> None:
        self._paths, self._filters, self._plan = paths, filters, plan
        self._states, self._series = len(term.assembly.states), term.assembly.series
        self.width = self._states + plan.steps * paths[0].shock_count

    def scores(self, origins: NDArray, observed: NDArray) -> dict[str, NDArray]:
        """Score observations (units, origins, steps, series) from origins that can share paths."""
        normals = self._normals(origins)
        y, signal, densities = self._run(origins, normals)
        found = score_draws(y, observed, self._plan.prob, self._plan.rng)
        mean, se = _averaged(densities)
        is_poor = self._is_poor(se) & (np.arange(self._plan.steps) > 0)[:, None]
        while is_poor.any():
            # One forecast from each origin can be aimed at in one run.
            cells = np.argwhere(is_poor)
            unit, k, *rest = cells = cells[np.unique(cells[:, 1], return_index=True)[1]].T
            own = normals[:, unit, k], signal[:, *cells], densities[:, *cells]
            mean[*cells], se[*cells] = self._aimed(origins[k], unit, rest, *own)
            is_poor[*cells] = False
        return found | {"observed": observed, "log_density": mean, "log_density_se": se}

    def _aimed(
        self,
        origins: NDArray,
        units: NDArray,
        places: Sequence[NDArray],
        normals: NDArray,
        signal: NDArray,
        densities: NDArray,
    ) -> tuple[NDArray, NDArray]:
        """Improve a log score from each origin, given its first round as (draws, origins, ...).

        Each further round moves the normals along the direction that most moves the signal. All
        rounds are weighted as draws from one mixture (Veach and Guibas 1995).
        """
        direction = np.einsum("dkw,dk->kw", normals, signal - signal.mean(axis=0))
        # A signal that nothing moves has no direction, and any will do.
        direction[~direction.any(axis=1), 0] = 1.0
        direction /= np.linalg.norm(direction, axis=1, keepdims=True)
        z, every = np.einsum("dkw,kw->dk", normals, direction), np.arange(origins.size)
        weighted, centres = densities, []
        for _ in range(_ROUNDS):
            centres.append((softmax(weighted, axis=0) * z).sum(axis=0))
            fresh = self._normals(origins)
            along = np.einsum("dkw,kw->dk", fresh[:, units, every], direction)
            aimed = centres[-1] + _SPREAD * along
            fresh[:, units, every] += (aimed - along)[..., None] * direction
            own = self._run(origins, fresh)[2][:, units, every, *places]
            # A path that is pushed out of the model's range cannot give the observation.
            z, densities = np.vstack([z, aimed]), np.vstack([densities, np.fmax(own, -np.inf)])
            odds = [(z**2 - ((z - x) / _SPREAD) ** 2) / 2 - np.log(_SPREAD) for x in centres]
            weighted = densities - logsumexp([0 * z, *odds], axis=0) + np.log(1 + len(odds))
            mean, se = _averaged(weighted)
            if not self._is_poor(se).any():
                break
        return mean, se

    def _is_poor(self, se: NDArray) -> NDArray:
        return se**2 * self._plan.draws * _EFFECTIVE > 1

    def _normals(self, origins: NDArray) -> NDArray:
        shape = self._plan.draws, len(self._filters), origins.size, self.width
        return self._plan.rng.normal(size=shape)

    def _run(self, origins: NDArray, normals: NDArray) -> NDArray:
        """Return the observations, signals and log densities, each (draws, units, origins, ...)."""
        plan, done = self._plan, 0
        out = np.full((3, *normals.shape[:3], plan.steps, self._series), np.nan)
        for k, count in shares(range(len(self._paths)), plan.draws):
            states, shocks = np.split(normals[done : done + count].copy(), [self._states], axis=3)
            for unit, place in np.ndindex(normals.shape[1:3]):
                own = states[:, unit, place]
                own[:] = self._filters[unit][k].states(origins[place], own, plan.rng)
            shocks = shocks.reshape(*shocks.shape[:3], plan.steps, self._paths[k].shock_count)
            for rows, step, drawn in self._paths[k].run(states, origins, shocks):
                table = out[:, done : done + count][:, rows, :, : drawn.y.shape[2], step]
                table[:] = drawn.y, drawn.signal, drawn.log_density
            done += count
        return out


def _averaged(densities: NDArray) -> tuple[NDArray, NDArray]:
    """Return the log of the mean of some paths' densities, given as logs, and its error."""
    with np.errstate(invalid="ignore"):
        mean = logsumexp(densities, axis=0) - np.log(len(densities))
        return mean, np.exp(densities - mean).std(axis=0) / np.sqrt(len(densities))
