"""The log-likelihood and its gradient, from as many passes as the nodes need."""

import math

from pymc_is.native.kernels.linking import Matrix, entry, part
from pymc_is.statespace.estimators.grid.arrays import (
    POSTERIOR,
    ROUGHNESS,
    Grid,
    Resolution,
    Steps,
    is_flat,
    is_linear,
)
from pymc_is.statespace.estimators.grid.filter import run_filter
from pymc_is.statespace.estimators.grid.mesh import guide_meshes
from pymc_is.statespace.estimators.grid.smoother import run_smoother
from pymc_is.statespace.estimators.grid.start import LOG_ROOT_TAU
from pymc_is.statespace.estimators.grid.windows import guide_windows
from pymc_is.statespace.gaussian.arrays import Layout, System, new_gradient

# No choice of units gives a step so low a log density. Parameters that do are absurd, and a few
# passes are enough to say so. They leave the value too low if anything, and its risk shows that.
_ABSURD, _PASSES_IF_ABSURD = -1e3, 3


@entry
def filter_and_smooth(
    system: System,
    layout: Layout,
    steps: Steps,
    resolution: Resolution,
    guide: Matrix,
    want_gradient: bool,
) -> tuple[Grid, System]:
    """Run both passes until the nodes cover and resolve the posterior. The guide is used up."""
    passes = 0
    while True:
        grid, gradient = run_filter(steps, resolution, guide), new_gradient(system)
        if not abs(grid.value) < math.inf:
            break
        run_smoother(steps, layout, grid, resolution.depth, gradient, want_gradient)
        passes += 1
        if is_linear(steps):
            goes_on, resolution = guide_meshes(grid, resolution, guide, passes)
        else:
            goes_on = guide_windows(grid, resolution, guide, passes)
        if not goes_on or (passes >= _PASSES_IF_ABSURD and grid.value < _ABSURD * len(guide)):
            break
    if not abs(grid.value) < math.inf or _has_exploded(grid):
        return Grid(grid.table, grid.starts, grid.records, -math.inf), new_gradient(system)
    # A flat start has a density of 1, and not that of the wide Gaussian that stands for it.
    flat = LOG_ROOT_TAU + math.log(steps.start_sd) if is_flat(layout.precision) else 0.0
    return Grid(grid.table, grid.starts, grid.records, grid.value + flat), gradient


@part
def _has_exploded(grid: Grid) -> bool:
    """Tell whether some step's nodes were spread so far that its posterior fell on one of them."""
    table, starts, records, _ = grid
    for i in range(len(records)):
        for j in range(starts[i], starts[i + 1] if records[i, ROUGHNESS] > 1e4 else 0):
            if table[POSTERIOR, j] > 0.5:
                return True
    return False
