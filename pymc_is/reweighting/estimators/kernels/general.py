"""The plain and self-normalised estimators for populations that are not Gaussian.

With log w_is = log p_is + offset_is, they are Σ_s f_is w_is and Σ_s f_is w_is / Σ_s w_is (Ackerberg
2009, sections 3.1 and 5.3). The derivative of log L_i in log p_is is the draw's share of the upper
sum, less its share of the lower. ``log_f`` is (units, draws), and ``offset`` (1 or units, draws) is
−log(g × draws).
"""

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.kernels.jit import kernel
from pymc_is.native.kernels.rows import clear
from pymc_is.native.kernels.symbols import call_row
from pymc_is.reweighting.estimators.kernels.sums import TOTALS, check_sizes, record, settle, shares
from pymc_is.reweighting.estimators.kernels.tiles import TILE


@kernel
def tabled_loglik(
    log_p: NDArray, offset: NDArray, log_f: NDArray, estimator: int, want_gradient: bool
) -> tuple[NDArray, NDArray]:
    """Return log L_i and its gradient in ``log_p`` (units, draws), the population's log density."""
    units, draws = log_f.shape
    check_sizes(len(log_p), log_f, offset)
    value, gradient = np.empty(units), np.empty((units, draws if want_gradient else 0))
    work = np.zeros((5, draws))
    for i in range(units):
        share = gradient[i] if want_gradient else work[4]
        value[i] = _reweight(share, work, log_p[i], offset[i % len(offset)], log_f[i], estimator)
    return value, gradient


@kernel
def independent_loglik(
    address: int,
    parameters: NDArray,
    points: NDArray,
    offset: NDArray,
    log_f: NDArray,
    estimator: int,
    want_gradient: bool,
) -> tuple[NDArray, NDArray]:
    """Return log L_i and its gradient in ``parameters`` (units, d, p), for independent coordinates.

    The row function maps one coordinate and its parameters to the log density and its gradient.
    """
    units, d, p = parameters.shape
    draws = log_f.shape[1]
    check_sizes(units, log_f, offset)
    value, gradient = np.empty(units), np.zeros((units, d, p))
    densities, log_p, work = np.empty((d, p + 1, draws)), np.empty(draws), np.zeros((5, draws))
    share = work[4]
    for i in range(units):
        own = i % len(points)
        changed = i == 0 or own > 0
        for k in range(d):
            for j in range(p):
                changed |= parameters[i, k, j] != parameters[i - 1, k, j]
        if changed:
            clear(log_p)
            for k in range(d):
                call_row(address, points[own, k : k + 1], parameters[i, k], densities[k], draws)
                for s in range(draws):
                    log_p[s] += densities[k, 0, s]
        value[i] = _reweight(share, work, log_p, offset[own], log_f[i], estimator)
        for k in range(d if want_gradient else 0):
            for j in range(p):
                total, slopes = 0.0, densities[k, j + 1]
                for s in range(draws):
                    # Outside the support the slope may be NaN.
                    total += share[s] * (slopes[s] if share[s] != 0 else 0.0)
                gradient[i, k, j] = total
    return value, gradient


@kernel
def _reweight(
    share: NDArray, work: NDArray, log_p: NDArray, offset: NDArray, log_f: NDArray, estimator: int
) -> float:
    """Return one unit's value, and write its derivative in each log p to ``share``."""
    log_w, above, below, flat = work[0], work[1], work[2], work[3]
    draws = log_f.size
    for s in range(draws):
        log_w[s] = log_p[s] + offset[s] if log_p[s] < np.inf else -np.inf
    totals = np.zeros(((draws + TILE - 1) // TILE, TOTALS))
    for tile in range(len(totals)):
        a, b = tile * TILE, tile * TILE + TILE
        record(totals, tile, above[a:b], below[a:b], log_w[a:b], log_f[a:], flat, estimator)
    value = settle(totals, estimator)
    clear(share)
    for tile in range(len(totals) if value > -np.inf else 0):
        a = tile * TILE
        shares(share[a : a + TILE], totals[tile], above[a:], below[a:])
    return value
