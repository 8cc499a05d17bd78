"""One-step-ahead predictions, and the quantile residuals that check a model against them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from scipy.special import logsumexp, ndtri

from pymc_is.core.checks import Seed, as_rng, check_size
from pymc_is.native.rows import zero_rows
from pymc_is.statespace.gaussian.diffuse import identify
from pymc_is.statespace.results.prediction import EDGES, PANEL, predict
from pymc_is.statespace.results.sampling import check_options, describe, shares, to_dataset, usable
from pymc_is.statespace.results.smoothing import find_points
from pymc_is.statespace.term import StateSpaceTerm

# A posterior is thinned to this many sets of parameters.
_POINTS = 20


class _Prediction(NamedTuple):
    """At one set of parameters. Each field ends in (time, series)."""

    mean: NDArray
    sd: NDArray
    log_density: NDArray
    #: P(Y < y) and P(Y ≤ y), or None if the family has no distribution function.
    below: NDArray | None
    draws: NDArray
    #: Where the signal is still diffuse.
    unknown: NDArray


def residuals(
    result: Any,
    *,
    name: str | None = None,
    draws: int = 1_000,
    prob: float = 0.9,
    model: pm.Model | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Predict each observation of a `StateSpace` term from those before it.

    With several series, those before it include the earlier columns of its own row. The filter
    keeps a Gaussian law for the state, which is exact only for a Gaussian family.

    Parameters
    ----------
    result : Fit, dict or ArviZ data
        The parameters. With a posterior, the predictions are averaged over them.
    name : str, optional
        The term, if the model has several.
    draws : int
        How many simulated observations give each prediction's mean and interval.
    prob : float
        The mass of the central intervals.
    model : Model, optional
        By default a fit's own model, or the one in context.
    random_seed : int or Generator, optional

    Returns
    -------
    xarray.Dataset
        ``mean``, ``sd``, ``lower`` and ``upper`` of the predicted observation, ``signal_mean``,
        ``signal_sd``, ``observed``, its ``log_density`` and its probability integral transform
        ``pit`` (randomised for counts). ``residual`` is the normal quantile of that: under the
        model, the residuals are independent and standard normal. All are NaN at an observation
        that fixes a diffuse state.
    """
    draws, rng = check_options(draws, prob), as_rng(random_seed)
    term, points = find_points(result, name, model, _POINTS)
    y = points[0][0].reshape(len(points[0][0]), -1).astype(float)
    check_size(40.0 * (draws + 300) * y.size, "the predictions", "lower draws")
    each = [_predict(term, point, count, rng) for point, count in shares(points, draws)]

    simulated = np.concatenate([part.draws for part in each])
    if each[0].below is None:
        below, up_to = (
            (simulated < y).sum(0) / (draws + 1),
            ((simulated <= y).sum(0) + 1) / (draws + 1),
        )
    else:
        below, up_to = np.array([part.below for part in each]).mean(axis=0)
    pit = np.where(np.isnan(y), np.nan, below + rng.random(y.shape) * (up_to - below))
    means = np.array([part.mean for part in each])
    found = {
        "signal_mean": means.mean(axis=0),
        "signal_sd": np.sqrt(means.var(axis=0) + np.mean([part.sd**2 for part in each], axis=0)),
        "log_density": logsumexp([part.log_density for part in each], axis=0) - np.log(len(each)),
        "pit": pit,
        "residual": ndtri(np.clip(pit, 1e-300, 1 - 1e-16)),
    }
    dims = ["time", "series"]
    summary = describe("", simulated, np.full(draws, 1 / draws), np.arange(draws), dims, prob)
    found |= {key: values for key, (_, values) in summary.items() if key != "paths"}
    variables = {key: (dims, np.where(each[0].unknown, np.nan, x)) for key, x in found.items()}
    return to_dataset(term, variables | {"observed": (dims, y)}, term.labels.times(len(y)), prob)


def _predict(
    term: StateSpaceTerm, point: Sequence[NDArray], draws: int, rng: np.random.Generator
) -> _Prediction:
    approximation = usable(term.best_density(*point))
    system, layout, count = approximation.system, approximation.layout, approximation.count
    m, shape = system.start.size, (len(point[0]), term.assembly.series)
    found = identify(system, layout)
    state, variance, diffuse = zero_rows(m, 1), zero_rows(m, m), zero_rows(m, m)
    state[:, 0] = system.start
    variance[:, :m] = (
        system.root @ system.root.T + system.spread * layout.precision @ system.spread.T
    )
    diffuse[:, :m] = found.directions @ found.directions.T
    fixing = np.isin(np.arange(count), found.sites)
    out, edges = np.full((3, count), np.nan), np.tile(np.linspace(-8.0, 8.0, EDGES), (count, 1))
    predict(
        system, layout, approximation.sites, approximation.moments,
        state, variance, diffuse, fixing, PANEL, out, edges,
    )  # fmt: skip
    mean, sd, log_density = out.reshape(3, *shape)

    edges = np.clip(edges, -9.0, 9.0).T
    widths = np.diff(edges, axis=0)[:, None]
    nodes = (edges[:-1, None] + widths * PANEL[0, :, None]).reshape(-1, *shape)
    weights = (widths * PANEL[1, :, None]).reshape(nodes.shape) * np.exp(-0.5 * nodes**2)
    signals, y = (mean + sd * nodes).reshape(len(nodes), -1), point[0].ravel()
    tails = np.full((2, *signals.shape), np.nan)
    for block in term.predictive.blocks(point):
        own = np.arange(block.sites.size), signals[:, block.sites], y[block.sites]
        tails[:, :, block.sites] = [block.tail(*own, upper=False, closed=x) for x in (False, True)]
    below = (tails.reshape(2, *nodes.shape) * weights).sum(axis=1) / weights.sum(axis=0)
    # Stratified signals leave little noise but the observations' own.
    levels = ndtri((np.arange(draws)[:, None, None] + rng.random((draws, *shape))) / draws)
    simulated = term.predictive.draw(point, mean + sd * levels, rng)
    return _Prediction(mean, sd, log_density, below, simulated, found.unknown.reshape(shape))
