"""Recording a PyTensor graph on a `Tape`, without rewriting it.

The common Ops have rules of their own. Any other runs through its ``perform``, and is
differentiated by recording the graph of its symbolic gradient.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, reduce, singledispatch
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.utils import MethodNotDefined, get_variable_trace_string
from pytensor.link.c.op import COp
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import subtensor
from pytensor.tensor.basic import (
    Alloc,
    ExtractDiag,
    Join,
    MakeVector,
    ScalarFromTensor,
    TensorFromScalar,
)
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.type import DenseTensorType

from pymc_is.native.graphs import primitives as do
from pymc_is.native.graphs.building import BUILDING
from pymc_is.native.graphs.scalar_ops import LOOP_COST, apply_scalar_op
from pymc_is.native.graphs.stability import fragile
from pymc_is.native.graphs.tape import Stale, Tape, Untraceable, Value, held

_ARRAYS = (DenseTensorType, ps.ScalarType)


def trace(tape: Tape, outputs: Sequence[Variable], known: dict[Variable, Value]) -> list[Value]:
    """Record some variables, given the ``known`` values of others. Those found are added to it."""
    pending = list(outputs)
    while pending:
        variable = pending[-1]
        node = variable.owner
        if variable in known:
            pending.pop()
        elif node is None:
            known[variable] = _leaf(tape, variable)
        elif missing := [x for x in node.inputs if x not in known]:
            pending += missing
        else:
            results = _record_node(tape, node, [known[x] for x in node.inputs])
            known.update(zip(node.outputs, results, strict=True))
    tape.shape_uses.update(known[x].slot for x in outputs)
    return [known[x] for x in outputs]


def _record_node(tape: Tape, node: Apply, operands: list[Value]) -> list[Value]:
    for y in node.outputs:
        if not _is_array(y) and any(x.slot in tape.active for x in operands):
            raise Untraceable(f"a tape cannot differentiate through {y.type}")
    tape.shape_uses.update(x.slot for x in operands)
    try:
        return record(node.op, tape, node, operands)
    except (NotImplementedError, MethodNotDefined) as error:
        raise Untraceable(f"{node.op} runs only once it is rewritten or compiled") from error
    except (ValueError, IndexError) as error:
        where = get_variable_trace_string(node.outputs[0])
        error.add_note(f"{node.op} was given shapes {[x.shape for x in operands]}.{where}")
        raise


def _is_array(variable: Variable) -> bool:
    """Tell an array from what a tape passes on untouched, and refuse what it would mistake."""
    kind = variable.type
    if isinstance(kind, _ARRAYS) and not kind.dtype.startswith("complex"):
        return True
    if hasattr(kind, "dtype"):
        raise Untraceable(f"a tape has no values of the type {kind}")
    return False


def _leaf(tape: Tape, variable: Variable) -> Value:
    is_array = _is_array(variable)
    if isinstance(variable, Constant):
        return tape.constant(variable.data) if is_array else tape.opaque(variable.data)
    if isinstance(variable, SharedVariable) and is_array and variable.default_update is None:
        return tape.data(variable)
    raise Untraceable(f"{variable} is not an input, a constant or an array of data")


@singledispatch
def record(op: Any, tape: Tape, node: Apply, operands: list[Value]) -> list[Value]:
    """Record one node, and return its outputs. An Op may register a rule of its own."""
    return performed(op, tape, node, operands)


def performed(op: Any, tape: Tape, node: Apply, operands: list[Value]) -> list[Value]:
    """Record a node as a call of its Op's ``perform``."""
    has_own_thunk = type(op).make_thunk not in (Op.make_thunk, COp.make_thunk)
    if has_own_thunk or isinstance(op, HasInnerGraph) or op.destroy_map:
        raise Untraceable(f"{op} needs PyTensor")
    results = tape.apply(_Perform(node, operands), *operands, shape=None)
    outputs = []
    for k, (y, result) in enumerate(zip(node.outputs, tape.values[results.slot], strict=True)):
        if isinstance(y.type, _ARRAYS):
            outputs.append(tape.apply(_of_shape, results, k, result.shape, shape=result.shape))
        else:
            outputs.append(tape.apply(list.__getitem__, results, k, shape=None))
    return _with_symbolic_pullback(tape, node, operands, outputs)


