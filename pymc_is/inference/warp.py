"""A change of variables that takes the skewness out of each parameter's posterior.

The log of a scale that may be near zero has a long tail on one side, in that coordinate alone. No
elliptical law covers such a tail without wasting nearly all of its draws in the other directions.
"""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

# The prior sd of a skew. At this value one tail is 2.7 times as long as the other.
_USUAL_SKEW = 0.5
# Pilot draws show too little of a long tail, and one that is too short costs far more than one that
# is too long.
_EXAGGERATION = 1.3


class Warp(NamedTuple):
    """Each standardised parameter t becomes sinh(arcsinh(t) + skew) − sinh(skew), over cosh(skew).

    That is Jones and Pewsey's map, made the identity to first order at t = 0. Points z are in the
    coordinates of the proposal, and t = axes @ (z − centre).
    """

    centre: NDArray
    axes: NDArray
    skews: NDArray

    @classmethod
    def fitted(cls, points: NDArray, mass: NDArray, effective: float, basis: NDArray) -> "Warp":
        """Make weighted points as nearly normal as may be. The parameters are ``basis`` @ z.

        The skews are fitted together, because fitting each alone would bend a narrow ridge.
        """
        centre, size = mass @ points, len(basis)
        gaps = (points - centre) @ basis.T
        sds = np.sqrt(mass @ gaps**2 + (basis**2).sum(axis=1) / effective)
        t, axes = gaps / sds, basis / sds[:, None]
        root = np.hypot(1, t)
        # The Laplace approximation counts as one more draw, which keeps the covariance regular.
        back, least = np.linalg.inv(axes), np.eye(size) / effective

        def misfit(skews: NDArray) -> tuple[float, NDArray]:
            tilts = np.tanh(skews)
            y, stretch = t + tilts * (root - 1), 1 + tilts * t / root
            z = (y - mass @ y) @ back.T
            cov, pull = (mass * z.T) @ z + least, skews / (effective * _USUAL_SKEW**2)
            value = np.linalg.slogdet(cov)[1] / 2 - mass @ np.log(stretch).sum(axis=1)
            slopes = mass @ (z @ np.linalg.solve(cov, back) * (root - 1) - t / root / stretch)
            return value + pull @ skews / 2, slopes * (1 - tilts**2) + pull

        options = {"jac": True, "bounds": [(-1.5, 1.5)] * size, "tol": 1e-6}
        skews = scipy.optimize.minimize(misfit, np.zeros(size), **options).x
        return cls(centre, axes, _EXAGGERATION * skews)

    def forward(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """Return the warped points, and the log Jacobian at each."""
        t, tilts = (points - self.centre) @ self.axes.T, np.tanh(self.skews)
        root = np.hypot(1, t)
        return self._points(t + tilts * (root - 1)), np.log1p(tilts * t / root).sum(axis=1)

    def backward(self, warped: NDArray) -> NDArray:
        """Undo `forward`."""
        y = (warped - self.centre) @ self.axes.T * np.cosh(self.skews) + np.sinh(self.skews)
        return self._points(np.sinh(np.arcsinh(y) - self.skews))

    def slopes(self, points: NDArray, slopes: NDArray) -> NDArray:
        """Turn a log density's gradients at some points into those of the warped points' law."""
        t, tilts = (points - self.centre) @ self.axes.T, np.tanh(self.skews)
        root = np.hypot(1, t)
        stretch, in_t = 1 + tilts * t / root, np.linalg.solve(self.axes.T, slopes.T).T
        return (in_t - tilts / root**3 / stretch) / stretch @ self.axes

    def _points(self, t: NDArray) -> NDArray:
        return self.centre + np.linalg.solve(self.axes, t.T).T
