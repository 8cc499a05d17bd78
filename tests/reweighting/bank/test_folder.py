"""Saved banks: what opens, what resumes, and what is refused."""

import datetime
import json
import pickle
import shutil
import threading
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pymc as pm
import pytest
from scipy import stats

import pymc_is as pmi
from pymc_is.core.stored_labels import decode_labels, encode_labels
from pymc_is.reweighting.bank import contents

QUIET = {"progressbar": False}


def failing(loglik, after):
    """Return a solver that raises once ``loglik`` has been called so often."""
    return lambda u: loglik(u) if len(loglik.calls) < after else 1 / 0


@pytest.fixture
def unfinished(presolve, loglik, wide, tmp_path):
    """A folder with one finished round, and 16 of the 32 solves of a second."""
    bank = presolve(failing(loglik, 80), path=tmp_path)
    bank._annotate(mark=np.arange(3))
    with pytest.raises(ValueError, match="80 finished solves are kept in"):
        bank.extend(wide, 32, random_seed=2, **QUIET)
    loglik.calls.clear()
    return tmp_path


@pytest.mark.parametrize("options", [{}, {"shared": False, "units": 5}])
@pytest.mark.parametrize("matrix", [False, True])
def test_a_saved_bank_equals_one_in_memory(
    presolve, loglik, wide, tmp_path, assert_identical, monkeypatch, options, matrix
):
    monkeypatch.setattr(contents, "_BLOCK", 150)
    solver = (lambda u: np.outer(loglik(u), [1, 2, 3])) if matrix else loglik
    banks = presolve(solver, **options), presolve(solver, path=tmp_path, **options)
    for pool in (True, False, True):
        banks[0].extend(wide, 10, pool=pool, random_seed=2, **QUIET)
        pmi.load_bank(tmp_path, solver).extend(wide, 10, pool=pool, random_seed=2, **QUIET)
        assert_identical(pmi.load_bank(tmp_path), banks[0])
        wide = pm.Normal.dist(0, 1 + 0.1 * banks[0]._version, shape=2)
    assert sorted(path.name for path in tmp_path.glob("values*")) == [
        "values-0001.npy",
        "values-0003.npy",
    ]


@pytest.mark.skipif(not psutil.LINUX, reason="lists the mapped files")
def test_old_files_are_unmapped_before_they_are_deleted(
    presolve, loglik, wide, tmp_path, monkeypatch
):
    def as_on_windows(path, **options):
        if str(path) in Path("/proc/self/maps").read_text():
            raise PermissionError
        unlink(path, **options)

    unlink = Path.unlink
    monkeypatch.setattr(Path, "unlink", as_on_windows)
    presolve(loglik, path=tmp_path).extend(wide, 10, **QUIET)
    assert [path.name for path in tmp_path.glob("[vj]*")] == ["values-0001.npy"]


def test_a_loaded_bank_is_mapped_and_pickles_by_name(presolve, tmp_path, assert_identical):
    presolve(lambda u: np.full(2_000, u[0]), path=tmp_path)
    bank = pmi.load_bank(tmp_path)
    assert isinstance(bank.values.base, np.memmap) and bank._solver is None
    pickled = pickle.dumps(bank)
    assert len(pickled) < bank.values.nbytes / 20
    assert_identical(pickle.loads(pickled), bank)


@pytest.mark.parametrize(
    ("family", "crash"), [(pm.Normal, 30), (pm.Normal, 70), (pm.Normal, 999), (pm.Laplace, 85)]
)
def test_a_script_run_again_solves_nothing_twice(
    presolve, loglik, tmp_path, assert_identical, family, crash
):
    def script(solver, path):
        bank = presolve(solver, family.dist(0, 2, shape=2), path=path)
        for seed in (2, 3):
            bank.extend(family.dist(seed, 1, shape=2), 16, random_seed=seed, **QUIET)
        return bank

    try:
        script(failing(loglik, crash), tmp_path)
    except ValueError as error:
        assert error.bank.solves == crash
    resumed = script(loglik, tmp_path)
    assert len(loglik.calls) == 96 + 1
    assert_identical(resumed, script(loglik, None))


