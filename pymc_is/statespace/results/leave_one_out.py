"""The sums behind each observation's density given all the others."""

import math

import numpy as np

from pymc_is.native.jit import inline
from pymc_is.native.linking import Matrix, Vector, entry
from pymc_is.native.rows import add_product, affine, assign, combine, empty_rows
from pymc_is.native.symbols import call_row
from pymc_is.native.vecmath import exp
from pymc_is.statespace.estimators.weights import gather
from pymc_is.statespace.gaussian.arrays import CURVATURE, Layout, System, slope_at


@inline
def _log_sum(terms: Matrix) -> float:
    top, total = -1e300, 0.0
    for i in range(terms.shape[1]):
        top = terms[0, i] if terms[0, i] > top else top
    for i in range(terms.shape[1]):
        total += exp(terms[0, i] - top) if terms[0, i] > -math.inf else 0.0
    return top + math.log(total)


@entry
def leave_out_sums(
    system: System,
    layout: Layout,
    sites: Matrix,
    mean: Vector,
    deviations: Matrix,
    log_weights: Matrix,
    cap: float,
    out: Matrix,
) -> None:
    """For each site, sum 1 / site(θ) over the draws, with and without the other sites' weights.

    ``out`` (2, sites) gets their logs. Each site is scaled to 1 at the smoothed mean, and the log
    of its inverse is cut off at ``cap``.
    """
    lanes, fixed = deviations.shape[1], np.empty(len(system.parameters))
    signal, terms = empty_rows(2, lanes), empty_rows(2, lanes)
    flat_signal, flat_terms = signal.reshape((1, 2 * lanes)), terms.reshape((1, 2 * lanes))
    site = empty_rows(2, lanes)
    flat_site = site.reshape((1, 2 * lanes))
    for s in range(system.offset.size):
        if layout.observed[s]:
            affine(signal, 0, mean[s], 1.0, deviations, s)
            affine(signal, 1, mean[s], -1.0, deviations, s)
            gather(system.parameters, s, fixed)
            call_row(layout.value_row, flat_signal, fixed, flat_terms, 2 * lanes)
            for side in range(2):
                combine(terms, side, -1.0, terms, side, 1.0, log_weights, side)
                assign(site, side, (2 * side - 1) * slope_at(sites, s, mean[s]), deviations, s)
                add_product(site, side, 0.5 * sites[CURVATURE, s], deviations, s, deviations, s)
            for i in range(2 * lanes):
                excess = max(flat_site[0, i] - cap, 0.0)
                flat_terms[0, i] -= excess
                flat_site[0, i] -= excess
            out[0, s], out[1, s] = _log_sum(flat_terms), _log_sum(flat_site)
