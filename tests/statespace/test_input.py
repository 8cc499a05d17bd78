"""Input as people hold it, data that changes, and what is refused."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr

import pymc_is as pmi
from pymc_is.inference.likelihood import Likelihood
from pymc_is.inference.objective import Objective
from pymc_is.observations.families import (
    Bernoulli,
    Binomial,
    Gamma,
    Normal,
    Poisson,
    Volatility,
)
from pymc_is.statespace.model.components import (
    AR,
    Custom,
    Cycle,
    Level,
    Regression,
    Seasonal,
    Trend,
)

SIGNAL = AR(0.7, 0.3)
FORMS = {
    "list": list,
    "int": lambda y: y.astype("int16"),
    "bool": lambda y: y.astype(bool),
    "float32": lambda y: y.astype("float32"),
    "column": lambda y: y[:, None],
    "strided": lambda y: np.repeat(y, 2)[::2],
    "dates": lambda y: pd.Series(y, pd.date_range("2020", periods=len(y))),
    "frame": lambda y: pd.DataFrame({"a": y}),
    "polars": pl.Series,
    "xarray": xr.DataArray,
    "data": lambda y: pm.Data(f"data{len(pm.modelcontext(None).named_vars)}", y.astype("int32")),
    "data column": lambda y: pm.Data(f"data{len(pm.modelcontext(None).named_vars)}", y[:, None]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_result_of_a_clean_array(estimate, form):
    rng = np.random.default_rng(list(FORMS).index(form))
    y, x, offset = rng.integers(2, size=(3, rng.integers(8, 60))).astype(float)
    clean = estimate(Regression(x, initial=(0, 1)) + offset, Poisson(np.ones(len(y))), y)
    with pm.Model() as model:
        held = FORMS[form]
        signal = Regression(held(x), initial=(0, 1)) + held(offset)
        pmi.StateSpace(
            "y",
            signal=signal,
            family=Poisson(held(np.ones(len(y)))),
            observed=held(y),
            random_seed=0,
        )
    assert Likelihood(model)({}).value == pytest.approx(clean.value, abs=1e-9)


def test_every_way_to_mark_a_gap(estimate, rng):
    levels = pd.Series(rng.integers(0, 9, 30).cumsum())
    y = levels.diff().to_numpy()
    clean = estimate(SIGNAL, Poisson(), y).value
    for held in (
        levels.diff(),
        levels.astype("Int64").diff(),
        np.ma.masked_invalid(y),
        pl.Series(levels.values).diff(),
    ):
        assert estimate(SIGNAL, Poisson(), held).value == clean
    assert estimate(SIGNAL, Poisson(y * 0 + 1), y).value == clean


def test_set_data_follows_values_lengths_and_labels(estimate, rng):
    with pm.Model(coords={"day": range(20)}) as model:
        y, x = (
            pm.Data("counts", rng.poisson(2, 20) * 1.0, dims="day"),
            pm.Data("x", rng.normal(size=20)),
        )
        pmi.StateSpace(
            "y",
            signal=SIGNAL + Regression(x),
            family=Poisson(),
            observed=y,
            dims="day",
            random_seed=0,
        )
        objective = Objective(model)
        for length in (20, 45, 7):
            new = {"counts": rng.poisson(2, length) * 1.0, "x": rng.normal(size=length)}
            new["counts"][3] = np.nan
            pm.set_data(new, coords={"day": np.arange(length) + 100})
            with pm.Model(model=None):
                expected = estimate(SIGNAL + Regression(new["x"]), Poisson(), new["counts"]).value
            assert objective(np.zeros(0))[0] == pytest.approx(expected, abs=1e-9)
        assert list(pmi.smooth({}).time) == list(range(100, 107))
        pm.set_data({"counts": -np.ones(7)})
        with pytest.raises(ValueError, match="negative count"):
            objective(np.zeros(0))
        pm.set_data({"counts": np.ones(7), "x": np.ones(9)})
        with pytest.raises(ValueError, match="x and observed have different lengths"):
            objective(np.zeros(0))


def test_two_terms_keep_their_own_data_and_numbers(estimate, rng):
    first, second = rng.poisson(2, 30), rng.poisson(1, 50)
    with pm.Model() as model:
        pmi.StateSpace("a", signal=SIGNAL, family=Poisson(), observed=first, random_seed=1)
        pmi.StateSpace("b", signal=SIGNAL, family=Poisson(), observed=second, random_seed=2)
    apart = [
        estimate(SIGNAL, Poisson(), y, random_seed=k + 1).value
        for k, y in enumerate([first, second])
    ]
    assert Objective(model)(np.zeros(0))[0] == pytest.approx(sum(apart), abs=1e-9)
    assert pmi.smooth({}, name="b", model=model).sizes["time"] == 50


def test_one_observation_and_a_very_long_series(estimate, rng):
    assert estimate(Level(1.0, (0, 3)), Normal(4.0), [5.0]).value == pytest.approx(
        -0.5 - np.log(50 * np.pi) / 2
    )
    y = rng.normal(size=100_000)
    found = estimate(AR(0.9, 1e-3), Volatility(), y, draws=4)
    assert found.value == pytest.approx(-(y @ y + y.size * np.log(2 * np.pi)) / 2, abs=0.1)


ONES = np.ones(12)
DATES = pd.date_range("2020", periods=12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": [1, -1, 2]}, r"negative count \(-1 at position 1\)"),
        ({"y": [1, 0.5]}, "fractional count"),
        ({"y": [1, -2], "family": lambda x: pm.Poisson.dist(pm.math.exp(x))}, "negative count"),
        ({"y": [1, 4], "family": Binomial(3)}, "more successes than trials"),
        ({"y": [1, 2], "family": Bernoulli()}, "other than 0 or 1"),
        ({"y": [1, 0], "family": Gamma(1)}, "not positive"),
        ({"y": [1, 1], "family": Poisson([1, 0])}, "no exposure"),
        ({"y": [1, 1], "family": Poisson([1, np.nan])}, "exposure is missing"),
        ({"y": [1, np.inf]}, "infinite"),
        ({"y": [np.nan]}, "no values"),
        ({"y": ["1", "2"]}, "holds text"),
        ({"y": pd.Series(ONES, DATES[::-1])}, "unsorted dates"),
        ({"y": pd.Series(ONES, DATES[[0, *range(11)]])}, "repeated dates"),
        ({"signal": SIGNAL + np.ones(5)}, "offset has 5 rows and observed has 12"),
        ({"signal": Regression(np.ones((5, 2)))}, "regression has 5 rows"),
        ({"family": Poisson(np.ones(5))}, "exposure has 5 rows"),
        ({"family": lambda x: pm.Normal.dist(x, np.ones(5))}, "does not fit observed"),
        ({"y": np.ones((12, 2)), "signal": SIGNAL * [1, 2, 3]}, r"loadings has shape \(3,\)"),
        ({"family": [Poisson()] * 2}, "lists 2 families"),
        ({"signal": Level(0.1) + Trend(0.1, 0.1)}, "diffuse states of level and trend"),
        ({"signal": Level(0.1) + Regression(0 * ONES, name="law")}, "diffuse states of law:"),
        ({"signal": Seasonal(24)}, "diffuse states of seasonal"),
        ({"signal": Level(1, name="a") + AR(0, 1, name="a")}, "two components are named 'a'"),
        ({"signal": Trend(1, 1, initial=([0, 0, 0], 1))}, r"mean has shape \(3,\).* or \(2,\)"),
        ({"signal": Level([1, 2])}, "needs panel=True"),
        ({"signal": 1.0}, "signal must hold a component"),
        ({"family": Poisson}, "family must be a family"),
        ({"family": lambda x: x}, "must return pm.SomeDistribution"),
        ({"family": lambda x: pm.Normal.dist(x.cumsum())}, "element by element"),
        ({"method": "eis"}, "method must be one of"),
        ({"draws": 2}, "0 or at least 4"),
        ({"draws": 10**9}, "past the limit"),
        ({"signal": Seasonal(500), "y": np.ones(10**6)}, "GB of memory"),
    ],
)
def test_bad_models_are_refused_by_name(build, change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build(**({"signal": SIGNAL, "family": Poisson(), "y": ONES} | change))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Level(-1), "sigma is negative"),
        (lambda: Level(1, 5.0), r"initial must be \(mean, sd\)"),
        (lambda: Level(1, "stationary"), "not stationary"),
        (lambda: Seasonal(10_000), "past the limit of 512"),
        (lambda: Cycle(0, 1), "period is not positive"),
        (lambda: Custom(np.eye(2), [1], [1, 1]), "design has shape"),
        (lambda: Volatility(nu=2), "nu is out of range"),
        (lambda: SIGNAL * SIGNAL, "cannot be multiplied"),
    ],
)
def test_bad_parts_are_refused_by_name(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_results_that_cannot_fit_in_memory_are_refused(build):
    with pytest.raises(ValueError, match="lower draws"):
        pmi.smooth({}, model=build(SIGNAL, Poisson(), ONES), draws=10**11)