class _Perform:
    """A node's ``perform``, as a function of values in the form that a tape holds them."""

    def __init__(self, node: Apply, operands: Sequence[Value]) -> None:
        self._node, self._shapes = node, [x.shape for x in operands]
        node.op.prepare_node(node, None, None, "py")

    def __call__(self, *values: Any) -> list[Any]:
        node, cells = self._node, [[None] for _ in self._node.outputs]
        node.op.perform(node, list(map(self._typed, values, node.inputs, self._shapes)), cells)
        return [
            np.asarray(cell[0], y.dtype) if isinstance(y.type, _ARRAYS) else cell[0]
            for y, cell in zip(node.outputs, cells, strict=True)
        ]

    @staticmethod
    def _typed(value: Any, variable: Variable, shape: Any) -> Any:
        if shape is None:
            return value
        array = np.asarray(value, variable.dtype).reshape(shape)
        return array if isinstance(variable.type, pt.TensorType) else array[()]


def _of_shape(results: list[Any], k: int, shape: tuple[int, ...]) -> Any:
    if results[k].shape != shape:
        raise Stale
    return held(results[k])


def _with_symbolic_pullback(
    tape: Tape, node: Apply, operands: list[Value], outputs: list[Value]
) -> list[Value]:
    smooth = [k for k, y in enumerate(node.outputs) if getattr(y, "dtype", "").startswith("float")]

    def pullback(cotangents: list[Value | None]) -> list[Value | None]:
        inputs = [x if isinstance(x, Constant) else x.type() for x in node.inputs]
        with BUILDING:
            results = node.op.make_node(*inputs).outputs
        known = dict(zip([*inputs, *results], [*operands, *outputs], strict=True))
        given = {}
        for k, cotangent in zip(smooth, cotangents, strict=True):
            if cotangent is not None:
                given[results[k]] = results[k].type()
                known[given[results[k]]] = cotangent
        moving = [x for x in inputs if known[x].slot in tape.active]
        with BUILDING:
            slopes = pt.grad(None, moving, known_grads=given, disconnected_inputs="ignore")
        found = dict(zip(moving, trace(tape, slopes, known), strict=True))
        return [found.get(x) for x in inputs]

    if smooth:
        tape.differentiable([outputs[k] for k in smooth], operands, pullback)
    return outputs


@record.register(OpFromGraph)
def _inlined(op: Any, tape: Tape, node: Apply, operands: list[Value]) -> list[Value]:
    if type(op) is OpFromGraph and fragile(op.inner_outputs):
        raise Untraceable("an inner graph needs rewriting")
    results = trace(tape, op.inner_outputs, dict(zip(op.inner_inputs, operands, strict=True)))
    # In slots of their own, so that the Op's gradient is used and not that of its inner graph.
    own = [tape.apply(lambda x, *_: x, x, *operands, shape=x.shape) for x in results]
    return _with_symbolic_pullback(tape, node, operands, own)


@record.register(Elemwise)
def _elementwise(op: Any, tape: Tape, node: Apply, operands: list[Value]) -> list[Value]:
    shape = do.common_shape(operands)
    for x, value in zip(node.inputs, operands, strict=True):
        if value.shape != shape and value.shape and x.type.ndim:
            lengths = zip(x.type.shape, value.shape, shape, strict=True)
            if any(static != 1 and own != full for static, own, full in lengths):
                raise Untraceable("PyTensor broadcasts only what is known to have length 1")
    return apply_scalar_op(tape, op.scalar_op, operands, [y.dtype for y in node.outputs], trace)


@record.register(ps.ScalarOp)
def _scalar(op: Any, tape: Tape, node: Apply, operands: list[Value]) -> list[Value]:
    return apply_scalar_op(tape, op, operands, [y.dtype for y in node.outputs], trace)


