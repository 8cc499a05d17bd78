"""Nodes for a block, in the units of its Gaussian: lattices, and points for more effects."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_is.effects.groups import arrays as at
from pymc_is.native.kernels.rows import WIDTH

#: The most effects, on one path, that lattices cover.
MOST_ON_A_LATTICE = 4
#: The points of a sampled block at level 0. Each level has four times as many.
POINTS = 256
# By the number of effects: a table's radius in steps.
_RADII = {1: 4_000, 2: 120, 3: 30, 4: 14}
# And the error tolerated from the step. With more effects its measure is further above the truth.
_TOLERATED = {1: 1e-5, 2: 5e-5, 3: 3e-4, 4: 1e-3}
# By level: the least radius that a lattice covers. Those past the first look for other modes.
_REACHES = (3.5, 9.0, 12.0, 16.0)
MOST_LEVEL = len(_REACHES) - 1


@cache
def lattices(sizes: tuple[int, ...]) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Return the `Rules` of some lattices side by side, and the number of nodes in each."""
    nodes, radii = [np.zeros((MOST_ON_A_LATTICE, 0), np.int64)], np.arange(_RADII[1] + 1)
    ends = np.zeros((MOST_ON_A_LATTICE + 1, radii.size), np.int64)
    for size in sizes:
        radius = _RADII[size]
        grid = np.indices((2 * radius + 1,) * size).reshape(size, -1) - radius
        squares = np.square(grid).sum(axis=0)
        inside = np.flatnonzero(squares <= radius**2)
        inside = inside[np.argsort(squares[inside], kind="stable")]
        ends[size] = ends.max() + np.searchsorted(squares[inside], radii**2, "right")
        nodes.append(np.pad(grid[:, inside], ((0, MOST_ON_A_LATTICE - size), (0, 0))))
    counts = np.array([x.shape[1] for x in nodes[1:]], np.int64)
    whole = np.pad(np.hstack(nodes), ((0, 0), (0, WIDTH)))
    return whole.astype(float, order="C"), 2 ** np.arange(len(whole)) @ (whole % 2), ends, counts


@cache
def limits(longest: int, level: int, tolerance: float = 0.0) -> NDArray:
    """Return the lattices' limits by size. A ``tolerance`` takes the place of a smaller one.

    The error of a block's log integral is about a tenth of the tolerance, and of either sign.
    """
    found = np.ones((longest + 1, 7))
    for size in range(1, min(longest, MOST_ON_A_LATTICE) + 1):
        each = max(_TOLERATED[size], tolerance) / 30**level
        # At first a Gaussian shows a tenth of what is tolerated. The last levels halve the step.
        step = math.pi / math.sqrt(math.log(40 / each)) / 2 ** max(level - 1, 0)
        step = max(step, 6 / _RADII[size])
        found[size, [at.STEP, at.FINEST, at.RADIUS]] = step, step / 2 ** (3 + level), _RADII[size]
        found[size, at.REACH] = min(_REACHES[max(level, 0)], step * (_RADII[size] - 1))
        found[size, [at.ALIASING, at.TAIL]] = size * each, each / (20 if size == 2 else 100)
        # About where a Gaussian's mass is spent, since the lattice is stretched there.
        usual = 0.85 * math.sqrt(special.chdtri(size, found[size, at.TAIL]))
        found[size, at.USUAL] = max(usual, found[size, at.REACH])
    return found


def axes(size: int) -> NDArray:
    """Return weights and points that are exact for a Gaussian times a cubic."""
    points = (
        math.sqrt(size) * np.hstack([np.eye(size), -np.eye(size)]) if size else np.zeros((0, 1))
    )
    return _weighted(points, np.ones(points.shape[1]))


def first_axis(size: int) -> NDArray:
    """Return one point, which a matrix of normal numbers turns into a draw."""
    return _weighted(np.eye(size, 1), np.ones(1))


def sampled(count: int, rng: np.random.Generator) -> Callable[[int], NDArray]:
    """Return a maker of about ``count`` weighted points from a t law, whose tails are safe.

    The radii are stratified. Each run of them lies along the axes of a random frame, both ways, so
    what is odd or quadratic in the direction leaves next to no error.
    """

    def points(size: int) -> NDArray:
        if not size:
            return axes(size)
        frames, df = math.ceil(count / (2 * size)), 6.0 + size
        shares = (np.arange(frames * size) + rng.random(frames * size)) / (frames * size)
        squares = size * special.fdtri(size, df, shares)
        half = np.hstack(list(rotations(frames, size, rng))) * np.sqrt(squares)
        ratios = np.exp((df + size) / 2 * np.log1p(squares / df) - squares / 2)
        return _weighted(np.hstack([half, -half]), np.tile(ratios, 2))

    return points


def rotations(count: int, size: int, rng: np.random.Generator) -> NDArray:
    """Return uniformly random orthogonal matrices."""
    q, r = np.linalg.qr(rng.normal(size=(count, size, size)))
    return q * np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None]


def _weighted(points: NDArray, shares: NDArray) -> NDArray:
    """Put above some points the weights that give them these shares of a standard normal law."""
    squares = np.minimum(np.square(points).sum(axis=0), 1_000)
    density = np.exp(-squares / 2) / (2 * math.pi) ** (len(points) / 2)
    return np.vstack([shares / shares.sum() / density, points])
