"""Following a profile outwards from a top, by a predictor and a corrector.

For a quantity g and any target t, the maximum of ℓ(x) − K (g(x) − t)² / 2 lies on the profile of
g. So one unconstrained climb corrects a prediction, whatever the transforms.

The slope in a transformed coordinate vanishes at its bound, so no climb would come back from one.
As in an interior-point method, a slight pull inwards holds each at the edge of its plateau. That
also keeps climbs from the far end of a ridge, where a model is slow and then overflows.
"""

from collections.abc import Sequence
from itertools import product
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.inference.ascent import Function, climb, measure_information, position
from pymc_is.inference.objective import Objective
from pymc_is.inference.optimum import Optimum
from pymc_is.inference.solved import SolvedObjective, axes_of

# K, times the square of a stride. A point then falls short of its target by a hundredth of that.
_STIFFNESS = 400.0
# The pull's slope. It costs about as much log-likelihood, or a thousandth of a standard error.
_PULL = 0.002
_MOST_STRIDES, _MOST_CLIMBS, _MOST_VAGUE = 40, 5, 3
#: A point higher than a top by less than this moves no end by a hundredth of a standard error.
HIGHER = 0.01
#: A profile has levelled off if it stays level over so many strides.
SPAN = 3
# The logit of a thousandth from a bound, and the logarithm of ten million.
_NEAR_BOUND, _FAR = 7.0, 16.0


class Quantity(NamedTuple):
    """What a profile raises. ``axis`` is set if it is a coordinate, with either sign."""

    function: Function
    axis: int | None

    @classmethod
    def coordinate(cls, axis: int, side: int, size: int) -> "Quantity":
        slope = side * (np.arange(size) == axis) * 1.0
        return cls(lambda x: (side * x[axis], slope), axis)

    def __call__(self, x: NDArray) -> float:
        return float(self.function(x)[0])


class Point(NamedTuple):
    """A point, how far it is below the top, and the information that a climb from it goes by."""

    x: NDArray[np.float64]
    fall: float
    information: NDArray[np.float64]


