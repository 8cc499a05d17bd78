"""Carrying the variance of runs of Sobol points on to the whole sample."""

import numpy as np
import pytest

from pymc_is.inference.simulation import quasi_random_share


@pytest.mark.parametrize("decay", [0.0, 0.5, 1.5])
def test_the_stated_error_is_the_spread(decay):
    """The 16 runs are a sum of Haar wavelets, whose variance falls by 2 ** decay at each scale."""
    rng, stated, sums = np.random.default_rng(0), [], []
    for _ in range(300):
        groups = rng.normal(size=(1, 6)) * 2 ** (-2 * decay)
        for scale in (3, 2, 1, 0):
            details = rng.normal(size=groups.shape) * 2 ** (-scale * decay / 2)
            groups = np.stack([groups + details, groups - details], 1).reshape(-1, 6) / np.sqrt(2)
        sums.append(groups.sum(axis=0))
        stated.append(quasi_random_share(groups, 2.0) * 16 * groups.var(axis=0, ddof=1))
    assert np.sqrt(np.mean(stated) / np.var(sums)) == pytest.approx(1, abs=0.2)
