"""The importance sampling estimate of the log-likelihood, and its exact gradient.

By eq. 17 of Koopman, Lit and Nguyen (2012), with M antithetic pairs whose weights have mean w̄ and
variance s², the estimate is

    log g(y) + log w̄ + s² / (2 M w̄²).

With no draws it is log g(y) + E[log w] instead, which the regression's own nodes give.
"""

import math

from pymc_is.native.kernels.linking import entry, part
from pymc_is.native.kernels.rows import clear, empty_rows, fill, zero_rows
from pymc_is.observations.sites import CENTRE, CURVATURE, LEVEL, SLOPE, slope_at, spacing
from pymc_is.statespace.estimators.whole_series.sampling import (
    SamplerSettings,
    draw_and_weigh,
    draw_and_weigh_pullback,
)
from pymc_is.statespace.estimators.whole_series.weights import log_mean_weight
from pymc_is.statespace.gaussian.arrays import (
    Adjoints,
    GaussianModel,
    Layout,
    System,
    is_scalar,
    new_adjoints,
    new_gaussian_model,
    new_gradient,
)
from pymc_is.statespace.gaussian.kalman_smoother import (
    finish_smoothing,
    log_normaliser,
    smooth_mean,
    smooth_signal_pullback,
)
from pymc_is.statespace.sites.fixed_point import (
    CONVERGED,
    UNSETTLED,
    Method,
    fit_sites,
    fit_sites_pullback,
    tight_tolerance,
)
from pymc_is.statespace.sites.nais_regression import node_responses, parameters_pullback


@entry
def log_likelihood(
    system: System, layout: Layout, settings: SamplerSettings, want_gradient: bool
) -> tuple[float, System]:
    """Return the estimate, and its derivative by each field of the system."""
    # 1. Fit the importance density.
    count, gaussian = system.offset.size, new_gaussian_model(system, layout, want_gradient)
    method = Method(settings.rule, settings.fitting_pairs, settings.seed, tight_tolerance(count))
    status, _ = fit_sites(system, layout, method, gaussian)
    if status > UNSETTLED:
        return -math.inf, new_gradient(system)

    # 2. Draw from it, and weigh the draws.
    sample = draw_and_weigh(system, layout, gaussian, settings, want_gradient)

    # 3. Average the weights.
    value = log_normaliser(layout, gaussian)
    if settings.pairs:
        value += log_mean_weight(sample.log_weights, settings.pairs)
    else:
        value += mean_log_weight(count, gaussian)
    if not (abs(value) < math.inf and want_gradient):
        return value if abs(value) < math.inf else -math.inf, new_gradient(system)

    # 4. Differentiate the weights and the draws.
    adjoints = new_adjoints(system)
    draw_and_weigh_pullback(system, layout, gaussian, settings, sample, adjoints)

    # 5. Differentiate the importance density. Past 1e16, rounding moves a log weight by more than
    # 1, and the sites' response to the parameters is only noise.
    sites_move = status == CONVERGED and abs(value) < 1e16
    _density_pullback(system, layout, method, gaussian, not settings.pairs, sites_move, adjoints)
    return value, adjoints.system


@entry
def mean_log_weight(count: int, gaussian: GaussianModel) -> float:
    """Return E[log w] = Σ level - b gap + c (gap² + sd²) / 2, where gap = mean - centre."""
    (sites, fitted, moments, _), total = gaussian, 0.0
    for s in range(count):
        b, c, gap = sites[SLOPE, s], sites[CURVATURE, s], moments.mean[s] - sites[CENTRE, s]
        sd = spacing(moments.mean[s], moments.variance[s])
        total += fitted[LEVEL, s] - b * gap + 0.5 * c * (gap * gap + sd * sd)
    return total


@part
def _density_pullback(
    system: System,
    layout: Layout,
    method: Method,
    gaussian: GaussianModel,
    has_no_draws: bool,
    sites_move: bool,
    adjoints: Adjoints,
) -> None:
    """Reverse `mean_log_weight` if there are no draws, then the smoother, and then `fit_sites`."""
    (sites, fitted, moments, _), (bars, site_bars, gradient) = gaussian, adjoints
    count, slope = system.offset.size, 0.0
    derivatives = responses = empty_rows(0, count)
    if not method.pairs:
        derivatives, responses = node_responses(system, layout, moments, method.rule, fitted)
    for s in range(count if has_no_draws else 0):
        gap, sd = moments.mean[s] - sites[CENTRE, s], spacing(moments.mean[s], moments.variance[s])
        bars.mean[s] = responses[LEVEL, s] - slope_at(sites, s, moments.mean[s])
        bars.variance[s] = responses[3 + LEVEL, s] + 0.5 * sites[CURVATURE, s]
        site_bars[SLOPE, s], site_bars[CURVATURE, s] = -gap, 0.5 * (gap * gap + sd * sd)
        slope += (bars.mean[s] * sd) ** 2 + (2 * bars.variance[s] * sd * sd) ** 2
    # Sites that equal their fit maximise the value, so neither they nor the variances can move it.
    is_level = has_no_draws and slope < method.tolerance**2
    if not is_scalar(system):
        smooth_mean(system, layout, gaussian, True)
    if is_level:
        clear(bars.variance)
    else:
        finish_smoothing(system, layout, gaussian, True)
    smooth_signal_pullback(system, layout, gaussian, 1.0, adjoints)
    if sites_move and not is_level:
        fitted_bar = fit_sites_pullback(system, layout, method, gaussian, responses, adjoints)
    else:
        fitted_bar = zero_rows(3, count)
    if has_no_draws:
        fill(fitted_bar, LEVEL, 1.0)
    if not method.pairs and (sites_move or has_no_draws):
        parameters_pullback(moments, method.rule, derivatives, fitted_bar, gradient.parameters)
