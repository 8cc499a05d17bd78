"""The reweighted log-likelihood of each unit under a Gaussian population, and its gradient.

With w_is = N(u_s; mean_i, W_i) exp(offset_s), the three estimators of L_i are

    plain              Σ_s f_is w_is                        (Ackerberg 2009, section 3.1)
    self-normalised    Σ_s f_is w_is / Σ_s w_is             (its section 5.3)
    ratio              Q_i Σ_s f_is w_is / Σ_s q_is w_is    (the default)

where Q_i = ∫ q_i(u) N(u; mean_i, cov_i) du, and W_i is cov_i widened as `natural` describes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.kernels.jit import inline, kernel
from pymc_is.native.kernels.rows import clear
from pymc_is.reweighting.estimators.kernels.natural import (
    Natural,
    TiltedNormals,
    finish,
    to_natural,
)
from pymc_is.reweighting.estimators.kernels.sums import (
    RATIO,
    TOTALS,
    check_sizes,
    record,
    settle,
    shares,
)
from pymc_is.reweighting.estimators.kernels.tabled import Tabled, sum_tables
from pymc_is.reweighting.estimators.kernels.tiles import (
    BLOCK,
    TILE,
    Tile,
    aligned,
    combine,
    copy,
    project,
)


class Draws(NamedTuple):
    """A bank. The first two have one row if all units share the draws."""

    points: NDArray  # (1 or units, d + 1, at least draws) on the normal scale, then a row of ones
    offset: NDArray  # (1 or units, draws) −log(g × draws)
    log_f: NDArray  # (units, draws)


class Controls(NamedTuple):
    """The control variates q of the ratio estimator."""

    heights: NDArray  # these two as `Tabled` has them
    levels: NDArray
    coefficients: NDArray  # (units, features) of log q
    loo_draws: NDArray  # (units, m) some draws
    loo_shifts: NDArray  # (units, m) how much higher log q would be at each, had it been left out
    bandwidth: NDArray  # (d,) the variance that the weights never fall below


class _Block(NamedTuple):
    """Up to `BLOCK` units on the same draws, which are worked on together."""

    first: int
    size: int
    points: NDArray
    base: NDArray  # (draws,) the part of log w that they share


class _Work(NamedTuple):
    """Work arrays for one block. A flat array has a stretch for each of its units."""

    log_w: NDArray  # (BLOCK × TILE,) and later the value's derivatives in it
    log_q: NDArray  # (BLOCK × TILE,)
    above: NDArray  # (BLOCK, draws) f w, scaled tile by tile
    below: NDArray  # (BLOCK, draws) q w
    totals: NDArray  # (BLOCK, tiles, TOTALS) as `sums` describes
    controls: NDArray  # (BLOCK, features) the coefficients of log q


@kernel
def gaussian_loglik(
    population: TiltedNormals,
    draws: Draws,
    controls: Controls,
    estimator: int,
    correlated: bool,
    want_gradient: bool,
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Return log L_i (units,) and its gradient in each field of the population.

    Unless ``correlated``, only the diagonals of the covariance and of its gradient are meant.
    """
    units, is_shared = len(population.mean), len(draws.points) == 1
    check_sizes(units, draws.log_f, draws.offset)
    natural = to_natural(population, controls.bandwidth, correlated)
    value, sums = np.full(units, np.nan), np.zeros((units + BLOCK, len(natural.pairs)))
    # log w is a base for each set of draws, plus the features in which the units differ.
    bases, differing = draws.offset, natural.features
    # With one covariance, units differ in their linear terms only, or not at all.
    if is_shared and len(natural.matrices) == 1 and not population.tilts.size:
        bases = np.empty(bases.shape)
        differing = population.mean.shape[1] * _move_to_base(natural, draws, bases[0])
    if controls.heights.size:
        tabled = Tabled(controls.heights, controls.levels)
        sum_tables(value, sums, tabled, draws.points, bases, natural, differing, want_gradient)

    work = _new_work(draws.log_f.shape[1], len(natural.pairs))
    for first in range(0, units, BLOCK if is_shared else 1):
        size, own = min(BLOCK if is_shared else 1, units - first), 0 if is_shared else first
        is_done = True
        for i in range(first, first + size):
            is_done &= not np.isnan(value[i])
        if is_done:
            continue
        block = _Block(first, size, draws.points[own], bases[own])
        _weigh_draws(block, natural, differing, draws.log_f, controls, estimator, work)
        for b in range(size):
            if np.isnan(value[first + b]):
                value[first + b] = settle(work.totals[b], estimator)
            else:
                clear(work.totals[b])
        if want_gradient:
            _sum_features(block, natural, work, sums)

    gradients = finish(value, sums, population, natural, controls.coefficients, estimator)
    return value, gradients[0], gradients[1], gradients[2]


