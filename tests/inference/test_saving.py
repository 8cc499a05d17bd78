"""Saved and pickled fits are the fits that they were, and only with their own model."""

import json
import pickle
import re
import threading
from dataclasses import fields, is_dataclass, replace
from operator import attrgetter
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from oracles import small_models as models

import pymc_is as pmi

SAMPLES, SAMPLES_2 = (Path(__file__).parent / f"format_{k}" for k in (1, 2))
QUIET = {"random_seed": 1, "progressbar": False}
KINDS = {
    "ml": (models.state_space, pmi.fit_ml),
    "map": (models.plain, pmi.fit_map),
    "sandwich": (models.diffusion, lambda model: pmi.fit_ml(model=model, cov="sandwich")),
    "msm": (models.moments, pmi.fit_msm),
    "skbo": (
        models.diffusion,
        lambda model: pmi.skbo(bounds={"s": (0.2, 1)}, model=model, **QUIET),
    ),
}


def assert_same(fit, other):
    assert type(fit) is type(other)
    assert repr(fit) == repr(other)
    pd.testing.assert_frame_equal(fit.summary(), other.summary())
    for name in (x.name for x in fields(fit) if x.name[0] != "_"):
        ours, theirs = getattr(fit, name), getattr(other, name)
        if isinstance(ours, pd.DataFrame):
            pd.testing.assert_frame_equal(
                ours, theirs, check_index_type=False, check_column_type=False
            )
        elif name not in ("model", "emulator"):
            np.testing.assert_equal(ours, theirs)


def insides(thing):
    """Return all the numbers and names that an object holds, whatever its classes call them."""
    if is_dataclass(thing):
        return {x.name: insides(getattr(thing, x.name)) for x in fields(thing)}
    return [insides(x) for x in thing] if isinstance(thing, tuple) else thing


def assert_same_insides(fit, other):
    """This fails if one of the private classes has gained a field that the schema lacks."""
    for name in ("_laplace", "_maximisation.optimum", "emulator._peak"):
        if getattr(fit, name.split(".")[0], None) is not None:
            np.testing.assert_equal(*(insides(attrgetter(name)(x)) for x in (fit, other)))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "new folder" / "fit.npz"


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_comes_back_whole(kind, path):
    build, make = KINDS[kind]
    fit = make(model=build())
    fit.save(path)
    assert_same(fit, bare := pmi.load_fit(path))
    assert_same_insides(fit, bare)
    assert bare.model is None
    bare.save(path)
    intervals, draws = fit.profile_intervals(), fit.to_idata(draws=5, random_seed=1).posterior
    for back in (pmi.load_fit(path, model=build()), pickle.loads(pickle.dumps(fit))):
        assert_same(fit, back)
        np.testing.assert_allclose(back.profile_intervals(), intervals, rtol=1e-4)
        np.testing.assert_allclose(back.to_idata(draws=5, random_seed=1).posterior["s"], draws["s"])
        assert pmi.diagnose(back).ok == pmi.diagnose(fit).ok


def test_other_random_numbers_are_the_same_model(path):
    fit = pmi.fit_ml(model=models.state_space(method="meis", random_seed=1))
    fit.save(path)
    with models.state_space(method="meis", random_seed=2):
        back = pmi.load_fit(path)
    xr.testing.assert_allclose(*(pmi.forecast(x, 3, random_seed=1) for x in (fit, back)))
    np.testing.assert_allclose(back.profile_intervals(), fit.profile_intervals(), rtol=0.05)


@pytest.mark.parametrize("build", [models.reweighted, models.common])
def test_a_refined_fit_comes_back_with_its_bank(build, path, tmp_path):
    model = build(solved=models.bank(path=tmp_path / "bank"))
    fit = pmi.refine(model=model, solves=4_000, **QUIET)
    fit.save(path)
    back = pmi.load_fit(path, model=build(solved=(bank := pmi.load_bank(tmp_path / "bank"))))
    assert_same(fit, back)
    # With common parameters, the ends of a profile take solves.
    bank.resume(models.unit_loglik)
    np.testing.assert_allclose(back.profile_intervals(), fit.profile_intervals(), rtol=1e-3)
    means = (pmi.unit_posterior(x, random_seed=1)["mean"] for x in (fit, back))
    xr.testing.assert_allclose(*means)
    # On a new bank, which has none of the fit's solves.
    again = pmi.load_fit(path, model=build())
    np.testing.assert_allclose(again.profile_intervals(), fit.profile_intervals(), atol=0.02)
    assert_same(fit, pickle.loads(pickle.dumps(fit)))


