"""The Op round a kernel that gives a log-likelihood and its gradient in one call."""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from operator import getitem
from typing import TYPE_CHECKING, Any, TypeAlias

import numba
import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable

from pymc_is.native.graphs import primitives
from pymc_is.native.graphs.backends import (
    BACKENDS,
    import_kernel,
    register_jax_lazily,
    register_numba,
)
from pymc_is.native.graphs.internals import FunctionGraph, is_read, rewrite_late
from pymc_is.native.graphs.recording import performed, record
from pymc_is.native.graphs.tape import Tape, Untraceable, Value
from pymc_is.native.kernels.interrupts import interruptible
from pymc_is.native.kernels.records import compile_for_fields

if TYPE_CHECKING:
    from pymc_is.native.scalar.row_function import RowFunction

Kinds: TypeAlias = tuple[tuple[Any, int], ...]

# Relative step of the central difference of exact gradients: near the cube root of their error.
_STEP = 1e-5


class ValueGradOp(Op):
    """An Op whose outputs are a kernel's value and the gradients of that value.

    Parameters
    ----------
    kernel
        A module-level `kernel`, called as ``kernel(*addresses, *inputs, want_gradient)``. Arrays
        arrive C-contiguous and read-only, and 0-d inputs as numbers. It returns the value, then a
        new array (or number) shaped like each differentiable input. If ``want_gradient`` is false
        these may hold anything, and may be empty. Out of range it gives -inf and finite gradients.
        A `NamedTuple` may stand for a run of arguments and, in an `entry`, for the gradients.
        Only `evaluate` gives any further results.
    n_diff
        How many leading inputs are differentiable. They are cast to float64. The others keep
        their dtype, and must not depend on the model's parameters.
    value_ndim
        0 for one number. 1 for a number a unit: then each differentiable input has the unit axis
        first, and its row i moves only value i, so parameters that units share are broadcast.
    rows
        Row functions, whose addresses the kernel gets first.

    Notes
    -----
    Arrays are always inputs and never kept on the Op, where compile caches would not see them.
    A subclass may check shapes in ``make_node``.
    """

    __props__ = ("kernel_name", "n_diff", "value_ndim", "rows")
    default_output = 0
    #: Whether a graph compiled by numba must call `evaluate`, and not the kernel itself.
    needs_python = False

    def __init__(
        self, kernel: Any, n_diff: int, value_ndim: int, rows: Sequence["RowFunction"] = ()
    ) -> None:
        # By name, because numba pickles a kernel by value and would lose its disk cache.
        self.kernel_name = f"{kernel.__module__}:{kernel.__name__}"
        self.n_diff, self.value_ndim, self.rows = n_diff, value_ndim, tuple(rows)
        #: Where the rows' addresses stand among the kernel's arguments.
        self.places = tuple(range(len(rows)))
        self._backends = BACKENDS

    def __str__(self) -> str:
        return self.kernel_name.partition(":")[2]

    def __call__(self, *inputs: Any) -> TensorVariable:
        """Return the value."""
        return self.make_node(*inputs, np.True_).outputs[0]

    def make_node(self, *inputs: Any) -> Apply:
        """Take the kernel's inputs, and last whether the gradients are wanted."""
        tensors = [pt.as_tensor(x) for x in inputs]
        moving = [x.astype("float64") for x in tensors[: self.n_diff]]
        if any(x.ndim < self.value_ndim for x in moving):
            raise TypeError(f"every differentiable input of {self} needs the unit axis")
        value = pt.tensor(dtype="float64", shape=moving[0].type.shape[: self.value_ndim])
        return Apply(self, moving + tensors[self.n_diff :], [value, *(x.type() for x in moving)])

    def compiled(self, inputs: Sequence[Any]) -> Any:
        """Return the kernel's one overload for inputs of these dtypes and dimensions."""
        return _overload(self.kernel_name, self.places, kinds_of(inputs))

    def arguments(self, addresses: Iterable[Any], inputs: Iterable[Any]) -> list[Any]:
        """Return the kernel's arguments in order: the inputs, and each address in its place."""
        return _inserted(self.places, addresses, inputs)

    def evaluate(self, *inputs: Any, gradient: bool = False) -> tuple[NDArray, ...]:
        """Run the kernel on arrays, giving the value and the gradients. Thread-safe."""
        arrays = [
            np.asarray(x, np.float64 if k < self.n_diff else None, order="C")
            for k, x in enumerate((*inputs, gradient))
        ]
        addresses = [row.address for row in self.rows]
        arguments = self.arguments(addresses, [x if x.ndim else x.item() for x in arrays])
        return tuple(map(np.asarray, interruptible(self.compiled(arrays).entry_point, *arguments)))

    def perform(self, node: Apply, inputs: list[NDArray], storage: list[list[Any]]) -> None:
        results = self.evaluate(*inputs[:-1], gradient=bool(inputs[-1]))
        for cell, result in zip(storage, results, strict=False):
            cell[0] = result

    def infer_shape(self, *arguments: Any) -> list[Any]:
        shapes = arguments[-1]
        return [shapes[0][: self.value_ndim], *shapes[: self.n_diff]]

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k < self.n_diff] * len(node.outputs) for k in range(len(node.inputs))]

    def pullback(
        self,
        inputs: list[TensorVariable],
        outputs: list[TensorVariable],
        cotangents: list[TensorVariable],
    ) -> list[TensorVariable]:
        moving, rest = inputs[: self.n_diff], inputs[self.n_diff : -1]
        used = [not isinstance(c.type, DisconnectedType) for c in cotangents]
        parts = []
        if used[0]:
            gradients = outputs[1:] if _wants_gradient(inputs) else self._gradients(moving, rest)
            parts.append([self._by_unit(cotangents[0], g) * g for g in gradients])
        if any(used[1:]):
            pairs = zip(moving, cotangents[1:], used[1:], strict=True)
            directions = [c if is_used else x.zeros_like() for x, c, is_used in pairs]
            parts.append(self._hessian_product(moving, rest, directions))
        totals = [pt.add(*part) if len(part) > 1 else part[0] for part in zip(*parts, strict=True)]
        return totals + [DisconnectedType()() for _ in inputs[self.n_diff :]]

    if not hasattr(Op, "pullback"):
        L_op = pullback

    def _gradients(
        self, moving: list[TensorVariable], rest: list[TensorVariable]
    ) -> list[TensorVariable]:
        return self.make_node(*moving, *rest, np.True_).outputs[1:]

    def _by_unit(self, factor: TensorVariable, like: TensorVariable) -> TensorVariable:
        return pt.shape_padright(factor, like.ndim - self.value_ndim)

    def _hessian_product(
        self,
        moving: list[TensorVariable],
        rest: list[TensorVariable],
        directions: list[TensorVariable],
    ) -> list[TensorVariable]:
        """Difference the exact gradients, with a step in proportion to what it moves."""
        pairs = list(zip(moving, directions, strict=True))
        # The floor lets an input at or near zero move at all.
        rates = [
            pt.sum(pt.sqr(v / (abs(x) + 1e-3)), axis=tuple(range(self.value_ndim, x.ndim)))
            for x, v in pairs
        ]
        rate = pt.sqrt(pt.add(0.0, *rates))
        step = _STEP / pt.switch(rate > 0, rate, 1.0)
        up, down = (
            self._gradients([x + sign * self._by_unit(step, x) * v for x, v in pairs], rest)
            for sign in (1, -1)
        )
        return [(a - b) / (2 * self._by_unit(step, a)) for a, b in zip(up, down, strict=True)]


