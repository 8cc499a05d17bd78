"""Calls between separately compiled pieces of machine code.

When one numba function calls another, numba links the callee's whole body in and optimises it
again, which for a large kernel costs many seconds for each new model. A call by symbol costs
nothing to compile and, unlike a call to a constant address, can be cached on disk.
"""

from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_is.native.kernels.interrupts import without_gil

_DOUBLES = ir.DoubleType().as_pointer()
_INDEX = ir.IntType(64)
#: lanes, their stride, fixed, out, its stride, length, and the row function's table. That table,
#: at the row function's address, holds the address of its code and then its constants.
ROW_TYPE = ir.FunctionType(
    ir.VoidType(), [_DOUBLES, _INDEX, _DOUBLES, _DOUBLES, _INDEX, _INDEX, _DOUBLES]
)
# numba never frees its code, so the row functions that this code refers to must stay too.
_LINKED: dict[str, int] = {}


def by_symbol(compiled: Any, symbol: str) -> Any:
    """Return a numba-callable that passes a tuple of arguments to a compiled overload."""
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    llvm.add_symbol(symbol, address)
    result, wanted = compiled.signature.return_type, compiled.signature.args

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        given = zip(cgutils.unpack_tuple(builder, arguments[0]), signature.args[0], strict=True)
        values = [context.cast(builder, *pair, to) for pair, to in zip(given, wanted, strict=True)]
        convention = context.call_conv
        function_type = convention.get_function_type(result, wanted)
        function = cgutils.get_or_insert_function(builder.module, function_type, symbol)
        with without_gil(context, builder):
            status, value = convention.call_function(builder, function, result, wanted, values)
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return value

    return intrinsic(lambda typing_context, arguments: (result(arguments), generate))


def address_by_symbol(address: int, symbol: str) -> Any:
    """Return a numba-callable that gives a row function's address in whichever process runs it."""
    llvm.add_symbol(symbol, int(_LINKED.setdefault(symbol, address)))

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        function = cgutils.get_or_insert_function(builder.module, ROW_TYPE, symbol)
        return builder.ptrtoint(function, _INDEX)

    return intrinsic(lambda typing_context: (types.int64(), generate))


@intrinsic
def call_row(typing_context: Any, address: Any, lanes: Any, fixed: Any, out: Any, n: Any) -> Any:
    """In a kernel, run a `RowFunction` on ``lanes[:, :n]`` and ``fixed``, into ``out[:, :n]``.

    All three are float64 arrays whose last axis is contiguous. Nothing is bounds-checked.
    """
    if [(a.ndim, a.dtype) for a in (lanes, fixed, out)] != [(k, types.float64) for k in (2, 1, 2)]:
        return None

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        source, constants, target = (
            context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (1, 2, 3)
        )
        strides = [
            builder.ashr(builder.extract_value(array.strides, 0), _INDEX(3))
            for array in (source, target)
        ]
        table = builder.inttoptr(arguments[0], _DOUBLES)
        function = builder.load(builder.bitcast(table, ROW_TYPE.as_pointer().as_pointer()))
        builder.call(
            function,
            [source.data, strides[0], constants.data, target.data, strides[1], arguments[4], table],
        )
        return context.get_dummy_value()

    return types.none(types.int64, lanes, fixed, out, types.int64), generate
