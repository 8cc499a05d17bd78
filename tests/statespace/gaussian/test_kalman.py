"""The Kalman filter, smoother and simulation smoothers, against NumPy on full matrices."""

import numpy as np
import pytest
from oracles.small_systems import LENGTH, arrays, dense_matrices, dense_prior
from scipy import linalg

from pymc_is.native.kernels.rows import zero_rows
from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.estimators.particle_filter import ParticleFilter
from pymc_is.statespace.gaussian.forward_chain import walk
from pymc_is.statespace.gaussian.simulation_smoother import Draws, draw_deviations, shock_rows
from pymc_is.statespace.sites.fixed_point import ROUGH

KINDS = ["scalar", "stationary", "proper", "diffuse"]


def approximation(kind):
    """Return a Gaussian model that has negative curvatures."""
    fitted = Approximation(*arrays(kind)[1:], ROUGH)
    assert fitted.curvature.min() < 0
    return fitted


def posterior(fitted):
    """Return the signal's mean and covariance, and log g(y), by integrating all shocks at once."""
    b, c, centre = fitted.gaussian.sites[:, : fitted.count]
    mean, loadings, precision = dense_prior(fitted.system, fitted.layout)
    gap = mean - centre
    information = np.diag(precision) + loadings.T * c @ loadings
    score = loadings.T @ (b - c * gap)
    covariance = loadings @ linalg.solve(information, loadings.T)
    log_g = b @ gap - c @ gap**2 / 2 + score @ linalg.solve(information, score) / 2
    log_g += (np.log(2 * np.pi) * (precision == 0).sum() - np.linalg.slogdet(information)[1]) / 2
    return mean + covariance @ (b - c * gap), covariance, log_g


@pytest.mark.parametrize("kind", ["scalar", "stationary"])
def test_the_filter_is_kalmans(kind):
    fitted = approximation(kind)
    system, (sites, _, moments, _) = fitted.system, fitted.gaussian
    a = system.start + system.spread @ fitted.gaussian.record.origin
    p = system.root @ system.root.T
    for t in range(LENGTH):
        design, transition, noise = dense_matrices(system, fitted.layout, t)
        for s, z in enumerate(design, 2 * t):
            b, c, centre = sites[:, s]
            k, f, e = p @ z, z @ p @ z, system.offset[s] + z @ a - centre
            assert [*moments.gain[s, : k.size], moments.prior[s]] == pytest.approx([*k, f])
            assert moments.error[s] == pytest.approx(e)
            a, p = a + k * (b - c * e) / (1 + c * f), p - np.outer(k, k) * c / (1 + c * f)
        a = system.intercept[t] + transition @ a
        p = transition @ p @ transition.T + noise @ noise.T


@pytest.mark.parametrize("kind", KINDS)
def test_the_smoother_gives_the_posterior_and_its_normaliser(kind):
    mean, covariance, log_g = posterior(fitted := approximation(kind))
    assert fitted.log_normaliser() == pytest.approx(log_g, abs=1e-9)
    assert fitted.mean == pytest.approx(mean, abs=1e-9)
    assert fitted.variance == pytest.approx(np.diag(covariance), abs=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_draws_from_the_identity_are_a_root_of_the_covariance(kind):
    fitted = approximation(kind)
    normals = shock_rows(fitted.system, fitted.layout)
    shocks, root = zero_rows(normals, normals), zero_rows(fitted.count, normals)
    np.fill_diagonal(shocks, 1.0)
    draws = Draws(shocks, root, root[:0])
    draw_deviations(fitted.system, fitted.layout, fitted.gaussian.moments, draws)
    assert root @ root.T == pytest.approx(posterior(fitted)[1], abs=1e-9)


@pytest.mark.parametrize("kind", KINDS[1:])
def test_the_forward_chain_has_the_same_law(kind):
    mean, covariance, _ = posterior(fitted := approximation(kind))
    system, layout, particles = fitted.system, fitted.layout, ParticleFilter(fitted)
    m, shocks = system.start.size, len(particles.chain.sds)
    normals, root = zero_rows(shocks, shocks), zero_rows(LENGTH * m, shocks)
    np.fill_diagonal(normals, 1.0)
    walk(system, layout, particles.chain, (0, LENGTH), normals, zero_rows(m, shocks), root)
    root = root.reshape(LENGTH, m, -1)
    design = system.design.reshape(LENGTH, 2, -1)
    signal = (design @ root[:, layout.loaded]).reshape(fitted.count, -1)
    assert signal @ signal.T == pytest.approx(covariance, abs=1e-9)
    moments = particles.moments(np.zeros_like(layout.loaded))
    assert moments.variance == pytest.approx((root**2).sum(axis=2), abs=1e-9)
    found = system.offset + (design @ moments.mean[:, layout.loaded, None]).ravel()
    assert found == pytest.approx(mean, abs=1e-9)
