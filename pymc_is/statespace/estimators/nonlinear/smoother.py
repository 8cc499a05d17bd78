"""The backward pass: each node's posterior mass, the gradient, and windows for another pass.

By Fisher's identity the gradient is the posterior mean of the complete-data score. Here that is
also the exact derivative of the filter's sums, with the nodes held still.
"""

import math

import numpy as np

from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Matrix, entry, part
from pymc_is.native.kernels.rows import WIDTH, padded, zero_rows
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vectors import (
    choose,
    counting,
    exponential,
    larger,
    load,
    logarithm,
    repeated,
    store,
    total,
)
from pymc_is.statespace.estimators.nonlinear.arrays import (
    AT_RISK,
    CUT,
    GUIDE_HIGH,
    GUIDE_LOW,
    GUIDE_NODES,
    IS_OBSERVED,
    LOADING,
    LOG_MASS,
    LOW,
    OFFSET,
    POSTERIOR,
    PREDICTED,
    ROUGHNESS,
    SPACING,
    GridTape,
    Resolution,
    Steps,
)
from pymc_is.statespace.estimators.nonlinear.nodes import rough_support
from pymc_is.statespace.estimators.nonlinear.start import truncation
from pymc_is.statespace.estimators.nonlinear.transition import MASS, Span, pair_banded, pair_in_logs
from pymc_is.statespace.estimators.one_state.grid_nodes import NOTHING
from pymc_is.statespace.gaussian.arrays import Layout, System, at

# A node within this many logs of what was left out is at the edge of the grid.
_EDGE = 4.0
#: With more of the posterior than this at the edges of all steps, the filter runs again.
TOLERATED_RISK = 1e-5


@inline
def _weighted_sum(masses: Matrix, values: Matrix, row: int, size: int) -> float:
    """Return Σ mass × value, to which a node with no mass adds nothing even if its value is NaN."""
    sums = repeated(0.0)
    for k in range(0, size, WIDTH):
        mass = load(masses, MASS, k)
        sums += choose(mass - 1e-100, mass * load(values, row, k), 0.0)
    return total(sums)


@entry
def run_smoother(
    steps: Steps,
    layout: Layout,
    resolution: Resolution,
    tape: GridTape,
    guide: Matrix,
    gradient: System,
) -> None:
    """Fill the tape's posterior and risks. Add to the gradient, unless its arrays are empty."""
    table, starts, records, _ = tape
    sites, arguments, first_site, count = steps.sites, steps.arguments, steps.first_site, len(guide)
    pairs, ratios = zero_rows(3, resolution.most), zero_rows(1, resolution.most)
    nodes, bars = zero_rows(3, resolution.most), zero_rows(3, resolution.most)
    slopes = zero_rows(max(arguments.shape[1], 2 + layout.moving), resolution.most)
    by_offset, by_design, by_transition = gradient[:3]
    by_parameters, series = gradient.parameters, len(sites) // (steps.time[-1] + 1)
    for i in range(count - 1, -1, -1):
        first, size, t = starts[i], starts[i + 1] - starts[i], steps.time[i]
        if i + 1 == count:
            for k in range(0, size, WIDTH):
                store(pairs, MASS, k, exponential(load(table, LOG_MASS, first + k)))
            pairs[MASS, :size] /= pairs[MASS, :size].sum()
        else:
            targets = starts[i + 2] - starts[i + 1]
            span = Span(first, first + size, records[i + 1, LOW], records[i + 1, SPACING], targets)
            if records[i + 1, CUT] > -math.inf:
                pair_banded(table, span, resolution.depth, ratios, pairs)
            else:
                pair_in_logs(table, span, resolution.depth, ratios, pairs)

        floor = -math.inf if guide[i, GUIDE_NODES] else _EDGE - resolution.depth
        cut, at_risk = records[i, CUT], repeated(0.0)
        for k in range(0, size, WIDTH):
            mass, predicted = load(pairs, MASS, k), load(table, PREDICTED, first + k)
            store(table, POSTERIOR, first + k, mass)
            if cut > -math.inf:
                store(ratios, 0, k, choose(mass, mass * exponential(0.0 - predicted), 0.0))
            else:
                store(ratios, 0, k, choose(mass, logarithm(mass) - predicted, NOTHING))
            shortfall = larger(floor - load(table, LOG_MASS, first + k), cut + _EDGE - predicted)
            at_risk += choose(shortfall, mass, 0.0)
        records[i, AT_RISK] = max(total(at_risk), pairs[MASS, 0] + pairs[MASS, size - 1])
        if not by_offset.size:
            continue

        for k in range(0, size, WIDTH):
            u, mass = records[i, LOW] + records[i, SPACING] * (counting() + k), load(pairs, MASS, k)
            store(nodes, 0, k, u)
            store(bars, 0, k, u)
            store(bars, 1, k, load(pairs, 1, k) / mass)
            store(bars, 2, k, load(pairs, 2, k) / mass)
        if i + 1 < count:
            call_row(steps.dynamics.pullback_row, bars, arguments[i], slopes, size)
            for p in range(by_transition.shape[1]):
                by_transition[at(t, by_transition), p] += _weighted_sum(pairs, slopes, p, size)
        x = 0
        if steps.dynamics.lower > -math.inf or steps.dynamics.upper < math.inf:
            call_row(steps.dynamics.step_row, nodes, arguments[i], nodes, size)
            x = 2
        for s in range(first_site[i], first_site[i + 1]):
            if sites[s, IS_OBSERVED]:
                for k in range(0, size, WIDTH):
                    store(slopes, 0, k, sites[s, OFFSET] + sites[s, LOADING] * load(nodes, x, k))
                call_row(layout.gradient_row, slopes, sites[s], slopes, size)
                for k in range(0, size, WIDTH):
                    store(slopes, 0, k, load(slopes, 1, k) * load(nodes, x, k))
                by_design[at(t, by_design), s - t * series, 0] += _weighted_sum(
                    pairs, slopes, 0, size
                )
                by_offset[s] = _weighted_sum(pairs, slopes, 1, size)
                for p in range(layout.moving):
                    by_parameters[p, s] = _weighted_sum(pairs, slopes, 2 + p, size)
        if i == 0:
            _start_gradient(steps, pairs[MASS, :size], nodes[x, :size], gradient)


