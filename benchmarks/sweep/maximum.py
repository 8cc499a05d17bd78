"""The maximum of an exact log-likelihood, by Newton's method on finite differences."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from benchmarks.sweep.case import Case

# The step of the differences, in standard errors.
_STEP = 0.02


class Maximum(NamedTuple):
    point: np.ndarray
    se: np.ndarray
    loglik: float


def maximise(case: Case, start: np.ndarray) -> Maximum | None:
    """Climb from ``start``. Return None if there is no clear maximum inside the ranges.

    A maximum is clear if each parameter is at least 1.5 standard errors from its bounds.
    """
    _, sizes, lower, upper = np.array(list(case.parameters.values())).T

    def loglik(point: np.ndarray) -> float:
        if np.any((point <= lower) | (point >= upper)):
            return -np.inf
        with np.errstate(all="ignore"):
            value = case.loglik(**dict(zip(case.parameters, point, strict=True)))
        return value if np.isfinite(value) else -np.inf

    point, value = start, loglik(start)
    if value == -np.inf:
        return None
    # The columns of the basis are about one standard error long, and become conjugate.
    basis = np.column_stack([_scaled(loglik, point, value, axis) for axis in np.diag(sizes)])
    for _ in range(25):
        slope, information = _differences(loglik, point, value, _STEP * basis)
        if not np.isfinite(information).all():
            return None
        curvatures, axes = np.linalg.eigh(information)
        whitening = _STEP * axes / np.sqrt(np.maximum(abs(curvatures), 1e-6 * _STEP**2))
        basis, step = basis @ whitening, slope @ whitening / _STEP
        if step @ step < 1e-4 and np.all(abs(np.log(abs(curvatures) / _STEP**2)) < 1.5):
            point, se = point + basis @ step, np.linalg.norm(basis, axis=1)
            is_clear = curvatures[0] > 0 and np.all(
                np.minimum(point - lower, upper - point) > 1.5 * se
            )
            return Maximum(point, se, loglik(point)) if is_clear else None
        for length in 0.5 ** np.arange(12):
            if (higher := loglik(point + length * basis @ step)) > value:
                point, value = point + length * basis @ step, higher
                break
    return None


def _scaled(loglik: Callable, point: np.ndarray, value: float, axis: np.ndarray) -> np.ndarray:
    """Stretch a vector until the log-likelihood falls by about a half along it."""
    step = 1e-3 * axis
    for _ in range(20):
        fall = abs(2 * value - loglik(point + step) - loglik(point - step))
        if 1e-5 < fall < 0.1:
            return step / np.sqrt(fall)
        step = step * (10 if fall <= 1e-5 else 0.1)
    return axis


def _differences(
    loglik: Callable, point: np.ndarray, value: float, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient and minus the Hessian, in units of the columns of ``steps``."""
    up, down = (np.array([loglik(point + sign * step) for step in steps.T]) for sign in (1, -1))
    with np.errstate(invalid="ignore"):
        information = np.diag(2 * value - up - down)
        for i, j in combinations(range(len(point)), 2):
            both = steps[:, i] + steps[:, j]
            fall = 2 * value - loglik(point + both) - loglik(point - both)
            information[i, j] = information[j, i] = (
                fall - information[i, i] - information[j, j]
            ) / 2
        return (up - down) / 2, information
