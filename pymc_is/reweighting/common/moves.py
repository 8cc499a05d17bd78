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
#: A gain in log-likelihood of four and a half standard errors, which no rough sample can fake.
FAR = 10.0
# A gain of one standard error. A rough sample cannot tell a smaller one from its own error.
_SLIGHT = 0.5
# The textbook shares of a predicted gain below which a region shrinks, and above which it grows.
_POOR, _GOOD = 0.25, 0.5
_TRIALS = 10
# A coordinate is astray if it is this far from a better guess: a factor of 7 in a scale.
_ASTRAY = 2.0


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


class Retries(NamedTuple):
    """The objective when a corner was last tried again, and the plateaus that have been."""

    corner: float
    walked: NDArray[np.bool_]


class Moves:
    """It moves the estimate of a search, with the terms' samples."""

    def __init__(self, samples: Samples) -> None:
        self.samples, self.state, self.free = samples, samples.state, samples.free
        self.parameters = self.state.objective.parameters

    def here(self, value: float) -> Point:
        """Return the present point, at which the objective has some value."""
        solved = [(x.sample, x.term.frame) for x in self.samples.solvers]
        return Point(self.state.x, value, solved)

    def step(self, start: Point, region: TrustRegion, radius: float, is_far: bool) -> Step:
        """Shrink the region until a step gains, or widen it while steps gain as predicted.

        A trial takes far fewer solves than an expansion, so one expansion serves several.
        """
        transformed = self.parameters.transformed
        # Past a factor of 5 in a scale, or half of a number's size, a plateau may lie in wait.
        limits = np.where(transformed, np.log(5), reach(start.x, transformed) / 2)
        best, foreseen, has_shrunk = start, 0.0, False
        length = min(region.newton, radius)
        for trial in range(_TRIALS if length > 0 else 0):
            step, predicted = region.step(length)
            step = np.where(transformed & self.free, np.clip(step, -1, 1), step)
            reached = self._try(start, start.x + step, is_far)
            is_good = reached.value - best.value > _GOOD * (predicted - foreseen)
            if reached.value > best.value:
                best, radius = reached, length
            elif best is not start:
                break
            gain, foreseen = best.value - start.value, max(foreseen, predicted)
            is_safe = (abs(step) < limits)[~self.free].all() or predicted < 2 * _SLIGHT
            # Past a length of 1, a population that moves jointly would be off its draws.
            is_safe &= length < 1 or not self.samples.moves_jointly(is_far)
            if is_good and is_safe and not has_shrunk and length < region.newton:
                length = min(2 * length, region.newton)
            elif is_good and is_safe and not has_shrunk and gain > predicted + _SLIGHT:
                # The slope flattens more slowly than a parabola's, so the top is further on.
                length *= 2
            elif gain < _POOR * predicted and predicted > _SLIGHT and (has_shrunk or not trial):
                length, has_shrunk = length / 3, True
            else:
                break
        self._go_to(best)
        gain = best.value - start.value
        length_in_se = np.sqrt(2 * max(gain, foreseen)) if gain else 0.0
        return Step(gain, float(length_in_se), max(radius / 2, SHORTEST) if gain else SHORTEST)

    def retry(
        self, value: float, se: NDArray, retries: Retries, top: NDArray | None, is_close: bool
    ) -> tuple[Retries, bool]:
        """Try other values for what has gone where no gradient leads back. Tell if any was better.

        While the common parameters are wrong, an sd may go to zero or a correlation to 1. That
        corner is tried again from the ``top`` of a final expansion, or from the start if the
        objective has risen far since it last was. And a common number may drift to a plateau, as a
        rate does whose log is -50. That is tried once, when the search is about to end.
        """
        here = self.here(value)
        start, transformed = self.parameters.start, self.parameters.transformed
        # With a log's error above a half, zero is within two standard errors of the scale.
        is_loose = self.free & transformed & (se > 0.5)
        guesses = [] if top is None else [top]
        guesses += [start] if value > retries.corner + FAR else []
        for guess in guesses:
            is_lost = is_loose & (abs(here.x - guess) > _ASTRAY)
            if is_lost.any() and self.samples.can_afford(6):
                retries = retries._replace(corner=value)
                if self._leave_corner(here, np.where(is_lost, guess, here.x)):
                    return retries, True
                break
        away = abs(here.x - start)
        is_adrift = is_close & ~self.free & ~transformed & (away > _ASTRAY) & (away < 3 * se)
        has_left = self._leave_plateau(here, np.flatnonzero(is_adrift & ~retries.walked))
        return retries._replace(walked=retries.walked | is_adrift), has_left

    def _leave_corner(self, here: Point, x: NDArray) -> bool:
        """Draw for other values of the free parameters, and fit them again from there."""
        sizes = [solves.size for solves in self.samples.solvers]
        try:
            # The two values are on different samples, so both are in error.
            has_risen = self.samples.restart(x) > here.value + 2 * _SLIGHT
        except SolveError:
            has_risen = False
        if not has_risen:
            self._go_to(here)
            for solves, size in zip(self.samples.solvers, sizes, strict=True):
                solves.size = size
        return has_risen

    def _leave_plateau(self, here: Point, coordinates: NDArray[np.intp]) -> bool:
        """Halve the distance of some coordinates from their start, again and again."""
        best, start = here._replace(value=here.value + _SLIGHT), self.parameters.start
        for j in coordinates:
            away = here.x[j] - start[j]
            for halvings in range(1, min(int(np.log2(abs(away))) + 2, _TRIALS)):
                x = here.x.copy()
                x[j] = start[j] + away / 2**halvings
                reached = self._try(here, x, is_far=False, sheared=False)
                best = reached if reached.value > best.value else best
        if coordinates.size:
            self._go_to(best)
        return best.x is not here.x

    def _try(self, start: Point, x: NDArray, is_far: bool, *, sheared: bool = True) -> Point:
        """Solve at x, and fit the other parameters. The value is -inf if that cannot be done."""
        failed = start._replace(value=-np.inf)
        if any(s.left < s.least + 3 * s.drawn.size for s in self.samples.solvers):
            return failed
        self.state.x = x
        try:
            for (_, solves, places), solved in zip(self.samples.parts, start.solved, strict=True):
                solves.move(*solved, x[places], sheared)
            return self.here(self.samples.follow(is_far))
        except SolveError:
            return failed

    def _go_to(self, point: Point) -> None:
        self.state.x = point.x
        for solves, (sample, frame) in zip(self.samples.solvers, point.solved, strict=True):
            solves.term.load(sample)
            solves.term.place(frame)
