"""The matrix Z that takes the effects to the rows' predictors, and products on its pattern.

Any matrix with Z's pattern is held as one vector of *entries*. Most rows have a few, and each pair
of those has a place in the precision. There are two exceptions:

- Columns that fill many long rows, such as a Gaussian process's, are a dense block for BLAS.
- A *wide* row is a lone long one with a Gaussian density, such as a sum that must be zero. It would
  fill the whole factor, so `gaussian` adds it afterwards as a change of low rank.
"""

import numpy as np
import scipy
from numpy.typing import NDArray

from pymc_is.core.checks import check_size
from pymc_is.effects.sparse.pattern import SMALLER, analyse, locate, tail_of, zeros
from pymc_is.native.kernels.linking import Indices, Mask, Matrix, Vector, entry
from pymc_is.native.kernels.unsigned import unsigned

# BLAS is quicker than a table of pairs for rows with more entries than this.
_LONG = 24
# A column is dense if it is in this share of the long rows, and in more of them than can be wide.
_DENSE_SHARE, _LONE = 0.1, 4
_at = np.uint64


class Design:
    """The pattern of Z, with the effects renumbered in the order of the factor.

    Parameters
    ----------
    rows, effects
        Where Z has entries. Those that repeat are added together.
    size
        The number of effects.
    is_gaussian, is_constraint
        For each row, whether it may be wide, and whether it must be.
    """

    def __init__(
        self, rows: Indices, effects: Indices, size: int, is_gaussian: Mask, is_constraint: Mask
    ) -> None:
        count = is_gaussian.size
        given = scipy.sparse.csr_array((np.ones(rows.size, bool), (rows, effects)), (count, size))
        is_wide, in_block, is_dense = _classify(given, is_gaussian, is_constraint)
        self.count, self.size = count, size
        self.wide, self._block_rows = np.flatnonzero(is_wide), np.flatnonzero(in_block)
        thin, dense = np.flatnonzero(~is_dense), np.flatnonzero(is_dense)
        narrow = given[~is_wide][:, thin]
        pairs = float(np.sum(np.diff(narrow.indptr) ** 2.0))
        block = self._block_rows.size * dense.size
        check_size(24 * pairs + 96.0 * block, f"the precision of {size:,} effects", SMALLER)
        order, self.pattern = analyse((narrow.T @ narrow).tocsr(), dense.size)
        #: The effect that has each number here, and the number that each effect has.
        self.order = np.append(thin[order], dense)
        self.numbers = np.argsort(self.order)

        # The sparse entries come row by row, and then the block's.
        columns, is_blocked = self.numbers[effects], in_block[rows] & is_dense[effects]
        keys, found = np.unique((rows * size + columns)[~is_blocked], return_inverse=True)
        #: How many entries are outside the block.
        self.sparse, self._thin = keys.size, thin.size
        #: The entry that each of the given ones adds to.
        self.slots = keys.size + (np.cumsum(in_block) - 1)[rows] * dense.size + columns - thin.size
        self.slots[~is_blocked] = found
        self.rows = np.append(keys // size, np.repeat(self._block_rows, dense.size))
        self.columns = np.append(keys % size, np.resize(np.arange(thin.size, size), block))
        #: Where the entries of each row start, outside the block.
        self.starts = np.searchsorted(keys, np.arange(count + 1) * size)
        self._ends = np.where(is_wide, self.starts[:-1], self.starts[1:])
        self._places = locate(self.pattern, *_pairs(self.starts, self._ends, self.columns))
        self.diagonal = locate(self.pattern, np.arange(size), np.arange(size))
        self._border = self.pattern.columns[1 : thin.size + 1, None] + np.arange(-dense.size, 0)
        self._mixed = np.flatnonzero(in_block[self.rows[: self.sparse]])
        #: The entries of the wide rows, and which of those rows each is in.
        self.wide_entries = np.flatnonzero(is_wide[self.rows])
        self.wide_owners = np.searchsorted(self.wide, self.rows[self.wide_entries])
        #: The busiest effect of each wide row, which is held still until that row is added.
        self.pins, uses = np.empty(0, np.int64), np.bincount(self.columns, minlength=size)
        for row in sorted(self.wide, key=lambda row: self.starts[row + 1] - self.starts[row]):
            own = np.setdiff1d(self.columns[self.starts[row] : self.starts[row + 1]], self.pins)
            self.pins = np.append(self.pins, own[np.argsort(uses[own], kind="stable")[-1:]])

    def apply(self, entries: Vector, vectors: Matrix, count: int | None = None) -> Matrix:
        """Return Z x for each row x of ``vectors``, or only its first ``count`` elements."""
        out = np.zeros((len(vectors), count := self.count if count is None else count))
        _accumulate(entries, self.columns[: self.starts[count]], vectors, self.rows, out)
        if (rows := self._block_rows[self._block_rows < count]).size:
            out[:, rows] += vectors[:, self._thin :] @ self._block(entries)[: rows.size].T
        return out

    def apply_transposed(self, entries: Vector, vectors: Matrix) -> Matrix:
        """Return Z' x for each row x of ``vectors``, which may leave out zeros at its end."""
        out, count = np.zeros((len(vectors), self.size)), vectors.shape[1]
        _accumulate(entries, self.rows[: self.starts[count]], vectors, self.columns, out)
        if (rows := self._block_rows[self._block_rows < count]).size:
            out[:, self._thin :] += vectors[:, rows] @ self._block(entries)[: rows.size]
        return out

    def row_dots(self, a: Vector, b: Vector) -> Vector:
        """Return the diagonal of A B'."""
        _row_dots(self.starts, a, b, out := np.empty(self.count))
        if self._block_rows.size:
            out[self._block_rows] += np.vecdot(self._block(a), self._block(b))
        return out

    def cross(self, a: Vector, b: Vector) -> Vector:
        """Return (A' B + B' A) / 2 on the factor's pattern, leaving out the wide rows."""
        out = zeros(self.pattern.columns[-1])
        _cross(self.starts, self._ends, self._places, a, b, out)
        if self._block_rows.size:
            left, right = self._block(a), self._block(b)
            corner, width = left.T @ right, left.shape[1]
            tail_of(self.pattern, out)[-width:, -width:] += (corner + corner.T) / 2
            out[self._border] += (self._beside(a).T @ right + self._beside(b).T @ left) / 2
        return out

    def times(self, a: Vector, symmetric: Vector) -> Vector:
        """Return the entries of A S, given S on the factor's pattern. Wide rows get zeros."""
        out = zeros(a.size)
        _times(self.starts, self._ends, self._places, a, symmetric, out)
        if self._block_rows.size:
            block, border, beside = self._block(a), symmetric[self._border], self._beside(a)
            corner = tail_of(self.pattern, symmetric)[-block.shape[1] :, -block.shape[1] :]
            product = scipy.linalg.blas.dsymm(1.0, corner, block.T, lower=True).T
            self._block(out)[:] = product + beside @ border
            out[self._mixed] += np.vecdot(block[beside.row], border[beside.col])
        return out

    def _block(self, entries: Vector) -> NDArray:
        return entries[self.sparse :].reshape(self._block_rows.size, -1)

    def _beside(self, entries: Vector) -> "scipy.sparse.coo_array":
        """Return the sparse part of the block's rows."""
        where = np.searchsorted(self._block_rows, self.rows[self._mixed]), self.columns[self._mixed]
        shape = self._block_rows.size, self._thin
        return scipy.sparse.coo_array((entries[self._mixed], where), shape)


def _classify(
    given: "scipy.sparse.csr_array", is_gaussian: Mask, is_constraint: Mask
) -> tuple[Mask, Mask, Mask]:
    """Return which rows are wide, which rows are in the dense block, and which columns are."""
    is_long = (np.diff(given.indptr) > _LONG) & ~is_constraint
    uses = given.T @ is_long.astype(float)
    is_wide = is_constraint | (is_long & is_gaussian & ~(given @ (uses > _LONE)))
    is_dense = uses > max(_LONE, _DENSE_SHARE * is_long.sum())
    return is_wide, is_long & (given @ is_dense), is_dense


@entry
def _pairs(starts: Indices, ends: Indices, columns: Indices) -> tuple[Indices, Indices]:
    """Return the columns of each pair of entries in a row, in the order that `_cross` takes."""
    total = 0
    for row in range(ends.size):
        total += (ends[row] - starts[row]) * (ends[row] - starts[row] + 1) // 2
    these, those, pair = np.full(total, 0), np.full(total, 0), 0
    for row in range(ends.size):
        for j in range(starts[row], ends[row]):
            for k in range(starts[row], j + 1):
                these[pair], those[pair], pair = columns[j], columns[k], pair + 1
    return these, those


@entry
def _accumulate(
    entries: Vector, sources: Indices, x: Matrix, targets: Indices, out: Matrix
) -> None:
    a, read, given, written, sums = unsigned((entries, sources, x, targets, out))
    for case in range(len(x)):
        for k in range(sources.size):
            sums[case, written[k]] += a[k] * given[case, read[k]]


@entry
def _row_dots(starts: Indices, a: Vector, b: Vector, out: Vector) -> None:
    edges, left, right = unsigned((starts, a, b))
    for row in range(out.size):
        k, total = edges[row], 0.0
        while k < edges[row + 1]:
            k, total = k + 1, total + left[k] * right[k]
        out[row] = total


@entry
def _cross(
    starts: Indices, ends: Indices, places: Indices, a: Vector, b: Vector, out: Vector
) -> None:
    pair = 0
    for row in range(ends.size):
        for j in range(_at(starts[row]), _at(ends[row])):
            for k in range(_at(starts[row]), j + _at(1)):
                out[_at(places[_at(pair)])] += 0.5 * (a[j] * b[k] + a[k] * b[j])
                pair += 1


@entry
def _times(
    starts: Indices, ends: Indices, places: Indices, a: Vector, symmetric: Vector, out: Vector
) -> None:
    pair = 0
    for row in range(ends.size):
        for j in range(_at(starts[row]), _at(ends[row])):
            total = 0.0
            for k in range(_at(starts[row]), j):
                value, pair = symmetric[_at(places[_at(pair)])], pair + 1
                total, out[k] = total + a[k] * value, out[k] + a[j] * value
            out[j], pair = total + a[j] * symmetric[_at(places[_at(pair)])], pair + 1
