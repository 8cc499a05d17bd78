"""Derivatives of scalar expressions, in forward mode.

The derivative of a switch is then a switch of derivatives, so a NaN or an infinity in the unused
branch does no harm. In reverse mode it would be multiplied by zero.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.tensor.elemwise import Elemwise

from pymc_is.native.kernels.incomplete import SPECIALS
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.expressions import ONE, ZERO, Expression, apply, where
from pymc_is.native.scalar.tracing import Tracer

_FLAT = {"lt", "le", "gt", "ge", "eq", "neq", "and_", "or_", "invert"}
_FLAT |= {"sign", "floor", "ceil", "trunc"}
_ERF_SLOPE = 2 / math.sqrt(math.pi)
# The derivative by each argument, from the result z and the arguments.
_PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "mul": lambda z, x, y: (y, x),
    "true_div": lambda z, x, y: (1 / y, -z * (1 / y)),
    "pow": lambda z, x, p: (p * x ** (p - 1), where(ex.equal(z, 0), 0, z * ex.log(x))),
    "sqr": lambda z, x: (2 * x,),
    "sqrt": lambda z, x: (0.5 / z,),
    "abs": lambda z, x: (apply("sign", x),),
    "exp": lambda z, x: (z,),
    "expm1": lambda z, x: (ex.exp(x),),
    "log": lambda z, x: (1 / x,),
    "log1p": lambda z, x: (1 / (1 + x),),
    "softplus": lambda z, x: (ex.sigmoid(x),),
    "sigmoid": lambda z, x: (z * ex.sigmoid(-x),),
    "gammaln": lambda z, x: (apply("psi", x),),
    "erf": lambda z, x: (_ERF_SLOPE * ex.exp(-x * x),),
    "erfc": lambda z, x: (-_ERF_SLOPE * ex.exp(-x * x),),
    # The exact form cancels far out, where one term of the asymptotic series is enough.
    "erfcx": lambda z, x: (where(x > 1e4, -z / x, 2 * x * z - _ERF_SLOPE),),
}


def derivatives(output: Expression, inputs: Sequence[Expression]) -> list[Expression]:
    """Return the derivative of an expression by each of some variables."""
    nodes, results = ex.ordered([output]), []
    for chosen in inputs:
        slopes = {chosen: ONE}
        for node in nodes:
            given = [slopes.get(x, ZERO) for x in node.arguments]
            if node.op not in _FLAT and any(slope is not ZERO for slope in given):
                slopes[node] = _chain(node, given)
        results.append(slopes.get(output, ZERO))
    return results


def _chain(node: Expression, slopes: list[Expression]) -> Expression:
    op, arguments = node.op, node.arguments
    if op in ("add", "sub", "neg"):
        return apply(op, *slopes)
    if op == "switch":
        return where(arguments[0], *slopes[1:])
    if op in ("maximum", "minimum"):
        return where(ex.equal(node, arguments[0]), *slopes)
    total = ZERO
    for k, slope in enumerate(slopes):
        if slope is not ZERO:
            total = total + _partial(node, k) * slope
    return total


def _partial(node: Expression, k: int) -> Expression:
    if node.op in _PARTIALS:
        return ex.constant(_PARTIALS[node.op](node, *node.arguments)[k])
    if node.op in SPECIALS:
        return apply(node.op, k, *node.arguments[1:])
    given = {ex.variable(j): x for j, x in enumerate(node.arguments)}
    return ex.substitute([_from_pytensor(node.op, len(given), k)], given)[0]


@cache
def _from_pytensor(op: Any, arity: int, k: int) -> Expression:
    inputs = [pt.dscalar() for _ in range(arity)]
    result = Elemwise(ex.OPS.get(op, op))(*inputs)
    if not result.dtype.startswith("float"):
        return ZERO
    slope = pytensor.grad(result, inputs[k], disconnected_inputs="ignore")
    return Tracer(inputs, f"the derivative of {op}").trace(slope)
