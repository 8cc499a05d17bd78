"""Samplers refine a term's grid as fits do, with no fit before them."""

from unittest.mock import Mock

import numpy as np
import pymc as pm
import pytest
from oracles import diffusions
from oracles import small_models as models
from scipy.special import softmax

import pymc_is as pmi
from pymc_is.inference import resolution
from pymc_is.inference.likelihood import Likelihood
from pymc_is.native.graphs.evaluation import Graph

QUIET = {"random_seed": 1, "progressbar": False}


def exact(c, x=models.CYCLE):
    return diffusions.seasonal_ou_logpdf(x, models.TIMES, c, 2, -30, 0.3).sum()


def as_pymc_sees(model, *values):
    return Graph(model.value_vars, [model.logp(model.observed_RVs)])(*values)[0]


def test_samplers_reach_the_exact_posterior_of_a_stiff_cycle():
    model, grid = models.stiff_cycle(), np.linspace(25, 35, 201)
    weights = softmax([exact(c) for c in grid])
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    assert abs(Likelihood(model)({"c": mean}).value - exact(mean)) > 5
    assert pmi.loglik({"c": mean}, model=model).value == pytest.approx(exact(mean), abs=0.1)
    chains = pm.sample(1000, tune=200, chains=2, cores=1, nuts_sampler="pymc", model=model, **QUIET)
    corrected = pmi.correct(chains.isel(draw=slice(500)), model=model, **QUIET)
    assert corrected.attrs["effective_size"] == pytest.approx(1_000)
    for idata in chains, pmi.sample_importance(500, model=model, **QUIET):
        assert idata.posterior["c"].mean() == pytest.approx(mean, abs=0.15 * sd)
        assert idata.posterior["c"].std() == pytest.approx(sd, rel=0.15)
        assert pmi.diagnose(idata, model=model).ok


def test_the_search_is_made_once_for_each_set_of_data(monkeypatch):
    search = Mock(wraps=resolution.search)
    monkeypatch.setattr(resolution, "search", search)
    # With no cycle in the data, the coarse grid is enough.
    calm = diffusions.simulate_seasonal_ou(np.random.default_rng(0), models.TIMES, 0, 2, -30, 0.3)
    model = models.stiff_cycle(lambda _: pm.Data("data", calm))
    assert (
        as_pymc_sees(model, 0.0) == as_pymc_sees(model, 0.0) == pytest.approx(exact(0, calm), 1e-3)
    )
    model.set_data("data", models.CYCLE)
    assert as_pymc_sees(model, 30.0) == pytest.approx(exact(30), abs=0.1)
    assert search.call_count == 2


def test_a_copy_or_a_discrete_variable_does_not_stop_it():
    copied = pm.observe(models.stiff_cycle(np.zeros_like), {"y": models.CYCLE})
    assert as_pymc_sees(copied, 30.0) == pytest.approx(exact(30), abs=0.1)
    with models.stiff_cycle() as mixed:
        pm.Poisson("count", 3)
    assert as_pymc_sees(mixed, 30.0, 3) == pytest.approx(exact(30), abs=0.1)


def test_a_search_that_fails_is_named():
    with models.stiff_cycle() as model:
        pm.Potential("nowhere", pm.math.switch(model["c"] > 1e9, 0, -np.inf))
    with pytest.warns(pmi.SimulationWarning, match="may be too coarse.*not finite"):
        model.logp()


@pytest.mark.parametrize("panel", [False, True])
def test_a_hidden_diffusion_gets_a_fits_substeps(panel):
    model = models.hidden_diffusion(panel=panel)
    fit = pmi.fit_map(model=model)
    assert abs(Likelihood(model)(fit.params).value - fit.loglik) > 0.1
    assert as_pymc_sees(model, np.log(fit.params["s"])) == pytest.approx(fit.loglik, abs=0.03)
    reported = pmi.diagnose(fit).table["discretisation_error"].item()
    assert reported == pytest.approx(fit.discretisation_error, rel=1e-9)
