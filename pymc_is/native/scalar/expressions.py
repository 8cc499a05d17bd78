"""Scalar expressions that take microseconds to build, where a PyTensor node takes a hundred.

Equal expressions are one object, so common parts are shared and an expression is its own cache key.
One can be run by NumPy, turned into tensors, differentiated, or compiled to a `RowFunction`.
"""

import importlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, reduce
from threading import Lock
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pymc_is.native.kernels.incomplete import SPECIALS

_LOGICAL = ("and_", "or_", "invert")
_TESTS = ("lt", "le", "gt", "ge", "eq", "neq", "isnan", "isinf", *_LOGICAL)
#: The operations that are constant between their jumps.
FLAT = ("sign", "floor", "ceil", "trunc", *_TESTS)
_NAMES = (
    *("add", "sub", "mul", "true_div", "neg", "pow", "sqr", "sqrt", "reciprocal", "abs"),
    *("exp", "expm1", "log", "log1p", "softplus", "sigmoid", "log1mexp", "cosh", "switch"),
    *("maximum", "minimum", "gammaln", "psi", "erf", "erfc", "erfcx"),
    *("gammainc", "gammaincc", "betainc", "i0", "ive", *FLAT),
)
#: The PyTensor scalar Ops that go by name. Any other stands for itself.
OPS = {name: getattr(pt, name).scalar_op for name in _NAMES if not name.startswith("is")}
OPS |= {"isnan": ps.isnan, "isinf": ps.isinf}
_NUMPY: dict[Any, Callable[..., Any]] = {
    "softplus": lambda x: np.logaddexp(0, x),
    "log1mexp": lambda x: np.where(x > -0.7, np.log(-np.expm1(x)), np.log1p(-np.exp(x))),
    "and_": np.logical_and,
    "or_": np.logical_or,
    "invert": np.logical_not,
}
_ALL: "WeakValueDictionary[Any, Expression]" = WeakValueDictionary()
# Two threads must not each make an object for one expression.
_MAKING = Lock()


def _operator(name: str, *, reflected: bool = False) -> Callable[..., "Expression"]:
    return (lambda x, y: apply(name, y, x)) if reflected else (lambda *xs: apply(name, *xs))


class Expression:
    """An operation on expressions, or a "constant" or "variable" with its value or its name."""

    __slots__ = ("__weakref__", "arguments", "op", "value")
    __array_ufunc__ = None
    op: Any
    arguments: tuple["Expression", ...]
    value: Any

    def __new__(cls, op: Any, arguments: tuple["Expression", ...], value: Any = None) -> Any:
        key = op, arguments, repr(value)
        with _MAKING:
            if (found := _ALL.get(key)) is None:
                found = super().__new__(cls)
                found.op, found.arguments, found.value = op, arguments, value
                _ALL[key] = found
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self.op, self.arguments, self.value)

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", reflected=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", reflected=True)
    __truediv__, __rtruediv__ = _operator("true_div"), _operator("true_div", reflected=True)
    __lt__, __le__ = _operator("lt"), _operator("le")
    __gt__, __ge__ = _operator("gt"), _operator("ge")
    __and__, __or__ = _operator("and_"), _operator("or_")
    __neg__, __abs__, __pow__ = _operator("neg"), _operator("abs"), _operator("pow")
    __invert__ = _operator("invert")


def variable(name: int | str) -> Expression:
    """Return an input."""
    return Expression("variable", (), name)


def constant(value: Any) -> Expression:
    """Return a number as an expression. Truth is 1."""
    return value if isinstance(value, Expression) else Expression("constant", (), float(value) + 0)


ZERO, ONE = constant(0), constant(1)
exp, log, log1p, softplus = map(_operator, ("exp", "log", "log1p", "softplus"))
sqrt, sigmoid, gammaln = map(_operator, ("sqrt", "sigmoid", "gammaln"))
where, equal, maximum, minimum = map(_operator, ("switch", "eq", "maximum", "minimum"))


