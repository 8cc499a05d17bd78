"""The Gaussian at the mode of a group's effects, by Newton's method.

A row reads only one path, so the curvature is zero between effects of which neither is the other's
ancestor. Eliminating from the leaves keeps those zeros, and an effect's row of the factor is held
by position along its path.
"""

import math

from pymc_is.effects.groups.arrays import (
    ACROSS,
    AFTER,
    BATCH,
    FIRST,
    FIRST_ROW,
    IMPOSSIBLE,
    NO_TOP,
    PARAMETERS,
    PREDICTORS,
    START,
    WIDTH,
    Problem,
    Tree,
)
from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Matrix, Vector, part
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.uncounted import uncounted
from pymc_is.native.kernels.unsigned import unsigned

_MOST_TRIALS, _MOST_CUTS, _MOST_STARTS = 1_000, 60, 12
# The least share of a step that is tried.
_SHORTEST = 0.3**_MOST_CUTS


@inline
def pair(j: int, k: int) -> int:
    """Return the place of an entry in a packed symmetric matrix."""
    return max(j, k) * (max(j, k) + 1) // 2 + min(j, k)


@inline
def fill_lanes(problem: Problem, factor: int, first: int, count: int, lanes: Matrix) -> None:
    """Put some rows' predictors at the mode, and then their parameters, in the rows of lanes."""
    tree, (factors, _, deepest, table), solution = problem
    predictors, parameters = factors[factor, PREDICTORS], factors[factor, PARAMETERS]
    for n in range(count):
        at = factors[factor, START] + (first + n) * factors[factor, WIDTH]
        last = deepest[factors[factor, FIRST_ROW] + first + n]
        for k in range(parameters):
            lanes[predictors + k, n] = table[at + k]
        for j in range(predictors):
            weights = at + parameters + j * (1 + tree.paths.shape[1]) + 1
            total = table[weights - 1]
            for a in range(tree.positions[last] + 1 if last >= 0 else 0):
                total += table[weights + a] * solution.mode[tree.paths[last, a]]
            lanes[j, n] = total


@inline
def _expand(problem: Problem, group: int, lanes: Matrix) -> float:
    """Return the log density at the present mode, and set its slope and curvature."""
    tree, (factors, starts, deepest, table), solution = problem
    slope, curvature, stride = solution.slope, solution.curvature, 1 + tree.paths.shape[1]
    after, value = tree.blocks[group, AFTER], 0.0
    for e in range(tree.blocks[group, FIRST], tree.blocks[after, FIRST]):
        for a in range(tree.positions[e]):
            curvature[e, a] = 0.0
        curvature[e, tree.positions[e]] = tree.is_normal[e]
        slope[e] = -tree.is_normal[e] * solution.mode[e]
        value += 0.5 * slope[e] * solution.mode[e]
    for factor in range(len(factors)):
        predictors = factors[factor, PREDICTORS]
        for first in range(starts[group, factor], starts[after, factor], BATCH):
            count = min(BATCH, starts[after, factor] - first)
            fill_lanes(problem, factor, first, count, lanes)
            call_row(factors[factor, ACROSS], lanes, table, lanes, count)
            for n in range(count):
                value += lanes[0, n]
                last = deepest[factors[factor, FIRST_ROW] + first + n]
                weights = factors[factor, START] + (first + n) * factors[factor, WIDTH]
                weights += factors[factor, PARAMETERS] + 1
                for a in range(tree.positions[last] + 1 if last >= 0 else 0):
                    e = tree.paths[last, a]
                    for j in range(predictors):
                        slope[e] += table[weights + j * stride + a] * lanes[1 + j, n]
                        bend = 0.0
                        for k in range(predictors):
                            second = lanes[1 + predictors + pair(j, k), n]
                            bend += table[weights + k * stride + a] * second
                        for b in range(a + 1):
                            curvature[e, b] -= bend * table[weights + j * stride + b]
    for e in range(tree.blocks[group, FIRST], tree.blocks[after, FIRST]):
        if not math.isfinite(slope[e] + curvature[e, tree.positions[e]]):
            return -math.inf
    return value if value < math.inf else -math.inf


