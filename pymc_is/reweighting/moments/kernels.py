"""The criterion of reweighted moments, and its gradient, in two passes over the weights.

Both kernels take ``offset`` (1 or units, draws), which is -log(g × draws); ``outcomes`` (1 or
units, m, draws); ``observed`` (units, m), NaN where missing; ``instruments`` (units, m, moments);
``weight``, the inverse covariance of the mean moments, or empty to use the one at hand; and each
unit's number among the ``clusters``, or empty. They first take ``changes`` (units, m), or empty,
which are added to the expected outcomes, and first return the gradient in those.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.kernels.jit import kernel
from pymc_is.native.kernels.vecmath import exp
from pymc_is.reweighting.estimators.kernels.matrices import cross, invert, times
from pymc_is.reweighting.moments.criterion import criterion, dot


@kernel
def gaussian_criterion(
    changes: NDArray,
    mean: NDArray,
    cov: NDArray,
    rest: NDArray,
    points: NDArray,
    correlated: bool,
    offset: NDArray,
    outcomes: NDArray,
    observed: NDArray,
    instruments: NDArray,
    weight: NDArray,
    clusters: NDArray,
    normalise: bool,
    want_gradient: bool,
) -> tuple[float, NDArray, NDArray, NDArray, NDArray]:
    """Return the criterion, and its gradients in ``mean``, ``cov`` and ``rest``.

    ``points`` (1 or units, d, draws) are on the normal scale, where ``mean`` is (units, d) and
    ``cov`` (units, d, d). Unless ``correlated``, that is diagonal, and only the diagonal of its
    gradient is meant. ``rest`` (draws,) is the log density of any other coordinates, or empty.
    """
    units, d = mean.shape
    _check(units, offset, outcomes, observed, instruments)
    d_mean, d_cov, d_rest = np.zeros((units, d)), np.zeros((units, d, d)), np.zeros(rest.size)
    expected, totals = np.empty(observed.shape), np.empty(units)
    row, work = np.empty(offset.shape[1]), np.empty(offset.shape[1])
    for i in range(units):
        own = min(i, len(offset) - 1)
        log_weight_row(row, mean[i], cov[i], rest, points[own], offset[own])
        totals[i] = _expect(expected[i], row, outcomes[min(i, len(outcomes) - 1)], normalise)
    value, slopes = criterion(expected, changes, observed, instruments, weight, clusters)
    for i in range(units if want_gradient and value > -np.inf else 0):
        own = min(i, len(offset) - 1)
        precision = log_weight_row(row, mean[i], cov[i], rest, points[own], offset[own])
        f = outcomes[min(i, len(outcomes) - 1)]
        total = _shares(row, work, totals[i], f, expected[i], slopes[i], normalise)
        for s in range(rest.size):
            d_rest[s] += row[s]
        first, second = _moments(row, points[own], mean[i], correlated)
        pull, outer = times(precision, first), cross(cross(second, precision), precision)
        for j in range(d):
            d_mean[i, j] = pull[j]
            for k in range(d):
                d_cov[i, j, k] = (outer[j, k] - total * precision[j, k]) / 2
    return value, slopes[: len(changes)].copy(), d_mean, d_cov, d_rest


@kernel
def tabled_criterion(
    changes: NDArray,
    log_p: NDArray,
    offset: NDArray,
    outcomes: NDArray,
    observed: NDArray,
    instruments: NDArray,
    weight: NDArray,
    clusters: NDArray,
    normalise: bool,
    want_gradient: bool,
) -> tuple[float, NDArray, NDArray]:
    """Return the criterion, and its gradient in the population's ``log_p`` (1 or units, draws)."""
    units, draws = len(observed), offset.shape[1]
    _check(len(log_p) if len(log_p) > 1 else units, offset, outcomes, observed, instruments)
    gradient = np.zeros(log_p.shape if want_gradient else (0, 0))
    expected, totals = np.empty(observed.shape), np.empty(units)
    row, work = np.empty(draws), np.empty(draws)
    for i in range(units):
        _add(row, log_p[min(i, len(log_p) - 1)], offset[min(i, len(offset) - 1)])
        totals[i] = _expect(expected[i], row, outcomes[min(i, len(outcomes) - 1)], normalise)
    value, slopes = criterion(expected, changes, observed, instruments, weight, clusters)
    for i in range(units if want_gradient and value > -np.inf else 0):
        own, f = min(i, len(log_p) - 1), outcomes[min(i, len(outcomes) - 1)]
        _add(row, log_p[own], offset[min(i, len(offset) - 1)])
        _shares(row, work, totals[i], f, expected[i], slopes[i], normalise)
        for s in range(draws):
            gradient[own, s] += row[s]
    return value, slopes[: len(changes)].copy(), gradient


