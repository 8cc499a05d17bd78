"""A small model of each kind of term, built afresh at each call as a new process would."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
from oracles import diffusions

import pymc_is as pmi

_RNG = np.random.default_rng(0)
MONTHS = pd.period_range("2020-01", periods=40, freq="M")
COUNTS = pd.Series(_RNG.poisson(np.exp(2 + _RNG.normal(0, 0.2, 40).cumsum())), MONTHS)
WALK = pd.Series(_RNG.normal(0, 0.5, 40).cumsum(), MONTHS)
UNITS = _RNG.normal(1, 1.5, 60)
TIMES = np.cumsum(np.random.default_rng(3).exponential(1, 60))
CYCLE = diffusions.simulate_seasonal_ou(np.random.default_rng(3), TIMES, 30, 2, -30, 0.3)


def state_space(hold=lambda x: x, **options):
    with pm.Model() as model:
        signal = pmi.components.Level(pm.HalfNormal("s"))
        family = options.pop("family", pmi.families.Poisson())
        pmi.StateSpace("y", signal=signal, family=family, observed=hold(COUNTS), **options)
    return model


def panel(hold=lambda x: x):
    with pm.Model() as model:
        signal = pmi.components.AR(0.5, pm.HalfNormal("s"))
        y = hold(np.column_stack([COUNTS, COUNTS[::-1]]) // 4)
        pmi.StateSpace("y", signal=signal, family=pmi.families.Poisson(), observed=y, panel=True)
    return model


def diffusion(hold=lambda x: x, **options):
    with pm.Model() as model:
        s = pm.HalfNormal("s")
        pmi.Diffusion(
            "y", lambda x, t: -0.1 * x, lambda x, t: s, dt=1, observed=hold(WALK), **options
        )
    return model


def stiff_cycle(hold=lambda x: x):
    """Its first grid is too coarse."""
    with pm.Model() as model:
        c = pm.Flat("c")
        pmi.Diffusion(
            "y",
            lambda x, t: c * pm.math.sin(2 * t) - 30 * x,
            lambda x, t: 0.3,
            times=TIMES,
            observed=hold(CYCLE),
        )
    return model


def hidden_diffusion(panel=False):
    """Its first substeps are too few."""
    y = diffusions.simulate_cir(np.random.default_rng(1), 23, 0.5, 1, -2, 1)
    with pm.Model() as model:
        s = pm.HalfNormal("s")
        state = pmi.components.SDE(
            lambda x, t: 1 - 2 * x, lambda x, t: s * x**0.5, dt=0.5, lower=0, initial=(0.5, 0.3)
        )
        y = y.reshape(2, -1).T if panel else y
        pmi.StateSpace("y", signal=state, family=pmi.families.Normal(0.1), observed=y, panel=panel)
    return model


def unit_loglik(u, sd=1.0):
    return -0.5 * ((UNITS - u[0]) / sd) ** 2 - np.log(sd)


def bank(function=unit_loglik, draws=400, **options):
    proposal = pm.Normal.dist(1, 2.5, shape=1)
    return pmi.presolve(
        function, proposal, draws=draws, random_seed=1, progressbar=False, **options
    )


def reweighted(hold=lambda x: x, solved=None):
    with pm.Model() as model:
        population = pm.Normal.dist(pm.Normal("mu", 0, 5), pm.HalfNormal("s"), shape=1)
        pmi.Reweighted("y", population, solved or bank(), observed=hold(UNITS))
    return model


def common(hold=lambda x: x, solved=None):
    with pm.Model() as model:
        population = pm.Normal.dist(pm.Normal("mu", 0, 5), 0.7, shape=1)
        shared = {"sd": pm.HalfNormal("s")}
        pmi.Reweighted("y", population, solved or bank(), observed=hold(UNITS), common=shared)
    return model


def moments(hold=lambda x: x):
    solved = bank(lambda u: u[0] ** np.arange(1, 4), draws=2_000)
    with pm.Model() as model:
        population = pm.Normal.dist(pm.Normal("mu", 1, 5), pm.HalfNormal("s"), shape=1)
        pmi.Moments("y", population, solved, observed=hold(UNITS[:, None] ** np.arange(1, 4)))
    return model


def plain(hold=lambda x: x):
    with pm.Model(coords={"half": ["first", "second"]}) as model:
        mu, s = pm.Normal("mu", 0, 5, dims="half"), pm.HalfNormal("s")
        pm.Deterministic("gap", mu[1] - mu[0])
        pm.Normal("y", mu, s, observed=hold(UNITS.reshape(-1, 2)))
    return model


@cache
def searched():
    def loglik(x):
        return -0.5 * ((x[0] - 1) / 0.2) ** 2

    return pmi.skbo(loglik, {"s": (0.1, 2)}, random_seed=1, progressbar=False)


def emulated(hold=None):
    with pm.Model() as model:
        pmi.Emulated("y", searched().emulator, {"s": pm.HalfNormal("s")})
    return model
