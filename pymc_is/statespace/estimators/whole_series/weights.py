"""The importance weights of draws of the signal, and their mean.

These are eq. 12 and eq. 17 of Koopman, Lit and Nguyen (2012). A draw θ has the log weight

    Σ log p(y[s] | θ[s]) - log site[s](θ[s]).

Each deviation d from the smoothed mean gives an antithetic pair, θ = mean ± d. There a site's log
is its value at the mean ± slope d - curvature d² / 2.
"""

import math

import numpy as np

from pymc_is.native.kernels.jit import borrowing
from pymc_is.native.kernels.linking import Matrix, Vector, entry, part
from pymc_is.native.kernels.rows import WIDTH, add, dot, empty_rows, fill, zero_rows
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vectors import load, repeated, store, total
from pymc_is.observations.sites import CENTRE, CURVATURE, SLOPE, gather, slope_at
from pymc_is.statespace.gaussian.arrays import Adjoints, GaussianModel, Layout, System

# Rows of the parts of the sites' logs that are odd and even in d.
_ODD, _EVEN = range(2)


@borrowing
def antithetic_signals(mean: float, deviations: Matrix, s: int, out: Matrix) -> None:
    """Fill ``out[0]`` with mean + d for each of site s's deviations, and then with mean - d."""
    pairs = deviations.shape[1]
    for k in range(0, pairs, WIDTH):
        d = load(deviations, s, k)
        store(out, 0, k, mean + d)
        store(out, 0, pairs + k, mean - d)


@entry
def weigh(
    system: System, layout: Layout, sites: Matrix, mean: Vector, deviations: Matrix
) -> Matrix:
    """Return the log weights (2, pairs) of the mean plus and minus each deviation."""
    pairs, fixed, at_mean = deviations.shape[1], np.empty(len(system.parameters)), 0.0
    density, densities, log_site = (
        empty_rows(1, 2 * pairs),
        zero_rows(1, 2 * pairs),
        zero_rows(2, pairs),
    )
    for s in range(system.offset.size):
        if layout.observed[s]:
            gather(system.parameters, s, fixed)
            antithetic_signals(mean[s], deviations, s, density)
            call_row(layout.value_row, density, fixed, density, 2 * pairs)
            add(densities, 0, 1.0, density, 0)
            slope, bend = slope_at(sites, s, mean[s]), 0.5 * sites[CURVATURE, s]
            at_mean += 0.5 * (sites[SLOPE, s] + slope) * (mean[s] - sites[CENTRE, s])
            for k in range(0, pairs, WIDTH):
                d = load(deviations, s, k)
                store(log_site, _ODD, k, load(log_site, _ODD, k) + slope * d)
                store(log_site, _EVEN, k, load(log_site, _EVEN, k) - bend * d * d)
    weights = densities.reshape((2, pairs))
    for side in range(2):
        for k in range(pairs):
            own = at_mean + (1 - 2 * side) * log_site[_ODD, k] + log_site[_EVEN, k]
            weight = weights[side, k] - own
            weights[side, k] = weight if weight < math.inf else -math.inf
    return weights


@part
def weigh_pullback(
    system: System,
    layout: Layout,
    gaussian: GaussianModel,
    deviations: Matrix,
    weights_bar: Matrix,
    adjoints: Adjoints,
) -> None:
    """Reverse `weigh`, replacing the deviations by the derivatives by them."""
    sites, mean, (bars, site_bars, gradient) = gaussian.sites, gaussian.moments.mean, adjoints
    pairs, fixed = deviations.shape[1], np.empty(len(system.parameters))
    slopes, flat_bar = empty_rows(2 + layout.moving, 2 * pairs), weights_bar.reshape((1, 2 * pairs))
    share, any_zero = 0.0, False
    for i in range(2 * pairs):
        share, any_zero = share + flat_bar[0, i], any_zero or flat_bar[0, i] == 0.0
    for s in range(system.offset.size):
        if not layout.observed[s]:
            fill(deviations, s, 0.0)
            continue
        gather(system.parameters, s, fixed)
        antithetic_signals(mean[s], deviations, s, slopes)
        call_row(layout.gradient_row, slopes, fixed, slopes, 2 * pairs)
        # A draw without weight may have a derivative that is not finite.
        for row in range(1, len(slopes) if any_zero else 0):
            for i in range(2 * pairs):
                slopes[row, i] = slopes[row, i] if flat_bar[0, i] else 0.0
        for k in range(layout.moving):
            gradient.parameters[k, s] += dot(flat_bar, 0, slopes, 2 + k)
        c, slope, gap = sites[CURVATURE, s], slope_at(sites, s, mean[s]), mean[s] - sites[CENTRE, s]
        odds = evens = sloped = repeated(0.0)
        for k in range(0, pairs, WIDTH):
            d, up, down = load(deviations, s, k), load(weights_bar, 0, k), load(weights_bar, 1, k)
            rise, fall = up * load(slopes, 1, k), down * load(slopes, 1, pairs + k)
            store(deviations, s, k, rise - fall - slope * (up - down) + c * (up + down) * d)
            odds += (up - down) * d
            evens += (up + down) * d * d
            sloped += rise + fall
        odd, even = total(odds), total(evens)
        bars.mean[s] += total(sloped) - share * slope + c * odd
        site_bars[SLOPE, s] -= share * gap + odd
        site_bars[CURVATURE, s] += 0.5 * (share * gap * gap + even) + gap * odd


@part
def log_mean_weight(log_weights: Matrix, pairs: int) -> float:
    """Return log w̄ + s² / (2 M w̄²), in which the second term corrects the logarithm's bias.

    w̄ and s² are the mean and variance of the weights of the M pairs. ``log_weights`` (2, pairs) is
    replaced by the result's derivatives.
    """
    top = -math.inf
    for i in range(pairs):
        top = max(top, log_weights[0, i], log_weights[1, i])
    mass = squares = 0.0
    for i in range(log_weights.shape[1]):
        for side in range(2):
            log_weights[side, i] = math.exp(log_weights[side, i] - top) if i < pairs else 0.0
        mass += log_weights[0, i] + log_weights[1, i]
    for i in range(pairs):
        squares += ((log_weights[0, i] + log_weights[1, i]) / mass - 1 / pairs) ** 2
    factor = pairs / (pairs - 1)
    for i in range(pairs):
        share = (log_weights[0, i] + log_weights[1, i]) / mass
        for side in range(2):
            log_weights[side, i] *= (1 + factor * (share - 1 / pairs - squares)) / mass
    if top == -math.inf:
        return top
    return top + math.log(mass / (2 * pairs)) + 0.5 * factor * squares
