"""Multiplying states and their variances by the transition T, or by its transpose, in place.

Most states of a season or of a long autoregression are *lags*, which only copy the state before
them. Then T is a shift plus a few *computed* rows, and the shift is one move of memory, with no
second matrix to crowd the first out of the cache.
"""

from typing import NamedTuple

import numpy as np

from pymc_is.native.kernels.blocks import by_rows, copy_rows, multiply, transpose
from pymc_is.native.kernels.jit import borrowing
from pymc_is.native.kernels.linking import Indices, Matrix, part
from pymc_is.native.kernels.rows import WIDTH, add, dot, fill, zero_rows
from pymc_is.native.kernels.vectors import load, store
from pymc_is.statespace.gaussian.arrays import Layout, System, at


class Transition(NamedTuple):
    """T or T', ready to multiply by."""

    values: Matrix  # (time, entries)
    shift: int  # 1 for T, -1 for T', or 0 if the lags are too few to be set apart
    pattern: Indices  # of T's computed rows or, without a shift, of the whole of T or T'
    computed: Indices
    dense: Matrix  # (computed, states) those rows
    spans: Indices  # for each in turn, its first column and the one after its last


@part
def transition_of(system: System, layout: Layout, is_transposed: bool, shifts: bool) -> Transition:
    """Return T or T'. Unless it ``shifts``, no lags are set apart."""
    m, values, rows, columns = system.start.size, system.transition, layout.rows, layout.columns
    # A lag has one entry, and anything else counts as two.
    entries, lags = np.zeros(m, np.int64), 0
    for e in range(rows.size if shifts and len(values) == 1 else 0):
        entries[rows[e]] += 1 if columns[e] == rows[e] - 1 and values[0, e] == 1.0 else 2
    for i in range(m):
        lags += entries[i] == 1
    if lags < max(WIDTH, m - lags):
        pattern = by_rows(m, columns, rows) if is_transposed else by_rows(m, rows, columns)
        return Transition(values, 0, pattern, entries[:0], values[:0], entries[:0])
    count = m - lags
    computed, places, k = np.empty(count, np.int64), np.full(m, count), 0
    for i in range(m):
        if entries[i] != 1:
            computed[k], places[i], k = i, k, k + 1
    own, dense, spans = rows.copy(), zero_rows(count + 1, m), np.zeros(2 * count + 2, np.int64)
    for k in range(count):
        spans[2 * k] = m
    for e in range(rows.size):
        k = own[e] = places[rows[e]]
        dense[k, columns[e]] += values[0, e]
        spans[2 * k] = min(spans[2 * k], columns[e])
        spans[2 * k + 1] = max(spans[2 * k + 1], columns[e] + 1)
    pattern = by_rows(count, own, columns)
    return Transition(values, -1 if is_transposed else 1, pattern, computed, dense, spans)


@borrowing
def _slide(x: Matrix, by: int) -> None:
    """Move a matrix's numbers along its memory, by a row or more. What is not covered stays."""
    size, flat = x.size - abs(by), x.flat
    whole = size // WIDTH * WIDTH
    if by > 0:
        for j in range(x.size - WIDTH, x.size - WIDTH - whole, -WIDTH):
            store(x, 0, j, load(x, 0, j - by))
        for j in range(size - whole - 1, -1, -1):
            flat[j + by] = flat[j]
    else:
        for j in range(0, whole, WIDTH):
            store(x, 0, j, load(x, 0, j - by))
        for j in range(whole, size):
            flat[j] = flat[j - by]


@borrowing
def add_symmetric(x: Matrix, y: Matrix, i: int, z: Matrix, j: int, low: int, high: int) -> None:
    """Add the outer product of y[i] and z[j], and its transpose. z is 0 outside ``low:high``."""
    for column in range(0, x.shape[1], WIDTH):
        ys, zs = load(y, i, column), load(z, j, column)
        is_within = low - WIDTH < column < high
        for k in range(0 if is_within else low, len(x) if is_within else high):
            row = np.uint64(k)
            store(x, k, column, load(x, k, column) + y[i, row] * zs + z[j, row] * ys)


@borrowing
def advance(x: Matrix, step: Transition, t: int, spare: Matrix) -> None:
    """Replace x by time t's matrix times x. ``spare`` has the same shape."""
    values, shift, pattern, computed, dense, spans = step
    if shift < 0:
        for k in range(computed.size):
            copy_rows(spare, k, x[computed[k] :], 1)
            fill(x, computed[k], 0.0)
        _slide(x, -x.shape[1])
        fill(x, len(x) - 1, 0.0)
        for k in range(computed.size):
            for i in range(spans[2 * k], spans[2 * k + 1]):
                add(x, i, dense[k, np.uint64(i)], spare, k)
        return
    multiply(spare, pattern, values, at(t, values), x)
    if not shift:
        copy_rows(x, 0, spare, len(x))
        return
    _slide(x, x.shape[1])
    for k in range(computed.size):
        copy_rows(x, computed[k], spare[k:], 1)


@borrowing
def sandwich(x: Matrix, step: Transition, t: int, half: Matrix) -> None:
    """Replace a symmetric X by S X S', where S is time t's matrix.

    ``half`` is a `zero_square`. Without a shift it is left with X S'.
    """
    values, shift, pattern = step.values, step.shift, step.pattern
    if shift < 0:
        _sandwich_back(x, step, half)
        return
    multiply(half, pattern, values, at(t, values), x)
    if shift:
        _sandwich_ahead(x, step, half)
    else:
        transpose(half)
        multiply(x, pattern, values, at(t, values), half)


@borrowing
def _sandwich_ahead(x: Matrix, step: Transition, half: Matrix) -> None:
    """Shift X along its diagonal, and fill the computed rows and columns from those of T X."""
    (m, width), computed = x.shape, step.computed
    _slide(x, width + 1)
    for i in range(m if m < width else 0):
        x[i, np.uint64(m)] = 0.0
    for k in range(computed.size):
        own = np.uint64(computed[k])
        for i in range(m - 1):
            x[own, i + 1] = x[i + 1, own] = half[k, i]
    for k in range(computed.size):
        for other in range(k + 1):
            both = dot(half, k, step.dense, other)
            x[computed[k], computed[other]] = x[computed[other], computed[k]] = both


@borrowing
def _sandwich_back(x: Matrix, step: Transition, half: Matrix) -> None:
    """Shift the lags' part of X back, and add v' w + w' v for each computed row w of T.

    For the row of state c, v is the lags' part of X[c] shifted back, plus Σ X[c, d] w[d] / 2.
    """
    (m, width), computed, dense, spans = x.shape, step.computed, step.dense, step.spans
    for k in range(computed.size):
        own = np.uint64(computed[k])
        for i in range(m - 1):
            half[k, i] = x[own, i + 1]
        half[k, m - 1] = 0.0
        for other in range(1, computed.size):
            half[k, computed[other] - 1] = 0.0
        for other in range(computed.size):
            add(half, k, 0.5 * x[own, computed[other]], dense, other)
    for k in range(computed.size):
        own = np.uint64(computed[k])
        fill(x, computed[k], 0.0)
        for i in range(m):
            x[i, own] = 0.0
    _slide(x, -width - 1)
    x[m - 2, width - 1] = 0.0
    fill(x, m - 1, 0.0)
    for k in range(computed.size):
        add_symmetric(x, half, k, dense, k, spans[2 * k], spans[2 * k + 1])
