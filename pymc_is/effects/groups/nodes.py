"""The integral over a block and its descendants, with the posterior mean of the score.

A lattice is the trapezoid rule in u, where x = u sinh(r) / r and r = |u| / 5. So it is even near
the mode, and soon reaches a heavy tail. It measures both of its own errors. It grows outwards,
shell by shell, until what the last two imply for the rest is negligible. And the error from its
step is the integrand's Fourier transform at one turn a node, which is at most about the square of
that at half a turn. That is the difference between the masses on its odd and even nodes.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.effects.groups.arrays import (
    AFTER,
    ALIASING,
    ALONG,
    BATCH,
    DEPTH,
    FINEST,
    FIRST,
    HAS_POINTS,
    MOVING,
    PARAMETERS,
    POSITION,
    PREDICTORS,
    RADIUS,
    REACH,
    SIZE,
    START,
    STEP,
    TAIL,
    WIDTH,
    Problem,
    Rules,
)
from pymc_is.effects.groups.mode import find_mode
from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Indices, Matrix, Vector, entry, fallback, part
from pymc_is.native.kernels.rows import (
    add,
    add_product,
    affine,
    assign,
    dot,
    fill,
    product,
    zero_rows,
)
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.uncounted import uncounted
from pymc_is.native.kernels.vecmath import exp

_BEND, _LOG_ROOT_TWO_PI = 5.0, 0.5 * math.log(2 * math.pi)
# Rows of a tile of nodes. Then come x and z for each effect, and the predictors.
_LOGP, _WEIGHT, _SQUARE, _SUM, _SPARE, _X = range(6)
# A block's sums of masses: all, in its last three shells, times its children's errors, and the one
# at which the draw is next replaced. Then come two for each parity: the mass, and a first moment.
_TOTAL, _BEFORE, _LAST, _OPEN, _INNER, _NEXT, _PARITY = range(7)
# A lattice that has found no mass at this radius gives up.
_EMPTY = 12.0
# How many times the tolerated error of a root that of a descendant may be, at least and at most.
_NESTED_SLACK, _MOST_SLACK = 20.0, 1e3


class _Work(NamedTuple):
    """One thread's room. All but ``path`` and ``across`` have a part for each depth."""

    #: The effects of the ancestors.
    path: Vector
    across: Matrix
    sums: Matrix
    tiles: Matrix
    #: The outputs of a block's rows.
    outputs: Matrix


@inline
def _place_lattice(
    rules: Rules, block: int, size: int, start: int, step: float, tile: Matrix
) -> None:
    shift, last = rules.turns[block % len(rules.turns), 0], rules.lattice.shape[1] - 1
    fill(tile, _SQUARE, 0.0)
    fill(tile, _SUM, 0.0)
    for a in range(size):
        for n in range(tile.shape[1]):
            tile[_X + a, n] = step * (rules.lattice[a, min(start + n, last)] + shift[a])
        add_product(tile, _SQUARE, 1 / _BEND**2, tile, _X + a, tile, _X + a)
        add(tile, _SUM, 1.0, tile, _X + a)
    # The series of sinh(r) / r, and of its product with r differentiated, to four terms.
    affine(tile, _SPARE, 1 / 120, 1 / 5040, tile, _SQUARE)
    affine(tile, _WEIGHT, 1 / 24, 1 / 720, tile, _SQUARE)
    for stretch, slope in ((1 / 6, 1 / 2), (1.0, 1.0)):
        product(tile, _SPARE, tile, _SPARE, tile, _SQUARE)
        affine(tile, _SPARE, stretch, 1.0, tile, _SPARE)
        product(tile, _WEIGHT, tile, _WEIGHT, tile, _SQUARE)
        affine(tile, _WEIGHT, slope, 1.0, tile, _WEIGHT)
    for a in range(size):
        product(tile, _X + a, tile, _X + a, tile, _SPARE)
        assign(tile, _WEIGHT, step, tile, _WEIGHT)
        if a:
            product(tile, _WEIGHT, tile, _WEIGHT, tile, _SPARE)


@inline
def _place_points(rules: Rules, block: int, size: int, start: int, end: int, tile: Matrix) -> None:
    turn = rules.turns[block % len(rules.turns)]
    for n in range(tile.shape[1]):
        tile[_WEIGHT, n] = rules.points[0, min(start + n, end - 1)]
    for a in range(size):
        fill(tile, _X + a, 0.0)
    for b in range(size):
        for n in range(tile.shape[1]):
            tile[_SPARE, n] = rules.points[1 + b, min(start + n, end - 1)]
        for a in range(size):
            add(tile, _X + a, turn[a, b], tile, _SPARE)


