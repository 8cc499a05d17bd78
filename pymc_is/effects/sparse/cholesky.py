"""A sparse Cholesky factor L, its triangular solves, and the inverse of L L' on its pattern."""

import math

import numpy as np
import scipy

from pymc_is.effects.sparse.pattern import Pattern, tail_of
from pymc_is.native.kernels.jit import borrowing
from pymc_is.native.kernels.linking import Matrix, Vector, entry
from pymc_is.native.kernels.rows import WIDTH, empty_rows, zero_rows
from pymc_is.native.kernels.unsigned import unsigned
from pymc_is.native.kernels.vectors import load, store

# Indices that cannot be negative need no wrapping, which would keep a loop from vectorising.
_at = np.uint64


def factorise(pattern: Pattern, values: Vector) -> bool:
    """Replace a symmetric matrix by its factor. Return False unless it is positive definite."""
    if not _factorise_head(pattern, values):
        return False
    tail = tail_of(pattern, values)
    return not scipy.linalg.lapack.dpotrf(tail, lower=True, clean=False, overwrite_a=True)[1]


def selected_inverse(pattern: Pattern, factor: Vector) -> Vector:
    """Return the entries of the inverse that lie in the pattern (Takahashi's recursion)."""
    (values := empty_rows(1, factor.size)[0, : factor.size])[:] = factor
    scipy.linalg.lapack.dpotri(tail_of(pattern, values), lower=True, overwrite_c=True)
    _invert_head(pattern, values)
    return values


@borrowing
def _add(out: Vector, i: int, scale: float, x: Vector, j: int, count: int) -> None:
    for k in range(count):
        out[_at(i + k)] += scale * x[_at(j + k)]


@borrowing
def _dot(x: Vector, i: int, y: Vector, j: int, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += x[_at(i + k)] * y[_at(j + k)]
    return total


@borrowing
def _panel(pattern: Pattern, node: int) -> tuple[int, int, int, int]:
    """Return where a supernode's values and rows start, and its width and height."""
    first, top = pattern.first[_at(node)], pattern.row_starts[_at(node)]
    width, height = pattern.first[_at(node + 1)] - first, pattern.row_starts[_at(node + 1)] - top
    return pattern.columns[_at(first)], top, width, height


@entry
def _factorise_head(pattern: Pattern, values: Vector) -> bool:
    """Factorise each panel but the tail, and subtract its outer product from the later ones."""
    rows, relative, update = pattern.rows, pattern.relative, np.empty(pattern.owners.size)
    for node in range(pattern.first.size - 2):
        start, top, width, height = _panel(pattern, node)
        for a in range(height):
            # Column a loses the product of the panel's finished columns with their row a.
            count = height - a
            for b in range(count):
                update[_at(b)] = values[_at(start + a + b)] * values[_at(start + a)] if a else 0.0
            for j in range(1, min(a, width)):
                source = start + j * height + a
                _add(update, 0, values[_at(source)], values, source, count)
            if a < width:
                own = start + a * height + a
                pivot = values[_at(own)] - update[0]
                if not pivot > 0.0:
                    return False
                scale = 1.0 / math.sqrt(pivot)
                for b in range(count):
                    values[_at(own + b)] = (values[_at(own + b)] - update[_at(b)]) * scale
            else:
                column = pattern.columns[_at(rows[_at(top + a)])]
                pointer = pattern.pointers[_at(top + a)] + top + a
                for b in range(count):
                    values[_at(column + relative[_at(pointer + b)])] -= update[_at(b)]
    return True


@entry
def _invert_head(pattern: Pattern, values: Vector) -> None:
    """Replace the factor by the inverse S, from the last column to the first.

    With l a column below its diagonal d, S has -S l / d there, and (1 + l' S l) / d² on the
    diagonal. The part of S that this reads is gathered into a dense square, the front.
    """
    rows, relative, most = pattern.rows, pattern.relative, 0
    for node in range(pattern.first.size - 2):
        most = max(most, _panel(pattern, node)[3])
    front = np.empty(most * most)
    for node in range(pattern.first.size - 3, -1, -1):
        start, top, width, height = _panel(pattern, node)
        for a in range(width, height):
            column = pattern.columns[_at(rows[_at(top + a)])]
            pointer = pattern.pointers[_at(top + a)] + top
            for b in range(a, height):
                value = values[_at(column + relative[_at(pointer + b)])]
                front[_at(a * height + b)] = front[_at(b * height + a)] = value
        for j in range(width - 1, -1, -1):
            own, row, count = start + j * height + j, j * height + j, height - j - 1
            scale = 1.0 / values[_at(own)]
            for b in range(1, count + 1):
                value = -scale * _dot(front, row + b * height + 1, values, own + 1, count)
                front[_at(row + b)] = front[_at(row + b * height)] = value
            front[_at(row)] = scale * (scale - _dot(front, row + 1, values, own + 1, count))
            for b in range(count + 1):
                values[_at(own + b)] = front[_at(row + b)]


@borrowing
def _solve_lower(pattern: Pattern, factor: Vector, x: Matrix) -> None:
    for node in range(pattern.first.size - 1):
        start, top, width, height = _panel(pattern, node)
        for j in range(width):
            own, row = start + j * height, pattern.rows[top + j]
            solved = load(x, row, 0) * (1.0 / factor[own + j])
            store(x, row, 0, solved)
            for b in range(j + 1, height):
                row = pattern.rows[top + b]
                store(x, row, 0, load(x, row, 0) - factor[own + b] * solved)


@borrowing
def _solve_upper(pattern: Pattern, factor: Vector, x: Matrix) -> None:
    for node in range(pattern.first.size - 2, -1, -1):
        start, top, width, height = _panel(pattern, node)
        for j in range(width - 1, -1, -1):
            own, row = start + j * height, pattern.rows[top + j]
            rest = load(x, row, 0)
            # The nearest row was solved last, so the others need not wait for it.
            for b in range(height - 1, j, -1):
                rest -= factor[own + b] * load(x, pattern.rows[top + b], 0)
            store(x, row, 0, rest * (1.0 / factor[own + j]))


@entry
def solve(given: Pattern, values: Vector, right: Matrix, is_upper: bool) -> None:
    """Replace each row x of ``right`` by L'⁻¹ x, or else by L⁻¹ x. The lanes take one row each."""
    pattern, factor, vectors = unsigned((given, values, right))
    x = unsigned(zero_rows(vectors.shape[1], WIDTH))
    for first in range(0, len(vectors), WIDTH):
        lanes = min(WIDTH, len(vectors) - first)
        for lane in range(lanes):
            for k in range(len(x)):
                x[k, lane] = vectors[first + lane, k]
        if is_upper:
            _solve_upper(pattern, factor, x)
        else:
            _solve_lower(pattern, factor, x)
        for lane in range(lanes):
            for k in range(len(x)):
                vectors[first + lane, k] = x[k, lane]
