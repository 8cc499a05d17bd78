"""The regression of MEIS: on draws of each signal, weighted by its own site's weights.

This is eq. 16 of Koopman, Lit and Nguyen (2012). Let z be a draw in units of the smoothed law, and
y its log weight. The fit y ≈ k₀ + k₁ z + k₂ z², with weights exp(y), gives the new site

    slope at the mean + k₁ / sd,        curvature - 2 k₂ / sd².
"""

import math

import numpy as np

from pymc_is.native.jit import inline
from pymc_is.native.linking import Matrix, part
from pymc_is.native.rows import affine, assign, combine, dot, empty_rows, fill
from pymc_is.native.symbols import call_row
from pymc_is.native.vecmath import exp
from pymc_is.statespace.gaussian.arrays import (
    CENTRE,
    CURVATURE,
    SLOPE,
    Adjoints,
    GaussianModel,
    Layout,
    System,
    gather,
    slope_at,
    spacing,
)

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


@part
def regress_on_draws(
    system: System,
    layout: Layout,
    gaussian: GaussianModel,
    deviations: Matrix,
    fitted: Matrix,
    adjoints: Adjoints,
    reverse: bool,
) -> None:
    """Fill ``fitted`` from the antithetic pairs that ``deviations`` (sites, lanes) give.

    With ``reverse``, this is its own pullback, which needs nearly all the same work. ``fitted``
    then holds derivatives, and the deviations are replaced by the derivatives by them.
    """
    sites, moments, site_bars = gaussian.sites, gaussian.moments, adjoints.sites
    mean_bar, parameters_bar = adjoints.moments.mean, adjoints.system.parameters
    lanes, outputs = deviations.shape[1], 2 + layout.moving
    signal, out = empty_rows(1, 2 * lanes), empty_rows(outputs, 2 * lanes)
    work = empty_rows(5, 2 * lanes)
    halves, fixed = work.reshape((10, lanes)), np.empty(len(system.parameters))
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
        gather(system.parameters, s, fixed)
        call_row(address, signal, fixed, out, 2 * lanes)
        top = -math.inf
        for i in range(2 * lanes):
            z = work[_Z, i]
            work[_LOG_WEIGHT, i] = out[0, i] - sd * z * (slope - 0.5 * c * sd * z)
            top = max(top, work[_LOG_WEIGHT, i])
        s0 = s1 = s2 = s3 = s4 = y0 = y1 = y2 = 0.0
        for i in range(2 * lanes):
            z, y = work[_Z, i], max(work[_LOG_WEIGHT, i] - top, _FLOOR)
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
            is_free = work[_LOG_WEIGHT, i] > _FLOOR
            y_bar = w * lever * (1 + residual) if is_free else 0.0
            # The density's own derivatives may have overflowed there.
            for k in range(0 if is_free else outputs):
                out[k, i] = 0.0
            z_bar = w * (residual * (l1 + 2 * l2 * z) - lever * (k1 + 2 * k2 * z))
            work[_WEIGHTED, i] = y_bar
            work[_BAR, i] = z_bar / sd + y_bar * (out[1, i] - slope + c * sd * z)
            slope_bar -= y_bar * sd * z
            c_bar += 0.5 * y_bar * (sd * z) ** 2
        combine(deviations, s, 1.0, halves, 2 * _BAR, -1.0, halves, 2 * _BAR + 1)
        mean_bar[s] += dot(work, _WEIGHTED, out, 1) - c * slope_bar
        site_bars[SLOPE, s] += slope_bar
        site_bars[CURVATURE, s] += c_bar - slope_bar * (mean - sites[CENTRE, s])
        for k in range(layout.moving):
            parameters_bar[k, s] += dot(work, _WEIGHTED, out, 2 + k)
