"""The reweighted log-likelihood of each unit under a Gaussian population, and its gradient."""

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.jit import inline, kernel
from pymc_is.reweighting.estimators.kernels.natural import finish, natural_parameters
from pymc_is.reweighting.estimators.kernels.sums import (
    RATIO,
    TOTALS,
    check_sizes,
    record,
    record_tabled,
    settle,
    shares,
    shares_tabled,
)
from pymc_is.reweighting.estimators.kernels.tiles import (
    BLOCK,
    TILE,
    aligned,
    combine,
    copy,
    feature_pairs,
    project,
)


@kernel
def gaussian_loglik(
    mean: NDArray,
    cov: NDArray,
    tilts: NDArray,
    points: NDArray,
    offset: NDArray,
    log_f: NDArray,
    ratios: NDArray,
    levels: NDArray,
    controls: NDArray,
    loo_draws: NDArray,
    loo_shifts: NDArray,
    bandwidth: NDArray,
    estimator: int,
    correlated: bool,
    want_gradient: bool,
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Return log L_i (units,) and its gradients in ``mean``, ``cov`` and ``tilts``.

    With w_is = N(u_s; mean_i, W_i) exp(offset_s), the three estimators of L_i are

        plain              Σ_s f_is w_is                        (Ackerberg 2009, section 3.1)
        self-normalised    Σ_s f_is w_is / Σ_s w_is             (its section 5.3)
        ratio              Q_i Σ_s f_is w_is / Σ_s q_is w_is    (the default)

    where Q_i = ∫ q_i(u) N(u; mean_i, cov_i) du, and W_i is cov_i widened as `natural` describes.

    Parameters
    ----------
    mean, cov
        (units, d) and (units, d, d). Unless ``correlated``, only the diagonals of ``cov`` and of
        its gradient are meant.
    tilts
        (units, features or 0): the coefficients of a quadratic that is added to log f and log q.
    points, offset
        (1 or units, d + 1, at least draws): the draws on the normal scale, then a row of ones.
        (1 or units, draws): −log(g × draws) at each.
    log_f
        (units, draws).
    ratios, levels
        (units, draws) in single precision, and (units,): q / f = ratios × exp(levels). Where the
        table is empty, or a level is NaN, q is computed as it is needed.
    controls
        (units, features): the coefficients of log q.
    loo_draws, loo_shifts
        (units, m): some draws, and how much higher log q would be at each had it been left out.
    bandwidth
        (d,): the variance that the weights never fall below.
    """
    units, d = mean.shape
    draws = log_f.shape[1]
    check_sizes(units, log_f, offset)
    pairs = feature_pairs(d)
    natural, matrices, log_dets = natural_parameters(mean, cov, bandwidth, pairs)
    features = len(pairs) - 3 if correlated or tilts.size else 2 * d
    for i in range(units):
        for p in range(tilts.shape[1]):
            natural[i, p] += tilts[i, p]
    shared = len(points) == 1
    tiles = (draws + TILE - 1) // TILE
    width = tiles * TILE
    rows, q_rows, base = aligned(BLOCK * TILE), aligned(BLOCK * TILE), aligned(width)
    above, below = aligned(BLOCK * width), aligned(BLOCK * width)
    totals, q_weights = np.zeros((BLOCK, tiles, TOTALS)), np.zeros((BLOCK, len(pairs)))
    value, sums = np.zeros(units), np.zeros((units + BLOCK, len(pairs)))

    # With one covariance, units differ in their linear terms only, or not at all.
    own_features = features
    if shared and len(matrices) == 1 and not tilts.size:
        for start in range(0, draws, TILE):
            n = min(TILE, draws - start)
            copy(rows[:n], offset[0, start:])
            combine(rows, natural, features, points[0], pairs, start, n)
            copy(base[start : start + n], rows)
        own_features = d if _subtract_first(natural, units) else 0
    elif shared:
        copy(base[:draws], offset[0])

    for first in range(0, units, BLOCK if shared else 1):
        block = min(BLOCK if shared else 1, units - first)
        own = points[0 if shared else first]
        if not shared:
            copy(base[:draws], offset[first])
        tabled = ratios.size > 0
        for b in range(block if tabled else 0):
            tabled &= np.isfinite(levels[first + b])
        untabled = estimator == RATIO and not tabled
        for b in range(block if untabled else 0):
            copy(q_weights[b, : controls.shape[1]], controls[first + b])

        for tile in range(tiles):
            start = tile * TILE
            n = min(TILE, draws - start)
            for b in range(block):
                copy(rows[b * TILE : b * TILE + n], base[start:])
            combine(rows, natural[first:], own_features, own, pairs, start, n)
            if untabled:
                q_rows.fill(0.0)
                combine(q_rows, q_weights, controls.shape[1], own, pairs, start, n)
                for b in range(block):
                    for k in range(loo_draws.shape[1]):
                        at = loo_draws[first + b, k] - start
                        if 0 <= at < n:
                            q_rows[b * TILE + at] += loo_shifts[first + b, k]
            for b in range(block):
                i, at = first + b, b * width + start
                log_w, f_w = rows[b * TILE : b * TILE + n], above[at : at + n]
                if tabled:
                    record_tabled(totals[b], tile, f_w, log_w, log_f[i, start:], ratios[i, start:])
                else:
                    q_w, log_q = below[at : at + n], q_rows[b * TILE :]
                    record(totals[b], tile, f_w, q_w, log_w, log_f[i, start:], log_q, estimator)
        for b in range(block):
            value[first + b] = settle(totals[b], estimator) - (levels[first + b] if tabled else 0.0)

        rows.fill(0.0)
        for tile in range(tiles if want_gradient else 0):
            start = tile * TILE
            n = min(TILE, draws - start)
            for b in range(block):
                out, at = rows[b * TILE : b * TILE + n], b * width + start
                if tabled:
                    shares_tabled(out, totals[b, tile], above[at:], ratios[first + b, start:])
                else:
                    shares(out, totals[b, tile], above[at:], below[at:])
            project(sums[first:], rows, features, own, pairs, start, n)

    d_mean, d_cov, d_tilts = finish(
        value, sums, features, mean, matrices, log_dets, controls, tilts, pairs, estimator
    )
    return value, d_mean, d_cov, d_tilts


@inline
def _subtract_first(natural: NDArray, units: int) -> bool:
    """Leave how each unit differs from the first, and say whether any does."""
    differs = False
    for i in range(units - 1, -1, -1):
        for p in range(natural.shape[1]):
            natural[i, p] -= natural[0, p]
            differs |= natural[i, p] != 0
    return differs
