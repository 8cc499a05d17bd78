"""A long table has the likelihood of its wide form, of a grid filter and of a Gaussian vector."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from oracles.grid_filter import grid_filter
from scipy import stats

import pymc_is as pmi
from pymc_is import families as f
from pymc_is.inference.objective import Objective
from pymc_is.statespace.model.components import (
    AR,
    ARMA,
    SDE,
    Custom,
    Level,
    Nonlinear,
    Regression,
    Seasonal,
    Trend,
)

TIMES, COLUMNS = 30, 3
RNG = np.random.default_rng(5)
Y = np.where(RNG.random((TIMES, COLUMNS)) < 0.45, RNG.poisson(3, (TIMES, COLUMNS)) + 1.0, np.nan)
Y[0], Y[-1, 1], Y[8:12] = [2, 2, 5], 3, np.nan
X = RNG.uniform(0.5, 1.5, Y.shape)
ROWS = RNG.permutation(np.argwhere(~np.isnan(Y)))
T, J = ROWS.T
LAW = (np.arange(TIMES) > 14) * 1.0
exp = pm.math.exp

# Each takes a parameter a for each column, a shared one b, a regressor x, and a law by time.
SERIES = {
    "offsets": lambda a, b, x, law: (AR(b, 0.3) + a + b * x, f.Poisson(x)),
    "loadings": lambda a, b, x, law: (Level(b / 3) * a, f.NegativeBinomial(20 * a)),
    "gaussian": lambda a, b, x, law: (Trend(b, 0.1) + Seasonal(4, b / 5) + a, f.Normal(x * b)),
    "several": lambda a, b, x, law: (Trend(b / 5, 0.01) + Regression(law) + a, f.Poisson(x)),
    "replicates": lambda a, b, x, law: (ARMA([b, 0.1], 0.3, 0.3) + 1, f.Binomial(12)),
    "function": lambda a, b, x, law: (
        AR(b, 0.3),
        lambda s: pm.ZeroInflatedPoisson.dist(a, x * exp(s + b)),
    ),
    "on the grid": lambda a, b, x, law: (AR(b, 2.0) + 3, f.StudentT(3, a / 4)),
    "nonlinear": lambda a, b, x, law: (
        Nonlinear(lambda z, t: b * pm.math.tanh(z) + 0.3 * np.cos(t), 0.3, initial=(0, 1)) + a,
        f.Poisson(x),
    ),
    "diffusion": lambda a, b, x, law: (
        SDE(lambda z, t: b * (1 - z**3), 0.3, dt=0.5, substeps=2, initial=(1, 0.3)) * a,
        f.Poisson(),
    ),
}
# Here a is a unit's own parameter, and a_row is the same with a value for each observation.
PANELS = {
    "own": lambda a, a_row, b, x: (AR(a, a / 2) + a_row + b * x, f.Poisson(x)),
    "by row": lambda a, a_row, b, x: (Level(a_row / 3), f.NegativeBinomial(20 * a_row)),
    "several": lambda a, a_row, b, x: (AR(b, 0.2) + Regression(x, initial=(0, a)), f.Poisson()),
    "gaussian": lambda a, a_row, b, x: (Trend(a, b / 9), f.Normal(b * x)),
    "leverage": lambda a, a_row, b, x: (AR(a, b) + 1, f.Volatility(mu=3, leverage=-b)),
}


def parameters():
    return pm.Uniform("a", 0, 1, shape=COLUMNS), pm.Uniform("b", 0, 1)


def value_and_gradient(model):
    x = np.array([0.3, -0.4, 0.1, 0.2])
    value, gradient = Objective(model)(x)
    return np.append(value, gradient)


def check_gradient(model):
    objective, x = Objective(model), np.array([0.3, -0.4, 0.1, 0.2])
    steps = 1e-5 * np.eye(x.size)
    slopes = [(objective(x + h)[0] - objective(x - h)[0]) / 2e-5 for h in steps]
    assert objective(x)[1] == pytest.approx(slopes, rel=2e-4, abs=2e-5)


@pytest.mark.parametrize("case", SERIES)
def test_a_shuffled_long_table_equals_its_wide_form(case):
    with pm.Model() as wide:
        signal, family = SERIES[case](*parameters(), np.where(np.isnan(Y), np.nan, X), LAW)
        pmi.StateSpace("y", signal=signal, family=family, observed=Y)
    with pm.Model() as long:
        a, b = parameters()
        signal, family = SERIES[case](a[J], b, X[T, J], LAW[T])
        pmi.StateSpace("y", signal=signal, family=family, observed=Y[T, J], time=T + 1990)
    assert value_and_gradient(long) == pytest.approx(value_and_gradient(wide), abs=1e-8)
    check_gradient(long)


@pytest.mark.parametrize("case", PANELS)
def test_a_long_panel_equals_its_wide_form(case):
    with pm.Model() as wide:
        a, b = parameters()
        signal, family = PANELS[case](a, a, b, np.where(np.isnan(Y), np.nan, X))
        pmi.StateSpace("y", signal=signal, family=family, observed=Y, panel=True)
    with pm.Model() as long:
        a, b = parameters()
        signal, family = PANELS[case](a, a[J], b, X[T, J])
        days, names = pd.Timestamp("2020-02-20") + pd.to_timedelta(T, "D"), np.array([*"xyz"])[J]
        options = {"time": days, "step": "D", "unit": names}
        pmi.StateSpace("y", signal=signal, family=family, observed=Y[T, J], **options)
    assert value_and_gradient(long) == pytest.approx(value_and_gradient(wide), abs=1e-8)
    check_gradient(long)


def test_several_observations_at_a_time_match_a_grid_filter():
    points = np.linspace(-4, 6, 501)
    densities = np.nansum(stats.poisson.logpmf(Y[..., None], X[..., None] * np.exp(points)), axis=1)
    exact = grid_filter(densities, points, phi=0.8, sigma=0.4, mean=1.0, smooth=False)
    with pm.Model():
        family = f.Poisson(X[T, J])
        pmi.StateSpace("y", signal=AR(0.8, 0.4) + 1, family=family, observed=Y[T, J], time=T)
        found = pmi.loglik({}).value
    assert found == pytest.approx(exact.loglik, abs=1e-7)


def test_several_kinks_at_a_time_match_a_grid_filter_and_their_wide_form():
    y, points = Y + X, np.linspace(-3, 11, 4001)

    def exact(mean):
        densities = np.nansum(stats.laplace.logpdf(y[..., None], points, 0.5), axis=1)
        return grid_filter(densities, points, phi=0.7, sigma=0.8, mean=mean, smooth=False).loglik

    with pm.Model() as model:
        signal, family = AR(0.7, 0.8) + pm.Normal("mean"), lambda s: pm.Laplace.dist(s, 0.5)
        pmi.StateSpace("y", signal=signal, family=family, observed=y[T, J], time=T)
    value, (slope,) = Objective(model)(np.array([4.0]))
    assert value == pytest.approx(exact(4.0), abs=2e-4)
    assert slope == pytest.approx((exact(4.01) - exact(3.99)) / 0.02, abs=0.01)
    with pm.Model() as wide:
        pmi.StateSpace("y", signal=AR(0.7, 0.8) + pm.Normal("mean"), family=family, observed=y)
    assert Objective(wide)(np.array([4.0]))[0] == pytest.approx(value, abs=1e-8)


def visits():
    """Patients at their own times, two of them with two measurements at one visit."""
    rng = np.random.default_rng(2)
    patient = np.repeat([7, 3, 12, 5], [1, 6, 4, 9])
    years = rng.uniform(0, 5, patient.size)
    years[[3, 9]] = years[[2, 8]]
    columns = {"patient": patient, "years": years, "x": rng.normal(size=patient.size)}
    return pd.DataFrame(columns | {"y": rng.normal(size=patient.size)}).sample(
        frac=1, random_state=1
    )


def gaussian_loglik(table, speed, sigmas):
    total = 0.0
    for patient, own in table.groupby("patient"):
        gaps = abs(np.subtract.outer(*[own["years"].to_numpy()] * 2))
        covariance = sigmas[patient] ** 2 / (2 * speed) * np.exp(-speed * gaps)
        law = stats.multivariate_normal(0.4 * own["x"], covariance + 0.09 * np.eye(len(own)))
        total += law.logpdf(own["y"])
    return total


@pytest.mark.parametrize("dated", [False, True])
def test_patients_own_times_match_a_multivariate_normal(dated):
    table, sigmas = visits(), {12: 0.5, 3: 0.9, 99: 2.0, 7: 0.7, 5: 1.1}
    time = pd.Timestamp("2001-01-01") + table["years"] * pd.Timedelta(days=365.25)
    with pm.Model(coords={"patient": [*sigmas]}):
        state = SDE(lambda x, t: -0.6 * x, pm.HalfNormal("sigma", dims="patient"))
        pmi.StateSpace(
            "y",
            signal=state + 0.4 * table["x"].sort_index(ascending=False),
            family=f.Normal(0.3),
            observed=table["y"],
            time=time if dated else table["years"],
            unit=table["patient"],
        )
        found = pmi.loglik({"sigma": [*sigmas.values()]}).value
    assert found == pytest.approx(gaussian_loglik(table, 0.6, sigmas), abs=1e-7)


def test_a_wide_panel_takes_each_units_own_times():
    table = visits().drop_duplicates(["patient", "years"]).sort_values("years")
    wide = table.assign(visit=table.groupby("patient").cumcount()).pivot(
        index="visit", columns="patient"
    )
    with pm.Model():
        signal = SDE(lambda x, t: -0.6 * x, 0.8, times=wide["years"]) + 0.4 * wide["x"]
        pmi.StateSpace("y", signal=signal, family=f.Normal(0.3), observed=wide["y"], panel=True)
        found, ahead = pmi.loglik({}).value, pmi.forecast({}, 2, future={"offset": 0}, draws=4)
    assert found == pytest.approx(gaussian_loglik(table, 0.6, dict.fromkeys(range(13), 0.8)))
    assert np.isfinite(ahead["mean"]).all()


def test_a_step_that_changes_holds_until_the_next_row():
    phi = np.where(LAW, 0.9, 0.4)[:, None, None]
    held = phi[np.maximum.accumulate(np.arange(TIMES) * ~np.isnan(Y).all(axis=1))]

    def loglik(transition, **data):
        with pm.Model():
            signal = Custom(transition, [1.0], [0.3], initial=(1, 1))
            pmi.StateSpace("y", signal=signal, family=f.Poisson(), **data)
            return pmi.loglik({}).value

    assert loglik(phi[T], observed=Y[T, J], time=T) == pytest.approx(loglik(held, observed=Y))


@pytest.mark.parametrize("in_data", [False, True])
def test_an_argument_may_be_nan_where_nothing_is_observed(in_data):
    def model(x):
        with pm.Model() as model:
            a, b = parameters()
            x = pm.Data("x", np.ones(Y.shape)) if in_data else x
            noise = pm.math.sqrt(x**2 + b**2)
            pmi.StateSpace("y", signal=Level(a[0]) + a * x, family=f.Normal(noise), observed=Y)
        return model

    gaps = np.where(np.isnan(Y), np.nan, X)
    with_gaps, filled = model(gaps), model(X)
    for each, x in ((with_gaps, gaps), (filled, X)) if in_data else ():
        each["x"].set_value(x)
    assert value_and_gradient(with_gaps) == pytest.approx(value_and_gradient(filled), abs=1e-10)
    point = filled.initial_point()
    assert with_gaps.compile_dlogp()(point) == pytest.approx(filled.compile_dlogp()(point))
