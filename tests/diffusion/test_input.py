"""Input as people hold it gives the result of a clean array; bad input is told what to mend."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from oracles import diffusions

import pymc_is as pmi

OU = {"a": 2.0, "b": -0.5, "s": 3.0}
DATES = pd.date_range("2020-01-01", periods=12, freq="MS")
WHOLE = np.random.default_rng(0).integers(0, 9, 12).astype(float)
GAPPY = np.where(np.isin(np.arange(12), [0, 4, 5]), np.nan, WHOLE)


def value(ou, observed, **options):
    return ou(observed, **({} if "times" in options else {"dt": 1}) | options).estimate(OU).value


def test_complete_series(ou):
    clean = value(ou, WHOLE)
    for observed in [
        WHOLE.astype(int).tolist(),
        WHOLE.astype(np.float32),
        WHOLE[:, None],
        np.repeat(WHOLE, 2)[::2],
        pd.Series(WHOLE, DATES),
        pd.DataFrame({"x": WHOLE}, DATES.to_period()),
        pl.Series(WHOLE),
        xr.DataArray(WHOLE, {"time": DATES}),
    ]:
        assert value(ou, observed) == clean
    assert value(ou, WHOLE.astype(np.int32), data=["observed"]) == clean
    assert value(ou, WHOLE[:, None], data=["observed"]) == clean
    assert value(ou, WHOLE > 4) == value(ou, 1.0 * (WHOLE > 4))


def test_a_gap_is_a_longer_transition(ou):
    seen = ~np.isnan(GAPPY)
    clean = value(ou, WHOLE[seen], times=np.flatnonzero(seen))
    for observed in [
        GAPPY,
        np.ma.masked_array(WHOLE, ~seen),
        pd.Series(GAPPY).astype("Int64"),
        pl.Series(GAPPY, nan_to_null=True),
    ]:
        assert value(ou, observed) == clean


def test_ways_to_give_the_times(ou):
    years = np.array((DATES - DATES[0]).days) / 365.25
    clean = value(ou, WHOLE, times=years)
    for times in [DATES, DATES.to_period(), list(DATES.date), pl.Series(DATES), DATES - DATES[0]]:
        assert value(ou, WHOLE, times=times) == pytest.approx(clean, rel=1e-12)
    for dt in [np.diff(years), pd.Series(years).diff(), DATES.to_series().diff()]:
        assert value(ou, WHOLE, dt=dt) == pytest.approx(clean, rel=1e-12)
    assert value(ou, WHOLE, dt=pd.Timedelta(days=365.25)) == value(ou, WHOLE)


@pytest.mark.parametrize("clock", ["dt", "times"])
def test_set_data_follows_any_length(ou, clock):
    rng = np.random.default_rng(1)

    def data(n):
        steps = rng.uniform(0.1, 1, n)
        return rng.normal(4, 2, n), steps[1:] if clock == "dt" else np.cumsum(steps)

    x, when = data(10)
    model = ou(x, data=["observed", clock], **{clock: when})
    for n in rng.integers(2, 60, size=2):
        x, when = data(n)
        pm.set_data({"observed": x, clock: when}, model=model.model)
        assert model.pointwise(OU).sum() == pytest.approx(value(ou, x, **{clock: when}), rel=1e-12)
    pm.set_data({"observed": np.zeros(70)}, model=model.model)
    with pytest.raises(ValueError, match="set them together"):
        model.estimate(OU)


def test_set_data_follows_the_number_of_paths_and_is_checked(gcir):
    params, x = {"a": 1, "b": -1, "s": 1, "p": 0.5}, np.random.default_rng(2).uniform(1, 2, (9, 5))
    model = gcir(x[:4, :2], data=["observed"])
    pm.set_data({"observed": x}, model=model.model)
    np.testing.assert_array_equal(model.pointwise(params), gcir(x).pointwise(params))
    pm.set_data({"observed": -x}, model=model.model)
    with pytest.raises(ValueError, match="outside lower and upper"):
        model.estimate(params)


def test_two_terms_keep_their_own_data_and_numbers():
    series = {"u": WHOLE, "v": WHOLE, "w": WHOLE[::-1]}
    with pm.Model() as model:
        for name, x in series.items():
            pmi.Diffusion(name, lambda x, t: 2 - x / 2, lambda x, t: 3, dt=1, observed=x, draws=100)
    parts = dict(zip(series, model.logp(sum=False), strict=True))
    values = {name: part.eval(mode="FAST_COMPILE") for name, part in parts.items()}
    assert (values["u"] != values["v"]).all()
    for name, x in series.items():
        np.testing.assert_allclose(values[name], diffusions.ou_logpdf(x, 1, 2, -0.5, 3), atol=0.2)


def test_a_long_series_does_not_underflow(ou):
    x = np.random.default_rng(3).normal(4, 0.3, 50_000)
    exact = diffusions.ou_logpdf(x, 0.01, *OU.values()).sum()
    assert value(ou, x, dt=0.01, substeps=2, draws=4) == pytest.approx(exact, abs=1)


PAIRS = np.column_stack([WHOLE, WHOLE])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"observed": None}, TypeError, "observed is required"),
        ({"observed": ["1", "2"]}, TypeError, "observed holds text"),
        ({"observed": [1.0]}, ValueError, "at least two times"),
        ({"observed": [1, np.nan]}, ValueError, "no transition"),
        ({"observed": [1, np.inf]}, ValueError, "observed has an infinite"),
        ({"observed": pd.Series(WHOLE, DATES[::-1])}, ValueError, "unsorted dates"),
        ({"observed": pd.Series(WHOLE, DATES[:6].repeat(2))}, ValueError, "repeated dates"),
        ({"dt": None}, TypeError, "either dt"),
        ({"times": WHOLE}, TypeError, "either dt"),
        ({"dt": 0}, ValueError, "dt is not positive"),
        ({"dt": WHOLE + 1}, ValueError, "11 intervals"),
        ({"dt": None, "times": -np.arange(12)}, ValueError, "times is unsorted"),
        ({"dt": None, "times": np.arange(12) // 2}, ValueError, "times has a repeated"),
        ({"dt": None, "times": DATES[1:]}, ValueError, "times has 11 entries"),
        ({"dt": pm.HalfNormal.dist()}, TypeError, "dt must be data"),
        ({"lower": 3}, ValueError, "below lower"),
        ({"upper": 3}, ValueError, "above upper"),
        ({"lower": 9, "upper": 0}, ValueError, "lower is not below upper"),
        ({"lower": [0, 0]}, ValueError, "lower has 2 values"),
        ({"lower": pt.dscalar()}, TypeError, "lower must be a fixed number"),
        ({"bridge": "milstein"}, ValueError, "bridge must be one of"),
        ({"extrapolate": "no"}, TypeError, "extrapolate must be"),
        ({"draws": 2.5}, TypeError, "draws must be a whole"),
        ({"draws": 0}, ValueError, "draws must be at least"),
        ({"draws": 10**7}, ValueError, "draws=.* past the limit"),
        ({"substeps": 10**4}, ValueError, "substeps=.* past the limit"),
        ({"observed": np.ones(999), "draws": 10**6, "substeps": 999}, ValueError, "past the limit"),
        ({"drift": 0.5}, TypeError, "drift must be a function"),
        ({"drift": lambda x: x}, TypeError, "both arguments"),
        ({"drift": lambda x, t: 1 if x > 0 else 0}, TypeError, "pt.switch"),
        ({"drift": lambda x, t: x * WHOLE}, ValueError, "drift gives shape"),
        ({"observed": PAIRS, "diffusion": lambda x, t: np.ones((2, 1))}, ValueError, "2 columns"),
        ({"observed": PAIRS, "diffusion": lambda x, t: np.ones(3)}, ValueError, "length 3"),
        ({"observed": np.ones((2, 50)), "drift": lambda x, t: x[::-1]}, ValueError, "limit is 12"),
        (
            {"observed": np.column_stack([WHOLE, GAPPY]), "drift": lambda x, t: x[::-1]},
            ValueError,
            "partly missing",
        ),
    ],
)
def test_bad_input(options, error, message):
    good = {"drift": lambda x, t: -x, "diffusion": lambda x, t: 1, "dt": 1, "observed": WHOLE}
    with pm.Model() as model, pytest.raises(error, match=message):
        pmi.Diffusion("x", **good | options)
    assert not model.named_vars


def test_a_component_without_noise_is_named_as_the_cause():
    with pm.Model():
        sigma, observed = pm.HalfNormal("sigma"), np.random.default_rng(0).normal(size=(5, 2))
        functions = (lambda x, t: [x[1], -pm.math.sin(x[0])]), (lambda x, t: [0, sigma])
        pmi.Diffusion("x", *functions, dt=0.1, observed=observed)
        with pytest.raises(ValueError, match=r"4 transition.*short of full rank.*noise of its own"):
            pmi.fit_ml()
