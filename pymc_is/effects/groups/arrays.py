"""The records that the kernels take."""

from typing import Annotated, NamedTuple, TypeAlias

import numpy as np
from numba import types
from numpy.typing import NDArray

from pymc_is.native.kernels.linking import Indices, Matrix, Stack, Vector

Table: TypeAlias = Annotated[NDArray[np.int64], types.int64[:, ::1]]

#: Columns of the blocks: the first effect, the number of effects, their position on a path, the
#: block after the last descendant, the number of ancestors, and whether it has points or a lattice.
FIRST, SIZE, POSITION, AFTER, DEPTH, HAS_POINTS = range(6)
#: Columns of the factors: the row functions along nodes and across rows; the numbers of predictors,
#: of parameters and of those that move; and a row's width, first number and index among all rows.
ALONG, ACROSS, PREDICTORS, PARAMETERS, MOVING, WIDTH, START, FIRST_ROW = range(8)
#: Columns of a lattice's limits: its first and least steps, the least and the usual radius that it
#: covers, that of its table in steps, and the errors tolerated from its step and from its end.
STEP, FINEST, REACH, USUAL, RADIUS, ALIASING, TAIL = range(7)
#: What the search for a group's mode may find: no top that curves down, or no density at all.
NO_TOP, IMPOSSIBLE = 1, 2
#: Rows are evaluated across this many at a time.
BATCH = 64


class Tree(NamedTuple):
    """The effects, numbered as in a `Nesting`."""

    #: (blocks + 1, columns)
    blocks: Table
    paths: Table
    positions: Indices
    #: 1 where the kernels supply a standard normal prior.
    is_normal: Vector
    #: The least curvature at which nodes are placed, which a prior of unit scale sets.
    least: Vector


class Rows(NamedTuple):
    """The rows of all factors, each sorted by block."""

    factors: Table
    #: (blocks + 1, factors): the first row of each block.
    starts: Table
    #: The last effect of each row's block, or -1.
    deepest: Indices
    #: For each row its parameters, and for each predictor an offset and a weight for each position.
    table: Vector


class Rules(NamedTuple):
    """Nodes in the units of a block's Gaussian."""

    #: (sizes, 4): the first and the number of a lattice's nodes, and then of a set of points.
    places: Table
    #: (coordinates, nodes): whole numbers, in rising distance from zero, and a vector to spare.
    lattice: Matrix
    #: Their parities, as bits.
    parities: Indices
    #: (sizes, shells): the node after the last that is within each distance.
    ends: Table
    #: (sizes, columns)
    limits: Matrix
    #: (1 + coordinates, points), with the weights first, and a vector to spare.
    points: Matrix
    #: A matrix that turns a block's points, or whose first row shifts its lattice; or one for all.
    turns: Stack
    #: A seed for each block's draw, or none.
    seeds: Indices
    #: The squared distance from the mode, in sds, at which its search ends.
    close: float
    #: The most nodes in a tile.
    width: int


class Solution(NamedTuple):
    """What the kernels fill in. Threads write to different groups."""

    mode: Vector
    #: (effects, positions): the lower triangle L of the curvature L'L.
    root: Matrix
    #: The step of each block's lattice.
    steps: Vector
    drawn: Vector
    #: (depths, table): the posterior means of the derivatives by the table, or no columns.
    scores: Matrix
    #: (2, blocks): each one's latest log integral, and its error.
    results: Matrix
    faults: Indices
    #: Room for the search for the mode.
    slope: Vector
    step: Vector
    curvature: Matrix


class Problem(NamedTuple):
    tree: Tree
    rows: Rows
    solution: Solution
