"""One site's arithmetic on its antithetic pairs, each way in a single pass over the lanes.

As in `rows`, a row is given as a matrix and an index.
"""

from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

from pymc_is.native.instructions import Maths
from pymc_is.native.rows import operation


@intrinsic
def spread(
    typing_context: Any, up: Any, i: Any, down: Any, j: Any, odd: Any, k: Any, even: Any, m: Any,
    deviations: Any, s: Any, mean: Any, slope: Any, bend: Any,
) -> Any:  # fmt: skip
    """Set the signals mean ± d, and sum the odd and even parts of slope d - bend d²."""

    def body(builder: ir.IRBuilder, *vectors: ir.Value) -> list[ir.Value]:
        _, _, odd, even, d, mean, slope, bend = vectors
        e = Maths(builder, d.type)
        parts = e.add(odd, e.mul(slope, d)), e.sub(even, e.mul(e.mul(bend, d), d))
        return [e.add(mean, d), e.sub(mean, d), *parts]

    arguments = up, i, down, j, odd, k, even, m, deviations, s, mean, slope, bend
    return operation(arguments, body, stores=4)


@intrinsic
def spread_pullback(
    typing_context: Any, out: Any, i: Any, later: Any, j: Any, deviations: Any, s: Any,
    earlier: Any, r: Any, up_bar: Any, k: Any, down_bar: Any, m: Any, up_slopes: Any, u: Any,
    down_slopes: Any, v: Any, carry: Any, slope: Any, curvature: Any,
) -> Any:  # fmt: skip
    """Set ``out`` to the derivative by d, plus ``carry * later``, from those by the log weights.

    Return the weighted sums of ±d, of d² and of the density's slopes, and then the products of
    ``out`` with d and with ``earlier``.
    """

    def body(builder: ir.IRBuilder, *vectors: ir.Value) -> list[ir.Value]:
        _, later, d, earlier, up, down, up_slope, down_slope, carry, slope, curvature = vectors
        e = Maths(builder, d.type)
        odd, even = e.sub(up, down), e.mul(e.add(up, down), d)
        rise, fall = e.mul(up, up_slope), e.mul(down, down_slope)
        own = e.add(e.sub(e.sub(rise, fall), e.mul(slope, odd)), e.mul(curvature, even))
        bar = e.add(own, e.mul(carry, later))
        sums = e.mul(odd, d), e.mul(even, d), e.add(rise, fall), e.mul(bar, d), e.mul(bar, earlier)
        return [bar, *sums]

    rows = out, i, later, j, deviations, s, earlier, r, up_bar, k, down_bar, m
    others = up_slopes, u, down_slopes, v, carry, slope, curvature
    return operation((*rows, *others), body, sums=5)
