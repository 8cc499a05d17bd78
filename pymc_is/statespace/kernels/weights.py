"""The importance weights of draws of the signal (eq. 12), and their mean (eq. 17).

A deviation from the smoothed mean is used twice, with each sign, so a lane is an antithetic pair.
"""

import math

import numpy as np

from pymc_is.core.jit import inline
from pymc_is.core.symbols import call_row
from pymc_is.statespace.kernels.arrays import CENTRE, CURVATURE, SLOPE, Layout, System, slope_at
from pymc_is.statespace.kernels.linking import Matrix, Vector, entry, part
from pymc_is.statespace.kernels.rows import (
    add,
    add_product,
    affine,
    assign,
    combine,
    dot,
    empty_rows,
    fill,
    product,
    zero_rows,
)


@inline
def gather(parameters: Matrix, s: int, fixed: Vector) -> None:
    """Copy a site's parameters to where a row function reads them."""
    for k in range(fixed.size):
        fixed[k] = parameters[k, s]


@entry
def weigh(
    system: System, layout: Layout, sites: Matrix, mean: Vector, deviations: Matrix, kept: Matrix
) -> Matrix:
    """Return the log weights of the mean plus (row 0) and minus (row 1) each deviation.

    If ``kept`` has rows, it gets each site's slopes and then each parameter's summed derivatives,
    which spare the pullback a second evaluation when all sites share the parameters that move.
    """
    count, lanes, outputs = system.offset.size, deviations.shape[1], 2 + layout.moving
    signal, out = empty_rows(2, lanes), empty_rows(2 * outputs, lanes)
    flat_signal, flat_out = signal.reshape((1, 2 * lanes)), out.reshape((outputs, 2 * lanes))
    flat_kept, fixed = (
        kept.reshape((kept.shape[0] // 2, 2 * lanes)),
        np.empty(len(system.parameters)),
    )
    total, site, keep = zero_rows(2, lanes), zero_rows(2, lanes), kept.shape[0] > 0
    flat_total, at_mean = total.reshape((1, 2 * lanes)), 0.0
    address = layout.gradient_row if keep else layout.value_row
    for k in range(count, flat_kept.shape[0]):
        fill(flat_kept, k, 0.0)
    for s in range(count):
        if layout.observed[s]:
            gather(system.parameters, s, fixed)
            affine(signal, 0, mean[s], 1.0, deviations, s)
            affine(signal, 1, mean[s], -1.0, deviations, s)
            call_row(address, flat_signal, fixed, flat_out, 2 * lanes)
            slope = slope_at(sites, s, mean[s])
            at_mean += 0.5 * (sites[SLOPE, s] + slope) * (mean[s] - sites[CENTRE, s])
            add(site, 0, slope, deviations, s)
            add_product(site, 1, -0.5 * sites[CURVATURE, s], deviations, s, deviations, s)
            add(flat_total, 0, 1.0, flat_out, 0)
            if keep:
                assign(flat_kept, s, 1.0, flat_out, 1)
                for k in range(layout.moving):
                    add(flat_kept, count + k, 1.0, flat_out, 2 + k)
    for side in range(2):
        for k in range(lanes):
            weight = total[side, k] - at_mean - (1 - 2 * side) * site[0, k] - site[1, k]
            total[side, k] = weight if weight < math.inf else -math.inf
    return total


@part
def weigh_pullback(
    system: System,
    layout: Layout,
    sites: Matrix,
    mean: Vector,
    weights_bar: Matrix,
    any_zero: bool,
    kept: Matrix,
    deviations: Matrix,
    mean_bar: Vector,
    site_bars: Matrix,
    parameters_bar: Matrix,
) -> None:
    """Reverse `weigh`, replacing the deviations by the derivatives by them.

    The derivative by a shared parameter is all put on the first site, since only its sum matters.
    """
    count, lanes, outputs = system.offset.size, deviations.shape[1], 2 + layout.moving
    signal, out = empty_rows(2, lanes), empty_rows(2 * outputs, lanes)
    flat_signal, flat_out = signal.reshape((1, 2 * lanes)), out.reshape((outputs, 2 * lanes))
    flat_bar, work = weights_bar.reshape((1, 2 * lanes)), empty_rows(3, lanes)
    fixed, again = np.empty(len(system.parameters)), any_zero or kept.shape[0] == 0
    slopes = out if again else kept
    flat_slopes = slopes.reshape((slopes.shape[0] // 2, 2 * lanes))
    combine(work, 0, 1.0, weights_bar, 0, -1.0, weights_bar, 1)
    combine(work, 1, 1.0, weights_bar, 0, 1.0, weights_bar, 1)
    fill(work, 2, 1.0)
    share = dot(work, 1, work, 2)
    for k in range(0 if again else layout.moving):
        parameters_bar[k, 0] += dot(flat_bar, 0, flat_slopes, count + k)
    for s in range(count):
        if not layout.observed[s]:
            fill(deviations, s, 0.0)
            continue
        row = 1 if again else s
        if again:
            gather(system.parameters, s, fixed)
            affine(signal, 0, mean[s], 1.0, deviations, s)
            affine(signal, 1, mean[s], -1.0, deviations, s)
            call_row(layout.gradient_row, flat_signal, fixed, flat_out, 2 * lanes)
            # A draw without weight may have a derivative that is not finite.
            for i in range(2 * lanes if any_zero else 0):
                for k in range(outputs if flat_bar[0, i] == 0.0 else 0):
                    flat_out[k, i] = 0.0
            for k in range(layout.moving):
                parameters_bar[k, s] += dot(flat_bar, 0, flat_out, 2 + k)
        c, slope, gap = sites[CURVATURE, s], slope_at(sites, s, mean[s]), mean[s] - sites[CENTRE, s]
        product(work, 2, work, 1, deviations, s)
        odd, even = dot(work, 0, deviations, s), dot(work, 2, deviations, s)
        mean_bar[s] += dot(flat_bar, 0, flat_slopes, row) - share * slope + c * odd
        site_bars[SLOPE, s] -= share * gap + odd
        site_bars[CURVATURE, s] += 0.5 * (share * gap * gap + even) + gap * odd
        combine(deviations, s, c, work, 2, -slope, work, 0)
        add_product(deviations, s, 1.0, weights_bar, 0, slopes, 2 * row)
        add_product(deviations, s, -1.0, weights_bar, 1, slopes, 2 * row + 1)


@part
def log_mean_weight(log_weights: Matrix, pairs: int) -> tuple[float, float]:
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
