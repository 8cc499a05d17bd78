"""Profile-likelihood intervals.

An end is the furthest point that a likelihood-ratio test accepts. Each profile is followed to its
last crossing of the threshold. A search for an accepted point just beyond then checks that end,
from the most outlying points that any profile met.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
from numpy.typing import NDArray

from pymc_is.core.densities import unconstrained
from pymc_is.core.errors import warn
from pymc_is.core.state import State
from pymc_is.inference.ascent import climb, position, reach
from pymc_is.inference.continuation import HIGHER, MISLEADING, Point, Profiles, Quantity
from pymc_is.inference.objective import Objective, Target
from pymc_is.inference.optimum import Optimum
from pymc_is.inference.parameters import Parameters, flatten
from pymc_is.inference.solved import END_ERROR, SolvedObjective, expanded_term
from pymc_is.native.graphs.evaluation import Gradient

# A transformed coordinate at which every transform is at its limit.
_ENDLESS = 800.0
# A profile may rise again, so it is followed until it has fallen so many times as far as an end.
_DEEP = 2.0
# An error that is worth a finer grid. It is less than misleads, since it is itself an estimate.
_ROUGH = MISLEADING / 3
# An end that keeps moving to other ridges is chasing a rough surface's noise.
_MOST_RIDGES, _MOST_TURNS = 4, 20


class Maximisation(NamedTuple):
    """What a fit maximised and where it ended, with the data and settings of that time."""

    target: Target
    optimum: Optimum
    state: State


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
        optimum = _polished(objective, optimum)
        moved, solved = maximisation.optimum.x - optimum.x, None
        if expanded_term(model):
            solved = SolvedObjective(objective, optimum, solves)
            optimum = replace(optimum, value=optimum.value + solved.errors(optimum.x[None])[0])
        # A grid that was chosen at the top may be too coarse at an end. One that is off by the
        # whole fall has broken down on the way to a limit, which no finer grid would reach.
        for may_refine in (True, False):
            profiles = Profiles(objective, optimum, solved)
            ends = _checked_ends(profiles, root, fall)
            worst, x = _least_sure(profiles, ends)
            if not (may_refine and _ROUGH < worst < fall and (finer := objective.finer(x))):
                break
            objective = objective.given(finer)
            optimum = _polished(objective, optimum)
        found = [_free(parameters, end.x + moved)[k // 2] for k, end in enumerate(ends)]
    if worst > MISLEADING:
        warn(
            f"the log-likelihood may be {worst:.2g} off at {_shown(parameters, x)}, so intervals "
            "that reach there do not hold; give the term more draws or substeps, use a wider "
            "proposal for a bank, or bound the parameters"
        )
    elif (gain := -profiles.highest.fall) > (2 * END_ERROR if solved else HIGHER):
        warn(
            f"the profiles found a point higher than the fit by {gain:.2g}, so the intervals do "
            f"not hold; fit again from initvals={_shown(parameters, profiles.highest.x)}"
        )
    return np.sort(np.reshape(found, (-1, 2)))


def _polished(objective: Objective, optimum: Optimum) -> Optimum:
    at, transformed = position(objective, optimum.x), objective.parameters.transformed
    if optimum.converged:
        at = climb(objective, at, transformed, optimum.information, tolerance=1e-3)
    return replace(optimum, x=at.x, value=at.value)


def _checked_ends(profiles: Profiles, root: NDArray, fall: float) -> list["_End"]:
    optimum = profiles.optimum
    ends = [
        _End(profiles, quantity, fall * _design_effect(quantity, optimum, root))
        for quantity in _quantities(profiles.objective, optimum.x)
    ]
    for end in ends:
        end.check(profiles.outlying(_DEEP * fall))
    return ends


def _least_sure(profiles: Profiles, ends: list["_End"]) -> tuple[float, NDArray]:
    """Return by how much the terms' errors could mislead at any deciding point, and that point."""
    objective, top = profiles.objective, profiles.optimum.x

    def error(x: NDArray, allowed: float) -> float:
        """Return the excess over what is allowed, as the median of three checks if it matters."""
        params, errors = objective.parameters.natural(x), [profiles.error(x)]
        # One rare weight can make a check say that a good value is far off.
        for seed in range(2 if errors[0] - allowed > MISLEADING and not profiles.solved else 0):
            fresh = objective.likelihood(params, np.random.default_rng(seed))
            gap = abs(fresh.value - objective.likelihood(params).value)
            errors += [fresh.discretisation_error + max(2 * fresh.se, gap)]
        return float(np.median(errors)) - allowed

    # As much as the top has is mostly shared with it, and the fit has judged that.
    shared = error(top, 0.0)
    points = [(profiles.highest.x, 0.0), *((end.last, end.slack) for end in ends)]
    return max(((error(x, shared + slack), x) for x, slack in points), key=itemgetter(0))


