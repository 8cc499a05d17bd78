"""One element of a PyTensor tensor, as a scalar expression.

An index holds a number for each short axis, such as that of a mixture's components, and the name of
each long axis, along which the expression is the same. Tracing follows an index back through the
graph, so stacks, slices, sums and matrix products over short axes are unrolled.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc, Join, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import All, Dot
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
        Placeholders, which have the long axes alone. The first has them all.
    what
        Names the user's function in an error.
    shape_of
        Gives the shape of a tensor whose type does not.
    """

    def __init__(
        self, lanes: Sequence[TensorVariable], what: str, shape_of: Callable[..., Any] | None = None
    ) -> None:
        self.axes: Index = AXES[: lanes[0].ndim]
        #: The variables that stand for the lanes.
        self.lanes = [ex.variable(k) for k in range(len(lanes))]
        #: The tensor behind each further variable, and the element that is read.
        self.leaves: list[tuple[TensorVariable, Index]] = []
        #: PyMC's checks of parameters, which hold where the result is valid.
        self.conditions: list[Expression] = []
        self.what, self._shape_of = what, shape_of
        self._known: dict[Any, Expression] = {
            (x, self.axes[len(self.axes) - x.ndim :]): ex.variable(k) for k, x in enumerate(lanes)
        }
        # A long axis keeps its name even where it is sure to have one element.
        sizes = zip(self.axes, lanes[0].type.shape, strict=True)
        self._single = {name for name, size in sizes if size == 1}
        self._moved = dict.fromkeys(lanes, True)
        self._inside = cache(opened)

    def trace(self, tensor: Any, index: Index | None = None) -> Expression:
        """Return an element. The index broadcasts, and is by default that of the lanes."""
        index = self.axes if index is None else index
        shape = self._shape(tensor)
        if len(shape) > len(index):
            raise NotElementwise(f"{self.what} has an array with too many axes")
        pairs = zip(index[len(index) - len(shape) :], shape, strict=True)
        key = tensor, tuple(at if size != 1 or at in self._single else 0 for at, size in pairs)
        if key not in self._known:
            self._known[key] = self._element(*key)
        return self._known[key]

    def length(self, tensor: TensorVariable, axis: int) -> int:
        """Return the length of a short axis."""
        if (size := self._shape(tensor)[axis]) is not None:
            return size
        if self._shape_of is None:
            raise self._refusal("mixes the elements of")
        return self._shape_of(tensor)[axis]

    def _refusal(self, deed: str) -> NotElementwise:
        message = f"{self.what} must work element by element, but it {deed} its argument"
        return NotElementwise(message)

    def _shape(self, tensor: Any) -> tuple[int | None, ...]:
        return getattr(tensor.type, "shape", ())

    def _reads_lanes(self, tensors: Sequence[Any]) -> bool:
        for node in toposort(tensors, blockers=self._moved):
            self._moved.update(dict.fromkeys(node.outputs, self._is_moved(node)))
        return any(map(self._moved.get, tensors))

    def _is_moved(self, node: Apply) -> bool:
        return any(map(self._moved.get, node.inputs))

    def _element(self, tensor: Any, index: Index) -> Expression:
        if isinstance(tensor, Constant) and not any(isinstance(place, str) for place in index):
            return ex.constant(np.asarray(tensor.data)[index])  # type: ignore[index]
        found = self._follow(tensor.owner, tensor, index) if tensor.owner else None
        if found is not None:
            return found
        if self._reads_lanes([tensor]):
            owner = tensor.owner
            raise self._refusal(f"applies {owner.op} to" if owner else "mixes the elements of")
        self.leaves.append((pt.as_tensor(tensor), index))
        return ex.variable(len(self.lanes) + len(self.leaves) - 1)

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
        if isinstance(op, CAReduce):
            return self._reduce(node, index)
        if isinstance(op, Softmax | LogSoftmax | CumOp):
            return self._along_axis(node, index)
        if isinstance(op.core_op if isinstance(op, Blockwise) else op, Dot):
            return self._product(inputs[0], inputs[1], index)
        if isinstance(op, OpFromGraph):
            return self.trace(self._inside(node)[tensor.index], index)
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
            return reduce(partial(ex.apply, name), operands)
        return ex.apply(name, *operands)

    def _condition(self, tensor: Any, index: Index) -> Expression:
        """Return a check on this element, where PyMC reduces it over all of them."""
        op = tensor.owner.op if tensor.owner else None
        if isinstance(op, All | MakeVector | ScalarFromTensor):
            return ex.all_of(self._condition(x, index) for x in tensor.owner.inputs)
        return self.trace(tensor, index)

    def _join(self, node: Apply, index: Index) -> Expression | None:
        # The axis is the first input up to PyTensor 2, and a property of the Op after.
        has_axis = hasattr(node.op, "axis")
        if not (has_axis or isinstance(node.inputs[0], Constant)):
            return None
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

    def _product(self, left: Any, right: Any, index: Index) -> Expression:
        *batch, row, column = index
        total = ex.ZERO
        if (count := self.length(left, -1)) != self.length(right, -2):
            raise NotElementwise(f"{self.what} has a shape mismatch in a matrix product")
        for k in range(count):
            total += self.trace(left, (*batch, row, k)) * self.trace(right, (*batch, k, column))
        return total

    def _reduce(self, node: Apply, index: Index) -> Expression | None:
        op, source = node.op, node.inputs[0]
        axes = _axes(op, source)
        if self.axes and len(axes) > 1:
            return None
        terms = []
        for places in np.ndindex(*(self.length(source, axis) for axis in axes)):
            whole = list(index)
            for axis, place in zip(axes, places, strict=True):
                whole.insert(axis, place)
            terms.append(self.trace(source, tuple(whole)))
        return reduce(partial(ex.apply, _NAMES.get(type(op.scalar_op), op.scalar_op)), terms)

    def _along_axis(self, node: Apply, index: Index) -> Expression | None:
        op, source = node.op, node.inputs[0]
        axes = _axes(op, source)
        if len(axes) != 1 or len(index) != source.ndim or isinstance(place := index[axes[0]], str):
            return None
        before, after = index[: axes[0]], index[axes[0] + 1 :]
        count = place + 1 if isinstance(op, CumOp) else self.length(source, axes[0])
        terms = [self.trace(source, (*before, k, *after)) for k in range(count)]
        if isinstance(op, CumOp):
            return reduce(partial(ex.apply, op.mode), terms)
        top = reduce(ex.maximum, terms)
        log_share = terms[place] - top - ex.log(sum(ex.exp(x - top) for x in terms))
        return ex.exp(log_share) if isinstance(op, Softmax) else log_share


def opened(node: Apply) -> list[TensorVariable]:
    """Return the outputs of an Op that holds a graph, as that graph of the node's inputs."""
    outer = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
    for inner in toposort(node.op.inner_outputs):
        copy = inner.op.make_node(*(outer.get(x, x) for x in inner.inputs))
        outer.update(zip(inner.outputs, copy.outputs, strict=True))
    return [outer.get(x, x) for x in node.op.inner_outputs]


def _axes(op: Any, source: TensorVariable) -> list[int]:
    """Return the axes along which an Op works, in rising order."""
    axes = range(source.ndim) if op.axis is None else np.atleast_1d(op.axis)
    return sorted(int(axis) % source.ndim for axis in axes)
