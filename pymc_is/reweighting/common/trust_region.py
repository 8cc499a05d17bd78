"""Steps of a given length that gain most on a quadratic model (Moré and Sorensen 1983).

A short step follows the gradient, and a long one tends to Newton's. So a parameter on which the
likelihood hardly depends stays where it is until the others have moved. A Newton step that is
only shortened would send it far away, on to a plateau from which no gradient leads back.
"""

import numpy as np
import scipy
from numpy.typing import NDArray

from pymc_is.inference.ascent import whitening


class TrustRegion:
    """The model g'y − y'Hy / 2 in the common coordinates y, with the others at their best.

    Parameters
    ----------
    gradient, information, transformed
        For all p parameters: shapes (p,), (p, p) and (p,).
    places
        Where the k common coordinates lie among them.
    metric
        The matrix (k, k) by which a step's length is measured.

    Attributes
    ----------
    newton
        The length of the Newton step.
    """

    def __init__(
        self,
        gradient: NDArray,
        information: NDArray,
        transformed: NDArray[np.bool_],
        places: NDArray[np.int64],
        metric: NDArray,
    ) -> None:
        others = np.setdiff1d(np.arange(gradient.size), places)
        root = whitening(information[np.ix_(others, others)], transformed[others])
        # Each column moves one common coordinate, and the other parameters as they would follow.
        follow = np.eye(gradient.size)[:, places]
        follow[others] = -root @ root.T @ information[np.ix_(others, places)]
        follow = follow @ whitening(metric, np.zeros(places.size, bool))
        curvatures, axes = np.linalg.eigh(follow.T @ information @ follow)
        # Curvature of the wrong sign is often noise, so it counts as a reason for a short step.
        self._curvatures, self._directions = np.maximum(abs(curvatures), 1e-30), follow @ axes
        self._slopes = gradient @ self._directions
        self.newton = float(np.linalg.norm(self._slopes / self._curvatures))
        self.most = float(self._slopes @ (self._slopes / self._curvatures) / 2)

    def step(self, length: float) -> tuple[NDArray, float]:
        """Return the step (p,) of some length, and the gain that the model predicts for it.

        Past the top it goes on in Newton's direction, and the gain is that at the top.
        """
        slopes, curvatures = self._slopes, self._curvatures
        y = slopes / curvatures
        if length >= 0.999 * self.newton:
            return self._directions @ y * length / self.newton, float(slopes @ y / 2)

        def excess(log_damping: float) -> float:
            return float(np.linalg.norm(slopes / (curvatures + np.exp(log_damping))) - length)

        # The step is (H + λ)⁻¹ g, for the damping λ at which it has this length.
        ends = 1e-4 * curvatures.min(), 2 * np.linalg.norm(slopes) / length
        y = slopes / (curvatures + np.exp(scipy.optimize.brentq(excess, *np.log(ends))))
        return self._directions @ y, float(slopes @ y - curvatures @ y**2 / 2)
