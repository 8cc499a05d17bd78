"""The reported errors against repeated simulation, and the problems that get a name."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from oracles import diffusions
from scipy.special import logsumexp

import pymc_is as pmi

OU = {"a": 2.0, "b": -3.0, "s": 1.0}
CIR = {"a": 1.0, "b": -0.5, "s": 1.0, "p": 0.5}


@pytest.fixture(scope="module")
def cir_path():
    return diffusions.simulate_cir(np.random.default_rng(2), 100, 0.1, 1, -0.5, 1)


@pytest.mark.parametrize(
    "options", [{"draws": 100}, {"antithetic": False, "draws": 151, "extrapolate": False}]
)
def test_the_simulation_error_matches_fresh_runs(gcir, cir_path, options):
    model = gcir(cir_path, **options)
    estimates = [model.estimate(CIR, seed) for seed in range(150)]
    reported = np.sqrt(np.mean([estimate.se**2 for estimate in estimates]))
    assert np.std([estimate.value for estimate in estimates]) == pytest.approx(reported, rel=0.2)


@pytest.mark.parametrize("extrapolate", [False, True])
def test_fresh_likelihoods_are_unbiased(ou, ou_path, extrapolate):
    options = {"dt": 0.1, "substeps": 2, "extrapolate": extrapolate, "antithetic": False}
    limit = ou(ou_path, draws=100_000, **options).estimate(OU).value
    model, rng = ou(ou_path, draws=4, **options), np.random.default_rng(0)
    arguments = model.arguments(OU)
    logs = np.array([model.term.log_unbiased(*arguments, rng=rng) for _ in range(2_000)]) - limit
    error = np.exp(logs).std() / np.sqrt(len(logs))
    assert logs.mean() < -6 * error
    assert abs(logsumexp(logs) - np.log(len(logs))) < 3 * error


def test_threads_give_the_same_estimates(gcir, cir_path):
    model = gcir(cir_path, draws=100)
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(lambda seed: model.estimate(CIR, seed), range(6)))
    assert together == [model.estimate(CIR, seed) for seed in range(6)]
    assert len(set(together)) == 6


def test_problems_are_named(ou, ou_path):
    assert ou(ou_path, dt=0.1, draws=100).problems(OU) == []
    assert ou(ou_path, dt=0.1, bridge="euler").problems(OU) == ["too few substeps"]
    assert ou(ou_path, dt=0.1, substeps=1, extrapolate=False).problems(OU) == ["too few substeps"]
    assert ou(ou_path, dt=0.1, bridge="pedersen", draws=20).problems(OU) == ["too few draws"]


def test_the_worst_transition_comes_back_by_its_labels(gcir, cir_path):
    dates = pd.period_range("2001-01", periods=101, freq="M")
    table = pd.DataFrame({"z": cir_path + 3, "k": cir_path + 3}, index=dates)
    table.loc["2005-03":, "k"] += 5
    model = gcir(table, draws=100)
    health = model.term.diagnose(*model.arguments(CIR))
    worst = np.argmax(health.variance_shares)
    assert health.labels[worst] == ("k", pd.Period("2005-03"))
    assert np.isfinite(health.pareto_k()[worst])
    assert health.effective_draws.shape == (200,)


@pytest.mark.parametrize(("speed", "is_in_reach"), [(20, True), (200, False)])
def test_loglik_far_from_the_top_of_a_stiff_process(probe, speed, is_in_reach):
    times = np.arange(20) / 4
    z = diffusions.simulate_seasonal_ou(np.random.default_rng(3), times, 2, 2 * np.pi, -2, 0.4)
    model = probe(
        lambda x, t, k: x * (2 * pm.math.sin(2 * np.pi * t) - k * pm.math.log(x) + 0.08),
        lambda x, t, k: 0.4 * x,
        {"k": 0},
        np.exp(z),
        times=times,
        lower=0,
    )
    exact = (diffusions.seasonal_ou_logpdf(z, times, 2, 2 * np.pi, -speed, 0.4) - z[1:]).sum()
    found = pmi.loglik({"k": speed}, model=model.model, random_seed=1)
    assert abs(found.value - exact) < 3 * (found.se + found.discretisation_error)
    assert not is_in_reach or abs(found.value - exact) < 1
    settings = model.term.refined(*model.arguments({"k": speed})).settings
    assert len(z) * settings.substeps * settings.draws < 2e7


def test_guided_bridges_follow_components_that_push_each_other(probe):
    params = {"A": np.array([[-0.1, -0.9], [0.9, -0.1]])}
    x = diffusions.simulate_vector_ou(np.random.default_rng(0), 10, 1, params["A"], np.eye(2))
    errors = []
    for bridge in ("modified", "guided"):
        model = probe(lambda x, t, A: A @ x, lambda x, t, A: 1, params, x, dt=1, bridge=bridge)
        errors.append((found := model.estimate(params)).se)
    exact = diffusions.vector_ou_logpdf(x, 1, params["A"], np.eye(2)).sum()
    assert errors[1] < errors[0] / 20
    assert abs(found.value - exact) < 3 * (found.se + found.discretisation_error) < 0.2
    model.check_gradient(params)
