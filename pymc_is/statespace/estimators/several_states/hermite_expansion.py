"""The log of the mean weight of a whole series, expanded in the signals' correlations.

Let h_k be the orthonormal Hermite polynomials, and c[t, k] the mean of h_k(z_t) under site t's
tilted distribution. By Mehler's formula, two weights with mean 1 have covariance
Σ_k c[s, k] c[t, k] ρ^k. Summing that over all pairs is the correction of Opper, Paquet and Winther
(2013). On sparse data it overshoots, since three or more weights act together. So each site passes
on what it received:

    a[t, k] = Σ_{s < t} ρ[s, t]^k e[s, k]       how the earlier weights bend the density of z_t
    e[t] = c[t] + (C[t] - I) a[t]               how weight t bends it further
    log E[Π w] ≈ Σ_t log E[w_t] + Σ_t a[t] · c[t]

C[t] is the tilted covariance of the h_k. Pairs are counted exactly. Larger groups
are counted as if the signal were a Markov chain, for which this is the filter to first order in a.

The series diverges for a weight that is far from constant, such as an outlier's with a second mode.
So each weight w enters as 1 + λ (w - 1), with λ = 1 / (1 + |c|⁴), which keeps |λ c| below 0.6.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.native.kernels.blocks import add_dots, mix_each
from pymc_is.native.kernels.jit import borrowing
from pymc_is.native.kernels.linking import Matrix, entry, part
from pymc_is.native.kernels.rows import (
    WIDTH,
    add,
    add_product,
    clear,
    empty_rows,
    product,
    zero_rows,
)
from pymc_is.native.kernels.vectors import load, repeated, store
from pymc_is.observations.expectation_propagation import RULES, first_node, hermite
from pymc_is.observations.sites import PLACES
from pymc_is.statespace.gaussian.arrays import Adjoints, GaussianModel, Layout, System
from pymc_is.statespace.gaussian.correlations import (
    Band,
    band_pullback,
    correlate,
    correlate_pullback,
    new_band,
    new_factors,
)
from pymc_is.statespace.gaussian.sweeps import TILE

#: The highest degree, and the highest for which all of C - I is used. More can diverge on a smooth
#: trend, which forgets sooner than a Markov chain with the same neighbouring correlations. So the
#: higher degrees use only a negative diagonal, without which they pile up in a long run of zeros.
DEGREE, _COUPLED = 6, 4
# What is passed on is a / sqrt(1 + _LIMIT |a|²), so that it is bounded at any parameters.
_LIMIT = 4.0


def statistics(z: np.ndarray) -> np.ndarray:
    """Return h_1 to h_DEGREE at z, and then the products h_j h_k that C is used for."""
    h = hermite(z, DEGREE)[1:]
    products = (h[:_COUPLED, None] * h[:_COUPLED]).reshape(-1, *z.shape)
    return np.concatenate([h, products, h[_COUPLED:] ** 2])


_AT_NODES = np.ascontiguousarray(statistics(RULES[PLACES]).T)
# The statistics' means under a standard normal distribution.
_GAUSSIAN = np.r_[np.zeros(DEGREE), np.eye(_COUPLED).ravel(), np.ones(DEGREE - _COUPLED)]


class Expansion(NamedTuple):
    """What `expand` leaves for its pullback."""

    band: Band
    received: Matrix  # (DEGREE, sites) a, padded to whole tiles
    sent: Matrix  # (sites, DEGREE) e


@entry
def tilted_means(masses: Matrix) -> Matrix:
    """Return the means of the `statistics` (statistics, sites), given masses (nodes, sites)."""
    nodes, first = len(masses), first_node(len(masses))
    means, at_nodes = empty_rows(len(_GAUSSIAN), masses.shape[1]), np.empty((len(_GAUSSIAN), nodes))
    for row in range(len(means)):
        for node in range(nodes):
            at_nodes[row, node] = _AT_NODES[first + node, row]
    mix_each(means, 0, len(means), at_nodes, 0, masses, 0, nodes)
    return means


@part
def tilted_means_pullback(masses: Matrix, means: Matrix, means_bar: Matrix) -> Matrix:
    """Return the derivatives by the log weights at the nodes (nodes, sites)."""
    centre, out = zero_rows(1, masses.shape[1]), empty_rows(len(masses), masses.shape[1])
    for row in range(len(means)):
        add_product(centre, 0, 1.0, means, row, means_bar, row)
    mix_each(out, 0, len(out), _AT_NODES, first_node(len(out)), means_bar, 0, len(means))
    for node in range(len(masses)):
        add(out, node, -1.0, centre, 0)
        product(out, node, out, node, masses, node)
    return out


@part
def _tempered(raw: Matrix) -> tuple[Matrix, Matrix]:
    """Return the tilted means of the weights 1 + λ (w - 1), and rows of |c|² and λ."""
    means, sizes = empty_rows(len(raw), raw.shape[1]), zero_rows(2, raw.shape[1])
    for k in range(DEGREE):
        add_product(sizes, 0, 1.0, raw, k, raw, k)
    for t in range(raw.shape[1]):
        sizes[1, t] = 1.0 / (1.0 + sizes[0, t] ** 2)
    for row in range(len(raw)):
        for t in range(raw.shape[1]):
            means[row, t] = _GAUSSIAN[row] + sizes[1, t] * (raw[row, t] - _GAUSSIAN[row])
    return means, sizes


@part
def _tempered_pullback(raw: Matrix, sizes: Matrix, bar: Matrix) -> None:
    """Turn the derivatives by the `_tempered` means into those by the raw ones."""
    size_bar = zero_rows(1, raw.shape[1])
    for row in range(len(raw)):
        product(bar, row, bar, row, sizes, 1)
        add_product(size_bar, 0, 1.0, bar, row, raw, row)
        add(size_bar, 0, -_GAUSSIAN[row], bar, row)
    for t in range(raw.shape[1]):
        size_bar[0, t] *= -2 * sizes[0, t] * sizes[1, t]
    for k in range(DEGREE):
        add_product(bar, k, 2.0, size_bar, 0, raw, k)


@borrowing
def _squash(received: Matrix, t: int) -> float:
    square = 0.0
    for k in range(DEGREE):
        square += received[k, t] ** 2
    return 1.0 / math.sqrt(1.0 + _LIMIT * square)


@borrowing
def _row(j: int, k: int) -> int:
    """Return the place of h_j h_k among the `statistics`."""
    return DEGREE + _COUPLED * min(j, _COUPLED - 1) + k


@borrowing
def _excess(means: Matrix, t: int, j: int, k: int) -> float:
    """Return an entry of C - I."""
    return means[_row(j, k), t] - means[j, t] * means[k, t] - (j == k)


@borrowing
def _is_used(means: Matrix, t: int, j: int, k: int) -> bool:
    return max(j, k) < _COUPLED or (j == k and _excess(means, t, j, k) < 0)


@borrowing
def _send(means: Matrix, received: Matrix, t: int, sent: Matrix) -> float:
    """Fill e[t], and return a[t] · c[t]."""
    squash, total = _squash(received, t), 0.0
    for k in range(DEGREE):
        passed = 0.0
        for j in range(DEGREE):
            if _is_used(means, t, j, k):
                passed += _excess(means, t, j, k) * received[j, t]
        sent[t, k] = means[k, t] + squash * passed
        total += received[k, t] * means[k, t]
    return total


@borrowing
def _send_pullback(
    means: Matrix, received: Matrix, t: int, sent_bar: Matrix, means_bar: Matrix, tile_bar: Matrix
) -> None:
    """Reverse `_send`. The derivatives by a[t] go in its column of ``tile_bar``."""
    squash, along, column = _squash(received, t), 0.0, t % TILE
    for k in range(DEGREE):
        means_bar[k, t], tile_bar[k, column] = sent_bar[t, k] + received[k, t], means[k, t]
    for j in range(DEGREE):
        through = 0.0
        for k in range(DEGREE):
            if not _is_used(means, t, j, k):
                continue
            excess_bar = squash * received[j, t] * sent_bar[t, k]
            means_bar[_row(j, k), t] = excess_bar
            means_bar[j, t] -= excess_bar * means[k, t]
            means_bar[k, t] -= excess_bar * means[j, t]
            through += _excess(means, t, j, k) * sent_bar[t, k]
        tile_bar[j, column] += squash * through
        along += through * received[j, t]
    for j in range(DEGREE):
        tile_bar[j, column] -= _LIMIT * squash**3 * along * received[j, t]


@entry
def expand(
    system: System, layout: Layout, gaussian: GaussianModel, raw: Matrix
) -> tuple[float, Expansion]:
    """Return Σ a · c, given the `tilted_means` and a recorded model."""
    count, moments, (means, _) = system.offset.size, gaussian.moments, _tempered(raw)
    band, total = new_band(system, layout, moments, gaussian.record.matrices), 0.0
    received, sent = zero_rows(DEGREE, count + TILE), zero_rows(count, DEGREE)
    rho, sources, weights = band.rho, band.sources, band.weights
    for first in range(0, count, TILE):
        _, own, size, _ = correlate(system, layout, moments, band, first)
        # The tile's own sites come last, each when it has heard from all before it.
        for turn in range(own, own + size):
            index = turn if turn < size else turn - size
            s = sources[index]
            if index < own:
                total += _send(means, received, s, sent)
            for column in range(0, TILE, WIDTH):
                x, power = load(rho, index, column), repeated(weights[index])
                for k in range(DEGREE):
                    power *= x
                    t = first + column
                    store(received, k, t, load(received, k, t) + sent[s, k] * power)
    return total, Expansion(band, received, sent)


@entry
def expand_pullback(
    system: System,
    layout: Layout,
    gaussian: GaussianModel,
    raw: Matrix,
    expansion: Expansion,
    adjoints: Adjoints,
) -> Matrix:
    """Reverse `expand`, and return the derivatives by the tilted means."""
    count, moments, (means, sizes) = system.offset.size, gaussian.moments, _tempered(raw)
    (band, received, sent), factors_bar = expansion, new_factors(system)
    rho, sources, weights = band.rho, band.sources, band.weights
    means_bar, sent_bar = zero_rows(len(means), count), zero_rows(count, DEGREE)
    received_bar, terms = empty_rows(DEGREE, TILE), empty_rows(DEGREE, TILE)
    rho_bar = empty_rows(len(rho), TILE)
    for first in range((count - 1) // TILE * TILE, -1, -TILE):
        tile = correlate(system, layout, moments, band, first)
        clear(received_bar)
        for turn in range(tile.own + tile.sources - 1, tile.own - 1, -1):
            index = turn if turn < tile.sources else turn - tile.sources
            s = sources[index]
            for column in range(0, TILE, WIDTH):
                x, power, bar = load(rho, index, column), repeated(weights[index]), repeated(0.0)
                for k in range(DEGREE):
                    term = power * load(received_bar, k, column)
                    bar += (k + 1) * sent[s, k] * term
                    power *= x
                    store(terms, k, column, term)
                store(rho_bar, index, column, bar)
            add_dots(sent_bar, s, 1.0, terms, 0, DEGREE, rho, index)
            if index < tile.own:
                _send_pullback(means, received, s, sent_bar, means_bar, received_bar)
        correlate_pullback(system, layout, moments, band, tile, rho_bar, factors_bar, adjoints)
    band_pullback(system, layout, moments, band.factors, factors_bar, adjoints)
    _tempered_pullback(raw, sizes, means_bar)
    return means_bar
