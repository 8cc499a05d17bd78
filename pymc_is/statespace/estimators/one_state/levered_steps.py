"""The Hermite filter's two passes, where leverage adds L exp(-signal / 2) to each step's mean.

The chain has a tangent in place of that term. At a node z, let the true mean lie r above the
chain's. With the chain's κ, its κΩ, and its pull G at that node, the node's weight gains a factor
exp(G r - κΩ r² / 2), and the next standardised state has the mean μ = ρ z + κ r / sd in place of
ρ z. The mean of its j-th Hermite polynomial is P[j] / √j!, where

    P[0] = 1,        P[j + 1] = μ P[j] - j ρ² P[j - 1].

That is Mehler's formula if r is zero. The later data's density, as a function of the step's mean,
is the factor times F(μ) = Σ β[j] P[j] / √j!, and its two derivatives give the step's scores.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import factorial

from pymc_is.native.kernels.jit import borrowing, inline
from pymc_is.native.kernels.linking import Matrix, Vector, part
from pymc_is.native.kernels.rows import WIDTH, empty_rows, fill, prefetch, zero_rows
from pymc_is.native.kernels.vectors import (
    exponential,
    larger,
    load,
    repeated,
    store,
    total,
    where_positive,
)
from pymc_is.statespace.estimators.one_state.hermite_basis import (
    FEWEST_NODES,
    NODES,
    ROOTS,
    values_at,
)
from pymc_is.statespace.estimators.one_state.hermite_filter import (
    AHEAD,
    TILE,
    ForwardPass,
    fill_densities,
    keep_slopes,
    new_forward_pass,
    roughness_of,
    to_weights,
)
from pymc_is.statespace.estimators.one_state.hermite_smoother import MEANS, absorb, derivatives_of
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.gaussian.chain import Chain
from pymc_is.statespace.gaussian.scalar_steps import ADDED, CARRY, DRIFT
from pymc_is.statespace.sites.chain_newton import LEVER, OWN_CARRY, OWN_DRIFT

# Rows of a table of the step that leaves each site: L; the tangent at z = 0, and its slope by z;
# the same two of G; κΩ; and κ / sd.
_LEVER, _TANGENT, _TANGENT_SLOPE, _PULL, _PULL_SLOPE, _RATE, _GAIN, _ROWS = range(8)
#: A step costs the square of the nodes, so with more than this the grid is as quick.
MOST_LEVERED = 32
# 1 / √j! for the even j, and for the odd.
_NORMS = factorial(np.arange(MOST_LEVERED)).reshape(-1, 2).T.copy() ** -0.5


class LeveredPass(NamedTuple):
    """A forward pass whose coefficients' rows hold the filter's values at the nodes."""

    forward: ForwardPass
    levers: Matrix  # (`_ROWS`, sites)
    shocks: Matrix  # (sites, K) exp(-signal / 2) at the nodes


@part
def new_levered_pass(count: int, moving: int, chain: Chain, size: int, kept: int) -> LeveredPass:
    """Return an empty pass with ``size`` nodes, which keeps every site or none."""
    forward, levers = new_forward_pass(count, moving, chain, size, kept), zero_rows(_ROWS, count)
    steps, sd = chain.steps, forward.sd
    for s in range(count - 1):
        slope = steps[CARRY, s + 1] - steps[OWN_CARRY, s + 1]
        levers[_TANGENT, s] = steps[DRIFT, s + 1] - steps[OWN_DRIFT, s + 1] + slope * chain.mean[s]
        levers[_LEVER, s], levers[_TANGENT_SLOPE, s] = steps[LEVER, s + 1], slope * sd[s]
        levers[_PULL, s], levers[_RATE, s] = chain.pull[s + 1], chain.rate[s + 1]
        levers[_PULL_SLOPE, s] = -chain.rate[s + 1] * steps[CARRY, s + 1] * sd[s]
        levers[_GAIN, s] = chain.shrink[s + 1] / sd[s + 1]
    return LeveredPass(forward, levers, empty_rows(len(forward.weights), size))


@borrowing
def _departure(levered: LeveredPass, s: int, row: int, k: int) -> tuple:
    """Return r, G and μ at a vector of a site's nodes."""
    (forward, levers, shocks), z = levered, load(levered.forward.basis, NODES, k)
    tangent = levers[_TANGENT, s] + levers[_TANGENT_SLOPE, s] * z
    r = levers[_LEVER, s] * load(shocks, row, k) - tangent
    pull = levers[_PULL, s] + levers[_PULL_SLOPE, s] * z
    return r, pull, forward.rho[s + 1] * z + levers[_GAIN, s] * r


