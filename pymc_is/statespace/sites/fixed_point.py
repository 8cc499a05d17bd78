"""The sites that reproduce themselves, and the derivative through them.

As in section 3.3 of Koopman, Lit and Nguyen (2012), the sites give the smoothed signal, a fit to
each log density under its marginal gives new sites, and so on: x = F(x).

Every call starts afresh and converges tightly, so the value depends on nothing evaluated before.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Matrix, Vector, entry, part
from pymc_is.native.kernels.normals import fill_normal
from pymc_is.native.kernels.rows import add_product, assign, clear, combine, empty_rows, zero_rows
from pymc_is.observations.anderson import accelerate, new_history
from pymc_is.observations.expectation_propagation import (
    MATCHING,
    lower_bound,
    match_moments,
    refined,
    rule_error,
)
from pymc_is.observations.site_steps import has_leapt, propose, soften
from pymc_is.observations.sites import (
    CENTRE,
    CURVATURE,
    SLOPE,
    Marginals,
    at_nodes,
    density_arguments,
    spacing,
)
from pymc_is.statespace.gaussian.arrays import (
    Adjoints,
    GaussianModel,
    Layout,
    Moments,
    System,
    clear_moments,
    new_gradient,
    smoothed,
)
from pymc_is.statespace.gaussian.kalman_means import fill_prior_mean
from pymc_is.statespace.gaussian.kalman_smoother import (
    finish_smoothing,
    smooth_mean,
    smooth_signal,
    smooth_signal_pullback,
)
from pymc_is.statespace.gaussian.simulation_smoother import (
    Draws,
    draw_deviations,
    draw_deviations_pullback,
    new_draws,
)
from pymc_is.statespace.sites.meis_regression import regress_on_draws, regress_on_draws_pullback
from pymc_is.statespace.sites.mode import start_search, step_to_mode
from pymc_is.statespace.sites.nais_regression import NODES, QUADRATURE, regress_on_nodes

CONVERGED, UNSETTLED, IMPOSSIBLE, IMPROPER = range(4)
#: The stream of the draws that MEIS fits on. Estimating on other draws keeps it unbiased.
FITTING_STREAM = 1 << 32
_ITERATIONS, _RETREATS = 200, 60
# A leap that this many retreats do not shorten is rounding.
_LEAPS = 10
# Sites that retreat far this often, and gain nothing, are jammed at the edge of what is proper.
_JAMS = 16
# Sites whose step is this short leave an error of about its square in the log-likelihood.
_NEAR = 0.1


class Method(NamedTuple):
    """How to fit the sites: by a rule, or on this many antithetic ``pairs`` if that is not 0."""

    rule: Matrix
    pairs: int
    seed: int
    #: On the length of a step, with each site's change in units of its signal's marginal.
    tolerance: float


#: Any Gaussian density gives an unbiased estimate, so one that needs no gradient can be rough.
ROUGH, ROUGH_MATCHED = Method(QUADRATURE, 0, 0, _NEAR), Method(MATCHING, 0, 0, _NEAR)
#: Close enough for the smoothed moments.
MATCHED = Method(MATCHING, 0, 0, 1e-3)


@entry
def tight_tolerance(count: int) -> float:
    """Return the tolerance at which stopping moves a log-likelihood by about 1e-12 of its size."""
    return min(max(2e-10 * count, 2e-9), 1e-6)


@inline
def is_matching(rule: Matrix) -> bool:
    """Tell `MATCHING` from the rules that regress."""
    return rule.shape[1] > NODES


@inline
def _width(moments: Moments, s: int) -> float:
    """Return the w for which a curvature is kept above -1 / w.

    Then a site at most doubles its signal's predicted variance, so the filter stays proper, and
    adds at most an eighth to the smoothed one, so an outlier cannot draw its neighbours after it.
    """
    return 2 * moments.prior[s] + 8 * moments.variance[s]


@part
def _fitting_draws(system: System, layout: Layout, method: Method, keep: bool) -> Draws:
    """Return the shocks that MEIS fits on. For the other methods there are none."""
    draws = new_draws(system, layout, method.pairs, keep)
    fill_normal(draws.shocks.reshape(draws.shocks.size), method.seed, FITTING_STREAM)
    return draws


@part
def climb_to_mode(system: System, layout: Layout, gaussian: GaussianModel) -> int:
    """Move the sites from their smoothed mean to near a posterior mode. Return how it went."""
    (sites, _, moments, record), arguments = gaussian, density_arguments(system.parameters)
    search, density = start_search(layout, moments.mean, arguments, sites)
    if not abs(density) < math.inf:
        return IMPOSSIBLE
    for _ in range(_ITERATIONS):
        if not smooth_mean(system, layout, gaussian, False):
            return IMPROPER
        # The variances are still too large, which matters only if the step is short beside them.
        share, density = step_to_mode(layout, moments, search, density, arguments, sites)
        if share == 0.0:
            finish_smoothing(system, layout, gaussian, False)
            share, density = step_to_mode(layout, moments, search, density, arguments, sites)
        if share == 0.0:
            return CONVERGED
        for k in range(record.origin.size):
            record.origin[k] += share * record.whitener[1 + k, 0]
    return CONVERGED if smooth_signal(system, layout, gaussian, False) else IMPROPER


@part
def _smooth_or_retreat(
    system: System, layout: Layout, gaussian: GaussianModel, previous: Matrix
) -> int:
    """Smooth, going back toward the previous sites while the step is too long. Count the retreats.

    If the model is still improper after two retreats, those sites were at the edge of what is
    proper, and would stay there. So negative curvatures are then halved too.
    """
    (sites, _, moments, _), count = gaussian, system.offset.size
    before = Marginals(moments.mean.copy(), moments.variance.copy())
    for retreats in range(_RETREATS):
        is_proper = smooth_signal(system, layout, gaussian, False)
        is_short = retreats >= _LEAPS or not has_leapt(layout.observed, before, smoothed(moments))
        if is_proper and is_short:
            return retreats
        for row in range(2):
            combine(sites, row, 0.5, sites, row, 0.5, previous, row)
        for s in range(count if retreats >= 2 and not is_proper else 0):
            sites[CURVATURE, s] = max(sites[CURVATURE, s], 0.5 * sites[CURVATURE, s])
    return _RETREATS


@part
def fit_sites(
    system: System, layout: Layout, method: Method, gaussian: GaussianModel
) -> tuple[int, Matrix]:
    """Fill a new model's sites, their fit and their moments. Return how it went, and the rule.

    That is the method's, unless matching the moments needed more nodes.
    """
    fill_prior_mean(system, layout, gaussian.moments.mean)
    status = climb_to_mode(system, layout, gaussian)
    if status == IMPROPER:
        # If the filter fails with no sites too, the cause is the parameters and not the data.
        clear(gaussian.sites)
        proper = Layout(*layout[:-1], np.ones(layout.precision.size))
        status = IMPROPER if smooth_signal(system, proper, gaussian, False) else IMPOSSIBLE
    if status != CONVERGED:
        return status, method.rule
    return settle(system, layout, method, gaussian)


@part
def settle(
    system: System, layout: Layout, method: Method, gaussian: GaussianModel
) -> tuple[int, Matrix]:
    """Iterate from sites that have been smoothed. Return as `fit_sites` does."""
    count, arguments, rule = system.offset.size, density_arguments(system.parameters), method.rule
    sites, fitted, moments, _ = gaussian
    draws, marginals = _fitting_draws(system, layout, method, False), smoothed(moments)
    densities = zero_rows(0 if method.pairs else rule.shape[1], count)
    step, scale, previous = zero_rows(2, count), zero_rows(2, count), zero_rows(2, count)
    history, age, length, best, stale = new_history(count), 0, math.inf, math.inf, 0
    widths, jams = zero_rows(1, count)[0], 0
    for iteration in range(_ITERATIONS):
        if method.pairs:
            draw_deviations(system, layout, moments, draws)
            regress_on_draws(system, layout, gaussian, draws.deviations)
        else:
            at_nodes(layout.value_across, layout.observed, marginals, rule, arguments, densities)
            if is_matching(rule):
                match_moments(layout.observed, sites, marginals, rule, densities, fitted)
            else:
                regress_on_nodes(count, moments, rule, densities, fitted)
        for s in range(count):
            widths[s] = _width(moments, s)
        length, cuts = propose(sites, marginals, widths, fitted, step, scale)
        stale = 0 if length < 0.9 * best else stale + 1
        best = min(best, length)
        # A short step that no longer shrinks is the rounding of a large log density.
        is_settled = length < method.tolerance or (stale >= 6 and length < 1e-4)
        if is_matching(rule) and (is_settled or iteration % 4 == 3):
            # Too few nodes can keep the sites from settling. While steps shrink, more error is
            # allowed. Once they have long ceased to, none is that could be the cause.
            error = rule_error(layout.observed, densities) if stale >= 12 and not is_settled else 0
            slack = -math.inf if error > (0.01 * length) ** 2 else _NEAR * length * (stale < 6)
            rule = refined(layout.observed, rule, densities, slack)
            if rule.shape[1] > len(densities):
                densities, history = zero_rows(rule.shape[1], count), new_history(count)
                age, best = 0, math.inf
                continue
            # A density that jumps between the finest nodes leaves steps that go with their error.
            is_settled |= not cuts and error > (0.1 * length) ** 2
        if is_settled:
            return CONVERGED, rule
        if iteration == _ITERATIONS - 1 or jams > _JAMS:
            break
        for row in range(2):
            assign(previous, row, 1.0, sites, row)
        age = accelerate(history, 0 if cuts else age, sites, step, scale)
        retreats = _smooth_or_retreat(system, layout, gaussian, previous)
        if retreats == _RETREATS:
            return IMPROPER, rule
        age, jams = 0 if retreats else age, jams + (retreats > 2 and stale > 0)
    return CONVERGED if length < _NEAR else UNSETTLED, rule


@entry
def tilted_masses(
    system: System, layout: Layout, gaussian: GaussianModel, rule: Matrix, is_bound: bool
) -> Matrix:
    """Return the masses (nodes, sites) and fill ``fitted``, as `match_moments` or `lower_bound`."""
    (sites, fitted, moments, _), count = gaussian, system.offset.size
    masses, arguments = empty_rows(rule.shape[1], count), density_arguments(system.parameters)
    at_nodes(layout.value_across, layout.observed, smoothed(moments), rule, arguments, masses)
    masses[:, count:] = 0.0
    if is_bound:
        lower_bound(layout.observed, sites, smoothed(moments), rule, masses, fitted)
    else:
        match_moments(layout.observed, sites, smoothed(moments), rule, masses, fitted)
    return masses


@inline
def _add_to(total: Vector, factor: float, extra: Vector) -> None:
    for i in range(total.size):
        total[i] += factor * extra[i]


@part
def add_gradient(gradient: System, factor: float, gain: System) -> None:
    """Add a multiple of one gradient to another."""
    _add_to(gradient.offset, factor, gain.offset)
    _add_to(gradient.design.ravel(), factor, gain.design.ravel())
    _add_to(gradient.transition.ravel(), factor, gain.transition.ravel())
    _add_to(gradient.noise.ravel(), factor, gain.noise.ravel())
    _add_to(gradient.intercept.ravel(), factor, gain.intercept.ravel())
    _add_to(gradient.start, factor, gain.start)
    _add_to(gradient.root.ravel(), factor, gain.root.ravel())
    _add_to(gradient.spread.ravel(), factor, gain.spread.ravel())
    _add_to(gradient.parameters.ravel(), factor, gain.parameters.ravel())


@part
def fit_sites_pullback(
    system: System,
    layout: Layout,
    method: Method,
    gaussian: GaussianModel,
    responses: Matrix,
    adjoints: Adjoints,
) -> Matrix:
    """Add what the gradient gains because the sites move. Return the derivatives by ``fitted``.

    By the implicit function theorem the gain is F's pullback of the multiplier λ that solves

        λ = adjoints.sites + F' λ.

    A rule's ``responses`` come from `node_responses` or `matching_responses`. Its part through the
    density's parameters is left to the caller. ``adjoints.moments`` is used as scratch.
    """
    (sites, fitted, moments, _), (bars, source, _) = gaussian, adjoints
    count = system.offset.size
    multiplier, step, scale = zero_rows(2, count), zero_rows(2, count), zero_rows(2, count)
    fitted_bar, size, largest = zero_rows(3, count), 0.0, 1.0
    for s in range(count):
        if layout.observed[s]:
            inverse = 1.0 / spacing(moments.mean[s], moments.variance[s])
            scale[SLOPE, s], scale[CURVATURE, s] = inverse, inverse * inverse
            for row in range(2):
                multiplier[row, s] = source[row, s]
                largest = max(largest, abs(source[row, s] * scale[row, s]))
    # Far from the data the derivatives are so large that their squares would overflow.
    for row in range(2):
        assign(scale, row, 1.0 / largest, scale, row)
        for s in range(count):
            size += (multiplier[row, s] * scale[row, s]) ** 2
    if size < method.tolerance**2:
        return fitted_bar
    gain, draws = new_gradient(system), _fitting_draws(system, layout, method, method.pairs > 0)
    if method.pairs:
        draw_deviations(system, layout, moments, draws)
    history, age, softening = new_history(count), 0, empty_rows(1, count)[0]
    length = 0.0
    for s in range(count):
        softening[s] = soften(fitted[CURVATURE, s], _width(moments, s))
    for iteration in range(_ITERATIONS):
        gain = new_gradient(system) if iteration else gain
        clear_moments(bars)
        clear(step)
        for s in range(count):
            gap, b_bar = moments.mean[s] - sites[CENTRE, s], multiplier[SLOPE, s]
            fitted_bar[CURVATURE, s] = (multiplier[CURVATURE, s] + b_bar * gap) * softening[s] ** 3
        assign(fitted_bar, SLOPE, 1.0, multiplier, SLOPE)
        for s in range(count):
            raw = fitted[CURVATURE, s]
            bars.mean[s] = fitted_bar[SLOPE, s] * raw * softening[s]
            width_bar = -fitted_bar[CURVATURE, s] * _width(moments, s) * min(raw, 0.0) ** 3
            bars.prior[s], bars.variance[s] = 2 * width_bar, 8 * width_bar
        if method.pairs:
            (shocks, deviations, kept), own = draws, Adjoints(bars, step, gain)
            bar = regress_on_draws_pullback(system, layout, gaussian, deviations, fitted_bar, own)
            draw_deviations_pullback(system, layout, moments, Draws(shocks, bar, kept), bars, gain)
        else:
            for s in range(count):
                b_bar, c_bar = fitted_bar[SLOPE, s], fitted_bar[CURVATURE, s]
                bars.mean[s] += b_bar * responses[0, s] + c_bar * responses[1, s]
                bars.variance[s] += b_bar * responses[3, s] + c_bar * responses[4, s]
        smooth_signal_pullback(system, layout, gaussian, 0.0, Adjoints(bars, step, gain))
        length = 0.0
        for row in range(2):
            # Matching moments also depends on the sites directly.
            for by in range(2 if is_matching(method.rule) else 0):
                add_product(step, row, 1.0, fitted_bar, by, responses, 6 + 3 * row + by)
            for s in range(count):
                change = source[row, s] + step[row, s] - multiplier[row, s]
                step[row, s] = change if layout.observed[s] else 0.0
                length += (step[row, s] * scale[row, s]) ** 2
        if not length > (20 * method.tolerance) ** 2 * max(size, 1.0):
            break
        age = accelerate(history, age, multiplier, step, scale)
    if not length < _NEAR**2 * max(size, 1.0):
        # Where λ cannot be found, the gradient with the sites held still is nearer than its guess.
        return zero_rows(3, count)
    add_gradient(adjoints.system, 1.0, gain)
    return fitted_bar
