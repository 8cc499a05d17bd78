"""The exact filter and smoother of a model with one state, by the trapezoid rule on a grid.

The state follows x[t + 1] = mean + phi (x[t] - mean) + sigma e[t]. With a spacing below sigma and
below the width of each observation's likelihood, the error is at the level of rounding.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats


class Grid(NamedTuple):
    """The probabilities are (time, point)."""

    points: np.ndarray
    loglik: float
    predicted: np.ndarray
    smoothed: np.ndarray
    #: log p(y[t] | earlier y) and log p(y[t] | all other y).
    one_step: np.ndarray
    left_out: np.ndarray
    filtered: np.ndarray = None

    def moments(self, probabilities):
        """Return the state's mean and sd at each time."""
        mean = probabilities @ self.points
        return mean, np.sqrt(probabilities @ self.points**2 - mean**2)


def grid_filter(log_density, points, *, phi, sigma, mean=0.0, initial=None, smooth=True):
    """Filter, given log p(y[t] | x) as (time, point). A row of NaN is a missing observation.

    ``initial`` is (mean, sd) or "diffuse", and by default the stationary law. Without ``smooth``
    only the likelihood and the predictions are filled in.
    """
    spacing = points[1] - points[0]
    log_density = np.where(np.isnan(log_density), 0.0, log_density)
    top = log_density.max(axis=1)
    density = np.exp(log_density - top[:, None])
    step = stats.norm.pdf(points, mean + phi * (points[:, None] - mean), sigma) * spacing
    if initial == "diffuse":
        law = np.full(len(points), spacing)
    else:
        law = stats.norm.pdf(points, *(initial or (mean, sigma / np.sqrt(1 - phi**2)))) * spacing
    predicted, scale = np.empty_like(density), np.empty(len(density))
    for t, row in enumerate(density):
        predicted[t], scale[t] = law, law @ row
        law = (law * row / scale[t]) @ step
    one_step = np.log(scale) + top
    if not smooth:
        return Grid(points, one_step.sum(), predicted, None, one_step, None)
    others, later = np.empty_like(density), np.ones(len(points))
    for t in range(len(density) - 1, -1, -1):
        others[t] = predicted[t] * later / (predicted[t] @ later)
        later = step @ (later * density[t] / scale[t])
    joint = others * density
    total = joint.sum(axis=1)
    smoothed, filtered = joint / total[:, None], predicted * density / scale[:, None]
    left_out = np.log(total) + top
    return Grid(points, one_step.sum(), predicted, smoothed, one_step, left_out, filtered)
