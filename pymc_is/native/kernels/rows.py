"""Arithmetic on whole rows of matrices, in explicit SIMD vectors.

The filters do thousands of operations on rows of 8 to 64 numbers. A loop that the compiler
vectorises spends longer on its checks and remainders than on such a row, and is slow to compile.
Here every row is a whole number of vectors long. A row is given as a matrix and an index, all rows
in a call are as long as the first, and nothing is bounds-checked.

As in SIMD generally, a *lane* is one place along the rows. The lanes hold independent cases of the
same arithmetic, such as draws.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Matrix, entry
from pymc_is.native.kernels.pool import LARGE, large_block

WIDTH = 8
_DOUBLE, _INDEX, _LANE = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)
_FUSED = ("contract",)


class Row(NamedTuple):
    """A row in machine code: the address of its first number, and its length."""

    start: ir.Value
    length: ir.Value


@inline
def padded(length: int) -> int:
    """Round up to a whole number of vectors."""
    return (length + WIDTH - 1) // WIDTH * WIDTH


@entry
def empty_rows(count: int, length: int) -> Matrix:
    """Return a matrix whose padded rows start on cache lines. A large one is from the `pool`."""
    size = count * padded(length)
    memory = np.empty(size + WIDTH) if size < LARGE else large_block(size + WIDTH)
    skip = -(np.int64(memory.ctypes.data) // 8) % WIDTH
    return memory[skip : skip + size].reshape((count, padded(length)))


@entry
def zero_rows(count: int, length: int) -> Matrix:
    """Return `empty_rows` set to zero."""
    matrix = empty_rows(count, length)
    clear(matrix)
    return matrix


def _shuffle(builder: ir.IRBuilder, vector: ir.Value, order: list[int]) -> ir.Value:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_LANE, len(order))(order))


def splat(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """Emit a vector with a number in every lane."""
    first = builder.insert_element(_VECTOR(ir.Undefined), x, _LANE(0))
    return _shuffle(builder, first, [0] * WIDTH)


def fold_lanes(builder: ir.IRBuilder, vector: ir.Value, join: Callable[..., ir.Value]) -> ir.Value:
    """Emit the joining of a vector's halves, by ``join(builder, x, y)``, until one lane is left."""
    while (half := vector.type.count // 2) > 0:
        halves = (_shuffle(builder, vector, list(range(k, k + half))) for k in (0, half))
        vector = join(builder, *halves)
    return builder.extract_element(vector, _LANE(0))


def sum_lanes(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    """Emit the sum of a vector's lanes."""
    return fold_lanes(builder, vector, ir.IRBuilder.fadd)


def keep_rolled(branch: ir.Instruction) -> None:
    """Mark the branch that closes a loop, so that LLVM does not unroll it."""
    module = branch.module
    loop = ir.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = (loop, module.add_metadata(["llvm.loop.unroll.disable"]))
    branch.set_metadata("llvm.loop", loop)


def row_of(context: Any, builder: ir.IRBuilder, kind: Any, matrix: ir.Value, i: ir.Value) -> Row:
    """Emit the place of ``matrix[i]``."""
    array = context.make_array(kind)(context, builder, matrix)
    length = builder.extract_value(array.shape, 1)
    return Row(builder.gep(array.data, [builder.mul(i, length)]), length)


def _along_rows(
    builder: ir.IRBuilder, operands: Sequence[Any], body: Callable[..., Any], is_sum: bool
) -> ir.Value:
    """Emit a loop over ``body(builder, *vectors)``, whose operands are each a `Row` or a number.

    The body's results replace the first row, or else their sum is returned.
    """
    operands = [x if isinstance(x, Row) else splat(builder, x) for x in operands]
    total = cgutils.alloca_once_value(builder, _VECTOR(0.0))
    entry, loop, done = builder.block, *(builder.append_basic_block() for _ in range(2))
    builder.branch(loop)
    builder.position_at_end(loop)
    start = builder.phi(_INDEX)

    def place(row: Row) -> ir.Value:
        return builder.bitcast(builder.gep(row.start, [start]), _VECTOR.as_pointer())

    vectors = [builder.load(place(x), align=8) if isinstance(x, Row) else x for x in operands]
    result = body(builder, *vectors)
    if is_sum:
        builder.store(builder.fadd(builder.load(total), result, flags=_FUSED), total)
    else:
        builder.store(result, place(operands[0]), align=8)
    following = builder.add(start, _INDEX(WIDTH))
    start.add_incoming(_INDEX(0), entry)
    start.add_incoming(following, loop)
    goes_on = builder.icmp_signed("<", following, operands[0].length)
    keep_rolled(builder.cbranch(goes_on, loop, done))
    builder.position_at_end(done)
    return sum_lanes(builder, builder.load(total))


def _operation(arguments: tuple[Any, ...], body: Callable[..., Any], is_sum: bool = False) -> Any:
    """Type and emit an intrinsic on rows and numbers, which sets the first row or returns a sum."""
    kinds = [
        kind if isinstance(kind, types.Array) else types.int64 if is_index else types.float64
        for k, kind in enumerate(arguments)
        for is_index in [k > 0 and isinstance(arguments[k - 1], types.Array)]
    ]

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        operands = [
            values[k] if kind == types.float64 else row_of(context, builder, kind, *values[k:][:2])
            for k, kind in enumerate(kinds)
            if kind != types.int64
        ]
        total = _along_rows(builder, operands, body, is_sum)
        return total if is_sum else context.get_dummy_value()

    return (types.float64 if is_sum else types.none)(*kinds), generate


def fma(builder: ir.IRBuilder, a: ir.Value, x: ir.Value, y: ir.Value) -> ir.Value:
    """Emit a x + y."""
    return builder.fadd(builder.fmul(a, x, flags=_FUSED), y, flags=_FUSED)


@intrinsic
def clear(typing_context: Any, array: Any) -> Any:
    """Set a whole contiguous array to zero."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        made = context.make_array(array)(context, builder, values[0])
        cgutils.memset(builder, made.data, builder.mul(made.nitems, made.itemsize), 0)
        return context.get_dummy_value()

    return (types.none(array), generate) if array.layout == "C" else None


@intrinsic
def prefetch(typing_context: Any, x: Any, i: Any) -> Any:
    """Ask for ``x[i]``, which need not exist. Processors do not see far enough along such walks."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        row, length = row_of(context, builder, x, *values)
        kind = ir.FunctionType(ir.VoidType(), [row.type, _LANE, _LANE, _LANE])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        with cgutils.for_range_slice(builder, _INDEX(0), length, _INDEX(WIDTH)) as (start, _):
            builder.call(fetch, [builder.gep(row, [start]), _LANE(0), _LANE(3), _LANE(1)])
        return context.get_dummy_value()

    return types.none(x, types.int64), generate


@intrinsic
def fill(typing_context: Any, out: Any, i: Any, a: Any) -> Any:
    """``out[i] = a``."""
    return _operation((out, i, a), lambda _, old, a: a)


@intrinsic
def assign(typing_context: Any, out: Any, i: Any, a: Any, x: Any, j: Any) -> Any:
    """``out[i] = a * x[j]``."""
    return _operation((out, i, a, x, j), lambda builder, old, a, x: builder.fmul(a, x))


@intrinsic
def affine(typing_context: Any, out: Any, i: Any, b: Any, a: Any, x: Any, j: Any) -> Any:
    """``out[i] = b + a * x[j]``."""
    return _operation((out, i, b, a, x, j), lambda builder, old, b, a, x: fma(builder, a, x, b))


@intrinsic
def add(typing_context: Any, out: Any, i: Any, a: Any, x: Any, j: Any) -> Any:
    """``out[i] += a * x[j]``."""
    return _operation((out, i, a, x, j), lambda builder, old, a, x: fma(builder, a, x, old))


@intrinsic
def combine(
    typing_context: Any, out: Any, i: Any, a: Any, x: Any, j: Any, b: Any, y: Any, k: Any
) -> Any:
    """``out[i] = a * x[j] + b * y[k]``."""
    return _operation(
        (out, i, a, x, j, b, y, k),
        lambda builder, old, a, x, b, y: fma(builder, a, x, builder.fmul(b, y)),
    )


@intrinsic
def product(typing_context: Any, out: Any, i: Any, x: Any, j: Any, y: Any, k: Any) -> Any:
    """``out[i] = x[j] * y[k]``."""
    return _operation((out, i, x, j, y, k), lambda builder, old, x, y: builder.fmul(x, y))


@intrinsic
def add_product(
    typing_context: Any, out: Any, i: Any, a: Any, x: Any, j: Any, y: Any, k: Any
) -> Any:
    """``out[i] += a * x[j] * y[k]``."""
    return _operation(
        (out, i, a, x, j, y, k),
        lambda builder, old, a, x, y: fma(builder, builder.fmul(a, x), y, old),
    )


@intrinsic
def dot(typing_context: Any, x: Any, i: Any, y: Any, j: Any) -> Any:
    """``x[i] @ y[j]``."""
    return _operation(
        (x, i, y, j), lambda builder, x, y: builder.fmul(x, y, flags=_FUSED), is_sum=True
    )
