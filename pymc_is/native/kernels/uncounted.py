"""Arrays that count no references.

Counting is atomic. For a record of twenty arrays that is passed down for every small group, it
costs more than the group's arithmetic, and threads contend for the counts.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


def _without_owners(context: Any, builder: ir.IRBuilder, kind: Any, value: ir.Value) -> ir.Value:
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo = array.meminfo.type(None)
        return array._getvalue()
    for k, field in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
        inner = _without_owners(context, builder, field, builder.extract_value(value, k))
        value = builder.insert_value(value, inner, k)
    return value


@intrinsic
def uncounted(typing_context: Any, record: Any) -> Any:
    """In a kernel, return views of a record's arrays. The kernel's caller must keep them alive."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return _without_owners(context, builder, record, values[0])

    return record(record), generate
