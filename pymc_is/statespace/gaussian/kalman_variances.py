"""The variance recursions of the Kalman filter and smoother, which all paths and draws share.

They are those of Durbin and Koopman (2012), written in a site's curvature c in place of its
variance 1 / c. They divide only by 1 + c f, so c may be zero or negative. Z is a site's row of the
design, T the transition and R the noise. Their record has P and N, where `record_places` says.
"""

import numpy as np

from pymc_is.native.kernels.blocks import (
    add_mix,
    add_outer,
    copy_rows,
    mix,
    mix_each,
    zero_square,
)
from pymc_is.native.kernels.jit import borrowing
from pymc_is.native.kernels.linking import Indices, Matrix, part
from pymc_is.native.kernels.rows import add, assign, combine, dot, fill, zero_rows
from pymc_is.observations.sites import CURVATURE
from pymc_is.statespace.gaussian.arrays import (
    SMALLEST_PIVOT,
    Layout,
    Moments,
    System,
    at,
    length_of,
    record_places,
)
from pymc_is.statespace.gaussian.transition import add_symmetric, sandwich, transition_of


@part
def full_design(system: System, layout: Layout) -> Matrix:
    """Return the design with a column for every state."""
    full = zero_rows(len(system.design), system.start.size)
    for s in range(len(full)):
        for k in range(layout.loaded.size):
            full[s, layout.loaded[k]] = system.design[s, k]
    return full


@borrowing
def _span(states: Indices) -> tuple[int, int]:
    """Return the first of some states, and the one after the last."""
    low, high = states[0], 0
    for k in range(states.size):
        low, high = min(low, states[k]), max(high, states[k] + 1)
    return low, high


@borrowing
def add_shocks(p: Matrix, rows: Indices, starts: Indices, noise: Matrix, t: int) -> None:
    """Add the variance of time t's shocks."""
    now = at(t, noise)
    for k in range(starts.size - 1):
        for e in range(starts[k], starts[k + 1]):
            for other in range(starts[k], starts[k + 1]):
                p[rows[e], rows[other]] += noise[now, e] * noise[now, other]


@borrowing
def symmetrise(x: Matrix, t: int) -> None:
    """Now and then remove rounding's asymmetry, which an explosive transition would magnify."""
    if t % 16 == 15:
        for i in range(x.shape[0]):
            for k in range(i):
                x[i, k] = x[k, i]


@borrowing
def add_entries(
    out: Matrix, t: int, a: float, x: Matrix, rows: Indices, y: Matrix, slot: int, columns: Indices
) -> None:
    """Add to time t's row some entries of a X Y', where Y is the block that starts at slot."""
    now = at(t, out)
    for e in range(rows.size):
        out[now, e] += a * dot(x, rows[e], y, slot + columns[e])


@borrowing
def add_loaded(
    out: Matrix, s: int, a: float, x: Matrix, slot: int, loaded: Indices, y: Matrix, i: int
) -> None:
    """Add to site s's row the loaded entries of a X y[i], where X is the block at slot."""
    now = at(s, out)
    for k in range(loaded.size):
        out[now, k] += a * dot(x, slot + loaded[k], y, i)


@borrowing
def add_loaded_row(out: Matrix, s: int, a: float, x: Matrix, i: int, loaded: Indices) -> None:
    """Add to site s's row the loaded entries of a x[i]."""
    now = at(s, out)
    for k in range(loaded.size):
        out[now, k] += a * x[i, loaded[k]]


