"""The locally corrected log-likelihood, and its exact gradient.

    log g(y) + Σ log E[w[s]] + Σ a[s] · c[s]

The first two terms are expectation propagation's, and the last is `hermite_expansion`'s. They
mean nothing if the sites have not settled. Jensen's bound, log g(y) + Σ E[log w[s]], holds for any.
Where the posterior has `rivals` to its highest mode, their parts are added.
"""

import math

import numpy as np

from pymc_is.native.kernels.linking import Matrix, entry, fallback, part
from pymc_is.native.kernels.rows import add, add_product, empty_rows, zero_rows
from pymc_is.observations.expectation_propagation import (
    BY_CURVATURE,
    BY_MEAN,
    BY_SLOPE,
    BY_VARIANCE,
    MATCHING,
    RULES,
    fitted_pullback,
    matching_responses,
    rule_error,
    weights_pullback,
)
from pymc_is.observations.sites import (
    CENTRE,
    CURVATURE,
    LEVEL,
    SLOPE,
    Marginals,
    at_nodes,
    density_arguments,
    slope_at,
)
from pymc_is.statespace.estimators.several_states.hermite_expansion import (
    expand,
    expand_pullback,
    tilted_means,
    tilted_means_pullback,
)
from pymc_is.statespace.gaussian.arrays import (
    Adjoints,
    GaussianModel,
    Layout,
    System,
    new_adjoints,
    new_gaussian_model,
    new_gradient,
    smoothed,
)
from pymc_is.statespace.gaussian.kalman_smoother import (
    log_normaliser,
    smooth_mean,
    smooth_signal,
    smooth_signal_pullback,
)
from pymc_is.statespace.sites.fixed_point import (
    CONVERGED,
    UNSETTLED,
    Method,
    add_gradient,
    fit_sites_pullback,
    tight_tolerance,
    tilted_masses,
)
from pymc_is.statespace.sites.rivals import Rivals, enter_rivals, fit_modes

_MOST_NODES = (RULES.shape[1] + MATCHING.shape[1]) // 2
# Sites within this of their fixed point move an estimate by at most as many standard errors.
_LOOSE = 0.02


