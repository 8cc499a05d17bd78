"""A panel is the sum of its units' separate terms, whatever is shared among them."""

import multiprocessing
import threading

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from oracles.grid_filter import grid_filter
from scipy import stats

import pymc_is as pmi
from pymc_is.inference.likelihood import Likelihood
from pymc_is.inference.objective import Objective
from pymc_is.observations import families as f
from pymc_is.running import chunks
from pymc_is.statespace.model.components import (
    AR,
    ARMA,
    SDE,
    Custom,
    Cycle,
    Level,
    Nonlinear,
    Regression,
    Seasonal,
    Trend,
)

TIMES, UNITS = 24, 4
RNG = np.random.default_rng(3)
Y = RNG.poisson(4, (TIMES, UNITS, 2)) + 1.0
Y[17:, 1] = Y[:5, 2] = Y[9:12, 0, 0] = np.nan
X = RNG.uniform(0.5, 1.5, (TIMES, UNITS, 2))
FACTOR, TURN = np.array([[1, 0], [0.5, 0.8]]), np.array([[1, 0.3], [-0.2, 0.6]])
stack, exp = pm.math.stack, pm.math.exp


def outer(a, matrix):
    return a[..., None, None] * matrix


# Each takes a parameter a with a value a unit, a shared one b, and regressors x. One unit's own
# term gets its part of each.
CASES = {
    "shared": lambda a, b, x: (AR(b, 0.3) + 1, f.Poisson()),
    "own everything": lambda a, b, x: (AR(a, a / 2) * a + a + b * x[..., 0], f.Poisson(x[..., 1])),
    "own family": lambda a, b, x: (Level(b / 3), f.NegativeBinomial(20 * a)),
    "binomial": lambda a, b, x: (Level(a / 3, (a, 2 * a)), f.Binomial(np.ceil(x[..., 0]) + 14)),
    "gamma": lambda a, b, x: (Regression(x[..., 0], a / 9), f.Gamma(9 * a * x[..., 1])),
    "student": lambda a, b, x: (AR(b, a) + 5, f.StudentT(9 * a, 4 * b)),
    "volatility": lambda a, b, x: (AR(a, b) + 1, f.Volatility(5 + a, mu=9 * a)),
    "skellam": lambda a, b, x: (AR(a, b) + 2, f.Skellam(a)),
    "function": lambda a, b, x: (
        AR(b, 0.3),
        lambda s: pm.ZeroInflatedPoisson.dist(a, x[..., 0] * exp(s + b)),
    ),
    "mixture": lambda a, b, x: (
        AR(b, 0.3) + 5,
        lambda s: pm.NormalMixture.dist([0.8, 0.2], s[..., None], stack([3 * a, 6 * a], axis=-1)),
    ),
    "lags": lambda a, b, x: (ARMA(stack([a, -a * b], -1), a[..., None], a) + 5, f.Normal(b + 1)),
    "structural": lambda a, b, x: (
        Trend(a, b / 9)
        + Seasonal(3, a)
        + Cycle(9 * a, b, a)
        + Regression(x, a[..., None] * [1, 2]),
        f.Normal(a * x[..., 0]),
    ),
    "custom": lambda a, b, x: (
        Custom(outer(a, TURN), x, outer(a, FACTOR), intercept=b * x, initial="stationary"),
        f.Normal(2),
    ),
    "several states": lambda a, b, x: (Level(a / 9) + AR(b, 0.2), f.Poisson()),
    "series": lambda a, b, x: (AR(b, a / 2) * [1, 0.5] + a[..., None] * [1, 2], f.Poisson(x)),
    "series listed": lambda a, b, x: (AR(a, b) + 1, [f.Poisson(x[..., 0]), f.Gamma(9 * a)]),
    "series function": lambda a, b, x: (
        AR(a, b),
        lambda s: pm.NegativeBinomial.dist(exp(s) * x, 9 * a[..., None]),
    ),
    "series correlated": lambda a, b, x: (
        AR(outer(a, [[1], [0.5]]), outer(a, FACTOR)) + Level(b * FACTOR),
        f.Normal(2),
    ),
}


