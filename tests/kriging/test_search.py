"""What skbo finds, against exact maxima, and what it says when it cannot."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from oracles.toy_term import Toy
from scipy import optimize, special, stats

import pymc_is as pmi
from benchmarks.sweep.judge import draw
from benchmarks.sweep.maximum import Space, maximise


def estimate(fit):
    return fit.summary()["estimate"].to_numpy()


def test_ou_estimate_errors_and_value_match_the_exact_likelihood(ou, slope):
    fit = ou.fit
    cov = np.linalg.inv(-slope(lambda x: slope(ou.exact, x, 1e-3), ou.best, 1e-3))
    assert isinstance(fit, pmi.Fit) and fit.converged and len(fit.evaluations) == 50
    assert ou.exact(ou.best) - ou.exact(estimate(fit)) < 0.005
    assert_allclose(fit.cov, cov, rtol=0.05)
    assert abs(fit.loglik - ou.exact(ou.best)) < 3 * fit.loglik_se < 0.6
    assert fit.noise == pytest.approx(0.25, rel=0.3)
    assert "SKBO fit, converged" in repr(fit)
    assert float(fit.to_idata(random_seed=1).posterior["a"].std()) == pytest.approx(
        fit.se["a"], 0.1
    )


@pytest.mark.parametrize("kind", ["likelihood_ratio", "wald"])
def test_regions_agree_with_the_exact_one_away_from_its_rim(ou, kind):
    points = np.random.default_rng(0).multivariate_normal(ou.best, 4 * ou.fit.cov, 300)
    points = np.vstack([points, [[100.0, -3.0], [6.0, -0.1]]])
    statistic, limit = 2 * (ou.exact(ou.best) - ou.exact(points)), stats.chi2.ppf(0.9, 2)
    clear = np.abs(statistic - limit) > 0.4
    inside = ou.fit.in_region(points, prob=0.9, kind=kind)
    assert np.array_equal(inside[clear], statistic[clear] <= limit)
    assert ou.fit.in_region(ou.fit.params, kind=kind) is True


def test_profile_intervals_follow_a_lopsided_curved_ridge(search):
    rng = np.random.default_rng(0)
    y = rng.gamma(3, 2, 60)

    def exact(shape, scale):
        return np.sum(
            (shape - 1) * np.log(y) - y / scale - special.gammaln(shape) - shape * np.log(scale)
        )

    def profile(shape):
        return exact(shape, y.mean() / shape)

    best = optimize.minimize_scalar(lambda k: -profile(k), bounds=(1, 9)).x
    level = profile(best) - stats.chi2.ppf(0.95, 1) / 2
    ends = [optimize.brentq(lambda k: profile(k) - level, best, far) for far in (0.5, 10)]
    bounds = {"shape": (0.2, 10), "scale": (0, 10)}
    fit = search(lambda theta: exact(*theta) + 0.1 * rng.normal(), bounds)
    assert_allclose(fit.profile_intervals().loc["shape"], ends, atol=0.1 * fit.se["shape"])


def test_an_interval_on_a_funnel_is_doubted_until_its_ends_are_evaluated(search):
    rng = np.random.default_rng(0)

    def exact(mu, log_sd):
        """Four normal observations, whose profile for the mean has the heavy tails of a t law."""
        return -4 * log_sd - 2 * (1 + mu**2) * np.exp(-2 * log_sd)

    def noisy(theta):
        return exact(*theta) + 0.3 * rng.normal()

    bounds, end = {"mu": (-6, 6), "log_sd": (-2, 3)}, np.sqrt(np.expm1(stats.chi2.ppf(0.95, 1) / 4))
    fit = search(noisy, bounds)
    with pytest.warns(pmi.SimulationWarning, match="ends of the intervals of mu.* not known"):
        fit.profile_intervals()
    # At 900 the ends are right, but whether the last fit still doubts them turns on rounding.
    fit = search(noisy, bounds, evaluations=fit, max_evals=2_000)
    assert_allclose(fit.profile_intervals().loc["mu"], [-end, end], atol=0.1 * end / 1.96)
    later = fit.evaluations[50:]
    falls = exact(0, 0) - exact(later.mu, later.log_sd)
    assert np.sum((abs(abs(later.mu) - end) < 0.15) & (abs(falls - 1.92) < 0.3)) >= 5


def test_an_end_that_noise_has_moved_by_over_a_tenth_of_an_error_is_doubted():
    # A gamma regression with noise of 0.39. The upper end of s is 0.1 to 0.2 errors short.
    case = draw(52711, "skbo", 1)[0]
    fit = case.fit(maximise(case, Space(case).truth))
    with pytest.warns(pmi.SimulationWarning, match="s are not known"):
        fit.profile_intervals()


def test_the_low_values_of_a_skewed_noise_count_as_noise(search):
    rng, bounds = np.random.default_rng(0), {"a": (-3, 4), "b": (-6, 6)}

    def noisy(p):
        return -12.5 * (p[0] - 1) ** 2 - 2 * (p[0] + p[1]) ** 2 + 8 * (1 - rng.exponential())

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "too few evaluations")
        fit = search(noisy, bounds, random_seed=0)
        again = search(noisy, bounds, evaluations=fit.evaluations, random_seed=1)
    assert fit.noise == pytest.approx(8, rel=0.5)
    assert abs(fit.loglik) < 2 * fit.loglik_se
    pd.testing.assert_frame_equal(again.summary(), fit.summary())


def test_four_parameters_with_corners_far_below_the_top(search, slope):
    rng = np.random.default_rng(1)
    x = rng.uniform(0.1, 8, 1_000)
    y = 0.5 - 0.25 * x + 3 * x**0.75 * rng.normal(size=x.size)

    def exact(theta):
        sd = 3 * np.exp(theta[2]) * x ** special.expit(theta[3])
        return np.sum(-0.5 * ((y - theta[0] - theta[1] * x) / sd) ** 2 - np.log(sd))

    best = optimize.minimize(lambda theta: -exact(theta), [0.5, -0.25, 0, 1]).x
    se = np.sqrt(np.diag(np.linalg.inv(-slope(lambda x: slope(exact, x, 1e-3), best, 1e-3))))
    bounds = {"a": (-1, 3), "b": (-3, 1), "c": (-1.5, 1.5), "d": (-3, 3)}
    fit = search(lambda theta: (exact(theta) + 0.7 * rng.normal(), 0.7), bounds)
    assert exact(best) - exact(np.array([3, -3, -1.5, -3])) > 50_000
    assert exact(best) - exact(estimate(fit)) < 0.1
    assert_allclose(fit.summary()["se"], se, rtol=0.15)


@pytest.mark.filterwarnings("ignore:too few evaluations")
def test_simulation_se_measures_the_error(bowl, search):
    fits = [search(bowl(0.5, seed=seed), max_evals=26, random_seed=seed) for seed in range(20)]
    scores = [(estimate(fit) - bowl().top) / fit.summary()["simulation_se"] for fit in fits]
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.mark.parametrize("seed", range(4))
def test_units_offsets_and_correlation_do_not_matter(search, seed):
    rng = np.random.default_rng(seed)
    size = seed % 3 + 1
    se = 10.0 ** rng.integers(-7, 7, size)
    top, offset = se * rng.normal(0, 100, size), rng.normal(0, 1e6)
    precision = np.linalg.inv(0.98 + 0.02 * np.eye(size))

    def noisy(theta):
        steps = (theta - top) / se
        return offset - 0.5 * steps @ precision @ steps + 0.2 * rng.normal()

    fit = search(noisy, {"x": (top - rng.uniform(10, 50) * se, top + rng.uniform(10, 50) * se)})
    assert_allclose((fit.params["x"] - top) / se, 0, atol=0.15)
    assert_allclose(fit.se["x"], se, rtol=0.1)


def test_the_papers_method_ends_on_an_evaluated_point_by_its_own_rule(ou, search):
    rng = np.random.default_rng(0)
    fit = search(lambda theta: ou.exact(theta) + 0.25 * rng.normal(), ou.bounds, method="paper")
    points = fit.evaluations[["a", "b"]]
    assert 25 <= len(points) < 50
    assert_allclose(estimate(fit), points.iloc[fit.emulator.predict(points).mean.argmax()])
    assert ou.exact(ou.best) - ou.exact(estimate(fit)) < 0.05
    for name, (lower, upper) in ou.bounds.items():
        strata = (points[name][:20] - lower) / (upper - lower) * 20
        assert sorted(strata.astype(int)) == list(range(20))


@pytest.mark.parametrize("stop", ["precision", "estimate", "value", "improvement", "budget"])
def test_stopping_rules(bowl, search, stop):
    fit = search(function := bowl(0.0), stop=stop, max_evals=44)
    assert function.calls == len(fit.evaluations)
    assert (function.calls == 44) == (stop == "budget")
    assert_allclose(estimate(fit), function.top, atol=1e-3)


@pytest.mark.parametrize("failure", [-np.inf, np.nan, -1e300])
def test_failures_steer_the_search_away(bowl, search, failure):
    function = bowl()
    fit = search(lambda theta: function(theta) if theta.sum() < 1.5 else failure)
    assert_allclose(estimate(fit), function.top, atol=0.03)
    assert 0 < 50 - function.calls < 15


def test_accidental_failures_do_no_harm(bowl, search):
    function = bowl()
    fit = search(lambda theta: function(theta) if function.rng.random() > 0.2 else np.nan)
    assert fit.converged
    assert_allclose(estimate(fit), function.top, atol=0.03)


def test_an_optimum_on_the_edge_is_reported_and_a_wider_box_finds_it(bowl, search):
    function = bowl(top=(6, 0))
    with pytest.warns(pmi.SimulationWarning, match="edge of the box.* of a is at a bound"):
        fit = search(function, max_evals=30)
    assert fit.on_boundary == ("a",) and not fit.converged and np.isnan(fit.se["a"])
    assert_allclose([fit.params["b"], fit.se["b"]], [0.6, 20**-0.5], rtol=0.1)
    with pytest.warns(pmi.SimulationWarning, match="may be too short"):
        assert fit.profile_intervals().loc["a", "upper"] == pytest.approx(5)
    with pytest.raises(ValueError, match="lacks standard errors"):
        fit.in_region(fit.params, kind="wald")
    wider = search(function, {"a": (4, 9), "b": (-5, 5)}, evaluations=fit, max_evals=60)
    assert_allclose(estimate(wider), function.top, atol=0.05)


def test_doubtful_results_are_named(bowl, search):
    function = bowl()
    with pytest.warns(pmi.SimulationWarning, match="beside failed evaluations"):
        assert not search(lambda x: function(x) if x.sum() < 0 else np.nan, max_evals=30).converged
    with pytest.warns(pmi.SimulationWarning, match="too few evaluations"):
        search(bowl(50.0), max_evals=30)
    with pytest.warns(pmi.SimulationWarning, match="not identified"):
        assert not search(lambda theta: 3.0, max_evals=20).converged
    with pytest.raises(ValueError, match="only 0 of 12 evaluations are finite"):
        search(lambda theta: -np.inf, max_evals=12)


@pytest.mark.parametrize(("floor", "seed"), [(-8, 0), (-8, 1), (-30, 2), (-30, 3)])
def test_a_peak_is_found_above_a_flat_floor(bowl, search, floor, seed):
    function = bowl(seed=seed)

    def clipped(theta):
        return function(theta) + max(floor - function.exact(theta), 0)

    fit = search(clipped, max_evals=120, random_seed=seed)
    assert fit.converged
    assert_allclose(estimate(fit), function.top, atol=0.2 * function.se.min())
    assert_allclose(list(fit.se.values()), function.se, rtol=0.15)


@pytest.mark.parametrize("noise", [0.2, 2.0])
def test_a_floor_alone_is_no_maximum(search, noise):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        with pytest.warns(pmi.SimulationWarning):
            fit = search(lambda x, rng=rng: rng.normal(0, noise), max_evals=40, random_seed=seed)
        assert not fit.converged


def test_a_higher_evaluation_is_named_until_it_proves_an_accident(bowl, search):
    function = bowl()
    table = search(function, max_evals=60, stop="budget").evaluations
    table.loc[len(table)] = [1.5, -0.2, 4.0, np.nan]
    with pytest.warns(pmi.SimulationWarning, match="a higher point was seen"):
        assert not search(function, evaluations=table, max_evals=61).converged
    assert search(function, evaluations=table, max_evals=90).converged


def test_deterministics_come_with_their_errors(search):
    y = np.random.default_rng(0).normal([1, -2], 1, (25, 2))
    with pm.Model() as model:
        mu = pm.Flat("mu", shape=2)
        pm.Deterministic("gap", mu[0] - mu[1])
        pm.Normal("y", mu, 1, observed=y)
    fit = search(model, {"mu": (-5, 5)})
    assert fit.params["gap"] == pytest.approx(y.mean(0) @ [1, -1], abs=2e-3)
    assert fit.se["gap"] == pytest.approx(np.sqrt(2 / 25), rel=1e-3)
    assert list(fit.summary().index) == ["mu[0]", "mu[1]", "gap"]
    assert fit.in_region(fit.params)
    assert fit.to_idata(draws=5).posterior["mu"].shape == (1, 5, 2)


def test_a_model_is_searched_on_fresh_random_numbers():
    y = np.random.default_rng(0).normal(1, 1.5, 200)
    with pm.Model():
        Toy("y", pm.Normal("mu", 9, 0.1), pm.HalfNormal("sigma", 0.1), y, draws=1_000)
        bounds = {"sigma": (-0.5, 3), "mu": (-1, 3)}
        fit, again = (pmi.skbo(bounds=bounds, random_seed=1, progressbar=False) for _ in range(2))
    assert_allclose(estimate(fit), [np.sqrt(y.var() - 1), y.mean()], atol=0.02)
    assert fit.n_obs == 200 and fit.noise > 0.2
    pd.testing.assert_frame_equal(fit.evaluations, again.evaluations)


def test_a_models_vectors_keep_their_shapes_and_labels(search):
    y = np.random.default_rng(0).normal([1, -2], 1, (25, 2))
    with pm.Model(coords={"side": ["up", "down"]}) as model:
        pm.Normal("y", pm.Flat("mu", dims="side"), 1, observed=y)
    fit = search(model, {"mu": (-5, 5)})
    assert_allclose(fit.params["mu"], y.mean(0), atol=1e-3)
    assert_allclose(fit.se["mu"], 0.2, rtol=1e-3)
    assert list(fit.cov) == list(fit.profile_intervals().index) == ["mu[up]", "mu[down]"]
    with pytest.raises(ValueError, match=r"just the free variables \['mu'\]"):
        search(model, {"nu": (0, 1)})


def test_a_fit_pickles_without_its_function(ou):
    copy = pickle.loads(pickle.dumps(ou.fit))
    assert copy.emulator.predict(ou.best) == ou.fit.emulator.predict(ou.best)


def test_the_height_of_a_sharp_top_is_not_overstated():
    x = np.random.default_rng(0).normal(40, 10, 40)
    y = np.random.default_rng(1).normal(0.1 * x)
    slope, intercept = np.polyfit(x, y, 1)
    top = stats.norm.logpdf(y, intercept + slope * x, np.std(y - intercept - slope * x)).sum()
    bounds, gaps = {"a": (-7, 7), "b": (-0.1, 0.3), "s": (0.01, 2.5)}, []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        fit = pmi.skbo(
            lambda p, rng=rng: (
                stats.norm.logpdf(y, p[0] + p[1] * x, p[2]).sum() + rng.normal(0, 0.3)
            ),
            bounds,
            max_evals=150,
            random_seed=seed,
            progressbar=False,
        )
        assert abs(fit.loglik - top) < 3 * fit.loglik_se < 0.6
        gaps.append(fit.loglik - top)
    assert abs(np.mean(gaps)) < 0.12
