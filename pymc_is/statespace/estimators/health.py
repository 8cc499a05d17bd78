"""Whether a state-space likelihood's simulation can be trusted."""

import math

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.core.term import TOO_FEW_DRAWS, Health, Problem
from pymc_is.direct.weights import PARETO_LIMIT, effective_size, log_mean, normalise, pareto_k
from pymc_is.native.elementwise import RowFunction
from pymc_is.statespace.estimators.approximation import ROUNDED, Approximation
from pymc_is.statespace.gaussian.arrays import CENTRE, CURVATURE, SLOPE
from pymc_is.statespace.sites.fixed_point import IMPOSSIBLE, IMPROPER, UNSETTLED
from pymc_is.statespace.sites.regression import QUADRATURE

# A term's own draws are often too few to show how uneven its weights are, so this many pairs do.
_PILOT = 256
# Fewer effective draws than this say little about the weights, or about their own error.
_FEWEST_EFFECTIVE = 5
# The error in a log-likelihood that advice aims at.
_AIM = 0.1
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
    ROUNDED: Problem(
        "noise lost in rounding",
        "the observations' noise is under 1e-11 of the signal, so the likelihood is unreliable; "
        "subtract the data's level, or keep the noise's scale away from zero",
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


def with_pilot(approximation: Approximation, seed: int, pairs: int) -> NDArray:
    """Return the log weights of the term's own pairs, and then of enough others to judge them."""
    counts = {seed: pairs, seed ^ 1: _PILOT - pairs}
    return np.hstack([approximation.log_weights(*each) for each in counts.items() if each[1] > 0])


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
        return Health(2 * pairs, np.zeros(1), lambda: np.nan, strain, list(labels), problems)
    pilot = with_pilot(approximation, seed, pairs)
    own, spread = pilot[:, : pairs or None], pair_spread(pilot)
    # A sample's effective size is erratic and too high when few weights count. That of log-normal
    # weights with the same upper half is steady.
    upper = np.fmax(pilot - np.median(pilot), 0.0)
    share = math.exp(-min(2 * float(np.mean(upper**2)), 50))
    effective = min(share * own.size, float(effective_size(own.ravel())))
    error = math.sqrt((1 / share - 1) / own.size)

    def shape() -> float:
        # Weights that hardly vary can have any tail shape, and it means nothing.
        return float(pareto_k(pilot.ravel())) if spread > 0.1 else -np.inf

    worst = np.argsort(-strain)[:3]
    is_local = strain[worst].sum() > 0.5 * strain.sum()
    where = f"; most of it comes from {', '.join(map(str, labels[worst]))}" if is_local else ""
    other = ', or use method="nais"' if spdk else ""
    if not pairs:
        gap = log_mean(pilot.ravel())[0] - approximation.mean_log_weight()
        if not abs(gap) < 1:
            advice = f"with draws=0 the log-likelihood is off by about {abs(gap):.2g}; use draws"
            problems.append(Problem("rough approximation", advice + where))
    elif share * own.size < _FEWEST_EFFECTIVE and error > _AIM:
        needed = 1 / (share * _AIM**2)
        mend = (
            f"raise draws to about {float(f'{needed:.1g}'):,.0f}"
            if needed < 2e5
            else "no practical number of draws will do, so limit the signal's variance"
        )
        problems.append(
            Problem(
                TOO_FEW_DRAWS + ("" if is_local else " on a long series"),
                f"{own.size:,} draws count as {effective:.1f}, too few to trust the log-likelihood "
                f"or its error{where}; {mend}{other}",
            )
        )
    elif normalise(own.ravel()).max() > max(0.5, 10 / own.size):
        advice = f"one draw has most of the weight{where}; use another random_seed{other}"
        problems.append(Problem("a dominant draw", advice))
    elif spread > 0.5 * math.sqrt(max(pairs, 50)) or (
        effective_size(pilot.ravel()) < 0.02 * pilot.size and shape() > PARETO_LIMIT
    ):
        advice = (
            f"rare draws have huge weights (Pareto k {shape():.2f}), so the error is unsure"
            f"{where}; raise draws and check that the result holds{other}"
        )
        problems.append(Problem("heavy-tailed weights", advice))
    counted = np.array([effective if pairs else np.nan])
    return Health(2 * pairs, counted, shape, strain, list(labels), problems)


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
