"""The variance recursions of the Kalman filter and smoother, which all paths and draws share.

They are those of Durbin and Koopman (2012), written in a site's curvature c in place of its
variance 1 / c. They divide only by 1 + c f, so c may be zero or negative. Z is a site's row of the
design, T the transition and R the noise. A record is (2 (sites + times) × states, states). Its
first half has P before each site and each transition, and its second half has N.
"""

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
)

# Rows of scratch: the design's row Z, N k or P̄ k, and the vector v of a symmetric update.
_DESIGN, _TIMES_GAIN, _UPDATE = range(3)


@borrowing
def multiply(
    out: Matrix, rows: Indices, columns: Indices, values: Matrix, t: int, x: Matrix
) -> None:
    """Set ``out`` to a sparse matrix times ``x``. Swap rows and columns for its transpose."""
    for i in range(out.shape[0]):
        fill(out, i, 0.0)
    for e in range(rows.size):
        add(out, rows[e], values[t, e], x, columns[e])


@borrowing
def store(record: Matrix, slot: int, x: Matrix) -> None:
    """Copy a block of rows to the record, from row ``slot`` on."""
    for i in range(x.shape[0]):
        assign(record, slot + i, 1.0, x, i)


@borrowing
def sandwich(
    x: Matrix, rows: Indices, columns: Indices, values: Matrix, t: int, a: Matrix, half: Matrix
) -> None:
    """Replace a symmetric X by T X T', leaving X T' in ``half``."""
    multiply(a, rows, columns, values, t, x)
    for i in range(x.shape[0]):
        for k in range(i + 1):
            half[k, i], half[i, k] = a[i, k], a[k, i]
    multiply(x, rows, columns, values, t, half)


@borrowing
def add_outer(x: Matrix, y: Matrix, i: int, z: Matrix, j: int) -> None:
    """Add the outer product of y[i] and z[j], and its transpose."""
    for k in range(x.shape[0]):
        add(x, k, y[i, k], z, j)
        add(x, k, z[j, k], y, i)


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
def times_design(
    out: Matrix, i: int, design: Matrix, s: int, loaded: Indices, x: Matrix, slot: int
) -> None:
    """Set ``out[i]`` to site s's row of the design times the block of x that starts at slot."""
    row = at(s, design)
    assign(out, i, design[row, 0], x, slot + loaded[0])
    for k in range(1, loaded.size):
        add(out, i, design[row, k], x, slot + loaded[k])


@borrowing
def times_row(out: Matrix, i: int, matrix: Matrix, slot: int, m: int, x: Matrix, j: int) -> None:
    """Set ``out[i]`` to x[j] times the block of m rows that starts at slot."""
    assign(out, i, x[j, 0], matrix, slot)
    for k in range(1, m):
        add(out, i, x[j, k], matrix, slot + k)


