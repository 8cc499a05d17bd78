"""The kernels of the particle filter on the importance density.

Particles move by the smoothed Gaussian chain, and are weighted by each observation's density over
its site. This is the ψ-APF of Vihola, Helske and Franks (2020). The second half of the particles
get the opposite shocks to the first, which leaves each one's distribution unchanged.

The estimate of E[Π w] is the product, over the stretches between resamplings, of the particles'
mean weight in that stretch.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.native.kernels.blocks import mix
from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Indices, Matrix, Vector, entry, part
from pymc_is.native.kernels.normals import fill_normal
from pymc_is.native.kernels.rows import (
    add,
    add_product,
    affine,
    assign,
    dot,
    empty_rows,
    fill,
    zero_rows,
)
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vecmath import exp
from pymc_is.observations.sites import gather
from pymc_is.statespace.gaussian.arrays import Layout, System, at, length_of
from pymc_is.statespace.gaussian.forward_chain import ForwardChain, add_shock, shocks_at
from pymc_is.statespace.gaussian.transition import advance, transition_of

# The weights are looked at whenever their logs should have gained this much variance. Small gains
# add up faster when they are correlated, so each site counts for at least an eighth of it.
_LOOK = 0.02
# They are resampled when they count as less than this share of their number.
_EVEN = 0.75
# The particles behind each path that is drawn.
_CANDIDATES = 32


class Weighing(NamedTuple):
    """Each (sites,). A deviation d has log weight log p(mean + d) - level - slope d + c d² / 2."""

    mean: Vector
    level: Vector
    slope: Vector
    curvature: Vector
    variance: Vector  # roughly that of the log weight; a site with 0 is not weighed


class Particles(NamedTuple):
    """The memory of one filter."""

    x: Matrix  # (states, particles) deviations from the smoothed state
    normals: Matrix  # (any number, particles / 2), refilled whenever it is used up
    # (times, particles + 1), or no rows. For each resampling it gets the parents, and then how many
    # shocks came before it.
    history: Matrix


class FilterRun(NamedTuple):
    """What a filter leaves."""

    log_mean: float  # the log of an unbiased estimate of E[Π w]
    spread: float  # the sum of log(particles / effective particles) over resamplings and the end
    resamplings: int
    drawn: int  # a last particle, drawn by its weight


@inline
def _uniform(seed: int, stream: int) -> float:
    normal = np.empty(1)
    fill_normal(normal, ~seed, stream)
    return 0.5 * math.erfc(normal[0] / math.sqrt(2.0))


@inline
def _exponentiate(log_weights: Matrix, weights: Matrix) -> tuple[float, float]:
    """Fill the weights over the largest. Return their sum, and the log of their true mean."""
    top, total = -1e300, 0.0
    for i in range(weights.shape[1]):
        value = log_weights[0, i] if log_weights[0, i] < math.inf else -math.inf
        weights[0, i], top = value, value if value > top else top
    for i in range(weights.shape[1]):
        weights[0, i] = exp(weights[0, i] - top)
        total += weights[0, i]
    return total, top + math.log(total / weights.shape[1])


@part
def _resample(weights: Vector, total: float, uniform: float, x: Matrix, parents: Vector) -> None:
    """Resample x systematically. A survivor keeps its column, and so its antithetic twin."""
    size = weights.size
    children, reached, given = np.empty(size, np.int64), uniform, 0
    for i in range(size):
        reached += weights[i] * size / total
        children[i] = (min(int(reached), size) if i < size - 1 else size) - given
        given += children[i]
    donor = 0
    for i in range(size):
        parents[i] = i
        if children[i] == 0:
            while children[donor] < 2:
                donor += 1
            children[donor] -= 1
            parents[i] = donor
            for k in range(len(x)):
                x[k, i] = x[k, donor]


@entry
def filter_particles(
    system: System,
    layout: Layout,
    chain: ForwardChain,
    weighing: Weighing,
    begin: int,
    seed: int,
    particles: Particles,
) -> FilterRun:
    """Run the filter from time ``begin`` to the end."""
    (x, normals, history), design = particles, system.design
    size, fixed = x.shape[1], np.empty(len(system.parameters))
    spare, work = zero_rows(len(x), size), zero_rows(6, size)
    noise, deviation, signal, density = work[0:1], work[1:2], work[2:3], work[3:4]
    log_weights, weights, halves = work[4:5], work[5:6], noise.reshape((2, size // 2))
    log_estimate, spread, unseen, used, ready, events = 0.0, 0.0, 0.0, 0, 0, 0
    forward = transition_of(system, layout, False, True)
    for t in range(begin, length_of(layout)):
        if t:
            advance(x, forward, t - 1, spare)
        first, row, number = shocks_at(system, layout, t)
        for k in range(number):
            if ready == 0:
                fill_normal(normals.reshape(normals.size), seed, used)
                ready = len(normals)
            assign(halves, 0, chain.sds[first + k], normals, len(normals) - ready)
            assign(halves, 1, -1.0, halves, 0)
            add_shock(x, chain.pulls, first + k, chain.loadings, row + k, noise)
            used, ready = used + 1, ready - 1
        for s in range(layout.starts[t], layout.starts[t + 1]):
            if weighing.variance[s] > 0.0:
                mix(deviation, 0, design, at(s, design), x, 0, layout.loaded)
                affine(signal, 0, weighing.mean[s], 1.0, deviation, 0)
                gather(system.parameters, s, fixed)
                call_row(layout.value_row, signal, fixed, density, size)
                affine(density, 0, -weighing.level[s], 1.0, density, 0)
                affine(signal, 0, -weighing.slope[s], 0.5 * weighing.curvature[s], deviation, 0)
                add_product(density, 0, 1.0, signal, 0, deviation, 0)
                add(log_weights, 0, 1.0, density, 0)
                unseen += max(weighing.variance[s], _LOOK / 8)
        if unseen > _LOOK:
            (total, log_mean), unseen = _exponentiate(log_weights, weights), 0.0
            share = total * total / (size * dot(weights, 0, weights, 0))
            if share < _EVEN:
                spread -= math.log(share)
                parents = history[events] if len(history) else spare[0]
                _resample(weights[0], total, _uniform(seed, t), x, parents)
                fill(log_weights, 0, 0.0)
                if len(history):
                    parents[size] = used
                log_estimate, events = log_estimate + log_mean, events + 1
    total, log_mean = _exponentiate(log_weights, weights)
    left, drawn = total * _uniform(seed, -1) - weights[0, 0], 0
    while left > 0.0 and drawn < size - 1:
        drawn += 1
        left -= weights[0, drawn]
    if total > 0.0:
        spread -= math.log(total * total / (size * dot(weights, 0, weights, 0)))
    return FilterRun(log_estimate + log_mean, spread, events, drawn)


@entry
def select_normals(
    system: System,
    layout: Layout,
    chain: ForwardChain,
    weighing: Weighing,
    begin: int,
    seeds: Indices,
    starts: Matrix,
    out: Matrix,
) -> None:
    """For each seed, run a small filter from a column of ``starts`` (states, width).

    That column of ``out`` (shocks, width) gets the normal numbers along one drawn particle's line
    of descent, from which `walk` makes its path.
    """
    size = _CANDIDATES
    x, normals = empty_rows(len(starts), size), empty_rows(len(out), size // 2)
    history = empty_rows(length_of(layout) - begin, size + 1)
    for column in range(seeds.size):
        for i in range(len(x)):
            fill(x, i, starts[i, column])
        _, _, events, i = filter_particles(
            system, layout, chain, weighing, begin, seeds[column], Particles(x, normals, history)
        )
        for shock in range(len(out) - 1, -1, -1):
            while events and history[events - 1, size] > shock:
                events -= 1
                i = int(history[events, i])
            out[shock, column] = (
                normals[shock, i] if 2 * i < size else -normals[shock, i - size // 2]
            )
