"""The graphs that fits build for themselves, and keep."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from oracles.toy_term import Toy

import pymc_is as pmi
from pymc_is.inference.objective import Objective
from pymc_is.inference.parameters import flatten
from pymc_is.native.graphs.evaluation import Graph

RNG = np.random.default_rng(0)
X, Y, COUNTS = RNG.normal(size=(6, 2)), RNG.uniform(0.1, 0.9, 6), np.array([0, 1, 2, 0, 3, 1])


def nested_bounds():
    low = pm.Uniform("low", -2, 3, initval=1.5)
    pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.1), mu=pm.Uniform("mu", low, 5), observed=Y)


def logit():
    pm.Bernoulli("y", logit_p=X @ pm.Normal("beta", shape=2), observed=COUNTS > 0)


def simplex():
    pm.Categorical("y", pm.Dirichlet("p", np.arange(1, 5)), observed=COUNTS)


def derived():
    law = pm.Normal.dist(pm.Normal("mu", 1), pm.LogNormal("sigma"))
    seen = pm.Censored("y", law, lower=0.3, upper=None, observed=np.maximum(Y, 0.3))
    pm.Potential("extra", -pt.sum((seen - pm.Flat("centre")) ** 2))


def covariance():
    root, *_ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    pm.MvNormal("y", pm.Normal("mu", shape=2), chol=root, observed=X)


@pytest.mark.parametrize("build", [nested_bounds, logit, simplex, derived, covariance])
def test_the_start_and_the_density_are_pymcs(build):
    with pm.Model() as model:
        build()
    objective = Objective(model, "posterior")
    parameters, point = objective.parameters, model.initial_point()
    inputs, start = parameters.value_vars, parameters.start
    np.testing.assert_allclose(start, flatten(point[x.name] for x in inputs), atol=1e-12)
    x = start + np.random.default_rng(1).normal(0, 0.3, start.size)
    expected = pytensor.function(inputs, model.logp(), mode="FAST_COMPILE")(*parameters.split(x))
    steps = [objective(x + h)[0] - objective(x - h)[0] for h in 1e-6 * np.eye(x.size)]
    assert objective(x)[0] == pytest.approx(expected)
    np.testing.assert_allclose(objective(x)[1], np.array(steps) / 2e-6, atol=1e-6)
    np.testing.assert_allclose(parameters.vector(parameters.natural(x)), x)


def test_a_second_fit_builds_nothing_and_sees_every_change(monkeypatch):
    with pm.Model() as model:
        data, mu = pm.Data("data", Y), pm.Normal("mu")
        pm.Normal("y", mu, observed=data)
        assert pmi.fit_ml().params["mu"] == pytest.approx(Y.mean())
        with monkeypatch.context() as patch:
            patch.setattr(Graph, "_first", None)
            pm.set_data({"data": 2 * Y})
            assert pmi.fit_ml().params["mu"] == pytest.approx(2 * Y.mean())
            data.get_value(borrow=True)[:] = 3 * Y
            assert pmi.fit_ml().params["mu"] == pytest.approx(3 * Y.mean())
        pm.set_data({"data": [1.0, 2.0]})
        assert pmi.fit_ml().se["mu"] == pytest.approx(0.5**0.5)
        pm.Normal("z", mu, observed=6)
        pm.Deterministic("double", 2 * mu)
        assert pmi.fit_ml().params == pytest.approx({"mu": 3, "double": 6})
        model.set_initval(mu, 4.0)
    assert Objective(model).parameters.start == [4]
    copy = cloudpickle.loads(cloudpickle.dumps(pmi.fit_ml(model=model)))
    assert copy.profile_intervals().mean(axis=1)["mu"] == pytest.approx(3, abs=1e-3)


def test_a_parameter_follows_the_length_of_its_dimension():
    with pm.Model(coords={"k": [0, 1]}):
        data = pm.Data("data", [1.0, 2.0], dims="k")
        pm.Normal("y", pm.Normal("mu", dims="k"), observed=data, dims="k")
        np.testing.assert_allclose(pmi.fit_ml().params["mu"], [1, 2])
        pm.set_data({"data": [3.0, 4.0, 5.0]}, coords={"k": [0, 1, 2]})
        np.testing.assert_allclose(pmi.fit_ml().params["mu"], [3, 4, 5])


def test_many_terms_that_share_parameters():
    y = np.random.default_rng(2).normal(1, 1.5, (60, 5))
    with pm.Model():
        mu, sigma = pm.Normal("mu"), pm.HalfNormal("sigma")
        for k, row in enumerate(y):
            Toy(f"y{k}", mu, sigma, row, random_seed=k)
        fit = pmi.fit_ml()
    exact = {"mu": y.mean(), "sigma": np.sqrt(y.var() - 1)}
    for name, value in exact.items():
        assert abs(fit.params[name] - value) < 4 * fit.simulation_se[name] < 0.04
