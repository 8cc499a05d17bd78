"""PyTensor's scalar Ops on a `Tape`, applied to each element."""

import operator
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from importlib import import_module
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.tensor.elemwise import Elemwise
from scipy import special

from pymc_is.native.graphs import primitives as do
from pymc_is.native.graphs.building import builds_graphs
from pymc_is.native.graphs.tape import Tape, Value, held

#: An Op with no NumPy function is a Python loop, about this many times slower.
LOOP_COST = 300

_ARITHMETIC = {ps.Add: do.add, ps.Mul: do.multiply, ps.Sub: do.subtract, ps.TrueDiv: do.divide}
# Operators are much quicker than ufuncs on NumPy's numbers.
_FUNCTIONS: dict[type, Callable[..., Any]] = {
    ps.LT: operator.lt,
    ps.GT: operator.gt,
    ps.LE: operator.le,
    ps.GE: operator.ge,
    ps.EQ: operator.eq,
    ps.NEQ: operator.ne,
    ps.AND: operator.and_,
    ps.OR: operator.or_,
    ps.Invert: operator.invert,
    ps.Abs: operator.abs,
    ps.Sqr: lambda x: x * x,
    ps.Clip: lambda x, low, high: held(np.where(x < low, low, np.where(x > high, high, x))),
    ps.Softplus: partial(np.logaddexp, 0.0),
    ps.Log1mexp: lambda x: held(
        np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))
    ),
    ps.math.TriGamma: partial(special.zeta, 2.0),
}


def apply_scalar_op(
    tape: Tape,
    op: Any,
    operands: Sequence[Value],
    dtypes: Sequence[str],
    trace: Callable[..., list[Value]],
) -> list[Value]:
    """Record an Op whose results have some ``dtypes``. ``trace`` records its derivatives."""
    kind, dtype = type(op), dtypes[0]
    if kind in (ps.Cast, ps.Identity, ps.Second):
        return [do.broadcast(tape, do.cast(tape, operands[-1], dtype), do.common_shape(operands))]
    if kind is ps.Switch:
        return [do.select(tape, operands[0], *(do.cast(tape, x, dtype) for x in operands[1:]))]
    function = _function(op) if len(dtypes) == 1 else None
    # The order of a polygamma function must stay an integer.
    if function is not None and dtype != "bool" and kind is not ps.math.PolyGamma:
        operands = [do.cast(tape, x, dtype) for x in operands]
    if kind in _ARITHMETIC:
        return [reduce(partial(_ARITHMETIC[kind], tape), operands)]
    if kind is ps.Neg:
        return [do.negative(tape, operands[0])]
    if kind is ps.Log and (x := _undone(tape, operands[0], np.exp)):
        return [x]
    # PyTensor mends log1p(-sigmoid(x)), as in a logit model, only after it has taken gradients.
    if kind is ps.Log1p and (x := _undone(tape, operands[0], operator.neg, special.expit)):
        return [do.negative(tape, *apply_scalar_op(tape, ps.softplus, [x], dtypes, trace))]
    if kind is ps.Pow and do.is_number(tape, operands[1], 1):
        return [do.broadcast(tape, operands[0], do.common_shape(operands))]
    if function is None:
        results = _looped(tape, op, operands, dtypes)
    else:
        results = [do.call(tape, function, *operands)]
        if not isinstance(tape.values[results[0].slot], np.generic) and results[0].size == 1:
            results = [do.call(tape, held, *results)]
        results = [do.cast(tape, results[0], dtype)]

    def pullback(output: int, k: int, cotangent: Value) -> Value:
        inputs, slope = _derivative(op, tuple(tape.dtype(x).name for x in operands), output, k)
        known = dict(zip(inputs, operands, strict=True))
        return do.multiply(tape, cotangent, trace(tape, [slope], known)[0])

    for output, result in enumerate(results):
        if dtypes[output].startswith("float"):
            pullbacks = [partial(pullback, output, k) for k in range(len(operands))]
            do.with_pullbacks(tape, result, operands, pullbacks)
    return results


def _undone(tape: Tape, y: Value, *functions: Callable[..., Any]) -> Value | None:
    """Return x if y was recorded as f(g(x)), for the functions f, g and so on."""
    for function in functions:
        step = tape.steps.get(y.slot)
        if step is None or step.function is not function:
            return None
        y = Value(step.operands[0].slot, y.shape)
    return y


def _function(op: Any) -> Callable[..., Any] | None:
    if type(op) in _FUNCTIONS:
        return _FUNCTIONS[type(op)]
    spec = getattr(op, "nfunc_spec", None)
    return _imported(spec[0]) if spec else None


@cache
def _imported(name: str) -> Callable[..., Any]:
    module, _, function = name.rpartition(".")
    return getattr(import_module(module or "numpy"), function)


def _looped(tape: Tape, op: Any, operands: Sequence[Value], dtypes: Sequence[str]) -> list[Value]:
    shape = do.common_shape(operands)
    if any(map(tape.moves, operands)):
        tape.spend(LOOP_COST * int(np.prod(shape)))
    results = tape.apply(_loop, op, tuple(dtypes), *operands, shape=None)
    return [tape.apply(operator.getitem, results, k, shape=shape) for k in range(len(dtypes))]


def _loop(op: Any, dtypes: tuple[str, ...], *arrays: Any) -> list[Any]:
    # On NumPy's numbers, because Python's raise errors where those give inf or NaN.
    elements = np.broadcast(*arrays)
    rows = [op.impl(*row) if len(arrays) > 1 else op.impl(row[0]) for row in elements]
    table = np.array(rows, object).reshape(-1, len(dtypes))
    wide = ["float64" if dtype.startswith("float") else dtype for dtype in dtypes]
    return [held(x.astype(y).reshape(elements.shape)) for x, y in zip(table.T, wide, strict=True)]


@cache
@builds_graphs
def _derivative(op: Any, dtypes: tuple[str, ...], output: int, k: int) -> tuple[list[Any], Any]:
    """Return placeholders for an Op's inputs, and PyTensor's derivative of an output by one."""
    inputs = [pt.scalar(dtype=dtype) for dtype in dtypes]
    result = Elemwise(op)(*inputs, return_list=True)[output]
    known = {result: pt.constant(np.float64(1.0))}
    return inputs, pt.grad(None, inputs[k], known_grads=known, disconnected_inputs="ignore")
