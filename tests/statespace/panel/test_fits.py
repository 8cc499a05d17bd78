"""Fits of panels: clustered errors, and many parameters that each belong to one unit."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmi
from pymc_is.inference.objective import Objective
from pymc_is.observations import families as f
from pymc_is.statespace.model.components import (
    AR,
)


def test_clustered_errors_are_those_of_the_units_scores(rng):
    y = rng.normal(size=(6, 30)) + rng.normal(size=30)
    with pm.Model():
        signal = AR(0.5, 0.3) + pm.Flat("mu")
        pmi.StateSpace("y", signal=signal, family=f.Normal(1), observed=y, panel=True)
        robust, paired = pmi.fit_ml(cov="sandwich"), pmi.fit_ml(clusters=np.arange(30) // 2)
    lags = abs(np.arange(6) - np.arange(6)[:, None])
    weights = np.linalg.solve(0.12 * 0.5**lags + np.eye(6), np.ones(6))
    means = weights @ y / weights.sum()
    assert robust.se["mu"] == pytest.approx(means.std() / np.sqrt(30), rel=1e-5)
    assert paired.se["mu"] == pytest.approx(stats.sem(means.reshape(15, 2).mean(axis=1)), rel=1e-5)


def fixed_effects(y, tied=False):
    with pm.Model() as model:
        mu, slope = (pm.Normal(name, shape=y.shape[1]) for name in ("mu", "slope"))
        signal = AR(0.5, pm.HalfNormal("sigma")) + slope * np.linspace(2, 3, len(y))[:, None]
        signal += mu + tied * 0.5 * mu[np.r_[: y.shape[1] - 1, 6]]
        pmi.StateSpace("y", signal=signal, family=f.Poisson(), observed=y, panel=True)
    return model


@pytest.mark.parametrize("tied", [False, True])
def test_the_units_own_parameters_are_differenced_together_unless_tied(rng, tied, monkeypatch):
    model, calls = fixed_effects(rng.poisson(rng.gamma(3, 2, (12, 40))), tied), []
    call = Objective.__call__
    monkeypatch.setattr(Objective, "__call__", lambda *both: calls.append(1) or call(*both))
    fit, count = pmi.fit_ml(model=model), len(calls)
    monkeypatch.setattr(Objective, "by_unit", None)
    plain = pmi.fit_ml(model=model)
    assert fit.converged
    assert (count < (len(calls) - count) / 3) != tied
    np.testing.assert_allclose(fit.cov, plain.cov, atol=1e-3)
    np.testing.assert_allclose(fit.params["mu"], plain.params["mu"], atol=1e-3)


def test_only_a_unit_of_zeros_loses_its_error_and_own_means_keep_theirs_in_a_sandwich(rng):
    y = rng.poisson(rng.gamma(3, 2, (12, 40))) * (np.arange(40) != 7)
    with pm.Model():
        signal = AR(0.3, pm.HalfNormal("sigma")) + pm.Normal("mu", shape=40)
        pmi.StateSpace("y", signal=signal, family=f.Poisson(), observed=y, panel=True)
        with pytest.warns(pmi.SimulationWarning, match=r"do not pin down mu\[7\];"):
            plain, robust = pmi.fit_ml(), pmi.fit_ml(cov="sandwich")
    assert np.flatnonzero(np.isnan(plain.se["mu"])).tolist() == [7]
    np.testing.assert_allclose(robust.se["mu"], plain.se["mu"], rtol=0.02)
    assert 0.01 < abs(np.log(robust.se["sigma"] / plain.se["sigma"])) < 0.5
