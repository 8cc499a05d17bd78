"""The smoother's backward recursion within one tile of sites, from which `correlations` are made.

Going back, a site and then each transition give

    h = k' r,    result = ι h / sd,    r ← r - g Z' h,        r ← T' r.

A *seeded* sweep starts from r = 0, and each site adds its row of ``Factors.ends`` to a column of
its own. Its results are the correlations within the tile, given δ. The other kind starts from the
identity. It gives the tile's ``Factors.gains`` and ``Factors.across``. A sweep starts at its tile's
last site, and ends at the previous tile's.
"""

from typing import NamedTuple

from pymc_is.native.kernels.blocks import add_dots, add_outer, copy_rows, mix
from pymc_is.native.kernels.linking import Matrix, Vector, part
from pymc_is.native.kernels.rows import assign, combine, dot, empty_rows, zero_rows
from pymc_is.statespace.gaussian.arrays import Adjoints, Layout, Moments, System, at, time_of
from pymc_is.statespace.gaussian.kalman_variances import add_entries, add_loaded
from pymc_is.statespace.gaussian.transition import advance, transition_of

#: A tile is this many consecutive sites, one to a column.
TILE = 32
# Rows of scratch: h, the design times r̄, and the derivative by h.
_H, _LOADED, _H_BAR = range(3)


class Factors(NamedTuple):
    """What the correlations are products of, or the derivatives by them."""

    inverse: Vector  # (sites,) 1 / the signal's sd
    effects: Matrix  # (sites, regressors) of each whitened δ on the signal, over its sd
    ends: Matrix  # (sites, states) ι ((1 + g k · N k) Z - N k) / sd
    gains: Matrix  # (sites, states) ι k / sd, carried on to the tile's last site
    across: Matrix  # (tiles × states, states) each takes r back over a whole tile


class Sweep(NamedTuple):
    """Which one, and its results or the derivatives by them."""

    first: int  # the tile's first site
    is_seeded: bool
    results: Matrix  # a row for each site from there on


@part
def sweep_back(
    system: System, layout: Layout, moments: Moments, factors: Factors, sweep: Sweep, record: Matrix
) -> Matrix:
    """Fill the results, and return the last r. A record with rows gets r before each step."""
    (first, is_seeded, results), m, gain = sweep, system.start.size, moments.gain
    design, loaded, ends = system.design, layout.loaded, factors.ends
    last, width = min(first + TILE, system.offset.size), results.shape[1]
    r, spare, h = zero_rows(m, width), empty_rows(m, width), empty_rows(1, width)
    backward, t, slot = transition_of(system, layout, True, True), time_of(layout, last - 1), 0
    for i in range(0 if is_seeded else m):
        r[i, i] = 1.0
    for s in range(last - 1, first - 1, -1):
        if len(record):
            copy_rows(record, slot, r, m)
            slot += m
        mix(h, 0, gain, s, r, 0, m)
        assign(results, s - first, moments.shrink[s] * factors.inverse[s], h, 0)
        add_outer(r, 0, loaded, -moments.rate[s], design, at(s, design), h, 0)
        for i in range(m if is_seeded else 0):
            r[i, s - first] = ends[s, i]
        while layout.starts[t] >= s > 0:
            t -= 1
            if len(record) and layout.matrices_move:
                copy_rows(record, slot, r, m)
                slot += m
            advance(r, backward, t, spare)
    return r


@part
def sweep_back_pullback(
    system: System,
    layout: Layout,
    moments: Moments,
    factors: Factors,
    sweep: Sweep,
    r_bar: Matrix,
    factors_bar: Factors,
    adjoints: Adjoints,
) -> None:
    """Run `sweep_back` again and reverse it. ``r_bar`` is used up."""
    (first, is_seeded, results_bar), (bars, _, gradient) = sweep, adjoints
    design, gain, gain_bar = system.design, moments.gain, bars.gain
    loaded, rows, columns, m = layout.loaded, layout.rows, layout.columns, system.start.size
    last, t = min(first + TILE, system.offset.size), time_of(layout, max(first - 1, 0))
    steps, width = time_of(layout, last - 1) - t if layout.matrices_move else 0, r_bar.shape[1]
    slot, ends_bar = (last - first + steps) * m, factors_bar.ends
    forward = transition_of(system, layout, False, True)
    record, spare, work = empty_rows(slot, width), empty_rows(m, width), empty_rows(TILE, width)
    sweep_back(system, layout, moments, factors, Sweep(first, is_seeded, work), record)
    for s in range(first, last):
        while layout.starts[t + 1] <= s:
            if layout.matrices_move:
                slot -= m
                add_entries(gradient.transition, t, 1.0, r_bar, columns, record, slot, rows)
            advance(r_bar, forward, t, spare)
            t += 1
        for i in range(m if is_seeded else 0):
            ends_bar[s, i] += r_bar[i, s - first]
        slot, iota, g, inverse = slot - m, moments.shrink[s], moments.rate[s], factors.inverse[s]
        mix(work, _H, gain, s, record, slot, m)
        mix(work, _LOADED, design, at(s, design), r_bar, 0, loaded)
        if layout.matrices_move:
            add_loaded(gradient.design, s, -g, r_bar, 0, loaded, work, _H)
        scale_bar = dot(results_bar, s - first, work, _H)
        bars.shrink[s] += inverse * scale_bar
        factors_bar.inverse[s] += iota * scale_bar
        bars.rate[s] -= dot(work, _LOADED, work, _H)
        combine(work, _H_BAR, iota * inverse, results_bar, s - first, -g, work, _LOADED)
        add_outer(r_bar, 0, m, 1.0, gain, s, work, _H_BAR)
        add_dots(gain_bar, s, 1.0, record, slot, m, work, _H_BAR)
