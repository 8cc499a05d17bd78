"""The pointwise log-likelihood of a series: each observation's density given all the others.

Those densities are what ``az.loo`` needs, but they do not add up to the likelihood. So the term's
logp is a `Pointwise` Op, which shares the total equally among the observations, and every sum and
gradient of it is that of the likelihood. Only where a compiled function returns the Op's result as
it is, which is what ``pm.compute_log_likelihood`` asks for, does it become the leave-one-out one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.compile.mode import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph, Output
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor import TensorVariable
from scipy.special import logsumexp

from pymc_is.native.backends import run_in_python
from pymc_is.native.rows import padded
from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.gaussian.arrays import CENTRE, CURVATURE, SLOPE
from pymc_is.statespace.results.leave_one_out import leave_out_sums


def leave_one_out(approximation: Approximation, seed: int, pairs: int) -> NDArray:
    """Return log p(y[s] | all other y), or NaN if y[s] is missing or nothing else predicts it.

    That density is E[w] / E[w / p(y[s] | θ)] over the draws. The second mean has heavy tails, which
    it shares with E[1 / site(θ)]. That is known exactly, so only their ratio is simulated,
    with 1 / site(θ) truncated at the root of the number of draws.
    """
    system, layout, sites = approximation.system, approximation.layout, approximation.sites
    count, moments = approximation.count, approximation.moments
    pairs = padded(pairs) if pairs <= 64 else -(-pairs // 64) * 64
    sums, part, weights = np.full((2, count), -np.inf), np.zeros((2, count)), []
    cap = 0.5 * np.log(2 * pairs)
    for deviations, log_weights in approximation.blocks(seed, pairs):
        leave_out_sums(system, layout, sites, moments.mean, deviations, log_weights, cap, part)
        sums = np.logaddexp(sums, part)
        weights.append(log_weights)
    curvature, variance = sites[CURVATURE, :count], moments.variance[:count]
    slope = sites[SLOPE, :count] - curvature * (moments.mean - sites[CENTRE])[:count]
    left = 1 - curvature * variance
    left = np.where(layout.observed & (left > 1e-10), left, np.nan)
    known = 0.5 * (slope**2 * variance / left - np.log(left))
    return logsumexp(weights) - np.log(2 * pairs) - (sums[0] - sums[1]) - known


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
    """Calls a Python function for the leave-one-out densities."""

    def __init__(self, leave_out: Callable[..., NDArray], ndim: int) -> None:
        self.leave_out, self.ndim = leave_out, ndim
        run_in_python(LeaveOut)

    def make_node(self, *arguments: TensorVariable) -> Apply:
        return Apply(self, list(arguments), [pt.tensor(dtype="float64", shape=(None,) * self.ndim)])

    def perform(self, node: Apply, inputs: list[NDArray], storage: list[list[Any]]) -> None:
        storage[0][0] = self.leave_out(*inputs)

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False


@node_rewriter([Pointwise])
def _choose_meaning(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable]:
    shares, *arguments = node.inputs
    if all(isinstance(client.op, Output) for client, _ in fgraph.clients[node.outputs[0]]):
        return [LeaveOut(node.op.leave_out, shares.ndim)(*arguments)]
    return [shares]


# First of all, before any rewrite can change who reads the Op.
optdb.register(
    "pymc_is_pointwise", in2out(_choose_meaning), "fast_run", "fast_compile", position=-1
)