register_numba(ValueGradOp)
register_jax_lazily(ValueGradOp)


@record.register(ValueGradOp)
def _record_kernel(op: ValueGradOp, tape: Tape, node: Apply, operands: list[Value]) -> list[Value]:
    """Call the kernel straight from the tape, which knows every argument's type already."""
    own = type(op).evaluate, type(op).perform
    if own != (ValueGradOp.evaluate, ValueGradOp.perform):
        return performed(op, tape, node, operands)
    arguments = [
        tape.apply(_contiguous, x, np.dtype(variable.dtype), len(x.shape), shape=None)
        if x.shape
        else x
        for x, variable in zip(operands, node.inputs, strict=True)
    ]
    entry, addresses = op.compiled(node.inputs).entry_point, [row.address for row in op.rows]
    results = tape.apply(interruptible, entry, *op.arguments(addresses, arguments), shape=None)
    moving = operands[: op.n_diff]
    # The kernel takes its other arrays at any size, so a bank can grow under one tape.
    tape.shape_uses.subtract(x.slot for x in operands[op.n_diff :] if x.shape)

    def output(k: int, shape: tuple[int, ...]) -> Value:
        reader = getitem if math.prod(shape) != 1 else _only_element
        return tape.apply(reader, results, k, shape=shape)

    value = output(0, moving[0].shape[: op.value_ndim])
    if not tape.fix(operands[-1]):
        return [value, *(tape.constant(np.zeros(x.shape)) for x in moving)]
    gradients = [output(k + 1, x.shape) for k, x in enumerate(moving)]

    def pullback(cotangents: list[Any]) -> list[Value | None]:
        if any(cotangents[1:]):
            raise Untraceable("second derivatives are PyTensor's to build")
        parts: list[Value | None] = []
        for x, gradient in zip(moving, gradients, strict=True):
            shape = value.shape + (1,) * (len(x.shape) - op.value_ndim)
            factor = primitives.reshape(tape, cotangents[0], shape)
            wanted = x.slot in tape.active
            parts.append(primitives.multiply(tape, factor, gradient) if wanted else None)
        return parts

    tape.differentiable([value, *gradients], moving, pullback)
    return [value, *gradients]


