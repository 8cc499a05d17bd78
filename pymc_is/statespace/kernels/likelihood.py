"""The log-likelihood estimate of section 4.1, and its exact gradient."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.jit import inline, kernel
from pymc_is.core.normals import fill_normal
from pymc_is.statespace.kernels.arrays import (
    CENTRE,
    CURVATURE,
    SLOPE,
    Layout,
    Moments,
    System,
    new_gradient,
    new_moments,
    new_record,
    tape_rows,
)
from pymc_is.statespace.kernels.draws import (
    draw_deviations,
    draw_deviations_pullback,
    shock_rows,
    slope_at,
    weigh,
    weigh_pullback,
)
from pymc_is.statespace.kernels.fixed_point import (
    CONVERGED,
    TOLERANCE,
    UNSETTLED,
    Method,
    fit_sites,
    fit_sites_pullback,
)
from pymc_is.statespace.kernels.regression import LEVEL, at_nodes, regress_on_nodes_pullback
from pymc_is.statespace.kernels.rows import WIDTH, empty_rows, padded, zero_rows
from pymc_is.statespace.kernels.smoother import (
    log_normaliser,
    smooth_signal,
    smooth_signal_pullback,
)

#: The most pairs that are drawn at once, which bounds memory whatever the number of draws.
BLOCK = 64


@kernel
def split_pairs(pairs: int) -> tuple[int, int]:
    """Return the number of blocks and the lanes of each. Lanes beyond ``pairs`` go unused."""
    blocks = (pairs + BLOCK - 1) // BLOCK
    return blocks, padded((pairs + blocks - 1) // max(blocks, 1))


@kernel
def mean_log_weight(sites: NDArray, fitted: NDArray, moments: Moments, count: int) -> float:
    """Return the rule's value for the expected log weight, which needs no draws."""
    total = 0.0
    for s in range(count):
        b, c, gap = sites[SLOPE, s], sites[CURVATURE, s], moments.mean[s] - sites[CENTRE, s]
        total += fitted[LEVEL, s] - b * gap + 0.5 * c * (gap * gap + moments.variance[s])
    return total


@kernel
def log_mean_weight(log_weights: NDArray, pairs: int) -> tuple[float, float]:
    """Return the log of the mean weight, and its variance: twice the bias that eq. 17 corrects.

    The two rows hold antithetic twins, and are replaced by the corrected value's derivatives.
    """
    top = -math.inf
    for i in range(pairs):
        top = max(top, log_weights[0, i], log_weights[1, i])
    total = squares = 0.0
    for i in range(log_weights.shape[1]):
        for side in range(2):
            log_weights[side, i] = math.exp(log_weights[side, i] - top) if i < pairs else 0.0
        total += log_weights[0, i] + log_weights[1, i]
    for i in range(pairs):
        squares += ((log_weights[0, i] + log_weights[1, i]) / total - 1 / pairs) ** 2
    factor = pairs / (pairs - 1)
    for i in range(pairs):
        share = (log_weights[0, i] + log_weights[1, i]) / total
        for side in range(2):
            log_weights[side, i] *= (1 + factor * (share - 1 / pairs - squares)) / total
    if top == -math.inf:
        return top, 0.0
    return top + math.log(total / (2 * pairs)), factor * squares


@inline
def _add_finite(total: NDArray, part: NDArray) -> None:
    into, extra = total.reshape(total.size), part.reshape(part.size)
    for i in range(into.size):
        both = into[i] + extra[i]
        into[i] = both if abs(both) < math.inf else 0.0