def test_weights_stay_right_when_a_proposal_is_lost_and_found(presolve, loglik, wide, tmp_path):
    first = pm.Laplace.dist(0, 2, shape=2)
    presolve(loglik, first, path=tmp_path)
    apart = pmi.load_bank(tmp_path, loglik)
    apart.extend(wide, 64, **QUIET)
    laplace, normal = stats.laplace(0, 2), stats.norm(0, 2)
    own = np.vstack([laplace.logpdf(apart.draws[:64]), normal.logpdf(apart.draws[64:])])
    np.testing.assert_allclose(apart.log_proposal, own.sum(axis=1), rtol=1e-7)
    bank = presolve(loglik, first, path=tmp_path)
    bank.extend(wide, 128, **QUIET)
    mixture = laplace.pdf(bank.draws).prod(1) / 4 + normal.pdf(bank.draws).prod(1) * 3 / 4
    np.testing.assert_allclose(bank.log_proposal, np.log(mixture), rtol=1e-7)


@pytest.mark.parametrize("step", [-0.5, 0.5])
def test_a_step_that_has_moved_is_other_data(presolve, tmp_path, step):
    presolve(lambda u: u > 0, path=tmp_path)
    pmi.load_bank(tmp_path, lambda u: u > 0)
    with pytest.raises(ValueError, match="other data"):
        pmi.load_bank(tmp_path, lambda u: u > [0, step])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"proposal": pm.Normal.dist(0, 2.001, shape=2)}, "another proposal"),
        ({"proposal": pm.Normal.dist(0, 2, shape=3)}, "another proposal"),
        ({"random_seed": 2}, "another random_seed"),
        ({"draws": 65}, "draws=64"),
        ({"antithetic": False}, "other settings"),
        ({"function": lambda u: np.zeros(5)}, "other data"),
        ({"function": lambda u: np.zeros(6)}, "other data"),
    ],
)
def test_another_call_is_refused_and_changes_nothing(presolve, loglik, unfinished, change, message):
    before = {path: path.read_bytes() for path in unfinished.iterdir()}
    with pytest.raises(ValueError, match=message):
        presolve(**({"function": loglik, "path": unfinished} | change))
    assert before == {path: path.read_bytes() for path in unfinished.iterdir()}


def test_one_changed_datum_is_noticed(presolve, loglik, unfinished):
    assert presolve(loglik, path=unfinished, random_seed=None).solves == 96
    loglik.y[3] += 0.01
    with pytest.raises(ValueError, match="in entry 3"):
        pmi.load_bank(unfinished, loglik)


@pytest.mark.parametrize("name", ["bank.json", "round*0.npz", "values*", "density*", "journal*"])
def test_any_damaged_byte_is_refused(unfinished, name):
    (path,) = unfinished.glob(name)
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for at in [0, len(whole) - 2, *rng.integers(len(whole), size=20)]:
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :])
        with pytest.raises(ValueError, match=f"{path.name} is damaged"):
            pmi.load_bank(unfinished)


def test_missing_and_cut_files_are_refused(presolve, loglik, unfinished):
    (unfinished / "notes.npz").write_bytes(b"PK\x03\x04")
    with pytest.raises(ValueError, match="loses no solve"):
        pmi.load_bank(unfinished)
    (unfinished / "round-0001.npz").unlink()
    with pytest.raises(ValueError, match="missing"):
        pmi.load_bank(unfinished)
    (unfinished / "bank.json").unlink()
    with pytest.raises(ValueError, match="holds no bank"):
        pmi.load_bank(unfinished)
    with pytest.raises(ValueError, match=r"bank\.json is damaged"):
        presolve(loglik, path=unfinished)


@pytest.mark.parametrize("tail", [b"", bytes(200)])
def test_a_torn_journal_loses_only_its_last_solve(
    presolve, loglik, wide, unfinished, assert_identical, tail
):
    journal = unfinished / "journal-0001.bin"
    journal.write_bytes(journal.read_bytes()[:-20] + tail)
    bank = pmi.load_bank(unfinished, loglik)
    assert bank.solves == 79 and bank._notes["mark"].tolist() == [0, 1, 2]
    whole = presolve(loglik)
    whole.extend(wide, 32, random_seed=2, **QUIET)
    assert_identical(bank.resume(**QUIET), whole)


def test_a_newer_format_is_refused(unfinished):
    manifest = json.loads((unfinished / "bank.json").read_text())
    (unfinished / "bank.json").write_text(json.dumps(manifest | {"version": 3}))
    with pytest.raises(ValueError, match=r"version 3, newer .* upgrade"):
        pmi.load_bank(unfinished)


