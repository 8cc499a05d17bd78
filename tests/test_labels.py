"""Labelled inputs, in any order and from any library, give the same result or a refusal."""

import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from oracles import small_models as models

import pymc_is as pmi
from pymc_is import components, families
from pymc_is.reweighting.populations.sampling import check_population

RNG = np.random.default_rng(0)
WEEKS = pd.date_range("2024-01-07", periods=15, freq="W", name="week")
PAST, COMING = WEEKS[:12], WEEKS[12:]
PLACES = pd.Index(["north", "south", "east", "west"], name="place")
REGRESSORS = pd.Index(["price", "promo"], name="regressor")
PEOPLE = pd.Index([f"p{k}" for k in range(60)], name="person")


def table(*axes):
    values = RNG.uniform(0.5, 0.9, [len(axis) for axis in axes])
    return pd.Series(values, axes[0]) if len(axes) == 1 else pd.DataFrame(values, *axes)


def ahead(model, **future):
    result = pmi.forecast({}, 3, future=future, model=model, draws=4, random_seed=1)
    assert result.indexes["time"].equals(COMING)
    return np.append(
        result["mean"].sortby(list(result["mean"].dims)), pmi.loglik({}, model=model).value
    )


def several_series(y, X, drift, offset, loadings, design, sd, X_ahead, offset_ahead, sd_ahead):
    signal = components.Level(0.1) * loadings + components.Regression(X, drift, name="X") + offset
    signal += components.Custom(np.eye(2) / 2, design, np.ones(2))
    with pm.Model() as model:
        pmi.StateSpace("y", signal=signal, family=families.Normal(sd), observed=y)
    return ahead(model, X=X_ahead, offset=offset_ahead, sigma=sd_ahead)


def panel(y, phi, start, means, X, sd, X_ahead, sd_ahead):
    signal = components.AR(phi, 0.3) + means + components.Regression(X, name="X")
    signal += components.Level(0.1, initial=(start, 1))
    with pm.Model() as model:
        pmi.StateSpace("y", signal=signal, family=families.Normal(sd), observed=y, panel=True)
    return ahead(model, X=X_ahead, sigma=sd_ahead)


def counts(y, exposure, n, x, x_in_function):
    def law(signal):
        return pm.Poisson.dist(pm.math.exp(signal) * x_in_function)

    listed = [families.Poisson(exposure), families.Binomial((10 * n).round())]
    with pm.Model() as model:
        signal = components.AR(0.5, 0.3) + pm.Normal("b") * x
        for k, family in enumerate([*listed, law]):
            pmi.StateSpace(f"y{k}", signal=signal, family=family, observed=(4 * y).round())
    return pmi.loglik({"b": 1.0}, model=model).value


def diffusion(y, dose, wind, times, rate, dose_ahead, wind_ahead):
    def drift(x, t, z):
        return z["dose"] + z["wind"] - x * rate

    with pm.Model() as model:
        covariates = {"dose": dose, "wind": wind}
        pmi.Diffusion(
            "y", drift, lambda x, t, z: 0.1, observed=y, times=times, covariates=covariates
        )
    future = {"dose": dose_ahead, "wind": wind_ahead}
    result = pmi.forecast({}, 3, future=future, model=model, draws=4, random_seed=1)
    return np.append(result["mean"], pmi.loglik({}, model=model).value)


def diffusion_fit(y, dt, clusters):
    with pm.Model():
        s = pm.HalfNormal("s")
        pmi.Diffusion("y", lambda x, t: -x, lambda x, t: s, observed=y, dt=dt)
        return pmi.fit_ml(clusters=clusters).summary().to_numpy(float)


@cache
def banks():
    return (
        models.bank(lambda u: pd.Series(models.unit_loglik(u), PEOPLE)),
        models.bank(lambda u: pd.Series([u[0], u[0] > 0], ["level", "sign"], float), draws=2_000),
    )


def reweighted(y, weights, income, clusters):
    with pm.Model():
        population = pm.Normal.dist((pm.Normal("b") * income)[:, None], 1)
        pmi.Reweighted("y", population, banks()[0], observed=y, weights=weights)
        return pmi.fit_ml(clusters=clusters).summary().to_numpy(float)


