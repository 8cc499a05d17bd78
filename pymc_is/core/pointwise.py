"""The elements of a logp whose total is found whole, such as a series' one-step log densities.

They take a pass of their own, which a sampler does not need. So a rewrite puts equal shares of
the likelihood in their place wherever only their sum or shape is read. That changes no value.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable

from pymc_is.native.graphs.backends import jax_through_python, register_jax_lazily, run_in_python
from pymc_is.native.graphs.internals import (
    CheckAndRaise,
    FunctionGraph,
    is_only_summed,
    rewrite_first,
)

_NO_GRADIENT = (
    "only the sum of this term's logp has a gradient, and not single or weighted elements"
)


class Pointwise(Op):
    """Takes equal shares of the log-likelihood, and the term's value and inputs.

    ``densities`` is given the last two, and returns a log density for each share.
    """

    def __init__(self, densities: Callable[..., NDArray]) -> None:
        self.densities = densities

    def make_node(self, shares: TensorVariable, *arguments: TensorVariable) -> Apply:
        return Apply(self, [shares, *arguments], [shares.type()])

    def perform(self, node: Apply, inputs: list[NDArray], storage: list[list[Any]]) -> None:
        shares, *arguments = inputs
        if not np.isfinite(total := shares.sum()):
            storage[0][0] = shares.copy()
            return
        values = adding_up_to(total, self.densities(*arguments)).reshape(shares.shape)
        # ArviZ refuses an element that is the same in every draw, as the first may be.
        storage[0][0] = values + 1e-10 * (shares - values)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][0]]

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k == 0] for k in range(len(node.inputs))]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        (weights,) = cotangents
        is_uneven = weights.max() > weights.min()
        checked = CheckAndRaise(NotImplementedError, _NO_GRADIENT)(weights, ~is_uneven)
        return [checked, *(DisconnectedType()() for _ in inputs[1:])]

    if not hasattr(Op, "pullback"):
        L_op = pullback


def adding_up_to(total: float, densities: NDArray) -> NDArray:
    """Give what a total has beyond some log densities to those that are NaN, or else to all.

    A NaN is an observation that is spent on a diffuse state. With none, what is left over is the
    difference between two approximations.
    """
    is_diffuse = np.isnan(densities)
    takers = is_diffuse if is_diffuse.any() else ~is_diffuse
    known = np.where(is_diffuse, 0.0, densities)
    return known + takers * (total - known.sum()) / max(takers.sum(), 1)


def _skip_unread_elements(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    return [node.inputs[0]] if is_only_summed(fgraph, node.outputs[0]) else None


run_in_python(Pointwise)
register_jax_lazily(Pointwise, jax_through_python)
rewrite_first(Pointwise, "pymc_is_pointwise", _skip_unread_elements)