@borrowing
def _predict(levered: LeveredPass, half: int, s: int, row: int, work: Matrix) -> None:
    """Fill ``work[0]`` with the next state's coefficients, given the values in ``work[2]``."""
    basis, square = levered.forward.basis, levered.forward.rho[s + 1] ** 2
    for k in range(0, half, WIDTH):
        mu_up, mu_down = _departure(levered, s, row, k)[2], _departure(levered, s, row, half + k)[2]
        roots = load(basis, ROOTS, k)
        up, down = roots * load(work, 2, k), roots * load(work, 2, half + k)
        up_before = down_before = repeated(0.0)
        for j in range(half):
            for odd in range(2):
                at, factor = odd * half + j, (2 * j + odd) * square
                work[0, at] = total(up + down) * _NORMS[odd, j] + (work[0, at] if k else 0.0)
                up, up_before = mu_up * up - factor * up_before, up
                down, down_before = mu_down * down - factor * down_before, down


@borrowing
def _negative_mass(basis: Matrix, size: int, work: Matrix) -> float:
    """A step that leads beyond the next nodes gives them masses of alternate signs.

    Their sizes may vary smoothly, so the roughness does not show it.
    """
    mass = repeated(0.0)
    for k in range(0, size, WIDTH):
        mass += larger(0.0 - load(work, 2, k), 0.0) * load(basis, ROOTS, k)
    return total(mass)


