"""Whether a state-space likelihood's simulation can be trusted."""

import math

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.core.elementwise import RowFunction
from pymc_is.core.term import Health, Problem
from pymc_is.direct.weights import PARETO_LIMIT, effective_size, log_mean, pareto_k
from pymc_is.statespace.approximation import Approximation
from pymc_is.statespace.kernels.arrays import CENTRE, CURVATURE, SLOPE
from pymc_is.statespace.kernels.fixed_point import IMPOSSIBLE, IMPROPER, UNSETTLED
from pymc_is.statespace.kernels.regression import QUADRATURE

#: A term's own draws are often too few to show how uneven its weights are, so this many pairs do.
PILOT = 256
# The error in a log-likelihood that starts to matter when models are compared.
_LARGEST_ERROR = 0.25
_FEWEST_EFFECTIVE = 10
FAILURES = {
    IMPOSSIBLE: Problem(
        "impossible",
        "the likelihood is zero at the signal's prior mean; a parameter is out of range, a "
        "stationary component is not stationary, or the family cannot give the data there",
    ),
    IMPROPER: Problem(
        "improper",
        "the data do not pin down the states at these parameters; give the components a proper "
        "start with initial=(mean, sd)",
    ),
    UNSETTLED: Problem(
        "importance density did not settle",
        "the signal's posterior is far from Gaussian or unbounded, as when a diffuse state sees "
        "only zero counts; give it a proper start with initial=(mean, sd), or limit sigma",
    ),
}


def pair_spread(log_weights: NDArray) -> float:
    """Return the coefficient of variation of the weight of an antithetic pair."""
    return float(log_mean(np.logaddexp(*log_weights))[1] * math.sqrt(log_weights.shape[1]))


def examine(
    approximation: Approximation,
    strain: NDArray,
    labels: pd.Index,
    seed: int,
    pairs: int,
    spdk: bool,
) -> Health:
    """Report on the weights. ``pairs`` is 0 for the approximation without draws."""
    problems = [FAILURES[approximation.status]] if approximation.status in FAILURES else []
    if not approximation.exists:
        return Health(2 * pairs, np.zeros(1), np.full(1, np.nan), strain, list(labels), problems)
    log_weights = approximation.log_weights(seed, max(pairs, PILOT))
    share = effective_size(log_weights.ravel()) / log_weights.size
    spread, shape = pair_spread(log_weights), float(pareto_k(log_weights.ravel()))
    error = spread / math.sqrt(pairs or PILOT)
    # Weights that hardly vary can have any tail shape, and it means nothing.
    shape = shape if spread > 0.1 else -np.inf
    worst = np.argsort(-strain)[:3]
    is_local = strain[worst].sum() > 0.5 * strain.sum()
    where = f"; most of it comes from {', '.join(map(str, labels[worst]))}" if is_local else ""
    other = ', or use method="nais"' if spdk else ""
    if not pairs:
        gap = log_mean(log_weights.ravel())[0] - approximation.mean_log_weight()
        if not abs(gap) < 1:
            advice = f"with draws=0 the log-likelihood is off by about {abs(gap):.2g}; use draws"
            problems.append(Problem("rough approximation", advice + where))
    elif not error < _LARGEST_ERROR or (error > 0.05 and 2 * pairs * share < _FEWEST_EFFECTIVE):
        # Log-normal weights say how many are needed even when a sample has one weight that counts.
        lognormal = math.expm1(min(float(np.var(log_weights[np.isfinite(log_weights)])), 20)) / 2
        needed = max(2 * max(spread**2, lognormal) / 0.1**2, 5 * _FEWEST_EFFECTIVE / share)
        mend = (
            f"raise draws to about {float(f'{needed:.1g}'):,.0f}"
            if needed < 2e5
            else "no practical number of draws will do, so limit the signal's variance"
        )
        problems.append(
            Problem(
                "too few draws" + ("" if is_local else " on a long series"),
                f"{2 * pairs:,} draws count as {2 * pairs * share:.1f}, and the log-likelihood's "
                f"error is {error:.2g} or more{where}; {mend}{other}",
            )
        )
    elif shape > PARETO_LIMIT and share < 0.1:
        advice = (
            f"the weights' Pareto k is {shape:.2f}, so the reported error may be too small{where}; "
            f"raise draws and check that the result holds{other}"
        )
        problems.append(Problem("heavy-tailed weights", advice))
    effective = np.array([2 * pairs * share if pairs else np.nan])
    return Health(2 * pairs, effective, np.array([shape]), strain, list(labels), problems)


def site_strain(approximation: Approximation, value_row: RowFunction) -> NDArray:
    """Return the variance of each site's log weight, by quadrature."""
    count, moments = approximation.count, approximation.moments
    sites = approximation.sites[:, :count, None]
    _, _, weights, nodes = QUADRATURE
    signal = moments.mean[:count, None] + np.sqrt(abs(moments.variance[:count, None])) * nodes
    gap = signal - sites[CENTRE]
    with np.errstate(all="ignore"):
        misfit = value_row(signal[:, None], approximation.system.parameters.T)[:, 0]
        misfit -= gap * (sites[SLOPE] - 0.5 * sites[CURVATURE] * gap)
        variance = np.square(misfit - (misfit @ weights)[:, None]) @ weights
    return np.where(approximation.layout.observed, np.fmin(variance, 1e100), 0.0)
