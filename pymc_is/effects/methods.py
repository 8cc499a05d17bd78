"""The choice of a method, from how the effects meet in the rows."""

import numpy as np
from pytensor.gradient import NullTypeGradError
from pytensor.tensor import TensorVariable

from pymc_is.effects.choice import CannotIntegrate
from pymc_is.effects.factors import Density, Factor
from pymc_is.effects.groups.nesting import MOST_EFFECTS, nest
from pymc_is.effects.groups.plan import Plan
from pymc_is.effects.groups.quadrature import Quadrature
from pymc_is.effects.groups.rules import MOST_ON_A_LATTICE
from pymc_is.effects.integrator import Integrator
from pymc_is.effects.joint import Joint, Reading
from pymc_is.effects.sparse.integrator import SparsePropagation
from pymc_is.effects.sparse.rows import has_constraints
from pymc_is.effects.untraced.density import GraphDensity
from pymc_is.effects.untraced.grouping import find_groups
from pymc_is.effects.untraced.quadrature import GraphQuadrature
from pymc_is.native.scalar.expressions import ZERO

# Evaluations of a row for one value of the likelihood. These take about a second, and a minute.
_SOME, _MOST_WORK = 3e7, 1e10
# Nodes for each row, at which nested lattices take a hundred times as long as sparse factors.
_MANY_NODES = 3_000
_OTHERWISE = " If each group's likelihood needs a solver, use Reweighted."


def integral(
    reading: Reading, densities: list[Density]
) -> tuple[Joint, TensorVariable, Integrator]:
    """Return a product of densities, its values and its integrator, or raise `CannotIntegrate`."""
    if not (causes := [density.untraced for density in densities if density.untraced]):
        joint, values = reading.joint(densities)
        return joint, values, integrator_for(joint)
    joint, density = reading.joint([])[0], GraphDensity(reading, densities)
    try:
        groups = find_groups(density.at(density.trial), joint.kinds.size)
    except (NotImplementedError, NullTypeGradError):
        cause = f"{causes[0]}, and PyTensor has no gradient for that"
        raise CannotIntegrate(joint.names, cause, _OTHERWISE) from None
    if groups is None or (widest := np.bincount(groups[0]).max()) > MOST_ON_A_LATTICE:
        fault = "they form no such groups" if groups is None else f"{widest:,} of them meet"
        cause = (
            f"{causes[0]}, which takes separate groups of up to {MOST_ON_A_LATTICE}, but {fault}"
        )
        raise CannotIntegrate(joint.names, cause, "" if reading.terms else _OTHERWISE)
    rows = [Factor(ZERO, (), (), 0, name, np.arange(size)) for name, size in density.runs]
    integrator = GraphQuadrature(density, joint.kinds == "normal", *groups)
    return joint._replace(factors=rows), density.values, integrator


def integrator_for(joint: Joint) -> Integrator:
    """Return the method that suits a joint density, or raise `CannotIntegrate`."""
    is_linear = all(len(factor.predictors) <= 1 for factor in joint.factors)
    if is_linear and has_constraints(joint):
        return SparsePropagation(joint)
    incidence = joint.incidence()
    if (nesting := nest(incidence)) is not None:
        plan = Plan(joint, nesting)
        is_costly = plan.is_sampled or plan.work > _MANY_NODES * incidence.shape[0]
        # Costly rules are repaid only in separate groups, where an approximation's errors add up.
        is_bearable = not plan.is_sampled and plan.work < _SOME
        is_grouped = plan.roots.size > 1 and (is_bearable or plan.depths == 1)
        if plan.work < _MOST_WORK and (is_grouped or not (is_linear and is_costly)):
            return Quadrature(plan)
    if is_linear:
        return SparsePropagation(joint)
    widest = max(joint.factors, key=lambda factor: len(factor.predictors))
    if (count := len(widest.predictors)) > MOST_EFFECTS:
        raise CannotIntegrate(joint.names, f"{count:,} of them meet in one observation")
    raise CannotIntegrate(
        joint.names,
        f"they do not fall into small or nested groups of at most {MOST_EFFECTS}, and they enter "
        f"{widest.name!r} nonlinearly, through {count} linear predictors",
        " Crossed and spatial effects must be added up into one predictor for each observation:"
        " write exp(u + v) for exp(u) * exp(v), and a quadratic form as a sum of squares or as"
        " pm.MvNormal(tau=).",
    )
