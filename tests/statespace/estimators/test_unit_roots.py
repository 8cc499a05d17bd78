"""Stationary starts whose variance is huge, beside a first observation that tells nothing."""

import numpy as np
import pymc as pm
import pytest

import pymc_is as pmi
from pymc_is import components, families

# Each with a root of this size, and the number of its states that then become diffuse.
STATIONARY = {
    "AR": (lambda r, start: components.AR(r, 0.3, initial=start), 1),
    "cycle": (lambda r, start: components.Cycle(9, 0.3, damping=r, initial=start), 2),
    "custom": (lambda r, start: components.Custom([[r]], [1], [[0.18, 0.24]], initial=start), 1),
    "SDE": (lambda r, start: components.SDE(lambda x, t: np.log(r) * x, 0.3, dt=1), 1),
}


@pytest.mark.parametrize("kind", STATIONARY)
def test_a_root_near_one_tends_to_a_diffuse_start(kind):
    y, (make, count) = np.random.default_rng(0).normal(size=20), STATIONARY[kind]
    y[:2] = np.nan, 40

    def run(component, **params):
        signal = component + components.AR(0.4, 0.5)
        pmi.StateSpace("y", signal=signal, family=families.StudentT(4, 0.5), observed=y)
        sd = pmi.smooth(params, draws=2, random_seed=0)["signal_sd"]
        return pmi.loglik(params, random_seed=0).value, sd

    with pm.Model():
        limit, limiting_sd = run(make(1.0, "diffuse"))
    with pm.Model():
        value, sd = run(make(pm.Uniform("root"), "stationary"), root=(root := 1 - 2.0**-36))
    variance = 0.3**2 / (1 - root**2)
    assert value == pytest.approx(limit - count / 2 * np.log(2 * np.pi * variance), abs=1e-3)
    np.testing.assert_allclose(sd, limiting_sd, rtol=1e-3)
