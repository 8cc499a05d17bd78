"""Some nodes of one block, side by side in vectors: their places, densities and scores."""

import math
from typing import NamedTuple

from pymc_is.effects.groups.arrays import (
    ALONG,
    DEPTH,
    FIRST,
    MOVING,
    PARAMETERS,
    PREDICTORS,
    START,
    WIDTH,
    Problem,
    Rules,
)
from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Matrix, Vector
from pymc_is.native.kernels.rows import WIDTH as LANES
from pymc_is.native.kernels.rows import padded
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vectors import (
    choose,
    counting,
    load,
    repeated,
    store,
    total,
)

_BEND = 5.0
#: A tile's rows: the log density, the weight or mass, and the sum of a lattice's coordinates.
#: Then come x and z for each effect, and the predictors.
LOGP, WEIGHT, SUM, X = range(4)


class Tile(NamedTuple):
    """The nodes of a block that are evaluated together, and the room at its depth."""

    block: int
    size: int
    position: int
    length: int
    path: Vector
    rows: Matrix
    outputs: Matrix


@inline
def place_lattice(rules: Rules, tile: Tile, turn: int, start: int, step: float) -> None:
    for n in range(0, tile.length, LANES):
        square, added = repeated(0.0), repeated(0.0)
        for a in range(tile.size):
            u = step * (load(rules.lattice, a, start + n) + rules.turns[turn, 0, a])
            square, added = square + u * u, added + u
            store(tile.rows, X + a, n, u)
        # The series of sinh(r) / r, and of its product with r differentiated, to four terms.
        square = square * (1 / _BEND**2)
        stretch = 1.0 + square * (1 / 6 + square * (1 / 120 + square * (1 / 5040)))
        weight = step * (1.0 + square * (1 / 2 + square * (1 / 24 + square * (1 / 720))))
        for a in range(tile.size):
            store(tile.rows, X + a, n, stretch * load(tile.rows, X + a, n))
            weight = weight * step * stretch if a else weight
        store(tile.rows, WEIGHT, n, weight)
        store(tile.rows, SUM, n, added)


@inline
def place_points(rules: Rules, tile: Tile, turn: int, start: int) -> None:
    for n in range(0, tile.length, LANES):
        store(tile.rows, WEIGHT, n, load(rules.points, 0, start + n))
        for a in range(tile.size):
            x = repeated(0.0)
            for b in range(tile.size):
                x += rules.turns[turn, a, b] * load(rules.points, 1 + b, start + n)
            store(tile.rows, X + a, n, x)


@inline
def to_effects(problem: Problem, tile: Tile) -> None:
    """Solve L (z - mode) = x for the block's z, and start the log density with their prior."""
    tree, mode, root = problem.tree, problem.solution.mode, problem.solution.root
    block, size, position, count, path, rows, _ = tile
    for n in range(0, count, LANES):
        store(rows, LOGP, n, choose(count - n - counting(), repeated(0.0), -math.inf))
    for a in range(size):
        e = tree.blocks[block, FIRST] + a
        sd, pull = 1 / root[e, position + a], 0.0
        for b in range(position + a):
            pull += root[e, b] * (mode[tree.paths[e, b]] - (path[b] if b < position else 0.0))
        for n in range(0, count, LANES):
            x = load(rows, X + a, n) + pull
            for b in range(a):
                x -= root[e, position + b] * load(rows, X + size + b, n)
            z = mode[e] + sd * x
            store(rows, X + size + a, n, z)
            store(rows, LOGP, n, load(rows, LOGP, n) - 0.5 * tree.is_normal[e] * z * z)


@inline
def add_rows(problem: Problem, tile: Tile) -> None:
    """Add the log densities of a block's own rows, and keep any derivatives that are wanted."""
    tree, (factors, starts, _, table), solution = problem
    block, size, position, count, path, rows, outputs = tile
    lanes, stride, k = rows[X + 2 * size :], 1 + tree.paths.shape[1], 0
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
                for n in range(0, count, LANES):
                    signal = repeated(offset)
                    for a in range(size):
                        signal += table[weights + position + a] * load(rows, X + size + a, n)
                    store(lanes, j, n, signal)
            call_row(factors[factor, ALONG], lanes, table[at:], outputs[k:], padded(count))
            for n in range(0, count, LANES):
                store(rows, LOGP, n, load(rows, LOGP, n) + load(outputs, k, n))
            k += kept


@inline
def _mean(tile: Tile, masses: int, output: int) -> float:
    found = repeated(0.0)
    for n in range(0, tile.length, LANES):
        found += load(tile.rows, masses, n) * load(tile.outputs, output, n)
    return total(found)


@inline
def add_scores(problem: Problem, tile: Tile, scale: float) -> None:
    """Add the derivatives by the table of a block's own rows, times the nodes' scaled masses."""
    tree, (factors, starts, _, _), solution = problem
    block, size, position, count, path, rows, _ = tile
    scores, depth = solution.scores, tree.blocks[block, DEPTH]
    stride, k = 1 + tree.paths.shape[1], 1
    for n in range(0, count, LANES):
        mass = scale * load(rows, WEIGHT, n)
        store(rows, WEIGHT, n, mass)
        for a in range(size):
            store(rows, X + a, n, mass * load(rows, X + size + a, n))
    for factor in range(len(factors)):
        predictors, parameters = factors[factor, PREDICTORS], factors[factor, PARAMETERS]
        for row in range(starts[block, factor], starts[block + 1, factor]):
            at = factors[factor, START] + row * factors[factor, WIDTH]
            for j in range(predictors):
                weights, mean = at + parameters + j * stride + 1, _mean(tile, WEIGHT, k + j)
                scores[depth, weights - 1] += mean
                for a in range(position):
                    scores[depth, weights + a] += mean * path[a]
                for a in range(size):
                    scores[depth, weights + position + a] += _mean(tile, X + a, k + j)
            for j in range(factors[factor, MOVING]):
                scores[depth, at + j] += _mean(tile, WEIGHT, k + predictors + j)
            k += 1 + predictors + factors[factor, MOVING]