@kernel
def log_weight_row(
    row: NDArray, mean: NDArray, cov: NDArray, rest: NDArray, points: NDArray, offset: NDArray
) -> NDArray:
    """Write a unit's log weights, which are NaN out of range, and return its precision."""
    precision = cov.copy()
    height = -(invert(precision) + mean.size * np.log(2 * np.pi)) / 2
    height = height if np.isfinite(height) else np.nan
    centre, half = mean[0], precision[0, 0] / 2
    for s in range(row.size):
        row[s] = offset[s] + height - half * (points[0, s] - centre) ** 2
    for s in range(rest.size):
        row[s] += rest[s]
    for j in range(1, mean.size):
        for k in range(j + 1):
            a, b, factor = mean[j], mean[k], precision[j, k] / (2 if j == k else 1)
            for s in range(row.size if factor != 0 else 0):
                row[s] -= factor * (points[j, s] - a) * (points[k, s] - b)
    return precision


@kernel
def _check(
    units: int, offset: NDArray, outcomes: NDArray, observed: NDArray, instruments: NDArray
) -> None:
    if len(observed) != units or len(instruments) != units or instruments.shape[2] >= units:
        raise ValueError("population, observed and instruments need one row for each of many units")
    if (len(offset) - 1) * (len(offset) - units) or (len(outcomes) - 1) * (len(outcomes) - units):
        raise ValueError("observed no longer has one row for each of the bank's units")
    if outcomes.shape[1] != observed.shape[1] or instruments.shape[1] != observed.shape[1]:
        raise ValueError("observed no longer has one column for each of the bank's outcomes")
    if outcomes.shape[2] != offset.shape[1]:
        raise ValueError("the model was interrupted while taking in new draws: build it again")


@kernel
def _add(out: NDArray, a: NDArray, b: NDArray) -> None:
    for s in range(out.size):
        out[s] = a[s] + b[s]


@kernel
def _expect(expected: NDArray, row: NDArray, outcomes: NDArray, normalise: bool) -> float:
    """Write the expected outcomes from log weights. Return the log of what divides the weights."""
    top, total = 0.0, 0.0
    if normalise:
        # The scale need only be near enough to keep the sum in range, so few draws are tried.
        top = row[::16].max()
        for s in range(row.size):
            total += row[s] > top + 300
        top = row.max() if total else top
    total = 0.0
    for s in range(row.size):
        row[s] = exp(row[s] - top)
        total += row[s]
    for j in range(expected.size):
        expected[j] = dot(row, outcomes[j]) / (total if normalise else 1.0)
    return top + np.log(total) if normalise else 0.0


@kernel
def _shares(
    row: NDArray,
    work: NDArray,
    log_total: float,
    outcomes: NDArray,
    expected: NDArray,
    slopes: NDArray,
    normalise: bool,
) -> float:
    """Turn log weights into the criterion's derivatives in them, and return their sum."""
    work.fill(-dot(slopes, expected) if normalise else 0.0)
    for j in range(slopes.size):
        slope = slopes[j]
        for s in range(row.size):
            work[s] += slope * outcomes[j, s]
    total = 0.0
    for s in range(row.size):
        row[s] = exp(row[s] - log_total) * work[s]
        total += row[s]
    return total


@kernel
def _moments(
    shares: NDArray, points: NDArray, mean: NDArray, correlated: bool
) -> tuple[NDArray, NDArray]:
    """Return Σ share e and Σ share e e', where e = u - mean."""
    first, second = np.empty(mean.size), np.zeros((mean.size, mean.size))
    for j in range(mean.size):
        for k in range(0 if correlated else j, j + 1):
            a, b, once, twice = mean[j], mean[k], 0.0, 0.0
            for s in range(shares.size):
                part = shares[s] * (points[j, s] - a)
                once += part
                twice += part * (points[k, s] - b)
            first[j], second[j, k], second[k, j] = once, twice, twice
    return first, second
