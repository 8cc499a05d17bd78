"""Errors and Ctrl-C lose no finished call, and every call has one BLAS thread."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext, suppress
from multiprocessing import get_context

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pymc_is.running.runner import Runner

posix = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals")


def run(function, count, kept, **workers):
    with Runner(function, **workers) as runner:
        runner.run(range(count), lambda start, results: kept.update(enumerate(results, start)))
    return kept


def blas_threads():
    return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def ctrl_c_raises():
    """A shell starts its background jobs with Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture(scope="module")
def dask():
    """A cluster of four threads in this process."""
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "protocol": "tcp", "silence_logs": 50}
    settings["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    size = {"processes": False, "n_workers": 1, "threads_per_worker": 4}
    with distributed.Client(dashboard_address=None, **size, **settings) as client:
        yield client


@pytest.fixture(params=["threads", "client", "client's executor"])
def executor(request):
    if request.param == "threads":
        with ThreadPoolExecutor(4) as pool:
            yield pool
    else:
        client = request.getfixturevalue("dask")
        yield client if request.param == "client" else client.get_executor()


def test_an_error_waits_for_the_calls_under_way_and_the_first_in_order_is_raised(
    executor, tmp_path
):
    def function(k):
        (tmp_path / str(k)).touch()
        while len(list(tmp_path.iterdir())) < 4:
            time.sleep(0.005)
        time.sleep(0.2 * (k != 2))
        return k if k in (0, 3) else {}[k]

    with pytest.raises(KeyError, match=r"^1"):
        run(function, 4, kept := {}, executor=executor)
    assert kept == {0: 0, 3: 3}


@posix
def test_ctrl_c_keeps_the_calls_under_way_and_starts_no_more(executor, tmp_path):
    def function(k):
        (tmp_path / str(k)).touch()
        while len(list(tmp_path.iterdir())) < 4:
            time.sleep(0.005)
        with suppress(FileExistsError):
            (tmp_path / "pressed").mkdir()
            os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.5)
        return k

    with pytest.raises(KeyboardInterrupt):
        run(function, 100, kept := {}, executor=executor)
    assert {*map(str, kept), "pressed"} == {path.name for path in tmp_path.iterdir()}
    assert len(kept) <= 8 and signal.getsignal(signal.SIGINT) is signal.default_int_handler


@posix
def test_a_second_ctrl_c_ends_the_wait():
    def function(k):
        for _ in range(2 * k):
            time.sleep(0.3)
            os.kill(os.getpid(), signal.SIGINT)
        return k and release.wait(60)

    release = threading.Event()
    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(KeyboardInterrupt):
            run(function, 2, kept := {}, executor=pool)
        release.set()
    assert kept == {0: 0}


def test_ctrl_c_does_not_stop_a_result_from_being_saved():
    def keep(start, results):
        signal.raise_signal(signal.SIGINT)
        kept.extend(results)

    kept = []
    with pytest.raises(KeyboardInterrupt):
        Runner(str).run(range(5), keep)
    assert kept == ["0"]


@pytest.fixture(params=[TimeoutError, SystemExit])
def raised(request):
    """The kind of exception that the handler of SIGTERM raises."""

    def handler(number, frame):
        raise request.param

    previous = signal.signal(signal.SIGTERM, handler)
    yield request.param
    assert signal.signal(signal.SIGTERM, previous) is handler


def test_no_other_signal_stops_a_result_from_being_saved(raised):
    def keep(start, results):
        for _ in range(4):
            signal.raise_signal(signal.SIGTERM)
        kept.extend(results)

    kept = []
    with pytest.raises(raised):
        Runner(str).run(range(5), keep)
    assert kept == ["0"]


@posix
def test_another_signal_waits_for_quick_calls_but_not_for_one_that_hangs(raised, monkeypatch):
    def function(k):
        started.wait(60)
        if k:
            return release.wait(60)
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(0.15)

    monkeypatch.setattr("pymc_is.running.runner._PATIENCE", 0.5)
    started, release = threading.Barrier(2), threading.Event()
    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(raised):
            run(function, 2, kept := {}, executor=pool)
        release.set()
    assert kept == {0: None}


@pytest.mark.parametrize("raised", [TimeoutError], indirect=True)
def test_a_function_may_catch_its_own_time_out(raised):
    def function(k):
        try:
            signal.raise_signal(signal.SIGTERM)
        except TimeoutError:
            return -k

    assert run(function, 3, {}) == {0: 0, 1: -1, 2: -2}


def test_a_call_that_swallowed_ctrl_c_is_not_kept():
    def function(k):
        with suppress(KeyboardInterrupt):
            if k == 2:
                signal.raise_signal(signal.SIGINT)
        return k

    with pytest.raises(KeyboardInterrupt):
        run(function, 5, kept := {})
    assert kept == {0: 0, 1: 1}


