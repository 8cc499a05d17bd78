"""The one or two standard normals that explain most of what a cluster's predictors share."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.effects.sparse.clusters import Clusters
from pymc_is.effects.sparse.propagation import Approximation
from pymc_is.native.kernels.linking import Vector


class Pullback(NamedTuple):
    """Derivatives by what the loadings depend on."""

    entries: Vector
    #: By `Approximation.covariances`.
    covariances: Vector
    #: By the covariance of the effects, as a symmetric matrix on the factor's pattern.
    effects: Vector


class CommonFactors:
    """Each member's ``loadings`` (members, 2).

    The rows of a small cluster share a little more than its shared effects explain, such as the
    level of a factor that it is crossed with. So its loadings are stretched by exp(x / 2), where

        x = 2 Σ (c - m) m / Σ (c² + m²)

    over its pairs of rows, with c their covariance and m the product of their loadings. That is
    about log(c / m), but is bounded.
    """

    def __init__(self, found: Approximation, clusters: Clusters) -> None:
        self._found, self._clusters, pairs = found, clusters, clusters.pairs
        self._principal = principal = _PrincipalComponents(found, clusters)
        design, entries, *_ = found.problem
        these, those = design.columns[pairs.entries]
        self._between = found.gaussian.between(these, those, pairs.places)
        self._owners = clusters.owners[pairs.members[0]]
        terms = entries[pairs.entries].prod(axis=0) * self._between
        self._exact = exact = np.bincount(pairs.of_terms, terms, self._owners.size)
        self._implied = implied = np.vecdot(*principal.loadings[pairs.members])
        sums = (2 * (exact - implied) * implied, exact**2 + implied**2)
        misfit, size = (np.bincount(self._owners, x, len(clusters.shared)) for x in sums)
        self._size = size + 1e-300
        self._logs = misfit / self._size
        self._stretch = np.exp(self._logs / 2)[clusters.owners, None]
        self.loadings = self._stretch * principal.loadings

    def pullback(self, by_loadings: NDArray) -> Pullback:
        """Return the derivatives by the Gaussian, given those by the loadings."""
        clusters, pairs, (design, entries, *_) = (
            self._clusters,
            self._clusters.pairs,
            self._found.problem,
        )
        by_logs = np.bincount(clusters.owners, np.vecdot(by_loadings, self.loadings)) / 2
        scale, logs = (2 * by_logs / self._size)[self._owners], self._logs[self._owners]
        by_terms = (scale * (self._implied - logs * self._exact))[pairs.of_terms]
        by_implied = scale * (self._exact - (2 + logs) * self._implied)
        by_principal, partners = (
            by_loadings * self._stretch,
            self._principal.loadings[pairs.members[::-1]],
        )
        for k in range(2):
            by_principal[:, k] += _added(
                pairs.members, by_implied * partners[..., k], len(by_principal)
            )
        by_explained, by_shared = self._principal.pullback(by_principal)
        by_between, size = (
            by_terms * entries[pairs.entries].prod(axis=0),
            design.pattern.columns[-1],
        )
        by_effects = _added(clusters.places, by_shared, size) + _added(
            pairs.places, by_between, size
        )
        # Off the diagonal, one place stands for two entries.
        by_effects /= 2
        by_effects[design.diagonal] *= 2
        return Pullback(
            _added(
                pairs.entries, by_terms * self._between * entries[pairs.entries[::-1]], entries.size
            ),
            _added(clusters.entries, by_explained, entries.size),
            by_effects,
        )


def _added(places: NDArray, values: NDArray, size: int) -> Vector:
    return np.bincount(places.ravel(), values.ravel(), size).astype(float, copy=False)


class _PrincipalComponents:
    """The loadings G A of each cluster, where G has the predictors' covariances with the effects.

    The columns of A solve G' G a = λ V a, with V the covariance of the effects and a' V a = 1.
    """

    def __init__(self, found: Approximation, clusters: Clusters) -> None:
        self._clusters, shared, is_shared = clusters, clusters.shared, clusters.is_shared
        width = shared.shape[1]
        self._is_real = is_shared[:, :, None] & is_shared[:, None, :]
        spread = found.gaussian.between(shared[:, :, None], shared[:, None, :], clusters.places)
        # A constraint can make two effects one.
        spread = np.where(self._is_real, spread, np.eye(width)) * (1 + 1e-10 * np.eye(width))
        self._explained = found.covariances[clusters.entries] * is_shared[clusters.owners]
        root = np.linalg.inv(np.linalg.cholesky(spread))
        squares = self._sum_products(self._explained, self._explained)
        sizes, axes = np.linalg.eigh(root @ squares @ root.mT)
        self._sizes, self._axes = sizes[:, ::-1], (root.mT @ axes)[:, :, ::-1]
        self._scores = np.einsum("ij,ijk->ik", self._explained, self._axes[clusters.owners])
        self.loadings = np.zeros((clusters.rows.size, 2))
        self.loadings[:, :width] = self._scores[:, :2]
        self.loadings[:, 1] *= clusters.is_double[clusters.owners]

    def _sum_products(self, left: NDArray, right: NDArray) -> NDArray:
        return np.add.reduceat(left[:, :, None] * right[:, None, :], self._clusters.starts[:-1])

    def pullback(self, by_loadings: NDArray) -> tuple[NDArray, NDArray]:
        """Return the derivatives by G and by V, given those by the loadings."""
        axes, sizes, owners = self._axes, self._sizes, self._clusters.owners
        by_scores = np.zeros_like(self._scores)
        by_scores[:, :2] = by_loadings[:, : sizes.shape[1]]
        # Axis k gains axis j times a_j' (d(G' G) - λ_k dV) a_k / (λ_k - λ_j).
        by_turns = self._sum_products(self._scores, by_scores)
        gaps = sizes[:, None, :] - sizes[:, :, None]
        turns = by_turns * gaps / (gaps**2 + (1e-6 * sizes[:, :1, None]) ** 2 + 1e-300)
        by_spread = -turns * sizes[:, None, :] - by_turns * np.eye(sizes.shape[1]) / 2
        by_scores += np.einsum("ij,ijk->ik", self._scores, (turns + turns.mT)[owners])
        by_explained = np.einsum("ik,ijk->ij", by_scores, axes[owners])
        by_spread = axes @ by_spread @ axes.mT
        return by_explained * self._clusters.is_shared[owners], by_spread * self._is_real
