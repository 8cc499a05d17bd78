"""The linear recursions of the Kalman filter and smoother, for many paths at once.

Each column holds one path: a smoothed mean, the effect of one δ, or a draw. Draws follow the
ensemble square-root filter: a path from the prior is shrunk at each site by a rate that leaves it
with the filtered variance, and the usual backward pass spreads those corrections over earlier
times. That needs no noise for the observations, so the curvatures may be negative. It factorises no
variance, so it stays smooth when a standard deviation reaches zero. Only the signal is kept.
"""

from typing import NamedTuple

from pymc_is.native.kernels.blocks import add_dots, add_outer, copy_rows, mix
from pymc_is.native.kernels.jit import borrowing
from pymc_is.native.kernels.linking import Matrix, Vector, part
from pymc_is.native.kernels.rows import add, assign, clear, combine, dot, empty_rows, zero_rows
from pymc_is.statespace.gaussian.arrays import Layout, Moments, System, at, length_of, record_places
from pymc_is.statespace.gaussian.kalman_variances import add_entries, add_loaded
from pymc_is.statespace.gaussian.transition import advance, transition_of

#: Rows of the feedback.
RATE, SOURCE = range(2)
# Rows of scratch: the innovation w, the later sites' effect h, their derivatives, and a row that is
# 1 in the first column alone.
_W, _H, _W_BAR, _H_BAR, _FIRST = range(5)


class Paths(NamedTuple):
    """What `smooth_paths` reads and writes."""

    # (2, sites) a path's innovation is -rate u, plus the source in the first column.
    feedback: Matrix
    # (times × shocks, width) η. With no rows, the first column gets the intercept instead.
    shocks: Matrix
    state: Matrix  # (states, width) the first state, which becomes the cumulant r at the start
    signal: Matrix  # (sites, width) the result
    record: Matrix  # r, u and a where `record_places` says, or no rows if they are not kept


@borrowing
def _innovation(work: Matrix, feedback: Matrix, s: int, u: Matrix, i: int) -> None:
    """Set the row w = source - rate u[i], in which only the first column has a source."""
    combine(work, _W, -feedback[RATE, s], u, i, feedback[SOURCE, s], work, _FIRST)


@part
def fill_prior_mean(system: System, layout: Layout, mean: Vector) -> None:
    """Fill each signal's mean before any site, with δ at zero."""
    design, intercept, m = system.design, system.intercept, system.start.size
    state, spare, signal, one = zero_rows(m, 1), zero_rows(m, 1), zero_rows(1, 1), zero_rows(1, 1)
    forward, one[0, 0] = transition_of(system, layout, False, True), 1.0
    for i in range(m):
        state[i, 0] = system.start[i]
    for t in range(length_of(layout)):
        for s in range(layout.starts[t], layout.starts[t + 1]):
            mix(signal, 0, design, at(s, design), state, 0, layout.loaded)
            mean[s] = system.offset[s] + signal[0, 0]
        advance(state, forward, t, spare)
        add_outer(state, 0, m, 1.0, intercept, at(t, intercept), one, 0)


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
    design, noise, intercept = system.design, system.noise, system.intercept
    loaded, noise_rows, noise_starts = layout.loaded, layout.noise_rows, layout.noise_starts
    m, starts, gain, places = len(state), layout.starts, moments.gain, record_places(system, layout)
    length, drawing, keep_all = (
        length_of(layout),
        len(shocks) > 0,
        keep and layout.matrices_move > 0,
    )
    spare, work = zero_rows(m, state.shape[1]), zero_rows(5, state.shape[1])
    work[_FIRST, 0], drifts = 1.0, not drawing and intercept.any()
    forward = transition_of(system, layout, False, True)
    for t in range(length):
        for s in range(starts[t], starts[t + 1]):
            if keep_all:
                copy_rows(record, places.filter_at_site + s * m, state, m)
            mix(out, s, design, at(s, design), state, 0, loaded)
            _innovation(work, feedback, s, out, s)
            add_outer(state, 0, m, 1.0, gain, s, work, _W)
            if keep:
                assign(record, places.prediction + s, 1.0, out, s)
            if not drawing:
                moments.error[s] = out[s, 0]
        if keep_all:
            copy_rows(record, places.filter_at_step + t * m, state, m)
        advance(state, forward, t, spare)
        for k in range(noise_starts.size - 1 if drawing else 0):
            for e in range(noise_starts[k], noise_starts[k + 1]):
                size = noise[at(t, noise), e]
                add(state, noise_rows[e], size, shocks, t * (noise_starts.size - 1) + k)
        if drifts:
            add_outer(state, 0, m, 1.0, intercept, at(t, intercept), work, _FIRST)
    clear(state)
    backward = transition_of(system, layout, True, True)
    for t in range(length - 1, -1, -1):
        if keep_all:
            copy_rows(record, places.smoother_at_step + t * m, state, m)
        advance(state, backward, t, spare)
        for s in range(starts[t + 1] - 1, starts[t] - 1, -1):
            if keep:
                copy_rows(record, s * m, state, m)
            mix(work, _H, gain, s, state, 0, m)
            _innovation(work, feedback, s, out, s)
            add(out, s, moments.prior[s], work, _W)
            add(out, s, moments.shrink[s], work, _H)
            add(work, _W, -moments.rate[s], work, _H)
            add_outer(state, 0, loaded, 1.0, design, at(s, design), work, _W)


