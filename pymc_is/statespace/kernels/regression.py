"""The regression of each log density on its signal and the signal's square (eq. 16).

The result, ``fitted``, holds for each site the slope at the smoothed mean, the curvature, and the
mean log density. On fixed nodes these are linear in the log densities: a *rule* has rows for the
three sets of weights, then the nodes in standard deviations. On draws, the regression is weighted.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.jit import inline, kernel
from pymc_is.core.symbols import call_row
from pymc_is.core.vecmath import exp
from pymc_is.statespace.kernels.arrays import CENTRE, CURVATURE, SLOPE, Layout, Moments, System
from pymc_is.statespace.kernels.draws import slope_at
from pymc_is.statespace.kernels.rows import (
    WIDTH,
    add,
    add_product,
    affine,
    assign,
    combine,
    dot,
    empty_rows,
    fill,
)

LEVEL, _NODES = 2, 3
# Rows of scratch for one site's draws.
_Z, _LOG_WEIGHT, _WEIGHT, _WEIGHTED, _BAR = range(5)
# Keeps the normal equations solvable when the draws do not vary.
_RIDGE = 1e-12


def _rule(*, at_mode: bool) -> NDArray:
    nodes, weights = np.polynomial.hermite_e.hermegauss(WIDTH)
    if not at_mode:
        weights = weights / weights.sum()
        return np.array([weights * nodes, weights * (1 - nodes**2), weights, nodes])
    # Derivatives at the centre, of the polynomial through nodes that lie close to it.
    value, slope, bend = np.linalg.inv(np.vander(nodes, increasing=True))[:3]
    reach = 0.05
    return np.array([slope / reach, -2 * bend / reach**2, value + bend / reach**2, reach * nodes])


QUADRATURE, TAYLOR = _rule(at_mode=False), _rule(at_mode=True)


@inline
def spacing(mean: float, variance: float) -> float:
    """Return the signal's standard deviation, or the least at which nodes stay distinct."""
    return math.sqrt(max(variance, 0.0) + 1e-18 * mean * mean + 1e-24)


