import numpy as np
import pymc as pm
import pytest
from oracles.linear_gaussian import LinearGaussian

import pymc_is as pmi
from pymc_is.inference.objective import Objective
from pymc_is.native.graphs.evaluation import Graph


@pytest.fixture(scope="session")
def linear():
    return LinearGaussian()


@pytest.fixture(scope="session")
def solve():
    """Make a bank from a vectorised solver, by default from N(0, 2²) in two dimensions."""

    def make(loglik, draws=1_024, proposal=None, **options):
        proposal = pm.Normal.dist(0, 2, shape=2) if proposal is None else proposal
        options = {"vectorized": True, "cores": 1, "random_seed": 1, "progressbar": False} | options
        return pmi.presolve(loglik, proposal, draws, **options)

    return make


@pytest.fixture(scope="session")
def linear_bank(linear, solve):
    """No test may grow this bank."""
    return solve(linear.loglik, 8_192)


@pytest.fixture(scope="session")
def normal_model():
    """Make a model whose population is a function of mu and sigma, by default their normal."""

    def make(bank, population=pm.Normal.dist, **options):
        d = bank.draws.shape[-1]
        with pm.Model() as model:
            mu, sigma = pm.Normal("mu", 0, 3, shape=d), pm.HalfNormal("sigma", 1, shape=d)
            pmi.Reweighted("y", population(mu, sigma), bank, **options)
        return model

    return make


@pytest.fixture(scope="session")
def pointwise():
    """Return the units' log-likelihoods from a model's graph, having checked its gradient."""

    def at(model, **params):
        objective = Objective(model)
        x = objective.parameters.vector(params)
        direction = np.random.default_rng(0).normal(size=x.size)
        (total, gradient), step = objective(x), 1e-5 * direction
        slope = (objective(x + step)[0] - objective(x - step)[0]) / 2e-5
        assert gradient @ direction == pytest.approx(slope, rel=1e-5, abs=1e-5)
        assert objective.likelihood(params).value == pytest.approx(total, abs=1e-8)
        graph = Graph(objective.parameters.value_vars, model.logp(model["y"], sum=False))
        return graph(*objective.parameters.split(x))[0]

    return at
