from types import SimpleNamespace

import numpy as np
import pytest
from oracles.diffusions import ou_moments, simulate_ou
from scipy import optimize

import pymc_is as pmi


class Bowl:
    """A quadratic log-likelihood with noise, which counts its calls."""

    precision = np.array([[30.0, 12.0], [12.0, 20.0]])
    se = np.sqrt(np.diag(np.linalg.inv(precision)))

    def __init__(self, noise=0.2, top=(1.0, -0.5), seed=0):
        self.noise, self.top, self.rng = noise, np.array(top), np.random.default_rng(seed)
        self.calls = 0

    def exact(self, theta):
        return -0.5 * (theta - self.top) @ self.precision @ (theta - self.top)

    def __call__(self, theta):
        self.calls += 1
        return self.exact(theta) + self.noise * self.rng.normal()


@pytest.fixture(scope="session")
def bowl():
    return Bowl


@pytest.fixture(scope="session")
def search():
    """Call skbo quietly and with a seed, by default in a box round a `Bowl`."""

    def run(loglik, bounds=None, **options):
        bounds = {"a": (-5, 5), "b": (-5, 5)} if bounds is None else bounds
        return pmi.skbo(loglik, bounds, **{"random_seed": 1, "progressbar": False} | options)

    return run


@pytest.fixture(scope="session")
def ou(search):
    """The paper's Ornstein-Uhlenbeck design, as its exact likelihood plus noise, and a fit."""
    rng = np.random.default_rng(3)
    x = simulate_ou(rng, 1_000, 0.1, 2.0, -3.0, 1.0)

    def exact(theta):
        mean, sd = ou_moments(x[:-1], 0.1, *np.moveaxis(theta, -1, 0)[..., None], 1.0)
        return np.sum(-0.5 * ((x[1:] - mean) / sd) ** 2 - np.log(sd), axis=-1)

    best = optimize.minimize(lambda t: -exact(t), [2, -3], method="Nelder-Mead", tol=1e-8).x
    bounds = {"a": (-1, 6), "b": (-8, -0.1)}
    fit = search(lambda theta: exact(theta) + 0.25 * rng.normal(), bounds, max_evals=50)
    return SimpleNamespace(exact=exact, best=best, bounds=bounds, fit=fit)


@pytest.fixture(scope="session")
def slope():
    """Differentiate a function of a vector by central differences."""

    def differences(function, x, step=1e-5):
        steps = step * np.eye(len(x))
        return np.array([(function(x + h) - function(x - h)) / (2 * step) for h in steps])

    return differences
