"""Finding a maximum, and making sure that it is one.

After each climb the Hessian is measured afresh, and every direction in which it is flat or curves
up is tried by value. That tells a boundary from a plateau, a saddle or a ridge.
"""

from dataclasses import dataclass
from itertools import product as pairs
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space

from pymc_is.inference.arrow import product
from pymc_is.inference.ascent import (
    Function,
    Position,
    climb,
    decompose,
    measure_information,
    position,
    reach,
)

# A transformed coordinate with less curvature is within 0.03 standard errors of its bound.
_FLAT = 1e-3
# Eigenvalues of the unit-diagonal information below this are checked by value.
_WEAK = 1e-3
# A fit has converged within a hundredth of a standard error.
_CLOSE = 1e-4
_GAIN = 1e-5
# A loss that is no more than a climb leaves to be gained.
_FREE = 1e-7
# A transformed coordinate this large is within 1e-4 of its bound.
_FAR = 9.0


class Laplace(NamedTuple):
    """A normal law on the unconstrained scale, with covariance ``root @ root.T``."""

    centre: NDArray[np.float64]
    root: NDArray[np.float64]


@dataclass(frozen=True)
class Optimum:
    """Where a search ended, all on the unconstrained scale.

    Attributes
    ----------
    information
        Minus the Hessian.
    basis
        Conjugate directions as columns, each one standard error long, that span what is neither
        on a boundary nor unidentified.
    boundary, unidentified
        The other directions, as columns. Those of ``boundary`` point towards it.
    distance
        How many standard errors a Newton step would still move.
    smooth
        False if the top has a kink or is rough, so that ``information`` comes from wide secants.
    at_constraint
        Whether impossible points lie right beside it.
    idle
        Whether all that is unidentified is so only because a boundary takes its effect away, as
        σ = 0 does an autoregression's φ. The top is then that of a smaller model.
    """

    x: NDArray[np.float64]
    value: float
    information: NDArray[np.float64]
    basis: NDArray[np.float64]
    boundary: NDArray[np.float64]
    unidentified: NDArray[np.float64]
    distance: float
    smooth: bool = True
    at_constraint: bool = False
    idle: bool = False

    @property
    def cov(self) -> NDArray[np.float64]:
        """The inverse information, with the boundary and unidentified directions held fixed."""
        return product(self.basis, self.basis.T)

    @property
    def is_loose(self) -> NDArray[np.bool_]:
        """Which coordinates take part in a boundary or an unidentified direction."""
        sizes = abs(np.hstack([self.boundary, self.unidentified]))
        sizes /= (sizes / (1 + abs(self.x[:, None]))).max(axis=0, initial=0)
        return np.asarray(sizes.max(axis=1, initial=0) > 0.1 * np.linalg.norm(self.basis, axis=1))

    @property
    def converged(self) -> bool:
        is_isolated = self.idle or not self.unidentified.size
        return self.distance**2 < _CLOSE and is_isolated and not self.at_constraint


