"""Each observation's density, and a draw of it, given all the other observations."""

from typing import Any, cast

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_is.core.checks import Seed, as_rng, check_size
from pymc_is.core.idata import groups_of, labelled, make_idata, with_labels
from pymc_is.core.term import LeavesOut, Term
from pymc_is.core.variable import find_terms, one_term
from pymc_is.effects.marginal import effects_term
from pymc_is.inference.likelihood import Likelihood
from pymc_is.inference.points import fitted_model, model_of, parameter_draws


def leave_one_out(
    idata: Any,
    *,
    name: str | None = None,
    model: pm.Model | None = None,
    random_seed: Seed = None,
) -> Any:
    """Return a posterior in which ArviZ predicts each observation from all the others.

    It is for a `StateSpace` term, or an observed variable with random effects. The states or
    effects are integrated out, so ArviZ's weights stay even where one observation is most of what
    is known about them. Pass the result to ``az.loo``, ``az.loo_pit`` or ``az.compare``. Its values
    do not add up to the log-likelihood, so tools such as ``az.psense`` need
    ``pm.compute_log_likelihood`` instead. To leave out whole groups, use `loglik_by_unit`.

    Parameters
    ----------
    idata : ArviZ data
        It is left as it is.
    name : str, optional
        The observed variable, if the model has several such. The others stay observed.
    model : Model, optional
        By default the one in context. It may be the whole model, or that from `marginalize`.
    random_seed : int or Generator, optional
        For the predictive draws.

    Returns
    -------
    ArviZ data
        At each draw's parameters, ``log_likelihood`` holds log p(y | all other y) and
        ``posterior_predictive`` a draw from that distribution. They and ``observed_data`` hold
        that variable alone. Missing cells are left out, and so is one that the others cannot
        predict because a diffuse state or a flat effect depends on it alone. The rest then lie
        along one dimension. A distribution that cannot be drawn from has no
        ``posterior_predictive``.

    Warns
    -----
    SimulationWarning
        If crossed or spatial effects are so far from Gaussian that the densities are rough.
    """
    if "posterior" not in (groups := groups_of(idata)):
        raise TypeError(f"idata must be ArviZ data with a posterior, not {type(idata).__name__}")
    sample = {dim: groups["posterior"][dim].values for dim in ("chain", "draw")}
    model, kind, rng = model_of(idata, model), cast(type[Term], LeavesOut), as_rng(random_seed)
    if not any(name in (None, bound.name) for bound in find_terms(model, kind)):
        model = fitted_model(idata, model, "auto")
    bound = one_term(model, name, kind, what="StateSpace or random-effects")
    term, name, likelihood = bound.term.labelled_by(model), bound.name, Likelihood(model)
    if (effects := effects_term(model)) is not None:
        effects.check_new_data(model)
        # Only the whole model knows the observations' dims.
        model = effects.model
    index = [other.name for other in likelihood.terms].index(name)
    assert isinstance(term, LeavesOut)
    draws = parameter_draws(idata, likelihood)
    y = likelihood.at(draws[0]).arguments[index][0]
    check_size(48.0 * len(draws) * y.size, "the left-out values", "thin the posterior")
    found = term.left_out((likelihood.at(params).arguments[index] for params in draws), rng)
    is_kept = ~np.isnan(found.densities).any(axis=0)
    if not is_kept.any():
        raise ValueError("no observation can be predicted from the others: there are too few")

    def group(values: NDArray, leading: dict[str, NDArray]) -> xr.Dataset:
        table = values.reshape((*map(len, leading.values()), *values.shape[1:]))
        dataset = labelled({name: table}, tuple(leading), model).assign_coords(leading)
        return dataset if is_kept.all() else _cells(dataset, name, len(leading), is_kept)

    groups["log_likelihood"] = group(found.densities, sample)
    groups.pop("posterior_predictive", None)
    if found.draws is not None:
        groups["posterior_predictive"] = group(found.draws, sample)
    groups["observed_data"] = group(y[None], {})
    return make_idata(groups, getattr(idata, "attrs", {}))


def _cells(dataset: xr.Dataset, name: str, leading: int, is_kept: NDArray) -> xr.Dataset:
    """Put some cells of the dimensions after the ``leading`` ones along one, with their labels."""
    dims, dim = dataset[name].dims[leading:][: is_kept.ndim], f"{name}_cell"
    cells = dataset.stack({dim: dims}).isel({dim: is_kept.ravel()})
    labels = cells.indexes[dim] if len(dims) > 1 else cells.indexes[dim].get_level_values(0)
    return with_labels(cells.drop_vars([dim, *dims]), {dim: labels})
