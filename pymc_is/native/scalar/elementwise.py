"""A user's elementwise PyTensor expression, as a function that kernels call on a row of draws.

`lift` cuts the expression where it stops depending on the draws. The part outside stays in the
model's graph, is computed once, and is differentiated by PyTensor; the part inside becomes a
`RowFunction`. A large kernel is thus compiled once, whatever the model.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from hashlib import sha256
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike, NDArray
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape

from pymc_is.native.graphs.evaluation import evaluate, stabilise
from pymc_is.native.kernels.jit import kernel
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.scalar.rowcode import Instruction, Program, compile_program

_TRANSPARENT = (Alloc, CheckAndRaise, ScalarFromTensor, SpecifyShape, TensorFromScalar)


class Lifted(NamedTuple):
    """An expression cut in two. All but ``outer`` are float64 scalars."""

    #: The model's tensors that the expression reads. Each broadcasts against the lanes.
    outer: list[TensorVariable]
    #: A placeholder for an element of each lane.
    lanes: list[TensorVariable]
    #: A placeholder for an element of each outer tensor.
    fixed: list[TensorVariable]
    #: The expressions, in terms of the placeholders.
    outputs: list[TensorVariable]


def lift(
    outputs: Sequence[TensorVariable],
    lanes: Sequence[TensorVariable],
    *,
    what: str = "the function",
) -> Lifted:
    """Cut ``outputs`` where they stop depending on the placeholder tensors ``lanes``.

    A parameter check of PyMC's that fails makes its element -inf. ``what`` names the user's
    argument in the error for an expression that is not elementwise.
    """
    inner = {lane: pt.dscalar() for lane in lanes}
    outer: dict[TensorVariable, TensorVariable] = {}

    def scalar(variable: TensorVariable) -> TensorVariable:
        if variable in inner:
            return inner[variable]
        tensor = pt.as_tensor(variable)
        if all(tensor.type.broadcastable) and _is_constant(tensor):
            return pt.constant(evaluate([tensor])[0].reshape(()))
        placeholder = outer.setdefault(variable, pt.dscalar())
        return placeholder if tensor.dtype.startswith("float") else placeholder.astype(tensor.dtype)

    for node in toposort(outputs, blockers=lanes):
        reads = node.inputs[:1] if isinstance(node.op, Alloc | SpecifyShape) else node.inputs
        if not isinstance(node.op, Shape | Shape_i) and any(x in inner for x in reads):
            results = _scalar_node(node, [scalar(x) for x in reads], what)
            inner.update(zip(node.outputs, results, strict=True))
    results = [scalar(output).astype("float64") for output in outputs]
    tensors = [pt.as_tensor(variable).astype("float64") for variable in outer]
    if set(graph_inputs(tensors, blockers=lanes)) & set(lanes):
        raise ValueError(f"{what} must work element by element, but it uses its argument's shape")
    return Lifted(tensors, [inner[lane] for lane in lanes], list(outer.values()), results)


def _is_constant(variable: TensorVariable) -> bool:
    return all(isinstance(leaf, Constant) for leaf in graph_inputs([variable]))


def _scalar_node(node: Apply, inputs: list[TensorVariable], what: str) -> list[TensorVariable]:
    op = node.op
    if isinstance(op, Elemwise):
        return Elemwise(op.scalar_op)(*inputs, return_list=True)
    if isinstance(op, CheckParameterValue):
        return [pt.switch(reduce(pt.and_, inputs[1:]), inputs[0], -np.inf)]
    # The reduction over a check's conditions is done for each element apart.
    if isinstance(op, All | MakeVector) and node.outputs[0].dtype == "bool":
        return [reduce(pt.and_, inputs)]
    if isinstance(op, _TRANSPARENT) or (isinstance(op, DimShuffle) and op.is_left_expand_dims):
        return inputs[:1]
    raise ValueError(f"{what} must work element by element, but it applies {op} to its argument")


class RowFunction:
    """Scalar expressions compiled to run along a row. Picklable, and equal if its code is.

    Parameters
    ----------
    lanes
        The scalar inputs that vary along the row.
    fixed
        The scalar inputs that do not.
    outputs
        Scalar expressions of both. They are simplified and stabilised as PyTensor would.
    """

    def __init__(
        self,
        lanes: Sequence[TensorVariable],
        fixed: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
    ) -> None:
        graph = FunctionGraph([*lanes, *fixed], [pt.as_tensor(x) for x in outputs], clone=True)
        stabilise(graph)
        registers = {variable: k for k, variable in enumerate(graph.inputs)}

        def operand(variable: TensorVariable) -> int | float:
            return float(variable.data) if isinstance(variable, Constant) else registers[variable]

        steps: list[Instruction] = []
        for node in toposort(graph.outputs):
            result = node.outputs[0]
            if isinstance(node.op, Elemwise) and len(node.outputs) == 1:
                registers[result] = len(graph.inputs) + len(steps)
                operands = tuple(map(operand, node.inputs))
                steps.append(Instruction(node.op.scalar_op, operands, result.dtype == "bool"))
            elif isinstance(node.op, _TRANSPARENT):
                registers[result] = operand(node.inputs[0])  # type: ignore[assignment]
            else:
                raise ValueError(f"{node.op} cannot be used inside a kernel")
        results = tuple(map(operand, graph.outputs))
        self._hold(Program(len(lanes), len(fixed), tuple(steps), results))

    @classmethod
    def of(cls, program: Program) -> "RowFunction":
        """Return the function that runs a program as it stands."""
        function = cls.__new__(cls)
        function._hold(program)
        return function

    def _hold(self, program: Program) -> None:
        self._program = program
        named = tuple(step._replace(op=_describe(step.op)) for step in program.steps)
        #: Names the code, in any process.
        self.key = sha256(repr(program._replace(steps=named)).encode()).hexdigest()[:32]

    @cached_property
    def address(self) -> int:
        """The first argument of `call_row`. It holds in this process only."""
        return compile_program(self.key, self._program)

    def __call__(self, lanes: ArrayLike, fixed: ArrayLike) -> NDArray[np.float64]:
        """Evaluate on lanes (rows, lanes, n) and fixed (rows, fixed), giving (rows, outputs, n)."""
        lanes, fixed = (np.require(x, np.float64, ["C", "W"]) for x in (lanes, fixed))
        rows, count, length = lanes.shape
        if (count, fixed.shape) != (self._program.lanes, (rows, self._program.fixed)):
            raise ValueError(f"lanes {lanes.shape} and fixed {fixed.shape} do not fit the function")
        out = np.empty((rows, len(self._program.outputs), length))
        _each_row(self.address, lanes, fixed, out)
        return out

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RowFunction) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __getstate__(self) -> dict[str, object]:
        return {"_program": self._program, "key": self.key}


def _describe(op: object) -> str:
    # An Op with a graph inside does not show that graph in its name.
    inside = pytensor.dprint(op.fgraph, file="str") if hasattr(op, "fgraph") else ""
    return f"{type(op).__module__}.{type(op).__name__} {op} {inside}"


@kernel
def _each_row(address: int, lanes: NDArray, fixed: NDArray, out: NDArray) -> None:
    for row in range(lanes.shape[0]):
        call_row(address, lanes[row], fixed[row], out[row], lanes.shape[2])
