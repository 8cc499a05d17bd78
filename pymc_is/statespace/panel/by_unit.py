"""Each unit's log-likelihood at a posterior's draws, to leave out a whole unit at a time."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_is.core.idata import groups_of, make_idata, with_labels
from pymc_is.core.variable import one_term
from pymc_is.inference.likelihood import Likelihood
from pymc_is.inference.points import model_of, parameter_draws
from pymc_is.inference.resolution import sampling_state
from pymc_is.statespace.panel.term import PanelTerm


def loglik_by_unit(idata: Any, *, name: str | None = None, model: pm.Model | None = None) -> Any:
    """Return a posterior with each unit's log-likelihood, so that ``az.loo`` leaves out units.

    Parameters
    ----------
    idata : ArviZ data
        It is left as it is.
    name : str, optional
        The panel, if the model has several.
    model : Model, optional
        By default the one in context.

    Returns
    -------
    ArviZ data
        Its ``log_likelihood`` group holds the panel alone, over (chain, draw, unit). The states
        are integrated out, and the units' values add up to the panel's log-likelihood.
    """
    if "posterior" not in (groups := groups_of(idata)):
        raise TypeError(f"idata must be ArviZ data with a posterior, not {type(idata).__name__}")
    model = model_of(idata, model)
    bound, likelihood = one_term(model, name, PanelTerm, what="panel=True"), Likelihood(model)
    term = bound.term.given(sampling_state(model))
    index = [other.name for other in likelihood.terms].index(bound.name)
    assert isinstance(term, PanelTerm)
    rows = []
    for params in parameter_draws(idata, likelihood):
        point = likelihood.at(params).arguments[index]
        rows.append(term.estimator.values(*term.assembly.numeric(*point)))
    coords = {dim: groups["posterior"][dim] for dim in ("chain", "draw")}
    table = np.reshape(rows, (*map(len, coords.values()), -1))
    dataset = xr.Dataset({bound.name: ((*coords, "unit"), table)}, coords)
    dataset = with_labels(dataset, {"unit": term.units(point[0])})
    return make_idata(groups | {"log_likelihood": dataset}, idata.attrs)
