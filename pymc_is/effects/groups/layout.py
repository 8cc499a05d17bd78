"""A joint density laid out for the kernels, as a table that is a sparse matrix times the values."""

import math

import numpy as np
import scipy
from numpy.typing import NDArray

from pymc_is.effects.affine import NO_EFFECT, ONE, Affine
from pymc_is.effects.factors import Factor
from pymc_is.effects.groups import arrays as at
from pymc_is.effects.groups.arrays import Problem, Rows, Solution, Tree
from pymc_is.effects.groups.nesting import Nesting
from pymc_is.effects.groups.row_functions import row_functions
from pymc_is.effects.groups.rules import MOST_ON_A_LATTICE
from pymc_is.effects.joint import Joint
from pymc_is.native.scalar import expressions as ex

# Nodes are put no more than twice as far apart as a prior of unit scale would have them.
_LEAST_CURVATURE = 0.25
# With more rows times predictors, the largest lattice would take minutes for a fit.
_FEW = 2_000


class Layout:
    """The tree and the rows. A row that reads no effect is a group, with a block of none."""

    def __init__(self, joint: Joint, nesting: Nesting) -> None:
        self.is_gaussian = all(factor.is_gaussian for factor in joint.factors)
        self._places = np.append(np.argsort(nesting.order), -1)
        lanes = sum(x.elements.size * len(x.predictors) for x in joint.factors)
        blocks = _blocks(nesting, 0 if self.is_gaussian else MOST_ON_A_LATTICE - (lanes > _FEW))
        if not self.is_gaussian and blocks[:, at.HAS_POINTS].any():
            # Beside the error of any sampled block, a large lattice gains nothing.
            blocks = _blocks(nesting, 2)
        self.is_sampled = not self.is_gaussian and bool(blocks[:, at.HAS_POINTS].any())
        kinds, factors = joint.kinds[nesting.order], list(joint.factors)
        is_normal = kinds == "normal"
        least = _LEAST_CURVATURE * (is_normal | (kinds == "scale"))
        if self.is_sampled and is_normal.any():
            factors.append(_normal_rows(nesting.order[is_normal]))
            is_normal = np.zeros_like(is_normal)
        self._factors = [x._replace(elements=x.elements[:0]) for x in map(_bare, factors)]

        homes, count = [], len(blocks)
        for factor in factors:
            homes.append(home := np.append(nesting.block_of, -1)[self._deepest(factor)])
            alone = np.flatnonzero(home < 0)
            home[alone], count = count + np.arange(alone.size), count + alone.size
        empty = np.zeros((count + 1 - len(blocks), blocks.shape[1]), np.int64)
        empty[:, at.FIRST], empty[:, at.HAS_POINTS] = kinds.size, 1
        empty[:, at.AFTER] = np.arange(len(blocks), count + 1) + 1
        blocks = np.vstack([blocks, empty])
        self.tree = Tree(blocks, nesting.paths, nesting.positions, is_normal.astype(float), least)
        #: The root block of each group.
        self.roots = np.flatnonzero(is_root := blocks[:-1, at.DEPTH] == 0)
        group_of = np.cumsum(is_root) - 1
        self.effect_groups = group_of[nesting.block_of[self._places[:-1]]]
        self.row_groups = [group_of[home] for home in homes[: len(joint.factors)]]
        self._lay_out(factors, homes, joint.length)

    def problem(self, values: NDArray, *, gradient: bool) -> Problem:
        """Return what the kernels take, with a solution to fill in."""
        factors, (effects, longest) = self._columns.copy(), self.tree.paths.shape
        for own, functions in zip(factors, map(row_functions, self._factors), strict=True):
            along = functions.gradient if gradient else functions.value
            own[at.ALONG], own[at.ACROSS] = along.address, functions.curvature.address
        table, blocks = self._matrix @ values, len(self.tree.blocks)
        mode, drawn, slope, step = np.zeros((4, effects))
        root, curvature = np.zeros((2, effects, longest))
        scores = np.zeros((self.depths, table.size * gradient))
        steps, results = np.zeros(blocks), np.zeros((2, blocks))
        found = drawn, scores, results, np.zeros(blocks, np.int64)
        solution = Solution(mode, root, steps, *found, slope, step, curvature)
        return Problem(self.tree, Rows(factors, self._starts, self._lasts, table), solution)

    def motion_addresses(self) -> NDArray[np.int64]:
        return np.array([row_functions(x).motion.address for x in self._factors], np.int64)

    def gradient(self, solution: Solution) -> NDArray:
        return self._transposed @ solution.scores[0]

    def drawn(self, solution: Solution) -> NDArray:
        return solution.drawn[self._places[:-1]]

    def _deepest(self, factor: Factor) -> NDArray:
        found = np.full(factor.elements.size, -1)
        for predictor in factor.predictors:
            np.maximum.at(found, predictor.element, self._places[predictor.effect])
        return found

    def _lay_out(self, factors: list[Factor], homes: list[NDArray], count: int) -> None:
        blocks, stride = self.tree.blocks, 1 + self.tree.paths.shape[1]
        columns = np.append(1 + self.tree.positions, 0)[self._places]
        last_effects = np.where(
            blocks[:, at.SIZE], blocks[:, at.FIRST] + blocks[:, at.SIZE] - 1, -1
        )
        self._columns = np.zeros((len(factors), 8), np.int64)
        self._starts = np.zeros((len(blocks), len(factors)), np.int64)
        slots, lasts, start, first_row = [np.empty(0, int)], [np.empty(0, np.int64)], 0, 0
        for k, (factor, home) in enumerate(zip(factors, homes, strict=True)):
            predictors, parameters = len(factor.predictors), len(factor.parameters)
            width, order = parameters + predictors * stride, np.argsort(home, kind="stable")
            firsts = np.empty_like(order)
            firsts[order] = start + width * np.arange(order.size)
            slots += [firsts[x.element] + j for j, x in enumerate(factor.parameters)]
            slots += [
                firsts[x.element] + parameters + j * stride + columns[x.effect]
                for j, x in enumerate(factor.predictors)
            ]
            lasts.append(last_effects[home[order]])
            self._starts[1:, k] = np.cumsum(np.bincount(home, minlength=len(blocks) - 1))
            sizes = predictors, parameters, factor.moving, width, start, first_row
            self._columns[k, at.PREDICTORS :] = sizes
            start, first_row = start + width * order.size, first_row + order.size
        entries = [x for factor in factors for x in factor.parameters + factor.predictors]
        scales = np.concatenate([np.empty(0), *(x.scale for x in entries)])
        sources = np.concatenate([np.empty(0, int), *(x.source for x in entries)])
        matrix = scipy.sparse.csr_array((scales, (np.concatenate(slots), sources)), (start, count))
        self._matrix, self._transposed, self._lasts = matrix, matrix.T, np.concatenate(lasts)

        m, parameters, moving = self._columns.T[[at.PREDICTORS, at.PARAMETERS, at.MOVING]]
        #: The rows of each block, and the room that the kernels need.
        self.counts = np.diff(self._starts, axis=0).sum(axis=1)
        self.depths = int(blocks[:, at.DEPTH].max()) + 1
        self.lanes = int((1 + 2 * m + m * (m + 1) // 2 + parameters).max(initial=1))
        self.outputs = int((np.diff(self._starts, axis=0) @ (1 + m + moving)).max(initial=1))


def _blocks(nesting: Nesting, largest: int) -> NDArray[np.int64]:
    """Return the blocks. From the leaves up, each up to a size has a lattice while its path can."""
    firsts, parents = nesting.firsts, nesting.parents
    sizes, depths = np.diff(firsts, append=nesting.order.size), np.zeros_like(firsts)
    for _ in range(nesting.paths.shape[1] - 1):
        depths = np.append(depths, -1)[parents] + 1
    spans, below = np.ones_like(firsts), np.zeros_like(firsts)
    for depth in range(depths.max(), 0, -1):
        own = np.flatnonzero(depths == depth)
        np.add.at(spans, parents[own], spans[own])
        fits = sizes[own] <= np.minimum(largest, MOST_ON_A_LATTICE - below[own])
        np.maximum.at(below, parents[own], below[own] + fits * sizes[own])
    has_points = sizes > np.minimum(largest, MOST_ON_A_LATTICE - below)
    after = np.arange(firsts.size) + spans
    return np.column_stack([firsts, sizes, nesting.positions[firsts], after, depths, has_points])


def _normal_rows(effects: NDArray) -> Factor:
    logp = -0.5 * (ex.variable(0) * ex.variable(0) + math.log(2 * math.pi))
    return Factor(logp, (Affine.single(effects.size, effects, ONE),), (), 0, "", effects)


def _bare(factor: Factor) -> Factor:
    """Return a factor without its entries, which is enough to find its row functions."""
    none = Affine.single(0, NO_EFFECT, ONE)
    return factor._replace(
        predictors=(none,) * len(factor.predictors), parameters=(none,) * len(factor.parameters)
    )
