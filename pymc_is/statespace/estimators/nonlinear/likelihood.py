"""The log-likelihood of one nonlinear state and its gradient."""

import math

import numpy as np

from pymc_is.native.kernels.linking import entry
from pymc_is.native.kernels.rows import padded
from pymc_is.statespace.estimators.grid.arrays import Dynamics, Resolution, Steps, flatten
from pymc_is.statespace.estimators.grid.likelihood import filter_and_smooth
from pymc_is.statespace.estimators.grid.start import settle_start
from pymc_is.statespace.gaussian.arrays import Layout, System, time_of

#: The depth of the likelihood's own rule. Its fineness is 1.
USUAL_DEPTH = 30.0
# A rule that is deeper than this may have more nodes, as its windows are wider.
_DEEP = 36.0


@entry
def new_resolution(steps: Steps, depth: float, fineness: float) -> Resolution:
    """Return a resolution whose most nodes keep the grid within some hundreds of megabytes."""
    most = min(max(1e7 / steps.time.size, 384.0), 1024.0)
    most *= fineness * math.sqrt(max(depth / _DEEP, 1.0))
    return Resolution(depth, fineness, padded(int(most)))


@entry
def to_last_seen(layout: Layout) -> Layout:
    """Drop the times after the last observation. A path that explodes there explains the data."""
    site = layout.observed.size - 1
    while site > 0 and not layout.observed[site]:
        site -= 1
    starts = layout.starts[: time_of(layout, site) + 2]
    return Layout(*layout[:7], starts, *layout[8:])  # type: ignore[arg-type]


@entry
def log_likelihood(
    system: System, layout: Layout, dynamics: Dynamics, want_gradient: bool
) -> tuple[float, System]:
    """Return the log-likelihood, and its derivative by each field of the system."""
    steps = settle_start(flatten(system, to_last_seen(layout), dynamics))
    resolution, guide = new_resolution(steps, USUAL_DEPTH, 1.0), np.zeros((steps.time.size, 3))
    grid, gradient = filter_and_smooth(system, layout, steps, resolution, guide, want_gradient)
    return grid.value, gradient
