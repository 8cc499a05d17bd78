"""The top of a surface: its place, its curvature, and how well the evaluations fix them."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from pymc_is.kriging.process import Array, monomials, second_derivatives
from pymc_is.kriging.surface import Evaluations, Surface, Target

#: How much more unsure than at the top (in log-likelihood) the surface may be and go unpenalised.
ALLOWANCE = 1.0


def cautious_mean(surface: Surface, anchor: Array) -> Target:
    """Give the kriging mean, less the square of its standard deviation beyond the allowance.

    Away from the evaluations the penalty outgrows anything that the mean can do, so no maximum or
    confidence region appears where nothing was seen.
    """
    allowed = surface.process.moments(anchor)[2] + ALLOWANCE

    def target(z: Array) -> tuple[float, Array]:
        mean, slope, sd, sd_slope = surface.process.moments(z)
        excess = max(sd - allowed, 0.0)
        return mean - excess**2, slope - 2 * excess * sd_slope

    return target


@cache
def _stencil(dimension: int) -> tuple[Array, Array]:
    """Give points round the origin, and the map from values there to a quadratic's coefficients."""
    axes = np.eye(dimension)
    first, second = np.triu_indices(dimension, 1)
    half = 0.5 * np.vstack([axes, axes[first] + axes[second]])
    points = np.vstack([np.zeros(dimension), half, -half])
    return points, np.linalg.pinv(monomials(points)).astype(float)


