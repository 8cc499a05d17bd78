"""The first state's distribution: normal on the link's scale, and truncated to the link's range."""

import math

import numpy as np

from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Matrix, entry, part
from pymc_is.native.kernels.symbols import call_row
from pymc_is.statespace.estimators.grid.arrays import NOTHING, PREDICTED, STATE, Dynamics, Steps

LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)
#: A start has at least this share of the first shock's sd, which keeps its gradient above rounding.
KNOWN_START = 1e-5


@inline
def unlink(x: float, dynamics: Dynamics) -> tuple[float, float]:
    """Return u, and the link's slope there. This inverts `model.steps.link`."""
    above = x - dynamics.lower if dynamics.lower > -math.inf else 1.0
    below = dynamics.upper - x if dynamics.upper < math.inf else 1.0
    if dynamics.lower == -math.inf and dynamics.upper == math.inf:
        return x, 1.0
    width = dynamics.upper - dynamics.lower
    return math.log(above / below), above * below / (width if width < math.inf else 1.0)


@entry
def settle_start(steps: Steps) -> Steps:
    """Widen a start that is known exactly, by too little to matter. Its sd is NaN out of range."""
    (u, slope), row = unlink(steps.start_mean, steps.dynamics), np.empty((3, 1))
    row[0, 0] = u
    call_row(steps.dynamics.step_row, row, steps.arguments[0], row, 1)
    least = KNOWN_START * row[1, 0] * slope if 0 < row[1, 0] < math.inf else 0.0
    sd = max(steps.start_sd, least, 1e-11 * abs(steps.start_mean), 1e-100)
    sd = sd if steps.start_sd >= 0 and abs(u) < math.inf else math.nan
    return Steps(*steps[:5], sd, *steps[6:])


@part
def start_window(steps: Steps, depth: float) -> tuple[float, float]:
    """Return the range of u that holds the start."""
    mean, reach = steps.start_mean, math.sqrt(2 * depth) * steps.start_sd
    lower, upper = steps.dynamics.lower, steps.dynamics.upper
    low = max(mean - reach, mean - (1 - 1e-12) * (mean - lower))
    high = min(mean + reach, mean + (1 - 1e-12) * (upper - mean))
    if not reach >= 0:
        return math.nan, math.nan
    return unlink(low, steps.dynamics)[0], unlink(high, steps.dynamics)[0]


@part
def truncation(steps: Steps) -> tuple[float, float, float]:
    """Return the log of the normal's mass inside the bounds, and its slopes by the mean and sd."""
    low = max((steps.dynamics.lower - steps.start_mean) / steps.start_sd, -40.0)
    high = min((steps.dynamics.upper - steps.start_mean) / steps.start_sd, 40.0)
    mass = 0.5 * (math.erf(high / math.sqrt(2)) - math.erf(low / math.sqrt(2)))
    scale = LOG_ROOT_TAU + math.log(mass * steps.start_sd)
    left, right = math.exp(-0.5 * low**2 - scale), math.exp(-0.5 * high**2 - scale)
    return math.log(mass), left - right, low * left - high * right


@part
def predict_start(steps: Steps, size: int, work: Matrix) -> None:
    """Fill the `PREDICTED` row with the start's log density in u."""
    level = LOG_ROOT_TAU + math.log(steps.start_sd) + truncation(steps)[0]
    for k in range(size):
        z = (work[STATE, k] - steps.start_mean) / steps.start_sd
        own = math.log(unlink(work[STATE, k], steps.dynamics)[1]) - 0.5 * z * z - level
        work[PREDICTED, k] = own if own > NOTHING else NOTHING