@part
def filter_variances(
    system: System, layout: Layout, sites: Matrix, moments: Moments, record: Matrix, keep: bool
) -> bool:
    """Fill each site's k, f, ι and g. Return False if the model is improper.

    The state's variance P starts at root root'. A site and then a transition give

        k = P Z',    f = Z k,    ι = 1 / (1 + c f),    g = c ι,    P ← P - g k k',
        P ← T P T' + R R'.
    """
    design, noise, root = system.design, system.noise, system.root
    m, starts, loaded, gain = system.start.size, layout.starts, layout.loaded, moments.gain
    z, forward = full_design(system, layout), transition_of(system, layout, False, True)
    p, shocks, half = zero_rows(m, m), zero_rows(m, m), zero_square(m)
    places, keep = record_places(system, layout), keep and layout.matrices_move > 0
    is_shocked = np.zeros(m, np.bool_)
    for i in layout.noise_rows:
        is_shocked[i] = True
    shocked = is_shocked.nonzero()[0]
    for i in range(m):
        for k in range(m):
            half[k, i] = root[i, k]
    mix_each(p, 0, m, root, 0, half, 0, m)
    for t in range(length_of(layout)):
        for s in range(starts[t], starts[t + 1]):
            if keep:
                copy_rows(record, places.filter_at_site + s * m, p, m)
            mix(gain, s, design, at(s, design), p, 0, loaded)
            f = dot(gain, s, z, at(s, z))
            pivot = 1.0 + sites[CURVATURE, s] * f
            if not pivot > SMALLEST_PIVOT:
                return False
            g = sites[CURVATURE, s] / pivot
            moments.prior[s], moments.shrink[s], moments.rate[s] = f, 1.0 / pivot, g
            add_outer(p, 0, m, -g, gain, s, gain, s)
        if keep:
            copy_rows(record, places.filter_at_step + t * m, p, m)
        if t < len(noise):
            for k in range(shocked.size):
                fill(shocks, shocked[k], 0.0)
            add_shocks(shocks, layout.noise_rows, layout.noise_starts, noise, t)
        sandwich(p, forward, t, half)
        for k in range(shocked.size):
            add(p, shocked[k], 1.0, shocks, shocked[k])
        symmetrise(p, t)
    return True


@part
def filter_variances_pullback(
    system: System,
    layout: Layout,
    moments: Moments,
    record: Matrix,
    bars: Moments,
    site_bars: Matrix,
    gradient: System,
) -> None:
    """Reverse `filter_variances`."""
    design, noise, root = system.design, system.noise, system.root
    loaded, rows, columns = layout.loaded, layout.rows, layout.columns
    noise_rows, noise_starts, noise_bar = layout.noise_rows, layout.noise_starts, gradient.noise
    m, starts, gain, gain_bar = system.start.size, layout.starts, moments.gain, bars.gain
    z, (low, high) = full_design(system, layout), _span(loaded)
    backward = transition_of(system, layout, True, not layout.matrices_move)
    p_bar, half, p_bar_k = zero_rows(m, m), zero_square(m), zero_rows(1, m)
    places = record_places(system, layout)
    for t in range(length_of(layout) - 1, -1, -1):
        now = at(t, noise)
        for k in range(noise_starts.size - 1):
            for e in range(noise_starts[k], noise_starts[k + 1]):
                for other in range(noise_starts[k], noise_starts[k + 1]):
                    both = p_bar[noise_rows[e], noise_rows[other]]
                    noise_bar[now, e] += 2 * both * noise[now, other]
        sandwich(p_bar, backward, t, half)
        if layout.matrices_move:
            slot = places.filter_at_step + t * m
            add_entries(gradient.transition, t, 2.0, half, rows, record, slot, columns)
        for s in range(starts[t + 1] - 1, starts[t] - 1, -1):
            now, f, iota, g = at(s, design), moments.prior[s], moments.shrink[s], moments.rate[s]
            mix(p_bar_k, 0, gain, s, p_bar, 0, m)
            g_bar, iota_bar = bars.rate[s] - dot(p_bar_k, 0, gain, s), bars.shrink[s]
            site_bars[CURVATURE, s] += iota * iota * (g_bar - f * iota_bar)
            f_bar = bars.prior[s] - g * (g * g_bar + iota * iota_bar)
            # k̄ += f̄ Z' - 2 g P̄ k,    P̄ += (k̄ Z + Z' k̄') / 2
            add(gain_bar, s, -2 * g, p_bar_k, 0)
            add(gain_bar, s, f_bar, z, now)
            assign(p_bar_k, 0, 0.5, gain_bar, s)
            add_symmetric(p_bar, p_bar_k, 0, z, now, low, high)
            if layout.matrices_move:
                slot = places.filter_at_site + s * m
                add_loaded(gradient.design, s, 1.0, record, slot, loaded, gain_bar, s)
                add_loaded_row(gradient.design, s, f_bar, gain, s, loaded)
    for i in range(m):
        for k in range(m):
            for other in range(m):
                gradient.root[i, k] += 2 * p_bar[i, other] * root[other, k]


