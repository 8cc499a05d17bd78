"""The log-likelihood estimate of section 4.1, and its exact gradient."""

import math
from typing import Any

from numpy.typing import NDArray

from pymc_is.native.jit import kernel
from pymc_is.native.linking import Matrix, entry
from pymc_is.native.normals import fill_normal
from pymc_is.native.rows import empty_rows, padded, zero_rows
from pymc_is.statespace.estimators.weights import log_mean_weight, weigh, weigh_pullback
from pymc_is.statespace.gaussian.arrays import (
    CENTRE,
    CURVATURE,
    SLOPE,
    Layout,
    Moments,
    System,
    is_scalar,
    new_gradient,
    new_moments,
    new_record,
    slope_at,
    spacing,
    tape_rows,
)
from pymc_is.statespace.gaussian.scalar_simulation_smoother import (
    recoverable_chain,
    recovered_pullback,
)
from pymc_is.statespace.gaussian.simulation_smoother import (
    draw_deviations,
    draw_deviations_pullback,
    shock_rows,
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
from pymc_is.statespace.sites.regression import (
    LEVEL,
    NODES,
    at_nodes,
    new_lanes,
    node_responses,
    parameters_pullback,
)

#: The most pairs that are drawn at once, which bounds memory whatever the number of draws.
BLOCK = 64


@entry
def split_pairs(pairs: int) -> tuple[int, int]:
    """Return the number of blocks and the lanes of each. Lanes beyond ``pairs`` go unused."""
    blocks = (pairs + BLOCK - 1) // BLOCK
    return blocks, padded((pairs + blocks - 1) // max(blocks, 1))


@entry
def mean_log_weight(sites: Matrix, fitted: Matrix, moments: Moments, count: int) -> float:
    """Return the rule's value for the expected log weight, which needs no draws."""
    total = 0.0
    for s in range(count):
        b, c, gap = sites[SLOPE, s], sites[CURVATURE, s], moments.mean[s] - sites[CENTRE, s]
        sd = spacing(moments.mean[s], moments.variance[s])
        total += fitted[LEVEL, s] - b * gap + 0.5 * c * (gap * gap + sd * sd)
    return total


@kernel
def log_likelihood(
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
    shared: bool,
    rule: NDArray,
    fitting_lanes: int,
    pairs: int,
    seed: int,
    want_gradient: bool,
) -> tuple[Any, ...]:
    """Return the bias-corrected estimate, and its derivative by each field of `System`.

    ``shared`` says that the moving parameters are the same at every site.
    """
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
    count = offset.size
    method = Method(rule.copy(), fitting_lanes, seed, tight_tolerance(count))
    sites, fitted, gradient = zero_rows(3, count), zero_rows(3, count), new_gradient(system)
    moments, record = new_moments(system), new_record(system, want_gradient)
    status = fit_sites(system, layout, method, sites, fitted, moments, record)
    if status > UNSETTLED:
        return (-math.inf, *gradient[:])
    if want_gradient and not is_scalar(system):
        smooth_signal(system, layout, sites, moments, record, want_gradient)
    value = log_normaliser(layout, sites, moments, record)

    blocks, lanes = split_pairs(pairs)
    chain = recoverable_chain(system, moments) if pairs else empty_rows(0, 1)
    first, taped = shock_rows(system, layout), want_gradient and not len(chain)
    second = first + (0 if len(chain) else count)
    third = second + taped * tape_rows(system)
    # One large allocation is kept by the allocator for the next call; many go back to the system.
    memory = empty_rows(third + want_gradient * shared * 2 * (count + moving), lanes)
    shocks, deviations = memory[:first], memory[:count] if len(chain) else memory[first:second]
    tape, kept = memory[second:third], memory[third:]
    weights, any_zero = zero_rows(2, blocks * lanes), False
    for block in range(blocks):
        fill_normal(shocks.reshape(shocks.size), seed, block)
        keep = want_gradient and block == blocks - 1
        draw_deviations(system, layout, moments, shocks, deviations, tape, keep and taped)
        piece = weigh(system, layout, sites, moments.mean, deviations, kept if keep else kept[:0])
        for i in range(lanes):
            weights[0, block * lanes + i], weights[1, block * lanes + i] = piece[0, i], piece[1, i]
            any_zero |= min(piece[0, i], piece[1, i]) < -1e100
    if pairs:
        log_mean, variance = log_mean_weight(weights, pairs)
        value += log_mean + 0.5 * variance
    else:
        value += mean_log_weight(sites, fitted, moments, count)
    if not abs(value) < math.inf:
        return (-math.inf, *gradient[:])
    if not want_gradient:
        return (value, *gradient[:])

    bars, site_bars, piece = new_moments(system), zero_rows(3, count), zero_rows(2, lanes)
    inner = empty_rows(2, count)
    for block in range(blocks - 1, -1, -1):
        if block < blocks - 1:
            fill_normal(shocks.reshape(shocks.size), seed, block)
            draw_deviations(system, layout, moments, shocks, deviations, tape, taped)
            kept = kept[:0]
        for i in range(lanes):
            piece[0, i], piece[1, i] = weights[0, block * lanes + i], weights[1, block * lanes + i]
        weigh_pullback(
            system, layout, sites, moments.mean, piece, any_zero, kept,
            deviations, chain, inner, bars.mean, site_bars, gradient.parameters,
        )  # fmt: skip
        if len(chain):
            recovered_pullback(system, moments, chain, inner, bars, gradient)
        else:
            draw_deviations_pullback(
                system, layout, moments, shocks, tape, deviations, bars, gradient
            )
    derivatives = empty_rows(0 if fitting_lanes else NODES * (2 + moving), count)
    responses = derivatives
    if not fitting_lanes:
        across = new_lanes(system)
        at_nodes(gradient_across, layout.observed, moments, method.rule, across, derivatives)
        responses = node_responses(count, moments, method.rule, derivatives, fitted)
    if not pairs:
        fitted_bar = zero_rows(3, count)
        for s in range(count):
            gap = moments.mean[s] - sites[CENTRE, s]
            fitted_bar[LEVEL, s] = 1.0
            bars.mean[s] = responses[LEVEL, s] - slope_at(sites, s, moments.mean[s])
            bars.variance[s] = responses[3 + LEVEL, s] + 0.5 * sites[CURVATURE, s]
            site_bars[SLOPE, s] = -gap
            site_bars[CURVATURE, s] = 0.5 * (
                gap**2 + spacing(moments.mean[s], moments.variance[s]) ** 2
            )
        parameters_pullback(moments, method.rule, derivatives, fitted_bar, gradient.parameters)
    smooth_signal_pullback(system, layout, sites, moments, record, 1.0, bars, site_bars, gradient)
    # Past this, rounding moves a log weight by more than 1, and the sites' response is only noise.
    if status == CONVERGED and abs(value) < 1e16:
        gain, moved_bar = fit_sites_pullback(
            system, layout, method, sites, fitted, moments, record, responses, site_bars, bars
        )
        if not fitting_lanes:
            parameters_pullback(moments, method.rule, derivatives, moved_bar, gain.parameters)
        add_gradient(gradient, gain)
    return (value, *gradient[:])
