"""Tracing that stops where a user's function stops depending on its arguments.

The part outside stays in the model's graph, where it is computed once and differentiated by
PyTensor. Each element of it that the function reads is one variable of the part inside.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from pymc_is.native.graphs.evaluation import evaluate, shapes_of
from pymc_is.native.graphs.internals import substituted
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.expressions import Expression
from pymc_is.native.scalar.tracing import Index, NotElementwise, Tracer

MAX_ELEMENTS = 1_000
# Linear Ops, and how many of their inputs hold data. The others are indices and shapes.
_LINEAR = {
    **dict.fromkeys(["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"], 2),
    **dict.fromkeys(["Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "CumOp"], 1),
    **dict.fromkeys(["ExtractDiag", "JoinDims", "Repeat", "Reshape", "SplitDims"], 1),
}


class Lifter(Tracer):
    """Traces a function that works element by element along the axes of its first argument.

    A parameter check of PyMC's that fails makes its element -inf.
    """

    def __init__(self, lanes: Sequence[TensorVariable], what: str) -> None:
        super().__init__(lanes, what)
        self._value = cache(self._constant_value)

    def outer(self, outputs: Sequence[Expression]) -> dict[Expression, TensorVariable]:
        """Return the tensor behind each further variable that some expressions read.

        It is a scalar, or it has the long axes and broadcasts against the lanes.
        """
        read, found = set(ex.ordered(outputs)), {}
        for k, (tensor, index) in enumerate(self.leaves, len(self.lanes)):
            if ex.variable(k) not in read:
                continue
            names = [place for place in index if isinstance(place, str)]
            if len(names) < len(index):
                tensor = tensor[tuple(slice(None) if x in names else x for x in index)]
            if names:
                tensor = tensor.dimshuffle(
                    [names.index(x) if x in names else "x" for x in self.axes]
                )
            found[ex.variable(k)] = self._settled(tensor).astype("float64")
        return found

    def _settled(self, tensor: Any) -> TensorVariable:
        return pt.as_tensor(tensor)

    def _constant_value(self, tensor: Any) -> NDArray | None:
        tensor = self._settled(tensor)
        is_constant = all(isinstance(leaf, Constant) for leaf in graph_inputs([tensor]))
        return evaluate([tensor])[0] if is_constant else None

    def _follow(self, node: Apply, tensor: Any, index: Index) -> Expression | None:
        if not self._reads_lanes([tensor]):
            if not any(isinstance(x, str) for x in index) and self._value(tensor) is not None:
                return ex.constant(self._value(tensor)[index])  # type: ignore[index]
            # Stacks are opened, so that a matrix's zeros are seen and no parameter comes twice.
            if not isinstance(node.op, DimShuffle | Join | MakeVector):
                return None
        elif isinstance(node.op, CheckParameterValue):
            holds = ex.all_of(self._condition(x, index) for x in node.inputs[1:])
            return ex.where(holds, self.trace(node.inputs[0], index), -math.inf)
        return super()._follow(node, tensor, index)

    def _condition(self, tensor: Any, index: Index) -> Expression:
        is_inside = self._reads_lanes([tensor])
        return super()._condition(tensor, index) if is_inside else self.trace(tensor, index)


class Unroller(Lifter):
    """Traces a function of small arrays, such as ``A @ x``. Each element is a variable."""

    def __init__(self, lanes: Sequence[TensorVariable]) -> None:
        super().__init__(lanes, "")
        elements = [(x, index) for x in lanes for index in np.ndindex(x.type.shape)]
        self.axes, self.lanes = (), [ex.variable(k) for k in range(len(elements))]
        self._known = dict(zip(elements, self.lanes, strict=True))
        self._zeros = {x: pt.constant(np.zeros(x.type.shape)) for x in lanes}
        self._shapes: dict[Any, tuple[int, ...]] = {}
        self._matrix = cache(self._probe)

    def elements(self, tensor: TensorVariable, what: str) -> NDArray[np.object_]:
        """Return an array of expressions. ``what`` names the user's function in an error."""
        self.what = what
        found = np.empty(self._shape(tensor), dtype=object)
        for index in np.ndindex(found.shape):
            found[index] = self.trace(tensor, index)
        return found

    def _is_moved(self, node: Apply) -> bool:
        return not isinstance(node.op, Shape | Shape_i) and super()._is_moved(node)

    def _settled(self, tensor: Any) -> TensorVariable:
        """Put zeros in place of the lanes, which changes no shape."""
        return substituted([pt.as_tensor(tensor)], self._zeros)[0]

    def _shape(self, tensor: Any) -> tuple[int, ...]:
        if tensor not in self._shapes:
            shape: Any = super()._shape(tensor)
            if (
                tensor.owner
                and isinstance(tensor.owner.op, Elemwise)
                and self._reads_lanes([tensor])
            ):
                # This also refuses lengths that disagree, where their types do not show it.
                shape = np.broadcast_shapes(*map(self._shape, tensor.owner.inputs))
            elif None in shape:
                [shape] = shapes_of([self._settled(tensor)])
            if math.prod(shape) > MAX_ELEMENTS and not self._reads_lanes([tensor]):
                raise ValueError(
                    f"{self.what} combines the state with an array of shape {shape}, past the "
                    f"limit of {MAX_ELEMENTS} elements. It is called on the state at one time, not "
                    "on the whole series; write what changes with time as a formula in t"
                )
            self._shapes[tensor] = shape
        return self._shapes[tensor]

    def _follow(self, node: Apply, tensor: Any, index: Index) -> Expression | None:
        found = super()._follow(node, tensor, index)
        if found is not None or not self._reads_lanes([tensor]):
            return found
        elements, matrix = self._matrix(node)
        terms = zip(matrix[index], elements, strict=True)  # type: ignore[index]
        return sum((weight * self.trace(*element) for weight, element in terms if weight), ex.ZERO)

    def _index(self, variable: Any) -> Any:
        if isinstance(variable, Constant):
            return variable.data
        # Up to PyTensor 2, a slice beside an array of indices is a variable.
        if type(variable.type).__name__ == "SliceType":
            return slice(*map(self._index, variable.owner.inputs))
        return evaluate([self._settled(variable)])[0][()]

    def _probe(self, node: Apply) -> tuple[list[tuple[Any, Index]], NDArray]:
        """Return the elements that a linear Op reads, and its matrix, found from unit vectors."""
        count = _LINEAR.get(type(node.op).__name__)
        if count is None or getattr(node.op, "mode", "add") != "add":
            raise NotElementwise(
                f"{self.what} applies {node.op} to the state or the time. Use elementwise "
                "functions, fixed indices, pt.stack, pt.diag, sums and matrix products"
            )
        data, others = node.inputs[:count], node.inputs[count:]
        if self._reads_lanes(others):
            raise NotElementwise(
                f"{self.what} uses the state or the time as an index. Use pt.switch instead"
            )
        indices = [self._index(x) for x in others]
        elements, columns = [], []
        for place, x in enumerate(data):
            for index in np.ndindex(self._shape(x)):
                elements.append((x, index))
                arrays = [np.zeros(self._shape(x)) for x in data]
                arrays[place][index] = 1
                storage: list[list[Any]] = [[None]]
                node.op.perform(node, [*arrays, *indices], storage)
                columns.append(storage[0][0])
        return elements, np.stack(columns, axis=-1)
