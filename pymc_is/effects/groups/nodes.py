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
    BATCH,
    DEPTH,
    FINEST,
    FIRST,
    HAS_POINTS,
    IMPOSSIBLE,
    NO_TOP,
    POSITION,
    RADIUS,
    REACH,
    SIZE,
    START,
    STEP,
    TAIL,
    USUAL,
    WIDTH,
    Problem,
    Rules,
)
from pymc_is.effects.groups.mode import find_modes
from pymc_is.effects.groups.tiles import (
    LOGP,
    SUM,
    WEIGHT,
    Tile,
    X,
    add_rows,
    add_scores,
    place_lattice,
    place_points,
    to_effects,
)
from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Matrix, Vector, entry, fallback, part
from pymc_is.native.kernels.rows import WIDTH as LANES
from pymc_is.native.kernels.rows import padded, zero_rows
from pymc_is.native.kernels.uncounted import uncounted
from pymc_is.native.kernels.unsigned import unsigned
from pymc_is.native.kernels.vecmath import exp
from pymc_is.native.kernels.vectors import (
    exponential,
    larger,
    largest,
    load,
    repeated,
    store,
    total,
    where_positive,
)

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# A block's sums of masses: all, in its last three shells, times its children's errors, those that
# a draw has passed, and where it is next replaced. Then each parity has its mass and first moment.
_TOTAL, _BEFORE, _LAST, _OPEN, _INNER, _PASSED, _NEXT, _PARITY = range(8)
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
    #: How many rows of those two a depth has.
    heights: tuple[int, int]


@inline
def _scale_scores(problem: Problem, block: int, scale: float) -> None:
    """Multiply the scores of a block and its descendants."""
    tree, (factors, starts, _, _), solution = problem
    scores, depth, after = solution.scores, tree.blocks[block, DEPTH], tree.blocks[block, AFTER]
    for factor in range(len(factors) if scores.size else 0):
        start, width = factors[factor, START], factors[factor, WIDTH]
        first, end = starts[block, factor], starts[after, factor]
        for k in range(start + first * width, start + end * width):
            scores[depth, k] = scale * scores[depth, k] if scale else 0.0


@inline
def _take_scores(problem: Problem, block: int, mass: float) -> None:
    """Move up the mean scores that a block's children have just left, times one node's mass."""
    tree, (factors, starts, _, _), solution = problem
    scores, depth, after = solution.scores, tree.blocks[block, DEPTH], tree.blocks[block, AFTER]
    for factor in range(len(factors) if scores.size else 0):
        start, width = factors[factor, START], factors[factor, WIDTH]
        first, end = starts[block + 1, factor], starts[after, factor]
        for k in range(start + first * width, start + end * width):
            scores[depth, k] += mass * scores[depth + 1, k] if mass else 0.0
            scores[depth + 1, k] = 0.0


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
def _add_children(
    given: tuple[Problem, Rules, _Work], tile: Tile, sums: Vector, top: float, slack: float
) -> float:
    """Add to each node's log density its children's log integrals. Return the new top."""
    problem, (block, size, position, count, path, rows, _) = unsigned(given[0]), tile
    after, results = problem.tree.blocks[block, AFTER], problem.solution.results
    for n in range(count):
        if not rows[LOGP, n] > -math.inf:
            continue
        child, error, square, mass = block + 1, 0.0, 0.0, 0.0
        for a in range(size):
            path[position + a], square = rows[X + size + a, n], square + rows[X + a, n] ** 2
        # The children's errors average out over the nodes, and one far out has little mass.
        rougher = min(max(slack, _NESTED_SLACK) * exp(square / 4), _MOST_SLACK)
        integrate(given[0], given[1], given[2], child, after, rougher)
        while child < after:
            rows[LOGP, n], error = (
                rows[LOGP, n] + results[0, child],
                error + results[1, child] ** 2,
            )
            child = problem.tree.blocks[child, AFTER]
        if rows[LOGP, n] > -math.inf:
            top = _raise_top(problem, block, sums, top, rows[LOGP, n])
            mass = rows[WEIGHT, n] * exp(rows[LOGP, n] - top)
            sums[_INNER] += mass * math.sqrt(error)
        _take_scores(problem, block, mass)
    return top


