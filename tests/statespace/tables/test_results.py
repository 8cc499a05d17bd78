"""A long table's results are those of its wide form, under the rows' own labels."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_is as pmi
from pymc_is import families as f
from pymc_is.statespace.model.components import AR, SDE, Level, Nonlinear, Trend

RNG = np.random.default_rng(8)
DAYS = pd.date_range("2021-03-01", periods=20)
WIDE = pd.DataFrame(RNG.poisson(4, (20, 3)) + 1.0, DAYS, pd.Index([*"abc"], name="shop"))
WIDE = WIDE.where(RNG.random(WIDE.shape) < 0.5)
WIDE.iloc[[0, -1]], WIDE.iloc[6:9] = 4.0, np.nan
LONG = WIDE.rename_axis("day").stack().dropna().rename("y").reset_index()
LONG = LONG.set_axis(LONG.index + 100).sample(frac=1, random_state=1)
CELLS = DAYS.get_indexer(LONG["day"]), WIDE.columns.get_indexer(LONG["shop"])
SHIFT = np.array([0.0, 0.2, -0.1])
MODELS = {
    "one state": lambda: (AR(0.7, 0.3) + 1.4, f.Poisson()),
    "gaussian": lambda: (Trend(0.3, 0.05), f.Normal(1.5)),
    "several": lambda: (Level(0.1) + AR(0.5, 0.2), f.Poisson()),
    "nonlinear": lambda: (Nonlinear(lambda x, t: 0.3 + 0.8 * x, 0.2, initial=(1, 1)), f.Poisson()),
}


def both_forms(case, panel):
    with pm.Model() as wide:
        signal, family = MODELS[case]()
        pmi.StateSpace("y", signal=signal + SHIFT, family=family, observed=WIDE, panel=panel)
    with pm.Model() as long:
        signal, family = MODELS[case]()
        options = {"time": LONG["day"], "step": "D", "unit": LONG["shop"] if panel else None}
        signal += SHIFT[CELLS[1]]
        pmi.StateSpace("y", signal=signal, family=family, observed=LONG["y"], **options)
    return wide, long


@pytest.mark.parametrize("panel", [False, True])
@pytest.mark.parametrize("case", MODELS)
def test_results_are_those_of_the_wide_form(case, panel):
    models, tolerance = both_forms(case, panel), 0.02 if case == "several" else 1e-4
    calls = {
        "signal_mean signal_sd state_mean state_sd": lambda **given: pmi.smooth({}, **given),
        "signal_mean state_mean": lambda **given: pmi.smooth({}, filtered=True, **given),
        "mean log_density": lambda **given: pmi.residuals({}, **given),
    }
    for names, call in calls.items():
        wide, long = (call(model=model, draws=40) for model in models)
        assert list(long["row"]) == list(LONG.index)
        assert np.array_equal(long["observed"], LONG["y"])
        assert np.array_equal(long["row_time"], LONG["day"])
        for name in names.split():
            own = wide[name].values[CELLS] if "row" in long[name].dims else wide[name]
            assert long[name].values == pytest.approx(np.asarray(own), abs=tolerance, nan_ok=True)
        if "state_mean" in long:
            assert long["state_mean"].dims == wide["state_mean"].dims
            assert long.indexes["time"].equals(DAYS)

    wide = pmi.forecast({}, 3, model=models[0], draws=40)
    long = pmi.forecast({}, 3, model=models[1], draws=40, future={} if panel else {"offset": 0.2})
    wide = wide if panel else wide.sel(series="b", drop=True)
    xr.testing.assert_allclose(long["signal_mean"], wide["signal_mean"], atol=tolerance)

    wide, long = (x.compile_logp(sum=False, mode="FAST_COMPILE")({})[0] for x in models)
    assert long == pytest.approx(wide[LONG.index - 100], abs=tolerance)


@pytest.mark.parametrize("panel", [False, True])
def test_an_observation_is_left_out_as_in_the_wide_form(panel):
    posterior = xr.Dataset({"unused": (("chain", "draw"), np.zeros((1, 2)))})
    wide, long = (
        pmi.leave_one_out(posterior, model=model)["log_likelihood"]["y"].values[0, 0]
        for model in both_forms("one state", panel)
    )
    assert long == pytest.approx(wide[LONG.index - 100], abs=1e-6)


@pytest.mark.parametrize("unit", [None, "shop"])
@pytest.mark.parametrize("is_tabulated", [False, True])
def test_predictive_draws_belong_to_their_rows(unit, is_tabulated):
    centres = 10.0 * np.arange(len(LONG))

    def custom(signal):
        logp = lambda y, x: pm.logp(pm.Normal.dist(x, 0.01), y)  # noqa: E731
        draw = lambda x, rng, size: rng.normal(x, 0.01, size)  # noqa: E731
        return pm.CustomDist.dist(signal + centres, logp=logp, random=draw)

    with pm.Model():
        signal, family = (
            (AR(0.5, 1), custom) if is_tabulated else (AR(0.5, 1) + centres, f.Normal(0.01))
        )
        options = {"time": LONG["day"], "step": "D", "unit": LONG.get(unit)}
        y = pmi.StateSpace("y", signal=signal, family=family, observed=centres, **options)
    states = pd.Series(pm.draw(y, random_seed=1) - centres, LONG.index)
    assert 0.3 < states.std() < 2
    assert (states.groupby(LONG["day"]).std().max() < 0.05) == (unit is None)


VISITS = pd.DataFrame(
    {
        "patient": [2, 1, 1, 2, 1],
        "years": [0.4, 0.0, 1.5, 0.1, 0.7],
        "sex": [1.0, 0, 0, 1, 0],
        "dose": [0.0, 1, 2, 3, 4],
        "y": [0.5, -0.2, 0.9, 0.1, 0.3],
    }
)


def visits_model():
    with pm.Model() as model:
        signal = SDE(lambda x, t: -0.6 * x, 0.8) + 0.5 * VISITS["sex"]
        signal += 0.1 * pm.Data("dose", VISITS["dose"])
        options = {"time": VISITS["years"], "unit": VISITS["patient"]}
        pmi.StateSpace("y", signal=signal, family=f.Normal(0.3), observed=VISITS["y"], **options)
    return model


@pytest.mark.parametrize("when", ["after", "time"])
def test_each_patient_is_forecast_from_their_last_visit(when):
    times = pd.DataFrame({2: [0.9, 2.4], 1: [2.0, 3.5]})
    future = {when: times if when == "time" else np.array([[0.5], [2]])}
    future["dose"] = pd.Series({2: 5.0, 1: 7.0})
    ahead = pmi.forecast({}, 2, model=visits_model(), future=future, draws=10)
    assert ahead["mean"].dims == ("horizon", "unit")
    for patient, own in VISITS.groupby("patient"):
        years, n = np.r_[own["years"], times[patient]], len(own)
        joint = 0.64 / 1.2 * np.exp(-0.6 * abs(years - years[:, None])) + 0.09 * np.eye(n + 2)
        weights = np.linalg.solve(joint[:n, :n], joint[:n, n:]).T
        mean = weights @ (own["y"] - 0.5 * own["sex"] - 0.1 * own["dose"])
        mean += 0.5 * own["sex"].iloc[0] + 0.1 * future["dose"][patient]
        sd = np.sqrt(np.diag(joint[n:, n:] - weights @ joint[:n, n:]))
        found = ahead.sel(unit=patient)
        assert found["time"].values == pytest.approx(times[patient])
        assert found["upper"].values == pytest.approx(stats.norm.ppf(0.95, mean, sd), abs=1e-5)


def test_states_are_known_only_at_a_patients_own_times(tmp_path):
    smoothed = pmi.smooth({}, model=visits_model(), draws=10)
    states = smoothed["state_mean"].squeeze("state").to_pandas()
    assert list(states[2].dropna().index) == [0.1, 0.4]
    offsets = 0.5 * VISITS["sex"] + 0.1 * VISITS["dose"]
    at_rows = [states.loc[row.years, row.patient] for row in VISITS.itertuples()]
    assert smoothed["signal_mean"].values == pytest.approx(at_rows + offsets)
    assert list(pmi.smooth({}, model=visits_model(), units=2, draws=10)["row"]) == [0, 3]
    smoothed.to_netcdf(tmp_path / "smoothed.nc")


@pytest.mark.parametrize(
    ("future", "message"),
    [
        ({}, r"next 2 rows of \['dose'\]"),
        ({"dose": [1, 2]}, "each of the 2 steps, or for each unit"),
        ({"dose": 1, "time": [[1], [2]]}, "goes back in time"),
        ({"dose": 1, "age": 3}, r"future has \['age'\]"),
    ],
)
def test_a_future_that_does_not_fit_is_refused(future, message):
    with pytest.raises(ValueError, match=message):
        pmi.forecast({}, 2, model=visits_model(), future=future)


def test_a_cell_whose_offset_is_nan_has_no_signal():
    with pm.Model():
        signal = Level(0.3) + WIDE * 0.01
        pmi.StateSpace("y", signal=signal, family=f.Poisson(), observed=WIDE)
        smoothed = pmi.smooth({}, draws=10)
    assert np.array_equal(smoothed["signal_mean"].isnull(), WIDE.isna())
    assert smoothed["state_mean"].notnull().all()


def test_an_array_in_a_function_is_carried_on_only_if_no_unit_changes_it():
    def forecast(column):
        with pm.Model():
            noise = pm.HalfNormal("noise") * VISITS[column].to_numpy() + 0.5
            options = {"observed": VISITS["y"], "time": VISITS["years"], "unit": VISITS["patient"]}
            state = SDE(lambda x, t: -50 * x, 0.01)
            pmi.StateSpace("y", signal=state, family=lambda x: pm.Normal.dist(x, noise), **options)
            return pmi.forecast({"noise": 2.0}, 1, draws=4)

    assert forecast("sex")["sd"].values.ravel() == pytest.approx([0.5, 2.5], rel=1e-3)
    with pytest.raises(ValueError, match=r"put that array in pm\.Data"):
        forecast("dose")
