"""The log-likelihood of one state and its gradient, by the cheapest rule that is accurate.

The grid filter is compiled only if a model turns out to need it.
"""

import math

from pymc_is.native.kernels.linking import entry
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
    new_forward_pass,
)
from pymc_is.statespace.estimators.one_state.hermite_smoother import hermite_gradient
from pymc_is.statespace.estimators.one_state.on_grid import run_grid
from pymc_is.statespace.gaussian.arrays import Layout, System, new_gradient
from pymc_is.statespace.gaussian.chain import FLAT_CONSTANT, Chain, new_chain
from pymc_is.statespace.sites.chain_mode import find_mode


@entry
def first_sufficient(
    system: System, layout: Layout, chain: Chain, size: int, keep: bool
) -> tuple[float, ForwardPass]:
    """Run the Hermite filter, doubling its nodes from ``size``. The value is NaN if none suffice.

    A short series gets a tighter tolerance, because more nodes cost it little.
    """
    count = system.offset.size
    tolerance = min(max(1e-9 * count, 2e-7), 1e-6)
    apart = 0.0
    for s in range(count):
        if chain.other_mode[s]:
            apart = max(apart, abs(chain.other_mode[s]) / math.sqrt(chain.variance[s]))
    while True:
        forward, value = new_forward_pass(count, layout.moving, chain, size, keep), math.nan
        # The nodes must reach past any second mode, or they would not even show it.
        if apart + 4.0 < min(forward.basis[NODES, size // 2 - 1], FURTHEST):
            value = hermite_forward(system, layout, chain, forward, tolerance)
        if not math.isnan(value) or size >= MOST_NODES:
            return value + (FLAT_CONSTANT if is_flat(layout.precision) else 0.0), forward
        size *= 2


@entry
def log_likelihood(system: System, layout: Layout, want_gradient: bool) -> tuple[float, System]:
    """Return the log-likelihood, and its derivative by each field of the system."""
    chain, gradient = new_chain(system, layout), new_gradient(system)
    if not find_mode(system, layout, chain):
        return -math.inf, gradient
    value, forward = first_sufficient(system, layout, chain, FEWEST_NODES, want_gradient)
    if math.isnan(value):
        grid, gradient = run_grid(system, layout, chain, 1.0, want_gradient)
        return grid.value, gradient
    if want_gradient:
        hermite_gradient(system, layout, chain, forward, gradient)
    return value, gradient
