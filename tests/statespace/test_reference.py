"""Likelihoods and fits of public data, against values found without this package."""

import numpy as np
import pymc as pm
import pytest
from oracles.statespace_cases import CASES
from scipy import stats

import pymc_is as pmi
from pymc_is.inference.likelihood import Likelihood


@pytest.mark.parametrize("name", CASES)
def test_likelihood_and_fit_from_the_default_start(name):
    case = CASES[name]
    model = case.model(random_seed=1)
    found = pmi.loglik(case.params, model=model, random_seed=1)
    assert abs(found.value - case.loglik) < 4 * found.se + 1e-6
    fit = pmi.fit_ml(model=model)
    assert fit.converged
    for parameter, (value, se) in case.mle.items():
        assert abs(fit.params[parameter] - value) < 0.1 * fit.se[parameter]
        assert se is None or fit.se[parameter] == pytest.approx(se, rel=0.1)


@pytest.mark.parametrize("method", ["nais", "meis", "spdk"])
def test_each_method_is_right_with_many_draws_and_equals_the_model(method):
    case = CASES["nile_student_t"]
    model = case.model(method=method, draws=2_000, random_seed=1)
    found = Likelihood(model)(case.params)
    assert abs(found.value - case.loglik) < min(4 * found.se, 0.15)
    point = {f"{name}_log__": np.log(value) for name, value in case.params.items()}
    total = model.compile_fn(model.observedlogp, inputs=model.value_vars, mode="FAST_COMPILE")
    assert total(point) == pytest.approx(found.value, abs=1e-9)


def test_reported_error_is_the_spread_and_fresh_estimates_are_unbiased(rng):
    case = CASES["ozone"]
    likelihood = Likelihood(case.model(method="nais", random_seed=1))
    found = [likelihood(case.params, rng) for _ in range(60)]
    ratio = np.mean([x.se for x in found]) / np.std([x.value for x in found], ddof=1)
    assert 1 / 1.5 < ratio < 1.5
    term, arguments = likelihood.terms[0].term, likelihood.at(case.params).arguments[0]
    ratios = np.exp([term.log_unbiased(*arguments, rng=rng) - case.loglik for _ in range(400)])
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 20


def test_no_draws_gives_a_close_lower_bound_and_says_how_close():
    case = CASES["sv_t"]
    found = pmi.loglik(case.params, model=case.model(method="nais", draws=0), random_seed=1)
    assert 0 < case.loglik - found.value < 0.6
    assert found.se == pytest.approx(case.loglik - found.value, rel=0.4)


@pytest.mark.parametrize(
    ("name", "options", "advice"),
    [
        ("sv_t", {"method": "nais", "draws": 8}, "raise draws to about"),
        ("sv", {"method": "spdk"}, 'method="nais"'),
    ],
)
def test_too_few_draws_on_a_long_series_is_named(name, options, advice):
    case = CASES[name]
    likelihood = Likelihood(case.model(random_seed=1, **options))
    health = likelihood.terms[0].term.diagnose(*likelihood.at(case.params).arguments[0])
    assert [problem.name for problem in health.problems] == ["too few draws on a long series"]
    assert advice in health.problems[0].advice


@pytest.mark.parametrize("noise", [1e2, 1e3, 1e4, 1e5])
def test_data_very_many_noise_sds_from_zero(build, rng, noise):
    steps = rng.normal(0, 2e6, 60)
    y, level = 1e8 + steps.cumsum(), pmi.components.Level(2e6)
    covariance = (4e12 + 2 * noise**2) * np.eye(59) - noise**2 * (
        np.eye(59, k=1) + np.eye(59, k=-1)
    )
    exact = stats.multivariate_normal.logpdf(steps[1:], cov=covariance)
    for family in (pmi.families.Normal(noise), lambda signal: pm.Normal.dist(signal, noise)):
        assert pmi.loglik({}, model=build(level, family, y)).value == pytest.approx(exact, abs=1e-5)


@pytest.mark.filterwarnings("ignore:noise lost in rounding")
def test_noise_that_vanishes_leaves_the_likelihood_of_the_state(rng):
    y = 1e6 + rng.normal(size=20)
    with pm.Model():
        family = pmi.families.Normal(pm.HalfNormal("noise"))
        pmi.StateSpace("y", signal=pmi.components.Level(1.0), family=family, observed=y)
        found = [pmi.loglik({"noise": noise}).value for noise in (1e-4, 1e-10, 1e-100)]
    np.testing.assert_allclose(found, stats.norm.logpdf(np.diff(y)).sum(), atol=2e-3)


def test_noise_too_small_for_float64_is_named(rng):
    with pm.Model():
        family, y = pmi.families.Normal(1e-11), 1_000 + rng.normal(size=50).cumsum()
        pmi.StateSpace("y", signal=pmi.components.Level(1.0), family=family, observed=y)
        with pytest.warns(pmi.SimulationWarning, match="lost in rounding"):
            pmi.loglik({})
