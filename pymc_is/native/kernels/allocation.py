"""``np.empty`` and ``np.zeros`` for kernels, as instructions.

numba's own are Python functions, which it compiles one by one for each number of axes and each
dtype. That takes about a second in every process that compiles anything.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.npydecl import parse_dtype, parse_shape
from numba.extending import intrinsic


def _allocator(clears: bool) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        from numba.np import arrayobj

        shape, kind = builder.extract_value(values[0], 0), signature.args[0][0]
        lengths = arrayobj._parse_shape(context, builder, kind, shape)
        array = arrayobj._empty_nd_impl(context, builder, signature.return_type, lengths)
        if clears:
            cgutils.memset(builder, array.data, builder.mul(array.nitems, array.itemsize), 0)
        return array._getvalue()

    def allocate(typing_context: Any, *arguments: Any) -> Any:
        shape, *dtype = arguments = tuple(map(types.unliteral, arguments))
        element = parse_dtype(*dtype) if dtype else types.float64
        array = types.Array(element, parse_shape(shape), "C")
        return array(types.StarArgTuple.from_types(arguments)), generate

    return intrinsic(allocate)


#: What takes the place of each NumPy function. The dtype must be given by position.
ALLOCATORS = {"empty": _allocator(clears=False), "zeros": _allocator(clears=True)}
