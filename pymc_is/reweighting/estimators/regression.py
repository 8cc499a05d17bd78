"""Weighted least squares on a quadratic in the draws, for each unit at once.

It uses the draws that matter to a unit. Where only a few matter, their weights are tempered until
there are enough for the regression.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_is.direct.weights import effective_size, normalise
from pymc_is.reweighting.estimators.quadratics import Quadratics, features, matvec

# Past this dimension the regression leaves out the cross products, whose cost grows as d to the 6.
_MOST_CROSSED = 20
#: The effective draws that a regression has at least, by default.
FEWEST = 60


def fewest_effective(d: int) -> int:
    """Return the effective draws to which weights are tempered: two for each coefficient."""
    return max(d * (d + 3) if d <= _MOST_CROSSED else 4 * d, FEWEST)


class QuadraticRegression:
    """The design for ``points`` (1 or units, d, draws) and ``log_weights`` (units, draws).

    It uses about ``most`` draws, with weights tempered until at least ``fewest`` of them count.

    Attributes
    ----------
    chosen, log_weights, weights
        The draws in use (units, n), and their weights before and after tempering.
    effective_draws
        Their number before tempering.
    centre, whitener
        The weighted mean, and the map (units, d, d) to coordinates that are white under the
        weights. The regression is on those, where it is well conditioned.
    x, pulls
        The centred features (units, coefficients, n), and the map from targets to coefficients.
    """

    def __init__(
        self, points: NDArray, log_weights: NDArray, fewest: int = FEWEST, most: int = 300
    ) -> None:
        self.d = d = points.shape[1]
        count = d * (d + 3) // 2
        if d > _MOST_CROSSED or log_weights.shape[1] < 3 * count:
            count = 2 * d
        chosen = priority_sample(log_weights, max(6 * count, most))
        self.chosen, self.log_weights, self.effective_draws = chosen
        self.weights = weights = temper(self.log_weights, max(2 * count, fewest))
        u, self.centre, cov = moments(points, self.chosen, weights)
        self.whitener = np.linalg.inv(np.linalg.cholesky(cov))
        white = self.whitener @ u
        np.copyto(white, 0.0, where=weights[:, None] == 0)
        self.x = x = features(white, count)
        x -= matvec(x, weights)[..., None]
        weighted = x * weights[:, None]
        self.inverse = np.linalg.inv(weighted @ x.mT + 1e-11 * np.eye(count))
        self.inverse[(weights > 0).sum(axis=1) < 1.5 * count + 1] = 0.0
        self.pulls = self.inverse @ weighted

    def targets(self, values: NDArray) -> NDArray:
        """Return ``values`` (..., units, draws) at the chosen draws, less their weighted mean."""
        y = self.at_chosen(values)
        y[~((self.weights > 0) & np.isfinite(y))] = 0.0
        y -= np.vecdot(self.weights, y)[..., None]
        return y

    def at_chosen(self, values: NDArray) -> NDArray:
        """Return a copy of ``values`` (..., units, draws) at the chosen draws."""
        is_all = self.chosen.shape[1] == values.shape[-1]
        return values.copy() if is_all else _gather(values, self.chosen)

    def fit(self, values: NDArray) -> NDArray:
        """Return the coefficients (sets, units, count) for ``values`` (sets, units, draws)."""
        return (self.pulls @ self.targets(values).transpose(1, 2, 0)).transpose(2, 0, 1)

    def squared_misfit(self, values: NDArray, coefficients: NDArray) -> NDArray:
        """Return the mean square (sets, units) of what a `fit` leaves."""
        fitted = (coefficients.swapaxes(0, 1) @ self.x).swapaxes(0, 1)
        with np.errstate(over="ignore"):
            return np.vecdot(self.weights, (self.targets(values) - fitted) ** 2)

    def unwhiten(self, curves: Quadratics) -> Quadratics:
        """Return quadratics (..., units) in the white coordinates as functions of the points."""
        curvatures = self.whitener.mT @ curves.curvatures @ self.whitener
        slopes = matvec(self.whitener.mT, curves.slopes) + matvec(curvatures, self.centre)
        return Quadratics(slopes, curvatures)


def posterior_moments(points: NDArray, log_weights: NDArray) -> tuple[NDArray, NDArray]:
    """Return each unit's mean and covariance, on weights tempered until they can give one."""
    chosen, log_weights, _ = priority_sample(log_weights, max(30 * points.shape[1], 300))
    return moments(points, chosen, temper(log_weights, 3 * points.shape[1] + 5))[1:]


