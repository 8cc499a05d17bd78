"""Finding the free variables that a likelihood should integrate out, and not be maximised over."""

from typing import Any

import pymc as pm
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pymc.logprob.transforms import IntervalTransform
from pytensor.graph.traversal import ancestors

from pymc_is.core.term import Problem


def latent_problems(model: pm.Model) -> list[Problem]:
    """Name the imputed values, random effects and latent processes among a model's parameters."""
    observed = {rv.name for rv in model.observed_RVs}
    imputed = [
        rv.name
        for rv in model.free_RVs
        if isinstance(rv.owner.op, PartialObservedRV)
        or rv.name.removesuffix("_unobserved") + "_observed" in observed - {rv.name + "_observed"}
    ]
    latent = [rv.name for rv in model.free_RVs if rv.name not in imputed and _is_latent(rv, model)]
    harm = "as if they were parameters, so the estimates, errors and log-likelihood are biased"
    problems = []
    if imputed:
        advice = (
            f"the fit maximised over the missing values in {', '.join(imputed[:8])} {harm}; drop "
            "the incomplete rows, or use pm.sample"
        )
        problems.append(Problem("imputed values", advice))
    if latent:
        advice = (
            f"the model gives {', '.join(latent[:8])} a law of their own, which the fit ignored: "
            f"it maximised over them {harm}; integrate them out with StateSpace or Reweighted, or "
            "use pm.sample, or give fixed priors to what are truly parameters"
        )
        problems.append(Problem("latent variables", advice))
    return problems


def _is_latent(rv: Any, model: pm.Model) -> bool:
    """A variable is latent if it is a process, or other parameters set more than its bounds."""
    if isinstance(rv.owner.op, RandomWalkRV | AutoRegressiveRV):
        return True
    transform, inputs = model.rvs_to_transforms[rv], rv.owner.inputs
    bounds = transform.args_fn(*inputs) if isinstance(transform, IntervalTransform) else ()
    rest = [x for x in inputs if not any(x is bound for bound in bounds)]
    # A size may be read from another variable, and is not a dependence on its value.
    rest = [x for x in rest if getattr(x, "dtype", "").startswith("float")]
    return not set(model.free_RVs).isdisjoint(ancestors(rest))
