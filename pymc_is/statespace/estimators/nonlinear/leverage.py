"""The log-likelihood of a linear state with leverage, by the Hermite filter or else on the grid.

Given the returns, the step to site s is x[s] = drift + φ x[s - 1] + L exp(-signal[s - 1] / 2) +
N(0, q). That is so nearly a line that the chain of its tangents is close to the posterior. Each
time has a row of `System.transition`, and at most one site.
"""

import math

import numpy as np

from pymc_is.native.kernels.linking import Matrix, Vector, entry, part
from pymc_is.native.kernels.rows import assign, empty_rows, zero_rows
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vecmath import exp, log
from pymc_is.observations.sites import density_arguments
from pymc_is.statespace.estimators.grid.arrays import Dynamics, is_flat
from pymc_is.statespace.estimators.nonlinear.likelihood import log_likelihood
from pymc_is.statespace.estimators.one_state.hermite_basis import FEWEST_NODES, NODES
from pymc_is.statespace.estimators.one_state.hermite_filter import hermite_value
from pymc_is.statespace.estimators.one_state.hermite_smoother import hermite_gradient
from pymc_is.statespace.estimators.one_state.levered_steps import (
    MOST_LEVERED,
    levered_backward,
    levered_forward,
    new_levered_pass,
)
from pymc_is.statespace.gaussian.arrays import Layout, System, length_of, new_gradient
from pymc_is.statespace.gaussian.chain import FLAT_CONSTANT, Chain, new_chain
from pymc_is.statespace.gaussian.scalar_steps import ADDED, CARRY, DRIFT, LOADING
from pymc_is.statespace.model.steps import DEVIATION, INTERCEPT, PHI, RHO, SIGMA
from pymc_is.statespace.sites.chain_newton import (
    LEVER,
    LEVERED_ROWS,
    OWN_CARRY,
    OWN_DRIFT,
    NewtonState,
    climb,
    new_search,
)

# The roughness allowed for each site, and for a short or a long series. The last is the risk that
# the grid allows.
_ROUGHNESS, _LEAST_ROUGHNESS, _MOST_ROUGHNESS = 2e-9, 2e-7, 1e-5


@part
def _without_levers(system: System) -> System:
    """Return the linear system that is left. The root holds the whole of a start's sd."""
    given, rows = system.transition, np.empty((3, len(system.transition), 1))
    for t in range(len(given)):
        rest = math.sqrt((1 - given[t, RHO]) * (1 + given[t, RHO]))
        rows[0, t, 0], rows[1, t, 0] = given[t, PHI], given[t, SIGMA] * rest
        rows[2, t, 0] = given[t, INTERCEPT]
    spread = np.zeros(system.spread.shape)
    return System(*system[:2], rows[0], rows[1], rows[2], *system[5:7], spread, system.parameters)


@part
def _carried_levers(given: Matrix, layout: Layout) -> Vector:
    """Return the L that reaches each time. Over a time with no return it only decays."""
    levers, lever = np.zeros(length_of(layout)), 0.0
    for t in range(levers.size - 1):
        own = given[t, SIGMA] * given[t, RHO] * given[t, DEVIATION]
        lever = own if layout.starts[t + 1] > layout.starts[t] else given[t, PHI] * lever
        levers[t + 1] = lever
    return levers


@part
def _with_levers(chain: Chain, layout: Layout, levers: Vector) -> Chain:
    """Return a chain whose steps have the `LEVERED_ROWS`."""
    steps = zero_rows(LEVERED_ROWS, chain.steps.shape[1])
    for row in range(len(chain.steps)):
        assign(steps, row, 1.0, chain.steps, row)
    assign(steps, OWN_DRIFT, 1.0, steps, DRIFT)
    assign(steps, OWN_CARRY, 1.0, steps, CARRY)
    for t in range(levers.size):
        for s in range(layout.starts[t], layout.starts[t + 1]):
            steps[LEVER, s] = levers[t]
    return Chain(steps, *chain[1:])


