"""Interval arithmetic (Moore 1966): expressions for the least and greatest value of another."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import product
from typing import Any

import pytensor.scalar as ps

from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.expressions import Expression

Range = tuple[Expression, Expression]

_TURN_AT_ZERO = ("sqr", "cosh", "pow", "i0", "reciprocal")


def with_tests(op: Any, *arguments: Expression) -> Expression:
    """Apply an operation, writing any kink or remainder with a comparison or a rounding."""
    first, last = arguments[0], arguments[-1]
    if op == "abs":
        return ex.where(first < 0, -first, first)
    if op in ("maximum", "minimum"):
        return ex.where(first < last, *((last, first) if op == "maximum" else (first, last)))
    if isinstance(op, ps.Clip):
        return with_tests("minimum", with_tests("maximum", first, arguments[1]), last)
    if isinstance(op, ps.RoundHalfToEven | ps.RoundHalfAwayFromZero):
        return ex.apply("floor", first + 0.5)
    if isinstance(op, ps.IntDiv | ps.Mod):
        whole = ex.apply("floor", first / last)
        return first - whole * last if isinstance(op, ps.Mod) else whole
    return ex.apply(op, *arguments)


def enclose(outputs: Sequence[Expression], variable: Expression, ends: Range) -> list[Range]:
    """Bound expressions, written `with_tests`, while a variable lies between two ends."""
    ranges = {variable: ends}
    for node in ex.ordered(outputs):
        moving = [x for x in dict.fromkeys(node.arguments) if x in ranges]
        if not moving:
            continue
        values = []
        for corner in product(*(_extremes(node, x, ranges[x]) for x in moving)):
            given = dict(zip(moving, corner, strict=True))
            values.append(ex.apply(node.op, *(given.get(x, x) for x in node.arguments)))
        ranges[node] = reduce(ex.minimum, values), reduce(ex.maximum, values)
    return [ranges.get(x, (x, x)) for x in outputs]


def _extremes(node: Expression, argument: Expression, ends: Range) -> list[Expression]:
    """Return the values of an argument between which an operation is monotone."""
    (low, high), turns = ends, []
    if isinstance(node.op, ps.Sin | ps.Cos):
        phase = 0.5 * isinstance(node.op, ps.Sin)
        turn = ex.apply("ceil", low / math.pi - phase) + phase
        turns = [math.pi * turn, math.pi * (turn + 1)]
    elif (
        node.op in _TURN_AT_ZERO
        or (node.op == "true_div" and argument is node.arguments[1])
        or node.arguments.count(argument) > 1
    ):
        turns = [ex.ZERO]
    return [low, high, *(ex.minimum(ex.maximum(turn, low), high) for turn in turns)]
