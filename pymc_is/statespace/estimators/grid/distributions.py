"""What a grid with `ALL_ROWS` says of the state at each time, and of each observation's density.

Every time must have a site, observed or not.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Matrix, Vector, entry, part
from pymc_is.native.kernels.rows import zero_rows
from pymc_is.native.kernels.vecmath import exp
from pymc_is.statespace.estimators.grid.arrays import (
    ALL_ROWS,
    DENSITY,
    LATER,
    LOG_WIDTH,
    PREDICTED,
    STATE,
    Grid,
    add_site,
    most_nodes,
    site_table,
)
from pymc_is.statespace.estimators.grid.convolution import (
    divided_differences,
    interpolate,
    normalise,
)
from pymc_is.statespace.gaussian.arrays import Layout, System, time_of

#: A distribution is held as its quantiles at these normal scores, which are also quadrature nodes.
SCORES = np.linspace(-6.4, 6.4, 65)
WEIGHTS = np.exp(-0.5 * SCORES**2) / np.exp(-0.5 * SCORES**2).sum()
#: Which data it is given: the earlier sites, all sites up to its time, or all.
EARLIER, UP_TO_NOW, ALL = range(3)
# A cell is cut into this many pieces, on each of which the log density is taken as a line.
_PIECES = 6
# With this much of its mass on the grid's end nodes, it is still diffuse.
_DIFFUSE = 1e-4


class Laws(NamedTuple):
    """The state's distribution at each time or site. All is NaN where it is still diffuse."""

    mean: NDArray
    sd: NDArray
    nodes: NDArray  # (rows, scores), with the weights `WEIGHTS`

    def at_score(self, score: float) -> NDArray:
        """Return each one's quantile at a normal score."""
        place = np.interp(score, SCORES, np.arange(SCORES.size))
        k = min(int(place), SCORES.size - 2)
        return self.nodes[..., k] + (place - k) * (self.nodes[..., k + 1] - self.nodes[..., k])


def state_laws(system: System, layout: Layout, grid: Grid, given: int) -> Laws:
    """Return a distribution for each site if ``given`` is `EARLIER`, and else one for each time."""
    table = _summaries(system, layout, grid, given, ndtr(SCORES))
    return Laws(table[:, 0], table[:, 1], table[:, 2:])


@part
def _masses(log_f: Vector, log_width: Vector) -> tuple[Vector, float]:
    """Return a density's log masses, and its log integral: NaN if that has no limit."""
    log_mass = np.empty(log_f.size)
    for k in range(log_f.size):
        log_mass[k] = log_f[k] + log_width[k]
    level = normalise(log_mass)
    is_proper = math.exp(log_mass[0]) + math.exp(log_mass[-1]) < _DIFFUSE
    return log_mass, level if is_proper else math.nan


@part
def _describe(x: Vector, log_width: Vector, log_f: Vector, levels: Vector, out: Vector) -> None:
    """Fill the mean, the sd and the quantiles of a density, unless it is improper."""
    log_mass, level = _masses(log_f, log_width)
    if math.isnan(level):
        return
    table, size = divided_differences(x, log_f), (x.size - 1) * _PIECES
    edges, heights, masses = np.empty(size + 1), np.empty(size + 1), np.zeros(size)
    for cell in range(x.size - 1):
        for piece in range(_PIECES + 1):
            i = cell * _PIECES + piece
            edges[i] = min(x[cell] + (x[cell + 1] - x[cell]) * piece / _PIECES, x[cell + 1])
            heights[i] = interpolate(x, table, cell, edges[i])
    for i in range(size + 1):
        heights[i] = exp(heights[i] - level)
    origin, total, mean, square = x[np.argmax(log_mass)], 0.0, 0.0, 0.0
    for cell in range(x.size - 1):
        # Simpson's rule, on each two pieces.
        for i in range(cell * _PIECES, (cell + 1) * _PIECES, 2):
            width = edges[i + 1] - edges[i]
            left, middle, right = heights[i], heights[i + 1], heights[i + 2]
            masses[i] = max(width * (5 * left + 8 * middle - right) / 12, 0.0)
            masses[i + 1] = max(width * (5 * right + 8 * middle - left) / 12, 0.0)
            for k in range(3):
                mass = heights[i + k] * width * (4.0 if k == 1 else 1.0) / 3
                gap = edges[i + k] - origin
                total, mean, square = total + mass, mean + mass * gap, square + mass * gap * gap
    out[0] = origin + mean / total
    out[1] = math.sqrt(max(square / total - (mean / total) ** 2, 0.0))
    i, below, total = 0, 0.0, masses.sum()
    for k in range(levels.size):
        while i < size - 1 and below + masses[i] < levels[k] * total:
            i, below = i + 1, below + masses[i]
        share = min((levels[k] * total - below) / (masses[i] + 1e-300), 1.0)
        rise = math.log((heights[i + 1] + 1e-150) / (heights[i] + 1e-150))
        share = math.log1p(share * math.expm1(rise)) / rise if 1e-6 < abs(rise) < 30 else share
        out[2 + k] = edges[i] + share * (edges[i + 1] - edges[i])


@inline
def _before_sites(grid: Grid, t: int, given: int, work: Matrix) -> tuple[Vector, Vector, Vector]:
    """Return a time's nodes, their log widths, and the log density given the other times.

    That is the `DENSITY` row of ``work``, so `add_site` conditions it.
    """
    table, first, last = grid.table, grid.starts[t], grid.starts[t + 1]
    for j in range(first, last):
        later = table[LATER, j] if given == ALL else 0.0
        work[STATE, j - first], work[DENSITY, j - first] = (
            table[STATE, j],
            table[PREDICTED, j] + later,
        )
    return table[STATE, first:last], table[LOG_WIDTH, first:last], work[DENSITY, : last - first]


@entry
def _summaries(system: System, layout: Layout, grid: Grid, given: int, levels: Vector) -> Matrix:
    sites, length = site_table(system, layout), grid.starts.size - 1
    work, row = zero_rows(ALL_ROWS, most_nodes(grid)), zero_rows(1, most_nodes(grid))
    out = np.full((len(sites) if given == EARLIER else length, 2 + levels.size), math.nan)
    for t in range(length):
        x, log_width, log_f = _before_sites(grid, t, given, work)
        for s in range(layout.starts[t], layout.starts[t + 1]):
            if given == EARLIER:
                _describe(x, log_width, log_f, levels, out[s])
            add_site(layout.value_row, sites, s, x.size, work, row)
        if given != EARLIER:
            _describe(x, log_width, log_f, levels, out[t])
    return out


@entry
def log_densities(system: System, layout: Layout, grid: Grid, given: int) -> Vector:
    """Return log p(y[s] | the `EARLIER` or `ALL` other y). It is NaN if missing or unpredicted."""
    sites = site_table(system, layout)
    work, row = zero_rows(ALL_ROWS, most_nodes(grid)), zero_rows(1, most_nodes(grid))
    out = np.full(len(sites), math.nan)
    for s in range(len(sites)):
        t = time_of(layout, s)
        x, log_width, log_f = _before_sites(grid, t, given, work)
        for other in range(layout.starts[t], layout.starts[t + 1] if given == ALL else s):
            if other != s:
                add_site(layout.value_row, sites, other, x.size, work, row)
        without = _masses(log_f, log_width)[1]
        add_site(layout.value_row, sites, s, x.size, work, row)
        for k in range(x.size):
            log_f[k] += log_width[k]
        out[s] = normalise(log_f) - without if layout.observed[s] else math.nan
    return out
