"""A fitted importance density's draws and weights, for errors and diagnostics."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.kernels.normals import fill_normal
from pymc_is.native.scalar.row_function import RowFunction
from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.estimators.whole_series.likelihood import mean_log_weight
from pymc_is.statespace.estimators.whole_series.sampling import split_pairs
from pymc_is.statespace.estimators.whole_series.weights import weigh
from pymc_is.statespace.gaussian.simulation_smoother import draw_deviations, new_draws
from pymc_is.statespace.sites.nais_regression import QUADRATURE


class ImportanceDensity(Approximation):
    """For the same seed and number of pairs, its draws are the likelihood's own."""

    def mean_log_weight(self) -> float:
        """Return the expected log weight by the method's rule. MEIS has none."""
        return mean_log_weight(self.count, self.gaussian)

    def blocks(self, seed: int, pairs: int) -> Iterator[tuple[NDArray, NDArray]]:
        """Yield each block's deviations (sites, width) and log weights (2, pairs used)."""
        system, layout, (sites, _, moments, _) = self.system, self.layout, self.gaussian
        blocks, width = split_pairs(pairs)
        draws = new_draws(system, layout, width, False)
        for block in range(blocks):
            fill_normal(draws.shocks.reshape(-1), seed, block)
            draw_deviations(system, layout, moments, draws)
            weights = weigh(system, layout, sites, moments.mean, draws.deviations)
            yield draws.deviations, weights[:, : max(pairs - block * width, 0)]

    def log_weights(self, seed: int, pairs: int) -> NDArray:
        """Return the log weights of antithetic pairs of draws, (2, pairs)."""
        return np.hstack([weights for _, weights in self.blocks(seed, pairs)])

    def weight_variances(self, value_row: RowFunction) -> NDArray:
        """Return the variance of each site's log weight, by quadrature."""
        _, _, weights, nodes = QUADRATURE
        d = np.sqrt(abs(self.variance[:, None])) * nodes
        with np.errstate(all="ignore"):
            misfit = value_row((self.mean[:, None] + d)[:, None], self.system.parameters.T)[:, 0]
            misfit -= d * (self.slope[:, None] - 0.5 * self.curvature[:, None] * d)
            variance = np.square(misfit - (misfit @ weights)[:, None]) @ weights
        return np.where(self.layout.observed, np.fmin(variance, 1e100), 0.0)
