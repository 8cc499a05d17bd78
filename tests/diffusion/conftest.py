import numpy as np
import pymc as pm
import pytest
from oracles import diffusions
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import pymc_is as pmi
from pymc_is.core.densities import unconstrained
from pymc_is.inference.likelihood import Likelihood
from pymc_is.native.graphs.evaluation import Graph


class Probe:
    """A model's one diffusion term, to be evaluated at dicts of parameter values."""

    def __init__(self, model):
        self.model, self.likelihood = model, Likelihood(model)
        self.term = self.likelihood.terms[0].term

    def arguments(self, params):
        return self.likelihood.at(params).arguments[0]

    def estimate(self, params, seed=None):
        return self.likelihood(params, None if seed is None else np.random.default_rng(seed))

    def problems(self, params):
        return [problem.name for problem in self.term.diagnose(*self.arguments(params)).problems]

    def logp(self):
        """The term's graph before any refinement. The priors must be flat."""
        return self.term.logp(
            *unconstrained(self.model).replace(self.likelihood.terms[0].arguments)
        )

    def pointwise(self, params):
        graph = Graph(self.model.value_vars, [self.logp()])
        return graph(*(np.asarray(params[v.name], float) for v in self.model.value_vars))[0]

    def check_gradient(self, params, tolerance=2e-5):
        variables = self.model.value_vars
        total = self.logp().sum()
        graph = Graph(variables, [total, pm.pytensorf.gradient(total, variables)])
        values = [np.asarray(params[v.name], float) for v in variables]
        value, gradient = graph(*values)
        assert value == pytest.approx(self.estimate(params).value, rel=1e-12)
        slopes = []
        for array in values:
            for at in np.ndindex(array.shape):
                array[at] += 1e-6
                up = graph(*values)[0].copy()
                array[at] -= 2e-6
                slopes.append((up - graph(*values)[0]) / 2e-6)
                array[at] += 1e-6
        np.testing.assert_allclose(gradient, slopes, rtol=tolerance, atol=tolerance)


@pytest.fixture(scope="session")
def probe():
    """Build a model with flat priors, whose functions are (x, t, **parameters)."""

    def build(drift, diffusion, params, observed, *, data=(), **options):
        with pm.Model() as model:
            free = {name: pm.Flat(name, shape=np.shape(value)) for name, value in params.items()}
            options = {"observed": observed, "random_seed": 1} | options
            options |= {name: pm.Data(name, options[name]) for name in data}
            pmi.Diffusion(
                "x",
                lambda *state: drift(*state, **free),
                lambda *state: diffusion(*state, **free),
                **options,
            )
        return Probe(model)

    return build


@pytest.fixture(scope="session")
def assert_exact():
    """Check a fit against the exact log densities, given as a function of its parameters."""

    def check(fit, logpdf):
        def total(values):
            return logpdf(*values).sum()

        at = np.array(list(fit.params.values()))
        cov = np.linalg.inv(-approx_hess(at, total, 1e-4))
        se = np.sqrt(np.diag(cov))
        assert fit.converged
        assert (abs(cov @ approx_fprime(at, total, centered=True)) < 0.15 * se).all()
        np.testing.assert_allclose(list(fit.se.values()), se, rtol=0.1)
        assert abs(fit.loglik - total(at)) < 3 * (fit.loglik_se + fit.discretisation_error) + 1e-9

    return check


@pytest.fixture(scope="session")
def ou(probe):
    """dX = (a + bX) dt + s dW."""

    def build(observed, params=None, **options):
        params = params or {"a": 0, "b": 0, "s": 0}
        return probe(
            lambda x, t, a, b, s: a + b * x, lambda x, t, a, b, s: s, params, observed, **options
        )

    return build


@pytest.fixture(scope="session")
def gcir(probe):
    """dX = (a + bX) dt + s X^p dW."""

    def build(observed, **options):
        return probe(
            lambda x, t, a, b, **_: a + b * x,
            lambda x, t, s, p, **_: s * x**p,
            dict.fromkeys("absp", 0),
            observed,
            **({"dt": 0.1, "lower": 0} | options),
        )

    return build


@pytest.fixture(scope="session")
def ou_path():
    return diffusions.simulate_ou(np.random.default_rng(1), 100, 0.1, 2, -3, 1)