def test_a_second_writer_is_refused(presolve, loglik, wide, tmp_path):
    inside, release = threading.Event(), threading.Event()

    def slow(u):
        if len(loglik.calls) == 70:
            inside.set()
            release.wait(30)
        return loglik(u)

    bank = presolve(slow, path=tmp_path)
    stale = pmi.load_bank(tmp_path, loglik)
    writer = threading.Thread(target=bank.extend, args=(wide, 20), kwargs=QUIET)
    writer.start()
    inside.wait(30)
    try:
        with pytest.raises(ValueError, match="another writer is filling"):
            presolve(loglik, path=tmp_path)
        assert pmi.load_bank(tmp_path).values.shape == (5, 64)
    finally:
        release.set()
        writer.join()
    with pytest.raises(ValueError, match="another writer has changed"):
        stale.extend(wide, 2)
    assert pmi.load_bank(tmp_path).sizes == (64, 20)


def test_a_folder_of_other_files_is_left_alone(presolve, loglik, tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(ValueError, match="holds other files"):
        presolve(loglik, path=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"] and not loglik.calls


def test_a_failed_first_solve_leaves_the_path_free(presolve, loglik, tmp_path):
    with pytest.raises(ValueError, match="at draw 0"):
        presolve(lambda u: 1 / 0, path=tmp_path)
    assert presolve(loglik, draws=10, path=tmp_path).solves == 10


def test_draws_handed_out_wait_on_disk(presolve, loglik, tmp_path, assert_identical):
    points = presolve(None, path=tmp_path / "a").pending
    pmi.load_bank(tmp_path / "a").supply(loglik(points).T)
    assert_identical(bank := pmi.load_bank(tmp_path / "a"), presolve(loglik))
    pmi.Bank.from_arrays(bank.draws, bank.log_proposal, bank.values, path=tmp_path / "b")
    assert_identical(pmi.load_bank(tmp_path / "b"), bank)
    with pytest.raises(ValueError, match="already"):
        pmi.Bank.from_arrays(bank.draws, bank.log_proposal, bank.values, path=tmp_path / "b")


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index(["é", "b"], name="household"),
        pd.Index([7, 2]),
        pd.Index([0.5, 2.0]),
        pd.RangeIndex(2),
        pd.CategoricalIndex(["x", "y"]),
        pd.Index([datetime.date(2020, 1, 2), datetime.date(2019, 1, 1)]),
        pd.date_range("2020-01-01", periods=2, freq="6MS", tz="Europe/Paris"),
        pd.period_range("2020Q1", periods=2, freq="Q"),
        pd.to_timedelta([1, 2], "D"),
        pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=["firm", "year"]),
    ],
)
def test_labels_survive_json(labels):
    back = decode_labels(json.loads(json.dumps(encode_labels(labels))))
    assert list(back) == list(labels) and back.names == labels.names


def test_a_bank_of_format_1_opens_whole(loglik, tmp_path):
    """The folder is kept as release 0.1 wrote it. Never write it again."""
    shutil.copytree(Path(__file__).parent / "format_1", tmp_path / "bank")
    bank = pmi.load_bank(tmp_path / "bank")
    assert (bank.sizes, bank._version, bank.solves) == ((8, 6), 3, 4 + 14 + 3 + 2)
    assert list(bank.labels) == list("daceb") and bank.labels.name == "household"
    assert bank._notes["mark"].tolist() == [1, 2] and bank.pending.shape == (4, 2)
    assert zlib.crc32(bank.draws.astype("<f8").tobytes()) == 4236184371
    bank.resume(loglik, **QUIET)
    assert len(loglik.calls) == 1 + 1
    np.testing.assert_allclose(bank.values, loglik(bank.draws).T, rtol=1e-14)
    u = bank.draws
    parts = [
        8 * stats.norm(0, 2).pdf(u).prod(axis=1),
        3 * stats.multivariate_normal([1, 0], [[1, 0.5], [0.5, 1]]).pdf(u),
        3 * stats.multivariate_normal([0, 1], [[1, 0.5], [0.5, 1]]).pdf(u),
        4 * stats.lognorm(1).pdf(u).prod(axis=1),
    ]
    np.testing.assert_allclose(bank.log_proposal, np.log(sum(parts) / 18))
