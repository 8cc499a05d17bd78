"""Each signal's marginal under the local correction, with and without its observation.

The derivative of a log-likelihood by log p(y[s] | θ) at one θ is that θ's posterior probability.
So the expansion's derivatives by the tilted means, b, give the posterior as the tilted one times

    f(z) = 1 + b · (statistics(z) - their tilted means),

a polynomial that holds what the other weights say about z.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_is.observations.sites import LEVEL, PLACES
from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.estimators.several_states.hermite_expansion import (
    DEGREE,
    expand,
    expand_pullback,
    statistics,
    tilted_means,
)
from pymc_is.statespace.gaussian.arrays import new_adjoints, new_gaussian_model
from pymc_is.statespace.gaussian.kalman_smoother import smooth_signal
from pymc_is.statespace.sites.fixed_point import tilted_masses

# Choosing among this many draws makes all but a sixteenth of f's small correction.
_CANDIDATES = 16


def _tilted_means(approximation: Approximation) -> NDArray:
    system, layout = approximation.system, approximation.layout
    masses = tilted_masses(system, layout, approximation.gaussian, approximation.rule, False)
    return tilted_means(masses)


def _sensitivities(approximation: Approximation, means: NDArray) -> NDArray:
    """Return b (statistics, sites)."""
    system, layout = approximation.system, approximation.layout
    if not layout.precision.size:
        # An idle δ sends a single state through the general recursions, which keep records.
        system = system._replace(spread=np.zeros((system.start.size, 1)))
        layout = layout._replace(precision=np.ones(1))
    recorded, fitted = new_gaussian_model(system, layout, True), approximation.gaussian
    recorded.sites[:] = fitted.sites
    recorded.record.origin[: fitted.record.origin.size] = fitted.record.origin
    smooth_signal(system, layout, recorded, True)
    expansion = expand(system, layout, recorded, means)[1]
    return expand_pullback(system, layout, recorded, means, expansion, new_adjoints(system))


def leave_one_out(approximation: Approximation) -> NDArray:
    """Return log p(y[s] | all other y), or NaN if y[s] is missing or nothing else predicts it."""
    highest = _left_out(approximation)
    with_it, without = approximation.rivals.log_odds, _rivals_odds(approximation, highest)
    return highest + np.logaddexp(0, with_it).sum() - np.logaddexp(0, without).sum(axis=0)


def draw_left_out(approximation: Approximation, rng: np.random.Generator) -> NDArray:
    """Draw each signal given all the other observations, or NaN where `leave_one_out` is."""
    signals, rivals = _draw(approximation, rng), approximation.rivals
    if rivals.log_odds.size:
        log_odds = _rivals_odds(approximation, _left_out(approximation))
        for k, chosen in enumerate(np.eye(len(log_odds), dtype=bool)):
            is_taken = (rivals.owners == k) & (rng.logistic(size=signals.size) < log_odds[k])
            signals[is_taken] = _draw(approximation.at_rivals(chosen), rng)[is_taken]
    return signals


def _rivals_odds(approximation: Approximation, highest: NDArray) -> NDArray:
    """Return the log odds (rivals, sites) without each observation, given its `_left_out` value."""
    log_odds = approximation.rivals.log_odds
    own = [
        _left_out(approximation.at_rivals(chosen)) for chosen in np.eye(log_odds.size, dtype=bool)
    ]
    return log_odds[:, None] + np.nan_to_num(highest - np.reshape(own, (-1, highest.size)))


def _left_out(approximation: Approximation) -> NDArray:
    """Return `leave_one_out` within one mode.

    Without its site a signal has a Gaussian marginal, the *cavity*, which f then corrects. The
    density is E[w] / E[1 / site], both under the smoothed Gaussian, over the cavity's mean of f.
    """
    count, gaussian = approximation.count, approximation.gaussian
    means = _tilted_means(approximation)
    sensitivities = _sensitivities(approximation, means)[:, :count]
    left, log_inverse = approximation.cavity()
    uncorrected = gaussian.fitted[LEVEL, :count] + approximation.level - log_inverse
    nodes, weights = np.polynomial.hermite_e.hermegauss(DEGREE + 1)
    sd = np.sqrt(np.fmax(approximation.variance, 0.0))
    cavity = -approximation.slope * sd / left + nodes[:, None] / np.sqrt(left)
    moved = weights / weights.sum() @ statistics(cavity) - means[:, :count]
    # f is a first-order term, which arcsinh keeps from growing wild where the cavity is very wide.
    return uncorrected - np.arcsinh((sensitivities * moved).sum(axis=0))


def _draw(approximation: Approximation, rng: np.random.Generator) -> NDArray:
    """Do `draw_left_out` within one mode: choose among draws from the cavity in proportion to f."""
    count, left = approximation.count, approximation.cavity()[0]
    means = _tilted_means(approximation)
    sensitivities = _sensitivities(approximation, means)[:, None, :count]
    sd = np.sqrt(np.fmax(approximation.variance, 0.0))
    cavity = -approximation.slope * sd / left + rng.normal(size=(_CANDIDATES, count)) / left**0.5
    change = (sensitivities * (statistics(cavity) - means[:, None, :count])).sum(axis=0)
    chosen = np.argmax(np.arcsinh(change) + rng.gumbel(size=cavity.shape), axis=0)
    return approximation.mean + sd * cavity[chosen, np.arange(count)]


def variance_changes(approximation: Approximation, masses: NDArray) -> NDArray:
    """Return each signal's posterior variance over the Gaussian one, less 1, as (sites,)."""
    count, nodes = approximation.count, approximation.rule[PLACES]
    means = tilted_means(masses)
    sensitivities = _sensitivities(approximation, means)
    factor = 1 + statistics(nodes).T @ sensitivities - (sensitivities * means).sum(axis=0)
    posterior = masses[:, :count] * factor[:, :count]
    return np.expm1(np.arcsinh(nodes**2 @ posterior - (nodes @ posterior) ** 2 - 1))
