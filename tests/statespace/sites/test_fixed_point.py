"""Each method's sites reproduce themselves under its formula, written in NumPy and SciPy."""

import numpy as np
import pytest
from oracles.small_systems import arrays, log_density

from pymc_is.native.kernels.normals import fill_normal
from pymc_is.native.kernels.rows import zero_rows
from pymc_is.observations.expectation_propagation import MATCHING
from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.gaussian.simulation_smoother import Draws, draw_deviations, shock_rows
from pymc_is.statespace.sites.fixed_point import FITTING_STREAM, Method
from pymc_is.statespace.sites.nais_regression import QUADRATURE, TAYLOR

pytestmark = pytest.mark.parametrize("kind", ["scalar", "diffuse"])


def approximation(kind, rule, pairs=0):
    return Approximation(*arrays(kind)[1:], Method(rule, pairs, 3, 1e-9))


def log_weights(kind, fitted, d):
    """Return the log density over the site, at deviations (sites, any) from the smoothed mean."""
    site = fitted.slope[:, None] * d - fitted.curvature[:, None] * d**2 / 2
    return log_density(kind, fitted.mean[:, None] + d) - site


def assert_reproduced(fitted, slope, curvature, tolerance=1e-7):
    """A negative curvature is softened, which keeps the model proper."""
    prior = fitted.gaussian.moments.prior[: fitted.count]
    width = 2 * prior + 8 * fitted.variance
    softened = curvature / np.hypot(1, np.minimum(curvature, 0) * width)
    assert fitted.slope == pytest.approx(slope, abs=tolerance)
    assert fitted.curvature == pytest.approx(softened, abs=tolerance)


def regressed(fitted, d, y, weights):
    """Return the sites plus the weighted least squares fit of a quadratic in d to y."""
    fits = [np.polyfit(x, y, 2, w=np.sqrt(w)) for x, y, w in zip(d, y, weights, strict=True)]
    square, linear, _ = np.transpose(fits)
    return fitted.slope + linear, fitted.curvature - 2 * square


def test_nais_regresses_on_gauss_hermite_nodes(kind):
    fitted, (z, weights) = approximation(kind, QUADRATURE), np.polynomial.hermite_e.hermegauss(6)
    d = np.sqrt(fitted.variance)[:, None] * z
    y = log_weights(kind, fitted, d)
    assert_reproduced(fitted, *regressed(fitted, d, y, np.broadcast_to(weights, d.shape)))


def test_meis_regresses_on_draws_with_their_own_weights(kind):
    fitted = approximation(kind, QUADRATURE, 32)
    system, layout, d = fitted.system, fitted.layout, zero_rows(fitted.count, 32)
    fill_normal((shocks := zero_rows(shock_rows(system, layout), 32)).ravel(), 3, FITTING_STREAM)
    draw_deviations(system, layout, fitted.gaussian.moments, Draws(shocks, d, d[:0]))
    y = log_weights(kind, fitted, d := np.hstack([d, -d]))
    assert_reproduced(fitted, *regressed(fitted, d, y, np.exp(y)))


def test_spdk_is_the_taylor_expansion_at_the_mode(kind):
    fitted, h = approximation(kind, TAYLOR), 1e-3
    below, at, above = log_density(kind, fitted.mean[:, None] + [-h, 0, h]).T
    assert_reproduced(fitted, (above - below) / (2 * h), (2 * at - above - below) / h**2, 1e-4)


def test_expectation_propagation_matches_the_tilted_moments(kind):
    fitted = approximation(kind, MATCHING)
    _, _, weights, z = fitted.rule
    d = np.sqrt(fitted.variance)[:, None] * z
    masses = weights * np.exp(log_weights(kind, fitted, d))
    mean, square = (np.average(x, axis=1, weights=masses) for x in (d, d**2))
    precision = 1 / (square - mean**2)
    curvature = fitted.curvature + precision - 1 / fitted.variance
    assert_reproduced(fitted, fitted.slope + mean * precision, curvature)
