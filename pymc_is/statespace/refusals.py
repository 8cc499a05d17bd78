"""Where the estimators of a series would mislead a search, each with its cause and remedy."""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from pymc_is.statespace.estimators.approximation import ROUNDED, Approximation
from pymc_is.statespace.estimators.estimator import Estimator
from pymc_is.statespace.estimators.nonlinear.moving_grid import MovingGrid
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.model.written_step import WrittenStep
from pymc_is.statespace.sites.fixed_point import MATCHED

# The most units of a panel, and about the most steps of each, in which a jump is looked for.
_UNITS, _STEPS = 4, 16
# An error in the log-likelihood above this is refused.
_TOLERATED = 0.05


def moving_jump(estimator: Estimator, units: Iterable[tuple[System, Layout]]) -> str | None:
    """Name a jump whose place depends on parameters. The nodes see no slope by that place."""
    if not (isinstance(estimator, MovingGrid) and isinstance(step := estimator.step, WrittenStep)):
        return None
    for unit in islice(units, _UNITS if step.moving_thresholds else 0):
        rows = estimator.steps(*unit).arguments
        if step.jumps(rows[:: max(len(rows) // _STEPS, 1)]):
            return (
                "the state's step jumps at a threshold in x that depends on parameters, and the "
                "likelihood has no gradient by it. Smooth the jump, as in a + b * "
                "pm.math.sigmoid((x - c) / width), or hold the threshold at a number"
            )
    return None


def lost_shocks(units: Iterable[tuple[System, Layout]]) -> str | None:
    """Name shocks so small that the least noise which float64 can hold is a part of the whole.

    Noise below that is raised to it, which costs about its share in each one-step variance.
    """
    error = 0.0
    for system, layout in units:
        if (approximation := Approximation(system, layout, MATCHED)).status == ROUNDED:
            shares = approximation.gaussian.moments.shrink[: approximation.count]
            shares = shares[layout.observed]
            # Given a diffuse start, the first observations have nothing but their noise.
            error += shares.sum() - min(np.count_nonzero(shares == 1), layout.precision.size)
    if error <= _TOLERATED:
        return None
    return (
        "both the noise and the state's shocks are under about 1e-10 of the signal, and so are "
        "lost in rounding. Subtract the data's level or, if the model fits the data exactly, keep "
        "the noise's scale away from zero"
    )
