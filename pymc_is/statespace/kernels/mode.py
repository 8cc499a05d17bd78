"""The sites at the posterior mode of the signal, roughly: the start of every method."""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.jit import kernel
from pymc_is.core.symbols import call_row
from pymc_is.statespace.kernels.arrays import CENTRE, CURVATURE, SLOPE, Layout, Moments, System
from pymc_is.statespace.kernels.rows import WIDTH, affine, empty_rows, zero_rows

#: Rows of the search's state: the signal, the pull of the prior on it, and the secants' width.
_SIGNAL, _PULL, _STEP = range(3)


@kernel
def _expand(system: System, layout: Layout, search: NDArray, sites: NDArray) -> float:
    """Set each site to its density's expansion about its centre. Return the total log density."""
    signal, out = empty_rows(1, WIDTH), empty_rows(2 + system.parameters.shape[1], WIDTH)
    stencil = zero_rows(1, WIDTH)
    stencil[0, 1], stencil[0, 2] = -1.0, 1.0
    total = 0.0
    for s in range(system.offset.size):
        if layout.observed[s]:
            step = search[_STEP, s] + 1e-10 * abs(sites[CENTRE, s])
            affine(signal, 0, sites[CENTRE, s], step, stencil, 0)
            call_row(layout.gradient_row, signal, system.parameters[s], out, WIDTH)
            slope = out[1, 0]
            # In a heavy tail the curvature is negative, and its size gives a step to the datum.
            curvature = abs(out[1, 2] - out[1, 1]) / (2 * step)
            sites[SLOPE, s] = slope
            sites[CURVATURE, s] = max(curvature, 1e-4 * min(slope * slope, 1.0))
            total += out[0, 0] if curvature < math.inf else math.nan
    return total


@kernel
def start_search(
    system: System, layout: Layout, prior_mean: NDArray, sites: NDArray
) -> tuple[NDArray, float]:
    """Set the sites at the prior mean. Return the search's state and the log density there."""
    search = zero_rows(3, system.offset.size)
    for s in range(system.offset.size):
        search[_SIGNAL, s] = sites[CENTRE, s] = prior_mean[s]
        search[_STEP, s] = 1e-5
    return search, _expand(system, layout, search, sites)


@kernel
def step_to_mode(
    system: System,
    layout: Layout,
    moments: Moments,
    search: NDArray,
    density: float,
    sites: NDArray,
) -> tuple[float, float]:
    """Move the sites toward their smoothed mean, a Newton step, as far as the posterior rises.

    Return the share of the step that was taken, which is 0 near the mode, and the new log density.
    """
    count = system.offset.size
    move, pull = np.zeros(count), np.zeros(count)
    far, linear, quadratic = False, 0.0, 0.0
    for s in range(count):
        move[s] = moments.mean[s] - search[_SIGNAL, s]
        pull[s] = sites[SLOPE, s] - sites[CURVATURE, s] * move[s] - search[_PULL, s]
        linear += search[_PULL, s] * move[s]
        quadratic += pull[s] * move[s]
        variance = max(moments.variance[s], 0.0) + 1e-18 * moments.mean[s] ** 2 + 1e-24
        search[_STEP, s] = 1e-3 * min(math.sqrt(variance), 1.0 + abs(search[_SIGNAL, s]))
        far |= layout.observed[s] and not move[s] ** 2 < 0.25 * variance
    share = 1.0
    while far and share > 1e-20:
        for s in range(count):
            sites[CENTRE, s] = search[_SIGNAL, s] + share * move[s]
        reached = _expand(system, layout, search, sites)
        if reached - density >= share * (linear + 0.5 * share * quadratic) - 1e-12 * abs(density):
            for s in range(count):
                search[_SIGNAL, s] = sites[CENTRE, s]
                search[_PULL, s] += share * pull[s]
            return share, reached
        share *= 0.5 if share > 0.1 else 0.25
    return 0.0, density
