"""Draws for one state, in one pass: given the sites, its deviations are still a Markov chain.

Let Ω be the precision that a site and all later ones give to its state, q the variance of the shock
that leads there, and κ = 1 / (1 + q Ω). Then x' = κ φ x + √κ shock.

Most of the time here goes on reading and writing memory. So if the shocks can be recovered from the
deviations, those overwrite the shocks and no tape is kept. `weigh_pullback` then runs the chain
backwards as it goes.
"""

import math

from pymc_is.native.kernels.linking import Matrix, part
from pymc_is.native.kernels.rows import add, assign, combine, dot, empty_rows, zero_rows
from pymc_is.statespace.gaussian.arrays import Moments, System, at, is_scalar
from pymc_is.statespace.gaussian.scalar_steps import (
    ADDED,
    CARRY,
    LOADING,
    site_steps,
    site_steps_pullback,
)

#: Rows of the chain: κ φ, and then Ω, κ and √κ.
LINK, _PRECISION, _SHARE, _ROOT = range(4)


@part
def _chain(steps: Matrix, moments: Moments, count: int) -> Matrix:
    chain, later, share = zero_rows(4, count + 1), 0.0, 0.0
    for s in range(count):
        chain[_PRECISION, s] = moments.rate[s] / moments.shrink[s] * steps[LOADING, s] ** 2
    for s in range(count - 1, -1, -1):
        later = chain[_PRECISION, s] + steps[CARRY, s + 1] ** 2 * later * share
        share = 1.0 / (1.0 + steps[ADDED, s] * later)
        chain[_PRECISION, s], chain[_SHARE, s] = later, share
    for s in range(count):
        chain[_ROOT, s] = math.sqrt(chain[_SHARE, s])
        chain[LINK, s] = chain[_SHARE, s] * steps[CARRY, s]
    return chain


@part
def _chain_pullback(
    system: System,
    moments: Moments,
    steps: Matrix,
    chain: Matrix,
    chain_bars: Matrix,
    step_bars: Matrix,
    bars: Moments,
    gradient: System,
) -> None:
    """Reverse `_chain` and `site_steps`, given the derivatives by the links and by √κ."""
    count, later_bar = system.offset.size, 0.0
    for s in range(count):
        root_bar = 0.5 * chain_bars[_ROOT, s] / chain[_ROOT, s]
        chain_bars[_SHARE, s] = steps[CARRY, s] * chain_bars[LINK, s] + root_bar
    for s in range(count):
        phi, later, share = steps[CARRY, s], chain[_PRECISION, s], chain[_SHARE, s]
        share_bar = share * share * chain_bars[_SHARE, s]
        step_bars[CARRY, s] += share * (chain_bars[LINK, s] + 2 * phi * later * later_bar)
        later_bar *= chain[LINK, s] ** 2
        step_bars[ADDED, s] -= later * (share_bar + later * later_bar)
        later_bar -= steps[ADDED, s] * share_bar
        chain_bars[_PRECISION, s] = later_bar
    for s in range(count):
        z, inverse = steps[LOADING, s], 1.0 / moments.shrink[s]
        pull = z * chain_bars[_PRECISION, s] * inverse
        step_bars[LOADING, s] += 2 * moments.rate[s] * pull
        bars.rate[s] += z * pull
        bars.shrink[s] -= z * pull * moments.rate[s] * inverse
    site_steps_pullback(system, step_bars, gradient)


@part
def draw_scalar(
    system: System, moments: Moments, shocks: Matrix, out: Matrix, tape: Matrix, keep: bool
) -> None:
    """Fill the signal's deviations (sites, lanes) and, if ``keep``, a tape of each site's state."""
    noise, count, series = system.noise, system.offset.size, system.design.shape[1]
    steps = site_steps(system)
    chain, states = _chain(steps, moments, count), tape if keep else empty_rows(1, out.shape[1])
    assign(states, 0, chain[_ROOT, 0] * system.root[0, 0], shocks, 0)
    t, j, shock = 0, 0, 1
    for s in range(count):
        now = keep * s
        if s:
            assign(states, now, chain[LINK, s], states, now - keep)
        if j == series:
            for k in range(noise.shape[1]):
                add(states, now, chain[_ROOT, s] * noise[at(t, noise), k], shocks, shock + k)
            t, j, shock = t + 1, 0, shock + noise.shape[1]
        assign(out, s, steps[LOADING, s], states, now)
        j += 1


@part
def draw_scalar_pullback(
    system: System,
    moments: Moments,
    shocks: Matrix,
    tape: Matrix,
    out_bar: Matrix,
    bars: Moments,
    gradient: System,
) -> None:
    """Reverse `draw_scalar`."""
    noise, count, series = system.noise, system.offset.size, system.design.shape[1]
    steps = site_steps(system)
    chain, state_bar = _chain(steps, moments, count), zero_rows(1, out_bar.shape[1])
    chain_bars, step_bars = zero_rows(4, count), zero_rows(4, count)
    for s in range(count - 1, -1, -1):
        t, j = divmod(s, series)
        step_bars[LOADING, s] = dot(out_bar, s, tape, s)
        combine(state_bar, 0, chain[LINK, s + 1], state_bar, 0, steps[LOADING, s], out_bar, s)
        chain_bars[LINK, s] = dot(state_bar, 0, tape, max(s - 1, 0))
        for k in range(noise.shape[1] if t and not j else 0):
            shocked = dot(state_bar, 0, shocks, 1 + (t - 1) * noise.shape[1] + k)
            gradient.noise[at(t - 1, noise), k] += chain[_ROOT, s] * shocked
            chain_bars[_ROOT, s] += noise[at(t - 1, noise), k] * shocked
    shocked = dot(state_bar, 0, shocks, 0)
    gradient.root[0, 0] += chain[_ROOT, 0] * shocked
    chain_bars[_ROOT, 0] = system.root[0, 0] * shocked
    _chain_pullback(system, moments, steps, chain, chain_bars, step_bars, bars, gradient)


@part
def recoverable_chain(system: System, moments: Moments) -> Matrix:
    """Return the chain if the deviations show each shock clearly, and else no rows."""
    count, nothing = system.offset.size, empty_rows(0, 1)
    if not (is_scalar(system) and system.design.size == 1 and system.noise.shape[1] == 1):
        return nothing
    steps, faint = site_steps(system), 0
    for s in range(count):
        faint += not steps[LOADING, s] ** 2 * steps[ADDED, s] > 1e-10 * moments.prior[s] + 1e-100
    return nothing if faint else _chain(steps, moments, count)


@part
def recovered_pullback(
    system: System, moments: Moments, chain: Matrix, inner: Matrix, bars: Moments, gradient: System
) -> None:
    """Reverse `draw_scalar` from the products that `weigh_pullback` leaves in ``inner``."""
    count, steps = system.offset.size, site_steps(system)
    chain_bars, step_bars = zero_rows(4, count), zero_rows(4, count)
    for s in range(count):
        shocked = inner[0, s] - chain[LINK, s] * inner[1, s]
        chain_bars[LINK, s], chain_bars[_ROOT, s] = inner[1, s], shocked / chain[_ROOT, s]
        step_bars[ADDED, s] = 0.5 * shocked / steps[ADDED, s]
        # The loading is the same at all sites, so only the sum matters.
        step_bars[LOADING, s] = shocked / steps[LOADING, s]
    _chain_pullback(system, moments, steps, chain, chain_bars, step_bars, bars, gradient)
