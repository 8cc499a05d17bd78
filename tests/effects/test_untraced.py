"""Likelihoods that PyTensor evaluates itself, against the same ones written element by element."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from oracles.differences import assert_gradient

import pymc_is as pmi
from pymc_is.effects.marginal import marginal_model
from pymc_is.inference.objective import Objective

RNG = np.random.default_rng(3)
G, STEPS = 9, 4
POWERS = np.arange(1, STEPS + 1)[:, None]
Y = RNG.poisson(8 * RNG.uniform(0.5, 1.2, G) ** POWERS)


def looped(rate, start):
    return pytensor.scan(
        lambda x, rate: x * rate,
        outputs_info=start,
        non_sequences=rate,
        n_steps=STEPS,
        return_updates=False,
    )


def by_determinant(rate, start):
    return start * pt.linalg.det(rate[:, None, None] * np.eye(2)) ** (POWERS / 2)


def decay(path, *, is_start_random=False):
    with pm.Model(coords={"plot": list("abcdefghi")}) as model:
        rate = pt.exp(pm.Normal("u", pm.Normal("mean"), pm.HalfNormal("sd", 0.3), dims="plot"))
        start = 8 * (pm.Gamma("v", 20, 20, dims="plot") if is_start_random else pt.ones(G))
        pm.Poisson("y", path(rate, start), observed=Y)
    return model


def written_out(rate, start):
    return start * rate**POWERS


def test_a_matrix_function_gives_the_fit_and_the_draws_of_its_closed_form():
    found, exact = (pmi.fit_ml(model=decay(path)) for path in (by_determinant, written_out))
    assert "the model's graph" in found.estimators["y"]
    assert (found.loglik, found.n_obs) == (pytest.approx(exact.loglik, abs=1e-3), Y.size)
    for name in "mean", "sd", "u":
        assert found.params[name] == pytest.approx(exact.params[name], abs=1e-3)
        assert found.se[name] == pytest.approx(exact.se[name], rel=0.01)
    idata = pmi.recover(
        [{x: exact.params[x] for x in ("mean", "sd")}] * 40, model=found.model, random_seed=1
    )
    scores = (idata.posterior["u"].values - exact.params["u"]) / exact.se["u"]
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.15)


def test_two_effects_have_the_value_of_their_closed_form_and_a_gradient():
    found, exact = (
        Objective(marginal_model(decay(path, is_start_random=True), ["u", "v"]))
        for path in (by_determinant, written_out)
    )
    x = np.array([-0.2, -1.3])
    assert found(x)[0] == pytest.approx(exact(x)[0], abs=1e-4)
    assert_gradient(found, x)


def test_a_loop_has_the_value_of_its_closed_form():
    at = {"mean": -0.2, "sd": 0.3}
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        found, exact = (pmi.loglik(at, model=decay(path)).value for path in (looped, written_out))
    assert found == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize(
    ("path", "fault"),
    [
        (lambda rate, start: pt.sort(rate) + POWERS, "no such groups"),
        (lambda rate, start: by_determinant(rate, start) + rate.mean(), "9 of them meet"),
    ],
)
def test_groups_that_are_not_separate_are_refused(path, fault):
    with pytest.raises(
        ValueError, match=rf"\['u'\] cannot be integrated out: 'y' applies.*{fault}"
    ):
        pmi.fit_ml(model=decay(path))
