"""Missing responses, which the exact likelihood simply leaves out.

PyMC turns the NaNs of an observed variable ``y`` into a free variable ``y_unobserved``. If nothing
reads it, its density integrates to 1. Any other missing value is a random effect.
"""

import pymc as pm
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.traversal import ancestors

from pymc_is.effects.choice import imputed_variables


def without_missing_responses(model: pm.Model) -> pm.Model:
    """Return the model, or a view of it that lacks the imputed values which nothing reads."""
    separate = [x for x in imputed_variables(model) if type(x.owner.op) is not PartialObservedRV]
    if not separate:
        return model
    others = [rv for rv in model.basic_RVs if rv not in separate]
    unread = set(separate) - set(ancestors(others + list(model.potentials)))
    if not unread:
        return model
    # A copy by PyMC would have other shared variables than those that the terms hold.
    view = object.__new__(type(model))
    vars(view).update(
        vars(model),
        free_RVs=[rv for rv in model.free_RVs if rv not in unread],
        deterministics=[x for x in model.deterministics if unread.isdisjoint(ancestors([x]))],
    )
    return view
