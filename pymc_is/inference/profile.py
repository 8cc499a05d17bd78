"""Profile-likelihood intervals.

For a quantity g and any target t, the maximum of ℓ(x) − K (g(x) − t)² / 2 lies on the profile of
g. So one unconstrained search serves every transform, and t is moved until ℓ has fallen enough.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import scipy
from numpy.typing import NDArray

from pymc_is.core.densities import unconstrained
from pymc_is.core.errors import warn
from pymc_is.core.state import State
from pymc_is.inference.ascent import Function, climb, measure_information, position, reach
from pymc_is.inference.objective import Objective, Target
from pymc_is.inference.optimum import Optimum
from pymc_is.inference.parameters import Parameters, flatten
from pymc_is.inference.solved import END_ERROR, SolvedObjective, expanded_term
from pymc_is.native.graphs.evaluation import Gradient

# K, in units of the curvature of the profile.
_STIFFNESS = 100.0
_MOST_STEPS = 25
# A climb from another start has only so many, since one that is lost goes to slow, absurd points.
_TRIAL_STEPS = 15
# The longest step in a transformed coordinate, and one at which every transform is at its limit.
_LONGEST, _ENDLESS = 2.0, 800.0
# An end is placed to this many standard errors, and a smaller change in a value is ignored.
_CLOSE = 1e-4
# Past an end a profile is followed for so many steps, until it has fallen so many times as far.
_MOST_BEYOND, _DEEP = 4, 3.0


class Maximisation(NamedTuple):
    """What a fit maximised and where it ended, with the data and settings of that time."""

    target: Target
    optimum: Optimum
    state: State


class _Quantity(NamedTuple):
    """A function that rises or falls with a parameter. ``axis`` is set if it is a coordinate."""

    function: Function
    axis: int | None


def profile_ends(
    model: pm.Model, maximisation: Maximisation, root: NDArray, fall: float, solves: float
) -> NDArray:
    """Return each free element's two ends, (elements, 2), where the profile has fallen so far.

    If the covariance ``root @ root.T`` is a sandwich, the fall is scaled by the ratio of its
    variance to the Hessian's. If a last pass with another simulator moved the estimate off the
    objective's top, the intervals move with it. If a term is only an expansion, that proposes each
    point of a profile, and solves within the cap ``solves`` decide.
    """
    optimum = maximisation.optimum
    with np.errstate(all="ignore"):
        objective = Objective(model, maximisation.target, state=maximisation.state)
        parameters = objective.parameters
        same = parameters.start.size == optimum.x.size
        if not (same and np.isclose(objective(optimum.x)[0], optimum.value, rtol=1e-6, atol=1e-3)):
            raise ValueError("the model has changed since it was fitted: fit it again")
        if optimum.converged:
            at = position(objective, optimum.x)
            top = climb(objective, at, parameters.transformed, optimum.information, tolerance=1e-3)
            optimum = replace(optimum, x=top.x, value=top.value)
        solved = SolvedObjective(objective, optimum, solves) if expanded_term(model) else None
        if solved:
            optimum = replace(optimum, value=optimum.value + solved.errors(optimum.x[None])[0])
        ends, tops, moved = [], [], maximisation.optimum.x - optimum.x
        for index, quantity in enumerate(_quantities(objective, optimum.x)):
            profile = _Profile(objective, optimum, quantity, solved)
            robust = np.linalg.norm(profile.slope @ root)
            ratio = (robust / profile.se) ** 2 if profile.se > 0 and robust > 0 else 1.0
            points = [profile.end(side, ratio * fall) for side in (-1, 1)]
            ends.append(sorted(_free(parameters, x + moved)[index] for x in points))
            tops.append(profile.highest)
    highest, x = max(tops, key=itemgetter(0))
    if highest > optimum.value + (2 * END_ERROR if solved else 0.01):
        there = {name: parameters.natural(x)[name].round(9).tolist() for name in parameters.names}
        warn(
            f"the profiles found a point higher than the fit by {highest - optimum.value:.2g}, so "
            f"the intervals do not hold; fit again from initvals={there}"
        )
    return np.reshape(ends, (-1, 2))


class _Profile:
    """The points that maximise the objective for each value of one quantity."""

    def __init__(
        self,
        objective: Objective,
        optimum: Optimum,
        quantity: _Quantity,
        solved: SolvedObjective | None,
    ) -> None:
        self._solved = solved
        self._objective, self._optimum, self._quantity = objective, optimum, quantity
        self._transformed = objective.parameters.transformed
        self._centre, self.slope = quantity.function(optimum.x)
        self.se = float(np.linalg.norm(self.slope @ optimum.basis))
        #: The highest value that has been met, and where.
        self.highest = optimum.value, optimum.x
        self._is_bounded = quantity.axis is not None and self._transformed[quantity.axis]
        loose = np.hstack([optimum.boundary, optimum.unidentified])
        far = float(abs(self.slope) @ reach(optimum.x, self._transformed))
        is_loose = np.linalg.norm(self.slope @ np.linalg.qr(loose)[0]) > 0.3 * np.linalg.norm(
            self.slope
        )
        self._scale = max(far, 0.01) if is_loose or not self.se else self.se
        self._scale = min(self._scale, 1.0) if self._is_bounded else self._scale
        self._found = {0.0: (optimum.x, 0.0)}

    def end(self, side: int, fall: float) -> NDArray:
        """Return the point on one side where the profile has fallen so far, or its limit."""

        def excess(shift: float) -> float:
            gap = float(np.sqrt(max(self._solve(shift)[1], 0.0)) - np.sqrt(fall))
            return gap if abs(gap) > _CLOSE else 0.0

        near, step, falls = 0.0, side * self._scale * np.sqrt(2 * fall), [0.0]
        for _ in range(_MOST_STEPS):
            is_held = excess(near + step) < 0 and self._is_held_back(near + step)
            if is_held and not self._escapes(near + step):
                return self._solve(near + step)[0]
            if excess(near + step) < 0:
                near += step
            else:
                close = (END_ERROR / 2 if self._solved else _CLOSE) * self._scale
                near = scipy.optimize.brentq(excess, near, near + step, xtol=close)
                if not (self._escapes(near) and excess(near) < 0):
                    if (further := self._past_a_dip(near, fall)) is None:
                        return self._solve(near)[0]
                    near, falls = further, [0.0]
            falls.append(self._solve(near)[1])
            if self._has_levelled(side, falls, fall):
                break
            step = side * min(abs(near), _LONGEST if self._is_bounded else np.inf)
        x = self._solve(near)[0].copy()
        if self._quantity.axis is not None:
            x[self._quantity.axis] = side * (_ENDLESS if self._is_bounded else np.inf)
        return x

    def _past_a_dip(self, shift: float, fall: float) -> float | None:
        """Return a target beyond an end that is accepted again, unless the profile falls away."""
        for _ in range(_MOST_BEYOND if self._solved is None else 0):
            shift += np.sign(shift) * min(abs(shift), _LONGEST if self._is_bounded else np.inf)
            if not (found := self._solve(shift)[1]) < _DEEP * fall or self._is_held_back(shift):
                break
            if found < fall:
                return shift
        return None

    def _is_held_back(self, shift: float) -> bool:
        """Tell whether a bound or a constraint keeps the quantity far from its target."""
        return (self._quantity.function(self._solve(shift)[0])[0] - self._centre) / shift < 0.5

    def _has_levelled(self, side: int, falls: list[float], fall: float) -> bool:
        """Tell whether the falls after ever longer steps converge short of the one that is sought.

        Going on would take the model to values at which it is slow, and then overflows.
        """
        if self._quantity.axis is None or len(falls) < 4:
            return False
        # A profile that leaves a bound, or whose scale is not known, is level before it falls.
        is_outward = self._is_bounded and (side * self.slope @ self._optimum.boundary > -0.3).all()
        earlier, latest = abs(np.diff(falls[-3:]))
        has_changed = np.abs(falls).max() > 0.01
        is_slight = earlier < 0.05 * (fall - falls[-1]) and latest < 0.7 * earlier + _CLOSE
        return bool((is_outward or has_changed) and is_slight)

    def _escapes(self, shift: float) -> bool:
        """Climb again from inside each bound that a point is at, and tell whether that gained.

        The slope vanishes at a bound, so no climb leaves one by itself. And far from the top, one
        that goes by the top's curvature may stop short, so the curvature is measured afresh.
        """
        best = x, _ = self._solve(shift)
        boundary, penalised = self._optimum.boundary, self._penalised(shift, x)[0]
        back = (self._transformed & ~boundary.any(axis=1)) * (self._optimum.x - x)
        back *= abs(back) > _LONGEST
        ways = [*(-2 * _MOST_STEPS * boundary.T), *np.diag(back)[back != 0]]
        starts = [start for way in ways if (start := _off_plateau(penalised, x, way)) is not x]
        # A profile that has strayed along one ridge may have another on the top's far side.
        starts += [self._optimum.x + _LONGEST * np.sign(back)] if back.any() else []
        others = [self._climb(shift, start, _TRIAL_STEPS) for start in starts]
        if back.any() and self._solved is None:
            guess = measure_information(penalised, position(penalised, x), self._transformed)
            others.append(self._climb(shift, x, _TRIAL_STEPS, guess))
        for other in others:
            if penalised(other[0])[0] > penalised(best[0])[0] + 10 * _CLOSE:
                best = other
        if best[0] is x:
            return False
        self._found = {s: found for s, found in self._found.items() if s / shift < 1}
        self._found[shift] = best
        return True

    def _solve(self, shift: float) -> tuple[NDArray, float]:
        """Return the point of the profile for a target, and the fall there."""
        if shift not in self._found:
            inner = max((s for s in self._found if 0 <= s / shift < 1), key=abs)
            self._found[shift] = self._climb(shift, self._found[inner][0])
        return self._found[shift]

    def _climb(
        self, shift: float, start: NDArray, steps: int = 100, information: NDArray | None = None
    ) -> tuple[NDArray, float]:
        penalised, guess = self._penalised(shift, start)
        guess = guess if information is None else information
        at = position(penalised, start)
        x = climb(penalised, at, self._transformed, guess, tolerance=_CLOSE, steps=steps).x
        x, error = self._solved.climb(penalised, x, guess) if self._solved else (x, 0.0)
        value = self._objective(x)[0] + error
        self.highest = max(self.highest, (value, x), key=itemgetter(0))
        return x, self._optimum.value - value

    def _penalised(self, shift: float, start: NDArray) -> tuple[Function, NDArray]:
        """Return the function to maximise for a target, and a guess of its information."""
        stiffness, optimum = _STIFFNESS / self._scale**2, self._optimum

        def penalised(x: NDArray) -> tuple[float, NDArray]:
            (value, gradient), (level, slope) = self._objective(x), self._quantity.function(x)
            gap = level - self._centre - shift
            if not np.isfinite(value + gap):
                return -np.inf, np.zeros(x.size)
            return value - 0.5 * stiffness * gap**2, gradient - stiffness * gap * slope

        slope = self._quantity.function(start)[1]
        return penalised, optimum.information + stiffness * np.outer(slope, slope)


def _off_plateau(function: Function, x: NDArray, way: NDArray) -> NDArray:
    """Go up to some way, in steps of about 1, and stop before the function falls off."""
    highest, count = function(x)[0], round(np.linalg.norm(way))
    for _ in range(count):
        value = function(x + way / count)[0]
        if not value > highest - 0.5:
            break
        x, highest = x + way / count, max(highest, value)
    return x


def _quantities(objective: Objective, x: NDArray) -> Iterator[_Quantity]:
    """Give for each free element its own coordinate or, if it mixes several, its natural value."""
    parameters, model = objective.parameters, objective.model
    count = _free(parameters, x).size
    # Away from any boundary, where a transform's slope would be lost in rounding.
    inside = np.where(parameters.transformed, 0.5, x)
    moved = parameters.jacobian(inside, 1e-3 * reach(inside, parameters.transformed))[:count] != 0
    index = pytensor.shared(np.int64(0))
    values = unconstrained(model).replace(model.free_RVs)
    element = pm.math.concatenate([value.ravel() for value in values])[index]
    natural = Gradient(parameters.value_vars, parameters.shapes, [element])
    for k, row in enumerate(moved):
        if row.sum() == 1:
            axis, unit = int(row.argmax()), row.astype(float)
            yield _Quantity(lambda x, axis=axis, unit=unit: (x[axis], unit), axis)  # type: ignore[misc]
        else:
            yield _Quantity(partial(natural, state={**objective.state, index: np.array(k)}), None)


def _free(parameters: Parameters, x: NDArray) -> NDArray[np.float64]:
    values = parameters.natural(x)
    return flatten(values[name] for name in parameters.names)
