"""A fitted importance density, and what can be drawn from it."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.normals import fill_normal
from pymc_is.native.rows import empty_rows, zero_rows
from pymc_is.statespace.estimators.weights import weigh
from pymc_is.statespace.estimators.whole_series import mean_log_weight, split_pairs
from pymc_is.statespace.gaussian.arrays import (
    CENTRE,
    CURVATURE,
    Layout,
    System,
    new_moments,
    new_record,
)
from pymc_is.statespace.gaussian.simulation_smoother import draw_deviations, shock_rows
from pymc_is.statespace.gaussian.smoother import log_normaliser, smooth_signal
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

    def draw_states(self, seed: int, pairs: int, times: slice) -> tuple[NDArray, NDArray]:
        """Return draws of the states (draws, time, state) and their log weights.

        The smoothed state is the filtered one plus its variance times the smoothing cumulant, all
        of which are on the tapes.
        """
        system, layout = self.system, self.layout
        if not layout.precision.size:
            # An idle δ sends a scalar state through the general recursions, which keep tapes.
            system = system._replace(spread=np.zeros((system.start.size, 1)))
            layout = layout._replace(precision=np.ones(1))
        (m, q), series = system.spread.shape, system.design.shape[1]
        moments, record = new_moments(system), new_record(system, True)
        record.origin[: self.record.origin.size] = self.record.origin
        smooth_signal(system, layout, self.sites, moments, record, True)

        def by_time(tape: NDArray) -> NDArray:
            return tape.reshape(2, -1, series + 1, m, tape.shape[1])[:, times]

        def states(tape: NDArray) -> NDArray:
            filtered, cumulant = by_time(tape)
            variance = by_time(record.matrices)[0, :, series, :, :m]
            spread = (
                variance @ cumulant[:, series - 1] if m > 1 else variance * cumulant[:, series - 1]
            )
            return filtered[:, series] + spread

        paths = states(record.vectors)[..., : 1 + q] @ record.whitener[:, : 1 + q]
        blocks, lanes = split_pairs(pairs)
        shocks = empty_rows(shock_rows(system, layout), lanes)
        deviations, tape = empty_rows(self.count, lanes), empty_rows(len(record.vectors), lanes)
        draws = np.empty((blocks, 2, lanes, *paths.shape[:2]))
        log_weights = np.empty(draws.shape[:3])
        for block in range(blocks):
            fill_normal(shocks.reshape(-1), seed, block)
            draw_deviations(system, layout, moments, shocks, deviations, tape, True)
            moved = states(tape) + np.tensordot(paths[..., 1:], shocks[-q:], 1)
            draws[block, 0] = moved.transpose(2, 0, 1)
            np.negative(draws[block, 0], out=draws[block, 1])
            log_weights[block] = self._weigh(deviations)
        draws += paths[..., 0]
        return draws.reshape(-1, *paths.shape[:2]), log_weights.ravel()

    def _weigh(self, deviations: NDArray) -> NDArray:
        return weigh(
            self.system, self.layout, self.sites, self.moments.mean, deviations, deviations[:0]
        )
