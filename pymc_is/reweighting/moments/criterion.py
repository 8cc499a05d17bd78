"""How far the mean moments are from zero, given each unit's expected outcomes."""

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.kernels.jit import kernel

#: A moment is redundant if the others leave less than this share of its variance unexplained.
REDUNDANT = 1e-10


@kernel
def criterion(
    expected: NDArray,
    changes: NDArray,
    observed: NDArray,
    instruments: NDArray,
    weight: NDArray,
    clusters: NDArray,
) -> tuple[float, NDArray]:
    """Return -J / 2 and its gradient in ``expected``, or -inf if that is not finite.

    J is ḡ' weight ḡ. With an empty ``weight`` it uses the covariance of the moments at hand. Bad
    parameters inflate that covariance, and so could score well. J is therefore the 4-norm of this
    distance and a third of the one under the covariance that the outcomes have about their means.
    That is free of the parameters and is the larger near the truth, where it changes J by 0.3% at
    most.
    """
    units, m, size = instruments.shape
    if (len(changes) and len(changes) != units) or (clusters.size and clusters.size != units):
        raise ValueError("with common or clusters, observed must keep its number of units")
    expected = expected.copy()
    for i in range(len(changes)):
        for j in range(m):
            expected[i, j] += changes[i, j]
    g, slopes = _by_cluster(expected, observed, instruments, clusters), np.zeros((units, m))
    if not np.isfinite(expected.sum()):
        return -np.inf, slopes
    average, solved, guard = _mean(g), np.zeros(size), np.zeros(size)
    if weight.size:
        for k in range(size):
            solved[k] = dot(weight[k], average)
    else:
        solved = _solve(_spread(g, average), average, True)
        centre = _mean(observed).reshape(1, m)
        guard = _solve(
            _spread(_by_cluster(centre, observed, instruments, clusters), guard), average, False
        )
    near, far = dot(solved, average), dot(guard, average) / 3
    distance = np.sqrt(np.hypot(near**2, far**2))
    by_near, by_far = (
        ((near / distance) ** 3, (far / distance) ** 3 / 3) if distance else (1.0, 0.0)
    )
    for i in range(units):
        # Where the weight follows θ, a unit moves the covariance as well as the mean.
        own = g[clusters[i] if clusters.size else i]
        factor = by_near * (1.0 if weight.size else 1 - (dot(solved, own) - near) / len(g))
        for j in range(m):
            for k in range(0 if np.isnan(observed[i, j]) else size):
                pull = factor * solved[k] + by_far * guard[k]
                slopes[i, j] += instruments[i, j, k] * pull / units
    return -distance / 2 if np.isfinite(distance) else -np.inf, slopes


@kernel
def dot(a: NDArray, b: NDArray) -> float:
    total = 0.0
    for s in range(a.size):
        total += a[s] * b[s]
    return total


@kernel
def _by_cluster(
    expected: NDArray, observed: NDArray, instruments: NDArray, clusters: NDArray
) -> NDArray:
    """Return each cluster's sum of the units' moments, scaled so that their mean is ḡ."""
    units, m, size = instruments.shape
    g = np.zeros((clusters.max() + 1 if clusters.size else units, size))
    for i in range(units):
        own = clusters[i] if clusters.size else i
        for j in range(m):
            residual = observed[i, j] - expected[min(i, len(expected) - 1), j]
            for k in range(0 if np.isnan(observed[i, j]) else size):
                g[own, k] += instruments[i, j, k] * residual * (len(g) / units)
    return g


@kernel
def _mean(rows: NDArray) -> NDArray:
    """Return each column's mean, leaving out NaN."""
    means = np.zeros(rows.shape[1])
    for k in range(means.size):
        count = 0
        for i in range(len(rows)):
            if not np.isnan(rows[i, k]):
                means[k] += rows[i, k]
                count += 1
        means[k] /= max(count, 1)
    return means


@kernel
def _spread(g: NDArray, centre: NDArray) -> NDArray:
    """Return the lower triangle of the covariance of the rows' mean, about ``centre``."""
    units, size = g.shape
    spread = np.zeros((size, size))
    for i in range(units):
        for j in range(size):
            part = (g[i, j] - centre[j]) / units**2
            for k in range(j + 1):
                spread[j, k] += part * (g[i, k] - centre[k])
    return spread


@kernel
def _solve(lower: NDArray, vector: NDArray, strict: bool) -> NDArray:
    """Solve a covariance given below its diagonal, by LDL' in place, dropping redundant rows."""
    size, x = vector.size, vector.copy()
    inverse = np.zeros(size)
    for j in range(size):
        for k in range(j):
            for r in range(k):
                lower[j, k] -= lower[j, r] * lower[k, r] * inverse[r]
        pivot = lower[j, j]
        for k in range(j):
            pivot -= lower[j, k] ** 2 * inverse[k]
            x[j] -= lower[j, k] * inverse[k] * x[k]
        if not pivot <= REDUNDANT * lower[j, j]:
            inverse[j] = 1 / pivot
        elif strict and abs(x[j]) > 1e-4 * (abs(vector[j]) + np.sqrt(lower[j, j])):
            # A moment that does not vary, and is not zero, cannot be met.
            inverse[j] = np.nan
    for j in range(size - 1, -1, -1):
        for k in range(j + 1, size):
            x[j] -= lower[k, j] * x[k]
        x[j] *= inverse[j]
    return x
