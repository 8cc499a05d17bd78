"""A call that would take more memory than is left is refused, at its true peak."""

import tracemalloc

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmi
from pymc_is.native.kernels.pool import empty_pool

QUIET = {"random_seed": 1, "progressbar": False}


def importance():
    return lambda: pmi.direct.importance_sample(lambda x: -(x**2), stats.norm(), 100_000)


def pooling():
    proposal = pm.Normal.dist(shape=10)
    bank = pmi.presolve(lambda u: u[:, 0], proposal, 30_000, vectorized=True, cores=1, **QUIET)
    return lambda: bank.extend(proposal, 10, **QUIET)


def unit_posterior():
    y = np.linspace(-1, 1, 50)
    bank = pmi.presolve(lambda u: -0.5 * (y - u) ** 2, pm.Normal.dist(0, 2), 128, **QUIET)
    with pm.Model() as model:
        pmi.Reweighted("y", pm.Normal.dist(pm.Normal("mu"), 1, shape=1), bank)
    return lambda: pmi.unit_posterior({"mu": 0}, model=model, draws=4_000)


def forecast():
    y = np.random.default_rng(0).poisson(3, 500)
    with pm.Model() as model:
        signal = pmi.components.AR(0.8, 0.3) + 1
        pmi.StateSpace("y", signal=signal, family=pmi.families.Poisson(), observed=y)
    return lambda: pmi.forecast({}, steps=2, model=model)


def smooth():
    y = np.random.default_rng(0).normal(size=(600, 3))
    with pm.Model() as model:
        signal = pmi.components.AR(0.8, 0.3) + pmi.components.Level(0.1)
        pmi.StateSpace("y", signal=signal, family=pmi.families.Normal(1), observed=y)
    return lambda: pmi.smooth({}, model=model)


@pytest.mark.parametrize("prepare", [importance, pooling, unit_posterior, forecast, smooth])
def test_a_call_is_refused_if_its_peak_does_not_fit(prepare, monkeypatch):
    (call := prepare())()
    empty_pool()
    tracemalloc.start()
    try:
        call()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    monkeypatch.setattr("pymc_is.core.checks.memory_limit", lambda: 2.0 * peak)
    call()
    monkeypatch.setattr("pymc_is.core.checks.memory_limit", lambda: 0.9 * peak)
    with pytest.raises(ValueError, match="GB of memory"):
        call()
