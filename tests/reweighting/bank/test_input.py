"""Results as solvers really return them, solvers that fail, and requests that cannot fit."""

import shutil

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr

import pymc_is as pmi

NAMES = ["d", "a", "c", "e", "b"]
FORMS = {
    "list": lambda x: x.tolist(),
    "integers": lambda x: x.astype(int),
    "float32": lambda x: x.astype(np.float32),
    "column": lambda x: x[:, None],
    "strided": lambda x: np.repeat(x, 2)[::2],
    "masked": np.ma.masked_invalid,
    "nullable": lambda x: pd.Series(x, NAMES).astype("Int64"),
    "frame": lambda x: pd.DataFrame({"loglik": x}, NAMES),
    "polars": pl.Series,
    "xarray": lambda x: xr.DataArray(x, {"household": NAMES}),
}


@pytest.mark.parametrize("form", FORMS)
def test_everyday_results_give_the_same_bank(presolve, loglik, assert_identical, form):
    bank = presolve(lambda u: FORMS[form](np.floor(loglik(u))), draws=8)
    assert_identical(bank, presolve(lambda u: np.floor(loglik(u)), draws=8))
    if form in ("nullable", "frame", "xarray"):
        assert list(bank.labels) == NAMES


def test_a_vectorised_frame_labels_units_by_its_columns(presolve, loglik):
    bank = presolve(lambda u: pd.DataFrame(loglik(u), columns=NAMES), vectorized=True)
    assert list(bank.labels) == NAMES


def test_a_solver_may_reuse_its_buffer_and_spoil_its_argument(presolve, loglik, assert_identical):
    buffer = np.empty(5)

    def careless(u):
        buffer[:] = loglik(u)
        u[:] = 0
        return buffer

    assert_identical(presolve(careless), presolve(loglik))


def test_minus_infinity_is_kept(presolve):
    bank = presolve(lambda u: np.where(u > 0, 0.0, -np.inf))
    np.testing.assert_array_equal(np.isneginf(bank.values), bank.draws.T <= 0)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x, hit: np.where(hit, np.nan, x), "returned NaN in entry 0"),
        (lambda x, hit: np.where(hit, np.inf, x), r"returned \+inf"),
        (lambda x, hit: np.ma.masked_where(hit & (x <= 0), x), "returned NaN"),
        (lambda x, hit: 1 / 0, "raised ZeroDivisionError"),
        (lambda x, hit: x[..., :4], "returned shape"),
        (lambda x, hit: x.astype(str), "holds text"),
        (lambda x, hit: None, "real numbers, not NoneType"),
    ],
)
def test_a_failure_names_the_draw_and_keeps_the_solves(
    presolve, loglik, assert_identical, spoil, message, vectorized
):
    options = {"vectorized": True, "batch_size": 4} if vectorized else {}
    whole = presolve(loglik, **options)
    whole_batch = vectorized and message.startswith(("returned shape", "holds", "real"))
    draw, kept = 41 if whole_batch else 42, 41 if vectorized else 42

    def faulty(u):
        hit = (u == whole.draws[42]).all(axis=-1, keepdims=True)
        return spoil(loglik(u), hit) if hit.any() else loglik(u)

    with pytest.raises(ValueError, match=f"at draw {draw} .*{message}") as caught:
        presolve(faulty, **options)
    bank = caught.value.bank
    assert bank.solves == kept
    np.testing.assert_array_equal(caught.value.u, whole.draws[draw])
    with pytest.raises(ValueError, match="other data or another loglik"):
        bank.resume(lambda u: loglik(u) + 1)
    loglik.calls.clear()
    assert_identical(bank.resume(loglik, progressbar=False), whole)
    assert sum(u.size // 2 for u in loglik.calls) == 1 + 64 - kept


def test_a_bank_stays_usable_when_a_later_round_is_interrupted(presolve, loglik, wide):
    def interrupted(u):
        if len(loglik.calls) == 70:
            loglik.calls.append(u)
            raise KeyboardInterrupt
        return loglik(u)

    bank = presolve(interrupted)
    with pytest.raises(KeyboardInterrupt):
        bank.extend(wide, 10, progressbar=False)
    assert (bank.solves, bank.values.shape) == (70, (5, 64))
    bank.extend(wide, 4, progressbar=False)
    assert bank.sizes == (64, 10, 4) and len(loglik.calls) == 79


def test_units_that_change_order_are_refused(presolve, loglik):
    with pytest.raises(ValueError, match="labelled its units differently"):
        presolve(lambda u: pd.Series(loglik(u), NAMES).sort_values())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "draws must be at least 1"),
        ({"draws": "100"}, "draws must be a whole number"),
        ({"draws": 10**12}, r"needs [\d,.]+ GB of memory"),
        ({"draws": 10**6, "units": 10**7}, r"needs 80,000\.\d+ GB of memory"),
        ({"draws": 10**6, "units": 10**7, "shared": False}, "GB of memory"),
        ({"executor": 4}, "pass cores="),
        ({"cores": -1}, "cores must be at least 1"),
        ({"batch_size": 4}, "needs vectorized=True"),
        ({"random_seed": -1}, "random_seed"),
        ({"path": 3}, "path must be"),
        ({"proposal": pm.Normal.dist(shape=(3, 2)), "shared": False, "units": 5}, "3 rows"),
    ],
)
def test_a_bad_request_is_refused_before_the_first_solve(presolve, loglik, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        presolve(loglik, **options)
    assert not loglik.calls


def test_a_result_too_large_is_refused_after_one_solve(presolve, loglik):
    with pytest.raises(ValueError, match=r"with 5,000,000 value\(s\) each needs 4,000"):
        presolve(lambda u: np.resize(loglik(u), 5_000_000), draws=100_000)
    assert len(loglik.calls) == 1


def test_a_round_is_not_refused_for_the_table_that_it_holds(presolve, loglik, monkeypatch):
    def solver(u):
        return np.resize(loglik(u), 10_000)

    with pytest.raises(ValueError, match="at draw 10") as caught:
        presolve(lambda u: solver(u) if len(loglik.calls) < 10 else None)
    monkeypatch.setattr("pymc_is.core.checks.memory_limit", lambda: 2e6)
    assert caught.value.bank.resume(solver, progressbar=False).values.nbytes > 5e6


def test_a_round_too_large_for_the_disk_is_refused(presolve, loglik, wide, tmp_path, monkeypatch):
    bank = presolve(loglik, path=tmp_path / "a")
    usage = shutil.disk_usage(tmp_path)._replace(free=10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(ValueError, match=r"needs 0\.014 GB of disk"):
        bank.extend(wide, 100_000)
    with pytest.raises(ValueError, match="GB of disk"):
        presolve(loglik, draws=100_000, path=tmp_path / "b")
    assert len(loglik.calls) == 64 and pmi.load_bank(bank.path).pending is None
