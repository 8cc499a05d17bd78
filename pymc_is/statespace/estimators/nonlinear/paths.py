"""Paths of u: given the data by backward sampling (Godsill, Doucet and West 2004), or ahead."""

import math

import numpy as np

from pymc_is.native.kernels.linking import Matrix, entry
from pymc_is.native.kernels.normals import fill_normal
from pymc_is.native.kernels.rows import WIDTH, empty_rows, zero_rows
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vectors import exponential, larger, store
from pymc_is.statespace.estimators.grid.arrays import (
    LOG_MASS,
    LOW,
    NOTHING,
    SPACING,
    Grid,
    Span,
    Steps,
    most_nodes,
)
from pymc_is.statespace.estimators.grid.transition import gaussians, log_terms, top_term


@entry
def sample_backward(steps: Steps, grid: Grid, seed: int, out: Matrix) -> None:
    """Fill (times, draws) with u at the last few times.

    A path runs through the nodes, and each point is then spread evenly over its node's cell.
    """
    (table, starts, records, _), most = grid, most_nodes(grid)
    draws, count, skipped = out.shape[1], steps.time.size, steps.time[-1] + 1 - len(out)
    chosen, normals = np.zeros(draws, np.int64), empty_rows(1, draws)
    sources, sums = zero_rows(3, most), empty_rows(most, most)
    for i in range(count - 1, -1, -1):
        if steps.time[i] < skipped:
            break
        size, is_ready = starts[i + 1] - starts[i], np.zeros(most, np.bool_)
        low, spacing = (
            (records[i + 1, LOW], records[i + 1, SPACING]) if i + 1 < count else (0.0, 0.0)
        )
        gaussians(table, Span(starts[i], starts[i + 1], low, spacing, 0), sources)
        for j in range(size if i + 1 == count else 0):
            sources[0, j], sources[2, j] = table[LOG_MASS, starts[i] + j], 0.0
        fill_normal(normals[0], seed, i)
        for d in range(draws):
            k = chosen[d]
            if not is_ready[k]:
                top, is_ready[k] = top_term(sources, 0, size, low + k * spacing), True
                for j in range(0, size, WIDTH):
                    terms = larger(log_terms(sources, j, low + k * spacing) - top, NOTHING)
                    store(sums, k, j, exponential(terms))
                for j in range(1, size):
                    sums[k, j] += sums[k, j - 1]
            level, j = 0.5 * math.erfc(normals[0, d] / math.sqrt(2)) * sums[k, size - 1], 0
            while j < size - 1 and sums[k, j] < level:
                j += 1
            chosen[d], below = j, sums[k, j - 1] if j else 0.0
            # Where the level fell within the node's mass is again uniform.
            within = (level - below) / (sums[k, j] - below + 1e-300) - 0.5
            out[steps.time[i] - skipped, d] = records[i, LOW] + (j + within) * records[i, SPACING]


@entry
def simulate(steps: Steps, shocks: Matrix, seed: int, out: Matrix) -> None:
    """Fill (times, draws) with u at the last few times, from its first row on.

    In discrete time, ``shocks`` has the standardised shock after each of those times.
    """
    draws, skipped = out.shape[1], steps.time[-1] + 1 - len(out)
    work, normals = empty_rows(3, draws), empty_rows(1, draws)
    for d in range(draws):
        work[0, d] = out[0, d]
    for i in range(steps.time.size - 1):
        t = steps.time[i] - skipped
        if t < 0:
            continue
        call_row(steps.dynamics.step_row, work, steps.arguments[i], work, draws)
        fill_normal(normals[0], seed, i)
        for d in range(draws):
            shock = normals[0, d] if steps.dynamics.substeps else shocks[t, d]
            work[0, d] += work[1, d] * shock if work[1, d] >= 0 else math.nan
            out[t + 1, d] = work[0, d]
