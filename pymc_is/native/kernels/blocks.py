"""Products of small matrices, whose sums stay in SIMD registers.

The matrices are padded as in `rows`, and nothing is bounds-checked. A *block* is some of a matrix's
rows. It is given as the matrix, a first row, and then either their number or their places counted
from the first. A result must not share its rows with an operand.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Indices, Matrix, part
from pymc_is.native.kernels.rows import WIDTH, fma, keep_rolled, padded, splat, zero_rows

_INDEX = ir.IntType(64)
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_ZERO, _ONE = _INDEX(0), _INDEX(1)
# The product of two numbers above this is not subnormal, which some processors handle slowly.
_NEGLIGIBLE = 1e-150
#: Gives a term of a sum: its weight, and the address of its row.
_Term = Callable[[ir.Value], tuple[ir.Value, ir.Value]]


class _Array(NamedTuple):
    """An array in machine code."""

    builder: ir.IRBuilder
    data: ir.Value
    shape: Sequence[ir.Value]

    def row(self, i: ir.Value) -> ir.Value:
        return self.builder.gep(self.data, [self.builder.mul(i, self.shape[1])])

    def item(self, i: ir.Value, k: ir.Value | None = None) -> ir.Value:
        start, place = (self.data, i) if k is None else (self.row(i), k)
        return self.builder.load(self.builder.gep(start, [place]))


def _operation(emit: Callable[..., None], *arguments: Any) -> Any:
    """Type an intrinsic, whose ``emit`` gets the builder and then each number or `_Array`."""
    kinds = [types.int64 if isinstance(x, types.Integer) else x for x in arguments]

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        def opened(kind: Any, value: ir.Value) -> Any:
            if not isinstance(kind, types.Array):
                return value
            array = context.make_array(kind)(context, builder, value)
            return _Array(builder, array.data, cgutils.unpack_tuple(builder, array.shape))

        emit(builder, *map(opened, kinds, values))
        return context.get_dummy_value()

    return types.none(*kinds), generate


@contextmanager
def _loop(builder: ir.IRBuilder, start: ir.Value, stop: ir.Value, step: int = 1) -> Iterator[Any]:
    before, body, done = builder.block, *(builder.append_basic_block() for _ in range(2))
    builder.cbranch(builder.icmp_signed("<", start, stop), body, done)
    builder.position_at_end(body)
    index = builder.phi(_INDEX)
    yield index
    following = builder.add(index, _INDEX(step), flags=["nsw"])
    index.add_incoming(start, before)
    index.add_incoming(following, builder.block)
    keep_rolled(builder.cbranch(builder.icmp_signed("<", following, stop), body, done))
    builder.position_at_end(done)


def _strips(builder: ir.IRBuilder, length: ir.Value) -> Iterator[list[ir.Value]]:
    """Emit loops along a row, four vectors at a time and then fewer. Yield their columns."""
    start = _ZERO
    for span in (4 * WIDTH, 2 * WIDTH, WIDTH):
        stop = builder.and_(length, _INDEX(-span))
        with _loop(builder, start, stop, span) as column:
            yield [builder.add(column, _INDEX(k)) for k in range(0, span, WIDTH)]
        start = stop


def _place(builder: ir.IRBuilder, row: ir.Value, column: ir.Value) -> ir.Value:
    return builder.bitcast(builder.gep(row, [column]), _VECTOR.as_pointer())


def _load(builder: ir.IRBuilder, row: ir.Value, column: ir.Value) -> ir.Value:
    return builder.load(_place(builder, row, column), align=8)


def _store(builder: ir.IRBuilder, row: ir.Value, column: ir.Value, vector: ir.Value) -> None:
    builder.store(vector, _place(builder, row, column), align=8)


def _block(w: _Array, j: ir.Value, x: _Array, first: ir.Value, rows: Any) -> tuple[Any, _Term]:
    """Return the number of a block's rows, and each one with its weight in ``w[j]``."""
    is_listed = isinstance(rows, _Array)

    def term(k: ir.Value) -> tuple[ir.Value, ir.Value]:
        return w.item(j, k), x.row(x.builder.add(first, rows.item(k) if is_listed else k))

    return rows.shape[0] if is_listed else rows, term


def _sums(
    builder: ir.IRBuilder, columns: list[ir.Value], start: ir.Value, stop: ir.Value, term: _Term
) -> list[ir.Value]:
    """Emit a weighted sum of rows, at some columns."""
    sums = [cgutils.alloca_once_value(builder, _VECTOR(0.0)) for _ in columns]
    with _loop(builder, start, stop) as k:
        weight, row = term(k)
        weight = splat(builder, weight)
        for total, column in zip(sums, columns, strict=True):
            more = fma(builder, weight, _load(builder, row, column), builder.load(total))
            builder.store(more, total)
    return [builder.load(total) for total in sums]


