"""Newton's method for a posterior mode of one state (Durbin and Koopman 1997).

Quadrature gives the same answer on any sites that are about right, so the search stops early.
"""

import math
from typing import NamedTuple

from pymc_is.native.kernels.linking import Matrix, Vector, fallback, part
from pymc_is.native.kernels.rows import empty_rows, zero_rows
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vecmath import exp
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.gaussian.chain import Chain, smooth_chain
from pymc_is.statespace.gaussian.scalar_steps import ADDED, CARRY, DRIFT, LOADING
from pymc_is.statespace.sites.mode import usable_curvature

_ITERATIONS = 300
# The search ends when no state would move by more than this many standard deviations.
_NEAR = 0.7
# Sites are expanded this many at a time, so that the work stays in the processor's first cache.
_TILE = 256
#: With leverage a step's mean is drift + φ x + L exp(-signal / 2), in the site before it. The
#: chain's steps then have rows for those three too, and their usual rows hold its tangent.
OWN_DRIFT, OWN_CARRY, LEVER, LEVERED_ROWS = range(4, 8)


class NewtonState(NamedTuple):
    """Where a search is. Each vector is (sites,)."""

    path: Vector
    pull: Vector  # the path's steps are the prior's plus q times this
    density: Vector  # each observation's log density there
    distance: Vector  # to the observation's own peak, roughly, where its log density is convex


@part
def new_search(count: int, steps: Matrix) -> NewtonState:
    """Start at the prior's mean."""
    rows, x = zero_rows(4, count), 0.0
    for s in range(count):
        x = rows[0, s] = steps[DRIFT, s] + steps[CARRY, s] * x
    return NewtonState(rows[0], rows[1], rows[2], rows[3])


@fallback
@part
def _take_tangents(offset: Vector, steps: Matrix, search: NewtonState) -> None:
    """Make each levered step its tangent at a path, and give the path its true pull."""
    path, pull, loading, later = search.path, search.pull[1:], steps[LOADING], search.path[1:]
    lever, drift, carry = steps[LEVER, 1:], steps[DRIFT, 1:], steps[CARRY, 1:]
    own_drift, own_carry, added = steps[OWN_DRIFT, 1:], steps[OWN_CARRY, 1:], steps[ADDED, 1:]
    for s in range(offset.size - 1):
        term = lever[s] * exp(-0.5 * (offset[s] + loading[s] * path[s]))
        slope = -0.5 * loading[s] * term
        carry[s], drift[s] = own_carry[s] + slope, own_drift[s] + term - slope * path[s]
    for s in range(offset.size - 1):
        shock = later[s] - drift[s] - carry[s] * path[s]
        pull[s] = shock / added[s] if lever[s] != 0 else pull[s]


@part
def _expand(system: System, layout: Layout, chain: Chain, search: NewtonState) -> float:
    """Set each site to its density's expansion about a path. Return the log posterior there."""
    count, loadings, variance = system.offset.size, chain.steps[LOADING], chain.variance
    arguments = empty_rows(1 + len(system.parameters), _TILE)
    here, beyond = empty_rows(2 + layout.moving, _TILE), empty_rows(2 + layout.moving, _TILE)
    signal, width, total = arguments[0], empty_rows(1, _TILE)[0], 0.0
    if len(chain.steps) == LEVERED_ROWS:
        _take_tangents(system.offset, chain.steps, search)
    for first in range(0, count, _TILE):
        size = min(_TILE, count - first)
        z, observed = loadings[first:], layout.observed[first:]
        for k in range(len(system.parameters)):
            source, target = system.parameters[k, first:], arguments[1 + k]
            for i in range(size):
                target[i] = source[i]
        offset, x, v = system.offset[first:], search.path[first:], variance[first:]
        for i in range(size):
            signal[i] = offset[i] + z[i] * x[i]
        call_row(layout.gradient_across, arguments, width, here, size)
        for i in range(size):
            sd, level = math.sqrt(z[i] * z[i] * v[i]), abs(signal[i])
            width[i] = 0.01 * min(sd, 1.0 + level) + 1e-10 * level + 1e-100
            signal[i] += width[i]
        call_row(layout.gradient_across, arguments, width, beyond, size)
        slopes, curvatures = chain.slope[first:], chain.curvature[first:]
        densities, distances = search.density[first:], search.distance[first:]
        for i in range(size):
            slope = here[1, i]
            # In a heavy tail the curvature is negative, and its size gives a step to the datum.
            curvature = abs(beyond[1, i] - slope) / width[i]
            density = here[0, i] if curvature < math.inf else math.nan
            curvature = usable_curvature(curvature, slope, signal[i])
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
def climb(system: System, layout: Layout, chain: Chain, search: NewtonState) -> float:
    """Move the search toward a mode, and fill the chain with the Newton step that is left.

    Return the log posterior where the search ends, which is where it began if that is not finite.
    """
    count, (path, pull, _, _) = system.offset.size, search
    rows, height, stuck = empty_rows(4, count), _expand(system, layout, chain, search), False
    move, pull_move = rows[0], rows[1]
    trial = NewtonState(rows[2], rows[3], search.density, search.distance)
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
