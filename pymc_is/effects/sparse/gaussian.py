"""The Gaussian distribution of the effects whose precision is Z' diag(curvatures) Z.

Its covariance is R R', with R = L'⁻¹ Π (I + Q diag(shrinkage) Q'). L is the sparse factor, and
each orthonormal Q is a change of low rank. The first adds the wide rows. A field may be improper
without them, so L has one effect of each pinned, and the second change takes the pins out.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_is.effects.sparse.cholesky import factorise, selected_inverse, solve
from pymc_is.effects.sparse.design import Design
from pymc_is.native.kernels.linking import Indices, Vector

# A pivot that keeps less than this share of its diagonal is rounding.
_SINGULAR = 1e-14


class Improper(ArithmeticError):
    """The precision is not positive definite."""


class Gaussian:
    """The factorised precision. ``extra`` is added to it, on the factor's pattern.

    Raises
    ------
    Improper
    """

    def __init__(
        self, design: Design, entries: Vector, curvatures: Vector, extra: Vector | None = None
    ) -> None:
        self.design, self.entries, self.curvatures = design, entries, curvatures
        self._factor = design.cross(entries, curvatures[design.rows] * entries)
        if extra is not None:
            self._factor += extra
        pinned = design.diagonal[design.pins]
        pins = np.where(self._factor[pinned] > 0, self._factor[pinned], 1.0)
        self._factor[pinned] += pins
        before = self._factor[design.diagonal]
        is_factorised = factorise(design.pattern, self._factor)
        pivots = self._factor[design.diagonal] ** 2
        if not (is_factorised and np.all(pivots > _SINGULAR * before)):
            raise Improper
        #: Each effect's part in the precision's log determinant. Independent groups keep theirs.
        self.log_determinants = np.log(pivots)
        self._changes: list[tuple[NDArray, Vector]] = []
        # The covariance is (L L')⁻¹ + U' diag(gains) U.
        self._directions, self._gains = np.empty((0, design.size)), np.empty(0)
        self._inverse: Vector | None = None
        self._covariances: Vector | None = None
        if design.wide.size:
            unit = np.zeros((pins.size, design.size))
            unit[np.arange(pins.size), design.pins] = 1.0
            rows, weights = np.vstack([self._wide_rows(), unit]), curvatures[design.wide]
            weights = np.append(weights, -pins)
            for sign in (1, -1):
                if (chosen := sign * weights > 0).any():
                    self._change(np.sqrt(sign * weights[chosen, None]) * rows[chosen], sign)

    def _wide_rows(self) -> NDArray:
        design = self.design
        rows, chosen = np.zeros((design.wide.size, design.size)), design.wide_entries
        rows[design.wide_owners, design.columns[chosen]] = self.entries[chosen]
        return rows

    def _change(self, rows: NDArray, sign: int) -> None:
        """Add sign × rows' rows to the precision."""
        if not np.isfinite(whitened := self.whiten(rows)).all():
            raise Improper
        basis, sizes, _ = np.linalg.svd(whitened.T, full_matrices=False)
        if not np.all((growth := 1 + sign * sizes**2) > 100 * _SINGULAR):
            raise Improper
        self._directions = np.vstack([self._directions, self.colour(basis.T)])
        self._gains = np.append(self._gains, 1 / growth - 1)
        self._changes.append((basis, growth**-0.5 - 1))
        self.log_determinants += basis**2 @ np.log(growth)

    def whiten(self, vectors: NDArray) -> NDArray:
        """Return R' x for each row x."""
        solve(self.design.pattern, self._factor, out := np.array(vectors, order="C"), False)
        for basis, shrinkage in self._changes:
            out += out @ basis * shrinkage @ basis.T
        return out

    def colour(self, vectors: NDArray) -> NDArray:
        """Return R x for each row x, which has this covariance if x is standard normal."""
        out = np.array(vectors, order="C")
        for basis, shrinkage in reversed(self._changes):
            out += out @ basis * shrinkage @ basis.T
        solve(self.design.pattern, self._factor, out, True)
        return out

    def respond(self, slopes: Vector) -> tuple[Vector, Vector]:
        """Return how far the effects' and the predictors' means move if the rows gain slopes."""
        force = self.design.apply_transposed(self.entries, slopes[None])
        effects = self.colour(self.whiten(force))
        return effects[0], self.design.apply(self.entries, effects)[0]

    def _selected(self) -> Vector:
        if self._inverse is None:
            self._inverse = selected_inverse(self.design.pattern, self._factor)
        return self._inverse

    def between(self, these: Indices, those: Indices, places: Indices) -> NDArray:
        """Return the covariances of pairs of effects, which have these places in the pattern."""
        out = self._selected()[places]
        for direction, gain in zip(self._directions, self._gains, strict=True):
            out += gain * direction[these] * direction[those]
        return out

    def times(self, entries: Vector) -> Vector:
        """Return the entries of A S, for a matrix A with Z's pattern and the covariance S.

        They are wrong in the wide rows.
        """
        design = self.design
        out, loadings = design.times(entries, self._selected()), self._directions
        moved = self._gains[:, None] * design.apply(entries, loadings)
        for by_row, by_effect in zip(moved, loadings, strict=True):
            out += by_row[design.rows] * by_effect[design.columns]
        return out

    def covariances(self) -> Vector:
        """Return each predictor's covariances with its own effects, Z S. They are read-only."""
        if (out := self._covariances) is None:
            design, out = self.design, self.times(self.entries)
            if design.wide.size:
                solved, chosen = self.colour(self.whiten(self._wide_rows())), design.wide_entries
                out[chosen] = solved[design.wide_owners, design.columns[chosen]]
            self._covariances = out
        return out
