"""The importance weights of draws of the signal, and their mean.

These are eq. 12 and eq. 17 of Koopman, Lit and Nguyen (2012). A draw θ has the log weight

    Σ log p(y[s] | θ[s]) - log site[s](θ[s]).

Each deviation from the smoothed mean is used with both signs, so a lane holds an antithetic pair.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.native.kernels.antithetic import mirror, mirror_pullback
from pymc_is.native.kernels.linking import Matrix, Vector, entry, part
from pymc_is.native.kernels.rows import add, affine, assign, dot, empty_rows, prefetch, zero_rows
from pymc_is.native.kernels.symbols import call_row
from pymc_is.observations.sites import CENTRE, CURVATURE, SLOPE, gather, slope_at
from pymc_is.statespace.gaussian.arrays import Adjoints, GaussianModel, Layout, System
from pymc_is.statespace.gaussian.scalar_simulation_smoother import LINK
from pymc_is.statespace.gaussian.simulation_smoother import Draws

# Sites between asking memory for a row and reading it.
_AHEAD = 6


class DrawBatch(NamedTuple):
    """The memory for one block of antithetic pairs, with what it keeps for `weigh_pullback`."""

    draws: Draws
    # (2 (sites + moving), lanes) the log density's slopes at each site, and then its derivatives by
    # each parameter, summed over the sites. With no rows, the pullback evaluates them again.
    kept: Matrix
    chain: Matrix  # a `recoverable_chain`, which replaces the draws' tape if it has rows


@entry
def weigh(system: System, layout: Layout, sites: Matrix, mean: Vector, batch: DrawBatch) -> Matrix:
    """Return the log weights (2, lanes) of the mean plus and minus each deviation."""
    deviations, kept = batch.draws.deviations, batch.kept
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
            slope = slope_at(sites, s, mean[s])
            at_mean += 0.5 * (sites[SLOPE, s] + slope) * (mean[s] - sites[CENTRE, s])
            mirror(work, site, deviations, s, (mean[s], slope, sites[CURVATURE, s]))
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
    gaussian: GaussianModel,
    batch: DrawBatch,
    weights_bar: Matrix,
    any_zero: bool,
    adjoints: Adjoints,
) -> Matrix:
    """Reverse `weigh`, replacing the deviations by the derivatives by them.

    If the batch has a chain they stay, and the derivatives run back along its links. The result
    (2, sites) is then their inner products with each site's deviations, and with the site before's.
    The derivative by a shared parameter is all put on the first site, since only its sum matters.
    """
    sites, mean, ((_, deviations, _), kept, chain) = gaussian.sites, gaussian.moments.mean, batch
    mean_bar, site_bars = adjoints.moments.mean, adjoints.sites
    parameters_bar, inner = adjoints.system.parameters, empty_rows(2, system.offset.size)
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
    for s in range(count - 1, -1, -1):
        row, link = 1 if again else s, chain[LINK, s + 1] if chained else 0.0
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
            odd, even, sloped, own, before = mirror_pullback(
                carried, deviations, s, weights_bar, slopes, 2 * row, (link, slope, c)
            )
            mean_bar[s] += sloped - share * slope + c * odd
            site_bars[SLOPE, s] -= share * gap + odd
            site_bars[CURVATURE, s] += 0.5 * (share * gap * gap + even) + gap * odd
        else:
            assign(carried, 0, link, carried, 0)
            own, before = dot(carried, 0, deviations, s), dot(carried, 0, deviations, max(s - 1, 0))
        inner[0, s], inner[1, s] = own, before
        if not chained:
            assign(deviations, s, 1.0, carried, 0)
    return inner


@part
def log_mean_weight(log_weights: Matrix, pairs: int) -> float:
    """Return log w̄ + s² / (2 M w̄²), in which the second term corrects the logarithm's bias.

    w̄ and s² are the mean and variance of the weights of the M pairs. ``log_weights`` (2, lanes) is
    replaced by the result's derivatives.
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
        return top
    return top + math.log(total / (2 * pairs)) + 0.5 * factor * squares
