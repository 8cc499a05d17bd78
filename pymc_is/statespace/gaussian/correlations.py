"""The smoothed correlations between the signals, a tile of later sites at a time.

Given δ, the signals at sites s < t have covariance (de Jong and Mackinnon 1988)

    k[s] · L[s]' ... L[t - 1]' ι ((1 + g k · N k) Z - N k)[t].

Here k is the gain, g the rate, ι the shrinkage and Z the design's row, and L is I - g k Z followed
by the transitions, if any, up to the next site. That part dies with distance. δ adds the inner
product of the two sites' `Moments.paths`, which need not: a fixed season links all of its years.
The `sweeps` multiply out the L of each tile once, so a pair from two tiles takes one inner product.

A tile is paired with every earlier site nearby, and with a thinning sample of those beyond, each of
which stands for its neighbours. That keeps the work linear in the length. The sample depends on
the data's shape alone, so sums over it are smooth in the parameters.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.native.kernels.blocks import add_dots, add_mix, add_outer, copy_rows, mix, mix_each
from pymc_is.native.kernels.jit import borrowing
from pymc_is.native.kernels.linking import Indices, Matrix, Vector, part
from pymc_is.native.kernels.rows import add, clear, combine, dot, empty_rows, fill, zero_rows
from pymc_is.observations.sites import spacing
from pymc_is.statespace.gaussian.arrays import Adjoints, Layout, Moments, System, at, length_of
from pymc_is.statespace.gaussian.kalman_variances import add_loaded_row, full_design
from pymc_is.statespace.gaussian.sweeps import TILE, Factors, Sweep, sweep_back, sweep_back_pullback

# Every pair is taken up to this many sites apart, and the part given δ up to this many.
_NEAR, _REACH = 192, 1024
# Correlations enter as cubes, or times two small coefficients, so dropping those below this
# moves a log-likelihood by about 1e-10.
_NEGLIGIBLE = 1e-4
_GOLDEN = (math.sqrt(5) - 1) / 2


class Band(NamedTuple):
    """What all tiles share, and then the latest tile's results."""

    factors: Factors
    information: Matrix  # the smoother's record of N
    lasting: Vector  # (sites,) the largest share of an sd that is δ's, up to this site
    near: int  # every pair is taken up to this many sites apart
    carried: Matrix  # (tiles × states, width) r at the last site of each earlier tile, going back
    effects: Matrix  # (regressors, width) those of the tile's sites
    sources: Indices  # the tile's own sites, and then the earlier ones in the sample, going back
    weights: Vector  # how many sites each stands for
    rho: Matrix  # (sources, width), zero where the column is not after the source


class Tile(NamedTuple):
    """How far the latest tile's results go."""

    first: int  # the site of the first column
    own: int  # how many sites it has
    sources: int  # how many of the band's are filled
    reached: int  # how many earlier tiles have a part given δ that is not negligible


