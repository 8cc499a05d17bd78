"""The log-likelihood of one nonlinear state and its gradient."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.jit import kernel
from pymc_is.native.linking import entry
from pymc_is.native.rows import clear, padded
from pymc_is.statespace.estimators.nonlinear.arrays import (
    VAGUE,
    Dynamics,
    Rule,
    Steps,
    Tape,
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


@entry
def new_rule(steps: Steps, depth: float, fineness: float) -> Rule:
    """Return a rule whose limit on the nodes keeps the tape within some hundreds of megabytes."""
    most = min(max(1e7 / steps.time.size, 384.0), 1024.0) * fineness * math.sqrt(depth / DEPTH)
    return Rule(depth, fineness, padded(int(most)))


@entry
def filter_and_smooth(steps: Steps, layout: Layout, rule: Rule, gradient: System) -> Tape:
    """Run both passes, again and again until the nodes cover the posterior."""
    guide, passes = np.zeros((steps.time.size, 3)), 0
    while True:
        tape, passes = run_filter(steps, rule, guide), passes + 1
        clear(gradient.design)
        clear(gradient.transition)
        if not abs(tape.value) < math.inf:
            return Tape(tape.table, tape.starts, tape.records, -math.inf)
        run_smoother(steps, layout, rule, tape, guide, gradient)
        if passes == _PASSES or not follow_posterior(tape, rule, guide):
            flat = LOG_ROOT_TAU + math.log(VAGUE) if is_flat(layout.precision) else 0.0
            value = -math.inf if has_exploded(tape) else tape.value + flat
            return Tape(tape.table, tape.starts, tape.records, value)


@entry
def no_gradient(system: System) -> System:
    """Return a gradient that `run_smoother` leaves alone."""
    return new_gradient(System(system.offset[:0], *system[1:8], np.empty((0, 0))))


@kernel
def nonlinear_log_likelihood(
    value_row: int,
    gradient_row: int,
    step_row: int,
    pullback_row: int,
    offset: NDArray,
    design: NDArray,
    transition: NDArray,
    noise: NDArray,
    intercept: NDArray,
    start: NDArray,
    root: NDArray,
    spread: NDArray,
    parameters: NDArray,
    observed: NDArray,
    precision: NDArray,
    moving: int,
    bounds: NDArray,
    substeps: int,
    want_gradient: bool,
) -> tuple[Any, ...]:
    """Return the log-likelihood, and its derivative by each field of `System`."""
    # Copies are writable, so that every kernel is compiled for one kind of array.
    system = System(
        offset.copy(), design.copy(), transition.copy(), noise.copy(), intercept.copy(),
        start.copy(), root.copy(), spread.copy(), parameters.copy(),
    )  # fmt: skip
    unused = np.empty(0, np.int64)
    layout = Layout(
        value_row, gradient_row, 0, 0, 0, moving, observed.copy(),
        unused, unused, unused, unused, unused, precision.copy(),
    )  # fmt: skip
    dynamics = Dynamics(step_row, pullback_row, bounds[0], bounds[1], substeps)
    steps = settle_start(flatten(system, layout, dynamics))
    gradient = new_gradient(system) if want_gradient else no_gradient(system)
    value = filter_and_smooth(steps, layout, new_rule(steps, DEPTH, 1.0), gradient).value
    if value == -math.inf:
        gradient = new_gradient(system)
    return (value, *gradient[:])
