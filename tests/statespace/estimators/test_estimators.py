"""What every estimator owes its term."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import linalg, stats

import pymc_is as pmi
from pymc_is import components, families
from pymc_is.inference.likelihood import Likelihood

COUNTS = np.random.default_rng(0).poisson(3.0, 30).astype(float)
COUNTS[4] = np.nan
SIGNALS = {
    "quadrature": lambda sigma: components.AR(0.7, sigma) + 1,
    "moving grid": lambda sigma: components.Nonlinear(lambda x, t: 0.7 * x, sigma, initial=(0, 1)),
    "local correction": lambda sigma: components.AR(0.7, sigma) + components.AR(0.2, 0.2),
}


def arrays(model):
    likelihood = Likelihood(model)
    term = likelihood.terms[0].term
    return term.estimator, *term.assembly.numeric(*likelihood.at({}).arguments[0])


@pytest.mark.parametrize("name", SIGNALS)
def test_one_check_serves_the_estimate_and_the_diagnosis_of_one_point(build, name, monkeypatch):
    estimator, system, layout = arrays(build(SIGNALS[name](0.3), families.Poisson(), COUNTS))
    calls, check = [], estimator.check
    monkeypatch.setattr(estimator, "check", lambda *point: calls.append(1) or check(*point))
    first = estimator.estimate(system, layout, None)
    assert not estimator.diagnose(system, layout, range(30)).problems and len(calls) == 1
    assert estimator.estimate(system._replace(offset=system.offset + 0.1), layout, None) != first
    fewer = layout._replace(observed=layout.observed & (np.arange(30) > 0))
    assert estimator.estimate(system, fewer, None).value > first.value


@pytest.mark.parametrize("name", ["quadrature", "moving grid"])
def test_a_rule_without_draws_is_its_own_unbiased_estimate(build, name, rng):
    estimator, *point = arrays(build(SIGNALS[name](0.3), families.Poisson(), COUNTS))
    value = estimator.estimate(*point, None).value
    assert estimator.log_unbiased(*point, rng) == pytest.approx(value, abs=1e-10)


def test_a_samplers_leave_one_out_agrees_with_quadrature(build):
    signal, options = SIGNALS["quadrature"](0.3), {"method": "nais", "draws": 4_000}
    exact, *point = arrays(build(signal, families.Poisson(), COUNTS))
    sampler, *_ = arrays(build(signal, families.Poisson(), COUNTS, **options))
    expected = pytest.approx(exact.leave_one_out(*point), abs=0.02, nan_ok=True)
    assert sampler.leave_one_out(*point) == expected


def test_leaving_one_out_of_a_gaussian_model_is_exact(build, rng):
    y = rng.normal(size=20)
    estimator, *point = arrays(build(components.AR(0.6, 0.8), families.Normal(0.5), y))
    precision = linalg.inv(linalg.toeplitz(0.6 ** np.arange(20)) + 0.25 * np.eye(20))
    own = np.diag(precision)
    expected = stats.norm.logpdf(precision @ y / own, scale=own**-0.5)
    assert estimator.leave_one_out(*point) == pytest.approx(expected, abs=1e-9)


def test_a_pickled_panel_has_the_same_value_in_a_compiled_graph():
    with pm.Model() as model:
        signal, y = SIGNALS["quadrature"](pm.HalfNormal("sigma")), COUNTS.reshape(10, 3)
        pmi.StateSpace("y", signal=signal, family=families.Poisson(), observed=y, panel=True)
        expected = pmi.loglik({"sigma": 1.0}).value
    model = cloudpickle.loads(cloudpickle.dumps(model))
    compiled = model.compile_fn(model.observedlogp, inputs=model.value_vars)
    assert compiled({"sigma_log__": np.zeros(())}) == pytest.approx(expected, abs=1e-9)
