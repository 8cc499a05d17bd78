"""Fits that would be wrong are refused, and their neighbours that are right are not."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles import diffusions

import pymc_is as pmi
from pymc_is import components, families
from pymc_is.inference.likelihood import Likelihood

Y = np.random.default_rng(0).normal(size=40)
FUNCTIONS = {
    "moving jump": lambda x, a, c: pt.switch(x < c, a, -a),
    "fixed jump": lambda x, a, c: c + pt.switch(x < 0.3, a, -a),
    "kink": lambda x, a, c: pt.switch(x < c, a * (x - c), c - x),
}


def has_gradient(model):
    likelihood = Likelihood(model)
    arguments = likelihood.at({"a": np.array(0.4), "c": np.array(0.2)}).arguments[0]
    return likelihood.terms[0].term.why_no_gradient(*arguments) is None


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("kind", ["Nonlinear", "SDE", "panel", "Diffusion"])
def test_a_jump_that_the_gradient_misses_is_refused(kind, name):
    with pm.Model() as model:
        a, c = pm.Normal("a"), pm.Normal("c")

        def function(x, t, *z):
            return FUNCTIONS[name](x, a, c) + 0.01 * (z[0]["rain"] if z else t)

        if kind == "Diffusion":
            options = {"dt": 1, "covariates": {"rain": Y[::-1]}, "observed": Y}
            pmi.Diffusion("y", function, lambda x, t, z: 1, **options)
        else:
            state = components.Nonlinear(function, 1, initial=(0, 1))
            if kind == "SDE":
                state = components.SDE(function, 1, dt=1, initial=(0, 1))
            y = Y.reshape(-1, 2) if kind == "panel" else Y
            pmi.StateSpace(
                "y", signal=state, family=families.Normal(1), observed=y, panel=y.ndim > 1
            )
    # A grid integrates over a fixed jump, but each path of a bridge steps across it.
    if name == "kink" or (name == "fixed jump" and kind != "Diffusion"):
        assert has_gradient(model)
    else:
        with pytest.raises(ValueError, match="jumps at a threshold in x"):
            pmi.fit_ml(model=model)


@pytest.mark.parametrize(("a", "seed"), [(0.3, 1), (0.55, 22)], ids=["often", "twice"])
def test_bridges_refuse_a_process_that_reaches_its_bound(a, seed):
    x = diffusions.simulate_cir(np.random.default_rng(seed), 100, 0.1, a, -0.5, 1)
    with pm.Model(), pytest.raises(ValueError, match="reaches lower or upper"):
        a, b, s = pm.HalfNormal("a"), pm.Normal("b"), pm.HalfNormal("s")
        functions = lambda x, t: a + b * x + 1e-9 * t, lambda x, t: s * x**0.5
        pmi.Diffusion("x", *functions, dt=0.1, lower=0, observed=x, random_seed=1)
        pmi.fit_ml()


@pytest.mark.filterwarnings("ignore:noise lost in rounding")
def test_shocks_lost_in_rounding_are_refused_and_noise_alone_is_not():
    def fit(level):
        with pm.Model():
            signal, y = components.Level(pm.HalfNormal("s")), level + Y.cumsum()
            pmi.StateSpace("y", signal=signal, family=families.Normal(1e-9), observed=y)
            return pmi.fit_ml()

    assert fit(1e8).params["s"] == pytest.approx(np.sqrt(np.mean(Y[1:] ** 2)), rel=1e-3)
    with pytest.raises(ValueError, match="Subtract the data's level"):
        fit(1e12)
