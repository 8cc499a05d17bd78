"""Quasi-Newton ascent that does not care how the parameters are scaled or correlated.

BFGS starts from a measured Hessian, so it works in units of standard errors from its first step.
SciPy's line searches give up on -inf, and cannot limit the step in a log scale, where one long
step lands on the plateau at σ = 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.inference import arrow
from pymc_is.inference.units import own_coordinates

#: A vector to its value (-inf where impossible) and gradient.
Function = Callable[[NDArray], tuple[float, NDArray]]

# The longest step in a transformed coordinate: a factor of e in a scale.
_LONGEST = 1.0
# A gain this small puts the top within a seventh of a standard error.
_NEAR = 0.02


class Position(NamedTuple):
    """A point, with the function's value and gradient there."""

    x: NDArray[np.float64]
    value: float
    gradient: NDArray[np.float64]


def position(function: Function, x: NDArray) -> Position:
    return Position(x, *function(x))


def reach(x: NDArray, transformed: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Return a long way in each coordinate, for when the function gives no scale."""
    return np.where(transformed, 1.0, 1.0 + abs(x))


def decompose(information: NDArray) -> tuple[NDArray, NDArray]:
    """Return the eigenvalues of a matrix scaled to a unit diagonal, and its directions unscaled.

    Those of a large arrow are its blocks' and their complement's, as `arrow.conjugate` explains.
    """
    eigenvalues, directions = arrow.conjugate(information, arrow.find_blocks(information))
    return eigenvalues, directions.dense()


def square_root(cov: NDArray) -> NDArray:
    """Return R with R R' = cov, accurately however the rows are scaled."""
    scale = np.sqrt(np.diag(cov))
    safe = np.where(scale > 0, scale, 1.0)
    eigenvalues, vectors = np.linalg.eigh(cov / safe / safe[:, None])
    return scale[:, None] * vectors * np.sqrt(np.maximum(eigenvalues, 0))


def whitening(information: NDArray, transformed: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Return conjugate directions as columns, each about one standard error long."""
    return _whitening(information, transformed, arrow.find_blocks(information)).dense()


def _whitening(
    information: NDArray, transformed: NDArray[np.bool_], own: NDArray[np.intp]
) -> arrow.Directions:
    eigenvalues, directions = arrow.conjugate(information, own, transformed * 0.1)
    return directions.scaled(1 / np.sqrt(np.maximum(abs(eigenvalues), arrow.ROUNDING)))


def measure_information(
    function: Function, at: Position, transformed: NDArray[np.bool_], guess: NDArray | None = None
) -> NDArray[np.float64]:
    """Return minus the Hessian, from differences of the gradient.

    Without a ``guess`` it is rough: forward differences along the axes. With one, central
    differences along the guess's conjugate directions resolve even extreme correlations.
    """
    far = reach(at.x, transformed)
    own = own_coordinates(function, at.x, far)
    own = arrow.NO_BLOCKS if own is None else own
    if guess is None:
        basis = arrow.axes(far.size, own).scaled(1e-7 * far)
    else:
        basis = _whitening(guess, transformed, own)
        basis = basis.scaled(1 / np.maximum(1e2, 1e4 * basis.lengths(far)))

    def change(step: NDArray) -> NDArray:
        up = position(function, at.x + step)
        down = at if guess is None and up.value > -np.inf else position(function, at.x - step)
        up, down = (end if end.value > -np.inf else at for end in (up, down))
        return (down.gradient - up.gradient) / max((up is not at) + (down is not at), 1)

    if foresee := getattr(function, "foresee", None):
        signs = (1,) if guess is None else (1, -1)
        foresee([at.x + sign * step for step in basis.across.T for sign in signs])
    within, across = np.empty_like(basis.within), np.empty_like(basis.across)
    for k, step in enumerate(basis.across.T):
        across[:, k] = change(step)
    for k in range(own.shape[1]):
        step = np.zeros(far.size)
        step[own] = basis.within[..., k]
        within[..., k] = change(step)[own]
    information = arrow.from_products(basis, arrow.Directions(own, within, across))
    # Rounding in an inverse must not tie a parameter that has no effect to the others.
    has_effect = np.asarray(across.any(axis=1))
    has_effect[own] |= within.any(axis=2)
    information[~has_effect] = information[:, ~has_effect] = 0.0
    return information


def climb(
    function: Function,
    at: Position,
    transformed: NDArray[np.bool_],
    information: NDArray,
    *,
    tolerance: float = 1e-8,
    steps: int = 100,
    least: float = 1e-12,
) -> Position:
    """Take BFGS steps until the squared distance to the top, in standard errors, is small.

    A step that fails is not cut so short that it would promise less than the ``least`` gain.
    """
    basis = whitening(information, transformed)
    # The inverse Hessian is 1 + left.T @ right, so no step costs the square of the vector's size.
    left = right = np.empty((0, at.x.size))
    for _ in range(steps):
        slope = basis.T @ at.gradient
        direction = slope + right @ slope @ left
        if not slope @ direction > tolerance:
            break
        following, length = _search(function, at, basis @ direction, transformed, least)
        if following is at:
            break
        step, change = length * direction, slope - basis.T @ following.gradient
        if (curvature := step @ change) > 0:
            mapped, step = change + right @ change @ left, step / curvature
            left = np.vstack([left, step * (curvature + change @ mapped) - mapped, step])
            right = np.vstack([right, step, -mapped])
        at = following
    return at


def _search(
    function: Function,
    at: Position,
    direction: NDArray,
    transformed: NDArray[np.bool_],
    least: float,
) -> tuple[Position, float]:
    """Find a step that gains enough and flattens the slope (the weak Wolfe conditions)."""
    slope = at.gradient @ direction
    longest = _LONGEST / float(np.abs(direction[transformed]).max(initial=1e-12))
    rounding = 1e-14 * abs(at.value)
    best, low, high, length = at, 0.0, np.inf, min(1.0, longest)
    for _ in range(40):
        trial = position(function, at.x + length * direction)
        gain = trial.value - at.value
        # Near the top a grid's error can hide the gain, and the slopes still show it (the
        # approximate Wolfe conditions of Hager and Zhang, 2005).
        is_near = length * slope < _NEAR and abs(gain) < _NEAR
        if is_near and abs(trial.gradient @ direction) < 0.9 * slope:
            return trial, length
        if gain + rounding >= 1e-4 * length * slope and trial.value >= best.value - rounding:
            best, low = trial, length
            if trial.gradient @ direction < 0.9 * slope or length >= longest or high < 2 * low:
                break
            length = min(4 * length, longest, 0.5 * (low + high))
        elif best is not at or length * slope < max(rounding, least):
            break
        else:
            high = length
            length *= np.clip(0.5 * length * slope / (length * slope - gain), 0.1, 0.5)
    return best, low
