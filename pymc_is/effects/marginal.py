"""A model without its effects, in which one term stands for all that depended on them."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant

from pymc_is.core.densities import memory_of
from pymc_is.core.variable import find_terms, observed_variables, register
from pymc_is.effects.choice import CannotIntegrate, chosen_effects
from pymc_is.effects.joint import Parts, Reading, parts_of
from pymc_is.effects.panels import PanelEffects
from pymc_is.effects.term import Companion, EffectsTerm
from pymc_is.native.graphs.building import builds_graphs
from pymc_is.native.graphs.evaluation import evaluate

_LISTS = "free_RVs", "observed_RVs", "potentials", "deterministics", "data_vars"


def effects_term(model: pm.Model) -> EffectsTerm | None:
    """Return the term of a marginal model."""
    found: Any = find_terms(model, EffectsTerm)
    return found[0].term.labelled_by(model) if found else None


def marginal_model(model: pm.Model, marginalize: Any = "auto") -> pm.Model:
    """Return the model if it has none of these effects, and else one kept while its data last."""
    names = chosen_effects(model, marginalize)
    if not names or not parts_of(model, names).effects:
        return model
    kept = memory_of(model).get("marginals", dict)
    term = effects_term(kept[names]) if names in kept else None
    if term is None or not all(_holds(shared, x) for shared, x in term.data.items()):
        kept[names] = new_marginal(model, names)
    return kept[names]


def refuse_effects(model: pm.Model, caller: str) -> None:
    """Raise if a caller that integrates nothing out would maximise over random effects."""
    if effects := parts_of(model, chosen_effects(model, "auto")).effects:
        raise ValueError(
            f"{[rv.name for rv in effects]} are random effects or missing values, and {caller} "
            "would maximise over them, which biases every estimate: pass it the model from "
            "pmi.marginalize, or give fixed priors to what are truly parameters"
        )


@builds_graphs
def new_marginal(model: pm.Model, names: tuple[str, ...]) -> pm.Model:
    """Build a marginal model. It shares the variables that it keeps with the whole one."""
    if (earlier := effects_term(model)) is not None:
        cause = f"{list(earlier.effects)} already have been"
        raise CannotIntegrate(names, cause, " Name them all at once, in the whole model.")
    reading = Reading(model, names)
    term, parts = (PanelEffects if reading.terms else EffectsTerm)(reading), reading.parts
    marginal = without(model, parts)
    observed = [x for x in observed_variables(model) if x in parts.likelihood]
    # No dims, since the logp has an element for each group and not for each observation.
    options: dict[str, Any] = {"kind": "Marginal", "model": marginal}
    name = (observed or parts.likelihood)[0].name
    last = register(name, term, term.inputs, _as_observed(term.observed), **options)
    for place, rv in enumerate(observed[1:], 1):
        data = model.rvs_to_values[rv]
        companion = Companion(term, place, evaluate([data])[0])
        last = register(rv.name, companion, term.inputs, _as_observed(data), after=last, **options)
    return marginal


def without(model: pm.Model, parts: Parts) -> pm.Model:
    """Return a new model of all that does not depend on some effects."""
    gone = {*parts.effects, *parts.likelihood, *parts.unread, *parts.deterministics}
    new = pm.Model(model=None, check_bounds=model.check_bounds)
    new.coords.update(model.coords)
    new.dim_lengths.update(model.dim_lengths)
    for name in _LISTS:
        getattr(new, name).extend(x for x in dict.fromkeys(getattr(model, name)) if x not in gone)
    for name, x in model.named_vars.items():
        if x not in gone:
            new.named_vars[name] = x
            if name in model.named_vars_to_dims:
                new.named_vars_to_dims[name] = model.named_vars_to_dims[name]
    for rv in new.basic_RVs:
        new.rvs_to_values[rv], new.values_to_rvs[model.rvs_to_values[rv]] = (
            model.rvs_to_values[rv],
            rv,
        )
        new.rvs_to_transforms[rv] = model.rvs_to_transforms[rv]
    new.rvs_to_initial_values.update({rv: model.rvs_to_initial_values[rv] for rv in new.free_RVs})
    return new


def _as_observed(data: Any) -> Any:
    return np.asarray(data.data) if isinstance(data, Constant) else data


def _holds(shared: Any, array: Any) -> bool:
    return np.array_equal(shared.get_value(borrow=True), array, equal_nan=True)