@inline
def _to_masses(problem: Problem, tile: Tile, sums: Vector, top: float) -> float:
    """Multiply the weights by the densities, and add them to the total. Return the new top."""
    rows, highest, added = tile.rows, repeated(-math.inf), repeated(0.0)
    for n in range(0, tile.length, LANES):
        highest = larger(load(rows, LOGP, n), highest)
    top = _raise_top(problem, tile.block, sums, top, largest(highest))
    for n in range(0, tile.length, LANES):
        mass = load(rows, WEIGHT, n) * exponential(load(rows, LOGP, n) - top)
        store(rows, WEIGHT, n, where_positive(mass, mass))
        added += where_positive(mass, mass)
    sums[_TOTAL] += total(added)
    return top


@inline
def _redraw(problem: Problem, tile: Tile, sums: Vector, seed: int) -> int:
    """Let each of a tile's nodes in turn replace the draw, with its share of the mass so far."""
    first = problem.tree.blocks[tile.block, FIRST]
    for n in range(tile.length):
        sums[_PASSED] += tile.rows[WEIGHT, n]
        if sums[_PASSED] > sums[_NEXT]:
            # The draw outlasts the next nodes with the probability of their not replacing it.
            seed = seed * 6364136223846793005 + 1442695040888963407
            sums[_NEXT] = sums[_PASSED] / ((((seed >> 12) & (2**52 - 1)) + 0.5) * 2.0**-52)
            for a in range(tile.size):
                problem.solution.drawn[first + a] = tile.rows[X + tile.size + a, n]
    return seed


@inline
def _tally(rules: Rules, tile: Tile, start: int, sums: Vector, shells: int) -> int:
    """Add a lattice's masses by shell and by parity. Return how many shells are now whole."""
    before, last, mass = sums[_BEFORE], sums[_LAST], sums[_OPEN]
    for n in range(tile.length):
        own, parity = tile.rows[WEIGHT, n], _PARITY + 2 * rules.parities[start + n]
        sums[parity] += own
        sums[parity + 1] += own * tile.rows[SUM, n]
        mass += own
        if start + n + 1 == rules.ends[tile.size, shells]:
            before, last, mass, shells = last, mass, 0.0, shells + 1
    sums[_BEFORE], sums[_LAST], sums[_OPEN] = before, last, mass
    return shells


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
    given: tuple[Problem, Rules, _Work], block: int, step: float, slack: float
) -> tuple[float, float, float, float]:
    """Return the log integral, its errors from the step and from the rest, and the radius used.

    The block's scores must be zero at first.
    """
    problem, rules, work = unsigned(uncounted(given))
    tree, solution, limits = problem.tree, problem.solution, rules.limits
    size, position = tree.blocks[block, SIZE], tree.blocks[block, POSITION]
    depth, has_children = tree.blocks[block, DEPTH], tree.blocks[block, AFTER] > block + 1
    rows = unsigned(work.tiles[depth * work.heights[0] :])
    outputs, has_points = work.outputs[depth * work.heights[1] :], tree.blocks[block, HAS_POINTS]
    sums = unsigned(work.sums[depth, : _PARITY + (0 if has_points else 2 << size)])
    first = start = rules.places[size, 2 * has_points]
    end, turn = first + rules.places[size, 2 * has_points + 1], block * (len(rules.turns) > 1)
    seed, top, shells, tail = rules.seeds[block] if rules.seeds.size else 0, -math.inf, 0, 0.0
    # A node costs its children's integrals, so then stop at the first shell that may do.
    least = math.ceil(limits[size, REACH if has_children else USUAL] / step)
    least = min(least, int(limits[size, RADIUS]))
    for k in range(sums.size):
        sums[k] = 0.0
    is_spent = False
    while not is_spent:
        count = (end if has_points else rules.ends[size, max(shells, least)]) - start
        count = min(count if has_children else padded(count), rows.shape[1], end - start)
        tile = Tile(block, size, position, count, work.path, rows, outputs)
        if has_points:
            place_points(rules, tile, turn, start)
        else:
            place_lattice(rules, tile, turn, start, step)
        to_effects(problem, tile)
        add_rows(problem, tile)
        if has_children:
            top = _add_children(given, tile, sums, top, slack)
        top = _to_masses(problem, tile, sums, top)
        if rules.seeds.size:
            seed = _redraw(problem, tile, sums, seed)
        if not has_points:
            shells = _tally(rules, tile, start, sums, shells)
            fall, radius = sums[_BEFORE] - sums[_LAST], (shells - 1) * step
            tail = sums[_LAST] ** 2 / (max(fall, 1e-3 * sums[_LAST], 1e-200) * sums[_TOTAL])
            is_small = tail < math.sqrt(slack) * limits[size, TAIL]
            is_spent = is_small and radius >= limits[size, REACH]
            is_spent |= sums[_TOTAL] == 0 and radius > _EMPTY
        is_spent |= start + count == end
        if solution.scores.size and 0 < sums[_TOTAL] < math.inf:
            scale = 1 / sums[_TOTAL] if is_spent else 1.0
            if is_spent and (has_children or start > first):
                _scale_scores(problem, block, scale)
            add_scores(problem, tile, scale)
        start += count
    if not 0 < sums[_TOTAL] < math.inf:
        return -math.inf, 0.0, 0.0, 0.0
    volume, aliasing = sums[_TOTAL], 0.0 if has_points else _aliasing(sums, size, step)
    for a in range(size):
        e = tree.blocks[block, FIRST] + a
        volume /= solution.root[e, position + a]
        top -= _LOG_ROOT_TWO_PI * tree.is_normal[e]
    return top + math.log(volume), aliasing, tail + sums[_INNER] / sums[_TOTAL], shells * step


