"""The signal, states and components given all the data."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_is.core.checks import Seed, as_rng, check_size
from pymc_is.core.variable import one_term
from pymc_is.inference.points import model_of, state_of, term_points
from pymc_is.statespace.estimators.grid.distributions import ALL
from pymc_is.statespace.results.assumed_density_filter import warn_if_rough
from pymc_is.statespace.results.filtering import filter_point
from pymc_is.statespace.results.quantiles import describe_fitted_mean, describe_laws, one_state_laws
from pymc_is.statespace.results.sampling import (
    check_options,
    describe,
    joined,
    sample_paths,
    shares,
    summarise,
    to_dataset,
)
from pymc_is.statespace.term import Points, StateSpaceTerm

# A posterior is thinned to this many sets of parameters. Filtering at each takes longer.
_POINTS, _FILTERED_POINTS = 200, 20


def find_points(
    result: Any, name: str | None, model: pm.Model | None, most: int
) -> tuple[StateSpaceTerm, list[list[NDArray]]]:
    """Return a model's state-space term, and its value and inputs at the result's parameters."""
    model = model_of(result, model)
    bound = one_term(model, name, StateSpaceTerm, what="StateSpace")
    assert isinstance(bound.term, StateSpaceTerm)
    term = bound.term.labelled_by(model).given(state_of(result))
    return term, term_points(result, model, bound, most)


def smooth(
    result: Any,
    *,
    name: str | None = None,
    filtered: bool = False,
    units: Any = None,
    draws: int = 1_000,
    prob: float = 0.9,
    model: pm.Model | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Estimate a `StateSpace` term's signal, states and components from all of its data.

    Parameters
    ----------
    result : Fit, dict or ArviZ data
        The parameters. With a posterior, the result carries their uncertainty.
    name : str, optional
        The term, if the model has several.
    filtered : bool
        Use only the data up to each time. The paths are then independent from time to time, and
        whatever is still diffuse is NaN. A further variable, ``error``, is as in `residuals`.
    units : label or list of labels, optional
        The units of a panel to describe. By default all.
    draws : int
        How many paths.
    prob : float
        The mass of the central intervals.
    model : Model, optional
        By default a fit's own model, or the one in context.
    random_seed : int or Generator, optional

    Returns
    -------
    xarray.Dataset
        ``signal_mean``, ``signal_sd``, ``signal_lower``, ``signal_upper`` and ``signal_paths``
        over ``time`` (and ``unit`` and ``series``), the same five for ``state`` and ``component``,
        and ``observed``. The components and the offsets add up to the signal. ``mean`` is the
        fitted mean on the observations' scale, with its ``sd``, ``lower`` and ``upper``. That
        interval leaves out the observations' own noise.
    """
    draws, rng = check_options(draws, prob), as_rng(random_seed)
    term, points = find_points(result, name, model, _FILTERED_POINTS if filtered else _POINTS)
    summary = partial(_smooth, filtered=filtered, draws=draws, prob=prob, rng=rng)
    return term.summarise(summary, points, units)


def _smooth(
    term: StateSpaceTerm,
    points: Points,
    filtered: bool,
    draws: int,
    prob: float,
    rng: np.random.Generator,
) -> xr.Dataset:
    value, exact, variables = points[0][0], None, dict[str, Any]()
    if filtered:
        width = len(term.assembly.states) + len(term.assembly.parts) + 1
        check_size(32.0 * (draws + 256) * value.size * width, "the draws", "lower draws")
        each = [filter_point(term, *share, rng) for share in shares(points, draws)]
        sample = joined([x.paths for x in each])
        exact = each[0].laws if len(points) == 1 else None
        warn_if_rough(error := np.mean([x.error for x in each], axis=0), "filtered laws")
        variables["error"] = (["time", "series"], error)
    else:
        sample = sample_paths(term, points, slice(None), draws, rng)
        if len(points) == 1:
            exact = one_state_laws(term, points[0], ALL, slice(None))
    variables |= summarise(sample, prob)
    if exact:
        variables |= describe_laws(exact, prob)
        variables |= describe_fitted_mean(term.predictive, points[0], exact["signal"], prob)
    else:
        variables |= _fitted_mean_of_paths(term, points, variables, prob)
    variables["observed"] = (["time", "series"], value.reshape(len(value), -1).astype(float))
    return to_dataset(term, variables, term.labels.times(len(value)), prob)


def _fitted_mean_of_paths(
    term: StateSpaceTerm, points: Points, variables: dict[str, Any], prob: float
) -> dict[str, Any]:
    """Summarise E[y | signal] over the paths, once they have the signal's own mean and sd."""
    paths, mean, sd = (variables[f"signal_{key}"][1] for key in ("paths", "mean", "sd"))
    paths = mean + (paths - paths.mean(axis=0)) * (sd / np.maximum(paths.std(axis=0), 1e-300))
    draws, means = len(paths), []
    for point, count in shares(points, draws):
        means.append(term.predictive.mean(point, paths[:count]))
        paths = paths[count:]
    summary = describe("", np.concatenate(means), ["time", "series"], prob)
    return {key: values for key, values in summary.items() if key != "paths"}
