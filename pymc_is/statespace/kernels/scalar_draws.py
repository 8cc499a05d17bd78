"""The draws of `sweep` for one state, with each site's steps multiplied out.

With ι = 1 / (1 + c f), a site scales a draw's filtered state e by √ι. Its signal is z √ι e + ι M r,
and it turns the cumulant r into ι r - z² k e, where k = c ι / (1 + √ι).
"""

import math

from pymc_is.statespace.kernels.arrays import Moments, System, at
from pymc_is.statespace.kernels.linking import Matrix, part
from pymc_is.statespace.kernels.rows import add, assign, combine, dot, fill, zero_rows


@part
def draw_scalar(
    system: System, moments: Moments, shocks: Matrix, out: Matrix, tape: Matrix, keep: bool
) -> None:
    """Fill the signal's deviations and, if ``keep``, a tape of each site's e and then its r."""
    design, transition, noise = system[1:4]
    count, series, sources = system.offset.size, design.shape[1], noise.shape[1]
    states, cumulants = (tape, tape[count:]) if keep else (out, zero_rows(1, out.shape[1]))
    assign(states, 0, system.root[0, 0], shocks, shocks.shape[0] - 1)
    t = j = 0
    for s in range(count - 1):
        root, j = math.sqrt(moments.shrink[s]), j + 1
        assign(
            states,
            s + 1,
            root * (transition[at(t, transition), 0] if j == series else 1.0),
            states,
            s,
        )
        if j == series:
            for k in range(sources):
                add(states, s + 1, noise[at(t, noise), k], shocks, t * sources + k)
            t, j = t + 1, 0
    work = zero_rows(1, out.shape[1])
    fill(cumulants, keep * (count - 1), 0.0)
    for s in range(count - 1, -1, -1):
        z, iota, now = design[at(t, design), j, 0], moments.shrink[s], keep * s
        root = math.sqrt(iota)
        phi = transition[at(t - 1, transition), 0] if j == 0 and t > 0 else 1.0
        pull = -phi * z * z * moments.rate[s] / (1 + root)
        combine(work, 0, phi * iota, cumulants, now, pull, states, s)
        combine(out, s, z * root, states, s, iota * moments.gain[s, 0], cumulants, now)
        if s:
            assign(cumulants, now - keep, 1.0, work, 0)
        t, j = (t, j - 1) if j else (t - 1, series - 1)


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
    design, transition, noise = system[1:4]
    count, series, sources = system.offset.size, design.shape[1], noise.shape[1]
    # Two rows take turns to hold the derivative by r.
    work = zero_rows(2, out_bar.shape[1])
    t = j = 0
    for s in range(count):
        z, iota, m, now = design[at(t, design), j, 0], moments.shrink[s], moments.gain[s, 0], s % 2
        root = math.sqrt(iota)
        k = moments.rate[s] / (1 + root)
        out_e, out_r = dot(out_bar, s, tape, s), dot(out_bar, s, tape, count + s)
        next_e, next_r = dot(work, now, tape, s), dot(work, now, tape, count + s)
        phi = 1.0
        if j == 0 and t > 0:
            phi = transition[at(t - 1, transition), 0]
            gradient.transition[at(t - 1, transition), 0] += iota * next_r - z * z * k * next_e
        rate_bar = -phi * z * z * next_e / (1 + root)
        gradient.design[at(t, design), j, 0] += root * out_e - 2 * phi * z * k * next_e
        bars.gain[s, 0] += iota * out_r
        bars.rate[s] += rate_bar
        bars.shrink[s] += m * out_r + phi * next_r + (z * out_e - k * rate_bar) / (2 * root)
        combine(work, 1 - now, phi * iota, work, now, iota * m, out_bar, s)
        combine(out_bar, s, z * root, out_bar, s, -phi * z * z * k, work, now)
        t, j = (t, j + 1) if j < series - 1 else (t + 1, 0)
    t, j = count // series - 1, series - 1
    for s in range(count - 2, -1, -1):
        t, j = (t, j - 1) if j else (t - 1, series - 1)
        root, carried, phi = math.sqrt(moments.shrink[s]), dot(out_bar, s + 1, tape, s), 1.0
        if j == series - 1:
            phi = transition[at(t, transition), 0]
            gradient.transition[at(t, transition), 0] += root * carried
            for i in range(sources):
                gradient.noise[at(t, noise), i] += dot(out_bar, s + 1, shocks, t * sources + i)
        bars.shrink[s] += phi * carried / (2 * root)
        add(out_bar, s, phi * root, out_bar, s + 1)
    gradient.root[0, 0] += dot(out_bar, 0, shocks, shocks.shape[0] - 1)
