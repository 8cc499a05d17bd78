"""The forward pass. On nodes u[k] of width h[k], each step's masses come from the step before's:

    mass[k] ∝ h[k] p(y | u[k]) Σ_j mass[j] N(u[k]; m[j], s[j]²).

The likelihood is the product of the sums that normalise them. A step is worked out in a small
table, ``work``, and then copied to the grid's.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_is.native.kernels.jit import borrowing, inline
from pymc_is.native.kernels.linking import Matrix, entry, part
from pymc_is.native.kernels.rows import WIDTH, empty_rows, padded, prefetch, zero_rows
from pymc_is.native.kernels.uncounted import uncounted
from pymc_is.native.kernels.vecmath import exp
from pymc_is.native.kernels.vectors import (
    choose,
    larger,
    largest,
    load,
    magnitude,
    repeated,
    root_of_size,
    store,
)
from pymc_is.statespace.estimators.grid.arrays import (
    ALL_ROWS,
    CUT,
    DENSITY,
    DEPTH,
    EVEN_ROWS,
    LEVEL,
    LOG_MASS,
    LOG_WIDTH,
    LOST,
    LOW,
    MEAN,
    NOTHING,
    PREDICTED,
    ROUGHNESS,
    SD,
    SPACING,
    Grid,
    Nodes,
    Reach,
    Resolution,
    Span,
    Steps,
    Window,
    is_linear,
    linear_step,
    log_density_at,
    spacing_of,
)
from pymc_is.statespace.estimators.grid.convolution import predict_by_convolution
from pymc_is.statespace.estimators.grid.edges import weigh_edges
from pymc_is.statespace.estimators.grid.mesh import choose_mesh, place_on_mesh
from pymc_is.statespace.estimators.grid.start import LOG_ROOT_TAU, predict_start, start_window
from pymc_is.statespace.estimators.grid.transition import (
    BAND_ROWS,
    LEAST_SD,
    MARGIN,
    predict_banded,
    predict_in_logs,
)
from pymc_is.statespace.estimators.grid.windows import first_nodes, place_evenly, revise, support

_ATTEMPTS = 60
# A state this large has exploded.
_HUGE = 1e100
# The numbers in a page of memory, and in a row of the usual size.
_PAGE, _STAGGER = 512, 72


class _Scratch(NamedTuple):
    """The memory for one step."""

    work: Matrix  # (`ALL_ROWS`, nodes)
    rows: Matrix  # (`BAND_ROWS`, nodes)
    sums: Matrix  # (8, nodes and margins)


@entry
def run_filter(steps: Steps, resolution: Resolution, guide: Matrix) -> Grid:
    """Return the grid with the log-likelihood. ``guide`` (steps, 3) is for `mesh` or `windows`."""
    none = Grid(np.empty((0, 0)), np.zeros(2, np.int64), np.empty((0, 8)), 0.0)
    return resume_filter(steps, resolution, guide, none, 0)


@entry
def resume_filter(steps: Steps, resolution: Resolution, guide: Matrix, known: Grid, k: int) -> Grid:
    """Run the filter. If step k of the grid ``known`` has nodes, it stands for the first step."""
    count, rows = len(guide), ALL_ROWS if is_linear(steps) else EVEN_ROWS
    size = known.starts[k + 1] - known.starts[k]
    most, starts = max(resolution.most, size), np.zeros(count + 1, np.int64)
    grid = Grid(empty_rows(rows, 64 * count + most), starts, zero_rows(count, 8), -math.inf)
    scratch, (low, high) = _new_scratch(most), start_window(steps, resolution.depth)
    reach, nodes = Reach(low, high, math.inf), Nodes(Window(low, high, 64), 0.0, 0.0, 0.0, False)
    value, steps, guide = LOG_ROOT_TAU, uncounted(steps), uncounted(guide)
    if size:
        nodes, value = _load(known, k, scratch.work)
        reach = _keep(scratch.work, nodes, resolution.depth, grid, 0)
    for i in range(1 if size else 0, count):
        if not reach.high > reach.low:
            return grid
        if is_linear(steps):
            mesh = choose_mesh(steps, resolution, guide, i, reach)
            if mesh.size > scratch.rows.shape[1] - 2 * MARGIN:
                scratch = _new_scratch(2 * mesh.size)
            nodes = place_on_mesh(steps, i, mesh, scratch.work)
        else:
            nodes = first_nodes(resolution, guide, i, reach, nodes)
        views = uncounted(scratch)
        nodes, top = _settle(steps, resolution, guide, uncounted(grid), i, reach, nodes, views)
        if not top > 0.1 * NOTHING:
            return grid
        if starts[i] + nodes.window.size > grid.table.shape[1]:
            grid = _grown(grid, i, nodes.window.size)
        reach = _keep(views.work, nodes, resolution.depth, uncounted(grid), i)
        value += top + math.log(spacing_of(nodes.window)) - LOG_ROOT_TAU
        grid.records[i, LEVEL] = value
    mass = 0.0
    for j in range(starts[count - 1], starts[count]):
        mass += exp(grid.table[LOG_MASS, j])
    return Grid(grid.table, starts, grid.records, value + math.log(mass))


@part
def _load(grid: Grid, i: int, work: Matrix) -> tuple[Nodes, float]:
    """Copy a step's nodes to ``work``. Return them, and the log of what scales their sum to 1."""
    (table, starts, records, _), mass = grid, 0.0
    size, low = starts[i + 1] - starts[i], records[i, LOW]
    for k in range(size):
        mass += exp(table[LOG_MASS, starts[i] + k])
        for row in range(len(table)):
            work[row, k] = table[row, starts[i] + k]
    window = Window(low, low + (size - 1) * records[i, SPACING], size)
    nodes = Nodes(window, records[i, DEPTH], records[i, CUT], records[i, ROUGHNESS], False)
    return nodes, -math.log(mass)


