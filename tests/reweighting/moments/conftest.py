from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest

import pymc_is as pmi


@pytest.fixture(scope="session")
def probit():
    """Binary data, with five instruments for three coefficients, and a bank of step outcomes."""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(300), rng.normal(size=(300, 2))])
    y = (x @ [0.3, 0.7, -0.5] + rng.normal(size=300) > 0).astype(float)
    h = np.column_stack([x, x[:, 1:] ** 2])

    def presolve(draws=2_048, sd=2.0, seed=1, **options):
        options = {"vectorized": True, "random_seed": seed, "progressbar": False} | options
        return pmi.presolve(lambda u: u > 0, pm.Normal.dist(0, sd), draws, **options)

    bank = presolve()

    def model(x=x, **options):
        """Arguments may be functions, which are called inside the model."""
        options = {"bank": bank, "observed": y, "instruments": h, "x": x} | options
        with pm.Model() as built:
            options = {k: v() if callable(v) else v for k, v in options.items()}
            mean = options.pop("x") @ pm.Normal("beta", 0, 3, shape=3)
            pmi.Moments("y", population=pm.Normal.dist(mean[:, None], 1), **options)
        return built

    return SimpleNamespace(x=x, y=y, h=h, bank=bank, presolve=presolve, model=model)