def model_of(case, unit=slice(None), **options):
    y = Y if case.startswith("series") else Y[..., 0]
    with pm.Model() as model:
        a, b = pm.Normal("a", shape=UNITS), pm.Normal("b")
        signal, family = CASES[case](a[unit], b, X[:, unit])
        is_panel = unit == slice(None)
        pmi.StateSpace(
            "y", signal=signal, family=family, observed=y[:, unit], panel=is_panel, **options
        )
    return model


PARAMS = {"a": np.array([0.4, 0.7, 0.5, 0.6]), "b": 0.45}
VECTOR = np.append(*PARAMS.values())


@pytest.mark.parametrize("case", CASES)
def test_a_panel_is_the_sum_of_its_units(case):
    model = model_of(case)
    objective = Objective(model)
    value, gradient = objective(VECTOR)
    values, gradients = zip(
        *(Objective(model_of(case, k))(VECTOR) for k in range(UNITS)), strict=True
    )
    assert np.isfinite(value)
    assert value == pytest.approx(sum(values), abs=1e-10)
    np.testing.assert_allclose(gradient, sum(gradients), atol=1e-8)
    step = 1e-5 * np.array([1, -2, 1.5, 1, -1])
    change = objective(VECTOR + step)[0] - objective(VECTOR - step)[0]
    assert gradient @ step == pytest.approx(change / 2, rel=1e-4)
    assert Likelihood(model)(PARAMS).value == pytest.approx(value, abs=1e-9)
    assert all(piece.is_taped for piece in objective._pieces)


def test_a_panel_matches_grid_filters():
    a, b = PARAMS.values()
    points, total = np.linspace(-4, 4, 400), 0.0
    for k in range(UNITS):
        rate = X[:, k, 1:] * np.exp(a[k] * (points + 1) + b * X[:, k, :1])
        density = stats.poisson.logpmf(Y[:, k, :1], rate)
        total += grid_filter(density, points, phi=a[k], sigma=a[k] / 2, smooth=False).loglik
    found = pmi.loglik(PARAMS, model=model_of("own everything"))
    assert found.value == pytest.approx(total, abs=1e-6)
    assert found.se < 1e-4


@pytest.mark.parametrize("case", ["own family", "function", "series correlated"])
def test_results_are_each_units_own(case):
    def results(model, **options):
        options |= {"model": model, "draws": 20}
        calls = [pmi.smooth(PARAMS, filtered=x, **options) for x in (False, True)]
        calls.append(pmi.residuals(PARAMS, **options)[["signal_mean", "signal_sd", "log_density"]])
        return calls if case == "function" else [*calls, pmi.forecast(PARAMS, 3, **options)]

    for panel, single in zip(
        results(model_of(case), units=[2, 1]), results(model_of(case, 1)), strict=True
    ):
        assert list(panel.unit) == [2, 1]
        assert panel.signal_mean.dims[:2] == ("time", "unit")
        for key in "signal_mean", "signal_sd":
            np.testing.assert_allclose(panel[key].sel(unit=1), single[key], atol=1e-9)


def labelled_model(**options):
    years, names = pd.period_range("2001", periods=TIMES, freq="Y"), ["d", "b", "c", "a"]
    with pm.Model(coords={"place": names}) as model:
        mu, people = pm.Normal("mu", 1, 1, dims="place"), pm.Data("people", X[..., 0])
        pmi.StateSpace(
            "y",
            signal=AR(0.6, pm.LogNormal("sigma", -1.5, 0.2)) + mu,
            family=f.Poisson(people),
            observed=pd.DataFrame(Y[..., 0], years, names),
            panel=True,
            **options,
        )
    return model


def test_forecasts_carry_labels_and_take_future_rows_by_unit():
    mu, coming = np.arange(4.0) / 2, np.array([1.0, 2, 3, 4])
    with labelled_model():
        ahead = pmi.forecast({"mu": mu, "sigma": 0.2}, 60, future={"people": coming}, draws=9)
        with pytest.raises(ValueError, match="each of the 4 steps, or one row"):
            pmi.forecast({"mu": mu, "sigma": 0.2}, 4, future={"people": coming})
        rising = pmi.forecast({"mu": mu, "sigma": 1e-6}, 4, future={"people": coming[:, None]})
        np.testing.assert_allclose(rising["mean"], np.outer(coming, np.exp(mu)), rtol=1e-4)
        with pytest.raises(ValueError, match="there is no unit e: observed has units d, b, c"):
            pmi.smooth({"mu": mu, "sigma": 0.2}, units="e")
    assert list(ahead.unit) == ["d", "b", "c", "a"]
    assert ahead.paths.dims == ("draw", "time", "unit")
    assert ahead.get_index("time")[0].year == 2025
    np.testing.assert_allclose(ahead["mean"][-1], coming * np.exp(mu + 0.02 / 0.64), rtol=1e-4)


