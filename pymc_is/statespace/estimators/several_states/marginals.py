"""Each signal's own law under the local correction, with and without its observation.

The derivative of a log-likelihood by log p(y[s] | θ) at one θ is that θ's posterior probability.
So the expansion's derivatives by the tilted means, b, give the posterior as the tilted law times

    f(z) = 1 + b · (statistics(z) - their tilted means),

a polynomial that holds what the other weights say about z.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.rows import zero_rows
from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.estimators.several_states.hermite_expansion import (
    PASSED,
    expand,
    expand_pullback,
    statistics,
    tilted_means,
)
from pymc_is.statespace.gaussian.arrays import (
    CENTRE,
    CURVATURE,
    SLOPE,
    System,
    new_moments,
    new_record,
)
from pymc_is.statespace.gaussian.smoother import smooth_signal
from pymc_is.statespace.sites.moment_matching import MATCHING, tilted_laws
from pymc_is.statespace.sites.regression import LEVEL, PLACES


def _sensitivities(approximation: Approximation, means: NDArray) -> NDArray:
    """Return b (statistics, sites)."""
    system, layout = approximation.system, approximation.layout
    if not layout.precision.size:
        # An idle δ sends a single state through the general recursions, which keep tapes.
        system = system._replace(spread=np.zeros((system.start.size, 1)))
        layout = layout._replace(precision=np.ones(1))
    moments, record = new_moments(system), new_record(system, True)
    record.origin[: approximation.record.origin.size] = approximation.record.origin
    smooth_signal(system, layout, approximation.sites, moments, record, True)
    arguments = system, layout, moments, record.matrices, means
    unused = new_moments(system), System._make(map(np.zeros_like, system))
    return expand_pullback(*arguments, expand(*arguments)[1], *unused)


def leave_one_out(approximation: Approximation) -> NDArray:
    """Return log p(y[s] | all other y), or NaN if y[s] is missing or nothing else predicts it.

    Without its site a signal has a Gaussian law, the *cavity*, which f then corrects. The density
    is E[w] / E[1 / site], both under the smoothed Gaussian law, over the cavity's mean of f.
    """
    system, layout, moments = approximation.system, approximation.layout, approximation.moments
    count, fitted = approximation.count, zero_rows(3, approximation.count)
    means = tilted_means(
        tilted_laws(system, layout, approximation.sites, moments, MATCHING, fitted)
    )
    sensitivities = _sensitivities(approximation, means)[:, :count]
    sites, variance = approximation.sites[:, :count], np.fmax(moments.variance[:count], 0.0)
    gap = moments.mean[:count] - sites[CENTRE]
    slope, left = sites[SLOPE] - sites[CURVATURE] * gap, 1 - sites[CURVATURE] * variance
    left = np.where(layout.observed & (left > 1e-10), left, np.nan)
    gaussian = fitted[LEVEL, :count] + 0.5 * gap * (sites[SLOPE] + slope)
    gaussian -= 0.5 * (slope**2 * variance / left - np.log(left))
    nodes, weights = np.polynomial.hermite_e.hermegauss(PASSED + 1)
    cavity = -slope * np.sqrt(variance) / left + nodes[:, None] / np.sqrt(left)
    moved = weights / weights.sum() @ statistics(cavity) - means[:, :count]
    # f is a first-order term, which arcsinh keeps from growing wild where the cavity is very wide.
    return gaussian - np.arcsinh((sensitivities * moved).sum(axis=0))


def variance_changes(approximation: Approximation, masses: NDArray) -> NDArray:
    """Return each signal's posterior variance over the Gaussian one, less 1, as (sites,)."""
    count, nodes = approximation.count, MATCHING[PLACES]
    means = tilted_means(masses)
    sensitivities = _sensitivities(approximation, means)
    factor = 1 + statistics(nodes).T @ sensitivities - (sensitivities * means).sum(axis=0)
    posterior = masses[:, :count] * factor[:, :count]
    return np.expm1(np.arcsinh(nodes**2 @ posterior - (nodes @ posterior) ** 2 - 1))
