import numpy as np
import pymc as pm
import pytest

import pymc_is as pmi
from pymc_is.inference.likelihood import Likelihood


@pytest.fixture
def build():
    """Make a model with no free parameter."""

    def make(signal, family, y, **options):
        with pm.Model() as model:
            options = {"random_seed": 0} | options
            pmi.StateSpace("y", signal=signal, family=family, observed=y, **options)
        return model

    return make


@pytest.fixture
def estimate(build):
    """Estimate such a model's log-likelihood on its own random numbers."""
    return lambda *arguments, **options: Likelihood(build(*arguments, **options))({})


@pytest.fixture
def rng():
    return np.random.default_rng(20)
