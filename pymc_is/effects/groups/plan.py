"""Which rule each block of effects gets, which rows are its own, and what that will cost."""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_is.effects.affine import ONE, Affine
from pymc_is.effects.factors import Factor
from pymc_is.effects.groups import arrays as at
from pymc_is.effects.groups.arrays import Tree
from pymc_is.effects.groups.nesting import Nesting
from pymc_is.effects.groups.rules import MOST_ON_A_LATTICE, POINTS
from pymc_is.effects.joint import Joint
from pymc_is.native.scalar import expressions as ex

# Nodes are put no more than twice as far apart as a prior of unit scale would have them.
_LEAST_CURVATURE = 0.25
# With more rows times predictors, the largest lattice would take minutes for a fit.
_FEW = 2_000
# The usual nodes of a lattice, by its size.
_NODES = np.array([1, 16, 128, 1_200, 12_000])


class Plan:
    """The tree and its rows. A row that reads no effect is a group, with a block of none."""

    def __init__(self, joint: Joint, nesting: Nesting) -> None:
        self.is_gaussian = all(factor.is_gaussian for factor in joint.factors)
        self.places = np.append(np.argsort(nesting.order), -1)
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
        self.effect_groups = group_of[nesting.block_of[self.places[:-1]]]
        self.row_groups = [group_of[home] for home in homes[: len(joint.factors)]]
        #: The factors with any that the priors add, and the block of each of their rows.
        self.factors, self.homes, self.length = factors, homes, joint.length
        self.depths = int(blocks[:, at.DEPTH].max()) + 1

        sizes, has_points = blocks[:-1, at.SIZE], blocks[:-1, at.HAS_POINTS] > 0
        points = np.where(sizes, POINTS if self.is_sampled else 2 * sizes, 1)
        nodes = np.where(has_points, points, _NODES[np.minimum(sizes, 4)]).astype(float)
        parents = np.pad(nesting.parents, (0, count - nesting.parents.size))
        for depth in range(1, self.depths):
            at_depth = blocks[:-1, at.DEPTH] == depth
            nodes[at_depth] *= nodes[parents[at_depth]]
        #: About how many rows one value evaluates.
        self.work = float(nodes.sum() + sum(nodes[home].sum() for home in homes))

    def _deepest(self, factor: Factor) -> NDArray:
        found = np.full(factor.elements.size, -1)
        for predictor in factor.predictors:
            np.maximum.at(found, predictor.element, self.places[predictor.effect])
        return found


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
