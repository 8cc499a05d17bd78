"""Each unit's log-likelihood at a posterior's draws, to leave out a whole unit at a time."""

from typing import Any, cast

import numpy as np
import pymc as pm
import xarray as xr

from pymc_is.core.idata import groups_of, make_idata, with_labels
from pymc_is.core.term import HasUnits, Term
from pymc_is.core.variable import find_terms, one_term
from pymc_is.inference.likelihood import Likelihood
from pymc_is.inference.points import fitted_model, model_of, parameter_draws
from pymc_is.inference.resolution import sampling_state


def loglik_by_unit(idata: Any, *, name: str | None = None, model: pm.Model | None = None) -> Any:
    """Return a posterior with each unit's log-likelihood, so that ``az.loo`` leaves out units.

    A unit is one series of a panel, or one independent group of random effects.

    Parameters
    ----------
    idata : ArviZ data
        It is left as it is.
    name : str, optional
        The term, if the model has several.
    model : Model, optional
        By default the one in context.

    Returns
    -------
    ArviZ data
        Its ``log_likelihood`` group holds the term alone, over (chain, draw, unit). The states or
        effects are integrated out, and the units' values add up to the term's log-likelihood.
    """
    if "posterior" not in (groups := groups_of(idata)):
        raise TypeError(f"idata must be ArviZ data with a posterior, not {type(idata).__name__}")
    model, kind = model_of(idata, model), cast(type[Term], HasUnits)
    model = fitted_model(idata, model, () if find_terms(model, kind) else "auto")
    bound = one_term(model, name, kind, what="panel=True or random-effects")
    term, likelihood = bound.term.given(sampling_state(model)), Likelihood(model)
    index = [other.name for other in likelihood.terms].index(bound.name)
    assert isinstance(term, HasUnits)
    points = parameter_draws(idata, likelihood)
    rows = [term.by_unit(*likelihood.at(params).arguments[index]) for params in points]
    coords = {dim: groups["posterior"][dim] for dim in ("chain", "draw")}
    table = np.reshape(rows, (*map(len, coords.values()), -1))
    dataset = xr.Dataset({bound.name: ((*coords, "unit"), table)}, coords)
    dataset = with_labels(dataset, {"unit": rows[0].index})
    return make_idata(groups | {"log_likelihood": dataset}, idata.attrs)