def _contiguous(x: Any, dtype: np.dtype, ndim: int) -> NDArray:
    return np.array(x, dtype, copy=None, order="C", ndmin=ndim)


def _only_element(results: tuple[Any, ...], k: int) -> np.float64:
    result = results[k]
    return np.float64(result if type(result) is float else result.item())


def _inserted(places: Sequence[int], addresses: Iterable[Any], inputs: Iterable[Any]) -> list[Any]:
    arguments = list(inputs)
    for place, address in zip(places, addresses, strict=True):
        arguments.insert(place, address)
    return arguments


def kinds_of(inputs: Sequence[Any]) -> Kinds:
    """Return the dtype and the number of dimensions of each array or tensor."""
    return tuple((x.dtype, x.ndim) for x in inputs)


def argument_types(places: tuple[int, ...], kinds: Kinds) -> tuple[Any, ...]:
    """Return numba's types for a kernel that has addresses at some places, and such inputs."""
    inputs = [
        numba.types.Array(element, ndim, "C", readonly=True) if ndim else element
        for dtype, ndim in kinds
        for element in [numba.from_dtype(np.dtype(dtype))]
    ]
    return tuple(_inserted(places, [numba.int64] * len(places), inputs))


@cache
def _overload(kernel_name: str, places: tuple[int, ...], kinds: Kinds) -> Any:
    return compile_for_fields(import_kernel(kernel_name), argument_types(places, kinds))


def _wants_gradient(inputs: Sequence[TensorVariable]) -> bool:
    return isinstance(inputs[-1], Constant) and bool(inputs[-1].data)


def skip_unused_gradients(fgraph: FunctionGraph, node: Apply) -> dict[Any, Any] | None:
    """Tell the kernel when only its value is read."""
    if not _wants_gradient(node.inputs) or any(is_read(fgraph, g) for g in node.outputs[1:]):
        return None
    return {node.outputs[0]: node.op.make_node(*node.inputs[:-1], np.False_).outputs[0]}


rewrite_late(ValueGradOp, skip_unused_gradients)
