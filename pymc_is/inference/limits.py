"""Telling a top that is a limiting model from one that is a ridge.

Both are flat. But a ridge is as high inside the parameters' ranges as anywhere, whereas a limit is
reached only at their ends. It may take several parameters there, along a curve: a binary series'
mean and σ go to infinity in proportion. So this goes by profiles, and not by straight lines.
"""

from dataclasses import replace

import numpy as np
import scipy
from numpy.typing import NDArray

from pymc_is.inference.ascent import climb, measure_information, position, reach, whitening
from pymc_is.inference.continuation import HIGHER, Profiles, Quantity
from pymc_is.inference.objective import Objective
from pymc_is.inference.optimum import Optimum

# Each costs some climbs, and so many are seldom all at a limit.
_MOST_LOOSE = 8
# A change in the log-likelihood that counts as none, and one that moves nothing that is reported.
_NONE, _SLIGHT = 2e-5, 1e-3
# A step in a transformed coordinate that takes it to its limit, and a slope there that is far
# below the 1 or so of a single observation.
_PUSH, _LOST = 12.0, 0.1


def at_limits(objective: Objective, optimum: Optimum) -> Optimum:
    """Return a top as a limiting model, if all that is unidentified is at a limit or idle there."""
    x, transformed = optimum.x, objective.parameters.transformed
    loose = np.flatnonzero(optimum.is_loose)
    is_top = optimum.distance < 0.1 and not optimum.at_constraint
    if not (is_top and optimum.unidentified.size and loose.size <= _MOST_LOOSE):
        return optimum
    with np.errstate(all="ignore"):
        profiles = Profiles(objective, optimum)
        inner, edges = profiles.inner, optimum.boundary.sum(axis=1)
        sides, is_idle = np.sign(edges) * (abs(edges) > 0.1), np.zeros(x.size, bool)
        is_flat = abs(np.diag(optimum.information)) * reach(x, transformed) ** 2 < _SLIGHT
        for k in loose[sides[loose] == 0]:
            side = 1 if x[k] > inner[k] else -1
            # The search has already walked along a flat coordinate that has a transform.
            if (here := _effect(objective, x, k, x[k] if transformed[k] else inner[k])) < _SLIGHT:
                inside = objective(np.where(np.arange(x.size) == k, inner, x))[0]
                if transformed[k] and optimum.value - inside > 10 * (here + _NONE):
                    sides[k] = side
                elif _effect(objective, inner, k, inner[k]) > 10 * here + _NONE:
                    is_idle[k] = True
                else:
                    return optimum
            elif _stays_level(profiles, Quantity.coordinate(k, side, x.size)):
                if not (is_flat[k] or _is_held_back(profiles, k)):
                    return optimum
                sides[k] = side
        is_bare = ((sides != 0) | is_idle) & ~transformed
        if not (sides.any() and _follow_scales(profiles, is_bare, sides)):
            return optimum
        return _sorted(objective, optimum, sides, is_idle)


def _effect(objective: Objective, x: NDArray, k: int, centre: float) -> float:
    """Return the range of the values at a point, and with one coordinate moved round a centre."""
    far = 1.0 if objective.parameters.transformed[k] else 1 + abs(centre)
    moved = [np.where(np.arange(x.size) == k, centre + step, x) for step in (-far, far)]
    return float(np.ptp([objective(point)[0] for point in (x, *moved)]))


def _stays_level(profiles: Profiles, quantity: Quantity) -> bool:
    allowed = max(profiles.centre.fall, 0.0) + HIGHER
    return profiles.follow(quantity, profiles.centre, 5 * allowed, allowed)[1]


def _is_held_back(profiles: Profiles, k: int) -> bool:
    """Tell whether the top is out of reach with a coordinate held where the pull has left it."""
    objective, transformed = profiles.objective, profiles.objective.parameters.transformed
    others = np.arange(transformed.size) != k

    def held(x: NDArray) -> tuple[float, NDArray]:
        value, gradient = objective(x)
        return value, gradient * others

    at = position(held, profiles.centre.x)
    for _ in range(2):
        information = measure_information(objective, position(objective, at.x), transformed)
        information = information * np.outer(others, others) + np.diag(1.0 * ~others)
        at = climb(held, at, transformed, information, tolerance=0.01 * _NONE, steps=30)
    return profiles.optimum.value - at.value > _NONE


def _follow_scales(profiles: Profiles, is_bare: NDArray[np.bool_], sides: NDArray) -> bool:
    """Tell whether some coordinates without a transform each lose their effect at a scale's limit.

    The logarithm of a ratio of two σs does. A coefficient that separates binary data does not, and
    its infinite estimate is a fault in the model.
    """
    objective, parameters, x = profiles.objective, profiles.objective.parameters, profiles.optimum.x
    far = np.where(
        is_bare & (sides != 0), abs(x - profiles.inner), reach(x, parameters.transformed)
    )
    left = is_bare.copy()
    pushes = [(k, sides[k]) for k in np.flatnonzero(sides * parameters.transformed)]
    for k, side in pushes + [(k, -1) for k in np.flatnonzero(parameters.positive)]:
        if left.any():
            pushed = np.where(is_bare, profiles.inner, x) + _PUSH * side * (np.arange(x.size) == k)
            value, gradient = objective(pushed)
            is_lost = abs(gradient) * far < _LOST
            left &= ~(is_lost & is_lost[k] & np.isfinite(value))
    return not left.any()


def _sorted(
    objective: Objective, optimum: Optimum, sides: NDArray, is_idle: NDArray[np.bool_]
) -> Optimum:
    """Sort the directions anew, given the side of each coordinate that is at a limit."""
    transformed, axes = objective.parameters.transformed, np.eye(sides.size)
    far, is_out, kept = reach(optimum.x, transformed), sides != 0, np.ix_(~is_idle, ~is_idle)
    # A direction is flat if a weak prior on those coordinates says more of it than the data do.
    prior = np.diag(0.1 * is_out / far**2)
    root = whitening((optimum.information + prior)[kept], np.zeros((~is_idle).sum(), bool))
    both = axes[:, ~is_idle] @ root
    shares, turn = np.linalg.eigh(both.T @ prior @ both)
    basis = (both @ turn)[:, shares < 0.5] / np.sqrt(1 - shares[shares < 0.5])
    flat = scipy.linalg.orth((both @ turn)[:, shares >= 0.5] * (is_out / far)[:, None])
    if not flat.size:
        return optimum
    # Each direction is the nearest flat one to some coordinate's way out.
    outwards = flat @ flat.T * sides
    outwards = outwards[:, scipy.linalg.qr(outwards, pivoting=True)[2][: flat.shape[1]]]
    boundary = far[:, None] * outwards / np.linalg.norm(outwards, axis=0)
    distance = float(np.linalg.norm(objective(optimum.x)[1] @ basis))
    sorting = {"basis": basis, "boundary": boundary, "unidentified": axes[:, is_idle]}
    return replace(optimum, **sorting, distance=distance, idle=bool(is_idle.any()))