class Profiles:
    """The profiles of an objective round its top. With ``solved``, solves decide each point."""

    def __init__(
        self, objective: Objective, optimum: Optimum, solved: SolvedObjective | None = None
    ) -> None:
        self.objective, self.optimum, self.solved = objective, optimum, solved
        self._transformed, self._inner = objective.parameters.transformed, optimum.x
        self._axes = axes_of(optimum, self._transformed)
        for direction in optimum.boundary.T:
            self._inner = self._inner + _off_plateau(objective, optimum, -direction)
        #: Every point that has been found.
        self.points = [Point(optimum.x, 0.0, optimum.information)]
        #: The top, as the pull leaves it.
        self.centre = self.points[0]
        if optimum.boundary.size:
            free = Quantity.coordinate(0, 1, optimum.x.size)
            self.centre = self.correct(free, 0.0, np.inf, [self._inner], optimum.information)

    @property
    def highest(self) -> Point:
        return min(self.points, key=attrgetter("fall"))

    def follow(
        self, quantity: Quantity, start: Point, fall: float, deepest: float, stride: float = 0.0
    ) -> tuple[list[Point], bool]:
        """Return a profile's points, and whether it has levelled off, above or below ``fall``.

        If not, it has fallen to ``deepest`` or met a constraint.
        """
        path, slope = [start], quantity.function(start.x)[1]
        is_bounded = quantity.axis is not None and bool(self._transformed[quantity.axis])
        stride = stride or np.sqrt(2 * fall) * float(np.linalg.norm(slope @ self._axes)) or 1.0
        for _ in range(_MOST_STRIDES):
            last, stride = path[-1], min(stride, 1.0) if is_bounded else stride
            target, starts = quantity(last.x) + stride, [last.x]
            if len(path) > 1:
                step = (last.x - path[-2].x) * stride / (quantity(last.x) - quantity(path[-2].x))
                # A coordinate that has just leapt to another ridge will not leap again.
                starts.append(last.x + np.where(self._transformed, step.clip(-2, 2), step))
            path.append(point := self.correct(quantity, target, stride, starts, last.information))
            if point.fall > deepest or quantity(point.x) < target - stride / 2:
                return path, False
            if self._has_levelled(quantity, path, fall):
                break
            stride = max(stride, quantity(point.x) - quantity(start.x))
        return path, True

    def _has_levelled(self, quantity: Quantity, path: list[Point], fall: float) -> bool:
        """Tell whether the latest changes are dying away, and are slight beside what is left."""
        if (axis := quantity.axis) is None or len(path) <= SPAN:
            return False
        falls, level = np.array([point.fall for point in path]), quantity(path[-1].x)
        if self.objective.parameters.two_sided[axis]:
            # A plateau in another parameter can hide the last of a range, as σ = 0 does φ near −1.
            has_scale = level > _NEAR_BOUND
        else:
            # A profile that has never changed may only have had strides that were far too short.
            is_outward = quantity(self.optimum.x) > quantity(self._inner) + 0.5
            has_changed = np.ptp([self.centre.fall, *falls]) > 10 * _PULL
            gone = level if self._transformed[axis] else len(path) * np.log(2)
            has_scale = is_outward or has_changed or gone > _FAR
        changes = abs(np.diff(falls[-1 - SPAN :]))
        is_slight = changes.sum() < 0.1 * abs(fall - falls[-1]) + _PULL
        return bool(has_scale and is_slight and changes[-1] < 0.8 * changes[-2] + _PULL / 2)

    def correct(
        self,
        quantity: Quantity,
        target: float,
        stride: float,
        starts: Sequence[NDArray],
        information: NDArray,
    ) -> Point:
        """Climb to the profile near a target, from the best of some starts."""
        stiffness, transformed = _STIFFNESS / stride**2, self._transformed

        def penalty(x: NDArray) -> tuple[float, NDArray]:
            (level, slope), away = quantity.function(x), transformed * (x - self._inner)
            gap, distances = level - target, np.hypot(1, away)
            value = 0.5 * stiffness * gap**2 + _PULL * distances.sum()
            return value, stiffness * gap * slope + _PULL * away / distances

        def penalised(x: NDArray) -> tuple[float, NDArray]:
            (value, gradient), (cost, slope) = self.objective(x), penalty(x)
            is_possible = np.isfinite(value - cost)
            return (value - cost, gradient - slope) if is_possible else (-np.inf, np.zeros(x.size))

        at = max((position(penalised, x) for x in starts), key=attrgetter("value"))
        for turn in range(_MOST_CLIMBS):
            before, slope = at, quantity.function(at.x)[1]
            guess = information + stiffness * np.outer(slope, slope)
            at = climb(penalised, at, transformed, guess, tolerance=2.5 * _PULL**2, steps=15)
            x, value = at.x, at.value + penalty(at.x)[0]
            is_settled = turn and at.value < before.value + 10 * _PULL
            if is_settled or value == -np.inf or self._is_quadratic(x, value):
                break
            # A climb stops short if it goes by a curvature that no longer holds.
            information = measure_information(
                self.objective, position(self.objective, x), transformed
            )
        if self.solved and value > -np.inf:
            x, error = self.solved.climb(penalised, x, guess)
            value = self.objective(x)[0] + error
        self.points.append(point := Point(x, self.optimum.value - value, information))
        return point

    def _is_quadratic(self, x: NDArray, value: float) -> bool:
        """Tell whether the top's curvature gives the fall at a point, to within a fifth."""
        top, step = self.optimum, x - self.optimum.x
        is_near = abs(step[self._transformed]).max(initial=0) < 1.1
        fall = top.value - value
        return bool(is_near and abs(step @ top.information @ step / 2 - fall) < 0.2 * fall)


def higher_summit(objective: Objective, optimum: Optimum) -> NDArray[np.float64] | None:
    """Return a point above a top, if there is one on the profile of a vague parameter.

    A persistence, a correlation or a frequency that the data hardly fix often has several modes.
    And a parameter with no effect at a boundary may have values at which the top leaves that.
    """
    is_idle = optimum.idle & np.asarray(optimum.unidentified.any(axis=1))
    spreads = np.where(is_idle, np.inf, np.linalg.norm(optimum.basis, axis=1))
    vague = [k for k in np.argsort(-spreads) if spreads[k] > 1]
    vague = [k for k in vague if is_idle[k] or objective.parameters.two_sided[k]][:_MOST_VAGUE]
    if not vague:
        return None
    with np.errstate(all="ignore"):
        profiles = Profiles(objective, optimum)
        for axis, side in product(vague, (-1, 1)):
            quantity = Quantity.coordinate(axis, side, optimum.x.size)
            # As far as two standard errors.
            profiles.follow(quantity, profiles.centre, 2.0, 2.0)
    return profiles.highest.x if profiles.highest.fall < -HIGHER / 2 else None


def _off_plateau(objective: Objective, optimum: Optimum, direction: NDArray) -> NDArray:
    """Return the step in from a boundary that ends just within a standard error of the top.

    It stops at the middle of a range, since the other bound has a plateau too.
    """
    top, along = objective(optimum.x)[0], objective.parameters.two_sided * direction
    middle = -(along @ optimum.x) / (along @ along) if along @ along > 0.5 else np.inf
    is_within = (
        k <= middle and top - objective(optimum.x + k * direction)[0] < 0.5 for k in range(1, 101)
    )
    return direction * next((k for k, holds in enumerate(is_within) if not holds), 0)
