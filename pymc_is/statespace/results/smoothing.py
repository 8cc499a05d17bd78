"""The signal, states and components given all the data (section 4.2)."""

from typing import Any

import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_is.core.checks import Seed, as_rng
from pymc_is.core.variable import one_term
from pymc_is.inference.points import model_of, term_points
from pymc_is.statespace.results.sampling import check_options, sample_paths, summarise, to_dataset
from pymc_is.statespace.term import StateSpaceTerm

# A posterior is thinned to this many sets of parameters.
_POINTS = 200


def find_points(
    result: Any, name: str | None, model: pm.Model | None, most: int
) -> tuple[StateSpaceTerm, list[list[NDArray]]]:
    """Return a model's state-space term, and its value and inputs at the result's parameters."""
    model = model_of(result, model)
    bound = one_term(model, name, StateSpaceTerm, what="StateSpace")
    assert isinstance(bound.term, StateSpaceTerm)
    return bound.term, term_points(result, model, bound, most)


def smooth(
    result: Any,
    *,
    name: str | None = None,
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
        over ``time`` (and ``series``), the same five for ``state`` and ``component``, and
        ``observed``. The components and the offsets add up to the signal.
    """
    draws, rng = check_options(draws, prob), as_rng(random_seed)
    term, points = find_points(result, name, model, _POINTS)
    value = points[0][0]
    variables = summarise(sample_paths(term, points, slice(None), draws, rng), prob)
    variables["observed"] = (["time", "series"], value.reshape(len(value), -1).astype(float))
    return to_dataset(term, variables, term.labels.times(len(value)), prob)