@dataclass(frozen=True)
class Peak:
    """A surface at the point ``z``.

    Local coordinates ``t``, with ``z + t @ axes``, count standard errors from it. Where the
    surface is flat or curves upward, the width of the box stands in for the standard error.
    """

    surface: Surface
    z: Array

    @classmethod
    def highest(cls, surface: Surface) -> "Peak":
        """Climb from the best evaluation."""
        start = surface.incumbent
        return cls(surface, surface.climb(cautious_mean(surface, start), start, surface.trust))

    @cached_property
    def point(self) -> Array:
        box = self.surface.box
        return np.clip(self.surface.frame.outward(self.z), box.lower, box.upper)

    @cached_property
    def value(self) -> float:
        return float(self.surface.process.mean(self.z[None])[0])

    def is_near(self, z: Array) -> np.ndarray:
        """Mark the rows that lie within a standard error of the top."""
        local = np.linalg.solve(self.axes, (z - self.z).T)
        return np.sum(local**2, axis=0) < 1

    def levelled(self, data: Evaluations) -> "Peak":
        """Raise or lower the whole surface towards the evaluations near the top.

        Most evaluations lie far down the sides, and can pull the process off the top by more than
        its variance admits. The mean residual there is shrunk as by James and Stein, so that noise
        alone seldom moves a process that is right.
        """
        process, residuals = self.surface.process, self._residuals(data)
        trend = process.trend.copy()
        if len(residuals) and (mean := residuals.mean()):
            trend[0] += mean * max(1 - self.surface.noise**2 / len(residuals) / mean**2, 0.0)
        return Peak(replace(self.surface, process=replace(process, trend=trend)), self.z)

    def value_error(self, data: Evaluations) -> float:
        """Give the error of the `levelled` value."""
        count = len(residuals := self._residuals(data))
        noise = max(self.surface.noise, residuals.std(ddof=1) if count > 1 else 0.0)
        sd = self.surface.process.moments(self.z)[2]
        return float(np.sqrt(self.surface.inflation * (sd**2 + noise**2 / max(count, 1))))

    def _residuals(self, data: Evaluations) -> Array:
        z = self.surface.frame.inward(data.points[data.good])
        near = self.is_near(z)
        return data.values[data.good][near] - self.surface.process.mean(z[near])

    @cached_property
    def information(self) -> Array:
        """Give minus the Hessian, in working coordinates."""
        return -self.surface.process.hessian(self.z)

    @cached_property
    def concave(self) -> bool:
        """Tell whether the surface curves down in every direction that the box leaves free."""
        values = np.linalg.eigvalsh(self._free @ self.information @ self._free.T)
        return bool(np.all(values > 1e-9))

    @cached_property
    def axes(self) -> Array:
        box, frame = self.surface.box, self.surface.frame
        values, vectors = np.linalg.eigh(self.information)
        across = 2 * frame.axes / (frame.scale.forward(box.upper) - frame.scale.forward(box.lower))
        values, vectors = np.linalg.eigh(vectors * np.abs(values) @ vectors.T + across @ across.T)
        return vectors / np.sqrt(np.maximum(values, 1e-14 * values[-1])) @ vectors.T

    @cached_property
    def natural_axes(self) -> Array:
        """Give the move in the parameters (columns) for a unit of each local coordinate (rows)."""
        frame = self.surface.frame
        return self.axes @ frame.axes / frame.scale.slope(self.point)

    @cached_property
    def stencil(self) -> tuple[Array, Array]:
        """Give working coordinates, and the map from values there to the local quadratic."""
        points, projection = _stencil(len(self.z))
        return self.z + points @ self.axes, projection

    @cached_property
    def quadratic_covariance(self) -> Array:
        """Give the covariance of the local quadratic's coefficients of `monomials`."""
        points, projection = self.stencil
        values, vectors = np.linalg.eigh(
            projection @ self.surface.process.covariance(points, points) @ projection.T
        )
        return vectors * np.maximum(values, 0.0) @ vectors.T

    @cached_property
    def on_face(self) -> np.ndarray:
        """Mark the parameters whose estimate is at a bound."""
        box = self.surface.box
        slack = np.minimum(self.point - box.lower, box.upper - self.point)
        return slack <= 1e-3 * np.linalg.norm(self.natural_axes, axis=0)

    @cached_property
    def on_constraint(self) -> bool:
        constraints = self.surface.constraints
        sd = np.linalg.norm(self.natural_axes @ constraints.normals.T, axis=0)
        return bool(np.any(constraints.slack(self.point) <= 1e-3 * sd))

    @cached_property
    def mean_square_step(self) -> Array:
        """Give the mean outer product of the step to the true maximum, in local coordinates."""
        linear = slice(1, 1 + len(self.z))
        if self.on_face.any() or self.on_constraint:
            return self.quadratic_covariance[linear, linear]
        slope = self.axes @ self.surface.process.moments(self.z)[1]
        return self.quadratic_covariance[linear, linear] + np.outer(slope, slope)

    @property
    def regret(self) -> float:
        """Give the log-likelihood that is expected to lie between here and the true maximum."""
        return float(np.trace(self.mean_square_step) / 2)

    @cached_property
    def covariance(self) -> Array:
        """Give the inverse information on the parameters' own scale.

        It is NaN without concavity, and for a parameter at a bound, on which the rest is
        conditional.
        """
        return self._response.T @ self.axes @ self.information @ self.axes @ self._response

    @cached_property
    def simulation_covariance(self) -> Array:
        return self.surface.inflation * self._response.T @ self.mean_square_step @ self._response

    @property
    def simulation_se(self) -> Array:
        return np.sqrt(np.diag(self.simulation_covariance))

    @cached_property
    def se_error(self) -> Array:
        """Give the relative error of each standard error, from that of the curvature."""
        size = len(self.z)
        hessians = second_derivatives(np.eye(len(self.quadratic_covariance)), size)
        by_coefficient = np.einsum("cik,ik->ck", hessians @ self._response, self._response)
        spread = np.sqrt(
            np.sum(self.quadratic_covariance @ by_coefficient * by_coefficient, axis=0)
        )
        return spread / (2 * np.diag(self.covariance))

    @cached_property
    def _free(self) -> Array:
        """Give an orthonormal basis, as rows, of the moves that leave no bound."""
        return np.linalg.qr(self.surface.frame.whitening[~self.on_face].T)[0].T

    @cached_property
    def _response(self) -> Array:
        """Give how far the maximum moves in each parameter for a unit of each local slope."""
        if not self.concave:
            return np.full_like(self.information, np.nan)
        free, frame = self._free, self.surface.frame
        inverse = free.T @ np.linalg.solve(free @ self.information @ free.T, free)
        moves = np.linalg.solve(self.axes, inverse) @ frame.axes / frame.scale.slope(self.point)
        return np.where(self.on_face, np.nan, moves)
