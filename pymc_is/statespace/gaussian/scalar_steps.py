"""A model with one state as a flat chain of sites, so that its recursions need no indexing.

Site s has signal ``loading[s] * x[s]``, where ``x[s] = drift[s] + carry[s] * x[s - 1]`` plus a
shock of variance ``added[s]``. The first site's step is the start, and a later site of the same
time has a step that changes nothing.
"""

from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Matrix, part
from pymc_is.native.kernels.rows import empty_rows, fill
from pymc_is.statespace.gaussian.arrays import System, at

LOADING, CARRY, ADDED, DRIFT = range(4)


@inline
def _repeats(system: System) -> bool:
    """Tell whether every site from the second on has the same step."""
    times = len(system.design), len(system.transition), len(system.noise), len(system.intercept)
    return max(times) == 1 and system.design.shape[1] == 1 and system.offset.size > 1


@part
def site_steps(system: System) -> Matrix:
    """Return the four rows, and after them a step that carries nothing."""
    design, transition, noise, intercept = system[1:5]
    count, series = system.offset.size, design.shape[1]
    steps = empty_rows(4, count + 1)
    for s in range(2 if _repeats(system) else count):
        t, j = divmod(s, series)
        steps[LOADING, s] = design[at(t, design), j, 0]
        steps[CARRY, s], steps[ADDED, s], steps[DRIFT, s] = 1.0, 0.0, 0.0
        if t and not j:
            steps[CARRY, s] = transition[at(t - 1, transition), 0]
            steps[DRIFT, s] = intercept[at(t - 1, intercept), 0]
            for k in range(noise.shape[1]):
                steps[ADDED, s] += noise[at(t - 1, noise), k] ** 2
    for row in range(4 if _repeats(system) else 0):
        fill(steps, row, steps[row, 1])
    steps[CARRY, 0] = steps[CARRY, count] = 0.0
    steps[ADDED, 0], steps[DRIFT, 0] = system.root[0, 0] ** 2, system.start[0]
    return steps


@part
def site_steps_pullback(system: System, step_bars: Matrix, gradient: System) -> None:
    """Reverse `site_steps`. The bars are used up."""
    design, transition, noise, intercept = system[1:5]
    count, series = system.offset.size, design.shape[1]
    for row in range(4 if _repeats(system) else 0):
        total = 0.0
        for s in range(1, count):
            total += step_bars[row, s]
        step_bars[row, 1] = total
    for s in range(2 if _repeats(system) else count):
        t, j = divmod(s, series)
        gradient.design[at(t, design), j, 0] += step_bars[LOADING, s]
        if t and not j:
            gradient.transition[at(t - 1, transition), 0] += step_bars[CARRY, s]
            gradient.intercept[at(t - 1, intercept), 0] += step_bars[DRIFT, s]
            for k in range(noise.shape[1]):
                size = noise[at(t - 1, noise), k]
                gradient.noise[at(t - 1, noise), k] += 2 * size * step_bars[ADDED, s]
    gradient.start[0] += step_bars[DRIFT, 0]
    gradient.root[0, 0] += 2 * system.root[0, 0] * step_bars[ADDED, 0]
