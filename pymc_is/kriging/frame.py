"""The coordinates that the process works in.

A scale or a rate has a lopsided log-likelihood that is nearly quadratic in its logarithm, and
correlated parameters make a narrow ridge. So a parameter of one sign may be logged, as may its
distance from a bound that is a true limit, such as 1 for a persistence. Then all are whitened.
"""

from dataclasses import dataclass

import numpy as np

from pymc_is.kriging.box import Box
from pymc_is.kriging.process import Array


@dataclass(frozen=True)
class Scale:
    """Takes ``log|x - origin|`` where ``sign``, that of ``x - origin``, is not zero."""

    sign: Array
    origin: Array

    @classmethod
    def of(cls, box: Box, logged: np.ndarray | bool = False) -> "Scale":
        """Log the chosen parameters, where their bounds allow it."""
        sign = ((box.lower >= 0) * 1.0 - (box.upper <= 0)) * logged
        touches_zero = (box.lower == 0) | (box.upper == 0)
        return cls(sign, -1e-4 * sign * box.width * touches_zero)

    @classmethod
    def from_faces(cls, box: Box, point: Array) -> "Scale":
        """Log each parameter's distance from just beyond the bound that is nearer to a point."""
        sign = np.where(point - box.lower < box.upper - point, 1.0, -1.0)
        return cls(sign, np.where(sign > 0, box.lower, box.upper) - 0.01 * sign * box.width)

    def toggled(self, other: "Scale", which: np.ndarray) -> "Scale":
        """Take some parameters' logarithms from another scale, or drop those that it shares."""
        is_shared = (self.sign == other.sign) & (self.origin == other.origin)
        sign, origin = np.where(is_shared, 0.0, [other.sign, other.origin])
        return Scale(np.where(which, sign, self.sign), np.where(which, origin, self.origin))

    def forward(self, points: Array) -> Array:
        distance = np.maximum(self.sign * (points - self.origin), 1e-300)
        return np.where(self.sign == 0, points, self.sign * np.log(distance))

    def backward(self, scaled: Array) -> Array:
        distance = np.exp(np.minimum(self.sign * scaled, 600.0))
        return np.where(self.sign == 0, scaled, self.origin + self.sign * distance)

    def slope(self, point: Array) -> Array:
        """Give the derivative of `forward`."""
        return 1 / np.where(self.sign == 0, 1.0, np.maximum(np.abs(point - self.origin), 1e-300))


@dataclass(frozen=True)
class Frame:
    """Working coordinates ``z = (scale.forward(x) - centre) @ whitening``; ``axes`` undoes it."""

    scale: Scale
    centre: Array
    whitening: Array
    axes: Array

    @classmethod
    def plain(cls, box: Box) -> "Frame":
        """Keep the parameters' own units."""
        return cls(Scale.of(box), box.lower + box.width / 2, np.eye(box.size), np.eye(box.size))

    @classmethod
    def around(cls, box: Box, scale: Scale, points: Array, weights: Array) -> "Frame":
        """Give weighted points unit scatter, with each axis as near to one parameter as can be."""
        scaled = scale.forward(points)
        centre = np.average(scaled, axis=0, weights=weights**2)
        scatter = ((scaled - centre).T * weights) @ (scaled - centre) / weights.sum()
        scatter += np.diag((1e-9 * (scale.forward(box.upper) - scale.forward(box.lower))) ** 2)
        sd = np.sqrt(np.diag(scatter))
        values, vectors = np.linalg.eigh(scatter / np.outer(sd, sd))
        roots = np.sqrt(np.maximum(values, 1e-10))
        whitening, axes = vectors / roots @ vectors.T, vectors * roots @ vectors.T
        return cls(scale, centre, whitening / sd[:, None], axes * sd)

    def inward(self, points: Array) -> Array:
        """Map parameters to working coordinates."""
        return (self.scale.forward(points) - self.centre) @ self.whitening

    def outward(self, z: Array) -> Array:
        """Map working coordinates to parameters."""
        return self.scale.backward(self.centre + z @ self.axes)

    def jacobian(self, point: Array) -> Array:
        """Give the derivative of each working coordinate (column) by each parameter (row)."""
        return self.scale.slope(point)[:, None] * self.whitening
