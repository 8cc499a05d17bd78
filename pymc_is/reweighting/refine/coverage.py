"""Whether a bank serves every population that the data allow, and not only the fitted one.

A few short panels leave a population's spread vague. If their likelihoods level off, as a logit's
do, an interval's end then depends on draws far beyond any that the estimate needs.
"""

from itertools import product

import numpy as np
from numpy.typing import NDArray

from pymc_is.inference.continuation import MISLEADING, Profiles, Quantity
from pymc_is.reweighting.refine.running_fit import RunningFit

# The fall of the log-likelihood at three standard errors.
_FALL = 4.5
# A round's defensive draws reach a population that is wider by this much, in logs.
_DEFENDED = 0.2


def uncovered(state: RunningFit) -> list[NDArray]:
    """Return the term's inputs at the least sure point of the scales' profiles, if it misleads."""
    objective, top, parameters = state.objective, state.optimum, state.objective.parameters
    if top.value - objective(top.x + _DEFENDED * parameters.transformed)[0] > _FALL:
        return []
    with np.errstate(all="ignore"):
        profiles, ends = Profiles(objective, top), []
        for axis, side in product(np.flatnonzero(parameters.transformed).tolist(), (-1, 1)):
            quantity = Quantity.coordinate(axis, side, top.x.size)
            ends.append(profiles.follow(quantity, profiles.centre, _FALL, _FALL)[0][-1].x)
        x = max(ends, key=profiles.error, default=top.x)
        return state.inputs(x) if profiles.error(x) > profiles.error(top.x) + MISLEADING else []