@inline
def _to_effects(problem: Problem, block: int, path: Vector, tile: Matrix) -> None:
    """Solve L (z - mode) = x for the block's z, and start the log density with their prior."""
    tree, mode, root = problem.tree, problem.solution.mode, problem.solution.root
    size, position = tree.blocks[block, SIZE], tree.blocks[block, POSITION]
    fill(tile, _LOGP, 0.0)
    for a in range(size):
        e, z = tree.blocks[block, FIRST] + a, _X + size
        sd, pull = 1 / root[e, position + a], 0.0
        for b in range(position + a):
            pull += root[e, b] * (mode[tree.paths[e, b]] - (path[b] if b < position else 0.0))
        affine(tile, z + a, mode[e] + sd * pull, sd, tile, _X + a)
        for b in range(a):
            add(tile, z + a, -sd * root[e, position + b], tile, z + b)
        add_product(tile, _LOGP, -0.5 * tree.is_normal[e], tile, z + a, tile, z + a)


@inline
def _add_rows(problem: Problem, block: int, path: Vector, tile: Matrix, outputs: Matrix) -> None:
    """Add the log densities of a block's own rows, and keep any derivatives that are wanted."""
    tree, (factors, starts, _, table), solution = problem
    size, position = tree.blocks[block, SIZE], tree.blocks[block, POSITION]
    lanes, stride, k = tile[_X + 2 * size :], 1 + tree.paths.shape[1], 0
    for factor in range(len(factors)):
        predictors, parameters = factors[factor, PREDICTORS], factors[factor, PARAMETERS]
        kept = 1 + predictors + factors[factor, MOVING] if solution.scores.size else 0
        for row in range(starts[block, factor], starts[block + 1, factor]):
            at = factors[factor, START] + row * factors[factor, WIDTH]
            for j in range(predictors):
                weights = at + parameters + j * stride + 1
                offset = table[weights - 1]
                for a in range(position):
                    offset += table[weights + a] * path[a]
                fill(lanes, j, offset)
                for a in range(size):
                    add(lanes, j, table[weights + position + a], tile, _X + size + a)
            call_row(factors[factor, ALONG], lanes, table[at:], outputs[k:], tile.shape[1])
            add(tile, _LOGP, 1.0, outputs, k)
            k += kept


@inline
def _add_scores(problem: Problem, block: int, path: Vector, tile: Matrix, outputs: Matrix) -> None:
    """Add the derivatives by the table of a block's own rows, times the nodes' masses."""
    tree, (factors, starts, _, _), solution = problem
    size, position = tree.blocks[block, SIZE], tree.blocks[block, POSITION]
    scores, stride, k = solution.scores[tree.blocks[block, DEPTH]], 1 + tree.paths.shape[1], 1
    for a in range(size):
        product(tile, _X + a, tile, _WEIGHT, tile, _X + size + a)
    for factor in range(len(factors)):
        predictors, parameters = factors[factor, PREDICTORS], factors[factor, PARAMETERS]
        for row in range(starts[block, factor], starts[block + 1, factor]):
            at = factors[factor, START] + row * factors[factor, WIDTH]
            for j in range(predictors):
                weights, mean = at + parameters + j * stride + 1, dot(tile, _WEIGHT, outputs, k + j)
                scores[weights - 1] += mean
                for a in range(position):
                    scores[weights + a] += mean * path[a]
                for a in range(size):
                    scores[weights + position + a] += dot(tile, _X + a, outputs, k + j)
            for j in range(factors[factor, MOVING]):
                scores[at + j] += dot(tile, _WEIGHT, outputs, k + predictors + j)
            k += 1 + predictors + factors[factor, MOVING]


@inline
def _scale_scores(problem: Problem, block: int, scale: float) -> None:
    """Multiply the scores of a block and its descendants."""
    tree, (factors, starts, _, _), solution = problem
    scores, after = solution.scores[tree.blocks[block, DEPTH]], tree.blocks[block, AFTER]
    for factor in range(len(factors) if scores.size else 0):
        start, width = factors[factor, START], factors[factor, WIDTH]
        for k in range(
            start + starts[block, factor] * width, start + starts[after, factor] * width
        ):
            scores[k] = scale * scores[k] if scale else 0.0


@inline
def _add_children(problem: Problem, block: int, mass: float) -> None:
    """Add the mean scores that a block's children have just left, times one node's mass."""
    tree, (factors, starts, _, _), solution = problem
    scores, depth, after = solution.scores, tree.blocks[block, DEPTH], tree.blocks[block, AFTER]
    for factor in range(len(factors) if scores.size else 0):
        start, width = factors[factor, START], factors[factor, WIDTH]
        first, end = starts[block + 1, factor], starts[after, factor]
        for k in range(start + first * width, start + end * width):
            scores[depth, k] += mass * scores[depth + 1, k]


