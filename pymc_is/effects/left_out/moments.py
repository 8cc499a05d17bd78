"""A row's cavity from moments of its signals. The last axis of every array is the row."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.scalar.expressions import Expression

# A pivot below this share of its second moment is rounding.
_SINGULAR = 1e-10
#: A normal law has a two-thousandth of its mass above so many sds.
TAIL = 3.3


def monomials(gaps: list[Expression], degree: int) -> list[Expression]:
    """Return the functions whose means `Law.of` takes. The third degree has only the cubes."""
    squares = [x * y for x, y in combinations_with_replacement(gaps, 2)]
    return [*gaps, *squares, *(x * x * x for x in gaps if degree > 2)]


class Law(NamedTuple):
    """Some signals' distribution, as far as its moments tell."""

    mean: NDArray
    #: The lower triangular root of the covariance. A signal that the earlier ones fix has zeros.
    root: NDArray
    skewness: NDArray

    @classmethod
    def of(cls, means: NDArray, centre: NDArray) -> "Law":
        """Read the means of the `monomials` of the signals' gaps from a centre."""
        count, (left, right) = len(centre), np.triu_indices(len(centre))
        mean, products, cubes = np.split(means, [count, count + left.size])
        second = np.empty((count, *centre.shape))
        second[left, right] = second[right, left] = products
        squares = products[left == right]
        root = cholesky(
            second - mean * mean[:, None], _SINGULAR * (squares + _SINGULAR * centre**2)
        )
        third = cubes - 3 * mean * squares + 2 * mean**3 if cubes.size else np.zeros(mean.shape)
        return cls(centre + mean, root, _ratio(third, np.square(root).sum(axis=1) ** 1.5))


def cholesky(matrices: NDArray, least: NDArray) -> NDArray:
    """Return lower roots, with a column of zeros wherever a pivot is at most ``least``."""
    root = np.zeros_like(matrices)
    for k in range(len(root)):
        column = matrices[k:, k] - (root[k:, :k] * root[k, :k]).sum(axis=1)
        root[k:, k] = _ratio(column, np.sqrt(column[0] * ~(column[0] <= least[k])))
    return root


def whiten(root: NDArray, vectors: NDArray) -> NDArray:
    """Solve by a lower root along the first axis, giving zero where it has no pivot."""
    out = np.zeros_like(vectors)
    for k in range(len(root)):
        out[k] = _ratio(vectors[k] - np.einsum("jn,j...n->...n", root[k, :k], out[:k]), root[k, k])
    return out


def extent(posterior: Law, cavity: Law) -> NDArray:
    """Return a bound, in the posterior's sds from its mean, on where the cavity has its mass."""
    shift = np.linalg.norm(whiten(posterior.root, cavity.mean - posterior.mean), axis=0)
    roots = (whiten(posterior.root, x.root) for x in (cavity, posterior))
    wider, unit = (np.einsum("ikn,jkn->ijn", x, x) for x in roots)
    return shift + TAIL * np.sqrt(1 + np.linalg.norm(wider - unit, axis=(0, 1)))


def transport(signals: NDArray, posterior: Law, cavity: Law) -> NDArray:
    """Move a draw from the posterior to the cavity's mean, covariance and skewness.

    The rest of its shape stays, since a row of little influence changes that least.
    """
    gaps = np.einsum("ijn,jn->in", cavity.root, whiten(posterior.root, signals - posterior.mean))
    scores = _ratio(gaps, sds := np.linalg.norm(cavity.root, axis=1))
    # This is the Cornish-Fisher term, made uncorrelated with the scores.
    bend = (cavity.skewness - posterior.skewness) / 6 * (scores * (scores - posterior.skewness) - 1)
    return cavity.mean + gaps + sds * bend


def divide(
    posterior: Law, expansion: NDArray, rng: np.random.Generator
) -> tuple[NDArray, NDArray, NDArray]:
    """Divide a normal posterior by a row whose log density is quadratic.

    ``expansion`` has that at the mean, its slopes, and the lower triangle of its second
    derivatives. Return the row's log density given the others, a draw from its cavity, and the
    share of the posterior's precision that the others give, as a determinant.
    """
    root, count = posterior.root, len(posterior.mean)
    (logp,), slopes, bends = np.split(expansion, [1, 1 + count])
    second, (left, right) = np.empty_like(root), np.tril_indices(count)
    second[left, right] = second[right, left] = bends
    precision = np.einsum("jin,jkn->ikn", root, np.einsum("jln,lkn->jkn", second, root))
    own = cholesky(precision + np.eye(count)[..., None], np.zeros(count))
    pull = whiten(own, np.einsum("jin,jn->in", root, slopes))
    share = np.square(np.diagonal(own)).prod(axis=1)
    # The transpose of a lower root is one too, once the signals are reversed.
    moves = whiten(own.swapaxes(0, 1)[::-1, ::-1], (rng.normal(size=pull.shape) - pull)[::-1])
    signals = posterior.mean + np.einsum("ijn,jn->in", root, moves[::-1])
    return logp + (np.log(share) - np.square(pull).sum(axis=0)) / 2, signals, share


def _ratio(top: NDArray, bottom: NDArray) -> NDArray:
    return top / np.where(bottom == 0, np.inf, bottom)
