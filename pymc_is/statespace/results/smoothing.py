"""The signal, states and components given all the data."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_is.core.checks import Seed, as_count, as_rng
from pymc_is.core.variable import one_term
from pymc_is.inference.points import model_of, state_of, term_points
from pymc_is.statespace.estimators.grid.distributions import ALL
from pymc_is.statespace.results.assumed_density_filter import warn_if_rough
from pymc_is.statespace.results.filtering import filter_point
from pymc_is.statespace.results.paths import Sample, blocks
from pymc_is.statespace.results.quantiles import describe_fitted_mean, describe_laws, one_state_laws
from pymc_is.statespace.results.sampling import (
    blank_unknown,
    check_options,
    check_room,
    describe_observations,
    keep_paths,
    sample_paths,
    shares,
    summarise,
    to_dataset,
)
from pymc_is.statespace.term import Points, StateSpaceTerm

# A posterior is thinned to this many sets of parameters. Filtering at each takes longer.
_POINTS, _FILTERED_POINTS = 200, 20
# The paths that are drawn, and those that are kept, by default.
_DRAWS, _KEPT = 1_000, 100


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
    draws: int | None = None,
    paths: int | None = None,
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
    draws : int, optional
        How many paths the summaries come from, where they are not exact. By default 1,000, or
        ``paths`` if that is more.
    paths : int, optional
        How many of them the result keeps, which may be 0. By default 100, or all of them if you
        give ``draws``.
    prob : float
        The mass of the central intervals.
    model : Model, optional
        By default a fit's own model, or the one in context.
    random_seed : int or Generator, optional

    Returns
    -------
    xarray.Dataset
        ``signal_mean``, ``signal_sd``, ``signal_lower``, ``signal_upper``, ``signal_quantiles``
        (at 5%, 25%, 50%, 75% and 95%) and ``signal_paths`` over ``time`` (and ``unit`` and
        ``series``), the same six for ``state`` and ``component``, and ``observed``. The components
        and the offsets add up to the signal. ``mean`` is the fitted mean on the observations'
        scale, with its ``sd``, ``lower`` and ``upper``. That interval leaves out the observations'
        own noise.
    """
    if paths is None:
        paths = _KEPT if draws is None else check_options(draws, prob)
    kept, rng = as_count(paths, "paths", least=0), as_rng(random_seed)
    draws = check_options(max(_DRAWS, kept) if draws is None else draws, prob)
    if kept > draws:
        raise ValueError(f"paths={kept:,} is more than draws={draws:,}: raise draws, or omit it")
    term, points = find_points(result, name, model, _FILTERED_POINTS if filtered else _POINTS)
    summary = partial(_smooth, filtered=filtered, draws=draws, kept=kept, prob=prob, rng=rng)
    return term.summarise(summary, points, units)


def _smooth(
    term: StateSpaceTerm,
    points: Points,
    filtered: bool,
    draws: int,
    kept: int,
    prob: float,
    rng: np.random.Generator,
) -> xr.Dataset:
    value, exact, variables = points[0][0], None, dict[str, Any]()
    if len(points) == 1 and not filtered:
        exact = one_state_laws(term, points[0], ALL, slice(None))
    if exact or (filtered and len(points) == 1):
        # No summary comes from the paths, so only those that are kept need be drawn.
        draws = max(kept, 1)
    # The filter holds its normal numbers, and a product of them, beside the states.
    check_room(term, len(value), draws + filtered * 2 * draws // len(points), kept)
    if filtered:
        each = [filter_point(term, *share, rng) for share in shares(points, draws)]
        sample = Sample([x.piece for x in each])
        exact = each[0].laws if len(points) == 1 else None
        warn_if_rough(error := np.mean([x.error for x in each], axis=0), "filtered laws")
        variables["error"] = (["time", "series"], error)
    else:
        sample = sample_paths(term, points, slice(None), draws, rng)
    if exact:
        variables |= describe_laws(exact, prob)
        variables |= describe_fitted_mean(term.predictive, points[0], exact["signal"], prob)
    else:
        variables |= summarise(sample, prob)
        variables |= _fitted_mean_of_paths(term, points, sample, variables, prob)
    variables |= keep_paths(sample, kept)
    blank_unknown(term, points[0], variables)
    variables["observed"] = (["time", "series"], value.reshape(len(value), -1).astype(float))
    return to_dataset(term, variables, term.labels.times(len(value)), prob)


def _fitted_mean_of_paths(
    term: StateSpaceTerm, points: Points, sample: Sample, variables: dict[str, Any], prob: float
) -> dict[str, Any]:
    """Summarise E[y | signal] over the paths, once they have the signal's own mean and sd."""
    mean, sd = (variables[f"signal_{key}"][1] for key in ("mean", "sd"))
    table = np.empty((sample.draws, *mean.shape))
    for times in blocks(len(mean), table[:, 0].size):
        paths = sample.paths("signal", times)
        scale = sd[times] / np.maximum(paths.std(axis=0), 1e-300)
        table[:, times] = mean[times] + (paths - paths.mean(axis=0)) * scale
    rest = table
    for point, count in shares(points, len(table)):
        term.predictive.replace_by_mean(point, rest[:count])
        rest = rest[count:]
    return describe_observations(table, prob)
