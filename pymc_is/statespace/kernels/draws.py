"""Draws of the signal from the Gaussian model, and their importance weights (eq. 12).

A deviation from the smoothed mean is used twice, with each sign, so a lane is an antithetic pair.
"""

import math

from numpy.typing import NDArray

from pymc_is.core.jit import inline, kernel
from pymc_is.core.symbols import call_row
from pymc_is.statespace.kernels.arrays import CENTRE, CURVATURE, SLOPE, Layout, Moments, System
from pymc_is.statespace.kernels.rows import (
    add,
    add_product,
    affine,
    assign,
    combine,
    dot,
    empty_rows,
    zero_rows,
)
from pymc_is.statespace.kernels.sweep import sweep, sweep_pullback


@kernel
def shock_rows(system: System, layout: Layout) -> int:
    """Return the normal numbers in a draw: each time's η, then ξ, then δ."""
    length = system.offset.size // system.design.shape[1]
    return length * (layout.noise_starts.size - 1) + system.start.size + layout.precision.size


@inline
def _feedback(shrink: NDArray, rate: NDArray) -> NDArray:
    feedback = zero_rows(2, rate.size)
    for s in range(rate.size):
        feedback[0, s] = rate[s] / (1.0 + math.sqrt(shrink[s]))
    return feedback


@inline
def slope_at(sites: NDArray, s: int, signal: float) -> float:
    """Return the slope of a site's log at a signal."""
    return sites[SLOPE, s] - sites[CURVATURE, s] * (signal - sites[CENTRE, s])


@kernel
def draw_deviations(
    system: System,
    layout: Layout,
    moments: Moments,
    shocks: NDArray,
    deviations: NDArray,
    tape: NDArray,
    keep: bool,
) -> NDArray:
    """Turn each lane of normal numbers into a deviation of the signal. Return the last cumulant."""
    m, q = system.spread.shape
    last = shocks.shape[0] - q
    state = zero_rows(m, shocks.shape[1])
    for i in range(m):
        for k in range(m):
            add(state, i, system.root[i, k], shocks, last - m + k)
    feedback = _feedback(moments.shrink, moments.rate)
    sweep(system, layout, moments, feedback, shocks, state, deviations, tape, keep)
    for s in range(system.offset.size):
        for k in range(q):
            add(deviations, s, moments.paths[s, 1 + k], shocks, last + k)
    return state


@kernel
def draw_deviations_pullback(
    system: System,
    layout: Layout,
    moments: Moments,
    shocks: NDArray,
    tape: NDArray,
    deviations_bar: NDArray,
    bars: Moments,
    gradient: System,
) -> None:
    """Reverse `draw_deviations`."""
    m, q = system.spread.shape
    count, last = system.offset.size, shocks.shape[0] - q
    for s in range(count):
        for k in range(q):
            bars.paths[s, 1 + k] += dot(deviations_bar, s, shocks, last + k)
    feedback, feedback_bar = _feedback(moments.shrink, moments.rate), empty_rows(2, count)
    state_bar = zero_rows(m, shocks.shape[1])
    sweep_pullback(
        system, layout, moments, feedback, shocks, tape,
        state_bar, deviations_bar, feedback_bar, bars, gradient,
    )  # fmt: skip
    for s in range(count):
        root = math.sqrt(moments.shrink[s])
        rate_bar = feedback_bar[0, s] / (1.0 + root)
        bars.rate[s] += rate_bar
        bars.shrink[s] -= rate_bar * feedback[0, s] / (2 * root)
    for i in range(m):
        for k in range(m):
            gradient.root[i, k] += dot(state_bar, i, shocks, last - m + k)