def _product(
    builder: ir.IRBuilder, out: _Array, i: Any, count: Any, a: Any, w: _Array, j: Any, *block: Any
) -> None:
    """Emit ``out[i : i + count] = w[j : j + count] @ block``, or add ``a`` times that."""
    for columns in _strips(builder, out.shape[1]):
        with _loop(builder, _ZERO, count) as k:
            sums = _sums(builder, columns, _ZERO, *_block(w, builder.add(j, k), *block))
            row = out.row(builder.add(i, k))
            for total, column in zip(sums, columns, strict=True):
                if a is not None:
                    total = fma(builder, splat(builder, a), total, _load(builder, row, column))
                _store(builder, row, column, total)


@intrinsic
def mix(typing: Any, out: Any, i: Any, w: Any, j: Any, x: Any, first: Any, rows: Any) -> Any:
    """``out[i] = w[j] @ block``."""

    def emit(builder: ir.IRBuilder, out: _Array, i: ir.Value, *rest: Any) -> None:
        _product(builder, out, i, _ONE, None, *rest)

    return _operation(emit, out, i, w, j, x, first, rows)


@intrinsic
def add_mix(
    typing: Any, out: Any, i: Any, a: Any, w: Any, j: Any, x: Any, first: Any, rows: Any
) -> Any:
    """``out[i] += a * w[j] @ block``."""

    def emit(builder: ir.IRBuilder, out: _Array, i: ir.Value, *rest: Any) -> None:
        _product(builder, out, i, _ONE, *rest)

    return _operation(emit, out, i, a, w, j, x, first, rows)


@intrinsic
def mix_each(
    typing: Any, out: Any, i: Any, count: Any, w: Any, j: Any, x: Any, first: Any, rows: Any
) -> Any:
    """``out[i : i + count] = w[j : j + count] @ block``."""

    def emit(builder: ir.IRBuilder, out: _Array, i: ir.Value, count: ir.Value, *rest: Any) -> None:
        _product(builder, out, i, count, None, *rest)

    return _operation(emit, out, i, count, w, j, x, first, rows)


@intrinsic
def add_outer(
    typing: Any, x: Any, first: Any, rows: Any, a: Any, w: Any, j: Any, y: Any, i: Any
) -> Any:
    """``block += a * outer(w[j], y[i])``."""

    def emit(builder: ir.IRBuilder, x: _Array, first: Any, rows: Any, a: Any, *rest: Any) -> None:
        w, j, y, i = rest
        (count, term), a = _block(w, j, x, first, rows), splat(builder, a)
        for columns in _strips(builder, x.shape[1]):
            scaled = [builder.fmul(a, _load(builder, y.row(i), column)) for column in columns]
            with _loop(builder, _ZERO, count) as k:
                weight, row = term(k)
                weight = splat(builder, weight)
                for vector, column in zip(scaled, columns, strict=True):
                    total = fma(builder, weight, vector, _load(builder, row, column))
                    _store(builder, row, column, total)

    return _operation(emit, x, first, rows, a, w, j, y, i)


def _interleaved(builder: ir.IRBuilder, x: ir.Value, y: ir.Value, span: int) -> list[ir.Value]:
    """Cut two vectors into runs of ``span`` lanes. Return their even runs, and their odd ones."""
    even = [WIDTH + k - span if k & span else k for k in range(WIDTH)]
    orders = (ir.VectorType(ir.IntType(32), WIDTH)([k + by for k in even]) for by in (0, span))
    return [builder.shuffle_vector(x, y, order) for order in orders]


@intrinsic
def add_dots(
    typing: Any, out: Any, j: Any, a: Any, x: Any, first: Any, count: Any, y: Any, i: Any
) -> Any:
    """``out[j, :count] += a * x[first : first + count] @ y[i]``."""

    def emit(builder: ir.IRBuilder, out: _Array, j: Any, a: Any, x: _Array, *rest: Any) -> None:
        first, count, y, i = rest
        with _loop(builder, _ZERO, count, WIDTH) as top:
            places = [builder.add(top, _INDEX(k)) for k in range(WIDTH)]
            exists = [builder.icmp_signed("<", k, count) for k in places]
            rows = [builder.select(*pair, top) for pair in zip(exists, places, strict=True)]
            starts = [x.row(builder.add(first, k)) for k in rows]
            sums = [cgutils.alloca_once_value(builder, _VECTOR(0.0)) for _ in rows]
            with _loop(builder, _ZERO, x.shape[1], WIDTH) as column:
                vector = _load(builder, y.row(i), column)
                for total, row in zip(sums, starts, strict=True):
                    more = fma(builder, vector, _load(builder, row, column), builder.load(total))
                    builder.store(more, total)
            # Eight sums across lanes at once cost little more than three would alone.
            sums = [builder.load(total) for total in sums]
            for span in (1, 2, 4):
                pairs = zip(sums[::2], sums[1::2], strict=True)
                sums = [builder.fadd(*_interleaved(builder, *pair, span)) for pair in pairs]
            left = splat(builder, builder.sitofp(builder.sub(count, top), ir.DoubleType()))
            is_wanted = builder.fcmp_ordered("<", _VECTOR([float(k) for k in range(WIDTH)]), left)
            old = _load(builder, out.row(j), top)
            new = fma(builder, splat(builder, a), sums[0], old)
            _store(builder, out.row(j), top, builder.select(is_wanted, new, old))

    return _operation(emit, out, j, a, x, first, count, y, i)


