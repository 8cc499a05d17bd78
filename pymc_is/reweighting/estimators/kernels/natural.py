"""From a Gaussian population's mean and covariance to its features' coefficients, and back.

As a variance σ² goes to zero no bank has enough draws within σ of the mean, and the ratio
Σ f w / Σ q w turns to noise. But that ratio changes slowly, since q has taken out what is quadratic
in log f. So the weights use the covariance W = Σ + H (Σ + H)⁻¹ H, where H is a small diagonal
bandwidth: W tends to H as Σ vanishes, and differs from a large Σ by H² / Σ only. The integral Q
uses Σ itself.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.kernels.jit import inline, kernel
from pymc_is.native.kernels.rows import clear
from pymc_is.reweighting.estimators.kernels.matrices import cross, invert, times
from pymc_is.reweighting.estimators.kernels.sums import PLAIN, RATIO
from pymc_is.reweighting.estimators.kernels.tiles import BLOCK, copy, feature_pairs


class TiltedNormals(NamedTuple):
    """What the log-likelihood is differentiated by."""

    mean: NDArray  # (units, d) μ
    cov: NDArray  # (units, d, d) Σ
    tilts: NDArray  # (units, features or 0) of a quadratic that is added to log f and log q


class Natural(NamedTuple):
    """A population as log w = μ'W⁻¹u − u'W⁻¹u / 2 + its tilt + a constant."""

    coefficients: NDArray  # (units + BLOCK, features + 3)
    pairs: NDArray  # (features + 3, 2) as `tiles` describes
    features: int  # how many have coefficients: all, or those before the cross products
    # These have one row if all units have the same covariance.
    matrices: NDArray  # (units, 3, d, d) Σ⁻¹, W⁻¹ and H (Σ + H)⁻¹
    log_dets: NDArray  # (units, 2) log|Σ| and log|W|


@kernel
def to_natural(population: TiltedNormals, bandwidth: NDArray, correlated: bool) -> Natural:
    """Return the natural parameters of a population's weights."""
    mean, cov, tilts = population
    (units, d), pairs = mean.shape, feature_pairs(mean.shape[1])
    matrices, log_dets = _inverses(cov, bandwidth)
    coefficients = np.zeros((units + BLOCK, len(pairs)))
    for i in range(units):
        precision = matrices[min(i, len(matrices) - 1), 1]
        for j in range(d):
            for k in range(d):
                coefficients[i, j] += precision[j, k] * mean[i, k]
        for p in range(d, len(pairs) - 3):
            coefficients[i, p] = -precision[pairs[p, 0], pairs[p, 1]] * (0.5 if p < 2 * d else 1.0)
        for p in range(tilts.shape[1]):
            coefficients[i, p] += tilts[i, p]
    features = len(pairs) - 3 if correlated or tilts.size else 2 * d
    return Natural(coefficients, pairs, features, matrices, log_dets)


@inline
def _inverses(cov: NDArray, bandwidth: NDArray) -> tuple[NDArray, NDArray]:
    units, d, _ = cov.shape
    alike = True
    for i in range(units):
        for j in range(d):
            for k in range(d):
                alike &= cov[i, j, k] == cov[0, j, k]
    kinds = 1 if alike else units
    matrices, log_dets, work = np.zeros((kinds, 3, d, d)), np.zeros((kinds, 2)), np.zeros((d, d))
    for i in range(kinds):
        exact, precision, damping = matrices[i, 0], matrices[i, 1], matrices[i, 2]
        for j in range(d):
            for k in range(d):
                exact[j, k] = cov[i, j, k]
                work[j, k] = cov[i, j, k] + (bandwidth[j] if j == k else 0.0)
            # This lets a variance be zero, and changes no digit that matters.
            exact[j, j] += 1e-14 * bandwidth[j]
        invert(work)
        for j in range(d):
            for k in range(d):
                damping[j, k] = bandwidth[j] * work[j, k]
                precision[j, k] = cov[i, j, k] + damping[j, k] * bandwidth[k]
        log_dets[i, 0], log_dets[i, 1] = invert(exact), invert(precision)
    return matrices, log_dets


