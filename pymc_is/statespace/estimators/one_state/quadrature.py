"""The estimator for one state: quadrature, which needs no random numbers."""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.term import Estimate, Problem
from pymc_is.statespace.estimators.approximation import FAILURES
from pymc_is.statespace.estimators.checked import Check, CheckedEstimator
from pymc_is.statespace.estimators.grid.arrays import AT_RISK
from pymc_is.statespace.estimators.grid.distributions import ALL, log_densities
from pymc_is.statespace.estimators.one_state.hermite_basis import FEWEST_NODES, MOST_NODES
from pymc_is.statespace.estimators.one_state.hermite_smoother import leave_out_densities
from pymc_is.statespace.estimators.one_state.likelihood import first_sufficient, log_likelihood
from pymc_is.statespace.estimators.one_state.on_grid import has_distant_mode, run_grid
from pymc_is.statespace.estimators.one_state.stretches import FORWARD_ONLY
from pymc_is.statespace.gaussian.arrays import Layout, System, by_time
from pymc_is.statespace.gaussian.chain import Chain, new_chain
from pymc_is.statespace.gaussian.scalar_steps import LOADING
from pymc_is.statespace.model.assembly import Assembly
from pymc_is.statespace.sites.chain_mode import find_mode
from pymc_is.statespace.sites.fixed_point import IMPOSSIBLE, UNSETTLED

# An error in the log-likelihood above this is worth a warning.
_TOLERATED = 0.05
# How much finer the grid is on which a grid's value is checked.
_FINER = 1.5
# The distances from the mode, in sds, at which a log density is tested for concavity.
_PROBES = np.linspace(-9.0, 9.0, 13)
_DISTANT_MODE = Problem(
    "inaccurate quadrature",
    "the state's posterior has a second mode thousands of sds from the first, which is left out; "
    "check the units of the scales, or model the shift in the data",
)


class Quadrature(CheckedEstimator):
    """The Hermite filter with as many nodes as it needs, or else the grid filter."""

    name = "quadrature"

    def __init__(self, assembly: Assembly) -> None:
        super().__init__(assembly, log_likelihood)

    def log_unbiased(self, system: System, layout: Layout, rng: np.random.Generator) -> float:
        return log_likelihood(system, layout, False)[0]

    def leave_one_out(self, system: System, layout: Layout) -> NDArray:
        chain, impossible = new_chain(system, layout), np.full(system.offset.size, -np.inf)
        if not find_mode(system, layout, chain):
            return impossible
        whole = np.array([0, system.offset.size])
        value, forward = first_sufficient(system, layout, chain, 2 * FEWEST_NODES, whole)
        if not math.isnan(value):
            densities = leave_out_densities(system.offset.size, chain, forward)
            if np.isfinite(densities).all():
                return np.where(layout.observed, densities, np.nan)
        grid = run_grid(system, layout, chain, 1.0, False)[0]
        return log_densities(system, layout, grid, ALL) if grid.value > -np.inf else impossible

    def check(self, system: System, layout: Layout, rng: np.random.Generator | None) -> Check:
        """Compute the value as `log_likelihood` does, and again by a more accurate rule."""
        chain, count = new_chain(system, layout), system.offset.size
        impossible = Check(
            Estimate(-np.inf, 0.0), np.zeros(layout.starts.size - 1), [FAILURES[IMPOSSIBLE]]
        )
        if not find_mode(system, layout, chain):
            return impossible
        value, forward = first_sufficient(system, layout, chain, FEWEST_NODES, FORWARD_ONLY)
        size, shares, better = (
            forward.basis.shape[1],
            by_time(layout, forward.roughness[:count]),
            math.nan,
        )
        problems = []
        if math.isnan(value):
            grid = run_grid(system, layout, chain, 1.0, False)[0]
            value, at_risk = grid.value, grid.records[:, AT_RISK]
            shares[np.diff(layout.starts) > 0] = at_risk
            problems = [FAILURES[UNSETTLED]] if at_risk.sum() > 1e-3 else []
            problems += [_DISTANT_MODE] if has_distant_mode(layout, chain) else []
        elif size < MOST_NODES:
            better = first_sufficient(system, layout, chain, 2 * size, FORWARD_ONLY)[0]
        if value == -np.inf:
            return impossible
        error = abs(better - value)
        if math.isnan(better):
            error = abs(run_grid(system, layout, chain, _FINER, False)[0].value - value)
        elif not self._is_log_concave(system, layout, chain):
            # More nodes round one mode would not find another far from it, but the grid does.
            error = max(error, abs(run_grid(system, layout, chain, 1.0, False)[0].value - value))
        # The better value has an error too, and neither is known past its rounding.
        error = 2 * error + 1e-13 * (abs(value) + count)
        if not problems and not error < _TOLERATED:
            advice = (
                f"a finer rule moves the log-likelihood by {error / 2:.2g}, since the family's "
                "density has kinks or jumps, or the state's posterior has distant modes; use a "
                "smoother family, or keep sigma away from zero"
            )
            problems.append(Problem("inaccurate quadrature", advice))
        return Check(Estimate(value, error), shares, problems)

    def _is_log_concave(self, system: System, layout: Layout, chain: Chain) -> bool:
        count = system.offset.size
        states = chain.mean[:count, None] + np.sqrt(chain.variance[:count, None]) * _PROBES
        signal = system.offset[:, None] + chain.steps[LOADING, :count, None] * states
        value_row = self._assembly.observation.density.rows.value
        log_density = value_row(signal[:, None], system.parameters.T)[layout.observed, 0]
        with np.errstate(invalid="ignore"):
            return not (np.diff(log_density, 2) > 1e-9 * (1 + abs(log_density[:, 1:-1]))).any()