def _design_effect(quantity: Quantity, optimum: Optimum, root: NDArray) -> float:
    slope = quantity.function(optimum.x)[1]
    robust, plain = (float(np.linalg.norm(slope @ x)) for x in (root, optimum.basis))
    return (robust / plain) ** 2 if robust > 0 and plain > 0 else 1.0


class _End:
    """The furthest point ``x`` in one quantity that is within ``fall`` of the top.

    If there is none, ``x`` is at the limit, and ``last``, the furthest that was evaluated, is
    ``slack`` above the threshold.
    """

    def __init__(self, profiles: Profiles, quantity: Quantity, fall: float) -> None:
        self._profiles, self._quantity = profiles, quantity
        # The pull on a parameter at a bound lowers the top as it does the rest of a profile.
        self._fall, self._stride = fall + max(profiles.centre.fall, 0.0), 0.0
        self._follow(profiles.centre)

    def check(self, starts: list[Point]) -> None:
        """Go on from any accepted point beyond the end, for as long as one is found."""
        for _ in range(_MOST_RIDGES):
            beyond = self._quantity(self.x) + 0.005 * self._stride
            rivals = self._rivals(starts)
            found = (p for p in rivals if p.fall < self._fall and self._quantity(p.x) > beyond)
            if self._is_endless or (point := next(found, None)) is None:
                return
            self._follow(point)

    def _rivals(self, starts: list[Point]) -> Iterator[Point]:
        """Give the points that are known, and then the results of climbs to just past the end."""
        profiles, quantity = self._profiles, self._quantity
        yield from sorted(profiles.points, key=lambda point: -quantity(point.x))
        target = quantity(self.x) + 0.02 * self._stride
        for start in [profiles.centre, *starts] if starts else []:
            yield profiles.correct(quantity, target, self._stride, [start.x], start.information)

    def _follow(self, start: Point) -> None:
        quantity, fall, profiles = self._quantity, self._fall, self._profiles
        deepest = fall if profiles.solved else _DEEP * fall
        path, is_level = profiles.follow(quantity, start, fall, deepest, self._stride)
        last = max(k for k, point in enumerate(path) if point.fall < fall or not k)
        self.last, self.x = path[last].x, path[last].x.copy()
        self._is_endless = is_level and last == len(path) - 1
        self.slack = fall - path[last].fall if self._is_endless else 0.0
        self._stride = max(np.diff([quantity(p.x) for p in path[: last + 2]]).max(), self._stride)
        if self._is_endless:
            if (axis := quantity.axis) is not None:
                far = _ENDLESS if profiles.objective.parameters.transformed[axis] else np.inf
                self.x[axis] = far * quantity.function(self.x)[1][axis]
        elif last < len(path) - 1:
            self._cross(*path[last : last + 2])

    def _cross(self, inner: Point, outer: Point) -> None:
        """Place the end between two points by false position, in the root of twice the fall."""
        quantity, close = self._quantity, END_ERROR / 2 if self._profiles.solved else 1e-3
        for _ in range(_MOST_TURNS):
            roots = np.sqrt(2 * np.maximum([inner.fall, self._fall, outer.fall], 0))
            short, past = np.diff(roots)
            share, across = short / (short + past), outer.x - inner.x
            self.last = self.x = inner.x + share * across
            width = quantity(outer.x) - quantity(inner.x)
            # The error of linear interpolation goes as this product.
            if short * past < close or width < 1e-3 * self._stride:
                return
            x = inner.x + np.clip(share, 0.1, 0.9) * across
            point = self._profiles.correct(
                quantity, quantity(x), width, [x, inner.x], inner.information
            )
            inner, outer = (point, outer) if point.fall < self._fall else (inner, point)


def _quantities(objective: Objective, x: NDArray) -> Iterator[Quantity]:
    """Give each free element, down and up: its coordinate or, if it mixes several, its value."""
    parameters, model = objective.parameters, objective.model
    count = _free(parameters, x).size
    # Away from any boundary, where a transform's slope would be lost in rounding.
    inside = np.where(parameters.transformed, 0.5, x)
    moved = parameters.jacobian(inside, 1e-3 * reach(inside, parameters.transformed))[:count] != 0
    index, sign = pytensor.shared(np.int64(0)), pytensor.shared(np.float64(1))
    values = unconstrained(model).replace(model.free_RVs)
    element = sign * pm.math.concatenate([value.ravel() for value in values])[index]
    natural = Gradient(parameters.value_vars, parameters.shapes, [element])
    for (k, row), side in product(enumerate(moved), (-1, 1)):
        if row.sum() == 1:
            yield Quantity.coordinate(int(row.argmax()), side, x.size)
        else:
            state = {**objective.state, index: np.array(k), sign: np.array(float(side))}
            yield Quantity(partial(natural, state=state), None)


def _shown(parameters: Parameters, x: NDArray) -> dict[str, Any]:
    return {name: parameters.natural(x)[name].round(9).tolist() for name in parameters.names}


def _free(parameters: Parameters, x: NDArray) -> NDArray[np.float64]:
    values = parameters.natural(x)
    return flatten(values[name] for name in parameters.names)
