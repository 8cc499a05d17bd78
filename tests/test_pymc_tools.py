"""Each of PyMC's tools on each kind of term: the right answer, or a clear refusal."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytest
from oracles import small_models as models

import pymc_is as pmi

TERMS = ["state_space", "panel", "diffusion", "reweighted", "common", "moments", "emulated"]
# Their data are inside a solver, so other data are refused.
REFUSALS = {"reweighted": "presolve again", "common": "presolve again", "emulated": "skbo again"}


@pytest.fixture(params=TERMS)
def term(request):
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield request.param


def build(term, hold=lambda x: x):
    return getattr(models, term)(hold)


@cache
def fitted(term):
    return pmi.fit_ml(model=build(term))


def other_data(model):
    return model.rvs_to_values[model["y"]].get_value()[::-1] + 1


def loglik(model, term):
    given = {rv.name: fitted(term).params[rv.name] for rv in model.free_RVs}
    return pmi.loglik(given, model=model, random_seed=1).value


def test_single_precision_gives_the_same_fit(term):
    with pytensor.config.change_flags(floatX="float32"):
        fit = pmi.fit_ml(model=build(term))
    right = fitted(term)
    assert fit.loglik == pytest.approx(right.loglik, abs=1e-4)
    for name, se in right.se.items():
        assert fit.params[name] == pytest.approx(right.params[name], abs=1e-3 * se)
        assert fit.se[name] == pytest.approx(se, rel=1e-3)


def test_graph(term):
    graph = pm.model_to_mermaid(fitted(term).model)
    assert "s --> y" in graph


def test_observe(term):
    model = fitted(term).model
    y = other_data(model)
    if term in REFUSALS:
        for use in (pm.Model.logp, lambda other: pmi.fit_ml(model=other)):
            with pytest.raises(ValueError, match=REFUSALS[term]):
                use(pm.observe(model, {"y": y}))
    else:
        right = loglik(build(term, lambda _: y), term)
        assert loglik(pm.observe(model, {"y": y}), term) == pytest.approx(right)
        assert right != pytest.approx(fitted(term).loglik)


def test_do(term):
    fit = fitted(term)
    model = pm.do(fit.model, {"s": fit.params["s"]})
    assert loglik(model, term) == pytest.approx(fit.loglik, abs=1e-3)
    if term == "common":
        with pytest.raises(ValueError, match="build the model again"):
            pmi.fit_ml(model=model)
    else:
        assert pmi.fit_ml(model=model).loglik == pytest.approx(fit.loglik, abs=1e-3)


@pytest.mark.parametrize("term", TERMS[:-1])
def test_set_data(term):
    model = build(term, lambda y: pm.Data("data", np.asarray(y, float)))
    model.set_data("data", y := other_data(model))
    if term in REFUSALS:
        with pytest.raises(ValueError, match=REFUSALS[term]):
            pmi.fit_ml(model=model)
    else:
        assert loglik(model, term) == pytest.approx(loglik(build(term, lambda _: y), term))


def test_debug(term, capsys):
    model = fitted(term).model
    model.debug()
    assert "No problems found" in capsys.readouterr().out
    model.debug(model.initial_point() | {"s_log__": np.array(np.nan)})
    assert "The variable y has the following parameters" in capsys.readouterr().out


def test_log_likelihoods_are_the_same_under_jax(term):
    # This is how numpyro and blackjax get them, once the sampling is over.
    from pymc.sampling.jax import get_jaxified_graph

    fit = fitted(term)
    idata = fit.to_idata(draws=1, random_seed=1)
    pm.compute_log_likelihood(idata, model=fit.model, progressbar=False)
    draw = {name: x.item() for name, x in idata.posterior.items()}
    point = [
        np.log(draw["s"]) if x.name == "s_log__" else draw[x.name] for x in fit.model.value_vars
    ]
    logps = fit.model.logp(fit.model.observed_RVs, sum=False)
    (found,) = get_jaxified_graph(fit.model.value_vars, logps)(*point)
    np.testing.assert_allclose(found, idata.log_likelihood["y"][0, 0], rtol=1e-6)
    assert found.sum() == pytest.approx(pmi.loglik(draw, model=fit.model).value, abs=0.1)


@pytest.mark.parametrize("term", ["state_space", "diffusion"])
def test_log_likelihoods_with_dims_and_gaps(term):
    def hold(y):
        pm.Model.get_context().add_coord("month", y.index)
        return y.where(np.arange(40) != 5)

    model = getattr(models, term)(hold, dims="month")
    idata = pmi.fit_ml(model=model).to_idata(draws=2, random_seed=1)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        pm.compute_log_likelihood(idata, model=model, progressbar=False)
    assert idata.log_likelihood["y"].size == 2 * {"state_space": 39, "diffusion": 38}[term]