def test_units_at_irregular_times_are_forecast_and_chosen_by_a_level_of_their_labels(build):
    labels = pd.MultiIndex.from_product([["north", "south"], [1, 2]])
    times, levels = np.arange(TIMES) ** 1.5, np.array([1.0, 2, 3, 4])
    state = SDE(lambda x, t: levels - x, lambda x, t: 0.3, times=times, initial=(1, 1))
    model = build(state, f.Poisson(), pd.DataFrame(Y[..., 0], columns=labels), panel=True)
    ahead = pmi.forecast({}, 1, future={"times": [500]}, units="south", draws=9, model=model)
    assert list(ahead.unit) == ["south, 1", "south, 2"]
    np.testing.assert_allclose(ahead.signal_mean[0], [3, 4], atol=1e-6)


def test_random_effects_are_integrated_out(estimate):
    effects, points = np.linspace(-2, 4, 61), np.linspace(-2.5, 2.5, 60)
    total = 0.0
    for y in Y[..., 0].T:
        densities = (stats.poisson.logpmf(y[:, None], np.exp(points + x)) for x in effects)
        logs = [grid_filter(x, points, phi=0.5, sigma=0.3, smooth=False).loglik for x in densities]
        total += np.log(0.1 * np.exp(logs) @ stats.norm.pdf(effects, 1, 0.5))
    found = estimate(AR(0.5, 0.3) + Level(0, (1, 0.5)), f.Poisson(), Y[..., 0], panel=True)
    assert abs(found.value - total) < min(1e-3, found.se)


def test_a_posterior_is_scored_by_observation_and_by_unit():
    with labelled_model() as model:
        idata = pmi.sample_importance(draws=300, random_seed=0, progressbar=False)
        idata = idata.isel(draw=slice(5))
        by_unit = pmi.loglik_by_unit(idata).log_likelihood["y"]
        pointwise = pmi.leave_one_out(idata, random_seed=0).log_likelihood["y"]
        one_step = pm.compute_log_likelihood(idata, progressbar=False).log_likelihood["y"]
    first = {key: idata.posterior[key].values[0, 0] for key in ("mu", "sigma")}
    points, left_out = np.linspace(-3, 3, 600), np.empty((TIMES, UNITS))
    for k, unit in enumerate("dbca"):
        density = stats.poisson.logpmf(Y[:, k, :1], X[:, k, :1] * np.exp(points + first["mu"][k]))
        grid = grid_filter(density, points, phi=0.6, sigma=first["sigma"])
        assert by_unit.sel(unit=unit)[0, 0] == pytest.approx(grid.loglik, abs=1e-6)
        left_out[:, k] = grid.left_out
    units = np.nonzero(~np.isnan(Y[..., 0]))[1]
    np.testing.assert_allclose(np.bincount(units, one_step[0, 0]), by_unit[0, 0], atol=1e-6)
    np.testing.assert_allclose(pointwise[0, 0], left_out[~np.isnan(Y[..., 0])], atol=1e-5)
    assert set(pmi.diagnose(idata, model=model).worst["at"]) <= set("abcd")


def test_predictive_draws_give_each_unit_its_own_path_and_parameters():
    sigma, y = np.tile([0.5, 2.0], 300), np.zeros((3, 600))
    with pm.Model():
        variable = pmi.StateSpace(
            "y", signal=AR(0.8, sigma) + 3 * sigma, family=f.Normal(sigma), observed=y, panel=True
        )
    draws = np.hstack(pm.draw(variable, 3, random_seed=0, mode="FAST_COMPILE") / sigma) - 3
    expected = 0.8 ** abs(np.arange(3) - np.arange(3)[:, None]) / 0.36 + np.eye(3)
    np.testing.assert_allclose(draws @ draws.T / 1800, expected, rtol=0.15)


