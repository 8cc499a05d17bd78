"""A maximum that LLVM can vectorise."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def larger(typing_context: Any, x: Any, y: Any) -> Any:
    """The maximum of two numbers that are not NaN, which is what lets its loop vectorise."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        real = ir.DoubleType()
        maximum = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(real, [real, real]), "llvm.maxnum.f64"
        )
        return builder.call(maximum, arguments, fastmath=("nnan", "nsz"))

    return types.float64(types.float64, types.float64), generate
