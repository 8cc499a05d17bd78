"""A fitted importance density, and what can be drawn from it."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.normals import fill_normal
from pymc_is.native.rows import empty_rows, zero_rows
from pymc_is.statespace.estimators.weights import weigh
from pymc_is.statespace.estimators.whole_series.likelihood import mean_log_weight, split_pairs
from pymc_is.statespace.gaussian.arrays import (
    CENTRE,
    CURVATURE,
    Layout,
    System,
    new_moments,
    new_record,
)
from pymc_is.statespace.gaussian.simulation_smoother import draw_deviations, shock_rows
from pymc_is.statespace.gaussian.smoother import log_normaliser
from pymc_is.statespace.sites.fixed_point import UNSETTLED, Method, fit_sites

#: A status beside those of `fit_sites`: some noise is too small for float64 to hold.
ROUNDED = -1
_SHARPEST = 1e23


class Approximation:
    """The Gaussian model whose sites stand in for the observations."""

    def __init__(self, system: System, layout: Layout, method: Method) -> None:
        self.system, self.layout, self.count = system, layout, system.offset.size
        self.sites, self._fitted = zero_rows(3, self.count), zero_rows(3, self.count)
        self.moments, self.record = new_moments(system), new_record(system, False)
        self.status = fit_sites(
            system, layout, method, self.sites, self._fitted, self.moments, self.record
        )
        self.exists = self.status <= UNSETTLED
        with np.errstate(all="ignore"):
            if self.exists and (self.sites[CURVATURE] * self.sites[CENTRE] ** 2 > _SHARPEST).any():
                self.status = ROUNDED

    def log_normaliser(self) -> float:
        """Return log g(y)."""
        return log_normaliser(self.layout, self.sites, self.moments, self.record)

    def mean_log_weight(self) -> float:
        """Return the expected log weight by the method's rule. MEIS has none."""
        return mean_log_weight(self.sites, self._fitted, self.moments, self.count)

    def blocks(self, seed: int, pairs: int) -> Iterator[tuple[NDArray, NDArray]]:
        """Yield the likelihood's own deviations (sites, lanes) and log weights (2, lanes used)."""
        blocks, lanes = split_pairs(pairs)
        first = shock_rows(self.system, self.layout)
        memory = empty_rows(first + self.count, lanes)
        shocks, deviations = memory[:first], memory[first:]
        for block in range(blocks):
            fill_normal(shocks.reshape(-1), seed, block)
            draw_deviations(
                self.system, self.layout, self.moments, shocks, deviations, memory[:0], False
            )
            yield deviations, self._weigh(deviations)[:, : max(pairs - block * lanes, 0)]

    def log_weights(self, seed: int, pairs: int) -> NDArray:
        """Return the log weights of antithetic pairs of draws, (2, pairs)."""
        return np.hstack([weights for _, weights in self.blocks(seed, pairs)])

    def _weigh(self, deviations: NDArray) -> NDArray:
        return weigh(
            self.system, self.layout, self.sites, self.moments.mean, deviations, deviations[:0]
        )