@inline
def _factorise(problem: Problem, first: int, end: int, damping: float) -> bool:
    """Factor the curvature with its diagonal raised by a share, if that is positive definite."""
    tree, root, curvature = problem.tree, problem.solution.root, problem.solution.curvature
    for e in range(first, end):
        own = tree.positions[e]
        for a in range(own + 1):
            root[e, a] = curvature[e, a]
        root[e, own] += damping * (abs(curvature[e, own]) + tree.least[e] + 1e-8)
    for e in range(end - 1, first - 1, -1):
        own = tree.positions[e]
        if not root[e, own] > 1e-13 * curvature[e, own] - tree.least[e]:
            return False
        root[e, own] = math.sqrt(max(root[e, own], tree.least[e], 1e-300))
        for a in range(own):
            root[e, a] /= root[e, own]
            for b in range(a + 1):
                root[tree.paths[e, a], b] -= root[e, a] * root[e, b]
    return True


@inline
def solve(tree: Tree, root: Matrix, first: int, end: int, right: Vector) -> float:
    """Multiply a group's part of a vector by the inverse curvature. Return the quadratic form."""
    form = 0.0
    for e in range(end - 1, first - 1, -1):
        right[e] /= root[e, tree.positions[e]]
        form += right[e] * right[e]
        for a in range(tree.positions[e]):
            right[tree.paths[e, a]] -= root[e, a] * right[e]
    for e in range(first, end):
        for a in range(tree.positions[e]):
            right[e] -= root[e, a] * right[tree.paths[e, a]]
        right[e] /= root[e, tree.positions[e]]
    return form


@inline
def _find_mode(problem: Problem, group: int, close: float, lanes: Matrix) -> int:
    """Set a group's mode and root, and return any fault."""
    tree, _, solution = problem
    mode, step = solution.mode, solution.step
    first, end = tree.blocks[group, FIRST], tree.blocks[tree.blocks[group, AFTER], FIRST]
    value, distance, length, starts = -math.inf, 0.0, 0.0, 1
    for _ in range(_MOST_TRIALS):
        found = _expand(problem, group, lanes)
        if value == -math.inf and found == -math.inf:
            if starts == _MOST_STARTS:
                return IMPOSSIBLE
            for e in range(first, end):
                mode[e] = 0.1 * starts * starts * math.cos(starts * (3 + 0.3 * (e - first)))
            starts += 1
            continue
        is_enough = found > value + 0.01 * length * distance - 1e-13 * abs(value) - 1e-10
        if not is_enough and length > _SHORTEST:
            for e in range(first, end):
                mode[e] -= 0.7 * length * step[e]
            length *= 0.3
            continue
        if not found > value + 1e-9 and distance > 1e-6:
            # It has reached a kink or an edge, which the nodes can still be put round.
            break
        damping = 0.0
        for _ in range(_MOST_CUTS):
            if _factorise(problem, first, end, damping):
                break
            damping = max(4 * damping, 0.01)
        for e in range(first, end):
            step[e] = solution.slope[e]
        distance, length, value = solve(tree, solution.root, first, end, step), 1.0, found
        for e in range(first, end):
            mode[e] += step[e]
        if distance < close:
            return NO_TOP if damping else 0
    return NO_TOP


@part
def find_modes(problem: Problem, group: int, end: int, close: float, lanes: Matrix) -> None:
    """Set the mode, the root and the fault of each group in a run of blocks, starting from zero."""
    own, room = unsigned(uncounted((problem, lanes)))
    while group < end:
        own.solution.faults[group] = _find_mode(own, group, close, room)
        group = own.tree.blocks[group, AFTER]
