"""Backtests against closed forms, grid filters, and separate forecasts from data that are cut."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from oracles.grid_filter import grid_filter
from oracles.two_state_grid import two_factors
from scipy import integrate, special, stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pymc_is as pmi
from pymc_is import families
from pymc_is.core.errors import withheld_warnings
from pymc_is.statespace.model.components import (
    AR,
    SDE,
    Level,
    Nonlinear,
    Regression,
    Seasonal,
    Trend,
)

SUMMARIES = ["mean", "sd", "lower", "upper"]


def counts(rng, *shape, mean=6.0):
    return rng.poisson(mean * np.exp(0.3 * rng.normal(size=shape))).astype(float)


def test_a_gaussian_model_matches_statsmodels_and_the_closed_form_scores(build, rng):
    y = rng.normal(size=24).cumsum()
    y[[9, 15]] = np.nan
    model = build(Trend(0.5, 0.1) + Seasonal(3, 0.2), families.Normal(0.05), y)
    scores = pmi.backtest({}, steps=3, start=0, model=model)
    assert dict(scores.sizes) == {"origin": 23, "horizon": 3}
    assert scores["mean"][:2].isnull().all()
    for origin in 3, 9, 14, 20:
        peer = UnobservedComponents(y[: origin + 1], "lltrend", seasonal=3, use_exact_diffuse=True)
        ahead = peer.filter(np.square([0.05, 0.5, 0.1, 0.2])).get_forecast(3)
        own, mean, sd = scores.sel(origin=origin), ahead.predicted_mean, ahead.se_mean
        z = (y[origin + 1 : origin + 4] - mean) / sd
        exact = {
            "mean": mean,
            "upper": stats.norm.ppf(0.95, mean, sd),
            "pit": stats.norm.cdf(z),
            "log_density": stats.norm.logpdf(z) - np.log(sd),
            "crps": sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5),
            "covered": (abs(z) < stats.norm.ppf(0.95)) + 0 * z,
        }
        for key, values in exact.items():
            np.testing.assert_allclose(own[key], values, 5e-5, 1e-6, err_msg=key)


LAWS = {
    "few counts": (families.Poisson(), 1.0, lambda x: stats.poisson(np.exp(x))),
    "many counts": (families.Poisson(), 5.0, lambda x: stats.poisson(np.exp(x))),
    "skewed": (families.Gamma(0.8), 0.0, lambda x: stats.gamma(0.8, scale=np.exp(x) / 0.8)),
    "heavy tails": (families.StudentT(2, 0.1), 0.0, lambda x: stats.t(2, x, 0.1)),
}


@pytest.mark.parametrize("case", LAWS)
def test_one_state_scores_match_a_grid_filter(build, rng, case):
    (family, mean, law), origin = LAWS[case], 8
    y = law(mean + 0.4 * rng.normal(size=12)).rvs(random_state=rng).astype(float)
    y[5], y[10] = np.nan, 8 * y[10] + 3
    model = build(AR(0.8, 0.3) + mean, family, y)
    own = pmi.backtest({}, steps=3, start=origin, model=model).sel(origin=origin)
    points, is_count = np.linspace(mean - 4, mean + 4, 401), "counts" in case
    table = (law(points).logpmf if is_count else law(points).logpdf)(y[:, None])
    seen = np.where(np.arange(12)[:, None] <= origin, table, np.nan)
    predicted = grid_filter(seen, points, phi=0.8, sigma=0.3, mean=mean, smooth=False).predicted
    for h, t in enumerate(range(origin + 1, 12)):

        def square(x, t=t):
            return (law(points).cdf(np.array(x)[:, None]) @ predicted[t] - (x >= y[t])) ** 2

        if is_count:
            crps = square(np.arange(max(y[t], 15 * np.exp(mean)) + 1)).sum()
        else:
            # The pieces end at y, and at zero, where a Gamma law's F has a kink.
            (low, high), gaps = sorted([0, y[t]]), np.geomspace(1e-6, 1e3, 201)
            pieces = low - gaps[::-1], np.linspace(low + 1e-9, high - 1e-9, 201), high + gaps
            crps = sum(integrate.simpson(square(x), x=x) for x in pieces)
        assert own["crps"][h] == pytest.approx(crps, rel=5e-4)
        assert own["log_density"][h] == pytest.approx(np.log(np.exp(table[t]) @ predicted[t]), 1e-4)
        below, within = (law(points).cdf(x) @ predicted[t] for x in (y[t] - is_count, y[t]))
        assert below - 1e-6 <= own["pit"][h] <= within + 1e-6


def test_a_censored_forecast_has_the_crps_of_its_closed_form(build):
    def family(signal):
        return pm.Censored.dist(pm.Normal.dist(signal, 0.6), 0.2, None)

    scores = pmi.backtest({}, start=0, model=build(AR(0, 0.8), family, [0.5, 0.2, 1.7]))
    for own, y in zip(scores["crps"][:, 0], [0.2, 1.7], strict=True):
        below = integrate.quad(lambda x: stats.norm.cdf(x) ** 2, 0.2, y)[0]
        above = integrate.quad(lambda x: stats.norm.sf(x) ** 2, y, np.inf)[0]
        assert own == pytest.approx(below + above, rel=1e-4)


X, TIMES = np.sin(np.arange(16.0)), np.cumsum(1 + np.arange(16.0) % 3)
# Each takes the data's rows, and gives the signal, the family, the data's shape and the covariates.
MODELS = {
    "diffuse, with covariates": lambda k: (
        Level(0.2) + 0.3 * X[k],
        families.NegativeBinomial(8, exposure=2 + X[k]),
        (),
        {"offset": 0.3 * X, "exposure": 2 + X},
    ),
    "two series": lambda k: (
        AR(0.7, 0.3) * [1, -0.5] + [2, 6],
        [families.Poisson(), families.Normal(2)],
        (2,),
        {},
    ),
    "panel": lambda k: (AR(0.7, 0.3) + np.array([1, 2, 1.5]), families.Poisson(), (3,), {}),
    "nonlinear": lambda k: (
        Nonlinear(lambda x, t: x + 0.8 - 0.12 * pm.math.exp(x), 0.2, initial=(2, 0.5)),
        families.Poisson(),
        (),
        {},
    ),
    "leverage": lambda k: (AR(0.9, 0.4) + 2, families.Volatility(mu=6, leverage=-0.7), (), {}),
    "bounded SDE": lambda k: (
        SDE(
            lambda x, t: 0.3 * (2 - x),
            lambda x, t: 0.2 * x**0.5,
            times=TIMES[k],
            lower=0,
            initial=(2, 0.3),
            substeps=4,
        ),
        families.Poisson(),
        (),
        {"times": TIMES},
    ),
}


@pytest.mark.parametrize("case", MODELS)
def test_a_backtest_equals_forecasts_from_data_cut_at_the_origin(build, rng, case):
    *_, shape, covariates = MODELS[case](slice(None))
    y, origin = counts(rng, 16, *shape), 11
    y[4] = np.nan

    def cut(length):
        return build(*MODELS[case](slice(length))[:2], y[:length], panel=case == "panel")

    scores = pmi.backtest({}, steps=3, start=7, model=cut(16))
    future = {name: x[origin + 1 : origin + 4] for name, x in covariates.items()}
    ahead = pmi.forecast({}, 3, model=cut(origin + 1), future=future, draws=10)
    for key in SUMMARIES:
        np.testing.assert_allclose(scores[key][origin - 7], ahead[key], 1e-5, err_msg=key)
    np.testing.assert_array_equal(scores["observed"][origin - 7], y[origin + 1 : origin + 4])
    if case != "two series":
        one_step = pmi.residuals({}, model=cut(16))["log_density"][8:]
        np.testing.assert_allclose(scores["log_density"][:, 0], one_step, atol=1e-5)


@pytest.mark.parametrize(
    ("family", "density", "shift"),
    [
        (families.Poisson(), lambda y, x: stats.poisson.logpmf(y, np.exp(x)), 0),
        (families.StudentT(4, 0.3), lambda y, x: stats.t.logpdf(y, 4, x, 0.3), 2),
    ],
)
def test_several_states_match_a_grid_filter_through_a_shift(build, rng, family, density, shift):
    y = 1.5 + 0.3 * rng.normal(size=20) + shift * (np.arange(20) > 11)
    y = y if shift else rng.poisson(np.exp(y)).astype(float)
    model = build(AR(0.95, 0.2) + AR(0.4, 0.2) + 1.5, family, y)
    scores = pmi.backtest({}, steps=2, start=8, model=model)

    def loglik(data):
        return two_factors(density, data, 1.5, (0.95, 0.4), (0.2, 0.2), 0.1).loglik

    for origin in range(8, 18):
        seen = y[: origin + 1]
        exact = [loglik(np.r_[seen, [np.nan] * h, y[origin + 1 + h]]) for h in range(2)]
        own = scores["log_density"].sel(origin=origin)
        np.testing.assert_allclose(own, np.subtract(exact, loglik(seen)), atol=0.06)


def test_scores_of_unsurprising_counts_after_a_run_of_zeros(build):
    y, angle = np.array([0, 0, 0, 0, 0, 1, 2, 5, 8, 5, 0, 0]), np.pi * np.arange(12) / 6
    season = Seasonal(12, 0, form="trigonometric", harmonics=2, initial=(0, 2))
    scores = pmi.backtest({}, steps=3, start=6, model=build(season - 1, families.Poisson(), y))
    waves = np.column_stack([f(k * angle) for k in (1, 2) for f in (np.cos, np.sin)])
    states = 2 * stats.norm.ppf(stats.qmc.Sobol(4, seed=1).random(2**18))
    logs = stats.poisson.logpmf(y, np.exp(states @ waves.T - 1))
    exact = np.log(special.softmax(logs[:, :7].sum(axis=1)) @ np.exp(logs[:, 7:10]))
    np.testing.assert_allclose(scores["log_density"][0], exact, atol=0.05)


@pytest.mark.parametrize("family", [families.Poisson(), families.StudentT(3, 1.0)])
def test_several_diffuse_states_never_see_later_data(build, rng, family):
    y, law = counts(rng, 40, mean=2), np.arange(40.0) >= 25
    y[:3], signal = [0, 1, 0], Level(0.2) + Seasonal(4, 0) + Regression(law)
    later = np.where(np.arange(40) > 28, 3 * y + 5, y)
    with withheld_warnings():
        first, second = (
            pmi.backtest({}, steps=2, start=0, model=build(signal, family, x), random_seed=1)
            for x in (y, later)
        )
    xr.testing.assert_equal(
        first[SUMMARIES].sel(origin=range(29)), second[SUMMARIES].sel(origin=range(29))
    )
    xr.testing.assert_equal(first.sel(origin=range(27)), second.sel(origin=range(27)))
    # The law's effect is unknown until it has been seen, and matters only where it is in force.
    known = first["mean"].notnull().values
    assert known[10:23].all() and known[27:38].all()
    assert known[23:25].tolist() == [[True, False], [False, False]]
    without = build(Level(0.2) + Seasonal(4, 0), family, y[:21])
    ahead = pmi.forecast({}, 2, model=without, draws=4_000, random_seed=1)
    assert (abs(first["mean"][20].values - ahead["mean"]) < 4 * ahead["simulation_se"]).all()


def level_model(y):
    with pm.Model() as model:
        signal = Level(pm.HalfNormal("sigma"))
        pmi.StateSpace("y", signal=signal, family=families.Poisson(), observed=y)
    return model


@pytest.fixture
def weekly(rng):
    y = rng.poisson(np.exp(3 + 0.2 * rng.normal(size=30).cumsum()))
    return pd.Series(y, pd.date_range("2024-01-07", periods=30, freq="W"))


@pytest.mark.parametrize("fitter", ["fit_ml", "fit_map"])
def test_refits_are_those_of_the_data_up_to_every_nth_origin(weekly, fitter, capsys):
    fit = getattr(pmi, fitter)(model=level_model(weekly))
    scores = pmi.backtest(fit, steps=2, start=str(weekly.index[19].date()), refit=6)
    assert "Refitting" in capsys.readouterr().err
    assert scores.get_index("origin").equals(weekly.index[19:-1])
    for origin, fitted in (19, 19), (24, 19), (25, 25):
        params = getattr(pmi, fitter)(model=level_model(weekly[: fitted + 1])).params
        ahead = pmi.forecast(params, 2, model=level_model(weekly[: origin + 1]), draws=10)
        np.testing.assert_allclose(scores["sd"][origin - 19], ahead["sd"], 1e-4)
    assert pmi.loglik(fit.params, model=fit.model).value == pytest.approx(fit.loglik)


def test_paths_that_explode_after_the_origin_do_not_move_a_refit(rng):
    y = counts(rng, 60)

    def fit(length):
        with pm.Model():
            step = lambda x, t: x + 0.05 * x**2 - 0.15  # noqa: E731
            signal = Nonlinear(step, pm.HalfNormal("sigma"), initial=(2, 1))
            pmi.StateSpace("y", signal=signal, family=families.Poisson(), observed=y[:length])
            return pmi.fit_ml()

    scores = pmi.backtest(fit(60), start=14, refit=60, progressbar=False)
    np.testing.assert_allclose(scores["sd"][0], pmi.forecast(fit(15), 1, draws=10)["sd"], 1e-4)


def test_a_posterior_gives_the_mixture_of_its_draws(weekly):
    model, draws = level_model(weekly), [{"sigma": 0.1}, {"sigma": 0.4}]
    mixed = pmi.backtest(draws, steps=2, start=-4, model=model)
    each = xr.concat([pmi.backtest(x, steps=2, start=-4, model=model) for x in draws], "draw")
    np.testing.assert_allclose(mixed["mean"], each["mean"].mean("draw"))
    np.testing.assert_allclose(np.exp(mixed.log_density), np.exp(each.log_density).mean("draw"))


def test_a_family_that_can_only_be_drawn_from_is_scored_by_its_draws(build, rng):
    table, y = pm.math.constant(-stats.poisson.logpmf(np.arange(99), 1) - 1), counts(rng, 8)

    def family(signal):
        return pm.CustomDist.dist(
            signal,
            logp=lambda y, x: y * x - pm.math.exp(x) - table[y.astype("int64")],
            random=lambda x, rng, size: rng.poisson(np.exp(x), size),
        )

    drawn, exact = (
        pmi.backtest({}, steps=2, start=5, model=build(AR(0.5, 0.2) + 2, x, y), random_seed=1)
        for x in (family, families.Poisson())
    )
    np.testing.assert_allclose(drawn["log_density"], exact["log_density"])
    np.testing.assert_allclose(drawn["crps"], exact["crps"], atol=0.25)


def test_the_plot_shows_each_horizons_scores(weekly):
    scores = pmi.backtest({"sigma": 0.2}, steps=3, model=level_model(weekly))
    forecasts, _, by_horizon = pmi.plots.backtest(scores, horizon=2)
    np.testing.assert_array_equal(forecasts.lines[0].get_ydata(), scores["mean"][:, 1])
    heights = [bar.get_height() for bar in by_horizon.patches]
    np.testing.assert_allclose(heights, scores["crps"].mean("origin"))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"start": 29}, ValueError, "leaves nothing to forecast"),
        ({"start": "2030-01-06"}, ValueError, "not a position or one of the times"),
        ({"start": 27, "steps": 3}, ValueError, "past the end of the data"),
        ({"steps": 0}, ValueError, "steps must be at least 1"),
        ({"refit": 5}, TypeError, "refit needs the result of fit_ml"),
        ({"initvals": {"sigma": 1}}, ValueError, "only for refits"),
        ({"units": [0]}, ValueError, "only for a term with panel=True"),
    ],
)
def test_bad_input_is_refused(weekly, options, error, message):
    with pytest.raises(error, match=message):
        pmi.backtest({"sigma": 0.2}, model=level_model(weekly), **options)