@inline
def _raise_top(problem: Problem, block: int, sums: Vector, top: float, logp: float) -> float:
    """Return the highest log density so far, to which all masses are relative."""
    if not logp > top:
        return top
    if top > -math.inf:
        for k in range(sums.size):
            sums[k] *= exp(top - logp)
        _scale_scores(problem, block, exp(top - logp))
    return logp


@inline
def _aliasing(sums: Vector, size: int, step: float) -> float:
    """Return the transform's squared size at half a turn a node, added over the directions.

    The masses give only its real part, so their first moments stand in for the other.
    """
    classes, squares, moment = 1 << size, 0.0, 0.0
    for k in range(classes):
        moment += sums[_PARITY + 2 * k + 1] / classes
    for k in range(classes):
        squares += (sums[_PARITY + 2 * k] - sums[_TOTAL] / classes) ** 2
        squares += (2 * step / math.pi * (sums[_PARITY + 2 * k + 1] - moment)) ** 2 / size
    return classes * squares / sums[_TOTAL] ** 2


@inline
def _sum_over_nodes(
    problem: Problem, rules: Rules, work: _Work, block: int, step: float, slack: float
) -> tuple[float, float, float, float]:
    """Return the log integral, its errors from the step and from the rest, and the radius used."""
    tree, solution, path = problem.tree, problem.solution, work.path
    size, position = tree.blocks[block, SIZE], tree.blocks[block, POSITION]
    depth, after, depths = tree.blocks[block, DEPTH], tree.blocks[block, AFTER], len(work.sums)
    tile = work.tiles[depth * (len(work.tiles) // depths) :]
    outputs = work.outputs[depth * (len(work.outputs) // depths) :]
    has_points, width = tree.blocks[block, HAS_POINTS], tile.shape[1]
    sums = work.sums[depth, : _PARITY + (0 if has_points else 2 << size)]
    first = rules.places[size, 2 * has_points]
    end = first + rules.places[size, 2 * has_points + 1]
    seed = rules.seeds[block] if rules.seeds.size else 0
    top, shells, tail = -math.inf, 0, 0.0
    for k in range(sums.size):
        sums[k] = 0.0
    _scale_scores(problem, block, 0.0)
    start, count = first, 0
    while start + count < end:
        start += count
        count = min(width, end - start)
        if after > block + 1 and not has_points:
            # Each node costs its children's integrals, so stop at the end of any shell that may do.
            last = max(shells, math.ceil(rules.limits[size, REACH] / step))
            while rules.classes[0, start + count - 1] > last:
                count -= 1
        if has_points:
            _place_points(rules, block, size, start, end, tile)
        else:
            _place_lattice(rules, block, size, start, step, tile)
        _to_effects(problem, block, path, tile)
        _add_rows(problem, block, path, tile, outputs)
        for n in range(count if after > block + 1 else 0):
            child, error, square = block + 1, 0.0, 0.0
            for a in range(size):
                path[position + a], square = tile[_X + size + a, n], square + tile[_X + a, n] ** 2
            # The children's errors average out over the nodes, and one far out has little mass.
            rougher = min(max(slack, _NESTED_SLACK) * exp(square / 4), _MOST_SLACK)
            while child < after and tile[_LOGP, n] > -math.inf:
                value, own = integrate(problem, rules, work, child, rougher)
                tile[_LOGP, n], error = tile[_LOGP, n] + value, error + own * own
                child = tree.blocks[child, AFTER]
            if tile[_LOGP, n] > -math.inf:
                top = _raise_top(problem, block, sums, top, tile[_LOGP, n])
                mass = tile[_WEIGHT, n] * exp(tile[_LOGP, n] - top)
                sums[_INNER] += mass * math.sqrt(error)
                _add_children(problem, block, mass)
        highest = -math.inf
        for n in range(count):
            highest = tile[_LOGP, n] if tile[_LOGP, n] > highest else highest
        top = _raise_top(problem, block, sums, top, highest)
        logp, masses = tile[_LOGP], tile[_WEIGHT]
        for n in range(width):
            mass = masses[n] * exp(logp[n] - top)
            masses[n] = mass if (n < count) & (logp[n] > -math.inf) else 0.0
        if solution.scores.size:
            _add_scores(problem, block, path, tile, outputs)
        total = sums[_TOTAL]
        for n in range(count):
            total += masses[n]
            if rules.seeds.size and total > sums[_NEXT]:
                # The draw outlasts the next nodes with the probability of their not replacing it.
                seed = seed * 6364136223846793005 + 1442695040888963407
                sums[_NEXT] = total / ((((seed >> 12) & (2**52 - 1)) + 0.5) * 2.0**-52)
                for a in range(size):
                    solution.drawn[tree.blocks[block, FIRST] + a] = tile[_X + size + a, n]
        sums[_TOTAL] = total
        if has_points:
            continue
        for n in range(count):
            sums[_OPEN] += masses[n]
            sums[_PARITY + 2 * rules.classes[1, start + n]] += masses[n]
            sums[_PARITY + 2 * rules.classes[1, start + n] + 1] += masses[n] * tile[_SUM, n]
            if start + n + 1 == end or rules.classes[0, start + n + 1] > shells:
                sums[_BEFORE], sums[_LAST], sums[_OPEN] = sums[_LAST], sums[_OPEN], 0.0
                shells += 1
        fall = sums[_BEFORE] - sums[_LAST]
        tail = sums[_LAST] ** 2 / max(fall, 1e-3 * sums[_LAST], 1e-300) / total
        is_spent = tail < math.sqrt(slack) * rules.limits[size, TAIL]
        radius = (shells - 1) * step
        if (is_spent and radius >= rules.limits[size, REACH]) or (total == 0 and radius > _EMPTY):
            break
    if not 0 < sums[_TOTAL] < math.inf:
        return -math.inf, 0.0, 0.0, 0.0
    _scale_scores(problem, block, 1 / sums[_TOTAL])
    volume, aliasing = sums[_TOTAL], 0.0 if has_points else _aliasing(sums, size, step)
    for a in range(size):
        e = tree.blocks[block, FIRST] + a
        volume /= solution.root[e, position + a]
        top -= _LOG_ROOT_TWO_PI * tree.is_normal[e]
    return top + math.log(volume), aliasing, tail + sums[_INNER] / sums[_TOTAL], shells * step


@fallback
@part
def integrate(
    problem: Problem, rules: Rules, work: _Work, block: int, slack: float
) -> tuple[float, float]:
    """Return a block's log integral given the path above it, and the error of that.

    It calls itself for the children, which only a kernel that is linked at its first call can.
    """
    size, steps = problem.tree.blocks[block, SIZE], problem.solution.steps
    step = steps[block] or rules.limits[size, STEP]
    tolerated = min(slack * rules.limits[size, ALIASING], 0.1)
    while True:
        value, aliasing, error, radius = _sum_over_nodes(problem, rules, work, block, step, slack)
        finest = max(rules.limits[size, FINEST], radius / rules.limits[size, RADIUS])
        if not aliasing > tolerated or step < 1.1 * finest:
            return value, error + aliasing / 2
        # The transform falls at least exponentially.
        step = max(step * min(max(math.log(aliasing) / math.log(tolerated), 0.5), 0.8), finest)
        steps[block] = step if slack <= _NESTED_SLACK else steps[block]


@part
def _each_group(problem: Problem, rules: Rules, work: _Work, groups: Indices) -> None:
    problem, rules, work = uncounted((problem, rules, work))
    blocks, solution = problem.tree.blocks, problem.solution
    for group in groups:
        is_possible, is_settled = find_mode(problem, group, rules.close, work.across)
        if not is_possible:
            solution.results[0, group] = -math.inf
            continue
        # A draw goes down the tree, each block given those drawn above it.
        for block in range(group, blocks[group, AFTER] if rules.seeds.size else group + 1):
            for a in range(blocks[block, POSITION]):
                work.path[a] = solution.drawn[problem.tree.paths[blocks[block, FIRST], a]]
            value, error = integrate(problem, rules, work, block, 1.0)
            is_sound = is_settled or not blocks[block, HAS_POINTS]
            solution.results[0, block] = value
            solution.results[1, block] = error if is_sound else math.inf


@entry
def integrate_groups(
    problem: Problem, rules: Rules, groups: Indices, room: tuple[int, int, int, int]
) -> None:
    """Fill in the solution for the groups with some root blocks.

    ``room`` has the number of depths, the nodes in a tile, and the most rows that are needed for
    a factor's lanes and for a block's outputs.
    """
    (depths, width, lanes, outputs), longest = room, problem.tree.paths.shape[1]
    work = _Work(
        np.zeros(longest),
        zero_rows(lanes, BATCH),
        zero_rows(depths, _PARITY + 2 * 2**4),
        zero_rows(depths * (_X + 2 * longest + lanes), width),
        zero_rows(depths * outputs, width),
    )
    _each_group(problem, rules, work, groups)
