"""Array operations on a `Tape`, each with its pullback."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.graphs.tape import Level, Shape, Tape, Value, held


def call(tape: Tape, function: Callable[..., Any], *operands: Value) -> Value:
    """Apply a function to each element, with broadcasting and no pullback."""
    return tape.apply(function, *operands, shape=common_shape(operands))


def common_shape(operands: Sequence[Value]) -> Shape:
    shapes = {x.shape for x in operands}
    return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)


def as_array(tape: Tape, x: Value) -> Value:
    """Return a value as a true array, even if it has one element, to pass to a function."""
    if x.shape is None or x.size != 1:
        return x
    return tape.apply(_boxer(len(x.shape)), x, shape=None)


def is_number(tape: Tape, x: Value, number: float) -> bool:
    return tape.levels[x.slot] is Level.CONSTANT and x.size == 1 and tape.values[x.slot] == number


def cast(tape: Tape, x: Value, dtype: Any) -> Value:
    """Convert to a type, in which every float is a double."""
    dtype = np.dtype(np.float64 if str(dtype).startswith("float") else dtype)
    if tape.dtype(x) == dtype:
        return x
    return tape.apply(_convert, x, dtype, shape=x.shape)


def add(tape: Tape, x: Value, y: Value) -> Value:
    shape = common_shape([x, y])
    for kept, other in (x, y), (y, x):
        if is_number(tape, other, 0):
            return broadcast(tape, kept, shape)
    result = tape.apply(operator.add, x, y, shape=shape)
    return with_pullbacks(tape, result, [x, y], [_same, _same])


def negative(tape: Tape, x: Value) -> Value:
    return with_pullbacks(tape, call(tape, operator.neg, x), [x], [lambda g: negative(tape, g)])


def subtract(tape: Tape, x: Value, y: Value) -> Value:
    result = call(tape, operator.sub, x, y)
    return with_pullbacks(tape, result, [x, y], [_same, lambda g: negative(tape, g)])


def multiply(tape: Tape, x: Value, y: Value) -> Value:
    shape = common_shape([x, y])
    for kept, other in (x, y), (y, x):
        if is_number(tape, other, 1):
            return broadcast(tape, kept, shape)
        if is_number(tape, other, -1):
            return broadcast(tape, negative(tape, kept), shape)
    result = tape.apply(operator.mul, x, y, shape=shape)
    result = keep_mask(tape, keep_mask(tape, result, x), y)
    pullbacks = [lambda g: multiply(tape, g, y), lambda g: multiply(tape, g, x)]
    return with_pullbacks(tape, result, [x, y], pullbacks)


def divide(tape: Tape, x: Value, y: Value) -> Value:
    result = keep_mask(tape, call(tape, operator.truediv, x, y), x)
    pullbacks = [
        lambda g: divide(tape, g, y),
        lambda g: negative(tape, multiply(tape, divide(tape, g, y), result)),
    ]
    return with_pullbacks(tape, result, [x, y], pullbacks)


def keep_mask(tape: Tape, result: Value, factor: Value) -> Value:
    """A branch that a switch did not take adds nothing to a gradient, even if its slope is NaN."""
    if factor.slot not in tape.masked:
        return result
    return select(
        tape,
        call(tape, operator.not_ if factor.size == 1 else np.logical_not, factor),
        tape.constant(0.0),
        result,
    )


def select(tape: Tape, condition: Value, x: Value, y: Value) -> Value:
    """Return x where the condition holds and y elsewhere."""
    shape = common_shape([condition, x, y])
    level = tape.levels[condition.slot]
    if level is Level.CONSTANT or (level is Level.DATA and (tape.moves(x) or tape.moves(y))):
        verdict = tape.fix(tape.apply(_verdict, condition, shape=()))
        if verdict:
            return broadcast(tape, x if verdict > 0 else y, shape)
    if condition.size == 1:
        x, y = broadcast(tape, x, shape), broadcast(tape, y, shape)
    function: Any = _either if condition.size == 1 else np.where
    result = tape.apply(function, condition, x, y, shape=shape)

    def masked(first: Value, second: Value) -> Value:
        part = select(tape, condition, first, second)
        tape.masked.add(part.slot)
        return part

    zero = tape.constant(0.0)
    pullbacks = [lambda g: masked(g, zero), lambda g: masked(zero, g)]
    return with_pullbacks(tape, result, [x, y], pullbacks)


def with_pullbacks(
    tape: Tape,
    result: Value,
    operands: Sequence[Value],
    pullbacks: Sequence[Callable[[Value], Value | None]],
) -> Value:
    """Give a result a pullback for each operand. Their broadcasting is undone here."""

    def pullback(cotangents: list[Value]) -> list[Value | None]:
        parts = [
            function(cotangents[0]) if x.slot in tape.active else None
            for x, function in zip(operands, pullbacks, strict=True)
        ]
        return [g and sum_to(tape, g, x.shape) for x, g in zip(operands, parts, strict=True)]

    tape.differentiable([result], operands, pullback)
    return result


def reshape(tape: Tape, x: Value, shape: Shape) -> Value:
    if x.size == 1 or x.shape == shape:
        return Value(x.slot, shape)
    result = tape.apply(np.ndarray.reshape, x, shape, shape=shape)
    return with_pullbacks(tape, result, [x], [lambda g: reshape(tape, g, x.shape)])


def transpose(tape: Tape, x: Value, order: Sequence[int]) -> Value:
    shape, long = tuple(x.shape[k] for k in order), [k for k in order if x.shape[k] != 1]
    if long == sorted(long):
        return reshape(tape, x, shape)
    result = tape.apply(np.ndarray.transpose, x, tuple(order), shape=shape)
    back = np.argsort(order).tolist()
    return with_pullbacks(tape, result, [x], [lambda g: transpose(tape, g, back)])


def broadcast(tape: Tape, x: Value, shape: Shape) -> Value:
    if x.size == math.prod(shape):
        return reshape(tape, x, shape)
    return with_pullbacks(tape, tape.apply(_fill, x, shape, shape=shape), [x], [_same])


def sum_to(tape: Tape, x: Value, shape: Shape) -> Value:
    """Add up the axes along which an array of a shape would be broadcast to x."""
    if x.size == math.prod(shape):
        return reshape(tape, x, shape)
    if math.prod(shape) == 1:
        result = tape.apply(np.add.reduce, x, None, shape=shape)
    else:
        padded = (1,) * (len(x.shape) - len(shape)) + shape
        axes = tuple(k for k, length in enumerate(padded) if length == 1)
        result = tape.apply(_sum, x, axes, shape, shape=shape)
    return with_pullbacks(tape, result, [x], [lambda g: broadcast(tape, g, x.shape)])


def total(tape: Tape, parts: Sequence[Value]) -> Value:
    """Add up every element of some values."""
    sums = [sum_to(tape, cast(tape, x, "float64"), ()) for x in parts]
    return reduce(lambda x, y: add(tape, x, y), sums, tape.constant(0.0))


def concatenate(tape: Tape, parts: Sequence[Value]) -> Value:
    """Join the elements of values of one type into a vector."""
    parts = [x for x in parts if x.size] or parts[:1]
    edges = np.cumsum([0, *(x.size for x in parts)]).tolist()
    if len(parts) == 1:
        return reshape(tape, parts[0], (edges[-1],))
    function = stack_numbers if len(parts) == edges[-1] else _join
    result = tape.apply(function, *parts, shape=(edges[-1],))

    def piece(k: int) -> Callable[[Value], Value]:
        return lambda g: take(tape, g, np.arange(*edges[k : k + 2]).reshape(parts[k].shape))

    return with_pullbacks(tape, result, parts, [piece(k) for k in range(len(parts))])


def take(tape: Tape, x: Value, index: NDArray[np.intp]) -> Value:
    """Return the elements at some places of the flattened x, in the shape of ``index``."""
    if not index.size:
        return tape.constant(np.empty(index.shape, tape.dtype(x)))
    if x.size == 1:
        return broadcast(tape, Value(x.slot, ()), index.shape)
    if index.size == x.size and np.array_equal(index.ravel(), np.arange(x.size)):
        return reshape(tape, x, index.shape)
    if index.size == 1:
        step = tape.steps.get(x.slot)
        if step and step.function is stack_numbers:
            return Value(step.operands[index.item()].slot, index.shape)
        place = tuple(map(int, np.unravel_index(index.item(), x.shape)))
        result = tape.apply(operator.getitem, x, place, shape=index.shape)
        function: Callable[..., Any] = _scatter_number
    else:
        result = tape.apply(np.ndarray.take, x, index, shape=index.shape)
        function, place = _scatter, index.ravel()  # type: ignore[assignment]
    pullback = lambda g: tape.apply(function, g, place, x.shape, shape=x.shape)  # noqa: E731
    return with_pullbacks(tape, result, [x], [pullback])


def matmul(tape: Tape, x: Value, y: Value) -> Value:
    """Multiply matrices, or stacks of them with equally many axes."""
    if x.shape[-1] == y.shape[-2] == 1:
        return multiply(tape, x, y)
    shape = (*np.broadcast_shapes(x.shape[:-2], y.shape[:-2]), x.shape[-2], y.shape[-1])
    result = tape.apply(_matmul, x, y, shape=shape)
    flip = [*range(len(shape) - 2), len(shape) - 1, len(shape) - 2]
    pullbacks = [
        lambda g: matmul(tape, g, transpose(tape, y, flip)),
        lambda g: matmul(tape, transpose(tape, x, flip), g),
    ]
    return with_pullbacks(tape, result, [x, y], pullbacks)


def stack_numbers(*numbers: Any) -> NDArray:
    return np.array(numbers)


@cache
def _boxer(ndim: int) -> Callable[[Any], NDArray]:
    return lambda x: np.array(x, ndmin=ndim)


def _same(cotangent: Value) -> Value:
    return cotangent


def _convert(x: Any, dtype: np.dtype) -> Any:
    return x.astype(dtype)


def _verdict(condition: Any) -> np.int8:
    """Return 1 if a condition holds everywhere, -1 if nowhere, and otherwise 0."""
    count = np.count_nonzero(condition)
    return np.int8(1 if count == condition.size else 0 if count else -1)


def _either(condition: Any, x: Any, y: Any) -> Any:
    return x if condition else y


def _fill(x: Any, shape: Shape) -> NDArray:
    result = np.empty(shape, x.dtype)
    result[...] = x
    return result


def _sum(x: NDArray, axes: Shape, shape: Shape) -> NDArray:
    return np.add.reduce(x, axes).reshape(shape)


def _join(*parts: Any) -> NDArray:
    return np.concatenate(parts, axis=None)


def _scatter(x: NDArray, index: NDArray, shape: Shape) -> NDArray:
    return np.bincount(index, x.ravel(), math.prod(shape)).reshape(shape)


def _scatter_number(x: Any, place: Shape, shape: Shape) -> NDArray:
    result = np.zeros(shape)
    result[place] = x
    return result


def _matmul(x: NDArray, y: NDArray) -> Any:
    return held(x @ y)
