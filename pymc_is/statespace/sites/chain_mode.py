"""The sites at the posterior mode of one state, by Newton's method (Durbin and Koopman 1997).

Quadrature gives the same answer on any sites that are about right, so the search stops early.
"""

import math

from pymc_is.native.jit import inline
from pymc_is.native.linking import Matrix, Vector, entry, part
from pymc_is.native.rows import empty_rows, zero_rows
from pymc_is.native.symbols import call_row
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.gaussian.chain import FLAT, Chain, smooth_chain
from pymc_is.statespace.gaussian.scalar_steps import ADDED, CARRY, DRIFT, LOADING

_ITERATIONS = 300
# The search ends when no state would move by more than this many standard deviations.
_NEAR = 0.7
# Sites are expanded this many at a time, so that the work stays in the processor's first cache.
_TILE = 256


@part
def _expand(system: System, layout: Layout, chain: Chain, path: Vector) -> float:
    """Set each site to its density's expansion about a path. Return the total log density."""
    count, loadings, variance = system.offset.size, chain.steps[LOADING], chain.variance
    lanes = empty_rows(1 + len(system.parameters), _TILE)
    here, beyond = empty_rows(2 + layout.moving, _TILE), empty_rows(2 + layout.moving, _TILE)
    signal, width, total = lanes[0], empty_rows(1, _TILE)[0], 0.0
    for first in range(0, count, _TILE):
        size = min(_TILE, count - first)
        z, observed = loadings[first:], layout.observed[first:]
        for k in range(len(system.parameters)):
            source, target = system.parameters[k, first:], lanes[1 + k]
            for i in range(size):
                target[i] = source[i]
        offset, x, v = system.offset[first:], path[first:], variance[first:]
        for i in range(size):
            signal[i] = offset[i] + z[i] * x[i]
        call_row(layout.gradient_across, lanes, width, here, size)
        for i in range(size):
            sd, level = math.sqrt(z[i] * z[i] * v[i]), abs(signal[i])
            width[i] = 0.01 * min(sd, 1.0 + level) + 1e-10 * level + 1e-100
            signal[i] += width[i]
        call_row(layout.gradient_across, lanes, width, beyond, size)
        slopes, curvatures = chain.slope[first:], chain.curvature[first:]
        for i in range(size):
            slope = here[1, i]
            # In a heavy tail the curvature is negative, and its size gives a step to the datum.
            curvature = abs(beyond[1, i] - slope) / width[i]
            density = here[0, i] if curvature < math.inf else math.nan
            curvature = max(curvature, 1e-4 * min(slope * slope, 1.0))
            slopes[i] = z[i] * slope if observed[i] else 0.0
            curvatures[i] = z[i] * z[i] * curvature if observed[i] else 0.0
            total += density if observed[i] else 0.0
    return total


@inline
def _log_prior(count: int, steps: Matrix, pull: Vector) -> float:
    total = 0.0
    for s in range(count):
        total += steps[ADDED, s] * pull[s] * pull[s]
    return -0.5 * total


@part
def _leave_prior(count: int, chain: Chain, prior_mean: Vector) -> bool:
    """Give the chain no sites, since the density is zero at the prior's mean. A grid needs none."""
    faults, v = 0, 0.0
    for s in range(count):
        v = chain.steps[CARRY, s] ** 2 * v + chain.steps[ADDED, s]
        faults += not abs(prior_mean[s]) + v < math.inf
        v = v if v < 1e-10 * FLAT else 1.0
        chain.mean[s], chain.variance[s], chain.slope[s] = prior_mean[s], v, math.nan
    return not faults


@entry
def find_mode(system: System, layout: Layout, chain: Chain) -> bool:
    """Fill a new chain, with slopes at its mean. Return False if there is no posterior."""
    count, steps, rows = system.offset.size, chain.steps, zero_rows(5, system.offset.size)
    path, pull, trial, trial_pull, move = rows[0], rows[1], rows[2], rows[3], rows[4]
    x = 0.0
    for s in range(count):
        x = path[s] = steps[DRIFT, s] + steps[CARRY, s] * x
        chain.variance[s] = 1e-6
    height = _expand(system, layout, chain, path)
    if not abs(height) < math.inf:
        return _leave_prior(count, chain, path)
    stuck = False
    for iteration in range(_ITERATIONS):
        smooth_chain(count, chain, pull, move)
        far = 0
        for s in range(count):
            far += move[s] * move[s] > _NEAR**2 * chain.variance[s]
        if not far or stuck or iteration == _ITERATIONS - 1:
            break
        share = 1.0
        while True:
            for s in range(count):
                trial[s] = path[s] + share * move[s]
                trial_pull[s] = pull[s] + share * (chain.pull[s] - pull[s])
            reached = _expand(system, layout, chain, trial) + _log_prior(count, steps, trial_pull)
            stuck = share < 1e-20
            if stuck or reached >= height - 1e-12 * abs(height):
                break
            share *= 0.5 if share > 0.1 else 0.25
        path, trial, pull, trial_pull, height = trial, path, trial_pull, pull, reached
    faults = 0
    for s in range(count):
        chain.mean[s] = path[s] + move[s]
        chain.slope[s] -= chain.curvature[s] * move[s]
        faults += not chain.variance[s] + abs(move[s]) < 1e-10 * FLAT
    return not faults