@kernel
def log_likelihood(
    value_row: int,
    gradient_row: int,
    offset: NDArray,
    design: NDArray,
    transition: NDArray,
    noise: NDArray,
    intercept: NDArray,
    start: NDArray,
    root: NDArray,
    spread: NDArray,
    parameters: NDArray,
    observed: NDArray,
    loaded: NDArray,
    rows: NDArray,
    columns: NDArray,
    noise_rows: NDArray,
    noise_starts: NDArray,
    precision: NDArray,
    rule: NDArray,
    fitting_lanes: int,
    pairs: int,
    seed: int,
    want_gradient: bool,
) -> tuple[Any, ...]:
    """Return the bias-corrected estimate, and its derivative by each field of `System`."""
    # Copies are writable, so that every kernel is compiled for one kind of array.
    system = System(
        offset.copy(), design.copy(), transition.copy(), noise.copy(), intercept.copy(),
        start.copy(), root.copy(), spread.copy(), parameters.copy(),
    )  # fmt: skip
    layout = Layout(
        value_row, gradient_row, observed.copy(), loaded.copy(), rows.copy(), columns.copy(),
        noise_rows.copy(), noise_starts.copy(), precision.copy(),
    )  # fmt: skip
    method, count = Method(rule.copy(), fitting_lanes, seed, TOLERANCE), offset.size
    sites, fitted, gradient = zero_rows(3, count), zero_rows(3, count), new_gradient(system)
    moments, record = new_moments(system), new_record(system, want_gradient)
    status = fit_sites(system, layout, method, sites, fitted, moments, record)
    if status > UNSETTLED:
        return (-math.inf, *gradient[:])
    if want_gradient:
        smooth_signal(system, layout, sites, moments, record, want_gradient)
    value = log_normaliser(layout, sites, moments, record)

    blocks, lanes = split_pairs(pairs)
    first, last = shock_rows(system, layout), shock_rows(system, layout) + count
    # One large allocation is kept by the allocator for the next call; many go back to the system.
    memory = empty_rows(last + (2 * tape_rows(system) if want_gradient else 0), lanes)
    shocks, deviations, tape = memory[:first], memory[first:last], memory[last:]
    weights, any_zero = zero_rows(2, blocks * lanes), np.bool_(False)
    for block in range(blocks):
        fill_normal(shocks.reshape(shocks.size), seed, block)
        keep = want_gradient and block == blocks - 1
        draw_deviations(system, layout, moments, shocks, deviations, tape, keep)
        part = weigh(system, layout, sites, moments.mean, deviations)
        for i in range(lanes):
            weights[0, block * lanes + i], weights[1, block * lanes + i] = part[0, i], part[1, i]
            any_zero |= min(part[0, i], part[1, i]) < -1e100
    if pairs:
        log_mean, variance = log_mean_weight(weights, pairs)
        value += log_mean + 0.5 * variance
    else:
        value += mean_log_weight(sites, fitted, moments, count)
    if not abs(value) < math.inf:
        return (-math.inf, *gradient[:])
    if not want_gradient:
        return (value, *gradient[:])

    bars, site_bars, part = new_moments(system), zero_rows(3, count), zero_rows(2, lanes)
    for block in range(blocks - 1, -1, -1):
        if block < blocks - 1:
            fill_normal(shocks.reshape(shocks.size), seed, block)
            draw_deviations(system, layout, moments, shocks, deviations, tape, want_gradient)
        for i in range(lanes):
            part[0, i], part[1, i] = weights[0, block * lanes + i], weights[1, block * lanes + i]
        weigh_pullback(
            system, layout, sites, moments.mean, part, any_zero,
            deviations, bars.mean, site_bars, gradient.parameters,
        )  # fmt: skip
        draw_deviations_pullback(system, layout, moments, shocks, tape, deviations, bars, gradient)
    derivatives = empty_rows(
        0 if fitting_lanes else count * (2 + parameters.shape[1]), np.int64(WIDTH)
    )
    if not fitting_lanes:
        at_nodes(gradient_row, system, layout, moments, method.rule, derivatives)
    if not pairs:
        fitted_bar = zero_rows(3, count)
        for s in range(count):
            gap = moments.mean[s] - sites[CENTRE, s]
            fitted_bar[LEVEL, s] = 1.0
            bars.mean[s] = -slope_at(sites, s, moments.mean[s])
            bars.variance[s] = 0.5 * sites[CURVATURE, s]
            site_bars[SLOPE, s] = -gap
            site_bars[CURVATURE, s] = 0.5 * (gap * gap + moments.variance[s])
        regress_on_nodes_pullback(
            layout, moments, method.rule, derivatives, fitted, fitted_bar, bars, gradient.parameters
        )
    smooth_signal_pullback(system, layout, sites, moments, record, 1.0, bars, site_bars, gradient)
    if status == CONVERGED:
        gain = fit_sites_pullback(
            system, layout, method, sites, fitted, moments, record, derivatives, site_bars, bars
        )
    else:
        gain = new_gradient(system)
    _add_finite(gradient.offset, gain.offset)
    _add_finite(gradient.design, gain.design)
    _add_finite(gradient.transition, gain.transition)
    _add_finite(gradient.noise, gain.noise)
    _add_finite(gradient.intercept, gain.intercept)
    _add_finite(gradient.start, gain.start)
    _add_finite(gradient.root, gain.root)
    _add_finite(gradient.spread, gain.spread)
    _add_finite(gradient.parameters, gain.parameters)
    return (value, *gradient[:])