@pytest.mark.parametrize("samples", [SAMPLES, SAMPLES_2])
def test_the_samples_of_each_version_open(samples):
    fit = pmi.load_fit(samples / "ml.npz", model=models.plain())
    halves = models.UNITS.reshape(-1, 2)
    np.testing.assert_allclose(fit.params["mu"], halves.mean(axis=0), atol=1e-3)
    assert list(fit.profile_intervals().index) == ["mu[first]", "mu[second]", "s"]
    search = pmi.load_fit(samples / "skbo.npz")
    assert search.emulator.predict({"s": 1.2}).mean == pytest.approx(-0.5, abs=0.01)
    np.testing.assert_allclose(search.profile_intervals(), [[0.608, 1.392]], atol=0.005)


@pytest.mark.parametrize(
    ("name", "build", "ends"),
    [
        ("map", models.plain, [1.12297, 1.59145]),
        ("refined", models.reweighted, [0.54248, 1.28620]),
        ("moments", models.moments, [1.10017, 1.48456]),
    ],
)
def test_a_sample_with_its_model_gives_the_interval_that_it_first_gave(name, build, ends):
    for samples in (SAMPLES, SAMPLES_2):
        fit = pmi.load_fit(samples / f"{name}.npz", model=build())
        np.testing.assert_allclose(fit.profile_intervals().loc["s"], ends, rtol=1e-3)


def contents(path):
    arrays = dict(np.load(path))
    return json.loads(arrays.pop("manifest").item()), arrays


@pytest.mark.parametrize("name", sorted(x.name for x in SAMPLES.glob("*.npz")))
def test_version_1_migrates_whole_to_the_sample_of_version_2(name, path):
    old, new = pmi.load_fit(SAMPLES / name), pmi.load_fit(SAMPLES_2 / name)
    assert_same(old, new)
    assert_same_insides(old, new)
    np.testing.assert_equal(old._origin, new._origin)
    old.save(path)
    held = [sorted(x.tobytes() for x in contents(y)[1].values()) for y in (SAMPLES / name, path)]
    assert held[0] == held[1]


def test_the_format_page_names_every_key():
    page = (Path(pmi.__file__).parents[1] / "docs" / "fit-format.md").read_text()
    for sample in SAMPLES_2.glob("*.npz"):
        keys = set(re.findall(r'"([^"]+)":', json.dumps(contents(sample)[0])))
        own = {"y", "a", *pmi.load_fit(sample).params}
        assert not [key for key in keys - own if not re.search(f'[`"]{key}[`"]', page)]


def rewritten(path, change, samples=SAMPLES_2):
    manifest, arrays = contents(samples / "ml.npz")
    change(manifest)
    path.parent.mkdir(exist_ok=True)
    np.savez(path, **arrays, manifest=np.array(json.dumps(manifest).encode()))
    return path


def test_fields_may_come_and_go(path):
    def change(manifest):
        del manifest["fit"]["fields"]["estimators"]
        manifest["fit"]["fields"]["later"] = {"record": "Unknown", "fields": {}}

    right = pmi.load_fit(SAMPLES / "ml.npz")
    assert_same(pmi.load_fit(rewritten(path, change, SAMPLES)), right)
    assert_same(pmi.load_fit(rewritten(path, lambda x: x["fit"]["fields"].update(later=1))), right)


