"""The log-likelihood of one nonlinear state and its gradient."""

import math

import numpy as np

from pymc_is.native.kernels.linking import entry
from pymc_is.native.kernels.rows import clear, padded
from pymc_is.statespace.estimators.nonlinear.arrays import (
    VAGUE,
    Dynamics,
    GridTape,
    Resolution,
    Steps,
    flatten,
    is_flat,
)
from pymc_is.statespace.estimators.nonlinear.filter import run_filter
from pymc_is.statespace.estimators.nonlinear.smoother import (
    follow_posterior,
    has_exploded,
    run_smoother,
)
from pymc_is.statespace.estimators.nonlinear.start import LOG_ROOT_TAU, settle_start
from pymc_is.statespace.gaussian.arrays import Layout, System, new_gradient

#: The depth of the likelihood's own rule. Its fineness is 1.
DEPTH = 36.0
_PASSES = 14
# Pairs of nodes, some seconds' work, after which a grid that is short of nodes gets no more passes.
_MOST_PAIRS = 5e8


@entry
def new_resolution(steps: Steps, depth: float, fineness: float) -> Resolution:
    """Return a resolution whose most nodes keep the tape within some hundreds of megabytes."""
    most = min(max(1e7 / steps.time.size, 384.0), 1024.0) * fineness * math.sqrt(depth / DEPTH)
    return Resolution(depth, fineness, padded(int(most)))


@entry
def filter_and_smooth(
    steps: Steps, layout: Layout, resolution: Resolution, gradient: System
) -> GridTape:
    """Run both passes, again and again until the nodes cover the posterior."""
    guide, passes = np.zeros((steps.time.size, 3)), 0
    while True:
        tape, passes = run_filter(steps, resolution, guide), passes + 1
        clear(gradient.design)
        clear(gradient.transition)
        if not abs(tape.value) < math.inf:
            return GridTape(tape.table, tape.starts, tape.records, -math.inf)
        run_smoother(steps, layout, resolution, tape, guide, gradient)
        nodes = tape.starts[-1] / len(guide)
        is_futile = nodes > resolution.most / 2 and passes * len(guide) * nodes**2 > _MOST_PAIRS
        if passes == _PASSES or is_futile or not follow_posterior(tape, resolution, guide):
            flat = LOG_ROOT_TAU + math.log(VAGUE) if is_flat(layout.precision) else 0.0
            value = -math.inf if has_exploded(tape) else tape.value + flat
            return GridTape(tape.table, tape.starts, tape.records, value)


@entry
def no_gradient(system: System) -> System:
    """Return a gradient that `run_smoother` leaves alone."""
    return new_gradient(System(system.offset[:0], *system[1:8], np.empty((0, 0))))


@entry
def log_likelihood(
    system: System, layout: Layout, dynamics: Dynamics, want_gradient: bool
) -> tuple[float, System]:
    """Return the log-likelihood, and its derivative by each field of the system."""
    steps = settle_start(flatten(system, layout, dynamics))
    gradient = new_gradient(system) if want_gradient else no_gradient(system)
    value = filter_and_smooth(steps, layout, new_resolution(steps, DEPTH, 1.0), gradient).value
    if value == -math.inf:
        gradient = new_gradient(system)
    return value, gradient
