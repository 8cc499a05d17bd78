"""How each unit's log f changes between the centre and a node, from solves at both.

The change is regressed on a quadratic in u under the unit's posterior. That quadratic, the *tilt*,
is carried into the estimator and its control variate. The scores of a normal population are
quadratics too, so the regression keeps their covariance with the change, which by Louis's (1982)
identity is the cross derivative of the likelihood. What the tilt leaves is the unit's *level*.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.direct.weights import normalise
from pymc_is.reweighting.estimators.control_variates import has_edge
from pymc_is.reweighting.estimators.paths import Path
from pymc_is.reweighting.estimators.quadratics import Quadratics, features, matvec, products
from pymc_is.reweighting.estimators.regression import QuadraticRegression, posterior_moments
from pymc_is.reweighting.estimators.tables import held

# A change in log f of more than this, over one step, is an edge passing over the draw.
_CLIFF = 15.0
# This far below its best, log f stands for a likelihood of zero.
_NOTHING = 1e5
# Entries of the block of nodes by units by draws that is worked on at once.
_BLOCK = 2**18


class NodeChanges(NamedTuple):
    """What some nodes show. Nodes are the first axis of each array."""

    #: (nodes, units): the change in the log-likelihood.
    changes: NDArray
    #: (nodes, d): the shift of the draws that would best keep the posteriors in place.
    shifts: NDArray
    #: (nodes,): whether f has an edge.
    jumps: NDArray
    #: (nodes,): the furthest that any unit's posterior moves, in its own standard deviations.
    furthest: NDArray
    #: (nodes, units, features) and (nodes, units)
    tilts: NDArray
    levels: NDArray
    #: (nodes, draws): each draw's part in the error of the levels' weighted total.
    influence: NDArray


def compare_nodes(
    path: Path, inputs: Sequence[NDArray], solved: NDArray, weights: NDArray
) -> NodeChanges:
    """Compare ``solved`` (nodes, units, n) with the path's first n draws."""
    (nodes, units, n), d = solved.shape, path.tables.d
    (changes, levels), (jumps, furthest) = np.empty((2, nodes, units)), np.zeros((2, nodes))
    tilts, influence = np.empty((nodes, units, d * (d + 3) // 2)), np.zeros((nodes, n))
    pull, curvature, precision = np.zeros((nodes, d)), np.zeros((d, d)), np.zeros((d, d))
    for rows, z, log_f, log_w in _blocks(path, inputs, solved):
        design = QuadraticRegression(z, log_f + log_w, fewest=6, most=4_096)
        (before, old), (after, new) = log_total(log_f + log_w), log_total(solved[:, rows] + log_w)
        changes[:, rows] = change = difference(after, before)
        with np.errstate(invalid="ignore"):
            gaps = solved[:, rows] - log_f
            cliffs = abs(gaps - change[..., None]) > _CLIFF
        coefficients = design.fit(gaps)
        fitted = Quadratics.of_coefficients(matvec(design.pulls, design.targets(log_f)), d)
        own, edged = fitted.curvatures, (np.vecdot(old + new, cliffs) > 1e-3).any(axis=0)
        # A smooth f can fall to nothing too, but then most of its low draws are on the way there.
        falls = log_f.max(axis=1, keepdims=True) - log_f
        if (is_sheer := 2 * (falls > _NOTHING).sum(axis=1) > (falls > _CLIFF).sum(axis=1)).any():
            edged |= is_sheer & has_edge(design.unwhiten(fitted), z, log_f, log_w, log_f + log_w)
        jumps[:] = np.maximum(jumps, edged.any())
        edged |= _is_misled(design, gaps, coefficients)
        if edged.any():
            # No regression sees an edge move. The linear tilt that matches the mean does.
            white = design.whitener @ (z - design.centre[..., None])
            coefficients[:, edged], own[edged] = 0.0, np.eye(d)
            coefficients[:, edged, :d] = matvec(white, new - old)[:, edged]
        curves = Quadratics.of_coefficients(coefficients, d)
        furthest = np.maximum(furthest, np.linalg.norm(curves.slopes, axis=2).max(axis=1))
        tilts[:, rows] = design.unwhiten(curves).coefficients()
        tilted, shares = log_total(log_f + log_w + tilts_at(path, tilts[:, rows], rows, z))
        levels[:, rows] = difference(after, tilted)
        # The residuals of a regression understate its errors.
        overfit = 1 + design.x.shape[1] / np.maximum(design.effective_draws, design.x.shape[1])
        influence += (weights[rows] * overfit) @ (new - shares)
        back = weights[rows, None, None] * design.whitener.mT
        pull += matvec(back, curves.slopes).sum(axis=1)
        curvature += (back @ own @ design.whitener).sum(axis=0)
        precision += (back @ design.whitener).sum(axis=0)
    # Along a direction in which f hardly curves, the draws have no reason to move.
    root = np.linalg.inv(np.linalg.cholesky(precision))
    sizes, axes = np.linalg.eigh(root @ curvature @ root.T)
    axes = root.T @ axes
    shifts = (pull @ axes) * (np.maximum(sizes, 0) / (sizes**2 + 1e-6)) @ axes.T
    return NodeChanges(changes, shifts, jumps, furthest, tilts, levels, influence)


def compare_pairs(
    path: Path, inputs: Sequence[NDArray], solved: NDArray, alone: NDArray, tilts: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the tilts of nodes that take two steps at once, and what few draws add to those.

    ``alone`` (2, nodes, units, n) and ``tilts`` (2, nodes, units, features) are the solves and the
    tilts of each step by itself. Only the mixed difference is left to regress. What is added is
    a mixed difference too, so that all errors of the first order cancel.
    """
    levels, joint = np.empty(solved.shape[:2]), tilts.sum(axis=0)
    for rows, z, log_f, log_w in _blocks(path, inputs, solved):
        design = QuadraticRegression(z, log_f + log_w, fewest=6, most=4_096)
        with np.errstate(invalid="ignore"):
            mixed = solved[:, rows] - alone[:, :, rows].sum(axis=0) + log_f
        coefficients = design.fit(mixed)
        # No regression sees an edge move.
        is_sound = np.vecdot(~(abs(mixed) < _CLIFF), log_total(log_f + log_w)[1]) < 1e-6
        is_sound &= ~_is_misled(design, mixed, coefficients)
        curves = Quadratics.of_coefficients(coefficients * is_sound[..., None], z.shape[1])
        joint[:, rows] += design.unwhiten(curves).coefficients()
        left = []
        for values, tilt in (solved, joint), *zip(alone, tilts, strict=True):
            after = log_total(values[:, rows] + log_w)[0]
            tilted = log_total(log_f + log_w + tilts_at(path, tilt[:, rows], rows, z))[0]
            # With so few draws a unit may have none that is possible.
            left.append(np.where(after > -np.inf, difference(after, tilted), 0.0))
        levels[:, rows] = left[0] - left[1] - left[2]
    return joint, levels


def _is_misled(design: QuadraticRegression, gaps: NDArray, coefficients: NDArray) -> NDArray:
    """Mark the units whose regression misses by more than the changes that it is to explain.

    A unit with few draws in its posterior borrows some from outside it. Where log f falls
    exponentially, as a hazard's does, their changes are thousands of times those that matter.
    """
    own = design.at_chosen(gaps)
    own[~(abs(own) < 1e100)] = 0.0
    sizes = np.vecdot(normalise(design.log_weights), own**2).sum(axis=0)
    return ~(design.squared_misfit(gaps, coefficients).sum(axis=0) <= sizes)


def posterior_shapes(path: Path, inputs: Sequence[NDArray]) -> NDArray:
    """Return two sets of coefficients (2, units, features) for each unit's posterior.

    The first is its normal approximation's log density. The second, times a tilt's coefficients,
    is the share of the posterior's precision that the tilt takes away, summed over the directions.
    """
    tables, parts = path.tables, []
    for rows in tables.blocks():
        log_fw = held(tables.log_f)[rows] + path.weights(rows, inputs).log_w
        means, covs = posterior_moments(path.normal_points(rows), log_fw)
        shares = np.hstack([0 * means, 2 * covs[:, *products(tables.d)]])
        parts.append([Quadratics.of_normals(means, covs)[0].coefficients(), shares])
    return np.concatenate(parts, axis=1)


def _blocks(
    path: Path, inputs: Sequence[NDArray], solved: NDArray
) -> Iterator[tuple[slice, NDArray, NDArray, NDArray]]:
    nodes, units, n = solved.shape
    step = _BLOCK // max(max(nodes, path.tables.d**2) * n, path.tables.draws) + 1
    for first in range(0, units, step):
        rows = slice(first, first + step)
        arrays = (
            path.normal_points(rows),
            held(path.tables.log_f)[rows],
            path.weights(rows, inputs).log_w,
        )
        yield rows, arrays[0][..., :n], arrays[1][:, :n], arrays[2][:, :n]


def tilts_at(path: Path, tilts: NDArray, rows: slice, z: NDArray) -> NDArray:
    """Return some units' tilts (nodes, units, features) at points z (1 or units, d, n)."""
    return path.tilted((tilts.swapaxes(0, 1) @ features(z)).swapaxes(0, 1), tilts, rows)


def log_total(logs: NDArray) -> tuple[NDArray, NDArray]:
    """Return the log of the sum over the last axis, and each term's share of it."""
    top = np.maximum(logs.max(axis=-1, keepdims=True), -1e300)
    terms = np.exp(logs - top)
    total = terms.sum(axis=-1, keepdims=True)
    with np.errstate(divide="ignore"):
        return (top + np.log(total))[..., 0], terms / np.maximum(total, 1)


def difference(after: NDArray, before: NDArray) -> NDArray:
    """Return the change in some logs, with a cliff in the place of a fall to zero."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(after - before, posinf=0.0, neginf=-_CLIFF)