def test_a_newer_or_foreign_file_is_refused(path):
    with pytest.raises(ValueError, match=r"fit\.npz is in version 3 .* upgrade"):
        pmi.load_fit(rewritten(path, lambda manifest: manifest.update(version=3)))
    with pytest.raises(ValueError, match=r"not a file that fit\.save wrote"):
        pmi.load_fit(rewritten(path, lambda x: x["fit"].update(record="Bank"), SAMPLES))
    with pytest.raises(ValueError, match="'bank' is absent or unknown"):
        pmi.load_fit(rewritten(path, lambda manifest: manifest["fit"].update(kind="bank")))
    with pytest.raises(ValueError, match="'cov' is absent"):
        pmi.load_fit(rewritten(path, lambda manifest: manifest["fit"]["fields"].pop("cov")))
    np.savez(path, x=np.ones(3))
    with pytest.raises(ValueError, match=r"not a file that fit\.save wrote"):
        pmi.load_fit(path)


def test_an_error_that_is_not_damage_is_passed_on(monkeypatch):
    monkeypatch.setattr("zipfile.ZipFile.read", Mock(side_effect=MemoryError))
    with pytest.raises(MemoryError):
        pmi.load_fit(SAMPLES / "ml.npz")


def test_damage_is_refused_or_harmless(tmp_path):
    whole, rng = (SAMPLES / "ml.npz").read_bytes(), np.random.default_rng(0)
    right, refused = pmi.load_fit(SAMPLES / "ml.npz"), 0
    for k in rng.integers(len(whole), size=40):
        for content in (whole[:k], whole[:k] + bytes([whole[k] ^ 16]) + whole[k + 1 :]):
            (tmp_path / "fit.npz").write_bytes(content)
            try:
                assert_same(pmi.load_fit(tmp_path / "fit.npz"), right)
            except ValueError as error:
                refused += "fit.npz is damaged" in str(error)
    assert refused > 55


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    fit = pmi.load_fit(SAMPLES / "ml.npz")
    fit.save(path)
    monkeypatch.setattr("os.fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        replace(fit, loglik=0.0).save(path)
    assert pmi.load_fit(path).loglik == fit.loglik
    assert list(path.parent.iterdir()) == [path]


def another(prior=pm.HalfNormal, halves=("first", "second"), law=pm.Normal):
    with pm.Model(coords={"half": halves}) as model:
        mu = pm.Normal("mu", 0, 5, dims="half")
        law("y", mu, prior("s"), observed=models.UNITS.reshape(-1, len(halves)))
    return model


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (models.diffusion, r"its parameters are \['s'\]"),
        (lambda: another(halves=list("abc")), r"'mu' has shape \(3,\)"),
        (
            lambda: another(halves=["second", "first"]),
            r"mu\[second\] where the fit has mu\[first\]",
        ),
        (lambda: another(lambda name: pm.Uniform(name, 0, 9)), "gives 's' another range"),
        (lambda: models.plain(lambda y: y[:-1]), "'y' has 58 values, not 60"),
        (lambda: models.plain(lambda y: y[::-1]), "'y' holds other data"),
        (lambda: another(law=pm.Laplace), "log-likelihood at the estimates"),
    ],
)
def test_another_model_is_refused_by_what_differs(build, cause):
    with pytest.raises(ValueError, match=cause):
        pmi.load_fit(SAMPLES / "ml.npz", model=build())


def test_what_needs_the_model_says_so():
    fit = pmi.load_fit(SAMPLES / "ml.npz")
    for call in (fit.profile_intervals, fit.to_idata, lambda: pmi.forecast(fit, 1)):
        with pytest.raises((TypeError, ValueError), match="model="):
            call()


def test_a_fit_is_saved_with_the_data_that_it_had(path):
    model = models.plain(lambda y: pm.Data("data", y))
    fit = pmi.fit_ml(model=model)
    model.set_data("data", np.zeros((3, 2)))
    fit.save(path)
    assert pmi.load_fit(path, model=models.plain()).loglik == fit.loglik


def test_a_model_that_cannot_be_pickled_is_left_behind():
    fit = pmi.fit_ml(model=models.plain())
    fit.model.lock = threading.Lock()
    with pytest.warns(pmi.SimulationWarning, match="without its model"):
        assert_same(pickle.loads(pickle.dumps(fit)), fit)
