import numpy as np
import pandas as pd
import polars as pl
import psutil
import pytensor
import pytest
import xarray as xr

from pymc_is.core import checks
from pymc_is.core.dates import check_time_order

CLEAN = np.array([np.nan, 1.0, 0.0, 4.0])
FORMS = {
    "list": [None, 1, 0, 4],
    "float32": CLEAN.astype("float32"),
    "column": CLEAN[:, None],
    "strided": np.repeat(CLEAN, 2)[::2],
    "masked": np.ma.array([9, 1, 0, 4], mask=[1, 0, 0, 0]),
    "nullable": pd.Series([None, 1, 0, 4], dtype="Int64"),
    "frame": pd.DataFrame({"y": pd.array([None, 1, 0, 4], dtype="Float64")}),
    "diff": pd.Series([1, 2, 2, 6]).diff(),
    "polars": pl.Series([None, 1, 0, 4]),
    "polars frame": pl.DataFrame({"y": [None, 1, 0, 4]}),
    "xarray": xr.DataArray(CLEAN),
    "shared": pytensor.shared(CLEAN),
}


@pytest.mark.parametrize("form", FORMS)
def test_everyday_forms_give_the_clean_array(form):
    array = checks.as_array(FORMS[form], "y", ndim=1, missing=True)
    np.testing.assert_array_equal(array, CLEAN, strict=True)
    assert array.flags.c_contiguous


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (["1.5", "2"], "y holds text"),
        (pd.Series([1, "n/a"]), "y holds text, such as 'n/a'"),
        (pl.Series(["1", "2"]), "y holds text"),
        ([1, np.inf], "infinite value .inf at position 1"),
        ([1, np.nan], "missing value"),
        ([[1, 2], [3]], "different lengths"),
        (np.ones((2, 2)), "1 dimension"),
        (pd.date_range("2020", periods=2), "real numbers"),
        ([1j], "real numbers"),
        (None, "real numbers"),
    ],
)
def test_bad_arrays_are_refused_by_name(bad, message):
    with pytest.raises((TypeError, ValueError), match=message):
        checks.as_array(bad, "y", ndim=1)


@pytest.mark.parametrize(("order", "message"), [([0, 2, 1], "unsorted"), ([0, 1, 1], "repeated")])
def test_bad_dates_are_refused(order, message):
    dates = pd.date_range("2020", periods=3)[order]
    for labels in (dates, dates.to_period("D"), pd.Index(dates.date)):
        with pytest.raises(ValueError, match=message):
            check_time_order(labels, "y")


def test_counts_and_sizes_are_checked():
    assert checks.as_count(1e3, "draws") == 1000
    with pytest.raises(TypeError, match="draws must be a whole number"):
        checks.as_count(2.5, "draws")
    with pytest.raises(ValueError, match="past the limit of 10"):
        checks.as_count(11, "draws", most=10)
    with pytest.raises(ValueError, match=r"needs 1,000,000\.00 GB"):
        checks.check_size(1e15, "the bank", "use fewer draws")


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux enforces this limit")
def test_what_the_process_holds_counts_against_its_limit():
    process = psutil.Process()
    limits = process.rlimit(psutil.RLIMIT_DATA)
    process.rlimit(psutil.RLIMIT_DATA, (process.memory_info().data + 3 * 10**8, limits[1]))
    try:
        checks.check_size(2e8, "the bank", "use fewer draws")
        held = np.empty(2 * 10**8, np.uint8)
        with pytest.raises(ValueError, match=r"needs 0\.20 GB of memory, and 0\.[01]\d GB is left"):
            checks.check_size(held.nbytes, "the bank", "use fewer draws")
    finally:
        process.rlimit(psutil.RLIMIT_DATA, limits)


def test_memory_is_known_without_sysconf_or_limits(monkeypatch):
    monkeypatch.delattr("os.sysconf", raising=False)
    monkeypatch.setattr(psutil, "LINUX", False)
    assert 0 < checks.memory_limit() < psutil.virtual_memory().total
