"""Calling any kernel on one unit's row of each of its arrays, by the kernel's address.

The loop over units is then compiled once for each list of argument types, and holds no kernel's
body. The rows are views that count no references, so threads share nothing that they write.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def address_of(compiled: Any) -> int:
    """Return the address of a compiled overload."""
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def _row_type(kind: Any) -> Any:
    if not isinstance(kind, types.Array):
        return kind
    return kind.copy(ndim=kind.ndim - 1) if kind.ndim > 1 else kind.dtype


def _row(context: Any, builder: ir.IRBuilder, kind: Any, value: ir.Value, unit: ir.Value) -> Any:
    """Emit the address of a unit's row, the row itself, and its number of elements."""
    array = context.make_array(kind)(context, builder, value)
    (length, *shape), (_, *strides) = (
        cgutils.unpack_tuple(builder, x, kind.ndim) for x in (array.shape, array.strides)
    )
    size = unit.type(1)
    for each in shape:
        size = builder.mul(size, each)
    index = builder.select(builder.icmp_signed("<", unit, length), unit, unit.type(0))
    start = builder.gep(array.data, [builder.mul(index, size)])
    if not shape:
        return start, context.unpack_value(builder, kind.dtype, start), size
    row = context.make_array(_row_type(kind))(context, builder)
    context.populate_array(
        row, data=start, shape=shape, strides=strides, itemsize=array.itemsize, meminfo=None
    )
    return start, row._getvalue(), size


@intrinsic
def call_for_unit(typing_context: Any, arguments: Any, unit: Any, results: Any) -> Any:
    """In a kernel, call the one at ``arguments[0]`` on a unit's part of the other arguments.

    That is its row of each C-contiguous array, or the only row, and each number as it is. The
    callee returns a number and some arrays. Each is copied to the unit's row of ``results``,
    unless their sizes differ, as when a gradient is not wanted.
    """
    taken = [_row_type(kind) for kind in arguments[1:]]
    returned = types.BaseTuple.from_types([_row_type(kind) for kind in results])

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        (address, *given), convention = cgutils.unpack_tuple(builder, values[0]), context.call_conv
        rows = [
            _row(context, builder, kind, x, values[1])[1] if isinstance(kind, types.Array) else x
            for kind, x in zip(arguments[1:], given, strict=True)
        ]
        callee = builder.inttoptr(
            address, convention.get_function_type(returned, taken).as_pointer()
        )
        status, outputs = convention.call_function(builder, callee, returned, taken, rows)
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        for k, kind in enumerate(results):
            target, output = builder.extract_value(values[2], k), builder.extract_value(outputs, k)
            start, _, size = _row(context, builder, kind, target, values[1])
            if kind.ndim == 1:
                builder.store(output, start)
                continue
            source = context.make_array(returned[k])(context, builder, output)
            with builder.if_then(builder.icmp_signed("==", source.nitems, size)):
                cgutils.raw_memcpy(builder, start, source.data, size, source.itemsize)
        context.nrt.decref(builder, returned, outputs)
        return context.get_dummy_value()

    return types.none(arguments, types.int64, results), generate
