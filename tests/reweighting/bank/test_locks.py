"""A folder has one writer at a time, whatever its file system does with locks."""

import errno
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

import pytest

import pymc_is as pmi
from pymc_is.running import locks

pytestmark = pytest.mark.skipif(os.name != "posix", reason="forks")

WRITER = """
import os, pathlib, sys
from pymc_is.running.locks import sole_writer
with sole_writer(pathlib.Path(sys.argv[1])):
    if os.fork() == 0:
        print("in", flush=True)
        sys.stdin.read()
        os._exit(0)
    sys.stdin.read()
"""


@contextmanager
def other_writer(folder):
    """Another process that asks for the folder, and forks a worker that outlives it."""
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", WRITER, folder], **pipes) as child:
        child.admitted = child.stdout.readline() == b"in\n"
        yield child


def test_a_backup_of_the_folder_does_not_free_it(tmp_path):
    (folder := tmp_path / "bank").mkdir()
    with locks.sole_writer(folder):
        shutil.copytree(folder, tmp_path / "backup")
        with other_writer(folder) as child:
            assert not child.admitted and b"another writer is filling" in child.stderr.read()


def test_a_writer_excludes_others_until_it_is_killed(presolve, loglik, tmp_path):
    with other_writer(tmp_path) as child:
        with pytest.raises(ValueError, match="another writer is filling"):
            presolve(loglik, path=tmp_path)
        child.kill()
        child.wait()
        assert presolve(loglik, path=tmp_path).solves == 64


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS])
def test_of_two_writers_that_no_lock_keeps_apart_the_first_stops(
    presolve, loglik, tmp_path, monkeypatch, assert_identical, number
):
    def overtaken(u):
        if len(loglik.calls) == 30:
            # The second writer is on another machine, and is stopped in its turn.
            with pytest.raises(ValueError, match="not NoneType"):
                presolve(lambda u: loglik(u) if len(loglik.calls) < 62 else None, path=tmp_path)
        return loglik(u)

    def refuse(descriptor, operation):
        raise OSError(number, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.raises(ValueError, match="has taken over"):
        presolve(overtaken, path=tmp_path)
    assert pmi.load_bank(tmp_path).solves > 30
    assert_identical(presolve(loglik, path=tmp_path), presolve(loglik))


def test_solves_made_since_a_bank_was_opened_are_not_made_again(presolve, loglik, tmp_path):
    def until(calls):
        return lambda u: loglik(u) if len(loglik.calls) < calls else None

    with pytest.raises(ValueError, match="at draw 10") as caught:
        presolve(until(10), path=tmp_path)
    with pytest.raises(ValueError, match="at draw 40"):
        presolve(until(41), path=tmp_path)
    loglik.calls.clear()
    assert caught.value.bank.resume(loglik).solves == 64 and len(loglik.calls) == 1 + 24
