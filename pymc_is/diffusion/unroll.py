"""A small tensor expression, rewritten as one scalar expression for each element.

Kernels run scalar code on many paths at once, while a user writes ``A @ x`` or ``x[0] * x[1]``.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.pytensorf import constant_fold
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from pymc_is.native.graphs.evaluation import evaluate
from pymc_is.native.graphs.internals import CAReduce, Elemwise, OpFromGraph, Shape, Shape_i

MAX_ELEMENTS = 1_000
# Linear Ops, and which of their inputs hold data. The others are indices and shapes.
_LINEAR = {
    **dict.fromkeys(["Join", "MakeVector"], slice(None)),
    **dict.fromkeys(["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"], slice(2)),
    **dict.fromkeys(["Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"], slice(1)),
    **dict.fromkeys(["Alloc", "CumOp", "DimShuffle", "ExtractDiag", "Repeat"], slice(1)),
    **dict.fromkeys(["JoinDims", "Reshape", "SpecifyShape", "SplitDims"], slice(1)),
}


def unroll(
    output: TensorVariable, given: Mapping[Variable, Sequence[TensorVariable]], what: str
) -> NDArray[np.object_]:
    """Return an array of scalar tensors, with the elements of ``given`` in place of its keys."""
    unroller = _Unroller(what)
    for variable, elements in given.items():
        unroller.known[variable] = _objects(elements, variable.type.shape)
    unroller.walk([output])
    return unroller.elements(output)


def shape_of(variable: TensorVariable) -> tuple[int, ...]:
    """Return the present shape of a tensor, without drawing from the variables behind it."""
    if None not in variable.type.shape:
        return variable.type.shape
    lengths = constant_fold(list(variable.shape), raise_not_constant=False)
    return tuple(map(int, evaluate([pt.as_tensor(length) for length in lengths])))


def _objects(items: Sequence[Any], shape: Sequence[int]) -> NDArray[np.object_]:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _sum_of_products(weights: NDArray, items: Sequence[TensorVariable]) -> TensorVariable:
    terms = [x if w == 1 else w * x for w, x in zip(weights, items, strict=True) if w]
    return reduce(pt.add, terms) if terms else pt.constant(np.float64(0))


def _inlined(op: OpFromGraph, inputs: list[Variable]) -> list[Variable]:
    outer = dict(zip(op.inner_inputs, inputs, strict=True))
    for node in toposort(op.inner_outputs):
        copy = node.op.make_node(*(outer.get(x, x) for x in node.inputs))
        outer.update(zip(node.outputs, copy.outputs, strict=True))
    return [outer.get(x, x) for x in op.inner_outputs]


class _Unroller:
    def __init__(self, what: str) -> None:
        self.what = what
        #: The elements of each tensor that depends on the state or the time.
        self.known: dict[Variable, NDArray[np.object_]] = {}
        #: Shapes of those tensors as constants, and whatever was built on the shapes.
        self.rebuilt: dict[Variable, Variable] = {}
        self._indexed: dict[Variable, NDArray[np.object_]] = {}

    def walk(self, outputs: Sequence[Variable]) -> None:
        for node in toposort(outputs, blockers=list(self.known)):
            inputs = [self.rebuilt.get(x, x) for x in node.inputs]
            if not any(x in self.known for x in inputs):
                if inputs != node.inputs:
                    copy = node.clone_with_new_inputs(inputs, strict=False)
                    self.rebuilt.update(zip(node.outputs, copy.outputs, strict=True))
            elif isinstance(node.op, Shape | Shape_i):
                shape = np.array(self.known[inputs[0]].shape, dtype=np.int64)
                picked = shape[node.op.i] if isinstance(node.op, Shape_i) else shape
                self.rebuilt[node.outputs[0]] = pt.constant(picked)
            elif isinstance(node.op, OpFromGraph):
                inside = _inlined(node.op, inputs)
                self.walk(inside)
                self.known.update(zip(node.outputs, map(self.elements, inside), strict=True))
            else:
                self.known[node.outputs[0]] = self._apply(node, inputs)

    def elements(self, variable: Variable) -> NDArray[np.object_]:
        variable = self.rebuilt.get(variable, variable)
        if variable in self.known:
            return self.known[variable]
        if variable not in self._indexed:
            shape = self._shape(variable)
            source = variable.data if isinstance(variable, Constant) else variable
            items = [pt.as_tensor(source[at] if at else source) for at in np.ndindex(shape)]
            self._indexed[variable] = _objects(items, shape)
        return self._indexed[variable]

    def _shape(self, variable: TensorVariable) -> tuple[int, ...]:
        shape = shape_of(variable)
        if np.prod(shape) > MAX_ELEMENTS:
            raise ValueError(
                f"{self.what} combines the state with an array of shape {shape}, past the limit "
                f"of {MAX_ELEMENTS} elements. It is called on the state at one time, not on the "
                "whole series; write what changes with time as a formula in t"
            )
        return shape

    def _apply(self, node: Apply, inputs: list[Variable]) -> NDArray[np.object_]:
        op = node.op
        name = type(getattr(op, "core_op", op)).__name__
        if isinstance(op, Elemwise) and len(node.outputs) == 1:
            arrays = np.broadcast_arrays(*map(self.elements, inputs))
            items = [op(*scalars) for scalars in zip(*(a.flat for a in arrays), strict=True)]
            return _objects(items, arrays[0].shape)
        if isinstance(op, CAReduce):
            array = self.elements(inputs[0])
            axes = range(array.ndim) if op.axis is None else op.axis
            kept = [n for axis, n in enumerate(array.shape) if axis not in axes]
            rows = np.moveaxis(array, list(axes), range(-len(axes), 0)).reshape(*kept, -1)
            combine = Elemwise(op.scalar_op)
            return _objects([reduce(combine, rows[at]) for at in np.ndindex(*kept)], kept)
        if name == "ScalarFromTensor":
            return self.elements(inputs[0])
        if name == "Dot":
            product = np.matmul(*map(self.elements, inputs))
            return product if isinstance(product, np.ndarray) else _objects([product], ())
        if name in _LINEAR and not hasattr(op, "core_op"):
            return self._probe(node, inputs, _LINEAR[name])
        raise ValueError(
            f"{self.what} applies {op} to the state or the time. Use elementwise functions, "
            "fixed indices, pt.stack, pt.diag, sums and matrix products"
        )

    def _probe(self, node: Apply, inputs: list[Variable], data: slice) -> NDArray[np.object_]:
        """Learn a linear Op's matrix by running it on unit vectors."""
        # On PyTensor 2, the first input of a Join is its axis.
        places = [
            k
            for k in range(len(inputs))[data]
            if inputs[k].ndim or type(node.op).__name__ != "Join"
        ]
        others = [k for k in range(len(inputs)) if k not in places]
        if any(inputs[k] in self.known for k in others):
            raise ValueError(
                f"{self.what} uses the state or the time as an index. Use pt.switch instead"
            )
        values: list[Any] = [None] * len(inputs)
        for k in others:
            x = inputs[k]
            values[k] = x.data if isinstance(x, Constant) else _present_value(x)
        arrays = [self.elements(inputs[k]) for k in places]
        items = [item for array in arrays for item in array.flat]
        cuts = np.cumsum([array.size for array in arrays])[:-1]
        columns = []
        for unit in np.eye(len(items)):
            for k, array, part in zip(places, arrays, np.split(unit, cuts), strict=True):
                values[k] = part.reshape(array.shape).copy()
            storage: list[list[Any]] = [[None]]
            node.op.perform(node, values, storage)
            columns.append(storage[0][0])
        matrix = np.stack(columns, axis=-1).astype(np.float64)
        rows = matrix.reshape(-1, len(items))
        return _objects([_sum_of_products(row, items) for row in rows], matrix.shape[:-1])


def _present_value(variable: Variable) -> Any:
    return variable.eval(mode="FAST_COMPILE")