@record.register(ScalarFromTensor)
@record.register(TensorFromScalar)
@record.register(ViewOp)
def _identity(op: Any, tape: Tape, node: Apply, operands: list[Value]) -> list[Value]:
    changes_gradient = isinstance(op, ViewOp) and type(op) is not ViewOp
    return performed(op, tape, node, operands) if changes_gradient else operands


@record.register(Shape)
@record.register(Shape_i)
def _shape(op: Any, tape: Tape, node: Apply, operands: list[Value]) -> list[Value]:
    shape = np.array(operands[0].shape, np.int64)
    return [tape.constant(shape[op.i] if isinstance(op, Shape_i) else shape)]


@record.register(SpecifyShape)
def _specified(op: Any, tape: Tape, node: Apply, operands: list[Value]) -> list[Value]:
    x, *lengths = operands
    if any(tape.fix(n) not in (None, own) for n, own in zip(lengths, x.shape, strict=True)):
        raise Untraceable("an array has not the shape specified")
    return [x]


@record.register(Reshape)
def _reshaped(op: Any, tape: Tape, node: Apply, operands: list[Value]) -> list[Value]:
    x, shape = operands
    found = np.empty(x.shape, bool).reshape(np.ravel(tape.fix(shape)).astype(int)).shape
    return [do.reshape(tape, x, found)]


@record.register(DimShuffle)
def _shuffled(op: Any, tape: Tape, node: Apply, operands: list[Value]) -> list[Value]:
    (x,) = operands
    if any(x.shape[k] != 1 for k in op.drop):
        raise Untraceable("a dropped axis is longer than 1")
    shape = tuple(1 if k == "x" else x.shape[k] for k in op.new_order)
    if list(op.shuffle) != sorted(op.shuffle):
        x = do.transpose(tape, x, [*op.shuffle, *op.drop])
    return [do.reshape(tape, x, shape)]


@record.register(Alloc)
def _allocated(op: Any, tape: Tape, node: Apply, operands: list[Value]) -> list[Value]:
    x, shape = operands[0], tuple(int(tape.fix(n)) for n in operands[1:])
    lengths = zip(node.inputs[0].type.shape[::-1], x.shape[::-1], shape[::-1], strict=False)
    if any(static != 1 and own != full for static, own, full in lengths):
        raise Untraceable("an array does not fit the shape that it is broadcast to")
    return [do.broadcast(tape, x, shape)]


@record.register(MakeVector)
def _stacked(op: Any, tape: Tape, node: Apply, operands: list[Value]) -> list[Value]:
    if not operands:
        return [tape.constant(np.empty(0, op.dtype))]
    return [do.concatenate(tape, [do.cast(tape, x, op.dtype) for x in operands])]


@record.register(CAReduce)
def _reduced(op: Any, tape: Tape, node: Apply, operands: list[Value]) -> list[Value]:
    (x,), dtype = operands, node.outputs[0].dtype
    axes = range(len(x.shape)) if op.axis is None else [k % len(x.shape) for k in op.axis]
    shape = tuple(n for k, n in enumerate(x.shape) if k not in axes)
    is_logical = isinstance(op.scalar_op, ps.AND | ps.OR) and dtype == "bool"
    if isinstance(op, Sum):
        kept = tuple(1 if k in axes else n for k, n in enumerate(x.shape))
        return [do.reshape(tape, do.sum_to(tape, do.cast(tape, x, dtype), kept), shape)]
    if is_logical and math.prod(shape) == 1:
        x, step = do.cast(tape, x, dtype), tape.steps.get(x.slot)
        if x.size == 1:
            return [Value(x.slot, shape)]
        if step and step.function is do.stack_numbers:
            numbers = [Value(y.slot, shape) for y in step.operands]
            numbers = [do.cast(tape, y, dtype) for y in numbers]
            pair = lambda *both: apply_scalar_op(tape, op.scalar_op, both, [dtype], trace)[0]  # noqa: E731
            return [reduce(pair, numbers)]
        ufunc = np.logical_and if isinstance(op.scalar_op, ps.AND) else np.logical_or
        return [tape.apply(ufunc.reduce, x, None, shape=shape)]
    return performed(op, tape, node, operands)