@part
def smooth_variances(
    system: System, layout: Layout, moments: Moments, record: Matrix, keep: bool
) -> None:
    """Fill each site's N k, and take off its signal's variance what the later sites tell.

    N starts at 0 after the last time. Going back, a transition and then a site give

        N ← T' N T,
        variance ← variance - ι² k' N k,        N ← g Z' Z + (I - g k Z)' N (I - g k Z).
    """
    design, (low, high) = system.design, _span(layout.loaded)
    m, starts, gain, pull = system.start.size, layout.starts, moments.gain, moments.pull
    z, backward = full_design(system, layout), transition_of(system, layout, True, True)
    n, half, update = zero_rows(m, m), zero_square(m), zero_rows(1, m)
    places = record_places(system, layout)
    for t in range(length_of(layout) - 1, -1, -1):
        if keep and layout.matrices_move:
            copy_rows(record, places.smoother_at_step + t * m, n, m)
        sandwich(n, backward, t, half)
        for s in range(starts[t + 1] - 1, starts[t] - 1, -1):
            if keep:
                copy_rows(record, s * m, n, m)
            now, iota, g = at(s, design), moments.shrink[s], moments.rate[s]
            mix(pull, s, gain, s, n, 0, m)
            known = dot(pull, s, gain, s)
            moments.variance[s] -= iota * iota * known
            # N += v Z + Z' v', with v = -g N k + g (1 + g k' N k) Z' / 2
            combine(update, 0, -g, pull, s, 0.5 * g * (1.0 + g * known), z, now)
            add_symmetric(n, update, 0, z, now, low, high)
        symmetrise(n, t)


@part
def smooth_variances_pullback(
    system: System,
    layout: Layout,
    moments: Moments,
    record: Matrix,
    bars: Moments,
    gradient: System,
) -> None:
    """Reverse `smooth_variances`, and the variance ι f that it starts from."""
    design, loaded, rows, columns = system.design, layout.loaded, layout.rows, layout.columns
    m, starts, gain, pull = system.start.size, layout.starts, moments.gain, moments.pull
    z = full_design(system, layout)
    forward = transition_of(system, layout, False, not layout.matrices_move)
    n_bar, half, n_bar_z, update = zero_rows(m, m), zero_square(m), zero_rows(1, m), zero_rows(1, m)
    places, gain_bar, pull_bar = record_places(system, layout), bars.gain, bars.pull
    for t in range(length_of(layout)):
        for s in range(starts[t], starts[t + 1]):
            now, iota, g, v_bar = at(s, z), moments.shrink[s], moments.rate[s], bars.variance[s]
            mix(n_bar_z, 0, design, now, n_bar, 0, loaded)
            known, along = dot(pull, s, gain, s), dot(n_bar_z, 0, z, now)
            if layout.matrices_move:
                add_loaded_row(gradient.design, s, 2 * g * (1 + g * known), n_bar_z, 0, loaded)
                add_loaded(gradient.design, s, -2 * g, n_bar, 0, loaded, pull, s)
            known_bar = g * g * along - iota * iota * v_bar
            bars.rate[s] += (1 + 2 * g * known) * along - 2 * dot(n_bar_z, 0, pull, s)
            bars.prior[s] += iota * v_bar
            bars.shrink[s] += (moments.prior[s] - 2 * iota * known) * v_bar
            # With v = -g N̄ Z' + (known_bar k + pull_bar) / 2,
            # N̄ += v k' + k v',    k̄ += known_bar N k + 2 N v
            combine(update, 0, -g, n_bar_z, 0, 0.5 * known_bar, gain, s)
            add(update, 0, 0.5, pull_bar, s)
            add_symmetric(n_bar, update, 0, gain, s, 0, m)
            add(gain_bar, s, known_bar, pull, s)
            add_mix(gain_bar, s, 2.0, update, 0, record, s * m, m)
        sandwich(n_bar, forward, t, half)
        if layout.matrices_move:
            slot = places.smoother_at_step + t * m
            add_entries(gradient.transition, t, 2.0, half, columns, record, slot, rows)
