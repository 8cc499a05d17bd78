"""The importance samplers' value against its formula, and their gradient against differences."""

import numpy as np
import pymc as pm
import pytest
from oracles.small_systems import arrays, log_density

import pymc_is as pmi
from pymc_is import components, families
from pymc_is.inference.objective import Objective
from pymc_is.statespace.estimators.whole_series.density import ImportanceDensity
from pymc_is.statespace.estimators.whole_series.likelihood import log_likelihood
from pymc_is.statespace.estimators.whole_series.sampling import SamplerSettings
from pymc_is.statespace.gaussian.arrays import System
from pymc_is.statespace.sites.fixed_point import Method
from pymc_is.statespace.sites.nais_regression import QUADRATURE, TAYLOR


@pytest.mark.parametrize("kind", ["steady", "scalar", "diffuse"])
@pytest.mark.parametrize("pairs", [10, 130])
def test_the_weights_and_their_corrected_mean_are_the_formulas(kind, pairs):
    _, system, layout = arrays(kind)
    density = ImportanceDensity(system, layout, Method(QUADRATURE, 0, 0, 1e-9))
    b, c, centre = density.gaussian.sites[:, : density.count, None]
    weights = []
    for deviations, found in density.blocks(7, pairs):
        for sign, own in zip((1, -1), found, strict=True):
            signal = density.mean[:, None] + sign * deviations[:, : len(own)]
            log_site = b * (signal - centre) - c * (signal - centre) ** 2 / 2
            assert own == pytest.approx((log_density(kind, signal) - log_site).sum(axis=0))
        weights += list(np.exp(found).mean(axis=0))
    mean, variance = np.mean(weights), np.var(weights, ddof=1)
    expected = density.log_normaliser() + np.log(mean) + variance / (2 * pairs * mean**2)
    found = log_likelihood(system, layout, SamplerSettings(QUADRATURE, 0, pairs, 7), False)[0]
    assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("kind", ["single", "steady", "scalar", "stationary", "proper", "diffuse"])
@pytest.mark.parametrize(
    ("rule", "fitting_pairs", "pairs"),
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
def test_every_gradient_is_that_of_the_value(kind, rule, fitting_pairs, pairs):
    _, system, layout = arrays(kind)
    rng = np.random.default_rng(2)

    def run(system):
        settings = SamplerSettings(rule, fitting_pairs, pairs, 7)
        return log_likelihood(system, layout, settings, True)

    _, gradients = run(system)
    for name, array, gradient in zip(System._fields, system, gradients, strict=True):
        direction = rng.normal(size=array.shape)
        if name == "parameters":
            # Data, and the choice of family, have no derivative.
            direction *= gradient != 0
        up, down = (run(system._replace(**{name: array + h * direction}))[0] for h in (1e-5, -1e-5))
        assert (up - down) / 2e-5 == pytest.approx((gradient * direction).sum(), abs=2e-5), name


@pytest.mark.parametrize("sigma", [67.0, 300.0])
def test_draws_whose_density_overflows_leave_a_finite_gradient(sigma):
    y = np.random.default_rng(0).poisson(np.exp(1.5 * np.sin(np.arange(80) / 7) - 1))
    with pm.Model() as model:
        signal = components.AR(0.94, pm.Normal("sigma")) + components.AR(0.3, 0.25)
        options = {"method": "meis", "draws": 16, "random_seed": 1}
        pmi.StateSpace("y", signal=signal, family=families.Poisson(), observed=y, **options)
    value, gradient = Objective(model)(np.array([sigma]))
    assert np.isfinite(value) and np.isfinite(gradient).all() and gradient[0] < 0
