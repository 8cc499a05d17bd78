"""The free variables that a likelihood should integrate out, and not be maximised over.

PyMC turns the NaNs of an observed variable ``y`` into a free variable ``y_unobserved``. If nothing
reads it, its density integrates to 1, and the exact likelihood simply leaves it out. Any other
missing value, random effect or latent process needs an integral that only a term can do.
"""

from collections.abc import Collection
from itertools import permutations
from typing import Any

import pymc as pm
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.timeseries import AutoRegressiveRV, EulerMaruyamaRV, RandomWalkRV
from pymc.logprob.transforms import IntervalTransform, LogTransform
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar import Mul

from pymc_is.core.term import Problem
from pymc_is.native.graphs.internals import Dot


def imputed_variables(model: pm.Model) -> list[Any]:
    """Return the free variables that PyMC made of missing values."""
    parts = {rv.name.removesuffix("_observed") + "_unobserved" for rv in model.observed_RVs}
    return [rv for rv in model.free_RVs if rv.name in parts]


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


def refuse_imputed(model: pm.Model) -> None:
    """Raise if maximum likelihood would treat missing values as parameters."""
    if names := [rv.name for rv in imputed_variables(model)]:
        raise ValueError(
            f"the likelihood depends on the imputed values {names}, and maximising over them would "
            "bias every estimate: drop the incomplete rows, or use pm.sample"
        )


def latent_problems(model: pm.Model, unidentified: Collection[str] = ()) -> list[Problem]:
    """Name the random effects and latent processes among a model's parameters.

    Non-centred effects have a fixed prior, as coefficients do. They show themselves by being
    ``unidentified`` along with a scale that multiplies them.
    """
    loose = [rv for rv in model.free_RVs if rv.name in unidentified]
    scales = [rv for rv in loose if type(model.rvs_to_transforms[rv]) is LogTransform]
    normals = [rv for rv in loose if rv.ndim and isinstance(rv.owner.op, pm.Normal)]
    effects = [rv for rv in normals if _is_scaled(rv, scales, model)]
    latent = [rv.name for rv in model.free_RVs if rv in effects or _is_latent(rv, model)]
    if not latent:
        return []
    advice = (
        f"the model gives {', '.join(latent[:8])} a law of their own, which the fit ignored: it "
        "maximised over them as if they were parameters, so the estimates, errors and "
        "log-likelihood are biased; integrate them out with StateSpace or Reweighted, or use "
        "pm.sample, or give fixed priors to what are truly parameters"
    )
    return [Problem("latent variables", advice)]


def _is_scaled(rv: Any, scales: list[Any], model: pm.Model) -> bool:
    """Tell whether the model multiplies a variable by any of some scales."""
    for node in toposort(model.observed_RVs + model.potentials):
        op = getattr(node.op, "scalar_op", getattr(node.op, "core_op", node.op))
        if isinstance(op, Mul | Dot):
            factors = [set(ancestors([x])) for x in node.inputs]
            if any(rv in a and not b.isdisjoint(scales) for a, b in permutations(factors, 2)):
                return True
    return False


def _is_latent(rv: Any, model: pm.Model) -> bool:
    """A variable is latent if it is a process, or other parameters set more than its bounds."""
    if isinstance(rv.owner.op, RandomWalkRV | AutoRegressiveRV | EulerMaruyamaRV):
        return True
    transform, inputs = model.rvs_to_transforms[rv], rv.owner.inputs
    bounds = transform.args_fn(*inputs) if isinstance(transform, IntervalTransform) else ()
    rest = [x for x in inputs if not any(x is bound for bound in bounds)]
    # A size may be read from another variable, and is not a dependence on its value.
    rest = [x for x in rest if getattr(x, "dtype", "").startswith("float")]
    return not set(model.free_RVs).isdisjoint(ancestors(rest))
