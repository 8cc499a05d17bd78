"""Input as people hold it, bad input, and the size limits."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_is as pmi
from pymc_is.core.term import Estimate


@pytest.mark.filterwarnings("ignore:evaluations has the columns")
@pytest.mark.parametrize("seed", range(2))
def test_earlier_evaluations_in_any_form_give_one_result(bowl, search, seed):
    rng = np.random.default_rng(seed)
    points = rng.integers(-3, 4, (24, 2))
    values = np.round(8 * np.array([bowl().exact(x) / 9 for x in points]) + rng.normal(size=24)) / 8
    values[5] = np.nan
    table = pd.DataFrame({"loglik": values, "b": points[:, 1], "a": points[:, 0], "note": "x"})
    forms = [
        (points.tolist(), values.tolist()),
        (points.astype("float32"), values.astype("float32")[:, None]),
        (np.repeat(points, 2, axis=1)[:, ::2], np.ma.masked_invalid(values)),
        (xr.DataArray(points), pd.Series(values)),
        table,
        table.convert_dtypes(),
        table.to_dict("list"),
        pl.DataFrame(table.to_dict("list")),
    ]
    clean = search(function := bowl(), evaluations=(points * 1.0, values), max_evals=24)
    for form in forms:
        assert search(function, evaluations=form, max_evals=24).params == clean.params
    assert function.calls == 0


def test_bounds_and_results_in_any_form_give_one_result(bowl, search):
    def run(pair, wrap):
        function = bowl()
        return search(lambda x: wrap(function(x)), {"a": pair, "b": pair}, max_evals=16).params

    clean = run((-5.0, 5.0), float)
    assert run([-5, 5], np.array) == clean
    assert run(np.array([-5, 5], "float32"), lambda value: np.array([[value]])) == clean
    assert run(pd.Series([-5, 5]), lambda value: pd.Series([value])) == clean
    with_error = run((-5, 5), lambda value: (value, 0.2))
    assert run((-5, 5), lambda value: [value, np.array(0.2)]) == with_error
    assert run((-5, 5), lambda value: Estimate(value, 0.2)) == with_error


def test_a_function_may_change_its_argument(bowl, search):
    function = bowl()

    def loglik(theta):
        value, theta[:] = function(theta), 0
        return value

    assert search(loglik, max_evals=16).params == search(bowl(), max_evals=16).params


def test_predictions_take_points_by_name_or_position(ou):
    emulator, a = ou.fit.emulator, ou.best[0] + np.array([-0.2, 0.0, 0.2, 100.0])
    points = np.column_stack([a, np.full(4, ou.best[1])])
    mean, sd = emulator.predict(points)
    assert np.all(np.abs(mean - ou.exact(points))[:3] < 3 * sd[:3]) and np.isnan(mean[3])
    assert_allclose(emulator.predict({"b": ou.best[1], "a": a}).mean, mean)
    assert_allclose(emulator.predict(pd.DataFrame(points[:, ::-1], columns=["b", "a"])).mean, mean)
    with pytest.raises(ValueError, match=r"lacks \['b'\]"):
        emulator.predict({"a": 1})
    with pytest.raises(ValueError, match="last axis"):
        emulator.predict([1, 2, 3])
    with pytest.raises(ValueError, match="prob must be"):
        ou.fit.profile_intervals(prob=95)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"bounds": [(0, 1)]}, TypeError, "bounds must map names"),
        ({"bounds": {}}, ValueError, "bounds has 0 parameters"),
        ({"bounds": {"a": (1, 1)}}, ValueError, "lower end below"),
        ({"bounds": {"a": (0, np.inf)}}, ValueError, "must be finite"),
        ({"bounds": {"a": ("0", "1")}}, TypeError, "holds text"),
        ({"bounds": {"a": 3}}, ValueError, "must be a pair"),
        ({"bounds": {"a": ([0, 0], [1, 1, 1])}}, ValueError, "parameter's shape"),
        ({"bounds": {"loglik": (0, 1)}}, ValueError, "rename it"),
        ({"bounds": {"a": (np.zeros(31), 1)}}, ValueError, "1 to 30"),
        ({"max_evals": 10**9}, ValueError, "past the limit of 20,000"),
        ({"max_evals": 2_001, "method": "paper"}, ValueError, "past the limit of 2,000"),
        ({"max_evals": 3}, ValueError, "max_evals must be at least 4"),
        ({"initial": 60}, ValueError, "more than max_evals"),
        ({"batch_size": 10**9}, ValueError, "batch_size"),
        ({"method": "fast"}, ValueError, "method must be one of"),
        ({"stop": "never"}, ValueError, "stop must be one of"),
        ({"tol": -1}, ValueError, "tol must be"),
        ({"executor": 4}, TypeError, "executor must be"),
        ({"path": 3}, TypeError, "path must be"),
        ({"evaluations": 30}, TypeError, "evaluations must be"),
        ({"evaluations": {"a": [1], "b": [1]}}, ValueError, "needs a column 'loglik'"),
        ({"evaluations": ([[1, 1]], [1, 2])}, ValueError, "one value for each"),
    ],
)
def test_bad_input_is_refused_before_any_evaluation(bowl, search, options, error, message):
    with pytest.raises(error, match=message):
        search(function := bowl(), **options)
    assert function.calls == 0


@pytest.mark.parametrize(
    ("result", "error", "message"),
    [
        (None, TypeError, "NoneType"),
        ("1.5", TypeError, "holds text"),
        (np.zeros(2), ValueError, "return the total"),
        (np.inf, ValueError, r"\+inf"),
        ((1.0, -1.0), ValueError, "negative standard error"),
    ],
)
def test_a_bad_result_is_explained(search, result, error, message):
    with pytest.raises(error, match=message):
        search(lambda theta: result)


def test_loglik_must_be_a_function_or_a_model():
    with pytest.raises(TypeError, match="function of the parameter vector or a PyMC model"):
        pmi.skbo(3.0, {"a": (0, 1)})
