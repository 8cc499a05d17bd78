"""The pointwise log-likelihood of a series: each observation's density given all the others.

Those densities are what ``az.loo`` needs, but they do not add up to the likelihood. So the term's
logp is a `Pointwise` Op, which shares the total equally among the observations, and every sum and
gradient of it is that of the likelihood. Only where a compiled function returns the Op's result as
it is, which is what ``pm.compute_log_likelihood`` asks for, does it become the leave-one-out one.
"""

from collections.abc import Callable
from typing import Any

import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable

from pymc_is.native.graphs.backends import jax_through_python, register_jax_lazily, run_in_python
from pymc_is.native.graphs.internals import FunctionGraph, is_only_returned, rewrite_first


class Pointwise(Op):
    """Passes on its first input, the equal shares. The rest are what ``leave_out`` takes."""

    view_map = {0: [0]}  # noqa: RUF012

    def __init__(self, leave_out: Callable[..., NDArray]) -> None:
        self.leave_out = leave_out

    def make_node(self, shares: TensorVariable, *arguments: TensorVariable) -> Apply:
        return Apply(self, [shares, *arguments], [shares.type()])

    def perform(self, node: Apply, inputs: list[NDArray], storage: list[list[Any]]) -> None:
        storage[0][0] = inputs[0]

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][0]]

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k == 0] for k in range(len(node.inputs))]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return [cotangents[0], *(DisconnectedType()() for _ in inputs[1:])]

    if not hasattr(Op, "pullback"):
        L_op = pullback


class LeaveOut(Op):
    """Calls a Python function for the leave-one-out densities. The first input is their shape."""

    def __init__(self, leave_out: Callable[..., NDArray], ndim: int) -> None:
        self.leave_out, self.ndim = leave_out, ndim

    def make_node(self, *arguments: TensorVariable) -> Apply:
        return Apply(self, list(arguments), [pt.tensor(dtype="float64", shape=(None,) * self.ndim)])

    def perform(self, node: Apply, inputs: list[NDArray], storage: list[list[Any]]) -> None:
        storage[0][0] = self.leave_out(*inputs[1:])

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False


run_in_python(LeaveOut)
register_jax_lazily(LeaveOut, jax_through_python)


def _choose_meaning(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable]:
    shares, *arguments = node.inputs
    if is_only_returned(fgraph, node.outputs[0]):
        return [LeaveOut(node.op.leave_out, shares.ndim)(shares.shape, *arguments)]
    return [shares]


rewrite_first(Pointwise, "pymc_is_pointwise", _choose_meaning)
