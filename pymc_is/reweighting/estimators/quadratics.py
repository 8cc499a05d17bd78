"""Quadratic functions of a draw, one for each unit: Gaussian log densities, and controls."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# Entries of a table of features that stays in the second-level cache.
_CHUNK = 2**16


class Quadratics(NamedTuple):
    """b'u − u'Cu / 2, with slopes b (units, d) and curvatures C (units, d, d)."""

    slopes: NDArray
    curvatures: NDArray

    @classmethod
    def of_normals(cls, means: NDArray, covs: NDArray) -> tuple["Quadratics", NDArray]:
        """Return normal log densities, and the constants that complete them."""
        precisions = np.linalg.inv(covs)
        slopes = matvec(precisions, means)
        log_dets = np.linalg.slogdet(2 * np.pi * covs)[1]
        return cls(slopes, precisions), -(np.vecdot(slopes, means) + log_dets) / 2

    @classmethod
    def of_coefficients(cls, coefficients: NDArray, d: int) -> "Quadratics":
        """Invert `coefficients`. Cross products that are left off the end count as zero."""
        left, right = (side[: coefficients.shape[-1] - d] for side in products(d))
        half = np.zeros((*coefficients.shape[:-1], d, d))
        half[..., left, right] = coefficients[..., d:]
        return cls(coefficients[..., :d], -(half + half.mT))

    def coefficients(self) -> NDArray:
        """Return the coefficients of `features`."""
        left, right = products(self.slopes.shape[-1])
        squares = self.curvatures[..., left, right] * np.where(left == right, -0.5, -1.0)
        return np.concatenate([self.slopes, squares], axis=-1)

    def at(self, points: NDArray) -> NDArray:
        """Return (units, draws) at ``points`` (1 or units, d, draws)."""
        slopes, curvatures = self
        if len(points) > 1:
            return ((slopes[..., None] - curvatures @ points / 2) * points).sum(axis=1)
        if (curvatures == curvatures[0]).all():
            out = slopes @ points[0]
            out -= np.einsum("ds,ds->s", curvatures[0] @ points[0], points[0]) / 2
            return out
        coefficients = self.coefficients()
        out, step = np.empty((len(slopes), points.shape[2])), _CHUNK // coefficients.shape[1] + 1
        for start in range(0, points.shape[2], step):
            chunk = slice(start, start + step)
            np.matmul(coefficients, features(points[0, :, chunk]), out=out[:, chunk])
        return out

    def rows(self, which: slice | NDArray) -> "Quadratics":
        """Return those of some units."""
        return Quadratics(self.slopes[which], self.curvatures[which])

    def times_normals(self, means: NDArray, covs: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Return the log integral of exp(quadratic) × normal, and its mean and covariance."""
        normals, constants = self.of_normals(means, covs)
        slopes = self.slopes + normals.slopes
        covs = np.linalg.inv(self.curvatures + normals.curvatures)
        means, log_dets = matvec(covs, slopes), np.linalg.slogdet(2 * np.pi * covs)[1]
        return constants + (np.vecdot(slopes, means) + log_dets) / 2, means, covs


@cache
def products(d: int) -> tuple[NDArray, NDArray]:
    """Return the two factors of each square and then each cross product, in the kernels' order."""
    left, right = np.tril_indices(d, -1)
    return np.r_[:d, left], np.r_[:d, right]


def features(points: NDArray, count: int | None = None) -> NDArray:
    """Return the coordinates and their `products`, or the first ``count``, for (..., d, draws)."""
    d = points.shape[-2]
    out = np.empty((*points.shape[:-2], count or d * (d + 3) // 2, points.shape[-1]))
    out[..., :d, :] = points
    np.square(points, out=out[..., d : 2 * d, :])
    for j in range(1, d if out.shape[-2] > 2 * d else 0):
        first = 2 * d + j * (j - 1) // 2
        np.multiply(points[..., :j, :], points[..., [j], :], out=out[..., first : first + j, :])
    return out


def matvec(matrices: NDArray, vectors: NDArray) -> NDArray:
    """Return a stack of matrices times a stack of vectors."""
    return (matrices @ vectors[..., None])[..., 0]


def match_moments(weights: NDArray, means: NDArray, covs: NDArray) -> tuple[NDArray, NDArray]:
    """Return the mean and covariance of each unit's mixture. Components are the first axis."""
    mean = np.einsum("ki,kid->id", weights, means)
    away = means - mean
    return mean, np.einsum("ki,kide->ide", weights, covs + away[..., None] * away[..., None, :])