@kernel
def weigh(
    system: System, layout: Layout, sites: NDArray, mean: NDArray, deviations: NDArray
) -> NDArray:
    """Return the log weights of the mean plus (row 0) and minus (row 1) each deviation."""
    lanes = deviations.shape[1]
    signal, density = empty_rows(2, lanes), empty_rows(2, lanes)
    flat_signal, flat_density = signal.reshape((1, 2 * lanes)), density.reshape((1, 2 * lanes))
    total, site = zero_rows(2, lanes), zero_rows(2, lanes)
    at_mean = 0.0
    for s in range(system.offset.size):
        if layout.observed[s]:
            affine(signal, 0, mean[s], 1.0, deviations, s)
            affine(signal, 1, mean[s], -1.0, deviations, s)
            call_row(layout.value_row, flat_signal, system.parameters[s], flat_density, 2 * lanes)
            slope = slope_at(sites, s, mean[s])
            at_mean += 0.5 * (sites[SLOPE, s] + slope) * (mean[s] - sites[CENTRE, s])
            add(site, 0, slope, deviations, s)
            add_product(site, 1, -0.5 * sites[CURVATURE, s], deviations, s, deviations, s)
            add(total, 0, 1.0, density, 0)
            add(total, 1, 1.0, density, 1)
    for side in range(2):
        for k in range(lanes):
            weight = total[side, k] - at_mean - (1 - 2 * side) * site[0, k] - site[1, k]
            total[side, k] = weight if weight < math.inf else -math.inf
    return total


@kernel
def weigh_pullback(
    system: System,
    layout: Layout,
    sites: NDArray,
    mean: NDArray,
    weights_bar: NDArray,
    any_zero: bool,
    deviations: NDArray,
    mean_bar: NDArray,
    site_bars: NDArray,
    parameters_bar: NDArray,
) -> None:
    """Reverse `weigh`, replacing the deviations by the derivatives by them."""
    lanes, outputs = deviations.shape[1], 2 + system.parameters.shape[1]
    signal, out = empty_rows(2, lanes), empty_rows(2 * outputs, lanes)
    flat_signal, flat_out = signal.reshape((1, 2 * lanes)), out.reshape((outputs, 2 * lanes))
    flat_bar, work = weights_bar.reshape((1, 2 * lanes)), empty_rows(3, lanes)
    combine(work, 0, 1.0, weights_bar, 0, -1.0, weights_bar, 1)
    combine(work, 1, 1.0, weights_bar, 0, 1.0, weights_bar, 1)
    affine(work, 2, 1.0, 0.0, work, 0)
    share = dot(work, 1, work, 2)
    for s in range(system.offset.size):
        if not layout.observed[s]:
            assign(deviations, s, 0.0, deviations, s)
            continue
        affine(signal, 0, mean[s], 1.0, deviations, s)
        affine(signal, 1, mean[s], -1.0, deviations, s)
        call_row(layout.gradient_row, flat_signal, system.parameters[s], flat_out, 2 * lanes)
        if any_zero:
            for i in range(2 * lanes):
                if flat_bar[0, i] == 0.0:
                    for k in range(outputs):
                        flat_out[k, i] = 0.0
        for k in range(outputs - 2):
            parameters_bar[s, k] += dot(flat_bar, 0, flat_out, 2 + k)
        c, slope, gap = sites[CURVATURE, s], slope_at(sites, s, mean[s]), mean[s] - sites[CENTRE, s]
        assign(work, 2, 0.0, work, 1)
        add_product(work, 2, 1.0, work, 1, deviations, s)
        odd, even = dot(work, 0, deviations, s), dot(work, 2, deviations, s)
        mean_bar[s] += dot(flat_bar, 0, flat_out, 1) - share * slope + c * odd
        site_bars[SLOPE, s] -= share * gap + odd
        site_bars[CURVATURE, s] += 0.5 * (share * gap * gap + even) + gap * odd
        combine(deviations, s, c, work, 2, -slope, work, 0)
        add_product(deviations, s, 1.0, weights_bar, 0, out, 2)
        add_product(deviations, s, -1.0, weights_bar, 1, out, 3)
