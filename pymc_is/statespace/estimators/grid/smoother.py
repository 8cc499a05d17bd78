"""The backward pass: each node's posterior mass, and from that the gradient."""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.native.kernels.jit import borrowing
from pymc_is.native.kernels.linking import Matrix, Vector, part
from pymc_is.native.kernels.rows import WIDTH, prefetch, zero_rows
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vecmath import exp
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
from pymc_is.statespace.estimators.grid.arrays import (
    AT_RISK,
    CUT,
    DEPTH,
    IS_OBSERVED,
    LOG_MASS,
    LOW,
    NOTHING,
    POSTERIOR,
    PREDICTED,
    SPACING,
    STATE,
    Grid,
    Span,
    Steps,
    is_linear,
    linear_step,
    most_nodes,
)
from pymc_is.statespace.estimators.grid.convolution import pair_by_convolution
from pymc_is.statespace.estimators.grid.scores import (
    X,
    add_edge_score,
    add_step_score,
    site_score,
    start_score,
)
from pymc_is.statespace.estimators.grid.transition import (
    BAND_ROWS,
    MARGIN,
    MASS,
    U,
    pair_banded,
    pair_in_logs,
)
from pymc_is.statespace.gaussian.arrays import Layout, System, at

# A node within this many logs of what was left out is at the edge of the grid.
_EDGE = 4.0
# Steps between asking memory for their rows and using them.
_AHEAD = 4


class _Scratch(NamedTuple):
    """The memory for one step."""

    pairs: Matrix
    ratios: Matrix  # (1, nodes and margins) of the next step's posterior to its prediction
    bands: Matrix
    nodes: Matrix  # a step row's results
    slopes: Matrix  # those of a pullback row, or of a gradient row
    score: Vector  # a site's
    lines: Matrix  # the grid's table, with a row for each line of the cache


@part
def run_smoother(
    steps: Steps, layout: Layout, grid: Grid, depth: float, gradient: System, want_gradient: bool
) -> None:
    """Fill the grid's posterior and risks, and a new gradient if that is wanted."""
    most, score = most_nodes(grid), np.zeros(2 + layout.moving)
    pairs, ratios = zero_rows(4, most), zero_rows(1, most + 2 * MARGIN)
    slopes = zero_rows(max(steps.arguments.shape[1], score.size), most)
    bands, nodes = zero_rows(BAND_ROWS, most), zero_rows(3, most)
    scratch = _Scratch(pairs, ratios, bands, nodes, slopes, score, grid.table.reshape((-1, WIDTH)))
    _smooth(steps, layout, grid, depth, scratch, gradient, want_gradient)


@borrowing
def _smooth(
    steps: Steps,
    layout: Layout,
    grid: Grid,
    depth: float,
    scratch: _Scratch,
    gradient: System,
    want_gradient: bool,
) -> None:
    (table, starts, records, _), sites = grid, steps.sites
    pairs, ratios, _, nodes, slopes, score, _ = scratch
    by_offset, by_design, by_step, by_parameters = *gradient[:3], gradient.parameters
    for i in range(len(records) - 1, -1, -1):
        size = starts[i + 1] - starts[i]
        prefetch(records, i - _AHEAD)
        prefetch(steps.arguments, i - _AHEAD)
        prefetch(by_step, steps.time[i] - _AHEAD)
        prefetch(sites, steps.first_site[i] - _AHEAD)
        _sum_pairs(steps, grid, i, depth, scratch)
        _keep_posterior(grid, i, pairs, ratios)
        if not want_gradient:
            continue
        _recall_nodes(steps, grid, i, pairs, nodes)
        if i + 1 < len(records):
            add_step_score(steps, i, size, pairs, slopes, by_step)
        for s in range(steps.first_site[i], steps.first_site[i + 1]):
            if sites[s, IS_OBSERVED]:
                site_score(layout.gradient_row, sites[s], size, nodes, pairs, slopes, score)
                if _has_edge(slopes, size):
                    x, posterior = nodes[X, :size], table[POSTERIOR, starts[i] :]
                    add_edge_score(layout, sites[s], x, posterior, slopes[0], score)
                by_design[at(s, by_design), 0] += score[0]
                by_offset[s] = score[1]
                for p in range(layout.moving):
                    by_parameters[p, s] = score[2 + p]
        if i == 0:
            gradient.start[0], gradient.root[0, 0] = start_score(steps, size, nodes, pairs)