@inline
def _new_work(draws: int, features: int) -> _Work:
    tiles = (draws + TILE - 1) // TILE
    return _Work(
        aligned(BLOCK * TILE),
        aligned(BLOCK * TILE),
        np.empty((BLOCK, draws)),
        np.empty((BLOCK, draws)),
        np.zeros((BLOCK, tiles, TOTALS)),
        np.zeros((BLOCK, features)),
    )


@inline
def _move_to_base(natural: Natural, draws: Draws, base: NDArray) -> bool:
    """Make the first unit's log w the base, and leave how each unit differs. Tell if any does."""
    coefficients, (units, count), differs = natural.coefficients, draws.log_f.shape, False
    rows = aligned(BLOCK * TILE)
    for start in range(0, count, TILE):
        tile = Tile(draws.points[0], natural.pairs, start, min(TILE, count - start))
        copy(rows[: tile.size], draws.offset[0, start:])
        combine(rows, coefficients, natural.features, tile)
        copy(base[start : start + tile.size], rows)
    for i in range(units - 1, -1, -1):
        for p in range(coefficients.shape[1]):
            coefficients[i, p] -= coefficients[0, p]
            differs |= coefficients[i, p] != 0
    return differs


@inline
def _weigh_draws(
    block: _Block,
    natural: Natural,
    features: int,
    log_f: NDArray,
    controls: Controls,
    estimator: int,
    work: _Work,
) -> None:
    """Fill in f w, q w and their totals, where log w is the base plus the first ``features``."""
    for t in range(work.totals.shape[1]):
        start, n = t * TILE, min(TILE, log_f.shape[1] - t * TILE)
        tile = Tile(block.points, natural.pairs, start, n)
        for b in range(block.size):
            copy(work.log_w[b * TILE : b * TILE + n], block.base[start:])
        combine(work.log_w, natural.coefficients[block.first :], features, tile)
        if estimator == RATIO:
            _fill_log_q(block, controls, tile, work)
        for b in range(block.size):
            log_w, log_q = work.log_w[b * TILE : b * TILE + n], work.log_q[b * TILE :]
            f_w, q_w = work.above[b, start : start + n], work.below[b, start : start + n]
            own = log_f[block.first + b, start:]
            record(work.totals[b], t, f_w, q_w, log_w, own, log_q, estimator)


@inline
def _fill_log_q(block: _Block, controls: Controls, tile: Tile, work: _Work) -> None:
    features = controls.coefficients.shape[1]
    for b in range(block.size if tile.start == 0 else 0):
        copy(work.controls[b, :features], controls.coefficients[block.first + b])
    clear(work.log_q)
    combine(work.log_q, work.controls, features, tile)
    for b in range(block.size):
        for k in range(controls.loo_draws.shape[1]):
            at = controls.loo_draws[block.first + b, k] - tile.start
            if 0 <= at < tile.size:
                work.log_q[b * TILE + at] += controls.loo_shifts[block.first + b, k]


@inline
def _sum_features(block: _Block, natural: Natural, work: _Work, sums: NDArray) -> None:
    """Add to ``sums`` each draw's features, times the derivative of the value in its log w."""
    clear(work.log_w)
    for t in range(work.totals.shape[1]):
        start, n = t * TILE, min(TILE, block.base.size - t * TILE)
        for b in range(block.size):
            out = work.log_w[b * TILE : b * TILE + n]
            shares(out, work.totals[b, t], work.above[b, start:], work.below[b, start:])
        tile = Tile(block.points, natural.pairs, start, n)
        project(sums[block.first :], work.log_w, natural.features, tile)