@part
def _new_scratch(most: int) -> _Scratch:
    # Rows that start a whole number of pages apart would contend for the same places in the cache.
    length = most + 2 * MARGIN + (_STAGGER - most - 2 * MARGIN) % _PAGE
    rows, sums = empty_rows(BAND_ROWS, length), empty_rows(WIDTH, length)
    return _Scratch(zero_rows(ALL_ROWS, length), rows, sums)


@borrowing
def _settle(
    steps: Steps,
    resolution: Resolution,
    guide: Matrix,
    grid: Grid,
    i: int,
    reach: Reach,
    nodes: Nodes,
    scratch: _Scratch,
) -> tuple[Nodes, float]:
    """Work out a step's masses. Return the nodes that hold them, and the log of the largest.

    Only even nodes are found by trial. A mesh is known to fit beforehand.
    """
    prefetch(steps.arguments, i + 2)
    prefetch(steps.sites, steps.first_site[i] + 2)
    top = 0.0
    for attempt in range(_ATTEMPTS):
        if not is_linear(steps):
            place_evenly(steps, i, nodes.window, scratch.work)
        _predict(steps, i, grid, nodes, scratch)
        top, _ = tops = _condition(steps, i, nodes.window, scratch)
        if is_linear(steps) or attempt + 1 == _ATTEMPTS:
            break
        nodes, is_settled = revise(nodes, scratch.work, tops, reach, resolution, guide, i)
        if is_settled:
            break
    return nodes, top


@borrowing
def _predict(steps: Steps, i: int, grid: Grid, nodes: Nodes, scratch: _Scratch) -> None:
    """Fill the log of the predicted density, times √2π after the start."""
    (table, starts, _, _), (work, rows, sums), window = grid, scratch, nodes.window
    span = Span(starts[max(i - 1, 0)], starts[i], window.low, spacing_of(window), window.size)
    if i == 0:
        predict_start(steps, window.size, work)
    elif is_linear(steps):
        predict_by_convolution(table, span, linear_step(steps, i - 1), work)
    elif nodes.cut > -math.inf:
        predict_banded(table, span, nodes.depth, rows, sums, work)
    else:
        predict_in_logs(table, span, rows, work)


