"""The smoothed correlations between the signals, a tile of earlier sites at a time.

Given δ, the signals at sites s < t have covariance h[t] · x, where (de Jong and Mackinnon 1988)

    x = L[t - 1] ... L[s] k[s],     h[t] = ι ((1 + g k · N k) Z - N k)  at t.

Here k is the gain, g the rate, ι the shrinkage and Z the design's row, and L is I - g k Z followed
by the transitions, if any, up to the next site. That part dies with distance. δ adds the inner
product of the two sites' `Moments.paths`, which need not: a fixed season links all of its years.

A tile is paired with every later site nearby, and with a thinning sample of those beyond, each of
which stands for its neighbours. That keeps the work linear in the length. The sample depends on
the data's shape alone, so sums over it are smooth in the parameters.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.native.kernels.jit import borrowing
from pymc_is.native.kernels.linking import Indices, Matrix, Vector, part
from pymc_is.native.kernels.rows import (
    add,
    add_product,
    assign,
    clear,
    dot,
    empty_rows,
    fill,
    zero_rows,
)
from pymc_is.observations.sites import spacing
from pymc_is.statespace.gaussian.arrays import (
    Adjoints,
    Layout,
    Moments,
    System,
    at,
    length_of,
    time_of,
)
from pymc_is.statespace.gaussian.kalman_means import advance
from pymc_is.statespace.gaussian.kalman_variances import (
    smooth_variances_pullback,
    store,
    times_design,
    times_row,
)

#: A tile is this many consecutive sites, one to a column.
TILE = 32
# Every pair is taken up to this many sites apart, and the part given δ up to this many.
_NEAR, _REACH = 192, 1024
# Correlations enter as cubes, or times two small coefficients, so dropping those below this
# moves a log-likelihood by about 1e-10.
_NEGLIGIBLE = 1e-4
_GOLDEN = (math.sqrt(5) - 1) / 2
# Rows of the pullback's scratch: Σ ρ ρ̄ over the targets, the signal Z x, and the derivative by it.
_ALONG, _SIGNAL, _SIGNAL_BAR = range(3)


class Band(NamedTuple):
    """What all tiles share, and then the latest tile's results."""

    variances: Matrix  # the smoother's record of P and N
    ends: Matrix  # (sites, states) h
    inverse: Vector  # (sites,) 1 / the signal's sd
    lasting: Vector  # (sites,) the largest share of an sd that is δ's, from this site on
    carried: Matrix  # (distance × states, width) x over the column's sd
    effects: Matrix  # (regressors, width) the paths over the column's sd
    targets: Indices  # the later sites that are in the sample, in order
    weights: Vector  # how many sites each stands for
    rho: Matrix  # (targets, width), zero where the column is not before the target
    near: int  # every pair is taken up to this many sites apart


class Tile(NamedTuple):
    """How far the latest tile's results go."""

    first: int  # the site of the first column
    targets: int  # how many of the band's are filled
    end: int  # the site from which x is negligible


