"""Unbiased likelihoods and paths of the states, with a variance that is linear in the length."""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.checks import new_seed
from pymc_is.native.kernels.normals import fill_normal
from pymc_is.native.kernels.rows import WIDTH, empty_rows, zero_rows
from pymc_is.observations.sites import LEVEL
from pymc_is.running.chunks import in_chunks
from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.estimators.particle_kernels import (
    FilterRun,
    Particles,
    Weighing,
    filter_particles,
    select_normals,
)
from pymc_is.statespace.gaussian.arrays import time_of
from pymc_is.statespace.gaussian.forward_chain import (
    StateMoments,
    new_forward_chain,
    shocks_at,
    state_moments,
    walk,
)
from pymc_is.statespace.sites.fixed_point import tilted_masses

# The chain subtracts informations, so it takes no site to be more precise than this many times
# the signal's prediction. Such a signal is independent of all else, and its weight a constant.
_SHARPEST = 1e10
# Paths that are made at once.
_BLOCK = 64
# Sites this long before the first wanted time are left Gaussian, with their matched moments.
_LOOK_BACK = 1000


class ParticleFilter:
    """The filter on a fitted importance density, for any number of states.

    Attributes
    ----------
    masses : (nodes, sites)
        Each signal's tilted distribution, on the nodes of the approximation's rule.
    weighing : Weighing
    chain : ForwardChain
    """

    def __init__(self, approximation: Approximation) -> None:
        self.approximation = approximation
        self._system, self._layout = system, layout = approximation.system, approximation.layout
        count, gaussian = approximation.count, approximation.gaussian
        self.masses = tilted_masses(system, layout, gaussian, approximation.rule, False)
        log_means = gaussian.fitted[LEVEL, :count]
        mean, slope, curvature = approximation.mean, approximation.slope, approximation.curvature
        # Eight times the squared Hellinger distance is finite even if a weight can be zero.
        variance = 8 * (1 - np.sqrt(approximation.rule[LEVEL]) @ np.sqrt(self.masses[:, :count]))
        excess = np.maximum(curvature * gaussian.moments.prior[:count] / _SHARPEST, 1.0)
        variance[(variance < 1e-13) | (excess > 1) | ~layout.observed] = 0.0
        self.weighing = Weighing(mean, log_means + approximation.level, slope, curvature, variance)
        held = curvature / excess
        self.chain = new_forward_chain(system, layout, slope + held * (mean - system.offset), held)
        # The particles stay round one mode, so its rivals count by their odds.
        rivals = np.logaddexp(0.0, approximation.rivals.log_odds).sum()
        self._base = approximation.log_normaliser() + log_means.sum() + rivals

    def total_variance(self) -> float:
        """Return roughly the variance of `log_likelihood` times its number of particles.

        It comes from a small filter with a fixed seed, so a size chosen by it causes no bias.
        """
        return max(self._run(2 * WIDTH, 0).spread, float(self.weighing.variance.sum()))

    def log_likelihood(self, particles: float, rng: np.random.Generator) -> float:
        """Return the log of an unbiased estimate, from at least this many particles."""
        return float(self.log_likelihoods(particles, 1, rng, 1)[0])

    def log_likelihoods(
        self, particles: float, count: int, rng: np.random.Generator, cores: int
    ) -> NDArray:
        """Return several such estimates, which do not depend on the number of ``cores``."""
        seeds, found = [int(new_seed(rng)) for _ in range(count)], np.empty(count)

        def run(chunk: slice) -> None:
            found[chunk] = [self._run(particles, seed).log_mean for seed in seeds[chunk]]

        in_chunks(run, count, 1, cores)
        return self._base + found

    def moments(self, owners: NDArray) -> StateMoments:
        """Return the importance density's `state_moments`."""
        return state_moments(self._system, self._layout, self.chain, owners)

    def deviations(self, draws: int, times: slice, rng: np.random.Generator) -> NDArray:
        """Draw the states less their means in `moments`, as (draws, time, state).

        The paths of one filter share their early ancestors. So each path here comes from a small
        filter of its own. They are independent, and their slight bias does not grow with length.
        """
        system, layout, chain = self._system, self._layout, self.chain
        m, length = system.start.size, layout.starts.size - 1
        wanted = range(length)[times]
        begin = time_of.py_func(layout, layout.starts[wanted.start] - _LOOK_BACK)
        early, total = (shocks_at.py_func(system, layout, t)[0] for t in (begin, length))
        width = min(draws, _BLOCK)
        normals, states = empty_rows(total, width), empty_rows((length - begin) * m, width)
        paths = np.empty((draws, len(wanted), m))
        for done in range(0, draws, width):
            block, x = paths[done : done + width], zero_rows(m, width)
            fill_normal(normals.reshape(-1), int(new_seed(rng)), 0)
            walk(system, layout, chain, (0, begin), normals, x, states[:0])
            if self.weighing.variance.any():
                seeds = rng.integers(2**62, size=len(block))
                select_normals(
                    system, layout, chain, self.weighing, begin, seeds, x, normals[early:]
                )
            walk(system, layout, chain, (begin, wanted.stop), normals[early:], x, states)
            by_time = states.reshape(length - begin, m, -1)[wanted.start - begin :][: len(wanted)]
            block[:] = by_time[..., : len(block)].transpose(2, 0, 1)
        return paths

    def _run(self, particles: float, seed: int) -> FilterRun:
        size = 2 * WIDTH * math.ceil(particles / (2 * WIDTH))
        x = zero_rows(self._system.start.size, size)
        normals = empty_rows(max(4096 // size, 1), size // 2)
        arguments = self._system, self._layout, self.chain, self.weighing
        return filter_particles(*arguments, 0, seed, Particles(x, normals, x[:0]))
