"""The present values and shapes of the tensors in a graph, each worked out at most once."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from numpy.typing import NDArray
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.type import DenseTensorType

from pymc_is.native.graphs.building import builds_graphs
from pymc_is.native.graphs.compiled import numpy_mode
from pymc_is.native.graphs.recording import trace
from pymc_is.native.graphs.tape import PRESENT, Shape, Tape, Untraceable, Value


def is_dense(variable: Any) -> bool:
    return isinstance(variable.type, DenseTensorType)


class Numbers:
    """Evaluates tensors of the data, and of placeholders that have been given a value."""

    def __init__(self) -> None:
        self._tape = Tape(math.inf, PRESENT)
        self._known: dict[Any, Value] = {}
        self._given: dict[TensorVariable, NDArray] = {}
        self._shapes: dict[Any, Shape] = {}

    def give(self, placeholder: TensorVariable, value: NDArray) -> None:
        self._given[placeholder], self._known[placeholder] = value, self._tape.constant(value)

    def value(self, variable: Any) -> Any:
        """Return an array that must not be changed, or whatever else the variable holds."""
        if not is_dense(variable) and not isinstance(variable.type, ps.ScalarType):
            return self._other(variable)
        if variable not in self._known:
            with np.errstate(all="ignore"):
                self._find(variable)
        slot, shape = self._known[variable]
        array = np.asarray(self._tape.values[slot]).reshape(shape)
        return array if is_dense(variable) else array[()]

    def shape(self, tensor: Any) -> Shape:
        """Return a shape, without the arithmetic where that is easily spared."""
        if tensor not in self._shapes:
            self._shapes[tensor] = self._shape(tensor)
        return self._shapes[tensor]

    def _shape(self, tensor: Any) -> Shape:
        if None not in (static := getattr(tensor.type, "shape", ())):
            return static
        op, inputs = (tensor.owner.op, tensor.owner.inputs) if tensor.owner else (None, [])
        if isinstance(op, Elemwise):
            return np.broadcast_shapes(*map(self.shape, inputs))
        if isinstance(op, DimShuffle):
            return tuple(1 if k == "x" else self.shape(inputs[0])[k] for k in op.new_order)
        return self.shape(inputs[0]) if isinstance(op, CheckAndRaise) else self.value(tensor).shape

    def _other(self, variable: Any) -> Any:
        if isinstance(variable, Constant):
            return variable.data
        # Up to PyTensor 2, a slice beside an array of indices is a variable.
        if type(variable.type).__name__ == "SliceType":
            return slice(*map(self.value, variable.owner.inputs))
        return variable.eval()

    def _find(self, variable: Any) -> None:
        with suppress(Untraceable):
            trace(self._tape, [variable], self._known)
            return
        # PyTensor then runs only the nodes that the tape cannot.
        outputs = [y for node in toposort([variable], blockers=self._known) for y in node.outputs]
        for output in [*filter(is_dense, outputs), variable]:
            try:
                trace(self._tape, [output], self._known)
            except Untraceable:
                self._known[output] = self._tape.constant(self._by_pytensor(output))

    @builds_graphs
    def _by_pytensor(self, output: TensorVariable) -> NDArray:
        """Evaluate on NumPy, since one call never repays native code."""
        options = {"mode": numpy_mode(), "on_unused_input": "ignore", "random_seed": 0}
        function = pm.compile(list(self._given), output, **options)
        return function(*(np.asarray(y, x.dtype) for x, y in self._given.items()))
