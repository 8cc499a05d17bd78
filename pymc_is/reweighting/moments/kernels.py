"""The criterion of reweighted moments, and its gradient, in two passes over the weights.

A unit's log weight is a normal's log density in some coordinates, plus a table's for the others.
Either part may be empty. The normal part takes no memory for each unit and draw.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.kernels.jit import kernel
from pymc_is.native.kernels.vecmath import exp
from pymc_is.reweighting.estimators.kernels.matrices import cross, invert, times
from pymc_is.reweighting.estimators.kernels.tiles import copy
from pymc_is.reweighting.moments.criterion import criterion, dot

_KINDS = 64


@kernel
def reweighted_criterion(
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
    """Return the criterion, and its gradients in the first four arguments.

    Parameters
    ----------
    changes : (units, m) or empty
        These are added to the expected outcomes.
    mean, cov, points : (units, d), (units, d, d) and (1 or units, d, draws)
        The normal part, on its own scale.
    rest : (1 or units, draws or 0)
        The log density of the other coordinates.
    correlated
        If false, ``cov`` is diagonal, and only the diagonal of its gradient is meant.
    offset : (1 or units, draws)
        -log(g × draws).
    outcomes, observed, instruments : (1 or units, m, draws), (units, m) and (units, m, moments)
        A missing observation is NaN.
    weight
        The inverse covariance of the mean moments, or empty to use the one at hand.
    clusters
        Each unit's number among them, or empty.
    """
    units, d = mean.shape
    _check(len(rest) if len(rest) > 1 else units, offset, outcomes, observed, instruments)
    d_mean, d_cov = np.zeros((units, d)), np.zeros((units, d, d))
    d_rest = np.zeros(rest.shape if want_gradient else (0, 0))
    expected, totals = np.empty(observed.shape), np.empty(units)
    row, work = np.empty(offset.shape[1]), np.empty(offset.shape[1])
    twins, m = first_twins(mean, cov, rest, outcomes, offset), observed.shape[1]
    counts, own = np.zeros(units, np.int64), np.empty(m)
    for i in range(units):
        if twins[i] == i:
            log_weight_row(row, i, mean[i], cov[i], rest, points, offset)
            totals[i] = _expect(expected[i], row, outcomes[i % len(outcomes)], normalise)
        copy(expected[i], expected[twins[i]])
        totals[i] = totals[twins[i]]
        counts[twins[i]] += 1
    value, slopes = criterion(expected, changes, observed, instruments, weight, clusters)
    for i in range(units if want_gradient and value > -np.inf else 0):
        # Many twins share a pass for each outcome, since the gradient is linear in their slopes.
        is_pooled = counts[twins[i]] > m
        for outcome in range(m * (twins[i] == i) if is_pooled else 1):
            for j in range(m):
                own[j] = 1.0 * (j == outcome) if is_pooled else slopes[i, j]
            precision = log_weight_row(row, i, mean[i], cov[i], rest, points, offset)
            f, by_rest = outcomes[i % len(outcomes)], d_rest[i % len(rest)]
            total = _shares(row, work, totals[i], f, expected[i], own, normalise)
            first, second = _moments(row, points[i % len(points)], mean[i], correlated)
            pull, outer = times(precision, first), cross(cross(second, precision), precision)
            summed = 0.0
            for unit in range(i, units if is_pooled else i + 1):
                share = slopes[unit, outcome] * (twins[unit] == i) if is_pooled else 1.0
                summed += share
                for j in range(d):
                    d_mean[unit, j] += share * pull[j]
                    for k in range(d):
                        d_cov[unit, j, k] += share * (outer[j, k] - total * precision[j, k]) / 2
            for s in range(by_rest.size):
                by_rest[s] += summed * row[s]
    return value, slopes[: len(changes)].copy(), d_mean, d_cov, d_rest


@kernel
def first_twins(
    mean: NDArray, cov: NDArray, rest: NDArray, outcomes: NDArray, offset: NDArray
) -> NDArray:
    """Return for each unit the first that has the same weights and outcomes.

    Discrete covariates make a few kinds of unit. Only the first `_KINDS` are looked for.
    """
    (units, d), kinds, found = mean.shape, np.zeros(_KINDS, np.int64), 0
    twins = np.arange(units)
    is_shared = len(outcomes) == len(offset) == 1 and (len(rest) == 1 or not rest.size)
    for i in range(units if is_shared else 0):
        for other in kinds[:found]:
            is_same = True
            for j in range(d):
                is_same &= mean[i, j] == mean[other, j]
                for k in range(d * is_same):
                    is_same &= cov[i, j, k] == cov[other, j, k]
            if is_same:
                twins[i] = other
                break
        if twins[i] == i and found < _KINDS:
            kinds[found], found = i, found + 1
    return twins


@kernel
def log_weight_row(
    row: NDArray,
    i: int,
    mean: NDArray,
    cov: NDArray,
    rest: NDArray,
    points: NDArray,
    offset: NDArray,
) -> NDArray:
    """Write unit i's log weights, which are NaN out of range, and return its precision."""
    u, base, others = points[i % len(points)], offset[i % len(offset)], rest[i % len(rest)]
    if others.size and others.size != row.size:
        raise ValueError("the population's density is for other draws than the bank now has")
    precision = cov.copy()
    height = -(invert(precision) + len(u) * np.log(2 * np.pi)) / 2
    height = height if np.isfinite(height) else np.nan
    if len(u):
        # The first square shares a pass with the offset.
        centre, half = mean[0], precision[0, 0] / 2
        for s in range(row.size):
            row[s] = base[s] + height - half * (u[0, s] - centre) ** 2
    else:
        copy(row, base)
    for s in range(others.size):
        row[s] += others[s]
    for j in range(1, len(u)):
        for k in range(j + 1):
            a, b, factor = mean[j], mean[k], precision[j, k] / (2 if j == k else 1)
            for s in range(row.size if factor != 0 else 0):
                row[s] -= factor * (u[j, s] - a) * (u[k, s] - b)
    return precision


@kernel
def _check(
    rows: int, offset: NDArray, outcomes: NDArray, observed: NDArray, instruments: NDArray
) -> None:
    units = len(observed)
    if rows != units or len(instruments) != units or instruments.shape[2] >= units:
        raise ValueError("population, observed and instruments need one row for each of many units")
    if (len(offset) - 1) * (len(offset) - units) or (len(outcomes) - 1) * (len(outcomes) - units):
        raise ValueError("observed no longer has one row for each of the bank's units")
    if outcomes.shape[1] != observed.shape[1] or instruments.shape[1] != observed.shape[1]:
        raise ValueError("observed no longer has one column for each of the bank's outcomes")
    if outcomes.shape[2] != offset.shape[1]:
        raise ValueError("the model was interrupted while taking in new draws: build it again")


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