@inline
def _forward(
    system: System, layout: Layout, chain: Chain, levered: LeveredPass, size: int, tolerance: float
) -> bool:
    (forward, levers, shocks), count, half = levered, system.offset.size, size // 2
    basis, filtered, weights, slopes = forward[:4]
    keep, work, error, scale = len(slopes) > 0, zero_rows(3, size), 0.0, 1.0
    arguments = empty_rows(1 + len(system.parameters), TILE)
    values, work[0, 0] = empty_rows(2 + layout.moving if keep else 1, TILE), 1.0
    for first in range(0, count, TILE // size):
        last, base = min(first + TILE // size, count), 0 if keep else first
        fill_densities(system, layout, chain, forward, size, (first, last), arguments, values)
        for s in range(first, last):
            row, at = s - base, (s - first) * size
            for k in range(0, size, WIDTH):
                store(shocks, row, k, exponential(-0.5 * load(arguments, 0, at + k)))
                r, pull, _ = _departure(levered, s, row, k)
                factor = r * (pull - 0.5 * levers[_RATE, s] * r)
                store(values, 0, at + k, load(values, 0, at + k) + factor)
        for s in range(first, last):
            to_weights(chain, forward, size, s, values, (s - first) * size)
        for s in range(first, last):
            row, at = s - base, (s - first) * size
            if keep:
                for table in (filtered, weights, slopes, shocks):
                    prefetch(table, row + 2 * AHEAD)
            for k in range(0, half, WIDTH):
                up, down = values_at(basis, half, work, 0, k)
                for place, predicted in ((k, up), (half + k, down)):
                    weight = load(values, 0, at + place) * scale
                    store(weights, row, place, weight)
                    store(filtered, row, place, predicted * weight)
                    store(work, 2, place, predicted * weight)
            _predict(levered, half, s, row, work)
            keep_slopes(size, work, values, at, slopes, row)
            forward.mass[s], scale = work[0, 0], 1.0 / work[0, 0]
            roughness = roughness_of(basis, size, work, basis, ROOTS)
            roughness += _negative_mass(basis, size, work)
            error += roughness * scale if scale > 0 else math.inf
        if not error <= tolerance:
            return False
    return True


@part
def levered_forward(
    system: System, layout: Layout, chain: Chain, levered: LeveredPass, tolerance: float
) -> bool:
    """Filter every site as `hermite_forward` does. Return False once the nodes prove too few."""
    if levered.shocks.shape[1] == FEWEST_NODES:
        return _forward(system, layout, chain, levered, FEWEST_NODES, tolerance)
    return _forward(system, layout, chain, levered, MOST_LEVERED, tolerance)


@borrowing
def _differentiate(forward: ForwardPass, half: int, s: int, series: Matrix) -> None:
    """Fill the multiples of each P[j] in F, F' and F'', given a site's β and the norms last."""
    for k in range(0, half, WIDTH):
        for odd in range(2):
            at, own = (
                odd * half + k,
                derivatives_of(forward.basis, half, forward.weights, s, k, odd),
            )
            for order in range(3):
                store(series, order, at, own[order] * load(series, 3, at))


@borrowing
def _later(series: Matrix, half: int, mu: Any, square: float) -> tuple:
    """Return F, F' and F'' at a vector of means."""
    value = once = twice = before = repeated(0.0)
    term = repeated(1.0)
    for j in range(half):
        for odd in range(2):
            at = odd * half + j
            value, once = value + term * series[0, at], once + term * series[1, at]
            twice += term * series[2, at]
            term, before = mu * term - ((2 * j + odd) * square) * before, term
    return value, once, twice


@inline
def _backward(count: int, chain: Chain, levered: LeveredPass, half: int, by_lever: Vector) -> None:
    (forward, levers, shocks), size = levered, 2 * half
    (basis, filtered, betas, slopes), bars = forward[:4], forward.scores
    work, series, means = zero_rows(3, size), zero_rows(4, size), bars[MEANS:]
    for j in range(size):
        series[3, j] = _NORMS[j // half, j % half]
    fill(betas, count, 0.0)
    series[0, 0] = 1.0 / forward.mass[count - 1]
    for s in range(count - 1, -1, -1):
        for table in (filtered, betas, slopes, shocks):
            prefetch(table, s - AHEAD)
        rate, gain = levers[_RATE, s], levers[_GAIN, s]
        tilted = by_variance = levering = tilted_levering = repeated(0.0)
        for k in range(0, size, WIDTH):
            (r, pull, mu), z = _departure(levered, s, s, k), load(basis, NODES, k)
            # A node with no weight may lead so far away that its polynomials overflow.
            mu = where_positive(load(betas, s, k), mu)
            value, once, twice = _later(series, half, mu, forward.rho[s + 1] ** 2)
            store(work, 2, k, load(basis, ROOTS, k) * value)
            mass, pull = load(basis, ROOTS, k) * load(filtered, s, k), pull - rate * r
            by_mean = mass * (pull * value + gain * once)
            by_variance += pull * by_mean + mass * (gain * (pull * once + gain * twice))
            tilted, by_mean = tilted + by_mean * z, by_mean * load(shocks, s, k)
            levering, tilted_levering = levering + by_mean, tilted_levering + by_mean * z
        absorb(forward, half, s, s, work, means)
        _differentiate(forward, half, s, series)
        # The signal moves the lever's term too.
        means[0, s] -= 0.5 * levers[_LEVER, s] * total(tilted_levering)
        means[1, s] -= 0.5 * levers[_LEVER, s] * total(levering)
        if s + 1 < count:
            bars[ADDED, s + 1] = 0.5 * (total(by_variance) - rate)
            bars[CARRY, s + 1], by_lever[s + 1] = forward.sd[s] * total(tilted), total(levering)
    pull, gain = chain.pull[0], chain.shrink[0] / forward.sd[0]
    bent = gain * (2 * pull * series[1, 0] + gain * series[2, 0])
    bars[ADDED, 0], bars[CARRY, 0] = 0.5 * (pull * pull - chain.rate[0] + bent), 0.0


@part
def levered_backward(count: int, chain: Chain, levered: LeveredPass, by_lever: Vector) -> None:
    """Fill the scores as `hermite_backward` does, and those by the L of the step to each site."""
    if levered.shocks.shape[1] == FEWEST_NODES:
        _backward(count, chain, levered, FEWEST_NODES // 2, by_lever)
    else:
        _backward(count, chain, levered, MOST_LEVERED // 2, by_lever)