@part
def smooth_paths_pullback(
    system: System, layout: Layout, moments: Moments, paths: Paths, bars: Moments, gradient: System
) -> Matrix:
    """Reverse `smooth_paths`, and return the derivatives by the feedback.

    Here ``paths.signal`` and ``paths.state`` hold the derivatives by the signal and by r. The first
    is used up, and the second becomes the derivative by the first state.
    """
    feedback, shocks, state_bar, out_bar, record = paths
    feedback_bar, places = empty_rows(2, system.offset.size), record_places(system, layout)
    design, noise, intercept = system.design, system.noise, system.intercept
    loaded, rows, columns = layout.loaded, layout.rows, layout.columns
    noise_rows, noise_starts = layout.noise_rows, layout.noise_starts
    m, starts, gain, gain_bar = len(state_bar), layout.starts, moments.gain, bars.gain
    length, drawing = length_of(layout), len(shocks) > 0
    forward = transition_of(system, layout, False, True)
    spare, work = zero_rows(m, state_bar.shape[1]), zero_rows(5, state_bar.shape[1])
    work[_FIRST, 0] = 1.0
    for t in range(length):
        for s in range(starts[t], starts[t + 1]):
            u, g = places.prediction + s, moments.rate[s]
            _innovation(work, feedback, s, record, u)
            mix(work, _H, gain, s, record, s * m, m)
            mix(work, _W_BAR, design, at(s, design), state_bar, 0, loaded)
            bars.prior[s] += dot(out_bar, s, work, _W)
            bars.shrink[s] += dot(out_bar, s, work, _H)
            bars.rate[s] -= dot(work, _W_BAR, work, _H)
            if layout.matrices_move:
                add(work, _W, -g, work, _H)
                add_loaded(gradient.design, s, 1.0, state_bar, 0, loaded, work, _W)
            # h̄ = ι signal_bar - g w̄
            combine(work, _H_BAR, moments.shrink[s], out_bar, s, -g, work, _W_BAR)
            add_outer(state_bar, 0, m, 1.0, gain, s, work, _H_BAR)
            add_dots(gain_bar, s, 1.0, record, s * m, m, work, _H_BAR)
            add(work, _W_BAR, moments.prior[s], out_bar, s)
            feedback_bar[RATE, s] = -dot(work, _W_BAR, record, u)
            feedback_bar[SOURCE, s] = work[_W_BAR, 0]
            add(out_bar, s, -feedback[RATE, s], work, _W_BAR)
        if layout.matrices_move:
            slot = places.smoother_at_step + t * m
            add_entries(gradient.transition, t, 1.0, state_bar, columns, record, slot, rows)
        advance(state_bar, forward, t, spare)
    clear(state_bar)
    backward = transition_of(system, layout, True, True)
    for t in range(length - 1, -1, -1):
        for k in range(noise_starts.size - 1 if drawing else 0):
            for e in range(noise_starts[k], noise_starts[k + 1]):
                shock = t * (noise_starts.size - 1) + k
                gradient.noise[at(t, noise), e] += dot(state_bar, noise_rows[e], shocks, shock)
        if layout.matrices_move:
            for i in range(0 if drawing else m):
                gradient.intercept[at(t, intercept), i] += state_bar[i, 0]
            slot = places.filter_at_step + t * m
            add_entries(gradient.transition, t, 1.0, state_bar, rows, record, slot, columns)
        advance(state_bar, backward, t, spare)
        for s in range(starts[t + 1] - 1, starts[t] - 1, -1):
            u = places.prediction + s
            _innovation(work, feedback, s, record, u)
            mix(work, _W_BAR, gain, s, state_bar, 0, m)
            add_dots(gain_bar, s, 1.0, state_bar, 0, m, work, _W)
            feedback_bar[RATE, s] -= dot(work, _W_BAR, record, u)
            feedback_bar[SOURCE, s] += work[_W_BAR, 0]
            add(out_bar, s, -feedback[RATE, s], work, _W_BAR)
            if not drawing:
                add(out_bar, s, bars.error[s], work, _FIRST)
            add_outer(state_bar, 0, loaded, 1.0, design, at(s, design), out_bar, s)
            if layout.matrices_move:
                slot = places.filter_at_site + s * m
                add_loaded(gradient.design, s, 1.0, record, slot, loaded, out_bar, s)
    return feedback_bar
