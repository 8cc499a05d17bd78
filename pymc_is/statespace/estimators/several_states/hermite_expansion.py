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

import numpy as np

from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Matrix, entry, part
from pymc_is.native.kernels.rows import (
    add,
    add_product,
    assign,
    clear,
    dot,
    empty_rows,
    fill,
    product,
    zero_rows,
)
from pymc_is.observations.expectation_propagation import RULES, first_node, hermite
from pymc_is.observations.sites import PLACES
from pymc_is.statespace.gaussian.arrays import Adjoints, GaussianModel, Layout, System
from pymc_is.statespace.gaussian.correlations import (
    TILE,
    band_pullback,
    correlate,
    correlate_pullback,
    new_band,
)

#: The highest degree in pairs, and in what is passed on. More of the latter can diverge on a smooth
#: trend, which forgets sooner than a Markov chain with the same neighbouring correlations.
DEGREE, PASSED = 6, 4
# What is passed on is a / sqrt(1 + _LIMIT |a|²), so that it is bounded at any parameters.
_LIMIT = 4.0


def statistics(z: np.ndarray) -> np.ndarray:
    """Return h_1 to h_DEGREE at z, and then h_j h_k for j and k from 1 to PASSED."""
    h = hermite(z, DEGREE)[1:]
    return np.concatenate([h, (h[:PASSED, None] * h[:PASSED]).reshape(-1, *z.shape)])


_AT_NODES = np.ascontiguousarray(statistics(RULES[PLACES]))
# The statistics' means under a standard normal distribution.
_GAUSSIAN = np.r_[np.zeros(DEGREE), np.eye(PASSED).ravel()]


@entry
def tilted_means(masses: Matrix) -> Matrix:
    """Return the means of the `statistics` (statistics, sites), given masses (nodes, sites)."""
    means, first = zero_rows(len(_AT_NODES), masses.shape[1]), first_node(len(masses))
    for row in range(len(means)):
        for node in range(len(masses)):
            add(means, row, _AT_NODES[row, first + node], masses, node)
    return means


@part
def tilted_means_pullback(masses: Matrix, means: Matrix, means_bar: Matrix) -> Matrix:
    """Return the derivatives by the log weights at the nodes (nodes, sites)."""
    centre, out = zero_rows(1, masses.shape[1]), empty_rows(len(masses), masses.shape[1])
    for row in range(len(means)):
        add_product(centre, 0, 1.0, means, row, means_bar, row)
    for node in range(len(masses)):
        assign(out, node, -1.0, centre, 0)
        for row in range(len(means)):
            add(out, node, _AT_NODES[row, first_node(len(masses)) + node], means_bar, row)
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


@inline
def _squash(received: Matrix, t: int) -> float:
    square = 0.0
    for k in range(PASSED):
        square += received[t, k] ** 2
    return 1.0 / math.sqrt(1.0 + _LIMIT * square)


@inline
def _excess(means: Matrix, t: int, j: int, k: int) -> float:
    """Return an entry of C - I."""
    return means[DEGREE + PASSED * j + k, t] - means[j, t] * means[k, t] - (j == k)


@inline
def _send(means: Matrix, received: Matrix, t: int, sent: Matrix, column: int) -> None:
    """Set a column to e[t]."""
    squash = _squash(received, t)
    for k in range(DEGREE):
        passed = 0.0
        for j in range(PASSED if k < PASSED else 0):
            passed += _excess(means, t, j, k) * received[t, j]
        sent[k, column] = means[k, t] + squash * passed


@inline
def _send_pullback(
    means: Matrix,
    received: Matrix,
    t: int,
    sent_bar: Matrix,
    column: int,
    means_bar: Matrix,
    received_bar: Matrix,
) -> None:
    """Reverse `_send`, and the term a[t] · c[t] of the total."""
    squash, along = _squash(received, t), 0.0
    for k in range(DEGREE):
        means_bar[k, t], received_bar[t, k] = sent_bar[k, column] + received[t, k], means[k, t]
    for j in range(PASSED):
        through = 0.0
        for k in range(PASSED):
            excess_bar = squash * received[t, j] * sent_bar[k, column]
            means_bar[DEGREE + PASSED * j + k, t] = excess_bar
            means_bar[j, t] -= excess_bar * means[k, t]
            means_bar[k, t] -= excess_bar * means[j, t]
            through += _excess(means, t, j, k) * sent_bar[k, column]
        received_bar[t, j] += squash * through
        along += through * received[t, j]
    for j in range(PASSED):
        received_bar[t, j] -= _LIMIT * squash**3 * along * received[t, j]


@entry
def expand(
    system: System, layout: Layout, gaussian: GaussianModel, raw: Matrix
) -> tuple[float, Matrix]:
    """Return Σ a · c, and a (sites, DEGREE), given the `tilted_means` and a recorded model."""
    count, moments, (means, _) = system.offset.size, gaussian.moments, _tempered(raw)
    band = new_band(system, layout, moments, gaussian.record.matrices)
    received, sent, power = zero_rows(count, DEGREE), zero_rows(DEGREE, TILE), zero_rows(1, TILE)
    total = 0.0
    for first in range(0, count, TILE):
        clear(sent)
        for index in range(correlate(system, layout, moments, band, first).targets):
            t = band.targets[index]
            fill(power, 0, band.weights[index])
            for k in range(DEGREE):
                product(power, 0, power, 0, band.rho, index)
                received[t, k] += dot(power, 0, sent, k)
            if t < first + TILE:
                _send(means, received, t, sent, t - first)
                for k in range(DEGREE):
                    total += received[t, k] * means[k, t]
    return total, received


@entry
def expand_pullback(
    system: System,
    layout: Layout,
    gaussian: GaussianModel,
    raw: Matrix,
    received: Matrix,
    adjoints: Adjoints,
) -> Matrix:
    """Reverse `expand`, and return the derivatives by the tilted means."""
    count, moments, (means, sizes) = system.offset.size, gaussian.moments, _tempered(raw)
    band = new_band(system, layout, moments, gaussian.record.matrices)
    means_bar, received_bar = zero_rows(len(means), count), zero_rows(count, DEGREE)
    sent, sent_bar, power = zero_rows(DEGREE, TILE), zero_rows(DEGREE, TILE), zero_rows(1, TILE)
    rho_bar, ends_bar = empty_rows(len(band.rho), TILE), zero_rows(count, system.start.size)
    for first in range((count - 1) // TILE * TILE, -1, -TILE):
        tile = correlate(system, layout, moments, band, first)
        clear(sent)
        clear(sent_bar)
        for t in range(first, min(first + TILE, count)):
            _send(means, received, t, sent, t - first)
        for index in range(tile.targets - 1, -1, -1):
            t = band.targets[index]
            if t < first + TILE:
                _send_pullback(means, received, t, sent_bar, t - first, means_bar, received_bar)
            fill(power, 0, band.weights[index])
            fill(rho_bar, index, 0.0)
            for k in range(DEGREE):
                add_product(rho_bar, index, (k + 1) * received_bar[t, k], power, 0, sent, k)
                product(power, 0, power, 0, band.rho, index)
                add(sent_bar, k, received_bar[t, k], power, 0)
        correlate_pullback(system, layout, moments, band, tile, (rho_bar, ends_bar), adjoints)
    band_pullback(system, layout, moments, band, ends_bar, adjoints)
    _tempered_pullback(raw, sizes, means_bar)
    return means_bar