@part
def filter_variances(
    system: System, layout: Layout, sites: Matrix, moments: Moments, record: Matrix, keep: bool
) -> bool:
    """Fill each site's k, f, ι and g. Return False if the model is improper.

    The state's variance P starts at root root'. A site and then a transition give

        k = P Z',    f = Z k,    ι = 1 / (1 + c f),    g = c ι,    P ← P - g k k',
        P ← T P T' + R R'.
    """
    design, transition, noise, root = system.design, system.transition, system.noise, system.root
    loaded, rows, columns = layout.loaded, layout.rows, layout.columns
    noise_rows, noise_starts = layout.noise_rows, layout.noise_starts
    m, starts, gain = system.start.size, layout.starts, moments.gain
    p, a, half = zero_rows(m, m), zero_rows(m, m), zero_rows(m, m)
    for i in range(m):
        for k in range(m):
            a[k, i] = root[i, k]
    for i in range(m):
        for k in range(m):
            add(p, i, root[i, k], a, k)
    for t in range(length_of(layout)):
        for s in range(starts[t], starts[t + 1]):
            now = at(s, design)
            if keep:
                store(record, (s + t) * m, p)
            times_design(gain, s, design, s, loaded, p, 0)
            f = 0.0
            for k in range(loaded.size):
                f += design[now, k] * gain[s, loaded[k]]
            pivot = 1.0 + sites[CURVATURE, s] * f
            if not pivot > SMALLEST_PIVOT:
                return False
            g = sites[CURVATURE, s] / pivot
            moments.prior[s], moments.shrink[s], moments.rate[s] = f, 1.0 / pivot, g
            for i in range(m):
                add(p, i, -g * gain[s, i], gain, s)
        if keep:
            store(record, (starts[t + 1] + t) * m, p)
        sandwich(p, rows, columns, transition, at(t, transition), a, half)
        add_shocks(p, noise_rows, noise_starts, noise, t)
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
    design, transition, noise, root = system.design, system.transition, system.noise, system.root
    loaded, rows, columns = layout.loaded, layout.rows, layout.columns
    noise_rows, noise_starts = layout.noise_rows, layout.noise_starts
    m, starts, gain, gain_bar = system.start.size, layout.starts, moments.gain, bars.gain
    p_bar, a, half, work = zero_rows(m, m), zero_rows(m, m), zero_rows(m, m), zero_rows(3, m)
    for t in range(length_of(layout) - 1, -1, -1):
        now = at(t, noise)
        for k in range(noise_starts.size - 1):
            for e in range(noise_starts[k], noise_starts[k + 1]):
                for other in range(noise_starts[k], noise_starts[k + 1]):
                    both = p_bar[noise_rows[e], noise_rows[other]]
                    gradient.noise[now, e] += 2 * both * noise[now, other]
        now, slot = at(t, transition), (starts[t + 1] + t) * m
        sandwich(p_bar, columns, rows, transition, now, a, half)
        for e in range(rows.size):
            gradient.transition[now, e] += 2 * dot(half, rows[e], record, slot + columns[e])
        for s in range(starts[t + 1] - 1, starts[t] - 1, -1):
            now = at(s, design)
            f, iota, g = moments.prior[s], moments.shrink[s], moments.rate[s]
            times_row(work, _TIMES_GAIN, p_bar, 0, m, gain, s)
            g_bar, iota_bar = bars.rate[s] - dot(work, _TIMES_GAIN, gain, s), bars.shrink[s]
            site_bars[CURVATURE, s] += iota * iota * (g_bar - f * iota_bar)
            f_bar = bars.prior[s] - g * (g * g_bar + iota * iota_bar)
            for k in range(loaded.size):
                work[_DESIGN, loaded[k]] = 0.5 * design[now, k]
            # k̄ += f̄ Z' - 2 g P̄ k, with Z halved for the symmetric update P̄ += (k̄ Z + Z' k̄') / 2
            add(gain_bar, s, -2 * g, work, _TIMES_GAIN)
            add(gain_bar, s, 2 * f_bar, work, _DESIGN)
            for k in range(loaded.size):
                through_gain = dot(gain_bar, s, record, (s + t) * m + loaded[k])
                gradient.design[now, k] += f_bar * gain[s, loaded[k]] + through_gain
            add_outer(p_bar, gain_bar, s, work, _DESIGN)
    for i in range(m):
        for k in range(m):
            for other in range(m):
                gradient.root[i, k] += 2 * p_bar[i, other] * root[other, k]


