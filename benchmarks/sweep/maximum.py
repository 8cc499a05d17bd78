"""The maximum of an exact log-likelihood, by Newton's method on finite differences."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from benchmarks.sweep.case import Case

# The step of the differences, in standard errors.
_STEP = 0.02
# The longest standard error of a log or a logit: a third of a standard error from the bound.
_LONGEST = 3.0


class Space:
    """Coordinates without bounds: a log or a logit for each parameter that has any."""

    def __init__(self, case: Case) -> None:
        self.truth, self.unit, self.lower, self.upper = np.array(list(case.parameters.values())).T
        self.bounded, self._both = self.lower > -np.inf, self.upper < np.inf
        self._floor = np.where(self.bounded, self.lower, 0)
        self._range = np.where(self._both, self.upper - self._floor, self.unit)

    def natural(self, z: np.ndarray) -> np.ndarray:
        curved = np.where(self._both, special.expit(z), np.exp(np.minimum(z, 300)))
        return self._floor + self._range * np.where(self.bounded, curved, z)

    def free(self, point: np.ndarray) -> np.ndarray:
        share = (point - self._floor) / self._range
        with np.errstate(all="ignore"):
            curved = np.where(self._both, special.logit(share), np.log(share))
        curved = curved.clip(-30, np.where(self._both, 30, 300))
        return np.where(self.bounded, curved, share)

    def slope(self, z: np.ndarray) -> np.ndarray:
        """Return the derivative of each parameter by its coordinate."""
        logistic = special.expit(z) * special.expit(-z)
        curved = np.where(self._both, logistic, np.exp(np.minimum(z, 300)))
        return self._range * np.where(self.bounded, curved, 1)

    def inside(self, point: np.ndarray, furthest: float = 4.0) -> np.ndarray:
        """Move a point away from the bounds, near which the coordinates have no slope."""
        z = self.free(point)
        return self.natural(np.where(self.bounded, z.clip(-furthest, furthest), z))


class Maximum(NamedTuple):
    point: np.ndarray
    #: NaN for a parameter that is held or next to a bound, and for all if the top is not curved.
    se: np.ndarray
    loglik: float
    #: Conjugate directions in the `Space`, as columns, each at most one standard error long.
    basis: np.ndarray
    #: False if the climb ran out of steps, or met points that the oracle cannot reach.
    settled: bool


def maximise(
    case: Case,
    start: np.ndarray,
    held: Sequence[int] = (),
    gain: float = 2e-4,
    enough: float = np.inf,
) -> Maximum:
    """Climb from ``start``, as far as a bound if need be, with some parameters held there.

    The climb ends when a step gains less than ``gain``, or the log-likelihood is ``enough``.
    """
    space = Space(case)

    def loglik(z: np.ndarray) -> float:
        return case.at(space.natural(z))

    z, longest = space.free(start), np.where(space.bounded, _LONGEST, 1e3)
    value, se, settled = loglik(z), np.full(z.size, np.nan), False
    basis = np.delete(np.diag(longest), held, axis=1)
    if not (np.isfinite(value) and basis.size) or value > enough:
        return Maximum(start, se, value, basis, bool(np.isfinite(value)))
    basis = np.column_stack([_scaled(loglik, z, value, axis) for axis in basis.T])
    for count in range(40):
        slope, information = _differences(loglik, z, value, _STEP * basis)
        if not np.isfinite(information).all():
            break
        curvatures, axes = np.linalg.eigh(information / _STEP**2)
        spread = np.linalg.norm(basis @ axes / np.sqrt(abs(curvatures) + 1e-300), axis=1)
        relative = basis / longest[:, None]
        scales, turn = np.linalg.eigh(axes * abs(curvatures) @ axes.T + relative.T @ relative)
        whitening = turn / np.sqrt(np.maximum(scales, 1e-8))
        basis, before = basis @ whitening, value
        step = basis @ (slope @ whitening) / _STEP
        z, value = _search(loglik, z, value, step, 2 / max(abs(step / longest).max(), 1e-9) / 3)
        if settled := bool((count and value - before < gain) or value > enough):
            is_known = (curvatures[0] > 0) & (spread > 0) & (spread < longest)
            se = np.where(is_known, spread * space.slope(z), np.nan)
            break
    return Maximum(space.natural(z), se, value, basis, settled)


def _search(
    loglik: Callable, z: np.ndarray, value: float, step: np.ndarray, longest: float
) -> tuple[np.ndarray, float]:
    """Halve a step until it gains, or else double it for as long as it does."""
    length = min(1.0, longest)
    for _ in range(12):
        if (best := loglik(z + length * step)) > value:
            break
        length, longest = length / 2, 0.0
    else:
        return z, value
    while 2 * length <= longest and (further := loglik(z + 2 * length * step)) > best:
        length, best = 2 * length, further
    return z + length * step, best


def _scaled(loglik: Callable, point: np.ndarray, value: float, axis: np.ndarray) -> np.ndarray:
    """Shorten a vector until the log-likelihood falls by at most about a half along it."""
    for length in 0.03 ** np.arange(1, 9):
        fall = abs(2 * value - loglik(point + length * axis) - loglik(point - length * axis))
        if fall < 1:
            return axis * length / max(np.sqrt(fall), length)
    return length * axis


def _differences(
    loglik: Callable, point: np.ndarray, value: float, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient and minus the Hessian, in units of the columns of ``steps``."""
    up, down = (np.array([loglik(point + sign * step) for step in steps.T]) for sign in (1, -1))
    with np.errstate(invalid="ignore"):
        information = np.diag(2 * value - up - down)
        for i, j in combinations(range(len(up)), 2):
            both = steps[:, i] + steps[:, j]
            fall = 2 * value - loglik(point + both) - loglik(point - both)
            information[i, j] = information[j, i] = (
                fall - information[i, i] - information[j, j]
            ) / 2
        return (up - down) / 2, information
