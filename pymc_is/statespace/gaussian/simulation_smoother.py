"""Draws of the signal from the Gaussian model, as deviations from its smoothed mean.

They are distributed as Durbin and Koopman's (2002) draws, but `kalman_means` makes them in another
way that allows a negative curvature.
"""

import math
from typing import NamedTuple

from pymc_is.native.kernels.blocks import mix_each
from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Matrix, Vector, entry, part
from pymc_is.native.kernels.rows import add, dot, empty_rows, zero_rows
from pymc_is.statespace.gaussian.arrays import Layout, Moments, System, length_of, record_places
from pymc_is.statespace.gaussian.kalman_means import (
    RATE,
    Paths,
    smooth_paths,
    smooth_paths_pullback,
)


class Draws(NamedTuple):
    """A block of draws, one to a column."""

    shocks: Matrix  # (`shock_rows`, width) standard normal numbers
    deviations: Matrix  # (sites, width)
    record: Matrix  # the `Paths.record` for the pullback, or no rows


@entry
def shock_rows(system: System, layout: Layout) -> int:
    """Count a draw's normal numbers: each time's η, then ξ, then δ."""
    shocks = length_of(layout) * (layout.noise_starts.size - 1)
    return shocks + system.start.size + layout.precision.size


@entry
def new_draws(system: System, layout: Layout, width: int, keep: bool) -> Draws:
    """Return the memory for a block of draws. Unless ``keep``, they can have no pullback."""
    first = shock_rows(system, layout)
    second = first + system.offset.size
    # One large allocation is kept by the allocator for the next call; many go back to the system.
    memory = empty_rows(second + keep * record_places(system, layout).size, width)
    return Draws(memory[:first], memory[first:second], memory[second:])


@inline
def _feedback(shrink: Vector, rate: Vector) -> Matrix:
    feedback = zero_rows(2, rate.size)
    for s in range(rate.size):
        feedback[RATE, s] = rate[s] / (1.0 + math.sqrt(shrink[s]))
    return feedback


@entry
def draw_deviations(system: System, layout: Layout, moments: Moments, draws: Draws) -> None:
    """Turn each column of shocks into a deviation of the signal.

    It is the smoothed path from root ξ and the shocks η, with the feedback g / (1 + √ι), plus each
    whitened δ times its effect.
    """
    shocks, deviations, record = draws
    m, q = system.spread.shape
    last = shocks.shape[0] - q
    state = zero_rows(m, shocks.shape[1])
    mix_each(state, 0, m, system.root, 0, shocks, last - m, m)
    feedback = _feedback(moments.shrink, moments.rate)
    smooth_paths(system, layout, moments, Paths(feedback, shocks, state, deviations, record))
    for s in range(system.offset.size):
        for k in range(q):
            add(deviations, s, moments.paths[s, 1 + k], shocks, last + k)


@part
def draw_deviations_pullback(
    system: System, layout: Layout, moments: Moments, draws: Draws, bars: Moments, gradient: System
) -> None:
    """Reverse `draw_deviations`, given the derivatives by the deviations in their place."""
    shocks, deviations_bar, record = draws
    m, q = system.spread.shape
    count, last = system.offset.size, shocks.shape[0] - q
    for s in range(count):
        for k in range(q):
            bars.paths[s, 1 + k] += dot(deviations_bar, s, shocks, last + k)
    feedback, state_bar = _feedback(moments.shrink, moments.rate), zero_rows(m, shocks.shape[1])
    backward = Paths(feedback, shocks, state_bar, deviations_bar, record)
    feedback_bar = smooth_paths_pullback(system, layout, moments, backward, bars, gradient)
    for s in range(count):
        root = math.sqrt(moments.shrink[s])
        rate_bar = feedback_bar[RATE, s] / (1.0 + root)
        bars.rate[s] += rate_bar
        bars.shrink[s] -= rate_bar * feedback[RATE, s] / (2 * root)
    for i in range(m):
        for k in range(m):
            gradient.root[i, k] += dot(state_bar, i, shocks, last - m + k)
