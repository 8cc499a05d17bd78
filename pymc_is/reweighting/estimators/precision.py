"""How well a bank serves each unit at one population, and the error of the total."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.direct.weights import normalise
from pymc_is.inference.simulation import quasi_random_share
from pymc_is.reweighting.estimators.kernels.sums import PLAIN
from pymc_is.reweighting.estimators.paths import Path
from pymc_is.reweighting.estimators.tables import Tables, held

#: The share of the draws, those where the proposal is thinnest, that counts as the bank's edge.
EDGE = 0.01
#: The groups of draws in the jackknife.
GROUPS = 16


class Precision(NamedTuple):
    """All but the last four have an entry for each unit."""

    effective_draws: NDArray
    #: The variance of the unit's log-likelihood.
    variances: NDArray
    #: The weight that falls on the bank's edge.
    edge_weight: NDArray
    #: The variance and the bias of the total log-likelihood.
    variance: float
    bias: float
    #: How much judging each draw without itself has changed the total.
    correction: float
    #: What the total lacks, because the draws miss some of the population.
    unreached: float


def measure(path: Path, inputs: Sequence[NDArray], weights: NDArray) -> Precision:
    """Measure by the delta method, at parameters in range and with the units' ``weights``."""
    tables, log_f = path.tables, held(path.tables.log_f)
    effective, variances, edge_weight = np.zeros((3, tables.units))
    influence, bias, correction, unreached = np.zeros(tables.draws), 0.0, 0.0, 0.0
    offset, count = held(tables.offset), max(int(EDGE * tables.draws), 1)
    edge = np.argpartition(offset, -count, axis=1)[:, -count:]
    for rows in tables.blocks():
        log_w, log_qw = path.weights(rows, inputs)
        above = normalise(log_f[rows] + log_w)
        below = np.full((1, tables.draws), 1 / tables.draws)
        if path.estimator != PLAIN:
            below = normalise(log_qw)
        squares = np.vecdot(above, above)
        effective[rows] = np.divide(1, squares, out=np.zeros_like(squares), where=squares > 0)
        edge_weight[rows] = np.maximum(
            *(np.take_along_axis(x, tables.own(edge, rows), 1).sum(axis=1) for x in (above, below))
        )
        bias += weights[rows] @ (np.vecdot(below, below) - squares) / 2
        if tables.ratio:
            correction += weights[rows] @ _correction(tables, rows, above, below)
        above -= below
        variances[rows] = np.vecdot(above, above)
        influence += weights[rows] @ above
        own = log_w if path.move is None else path.untilted().weights(rows, inputs).log_w
        unreached += weights[rows] @ _unreached(own, above)
    # One draw moves all the units at once, and a run of Sobol points does better than its members.
    sums = np.bincount(tables.bank._groups(GROUPS), influence)
    variance = weights**2 @ variances
    if tables.draws >= 8 * GROUPS or (tables.bank.shared and len(sums) > 1):
        share = quasi_random_share(sums[:, None], tables.fastest_decay)
        variance = share * len(sums) * sums.var(ddof=1)
        # A unit with less than one effective draw in a group gains nothing from their evenness.
        variance = max(variance, weights**2 @ (variances * (effective < len(sums))))
    return Precision(effective, variances, edge_weight, variance, bias, correction, unreached)


def _unreached(log_w: NDArray, influences: NDArray) -> NDArray:
    """Return what some units' log-likelihoods would gain if their weights added up to 1.

    No spread among the draws shows a part of the population that has none, but the weights' sum
    falls short by that part. A regression on the weights takes it to be like the heaviest draws,
    which lie next to it. A shortfall that is mere noise then gives a part of the real error.
    """
    with np.errstate(all="ignore"):
        w = np.exp(log_w)
        gains = np.nan_to_num((1 - w.sum(axis=1)) * np.vecdot(w, influences) / np.vecdot(w, w))
    return np.sign(gains) * np.log1p(abs(gains))


def _correction(tables: Tables, rows: slice, above: NDArray, below: NDArray) -> NDArray:
    """Return what leaving out has added to some units' log-likelihoods, given their two shares."""
    plain, left_out = 1 / tables.own(tables.inflation, rows), held(tables.loo_draws)[rows]
    shares = np.take_along_axis(below, left_out, 1) * np.take_along_axis(plain, left_out, 1)
    lower = np.vecdot(below, plain) + np.vecdot(shares, np.expm1(-held(tables.loo_shifts)[rows]))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(np.log(lower / np.vecdot(above, plain)), posinf=0, neginf=0)


def is_stats(path: Path, inputs: Sequence[NDArray]) -> NDArray:
    """Return the IS_stat of Ackerberg (2009): the variance of f w over that of f, for each unit."""
    tables, stats = path.tables, np.zeros(path.tables.units)
    for rows in tables.blocks():
        log_f = held(tables.log_f)[rows]
        with np.errstate(all="ignore"):
            log_f = log_f - log_f.max(axis=1, keepdims=True)
            weighted = np.exp(log_f + path.weights(rows, inputs).log_w) * tables.draws
            stats[rows] = weighted.var(axis=1) / np.exp(log_f).var(axis=1)
    return stats
