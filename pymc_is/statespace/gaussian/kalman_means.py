"""The linear recursions of the Kalman filter and smoother, for many paths at once.

Each column holds one path: a smoothed mean, the effect of one δ, or a draw. Draws follow the
ensemble square-root filter: a path from the prior is shrunk at each site by a rate that leaves it
with the filtered variance, and the usual backward pass spreads those corrections over earlier
times. That needs no noise for the observations, so the curvatures may be negative. It factorises no
variance, so it stays smooth when a standard deviation reaches zero. Only the signal is kept.
"""

from typing import NamedTuple

from pymc_is.native.kernels.jit import borrowing
from pymc_is.native.kernels.linking import Indices, Matrix, part
from pymc_is.native.kernels.rows import (
    add,
    assign_flushed,
    clear,
    combine,
    dot,
    empty_rows,
    zero_rows,
)
from pymc_is.statespace.gaussian.arrays import Layout, Moments, System, at, length_of
from pymc_is.statespace.gaussian.kalman_variances import multiply, store, times_design, times_row

#: Rows of the feedback.
RATE, SOURCE = range(2)
# Rows of scratch: the prediction u, the innovation w, the later sites' effect h, derivatives, and
# a row that is 1 in the first column alone.
_U, _W, _H, _W_BAR, _H_BAR, _FIRST = range(6)


class Paths(NamedTuple):
    """What `smooth_paths` reads and writes."""

    # (2, sites) a path's innovation is -rate u, plus the source in the first column.
    feedback: Matrix
    # (times × shocks, width) η. With no rows, the first column gets the intercept instead.
    shocks: Matrix
    state: Matrix  # (states, width) the first state, which becomes the cumulant r at the start
    signal: Matrix  # (sites, width) the result
    record: Matrix  # (`record_rows`, width) each a and then each r, or no rows if they are not kept


@borrowing
def advance(
    x: Matrix, rows: Indices, columns: Indices, values: Matrix, t: int, spare: Matrix
) -> None:
    """Replace x by a sparse matrix times x."""
    multiply(spare, rows, columns, values, t, x)
    for i in range(x.shape[0]):
        assign_flushed(x, i, spare, i)


@borrowing
def _innovation(work: Matrix, feedback: Matrix, s: int, u: Matrix, i: int) -> None:
    """Set the row w = source - rate u[i], in which only the first column has a source."""
    combine(work, _W, -feedback[RATE, s], u, i, feedback[SOURCE, s], work, _FIRST)


@part
def smooth_paths(system: System, layout: Layout, moments: Moments, paths: Paths) -> None:
    """Filter and smooth each path, with the gains of `filter_variances`.

    Going forward, a site and then a transition give

        u = Z a,    w = source - rate u,    a ← a + k w,
        a ← T a + (R η, or the intercept).

    Going back from r = 0, a transition and then a site give

        r ← T' r,
        h = k' r,    signal = u + f w + ι h,    r ← r + Z' (w - g h).

    Without shocks, the first column's predictions u are left in ``moments.error``.
    """
    (feedback, shocks, state, out, record), keep = paths, len(paths.record) > 0
    design, transition, noise, intercept = system[1:5]
    loaded, rows, columns = layout.loaded, layout.rows, layout.columns
    noise_rows, noise_starts = layout.noise_rows, layout.noise_starts
    m, starts, gain, base = state.shape[0], layout.starts, moments.gain, record.shape[0] // 2
    length, drawing = length_of(layout), shocks.shape[0] > 0
    spare, work = zero_rows(m, state.shape[1]), zero_rows(6, state.shape[1])
    work[_FIRST, 0] = 1.0
    for t in range(length):
        for s in range(starts[t], starts[t + 1]):
            if keep:
                store(record, (s + t) * m, state)
            times_design(out, s, design, s, loaded, state, 0)
            _innovation(work, feedback, s, out, s)
            for i in range(m):
                add(state, i, gain[s, i], work, _W)
            if not drawing:
                moments.error[s] = out[s, 0]
        if keep:
            store(record, (starts[t + 1] + t) * m, state)
        advance(state, rows, columns, transition, at(t, transition), spare)
        if drawing:
            for k in range(noise_starts.size - 1):
                for e in range(noise_starts[k], noise_starts[k + 1]):
                    size = noise[at(t, noise), e]
                    add(state, noise_rows[e], size, shocks, t * (noise_starts.size - 1) + k)
        else:
            for i in range(m):
                add(state, i, intercept[at(t, intercept), i], work, _FIRST)
    clear(state)
    for t in range(length - 1, -1, -1):
        if keep:
            store(record, base + (starts[t + 1] + t) * m, state)
        advance(state, columns, rows, transition, at(t, transition), spare)
        for s in range(starts[t + 1] - 1, starts[t] - 1, -1):
            if keep:
                store(record, base + (s + t) * m, state)
            times_row(work, _H, state, 0, m, gain, s)
            _innovation(work, feedback, s, out, s)
            add(out, s, moments.prior[s], work, _W)
            add(out, s, moments.shrink[s], work, _H)
            add(work, _W, -moments.rate[s], work, _H)
            for k in range(loaded.size):
                add(state, loaded[k], design[at(s, design), k], work, _W)


