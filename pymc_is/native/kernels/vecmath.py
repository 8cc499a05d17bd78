"""`exp`, `log` and `log1p` for use inside kernels, where they let a loop vectorise."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_is.native.kernels.instructions import Maths


def _in_kernels(emit: Callable[[Maths, ir.Value], ir.Value]) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        return emit(Maths(builder, ir.DoubleType()), arguments[0])

    def typer(typing_context: Any, x: Any) -> Any:
        return types.float64(types.float64), generate

    return intrinsic(typer)


exp = _in_kernels(Maths.exp)
log = _in_kernels(Maths.log)
log1p = _in_kernels(Maths.log1p)
