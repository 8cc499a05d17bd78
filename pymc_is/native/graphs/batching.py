"""A graph for one unit, made into the graph for many.

PyTensor's ``vectorize_graph`` gives each unit its own copy of a shape, and then loops in Python
over every Op that takes one. Here all the units have the same shapes, so no loop is needed.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc, Join, MakeVector, ScalarFromTensor
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import IncSubtensor, indices_from_subtensor

from pymc_is.native.graphs.internals import broadcast


def batched(
    outputs: Sequence[TensorVariable], given: Mapping[Any, TensorVariable], units: TensorVariable
) -> list[TensorVariable]:
    """Return the outputs with a leading unit axis, which some of the inputs ``given`` have.

    That axis has length 1 in an output that is the same for all units.
    """
    known = dict(given)
    for node in toposort(outputs, blockers=given):
        inputs = [known.get(x, x) for x in node.inputs]
        has_units = [_ndim(new) > _ndim(old) for new, old in zip(inputs, node.inputs, strict=True)]
        if any(has_units):
            results = _batch(node, inputs, has_units, units)
        elif any(new is not old for new, old in zip(inputs, node.inputs, strict=True)):
            results = node.op.make_node(*inputs).outputs
        else:
            continue
        known |= {y: _typed(y, new) for y, new in zip(node.outputs, results, strict=True)}
    return [x if x.ndim > y.ndim else x[None] for y in outputs for x in [known.get(y, y)]]


def _ndim(x: Any) -> int:
    return getattr(x.type, "ndim", 0)


def _each(x: TensorVariable, ndim: int, units: TensorVariable) -> TensorVariable:
    """Give the unit axis to a tensor that may have only its ``ndim`` axes of one unit."""
    return x if x.ndim > ndim else _typed(x, broadcast(x, [units, *x.shape]))


def _typed(old: Any, new: Any) -> Any:
    """Keep the lengths that were known, since only a known 1 broadcasts."""
    known = getattr(old.type, "shape", ())
    if not known or all(
        n in (None, m) for n, m in zip(known[::-1], new.type.shape[::-1], strict=False)
    ):
        return new
    return pt.specify_shape(new, (None,) * (new.ndim - old.ndim) + known)


def _batch(
    node: Apply, inputs: list[Any], has_units: list[bool], units: TensorVariable
) -> list[Any]:
    op, (x, *rest), ndim = node.op, inputs, _ndim(node.outputs[0])
    if isinstance(op, Shape | Shape_i):
        return [x.shape[1:] if isinstance(op, Shape) else x.shape[1 + op.i]]
    if isinstance(op, ScalarFromTensor):
        # Only a check's condition comes this way.
        return [x]
    if isinstance(op, CheckAndRaise):
        return [op(x, *(pt.all(c) if _ndim(c) else c for c in rest))]
    if isinstance(op, MakeVector):
        return [pt.stack([_each(piece, 0, units) for piece in inputs], axis=1)]
    if isinstance(op, Join):
        # The axis is the first input up to PyTensor 2, and a property of the Op after.
        axis, pieces = (op.axis, inputs) if hasattr(op, "axis") else (int(x.data), rest)
        return [pt.join(1 + axis % ndim, *(_each(piece, ndim, units) for piece in pieces))]
    if isinstance(op, IncSubtensor) and op.set_instead_of_inc and not any(has_units[2:]):
        part = _each(x, ndim, units)[(slice(None), *indices_from_subtensor(rest[1:], op.idx_list))]
        return [part.set(_padded(rest[0], part.ndim) if has_units[1] else rest[0])]
    if not any(has_units[1:]):
        if isinstance(op, SpecifyShape):
            return [x]
        if isinstance(op, Reshape):
            return [x.reshape([units, *(rest[0][k] for k in range(ndim))])]
        if isinstance(op, Alloc):
            return [broadcast(_padded(x, 1 + ndim), [units, *rest])]
    fresh = [
        old.type() if is_new else new
        for old, new, is_new in zip(node.inputs, inputs, has_units, strict=True)
    ]
    replace = {old: new for old, new in zip(fresh, inputs, strict=True) if old is not new}
    return list(vectorize_graph(op.make_node(*fresh).outputs, replace))


def _padded(x: TensorVariable, ndim: int) -> TensorVariable:
    """Add axes after the units', where broadcasting would add them before."""
    return x.dimshuffle(0, *"x" * (ndim - x.ndim), *range(1, x.ndim))
