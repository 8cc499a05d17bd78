"""A graph in double precision, whatever PyTensor's ``floatX``.

Fits difference their objective's gradient, and need more digits than single precision has.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.math import Prod, Sum

from pymc_is.native.graphs.building import BUILDING


def in_double(
    inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> tuple[list[Variable], list[Variable]]:
    """Return a graph in which the inputs, and the floats that depend on them, are doubles."""
    copies = {x: x.type.clone(dtype="float64")(x.name) for x in inputs if _is_single(x)}
    with BUILDING:
        for node in toposort(outputs) if copies else ():
            if any(x in copies for x in node.inputs):
                results = _remade(node, [copies.get(x, x) for x in node.inputs])
                copies.update(zip(node.outputs, map(_double, results), strict=True))
    return [copies.get(x, x) for x in inputs], [copies.get(x, x) for x in outputs]


def _remade(node: Apply, inputs: list[Any]) -> list[Variable]:
    op, pairs = node.op, list(zip(node.inputs, inputs, strict=True))
    if all(old.type == new.type for old, new in pairs):
        return node.clone_with_new_inputs(inputs).outputs
    if isinstance(getattr(op, "scalar_op", op), ps.Cast) and _is_single(node.outputs[0]):
        return inputs
    # These carry the dtype of their result.
    if isinstance(op, MakeVector):
        op = MakeVector("float64")
    elif isinstance(op, Sum | Prod):
        op = type(op)(axis=op.axis)
    if not isinstance(getattr(op, "core_op", op), HasInnerGraph):
        with suppress(TypeError):
            return op.make_node(*map(_double, inputs)).outputs
    # The Op takes only the types that it was made for.
    singles = [new.astype(old.dtype) if _is_single(old) else new for old, new in pairs]
    return node.op.make_node(*singles).outputs


def _is_single(x: Variable) -> bool:
    return isinstance(x.type, pt.TensorType | ps.ScalarType) and x.type.dtype == "float32"


def _double(x: Any) -> Variable:
    return x.astype("float64") if _is_single(x) else x
