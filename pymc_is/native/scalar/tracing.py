"""One element of a PyTensor tensor, as a scalar expression.

An index holds a number for each short axis, such as that of a mixture's components, and the name of
each long axis, along which the expression is the same. Tracing follows an index back through the
graph, so stacks, slices and sums over short axes are unrolled.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc, Join, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import All
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax
from pytensor.tensor.subtensor import Subtensor, indices_from_subtensor

from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.expressions import Expression

Index = tuple[int | str, ...]
#: The names of the long axes.
AXES = "time", "second", "third"
_TRANSPARENT = (Alloc, CheckAndRaise, ScalarFromTensor, SpecifyShape, TensorFromScalar, ViewOp)
_NAMES = {type(op): name for name, op in ex.OPS.items()}


class NotElementwise(ValueError):
    """An element of the result depends on other elements of a lane."""


class Tracer:
    """Traces tensors that are computed from ``lanes``, which become the first variables.

    Parameters
    ----------
    lanes
        Placeholders, which have the long axes alone.
    what
        Names the user's function in an error.
    shape_of
        Gives the shape of a tensor whose type does not.
    """

    def __init__(
        self, lanes: Sequence[TensorVariable], what: str, shape_of: Callable[..., Any] | None = None
    ) -> None:
        self.axes: Index = AXES[: lanes[0].ndim]
        #: The tensor behind each further variable, and the element that is read.
        self.leaves: list[tuple[TensorVariable, Index]] = []
        #: PyMC's checks of parameters, which hold where the result is valid.
        self.conditions: list[Expression] = []
        self._lanes, self._what, self._shape_of = list(lanes), what, shape_of
        self._known: dict[Any, Expression] = {
            (x, self.axes): ex.variable(k) for k, x in enumerate(lanes)
        }

    def trace(self, tensor: Any, index: Index | None = None) -> Expression:
        """Return an element. The index broadcasts, and is by default that of the lanes."""
        index = self.axes if index is None else index
        shape = getattr(tensor.type, "shape", ())
        if len(shape) > len(index):
            raise NotElementwise(f"{self._what} has an array with too many axes")
        pairs = zip(index[len(index) - len(shape) :], shape, strict=True)
        key = tensor, tuple(0 if size == 1 else place for place, size in pairs)
        if key not in self._known:
            self._known[key] = self._element(*key)
        return self._known[key]

    def length(self, tensor: TensorVariable, axis: int) -> int:
        """Return the length of a short axis."""
        size = tensor.type.shape[axis]
        return self._shape_of(tensor)[axis] if size is None and self._shape_of else size

    def _reads_lanes(self, tensors: Sequence[Any]) -> bool:
        return not set(self._lanes).isdisjoint(ancestors(tensors))

    def _element(self, tensor: Any, index: Index) -> Expression:
        if isinstance(tensor, Constant) and not any(isinstance(place, str) for place in index):
            return ex.constant(np.asarray(tensor.data)[index])  # type: ignore[index]
        found = self._follow(tensor.owner, tensor, index) if tensor.owner else None
        if found is not None:
            return found
        if self._reads_lanes([tensor]):
            deed = f"applies {tensor.owner.op} to" if tensor.owner else "mixes the elements of"
            raise NotElementwise(
                f"{self._what} must work element by element, but it {deed} its argument"
            )
        self.leaves.append((pt.as_tensor(tensor), index))
        return ex.variable(len(self._lanes) + len(self.leaves) - 1)

    def _follow(self, node: Apply, tensor: Any, index: Index) -> Expression | None:
        """Return the element in terms of the node's inputs, or None if that cannot be done."""
        op, inputs = node.op, node.inputs
        if isinstance(op, Elemwise) and len(node.outputs) == 1:
            return self._elementwise(op.scalar_op, inputs, index)
        if isinstance(op, CheckParameterValue):
            self.conditions += [self._condition(x, index) for x in inputs[1:]]
        elif isinstance(op, CheckAndRaise) and not self._reads_lanes(inputs):
            return None
        if isinstance(op, _TRANSPARENT):
            return self.trace(inputs[0], index)
        if isinstance(op, DimShuffle):
            places = dict(zip(op.new_order, index, strict=True))
            return self.trace(inputs[0], tuple(places.get(k, 0) for k in range(inputs[0].ndim)))
        if isinstance(op, MakeVector) and isinstance(index[0], int):
            return self.trace(inputs[index[0]], ())
        if not self._reads_lanes(inputs) and not isinstance(op, Join):
            return None
        if isinstance(op, Join):
            return self._join(node, index)
        if isinstance(op, Subtensor):
            return self._slice(node, index)
        if isinstance(op, CAReduce | Softmax | LogSoftmax | CumOp):
            return self._along_axis(node, index)
        if isinstance(op, OpFromGraph):
            given = dict(zip(op.inner_inputs, inputs, strict=True))
            return self.trace(clone_replace(op.inner_outputs[tensor.index], given), index)
        return None

    def _elementwise(self, op: Any, inputs: list[Any], index: Index) -> Expression:
        if isinstance(op, ps.Second | ps.Identity):
            return self.trace(inputs[-1], index)
        operands = [self.trace(x, index) for x in inputs]
        first, name = operands[0], _NAMES.get(type(op), op)
        if isinstance(op, ps.Cast):
            if op.o_type.dtype == "bool":
                return ex.apply("neq", first, 0)
            is_cut = "int" in op.o_type.dtype and "float" in inputs[0].dtype
            return ex.apply("trunc", first) if is_cut else first
        if isinstance(op, ps.Clip):
            return ex.minimum(ex.maximum(first, operands[1]), operands[2])
        if name == "reciprocal":
            return 1 / first
        if name in ("add", "mul"):
            return reduce(lambda x, y: ex.apply(name, x, y), operands)
        return ex.apply(name, *operands)

    def _condition(self, tensor: Any, index: Index) -> Expression:
        """Return a check on this element, where PyMC reduces it over all of them."""
        op = tensor.owner.op if tensor.owner else None
        if isinstance(op, All | MakeVector | ScalarFromTensor):
            parts = [self._condition(x, index) for x in tensor.owner.inputs]
            return reduce(Expression.__and__, parts, ex.ONE)
        return self.trace(tensor, index)

    def _join(self, node: Apply, index: Index) -> Expression | None:
        # The axis is the first input up to PyTensor 2, and a property of the Op after.
        has_axis = hasattr(node.op, "axis")
        axis = (node.op.axis if has_axis else int(node.inputs[0].data)) % len(index)
        place = index[axis]
        for piece in node.inputs[0 if has_axis else 1 :]:
            if isinstance(place, str):
                break
            if place < (size := self.length(piece, axis)):
                return self.trace(piece, (*index[:axis], place, *index[axis + 1 :]))
            place -= size
        return None

    def _slice(self, node: Apply, index: Index) -> Expression | None:
        source, places, result = node.inputs[0], iter(index), []
        cuts = list(indices_from_subtensor(node.inputs[1:], node.op.idx_list))
        for axis, cut in enumerate(cuts + [slice(None)] * (source.ndim - len(cuts))):
            parts = (cut.start, cut.stop, cut.step) if isinstance(cut, slice) else (cut,)
            if not all(x is None or isinstance(x, Constant) for x in parts):
                return None
            numbers: list[Any] = [x if x is None else int(x.data) for x in parts]
            if len(parts) == 1:
                result.append(range(self.length(source, axis))[numbers[0]])
            elif isinstance(place := next(places), int):
                result.append(range(self.length(source, axis))[slice(*numbers)][place])
            elif numbers == [None] * 3:
                result.append(place)  # type: ignore[arg-type]
            else:
                return None
        return self.trace(source, tuple(result))

    def _along_axis(self, node: Apply, index: Index) -> Expression | None:
        op, source = node.op, node.inputs[0]
        axes = range(source.ndim) if op.axis is None else np.atleast_1d(op.axis)
        if len(axes) != 1:
            return None
        axis, is_kept = int(axes[0]) % source.ndim, not isinstance(op, CAReduce)
        place: Any = index[axis] if is_kept else 0
        if isinstance(place, str):
            return None
        before, after = index[:axis], index[axis + is_kept :]
        terms = [self.trace(source, (*before, k, *after)) for k in range(self.length(source, axis))]
        if isinstance(op, Softmax | LogSoftmax):
            top = reduce(ex.maximum, terms)
            log_share = terms[place] - top - ex.log(sum(ex.exp(x - top) for x in terms))
            return ex.exp(log_share) if isinstance(op, Softmax) else log_share
        name = op.mode if is_kept else _NAMES.get(type(op.scalar_op), op.scalar_op)
        return reduce(lambda x, y: ex.apply(name, x, y), terms[: place + 1 if is_kept else None])
