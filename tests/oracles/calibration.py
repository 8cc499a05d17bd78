"""Simulation-based calibration (Talts et al. 2018) of several terms under `sample_importance`.

Parameters come from the prior and data from plain NumPy, so each true value's posterior rank is
uniform if the posteriors are right.
"""

import warnings

import numpy as np
import pymc as pm
from oracles.diffusions import ou_moments
from oracles.nonlinear_states import leverage_returns, path

import pymc_is as pmi


def state_space(rng):
    truth = {"mu": rng.normal(1, 0.5), "phi": rng.uniform(0, 0.95), "sigma": rng.lognormal(-1, 0.3)}
    x = [rng.normal(0, truth["sigma"] / np.sqrt(1 - truth["phi"] ** 2))]
    for shock in rng.normal(0, truth["sigma"], 79):
        x.append(truth["phi"] * x[-1] + shock)
    mu, phi = pm.Normal("mu", 1, 0.5), pm.Uniform("phi", 0, 0.95)
    signal = pmi.components.AR(phi, pm.LogNormal("sigma", -1, 0.3)) + mu
    y = rng.poisson(np.exp(truth["mu"] + np.array(x)))
    pmi.StateSpace("y", signal=signal, family=pmi.families.Poisson(), observed=y, random_seed=rng)
    return truth


def leverage(rng):
    truth = {"mu": rng.normal(), "phi": rng.uniform(0.6, 0.95), "sigma": rng.lognormal(-1, 0.3)}
    truth["rho"] = rng.uniform(-0.9, 0.3)
    mu, phi, sigma = pm.Normal("mu"), pm.Uniform("phi", 0.6, 0.95), pm.LogNormal("sigma", -1, 0.3)
    family = pmi.families.Volatility(leverage=pm.Uniform("rho", -0.9, 0.3))
    y = leverage_returns(rng, 200, **truth)
    pmi.StateSpace("y", signal=pmi.components.AR(phi, sigma) + mu, family=family, observed=y)
    return truth


def growth(rng):
    priors = {"r": (-0.7, 0.4), "k": (3.5, 0.3), "sigma": (-1.6, 0.3)}
    truth = {name: rng.lognormal(*prior) for name, prior in priors.items()}
    r, k, sigma = truth.values()
    x = path(rng, 50, lambda x, t: x + r * (1 - np.exp(x) / k), lambda x, t: sigma, (2, 0.5))
    r, k, sigma = (pm.LogNormal(name, *prior) for name, prior in priors.items())
    state = pmi.components.Nonlinear(
        lambda x, t: x + r * (1 - pm.math.exp(x) / k), sigma, initial=(2, 0.5)
    )
    pmi.StateSpace(
        "y", signal=state, family=pmi.families.Poisson(), observed=rng.poisson(np.exp(x))
    )
    return truth


def reweighted(rng):
    truth = {"mu": rng.normal(0, 0.5), "sigma": rng.lognormal(0, 0.3)}
    wins = rng.binomial(10, 1 / (1 + np.exp(-rng.normal(truth["mu"], truth["sigma"], 40))))
    bank = pmi.presolve(
        lambda u: wins * u - 10 * np.logaddexp(0, u),
        proposal=pm.Normal.dist(0, 4, shape=1),
        draws=512,
        vectorized=True,
        random_seed=rng,
        progressbar=False,
    )
    mu, sigma = pm.Normal("mu", 0, 0.5), pm.LogNormal("sigma", 0, 0.3)
    pmi.Reweighted("y", population=pm.Normal.dist(mu, sigma, shape=1), bank=bank)
    return truth


def diffusion(rng):
    truth = {"a": rng.normal(0, 1), "pull": rng.lognormal(0.5, 0.3)}
    x = [0.0]
    for _ in range(60):
        x.append(rng.normal(*ou_moments(x[-1], 0.2, truth["a"], -truth["pull"], 1.0)))
    a, pull = pm.Normal("a", 0, 1), pm.LogNormal("pull", 0.5, 0.3)
    pmi.Diffusion(
        "y",
        drift=lambda x, t: a - pull * x,
        diffusion=lambda x, t: 1.0,
        dt=0.2,
        observed=x,
        random_seed=rng,
    )
    return truth


def crossed(rng):
    truth = {
        "mu": rng.normal(0, 0.5),
        "rows": rng.lognormal(0.4, 0.3),
        "columns": rng.lognormal(0, 0.3),
    }
    row, column = np.arange(180) // 4, rng.integers(30, size=180)
    eta = (
        rng.normal(truth["mu"], truth["rows"], 45)[row]
        + rng.normal(0, truth["columns"], 30)[column]
    )
    u = pm.Normal("u", pm.Normal("mu", 0, 0.5), pm.LogNormal("rows", 0.4, 0.3), shape=45)
    v = pm.Normal("v", 0, pm.LogNormal("columns", 0, 0.3), shape=30)
    pm.Bernoulli("y", logit_p=u[row] + v[column], observed=rng.logistic(eta) > 0)
    return truth


def spatial(rng):
    truth, line = (
        {"mu": rng.normal(0.5, 0.5), "sd": rng.lognormal(0, 0.3)},
        np.eye(7, k=1, dtype=int),
    )
    neighbours = np.kron(line + line.T, np.eye(7, dtype=int)) + np.kron(
        np.eye(7, dtype=int), line + line.T
    )
    covariance = np.linalg.pinv(np.diag(neighbours.sum(axis=0)) - neighbours, hermitian=True) + 1e-6
    field = rng.multivariate_normal(np.full(49, truth["mu"]), truth["sd"] ** 2 * covariance)
    log_rate = pm.Normal("mu", 0.5, 0.5) + pm.LogNormal("sd", 0, 0.3) * pm.ICAR("phi", neighbours)
    pm.Poisson("y", pm.math.exp(log_rate), observed=rng.poisson(np.exp(field)))
    return truth


DESIGNS = {"StateSpace": state_space, "Reweighted": reweighted, "Diffusion": diffusion}
DESIGNS |= {"leverage": leverage, "Nonlinear": growth}
#: These take too long for the tests, and only the study runs them.
SLOW_DESIGNS = {"crossed": crossed, "spatial": spatial}


def ranks(design, replications, *, draws=300):
    """Return each parameter's posterior ranks, from 0 to 1, and how many runs warned."""
    rows, warned = [], 0
    for seed in range(replications):
        rng = np.random.default_rng(seed)
        with pm.Model(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", pmi.SimulationWarning)
            truth = design(rng)
            idata = pmi.sample_importance(draws, cores=1, random_seed=rng, progressbar=False)
        warned += any(w.category is pmi.SimulationWarning for w in caught)
        rows.append([float((idata.posterior[name] < x).mean()) for name, x in truth.items()])
    return dict(zip(truth, np.transpose(rows), strict=True)), warned