@pytest.mark.parametrize("kind", ["closed forms", "tabulated"])
def test_draws_and_forecasts_keep_units_and_series_in_their_places(kind):
    """With almost no noise, a draw is its mean."""
    means = y = np.arange(24.0).reshape(4, 3, 2)

    def custom(signal):
        def logp(value, mu):
            return pm.logp(pm.Normal.dist(mu, 0.01), value)

        def random(mu, rng, size):
            return rng.normal(mu, 0.01, size)

        return pm.CustomDist.dist(signal + shift, logp=logp, random=random)

    with pm.Model() as model:
        shift = pm.Data("shift", means[..., 0] - means[0, :, 0])
        first = custom if kind == "tabulated" else lambda s: pm.Normal.dist(s + shift, 0.01)
        signal = Level(0.001) * [1, 0] + pm.Data("known", means * [0, 1])
        family = [first, f.Normal(0.01)]
        variable = pmi.StateSpace("y", signal=signal, family=family, observed=y, panel=True)
    np.testing.assert_allclose(pm.draw(variable, mode="FAST_COMPILE", random_seed=0), y, atol=0.1)
    future = {"shift": [10, 20, 30], "known": means[1] * [0, 1]}
    ahead = pmi.forecast({}, 2, future=future, draws=4, model=model, random_seed=0)
    np.testing.assert_allclose(ahead.paths[0, 1], [[10, 7], [22, 9], [34, 11]], atol=0.1)


def test_importance_samplers_give_each_unit_its_own_draws():
    y, found = np.tile(Y[:, :1, 1], 200), {}
    for method in "auto", "nais":
        with pm.Model() as model:
            options = {"observed": y, "panel": True, "method": method, "random_seed": 0}
            pmi.StateSpace("y", signal=AR(0.5, 0.5) + 1, family=f.Poisson(), **options)
        found[method] = Likelihood(model)({})
    term, point = Likelihood(model).terms[0].term, Likelihood(model).at({}).arguments[0]
    values = term.estimator.values(*term.assembly.numeric(*point))
    assert values.sum() == pytest.approx(found["nais"].value, abs=1e-8)
    assert found["nais"].se == pytest.approx(values.std() * np.sqrt(200), rel=0.3)
    assert abs(found["nais"].value - found["auto"].value) < 4 * found["nais"].se


def test_the_data_may_change_their_length_and_their_number_of_units():
    with pm.Model() as model:
        y, people = pm.Data("counts", np.nan_to_num(Y[..., 0])), pm.Data("people", X[0, :, 0])
        pmi.StateSpace("y", signal=Level(0.2), family=f.Poisson(people), observed=y, panel=True)
        objective = Objective(model)
        objective(np.zeros(0))
        pm.set_data({"counts": Y[:20, :3, 0]})
        with pytest.raises(ValueError, match="different numbers of units"):
            objective(np.zeros(0))
        pm.set_data({"people": X[0, :3, 0]})
    with pm.Model() as fresh:
        options = {"family": f.Poisson(X[0, :3, 0]), "observed": Y[:20, :3, 0], "panel": True}
        pmi.StateSpace("y", signal=Level(0.2), **options)
    assert objective(np.zeros(0))[0] == pytest.approx(Objective(fresh)(np.zeros(0))[0], 1e-13)


def test_any_number_of_threads_gives_the_same_result(rng):
    y, x, found = rng.poisson(2, (50, 1500)), rng.normal(0, 0.1, 1501), []
    for cores in 1, 3:
        with pm.Model() as model:
            signal = AR(pm.Normal("phi"), 0.3) + pm.Normal("mu", shape=1500)
            pmi.StateSpace(
                "y", signal=signal, family=f.Poisson(), observed=y, panel=True, cores=cores
            )
        found.append(np.append(*Objective(model)(x)))
    assert np.isfinite(found).all()
    np.testing.assert_array_equal(*found)


def test_only_the_main_thread_of_the_main_process_starts_others(monkeypatch):
    def count_threads(barrier=None):
        seen = set()

        def note(chunk):
            seen.add(threading.get_ident())
            if barrier and chunk.start < 3:
                barrier.wait(30)

        chunks.in_chunks(note, 50, 1, 3)
        return len(seen)

    assert count_threads(threading.Barrier(3)) == 3
    monkeypatch.setattr(chunks, "ThreadPoolExecutor", None)
    counts = []
    (chain := threading.Thread(target=lambda: counts.append(count_threads()))).start()
    chain.join()
    monkeypatch.setattr(multiprocessing, "parent_process", object)
    assert [*counts, count_threads()] == [1, 1]


