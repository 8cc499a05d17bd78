"""Forecasts and backtests of models that read their own earlier observations."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles.grid_filter import grid_filter
from scipy import stats

import pymc_is as pmi
from pymc_is import families
from pymc_is.statespace.model.components import AR, SDE, Custom, Level, Nonlinear, Regression

COUNTS, DRAWS = np.array([3, 5, 2, 8, 11, 6, 4, 9, 7, 3, 12, 5]), 4_000
POINTS, VALUES = np.linspace(-2.5, 4.5, 141), np.arange(150)


def before(y, first=0):
    return pt.concatenate([pt.zeros_like(y[:1]) + first, y[:-1]])


def two_steps_ahead(y, rate, length):
    """Return the masses of the two counts after some, whose ``rate`` reads the state and a lag."""
    table = stats.poisson.logpmf(y[1:length, None], rate(POINTS, y[: length - 1, None]))
    grid = grid_filter(
        np.r_[table, [np.nan * POINTS]], POINTS, phi=0.7, sigma=0.3, mean=1, smooth=False
    )
    joint = grid.predicted[-1] * stats.poisson.pmf(VALUES[:, None], rate(POINTS, y[length - 1]))
    ahead = joint @ stats.norm.pdf(POINTS, 0.3 + 0.7 * POINTS[:, None], 0.3) * 0.05
    means = rate(POINTS, VALUES[:60, None]).ravel()
    return joint.sum(axis=1), stats.poisson.pmf(VALUES[:, None], means) @ ahead[:60].ravel()


def endemic_epidemic(lag):
    return lambda signal: pm.Poisson.dist(pm.math.exp(signal) + 0.5 * lag)


LINEAR = {"initial": (1, 0.3 / np.sqrt(0.51))}
WAYS = {
    "family": (
        lambda lag: (AR(0.7, 0.3) + 1, endemic_epidemic(lag)),
        lambda x, y: np.exp(x) + y / 2,
    ),
    "offset": (
        lambda lag: (AR(0.7, 0.3) + 1 + 0.4 * pt.log1p(lag), families.Poisson()),
        lambda x, y: np.exp(x) * (1 + y) ** 0.4,
    ),
    "exposure of a nonlinear state": (
        lambda lag: (
            Nonlinear(lambda x, t: 0.3 + 0.7 * x, 0.3, **LINEAR),
            families.Poisson(exposure=(1 + lag) ** 0.4),
        ),
        lambda x, y: np.exp(x) * (1 + y) ** 0.4,
    ),
}


@pytest.mark.parametrize("is_sliced", [False, True])
@pytest.mark.parametrize("way", WAYS)
def test_lagged_counts_match_an_exact_sum_over_the_count_between(way, is_sliced):
    parts, rate = WAYS[way]

    def model(length):
        with pm.Model() as model:
            data = pm.Data("cases", COUNTS[1 - is_sliced : length])
            y, lag = (data[1:], data[:-1]) if is_sliced else (data, before(data, COUNTS[0]))
            signal, family = parts(lag)
            pmi.StateSpace("y", signal=signal, family=family, observed=y)
        return model

    options = {"draws": DRAWS, "random_seed": 1}
    scores = pmi.backtest({}, steps=2, start=3, model=model(12), **options)
    for length in range(5, 11):
        own, masses = scores.sel(origin=length - 2), np.array(two_steps_ahead(COUNTS, rate, length))
        y, noise = COUNTS[length : length + 2], [1e-6, 4 * own["sd"][1].item() / np.sqrt(DRAWS)]
        crps = ((masses.cumsum(axis=1) - (y[:, None] <= VALUES)) ** 2).sum(axis=1)
        assert (abs(own["mean"] - masses @ VALUES) < noise).all()
        assert (abs(own["crps"] - crps) < np.add(noise, 1e-3)).all()
        gaps = own["log_density"] - np.log(masses[[0, 1], y])
        assert (abs(gaps) < 1e-6 + 4 * own["log_density_se"]).all()
        assert own["log_density_se"][1] < 0.05
    ahead = pmi.forecast({}, 2, model=model(10), **options)
    assert (abs(ahead["mean"] - masses @ VALUES) < 4 * ahead["simulation_se"]).all()


def test_a_log_score_far_in_the_tail_is_as_good_as_one_that_needs_no_simulation(rng):
    """A lag with no weight changes nothing, but must be simulated."""
    y, scores = rng.poisson(400, 14), []
    y[11] = 1_100
    for lag in (lambda data: 0), (lambda data: 0 * before(data)):
        with pm.Model() as model:
            data = pm.Data("cases", y)
            signal = AR(0.9, 0.05) + 6 + lag(data)
            pmi.StateSpace("y", signal=signal, family=families.Poisson(), observed=data)
            scores.append(pmi.backtest({}, 3, start=7, random_seed=1)["log_density"])
    assert scores[0][1, 2] < -40
    np.testing.assert_allclose(*scores, atol=0.5)
    with model, pytest.warns(pmi.SimulationWarning, match="probably too low"):
        pmi.backtest({}, 3, start=7, draws=8, random_seed=1)


@pytest.mark.filterwarnings("ignore:too few draws.*log score")
@pytest.mark.parametrize("way", ["long lag", "running sum", "regressor", "step", "SDE"])
def test_origins_that_share_a_path_do_not_read_each_others_draws(rng, way):
    """The state hardly varies, so each forecast is a known recursion. The data are far from it."""
    y, weights = rng.normal(size=30), np.zeros((30, 30))
    with pm.Model():
        data, state = pm.Data("data", y), Level(1e-5, initial=(0, 1e-5))
        if way == "long lag":
            signal = state + 0.5 * before(data) + pt.concatenate([np.zeros(7), data[:-7]])
            weights = 0.5 * np.eye(30, k=-1) + np.eye(30, k=-7)
        elif way == "running sum":
            signal, weights = state + 0.2 * before(data).cumsum(), 0.2 * np.tri(30, k=-1)
        elif way == "regressor":
            signal = state + Regression(before(data), initial=(0.6, 1e-7))
            weights = 0.6 * np.eye(30, k=-1)
        elif way == "step":
            signal = Custom([[0.0]], [1.0], [[1e-5]], intercept=0.6 * data[:, None], initial=(0, 1))
            weights = 0.6 * np.eye(30, k=-1)
        else:
            state = SDE(
                lambda x, t: -(x**3), 1e-4, times=np.arange(30), initial=(0, 1e-4), substeps=2
            )
            signal, weights = state + 0.6 * before(data), 0.6 * np.eye(30, k=-1)
        pmi.StateSpace("y", signal=signal, family=families.Normal(0.3), observed=data)
        scores = pmi.backtest({}, steps=3, start=8, draws=1_000, random_seed=1)
    for origin in range(8, 27):
        path = y.copy()
        for t in range(origin + 1, origin + 4):
            path[t] = weights[t] @ path
        np.testing.assert_allclose(scores["mean"][origin - 8], path[origin + 1 : t + 1], atol=0.05)


def test_a_panels_units_read_each_others_simulated_counts(rng):
    y, mixing = rng.poisson(5, (10, 3)), np.array([[0.3, 0.4, 0], [0, 0.2, 0.5], [0.1, 0, 0.1]])
    with pm.Model():
        data = pm.Data("cases", y)
        pmi.StateSpace(
            "y",
            signal=AR(0, 0.2) + pm.Normal("mu"),
            family=endemic_epidemic(2 * before(data) @ mixing),
            observed=data,
            panel=True,
        )
        ahead = pmi.forecast([{"mu": 0.0}, {"mu": 1.0}], 3, units=[2, 0], random_seed=1)
        scores = pmi.backtest({"mu": 1.0}, 3, start=4, random_seed=1)

    def means(last, endemic):
        return np.array([last := endemic * np.exp(0.02) + last @ mixing for _ in range(3)])

    exact = means(y[-1], (1 + np.e) / 2)[:, [2, 0]]
    assert (abs(ahead["mean"] - exact) < 4 * ahead["simulation_se"]).all()
    np.testing.assert_allclose(scores["mean"][:3], [means(x, np.e) for x in y[4:7]], atol=0.3)


def test_returns_with_leverage_may_have_a_lagged_mean(rng):
    """They are the deviations of the plain model, plus a share of the return before."""
    y, options = rng.normal(size=12), {"draws": 20_000, "random_seed": 1}
    with pm.Model():
        data = pm.Data("returns", y)
        family = families.Volatility(mu=0.5 * before(data), leverage=-0.8)
        pmi.StateSpace("y", signal=AR(0.8, 0.5), family=family, observed=data)
        ahead = pmi.forecast({}, 2, **options)
    with pm.Model():
        family, deviations = families.Volatility(leverage=-0.8), y - 0.5 * np.r_[0, y[:-1]]
        pmi.StateSpace("y", signal=AR(0.8, 0.5), family=family, observed=deviations)
        plain = pmi.forecast({}, 2, **options)
    np.testing.assert_allclose(ahead["signal_mean"], plain["signal_mean"], atol=0.02)
    np.testing.assert_allclose(ahead["sd"][1], np.hypot(plain["sd"][0] / 2, plain["sd"][1]), 0.03)
    own, other = (
        np.corrcoef(x["paths"][:, 0], x["signal_paths"][:, 1])[0, 1] for x in (ahead, plain)
    )
    assert own == pytest.approx(other, abs=0.03)


def test_what_would_look_ahead_is_refused_or_warned_of(build, rng):
    y = rng.poisson(9, 30)
    with pm.Model():
        data = pm.Data("cases", y)
        family = endemic_epidemic(pt.roll(data, 1))
        pmi.StateSpace("y", signal=AR(0.7, 0.3), family=family, observed=data)
        for call in pmi.forecast, pmi.backtest:
            with pytest.raises(ValueError, match="read only lags"):
                call({}, 2)
    with pm.Model():
        data = pm.Data("cases", y)
        pmi.StateSpace(
            "y", signal=AR(0.7, 1) + before(data), family=families.Normal(1), observed=data
        )
        with pytest.raises(ValueError, match="as floats"):
            pmi.forecast({}, 2)
    model = build(AR(0.7, 0.3) + np.log1p(np.r_[0, y[:-1]]), families.Poisson(), y)
    pmi.backtest({}, 1, start=-3, model=model)
    with pytest.warns(pmi.SimulationWarning, match="look ahead: offset"):
        pmi.backtest({}, 2, start=-3, model=model)


def test_a_copy_of_the_lags_in_a_family_is_warned_of_and_a_long_table_is_refused():
    y = np.random.default_rng(0).poisson(5.0, 40).astype(float)

    def model(lag_of, **options):
        with pm.Model() as model:
            data = pm.Data("cases", y)
            family = lambda x: pm.Poisson.dist(pm.math.exp(x) + 0.3 * lag_of(data))  # noqa: E731
            pmi.StateSpace("y", signal=AR(0.7, 0.3), family=family, observed=data[1:], **options)
        return model

    with pytest.warns(pmi.SimulationWarning, match="look ahead: an array in family"):
        pmi.backtest({}, 2, start=-3, model=model(lambda _: y[:-1]))
    with pytest.raises(ValueError, match="pivot the data"):
        pmi.forecast({}, 1, model=model(lambda data: data[:-1], time=np.arange(39)))
