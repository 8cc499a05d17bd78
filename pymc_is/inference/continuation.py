"""Following a profile outwards from a top, by a predictor and a corrector.

For a quantity g and any target t, the maximum of ℓ(x) − K (g(x) − t)² / 2 lies on the profile of
g. So one unconstrained climb corrects a prediction, whatever the transforms.

The slope in a transformed coordinate vanishes at its bound, so no climb would come back from one.
As in an interior-point method, a slight pull inwards holds each at the edge of its plateau. That
also keeps climbs from the far end of a ridge, where a model is slow and then overflows.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.inference.ascent import Function, climb, measure_information, position, reach
from pymc_is.inference.objective import Objective
from pymc_is.inference.optimum import Optimum
from pymc_is.inference.solved import SolvedObjective, axes_of

# K, times the square of a stride. A point then falls short of its target by a hundredth of that.
_STIFFNESS = 400.0
# The pull's slope. It costs about as much log-likelihood, or a thousandth of a standard error.
_PULL = 0.002
_MOST_STRIDES, _MOST_CLIMBS, _MOST_VAGUE, _MOST_STARTS = 40, 5, 4, 8
# In a transformed coordinate: the distance between starts that may lead to different summits, and
# the standard error beyond which the top's curvature says nothing of its shape.
_APART, _SHAPELESS = 2.0, 3.0
#: A point higher than a top by less than this moves no end by a hundredth of a standard error.
HIGHER = 0.01
#: The error in a log-likelihood that moves a 95% interval's end by a tenth of a standard error.
MISLEADING = 0.2
# A profile has levelled off if it stays level over so many strides.
_SPAN = 3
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
        parameters, x = objective.parameters, optimum.x
        self._transformed = parameters.transformed
        spreads = np.linalg.norm(optimum.basis, axis=1)
        is_loose = optimum.is_loose | (self._transformed & (spreads > _SHAPELESS))
        # A start in the wrong units may itself be on a plateau, so a boundary's edge is better.
        base = x * ~(parameters.two_sided & is_loose & ~optimum.boundary.any(axis=1))
        edges = [edge for edge in optimum.boundary.T if not edge[~self._transformed].any()]
        step = sum((_off_plateau(objective, base, -edge) for edge in edges), np.zeros(x.size))
        inner = np.where(abs(step) > 0.5, x + step, np.where(is_loose, parameters.start, x))
        #: The point towards which everything is pulled.
        self.inner = inner * ~parameters.two_sided
        self._widths = np.fmax(reach(self.inner, self._transformed), spreads * ~is_loose)
        #: Every point that has been found.
        self.points = [Point(optimum.x, 0.0, optimum.information)]
        #: The top, as the pull leaves it.
        self.centre = self.points[0]
        # A climb from the top is slow along a bent ridge. One from inside may reach a lower mode.
        for start in (self.inner, x) if is_loose.any() else ():
            self.centre = self.climb_from(np.where(is_loose, start, x), optimum.information)
            if self.centre.fall < HIGHER:
                break
        central = replace(optimum, x=self.centre.x, information=self.centre.information)
        self._axes = axes_of(central, self._transformed)

    @property
    def highest(self) -> Point:
        return min(self.points, key=attrgetter("fall"))

    def outlying(self, deepest: float) -> list[Point]:
        """Return a few known points that are far from the top and from each other.

        They lie on the other ridges and near the limiting models. A regular top has none.
        """
        points = [self.centre, *(point for point in self.points if point.fall < deepest)]
        places = np.array([point.x for point in points]) - self.inner
        places = np.where(self._transformed, places, 0.6 * np.arcsinh(places / self._widths))
        chosen, gaps = [0], np.full(len(points), np.inf)
        for _ in range(_MOST_STARTS):
            gaps = np.minimum(gaps, abs(places - places[chosen[-1]]).max(axis=1))
            if gaps.max() < _APART:
                break
            chosen.append(int(gaps.argmax()))
        return [points[k] for k in chosen[1:]]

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
            if self._has_broken_down(path, fall):
                self.points.pop()
                return path[:-1], True
            if point.fall > deepest or quantity(point.x) < target - stride / 2:
                return path, False
            # One that has risen far above the top may rise for ever.
            if point.fall < -2 * deepest or self._has_levelled(quantity, path, fall):
                break
            stride = max(stride, quantity(point.x) - quantity(start.x))
        return path, True

    def _has_broken_down(self, path: list[Point], fall: float) -> bool:
        """Tell whether a nearly level profile has just left the range of its terms' rules."""
        falls = [point.fall for point in path[-1 - _SPAN : -1]]
        is_level = len(falls) == _SPAN and np.ptp(falls) < (fall - falls[-1]) / 4
        return bool(is_level and self.error(path[-1].x) > fall)

    def error(self, x: NDArray) -> float:
        """Return how far off the terms may be at a point.

        Solves remove an expansion's error, but not that of any draws which they are made on.
        """
        if not self.objective.terms or (self.solved and self.solved.is_unbiased):
            return 0.0
        own = self.objective.likelihood(self.objective.parameters.natural(x))
        return own.discretisation_error * (not self.solved) + 2 * own.se

    def _has_levelled(self, quantity: Quantity, path: list[Point], fall: float) -> bool:
        """Tell whether the latest changes are dying away, and are slight beside what is left."""
        if (axis := quantity.axis) is None or len(path) < _SPAN:
            return False
        falls, level = np.array([point.fall for point in path]), quantity(path[-1].x)
        # The pull may have taken the centre far along a plateau, which ends just past the top.
        is_inside = self._transformed[axis] and not self.optimum.is_loose[axis]
        if is_inside and level < quantity(self.optimum.x) + _SPAN:
            return False
        changes = abs(np.diff(falls[-1 - _SPAN :]))
        if not self._transformed[axis] and self._carries_a_scale(path):
            # Each further stride would only take that nearer to where the model breaks down.
            has_scale, recent = True, changes[-1]
        elif len(path) == _SPAN:
            return False
        elif self.objective.parameters.two_sided[axis]:
            # A plateau in another parameter can hide the last of a range, as σ = 0 does φ near −1.
            has_scale, recent = level > _NEAR_BOUND, changes.sum()
        else:
            # A profile that has never changed may only have had strides that were far too short.
            is_outward = quantity(self.optimum.x) > quantity(self.inner) + 0.5
            has_changed = np.ptp([self.centre.fall, *falls]) > 10 * _PULL
            gone = level if self._transformed[axis] else len(path) * np.log(2)
            has_scale, recent = is_outward or has_changed or gone > _FAR, changes.sum()
        left = abs(fall - falls[-1])
        is_dying = changes[-1] < 0.8 * changes[-2] + _PULL / 2
        # Climbs along a far ridge end a little short by turns, so a level profile may also zigzag.
        is_zigzag = (np.diff(falls[-_SPAN:]) < 0).any() and np.ptp(falls[-_SPAN:]) < 0.1 * left
        return bool(has_scale and ((is_dying and recent < 0.1 * left + _PULL) or is_zigzag))

    def _carries_a_scale(self, path: list[Point]) -> bool:
        """Tell whether a transformed coordinate has gone far, and keeps pace with a profile."""
        places = np.array([point.x[self._transformed] for point in path])
        whole = places[-1] - places[0]
        paces = np.diff(places[-3:], axis=0) * np.sign(whole)
        return bool(((abs(whole) > _SPAN) & (paces > 0.5).all(axis=0)).any())

    def climb_from(self, start: NDArray, information: NDArray) -> Point:
        """Climb with no target, but against the pull."""
        return self.correct(Quantity.coordinate(0, 1, start.size), 0, np.inf, [start], information)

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
        widths = np.where(transformed, 1.0, self._widths)

        def penalty(x: NDArray) -> tuple[float, NDArray]:
            (level, slope), away = quantity.function(x), (x - self.inner) / widths
            gap, distances = level - target, np.hypot(1, away)
            # A coordinate without a transform has no known scale, so its logarithm is pulled.
            pull = np.where(transformed, distances, np.log(distances)).sum()
            by = away / widths / np.where(transformed, distances, distances**2)
            return 0.5 * stiffness * gap**2 + _PULL * pull, stiffness * gap * slope + _PULL * by

        def penalised(x: NDArray) -> tuple[float, NDArray]:
            (value, gradient), (cost, slope) = self.objective(x), penalty(x)
            is_possible = np.isfinite(value - cost)
            return (value - cost, gradient - slope) if is_possible else (-np.inf, np.zeros(x.size))

        at = max((position(penalised, x) for x in starts), key=attrgetter("value"))
        for turn in range(_MOST_CLIMBS):
            before, slope = at, quantity.function(at.x)[1]
            # Where a coordinate has lost its effect, a Newton step in it would be absurd.
            damping = 0.01 * ~transformed / np.hypot(widths, at.x - self.inner) ** 2
            guess = information + stiffness * np.outer(slope, slope) + np.diag(damping)
            at = climb(penalised, at, transformed, guess, tolerance=2.5 * _PULL**2, steps=15)
            x, value = at.x, at.value + penalty(at.x)[0]
            # With no target it is the pull's own effect that is being sought.
            is_settled = turn and at.value < before.value + _PULL * (10 if stiffness else 0.1)
            if is_settled or value == -np.inf or self._is_quadratic(x, value):
                break
            # A climb stops short if it goes by a curvature that no longer holds.
            information = measure_information(
                self.objective, position(self.objective, x), transformed
            )
        if self.solved and value > -np.inf:
            x, error = self.solved.climb(penalised, [x, *starts], guess)
            value = self.objective(x)[0] + error
        # A rule that has broken down can give any value, and a climb seeks out the highest.
        if (gain := value - self.optimum.value) > 1 and (error := self.error(x)) > gain:
            value -= error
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

    A persistence, a correlation or a frequency often has several modes, if the data hardly fix it
    or a scale beside it. And a parameter with no effect at a boundary may have values at which the
    top leaves that.
    """
    parameters, x = objective.parameters, optimum.x
    spreads = np.where(optimum.is_loose, np.inf, np.linalg.norm(optimum.basis, axis=1))
    # A standard error of a tenth of the range counts as much as one of 1 in its logit.
    is_wide = parameters.transformed & (spreads * np.fmax(1, 5 / (1 + np.cosh(x.clip(-9, 9)))) > 1)
    is_vague = is_wide & parameters.two_sided
    # Two vague scales may take each other's place, unless one is simply at its bound.
    rivals = np.count_nonzero(is_wide & ~(abs(optimum.boundary) > 0.99).any(axis=1))
    if not (optimum.idle or rivals > 1 or (is_wide.any() and parameters.two_sided.any())):
        return None
    # Whatever else is weak may then have another mode too. A ridge has none.
    is_weak = optimum.converged & (abs(np.diag(optimum.information)) * (1 + abs(x)) ** 2 < 1)
    is_weak = is_vague | np.where(parameters.transformed, spreads > 1, is_weak)
    axes = [k for k in np.lexsort((-spreads, ~is_vague)) if is_weak[k]][:_MOST_VAGUE]
    with np.errstate(all="ignore"):
        profiles = Profiles(objective, optimum)
        for axis, side in product(axes, (-1, 1)):
            # As far as two standard errors.
            profiles.follow(Quantity.coordinate(axis, side, x.size), profiles.centre, 2.0, 2.0)
            if profiles.highest.fall < -HIGHER / 2:
                return profiles.highest.x
        # A stride may have passed over a summit on another ridge.
        for point in profiles.outlying(1.0):
            profiles.climb_from(point.x, point.information)
    return profiles.highest.x if profiles.highest.fall < -HIGHER / 2 else None


def _off_plateau(objective: Objective, x: NDArray, direction: NDArray) -> NDArray:
    """Return the step in from a boundary that ends just within a standard error of it.

    It stops at the middle of a range, since the other bound has a plateau too.
    """
    top, along = objective(x)[0], objective.parameters.two_sided * direction
    middle = -(along @ x) / (along @ along) if along @ along > 0.5 else np.inf
    is_within = (k <= middle and top - objective(x + k * direction)[0] < 0.5 for k in range(1, 101))
    return direction * next((k for k, holds in enumerate(is_within) if not holds), 0)