SQUARE, TABLE, BASE = np.ones((4, 4)), Y[..., 0], AR(0.5, 0.3)


@pytest.mark.parametrize(
    ("signal", "family", "y", "message"),
    [
        (BASE + np.ones(4), f.Poisson(), SQUARE, r"\[:, None\] for time, or \[None, :\] for units"),
        (BASE, f.Poisson(np.ones(4)), SQUARE, "exposure .* more than one of observed's axes"),
        (BASE * [1, 2], f.Poisson(), Y[:, :2], r"\[None, None, :\] for series"),
        (BASE + np.ones((4, 24)), f.Poisson(), TABLE, r"\(time, units\), in that order"),
        (AR(0.5, np.ones(3)), f.Poisson(), TABLE, "first axis for the 4 units"),
        (Level(np.eye(4)), f.Poisson(), TABLE, "units of a panel are independent"),
        (Trend(1, 1, initial=([0, 0], 1)), f.Poisson(), TABLE[:, :2], "that of the 2 units or not"),
        (AR([0.5, 1, 0.5, 0.5], 1), f.Poisson(), TABLE, "not stationary in every unit"),
        (Level(1), f.Poisson(), TABLE * [1, 1, 0, 1], "for unit 2, the likelihood is infinite"),
        (Level(1), f.Poisson(), TABLE * [1, np.nan, 1, 1], "for unit 1, the data cannot identify"),
        (BASE, f.Poisson(), TABLE * [1, 1, 1, -1], r"negative count .* position \(0, 3\)"),
        (BASE, lambda s: pm.Normal.dist(s, np.ones(24)), TABLE, r"x\[:, None\] for a vector"),
        (BASE, lambda s: pm.Normal.dist(s + np.arange(4)), SQUARE, "along time or units"),
        (
            Nonlinear(lambda x, t: x * X[:, 0, 0], 1, initial=(0, 1)),
            f.Poisson(),
            TABLE,
            "mean uses",
        ),
        (BASE, f.Poisson(), TABLE[:, 0], r"with panel=True \(time, units\)"),
    ],
)
def test_refusals(build, signal, family, y, message):
    with pytest.raises(ValueError, match=message):
        build(signal, family, y, panel=True)


@pytest.mark.parametrize("shape", [(-1, 1), (1, -1)])
def test_a_square_panel_takes_a_vector_that_says_its_axis(estimate, shape):
    x, y = np.arange(4.0), Y[5:9, :, 0]
    expected = estimate(BASE + x.reshape(shape), f.Normal(1), y, panel=True).value
    with pm.Model() as model:
        shift = pm.Data("x", x).reshape(shape)
        pmi.StateSpace(
            "y", signal=BASE, family=lambda s: pm.Normal.dist(s + shift), observed=y, panel=True
        )
    assert Likelihood(model)({}).value == pytest.approx(expected, abs=1e-6)


def test_a_unit_without_data_adds_nothing_and_one_out_of_range_is_impossible(estimate):
    whole = estimate(BASE, f.Poisson(), TABLE * [1, 1, 1, np.nan], panel=True)
    assert whole.value == pytest.approx(estimate(BASE, f.Poisson(), TABLE[:, :3], panel=True).value)
    model = model_of("own everything")
    assert Objective(model)(VECTOR * [1, 1, 3, 1, 1])[0] == -np.inf
    assert pmi.loglik(PARAMS | {"a": [0.5, 0.5, -0.5, 0.5]}, model=model).value == -np.inf


def test_plots_show_the_unit_asked_for():
    params = {"mu": np.ones(4), "sigma": 0.2}
    with labelled_model():
        smoothed, residuals = pmi.smooth(params, draws=20), pmi.residuals(params, units="c")
    ax = pmi.plots.signal(smoothed, unit="c", observed=True)
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), Y[:, 2, 0])
    drawn = pmi.plots.residuals(residuals)[0].lines[0].get_ydata()
    np.testing.assert_array_equal(drawn, residuals.residual[:, 0])
    with pytest.raises(ValueError, match="pass unit="):
        pmi.plots.signal(smoothed)
