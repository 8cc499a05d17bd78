"""Marginal models for PyMC's own tools, and the way back to the effects."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_is.core.checks import Seed, as_rng, check_size
from pymc_is.core.idata import MARGINALIZED, groups_of, labelled, make_idata, observed_group
from pymc_is.core.ordinary import ordinary
from pymc_is.effects.choice import chosen_effects
from pymc_is.effects.joint import parts_of
from pymc_is.effects.marginal import effects_term, marginal_model, new_marginal
from pymc_is.inference.likelihood import Likelihood
from pymc_is.inference.points import model_of, parameter_draws
from pymc_is.inference.resolution import sampling_state
from pymc_is.running.threads import as_cores, map_seeded


def marginalize(model: pm.Model | None = None, names: Any = "auto") -> pm.Model:
    """Return a new model in which the random effects are integrated out, for any PyMC tool.

    Its likelihood has an element for each independent group, and its predictive draws are for new
    groups. It shares its parameters and data with ``model``, and must be made again for new data.

    Parameters
    ----------
    model : Model, optional
        By default the model in context. It is left as it is.
    names : list, optional
        The free variables to integrate out. By default those that `fit_ml` would.

    Raises
    ------
    ValueError
        If there are no such variables, or they cannot be integrated out.

    Examples
    --------
    >>> marginal = pmi.marginalize(model)
    >>> idata = pmi.recover(pm.sample(model=marginal), model=marginal)
    """
    if not isinstance(model, pm.Model | None):
        raise TypeError(f"model must be a pm.Model, not {type(model).__name__}")
    model = ordinary(model)
    chosen = chosen_effects(model, "auto" if names is None else names)
    if not parts_of(model, chosen).effects:
        raise ValueError(
            f"no observed variable depends on {list(chosen)}"
            if chosen
            else "the model has no random effects: name any that have a fixed prior"
        )
    marginal = new_marginal(model, chosen)
    term: Any = effects_term(marginal)
    term.keep(sampling_state(marginal))
    return marginal


def recover(
    idata: Any,
    *,
    model: pm.Model | None = None,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = False,
) -> Any:
    """Add to a marginal model's posterior a draw of the effects for each draw of the parameters.

    Parameters
    ----------
    idata : InferenceData or DataTree
        It is left as it is.
    model : Model, optional
        The model from `marginalize`, or the whole one. By default the one in context.
    cores : int, optional
        By default all. The result does not depend on it.
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        A posterior of the whole model, with the deterministics that depend on the effects.
    """
    if "posterior" not in (groups := groups_of(idata)):
        raise TypeError(f"idata must be ArviZ data with a posterior, not {type(idata).__name__}")
    model, posterior = model_of(idata, model), groups["posterior"]
    if effects_term(model) is None:
        model = marginal_model(model, [x for x in model.free_RVs if x.name not in posterior])
    if (term := effects_term(model)) is None:
        raise ValueError("nothing to recover: pass the model from pmi.marginalize as model=")
    points, rng = parameter_draws(idata, Likelihood(model)), as_rng(random_seed)
    width = sum(x.size for x in term.draw_effects(points[0], rng)[1])
    check_size(16.0 * width * len(points), "the effects' draws", "thin the posterior")
    options: dict[str, Any] = {"cores": as_cores(cores), "progressbar": progressbar}
    results = map_seeded(term.draw_effects, points, rng, label="Recovering", **options)
    if not all(value > -np.inf for value, _ in results):
        raise ValueError("some draws are impossible under the model: is it the one sampled?")
    sample = {dim: posterior[dim] for dim in ("chain", "draw")}
    columns = map(np.array, zip(*(row for _, row in results), strict=True))
    values = {
        name: x.reshape(*map(len, sample.values()), *x.shape[1:])
        for name, x in zip(term.integrated, columns, strict=True)
    }
    drawn = labelled(values, tuple(sample), term.model).assign_coords(sample)
    groups["posterior"] = posterior.assign(drawn).assign_attrs(
        {MARGINALIZED: "\n".join(term.effects)}
    )
    return make_idata(groups | observed_group(term.model), getattr(idata, "attrs", {}))
