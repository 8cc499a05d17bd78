"""One-step-ahead predictions, and the quantile residuals that check a model against them."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from scipy.special import logsumexp, ndtr, ndtri

from pymc_is.core.checks import Seed, as_rng, check_size
from pymc_is.observations.conditional.composite import is_integrable, is_tabulated
from pymc_is.statespace.results.assumed_density_filter import warn_if_rough
from pymc_is.statespace.results.observation_laws import ObservationLaws
from pymc_is.statespace.results.one_step import OneStep, predict_signals
from pymc_is.statespace.results.sampling import blank_unknown, check_options, to_dataset
from pymc_is.statespace.results.smoothing import find_points
from pymc_is.statespace.term import Points, StateSpaceTerm

# A posterior is thinned to this many sets of parameters.
_POINTS = 20
# A law with no closed form keeps a table for each signal, so few sites are taken at a time.
_TABULATED_SITES = 20


def residuals(
    result: Any,
    *,
    name: str | None = None,
    units: Any = None,
    draws: int = 1_000,
    prob: float = 0.9,
    model: pm.Model | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Predict each observation of a `StateSpace` term from those before it.

    With several series, those before it include the earlier columns of its own row. The filter
    is exact for one state or a Gaussian family. Otherwise it keeps a Gaussian law for the states,
    and estimates the error of that.

    Parameters
    ----------
    result : Fit, dict or ArviZ data
        The parameters. With a posterior, the predictions are averaged over 20 of its draws.
    name : str, optional
        The term, if the model has several.
    units : label or list of labels, optional
        The units of a panel to describe. By default all.
    draws : int
        How many observations are simulated for a ``CustomDist`` whose logp cannot be integrated.
        A posterior is also thinned to this many draws, if that is under 20.
    prob : float
        The mass of the central intervals.
    model : Model, optional
        By default a fit's own model, or the one in context.
    random_seed : int or Generator, optional
        Places the ``pit`` of an observation within its point mass.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``sd``, ``lower`` and ``upper`` of the predicted observation, ``signal_mean``,
        ``signal_sd``, ``observed``, its ``log_density`` and its probability integral transform
        ``pit`` (randomised at a point mass). ``residual`` is the normal quantile of that: under the
        model, the residuals are independent and standard normal. ``error`` estimates the most by
        which the filter misses any predicted probability, and is zero where the filter is exact.
        All are NaN while the signal is diffuse, and a mean or sd is NaN if the family has none.
    """
    draws, rng = check_options(draws, prob), as_rng(random_seed)
    term, points = find_points(result, name, model, min(draws, _POINTS))
    return term.summarise(partial(_residuals, draws=draws, prob=prob, rng=rng), points, units)


def _residuals(
    term: StateSpaceTerm, points: Points, draws: int, prob: float, rng: np.random.Generator
) -> xr.Dataset:
    y = points[0][0].ravel().astype(float)
    check_size(6_000.0 * len(points) * y.size, "the predictions", "lower draws")
    each, shares = [predict_signals(term, point) for point in points], rng.random(y.size)
    means, sds = np.array([(x.signals.mean, x.signals.sd) for x in each]).transpose(1, 0, 2)
    error = np.mean([part.error for part in each], axis=0)
    found = {key: np.full(y.size, np.nan) for key in ("mean", "sd", "lower", "upper", "residual")}
    for blocks in zip(*map(term.predictive.blocks, points), strict=True):
        if not is_integrable(blocks[0].law):
            simulated = _simulate(term, points, each, draws, rng)[:, blocks[0].sites]
            for key, values in _describe(simulated, y[blocks[0].sites], prob, rng).items():
                found[key][blocks[0].sites] = values
            continue
        parts = [(block, x.signals) for block, x in zip(blocks, each, strict=True)]
        known = np.flatnonzero(~np.isnan(error[blocks[0].sites]))
        size = -(-_TABULATED_SITES // len(parts)) if is_tabulated(blocks[0].law) else y.size
        for start in range(0, known.size, size):
            laws = ObservationLaws(parts, chosen := known[start : start + size])
            sites = blocks[0].sites[chosen]
            found["mean"][sites], found["sd"][sites] = laws.mean, laws.sd
            found["lower"][sites] = laws.quantile((1 - prob) / 2, upper=False)
            found["upper"][sites] = laws.quantile((1 - prob) / 2, upper=True)
            found["residual"][sites] = laws.normal_score(y[sites], shares[sites])
            for block in blocks:
                block.arguments.archive.clear()
    with np.errstate(invalid="ignore"):
        found |= {
            "pit": ndtr(found["residual"]),
            "signal_mean": means.mean(axis=0),
            "signal_sd": np.sqrt(means.var(axis=0) + np.mean(sds**2, axis=0)),
            "log_density": logsumexp([x.log_density for x in each], axis=0) - np.log(len(each)),
            "error": error,
        }
    warn_if_rough(error, "one-step predictions")
    found = {key: np.where(np.isnan(error), np.nan, x) for key, x in found.items()}
    length = len(points[0][0])
    variables = {
        key: (["time", "series"], x.reshape(length, -1))
        for key, x in (found | {"observed": y}).items()
    }
    blank_unknown(term, points[0], variables)
    return to_dataset(term, variables, term.labels.times(length), prob)


def _simulate(
    term: StateSpaceTerm, points: Points, each: list[OneStep], draws: int, rng: np.random.Generator
) -> NDArray:
    """Draw observations (draws, sites), from signals with their predicted mean and sd."""
    count, pieces = draws // len(points), []
    for point, (signals, _, error) in zip(points, each, strict=True):
        signal = np.nan_to_num(signals.mean + signals.sd * rng.normal(size=(count, error.size)))
        pieces.append(term.predictive.draw(point, signal.reshape(count, len(point[0]), -1), rng))
    return np.concatenate(pieces).reshape(-1, each[0].error.size)


def _describe(
    simulated: NDArray, y: NDArray, prob: float, rng: np.random.Generator
) -> dict[str, NDArray]:
    """Summarise simulated predictions. An observation's rank among them gives its residual."""
    lower, upper = np.quantile(
        simulated, [(1 - prob) / 2, (1 + prob) / 2], axis=0, method="nearest"
    )
    rank = (simulated < y).sum(axis=0) + rng.random(y.size) * ((simulated == y).sum(axis=0) + 1)
    residual = np.where(np.isnan(y), np.nan, ndtri(rank / (len(simulated) + 1)))
    mean, sd = simulated.mean(axis=0), simulated.std(axis=0)
    return {"mean": mean, "sd": sd, "lower": lower, "upper": upper, "residual": residual}
