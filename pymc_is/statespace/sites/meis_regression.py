"""The regression of MEIS: on draws of each signal, weighted by its own site's weights.

This is eq. 16 of Koopman, Lit and Nguyen (2012). Let z be a draw in units of its marginal, and
y its log weight. The fit y ≈ k₀ + k₁ z + k₂ z², with weights exp(y), gives the new site

    slope at the mean + k₁ / sd,        curvature - 2 k₂ / sd².
"""

import math
from typing import Any

import numpy as np

from pymc_is.native.kernels.jit import borrowing, inline
from pymc_is.native.kernels.linking import Matrix, Vector, part
from pymc_is.native.kernels.rows import WIDTH, affine, dot, empty_rows, zero_rows
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vectors import (
    exponential,
    larger,
    largest,
    load,
    repeated,
    store,
    total,
)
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
def _at_mean(
    sites: Matrix, s: int, mean: float, variance: float
) -> tuple[float, float, float, float]:
    return mean, spacing(mean, variance), slope_at(sites, s, mean), sites[CURVATURE, s]


@borrowing
def _regress_site(
    address: int,
    fixed: Vector,
    site: tuple[float, float, float, float],
    deviations: Matrix,
    s: int,
    work: Matrix,
    out: Matrix,
) -> tuple[Any, Any]:
    """Weigh one site's draws, with a row function's results in ``out``. Return Σ w zʲ, and k.

    ``site`` is the signal's mean and sd, and the site's slope there and its curvature.
    """
    (mean, sd, slope, curvature), pairs = site, deviations.shape[1]
    for i in range(0, pairs, WIDTH):
        standard = load(deviations, s, i) * (1 / sd)
        store(work, _Z, i, standard)
        store(work, _Z, pairs + i, 0.0 - standard)
    affine(out, 0, mean, sd, work, _Z)
    call_row(address, out, fixed, out, 2 * pairs)
    linear, quadratic = slope * sd, 0.5 * curvature * sd * sd
    tops = repeated(-math.inf)
    for i in range(0, 2 * pairs, WIDTH):
        z = load(work, _Z, i)
        y = load(out, 0, i) - z * (linear - quadratic * z)
        store(work, _LOG_WEIGHT, i, y)
        tops = larger(y, tops)
    top = largest(tops)
    s0 = s1 = s2 = s3 = s4 = y0 = y1 = y2 = repeated(0.0)
    for i in range(0, 2 * pairs, WIDTH):
        z, y = load(work, _Z, i), larger(repeated(_FLOOR), load(work, _LOG_WEIGHT, i) - top)
        w, square = exponential(y), z * z
        store(work, _LOG_WEIGHT, i, y)
        store(work, _WEIGHT, i, w)
        once, twice = w * z, w * square
        s0, s1, s2, s3, s4 = s0 + w, s1 + once, s2 + twice, s3 + twice * z, s4 + twice * square
        y0, y1, y2 = y0 + w * y, y1 + once * y, y2 + twice * y
    sums = total(s0), total(s1), total(s2), total(s3), total(s4)
    return sums, _solve(sums, total(y0), total(y1), total(y2))


@part
def regress_on_draws(
    system: System, layout: Layout, gaussian: GaussianModel, deviations: Matrix
) -> None:
    """Fill the model's ``fitted`` from the antithetic pairs of ``deviations`` (sites, pairs)."""
    (sites, fitted, moments, _), pairs = gaussian, deviations.shape[1]
    work, out = empty_rows(5, 2 * pairs), empty_rows(1, 2 * pairs)
    fixed = np.empty(len(system.parameters))
    for s in range(system.offset.size):
        if layout.observed[s]:
            gather(system.parameters, s, fixed)
            _, sd, slope, c = site = _at_mean(sites, s, moments.mean[s], moments.variance[s])
            _, (_, k1, k2) = _regress_site(layout.value_row, fixed, site, deviations, s, work, out)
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
    pairs, deviations_bar = deviations.shape[1], zero_rows(*deviations.shape)
    work, out = empty_rows(5, 2 * pairs), empty_rows(2 + layout.moving, 2 * pairs)
    fixed = np.empty(len(system.parameters))
    for s in range(system.offset.size):
        if not layout.observed[s]:
            continue
        gather(system.parameters, s, fixed)
        mean, sd, slope, c = site = _at_mean(sites, s, moments.mean[s], moments.variance[s])
        sums, (k0, k1, k2) = _regress_site(
            layout.gradient_row, fixed, site, deviations, s, work, out
        )
        slope_bar, c_bar = fitted_bar[SLOPE, s], fitted_bar[CURVATURE, s]
        l0, l1, l2 = _solve(sums, 0.0, slope_bar / sd, -2 * c_bar / sd**2)
        for i in range(2 * pairs):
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
        for i in range(0, pairs, WIDTH):
            store(deviations_bar, s, i, load(work, _BAR, i) - load(work, _BAR, pairs + i))
        bars.mean[s] += dot(work, _WEIGHTED, out, 1) - c * slope_bar
        site_bars[SLOPE, s] += slope_bar
        site_bars[CURVATURE, s] += c_bar - slope_bar * (mean - sites[CENTRE, s])
        for k in range(layout.moving):
            gradient.parameters[k, s] += dot(work, _WEIGHTED, out, 2 + k)
    return deviations_bar