@fallback
@part
def integrate(
    problem: Problem, rules: Rules, work: _Work, block: int, end: int, slack: float
) -> None:
    """Fill in the results of a block and its later siblings, given the path above them.

    It calls itself for the children, which only a kernel that is linked at its first call can.
    """
    given = uncounted((problem, rules, work))
    own, limits = unsigned(given[0]), unsigned(given[1].limits)
    blocks, solution = own.tree.blocks, own.solution
    while block < end:
        size, value, error = blocks[block, SIZE], -math.inf, 0.0
        step = solution.steps[block] or limits[size, STEP]
        tolerated = min(slack * limits[size, ALIASING], 0.1)
        while solution.faults[block] != IMPOSSIBLE:
            value, aliasing, error, radius = _sum_over_nodes(given, block, step, slack)
            finest = max(limits[size, FINEST], radius / limits[size, RADIUS])
            if not aliasing > tolerated or step < 1.1 * finest:
                # What the finest step does not resolve is a jump, whose transform falls as 1 / ω.
                error += max(aliasing, math.sqrt(aliasing) * (aliasing > tolerated)) / 2
                break
            # The transform falls at least exponentially.
            step = max(step * min(max(math.log(aliasing) / math.log(tolerated), 0.5), 0.8), finest)
            solution.steps[block] = step if slack <= _NESTED_SLACK else solution.steps[block]
            _scale_scores(own, block, 0.0)
        is_lost = solution.faults[block] == NO_TOP and blocks[block, HAS_POINTS]
        solution.results[0, block], solution.results[1, block] = (
            value,
            math.inf if is_lost else error,
        )
        block = blocks[block, AFTER]


@part
def _each_group(problem: Problem, rules: Rules, work: _Work, first: int, end: int) -> None:
    problem, rules, work = uncounted((problem, rules, work))
    tree, solution = problem.tree, problem.solution
    find_modes(problem, first, end, rules.close, work.across)
    integrate(problem, rules, work, first, end, 1.0)
    # A draw goes down the tree, each block given those drawn above it.
    block = first if rules.seeds.size else end
    while block < end:
        after, is_possible = tree.blocks[block, AFTER], solution.results[0, block] > -math.inf
        if after > block + 1 and is_possible:
            for a in range(tree.blocks[block + 1, POSITION]):
                work.path[a] = solution.drawn[tree.paths[tree.blocks[block + 1, FIRST], a]]
            integrate(problem, rules, work, block + 1, after, 1.0)
        block = block + 1 if is_possible else after


@entry
def integrate_groups(
    problem: Problem, rules: Rules, first: int, end: int, room: tuple[int, int, int]
) -> None:
    """Fill in the solution for the groups in a run of blocks.

    ``room`` has the number of depths, and the most rows that are needed for a factor's lanes and
    for a block's outputs.
    """
    (depths, lanes, outputs), longest = room, problem.tree.paths.shape[1]
    height = X + 2 * longest + lanes
    work = _Work(
        np.zeros(longest),
        zero_rows(lanes, BATCH),
        zero_rows(depths, _PARITY + 2 * 2**4),
        zero_rows(depths * height, rules.width),
        zero_rows(depths * outputs, rules.width),
        (height, outputs),
    )
    _each_group(problem, rules, work, first, end)
