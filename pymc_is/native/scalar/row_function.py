"""Scalar expressions as a function that kernels call on a row of numbers.

A kernel is given the function's address, so a large kernel is compiled once, whatever the model.
The expressions' constants are kept in a table beside the machine code, so functions that differ
only in their constants share that code.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from hashlib import sha256
from typing import Any

import numpy as np
import pytensor
from numpy.typing import ArrayLike, NDArray

from pymc_is.native.kernels.jit import kernel
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.expressions import Expression
from pymc_is.native.scalar.logarithms import power_sign
from pymc_is.native.scalar.rowcode import Code, Instruction, Program, compile_program

# These stay in the code, where they save instructions.
_LITERALS = (0, 0.5, 1, 2, math.inf)


class Address(np.int64):
    """The first argument of `call_row`. It holds in this process only.

    It keeps the machine code alive, even for a kernel that runs on after Ctrl-C. The code is freed
    once no address refers to it and it is not among the latest to be compiled. It is NumPy's
    integer, because numba takes fifty times as long to find the type of a subclass of Python's.
    """

    _owned: tuple[Code, NDArray]

    def __new__(cls, code: Code, constants: Sequence[float]) -> "Address":
        table = np.array([0.0, *constants])
        table.view(np.uint64)[0] = code.address
        address = super().__new__(cls, table.ctypes.data)
        address._owned = code, table
        return address


class RowFunction:
    """Scalar expressions compiled to run along a row. Picklable, and equal if they are.

    Parameters
    ----------
    lanes
        The variables that vary along the row.
    fixed
        The variables that do not.
    outputs
        Expressions of both.
    """

    def __init__(
        self,
        lanes: Sequence[Expression],
        fixed: Sequence[Expression],
        outputs: Sequence[Expression],
    ) -> None:
        outputs = _without_divisions(ex.substitute(outputs, {}, _without_power), lanes)
        self._program, self._constants = _assemble(lanes, fixed, outputs)
        named = [step._replace(op=_describe(step.op)) for step in self._program.steps]
        text = repr((self._program._replace(steps=tuple(named)), self._constants))
        #: Names the function, in any process.
        self.key = sha256(text.encode()).hexdigest()[:32]

    @cached_property
    def address(self) -> Address:
        """The first argument of `call_row`. Reading it compiles the function."""
        return Address(compile_program(self._program), self._constants)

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
        return {name: value for name, value in self.__dict__.items() if name != "address"}


def _without_power(op: Any, *arguments: Expression) -> Expression:
    """Write a small power as products and a square root, and any other by a logarithm."""
    if op != "pow":
        return ex.apply(op, *arguments)
    base, exponent = arguments
    if exponent.op == "constant" and (2 * (p := exponent.value)).is_integer() and abs(p) <= 8:
        product = math.prod([base] * int(abs(p)), start=ex.ONE if p.is_integer() else ex.sqrt(base))
        return 1 / product if p < 0 else product
    size = ex.exp(exponent * ex.log(abs(base)))
    return ex.where(ex.equal(exponent, 0), 1, power_sign(base, exponent) * size)


def _without_divisions(
    outputs: Sequence[Expression], lanes: Sequence[Expression]
) -> list[Expression]:
    """Where a divisor is the same along the row, multiply by its reciprocal, which is quicker."""
    varying = set(lanes)

    def build(op: Any, *arguments: Expression) -> Expression:
        if varying.isdisjoint(arguments):
            return ex.apply(op, *arguments)
        if op == "true_div" and arguments[1] not in varying:
            op, arguments = "mul", (arguments[0], 1 / arguments[1])
        result = ex.apply(op, *arguments)
        if result.arguments:
            varying.add(result)
        return result

    return ex.substitute(outputs, {}, build)


def _assemble(
    lanes: Sequence[Expression], fixed: Sequence[Expression], outputs: Sequence[Expression]
) -> tuple[Program, list[float]]:
    """Return the program, and the table of constants that it reads."""
    registers = {x: k for k, x in enumerate([*lanes, *fixed])}
    nodes = [x for x in ex.ordered(outputs, registers) if x not in registers]
    steps: list[Instruction] = []
    constants: list[float] = []
    for node in nodes:
        registers[node] = len(lanes) + len(fixed) + len(steps)
        if node.op == "variable":
            raise ValueError(f"variable {node.value!r} is not an input of the row function")
        if node.arguments:
            steps.append(Instruction(node.op, tuple(registers[x] for x in node.arguments)))
        elif abs(node.value) in _LITERALS:
            steps.append(Instruction("literal", value=node.value))
        else:
            constants.append(node.value)
            steps.append(Instruction("table", value=len(constants)))
    results = tuple(registers[x] for x in outputs)
    return Program(len(lanes), len(fixed), tuple(steps), results), constants


def _describe(op: object) -> str:
    # An Op with a graph inside does not show that graph in its name.
    inside = pytensor.dprint(op.fgraph, file="str") if hasattr(op, "fgraph") else ""
    return f"{type(op).__module__}.{type(op).__name__} {op} {inside}"


@kernel
def _each_row(address: int, lanes: NDArray, fixed: NDArray, out: NDArray) -> None:
    for row in range(lanes.shape[0]):
        call_row(address, lanes[row], fixed[row], out[row], lanes.shape[2])
