"""The stochastic-volatility designs of Koopman, Lit and Nguyen's Table 1."""

import numpy as np
import pymc as pm
from scipy.signal import lfilter

import pymc_is as pmi
from pymc_is import components, families

#: By number of factors. They share ν = 10, and the log variance has mean zero.
DESIGNS = {
    1: {"phi": [0.98], "sigma": [0.15], "nu": 10.0},
    2: {"phi": [0.6, 0.98], "sigma": [0.13, 0.0748], "nu": 10.0},
    3: {"phi": [0.5, 0.9, 0.99], "sigma": [0.11, 0.08, 0.0632], "nu": 10.0},
}


def simulate(params, length, rng):
    signal, nu = np.zeros(length), params["nu"]
    for phi, sigma in zip(params["phi"], params["sigma"], strict=True):
        shocks = sigma * rng.normal(size=length)
        shocks[0] /= np.sqrt(1 - phi**2)
        signal += lfilter([1], [1, -phi], shocks)
    return np.exp(signal / 2) * np.sqrt(1 - 2 / nu) * rng.standard_t(nu, length)


def volatility_model(y, factors=1, *, built_in=True, **options):
    """Its unconstrained vector is logit(phi), log(sigma) and log(nu - 2)."""
    with pm.Model() as model:
        phi = pm.Uniform("phi", 0, 1, shape=factors)
        sigma = pm.HalfNormal("sigma", 0.5, shape=factors)
        nu = pm.Uniform(
            "nu", 2, 1e4, default_transform=pm.distributions.transforms.Interval(2, None)
        )

        def by_hand(signal):
            return pm.StudentT.dist(nu, sigma=pm.math.exp(signal / 2) * pm.math.sqrt(1 - 2 / nu))

        pmi.StateSpace(
            "y",
            signal=sum(components.AR(phi[k], sigma[k]) for k in range(factors)),
            family=families.Volatility(nu) if built_in else by_hand,
            observed=pm.Data("returns", y),
            **options,
        )
    return model


def to_vector(params):
    phi = np.array(params["phi"])
    return np.log(np.r_[phi / (1 - phi), params["sigma"], params["nu"] - 2])


def from_vector(x):
    odds, sigma = np.exp(x[:-1]).reshape(2, -1)
    return {"phi": odds / (1 + odds), "sigma": sigma, "nu": 2 + np.exp(x[-1])}