def apply(op: Any, *operands: Any) -> Expression:
    """Apply an operation, folding constants and dropping what changes nothing."""
    arguments = tuple(map(constant, operands))
    if all(x.op == "constant" for x in arguments):
        with np.errstate(all="ignore"):
            return constant(_numpy_function(op)(*(np.float64(x.value) for x in arguments)))
    first, last = arguments[0], arguments[-1]
    if op == "switch" and (first.op == "constant" or arguments[1] is last):
        return last if first is ZERO else arguments[1]
    if op in ("mul", "and_") and ZERO in arguments:
        return ZERO
    if (op == "or_" and ONE in arguments) or (op == "pow" and last is ZERO):
        return ONE
    neutral = ONE if op in ("mul", "and_", "true_div", "pow") else ZERO
    if last is neutral and op in ("add", "sub", "or_", "mul", "and_", "true_div", "pow"):
        return first
    if first is neutral and op in ("add", "or_", "mul", "and_"):
        return last
    if first is ZERO and op in ("sub", "true_div"):
        return -last if op == "sub" else ZERO
    if op == "neg" and first.op == "neg":
        return first.arguments[0]
    return Expression(op, arguments)


def all_of(conditions: Iterable[Expression]) -> Expression:
    """Return the condition that all of some conditions hold."""
    return reduce(Expression.__and__, conditions, ONE)


def ordered(outputs: Iterable[Expression], stops: Any = ()) -> list[Expression]:
    """Return the expressions and their parts, each after its arguments, but none below a stop."""
    done: dict[Expression, None] = {}
    stack = [(x, False) for x in reversed(list(outputs))]
    while stack:
        node, is_ready = stack.pop()
        if is_ready or node in stops:
            done[node] = None
        elif node not in done:
            stack += [(node, True), *((x, False) for x in reversed(node.arguments))]
    return list(done)


def _fold(outputs: Sequence[Expression], given: Mapping[Expression, Any], step: Any) -> list[Any]:
    results = dict(given)
    for node in ordered(outputs, given):
        if node not in results:
            results[node] = step(node, [results[x] for x in node.arguments])
    return [results[x] for x in outputs]


def substitute(
    outputs: Sequence[Expression], given: Mapping[Expression, Expression], build: Any = apply
) -> list[Expression]:
    """Replace some parts, and put the rest together again with ``build``."""
    return _fold(outputs, given, lambda node, xs: build(node.op, *xs) if xs else node)


def degree_in(outputs: Sequence[Expression], variables: Sequence[Expression]) -> int:
    """Return 0 if no output depends on the variables, 1 if all are affine in them, or else 2."""

    def step(node: Expression, degrees: list[int]) -> int:
        if node.op in ("add", "sub", "neg"):
            return max(degrees)
        if node.op == "mul":
            return sum(degrees)
        if node.op == "true_div":
            return degrees[0] + 2 * degrees[1]
        if node.op == "switch":
            return max(2 * degrees[0], *degrees[1:])
        return 2 * any(degrees)

    return min(max(_fold(outputs, dict.fromkeys(variables, 1), step)), 2)


def compute(outputs: Sequence[Expression], given: Mapping[Expression, Any]) -> list[Any]:
    """Evaluate with NumPy, on float arrays that broadcast together."""

    def step(node: Expression, values: list[Any]) -> Any:
        return np.asarray(_numpy_function(node.op)(*values) if values else node.value, float)

    with np.errstate(all="ignore"):
        return _fold(outputs, given, step)


@cache
def _numpy_function(op: Any) -> Callable[..., Any]:
    if op in _NUMPY:
        return _NUMPY[op]
    scalar = SPECIALS.get(op) or OPS.get(op, op)
    if spec := getattr(scalar, "nfunc_spec", None):
        module, _, name = spec[0].rpartition(".")
        return getattr(importlib.import_module(module or "numpy"), name)
    return np.vectorize(scalar.impl, otypes=[float])


def as_matrices(
    outputs: Sequence[Expression], given: Mapping[Expression, TensorVariable]
) -> list[TensorVariable]:
    """Return float64 tensors, given a matrix for each variable."""

    def step(node: Expression, xs: list[TensorVariable]) -> TensorVariable:
        if not xs:
            return pt.constant(np.full((1, 1), node.value))
        tests = len(xs) if node.op in _LOGICAL else int(node.op == "switch")
        xs = [x.astype("bool" if k < tests else "float64") for k, x in enumerate(xs)]
        return Elemwise(OPS.get(node.op, node.op)).make_node(*xs).outputs[0]

    return [x.astype("float64") for x in _fold(outputs, given, step)]
