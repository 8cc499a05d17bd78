"""Log densities from several time grids, and Richardson's extrapolation from two of them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.kernels.jit import kernel

# The difference between two grids' log densities at which half of it is trusted.
_DISAGREEMENT = 2.0


@kernel
def richardson(grids: NDArray, coarse: int, fine: int) -> tuple[NDArray, NDArray]:
    """Extrapolate two columns of log densities. Also return the derivatives in their difference.

    With d the fine column less the coarse one, the result is fine + d / (1 + (d / 2)⁴).
    The correction fades when the grids disagree by more than a couple of units. The expansion does
    not hold there, and an optimiser would climb to wherever the coarse grid fails.
    """
    values, slopes = np.empty(len(grids)), np.zeros(len(grids))
    for i in range(len(grids)):
        values[i], difference = grids[i, fine], grids[i, fine] - grids[i, coarse]
        if abs(difference) < 1e30:
            excess = (difference / _DISAGREEMENT) ** 4
            values[i] += difference / (1 + excess)
            slopes[i] = (1 - 3 * excess) / (1 + excess) ** 2
    return values, slopes


class GridEstimates(NamedTuple):
    """The results of `bridges.estimate_grids`, with the finest grid last."""

    #: The log densities, with shape (transition, grid).
    values: NDArray
    #: Shape (transition, grid, parameter). This and the next two have no rows unless wanted.
    gradients: NDArray
    #: The simulation covariance of ``values``, with shape (transition, grid, grid).
    covariance: NDArray
    #: Shape (transition, 2): the finest grid's effective draws, and its weight outside the bounds.
    health: NDArray
    #: Those of the last transition, with shape (grid, path).
    log_weights: NDArray

    def combine(self, extrapolate: bool, fine: int = -1) -> tuple[NDArray, NDArray]:
        """Return the log densities from grid ``fine``, and their derivatives in each grid's."""
        fine %= self.values.shape[1]
        coarse = fine - extrapolate
        values, slopes = richardson(self.values, coarse, fine)
        loadings = np.zeros_like(self.values)
        loadings[:, fine] += 1 + slopes
        loadings[:, coarse] -= slopes
        return values, loadings

    def scores(self, loadings: NDArray) -> NDArray:
        """Return each transition's gradient, for a combination of the grids."""
        return np.einsum("ia,iap->ip", loadings, self.gradients)

    def variance(self, loadings: NDArray) -> NDArray:
        """Return each transition's simulation variance, for a combination of the grids."""
        return np.einsum("ia,iab,ib->i", loadings, self.covariance, loadings).clip(0)

    def se(self, loadings: NDArray) -> float:
        """Return the total's root mean square error, with the bias of the logarithm."""
        # Half the variance while that is small, and the standard deviation once one path rules.
        bias = np.sqrt(1 + np.einsum("iaa->ia", self.covariance)) - 1
        return float(np.sqrt(self.variance(loadings).sum() + np.sum(bias * loadings) ** 2))

    def log_unbiased(self, extrapolate: bool) -> float:
        """Return the total, less the second-order bias that extrapolation gives its exponential."""
        values, loadings = self.combine(extrapolate)
        own = np.einsum("ia,iaa->i", loadings, self.covariance)
        return float(np.sum(values - np.clip(self.variance(loadings) - own, -1, 1) / 2))
