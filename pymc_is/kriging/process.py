"""A Gaussian process with a polynomial mean, conditioned on noisy values.

This is plain linear algebra: the kriging mean (eq. 8), the kriging variance (eq. 9) and their
derivatives. Choosing the hyperparameters is the job of `hyperparameters`.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

Array = NDArray[np.float64]

# A variance is a difference, which rounding can take below zero.
_TINY = 1e-14


@cache
def pairs(dimension: int) -> tuple[NDArray[np.intp], ...]:
    """Index the distinct products of two coordinates."""
    return np.triu_indices(dimension)


def quadratic_size(dimension: int) -> int:
    """Count the coefficients of a full quadratic."""
    return (dimension + 1) * (dimension + 2) // 2


def monomials(z: Array) -> Array:
    """Evaluate 1, each coordinate and each product of two, for each row of ``z``."""
    first, second = pairs(z.shape[1])
    return np.concatenate([np.ones((len(z), 1)), z, z[:, first] * z[:, second]], axis=1)


def second_derivatives(coefficients: Array, dimension: int) -> Array:
    """Give the Hessian of the quadratic with these coefficients of `monomials`."""
    upper = np.zeros((*coefficients.shape[:-1], dimension, dimension))
    first, second = pairs(dimension)
    upper[..., first, second] = coefficients[..., 1 + dimension :]
    return upper + np.swapaxes(upper, -1, -2)


def inverse_root(matrix: Array) -> Array:
    """Give the lower-triangular ``R`` with ``R.T @ R`` the inverse of ``matrix``."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the covariance matrix is not positive definite")
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


@dataclass(frozen=True)
class Process:
    """The process given the data, with a squared-exponential covariance.

    With ``k`` the prior covariances of a point with the ``knots`` and ``m`` its `monomials`, the
    mean is ``k @ weights + m @ trend``, and the variance is
    ``amplitude - |solve @ k|^2 + |trend_root @ m - cross @ k|^2``. The last part is what not
    knowing the trend adds. Points are in the working coordinates of a `Frame`.
    """

    knots: Array
    lengths: Array
    amplitude: float
    weights: Array
    trend: Array
    solve: Array
    trend_root: Array
    cross: Array

    def prior(self, z: Array, others: Array) -> Array:
        """Give the prior covariance between two sets of points."""
        squares = cdist(z / self.lengths, others / self.lengths, "sqeuclidean")
        return self.amplitude * np.exp(-0.5 * squares)

    def mean(self, z: Array) -> Array:
        """Give the kriging mean at each row."""
        return self.prior(z, self.knots) @ self.weights + monomials(z) @ self.trend

    def factors(self, z: Array) -> tuple[Array, Array]:
        """Give the two vectors of the variance formula, for each row."""
        k = self.prior(z, self.knots)
        return k @ self.solve.T, monomials(z) @ self.trend_root.T - k @ self.cross.T

    def variance(self, z: Array) -> Array:
        """Give the kriging variance at each row."""
        known, unknown = self.factors(z)
        return np.maximum(self.amplitude - (known**2).sum(1) + (unknown**2).sum(1), _TINY)

    def covariance(self, z: Array, others: Array) -> Array:
        """Give the covariance of the surface between two sets of points."""
        (known, unknown), (known_other, unknown_other) = self.factors(z), self.factors(others)
        return self.prior(z, others) - known @ known_other.T + unknown @ unknown_other.T

    def precisions(self) -> Array:
        """Give the precision of each knot's value, given the others.

        Its weight over this is its residual from their prediction.
        """
        return np.sum(self.solve**2, axis=0) - np.sum(self.cross**2, axis=0)

    def moments(self, z: Array, base: Array | None = None) -> tuple[float, Array, float, Array]:
        """Give the mean at one point, its gradient, the standard deviation and its gradient.

        With a ``base``, the standard deviation is that of the difference from that point.
        """
        scaled = (self.knots - z) / self.lengths
        k = self.amplitude * np.exp(-0.5 * (scaled * scaled).sum(1))
        m = monomials(z[None])[0]
        known, unknown = self.solve @ k, self.trend_root @ m - self.cross @ k
        prior, by_prior = self.amplitude, np.zeros(len(z))
        if base is not None:
            base_known, base_unknown = self.factors(base[None])
            known, unknown = known - base_known[0], unknown - base_unknown[0]
            shared = self.prior(z[None], base[None])[0, 0]
            prior, by_prior = 2 * (prior - shared), shared * (z - base) / self.lengths**2
        sd = np.sqrt(max(prior - known @ known + unknown @ unknown, _TINY))

        def slope(by_k: Array, by_m: Array) -> Array:
            linear = by_m[1 : 1 + len(z)] + second_derivatives(by_m, len(z)) @ z
            return (by_k * k) @ scaled / self.lengths + linear

        mean = k @ self.weights + m @ self.trend
        by_k = -known @ self.solve - unknown @ self.cross
        return (
            mean,
            slope(self.weights, self.trend),
            sd,
            (slope(by_k, unknown @ self.trend_root) + by_prior) / sd,
        )

    def hessian(self, z: Array) -> Array:
        """Give the second derivatives of the kriging mean at one point."""
        heights = self.prior(z[None], self.knots)[0] * self.weights
        pull = (self.knots - z) / self.lengths**2
        rough = (pull.T * heights) @ pull - np.diag(heights.sum() / self.lengths**2)
        return rough + second_derivatives(self.trend, len(z))
