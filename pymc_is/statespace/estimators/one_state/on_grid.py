"""One linear state on the grid filter, with the Gaussian posterior at its mode as the first guide.

That is slower than the Hermite filter, but it assumes nothing of the posterior's shape. It also
gives the filtered and predicted distributions, which the Hermite filter's nodes do not cover.
"""

import math

import numpy as np

from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Indices, entry, fallback
from pymc_is.native.kernels.rows import zero_rows
from pymc_is.statespace.estimators.grid.arrays import LINEAR, Grid, Resolution, Steps, flatten
from pymc_is.statespace.estimators.grid.likelihood import filter_and_smooth
from pymc_is.statespace.estimators.grid.mesh import (
    FIRST_DEPTH,
    GUIDE_MEAN,
    GUIDE_OTHER_MODE,
    GUIDE_SD,
)
from pymc_is.statespace.estimators.grid.start import KNOWN_START
from pymc_is.statespace.gaussian.arrays import Layout, System, new_gradient
from pymc_is.statespace.gaussian.chain import Chain, new_chain
from pymc_is.statespace.gaussian.scalar_steps import ADDED, CARRY, DRIFT, site_steps_pullback
from pymc_is.statespace.sites.chain_mode import find_mode

# The nodes in a step for which there is room at first.
_ROOM = 256
# A second mode this many sds away is more than a mesh's even nodes can span.
_SPANNED = 2e3


@inline
def _sd(variance: float, mean: float) -> float:
    """Return an sd that is kept from zero, by too little to matter."""
    return math.sqrt(variance + 1e-22 * (1.0 + mean * mean))


@inline
def _occupied(starts: Indices) -> Indices:
    """Return `Layout.starts` without the times that have no sites, as the chain sees them."""
    kept, size = np.zeros(starts.size, np.int64), 1
    for first in starts:
        if first > kept[size - 1]:
            kept[size], size = first, size + 1
    return kept[:size]


@entry
def has_distant_mode(layout: Layout, chain: Chain) -> bool:
    """Tell whether the grid leaves out a second mode, on which its nodes would be spent in vain."""
    starts, is_distant = _occupied(layout.starts), False
    for t in range(starts.size - 1):
        s = starts[t]
        spread = chain.variance[s] + chain.steps[ADDED, starts[min(t + 1, starts.size - 2)]]
        is_distant |= chain.other_mode[s] ** 2 > _SPANNED**2 * spread
    return is_distant


@fallback
@entry
def run_grid(
    system: System, layout: Layout, chain: Chain, fineness: float, want_gradient: bool
) -> tuple[Grid, System]:
    """Return the smoothed grid, and the derivatives of its value by each field of the system.

    It has a step for each time that has sites.
    """
    starts, count = _occupied(layout.starts), system.offset.size
    arguments, guide = np.ones((starts.size - 1, 3)), np.empty((starts.size - 1, 3))
    is_distant = has_distant_mode(layout, chain)
    for t in range(len(guide)):
        s, mean = starts[t], chain.mean[starts[t]]
        guide[t, GUIDE_MEAN], guide[t, GUIDE_SD] = mean, _sd(chain.variance[s], mean)
        other = 0.0 if is_distant else chain.other_mode[s]
        guide[t, GUIDE_OTHER_MODE] = mean + other if other else math.nan
        if t:
            phi = math.copysign(max(abs(chain.steps[CARRY, s]), 1e-50), chain.steps[CARRY, s])
            arguments[t - 1, 0], arguments[t - 1, 1] = chain.steps[DRIFT, s], phi
            arguments[t - 1, 2] = _sd(chain.steps[ADDED, s], mean)
    start_sd = _sd(chain.steps[ADDED, 0], chain.mean[0])
    start_sd = max(start_sd, KNOWN_START * arguments[0, 2] if len(guide) > 1 else 0.0)
    stepping = System(*system[:2], arguments, *system[3:])
    occupied = Layout(*layout[:7], starts, *layout[8:])  # type: ignore[arg-type]
    steps: Steps = flatten(stepping, occupied, LINEAR)
    steps = Steps(*steps[:4], chain.steps[DRIFT, 0], start_sd, *steps[6:])

    resolution = Resolution(FIRST_DEPTH, fineness, _ROOM)
    grid, by = filter_and_smooth(stepping, layout, steps, resolution, guide, want_gradient)

    zeros: System = new_gradient(system)
    gradient = System(by.offset, by.design, *zeros[2:8], by.parameters)
    bars = zero_rows(4, count)
    bars[DRIFT, 0], bars[ADDED, 0] = by.start[0], by.root[0, 0] / (2 * start_sd)
    for t in range(1, len(guide)):
        s, by_step = starts[t], by.transition[t - 1]
        bars[DRIFT, s], bars[CARRY, s] = by_step[0], by_step[1]
        bars[ADDED, s] = by_step[2] / (2 * arguments[t - 1, 2])
    site_steps_pullback(system, layout, bars, gradient)
    return grid, gradient


def exact_grid(system: System, layout: Layout) -> Grid | None:
    """Run the grid filter and smoother, or return None if the likelihood is zero."""
    chain = new_chain(system, layout)
    if not find_mode(system, layout, chain):
        return None
    grid = run_grid(system, layout, chain, 1.0, False)[0]
    return grid if grid.value > -np.inf else None
