"""One site's arithmetic on its antithetic pairs of draws, each way in a single pass along rows.

A pair's signals are mean + d and mean - d, for a deviation d. An argument that holds a pair has
them in two consecutive rows. The site's log is its value at the mean ± slope d - curvature d² / 2.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_is.native.kernels.instructions import Maths
from pymc_is.native.kernels.rows import Row, along_rows, row_of

_INDEX = ir.IntType(64)


def _two_rows(
    context: Any, builder: ir.IRBuilder, kind: Any, x: ir.Value, i: ir.Value
) -> list[Row]:
    return [row_of(context, builder, kind, x, builder.add(i, _INDEX(k))) for k in range(2)]


@intrinsic
def mirror(typing_context: Any, signals: Any, sums: Any, deviations: Any, s: Any, site: Any) -> Any:
    """Set the pair ``signals`` from ``deviations[s]``. ``site`` is (mean, slope, curvature).

    ``sums[0]`` gains the odd part of the site's log, and ``sums[1]`` the even part.
    """

    def body(builder: ir.IRBuilder, *vectors: ir.Value) -> list[ir.Value]:
        _, _, odd, even, d, mean, slope, bend = vectors
        e = Maths(builder, d.type)
        parts = e.add(odd, e.mul(slope, d)), e.sub(even, e.mul(e.mul(bend, d), d))
        return [e.add(mean, d), e.sub(mean, d), *parts]

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        mean, slope, curvature = cgutils.unpack_tuple(builder, values[4])
        rows = [
            *_two_rows(context, builder, signals, values[0], _INDEX(0)),
            *_two_rows(context, builder, sums, values[1], _INDEX(0)),
            row_of(context, builder, deviations, *values[2:4]),
        ]
        bend = builder.fmul(curvature, curvature.type(0.5))
        along_rows(builder, [*rows, mean, slope, bend], body, 4, 0)
        return context.get_dummy_value()

    return types.none(signals, sums, deviations, types.int64, site), generate


@intrinsic
def mirror_pullback(
    typing_context: Any,
    carried: Any,
    deviations: Any,
    s: Any,
    weights_bar: Any,
    slopes: Any,
    i: Any,
    site: Any,
) -> Any:
    """Set ``carried[0]`` to the derivative by d = ``deviations[s]``, plus ``link`` times itself.

    ``site`` is (link, slope, curvature). The pair ``weights_bar`` has the derivatives by the log
    weights, and the pair from row i of ``slopes`` has the log density's slopes. Return the sums of
    ±d, of d² and of those slopes, each times ``weights_bar``, and then the inner products of the
    result with d and with the site before's deviations.
    """

    def body(builder: ir.IRBuilder, *vectors: ir.Value) -> list[ir.Value]:
        later, d, earlier, up, down, up_slope, down_slope, link, slope, curvature = vectors
        e = Maths(builder, d.type)
        odd, even = e.sub(up, down), e.mul(e.add(up, down), d)
        rise, fall = e.mul(up, up_slope), e.mul(down, down_slope)
        own = e.add(e.sub(e.sub(rise, fall), e.mul(slope, odd)), e.mul(curvature, even))
        bar = e.add(own, e.mul(link, later))
        sums = e.mul(odd, d), e.mul(even, d), e.add(rise, fall), e.mul(bar, d), e.mul(bar, earlier)
        return [bar, *sums]

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        before = builder.sub(values[2], builder.zext(cgutils.is_true(builder, values[2]), _INDEX))
        operands = [
            row_of(context, builder, carried, values[0], _INDEX(0)),
            *(row_of(context, builder, deviations, values[1], k) for k in (values[2], before)),
            *_two_rows(context, builder, weights_bar, values[3], _INDEX(0)),
            *_two_rows(context, builder, slopes, *values[4:6]),
            *cgutils.unpack_tuple(builder, values[6]),
        ]
        return cgutils.pack_array(builder, along_rows(builder, operands, body, 1, 5))

    arguments = carried, deviations, types.int64, weights_bar, slopes, types.int64, site
    return types.UniTuple(types.float64, 5)(*arguments), generate
