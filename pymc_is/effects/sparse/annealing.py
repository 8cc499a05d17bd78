"""Annealed importance sampling (Neal 2001), from the Gaussian approximation to the posterior.

It gives an unbiased estimate of the likelihood that owes nothing to the approximation's accuracy,
and draws of the effects. The chains move in coordinates where the Gaussian is standard. There its
own Hamiltonian flow is a rotation, so only the log weights of the sites cause any rejections.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.effects.sparse.densities import MEAN
from pymc_is.effects.sparse.propagation import Approximation
from pymc_is.native.kernels.linking import Vector
from pymc_is.observations.sites import CURVATURE

#: With this many steps for each unit of `weight_variance`, a chain's log weight has about 1/2.
STEPS = 6
# The share of the momentum that a step keeps.
_PERSISTENCE = 0.9


class _Points(NamedTuple):
    """Where some chains are. The first axis is the chain."""

    position: NDArray
    #: The effects, less their mean.
    effects: NDArray
    log_weight: Vector
    force: NDArray


def _weigh(found: Approximation, position: NDArray, *, with_force: bool = True) -> _Points:
    problem, count = found.problem, found.problem.site_count
    effects = found.gaussian.colour(position)
    gaps, at_mean = problem.design.apply(problem.entries, effects, count), found.slopes()[:count]
    signals, slopes = gaps + found.sites[MEAN, :count], found.sites[CURVATURE, :count] * gaps
    log_weight = np.vecdot(gaps, slopes) / 2 - gaps @ at_mean
    slopes -= at_mean
    for batch in problem.batches:
        own = batch.evaluate(batch.density.gradient, signals)
        log_weight += own[:, 0].sum(axis=1)
        slopes[:, batch.rows] += own[:, 1]
    log_weight[~(log_weight < math.inf)] = -math.inf
    if not with_force:
        return _Points(position, effects, log_weight, position)
    slopes[~np.isfinite(log_weight + slopes.sum(axis=1))] = 0.0
    force = found.gaussian.whiten(problem.design.apply_transposed(problem.entries, slopes))
    return _Points(position, effects, log_weight, force)


def weight_variance(found: Approximation, rng: np.random.Generator, draws: int) -> float:
    """Return roughly the variance of the log weight of a plain draw, which sets the steps."""
    position = rng.standard_normal((draws, found.mean.size))
    log_weights = _weigh(found, position, with_force=False).log_weight
    # From the upper part, since the lower tail can be heavy and does no harm.
    middle, top = np.quantile(np.maximum(log_weights, -1e100), [0.3, 0.9])
    return float(min(((top - middle) / 1.7) ** 2, 1e6))


def rising_powers(steps: float) -> Vector:
    """Return at least this many evenly spaced powers between 0 and 1."""
    return np.linspace(0, 1, math.ceil(steps) + 2)[1:-1]


def anneal(
    found: Approximation, powers: Vector, variance: float, chains: int, rng: np.random.Generator
) -> tuple[Vector, NDArray]:
    """Return the chains' log weights, and their last effects.

    The chains take a step at each of the ``powers`` of the weight, which rise from 0 to 1.
    """
    shape = chains, found.mean.size
    here = _weigh(found, rng.standard_normal(shape), with_force=powers.size > 0)
    momentum, rises = rng.standard_normal(shape), np.diff(powers, prepend=0.0, append=1.0)
    total = rises[0] * here.log_weight
    # A step's error in the energy is about its angle cubed, times the sd of the log weight.
    longest = min(0.9, 0.9 * (variance + 1e-9) ** (-1 / 6))
    for power, rise in zip(powers, rises[1:], strict=True):
        momentum *= _PERSISTENCE
        momentum += math.sqrt(1 - _PERSISTENCE**2) * rng.standard_normal(shape)
        angle = longest * rng.uniform(0.7, 1.2)
        kicked = momentum + power * angle / 2 * here.force
        there = _weigh(found, math.cos(angle) * here.position + math.sin(angle) * kicked)
        turned = math.cos(angle) * kicked - math.sin(angle) * here.position
        turned += power * angle / 2 * there.force
        gain = power * (there.log_weight - here.log_weight)
        gain += _energy(here.position, momentum) - _energy(there.position, turned)
        stays = ~(gain > -rng.exponential(size=chains))
        for new, old in zip((*there, turned), (*here, -momentum), strict=True):
            new[stays] = old[stays]
        here, momentum = there, turned
        if rise:
            total += rise * here.log_weight
    return total, found.mean + here.effects


def _energy(position: NDArray, momentum: NDArray) -> Vector:
    return (np.vecdot(position, position) + np.vecdot(momentum, momentum)) / 2