@part
def new_factors(system: System) -> Factors:
    """Return zeros."""
    count, (m, q) = system.offset.size, system.spread.shape
    effects, ends, gains = zero_rows(count, q), zero_rows(count, m), zero_rows(count, m)
    return Factors(np.zeros(count), effects, ends, gains, zero_rows(count // TILE * m, m))


@part
def new_band(system: System, layout: Layout, moments: Moments, information: Matrix) -> Band:
    """Prepare for `correlate`, after a smoothing that kept its record."""
    count, (m, q), z = system.offset.size, system.spread.shape, full_design(system, layout)
    factors, lasting, largest, crowd = new_factors(system), np.empty(count), 0.0, 0
    for s in range(count):
        inverse = factors.inverse[s] = 1.0 / spacing(moments.mean[s], moments.variance[s])
        scale, known = inverse * moments.shrink[s], dot(moments.pull, s, moments.gain, s)
        along = scale * (1.0 + moments.rate[s] * known)
        combine(factors.ends, s, along, z, at(s, z), -scale, moments.pull, s)
        square = 0.0
        for k in range(q):
            factors.effects[s, k] = inverse * moments.paths[s, 1 + k]
            square += factors.effects[s, k] ** 2
        lasting[s] = largest = max(largest, math.sqrt(square))
    for first in range(0, count - TILE, TILE):
        sweep = Sweep(first, False, factors.gains[first:])
        across = sweep_back(system, layout, moments, factors, sweep, z[:0])
        copy_rows(factors.across, first // TILE * m, across, m)
    for t in range(length_of(layout)):
        crowd = max(crowd, layout.starts[t + 1] - layout.starts[t])
    most, tiles = min(4 * (_NEAR + crowd), count), min(_REACH + 16 * crowd, count) // TILE + 1
    return Band(
        factors, information, lasting, _NEAR + crowd, empty_rows(tiles * m, TILE),
        empty_rows(q, TILE), np.empty(most, np.int64), np.empty(most), empty_rows(most, TILE),
    )  # fmt: skip


@part
def _carry(band: Band, m: int, first: int) -> int:
    """Take r back over whole tiles. Return how many it reaches before it is negligible."""
    carried, tile = band.carried, first // TILE
    most = min(tile, len(carried) // m)
    for back in range(most):
        slot, site, alive = back * m, first - back * TILE - 1, False
        if back:
            mix_each(carried, slot, m, band.factors.across, (tile - back) * m, carried, slot - m, m)
        for i in range(m):
            size = dot(carried, slot + i, carried, slot + i)
            alive |= size > _NEGLIGIBLE**2 * abs(band.information[site * m + i, i])
        if not alive:
            return back
    return most


@part
def _sample(band: Band, first: int, own: int, begin: int, share: float) -> int:
    """Choose the sources and their weights. Return how many there are."""
    for index in range(own):
        band.sources[index], band.weights[index] = first + index, 1.0
    size, edge = own, first
    while edge > 0 and (edge > begin or share * band.lasting[edge - 1] > _NEGLIGIBLE):
        s, stride, distance = edge - 1, 1, (first + TILE - edge) / band.near
        if distance >= 1.0:
            stride = min(1 + int(distance * math.sqrt(distance)), edge)
            turns = first // TILE * _GOLDEN + size * math.sqrt(2.0)
            s -= int((turns - math.floor(turns)) * stride)
        band.sources[size], band.weights[size] = s, stride
        size, edge = size + 1, edge - stride
    return size


@borrowing
def _drop_earlier(rho: Matrix, own: int) -> None:
    """Among the tile's own sites, clear the columns that are not after the source."""
    for index in range(own):
        for column in range(index + 1):
            rho[index, column] = 0.0


@part
def correlate(system: System, layout: Layout, moments: Moments, band: Band, first: int) -> Tile:
    """Fill the band for the tile that starts at a site."""
    (m, q), own = system.spread.shape, min(TILE, system.offset.size - first)
    factors, rho, effects, carried = band.factors, band.rho, band.effects, band.carried
    r = sweep_back(system, layout, moments, factors, Sweep(first, True, rho), rho[:0])
    copy_rows(carried, 0, r, m)
    clear(effects)
    share = 0.0
    for k in range(q):
        for column in range(own):
            effects[k, column] = factors.effects[first + column, k]
        share += dot(effects, k, effects, k)
    reached = _carry(band, m, first)
    size = _sample(band, first, own, first - reached * TILE, math.sqrt(share))
    for index in range(size):
        s = band.sources[index]
        back = first // TILE - 1 - s // TILE
        if back >= reached:
            fill(rho, index, 0.0)
        elif back >= 0:
            mix(rho, index, factors.gains, s, carried, back * m, m)
        add_mix(rho, index, 1.0, factors.effects, s, effects, 0, q)
    _drop_earlier(rho, own)
    return Tile(first, own, size, reached)


@part
def correlate_pullback(
    system: System,
    layout: Layout,
    moments: Moments,
    band: Band,
    tile: Tile,
    rho_bar: Matrix,
    bar: Factors,
    adjoints: Adjoints,
) -> None:
    """Reverse `correlate`."""
    (first, own, size, reached), (m, q) = tile, system.spread.shape
    factors, effects, carried = band.factors, band.effects, band.carried
    effects_bar, carried_bar = zero_rows(q, TILE), zero_rows(max(reached, 1) * m, TILE)
    _drop_earlier(rho_bar, own)
    for index in range(size):
        s = band.sources[index]
        back = first // TILE - 1 - s // TILE
        add_dots(bar.effects, s, 1.0, effects, 0, q, rho_bar, index)
        add_outer(effects_bar, 0, q, 1.0, factors.effects, s, rho_bar, index)
        if 0 <= back < reached:
            add_dots(bar.gains, s, 1.0, carried, back * m, m, rho_bar, index)
            add_outer(carried_bar, back * m, m, 1.0, factors.gains, s, rho_bar, index)
    for k in range(q):
        for column in range(own):
            bar.effects[first + column, k] += effects_bar[k, column]
    for back in range(reached - 1, 0, -1):
        slot, top = (back - 1) * m, (first // TILE - back) * m
        for i in range(m):
            add_dots(bar.across, top + i, 1.0, carried, slot, m, carried_bar, slot + m + i)
            add_outer(carried_bar, slot, m, 1.0, factors.across, top + i, carried_bar, slot + m + i)
    sweep = Sweep(first, True, rho_bar)
    sweep_back_pullback(system, layout, moments, factors, sweep, carried_bar[:m], bar, adjoints)


@part
def band_pullback(
    system: System,
    layout: Layout,
    moments: Moments,
    factors: Factors,
    bar: Factors,
    adjoints: Adjoints,
) -> None:
    """Reverse `new_band`, after every tile's `correlate_pullback`."""
    (bars, _, gradient), count, (m, q) = adjoints, system.offset.size, system.spread.shape
    z, gain, pull = full_design(system, layout), moments.gain, moments.pull
    for first in range(0, count - TILE, TILE):
        sweep, top = Sweep(first, False, bar.gains[first:]), first // TILE * m
        across_bar = bar.across[top : top + m]
        sweep_back_pullback(system, layout, moments, factors, sweep, across_bar, bar, adjoints)
    for s in range(count):
        inverse, iota, g = factors.inverse[s], moments.shrink[s], moments.rate[s]
        known, scale = dot(pull, s, gain, s), inverse * iota
        along_bar = scale * dot(bar.ends, s, z, at(s, z))
        if layout.matrices_move:
            add_loaded_row(gradient.design, s, scale * (1 + g * known), bar.ends, s, layout.loaded)
        bars.rate[s] += along_bar * known
        add(bars.gain, s, along_bar * g, pull, s)
        add(bars.pull, s, along_bar * g, gain, s)
        add(bars.pull, s, -scale, bar.ends, s)
        # The derivative by the logarithm of a factor is the sum of its row times that row's.
        by_log = dot(bar.ends, s, factors.ends, s)
        bars.shrink[s] += by_log / iota
        for k in range(q):
            bars.paths[s, 1 + k] += inverse * bar.effects[s, k]
            by_log += bar.effects[s, k] * factors.effects[s, k]
        bars.variance[s] -= 0.5 * inverse**2 * (by_log + inverse * bar.inverse[s])
