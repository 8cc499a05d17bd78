"""A mixture of normals on the identity, log or logit scale, held as plain arrays."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from pymc_is.reweighting.bank.design import Design
from pymc_is.reweighting.bank.scales import from_normal, log_jacobian, to_normal

# Entries of a block of draws by components that stays in the second-level cache.
_BLOCK = 2**16
# Expanding the square loses digits in proportion to its largest coefficient.
_LARGEST_COEFFICIENT = 1e5
# Terms this far below the largest change no digit of a sum, and their subnormals would be slow.
_NEGLIGIBLE = -100.0


class GaussianMixture:
    """A mixture of N(means[k], chols[k] chols[k]') on the scale that the bounds imply.

    Parameters
    ----------
    means, chols
        Shapes (k, d) and (k, d, d). Where units have their own draws, row i is unit i's proposal.
    lower, upper
        Each coordinate's bounds, infinite by default. See `to_normal`.
    weights
        The components' shares, equal by default.
    """

    def __init__(
        self,
        means: NDArray,
        chols: NDArray,
        lower: NDArray | None = None,
        upper: NDArray | None = None,
        weights: NDArray | None = None,
    ) -> None:
        self.means, self.chols = np.array(means, np.float64), np.array(chols, np.float64)
        self.rows, self.dimension = k, d = self.means.shape
        self.lower = np.full(d, -np.inf if lower is None else lower, np.float64)
        self.upper = np.full(d, np.inf if upper is None else upper, np.float64)
        self.weights = np.full(k, 1 / k if weights is None else weights, np.float64)
        finite = np.isfinite(self.means).all() and np.isfinite(self.chols).all()
        if self.chols.shape != (k, d, d) or not finite or (self._diagonals() <= 0).any():
            raise ValueError("proposal needs finite means and scales above zero")

    def arrays(self) -> dict[str, NDArray]:
        """Return the arguments that make this mixture again."""
        names = ("means", "chols", "lower", "upper", "weights")
        return {name: getattr(self, name) for name in names}

    def sample(self, count: int, design: Design, rng: np.random.Generator) -> NDArray:
        """Return draws (count, d), or (units, count, d) if the design has units."""
        z = ndtri(design.uniforms(count, self.dimension, rng))
        if design.units is not None:
            z = self.means[:, None] + np.einsum("...jk,...sk->...sj", self.chols, z)
        else:
            z, chosen = z[0], design.strata(count, self.weights, rng)
            starts = np.flatnonzero(np.diff(chosen, prepend=-1))
            for k, run in zip(chosen[starts], np.split(z, starts[1:]), strict=True):
                run[:] = self.means[k] + np.einsum("jk,sk->sj", self.chols[k], run)
        return from_normal(z, self.lower, self.upper)

    def log_density(self, u: NDArray) -> NDArray:
        """Return the mixture's log density at (n, d) points, or each unit's at (units, n, d)."""
        z = to_normal(u, self.lower, self.upper)
        inside = np.isfinite(z).all(axis=-1)
        z[~inside] = 0.0
        whiteners = np.linalg.inv(self.chols)
        heights = -np.log(self._diagonals()).sum(axis=1) - self.dimension * np.log(2 * np.pi) / 2
        if u.ndim == 3:
            density = heights[:, None] - _half_squares(z, self.means, whiteners)
        else:
            with np.errstate(divide="ignore"):
                density = self._mix(z, whiteners, heights + np.log(self.weights))
        return np.where(inside, density + log_jacobian(u, self.lower, self.upper), -np.inf)

    def simplified(self) -> "GaussianMixture":
        """Return one wide normal if it serves the components nearly as well as their mixture does.

        Sobol points are evenly spread only within a component, and a mixture leaves each very few.
        """
        if self.rows == 1:
            return self
        mean, d = self.weights @ self.means, self.dimension
        away = self.means - mean
        cov = np.tensordot(
            self.weights, self.chols @ self.chols.mT + away[:, None] * away[..., None], 1
        )
        chol = np.linalg.cholesky(cov * (1 + 0.5 / d))
        single = GaussianMixture(mean[None], chol[None], self.lower, self.upper)
        # A component's weights vary in inverse proportion to the proposal's height at its centre.
        some = slice(None, None, self.rows // 500 + 1)
        centres = from_normal(self.means[some], self.lower, self.upper)
        losses = np.exp(self.log_density(centres) - single.log_density(centres))
        return single if np.average(losses, weights=self.weights[some]) < 1 + 3 / d else self

    def _diagonals(self) -> NDArray:
        return np.diagonal(self.chols, axis1=1, axis2=2)

    def _mix(self, z: NDArray, whiteners: NDArray, heights: NDArray) -> NDArray:
        """Sum over components. Most go through one matrix product with the points' monomials."""
        centre = np.median(self.means, axis=0)
        spread = np.median(abs(self.means - centre) + np.linalg.norm(self.chols, axis=2), axis=0)
        x, means = (z - centre) / spread, (self.means - centre) / spread
        whiteners = whiteners * spread
        coefficients, left, right = _expand(means, whiteners)
        quick = (abs(coefficients).max(axis=0) < _LARGEST_COEFFICIENT) & (self.rows > 3)
        coefficients[0] += np.maximum(heights, -1e300)
        coefficients = np.ascontiguousarray(coefficients[:, quick])
        slow = means[~quick], whiteners[~quick]
        density = np.empty(len(x))
        step = max(_BLOCK // max(self.rows, left.size), 32)
        for start in range(0, len(x), step):
            block = x[start : start + step]
            ones = np.ones((len(block), 1))
            terms = np.hstack([ones, block, block[:, left] * block[:, right]]) @ coefficients
            if not quick.all():
                terms = np.hstack([terms, heights[~quick] - _half_squares(block, *slow).T])
            top = terms.max(axis=1, keepdims=True)
            terms -= top
            np.exp(np.maximum(terms, _NEGLIGIBLE, out=terms), out=terms)
            density[start : start + step] = top[:, 0] + np.log(terms.sum(axis=1))
        return density


def _half_squares(z: NDArray, means: NDArray, whiteners: NDArray) -> NDArray:
    white = (z - means[:, None]) @ whiteners.mT
    return np.einsum("ksd,ksd->ks", white, white) / 2


def _expand(means: NDArray, whiteners: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return each exponent's coefficients on 1, x and x[left] x[right], then left and right."""
    precisions = whiteners.mT @ whiteners
    left, right = np.nonzero(np.triu(precisions.any(axis=0)))
    slopes = np.einsum("kij,kj->ki", precisions, means)
    squares = precisions[:, left, right] * np.where(left == right, -0.5, -1.0)
    return np.vstack([(slopes * means).sum(axis=1) / -2, slopes.T, squares.T]), left, right