def moments(y, instruments, weights, clusters):
    options = {"instruments": instruments, "weights": weights, "clusters": clusters}
    with pm.Model() as model:
        pmi.Moments("y", pm.Normal.dist(0.5, 1, shape=1), banks()[1], observed=y, **options)
    return pmi.loglik({}, model=model).value


class Case(NamedTuple):
    result: Callable
    inputs: dict
    #: The inputs that cannot be reordered, so that a refusal is right.
    fixed: tuple = ("y",)


# PyTensor takes no DataArray.
IN_EXPRESSIONS = {"x", "x_in_function", "rate", "income"}
GROUPS = pd.Series(np.arange(60) // 5, PEOPLE)
CASES = {
    "several series": Case(
        several_series,
        {"y": table(PAST, PLACES), "X": table(PAST, REGRESSORS), "drift": table(REGRESSORS)}
        | {"offset": table(PAST, PLACES), "loadings": table(PLACES), "sd": table(PAST, PLACES)}
        | {"design": table(PLACES, pd.RangeIndex(2)), "X_ahead": table(COMING, REGRESSORS)}
        | {"offset_ahead": table(COMING, PLACES), "sd_ahead": table(PLACES)},
    ),
    "panel": Case(
        panel,
        {"y": table(PAST, PLACES), "phi": table(PLACES), "start": table(PLACES)}
        | {"means": table(PLACES), "X": table(PAST, PLACES), "sd": table(PAST, PLACES)}
        | {"X_ahead": table(COMING, PLACES), "sd_ahead": table(COMING, PLACES)},
    ),
    "counts": Case(
        counts,
        {name: table(PAST) for name in ("y", "exposure", "n", "x", "x_in_function")},
        ("y", "x", "x_in_function"),
    ),
    "diffusion": Case(
        diffusion,
        {"y": table(PAST, PLACES), "dose": table(PAST, PLACES), "wind": table(PAST)}
        | {"times": pd.Series(np.arange(12.0), PAST), "rate": table(PLACES)}
        | {"dose_ahead": table(COMING, PLACES), "wind_ahead": table(COMING)},
    ),
    "diffusion's fit": Case(
        diffusion_fit,
        {"y": table(PAST), "dt": table(PAST[1:]), "clusters": pd.Series(np.arange(12) // 3, PAST)},
    ),
    "reweighted": Case(
        reweighted,
        {"y": pd.Series(models.UNITS, PEOPLE), "weights": table(PEOPLE)}
        | {"income": table(PEOPLE), "clusters": GROUPS},
        ("y", "income"),
    ),
    "moments": Case(
        moments,
        {"y": table(PEOPLE, pd.Index(["level", "sign"])), "weights": table(PEOPLE)}
        | {"instruments": table(PEOPLE, REGRESSORS), "clusters": GROUPS},
    ),
}


def shuffled(x, axis, rng):
    order = rng.permutation(x.shape[axis])
    return x.take(order[::-1] if (np.diff(order) > 0).all() else order, axis=axis)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_shuffling_any_input_changes_nothing_or_is_refused(case):
    rng, right = np.random.default_rng(1), case.result(**case.inputs)
    for name, x in case.inputs.items():
        for axis in range(x.ndim):
            if isinstance(x.axes[axis], pd.RangeIndex):
                continue
            other = shuffled(x, axis, rng)
            other = (
                xr.DataArray(other) if name not in IN_EXPRESSIONS and rng.random() < 0.3 else other
            )
            try:
                found = case.result(**case.inputs | {name: other})
            except ValueError as error:
                assert name in case.fixed and ("order" in str(error) or "sort" in str(error)), name
                continue
            if case.result is diffusion and name == "y":
                # The paths' random numbers go by position.
                found, wanted = found[-1], right[-1]
            else:
                wanted = right
            np.testing.assert_allclose(found, wanted, rtol=1e-6, err_msg=f"{name}, axis {axis}")


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_label_that_differs_is_named(case):
    for name, x in case.inputs.items():
        if name != "y":
            stray = "elsewhere" if isinstance(x.index[-1], str) else pd.Timestamp("2030-01-06")
            with pytest.raises(ValueError, match=r"elsewhere|2030-01-06"):
                case.result(**case.inputs | {name: x.rename({x.index[-1]: stray})})


Y, X = table(WEEKS), table(WEEKS, REGRESSORS)


def regression(y, past, coming):
    with pm.Model() as model:
        past = past() if callable(past) else past
        signal = components.Level(0.1) + components.Regression(past, name="X")
        pmi.StateSpace("y", signal=signal, family=families.Normal(0.1), observed=y)
    return pmi.forecast({}, 3, future={"X": coming}, model=model, draws=4)


@cache
def by_position():
    return regression(Y.values[:12], X.values[:12], X.values[12:])["mean"].values


def relabelled(labels, x):
    return x.set_axis(labels)


def in_polars(x):
    return pl.from_pandas(x.reset_index())


def in_data():
    pm.Model.get_context().add_coords({"week": PAST, "regressor": REGRESSORS})
    return pm.Data("X", X.values[:12], dims=("week", "regressor"))


TEXT, FILTERED = WEEKS.strftime("%Y-%m-%d"), 3 * np.arange(15) + 5
MONTH_ENDS = pd.date_range("2020", periods=15, freq="ME")
NESTED = pd.MultiIndex.from_product([range(2020, 2025), range(3)], names=["year", "term"])
ZONED = WEEKS.tz_localize("America/New_York")
SAME = {
    "spare rows": (Y[:12], X.reindex(WEEKS.union(WEEKS.shift(-1)))[::-1], X),
    "polars": (
        in_polars(Y[:12].rename("y")),
        in_polars(X[:12][::-1]),
        in_polars(X[12:].iloc[::-1, ::-1]),
    ),
    "text dates": (Y.set_axis(TEXT)[:12], X[:12][::-1], X.set_axis(TEXT)[12:][::-1]),
    "periods": (Y.to_period()[:12], X[:12][::-1], X[12:][::-1]),
    "another zone": (Y.set_axis(ZONED)[:12], *[X.set_axis(ZONED.tz_convert("UTC"))[::-1]] * 2),
    "month starts": (
        Y.set_axis(MONTH_ENDS)[:12],
        *[X.set_axis(MONTH_ENDS - pd.offsets.MonthBegin())[::-1]] * 2,
    ),
    "MultiIndex": (
        Y.set_axis(NESTED)[:12],
        X.set_axis(NESTED).swaplevel()[::-1],
        X.set_axis(NESTED)[12:],
    ),
    "a filter": (
        Y.set_axis(FILTERED)[:12],
        X.set_axis(FILTERED)[:12][::-1],
        X.set_axis(FILTERED + 9)[12:],
    ),
    "row numbers": (Y[:12], X.set_axis(FILTERED)[:12], X[12:].reset_index(drop=True)),
    "repeats in both": (Y.set_axis([1] * 15)[:12], X.set_axis([1] * 15)[:12], X.values[12:]),
    "pm.Data": (Y[:12], in_data, X[12:].iloc[::-1, ::-1]),
}
REFUSED = {
    "it lacks 2024-01-07, and has 2024-03-31 instead": (Y[:12], X[1:13], X[12:]),
    "it lacks 'promo', and has 'ads'": (Y[:12], X[:12], X[12:].rename(columns={"promo": "ads"})),
    "as the forecast is: it lacks 2024-03-31": (Y[:12], X[:12], X[:3]),
    "repeats the labels 2024-01-07": (Y[:12], X.iloc[[0, *range(12)]], X[12:]),
    "X has a missing value": (Y[:12], X.shift(), X[12:]),
    "X has unsorted dates": (Y.values[:12], X[:12][::-1], X[12:]),
    "different orders": (
        Y[:12].reset_index(drop=True),
        X[:12].reset_index(drop=True)[::-1],
        X[12:],
    ),
    "rows out of order": (
        Y.set_axis(FILTERED)[:12],
        X.set_axis(FILTERED)[:12],
        X.set_axis(FILTERED + 9)[12:][::-1],
    ),
    "no rows for the periods between 2024-01-28 and 2024-02-11": (Y[:13].drop(WEEKS[4]), X, X),
    "with .transpose": (xr.DataArray(Y[:2]), xr.DataArray(X[:2].T), X[2:5]),
}


@pytest.mark.parametrize("arguments", SAME.values(), ids=SAME)
def test_labels_match_however_they_are_held(arguments, tmp_path):
    result = regression(*arguments)
    np.testing.assert_allclose(result["mean"], by_position())
    result.to_netcdf(tmp_path / "forecast.nc")


@pytest.mark.parametrize("message", REFUSED)
def test_labels_that_cannot_match_are_refused(message):
    with pytest.raises(ValueError, match=message):
        regression(*REFUSED[message])


def test_columns_that_pm_data_has_dropped_are_pointed_out():
    with pytest.warns(UserWarning, match=r"taken in the order \['promo', 'price'\]"):
        regression(Y[:12], lambda: pm.Data("X", X[:12]), X.iloc[12:, ::-1])


def test_a_forecast_skips_the_holidays_that_its_inputs_skip():
    days = pd.bdate_range(end="2024-12-27", periods=16).drop(pd.Timestamp("2024-12-25"))
    result = regression(Y.set_axis(days)[:12], *[X.set_axis(days)] * 2)
    assert list(result.indexes["time"].day) == [24, 26, 27]
    np.testing.assert_allclose(result["mean"], by_position())


def test_coordinates_in_another_order_are_refused():
    y = table(PAST, PLACES)
    with pm.Model(coords={"place": sorted(PLACES)}):
        signal, options = components.AR(0.5, 1), {"family": families.Normal(1), "observed": y}
        with pytest.raises(ValueError, match=r"'mu' \(by coords\['place'\]\) in offset"):
            pmi.StateSpace("y", signal=signal + 2 * pm.Normal("mu", dims="place"), **options)
        with pytest.raises(ValueError, match=r"observed and coords\['place'\]"):
            pmi.StateSpace("y", signal=signal, dims=(None, "place"), **options)


def test_columns_may_differ_in_a_prefix():
    y, sd, found = table(PAST, PLACES), table(PAST, PLACES), []
    for each in (sd, sd.add_prefix("sd_").iloc[:, ::-1]):
        with pm.Model():
            pmi.StateSpace(
                "y", signal=components.AR(0.5, 1), family=families.Normal(each), observed=y
            )
            found.append(pmi.loglik({}).value)
    assert found[0] == found[1]


def longer(x):
    """Put a row before the others."""
    return pd.concat([x[:1].set_axis([PAST[0] - PAST.freq]), x])


EXPRESSIONS = {
    "product": lambda b, x: b * x,
    "function": lambda b, x: pm.math.exp(b * x),
    "dot": lambda b, x: pt.dot(x.to_frame().assign(one=1.0), pt.stack([b, b])),
    "matmul": lambda b, x: pt.stack([b, b]) @ x.to_frame().assign(one=1.0).T,
    "einsum": lambda b, x: pt.einsum("ij,j", x.to_frame().assign(one=1.0), pt.stack([b, b])),
    "slice": lambda b, x: (b * longer(x))[1:],
    "reversal": lambda b, x: (b * x[::-1])[::-1],
    "mask": lambda b, x: (b * longer(x))[np.arange(13) > 0],
    "column": lambda b, x: (b * x.to_frame().assign(one=1.0))[:, 0],
    "index": lambda b, x: pt.stack([b, -b])[(x > 0.7).astype(int)],
    "stack": lambda b, x: pt.stack([x, b * x], axis=1).sum(axis=1),
    "concatenation": lambda b, x: b * pt.concatenate([x[:5], x[5:]]),
    "reshape": lambda b, x: (b * x).reshape((-1, 1))[:, 0],
    "running sum": lambda b, x: pt.cumsum(b * x),
    "Deterministic": lambda b, x: pm.Deterministic("mu", b * x, dims="week"),
    "random variable": lambda b, x: pm.Normal("z", b * x, dims="week"),
    "pm.Data": lambda b, x: b * pm.Data("x", x, dims="own", infer_dims_and_coords=True),
}


def state_space_with(x):
    signal = components.AR(0.5, 0.3) + x
    pmi.StateSpace("y", signal=signal, family=families.Normal(1), observed=Y[:12])


def diffusion_with(x):
    options = {"observed": Y[:12], "dt": 1, "covariates": {"x": x}}
    pmi.Diffusion("y", lambda x, t, z: z["x"] - x, lambda x, t, z: 1, **options)


def population_with(x):
    population = pm.Normal.dist(x[:, None], 1)
    check_population(population, PAST, pm.modelcontext(None))


@pytest.mark.parametrize(
    ("term", "expression"),
    [
        (term, expression)
        for term in (state_space_with, diffusion_with, population_with)
        for expression in EXPRESSIONS
        if (term, expression) != (diffusion_with, "random variable")
    ],
)
def test_labels_are_checked_through_any_expression(term, expression):
    def build(x):
        with pm.Model(coords={"week": PAST}):
            b = pm.Data("b", 0.5) if term is diffusion_with else pm.Normal("b")
            term(EXPRESSIONS[expression](b, x))

    build(Y[:12])
    for other in (Y[:12].sample(frac=1, random_state=0), Y[1:13]):
        with pytest.raises(ValueError, match=r"different orders|not labelled as|unsorted"):
            build(other)


def test_spare_labels_that_cannot_be_followed_are_refused():
    with pm.Model(), pytest.raises(ValueError, match="hides which it takes"):
        state_space_with(pt.cumsum(Y)[1:13])


@pytest.mark.parametrize("write", [lambda b: Y * b, lambda b: X @ pt.stack([b, b])])
def test_pandas_refuses_a_tensor_on_its_right(write):
    """Were it to take one, it would hand PyTensor its values without their labels."""
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises((ValueError, TypeError, IndexError)),
    ):
        write(pt.scalar())


def test_a_lookup_or_a_lag_of_coordinates_is_the_users_own_choice():
    monthly = pd.Series([1.0, 2, 3], pd.date_range("2024", periods=3, freq="MS"))
    with pm.Model(coords={"all": WEEKS[:13]}):
        walk = pm.Normal("walk", dims="all")
        state_space_with(walk[1:] - walk[:-1] + pt.as_tensor(monthly)[PAST.month.values - 1])


@pytest.mark.parametrize("name", ["dt", "covariates"])
def test_a_diffusions_constant_tensors_are_checked(name):
    x = pt.as_tensor(Y[1:12][::-1] if name == "dt" else Y[:12][::-1])
    with pm.Model(), pytest.raises(ValueError, match="different orders"):
        if name == "dt":
            pmi.Diffusion("y", lambda x, t: -x, lambda x, t: 1, observed=Y[:12], dt=x)
        else:
            diffusion_with(x)


def test_the_components_of_a_vector_diffusion_are_checked():
    def build(matrix):
        with pm.Model():
            y = table(PAST, REGRESSORS)
            pmi.Diffusion("y", lambda x, t: -pt.dot(matrix, x), lambda x, t: 1, observed=y, dt=1)

    build(matrix := table(REGRESSORS, REGRESSORS))
    for other in (matrix.iloc[::-1], matrix.iloc[:, ::-1]):
        with pytest.raises(ValueError, match="in drift and observed have their labels in diff"):
            build(other)


def test_a_forecast_counts_steps_after_dates_that_pandas_cannot_continue():
    surveys = pd.to_datetime([f"{1990 + k // 2}-{(4, 9)[k % 2]}-01" for k in range(15)])
    y, x = Y.set_axis(surveys), X.set_axis(surveys)
    assert list(regression(y[:12], x[:12], X.values[12:]).indexes["time"]) == [12, 13, 14]
    result = regression(y[:12], x[:12], x[::-1])
    assert result.indexes["time"].equals(surveys[12:])
    np.testing.assert_allclose(result["mean"], by_position())


def test_labels_are_kept_if_pymc_is_imported_later():
    script = """
import sys, pymc_is
assert "pymc" not in sys.modules
import pandas, pymc
x = pymc.Normal.dist() * pandas.Series([1, 2], ["a", "b"])
assert list(x.owner.inputs[1].tag.labels[0]) == ["a", "b"]
"""
    subprocess.run([sys.executable, "-c", script], check=True)
