"""The kernel's gradient against differences, and its Gaussian part against dense algebra."""

import numpy as np
import pymc as pm
import pytest
from oracles.small_systems import arrays, dense_prior
from scipy import linalg

import pymc_is as pmi
from pymc_is import components, families
from pymc_is.inference.objective import Objective
from pymc_is.native.rows import zero_rows
from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.gaussian.arrays import System
from pymc_is.statespace.gaussian.simulation_smoother import draw_deviations, shock_rows
from pymc_is.statespace.sites.fixed_point import ROUGH
from pymc_is.statespace.sites.regression import QUADRATURE, TAYLOR


@pytest.mark.parametrize("kind", ["single", "steady", "scalar", "stationary", "proper", "diffuse"])
@pytest.mark.parametrize(
    ("rule", "lanes", "pairs"),
    [
        (QUADRATURE, 0, 10),
        (QUADRATURE, 0, 0),
        (QUADRATURE, 0, 130),
        (QUADRATURE, 32, 10),
        (TAYLOR, 0, 10),
        (TAYLOR, 0, 0),
    ],
    ids=["nais", "bound", "blocks", "meis", "spdk", "laplace"],
)
def test_every_gradient_is_that_of_the_value(kind, rule, lanes, pairs):
    term, system, layout = arrays(kind)
    rng = np.random.default_rng(2)

    def run(system):
        options = layout.moving, kind == "steady", rule, lanes, pairs, 7
        return term.estimator._op.evaluate(*system, *layout[6:], *options, gradient=True)

    _, *gradients = run(system)
    for name, array, gradient in zip(System._fields, system, gradients, strict=True):
        direction = rng.normal(size=array.shape)
        if name == "parameters":
            # Data, and the choice of family, have no derivative.
            direction *= gradient != 0
            if kind == "steady":
                # Shared parameters move together, and the first site holds their derivative.
                direction[:] = direction[:, :1]
        up, down = (run(system._replace(**{name: array + h * direction}))[0] for h in (1e-5, -1e-5))
        assert (up - down) / 2e-5 == pytest.approx((gradient * direction).sum(), abs=2e-5), name


@pytest.mark.parametrize("kind", ["scalar", "stationary", "proper", "diffuse"])
def test_smoother_and_draws_match_dense_algebra_with_negative_curvature(kind):

    _, system, layout = arrays(kind)
    fitted = Approximation(system, layout, ROUGH)
    count = fitted.count
    b, c, centre = fitted.sites[:, :count]
    assert c.min() < 0
    mean, loadings, precision = dense_prior(system, layout)
    gap = mean - centre
    information = np.diag(precision) + loadings.T * c @ loadings
    score = loadings.T @ (b - c * gap)
    covariance = loadings @ linalg.solve(information, loadings.T)
    log_g = b @ gap - c @ gap**2 / 2 + score @ linalg.solve(information, score) / 2
    log_g += (np.log(2 * np.pi) * (precision == 0).sum() - np.linalg.slogdet(information)[1]) / 2
    assert fitted.log_normaliser() == pytest.approx(log_g, abs=1e-9)
    assert fitted.moments.mean[:count] == pytest.approx(mean + covariance @ (b - c * gap), abs=1e-9)
    assert fitted.moments.variance[:count] == pytest.approx(np.diag(covariance), abs=1e-9)

    # With the identity for normal numbers, the draws are a root of their own covariance.
    normals = shock_rows(system, layout)
    shocks, root = zero_rows(normals, normals), zero_rows(count, normals)
    np.fill_diagonal(shocks, 1.0)
    draw_deviations(system, layout, fitted.moments, shocks, root, root[:0], False)
    assert root @ root.T == pytest.approx(covariance, abs=1e-9)


@pytest.mark.parametrize("sigma", [67.0, 300.0])
def test_draws_whose_density_overflows_leave_a_finite_gradient(sigma):
    y = np.random.default_rng(0).poisson(np.exp(1.5 * np.sin(np.arange(80) / 7) - 1))
    with pm.Model() as model:
        signal = components.AR(0.94, pm.Normal("sigma")) + components.AR(0.3, 0.25)
        options = {"method": "meis", "draws": 16, "random_seed": 1}
        pmi.StateSpace("y", signal=signal, family=families.Poisson(), observed=y, **options)
    value, gradient = Objective(model)(np.array([sigma]))
    assert np.isfinite(value) and np.isfinite(gradient).all() and gradient[0] < 0