@part
def _far_mass(
    system: System, layout: Layout, chain: Chain, search: NewtonState, reach: float
) -> float:
    """Bound the posterior's mass where a return's term outweighs the state, past ``reach`` sds.

    A second mode may lie there, of which the nodes show no sign: the volatility did not rise before
    a large return, but jumped because of it. The later data are taken to favour that all they can.
    """
    steps, count, (path, _, density, _) = chain.steps, system.offset.size, search
    arguments, far = density_arguments(system.parameters), empty_rows(1, count)
    precision, signal, variance = np.empty(count), arguments[0], 0.0
    loading, lever, pull, rate = steps[LOADING], steps[LEVER, 1:], chain.pull[1:], chain.rate[1:]
    for s in range(count):
        variance = steps[CARRY, s] ** 2 * variance + steps[ADDED, s]
        precision[s], variance = 1 / variance, variance / (1 + chain.curvature[s] * variance)
    for s in range(count):
        sd = math.sqrt(loading[s] ** 2 * chain.variance[s])
        lowest = system.offset[s] + loading[s] * chain.mean[s] - reach * sd
        signal[s] = min(2 * log(abs(0.5 * loading[s] * lever[s])), lowest)
    call_row(layout.value_across, arguments, precision, far, count)
    mass = 0.0
    for s in range(count - 1):
        # The prediction's log density has the slope -pull at the mean.
        gap = (signal[s] - system.offset[s]) / loading[s] - path[s]
        height = far[0, s] - density[s] - gap * (chain.pull[s] + 0.5 * precision[s] * gap)
        own = exp(height + 0.5 * pull[s] ** 2 / rate[s])
        mass += own if own > 0 else 0.0
    return mass


@part
def _gradient(
    system: System, layout: Layout, by: System, by_lever: Vector, levers: Vector
) -> System:
    """Reverse `_without_levers` and `_carried_levers`, given the derivatives by each site's L."""
    given, by_step = system.transition, np.zeros(system.transition.shape)
    starts, bar = layout.starts, 0.0
    for t in range(length_of(layout) - 2, -1, -1):
        bar = by_lever[starts[t + 1]] if starts[t + 2] > starts[t + 1] else bar
        own = bar if starts[t + 1] > starts[t] else 0.0
        sigma, rho, deviation = given[t, SIGMA], given[t, RHO], given[t, DEVIATION]
        rest, noise, passed = math.sqrt(1 - rho * rho), by.noise[t, 0], bar - own
        by_step[t, INTERCEPT] = by.intercept[t, 0]
        by_step[t, PHI] = by.transition[t, 0] + passed * levers[t]
        by_step[t, SIGMA] = noise * rest + own * rho * deviation
        by_step[t, RHO] = sigma * (own * deviation - noise * rho / rest)
        by_step[t, DEVIATION], bar = own * sigma * rho, passed * given[t, PHI]
    unread = np.zeros(system.noise.shape), np.zeros(system.intercept.shape)
    return System(by.offset, by.design, by_step, *unread, *by[5:])


@entry
def levered_likelihood(
    system: System, layout: Layout, dynamics: Dynamics, want_gradient: bool
) -> tuple[float, System]:
    """Return the log-likelihood, and its derivative by each field of the system."""
    count, linear = system.offset.size, _without_levers(system)
    line, levers = new_chain(linear, layout), _carried_levers(system.transition, layout)
    chain, size = _with_levers(line, layout, levers), FEWEST_NODES
    for s in range(count):
        chain.variance[s] = 1e-6
    search = new_search(count, line.steps)
    is_found = abs(climb(system, layout, chain, search)) < math.inf
    tolerance = min(max(_ROUGHNESS * count, _LEAST_ROUGHNESS), _MOST_ROUGHNESS)
    while is_found and size <= MOST_LEVERED:
        levered = new_levered_pass(count, layout.moving, chain, size, count * want_gradient)
        reach = levered.forward.basis[NODES, size // 2 - 1]
        left = tolerance - _far_mass(system, layout, chain, search, reach)
        if left > 0 and levered_forward(system, layout, chain, levered, left):
            flat = FLAT_CONSTANT if is_flat(layout.precision) else 0.0
            value = hermite_value(count, chain, levered.forward) + flat
            if not want_gradient:
                return value, new_gradient(system)
            by, by_lever = new_gradient(linear), np.zeros(count)
            levered_backward(count, chain, levered, by_lever)
            hermite_gradient(linear, layout, line, levered.forward, by)
            return value, _gradient(system, layout, by, by_lever, levers)
        size *= 2
    return log_likelihood(system, layout, dynamics, want_gradient)