@kernel
def at_nodes(
    address: int, system: System, layout: Layout, moments: Moments, rule: NDArray, out: NDArray
) -> None:
    """Evaluate a row function at each site's nodes, into consecutive rows of ``out``."""
    count, signal = system.offset.size, empty_rows(1, WIDTH)
    blocks = out.reshape((count, out.shape[0] // count, WIDTH))
    for s in range(count):
        if layout.observed[s]:
            sd = spacing(moments.mean[s], moments.variance[s])
            affine(signal, 0, moments.mean[s], sd, rule, _NODES)
            call_row(address, signal, system.parameters[s], blocks[s], WIDTH)


@kernel
def regress_on_nodes(
    layout: Layout, moments: Moments, rule: NDArray, densities: NDArray, fitted: NDArray
) -> None:
    """Apply a rule to the log densities at its nodes."""
    for s in range(layout.observed.size):
        if layout.observed[s]:
            inverse = 1.0 / spacing(moments.mean[s], moments.variance[s])
            fitted[SLOPE, s] = dot(rule, SLOPE, densities, s) * inverse
            fitted[CURVATURE, s] = dot(rule, CURVATURE, densities, s) * inverse * inverse
            fitted[LEVEL, s] = dot(rule, LEVEL, densities, s)


@kernel
def regress_on_nodes_pullback(
    layout: Layout,
    moments: Moments,
    rule: NDArray,
    derivatives: NDArray,
    fitted: NDArray,
    fitted_bar: NDArray,
    bars: Moments,
    parameters_bar: NDArray,
) -> None:
    """Reverse `regress_on_nodes` and `at_nodes`, given the gradient row's outputs there."""
    outputs, work = 2 + parameters_bar.shape[1], empty_rows(2, WIDTH)
    for s in range(layout.observed.size):
        if layout.observed[s]:
            inverse = 1.0 / spacing(moments.mean[s], moments.variance[s])
            b_bar, c_bar = fitted_bar[SLOPE, s], fitted_bar[CURVATURE, s]
            combine(work, 0, b_bar * inverse, rule, SLOPE, c_bar * inverse**2, rule, CURVATURE)
            add(work, 0, fitted_bar[LEVEL, s], rule, LEVEL)
            fill(work, 1, 0.0)
            add_product(work, 1, 1.0, work, 0, rule, _NODES)
            direct = inverse * (b_bar * fitted[SLOPE, s] + 2 * c_bar * fitted[CURVATURE, s])
            bars.mean[s] += dot(work, 0, derivatives, s * outputs + 1)
            bars.variance[s] += (
                0.5 * inverse * (dot(work, 1, derivatives, s * outputs + 1) - direct)
            )
            for k in range(outputs - 2):
                parameters_bar[s, k] += dot(work, 0, derivatives, s * outputs + 2 + k)


@inline
def _solve(sums: tuple[float, ...], a: float, b: float, c: float) -> tuple[float, float, float]:
    """Solve the normal equations of a quadratic, given the weighted sums of z⁰ to z⁴."""
    s0, s1, s2, s3, s4 = sums
    first, second = s1 / s0, s2 / s0
    d1, cross = s2 - first * s1 + _RIDGE, s3 - first * s2
    d2 = s4 - second * s2 - cross * cross / d1 + _RIDGE
    x2 = (c - second * a - cross / d1 * (b - first * a)) / d2
    x1 = (b - first * a - cross * x2) / d1
    return a / s0 - first * x1 - second * x2, x1, x2


@kernel
def regress_on_draws(
    system: System,
    layout: Layout,
    sites: NDArray,
    moments: Moments,
    deviations: NDArray,
    fitted: NDArray,
    reverse: bool,
    mean_bar: NDArray,
    site_bars: NDArray,
    parameters_bar: NDArray,
) -> None:
    """Correct each site by the regression of its log weights, weighted by those weights.

    With ``reverse``, this is its own pullback, which needs nearly all the same work: ``fitted``
    holds derivatives, and the deviations are replaced by the derivatives by them.
    """
    lanes, outputs = deviations.shape[1], 2 + system.parameters.shape[1]
    signal, out = empty_rows(1, 2 * lanes), empty_rows(outputs, 2 * lanes)
    work = empty_rows(5, 2 * lanes)
    halves = work.reshape((10, lanes))
    address = layout.gradient_row if reverse else layout.value_row
    for s in range(system.offset.size):
        if not layout.observed[s]:
            fill(deviations, s, 0.0)
            continue
        mean, c = moments.mean[s], sites[CURVATURE, s]
        sd, slope = spacing(mean, moments.variance[s]), slope_at(sites, s, mean)
        assign(halves, 2 * _Z, 1 / sd, deviations, s)
        assign(halves, 2 * _Z + 1, -1 / sd, deviations, s)
        affine(signal, 0, mean, sd, work, _Z)
        call_row(address, signal, system.parameters[s], out, 2 * lanes)
        top = -math.inf
        for i in range(2 * lanes):
            z = work[_Z, i]
            work[_LOG_WEIGHT, i] = out[0, i] - sd * z * (slope - 0.5 * c * sd * z)
            top = max(top, work[_LOG_WEIGHT, i])
        s0 = s1 = s2 = s3 = s4 = y0 = y1 = y2 = 0.0
        for i in range(2 * lanes):
            z, y = work[_Z, i], max(work[_LOG_WEIGHT, i] - top, -300.0)
            w = exp(y)
            work[_LOG_WEIGHT, i], work[_WEIGHT, i] = y, w
            s0, s1, s2, s3, s4 = s0 + w, s1 + w * z, s2 + w * z**2, s3 + w * z**3, s4 + w * z**4
            y0, y1, y2 = y0 + w * y, y1 + w * y * z, y2 + w * y * z * z
        k0, k1, k2 = _solve((s0, s1, s2, s3, s4), y0, y1, y2)
        if not reverse:
            fitted[SLOPE, s], fitted[CURVATURE, s] = slope + k1 / sd, c - 2 * k2 / sd**2
            continue
        slope_bar, c_bar = fitted[SLOPE, s], fitted[CURVATURE, s]
        l0, l1, l2 = _solve((s0, s1, s2, s3, s4), 0.0, slope_bar / sd, -2 * c_bar / sd**2)
        for i in range(2 * lanes):
            z, w = work[_Z, i], work[_WEIGHT, i]
            lever, residual = l0 + z * (l1 + z * l2), work[_LOG_WEIGHT, i] - k0 - z * (k1 + z * k2)
            y_bar = w * lever * (1 + residual)
            z_bar = w * (residual * (l1 + 2 * l2 * z) - lever * (k1 + 2 * k2 * z))
            work[_WEIGHTED, i] = y_bar
            work[_BAR, i] = z_bar / sd + y_bar * (out[1, i] - slope + c * sd * z)
            slope_bar -= y_bar * sd * z
            c_bar += 0.5 * y_bar * (sd * z) ** 2
        combine(deviations, s, 1.0, halves, 2 * _BAR, -1.0, halves, 2 * _BAR + 1)
        mean_bar[s] += dot(work, _WEIGHTED, out, 1) - c * slope_bar
        site_bars[SLOPE, s] += slope_bar
        site_bars[CURVATURE, s] += c_bar - slope_bar * (mean - sites[CENTRE, s])
        for k in range(outputs - 2):
            parameters_bar[s, k] += dot(work, _WEIGHTED, out, 2 + k)