@record.register(CheckAndRaise)
def _checked(op: Any, tape: Tape, node: Apply, operands: list[Value]) -> list[Value]:
    x, *conditions = operands
    gives_inf = isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf
    gives_inf = gives_inf and tape.dtype(x).kind == "f"
    doubtful = [c for c in conditions if tape.moves(c) or not tape.fix(c)]
    if not doubtful:
        return [x]
    result = tape.apply(_checker(None if gives_inf else op), x, *doubtful, shape=x.shape)
    if tape.moves(result) or tape.dtype(x).kind == "f":
        do.with_pullbacks(tape, result, [x], [lambda g: g])
    return [result]


@cache
def _checker(op: Any) -> Callable[..., Any]:
    """Return a function that raises an Op's error or, without an Op, gives -inf."""

    def check(x: Any, *conditions: Any) -> Any:
        if all(conditions):
            return x
        if op is None:
            return held(np.full(np.shape(x), -np.inf))
        raise op.exc_type(op.msg)

    return check


@record.register(Dot)
def _product(op: Any, tape: Tape, node: Apply, operands: list[Value]) -> list[Value]:
    if any(len(x.shape) < 2 for x in operands) or node.outputs[0].dtype != "float64":
        return performed(node.op, tape, node, operands)
    return [do.matmul(tape, *(do.cast(tape, x, "float64") for x in operands))]


@record.register(Blockwise)
def _blockwise(op: Any, tape: Tape, node: Apply, operands: list[Value]) -> list[Value]:
    batch = op.batch_ndim(node)
    if isinstance(op.core_op, Dot):
        return _product(op.core_op, tape, node, operands)
    if not batch:
        return record(op.core_op, tape, op.core_op.make_node(*node.inputs), operands)
    if any(map(tape.moves, operands)):
        count = math.prod(np.broadcast_shapes(*(x.shape[:batch] for x in operands)))
        tape.spend(10 * LOOP_COST * count)
    return performed(op, tape, node, operands)


def _gathered(op: Any, tape: Tape, node: Apply, operands: list[Value]) -> list[Value]:
    """Run an Op that only moves elements about on their numbers, to see where each goes."""
    if isinstance(op, Join):
        is_source = [bool(x.shape) for x in operands]
    else:
        count = 2 if getattr(op, "set_instead_of_inc", False) else 1
        is_source = [k < count for k in range(len(operands))]
    pairs = list(zip(operands, is_source, strict=True))
    if (
        not getattr(op, "set_instead_of_inc", True)
        or node.outputs[0].dtype != "float64"
        or not any(map(tape.moves, operands))
        or any(tape.moves(x) for x, moved in pairs if not moved)
    ):
        return performed(op, tape, node, operands)
    arguments, count, cell = [], 0, [None]
    for (x, moved), variable in zip(pairs, node.inputs, strict=True):
        if moved:
            arguments.append(np.arange(count, count + x.size, dtype=float).reshape(x.shape))
            count += x.size
        else:
            arguments.append(_Perform._typed(tape.fix(x), variable, x.shape))
    op.perform(node, arguments, [cell])
    sources = [do.cast(tape, x, "float64") for x, moved in pairs if moved]
    whole = sources[0] if len(sources) == 1 else do.concatenate(tape, sources)
    return [do.take(tape, whole, np.asarray(cell[0], np.intp))]


# The two versions of PyTensor have different sets of these.
_INDEXING = [
    kind
    for name, kind in vars(subtensor).items()
    if isinstance(kind, type) and name.rstrip("1").endswith("Subtensor") and name != "BaseSubtensor"
]
for _kind in [Join, ExtractDiag, Repeat, *_INDEXING]:
    record.register(_kind, _gathered)