@inline
def _start_gradient(steps: Steps, masses: Matrix, x: Matrix, gradient: System) -> None:
    _, by_mean, by_sd = truncation(steps)
    gradient.start[0], gradient.root[0, 0] = -by_mean, -by_sd
    for k in range(masses.size):
        z = (x[k] - steps.start_mean) / steps.start_sd if masses[k] else 0.0
        gradient.start[0] += masses[k] * z / steps.start_sd
        gradient.root[0, 0] += masses[k] * (z * z - 1.0) / steps.start_sd


@part
def follow_posterior(tape: GridTape, resolution: Resolution, guide: Matrix) -> bool:
    """Guide the steps whose nodes missed their posterior or were too few. Tell if that can help."""
    table, starts, records, _ = tape
    log_mass, risk, gains = np.empty((1, resolution.most)), 0.0, False
    for i in range(len(guide)):
        risk += records[i, AT_RISK]
        gains |= records[i, ROUGHNESS] > 1.001
    if risk < TOLERATED_RISK and not gains:
        return False
    gains = risk >= TOLERATED_RISK
    for i in range(len(guide)):
        is_rough, size = records[i, ROUGHNESS] > 1.001, starts[i + 1] - starts[i]
        if not (guide[i, GUIDE_NODES] or is_rough or records[i, AT_RISK] > 1e-11):
            continue
        for k in range(size):
            log_mass[0, k] = max(math.log(table[POSTERIOR, starts[i] + k]), NOTHING)
        first, last = rough_support(log_mass, 0, size, resolution.depth)
        first, last = max(first - is_rough, 0), min(last + is_rough, size - 1)
        # Where the posterior is still high at an end, the window grows, by more the higher it is.
        width = max(last - first, size // 2 if min(first, size - 1 - last) == 0 else 0)
        below = width * max(1 + log_mass[0, first] / resolution.depth, 0.0) * 1.5
        above = width * max(1 + log_mass[0, last] / resolution.depth, 0.0) * 1.5
        is_limited = 0 < guide[i, GUIDE_NODES] < resolution.most
        if is_rough and (2 * (last - first + below + above) < size or is_limited):
            gains = True
        elif is_rough and not guide[i, GUIDE_NODES] and records[i, AT_RISK] < 1e-11:
            continue
        guide[i, GUIDE_LOW] = records[i, LOW] + (first - below) * records[i, SPACING]
        guide[i, GUIDE_HIGH] = records[i, LOW] + (last + above) * records[i, SPACING]
        # Many nodes would be wasted on a window that is still on its way.
        is_moving = records[i, AT_RISK] > 1e-3
        guide[i, GUIDE_NODES] = (
            min(padded(max(96, size)), resolution.most) if is_moving else resolution.most
        )
    return gains


@part
def has_exploded(tape: GridTape) -> bool:
    """Tell whether some step's nodes were spread so far that its posterior fell on one of them."""
    table, starts, records, _ = tape
    for i in range(len(records)):
        for j in range(starts[i], starts[i + 1] if records[i, ROUGHNESS] > 1e4 else 0):
            if table[POSTERIOR, j] > 0.5:
                return True
    return False