@part
def _derivatives_at_nodes(
    system: System, layout: Layout, marginals: Marginals, rule: Matrix, masses: Matrix
) -> Matrix:
    """Return the gradient row's outputs at the nodes. A node without mass contributes nothing."""
    count, outputs = system.offset.size, 2 + layout.moving
    out, arguments = empty_rows(len(masses) * outputs, count), density_arguments(system.parameters)
    at_nodes(layout.gradient_across, layout.observed, marginals, rule, arguments, out)
    for row in range(len(out)):
        values, mass = out[row], masses[row // outputs]
        for s in range(values.size):
            values[s] = values[s] if mass[s] > 0.0 else 0.0
    return out


@part
def _margin(layout: Layout, masses: Matrix) -> float:
    """Return what to take off the value so that a jump between two nodes cannot make it too high.

    Where signals span thousands of logits, the value scatters by the root of those sites'
    `rule_error`, and a search would chase that. Below the error at which nodes double, it is 0.
    """
    vanishes = layout.observed.copy()
    for s in range(vanishes.size):
        vanishes[s] &= masses[0, s] == 0.0 or masses[-1, s] == 0.0
    return 8 * max(math.sqrt(rule_error(vanishes, masses)) - 0.032, 0.0)


@part
def _sites_pullback(
    system: System,
    layout: Layout,
    gaussian: GaussianModel,
    rule: Matrix,
    derivatives: Matrix,
    weights_bar: Matrix,
    adjoints: Adjoints,
) -> None:
    """Carry the derivatives by the log weights at the nodes to the marginals and the sites."""
    (sites, _, moments, _), (bars, site_bars, _), count = gaussian, adjoints, system.offset.size
    by = weights_pullback(count, sites, smoothed(moments), rule, derivatives, weights_bar)
    for s in range(count):
        if layout.observed[s]:
            gap = moments.mean[s] - sites[CENTRE, s]
            bars.mean[s] += by[BY_MEAN, s] - slope_at(sites, s, moments.mean[s])
            bars.variance[s] += by[BY_VARIANCE, s]
            site_bars[SLOPE, s] = by[BY_SLOPE, s] - gap
            site_bars[CURVATURE, s] = by[BY_CURVATURE, s] + 0.5 * gap * gap


@part
def _at_mode(
    system: System,
    layout: Layout,
    gaussian: GaussianModel,
    status: int,
    rule: Matrix,
    is_rough: bool,
    want_gradient: bool,
) -> tuple[float, System]:
    """Return the log of the likelihood's part round one mode, and its derivatives."""
    # 1. Integrate the sites, and add each one's own mean weight.
    (sites, fitted, moments, _), count = gaussian, system.offset.size
    is_corrected, is_plain = status == CONVERGED and not is_rough, status == CONVERGED and is_rough
    if not is_plain:
        smooth_signal(system, layout, gaussian, True)
    masses = tilted_masses(system, layout, gaussian, rule, status == UNSETTLED)
    value = log_normaliser(layout, gaussian)
    value -= _margin(layout, masses) if status == CONVERGED and len(masses) == _MOST_NODES else 0.0
    for s in range(count):
        value += fitted[LEVEL, s]

    # 2. Correct for the weights' correlations. Differentiate that as far as the log weights.
    adjoints, weights_bar = new_adjoints(system), masses
    if is_corrected:
        means = tilted_means(masses)
        correction, expansion = expand(system, layout, gaussian, means)
        value += correction
        if want_gradient:
            means_bar = expand_pullback(system, layout, gaussian, means, expansion, adjoints)
            weights_bar = tilted_means_pullback(masses, means, means_bar)
            for node in range(len(masses)):
                add(weights_bar, node, 1.0, masses, node)
    if not (abs(value) < math.inf and want_gradient):
        return value if abs(value) < math.inf else -math.inf, new_gradient(system)

    # 3. Differentiate those weights and g(y), with the sites held still. Where the sites have
    # settled, the mean weights do not move with the marginals, and only the correction does.
    marginals, derivatives = smoothed(moments), masses[:0]
    if layout.moving or not is_plain:
        derivatives = _derivatives_at_nodes(system, layout, marginals, rule, masses)
    if is_plain:
        smooth_mean(system, layout, gaussian, True)
    else:
        _sites_pullback(system, layout, gaussian, rule, derivatives, weights_bar, adjoints)
    smooth_signal_pullback(system, layout, gaussian, 1.0, adjoints)

    # 4. Add the sites' response, and then the derivatives by the density's parameters.
    if is_corrected:
        method = Method(rule, 0, 0, tight_tolerance(count))
        responses = matching_responses(count, sites, fitted, marginals, rule, masses, derivatives)
        fitted_bar = fit_sites_pullback(system, layout, method, gaussian, responses, adjoints)
        fitted_pullback(count, marginals, rule, masses, fitted_bar, weights_bar)
    total, gradient = zero_rows(layout.moving, count), adjoints.system
    for k in range(layout.moving):
        for node in range(len(masses)):
            slopes = node * (2 + layout.moving) + 2 + k
            add_product(total, k, 1.0, weights_bar, node, derivatives, slopes)
        for s in range(count):
            gradient.parameters[k, s] = total[k, s]
    return value, gradient


@fallback
@part
def _with_rivals(
    system: System,
    layout: Layout,
    method: Method,
    rivals: Rivals,
    highest: tuple[float, System],
    is_rough: bool,
    want_gradient: bool,
) -> tuple[float, System]:
    """Multiply the highest mode's likelihood by 1 + the odds of each rival."""
    value, gradient, left = highest[0], new_gradient(system), 1.0
    for k in range(rivals.log_odds.size):
        gaussian = new_gaussian_model(system, layout, True)
        chosen = np.arange(rivals.log_odds.size) == k
        status, rule = enter_rivals(system, layout, method, rivals, chosen, gaussian)
        if status == CONVERGED:
            own, by = _at_mode(system, layout, gaussian, status, rule, is_rough, want_gradient)
            odds = math.exp(own - highest[0])
            value, left = value + math.log1p(odds), left - odds / (1 + odds)
            add_gradient(gradient, odds / (1 + odds), by)
    add_gradient(gradient, left, highest[1])
    return value, gradient


@entry
def log_likelihood(
    system: System, layout: Layout, is_rough: bool, want_gradient: bool
) -> tuple[float, System]:
    """Return the log-likelihood, and its derivative by each field of the system.

    If ``is_rough``, it is plain expectation propagation's, and its sites are fitted less closely.
    """
    tolerance = _LOOSE if is_rough else tight_tolerance(system.offset.size)
    gaussian = new_gaussian_model(system, layout, True)
    method = Method(MATCHING.copy(), 0, 0, tolerance)
    status, rule, rivals = fit_modes(system, layout, method, gaussian)
    if status > UNSETTLED:
        return -math.inf, new_gradient(system)
    highest = _at_mode(system, layout, gaussian, status, rule, is_rough, want_gradient)
    if not (rivals.log_odds.size and highest[0] > -math.inf):
        return highest
    method = Method(rule, 0, 0, tolerance)
    return _with_rivals(system, layout, method, rivals, highest, is_rough, want_gradient)
