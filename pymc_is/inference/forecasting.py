"""Forecasts, from whichever term has a future."""

from typing import Any

import pymc as pm
import xarray as xr

from pymc_is.core.checks import Seed, as_count, as_rng
from pymc_is.core.variable import one_term
from pymc_is.inference.points import model_of, state_of, term_points

#: A posterior is thinned to this many sets of parameters.
POSTERIOR_POINTS = 200


def forecast(
    result: Any,
    steps: int,
    *,
    name: str | None = None,
    model: pm.Model | None = None,
    random_seed: Seed = None,
    **options: Any,
) -> xr.Dataset:
    """Forecast a `StateSpace` or `Diffusion` term.

    Parameters
    ----------
    result : Fit, dict or ArviZ data
        The parameters. A posterior's forecast carries their uncertainty.
    steps : int
        How many periods ahead.
    name : str, optional
        The term, if the model has several.
    model : Model, optional
        By default a fit's own model, or the one in context.
    random_seed : int or Generator, optional
    **options
        The term's own, such as ``draws`` or future regressors. Its guide lists them.
    """
    model = model_of(result, model)
    bound = one_term(model, name)
    steps = as_count(steps, "steps", most=1_000_000)
    points = term_points(result, model, bound, POSTERIOR_POINTS)
    term = bound.term.labelled_by(model).given(state_of(result))
    return term.forecast(points, steps=steps, rng=as_rng(random_seed), **options)
