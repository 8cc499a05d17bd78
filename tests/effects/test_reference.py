"""Fits of public data, from the default start, against exact ones."""

import numpy as np
import pymc as pm
import pytest
from oracles.mixed_models import MODELS

import pymc_is as pmi


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("build", MODELS)
def test_the_fit_is_the_exact_one(build, centred):
    with pm.Model():
        loglik, exact = build(centred)
        fit = pmi.fit_ml()
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik, abs=0.002)
    for name, (estimate, se) in exact.items():
        assert np.abs((fit.params[name] - estimate) / se).max() < 0.01, name
        assert fit.se[name] == pytest.approx(se, rel=0.02), name
