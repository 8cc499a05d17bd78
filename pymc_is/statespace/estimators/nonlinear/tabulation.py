"""The state's predicted density and the later data's density, on meshes that cover both.

The filter's evenly spaced nodes cover only what the likelihood needs. Its sums can be taken at any
other point, as in Nyström's method, and that gives the grid from which results are read.
"""

import math

import numpy as np

from pymc_is.native.kernels.linking import Matrix, entry, part
from pymc_is.native.kernels.rows import WIDTH, zero_rows
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vectors import store
from pymc_is.statespace.estimators.grid.arrays import (
    ALL_ROWS,
    LATER,
    LOG_MASS,
    LOG_WIDTH,
    LOW,
    MEAN,
    NOTHING,
    POSTERIOR,
    PREDICTED,
    SD,
    SPACING,
    STATE,
    VAGUE,
    Grid,
    Span,
    Steps,
    most_nodes,
)
from pymc_is.statespace.estimators.grid.mesh import EVERYWHERE, Mesh, new_mesh, place_nodes
from pymc_is.statespace.estimators.grid.start import predict_start, start_window, unlink
from pymc_is.statespace.estimators.grid.transition import LEAST_SD, gaussians, log_sum

# The nodes cover the prediction down to this many logs below its top.
_DEPTH = 30.0
# With more evenly spaced nodes than this, they crowd toward the filtered mode instead.
_MOST_EVEN = 1_500


@part
def _mesh(steps: Steps, grid: Grid, i: int) -> Mesh:
    table, starts, records, _ = grid
    spacing, size = records[i, SPACING], starts[i + 1] - starts[i]
    low, high = records[i, LOW], records[i, LOW] + (size - 1) * spacing
    heaviest = starts[i]
    for j in range(starts[i], starts[i + 1]):
        heaviest = j if table[LOG_MASS, j] > table[LOG_MASS, heaviest] else heaviest
    focus, width = low + (heaviest - starts[i]) * spacing, high - low
    if i == 0 and steps.start_sd != VAGUE:
        ends = start_window(steps, _DEPTH)
        low, high = min(low, ends[0]), max(high, ends[1])
    for j in range(starts[max(i - 1, 0)], starts[i]):
        height = table[LOG_MASS, j] + _DEPTH
        if height > 0:
            reach = table[SD, j] * math.sqrt(2 * height)
            low, high = min(low, table[MEAN, j] - reach), max(high, table[MEAN, j] + reach)
    coarse = spacing if high - low < _MOST_EVEN * spacing else max((high - low) / 200, spacing)
    if coarse > spacing and size > 200:
        # One focus would not resolve a distribution this wide, so only its surroundings thin out.
        return new_mesh((low, high), (focus, spacing), (focus, width), spacing, 1.0)
    return new_mesh((low, high), (focus, spacing), (focus, EVERYWHERE), coarse, 1.0)


@part
def _later(grid: Grid, i: int, size: int, work: Matrix, targets: Matrix) -> None:
    """Fill the log of Σ_k N(u[k]; m, s²) posterior[k] / predicted[k], over the next step."""
    table, starts, records, _ = grid
    first, count, spacing = starts[i + 1], starts[i + 2] - starts[i + 1], records[i + 1, SPACING]
    for k in range(count):
        ratio = math.log(table[POSTERIOR, first + k]) - table[PREDICTED, first + k]
        targets[0, k] = ratio if table[POSTERIOR, first + k] > 0 else NOTHING
        targets[1, k] = records[i + 1, LOW] + k * spacing
    for j in range(size):
        sd, work[LATER, j] = max(work[SD, j], LEAST_SD * spacing), NOTHING
        if work[SD, j] >= 0 and abs(work[MEAN, j]) + sd < math.inf:
            for k in range(0, count, WIDTH):
                store(targets, 2, k, 1 / sd)
            work[LATER, j] = log_sum(targets, 0, count, work[MEAN, j]) - math.log(sd)


@entry
def tabulate(steps: Steps, grid: Grid, is_smoothed: bool) -> Grid:
    """Return a mesh of link(u) for each time. The later data count only if ``is_smoothed``."""
    length, count = steps.time[-1] + 1, steps.time.size
    columns = widest = 0
    for i in range(count):
        if steps.first_site[i + 1] > steps.first_site[i]:
            size = _mesh(steps, grid, i).size
            columns, widest = columns + size, max(widest, size)
    table, starts = np.empty((ALL_ROWS, columns)), np.zeros(length + 1, np.int64)
    work, u, others = (
        zero_rows(ALL_ROWS, widest),
        zero_rows(1, widest),
        zero_rows(3, most_nodes(grid)),
    )
    for i in range(count):
        if steps.first_site[i + 1] == steps.first_site[i]:
            continue
        mesh, t = _mesh(steps, grid, i), steps.time[i]
        place_nodes(mesh, u[0], work[LOG_WIDTH])
        call_row(steps.dynamics.step_row, u, steps.arguments[i], work[MEAN:], mesh.size)
        if i:
            span = Span(grid.starts[i - 1], grid.starts[i], 0.0, grid.records[i, SPACING], 0)
            gaussians(grid.table, span, others)
            for k in range(mesh.size):
                work[PREDICTED, k] = log_sum(others, 0, span.last - span.first, u[0, k])
        else:
            predict_start(steps, mesh.size, work)
        has_later = is_smoothed and i + 1 < count
        if has_later:
            _later(grid, i, mesh.size, work, others)
        j = starts[t]
        for k in range(mesh.size):
            x, slope = work[STATE, k], unlink(work[STATE, k], steps.dynamics)[1]
            # Next to a bound the link rounds several nodes to one state.
            if 0 < slope < math.inf and (j == starts[t] or x > table[STATE, j - 1]):
                table[STATE, j], table[LATER, j] = x, work[LATER, k] if has_later else 0.0
                table[LOG_WIDTH, j] = work[LOG_WIDTH, k] + math.log(slope)
                table[PREDICTED, j] = work[PREDICTED, k] - math.log(slope)
                j += 1
        starts[t + 1] = j
    return Grid(table, starts, np.zeros((0, 0)), grid.value)
