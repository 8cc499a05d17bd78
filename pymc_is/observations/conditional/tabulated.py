"""A distribution of which only the density is known, integrated on a mesh that adapts to it.

The mesh starts at the powers of two on both sides of zero. The cells that hold much mass and over
which the density changes most are then split again and again, which finds peaks and the ends of the
support. Each cell has a four-point Gauss rule, and up to four whole numbers are summed exactly.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.errors import warn
from pymc_is.native.scalar.expressions import Expression, compute, ordered
from pymc_is.observations.conditional.elements import Elements
from pymc_is.observations.conditional.inversion import invert
from pymc_is.observations.laws import SIGNAL, VALUE

_POWERS = 2.0 ** np.r_[-200:-40:16, -40:-10:3, -10:12, 12:50:2]
_NODES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(4)) + np.array([[1], [0]])) / 2
_ROUNDS, _SPLITS = 14, 6
# The most by which a density's integral may differ from 1.
_LOST = 1e-3
# Tables of 13 kB each.
_MOST_KEPT = 8_000


class Tabulated:
    """The law whose log density at `VALUE` is ``logp``, at some elements."""

    def __init__(self, logp: Expression, is_discrete: bool, elements: Elements) -> None:
        self._logp, self._is_discrete, self._elements = logp, is_discrete, elements
        self._everyone = np.arange(elements.size)
        table = self._table()
        #: (knots, elements). Cell k reaches from just above knot k to knot k + 1.
        self._knots, self._cells = table[0], table[1:, 1:]
        mass, nothing = self._cells[0], np.zeros((1, elements.size))
        self._below = np.vstack([nothing, mass.cumsum(axis=0)])
        self._above = np.vstack([mass[::-1].cumsum(axis=0)[::-1], nothing])
        self._total = self._below[-1]
        low, total, high = np.nanquantile(self._total, [0.25, 0.5, 0.75])
        self._fault = (
            f"family's density integrates to {total:.4g}, so it gives no predictions: include its "
            "normalising constant, and write a point mass with pm.Censored or a hurdle distribution"
        )
        # A total above 1 that is the same throughout is a constant left out, and no point mass.
        self._is_whole = not (total < 1 - _LOST or (total > 1 + _LOST and high > low * (1 + _LOST)))
        if not self._is_whole:
            warn(self._fault)
        elif total > 1 + _LOST:
            warn(f"family's density integrates to {total:.4g}, and predictions divide it by that")

    def tail(self, y: NDArray, upper: bool, chosen: NDArray | None = None) -> NDArray:
        """Return P(Y ≤ y), or P(Y > y). A discrete law takes whole numbers."""
        if not self._is_whole:
            raise ValueError(self._fault)
        chosen = self._everyone if chosen is None else chosen
        knots = self._knots[:, chosen]
        y = np.clip(y, knots[0], knots[-1])
        cell = np.clip((knots <= y).sum(axis=0) - 1, 0, len(knots) - 2)
        knot = self._knots[cell + upper, chosen]
        rest = self._integrals(*((y, knot) if upper else (knot, y)), chosen)[0]
        whole = (self._above if upper else self._below)[cell + upper, chosen]
        return (whole + rest) / self._total[chosen]

    def moments(self) -> tuple[NDArray, NDArray]:
        """Return the mean and the variance, or NaN if the ends of the mesh still add to them."""
        _, mean, square = self.partial_moments(np.array(-np.inf), np.array(np.inf))
        return mean, square - mean**2

    def partial_moments(self, lower: NDArray, upper: NDArray) -> NDArray:
        """Return E[Yᵏ; lower ≤ Y ≤ upper] for k = 0, 1 and 2, as (3, elements)."""
        cells = self._cells
        if np.isfinite(lower).any() or np.isfinite(upper).any():
            knots = np.clip(self._knots, lower - self._is_discrete, upper)
            cells = self._integrals(knots[:-1], knots[1:], self._everyone)
        is_endless = abs(cells[:, [0, -1]]).sum(axis=1) > 1e-4 * abs(cells).sum(axis=1)
        return np.where(is_endless | (not self._is_whole), np.nan, cells.sum(axis=1) / self._total)

    def draw(self, rng: np.random.Generator) -> NDArray:
        """Return a draw for each element."""
        level = rng.random(self._elements.size)
        cell = np.clip((self._below < level * self._total).sum(axis=0) - 1, 0, len(self._knots) - 2)
        start, end = self._knots[[cell, cell + 1], self._everyone]
        return invert(
            lambda y, chosen: self.tail(y, False, chosen),
            level,
            start,
            end - start,
            is_discrete=self._is_discrete,
        )

    def _log_density(self, y: NDArray, chosen: NDArray) -> NDArray:
        values = self._elements.take(chosen).values
        return np.broadcast_to(compute([self._logp], values | {VALUE: y})[0], y.shape)

    def _table(self) -> NDArray:
        """Return the knots and the integrals up to each from the last, (4, knots, elements).

        The search for a quantile comes back to the same elements, so their tables are kept.
        """
        at, archive = self._elements, self._elements.archive
        inputs = [x for x in ordered([SIGNAL, self._logp]) if x.op == "variable" and x is not VALUE]
        keys = [(self._logp, *own) for own in np.transpose([at.full(x) for x in inputs]).tolist()]
        if len(archive) > _MOST_KEPT:
            archive.clear()
        if (new := np.flatnonzero([key not in archive for key in keys])).size:
            knots = self._mesh(new)
            cells = self._integrals(np.vstack([knots[:1], knots[:-1]]), knots, new)
            tables = np.concatenate([knots[None], cells]).transpose(2, 0, 1).copy()
            archive.update(zip([keys[k] for k in new], tables, strict=True))
        return np.array([archive[key] for key in keys]).transpose(1, 2, 0)

    def _mesh(self, chosen: NDArray) -> NDArray:
        fixed = np.r_[-_POWERS, 0, _POWERS]
        fixed = np.unique(np.rint(fixed)) if self._is_discrete else fixed
        signal = self._elements.full(SIGNAL)[chosen]
        fresh = np.vstack([np.repeat(fixed[:, None], len(signal), 1), signal, np.exp(signal)])
        knots = heights = np.empty((0, len(signal)))
        for _ in range(_ROUNDS + 1):
            fresh = np.clip(
                np.rint(fresh) if self._is_discrete else fresh, *np.sort(fixed)[[0, -1]]
            )
            found = self._log_density(fresh, chosen)
            # A pole says nothing of the mass beside it.
            heights = np.vstack([heights, np.where(found < np.inf, found, -np.inf)])
            order = np.argsort(knots := np.vstack([knots, fresh]), axis=0, kind="stable")
            knots, heights = (np.take_along_axis(x, order, 0) for x in (knots, heights))
            widths, change = np.diff(knots, axis=0), abs(np.diff(heights, axis=0))
            mass = np.maximum(heights[:-1], heights[1:]) + np.log(widths)
            need = mass / 4 + np.log(np.fmin(change, 8) + 0.1)
            need[np.isnan(need) | (widths <= 4 * self._is_discrete)] = -np.inf
            worst = np.argpartition(-need, _SPLITS, axis=0)[:_SPLITS]
            start, width = (np.take_along_axis(x, worst, 0) for x in (knots, widths))
            fresh = np.vstack([start + share * width for share in (0.25, 0.5, 0.75)])
        return knots

    def _integrals(self, start: NDArray, end: NDArray, chosen: NDArray) -> NDArray:
        """Return the integrals of 1, y and y² times the density over (start, end]."""
        width, sums = end - start, np.zeros((3, *np.shape(end)))
        for k, (node, share) in enumerate(zip(_NODES, _WEIGHTS, strict=True), 1):
            y, weight = start + node * width, share * width
            if self._is_discrete:
                y = np.where(width > 4, np.rint(y + 0.5), start + k)
                weight = np.where(width > 4, weight, k <= width)
            density = self._log_density(y, chosen)
            mass = np.where(density == np.inf, 0, weight * np.exp(density))
            sums += [mass, mass * y, mass * y * y]
        return sums
