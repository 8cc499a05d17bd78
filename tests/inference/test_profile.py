"""Profile intervals against closed forms."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
from oracles.diffusions import simulate_ou
from oracles.fixed_coefficients import LinearMixed, maximum
from oracles.linear_gaussian import LinearGaussian
from scipy import optimize, special, stats

import pymc_is as pmi
from benchmarks.sweep.judge import draw
from benchmarks.sweep.maximum import maximise
from pymc_is.inference.continuation import Profiles

Y = np.random.default_rng(1).normal(1, 1.5, 12)
FALL = stats.chi2.ppf(0.95, 1) / 2
QUIET = {"random_seed": 1, "progressbar": False}
SOLVING = {"vectorized": True, "cores": 1, **QUIET}


def ends(profile, low, top, high):
    def excess(x):
        return profile(top) - profile(x) - FALL

    return [optimize.brentq(excess, *pair) for pair in [(low, top), (top, high)]]


@pytest.mark.parametrize("unit", [1e-5, 1, 1e5])
def test_a_normal_sample(unit):
    with pm.Model():
        data = pm.Data("data", unit * Y)
        pm.Normal("y", pm.Flat("mu"), pm.HalfNormal("sigma"), observed=data)
        fit = pmi.fit_ml()
        pm.set_data({"data": np.zeros(3)})
        found = fit.profile_intervals() / unit
        assert data.get_value().size == 3
        pm.Normal("more", observed=3)
    half = Y.std() * np.sqrt(np.expm1(2 * FALL / 12))
    sigma = ends(lambda s: stats.norm.logpdf(Y, Y.mean(), s).sum(), 0.1, Y.std(), 10)
    np.testing.assert_allclose(found, [[Y.mean() - half, Y.mean() + half], sigma], rtol=1e-3)
    assert (list(found.index), list(found)) == (["mu", "sigma"], ["lower", "upper"])
    with pytest.raises(ValueError, match="model has changed"):
        fit.profile_intervals()
    with pytest.raises(ValueError, match="prob"):
        fit.profile_intervals(prob=95)


@pytest.mark.parametrize("counts", [[5, 2, 13], [6, 0, 14]])
def test_shares_on_a_simplex(counts):
    with pm.Model():
        pm.Multinomial("y", 20, pm.Dirichlet("p", np.ones(3)), observed=counts)
        found = pmi.fit_ml().profile_intervals()
    expected = [
        ends(lambda p, k=k: special.xlogy(k, p) + (20 - k) * np.log1p(-p), 1e-9, k / 20, 1 - 1e-9)
        if k
        else [0, -np.expm1(-FALL / 20)]
        for k in counts
    ]
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_ends_that_the_data_do_not_set():
    y = Y / 2
    with pm.Model():
        pm.Flat("unused")
        pm.Normal("y", pm.Flat("mu"), pm.math.sqrt(1 + pm.HalfNormal("v")), observed=y)
        with pytest.warns(pmi.SimulationWarning, match="not identified"):
            found = pmi.fit_ml().profile_intervals()

    def loglik(mu, v):
        return stats.norm.logpdf(y, mu, np.sqrt(1 + v)).sum()

    mu = ends(lambda m: loglik(m, max(np.mean((y - m) ** 2) - 1, 0)), -5, y.mean(), 5)
    v = optimize.brentq(lambda v: loglik(y.mean(), 0) - loglik(y.mean(), v) - FALL, 0, 9)
    np.testing.assert_allclose(found, [[-np.inf, np.inf], mu, [0, v]], atol=1e-3)


def test_a_sandwich_scales_the_interval():
    with pm.Model():
        pm.Normal("y", pm.Flat("mu"), 0.1, observed=Y)
        found = pmi.fit_ml(cov="sandwich").profile_intervals(prob=0.9)
    np.testing.assert_allclose(found, [stats.norm.interval(0.9, Y.mean(), Y.std() / 12**0.5)], 1e-3)


def exact_ends(pointwise, start):
    """Profile a closed form by nested searches."""
    top, cov, _ = maximum(pointwise, start)

    def profile(k, value):
        rest = np.delete(top, k)
        return -optimize.minimize(lambda x: -pointwise(np.insert(x, k, value)).sum(), rest).fun

    pairs = enumerate(zip(top, np.sqrt(np.diag(cov)), strict=True))
    return [ends(partial(profile, k), x - 3 * se, x, x + 4 * se) for k, (x, se) in pairs]


def assert_ends(fit, expected, tolerance):
    misses = (fit.profile_intervals() - np.array(expected)) / np.sqrt(np.diag(fit.cov))[:, None]
    assert (abs(misses) < tolerance).all(axis=None), misses


def test_refined_fits_keep_their_intervals_as_the_bank_grows():
    data = LinearGaussian(units=20)
    bank = pmi.presolve(data.loglik, pm.Normal.dist(0, 2, shape=2), 512, **SOLVING)
    with pm.Model():
        population = pm.Normal.dist(pm.Flat("mu", shape=2), pm.HalfFlat("sigma", shape=2))
        pmi.Reweighted("y", population, bank)
        first = pmi.refine(solves=3_000, **QUIET)
        standard = pmi.refine(solves=280_000, standard_draws=300, **QUIET)
    expected = exact_ends(lambda x: data.exact(x[:2], x[2:]), [0, 0, 1, 1])
    assert_ends(first, expected, 0.05)
    assert_ends(standard, expected, 0.5)


def test_common_parameters_are_solved_once():
    data = LinearMixed()
    bank = pmi.presolve(data.loglik, pm.Normal.dist(0, 5), 64, **SOLVING)
    with pm.Model():
        population, common = data.build()
        pmi.Reweighted("y", population, bank, common=common)
        fit = pmi.fit_ml()
    assert_ends(fit, exact_ends(data.exact, [-10, 1, 0.3, -0.5, 0.7]), 0.1)
    solves = bank.solves
    fit.profile_intervals()
    assert bank.solves == solves


def test_a_fit_by_moments():
    y = 1.0 * (np.arange(50) < 35)
    bank = pmi.presolve(lambda u: u > 0, pm.Normal.dist(0, 2), 8_192, **SOLVING)
    with pm.Model():
        pmi.Moments("y", population=pm.Normal.dist(pm.Flat("mu")), bank=bank, observed=y)
        fit = pmi.fit_msm()
    # The criterion is quadratic in the share of ones, so this is that share's Wald interval.
    assert_ends(fit, [stats.norm.ppf(stats.norm.interval(0.95, 0.7, y.std() / 50**0.5))], 0.05)


def test_a_profile_that_levels_off_on_a_bent_ridge_has_no_end():
    # As phi goes to 1, the mean may go anywhere, with the drift (1 - phi) mu as it is.
    y = np.cumsum(np.random.default_rng(5).normal(size=12))
    with pm.Model():
        phi, mu = pm.Uniform("phi", 0, 1), pm.Flat("mu")
        pm.Normal("y", mu + phi * (y[:-1] - mu), pm.HalfNormal("sigma"), observed=y[1:])
        fit = pmi.fit_ml()
    walk = stats.norm.logpdf(np.diff(y), 0, np.sqrt(np.mean(np.diff(y) ** 2))).sum()
    assert fit.loglik - walk < FALL
    assert fit.profile_intervals().loc["mu"].tolist() == [-np.inf, np.inf]


def test_a_profile_that_levels_off_stops_before_the_model_overflows():
    with pm.Model():
        growth = pm.math.exp(pm.HalfNormal("r"))
        pm.Normal("y", (growth - 1) / (growth + 1), 1, observed=[0.5, 0.9] * 10)
        found = pmi.fit_ml().profile_intervals().loc["r"]
    np.testing.assert_allclose(found, [2 * np.arctanh(0.7 - np.sqrt(FALL / 10)), np.inf], 1e-3)


def test_a_profile_that_strays_along_one_ridge_tries_the_other():
    # As sigma goes to 0, phi has no effect, and that model is not rejected.
    case = draw(8191, "two_states", 5)[0]
    fit = pmi.fit_ml(model=case.model(knows_units=True))
    assert fit.loglik - case.loglik(phi=0.9, sigma=1e-3, mu=1.4) < FALL
    assert fit.profile_intervals().loc["phi", "upper"] == 1


def test_an_interval_spans_a_second_piece_past_a_dip():
    with pm.Model():
        x = pm.Flat("x")
        pm.Potential("height", pm.math.logaddexp(-(x**2) / 2, -1 - (x - 4) ** 2 / 2))
        pm.Potential("dip", -pm.math.exp(-((x - 2) ** 2) * 4))
        ends = pmi.fit_ml().profile_intervals().loc["x"]
    assert ends.values == pytest.approx([-1.96, 4 + np.sqrt(2 * 0.9207)], abs=0.01)


def test_an_end_on_another_ridge_is_found():
    # The mean's lower end has phi near 1, which no climb from the top's phi of -0.6 reaches.
    case = draw(1, "one_state", 55)[0]
    fit = pmi.fit_ml(model=case.model(knows_units=True))
    end = fit.profile_intervals().loc["mu", "lower"]
    best = optimize.minimize(
        lambda x: -case.at([np.exp(x[0]), np.tanh(x[1]), end]), [-3, 2], method="Nelder-Mead"
    )
    assert fit.params["phi"] < 0 and fit.loglik + best.fun == pytest.approx(FALL, abs=0.01)


def test_a_correlation_that_hardly_matters_at_the_top_is_free_at_an_end():
    # The top has rho at -1, and is within a standard error of it all the way to +1.
    case = draw(77419, "effects", 7)[0]
    fit = pmi.fit_ml(model=case.model(knows_units=True))
    start = np.array([fit.profile_intervals().loc["a", "upper"], 0, 0.3, 0.2, -0.9, 1.4])
    best = maximise(case, start, held=[0], gain=0.005)
    assert fit.loglik - best.loglik == pytest.approx(FALL, abs=0.03)


def test_an_end_at_which_a_grid_breaks_down_is_doubted():
    # White noise is at the threshold, so k's end is at a rate that no substeps can follow.
    y = simulate_ou(np.random.default_rng(3), 25, np.ones(25), 0, -0.55, 1)
    with pm.Model():
        k, s = pm.HalfNormal("k"), pm.HalfNormal("s")
        options = {"dt": 1, "bridge": "modified", "observed": y, "random_seed": 1}
        pmi.Diffusion("x", lambda x, t: -k * x, lambda x, t: s, **options)
        fit = pmi.fit_ml()
    white = stats.norm.logpdf(y[1:], 0, np.sqrt(np.mean(y[1:] ** 2))).sum()
    assert fit.loglik - white == pytest.approx(FALL, abs=0.1)
    with pytest.warns(pmi.SimulationWarning, match="log-likelihood may be .* off at"):
        fit.profile_intervals()


def test_an_end_beyond_the_reach_of_a_bank_is_doubted():
    # The bank's log-likelihood is 0.24 too low at the upper end of the sd.
    fit = pmi.fit_ml(model=draw(3001, "reweighting", 1)[0].model(knows_units=True))
    with pytest.warns(pmi.SimulationWarning, match="may be .* off at .*'sd0': 2.5"):
        fit.profile_intervals()


@pytest.mark.parametrize("error", [0.0, 5.0])
def test_a_level_profile_has_no_end_where_only_its_rule_gives_way(monkeypatch, error):
    monkeypatch.setattr(Profiles, "error", lambda self, x: error * (x[0] > 4.5))
    with pm.Model():
        u = pm.math.log(pm.HalfNormal("s"))
        cliff = pm.math.maximum(u - 4.5, 0) ** 2 + pm.math.minimum(u, 0) ** 2
        pm.Potential("y", -0.3 * pm.math.tanh(4 * u**2) - 0.1 * pm.math.sqrt(1 + u**2) - 9 * cliff)
        upper = pmi.fit_ml().profile_intervals().loc["s", "upper"]
    assert np.isinf(upper) if error else 4.5 < np.log(upper) < 5
