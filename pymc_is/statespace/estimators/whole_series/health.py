"""Whether an importance sampler's weights can be trusted."""

import math

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.core.term import TOO_FEW_DRAWS, Health, Problem
from pymc_is.direct.weights import PARETO_LIMIT, effective_size, log_mean, normalise, pareto_k
from pymc_is.statespace.estimators.whole_series.density import ImportanceDensity

# A term's own draws are often too few to show how uneven its weights are, so this many pairs do.
_PILOT = 256
# Fewer effective draws than this say little about the weights, or about their own error.
_FEWEST_EFFECTIVE = 5
# The error in a log-likelihood that advice aims at.
_AIM = 0.1


def pair_spread(log_weights: NDArray) -> float:
    """Return the coefficient of variation of the weight of an antithetic pair."""
    return float(log_mean(np.logaddexp(*log_weights))[1] * math.sqrt(log_weights.shape[1]))


def with_pilot(density: ImportanceDensity, seed: int, pairs: int) -> NDArray:
    """Return the log weights of the term's own pairs, and then of enough others to judge them."""
    counts = {seed: pairs, seed ^ 1: _PILOT - pairs}
    return np.hstack([density.log_weights(*each) for each in counts.items() if each[1] > 0])


def examine(
    density: ImportanceDensity,
    variances: NDArray,
    labels: pd.Index,
    seed: int,
    pairs: int,
    spdk: bool,
) -> Health:
    """Report on the weights, given each time's part in their variance. ``pairs`` may be 0."""
    problems = density.problems
    if not density.exists:
        return Health(2 * pairs, np.zeros(1), lambda: np.nan, variances, list(labels), problems)
    pilot = with_pilot(density, seed, pairs)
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

    worst = np.argsort(-variances)[:3]
    is_local = variances[worst].sum() > 0.5 * variances.sum()
    where = f"; most of it comes from {', '.join(map(str, labels[worst]))}" if is_local else ""
    other = ', or use method="nais"' if spdk else ""
    if not pairs:
        gap = log_mean(pilot.ravel())[0] - density.mean_log_weight()
        if not abs(gap) < 1:
            advice = f"with draws=0 the log-likelihood is off by about {abs(gap):.2g}; use draws"
            problems.append(Problem("rough approximation", advice + where))
    elif share * own.size < _FEWEST_EFFECTIVE and error > _AIM:
        needed = 1 / (share * _AIM**2)
        remedy = (
            f"raise draws to about {float(f'{needed:.1g}'):,.0f}"
            if needed < 2e5
            else "no practical number of draws will do, so limit the signal's variance"
        )
        problems.append(
            Problem(
                TOO_FEW_DRAWS + ("" if is_local else " on a long series"),
                f"{own.size:,} draws count as {effective:.1f}, too few to trust the log-likelihood "
                f"or its error{where}; {remedy}{other}",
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
    return Health(2 * pairs, counted, shape, variances, list(labels), problems)
