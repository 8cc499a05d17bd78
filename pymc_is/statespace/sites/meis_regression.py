"""The regression of MEIS: on draws of each signal, weighted by its own site's weights.

This is eq. 16 of Koopman, Lit and Nguyen (2012). Let z be a draw in units of the smoothed law, and
y its log weight. The fit y ≈ k₀ + k₁ z + k₂ z², with weights exp(y), gives the new site

    slope at the mean + k₁ / sd,        curvature - 2 k₂ / sd².
"""

import math
from typing import Any

import numpy as np

from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Matrix, part
from pymc_is.native.kernels.rows import affine, assign, combine, dot, empty_rows, zero_rows
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vecmath import exp
from pymc_is.observations.sites import CENTRE, CURVATURE, SLOPE, gather, slope_at, spacing
from pymc_is.statespace.gaussian.arrays import Adjoints, GaussianModel, Layout, System

# Rows of scratch for one site's draws.
_Z, _LOG_WEIGHT, _WEIGHT, _WEIGHTED, _BAR = range(5)
# Keeps the normal equations solvable when the draws do not vary.
_RIDGE = 1e-12
# A log weight is held at no less than this below the largest, where it no longer moves.
_FLOOR = -300.0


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


@inline
def _weigh(work: Matrix, densities: Matrix, tilt: float, bend: float) -> tuple[Any, Any]:
    """Fill the weights of one site, whose log is tilt z - bend z². Return Σ w zʲ, and the fit k."""
    top = -math.inf
    for i in range(work.shape[1]):
        work[_LOG_WEIGHT, i] = densities[0, i] - work[_Z, i] * (tilt - bend * work[_Z, i])
        top = max(top, work[_LOG_WEIGHT, i])
    s0 = s1 = s2 = s3 = s4 = y0 = y1 = y2 = 0.0
    for i in range(work.shape[1]):
        z, y = work[_Z, i], max(work[_LOG_WEIGHT, i] - top, _FLOOR)
        w = exp(y)
        work[_LOG_WEIGHT, i], work[_WEIGHT, i] = y, w
        s0, s1, s2, s3, s4 = s0 + w, s1 + w * z, s2 + w * z**2, s3 + w * z**3, s4 + w * z**4
        y0, y1, y2 = y0 + w * y, y1 + w * y * z, y2 + w * y * z * z
    return (s0, s1, s2, s3, s4), _solve((s0, s1, s2, s3, s4), y0, y1, y2)


@part
def regress_on_draws(
    system: System, layout: Layout, gaussian: GaussianModel, deviations: Matrix
) -> None:
    """Fill the model's ``fitted`` from the antithetic pairs of ``deviations`` (sites, lanes)."""
    (sites, fitted, moments, _), lanes = gaussian, deviations.shape[1]
    work, out = empty_rows(5, 2 * lanes), empty_rows(1, 2 * lanes)
    halves, fixed = work.reshape((10, lanes)), np.empty(len(system.parameters))
    for s in range(system.offset.size):
        if layout.observed[s]:
            mean, c = moments.mean[s], sites[CURVATURE, s]
            sd, slope = spacing(mean, moments.variance[s]), slope_at(sites, s, mean)
            for side in range(2):
                assign(halves, 2 * _Z + side, (1 - 2 * side) / sd, deviations, s)
            affine(out, 0, mean, sd, work, _Z)
            gather(system.parameters, s, fixed)
            call_row(layout.value_row, out, fixed, out, 2 * lanes)
            _, (_, k1, k2) = _weigh(work, out, slope * sd, 0.5 * c * sd * sd)
            fitted[SLOPE, s], fitted[CURVATURE, s] = slope + k1 / sd, c - 2 * k2 / sd**2


@part
def regress_on_draws_pullback(
    system: System,
    layout: Layout,
    gaussian: GaussianModel,
    deviations: Matrix,
    fitted_bar: Matrix,
    adjoints: Adjoints,
) -> Matrix:
    """Reverse `regress_on_draws`, and return the derivatives by the deviations."""
    (sites, _, moments, _), (bars, site_bars, gradient) = gaussian, adjoints
    lanes, deviations_bar = deviations.shape[1], zero_rows(*deviations.shape)
    work, out = empty_rows(5, 2 * lanes), empty_rows(2 + layout.moving, 2 * lanes)
    halves, fixed = work.reshape((10, lanes)), np.empty(len(system.parameters))
    for s in range(system.offset.size):
        if not layout.observed[s]:
            continue
        mean, c = moments.mean[s], sites[CURVATURE, s]
        sd, slope = spacing(mean, moments.variance[s]), slope_at(sites, s, mean)
        for side in range(2):
            assign(halves, 2 * _Z + side, (1 - 2 * side) / sd, deviations, s)
        affine(out, 0, mean, sd, work, _Z)
        gather(system.parameters, s, fixed)
        call_row(layout.gradient_row, out, fixed, out, 2 * lanes)
        sums, (k0, k1, k2) = _weigh(work, out, slope * sd, 0.5 * c * sd * sd)
        slope_bar, c_bar = fitted_bar[SLOPE, s], fitted_bar[CURVATURE, s]
        l0, l1, l2 = _solve(sums, 0.0, slope_bar / sd, -2 * c_bar / sd**2)
        for i in range(2 * lanes):
            z, w = work[_Z, i], work[_WEIGHT, i]
            lever, residual = l0 + z * (l1 + z * l2), work[_LOG_WEIGHT, i] - k0 - z * (k1 + z * k2)
            is_free = work[_LOG_WEIGHT, i] > _FLOOR
            y_bar = w * lever * (1 + residual) if is_free else 0.0
            # The density's own derivatives may have overflowed there.
            for k in range(0 if is_free else len(out)):
                out[k, i] = 0.0
            z_bar = w * (residual * (l1 + 2 * l2 * z) - lever * (k1 + 2 * k2 * z))
            work[_WEIGHTED, i] = y_bar
            work[_BAR, i] = z_bar / sd + y_bar * (out[1, i] - slope + c * sd * z)
            slope_bar -= y_bar * sd * z
            c_bar += 0.5 * y_bar * (sd * z) ** 2
        combine(deviations_bar, s, 1.0, halves, 2 * _BAR, -1.0, halves, 2 * _BAR + 1)
        bars.mean[s] += dot(work, _WEIGHTED, out, 1) - c * slope_bar
        site_bars[SLOPE, s] += slope_bar
        site_bars[CURVATURE, s] += c_bar - slope_bar * (mean - sites[CENTRE, s])
        for k in range(layout.moving):
            gradient.parameters[k, s] += dot(work, _WEIGHTED, out, 2 + k)
    return deviations_bar
