"""The particle filter's kernel against a NumPy twin that is given the same random numbers."""

import numpy as np
import pytest
from oracles.small_systems import LENGTH, arrays, dense_matrices, log_density
from scipy.special import logsumexp, softmax

from pymc_is.native.kernels.rows import zero_rows
from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.estimators.particle_filter import ParticleFilter
from pymc_is.statespace.estimators.particle_kernels import Particles, filter_particles
from pymc_is.statespace.gaussian.forward_chain import shocks_at
from pymc_is.statespace.sites.fixed_point import MATCHED


@pytest.mark.parametrize("kind", ["stationary", "diffuse"])
def test_the_estimate_is_the_product_of_the_mean_weights_between_resamplings(kind):
    _, system, layout = arrays(kind)
    made = ParticleFilter(Approximation(system, layout, MATCHED))
    chain, size, m = made.chain, 32, system.start.size
    # Wrong slopes make the weights uneven enough to be resampled.
    mean, level, slope, curvature, _ = weighing = made.weighing._replace(
        slope=made.weighing.slope + 0.5 * layout.observed
    )
    normals, history = zero_rows(len(chain.sds), size // 2), zero_rows(LENGTH, size + 1)
    particles = Particles(zero_rows(m, size), normals, history)
    found = filter_particles(system, layout, chain, weighing, 0, 5, particles)
    resampled = {row[size]: row[:size].astype(int) for row in history[: found.resamplings]}
    assert len(resampled) > 1

    x, log_weights, total = np.zeros((m, size)), np.zeros(size), 0.0
    for t in range(LENGTH):
        design, transition, _ = dense_matrices(system, layout, t)
        first, row, number = shocks_at.py_func(system, layout, t)
        for k, loading in enumerate(chain.loadings[row : row + number, :m], first):
            shock = chain.sds[k] * np.r_[normals[k], -normals[k]] - chain.pulls[k, :m] @ x
            x = x + np.outer(loading, shock)
        for s, d in enumerate(design @ x, 2 * t):
            own = log_density(kind, mean[:, None] + d)[s]
            log_weights += own - (level[s] + slope[s] * d - curvature[s] * d**2 / 2)
        if (parents := resampled.get(first + number)) is not None:
            # Systematic resampling rounds each particle's expected number of children.
            children = np.bincount(parents, minlength=size)
            assert (abs(children - size * softmax(log_weights)) < 1).all()
            total += logsumexp(log_weights) - np.log(size)
            x, log_weights = x[:, parents], np.zeros(size)
        x = transition @ x
    assert found.log_mean == pytest.approx(total + logsumexp(log_weights) - np.log(size), abs=1e-9)
