"""The state's predicted density and the later data's density, on nodes that cover both laws.

The tape's nodes cover only what the likelihood needs. Its sums can be taken at any other point, as
in Nyström's method, and that gives the `Grid` from which all results of one state are read.
"""

import math

import numpy as np

from pymc_is.native.kernels.linking import Matrix, entry, part
from pymc_is.native.kernels.rows import WIDTH, padded, zero_rows
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vectors import store
from pymc_is.statespace.estimators.nonlinear import arrays
from pymc_is.statespace.estimators.nonlinear.arrays import (
    LOG_MASS,
    LOW,
    MEAN,
    POSTERIOR,
    SD,
    SPACING,
    VAGUE,
    GridTape,
    Steps,
    most_nodes,
)
from pymc_is.statespace.estimators.nonlinear.nodes import DENSITY, NEXT_MEAN, NEXT_SD, X, add_site
from pymc_is.statespace.estimators.nonlinear.start import add_start, start_window, unlink
from pymc_is.statespace.estimators.nonlinear.transition import LEAST_SD, Span, gaussians, log_sum
from pymc_is.statespace.estimators.one_state import grid_filter
from pymc_is.statespace.estimators.one_state.grid_filter import Grid
from pymc_is.statespace.estimators.one_state.grid_nodes import (
    EVERYWHERE,
    NOTHING,
    Mesh,
    new_mesh,
    place_nodes,
)

# The nodes cover the prediction down to this many logs below its top.
_DEPTH = 30.0
# With more evenly spaced nodes than this, they crowd toward the filtered law instead.
_MOST_EVEN = 1_500


@part
def _mesh(steps: Steps, tape: GridTape, i: int) -> Mesh:
    table, starts, records, _ = tape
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
        # One focus would not resolve a law this wide, so only its surroundings are thinned out.
        return new_mesh((low, high), (focus, spacing), (focus, width), spacing, 1.0)
    return new_mesh((low, high), (focus, spacing), (focus, EVERYWHERE), coarse, 1.0)


@part
def _later(tape: GridTape, i: int, size: int, work: Matrix, targets: Matrix, out: Matrix) -> None:
    """Fill the log of Σ_k N(u[k]; m, s²) posterior[k] / predicted[k], over the next step."""
    table, starts, records, _ = tape
    first, count, spacing = starts[i + 1], starts[i + 2] - starts[i + 1], records[i + 1, SPACING]
    for k in range(count):
        ratio = math.log(table[POSTERIOR, first + k]) - table[arrays.PREDICTED, first + k]
        targets[0, k] = ratio if table[POSTERIOR, first + k] > 0 else NOTHING
        targets[1, k] = records[i + 1, LOW] + k * spacing
    for j in range(size):
        sd, out[0, j] = max(work[NEXT_SD, j], LEAST_SD * spacing), NOTHING
        if work[NEXT_SD, j] >= 0 and abs(work[NEXT_MEAN, j]) + sd < math.inf:
            for k in range(0, count, WIDTH):
                store(targets, 2, k, 1 / sd)
            out[0, j] = log_sum(targets, count, work[NEXT_MEAN, j]) - math.log(sd)


@entry
def as_grid(steps: Steps, tape: GridTape, is_smoothed: bool) -> Grid:
    """Return the laws at the observed times. The later data count only if ``is_smoothed``."""
    length, count = steps.time[-1] + 1, steps.time.size
    columns = widest = 0
    for i in range(count):
        if steps.first_site[i + 1] > steps.first_site[i]:
            size = _mesh(steps, tape, i).size
            columns, widest = columns + size, max(widest, size)
    table, starts = np.zeros((6, columns)), np.zeros(length + 1, np.int64)
    work, nodes, row = zero_rows(5, widest), zero_rows(3, widest), zero_rows(1, widest)
    others = zero_rows(3, most_nodes(tape))
    for i in range(count):
        if steps.first_site[i + 1] == steps.first_site[i]:
            continue
        mesh, t = _mesh(steps, tape, i), steps.time[i]
        place_nodes(mesh, nodes[0], nodes[1])
        size = padded(mesh.size)
        for k in range(size):
            work[NEXT_MEAN, k], work[DENSITY, k], nodes[2, k] = nodes[0, k], 0.0, 0.0
        call_row(steps.dynamics.step_row, work, steps.arguments[i], work, size)
        for s in range(steps.first_site[i], steps.first_site[i + 1]):
            add_site(steps.value_row, steps.sites, s, size, work, row)
        if i:
            span = Span(tape.starts[i - 1], tape.starts[i], 0.0, tape.records[i, SPACING], 0)
            gaussians(tape.table, span, others)
            for k in range(mesh.size):
                nodes[2, k] = log_sum(others, span.last - span.first, nodes[0, k])
        else:
            add_start(steps, size, work, X, nodes[2])
        if is_smoothed and i + 1 < count:
            _later(tape, i, mesh.size, work, others, row)
        j = starts[t]
        for k in range(mesh.size):
            x, slope = work[X, k], unlink(work[X, k], steps.dynamics)[1]
            # Next to a bound the link rounds several nodes to one state.
            if 0 < slope < math.inf and (j == starts[t] or x > table[grid_filter.X, j - 1]):
                table[grid_filter.X, j], table[grid_filter.DENSITY, j] = x, work[DENSITY, k]
                table[grid_filter.LOG_WIDTH, j] = nodes[1, k] + math.log(slope)
                table[grid_filter.PREDICTED, j] = nodes[2, k] - math.log(slope)
                table[grid_filter.LATER, j] = row[0, k] if is_smoothed and i + 1 < count else 0.0
                j += 1
        starts[t + 1] = j
    return Grid(table, starts, np.zeros((0, 0)), np.zeros(length), tape.value)
