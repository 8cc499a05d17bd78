"""Derivatives of scalar expressions, in reverse mode.

PyTensor sends a zero down the unused branch of a switch, where an infinity turns it into NaN. Here
an adjoint carries the conditions under which it counts. They are applied only where it meets an
adjoint with other conditions, or reaches a variable, so the unused branch does no harm.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import pytensor
import pytensor.tensor as pt
from pytensor.tensor.elemwise import Elemwise

from pymc_is.native.kernels.incomplete import SPECIALS
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.expressions import ONE, ZERO, Expression, apply, where
from pymc_is.native.scalar.tracing import Tracer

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


class _Adjoint(NamedTuple):
    """The output's derivative by a part of it: ``slope`` if all the conditions hold, or else 0."""

    slope: Expression
    conditions: tuple[Expression, ...] = ()

    def value(self) -> Expression:
        return where(ex.all_of(self.conditions), self.slope, 0)


def derivatives(output: Expression, inputs: Sequence[Expression]) -> list[Expression]:
    """Return the derivative of an expression by each of some variables."""
    nodes, moved = ex.ordered([output]), set(inputs)
    for node in nodes:
        if node.op not in ex.FLAT and not moved.isdisjoint(node.arguments):
            moved.add(node)
    adjoints = defaultdict(list, {output: [_Adjoint(ONE)]})
    for node in reversed(nodes):
        if node.arguments and node in moved and adjoints[node]:
            total = _sum(adjoints[node])
            for k, argument in enumerate(node.arguments):
                if argument in moved and (node.op, k) != ("switch", 0):
                    adjoints[argument].append(_pull_back(node, k, total))
    return [_sum(adjoints[x]).value() if adjoints[x] else ZERO for x in inputs]


def _sum(parts: list[_Adjoint]) -> _Adjoint:
    """Add adjoints. The conditions that they share can still wait."""
    shared = [x for x in parts[0].conditions if all(x in part.conditions for part in parts)]
    slopes: dict[Expression, Expression] = {}
    for slope, conditions in parts:
        own = ex.all_of([x for x in conditions if x not in shared])
        slopes[own] = slopes.get(own, ZERO) + slope
    total = sum((where(own, slope, 0) for own, slope in slopes.items()), ZERO)
    is_used = reduce(operator.or_, slopes)
    return _Adjoint(total, tuple(shared) if is_used is ONE else (*shared, is_used))


def _pull_back(node: Expression, k: int, adjoint: _Adjoint) -> _Adjoint:
    """Return the share of a node's adjoint that goes to its argument number k."""
    slope, conditions = adjoint
    if node.op == "switch":
        test = node.arguments[0]
        return _Adjoint(slope, (*conditions, test if k == 1 else ~test))
    if node.op in ("maximum", "minimum"):
        test = ex.equal(node, node.arguments[0])
        return _Adjoint(slope, (*conditions, test if k == 0 else ~test))
    if node.op in ("add", "sub", "neg"):
        is_negated = node.op == "neg" or (node.op, k) == ("sub", 1)
        return _Adjoint(-slope if is_negated else slope, conditions)
    return _Adjoint(slope * _partial(node, k), conditions)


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
