"""A new path of a linear state's signal, for prior and posterior predictive draws."""

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.kernels.linking import Matrix, Vector, entry
from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.estimators.particle_filter import ParticleFilter
from pymc_is.statespace.gaussian.arrays import Layout, System, at
from pymc_is.statespace.sites.fixed_point import MATCHED


def prior_signal(system: System, layout: Layout, rng: np.random.Generator) -> NDArray:
    """Draw a signal (sites,) that sees the data only through its diffuse start.

    It is NaN if the parameters are out of range.
    """
    states, regressors = system.spread.shape
    first = system.start + system.root @ rng.normal(size=states)
    first += system.spread @ rng.normal(size=regressors)
    if not layout.precision.all():
        is_diffuse = system.spread[:, layout.precision == 0].any(axis=1)
        first = np.where(is_diffuse, _posterior_start(system, layout, rng), first)
    shocks = rng.normal(size=(layout.starts.size - 1, layout.noise_starts.size - 1))
    signal = _run(system, layout, first, shocks)
    return signal if np.isfinite(first).all() else np.full(signal.shape, np.nan)


def _posterior_start(system: System, layout: Layout, rng: np.random.Generator) -> NDArray:
    posterior = Approximation(system, layout, MATCHED)
    if not posterior.exists:
        return np.full(system.start.size, np.nan)
    particles = ParticleFilter(posterior)
    mean = particles.moments(np.zeros_like(layout.loaded)).mean[0]
    return mean + particles.deviations(1, slice(1), rng)[0, 0]


@entry
def _run(system: System, layout: Layout, first: Vector, shocks: Matrix) -> Vector:
    """Follow the equations of `System` from a first state."""
    signal, state = system.offset.copy(), first
    for t in range(len(shocks)):
        for s in range(layout.starts[t], layout.starts[t + 1]):
            for k, loaded in enumerate(layout.loaded):
                signal[s] += system.design[at(s, system.design), k] * state[loaded]
        state, before = system.intercept[at(t, system.intercept)].copy(), state
        for k, value in enumerate(system.transition[at(t, system.transition)]):
            state[layout.rows[k]] += value * before[layout.columns[k]]
        noise = system.noise[at(t, system.noise)]
        for shock in range(shocks.shape[1]):
            for k in range(layout.noise_starts[shock], layout.noise_starts[shock + 1]):
                state[layout.noise_rows[k]] += noise[k] * shocks[t, shock]
    return signal
