"""The sites at the posterior mode of the signal, roughly: the start of every method.

This is Newton's method as Durbin and Koopman (1997) run it. Each site is its log density's Taylor
expansion at the present signal, and the Kalman smoother gives the next signal.
"""

import math

import numpy as np

from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Matrix, Vector, part
from pymc_is.native.kernels.rows import combine, empty_rows, zero_rows
from pymc_is.native.kernels.symbols import call_row
from pymc_is.observations.sites import CENTRE, CURVATURE, SLOPE, slope_at, spacing
from pymc_is.statespace.gaussian.arrays import Layout, Moments

#: Rows of the search's state: the signal, the pull of the prior on it, and the secants' width.
_SIGNAL, _PULL, _STEP = range(3)


@inline
def usable_curvature(curvature: float, slope: float, signal: float) -> float:
    """Raise a curvature that is too small to give a sensible Newton step, as at a kink."""
    is_sensible = curvature * 1e6 * (1.0 + abs(signal)) > abs(slope)
    return curvature if is_sensible else max(curvature, 1e-4 * min(slope * slope, 1.0))


@inline
def _toward_kink(curvature: float, slope: float, density: float) -> float:
    """Raise the curvature of a nearly straight slope, so that a step ends at about its top.

    The fall from there is taken as a Laplace density's. That is reweighted least squares, without
    which one site's overshoot would cut short the steps of all.
    """
    fall = math.log(abs(slope) + 1e-300) - density
    enough = slope * slope / max(fall, 1.0)
    return enough if fall > 0.0 and curvature < 0.1 * enough else curvature


@part
def _expand(layout: Layout, search: Matrix, arguments: Matrix, sites: Matrix) -> float:
    """Set each site to its density's expansion about its centre. Return the total log density."""
    count, outputs = layout.observed.size, 2 + layout.moving
    out = empty_rows(2 * outputs, count)
    for side in range(2):
        # The signal is the centre, and then a step beyond it.
        combine(arguments, 0, 1.0, sites, CENTRE, 1.0 * side, search, _STEP)
        call_row(layout.gradient_across, arguments, sites[0], out[side * outputs :], count)
    total = 0.0
    for s in range(count):
        slope = out[1, s]
        # In a heavy tail the curvature is negative, and its size gives a step to the datum.
        curvature = abs(out[outputs + 1, s] - slope) / search[_STEP, s]
        density = out[0, s] if curvature < math.inf else math.nan
        curvature = usable_curvature(
            _toward_kink(curvature, slope, density), slope, sites[CENTRE, s]
        )
        sites[SLOPE, s] = slope if layout.observed[s] else 0.0
        sites[CURVATURE, s] = curvature if layout.observed[s] else 0.0
        total += density if layout.observed[s] else 0.0
    return total


@part
def start_search(
    layout: Layout, mean: Vector, arguments: Matrix, sites: Matrix
) -> tuple[Matrix, float]:
    """Expand afresh at the sites' smoothed mean. Return the search's state and the log density."""
    search = zero_rows(3, layout.observed.size)
    for s in range(layout.observed.size):
        search[_PULL, s] = slope_at(sites, s, mean[s])
        search[_SIGNAL, s] = sites[CENTRE, s] = mean[s]
        search[_STEP, s] = 1e-5 + 1e-10 * abs(mean[s])
    return search, _expand(layout, search, arguments, sites)


@part
def step_to_mode(
    layout: Layout,
    moments: Moments,
    search: Matrix,
    density: float,
    arguments: Matrix,
    sites: Matrix,
) -> tuple[float, float]:
    """Move the sites toward their smoothed mean, a Newton step, as far as the posterior rises.

    Return the share of the step that was taken, which is 0 near the mode, and the new log density.
    """
    count = layout.observed.size
    move, pull = np.empty(count), np.empty(count)
    far, linear, quadratic = 0, 0.0, 0.0
    for s in range(count):
        move[s] = moments.mean[s] - search[_SIGNAL, s]
        pull[s] = sites[SLOPE, s] - sites[CURVATURE, s] * move[s] - search[_PULL, s]
        linear += search[_PULL, s] * move[s]
        quadratic += pull[s] * move[s]
    for s in range(count):
        sd, size = spacing(moments.mean[s], moments.variance[s]), abs(search[_SIGNAL, s])
        search[_STEP, s] = 1e-3 * min(sd, 1.0 + size) + 1e-10 * size
        far += layout.observed[s] & (not abs(move[s]) < sd)
    share = 1.0
    while far and share > 1e-20:
        for s in range(count):
            sites[CENTRE, s] = search[_SIGNAL, s] + share * move[s]
        reached = _expand(layout, search, arguments, sites)
        if reached - density >= share * (linear + 0.5 * share * quadratic) - 1e-12 * abs(density):
            for s in range(count):
                search[_SIGNAL, s] = sites[CENTRE, s]
                search[_PULL, s] += share * pull[s]
            return share, reached
        share *= 0.5 if share > 0.1 else 0.25
    return 0.0, density
