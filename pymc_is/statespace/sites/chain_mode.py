"""The sites at the posterior mode of one state, by Newton's method (Durbin and Koopman 1997).

Quadrature gives the same answer on any sites that are about right, so the search stops early.

Heavy tails can give the posterior several modes: a run of observations may be outliers, or the
state may have moved. A second search then starts from a state that is free to follow the data, and
stiffens it by stages (graduated non-convexity, Blake and Zisserman 1987).
"""

import math
from typing import NamedTuple

from pymc_is.native.linking import Matrix, Vector, entry, part
from pymc_is.native.rows import empty_rows, zero_rows
from pymc_is.native.symbols import call_row
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.gaussian.chain import FLAT, Chain, assign_chain, new_chain, smooth_chain
from pymc_is.statespace.gaussian.scalar_steps import ADDED, CARRY, DRIFT, LOADING

_ITERATIONS = 300
# The search ends when no state would move by more than this many standard deviations.
_NEAR = 0.7
# Sites are expanded this many at a time, so that the work stays in the processor's first cache.
_TILE = 256
# A second mode counts unless it is this far below the first, in logs.
_NEGLIGIBLE = 20.0


class _Search(NamedTuple):
    """Where a search is. Each vector is (sites,)."""

    path: Vector
    pull: Vector  # the path's steps are the prior's plus q times this
    density: Vector  # each observation's log density there
    distance: Vector  # to the observation's own peak, roughly, where its log density is convex


@part
def _new_search(count: int, steps: Matrix) -> _Search:
    """Start at the prior's mean."""
    rows, x = zero_rows(4, count), 0.0
    for s in range(count):
        x = rows[0, s] = steps[DRIFT, s] + steps[CARRY, s] * x
    return _Search(rows[0], rows[1], rows[2], rows[3])


@part
def _expand(system: System, layout: Layout, chain: Chain, search: _Search) -> float:
    """Set each site to its density's expansion about a path. Return the log posterior there."""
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
        offset, x, v = system.offset[first:], search.path[first:], variance[first:]
        for i in range(size):
            signal[i] = offset[i] + z[i] * x[i]
        call_row(layout.gradient_across, lanes, width, here, size)
        for i in range(size):
            sd, level = math.sqrt(z[i] * z[i] * v[i]), abs(signal[i])
            width[i] = 0.01 * min(sd, 1.0 + level) + 1e-10 * level + 1e-100
            signal[i] += width[i]
        call_row(layout.gradient_across, lanes, width, beyond, size)
        slopes, curvatures = chain.slope[first:], chain.curvature[first:]
        densities, distances = search.density[first:], search.distance[first:]
        for i in range(size):
            slope = here[1, i]
            # In a heavy tail the curvature is negative, and its size gives a step to the datum.
            curvature = abs(beyond[1, i] - slope) / width[i]
            density = here[0, i] if curvature < math.inf else math.nan
            curvature = max(curvature, 1e-4 * min(slope * slope, 1.0))
            slopes[i] = z[i] * slope if observed[i] else 0.0
            curvatures[i] = z[i] * z[i] * curvature if observed[i] else 0.0
            densities[i] = density if observed[i] else 0.0
        for i in range(size):
            is_convex = observed[i] & (beyond[1, i] - here[1, i] > 1e-9 * abs(here[1, i]))
            distances[i] = (
                min(abs(slopes[i]) / curvatures[i], 50 / abs(slopes[i])) if is_convex else 0.0
            )
    for s in range(count):
        total += search.density[s] - 0.5 * chain.steps[ADDED, s] * search.pull[s] ** 2
    return total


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


@part
def _climb(system: System, layout: Layout, chain: Chain, search: _Search) -> float:
    """Move the search toward a mode, and fill the chain with the Newton step that is left.

    Return the log posterior where the search ends, which is where it began if that is not finite.
    """
    count, (path, pull, _, _) = system.offset.size, search
    rows, height, stuck = empty_rows(4, count), _expand(system, layout, chain, search), False
    move, pull_move = rows[0], rows[1]
    trial = _Search(rows[2], rows[3], search.density, search.distance)
    if not abs(height) < math.inf:
        return height
    for iteration in range(_ITERATIONS):
        smooth_chain(count, chain, pull, move)
        far = 0
        for s in range(count):
            far += move[s] * move[s] > _NEAR**2 * chain.variance[s]
            pull_move[s] = chain.pull[s] - pull[s]
        if not far or stuck or iteration == _ITERATIONS - 1:
            break
        share = 1.0
        while True:
            for s in range(count):
                trial.path[s], trial.pull[s] = (
                    path[s] + share * move[s],
                    pull[s] + share * pull_move[s],
                )
            reached, stuck = _expand(system, layout, chain, trial), share < 1e-20
            if stuck or reached >= height - 1e-12 * abs(height):
                break
            share *= 0.5 if share > 0.1 else 0.25
        height = reached
        for s in range(count):
            path[s], pull[s] = trial.path[s], trial.pull[s]
    for s in range(count):
        chain.mean[s] = path[s] + move[s]
        chain.slope[s] -= chain.curvature[s] * move[s]
    return height


@part
def _restart(count: int, chain: Chain, search: _Search) -> None:
    """Put the search at the mean that the chain's sites give under its present steps."""
    start = _new_search(count, chain.steps)
    for s in range(count):
        chain.slope[s] += chain.curvature[s] * (chain.mean[s] - start.path[s])
    smooth_chain(count, chain, start.pull, search.path)
    for s in range(count):
        search.path[s], search.pull[s] = start.path[s] + search.path[s], chain.pull[s]


@part
def _anneal(system: System, layout: Layout, chain: Chain, reach: float) -> tuple[_Search, float]:
    """Search again from the chain's mode, with shocks that first span ``reach`` and then shrink."""
    count, added, search = (
        system.offset.size,
        chain.steps[ADDED],
        _new_search(system.offset.size, chain.steps),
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
        height = _climb(system, layout, chain, search)
        if not extra or not abs(height) < math.inf:
            return search, -math.inf if extra else height
        extra /= 16


@part
def _mark_rivals(count: int, chain: Chain, own: _Search, other: _Search) -> None:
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
                chain.rival[k] = other.path[k] - chain.mean[k]
            first, gain, apart = s + 1, 0.0, 0.0


@entry
def find_mode(system: System, layout: Layout, chain: Chain) -> bool:
    """Fill a new chain, with slopes at its mean. Return False if there is no posterior."""
    count, search = system.offset.size, _new_search(system.offset.size, chain.steps)
    for s in range(count):
        chain.variance[s] = 1e-6
    height = _climb(system, layout, chain, search)
    if not abs(height) < math.inf:
        return _leave_prior(count, chain, search.path)
    faults = convex = 0
    for s in range(count):
        faults += not chain.variance[s] + abs(chain.mean[s]) < 1e-10 * FLAT
        convex += search.distance[s] > 0.0
    if convex and not faults:
        second = new_chain(system, layout)
        assign_chain(second, chain)
        other, reached = _anneal(system, layout, second, search.distance.max())
        if reached > height + 1.0:
            assign_chain(chain, second)
            search, other = other, search
        if abs(reached) < math.inf:
            _mark_rivals(count, chain, search, other)
    return not faults
