"""A model with one state as a flat chain of sites, so that its recursions need no indexing.

Site s has signal ``loading[s] * x[s]``, where ``x[s] = drift[s] + carry[s] * x[s - 1]`` plus a
shock of variance ``added[s]``. That step is made of all the transitions since the site before, so
a time without sites costs almost nothing, and a later site of the same time changes nothing. The
first site's step begins with the start.
"""

import numpy as np

from pymc_is.native.kernels.jit import borrowing, inline
from pymc_is.native.kernels.linking import Matrix, part
from pymc_is.native.kernels.rows import empty_rows, fill
from pymc_is.statespace.gaussian.arrays import Layout, System, at, length_of

LOADING, CARRY, ADDED, DRIFT = range(4)
#: The variance that stands for a flat start. The recursions never subtract it from anything.
FLAT = 1e100


@inline
def _repeats(system: System, layout: Layout) -> bool:
    """Tell whether every site from the second on has the same step."""
    times = len(system.design), len(system.transition), len(system.noise), len(system.intercept)
    faults = 0
    for t in range(layout.starts.size):
        faults += layout.starts[t] != t
    return max(times) == 1 and not faults and system.offset.size > 1


@inline
def _start(system: System, layout: Layout) -> tuple[float, float, float]:
    """Return the start as a step: its carry, its variance and its drift."""
    variance = system.root[0, 0] ** 2
    for k in range(layout.precision.size):
        variance += system.spread[0, k] ** 2 if layout.precision[k] else FLAT
    return 0.0, variance, system.start[0]


@borrowing
def _then(system: System, t: int, step: tuple[float, float, float]) -> tuple[float, float, float]:
    """Return a step followed by time t's transition."""
    phi, shock = system.transition[at(t, system.transition), 0], 0.0
    for k in range(system.noise.shape[1]):
        shock += system.noise[at(t, system.noise), k] ** 2
    drift = system.intercept[at(t, system.intercept), 0]
    return phi * step[0], phi * phi * step[1] + shock, phi * step[2] + drift


@part
def site_steps(system: System, layout: Layout) -> Matrix:
    """Return the four rows, and after them a step that carries nothing."""
    design, count, repeats = system.design, system.offset.size, _repeats(system, layout)
    steps, step = empty_rows(4, count + 1), _start(system, layout)
    for t in range(2 if repeats else length_of(layout)):
        for s in range(layout.starts[t], layout.starts[t + 1]):
            steps[LOADING, s] = design[at(s, design), 0]
            steps[CARRY, s], steps[ADDED, s], steps[DRIFT, s] = step
            step = 1.0, 0.0, 0.0
        step = _then(system, t, step)
    if repeats:
        for row in range(4):
            fill(steps, row, steps[row, 1])
        steps[CARRY, 0], steps[ADDED, 0], steps[DRIFT, 0] = _start(system, layout)
    steps[CARRY, count] = 0.0
    return steps


@part
def site_steps_pullback(
    system: System, layout: Layout, step_bars: Matrix, gradient: System
) -> None:
    """Reverse `site_steps`. The bars are used up."""
    design, transition, noise, intercept = system[1:5]
    starts, length = layout.starts, length_of(layout)
    if _repeats(system, layout):
        for row in range(4):
            total = 0.0
            for s in range(1, length):
                total += step_bars[row, s]
            step_bars[row, 1] = total
        length = 2
    # What each time's transition is applied to.
    before, step = np.empty((length, 3)), _start(system, layout)
    for t in range(length):
        step = (1.0, 0.0, 0.0) if starts[t + 1] > starts[t] else step
        before[t, 0], before[t, 1], before[t, 2] = step
        step = _then(system, t, step)
    carry_bar = added_bar = drift_bar = 0.0
    for t in range(length - 1, -1, -1):
        if t + 1 < length:
            phi = transition[at(t, transition), 0]
            by_phi = carry_bar * before[t, 0] + drift_bar * before[t, 2]
            gradient.transition[at(t, transition), 0] += by_phi + 2 * phi * added_bar * before[t, 1]
            gradient.intercept[at(t, intercept), 0] += drift_bar
            for k in range(noise.shape[1]):
                gradient.noise[at(t, noise), k] += 2 * noise[at(t, noise), k] * added_bar
            carry_bar, added_bar, drift_bar = phi * carry_bar, phi**2 * added_bar, phi * drift_bar
        for s in range(starts[t + 1] - 1, starts[t] - 1, -1):
            gradient.design[at(s, design), 0] += step_bars[LOADING, s]
            carry_bar = step_bars[CARRY, s] if s else 0.0
            added_bar, drift_bar = step_bars[ADDED, s], step_bars[DRIFT, s]
    gradient.start[0] += drift_bar
    gradient.root[0, 0] += 2 * system.root[0, 0] * added_bar
    for k in range(system.spread.shape[1]):
        gradient.spread[0, k] += 2 * system.spread[0, k] * added_bar
