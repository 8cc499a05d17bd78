"""Each observation's density given all the others, from draws of the whole signal."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Matrix, entry
from pymc_is.native.kernels.rows import add_product, assign, combine, empty_rows, padded
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vecmath import exp
from pymc_is.observations.sites import CURVATURE, gather, slope_at
from pymc_is.statespace.estimators.whole_series.density import ImportanceDensity
from pymc_is.statespace.estimators.whole_series.sampling import BLOCK
from pymc_is.statespace.estimators.whole_series.weights import antithetic_signals
from pymc_is.statespace.gaussian.arrays import GaussianModel, Layout, System


def leave_one_out(density: ImportanceDensity, seed: int, pairs: int) -> NDArray:
    """Return log p(y[s] | all other y), or NaN if y[s] is missing or nothing else predicts it.

    That density is E[w] / E[w / p(y[s] | θ)] over the draws. The second mean has heavy tails, which
    it shares with E[1 / site(θ)]. That is known exactly, so only their ratio is simulated,
    with 1 / site(θ) truncated at the root of the number of draws.
    """
    pairs = padded(pairs) if pairs <= BLOCK else -(-pairs // BLOCK) * BLOCK
    sums, weights, cap = np.full((2, density.count), -np.inf), [], 0.5 * np.log(2 * pairs)
    for deviations, log_weights in density.blocks(seed, pairs):
        own = _log_sums(
            density.system, density.layout, density.gaussian, deviations, log_weights, cap
        )
        sums = np.logaddexp(sums, own)
        weights.append(log_weights)
    return logsumexp(weights) - np.log(2 * pairs) - (sums[0] - sums[1]) - density.cavity()[1]


@inline
def _log_sum(terms: Matrix) -> float:
    top, total = -1e300, 0.0
    for i in range(terms.shape[1]):
        top = terms[0, i] if terms[0, i] > top else top
    for i in range(terms.shape[1]):
        total += exp(terms[0, i] - top) if terms[0, i] > -math.inf else 0.0
    return top + math.log(total)


@entry
def _log_sums(
    system: System,
    layout: Layout,
    gaussian: GaussianModel,
    deviations: Matrix,
    log_weights: Matrix,
    cap: float,
) -> Matrix:
    """For each site, sum 1 / site(θ) over the draws, with and without the other sites' weights.

    Return their logs, (2, sites). Each site is scaled to 1 at the smoothed mean, and the log of its
    inverse is cut off at ``cap``.
    """
    sites, mean, out = gaussian.sites, gaussian.moments.mean, np.zeros((2, system.offset.size))
    pairs, fixed = deviations.shape[1], np.empty(len(system.parameters))
    site, terms = empty_rows(2, pairs), empty_rows(2, pairs)
    flat_site, flat_terms = site.reshape((1, 2 * pairs)), terms.reshape((1, 2 * pairs))
    for s in range(system.offset.size):
        if layout.observed[s]:
            antithetic_signals(mean[s], deviations, s, flat_terms)
            gather(system.parameters, s, fixed)
            call_row(layout.value_row, flat_terms, fixed, flat_terms, 2 * pairs)
            for side in range(2):
                # terms = log w - log p(y[s] | θ), and site = ∓ slope d + curvature d² / 2
                combine(terms, side, -1.0, terms, side, 1.0, log_weights, side)
                assign(site, side, (2 * side - 1) * slope_at(sites, s, mean[s]), deviations, s)
                add_product(site, side, 0.5 * sites[CURVATURE, s], deviations, s, deviations, s)
            for i in range(2 * pairs):
                excess = max(flat_site[0, i] - cap, 0.0)
                flat_terms[0, i] -= excess
                flat_site[0, i] -= excess
            out[0, s], out[1, s] = _log_sum(flat_terms), _log_sum(flat_site)
    return out
