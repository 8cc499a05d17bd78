"""Views whose indices are never negative.

numba lets an index count from the end, which takes a test and the array's shape at every access.
In a kernel that follows small tables into one another, that is a third of all the instructions.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model


class _Unsigned(types.Array):
    def __init__(self, plain: types.Array) -> None:
        self.plain = plain
        super().__init__(plain.dtype, plain.ndim, plain.layout, name=f"unsigned({plain})")

    @property
    def key(self) -> Any:
        return "unsigned", self.plain


register_model(_Unsigned)(models.ArrayModel)


def _lowering(access: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        (array, given, *rest), wanted = signature.args, types.uint64
        if isinstance(given, types.BaseTuple):
            wanted = types.Tuple([wanted if isinstance(x, types.Integer) else x for x in given])
        index = context.cast(builder, values[1], given, wanted)
        plain = context.get_function(access, signature.return_type(array.plain, wanted, *rest))
        return plain(builder, [values[0], index, *values[2:]])

    return generate


for _index in types.Integer, types.BaseTuple:
    lower_builtin(operator.getitem, _Unsigned, _index)(_lowering(operator.getitem))
    lower_builtin(operator.setitem, _Unsigned, _index, types.Any)(_lowering(operator.setitem))


def _converted(kind: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        fields = list(map(_converted, kind))
        return types.BaseTuple.from_types(fields, getattr(kind, "instance_class", None))
    return _Unsigned(kind) if isinstance(kind, types.Array) else kind


def _retyped(context: Any, builder: ir.IRBuilder, kind: Any, value: ir.Value) -> ir.Value:
    if not isinstance(kind, types.BaseTuple):
        return value
    pairs = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
    return context.make_tuple(builder, kind, [_retyped(context, builder, *x) for x in pairs])


@intrinsic
def unsigned(typing_context: Any, record: Any) -> Any:
    """In a kernel, return such views of a record's arrays. Their own slices are plain arrays."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        context.nrt.incref(builder, record, values[0])
        return _retyped(context, builder, signature.return_type, values[0])

    return _converted(record)(record), generate
