"""Trial points of a search. Each is solved, and is kept only if the objective is higher there."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.inference.ascent import reach
from pymc_is.reweighting.bank.bank import Bank
from pymc_is.reweighting.bank.worker import SolveError
from pymc_is.reweighting.common.adaptation import Samples
from pymc_is.reweighting.common.term import Frame
from pymc_is.reweighting.common.trust_region import TrustRegion

#: A step of this length moves the units' log-likelihoods apart by about 1.
SHORTEST = 0.5
# A gain of one standard error. A rough sample cannot tell a smaller one from its own error.
_SLIGHT = 0.5
# The textbook shares of a predicted gain below which a region shrinks, and above which it grows.
_POOR, _GOOD = 0.25, 0.5
_TRIALS = 10


class Point(NamedTuple):
    """Parameters, the objective there, and each term's sample and frame."""

    x: NDArray
    value: float
    solved: list[tuple[Bank, Frame]]


class Step(NamedTuple):
    """What a step gained, its length in standard errors, and the radius for the next."""

    gain: float
    length_in_se: float
    radius: float


def take_step(samples: Samples, region: TrustRegion, radius: float, is_far: bool) -> Step:
    """Shrink the region until a step gains, or widen it while steps gain as predicted.

    A trial takes far fewer solves than an expansion, so one expansion serves several. The
    estimate and the terms' samples are left at the best of them.
    """
    transformed, free = samples.state.objective.parameters.transformed, samples.free
    # Past a factor of 5 in a scale, or half of a number's size, a plateau may lie in wait, unless
    # the objective has yet to move or still follows the model.
    limits = np.where(transformed, np.log(5), reach(samples.state.x, transformed) / 2)
    with samples.centred():
        best = start = _here(samples, samples.height())
    foreseen, has_shrunk, length = 0.0, False, min(region.newton, radius)
    for trial in range(_TRIALS if length > 0 else 0):
        step, predicted = region.step(length)
        step = np.where(transformed & free, np.clip(step, -1, 1), step)
        reached = _try(samples, start, start.x + step, is_far)
        may_grow = reached.value - best.value > _GOOD * (predicted - foreseen) and not has_shrunk
        rise = reached.value - start.value
        is_harmless = rise < 2 * _SLIGHT or abs(rise - predicted) < _POOR * predicted
        may_grow &= is_harmless or all((abs(step) < limits)[~free])
        # Past a length of 1, a population that moves jointly would be off its draws.
        may_grow &= length < 1 or not samples.moves_jointly(is_far)
        if reached.value > best.value:
            best, radius = reached, length
        elif best is not start:
            break
        gain, foreseen = best.value - start.value, max(foreseen, predicted)
        if may_grow and length < region.newton:
            length = min(2 * length, region.newton)
        elif may_grow and gain > predicted + _SLIGHT:
            # The slope flattens more slowly than a parabola's, so the top is further on.
            length *= 2
        elif gain < _POOR * predicted and predicted > _SLIGHT and (has_shrunk or not trial):
            length, has_shrunk = length / 3, True
        else:
            break
    samples.state.x = best.x
    for solves, (sample, frame) in zip(samples.solvers, best.solved, strict=True):
        if sample is not solves.sample:
            solves.term.load(sample)
        solves.term.place(frame)
    gain = best.value - start.value
    length_in_se = np.sqrt(2 * max(gain, foreseen)) if gain else 0.0
    return Step(gain, float(length_in_se), max(radius / 2, SHORTEST) if gain else SHORTEST)


def _here(samples: Samples, value: float) -> Point:
    return Point(samples.state.x, value, [(x.sample, x.term.frame) for x in samples.solvers])


def _try(samples: Samples, start: Point, x: NDArray, is_far: bool) -> Point:
    """Solve at x, and fit the other parameters. The value is -inf if that cannot be done."""
    failed = start._replace(value=-np.inf)
    if any(s.left < s.least + 3 * s.drawn.size for s in samples.solvers):
        return failed
    samples.state.x = x
    try:
        for (_, solves, places), solved in zip(samples.parts, start.solved, strict=True):
            solves.move(*solved, x[places])
        return _here(samples, samples.follow(is_far))
    except SolveError:
        return failed
