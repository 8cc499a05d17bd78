"""The parameter values in a result: a fit's estimate, or a posterior's draws."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray

from pymc_is.core.idata import MARGINALIZED, groups_of
from pymc_is.core.labels import in_model_order
from pymc_is.core.ordinary import ordinary
from pymc_is.core.state import State
from pymc_is.core.variable import BoundTerm
from pymc_is.effects.choice import chosen_effects, read_by
from pymc_is.effects.marginal import effects_term, marginal_model
from pymc_is.inference.fit import Fit
from pymc_is.inference.likelihood import Likelihood

# So many points stand for the effects' law. They have its mean and covariance exactly.
_SPREAD = 40
# Thinning compares this many choices of draws, on about this many of the parameters.
_CHOICES, _BALANCED = 1_000, 32


def model_of(result: Any, model: pm.Model | None) -> pm.Model:
    """Return the given model, else a fit's own, else the one in context."""
    if model is None and isinstance(result, Fit):
        model = result.model
    if model is None and pm.Model.get_context(error_if_none=False) is None:
        raise TypeError("no model in context: call this inside `with model:`, or pass model=")
    return ordinary(model)


def fitted_model(result: Any, model: pm.Model, otherwise: Any = ()) -> pm.Model:
    """Return a model without the effects that a result integrated out, or else ``otherwise``."""
    if isinstance(result, Fit) and model is result.model and result._marginal is not None:
        return result._marginal
    return (
        model if effects_term(model) else marginal_model(model, integrated_by(result) or otherwise)
    )


def integrated_by(result: Any) -> tuple[str, ...]:
    """Return the names of the effects that a fit or a sampler integrated out."""
    if isinstance(result, Fit):
        return result.marginalized
    posterior = groups_of(result).get("posterior")
    return () if posterior is None else tuple(posterior.attrs.get(MARGINALIZED, "").splitlines())


def state_of(result: Any) -> State:
    """Return the state that a fit ended in, to be `given` to terms. Other results have none."""
    is_known = isinstance(result, Fit) and result._maximisation is not None
    return result._maximisation.state if is_known else {}


def parameter_draws(
    result: Any, likelihood: Likelihood, most: int | None = None
) -> list[dict[str, NDArray]]:
    """Return the one point of a fit or a dict, or up to ``most`` of a posterior's draws."""
    groups = groups_of(result)
    if "posterior" not in groups:
        if not isinstance(result, Fit | Mapping) or groups:
            raise TypeError(
                "the result must be a Fit, a dict of values, a posterior or a list of points, not "
                f"{type(result).__name__}"
            )
        return [likelihood.checked(result.params if isinstance(result, Fit) else result, "params")]
    posterior = groups["posterior"].transpose("chain", "draw", ...)
    names = [rv.name for rv in likelihood.model.free_RVs]
    missing = [name for name in names if name not in posterior]
    if missing:
        raise ValueError(f"the posterior has no draws of {missing}: is it from another model?")
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    if not total:
        raise ValueError("the posterior has no draws")
    values = {name: in_model_order(posterior[name], name, likelihood.model) for name in names}
    values = {name: value.reshape(total, *value.shape[2:]) for name, value in values.items()}
    chosen = range(total) if most is None or most >= total else _thinned(values, total, most)
    points = [{name: value[k] for name, value in values.items()} for k in chosen]
    likelihood.checked(points[0], "posterior")
    return points


def _thinned(values: Mapping[str, NDArray], total: int, count: int) -> Iterable[int]:
    """Take one draw from each of some runs, so that their means and sds are close to the whole's.

    It is the best of many random choices, which favours neither the centre nor the tails.
    """
    edges = np.arange(count + 1) * total // count
    choices = np.random.default_rng(0).integers(edges[:-1], edges[1:], (_CHOICES, count))
    table = np.hstack([np.zeros((total, 0)), *(x.reshape(total, -1) for x in values.values())])
    table = table[:, :: 1 + table.shape[1] // _BALANCED]
    with np.errstate(invalid="ignore", divide="ignore"):
        z = np.nan_to_num((table - table.mean(axis=0)) / table.std(axis=0))
    moments = np.hstack([z, (z**2 - (z**2).mean(axis=0)) / np.sqrt(2)])
    return min(choices, key=lambda own: np.square(moments[own].mean(axis=0)).sum())


def term_points(
    result: Any, model: pm.Model, bound: BoundTerm, most: int | None = None
) -> list[list[NDArray]]:
    """Return a term's (value, *inputs) at each of `parameter_draws`, on the present data.

    One point becomes several if the term reads effects that it has integrated out, or lacks.
    """
    likelihood = Likelihood(model)
    index = [other.name for other in likelihood.terms].index(bound.name)
    if names := effects_left_open(result, model, bound):
        marginal = marginal_model(model, names)
        term: Any = effects_term(marginal)
        (params,) = parameter_draws(result, Likelihood(marginal))
        draws = term.given(state_of(result)).spread(params, min(most or _SPREAD, _SPREAD))
    else:
        draws = parameter_draws(result, likelihood, most)
    return [likelihood.at(params).arguments[index] for params in draws]


def effects_left_open(result: Any, model: pm.Model, bound: BoundTerm) -> tuple[str, ...]:
    """Return the effects for which a fit or a dict has no one value, if a term reads any."""
    names: tuple[str, ...] = ()
    if isinstance(result, Fit):
        names = result.marginalized
    elif isinstance(result, Mapping) and not groups_of(result):
        given = {getattr(key, "name", key) for key in result}
        names = tuple(x for x in chosen_effects(model, "auto") if x not in given)
    read = read_by(bound.arguments)
    return names if any(rv.name in names and rv in read for rv in model.free_RVs) else ()
