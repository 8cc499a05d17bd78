"""A process that fills a folder is stopped by force, and the bank comes out the same."""

import itertools
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import pymc_is as pmi

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals and limits")

PACE = 0.004
FILLER = f"""
import os, resource, sys, time
import numpy as np
import pymc_is as pmi

path, log, cores, limit = sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4])

def loglik(u):
    with open(log, "a") as file:
        file.write(".")
    time.sleep(0 if limit else {PACE})
    return u[0] * np.arange(50) + u[1]

if limit:
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
pmi.load_bank(path, loglik, cores=cores).resume(progressbar=False)
"""


def loglik(u):
    return u[0] * np.arange(50) + u[1]


@pytest.fixture
def start(tmp_path):
    children = []

    def run(cores=1, limit=0):
        (tmp_path / "log").write_text("")
        arguments = map(str, (tmp_path / "bank", tmp_path / "log", cores, limit))
        command = [sys.executable, "-c", FILLER, *arguments]
        children.append(subprocess.Popen(command, stderr=subprocess.PIPE, start_new_session=True))
        return children[-1]

    yield run
    for child in children:
        child.kill()
        child.wait()


@pytest.mark.parametrize("cores", [1, 2])
def test_kills_and_interrupts_cost_only_the_work_in_hand(
    presolve, start, tmp_path, assert_identical, cores
):
    path, log, rng = tmp_path / "bank", tmp_path / "log", np.random.default_rng(cores)
    presolve(None, draws=4_000, path=path)
    kept = 0
    for stop in (signal.SIGKILL, signal.SIGINT):
        child, moment = start(cores), rng.integers(100, 400)
        while log.stat().st_size < moment:
            assert child.poll() is None, child.stderr.read()
            time.sleep(0.005)
        with pytest.raises(ValueError, match="another writer"):
            pmi.load_bank(path, loglik).resume()
        # A terminal's Ctrl-C reaches the child's workers too, but a kill does not.
        (os.killpg if stop == signal.SIGINT else os.kill)(child.pid, stop)
        begun = log.stat().st_size
        # The pipe closes only when the workers have ended as well.
        message = child.communicate(timeout=60)[1]
        assert stop == signal.SIGKILL or b"finished solves are kept" in message
        gained = pmi.load_bank(path).solves - kept
        assert 0 < gained <= log.stat().st_size and (begun - gained) * PACE < 1.0 * cores
        kept += gained
    assert_identical(presolve(loglik, draws=4_000, path=path), presolve(loglik, draws=4_000))


def test_a_full_disk_loses_no_saved_solve(presolve, start, tmp_path, assert_identical):
    presolve(None, draws=500, path=tmp_path / "bank")
    assert b"File too large" in start(limit=100_001).communicate(timeout=60)[1]
    assert pmi.load_bank(tmp_path / "bank").solves == 100_001 // (8 * 52)
    assert_identical(
        presolve(loglik, draws=500, path=tmp_path / "bank"), presolve(loglik, draws=500)
    )


def test_a_crash_at_any_step_of_a_commit_leaves_a_bank(
    presolve, wide, tmp_path, monkeypatch, assert_identical
):
    calls, replace = [], os.replace

    def script(path):
        bank = presolve(lambda u: calls.append(u) or loglik(u), draws=8, path=path)
        bank.extend(wide, 8, random_seed=2, progressbar=False)
        return bank

    def copying(*names):
        """Copy the folder as a crash just before or after each rename would leave it."""
        shutil.copytree(tmp_path / "bank", tmp_path / f"crash-{next(counter)}-{len(calls)}")
        replace(*names)
        shutil.copytree(tmp_path / "bank", tmp_path / f"crash-{next(counter)}-{len(calls)}")

    counter = itertools.count()
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", copying)
        whole = script(tmp_path / "bank")
    crashes = list(tmp_path.glob("crash-*"))
    assert len(crashes) == 20
    for path in crashes:
        calls.clear()
        assert_identical(script(path), whole)
        assert int(path.name.split("-")[2]) + len(calls) <= 16 + 2


def test_ctrl_c_after_any_rename_leaves_a_bank_that_resumes(
    presolve, wide, tmp_path, monkeypatch, assert_identical
):
    def interrupted(*names):
        replace(*names)
        if next(counter) == step:
            raise KeyboardInterrupt

    whole, replace = presolve(loglik, draws=8), os.replace
    whole.extend(wide, 8, random_seed=2, progressbar=False)
    for step in range(5):
        bank, counter = presolve(loglik, draws=8, path=tmp_path / str(step)), itertools.count()
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(os, "replace", interrupted)
            bank.extend(wide, 8, random_seed=2, progressbar=False)
        assert_identical(bank.resume(progressbar=False), whole)
        assert_identical(pmi.load_bank(bank.path), whole)


def test_an_interrupted_write_leaves_no_view_for_the_collector_to_crash_on(
    presolve, tmp_path, monkeypatch
):
    def interrupted(path, pieces, check, **options):
        written.extend(pieces)
        raise KeyboardInterrupt

    written = []
    monkeypatch.setattr("pymc_is.reweighting.bank.folder.write_whole", interrupted)
    with pytest.raises(KeyboardInterrupt):
        presolve(loglik, path=tmp_path)
    assert [type(piece) for piece in written] == [bytes]
