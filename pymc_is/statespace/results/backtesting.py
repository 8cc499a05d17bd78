"""The scores of forecasts from many origins, by quadrature over each predicted signal."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import logsumexp, ndtr

from pymc_is.core.idata import with_labels
from pymc_is.core.scoring import SCORES, Plan, score_draws
from pymc_is.observations.conditional.composite import is_integrable, is_tabulated
from pymc_is.statespace.model.predictive import FamilyBlock
from pymc_is.statespace.results.assumed_density_filter import warn_if_rough
from pymc_is.statespace.results.cells import Cells
from pymc_is.statespace.results.increments import TOLERANCE, density_error, up_to
from pymc_is.statespace.results.observation_laws import (
    TABULATED_SITES,
    ObservationLaws,
    predictive_densities,
)
from pymc_is.statespace.results.series import Points, SeriesTerm
from pymc_is.statespace.results.signal_laws import SignalLaws
from pymc_is.statespace.results.signals_ahead import Ahead, signals_ahead

# About this many signals' laws are held at once.
_BATCH = 20_000


def unit_scores(
    term: SeriesTerm,
    points: Points,
    plan: Plan,
    filters: Sequence[Ahead] = (),
    is_wanted: NDArray | None = None,
) -> dict[str, NDArray]:
    """Return one unit's scores as (origin, horizon, row of that time, series).

    They come from any ``filters`` that have been run, and are of the rows that are wanted, or all.
    """
    y, starts = points[0][0].ravel().astype(float), term.assembly.numeric(*points[0])[1].starts
    filters = filters or [signals_ahead(term, point, plan.origins, plan.steps) for point in points]
    families = list(zip(*map(term.predictive.blocks, points), strict=True))
    series, is_unknown = term.assembly.series, term.assembly.unknown(*points[0])
    if is_wanted is not None:
        is_unknown |= ~is_wanted.repeat(series)
    shape = len(plan.origins), plan.steps, np.diff(starts).max() // series, series
    found = {key: np.full(shape, np.nan) for key in (*SCORES, "observed")}
    size = max(1, _BATCH * (len(starts) - 1) // (len(points) * plan.steps * y.size))
    for first in range(0, len(plan.origins), size):
        origins = plan.origins[first : first + size]
        cells = Cells.of(starts, origins, plan.steps)
        laws, errors = zip(*(each.laws(origins) for each in filters), strict=True)
        error = np.where(is_unknown[cells.site], np.nan, np.mean(errors, axis=0))
        scores = _score(term, points, families, laws, cells, error, plan)
        densities, surprise = scores.pop("densities"), scores.pop("surprise")
        is_rough = density_error(scores["error"], surprise) > TOLERANCE
        for row, point, each in zip(densities, points, filters, strict=True):
            for k in np.flatnonzero(is_rough | (surprise > each.trusted)):
                row[k] = _from_likelihood(
                    term, point, each, starts[cells.origin[k] + 1], cells.site[k]
                )
        scores["log_density"] = logsumexp(densities, axis=0) - np.log(len(points))
        place = np.divmod(cells.site - starts[cells.origin + 1 + cells.step], series)
        for key, values in (scores | {"observed": y[cells.site]}).items():
            found[key][cells.origin - plan.origins.start, cells.step, *place] = values
    warn_if_rough(found["error"][~np.isnan(found["error"])], "forecasts")
    return found


def labelled_scores(term: SeriesTerm, found: Mapping[str, NDArray]) -> xr.Dataset:
    """Label the scores of a unit that has one row a time. A single series has no axis."""
    series, dims = term.assembly.series, ["origin", "horizon", "series"]
    dataset = xr.Dataset({key: (dims, x[:, :, 0]) for key, x in found.items()})
    dataset = with_labels(dataset, {"series": term.labels.series(series)})
    return dataset.isel(series=0, drop=True) if series == 1 else dataset


def _score(
    term: SeriesTerm,
    points: Points,
    families: Sequence[Sequence[FamilyBlock]],
    signals: Sequence[SignalLaws],
    cells: Cells,
    error: NDArray,
    plan: Plan,
) -> dict[str, NDArray]:
    """Return the `SCORES` of some cells, given their signals' laws at each of the points.

    The log density is left as ``densities``, a row for each point. ``surprise`` is the size of the
    observation's normal score.
    """
    y, shares = points[0][0].ravel()[cells.site].astype(float), plan.rng.random(error.size)
    found = {key: np.full(error.size, np.nan) for key in (*SCORES, "surprise")}
    found["densities"] = np.full((len(points), error.size), np.nan)
    for blocks in families:
        law, logp = blocks[0].law, term.assembly.observation.families[blocks[0].number].logp
        known = np.flatnonzero(np.isin(cells.site, blocks[0].sites) & ~np.isnan(error))
        places = np.searchsorted(blocks[0].sites, cells.site[known])
        # A site is forecast from several origins, so each cell becomes a site of its own.
        parts = [
            (block._replace(sites=known, arguments=block.arguments.take(places)), own)
            for block, own in zip(blocks, signals, strict=True)
        ]
        found["error"][known] = error[known]
        found["densities"][:, known] = predictive_densities(parts, logp, y[known])
        if not is_integrable(law):
            for step in np.unique(cells.step[known]):
                own = known[cells.step[known] == step]
                draws = _simulate(term, points, signals, own, cells.site[own], plan)
                for key, values in score_draws(draws, y[own], plan.prob, plan.rng).items():
                    found[key][own] = values + error[own] * (key == "error")
            continue
        size = -(-TABULATED_SITES // len(parts)) if is_tabulated(law) else error.size + 1
        for start in range(0, known.size, size):
            laws = ObservationLaws(parts, chosen := np.arange(start, min(start + size, known.size)))
            own, level = known[chosen], (1 - plan.prob) / 2
            interval = laws.quantile(level, upper=False), laws.quantile(level, upper=True)
            found["mean"][own], found["sd"][own] = laws.mean, laws.sd
            found["lower"][own], found["upper"][own] = interval
            found["crps"][own] = laws.crps(y[own], interval)
            found["pit"][own] = ndtr(laws.normal_score(y[own], shares[own]))
            found["surprise"][own] = abs(laws.normal_score(y[own], np.full(own.size, 0.5)))
            for block in blocks:
                block.arguments.archive.clear()
    return found


def _from_likelihood(
    term: SeriesTerm, point: Sequence[NDArray], ahead: Ahead, seen: int, site: int
) -> float:
    """Return a site's log density as the rise of the log-likelihood of the first ``seen`` sites.

    That is for an observation so far in its forecast's tail that the filter's law is too rough.
    """
    y = np.full(point[0].size, np.nan)
    y[:seen], y[site] = point[0].flat[:seen], point[0].flat[site]
    system, layout = term.assembly.numeric(y.reshape(point[0].shape), *point[1:])
    after, before = (ahead.log_likelihood(*up_to(system, layout, s)) for s in (site, seen - 1))
    return after - before


def _simulate(
    term: SeriesTerm,
    points: Points,
    signals: Sequence[SignalLaws],
    cells: NDArray,
    sites: NDArray,
    plan: Plan,
) -> NDArray:
    """Draw observations (draws, cells) at distinct sites, from signals with the right moments."""
    count, pieces = plan.draws // len(points), []
    for point, laws in zip(points, signals, strict=True):
        table = np.zeros((count, point[0].size))
        table[:, sites] = plan.rng.normal(laws.mean[cells], laws.sd[cells], (count, cells.size))
        drawn = term.predictive.draw(point, table.reshape(count, len(point[0]), -1), plan.rng)
        pieces.append(drawn.reshape(count, -1)[:, sites])
    return np.concatenate(pieces)