def test_an_error_that_cannot_be_pickled_is_described():
    def function(k):
        raise OSError("no licence", threading.Lock())

    with pytest.raises(RuntimeError, match=r"OSError.*no licence"):
        run(function, 1, {}, cores=2)


def test_an_error_that_cannot_be_unpickled_is_described():
    class Coded(Exception):
        def __init__(self, code):
            super().__init__({7: "no licence"}[code])

    def function(k):
        raise Coded(7)

    with pytest.raises(RuntimeError, match=r"Coded.*no licence.*KeyError"):
        run(function, 1, {}, cores=2)


def test_an_executor_of_another_kind_may_run_what_cannot_be_pickled():
    class AtOnce:
        def submit(self, call):
            (future := Future()).set_result(call())
            return future

    lock = threading.Lock()
    assert run(lambda k: lock.locked(), 2, {}, executor=AtOnce()) == {0: False, 1: False}


SCRIPT = """
import os, sys, time
from pymc_is.running.runner import Runner

def function(k):
    time.sleep(0.05 + 0.03 * (k % 5))
    os.write(1, b"finished %d\\n" % k)
    return k

def keep(start, results):
    os.write(1, b"".join(b"kept %d\\n" % k for k in results))

if __name__ == "__main__":
    if sys.argv[1] == "dask":
        from distributed import Client
        quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        size = {"n_workers": 1, "threads_per_worker": 3, "host": "127.0.0.1"}
        workers = {"executor": Client(dashboard_address=None, scheduler_kwargs=quiet, **size)}
    else:
        workers = {"cores": 2}
    with Runner(function, **workers) as runner:
        runner.run(range(1_000), keep)
"""


@posix
@pytest.mark.parametrize("workers", ["dask", "joblib"])
def test_a_terminals_ctrl_c_reaches_the_workers_and_loses_nothing(tmp_path, workers):
    pytest.importorskip("distributed")
    (script := tmp_path / "script.py").write_text(SCRIPT)
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    # With no path there is no pgrep, as in a slim container.
    options |= {"env": os.environ | {"PATH": ""}, "start_new_session": True}
    with subprocess.Popen([sys.executable, script, workers], **options) as child:
        try:
            lines = [child.stdout.readline() for _ in range(20)]
            time.sleep(0.01)
            os.killpg(child.pid, signal.SIGINT)
            lines += child.stdout.readlines()
        finally:
            child.kill()
    finished, kept = ({x.split()[1] for x in lines if word in x} for word in ("finished", "kept"))
    assert kept == finished and 10 <= len(kept) < 100


@pytest.mark.parametrize("in_block", [False, True])
def test_threads_that_share_a_process_each_solve_on_one_blas_thread(executor, in_block):
    def function(k):
        time.sleep(0.01 * (k % 4))
        return {x["num_threads"] for x in threadpool_info()}

    with threadpool_limits(3) if in_block else nullcontext():
        before = blas_threads()
        assert all(x == {1} for x in run(function, 16, {}, executor=executor).values())
        assert blas_threads() == before


def test_a_block_that_ends_first_leaves_the_limit_to_the_other():
    script = """
import threading, numpy, scipy.linalg
from threadpoolctl import threadpool_info
from pymc_is.running.blas import one_thread

def show():
    print({x["num_threads"] for x in threadpool_info()})

def second():
    with one_thread():
        inside.set(), first_ended.wait(), show()

inside, first_ended, thread = threading.Event(), threading.Event(), threading.Thread(target=second)
show()
with one_thread():
    thread.start(), inside.wait()
first_ended.set(), thread.join(), show()
"""
    env = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    before, during, after = subprocess.check_output([sys.executable, "-c", script], env=env).split()
    assert during == b"{1}" and after == before


def test_numba_and_accelerate_get_one_thread_too():
    script = """
import os, numba
from pymc_is.running.runner import Runner

def show(function, cores):
    with Runner(function, cores=cores) as runner:
        runner.run([0], lambda start, results: print(*results))

show(lambda k: os.environ["VECLIB_MAXIMUM_THREADS"] + os.environ["NUMBA_NUM_THREADS"], 2)
print(numba.get_num_threads())
show(lambda k: numba.get_num_threads(), 1)
print(numba.get_num_threads())
"""
    env = os.environ | {"NUMBA_NUM_THREADS": "3"}
    shown = subprocess.check_output([sys.executable, "-c", script], env=env, text=True)
    assert shown.split() == ["11", "3", "1", "3"]


def test_a_blas_that_the_function_imports_is_limited_too(monkeypatch):
    def function(k):
        import scipy.linalg  # noqa: F401

        return {x["num_threads"] for x in threadpool_info()}

    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert run(function, 2, {}, executor=pool) == {0: {1}, 1: {1}}