@borrowing
def _condition(steps: Steps, i: int, window: Window, scratch: _Scratch) -> tuple[float, float]:
    """Fill the filtered log masses, less their top. Return that top, and the density's own."""
    work, size = scratch.work, window.size
    log_density_at(steps, i, size, work, scratch.rows)
    if not is_linear(steps):
        weigh_edges(steps, i, window, work)
    tops = densities = repeated(-math.inf)
    for k in range(0, size, WIDTH):
        density = load(work, DENSITY, k)
        log_mass = density + load(work, PREDICTED, k) + load(work, LOG_WIDTH, k)
        store(work, LOG_MASS, k, log_mass)
        tops, densities = larger(log_mass, tops), larger(density, densities)
    top = largest(tops)
    for k in range(0, size, WIDTH):
        store(work, LOG_MASS, k, load(work, LOG_MASS, k) - top)
    return top, largest(densities)


@part
def _grown(grid: Grid, i: int, coming: int) -> Grid:
    """Return the grid with room for step i's nodes, and for more at the rate so far."""
    table, starts, records, value = grid
    filled, factor = starts[i], min(4.0, 1.05 * len(records) / (i + 1))
    wider = empty_rows(len(table), int(factor * (filled + coming)) + 2 * coming)
    for row in range(len(table)):
        for j in range(0, filled, WIDTH):
            store(wider, row, j, load(table, row, j))
    return Grid(wider, starts, records, value)


@part
def _keep(work: Matrix, nodes: Nodes, depth: float, grid: Grid, i: int) -> Reach:
    """Copy the nodes that hold the mass to the grid, and return their reach down to a depth."""
    (table, starts, records, _), size = grid, nodes.window.size
    first, last = support(work, LOG_MASS, size, nodes.depth)
    length = max(padded(last + 1 - first), 2 * WIDTH)
    first = min(max(first - (length - last + first) // 2, 0), size - length)
    starts[i + 1], spacing = starts[i] + length, spacing_of(nodes.window)
    for k in range(size, size + 2):
        work[MEAN, k] = 2 * work[MEAN, k - 1] - work[MEAN, k - 2]
    # The last state takes no step, so none of its nodes is lost.
    for k in range(0, size + 1 if i + 1 == len(records) else 0, WIDTH):
        store(work, MEAN, k, 0.0)
        store(work, SD, k, 1.0)
    lows = highs = lost = repeated(-math.inf)
    precision = repeated(0.0)
    for k in range(first, first + length, WIDTH):
        (valid, mean, sd), log_mass = _steps_from(work, k), load(work, LOG_MASS, k)
        lost = larger(choose(0.0 - larger(valid, -1.0), log_mass, -math.inf), lost)
        log_mass, j = choose(valid, log_mass, NOTHING), starts[i] + k - first
        store(table, LOG_MASS, j, log_mass)
        store(table, PREDICTED, j, load(work, PREDICTED, k))
        store(table, MEAN, j, mean)
        store(table, SD, j, sd)
        for row in range(EVEN_ROWS, len(table)):
            store(table, row, j, load(work, row, k))
        height = log_mass + depth
        radius = sd * root_of_size(2.0 * height)
        lows = larger(choose(height, radius - mean, -math.inf), lows)
        highs = larger(choose(height, mean + radius, -math.inf), highs)
        precision = larger(height / (sd * sd), precision)
    records[i, LOW], records[i, SPACING] = nodes.window.low + first * spacing, spacing
    records[i, DEPTH], records[i, CUT] = nodes.depth, nodes.cut
    records[i, ROUGHNESS], records[i, LOST] = nodes.roughness, largest(lost)
    return Reach(-largest(lows), largest(highs), math.sqrt(depth / largest(precision)))


@inline
def _steps_from(work: Matrix, k: int) -> tuple[Any, Any, Any]:
    """Return a positive number for each of eight nodes whose step is valid, its mean and its sd."""
    mean, sd = load(work, MEAN, k), load(work, SD, k)
    valid = choose(sd + 1e-300, _HUGE - magnitude(mean) - sd, -1.0)
    # Too few nodes would leave holes between the means, unless the Gaussians widen to meet.
    # That is only sound where the mean is nearly a line.
    gap = load(work, MEAN, k + 1) - mean
    bend = load(work, MEAN, k + 2) - load(work, MEAN, k + 1) - gap
    least = choose(0.3 * magnitude(gap) - magnitude(bend), LEAST_SD * magnitude(gap), 0.0)
    sd = larger(least, larger(sd, 1e-11 * magnitude(mean) + 1e-100))
    return valid, choose(valid, mean, 0.0), choose(valid, sd, 1.0)
