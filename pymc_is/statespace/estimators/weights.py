"""The importance weights of draws of the signal (eq. 12), and their mean (eq. 17).

A deviation from the smoothed mean is used twice, with each sign, so a lane is an antithetic pair.
"""

import math

import numpy as np

from pymc_is.native.antithetic import spread, spread_pullback
from pymc_is.native.jit import inline
from pymc_is.native.linking import Matrix, Vector, entry, part
from pymc_is.native.rows import (
    add,
    affine,
    assign,
    dot,
    empty_rows,
    prefetch,
    zero_rows,
)
from pymc_is.native.symbols import call_row
from pymc_is.statespace.gaussian.arrays import CENTRE, CURVATURE, SLOPE, Layout, System, slope_at
from pymc_is.statespace.gaussian.scalar_simulation_smoother import LINK

# Sites between asking memory for a row and reading it.
_AHEAD = 6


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
    count, lanes, keep = system.offset.size, deviations.shape[1], kept.shape[0] > 0
    # Both signs of the signal, of the total log density, and of each parameter's derivative.
    work = zero_rows(2 * (2 + layout.moving), lanes)
    flat, flat_kept = work.reshape((-1, 2 * lanes)), kept.reshape((len(kept) // 2, 2 * lanes))
    site, fixed, at_mean = zero_rows(2, lanes), np.empty(len(system.parameters)), 0.0
    for s in range(count):
        if layout.observed[s]:
            prefetch(deviations, s + _AHEAD)
            prefetch(flat_kept, keep * (s + _AHEAD))
            gather(system.parameters, s, fixed)
            slope, bend = slope_at(sites, s, mean[s]), 0.5 * sites[CURVATURE, s]
            at_mean += 0.5 * (sites[SLOPE, s] + slope) * (mean[s] - sites[CENTRE, s])
            spread(work, 0, work, 1, site, 0, site, 1, deviations, s, mean[s], slope, bend)
            call_row(layout.summing_row if keep else layout.value_row, flat, fixed, flat, 2 * lanes)
            if keep:
                assign(flat_kept, s, 1.0, flat, 0)
            else:
                add(flat, 1, 1.0, flat, 0)
    for k in range(layout.moving if keep else 0):
        assign(flat_kept, count + k, 1.0, flat, 2 + k)
    for side in range(2):
        for k in range(lanes):
            weight = work[2 + side, k] - at_mean - (1 - 2 * side) * site[0, k] - site[1, k]
            work[2 + side, k] = weight if weight < math.inf else -math.inf
    return work[2:4]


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
    chain: Matrix,
    inner: Matrix,
    mean_bar: Vector,
    site_bars: Matrix,
    parameters_bar: Matrix,
) -> None:
    """Reverse `weigh`, replacing the deviations by the derivatives by them.

    If ``chain`` has rows they stay, and the derivatives run back along its links. ``inner`` gets
    their products with each site's deviations, and with those of the site before.
    The derivative by a shared parameter is all put on the first site, since only its sum matters.
    """
    count, lanes, outputs = system.offset.size, deviations.shape[1], 2 + layout.moving
    signal, out = empty_rows(2, lanes), empty_rows(2 * outputs, lanes)
    flat_signal, flat_out = signal.reshape((1, 2 * lanes)), out.reshape((outputs, 2 * lanes))
    flat_bar, carried = weights_bar.reshape((1, 2 * lanes)), zero_rows(1, lanes)
    fixed, again = np.empty(len(system.parameters)), any_zero or kept.shape[0] == 0
    slopes = out if again else kept
    flat_slopes = slopes.reshape((slopes.shape[0] // 2, 2 * lanes))
    share = 0.0
    for i in range(2 * lanes):
        share += flat_bar[0, i]
    for k in range(0 if again else layout.moving):
        parameters_bar[k, 0] += dot(flat_bar, 0, flat_slopes, count + k)
    chained = len(chain) > 0
    target = carried if chained else deviations
    for s in range(count - 1, -1, -1):
        row, slot = 1 if again else s, 0 if chained else s
        carry = chain[LINK, s + 1] if chained else 0.0
        prefetch(deviations, s - _AHEAD)
        prefetch(flat_slopes, row - _AHEAD)
        if layout.observed[s]:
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
            c, slope = sites[CURVATURE, s], slope_at(sites, s, mean[s])
            gap = mean[s] - sites[CENTRE, s]
            odd, even, sloped, own, before = spread_pullback(
                target, slot, carried, 0, deviations, s, deviations, max(s - 1, 0),
                weights_bar, 0, weights_bar, 1, slopes, 2 * row, slopes, 2 * row + 1,
                carry, slope, c,
            )  # fmt: skip
            mean_bar[s] += sloped - share * slope + c * odd
            site_bars[SLOPE, s] -= share * gap + odd
            site_bars[CURVATURE, s] += 0.5 * (share * gap * gap + even) + gap * odd
        else:
            assign(target, slot, carry, carried, 0)
            own, before = dot(carried, 0, deviations, s), dot(carried, 0, deviations, max(s - 1, 0))
        inner[0, s], inner[1, s] = own, before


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
