"""A forecast keeps the past, steps by its dates, and takes a posterior in any form."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from oracles import small_models as models

import pymc_is as pmi
from pymc_is import components, families

X = np.random.default_rng(0).normal(15, 3, (40, 2))
COMING = np.array([[25.0, 30.0], [20.0, 9.0], [28.0, 31.0]])


def forecast(transform, past, coming, *, in_family=False):
    with pm.Model():
        offset = transform(pm.Data("x", past)) @ (pm.Normal("b") * np.array([1.0, 2.0]))
        signal, family = components.AR(0.5, 0.1), families.Normal(1)
        if in_family:
            family = lambda signal: pm.Normal.dist(signal + offset, 1)  # noqa: E731
        signal = signal if in_family else signal + offset
        pmi.StateSpace("y", signal=signal, family=family, observed=models.WALK)
        return pmi.forecast({"b": 0.1}, 3, future={"x": coming}, draws=20, random_seed=1)


@pytest.mark.parametrize(
    ("transform", "in_family"),
    [
        (lambda x, past: (x - past.mean(axis=0)) / past.std(axis=0), False),
        (lambda x, past: (x - past.mean()) / past.std(), True),
        (lambda x, past: (x - (mean := past.mean(0)[None])) / abs(past - mean).max(), False),
        (lambda x, past: x / past.max() - past[-1], False),
        (lambda x, past: (x - past.mean()).cumsum(axis=0), False),
    ],
)
def test_a_summary_of_the_data_keeps_its_fitted_value(transform, in_family):
    found = forecast(lambda x: transform(x, x), X, COMING, in_family=in_family)
    whole = transform(np.vstack([X, COMING]), X)
    right = forecast(lambda x: x, whole[:40], whole[40:], in_family=in_family)
    xr.testing.assert_allclose(found, right)


@pytest.mark.parametrize("transform", [lambda x: x / x.shape[0], lambda x: pt.sort(x, axis=0)])
def test_an_expression_that_would_change_the_past_is_refused(transform):
    with pytest.raises(ValueError, match="would change the model's past"):
        forecast(transform, X, COMING)


def test_a_family_that_reads_earlier_rows_is_refused():
    with pytest.raises(ValueError, match="reads earlier rows"):
        forecast(lambda x: x.cumsum(axis=0), X, COMING, in_family=True)


DAYS = pd.bdate_range(end="2024-03-07", periods=40, tz="America/New_York")


@pytest.mark.parametrize(
    ("clock", "options", "days", "lead"),
    [
        ({"times": DAYS}, {}, [8, 11], np.array([1, 4 - 1 / 24]) / 365.25),
        ({"times": (DAYS - DAYS[0]).days}, {}, [8, 11], [1, 4 - 1 / 24]),
        ({"dt": 0.5}, {}, [8, 11], [0.5, 1]),
        ({"times": DAYS}, {"dt": pd.Timedelta(hours=24)}, [8, 9], np.array([1, 2]) / 365.25),
    ],
)
def test_a_diffusion_steps_by_the_dates_that_it_prints(clock, options, days, lead):
    with pm.Model():
        y = pd.Series(0.0, DAYS)
        pmi.Diffusion("y", lambda x, t: 1, lambda x, t: 1e-9, observed=y, **clock)
        result = pmi.forecast({}, 2, draws=2, **options)
    assert list(result.indexes["time"].day) == days
    assert result.indexes["time"].tz == DAYS.tz
    np.testing.assert_allclose(result["mean"], lead, rtol=1e-5)


def test_a_diffusion_with_nested_columns_can_be_written(tmp_path):
    model = models.diffusion(lambda y: pd.concat({("a", 1): y, ("a", 2): y}, axis=1))
    pmi.forecast({"s": 1}, 1, model=model, draws=2).to_netcdf(tmp_path / "paths.nc")
    assert list(xr.load_dataset(tmp_path / "paths.nc")["path"].values) == ["a, 1", "a, 2"]


def test_a_diffusion_with_one_dt_refuses_absent_periods():
    with pytest.raises(ValueError, match=r"between 2020-03 and 2020-05.* times="):
        models.diffusion(lambda y: y.drop(y.index[3]))


@pytest.mark.parametrize("build", [models.state_space, models.diffusion])
def test_dates_follow_set_data_in_a_copy_of_the_model(build):
    def hold(y):
        pm.Model.get_context().add_coord("month", y.index)
        return pm.Data("data", y, dims="month")

    with pm.do(build(hold), {"s": 0.3}):
        pm.set_data({"data": models.COUNTS}, coords={"month": models.MONTHS + 12})
        assert pmi.forecast({}, 1, draws=4).indexes["time"][0] == models.MONTHS[-1] + 13
        months = models.MONTHS.delete(5)
        pm.set_data({"data": models.COUNTS[1:]}, coords={"month": months})
        with pytest.raises(ValueError, match="no rows for the periods"):
            pmi.forecast({}, 1)


def test_a_posterior_may_come_in_any_form():
    with pm.Model(coords={"lag": ["one", "two"]}):
        signal = components.AR(pm.Uniform("phi", -0.4, 0.4, dims="lag"), pm.HalfNormal("s"))
        pmi.StateSpace("y", signal=signal, family=families.Normal(1), observed=models.WALK)
        idata = pmi.fit_map().to_idata(draws=3, random_seed=1)
        draws = xr.Dataset(idata.posterior.data_vars)
        points = [{name: x.values[0, k] for name, x in draws.items()} for k in range(3)]
        forms = [idata.posterior, draws.sel(chain=0), draws.stack(sample=["chain", "draw"]), points]
        forms.append(draws.sel(lag=["two", "one"]).transpose("lag", ...))

        def signal_of(function, result):
            return function(result, draws=6, random_seed=1)["signal_mean"]

        for function in (pmi.smooth, pmi.residuals, lambda x, **k: pmi.forecast(x, 2, **k)):
            for form in forms:
                xr.testing.assert_allclose(signal_of(function, form), signal_of(function, idata))
        mode = points[0] | {"s_log__": 0.0, "phi": draws["phi"][0, 0].to_series()[::-1]}
        xr.testing.assert_allclose(*(signal_of(pmi.smooth, x) for x in (mode, points[0])))
