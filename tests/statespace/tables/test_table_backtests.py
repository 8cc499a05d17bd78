"""Backtests of long tables, against their wide forms."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_is as pmi
from pymc_is import families
from pymc_is.statespace.model.components import AR, SDE, Level

KEYS = ["mean", "sd", "lower", "upper", "observed", "log_density", "crps", "covered"]


def long_form(y, rng):
    """Return the cells that are observed, in any order."""
    time, column = np.nonzero(~np.isnan(y))
    table = pd.DataFrame({"y": y[time, column], "time": time, "column": column})
    return table.sample(frac=1, random_state=rng)


def test_several_rows_at_a_time_are_scored_as_the_series_of_a_wide_table(build, rng):
    y, house = rng.poisson(8, (12, 3)).astype(float), np.array([2.0, 2.2, 1.9])
    y[6] = y[8, 0] = y[9, 1:] = np.nan
    table = long_form(y, rng)
    wide = pmi.backtest({}, 2, start=4, model=build(AR(0.7, 0.2) + house, families.Poisson(), y))
    signal = AR(0.7, 0.2) + house[table["column"]]
    model = build(signal, families.Poisson(), table["y"], time=table["time"], step=1)
    scores = pmi.backtest({}, 2, start=4, model=model)
    assert scores["crps"].dims == ("origin", "horizon", "replicate")
    rows = scores["row"].values
    origin, step, _ = np.nonzero(rows >= 0)
    column = table["column"].to_numpy()[rows[rows >= 0]]
    assert column.size == wide["observed"].count() == scores["mean"].count()
    for key in KEYS:
        expected = wide[key].values[origin, step, column]
        np.testing.assert_allclose(scores[key].values[rows >= 0], expected, 1e-6)


def test_a_long_panel_is_refitted_as_its_wide_form_is(rng):
    y = rng.normal(size=(14, 3)).cumsum(axis=0)
    y[:3, 1] = y[11:, 2] = y[9, 0] = np.nan
    table, results = long_form(y, rng), []
    long = {"observed": table["y"], "time": table["time"], "unit": table["column"], "step": 1}
    for data in long, {"observed": y, "panel": True}:
        with pm.Model():
            signal = Level(pm.HalfNormal("sigma"))
            pmi.StateSpace("y", signal=signal, family=families.Normal(0.3), **data)
            results.append(pmi.backtest(pmi.fit_ml(), 2, start=6, refit=4, progressbar=False))
    scores, wide = results[0][KEYS].drop_vars("row"), results[1][KEYS]
    xr.testing.assert_allclose(scores, wide.where(wide["observed"].notnull()), rtol=1e-4)


def test_each_unit_steps_through_its_own_times(build, rng):
    times, y = np.array([[0, 1, 2.5, 4, 7], [0.5, 1, 3, 3.5, 9]]), rng.normal(size=(2, 5))

    def scores(y, time, **options):
        signal = SDE(lambda x, t: -0.5 * x, 1.0)
        return pmi.backtest(
            {}, 2, start=0, model=build(signal, families.Normal(0.3), y, time=time, **options)
        )

    both = scores(y.ravel(), times.ravel(), unit=np.repeat(["a", "b"], 5))
    for k, unit in enumerate("ab"):
        own = both["crps"].sel(unit=unit).dropna("origin", how="all")
        np.testing.assert_array_equal(own["origin"], times[k, :-1])
        np.testing.assert_allclose(own, scores(y[k], times[k])["crps"], 1e-6)
