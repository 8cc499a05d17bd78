"""The log-likelihood of one state and its gradient, by the cheapest rule that is accurate.

The grid filter is compiled only if a model turns out to need it.
"""

import math

import numpy as np

from pymc_is.native.kernels.linking import Indices, entry, part
from pymc_is.statespace.estimators.grid.arrays import is_flat
from pymc_is.statespace.estimators.one_state.hermite_basis import (
    FEWEST_NODES,
    FURTHEST,
    MOST_NODES,
    NODES,
)
from pymc_is.statespace.estimators.one_state.hermite_filter import (
    ForwardPass,
    hermite_forward,
    hermite_value,
    new_forward_pass,
)
from pymc_is.statespace.estimators.one_state.hermite_smoother import (
    hermite_backward,
    hermite_gradient,
)
from pymc_is.statespace.estimators.one_state.on_grid import run_grid
from pymc_is.statespace.estimators.one_state.stretches import plan_stretches
from pymc_is.statespace.gaussian.arrays import Layout, System, new_gradient
from pymc_is.statespace.gaussian.chain import FLAT_CONSTANT, Chain, new_chain
from pymc_is.statespace.sites.chain_mode import find_mode

# Two stretches agree if β at their first common site differs by no more than this share.
_AGREED = 1e-10
# How a sweep ends.
_DONE, _TOO_FEW_NODES, _REMEMBERED = range(3)


@part
def _sweep(
    system: System,
    layout: Layout,
    chain: Chain,
    forward: ForwardPass,
    stretches: Indices,
    tolerance: float,
) -> int:
    """Pass forward and back over each stretch, or only forward over all if there are none."""
    if not stretches.size:
        whole = 0, system.offset.size
        is_enough = hermite_forward(system, layout, chain, forward, whole, tolerance)
        return _DONE if is_enough else _TOO_FEW_NODES
    alphas, betas, earlier = forward.coefficients, forward.weights, 0
    expected = np.empty(betas.shape[1])
    for k in range(0, stretches.size, 2):
        first, last = stretches[k], stretches[k + 1]
        for s in range(earlier, first):
            tolerance -= forward.roughness[s]
        for j in range(expected.size):
            alphas[0, j], expected[j] = alphas[first - earlier, j], betas[first - earlier, j]
        if not hermite_forward(system, layout, chain, forward, (first, last), tolerance):
            return _TOO_FEW_NODES
        hermite_backward(first, last, chain, forward)
        if not forward.roughness[first:last].sum() <= tolerance:
            return _TOO_FEW_NODES
        change, size, earlier = 0.0, 0.0, first
        for j in range(expected.size):
            change, size = change + abs(betas[0, j] - expected[j]), size + abs(betas[0, j])
        if k and not change <= _AGREED * size:
            return _REMEMBERED
    return _DONE


@entry
def first_sufficient(
    system: System, layout: Layout, chain: Chain, size: int, stretches: Indices
) -> tuple[float, ForwardPass]:
    """Run the Hermite filter, doubling its nodes from ``size``. The value is NaN if none suffice.

    With any ``stretches`` it also passes back. If they prove too short, it takes all as one.
    More than the fewest nodes always pass back, since only that shows whether they suffice.
    A short series gets a tighter tolerance, because more nodes cost it little.
    """
    count = system.offset.size
    tolerance = min(max(1e-9 * count, 2e-7), 1e-6)
    apart = 0.0
    for s in range(count):
        if chain.other_mode[s]:
            apart = max(apart, abs(chain.other_mode[s]) / math.sqrt(chain.variance[s]))
    while True:
        if size > FEWEST_NODES and not stretches.size:
            stretches = plan_stretches(count, chain)
        kept = 0
        for k in range(0, stretches.size, 2):
            kept = max(kept, stretches[k + 1] - stretches[k])
        forward, end = new_forward_pass(count, layout.moving, chain, size, kept), _TOO_FEW_NODES
        # The nodes must reach past any second mode, or they would not even show it.
        if apart + 4.0 < min(forward.basis[NODES, size // 2 - 1], FURTHEST):
            end = _sweep(system, layout, chain, forward, stretches, tolerance)
        if end == _DONE:
            flat = FLAT_CONSTANT if is_flat(layout.precision) else 0.0
            return hermite_value(count, chain, forward) + flat, forward
        if end == _REMEMBERED:
            stretches = np.zeros(2, np.int64)
            stretches[1] = count
        elif size < MOST_NODES:
            size *= 2
        else:
            return math.nan, forward


@entry
def log_likelihood(system: System, layout: Layout, want_gradient: bool) -> tuple[float, System]:
    """Return the log-likelihood, and its derivative by each field of the system."""
    chain, gradient = new_chain(system, layout), new_gradient(system)
    if not find_mode(system, layout, chain):
        return -math.inf, gradient
    count = system.offset.size
    stretches = plan_stretches(count, chain) if want_gradient else np.empty(0, np.int64)
    value, forward = first_sufficient(system, layout, chain, FEWEST_NODES, stretches)
    if math.isnan(value):
        grid, gradient = run_grid(system, layout, chain, 1.0, want_gradient)
        return grid.value, gradient
    if want_gradient:
        hermite_gradient(system, layout, chain, forward, gradient)
    return value, gradient
