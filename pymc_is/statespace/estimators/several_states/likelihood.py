"""The locally corrected log-likelihood, and its exact gradient.

    log g(y) + Σ log E[w[s]] + Σ a[s] · c[s]

The first two terms are expectation propagation's, and the last is `hermite_expansion`'s. They
mean nothing if the sites have not settled. Jensen's bound, log g(y) + Σ E[log w[s]], holds for any.
"""

import math

from pymc_is.native.kernels.linking import Matrix, entry, part
from pymc_is.native.kernels.rows import add, add_product, empty_rows, zero_rows
from pymc_is.observations.expectation_propagation import (
    BY_CURVATURE,
    BY_MEAN,
    BY_SLOPE,
    BY_VARIANCE,
    MATCHING,
    fitted_pullback,
    matching_responses,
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
    Layout,
    System,
    new_adjoints,
    new_gaussian_model,
    new_gradient,
    smoothed,
)
from pymc_is.statespace.gaussian.kalman_smoother import (
    log_normaliser,
    smooth_signal,
    smooth_signal_pullback,
)
from pymc_is.statespace.sites.fixed_point import (
    CONVERGED,
    UNSETTLED,
    Method,
    fit_sites,
    fit_sites_pullback,
    tight_tolerance,
    tilted_masses,
)

_LEAST = 1e-300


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
def _lower_to_bound(layout: Layout, rule: Matrix, masses: Matrix, fitted: Matrix) -> None:
    """Put E[log w] in place of log E[w], and its derivatives by the log weights in ``masses``.

    A mass that has underflowed counts as the least number, since the likelihood is not zero.
    """
    for node in range(len(masses)):
        weight = rule[LEVEL, node]
        for s in range(layout.observed.size):
            mass = masses[node, s] if masses[node, s] > _LEAST else _LEAST
            fitted[LEVEL, s] += weight * math.log(mass / weight) if layout.observed[s] else 0.0
            masses[node, s] = weight if mass > _LEAST else 0.0


@entry
def log_likelihood(system: System, layout: Layout, want_gradient: bool) -> tuple[float, System]:
    """Return the log-likelihood, and its derivative by each field of the system."""
    # 1. Fit the sites by expectation propagation.
    count, gaussian = system.offset.size, new_gaussian_model(system, True)
    tolerance = tight_tolerance(count)
    status, rule = fit_sites(system, layout, Method(MATCHING.copy(), 0, 0, tolerance), gaussian)
    if status > UNSETTLED:
        return -math.inf, new_gradient(system)
    smooth_signal(system, layout, gaussian, True)

    # 2. Add each site's own mean weight, and the correction for their correlations.
    masses = tilted_masses(system, layout, gaussian, rule)
    if status == UNSETTLED:
        _lower_to_bound(layout, rule, masses, gaussian.fitted)
    means = tilted_means(masses if status == CONVERGED else zero_rows(len(masses), count))
    value, received = expand(system, layout, gaussian, means)
    value += log_normaliser(layout, gaussian)
    for s in range(count):
        value += gaussian.fitted[LEVEL, s]
    if not (abs(value) < math.inf and want_gradient):
        return value if abs(value) < math.inf else -math.inf, new_gradient(system)

    # 3. Differentiate both as far as the log weights at the nodes.
    adjoints = new_adjoints(system)
    means_bar = expand_pullback(system, layout, gaussian, means, received, adjoints)
    weights_bar = tilted_means_pullback(masses, means, means_bar)
    for node in range(len(masses)):
        add(weights_bar, node, 1.0, masses, node)

    # 4. Differentiate those weights and g(y), with the sites held still.
    (sites, fitted, moments, _), (bars, site_bars, gradient) = gaussian, adjoints
    marginals, method = smoothed(moments), Method(rule, 0, 0, tolerance)
    derivatives = _derivatives_at_nodes(system, layout, marginals, rule, masses)
    by = weights_pullback(count, sites, marginals, rule, derivatives, weights_bar)
    for s in range(count):
        if layout.observed[s]:
            gap = moments.mean[s] - sites[CENTRE, s]
            bars.mean[s] += by[BY_MEAN, s] - slope_at(sites, s, moments.mean[s])
            bars.variance[s] += by[BY_VARIANCE, s]
            site_bars[SLOPE, s] = by[BY_SLOPE, s] - gap
            site_bars[CURVATURE, s] = by[BY_CURVATURE, s] + 0.5 * gap * gap
    smooth_signal_pullback(system, layout, gaussian, 1.0, adjoints)

    # 5. Add the sites' response, and then the derivatives by the density's parameters.
    if status == CONVERGED:
        responses = matching_responses(count, sites, fitted, marginals, rule, masses, derivatives)
        fitted_bar = fit_sites_pullback(system, layout, method, gaussian, responses, adjoints)
        fitted_pullback(count, marginals, rule, masses, fitted_bar, weights_bar)
    total = zero_rows(layout.moving, count)
    for k in range(layout.moving):
        for node in range(len(masses)):
            slopes = node * (2 + layout.moving) + 2 + k
            add_product(total, k, 1.0, weights_bar, node, derivatives, slopes)
        for s in range(count):
            gradient.parameters[k, s] = total[k, s]
    return value, gradient
