"""No call changes the user's model, so calls in threads equal calls one after another."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pymc as pm
import pytest
from oracles import small_models as models

import pymc_is as pmi
from pymc_is.core.turns import Turns
from pymc_is.native.graphs.internals import SharedVariable

QUIET = {"random_seed": 1, "progressbar": False}


def ordered():
    """Its evidence needs draws from the prior."""
    with pm.Model() as model:
        order = pm.distributions.transforms.ordered
        mu = pm.Normal("mu", 0, 5, shape=2, transform=order, initval=[0, 1])
        pm.Normal("y", mu, observed=np.sort(models.UNITS.reshape(-1, 2)))
    return model


KINDS = {
    "nais": (lambda: models.state_space(method="nais", random_seed=1), pmi.fit_ml),
    "hidden diffusion": (models.hidden_diffusion, pmi.fit_map),
    "stiff cycle": (models.stiff_cycle, lambda model: pmi.fit_ml(model=model, cov="sandwich")),
    "bridges": (lambda: models.diffusion(bridge="modified", random_seed=1), pmi.fit_ml),
    "reweighted": (models.reweighted, pmi.fit_ml),
    "moments": (models.moments, pmi.fit_msm),
    "emulated": (models.emulated, pmi.fit_ml),
    "ordered": (ordered, pmi.fit_map),
}


@contextmanager
def watched(build, monkeypatch):
    """Yield a new model, and fail if any shared variable that was made for it is ever set."""
    made, create, assign = [], SharedVariable.__init__, SharedVariable.set_value

    def note(shared, *arguments, **options):
        create(shared, *arguments, **options)
        made.append(shared.container)

    def refuse(shared, *arguments, **options):
        assert not any(shared.container is x for x in made), f"{shared} was set"
        assign(shared, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(SharedVariable, "__init__", note)
        model = build()
    before = [(x.value, pickle.dumps(x.value)) for x in made]
    monkeypatch.setattr(SharedVariable, "set_value", refuse)
    yield model
    assert made
    for container, (value, content) in zip(made, before, strict=True):
        assert container.value is value
        assert pickle.dumps(value) == content


def numbers(fit):
    return fit.summary().to_dict(), fit.loglik, fit.discretisation_error, fit.estimators


@pytest.mark.parametrize("kind", KINDS)
def test_no_call_sets_a_shared_variable(kind, monkeypatch, tmp_path):
    build, fit_by = KINDS[kind]
    with watched(build, monkeypatch) as model:
        with ThreadPoolExecutor(3) as pool:
            together = list(pool.map(lambda _: fit_by(model=model), range(3)))
        fit = fit_by(model=model)
        np.testing.assert_equal(list(map(numbers, together)), [numbers(fit)] * 3)
        fit.save(tmp_path / "fit.npz")
        loaded = pmi.load_fit(tmp_path / "fit.npz", model=model)
        np.testing.assert_allclose(loaded.profile_intervals(), fit.profile_intervals())
        assert pmi.diagnose(loaded).table.equals(pmi.diagnose(fit).table)
        assert np.isfinite(pmi.loglik(fit.params, model=model, random_seed=1).value)
        idata = pmi.sample_importance(100, model=model, **QUIET)
        pmi.diagnose(idata, model=model)
        if kind in ("nais", "hidden diffusion", "stiff cycle", "bridges"):
            assert pmi.forecast(loaded, 2, random_seed=1).equals(
                pmi.forecast(fit, 2, random_seed=1)
            )
        if kind in ("nais", "hidden diffusion"):
            for result in pmi.smooth, pmi.residuals:
                assert result(loaded, random_seed=1).equals(result(fit, random_seed=1))


def test_fits_wait_while_a_bank_grows():
    def fit(bank):
        return pmi.fit_ml(model=models.reweighted(solved=bank)).loglik

    def refine(bank):
        model = models.reweighted(solved=bank)
        return pmi.refine(model=model, solves=1_500, rounds=2, **QUIET).loglik

    own, shared = models.bank(), models.bank()
    before, refined, after = fit(own), refine(own), fit(own)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda call: call(shared), [refine] + [fit] * 9))
    assert found[0] == refined
    assert set(found[1:]) <= {before, after}
    assert before != after


def test_fits_with_common_parameters_take_turns():
    serial, shared = models.common(), models.common()
    expected = [pmi.fit_ml(model=serial).loglik for _ in range(3)]
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda _: pmi.fit_ml(model=shared).loglik, range(3)))
    assert sorted(found) == sorted(expected)


def test_readers_share_a_turn_and_a_writer_has_its_own():
    turns, both, events = Turns(), threading.Barrier(2, timeout=10), []

    def work(alone):
        with turns.take(alone=alone), turns.take(alone=False):
            events.append(alone)
            if not alone:
                both.wait()

    with ThreadPoolExecutor(2) as pool:
        with turns.take(alone=False):
            reader = pool.submit(work, False)
            both.wait()
            writer = pool.submit(work, True)
            with pytest.raises(TimeoutError):
                writer.result(0.05)
        reader.result(10), writer.result(10)
    assert events == [False, True]
