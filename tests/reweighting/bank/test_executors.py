"""Any workers give the same bank, and losing them loses only their work in hand."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import joblib
import numpy as np
import pytest

import pymc_is as pmi
from pymc_is.running import runner

posix = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals")


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    settings["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def heavy():
    """A matrix product, whose last digits depend on the batch, in a closure sent only on demand."""
    table = np.random.default_rng(0).normal(size=(300, 300))
    return lambda u: np.tanh(u @ table[:2]) @ table


def dying(loglik, point, mark):
    """Return a solver that kills its own worker at a draw: once, or always without a ``mark``."""
    parent = os.getpid()

    def solve(u):
        if os.getpid() != parent and (u == point).all() and not (mark and mark.exists()):
            if mark:
                mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return loglik(u)

    return solve


@pytest.mark.parametrize("vectorized", [False, True])
def test_all_executors_give_one_bank(presolve, heavy, wide, client, assert_identical, vectorized):
    def grow(**options):
        bank = presolve(heavy, draws=300, vectorized=vectorized, **options)
        bank.extend(wide, 100, random_seed=2, progressbar=False)
        return bank

    serial = grow(cores=1)
    with (
        ThreadPoolExecutor(3) as threads,
        ProcessPoolExecutor(2, get_context("spawn")) as processes,
    ):
        for executor in (threads, processes, client):
            assert_identical(grow(executor=executor), serial)
    assert_identical(grow(cores=2), serial)


def test_later_rounds_run_on_the_same_cluster(presolve, wide, client):
    bank = presolve(lambda u: os.getpid(), executor=client)
    bank.extend(wide, 20, progressbar=False)
    assert set(bank.values[0]) <= set(client.run(os.getpid).values())


def test_workers_start_only_for_dear_solves(presolve, monkeypatch):
    monkeypatch.setattr("joblib.effective_n_jobs", lambda n: 2)
    assert set(presolve(lambda u: os.getpid(), draws=2_000).values[0]) == {os.getpid()}
    monkeypatch.setattr(runner, "_WORTH_WORKERS", 0.0)
    monkeypatch.setattr(runner, "_QUICK", 0.0)
    bank = presolve(lambda u: time.sleep(0.02) or os.getpid(), draws=30)
    assert bank.values[0, 0] == os.getpid() != bank.values[0, -1]

    unpicklable = (k for k in range(10**6))
    with pytest.warns(UserWarning, match="runs on one core"):
        bank = presolve(lambda u: time.sleep(0.02) or next(unpicklable), draws=30)
    assert bank.values[0].tolist() == list(range(30))
    with pytest.raises(TypeError, match="cannot be sent"):
        presolve(lambda u: next(unpicklable), cores=2)


def test_local_workers_are_not_counted_from_a_cluster(presolve, client, monkeypatch):
    def refuse(cores, function):
        raise LookupError(cores)

    monkeypatch.setattr(runner, "_WORTH_WORKERS", 0.0)
    monkeypatch.setattr(runner, "LocalPool", refuse)
    monkeypatch.setattr("joblib._parallel_backends.cpu_count", lambda: 5)
    with joblib.parallel_config("dask"), pytest.raises(LookupError, match=r"^5"):
        presolve(lambda u: time.sleep(0.02) or 0.0)


def test_a_client_that_closes_keeps_the_solves(presolve, loglik, wide, client):
    with type(client)(client.cluster, set_as_default=False) as other:
        bank = presolve(loglik, executor=other)
    with pytest.raises(ValueError, match="lost with its worker"):
        bank.extend(wide, 8, progressbar=False)
    assert bank.resume(cores=1, progressbar=False).solves == 72


@pytest.mark.parametrize("saved", [False, True])
def test_threads_take_turns_to_extend_a_bank(presolve, loglik, wide, tmp_path, saved):
    bank = presolve(lambda u: time.sleep(0.001) or loglik(u), path=tmp_path if saved else None)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda n: bank.extend(wide, n, progressbar=False), [10, 20, 30]))
    assert sorted(bank.sizes) == [10, 20, 30, 64] and len(loglik.calls) == 124
    np.testing.assert_allclose(bank.values, loglik(bank.draws).T)


def test_the_progress_bar_leaves_the_standard_streams_alone(presolve, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    streams = sys.stdout, sys.stderr
    bank = presolve(lambda u: float((sys.stdout, sys.stderr) == streams), progressbar=True)
    assert bank.values.all()


def test_workers_import_no_pymc(presolve):
    bank = presolve(lambda u: "pymc" in sys.modules, cores=2)
    assert not bank.values.any()
    code = (
        "import sys, pymc_is.reweighting.bank.worker, pymc_is.running.worker;"
        "print({'pandas', 'numba'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_an_error_on_a_worker_names_its_draw(presolve, loglik, client, assert_identical):
    whole = presolve(loglik)
    point = whole.draws[40]
    with pytest.raises(ValueError, match=r"at draw 40 .* ZeroDivisionError") as caught:
        presolve(lambda u: 1 / 0 if (u == point).all() else loglik(u), executor=client)
    assert "On the worker" in caught.value.__notes__[0] and caught.value.bank.solves >= 40
    assert_identical(caught.value.bank.resume(loglik, progressbar=False), whole)


@posix
@pytest.mark.parametrize("pool", ["joblib", "dask"])
def test_a_killed_worker_is_replaced(presolve, loglik, client, tmp_path, assert_identical, pool):
    whole, mark = presolve(loglik), tmp_path / "died"
    options = {"cores": 2} if pool == "joblib" else {"executor": client}
    bank = presolve(dying(loglik, whole.draws[40], mark), path=tmp_path / "bank", **options)
    assert mark.exists()
    assert_identical(bank, whole)


@posix
def test_a_draw_that_always_kills_ends_the_run(presolve, loglik, tmp_path, assert_identical):
    whole = presolve(loglik)
    with pytest.raises(ValueError, match="lost with its worker"):
        presolve(dying(loglik, whole.draws[40], None), path=tmp_path, cores=2)
    assert pmi.load_bank(tmp_path).solves > 0
    assert_identical(presolve(loglik, path=tmp_path), whole)


@posix
def test_a_broken_pool_of_the_users_keeps_the_solves(presolve, loglik, assert_identical):
    whole = presolve(loglik)
    with (
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
        pytest.raises(ValueError, match="lost with its worker") as caught,
    ):
        presolve(dying(loglik, whole.draws[40], None), executor=pool)
    assert 0 < caught.value.bank.solves <= 40
    assert_identical(caught.value.bank.resume(loglik, cores=1, progressbar=False), whole)
