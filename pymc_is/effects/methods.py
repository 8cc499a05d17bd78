"""The choice of a method, from how the effects meet in the rows."""

from pymc_is.effects.choice import CannotIntegrate
from pymc_is.effects.groups.nesting import MOST_EFFECTS, nest
from pymc_is.effects.groups.quadrature import Quadrature
from pymc_is.effects.integrator import Integrator
from pymc_is.effects.joint import Joint

# Evaluations of a row for one value of the likelihood. This many take about a minute.
_MOST_WORK = 1e10


def integrator_for(joint: Joint) -> Integrator:
    """Return the method that suits a joint density, or raise `CannotIntegrate`."""
    incidence = joint.incidence()
    if (nesting := nest(incidence)) is not None:
        quadrature = Quadrature(joint, nesting)
        if quadrature.work < _MOST_WORK:
            return quadrature
    widest = int(incidence.sum(axis=1).max())
    if widest > MOST_EFFECTS:
        cause = f"{widest:,} of them meet in one observation"
    else:
        cause = f"they do not fall into small or nested groups of at most {MOST_EFFECTS}"
    raise CannotIntegrate(joint.names, cause)