@borrowing
def _has_edge(densities: Matrix, size: int) -> bool:
    """Tell whether any log density in the first row is not finite."""
    sums = repeated(0.0)
    for k in range(0, size, WIDTH):
        sums += load(densities, 0, k)
    return not total(sums) > -math.inf


@borrowing
def _sum_pairs(steps: Steps, grid: Grid, i: int, depth: float, scratch: _Scratch) -> None:
    """Sum the posterior of states i and i + 1 over the later one, given its ratios."""
    (table, starts, records, _), (pairs, ratios, bands) = grid, scratch[:3]
    first, last = starts[i], starts[i + 1]
    if i + 1 == len(records):
        mass = 0.0
        for j in range(first, last):
            mass += exp(table[LOG_MASS, j])
        for j in range(first, last):
            pairs[MASS, j - first] = exp(table[LOG_MASS, j]) / mass
        return
    span = Span(first, last, records[i + 1, LOW], records[i + 1, SPACING], starts[i + 2] - last)
    if is_linear(steps):
        pair_by_convolution(table, span, linear_step(steps, i)[2], pairs)
    elif records[i + 1, CUT] > -math.inf:
        pair_banded(table, scratch.lines, span, depth, ratios, bands, pairs)
    else:
        pair_in_logs(table, span, depth, ratios, pairs)


@borrowing
def _keep_posterior(grid: Grid, i: int, pairs: Matrix, ratios: Matrix) -> None:
    """Keep a step's posterior and its risk. Fill its ratios to the prediction, or their logs."""
    table, starts, records, _ = grid
    first, size, at_risk = starts[i], starts[i + 1] - starts[i], repeated(0.0)
    floor, cut = _EDGE - records[i, DEPTH], records[i, CUT]
    for k in range(0, size, WIDTH):
        mass, predicted = load(pairs, MASS, k), load(table, PREDICTED, first + k)
        store(table, POSTERIOR, first + k, mass)
        if cut > -math.inf:
            store(ratios, 0, MARGIN + k, choose(mass, mass * exponential(0.0 - predicted), 0.0))
        else:
            store(ratios, 0, MARGIN + k, choose(mass, logarithm(mass) - predicted, NOTHING))
        shortfall = larger(floor - load(table, LOG_MASS, first + k), cut + _EDGE - predicted)
        at_risk += choose(shortfall, mass, 0.0)
    for k in range(size, size + MARGIN, WIDTH):
        store(ratios, 0, MARGIN + k, 0.0)
    records[i, AT_RISK] = max(total(at_risk), pairs[MASS, 0] + pairs[MASS, size - 1])


@borrowing
def _recall_nodes(steps: Steps, grid: Grid, i: int, pairs: Matrix, nodes: Matrix) -> None:
    """Fill the pairs' row `U`, and the nodes' row `X`."""
    table, starts, records, _ = grid
    size = starts[i + 1] - starts[i]
    for k in range(0, size, WIDTH):
        if is_linear(steps):
            u = load(table, STATE, starts[i] + k)
        else:
            u = records[i, LOW] + records[i, SPACING] * (counting() + k)
        store(pairs, U, k, u)
        store(nodes, X, k, u)
    if steps.dynamics.lower > -math.inf or steps.dynamics.upper < math.inf:
        call_row(steps.dynamics.step_row, pairs, steps.arguments[i], nodes, size)