def moments(points: NDArray, chosen: NDArray, weights: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return each unit's chosen points less their mean, that mean, and their covariance."""
    u = np.empty((len(chosen), points.shape[1], chosen.shape[1]))
    for j in range(points.shape[1]):
        row = points[:, j]
        u[:, j] = row[0].take(chosen) if len(row) == 1 else _gather(row, chosen)
    centre = matvec(u, weights)
    u -= centre[..., None]
    ridge = 1e-9 * np.vecdot(u, u)[..., None] / u.shape[2] + 1e-100
    return u, centre, (u * weights[:, None]) @ u.mT + ridge * np.eye(points.shape[1])


def _gather(values: NDArray, chosen: NDArray) -> NDArray:
    """Take along the last axis of (..., units, draws), by one flat index, which is far quicker."""
    places = chosen + values.shape[-1] * np.arange(len(chosen))[:, None]
    return values.reshape(*values.shape[:-2], -1).take(places, axis=-1)


def priority_sample(log_weights: NDArray, count: int) -> tuple[NDArray, NDArray, NDArray]:
    """Take a priority sample of each row: its indices, its log weights, and the effective size.

    The heaviest draws keep their weights, and some of the lighter stand for all of those.
    """
    draws = log_weights.shape[1]
    if draws <= count:
        every = np.broadcast_to(np.arange(draws), log_weights.shape)
        return every, log_weights, effective_size(log_weights)
    # Evenly spread in (0, 1), and the same on every run.
    uniforms = np.arange(1, draws + 1) * (np.sqrt(5) - 1) / 2 % 1
    priority = log_weights - np.log(uniforms)
    order = np.argpartition(priority, draws - count - 1, axis=1)[:, draws - count - 1 :]
    threshold, chosen = np.take_along_axis(priority, order[:, :1], 1), order[:, 1:]
    own = _gather(log_weights, chosen)
    raised = np.where(own > -np.inf, np.maximum(own, threshold), -np.inf)
    with np.errstate(all="ignore"):
        squares = np.vecdot(normalise(raised) ** 2, np.nan_to_num(np.exp(own - raised)))
        return chosen, raised, np.where(squares > 0, 1 / squares, 0.0)


def temper(log_weights: NDArray, wanted: float) -> NDArray:
    """Raise each row's weights to the largest power, up to 1, at which enough draws count."""
    least = np.minimum(wanted, 0.6 * np.isfinite(log_weights).sum(axis=1))
    weights = normalise(log_weights)
    is_short = np.vecdot(weights, weights) * least > 1
    logs = log_weights[is_short] - log_weights[is_short].max(axis=1, keepdims=True)
    # Single precision is enough to choose the power. Below its range, exp is slow.
    rough, least = np.maximum(logs, -1e30).astype(np.float32), least[is_short]
    low, high = np.full(len(logs), -16, np.float32), np.zeros(len(logs), np.float32)
    for _ in range(8 if len(logs) else 0):
        middle = (low + high) / 2
        trial = np.exp(np.maximum(np.exp(middle)[:, None] * rough, -40))
        enough = trial.sum(axis=1) ** 2 >= least * np.vecdot(trial, trial)
        low, high = np.where(enough, middle, low), np.where(enough, high, middle)
    weights[is_short] = normalise(np.exp(low, dtype=np.float64)[:, None] * logs)
    return weights