@borrowing
def _pull(out: Matrix, x: Matrix, s: int, variances: Matrix, t: int, m: int) -> None:
    """Set ``out[0]`` to N x[s], with N from the sites after s, which is at time t."""
    times_row(out, 0, variances, len(variances) // 2 + (s + t) * m, m, x, s)


@part
def new_band(system: System, layout: Layout, moments: Moments, variances: Matrix) -> Band:
    """Prepare for `correlate`, after a smoothing that kept its record."""
    design, count, (m, q) = system.design, system.offset.size, system.spread.shape
    starts, ends, pull = layout.starts, empty_rows(count, m), zero_rows(1, m)
    inverse, lasting, largest = np.empty(count), np.empty(count), 0.0
    t, crowd = length_of(layout) - 1, 0
    for s in range(count - 1, -1, -1):
        while starts[t] > s:
            t -= 1
        crowd = max(crowd, starts[t + 1] - starts[t])
        _pull(pull, moments.gain, s, variances, t, m)
        assign(ends, s, -moments.shrink[s], pull, 0)
        along = moments.shrink[s] * (1.0 + moments.rate[s] * dot(pull, 0, moments.gain, s))
        for k in range(layout.loaded.size):
            ends[s, layout.loaded[k]] += along * design[at(s, design), k]
        inverse[s], square = 1.0 / spacing(moments.mean[s], moments.variance[s]), 0.0
        for k in range(q):
            square += moments.paths[s, 1 + k] ** 2
        lasting[s] = largest = max(largest, math.sqrt(square) * inverse[s])
    most, carried = 4 * (_NEAR + crowd), empty_rows(min(_REACH + 16 * crowd, count) * m, TILE)
    return Band(
        variances, ends, inverse, lasting, carried, zero_rows(q, TILE),
        np.empty(most, np.int64), np.empty(most), empty_rows(most, TILE), _NEAR + crowd,
    )  # fmt: skip


@part
def _carry(system: System, layout: Layout, moments: Moments, band: Band, first: int) -> int:
    """Keep x from the tile's first site on. Return where it is negligible."""
    design, transition, gain = system.design, system.transition, moments.gain
    m, t = system.start.size, time_of(layout, first)
    x, spare, signal = zero_rows(m, TILE), zero_rows(m, TILE), zero_rows(1, TILE)
    stop = min(first + len(band.carried) // m, system.offset.size)
    for s in range(first, stop):
        while layout.starts[t + 1] <= s:
            advance(x, layout.rows, layout.columns, transition, at(t, transition), spare)
            t += 1
        if s < first + TILE:
            for i in range(m):
                x[i, s - first] = gain[s, i] * band.inverse[s]
        elif s % 8 == 0:
            alive = False
            for i in range(m):
                alive |= dot(x, i, x, i) > _NEGLIGIBLE**2 * abs(band.variances[(s + t) * m + i, i])
            if not alive:
                return s
        store(band.carried, (s - first) * m, x)
        times_design(signal, 0, design, s, layout.loaded, x, 0)
        for i in range(m):
            add(x, i, -moments.rate[s] * gain[s, i], signal, 0)
    return stop


@part
def correlate(system: System, layout: Layout, moments: Moments, band: Band, first: int) -> Tile:
    """Fill the band for the tile that starts at a site."""
    count, (m, q), near = system.offset.size, system.spread.shape, band.near
    rho, effects, paths = band.rho, band.effects, moments.paths
    end = _carry(system, layout, moments, band, first)
    clear(effects)
    share = 0.0
    for k in range(q):
        for s in range(first, min(first + TILE, count)):
            effects[k, s - first] = paths[s, 1 + k] * band.inverse[s]
        share += dot(effects, k, effects, k)
    size, edge, share = 0, first, math.sqrt(share)
    while edge < count and (edge < end or share * band.lasting[edge] > _NEGLIGIBLE):
        t, stride = edge, 1
        if edge - first >= near:
            distance = (edge - first) / near
            stride = min(1 + int(distance * math.sqrt(distance)), count - edge)
            t += int((first // TILE * _GOLDEN + size * math.sqrt(2.0)) % 1.0 * stride)
        edge += stride
        band.targets[size], band.weights[size] = t, stride
        fill(rho, size, 0.0)
        for i in range(m if t < end else 0):
            add(rho, size, band.ends[t, i] * band.inverse[t], band.carried, (t - first) * m + i)
        for k in range(q):
            add(rho, size, paths[t, 1 + k] * band.inverse[t], effects, k)
        for column in range(t - first, TILE):
            rho[size, column] = 0.0
        size += 1
    return Tile(first, size, end)


@borrowing
def _reverse_steps(
    system: System,
    layout: Layout,
    times: tuple[int, int],
    passed: Matrix,
    x_bar: Matrix,
    spare: Matrix,
    gradient: System,
) -> None:
    """Reverse the transitions between two times. ``passed`` starts with x, and has room for all."""
    (begin, end), m, transition = times, len(x_bar), system.transition
    rows, columns = layout.rows, layout.columns
    for t in range(begin, end - 1):
        slot, now = (t - begin) * m, at(t, transition)
        for i in range(m):
            fill(passed, slot + m + i, 0.0)
        for e in range(rows.size):
            add(passed, slot + m + rows[e], transition[now, e], passed, slot + columns[e])
    for t in range(end - 1, begin - 1, -1):
        slot, now = (t - begin) * m, at(t, transition)
        for e in range(rows.size):
            gradient.transition[now, e] += dot(x_bar, rows[e], passed, slot + columns[e])
        advance(x_bar, columns, rows, transition, now, spare)


@part
def correlate_pullback(
    system: System,
    layout: Layout,
    moments: Moments,
    band: Band,
    tile: Tile,
    band_bar: tuple[Matrix, Matrix],
    adjoints: Adjoints,
) -> None:
    """Reverse `correlate`. ``band_bar`` has the derivatives by ``rho``, and gets those by h."""
    (first, size, end), (rho_bar, ends_bar), (bars, _, gradient) = tile, band_bar, adjoints
    design, gain, carried = system.design, moments.gain, band.carried
    loaded, inverse = layout.loaded, band.inverse
    count, (m, q) = len(inverse), system.spread.shape
    effects_bar, work = zero_rows(q, TILE), zero_rows(3, TILE)
    for index in range(size):
        t = band.targets[index]
        for column in range(t - first, TILE):
            rho_bar[index, column] = 0.0
        add_product(work, _ALONG, 1.0, rho_bar, index, band.rho, index)
        bars.variance[t] -= 0.5 * inverse[t] ** 2 * dot(rho_bar, index, band.rho, index)
        for i in range(m if t < end else 0):
            ends_bar[t, i] += inverse[t] * dot(rho_bar, index, carried, (t - first) * m + i)
        for k in range(q):
            bars.paths[t, 1 + k] += inverse[t] * dot(rho_bar, index, band.effects, k)
            add(effects_bar, k, inverse[t] * moments.paths[t, 1 + k], rho_bar, index)
    for s in range(first, min(first + TILE, count)):
        bars.variance[s] -= 0.5 * inverse[s] ** 2 * work[_ALONG, s - first]
        for k in range(q):
            bars.paths[s, 1 + k] += inverse[s] * effects_bar[k, s - first]

    x_bar, spare, index = zero_rows(m, TILE), zero_rows(m, TILE), size - 1
    later, passed = time_of(layout, end - 1), zero_rows(m, TILE)
    for s in range(end - 1, first - 1, -1):
        t, slot, now, g = later, (s - first) * m, at(s, design), moments.rate[s]
        while layout.starts[t] > s:
            t -= 1
        times_design(work, _SIGNAL, design, s, loaded, carried, slot)
        if t < later:
            if len(passed) < (later - t) * m:
                passed = zero_rows(2 * (later - t) * m, TILE)
            for i in range(m):
                assign(passed, i, 1.0, carried, slot + i)
                add(passed, i, -g * gain[s, i], work, _SIGNAL)
            _reverse_steps(system, layout, (t, later), passed, x_bar, spare, gradient)
        later = t
        fill(work, _SIGNAL_BAR, 0.0)
        for i in range(m):
            both = dot(x_bar, i, work, _SIGNAL)
            bars.rate[s] -= both * gain[s, i]
            bars.gain[s, i] -= both * g
            add(work, _SIGNAL_BAR, -g * gain[s, i], x_bar, i)
        for k in range(loaded.size):
            gradient.design[now, k] += dot(work, _SIGNAL_BAR, carried, slot + loaded[k])
            add(x_bar, loaded[k], design[now, k], work, _SIGNAL_BAR)
        while band.targets[index] > s:
            index -= 1
        for i in range(m if band.targets[index] == s else 0):
            add(x_bar, i, band.ends[s, i] * inverse[s], rho_bar, index)
        for i in range(m if s < first + TILE else 0):
            bars.gain[s, i] += inverse[s] * x_bar[i, s - first]
            x_bar[i, s - first] = 0.0


@part
def band_pullback(
    system: System,
    layout: Layout,
    moments: Moments,
    band: Band,
    ends_bar: Matrix,
    adjoints: Adjoints,
) -> None:
    """Reverse `new_band`, after every tile's `correlate_pullback`. ``ends_bar`` is used up."""
    bars, _, gradient = adjoints
    design, loaded, gain = system.design, layout.loaded, moments.gain
    count, m, t = system.offset.size, system.start.size, 0
    pull = zero_rows(1, m)
    for s in range(count):
        while layout.starts[t + 1] <= s:
            t += 1
        now, iota, g = at(s, design), moments.shrink[s], moments.rate[s]
        _pull(pull, gain, s, band.variances, t, m)
        known, along_bar = dot(pull, 0, gain, s), 0.0
        for k in range(loaded.size):
            along_bar += iota * design[now, k] * ends_bar[s, loaded[k]]
            gradient.design[now, k] += iota * (1.0 + g * known) * ends_bar[s, loaded[k]]
        bars.shrink[s] += dot(ends_bar, s, band.ends, s) / iota
        bars.rate[s] += along_bar * known
        add(bars.gain, s, along_bar * g, pull, 0)
        # From here on the row is the derivative by N k.
        assign(ends_bar, s, -iota, ends_bar, s)
        add(ends_bar, s, along_bar * g, gain, s)
        _pull(pull, ends_bar, s, band.variances, t, m)
        add(bars.gain, s, 1.0, pull, 0)
    # The variances' own derivatives go back later, with the rest of the smoother's.
    others = Moments(
        bars.prior, bars.shrink, bars.rate, bars.error, bars.mean, np.zeros(count),
        bars.gain, bars.paths,
    )  # fmt: skip
    smooth_variances_pullback(system, layout, moments, band.variances, ends_bar, others, gradient)