@inline
def zero_square(size: int) -> Matrix:
    """Return zeros that are padded both ways, as `transpose` needs."""
    return zero_rows(padded(size), size)


@intrinsic
def transpose(typing: Any, x: Any) -> Any:
    """Transpose a `zero_square` in place."""

    def emit(builder: ir.IRBuilder, x: _Array) -> None:
        def rows(top: ir.Value) -> list[ir.Value]:
            return [x.row(builder.add(top, _INDEX(k))) for k in range(WIDTH)]

        def turned(top: ir.Value, left: ir.Value) -> list[ir.Value]:
            tile = [_load(builder, row, left) for row in rows(top)]
            for span in (1, 2, 4):
                for k in (k for k in range(WIDTH) if not k & span):
                    tile[k], tile[k + span] = _interleaved(builder, tile[k], tile[k + span], span)
            return tile

        def put(top: ir.Value, left: ir.Value, tile: list[ir.Value]) -> None:
            for row, vector in zip(rows(top), tile, strict=True):
                _store(builder, row, left, vector)

        with _loop(builder, _ZERO, x.shape[1], WIDTH) as top:
            put(top, top, turned(top, top))
            with _loop(builder, _ZERO, top, WIDTH) as left:
                below, above = turned(top, left), turned(left, top)
                put(left, top, below)
                put(top, left, above)

    return _operation(emit, x)


@intrinsic
def copy_rows(typing: Any, out: Any, i: Any, x: Any, count: Any) -> Any:
    """``out[i : i + count] = x[:count]``, with negligible numbers set to zero."""

    def emit(builder: ir.IRBuilder, out: _Array, i: ir.Value, x: _Array, count: ir.Value) -> None:
        size = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.fabs.v{WIDTH}f64"
        )
        with _loop(builder, _ZERO, builder.mul(count, x.shape[1]), WIDTH) as k:
            vector = _load(builder, x.data, k)
            is_tiny = builder.fcmp_ordered("<", builder.call(size, [vector]), _VECTOR(_NEGLIGIBLE))
            _store(builder, out.row(i), k, builder.select(is_tiny, _VECTOR(0.0), vector))

    return _operation(emit, out, i, x, count)


@part
def by_rows(size: int, rows: Indices, columns: Indices) -> Indices:
    """Return the *pattern* of a sparse matrix, given each entry's row and column.

    Row i has the places from pattern[i] to pattern[i + 1]. Place k holds the number of an entry in
    pattern[2 k], and then its column. Rows from ``size`` on are left out.
    """
    pattern = np.zeros(2 * (size + 1 + rows.size), np.int64)
    pattern[0] = size + 1
    for row in rows:
        pattern[min(row, size)] += row < size
    for row in range(size):
        pattern[row + 1] += pattern[row]
    for entry in range(rows.size - 1, -1, -1):
        if rows[entry] < size:
            k = pattern[rows[entry]] = pattern[rows[entry]] - 1
            pattern[2 * k], pattern[2 * k + 1] = entry, columns[entry]
    return pattern


@intrinsic
def multiply(typing: Any, out: Any, pattern: Any, values: Any, t: Any, x: Any) -> Any:
    """``out = S @ x``, where S has the entries ``values[t]``."""

    def emit(builder: ir.IRBuilder, out: _Array, pattern: _Array, *rest: Any) -> None:
        values, t, x = rest

        def term(k: ir.Value) -> tuple[ir.Value, ir.Value]:
            entry = builder.add(k, k)
            column = pattern.item(builder.add(entry, _ONE))
            return values.item(t, pattern.item(entry)), x.row(column)

        size = builder.sub(pattern.item(_ZERO), _ONE)
        for columns in _strips(builder, out.shape[1]):
            with _loop(builder, _ZERO, size) as i:
                ends = pattern.item(i), pattern.item(builder.add(i, _ONE))
                for total, column in zip(
                    _sums(builder, columns, *ends, term), columns, strict=True
                ):
                    _store(builder, out.row(i), column, total)

    return _operation(emit, out, pattern, values, t, x)
