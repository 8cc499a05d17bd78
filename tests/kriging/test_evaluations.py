"""No evaluation is lost or repeated, and workers do not change the result."""

import re
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from joblib.externals.loky import ProcessPoolExecutor
from pandas.testing import assert_frame_equal


@pytest.fixture(autouse=True)
def private_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def failing_after(function, calls, error):
    def loglik(theta):
        if function.calls == calls:
            raise error
        return function(theta)

    return loglik


@pytest.mark.parametrize(("calls", "error"), [(4, ZeroDivisionError), (15, KeyboardInterrupt)])
def test_an_exception_carries_the_evaluations_and_names_a_file(bowl, search, calls, error):
    function = bowl()
    with pytest.raises(error) as caught:
        search(failing_after(function, calls, error))
    kept = caught.value.evaluations
    rescue = re.search(r"and in (.*\.csv)", caught.value.__notes__[-1])[1]
    fit = search(function, evaluations=rescue, max_evals=24)
    assert len(kept) == calls and function.calls == 24
    assert_frame_equal(fit.evaluations[:calls], kept, check_exact=True)
    assert not fit.evaluations.duplicated(["a", "b"]).any()


def test_a_file_resumes_after_half_a_line_and_takes_no_row_twice(bowl, search, tmp_path):
    function, path = bowl(), tmp_path / "runs" / "bowl.csv"
    with pytest.raises(OSError, match="lost"):
        search(failing_after(function, 13, OSError("lost")), path=path)
    with path.open("a") as file:
        file.write("0.1,0.2,-1")
    with pytest.warns(UserWarning, match="unfinished line '0.1,0.2,-1'"):
        fit = search(function, path=path, max_evals=24)
    assert path.with_suffix(".csv.unfinished").read_text() == "0.1,0.2,-1\n"
    again = search(function, path=path, evaluations=fit, max_evals=24)
    assert function.calls == len(pd.read_csv(path)) == 24
    assert_frame_equal(again.evaluations, fit.evaluations, check_exact=True)


def test_another_file_is_left_alone(bowl, search, tmp_path):
    (path := tmp_path / "prices.csv").write_text("date,price\n1,2")
    with pytest.raises(ValueError, match="does not have the columns"):
        search(bowl(), path=path)
    assert path.read_text() == "date,price\n1,2"


def test_a_failure_keeps_the_rest_of_its_batch(search):
    all_started, failed = threading.Barrier(4), threading.Event()

    def loglik(theta):
        if all_started.wait(timeout=60) == 0:
            failed.set()
            raise RuntimeError("solver")
        failed.wait(timeout=60)
        return 1.0

    with ThreadPoolExecutor(4) as pool, pytest.raises(RuntimeError, match="solver") as caught:
        search(loglik, initial=4, executor=pool)
    assert len(caught.value.evaluations) == 3


@pytest.mark.parametrize("pool", [lambda: ThreadPoolExecutor(3), lambda: ProcessPoolExecutor(1)])
def test_workers_do_not_change_the_result(search, pool):
    def loglik(theta):
        return -10 * np.sum((theta - 1) ** 2) + 0.2 * np.sin(1e4 * theta.sum())

    alone = search(loglik, batch_size=5, max_evals=25)
    with pool() as executor:
        together = search(loglik, batch_size=5, max_evals=25, executor=executor)
    assert_frame_equal(together.evaluations, alone.evaluations, check_exact=True)


def test_progress_goes_to_stderr(bowl, search, capsys):
    search(bowl(), max_evals=20, progressbar=True)
    assert "20/20" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::pymc_is.SimulationWarning")
def test_a_resumed_design_repeats_no_point_whichever_were_done(bowl, search):
    whole = search(bowl(), initial=12, max_evals=12, stop="budget").evaluations
    function = bowl()
    fit = search(function, initial=12, max_evals=12, evaluations=whole.iloc[[1, 4, 5, 9]])
    assert function.calls == 8 and set(fit.evaluations.a) == set(whole.a)


def test_a_file_that_cannot_be_written_loses_nothing(bowl, search, tmp_path, monkeypatch):
    def loglik(theta):
        if function.calls == 3:
            monkeypatch.setattr("os.fsync", lambda _: (_ for _ in ()).throw(OSError("full")))
        return function(theta)

    function = bowl()
    with pytest.raises(OSError, match="full") as caught:
        search(loglik, path=tmp_path / "run.csv")
    assert len(pd.read_csv(re.search(r"and in (.*\.csv)", caught.value.__notes__[-1])[1])) == 4
