"""A numba type for eight doubles in one register, so that SIMD kernels read as formulas.

`load` gives such a vector. It takes ``+``, ``-``, ``*`` and ``/`` with another or with a number,
and `store` puts it back. Nothing is bounds-checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from pymc_is.native.kernels.instructions import Maths
from pymc_is.native.kernels.rows import WIDTH, fold_lanes, splat, sum_lanes

_REGISTER = ir.VectorType(ir.DoubleType(), WIDTH)


class _VectorType(types.Type):
    pass


_VECTOR = _VectorType("pymc_is.vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _REGISTER)


def _widened(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    return x if x.type == _REGISTER else splat(builder, x)


def _teach(operators: tuple[Any, Any], emit: Callable[..., ir.Value]) -> None:
    class Template(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            if _VECTOR not in arguments:
                return None
            return _VECTOR(*(x if x == _VECTOR else types.float64 for x in arguments))

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return emit(Maths(builder, _REGISTER), *(_widened(builder, x) for x in values))

    for each in operators:
        infer_global(each)(Template)
        for pair in ((_VECTOR, _VECTOR), (_VECTOR, types.float64), (types.float64, _VECTOR)):
            lower_builtin(each, *pair)(generate)


_teach((operator.add, operator.iadd), Maths.add)
_teach((operator.sub, operator.isub), Maths.sub)
_teach((operator.mul, operator.imul), Maths.mul)
_teach((operator.truediv, operator.itruediv), Maths.div)


def _place(context: Any, builder: ir.IRBuilder, kind: Any, values: Any) -> ir.Value:
    matrix = context.make_array(kind)(context, builder, values[0])
    first = builder.add(builder.mul(values[1], builder.extract_value(matrix.shape, 1)), values[2])
    return builder.bitcast(builder.gep(matrix.data, [first]), _REGISTER.as_pointer())


@intrinsic
def load(typing_context: Any, matrix: Any, i: Any, j: Any) -> Any:
    """Return ``matrix[i, j : j + 8]`` of a contiguous matrix."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return builder.load(_place(context, builder, matrix, values), align=8)

    return _VECTOR(matrix, types.int64, types.int64), generate


@intrinsic
def store(typing_context: Any, matrix: Any, i: Any, j: Any, x: Any) -> Any:
    """Set ``matrix[i, j : j + 8]`` to a vector or a number."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        place = _place(context, builder, matrix, values)
        builder.store(_widened(builder, values[3]), place, align=8)
        return context.get_dummy_value()

    given = x if x == _VECTOR else types.float64
    return types.none(matrix, types.int64, types.int64, given), generate


def _emitting(emit: Callable[..., ir.Value]) -> Callable[..., ir.Value]:
    return lambda context, builder, signature, values: emit(Maths(builder, _REGISTER), *values)


@intrinsic
def repeated(typing_context: Any, x: Any) -> Any:
    """Return a number in every lane."""
    return _VECTOR(types.float64), _emitting(lambda e, x: splat(e.builder, x))


@intrinsic
def total(typing_context: Any, x: Any) -> Any:
    """Return the sum of the lanes."""
    return types.float64(_VECTOR), _emitting(lambda e, x: sum_lanes(e.builder, x))


@intrinsic
def exponential(typing_context: Any, x: Any) -> Any:
    """Return exp(x)."""
    return _VECTOR(_VECTOR), _emitting(Maths.exp)


@intrinsic
def logarithm(typing_context: Any, x: Any) -> Any:
    """Return log(x)."""
    return _VECTOR(_VECTOR), _emitting(Maths.log)


def _native(e: Maths, name: str, x: ir.Value) -> ir.Value:
    kind, symbol = ir.FunctionType(_REGISTER, [_REGISTER]), f"llvm.{name}.v{WIDTH}f64"
    return e.builder.call(cgutils.get_or_insert_function(e.builder.module, kind, symbol), [x])


@intrinsic
def magnitude(typing_context: Any, x: Any) -> Any:
    """Return |x|."""
    return _VECTOR(_VECTOR), _emitting(lambda e, x: _native(e, "fabs", x))


@intrinsic
def root_of_size(typing_context: Any, x: Any) -> Any:
    """Return √|x|."""
    return _VECTOR(_VECTOR), _emitting(lambda e, x: _native(e, "sqrt", _native(e, "fabs", x)))


@intrinsic
def counting(typing_context: Any) -> Any:
    """Return 0, 1, ..., 7."""
    return _VECTOR(), _emitting(lambda e: _REGISTER([float(k) for k in range(WIDTH)]))


def _larger(builder: ir.IRBuilder, x: ir.Value, y: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", x, y), x, y)


@intrinsic
def larger(typing_context: Any, x: Any, y: Any) -> Any:
    """Return the larger of x and y in each lane, and y where x is NaN. y may be a number."""
    generate = _emitting(lambda e, x, y: _larger(e.builder, x, _widened(e.builder, y)))
    return _VECTOR(_VECTOR, y if y == _VECTOR else types.float64), generate


@intrinsic
def largest(typing_context: Any, x: Any) -> Any:
    """Return the largest of the lanes, none of which may be NaN."""
    return types.float64(_VECTOR), _emitting(lambda e, x: fold_lanes(e.builder, x, _larger))


@intrinsic
def choose(typing_context: Any, test: Any, x: Any, y: Any) -> Any:
    """Return x in the lanes where ``test`` is above zero, and the number y in the others."""
    generate = _emitting(
        lambda e, test, x, y: e.where(e.test(test, ">", 0), x, splat(e.builder, y))
    )
    return _VECTOR(_VECTOR, _VECTOR, types.float64), generate


@intrinsic
def where_positive(typing_context: Any, test: Any, x: Any) -> Any:
    """Return x in the lanes where ``test`` is above zero, and zero in the others."""
    generate = _emitting(lambda e, test, x: e.where(e.test(test, ">", 0), x, 0))
    return _VECTOR(_VECTOR, _VECTOR), generate
