"""What samplers get from a fit at the mode: the resolution that it reaches, and its warnings."""

from collections.abc import Mapping
from typing import Any

import pymc as pm

from pymc_is.core.densities import memory_of
from pymc_is.core.errors import warn
from pymc_is.core.state import PRESENT, State
from pymc_is.core.variable import find_terms
from pymc_is.inference.fitting import search
from pymc_is.inference.objective import Objective
from pymc_is.inference.report import report

#: The most steps in a search for the mode, which a sampler needs only roughly.
MODE_STEPS = 300


def sampling_state(model: pm.Model) -> State:
    """Return the state in which PyMC's samplers see a model. It depends on the model alone."""
    names = [bound.name for bound in find_terms(model) if bound.term.is_refinable]
    if not names:
        return PRESENT
    try:
        objective = Objective(_without_discrete(model), "posterior")
        # PyMC asks for a model's density several times, so the search is kept with its data.
        memory, data = memory_of(model), objective.snapshot()
        if memory.sampling is None or not _are_the_same(memory.sampling[0], data):
            memory.sampling = data, search(objective, max_steps=MODE_STEPS)[0].state
    except (TypeError, ValueError) as error:
        warn(
            f"the grid of {names} may be too coarse, since it is refined at the posterior's mode, "
            f"and the search for that failed ({error}); give substeps, or set the priors' initval"
        )
        return PRESENT
    return memory.sampling[1]


def warn_as_a_fit(model: pm.Model) -> None:
    """Warn of the simulation errors at the posterior's mode, which a sampler would not notice."""
    if any(bound.term.expanded for bound in find_terms(model)):
        # Such a term starts with a fit of its own.
        return
    try:
        objective = Objective(_without_discrete(model), "posterior")
        problems = report(*search(objective, max_steps=MODE_STEPS)).problems
    except (TypeError, ValueError) as error:
        warn(f"the simulation error is unchecked, so call pmi.diagnose on the draws: {error}")
    else:
        for problem in problems:
            warn(f"{problem} (at the posterior's mode; pmi.diagnose examines the draws)")


def _without_discrete(model: pm.Model) -> pm.Model:
    """Hold any discrete variables at their start, since a search cannot move them."""
    discrete = [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]
    if not discrete:
        return model
    start = model.initial_point(random_seed=0)
    return pm.do(model, {name: start[name] for name in discrete}, make_interventions_shared=False)


def _are_the_same(old: Mapping[Any, Any], new: Mapping[Any, Any]) -> bool:
    return set(map(id, old.values())) == set(map(id, new.values()))
