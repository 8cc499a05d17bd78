"""A change of variables that takes the funnels out of a posterior.

One parameter's spread often depends on another, as a series' mean is lost when its autocorrelation
nears 1. A funnel's mouth may hold a thousandth of the probability and half of a variance. No pilot
draw falls there, so the widening that they show on the way to it is carried on.
"""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy.special import expit

# The log of a spread is a logistic curve of this height, and the posterior's centre is this far
# before the curve's middle. A variance is a sum of parts, so it grows ever faster as one takes
# over, until the prior stops it.
_HEIGHT, _FOOT = 4.0, 2.0
# The prior sd of a coefficient. At this value a spread nearly doubles in a standard deviation.
_USUAL = 1.0
# A mouth that is too narrow costs far more than one that is too wide.
_EXAGGERATION = 1.7
# The fit is that of a t law with these degrees of freedom, so that no one draw decides it.
_DF = 8.0


class Funnel(NamedTuple):
    """Each white coordinate is divided by a spread that depends on the coordinates before it.

    Points are centre + root @ white, and ``coefficients`` is strictly lower triangular.
    """

    centre: NDArray
    root: NDArray
    coefficients: NDArray

    @classmethod
    def fitted(
        cls,
        points: NDArray,
        mass: NDArray,
        effective: float,
        basis: NDArray,
        slopes: NDArray | None,
    ) -> "Funnel":
        """Fit the spreads of weighted points, given the rest of what `adapt` takes."""
        centre, size = mass @ points, len(basis)
        gaps = points - centre
        cov = (mass * gaps.T) @ gaps + np.eye(size) / effective
        axes = basis / np.sqrt(np.diag(basis @ cov @ basis.T))[:, None]
        root = np.linalg.solve(axes, np.linalg.cholesky(axes @ cov @ axes.T))
        white = np.linalg.solve(root, gaps.T).T
        # By Stein's identity the slopes take out noise, and all of it from a normal law.
        excess = white * (white if slopes is None else white + slopes @ root)
        scores = (mass * excess.T) @ white * np.sqrt(effective / 2)
        # Chance alone passes this for about one pair.
        chance = 2 * np.log(max(size * (size - 1) / 6, 1))
        pairs = np.nonzero(np.tril(scores**2 > chance, -1))

        def filled(free: NDArray) -> NDArray:
            coefficients = np.zeros((size, size))
            coefficients[pairs] = free[size:]
            return coefficients

        def misfit(free: NDArray) -> tuple[float, NDArray]:
            logs, rates = _log_spreads(white @ filled(free).T)
            logs, pull = logs + free[:size], free[size:] / (effective * _USUAL**2)
            squares = white**2 * np.exp(-2 * logs)
            value = mass @ (logs + (_DF + 1) / 2 * np.log1p(squares / _DF)).sum(axis=1)
            in_logs = mass[:, None] * (1 - (_DF + 1) * squares / (_DF + squares))
            in_pairs = ((in_logs * rates).T @ white)[pairs] + pull
            return value + pull @ free[size:] / 2, np.append(in_logs.sum(axis=0), in_pairs)

        start = np.zeros(size + len(pairs[0]))
        found = scipy.optimize.minimize(misfit, start, jac=True, method="L-BFGS-B", tol=1e-5).x
        return cls(centre, root, _EXAGGERATION * filled(found))

    def forward(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """Return the evened points, and the log Jacobian at each."""
        white = self._white(points)
        logs = _log_spreads(white @ self.coefficients.T)[0]
        return self.centre + (white * np.exp(-logs)) @ self.root.T, -logs.sum(axis=1)

    def backward(self, evened: NDArray) -> NDArray:
        """Undo `forward`."""
        white = self._white(evened)
        for j, row in enumerate(self.coefficients):
            white[:, j] *= np.exp(_log_spreads(white @ row)[0])
        return self.centre + white @ self.root.T

    def slopes(self, points: NDArray, slopes: NDArray) -> NDArray:
        """Turn a log density's gradients at some points into those of the evened points' law."""
        white, slopes = self._white(points), slopes @ self.root
        logs, rates = _log_spreads(white @ self.coefficients.T)
        for j in reversed(range(len(self.root))):
            slopes += np.outer(rates[:, j] * (1 + slopes[:, j] * white[:, j]), self.coefficients[j])
        return np.linalg.solve(self.root.T, (slopes * np.exp(logs)).T).T

    def _white(self, points: NDArray) -> NDArray:
        return np.linalg.solve(self.root, (points - self.centre).T).T


def _log_spreads(predictors: NDArray) -> tuple[NDArray, NDArray]:
    """Return the log spreads, and their derivatives in the predictors."""
    shares = expit(predictors - _FOOT)
    return _HEIGHT * (shares - expit(-_FOOT)), _HEIGHT * shares * (1 - shares)