@part
def smooth_paths_pullback(
    system: System, layout: Layout, moments: Moments, paths: Paths, bars: Moments, gradient: System
) -> Matrix:
    """Reverse `smooth_paths`, and return the derivatives by the feedback.

    Here ``paths.signal`` and ``paths.state`` hold the derivatives by the signal and by r. The first
    is used up, and the second becomes the derivative by the first state.
    """
    feedback, shocks, state_bar, out_bar, record = paths
    feedback_bar = empty_rows(2, system.offset.size)
    design, transition, noise, intercept = system[1:5]
    loaded, rows, columns = layout.loaded, layout.rows, layout.columns
    noise_rows, noise_starts = layout.noise_rows, layout.noise_starts
    m, starts, gain, base = state_bar.shape[0], layout.starts, moments.gain, record.shape[0] // 2
    length, drawing = length_of(layout), shocks.shape[0] > 0
    spare, work = zero_rows(m, state_bar.shape[1]), zero_rows(6, state_bar.shape[1])
    work[_FIRST, 0] = 1.0
    for t in range(length):
        for s in range(starts[t], starts[t + 1]):
            now = at(s, design)
            slot, g = (s + t) * m, moments.rate[s]
            times_design(work, _U, design, s, loaded, record, slot)
            _innovation(work, feedback, s, work, _U)
            times_row(work, _H, record, base + slot, m, gain, s)
            times_design(work, _W_BAR, design, s, loaded, state_bar, 0)
            bars.prior[s] += dot(out_bar, s, work, _W)
            bars.shrink[s] += dot(out_bar, s, work, _H)
            bars.rate[s] -= dot(work, _W_BAR, work, _H)
            add(work, _W, -g, work, _H)
            for k in range(loaded.size):
                gradient.design[now, k] += dot(state_bar, loaded[k], work, _W)
            # h̄ = ι signal_bar - g w̄
            combine(work, _H_BAR, moments.shrink[s], out_bar, s, -g, work, _W_BAR)
            for i in range(m):
                bars.gain[s, i] += dot(work, _H_BAR, record, base + slot + i)
                add(state_bar, i, gain[s, i], work, _H_BAR)
            add(work, _W_BAR, moments.prior[s], out_bar, s)
            feedback_bar[RATE, s] = -dot(work, _W_BAR, work, _U)
            feedback_bar[SOURCE, s] = work[_W_BAR, 0]
            add(out_bar, s, -feedback[RATE, s], work, _W_BAR)
        now, slot = at(t, transition), base + (starts[t + 1] + t) * m
        for e in range(rows.size):
            gradient.transition[now, e] += dot(state_bar, columns[e], record, slot + rows[e])
        advance(state_bar, rows, columns, transition, now, spare)
    clear(state_bar)
    for t in range(length - 1, -1, -1):
        if drawing:
            for k in range(noise_starts.size - 1):
                for e in range(noise_starts[k], noise_starts[k + 1]):
                    shock = t * (noise_starts.size - 1) + k
                    gradient.noise[at(t, noise), e] += dot(state_bar, noise_rows[e], shocks, shock)
        else:
            for i in range(m):
                gradient.intercept[at(t, intercept), i] += state_bar[i, 0]
        now, slot = at(t, transition), (starts[t + 1] + t) * m
        for e in range(rows.size):
            gradient.transition[now, e] += dot(state_bar, rows[e], record, slot + columns[e])
        advance(state_bar, columns, rows, transition, now, spare)
        for s in range(starts[t + 1] - 1, starts[t] - 1, -1):
            now = at(s, design)
            slot = (s + t) * m
            times_design(work, _U, design, s, loaded, record, slot)
            _innovation(work, feedback, s, work, _U)
            times_row(work, _W_BAR, state_bar, 0, m, gain, s)
            for i in range(m):
                bars.gain[s, i] += dot(state_bar, i, work, _W)
            feedback_bar[RATE, s] -= dot(work, _W_BAR, work, _U)
            feedback_bar[SOURCE, s] += work[_W_BAR, 0]
            add(out_bar, s, -feedback[RATE, s], work, _W_BAR)
            if not drawing:
                add(out_bar, s, bars.error[s], work, _FIRST)
            for k in range(loaded.size):
                gradient.design[now, k] += dot(out_bar, s, record, slot + loaded[k])
                add(state_bar, loaded[k], design[now, k], out_bar, s)
    return feedback_bar
