"""The emulator: a fitted surface that can be read, bounded and used as a likelihood."""

from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from pymc_is.kriging.box import Box
from pymc_is.kriging.constraints import Constraints
from pymc_is.kriging.peak import ALLOWANCE, Peak, cautious_mean
from pymc_is.kriging.process import Array

_BLOCK, _STRIDES = 2_048, 30
# A point this many standard errors from a constraint is taken to be pressing on it.
_NEAR = 0.3
#: The error, in standard errors, up to which an interval's end counts as known.
END_ERROR = 0.1
# The top is the highest point of a noisy surface, so every fall from it is too long, on average by
# the first of these standard deviations. One end in a hundred lies beyond the second.
_BIAS, _DOUBT = 0.6, 3.1


class Prediction(NamedTuple):
    """The kriging mean and standard deviation of the log-likelihood."""

    mean: Any
    sd: Any


class Ends(NamedTuple):
    """The points at which profile intervals end, as rows.

    ``is_cut`` marks those that a constraint holds back, and ``furthest`` are the points at which
    they may end, for all that the evaluations show. ``errors`` are how much further those are, in
    standard errors.
    """

    points: Array
    is_cut: np.ndarray
    errors: Array
    furthest: Array


class Emulator:
    """A cheap approximation to a log-likelihood, as `skbo` leaves it in ``fit.emulator``.

    It holds only arrays, so it pickles without the function that it stands for.

    Attributes
    ----------
    bounds : dict
        The box that was searched, as (lower, upper) by name.
    """

    def __init__(self, peak: Peak, evaluations: int) -> None:
        self._peak, self._surface, self._evaluations = peak, peak.surface, evaluations
        self._box: Box = peak.surface.box
        lower, upper = self._box.split(self._box.lower), self._box.split(self._box.upper)
        self.bounds = {name: (lower[name], upper[name]) for name in lower}

    def __repr__(self) -> str:
        return f"Emulator of {', '.join(self.bounds)}, from {self._evaluations} evaluations"

    def predict(self, params: Any) -> Prediction:
        """Return the kriging mean and standard deviation, which are NaN outside the box.

        Parameters
        ----------
        params : dict, DataFrame or array_like
            Values by name, which broadcast, or an array whose last axis is in the order of the
            bounds.
        """
        points = self._box.join(params, "params")
        flat = points.reshape(-1, self._box.size)
        result = np.full((2, len(flat)), np.nan)
        inside = np.flatnonzero(self._box.contains(flat))
        for rows in np.array_split(inside, 1 + len(inside) // _BLOCK):
            z, process = self._surface.frame.inward(flat[rows]), self._surface.process
            result[:, rows] = process.mean(z), np.sqrt(process.variance(z))
        return Prediction(*result.reshape(2, *points.shape[:-1]))

    @cached_property
    def _peak_sd(self) -> float:
        return self._surface.process.moments(self._peak.z)[2]

    @cached_property
    def _scaled_constraints(self) -> Constraints:
        """Give the box's faces and the other constraints, in the likelihood's own widths."""
        peak, box, constraints = self._peak, self._box, self._surface.constraints
        normals = np.vstack([np.eye(box.size), -np.eye(box.size), constraints.normals])
        offsets = np.r_[box.upper, -box.lower, constraints.offsets]
        local = peak.natural_axes @ normals.T
        sd = np.linalg.norm(local, axis=0)
        # Where the surface still rises at a constraint, the mass lies in a thinner layer.
        rise = peak.axes @ self._surface.process.moments(peak.z)[1] @ local / sd
        widths = sd / (1 + np.maximum(rise, 0))
        return Constraints(normals / widths[:, None], offsets / widths)

    def _fall(self, points: Array) -> Array:
        """Give how far `cautious_mean` is below the top: infinitely, where nothing can be said."""
        mean, sd = self.predict(points)
        fall = self._peak.value - mean + np.maximum(sd - self._peak_sd - ALLOWANCE, 0) ** 2
        is_inside = np.all(self._scaled_constraints.slack(points) > -1e-3, axis=-1)
        return np.where(is_inside, fall, np.inf)

    def _fall_sd(self, points: Array) -> Array:
        """Give the standard deviation of the surface's fall from the top, at each row."""
        process, top = self._surface.process, self._peak.z[None]
        z = self._surface.frame.inward(self._box.inside(points))
        variance = process.variance(z) + self._peak_sd**2 - 2 * process.covariance(z, top)[:, 0]
        return np.sqrt(np.maximum(variance, 0))

    def _trouble(self, points: Array) -> dict[str, np.ndarray]:
        """Mark the rows at which the emulator is not to be relied on, by cause."""
        near, size = self._scaled_constraints.slack(points) < _NEAR, self._box.size
        faces = {
            f"at or past the bounds of {label}": near[:, k] | near[:, size + k]
            for k, label in enumerate(self._box.labels)
        }
        return faces | {
            "at or past where the log-likelihood failed": np.any(near[:, 2 * size :], axis=1),
            "where the evaluations leave the log-likelihood unsure": self._fall_sd(points)
            > ALLOWANCE,
        }

    def _ends(self, prob: float) -> Ends:
        """Find the ends of the profile intervals, each parameter's lower and then its upper."""
        fall, top, rows = chdtri(1, 1 - prob) / 2, self._peak.point, []
        for index, side in product(range(self._box.size), (-1, 1)):
            furthest = self._extreme(index, side, fall, _DOUBT)
            point = self._extreme(index, side, fall, _BIAS)
            # The standard error on this side is the end's distance over the normal quantile.
            se = max(abs(point - top)[index] / np.sqrt(2 * fall), 1e-300)
            rows.append((point, side * (furthest - point)[index] / se, furthest))
        ends, errors, furthest = map(np.array, zip(*rows, strict=True))
        is_cut = (self._scaled_constraints.slack(ends) < 1e-3).any(axis=1)
        return Ends(ends, is_cut | (self._fall(ends) < 0.99 * fall), abs(errors), furthest)

    def _extreme(self, index: int, direction: float, fall: float, doubt: float) -> Array:
        """Find the point furthest along one parameter that is within ``fall`` of the top.

        The surface is first raised by ``doubt`` standard deviations of its fall from the top.
        """
        peak, surface, frame = self._peak, self._surface, self._surface.frame
        height, doubt = cautious_mean(surface, peak.z), doubt * np.sqrt(surface.inflation)
        along = direction * frame.axes[:, index]
        along = along / np.linalg.norm(along)

        def within(z: Array) -> tuple[float, Array]:
            value, slope = height(z)
            sd, sd_slope = surface.process.moments(z, peak.z)[2:]
            return value + doubt * sd - peak.value + fall, slope + doubt * sd_slope

        # The optimiser needs a slope, which the top lacks. It sets out from the furthest point that
        # is known to be inside: one along the ridge or, if that bends, one that was evaluated.
        local = peak.axes @ along
        step = np.sqrt(fall) * local / np.linalg.norm(local) @ peak.axes
        trials = np.vstack([peak.z + 0.7 ** np.arange(40)[:, None] * step, surface.process.knots])
        trials = np.clip(frame.outward(trials), self._box.lower, self._box.upper)
        is_inside = self._fall(trials) - doubt * self._fall_sd(trials) <= fall
        z = frame.inward(
            trials[np.argmax(np.where(is_inside, direction * trials[:, index], -np.inf))]
        )
        # Strides of two standard errors keep it from leaping off a narrow ridge.
        for _ in range(_STRIDES):
            start, trust = z, z + np.outer([-2, 2], np.linalg.norm(peak.axes, axis=0))
            z = surface.climb(lambda z: (float(z @ along), along), start, trust, within)
            if np.all(abs(z - start) < 0.99 * (trust[1] - start)):
                break
        return np.clip(frame.outward(z), self._box.lower, self._box.upper)