@kernel
def finish(
    value: NDArray,
    sums: NDArray,
    population: TiltedNormals,
    natural: Natural,
    controls: NDArray,
    estimator: int,
) -> TiltedNormals:
    """Complete ``value``, and turn its derivatives in the coefficients into the gradients.

    ``sums`` (units, features) holds Σ_s a_is x(u_s), for the features x and the derivatives a of
    the value in log w. With e = u − μ, the gradients are W⁻¹ Σ a e in μ, and
    W⁻¹ (Σ a (e e' − W)) W⁻¹ / 2 in W. The ratio form adds log Q and its gradients.
    """
    (means, _, tilts), (_, pairs, features, matrices, log_dets) = population, natural
    units, d = means.shape
    d_mean, d_cov = np.zeros((units, d)), np.zeros((units, d, d))
    d_tilts, control = np.zeros(tilts.shape), np.zeros(controls.shape[1])
    mean, first, second = np.zeros(d), np.zeros(d), np.zeros((d, d))
    # The shares of one sum add up to 1, and those of a ratio to 0.
    total = 1.0 if estimator == PLAIN else 0.0
    for i in range(units):
        kind = min(i, len(matrices) - 1)
        precision, damping = matrices[kind, 1], matrices[kind, 2]
        for j in range(d):
            mean[j] = means[i, j]
            first[j] = sums[i, j] - total * mean[j]
        for p in range(d, features):
            j, k = pairs[p, 0], pairs[p, 1]
            moved = mean[j] * first[k] + first[j] * mean[k] + total * mean[j] * mean[k]
            second[j, k] = second[k, j] = sums[i, p] - moved
        slope, pull = times(precision, first), times(precision, mean)
        outer = cross(cross(second, precision), precision)
        damped = cross(cross(outer, damping), damping)
        for j in range(d):
            d_mean[i, j] = slope[j]
            value[i] -= total * (mean[j] * pull[j] + np.log(2 * np.pi)) / 2
            for k in range(d):
                d_cov[i, j, k] = (outer[j, k] - damped[j, k] - total * precision[j, k]) / 2
        value[i] -= total * log_dets[kind, 1] / 2
        if estimator == RATIO:
            copy(control, controls[i])
            for p in range(tilts.shape[1]):
                control[p] += tilts[i, p]
                d_tilts[i, p] = sums[i, p]
            exact = matrices[kind, 0]
            value[i] += _integral(d_mean[i], d_cov[i], d_tilts[i], mean, exact, control, pairs)
            value[i] -= log_dets[kind, 0] / 2

        check = value[i] + log_dets[kind, 0]
        for j in range(d):
            check += d_mean[i, j] + d_cov[i, j, j]
        if not np.isfinite(check):
            value[i] = -np.inf
            clear(d_mean[i])
            clear(d_cov[i])
            clear(d_tilts[i])
    return TiltedNormals(d_mean, d_cov, d_tilts)


@inline
def _integral(
    d_mean: NDArray,
    d_cov: NDArray,
    d_control: NDArray,
    mean: NDArray,
    precision: NDArray,
    control: NDArray,
    pairs: NDArray,
) -> float:
    """Return log Q + log|Σ| / 2 for q = exp(b'u - u'Cu / 2), and add the gradients of log Q.

    With V = (Σ⁻¹ + C)⁻¹ and s = b − Cμ, log Q = log q(μ) + s'Vs / 2 + (log|V| − log|Σ|) / 2.
    """
    d = mean.size
    curvature, variance = np.zeros((d, d)), np.zeros((d, d))
    for p in range(d, control.size):
        j, k = pairs[p, 0], pairs[p, 1]
        curvature[j, k] = curvature[k, j] = -control[p] * (2.0 if j == k else 1.0)
    for j in range(d):
        for k in range(d):
            variance[j, k] = precision[j, k] + curvature[j, k]
    value = -invert(variance) / 2
    slope = times(curvature, mean)
    for j in range(d):
        value += mean[j] * (control[j] - slope[j] / 2)
        slope[j] = control[j] - slope[j]
    step = times(variance, slope)
    lost, explained = times(curvature, step), cross(cross(variance, curvature), curvature)
    for j in range(d):
        value += slope[j] * step[j] / 2
        d_mean[j] += slope[j] - lost[j]
        for k in range(d):
            product = (slope[j] - lost[j]) * (slope[k] - lost[k])
            d_cov[j, k] += (product - curvature[j, k] + explained[j, k]) / 2
    # The derivative in a coefficient of log q is its feature's mean under q p.
    for p in range(d_control.size):
        j, k = pairs[p, 0], pairs[p, 1]
        centre = mean[j] + step[j]
        d_control[p] += centre if p < d else centre * (mean[k] + step[k]) + variance[j, k]
    return value
