"""The sites at the highest posterior mode of one state, and where any other mode lies.

Heavy tails can give the posterior several: a run of observations may be outliers, or the state may
have moved. Further searches look for them. One starts from a state that is free to follow the data,
and stiffens it by stages (graduated non-convexity, Blake and Zisserman 1987). The others start from
`outlier_runs`.
"""

import math

import numpy as np

from pymc_is.native.kernels.linking import Vector, entry, fallback, part
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.gaussian.chain import Chain, assign_chain, new_chain, smooth_chain
from pymc_is.statespace.gaussian.scalar_steps import ADDED, CARRY, FLAT, LOADING
from pymc_is.statespace.sites.chain_newton import NewtonState, climb, new_search
from pymc_is.statespace.sites.outlier_runs import run_starts

# A second mode counts unless it is this far below the first, in logs.
_NEGLIGIBLE = 20.0


@fallback
@part
def _leave_prior(count: int, chain: Chain, prior_mean: Vector) -> bool:
    """Give the chain no sites, since the density offers none at this path. A grid needs none."""
    faults, v = 0, 0.0
    for s in range(count):
        v = chain.steps[CARRY, s] ** 2 * v + chain.steps[ADDED, s]
        faults += not abs(prior_mean[s]) + v < math.inf
        v = v if v < 1e-10 * FLAT else 1.0
        chain.mean[s], chain.variance[s], chain.slope[s] = prior_mean[s], v, math.nan
    return not faults


@part
def _restart(count: int, chain: Chain, search: NewtonState) -> None:
    """Put the search at the mean that the chain's sites give under its present steps."""
    start = new_search(count, chain.steps)
    for s in range(count):
        chain.slope[s] += chain.curvature[s] * (chain.mean[s] - start.path[s])
    smooth_chain(count, chain, start.pull, search.path)
    for s in range(count):
        search.path[s], search.pull[s] = start.path[s] + search.path[s], chain.pull[s]


@part
def _anneal(
    system: System, layout: Layout, chain: Chain, reach: float
) -> tuple[NewtonState, float]:
    """Search again from the chain's mode, with shocks that first span ``reach`` and then shrink."""
    count, added, search = (
        system.offset.size,
        chain.steps[ADDED],
        new_search(system.offset.size, chain.steps),
    )
    own, typical, noise = added.copy(), 0.0, 0.0
    for s in range(count):
        typical, noise = typical + (added[s] if s else 0.0) / count, noise + chain.curvature[s]
    extra, least = min(reach**2, 1e8 * count / noise), max(typical, 1 / (noise * count))
    while True:
        extra = extra if extra > least else 0.0
        for s in range(1, count):
            added[s] = own[s] + extra
        _restart(count, chain, search)
        height = climb(system, layout, chain, search)
        if not extra or not abs(height) < math.inf:
            return search, -math.inf if extra else height
        extra /= 16


@part
def _mark_other_mode(count: int, chain: Chain, own: NewtonState, other: NewtonState) -> None:
    """Note where another mode lies, over each stretch of time in which it is apart and counts."""
    first, gain, apart = 0, 0.0, 0.0
    for s in range(count):
        q, gap = chain.steps[ADDED, s], (other.path[s] - own.path[s]) ** 2 / chain.variance[s]
        gain += (
            other.density[s] - own.density[s] - 0.5 * q * (other.pull[s] ** 2 - own.pull[s] ** 2)
        )
        apart = max(apart, gap)
        if not gap > 1.0 or s == count - 1:
            for k in range(first, s + 1 if apart > 9.0 and gain > -_NEGLIGIBLE else 0):
                if gain > 0.0 or not chain.other_mode[k]:
                    chain.other_mode[k] = other.path[k] - chain.mean[k]
            first, gain, apart = s + 1, 0.0, 0.0


@part
def _keep_higher(
    count: int,
    chain: Chain,
    own: tuple[NewtonState, float],
    second: Chain,
    other: tuple[NewtonState, float],
) -> tuple[NewtonState, float]:
    """Leave the higher of two modes in the chain, with the other marked, and return it."""
    if other[1] > own[1] + 1.0:
        for s in range(count):
            # Earlier marks are distances from the old mean.
            second.other_mode[s] *= (second.mean[s] - chain.mean[s]) ** 2 < chain.variance[s]
        assign_chain(chain, second)
        own, other = other, own
    if abs(other[1]) < math.inf:
        _mark_other_mode(count, chain, own[0], other[0])
    return own


@fallback
@part
def _other_modes(
    system: System, layout: Layout, chain: Chain, search: NewtonState, height: float
) -> None:
    """Look for a higher mode, or a second one, where the density is not log-concave."""
    count = system.offset.size
    second = new_chain(system, layout)
    assign_chain(second, chain)
    other, reached = _anneal(system, layout, second, search.distance.max())
    search, height = _keep_higher(count, chain, (search, height), second, (other, reached))
    sides = np.copysign(search.distance[:count], chain.slope[:count])
    peaks, firmest = chain.mean[:count] + sides, chain.curvature[:count].max()
    starts = run_starts(layout.observed, sides, layout.series)
    for k in range(len(starts)):
        second, other = new_chain(system, layout), new_search(count, chain.steps)
        assign_chain(second, chain)
        for s in range(count):
            if starts[k, s] >= 0:
                second.mean[s], second.slope[s] = peaks[s], 0.0
                second.curvature[s] = starts[k, s] * firmest
        _restart(count, second, other)
        reached = climb(system, layout, second, other)
        search, height = _keep_higher(count, chain, (search, height), second, (other, reached))


@entry
def find_mode(system: System, layout: Layout, chain: Chain) -> bool:
    """Fill a new chain, with slopes at its mean. Return False if there is no posterior."""
    count, search = system.offset.size, new_search(system.offset.size, chain.steps)
    for s in range(count):
        chain.variance[s] = 1e-6
    height = climb(system, layout, chain, search)
    if not abs(height) < math.inf:
        return _leave_prior(count, chain, search.path)
    # Data that are all but certain give a flat start no curvature, though they do bound it.
    if abs(search.density[:count].sum()) < 1e-8 and chain.steps[ADDED, 0] >= FLAT:
        is_loaded = np.count_nonzero(chain.steps[LOADING, :count]) > 0
        return _leave_prior(count, chain, search.path) if is_loaded else False
    faults = convex = far = 0
    for s in range(count):
        faults += not chain.variance[s] + abs(chain.mean[s]) < 1e-10 * FLAT
        convex += search.distance[s] > 0.0
        far += (chain.mean[s] - search.path[s]) ** 2 > chain.variance[s]
    # If a kink stopped the search, the step that is left may lead anywhere. A grid needs no sites.
    for s in range(count if far and not convex else 0):
        chain.mean[s], chain.slope[s] = search.path[s], math.nan
    if faults or not convex:
        return not faults
    _other_modes(system, layout, chain, search, height)
    return True
