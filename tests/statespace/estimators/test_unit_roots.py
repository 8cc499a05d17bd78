"""Stationary starts whose variance is huge, beside a first observation that tells nothing."""

import numpy as np
import pymc as pm
import pytest

import pymc_is as pmi
from pymc_is import components, families

# Each with a root of this size, and the number of its states that then become diffuse.
STATIONARY = {
    "AR": (lambda root, **start: components.AR(root, 0.3, **start), 1),
    "cycle": (lambda root, **start: components.Cycle(9, 0.3, damping=root, **start), 2),
    "custom": (lambda root, **start: components.Custom([[root]], [1], [[0.18, 0.24]], **start), 1),
    "SDE": (lambda root, **start: components.SDE(lambda x, t: np.log(root) * x, 0.3, dt=1), 1),
}


@pytest.mark.parametrize("kind", STATIONARY)
def test_a_root_near_one_tends_to_a_diffuse_start(kind):
    y, (make, count) = np.random.default_rng(0).normal(size=20), STATIONARY[kind]
    y[:2] = np.nan, 40

    def run(component):
        with pm.Model():
            signal = component + components.AR(0.4, 0.5)
            pmi.StateSpace("y", signal=signal, family=families.StudentT(4, 0.5), observed=y)
            sd = pmi.smooth({}, draws=2, random_seed=0)["signal_sd"]
            return pmi.loglik({}, random_seed=0).value, sd

    limit, limiting_sd = run(make(1.0, initial="diffuse"))
    value, sd = run(make(root := 1 - 2.0**-36))
    variance = 0.3**2 / (1 - root**2)
    assert value == pytest.approx(limit - count / 2 * np.log(2 * np.pi * variance), abs=1e-3)
    np.testing.assert_allclose(sd, limiting_sd, rtol=1e-3)
