"""The part of the gradient that comes from the nodes' moving with the mode and the curvature.

It is zero for an exact rule. For sampled nodes it makes the gradient that of the value, and takes
most of the noise out of it. The priors must be among the rows, so that with f the log density

    E[∂f/∂z_a] = Σ weight_a E[∂f/∂offset],        E[z_b ∂f/∂z_a] = Σ weight_a E[∂f/∂weight_b]

are sums of the scores. From those it goes back through z = mode + L⁻¹ x, the factor L, the
curvature, and the equation of the mode.
"""

import numpy as np

from pymc_is.effects.groups.arrays import (
    AFTER,
    BATCH,
    FIRST,
    FIRST_ROW,
    MOVING,
    PARAMETERS,
    PREDICTORS,
    START,
    WIDTH,
    Problem,
)
from pymc_is.effects.groups.mode import fill_lanes, pair, solve
from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Indices, Matrix, entry, part
from pymc_is.native.kernels.rows import zero_rows
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.uncounted import uncounted


@inline
def _gather_moments(problem: Problem, group: int) -> None:
    """Put E[∂f/∂z_a] in the slope, and E[(z_b - mode_b) ∂f/∂z_a] in the curvature."""
    tree, (factors, starts, deepest, table), solution = problem
    scores, stride, after = solution.scores[0], 1 + tree.paths.shape[1], tree.blocks[group, AFTER]
    for e in range(tree.blocks[group, FIRST], tree.blocks[after, FIRST]):
        solution.slope[e] = 0.0
        for a in range(stride - 1):
            solution.curvature[e, a] = 0.0
    for factor in range(len(factors)):
        for row in range(starts[group, factor], starts[after, factor]):
            at = factors[factor, START] + row * factors[factor, WIDTH] + factors[factor, PARAMETERS]
            last = deepest[factors[factor, FIRST_ROW] + row]
            for offset in range(at, at + factors[factor, PREDICTORS] * stride, stride):
                for a in range(tree.positions[last] + 1 if last >= 0 else 0):
                    e, weight = tree.paths[last, a], table[offset + 1 + a]
                    solution.slope[e] += weight * scores[offset]
                    for b in range(a + 1):
                        centre = scores[offset] * solution.mode[tree.paths[last, b]]
                        solution.curvature[e, b] += weight * (scores[offset + 1 + b] - centre)


@inline
def _through_factor(problem: Problem, first: int, end: int) -> None:
    """Turn those second moments into the derivatives by the curvature's lower triangle."""
    tree, root, bar = problem.tree, problem.solution.root, problem.solution.curvature
    for e in range(end - 1, first - 1, -1):
        own = tree.positions[e]
        for a in range(own + 1):
            bar[e, a] /= -root[e, own]
        for a in range(own):
            for b in range(a + 1):
                bar[tree.paths[e, a], b] += root[e, a] * bar[e, b]
        bar[e, own] -= 1 / root[e, own]
    for e in range(first, end):
        own = tree.positions[e]
        for a in range(own):
            for b in range(a + 1):
                bar[e, a] -= bar[tree.paths[e, a], b] * root[e, b]
                bar[e, b] -= bar[tree.paths[e, a], b] * root[e, a]
        for a in range(own):
            bar[e, a] /= root[e, own]
            bar[e, own] -= bar[e, a] * root[e, a]
        bar[e, own] /= 2 * root[e, own]


@part
def _through_rows(
    problem: Problem, group: int, addresses: Indices, lanes: Matrix, spread: Matrix, of_mode: bool
) -> None:
    """Differentiate Σ step · ∇f if ``of_mode``, and otherwise Σ bar × curvature, by the table.

    A row function takes the predictors, the parameters, and a weight for each of the log density's
    first and second derivatives. It gives those derivatives, and then the gradient of their sum.
    """
    tree, (factors, starts, deepest, table), solution = problem
    scores, stride, after = solution.scores[0], 1 + tree.paths.shape[1], tree.blocks[group, AFTER]
    for factor in range(len(factors)):
        m, parameters = factors[factor, PREDICTORS], factors[factor, PARAMETERS]
        both = m + m * (m + 1) // 2
        for first in range(starts[group, factor], starts[after, factor], BATCH):
            count = min(BATCH, starts[after, factor] - first)
            fill_lanes(problem, factor, first, count, lanes)
            for n in range(count):
                at = factors[factor, START] + (first + n) * factors[factor, WIDTH] + parameters + 1
                last = deepest[factors[factor, FIRST_ROW] + first + n]
                length = tree.positions[last] + 1 if last >= 0 else 0
                for k in range(both):
                    lanes[m + parameters + k, n] = 0.0
                for j in range(m):
                    for a in range(length):
                        e, total = tree.paths[last, a], 0.0
                        if of_mode:
                            move = table[at + j * stride + a] * solution.step[e]
                            lanes[m + parameters + j, n] += move
                            continue
                        for b in range(length):
                            bar = solution.curvature[tree.paths[last, max(a, b)], min(a, b)]
                            total += table[at + j * stride + b] * (bar if a == b else bar / 2)
                        spread[n, j * stride + a] = total
                        for k in range(m):
                            bend = total * table[at + k * stride + a]
                            lanes[2 * m + parameters + pair(j, k), n] -= bend
            call_row(addresses[factor], lanes, table, lanes, count)
            for n in range(count):
                at = factors[factor, START] + (first + n) * factors[factor, WIDTH]
                last = deepest[factors[factor, FIRST_ROW] + first + n]
                for k in range(factors[factor, MOVING]):
                    scores[at + k] += lanes[both + m + k, n]
                for j in range(m):
                    offset, by_predictor = at + parameters + j * stride, lanes[both + j, n]
                    scores[offset] += by_predictor
                    for a in range(tree.positions[last] + 1 if last >= 0 else 0):
                        e = tree.paths[last, a]
                        scores[offset + 1 + a] += by_predictor * solution.mode[e]
                        if of_mode:
                            scores[offset + 1 + a] += lanes[j, n] * solution.step[e]
                            continue
                        solution.slope[e] += table[offset + 1 + a] * by_predictor
                        for k in range(m):
                            bend = lanes[m + pair(j, k), n] * spread[n, k * stride + a]
                            scores[offset + 1 + a] -= 2 * bend


@entry
def add_motion(problem: Problem, groups: Indices, addresses: Indices, room: int) -> None:
    """Complete the scores of the groups with some root blocks, once they have been integrated."""
    views = uncounted(problem)
    tree, solution = views.tree, views.solution
    lanes, spread = zero_rows(room, BATCH), np.empty((BATCH, room * (1 + tree.paths.shape[1])))
    for group in groups:
        first, end = tree.blocks[group, FIRST], tree.blocks[tree.blocks[group, AFTER], FIRST]
        _gather_moments(views, group)
        _through_factor(views, first, end)
        _through_rows(views, group, addresses, lanes, spread, False)
        for e in range(first, end):
            solution.step[e] = solution.slope[e]
        solve(tree, solution.root, first, end, solution.step)
        _through_rows(views, group, addresses, lanes, spread, True)
