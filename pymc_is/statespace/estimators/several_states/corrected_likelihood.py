"""The locally corrected log-likelihood, and its exact gradient."""

import math
from typing import Any

from numpy.typing import NDArray

from pymc_is.native.jit import kernel
from pymc_is.native.linking import Matrix, entry, part
from pymc_is.native.rows import add, add_product, empty_rows, zero_rows
from pymc_is.statespace.estimators.several_states.hermite_expansion import (
    expand,
    expand_pullback,
    tilted_means,
    tilted_means_pullback,
)
from pymc_is.statespace.gaussian.arrays import (
    CENTRE,
    CURVATURE,
    SLOPE,
    Layout,
    Moments,
    System,
    new_gradient,
    new_moments,
    new_record,
    slope_at,
)
from pymc_is.statespace.gaussian.smoother import (
    log_normaliser,
    smooth_signal,
    smooth_signal_pullback,
)
from pymc_is.statespace.sites.fixed_point import (
    CONVERGED,
    UNSETTLED,
    Method,
    add_gradient,
    fit_sites,
    fit_sites_pullback,
    tight_tolerance,
)
from pymc_is.statespace.sites.moment_matching import (
    BY_CURVATURE,
    BY_MEAN,
    BY_SLOPE,
    BY_VARIANCE,
    MATCHING,
    fitted_pullback,
    matching_responses,
    tilted_laws,
    weights_pullback,
)
from pymc_is.statespace.sites.regression import LEVEL, at_nodes, new_lanes


@part
def _derivatives_at_nodes(
    system: System, layout: Layout, moments: Moments, rule: Matrix, masses: Matrix
) -> Matrix:
    """Return the gradient row's outputs at the nodes. A node without mass contributes nothing."""
    count, outputs = system.offset.size, 2 + layout.moving
    out = empty_rows(len(masses) * outputs, count)
    at_nodes(layout.gradient_across, layout.observed, moments, rule, new_lanes(system), out)
    for row in range(len(out)):
        values, mass = out[row], masses[row // outputs]
        for s in range(values.size):
            values[s] = values[s] if mass[s] > 0.0 else 0.0
    return out


@entry
def corrected(system: System, layout: Layout, want_gradient: bool) -> tuple[float, System]:
    """Return log g(y) + Σ log E[w] + the `expand`ed rest, and its derivatives by the system."""
    count, rule = system.offset.size, MATCHING.copy()
    method = Method(rule, 0, 0, tight_tolerance(count))
    sites, fitted, gradient = zero_rows(3, count), zero_rows(3, count), new_gradient(system)
    moments, record = new_moments(system), new_record(system, True)
    status = fit_sites(system, layout, method, sites, fitted, moments, record)
    if status > UNSETTLED:
        return -math.inf, gradient
    smooth_signal(system, layout, sites, moments, record, True)
    masses = tilted_laws(system, layout, sites, moments, rule, fitted)
    means = tilted_means(masses)
    value, received = expand(system, layout, moments, record.matrices, means)
    value += log_normaliser(layout, sites, moments, record)
    for s in range(count):
        value += fitted[LEVEL, s]
    if not abs(value) < math.inf:
        return -math.inf, gradient
    if not want_gradient:
        return value, gradient

    bars, site_bars = new_moments(system), zero_rows(3, count)
    means_bar = expand_pullback(
        system, layout, moments, record.matrices, means, received, bars, gradient
    )
    weights_bar = tilted_means_pullback(masses, means, means_bar)
    for node in range(len(masses)):
        add(weights_bar, node, 1.0, masses, node)
    derivatives = _derivatives_at_nodes(system, layout, moments, rule, masses)
    by = weights_pullback(count, sites, moments, rule, derivatives, weights_bar)
    for s in range(count):
        if layout.observed[s]:
            gap = moments.mean[s] - sites[CENTRE, s]
            bars.mean[s] += by[BY_MEAN, s] - slope_at(sites, s, moments.mean[s])
            bars.variance[s] += by[BY_VARIANCE, s]
            site_bars[SLOPE, s] = by[BY_SLOPE, s] - gap
            site_bars[CURVATURE, s] = by[BY_CURVATURE, s] + 0.5 * gap * gap
    smooth_signal_pullback(system, layout, sites, moments, record, 1.0, bars, site_bars, gradient)
    if status == CONVERGED:
        responses = matching_responses(count, sites, moments, rule, masses, derivatives, fitted)
        gain, fitted_bar = fit_sites_pullback(
            system, layout, method, sites, fitted, moments, record, responses, site_bars, bars
        )
        add_gradient(gradient, gain)
        fitted_pullback(count, moments, rule, masses, fitted_bar, weights_bar)
    total = zero_rows(layout.moving, count)
    for k in range(layout.moving):
        for node in range(len(masses)):
            slopes = node * (2 + layout.moving) + 2 + k
            add_product(total, k, 1.0, weights_bar, node, derivatives, slopes)
        for s in range(count):
            gradient.parameters[k, s] = total[k, s]
    return value, gradient


@kernel
def corrected_log_likelihood(
    value_row: int,
    gradient_row: int,
    value_across: int,
    gradient_across: int,
    summing_row: int,
    offset: NDArray,
    design: NDArray,
    transition: NDArray,
    noise: NDArray,
    intercept: NDArray,
    start: NDArray,
    root: NDArray,
    spread: NDArray,
    parameters: NDArray,
    observed: NDArray,
    loaded: NDArray,
    rows: NDArray,
    columns: NDArray,
    noise_rows: NDArray,
    noise_starts: NDArray,
    precision: NDArray,
    moving: int,
    want_gradient: bool,
) -> tuple[Any, ...]:
    """Call `corrected` as an Op does, with the fields of `System` and `Layout` one by one."""
    # Copies are writable, so that every kernel is compiled for one kind of array.
    system = System(
        offset.copy(), design.copy(), transition.copy(), noise.copy(), intercept.copy(),
        start.copy(), root.copy(), spread.copy(), parameters.copy(),
    )  # fmt: skip
    layout = Layout(
        value_row, gradient_row, value_across, gradient_across, summing_row, moving,
        observed.copy(), loaded.copy(), rows.copy(), columns.copy(),
        noise_rows.copy(), noise_starts.copy(), precision.copy(),
    )  # fmt: skip
    value, gradient = corrected(system, layout, want_gradient)
    return (value, *gradient[:])