@part
def smooth_variances(
    system: System, layout: Layout, moments: Moments, record: Matrix, keep: bool
) -> None:
    """Fill the smoothed variance of each signal, given δ.

    N starts at 0 after the last time. Going back, a transition and then a site give

        N ← T' N T,
        variance = ι f - ι² k' N k,        N ← g Z' Z + (I - g k Z)' N (I - g k Z).
    """
    design, transition = system.design, system.transition
    loaded, rows, columns = layout.loaded, layout.rows, layout.columns
    m, starts, gain, base = system.start.size, layout.starts, moments.gain, record.shape[0] // 2
    n, a, half, work = zero_rows(m, m), zero_rows(m, m), zero_rows(m, m), zero_rows(3, m)
    for t in range(length_of(layout) - 1, -1, -1):
        if keep:
            store(record, base + (starts[t + 1] + t) * m, n)
        sandwich(n, columns, rows, transition, at(t, transition), a, half)
        for s in range(starts[t + 1] - 1, starts[t] - 1, -1):
            now = at(s, design)
            if keep:
                store(record, base + (s + t) * m, n)
            iota, g = moments.shrink[s], moments.rate[s]
            for k in range(loaded.size):
                work[_DESIGN, loaded[k]] = design[now, k]
            times_row(work, _TIMES_GAIN, n, 0, m, gain, s)
            known = dot(work, _TIMES_GAIN, gain, s)
            moments.variance[s] = iota * (moments.prior[s] - iota * known)
            # N += v Z + Z' v', with v = -g N k + g (1 + g k' N k) Z' / 2
            along_design = 0.5 * g * (1.0 + g * known)
            combine(work, _UPDATE, -g, work, _TIMES_GAIN, along_design, work, _DESIGN)
            add_outer(n, work, _UPDATE, work, _DESIGN)
        symmetrise(n, t)


@part
def smooth_variances_pullback(
    system: System,
    layout: Layout,
    moments: Moments,
    record: Matrix,
    pulls_bar: Matrix,
    bars: Moments,
    gradient: System,
) -> None:
    """Reverse `smooth_variances`. ``pulls_bar``, if it has rows, is the derivative by N gain."""
    design, transition = system.design, system.transition
    loaded, rows, columns = layout.loaded, layout.rows, layout.columns
    m, starts, gain, base = system.start.size, layout.starts, moments.gain, record.shape[0] // 2
    n_bar, a, half = zero_rows(m, m), zero_rows(m, m), zero_rows(m, m)
    n_bar_z, n_k, update = zero_rows(1, m), zero_rows(1, m), zero_rows(1, m)
    for t in range(length_of(layout)):
        for s in range(starts[t], starts[t + 1]):
            now = at(s, design)
            slot = base + (s + t) * m
            iota, g, v_bar = moments.shrink[s], moments.rate[s], bars.variance[s]
            times_design(n_bar_z, 0, design, s, loaded, n_bar, 0)
            times_row(n_k, 0, record, slot, m, gain, s)
            for i in range(m):
                add(bars.gain, s, -2 * g * n_bar_z[0, i], record, slot + i)
            known, along = dot(n_k, 0, gain, s), 0.0
            for k in range(loaded.size):
                along += design[now, k] * n_bar_z[0, loaded[k]]
                across = dot(n_bar, loaded[k], n_k, 0)
                own = (1 + g * known) * n_bar_z[0, loaded[k]]
                gradient.design[now, k] += 2 * g * (own - across)
            known_bar = g * g * along - iota * iota * v_bar
            bars.rate[s] += (1 + 2 * g * known) * along - 2 * dot(n_bar_z, 0, n_k, 0)
            bars.prior[s] += iota * v_bar
            bars.shrink[s] += (moments.prior[s] - 2 * iota * known) * v_bar
            add(bars.gain, s, 2 * known_bar, n_k, 0)
            # N̄ += v k' + k v', with v = -g N̄ Z' + known_bar k / 2 + pulls_bar / 2
            combine(update, 0, -g, n_bar_z, 0, 0.5 * known_bar, gain, s)
            if len(pulls_bar):
                add(update, 0, 0.5, pulls_bar, s)
            add_outer(n_bar, update, 0, gain, s)
        now, slot = at(t, transition), base + (starts[t + 1] + t) * m
        sandwich(n_bar, rows, columns, transition, now, a, half)
        for e in range(rows.size):
            gradient.transition[now, e] += 2 * dot(half, columns[e], record, slot + rows[e])
