"""Tops that are limiting models, and the ridges that look like them."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import pymc_is as pmi
from benchmarks.sweep.judge import draw

Z = np.random.default_rng(1).normal(size=(100, 2))


def test_a_scale_takes_a_mean_to_infinity_with_it():
    # The noise's share of the variance is all that tells the scale, and it is best at zero.
    with pm.Model():
        mu, sigma = pm.Flat("mu"), pm.HalfNormal("sigma")
        pm.Normal("ratio", mu / sigma, 1, observed=2 + Z[:, 0])
        pm.Normal("share", 1 / (1 + sigma**2), 1, observed=[-0.5, -1.0])
        pm.Normal("other", pm.Flat("c"), 1, observed=Z[:, 1])
        fit = pmi.fit_ml()
    assert fit.converged and fit.on_boundary == ("mu", "sigma")
    assert fit.params["mu"] / fit.params["sigma"] == pytest.approx(2 + Z[:, 0].mean(), abs=1e-3)
    assert fit.se["c"] == pytest.approx(0.1, rel=1e-3)
    assert fit.profile_intervals()["upper"].tolist()[:2] == [np.inf, np.inf]


def test_a_log_ratio_of_scales_has_a_limit():
    y = Z * [2, 0.5]
    with pm.Model():
        scales = pm.HalfNormal("sigma") * pm.math.exp(pm.Flat("gap") * np.arange(2))
        pm.Normal("y", 0, pm.math.sqrt(1 + scales**2), observed=y)
        fit = pmi.fit_ml()
    variance = np.mean(y[:, 0] ** 2)
    assert fit.converged and fit.on_boundary == ("gap",)
    assert fit.loglik == pytest.approx(stats.norm.logpdf(y, 0, [variance**0.5, 1]).sum(), abs=1e-4)
    assert fit.se["sigma"] == pytest.approx(variance / np.sqrt(200 * (variance - 1)), rel=1e-2)
    assert fit.profile_intervals().loc["gap", "lower"] == -np.inf


@pytest.mark.parametrize(
    "fault",
    [
        lambda: pm.Normal("x", pm.HalfNormal("a") + pm.HalfNormal("b"), 1, observed=3 + Z[:, 1]),
        lambda: pm.Bernoulli("x", logit_p=pm.Flat("b") * np.array([-1, 1]), observed=[0, 1]),
        lambda: pm.Poisson(
            "x", pm.HalfNormal("a") * pm.math.exp(pm.Flat("b") * np.arange(2)), observed=[4, 0]
        ),
    ],
    ids=["a bent ridge", "separation", "a group of zeros"],
)
def test_a_boundary_excuses_no_other_flat_direction(fault):
    with pm.Model():
        pm.Normal("y", 0, pm.math.sqrt(1 + pm.HalfNormal("tau") ** 2), observed=Z[:, 0] / 2)
        fault()
        with pytest.warns(pmi.SimulationWarning, match="not identified.* b"):
            assert not pmi.fit_ml().converged


def test_a_mode_is_found_from_a_speed_that_ran_to_infinity():
    # Pairs from an Ornstein-Uhlenbeck state under noise. Only a slow state is worth having.
    sums, differences = (Z / np.sqrt(np.mean(Z**2, axis=0)) * [1.1, 0.7]).T
    with pm.Model():
        speed, sigma = pm.HalfNormal("speed"), pm.HalfNormal("sigma")
        for name, sign, y in ("sums", 1, sums), ("differences", -1, differences):
            state = sigma**2 / (2 * speed) * (1 + sign * pm.math.exp(-speed))
            pm.Normal(name, 0, pm.math.sqrt(1 + state), observed=y)
        fit = pmi.fit_ml(initvals={"speed": 1e9})
    best = stats.norm.logpdf([sums, differences], 0, [[1.1], [1]]).sum()
    assert fit.converged and fit.on_boundary == ("speed", "sigma")
    assert fit.loglik == pytest.approx(best, abs=1e-3)


def test_an_end_is_sought_from_what_the_other_end_met():
    # Both ends of the mean have phi near 1, and only the lower one's profile strays there.
    case, knows_units, _ = draw(200001, "one_state", 24)
    fit = pmi.fit_ml(model=case.model(knows_units))
    end = fit.profile_intervals().loc["mu", "upper"]
    best = optimize.minimize(
        lambda x: -case.at([np.exp(x[0]), np.tanh(x[1]), end, np.exp(x[2])]),
        [-6, 5, 1.25],
        method="Nelder-Mead",
        options={"fatol": 1e-3, "xatol": 1},
    )
    assert fit.loglik + best.fun == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=0.05)
