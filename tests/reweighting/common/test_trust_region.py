"""Trust-region steps against a search over all the steps of one length."""

import numpy as np
import pytest

from pymc_is.reweighting.common.trust_region import TrustRegion


@pytest.mark.parametrize("share", [0.01, 0.5, 1.0])
def test_no_step_of_the_same_length_gains_more(share):
    rng = np.random.default_rng(0)
    root, gradient = rng.normal(size=(3, 3)), np.r_[0, rng.normal(size=2)]
    information, scales = root @ root.T, np.array([0.1, 3.0])
    region = TrustRegion(gradient, information, np.zeros(3, bool), np.r_[1, 2], np.diag(scales**-2))
    step, gain = region.step(length := share * region.newton)
    assert np.linalg.norm(step[1:] / scales) == pytest.approx(length)
    assert gain == pytest.approx(gradient @ step - step @ information @ step / 2)

    angles = np.linspace(0, 2 * np.pi, 100_000)
    moves = length * scales * np.c_[np.cos(angles), np.sin(angles)]
    steps = np.c_[-moves @ information[0, 1:] / information[0, 0], moves]
    gains = steps @ gradient - np.vecdot(steps @ information, steps) / 2
    assert gain == pytest.approx(gains.max(), rel=1e-4)