def maximise(
    function: Function,
    start: NDArray,
    transformed: NDArray[np.bool_],
    *,
    information: NDArray | None = None,
    max_steps: int = 1_000,
) -> Optimum:
    """Maximise from a start with a finite value. An earlier ``information`` saves measuring one."""
    at = position(function, start)
    steps = min(max_steps, 40 + 3 * start.size)
    rounds = -(-max_steps // steps)
    with np.errstate(all="ignore"):
        if information is None:
            information = measure_information(function, at, transformed)
        for remaining in reversed(range(rounds)):
            before = at
            at = climb(function, at, transformed, information, steps=steps)
            information = measure_information(function, at, transformed, information)
            is_flat = abs(np.diag(information)) * reach(at.x, transformed) ** 2 < _FLAT
            if (back := _retreat(function, at, start, is_flat)) is not at:
                at, information = (
                    back,
                    measure_information(function, back, transformed, information),
                )
            optimum, higher = _examine(function, at, transformed, information)
            # On a flat top, further rounds would only creep on, to where models are slow.
            least = _FLAT if optimum.distance**2 < _CLOSE else 1e-9
            stuck = at.value - before.value < least and remaining < rounds - 1
            if higher is not None:
                at = higher
                information = measure_information(function, at, transformed)
            elif optimum.converged or stuck:
                break
    return optimum


def _examine(
    function: Function, at: Position, transformed: NDArray[np.bool_], information: NDArray
) -> tuple[Optimum, Position | None]:
    """Sort the directions at a point, and return a higher point if trying them found one."""
    size = at.x.size
    inwards: list[NDArray] = []
    unidentified: list[NDArray] = []
    basis: list[NDArray] = []
    tried = [at]
    flat = _flat_directions(function, at, information, transformed)
    for direction in flat.T:
        length, points = _walk(function, at, direction)
        (inwards if length else unidentified).append((length or 1) * direction)
        tried += points
    for step in _borrowed_falls(function, at, inwards):
        inwards = [other for other in inwards if other is not step]
        unidentified.append(step / np.linalg.norm(step))
    boundary = [-step / np.linalg.norm(step) for step in inwards]
    rest = _complement(flat, size)
    far = reach(at.x, transformed)
    within = product(rest.T, product(information, rest))
    eigenvalues, directions = _decompose_apart(within, abs(rest).T @ far)
    for eigenvalue, direction in zip(eigenvalues, product(rest, directions).T, strict=True):
        unit = direction / np.sqrt(max(abs(eigenvalue), 1e-16))
        sound = eigenvalue > _WEAK and (abs(unit) < 100 * far).all()
        if not sound:
            # A tenth of a standard error each way loses 0.01 in all, if the curvature is real.
            ends = [position(function, at.x + sign * 0.1 * unit) for sign in (1, -1)]
            losses = np.array([at.value - end.value for end in ends])
            sound = eigenvalue > 0 and 0.0025 < losses.sum() < 0.04
        if not sound:
            short = unit / max(1.0, (abs(unit) / far).max())
            tried += [position(function, at.x + s * short) for s in (1, -1, 0.1, -0.1, 0.01, -0.01)]
        (basis if sound else unidentified).append(unit)
    sound_part, edges, ridges = (
        np.reshape(columns, (len(columns), size)).T for columns in (basis, boundary, unidentified)
    )
    # At a true boundary the slope in the transformed scale vanishes too.
    squared = np.sum((at.gradient @ sound_part) ** 2) + 0.1 * np.sum(abs(at.gradient @ edges))
    best = max(tried, key=lambda point: point.value)
    higher = best if best.value > at.value + _GAIN else None
    distance = np.sqrt(squared) if higher is None else np.inf
    return Optimum(at.x, at.value, information, sound_part, edges, ridges, float(distance)), higher


def _borrowed_falls(function: Function, at: Position, inwards: list[NDArray]) -> list[NDArray]:
    """Return those steps in from boundaries that lose nothing once the others are further out.

    With σ nearly 0, a φ near 1 still makes a variance, so the other end seems to be its boundary.
    """
    left, borrowed = sorted(inwards, key=np.linalg.norm), []
    for k in reversed(range(len(left))):
        others = sum(step / np.linalg.norm(step) for j, step in enumerate(left) if j != k)
        x = at.x + left[k] - np.linalg.norm(left[k]) * others
        if len(left) > 1 and abs(function(x)[0] - at.value) < _FLAT:
            borrowed.append(left.pop(k))
    return borrowed


def _retreat(
    function: Function, at: Position, start: NDArray, is_flat: NDArray[np.bool_]
) -> Position:
    """Move flat coordinates back towards the start, for as long as that costs nothing.

    A Newton step along one that has no effect is arbitrary, and can be so long that it hides which
    of the others matter. Those that can go the whole way go first.
    """
    floor = at.value - _FREE
    for share, k in pairs((1.0, 0.5), np.flatnonzero(is_flat)):
        while abs(start[k] - at.x[k]) > 1:
            x = at.x.copy()
            x[k] += share * (start[k] - x[k])
            if not floor < (back := position(function, x)).value < at.value + _GAIN:
                break
            at = back
    return at


def _decompose_apart(information: NDArray, far: NDArray) -> tuple[NDArray, NDArray]:
    """Decompose, but leave on its own axis a coordinate that is weak and moves with no other.

    Such is the mean of a group of zero counts. On the unit diagonal its eigenvalue is 1, like that
    of every other group's mean, so it would be mixed into all of their directions.
    """
    scale = np.sqrt(abs(np.diag(information)))
    is_apart = scale * far < 1
    for k in np.flatnonzero(is_apart):
        # One with no effect at all has only rounding for its correlations.
        own = max(scale[k], _FLAT / far[k])
        is_apart[k] = not np.delete(abs(information[k]) > 1e-3 * own * scale, k).any()
    if not is_apart.any():
        return decompose(information)
    eigenvalues, directions = np.empty(len(scale)), np.zeros_like(information)
    for places in (np.flatnonzero(~is_apart), *np.argwhere(is_apart)):
        block = np.ix_(places, places)
        eigenvalues[places], directions[block] = decompose(information[block])
    return eigenvalues, directions


def _flat_directions(
    function: Function, at: Position, information: NDArray, transformed: NDArray[np.bool_]
) -> NDArray[np.float64]:
    """Return unit directions among the transformed coordinates with next to no curvature."""
    axes = np.eye(transformed.size)
    alone = transformed & (abs(np.diag(information)) < _FLAT)
    # Far out, rounding in the gradient can pass for curvature over a short step.
    for k in np.flatnonzero(transformed & ~alone & (abs(np.diag(information)) < 0.1)):
        (up, ahead), (down, behind) = (function(at.x + step * axes[k]) for step in (0.25, -0.25))
        alone[k] = np.isfinite(up + down) and abs(behind[k] - ahead[k]) < 0.5 * _FLAT
    # The edge of a simplex lies along no axis.
    others = transformed & ~alone
    block = information[np.ix_(others, others)]
    # If none is flat, the signs of a decomposition say so, which a panel's arrow makes quick.
    if (decompose(block - _FLAT * np.eye(len(block)))[0] > 0).all():
        return axes[:, alone]
    eigenvalues, vectors = np.linalg.eigh(block)
    return np.hstack([axes[:, alone], axes[:, others] @ vectors[:, abs(eigenvalues) < _FLAT]])


def _complement(directions: NDArray, size: int) -> NDArray[np.float64]:
    """Span what is orthogonal to some directions, mixing no axis that they leave alone."""
    axes, touched = np.eye(size), directions.any(axis=1)
    if not touched.any():
        return axes
    return np.hstack([axes[:, ~touched], axes[:, touched] @ null_space(directions[touched].T)])


def _walk(function: Function, at: Position, direction: NDArray) -> tuple[float, list[Position]]:
    """Walk both ways along a flat direction. Return how far leads in from a boundary, or else 0.

    At a boundary only the other side falls, and it does so by degrees. A cliff is a constraint
    if it is near, and a transform's rounding if it is far out. The walk goes on past either.
    """
    points: list[Position] = []
    falls, has_constraint = np.zeros(2), False
    is_noise, is_outward = np.zeros(2, bool), np.array([1, -1]) * (at.x @ direction) > _FAR
    for length in np.arange(1.0, 50.0 + abs(at.x @ direction), 1.5):
        ends = [position(function, at.x + sign * length * direction) for sign in (1, -1)]
        # Rounding only grows on the way out, though it may happen to look smooth.
        is_noise &= is_outward
        is_noise |= [_is_noise(function, end, at, direction) for end in ends]
        ends = [at if lost else end for lost, end in zip(is_noise, ends, strict=True)]
        points += ends
        before, falls = falls, np.array([at.value - end.value for end in ends])
        is_cliff = (falls > 1e4 * np.maximum(abs(before), 1e-3)) | (falls == np.inf)
        is_near = [abs(end.x @ direction) < _FAR for end in ends]
        has_constraint |= bool((is_cliff & is_near).any())
        # A side that has gone over a cliff counts again only once it has come back.
        is_cliff |= (before > 0.01) & (falls > 0.01)
        ahead, behind = (falls > 0.01) & ~is_cliff
        if ahead or behind:
            return 0 if has_constraint else length * (int(ahead) - int(behind)), points
    return 0, points


def _is_noise(function: Function, end: Position, at: Position, direction: NDArray) -> bool:
    """Tell whether a change in value is rounding, as a t law's is at 1e13 degrees of freedom."""
    change = abs(end.value - at.value)
    if not _GAIN < change < np.inf:
        return False
    # A parameter that is rounded to its bound moves in stairs, which a short step stays on.
    steps = (1e-4 * direction, -3e-4 * direction, 0.03 * direction)
    errors = [function(end.x + step)[0] - end.value - end.gradient @ step for step in steps]
    return bool(np.abs(errors).max() > 0.02 * change)
