"""Anderson's acceleration of a damped fixed-point iteration on the sites' slopes and curvatures.

Short enough steps converge, but slowly. A mixture of recent steps is fast, but far from the fixed
point it can go anywhere. So a mixture is taken only if it goes the way that the step points, and is
undone if the step from there is much longer. Plain steps are shortened while they overshoot.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.native.kernels.linking import Matrix, Vector, entry, part
from pymc_is.native.kernels.rows import (
    add,
    assign,
    combine,
    dot,
    empty_rows,
    product,
    zero_rows,
)
from pymc_is.observations.whitening import whiten

_DEPTH = 5
# Of `Iterates.latest`: the slot of the latest step, the share of it that was taken, its length,
# and whether the present point is a mixture.
_SLOT, _DAMPING, _LENGTH, _IS_MIXED = range(4)


class Iterates(NamedTuple):
    """The last few steps, in rings."""

    points: Matrix  # where each damped step led
    residuals: Matrix  # the scaled steps
    products: Matrix  # their inner products
    latest: Vector


@entry
def new_history(length: int) -> Iterates:
    """Return an empty history of iterates that are two rows of this length."""
    points, residuals = empty_rows(2 * _DEPTH, length), zero_rows(2 * _DEPTH, length)
    latest = np.array([0.0, 1.0, math.inf, 0.0])
    return Iterates(points, residuals, zero_rows(_DEPTH, _DEPTH), latest)


@part
def _inner(x: Matrix, i: int, y: Matrix, j: int) -> float:
    """Return the inner product of two pairs of rows."""
    return dot(x, 2 * i, y, 2 * j) + dot(x, 2 * i + 1, y, 2 * j + 1)


@part
def _mixture(history: Iterates, held: int, out: Matrix) -> bool:
    """Find the mixture of the points whose mixed residual is least. Return False if none is."""
    root, shares = zero_rows(_DEPTH, _DEPTH), zero_rows(1, _DEPTH)
    if not whiten(history.products, 0, held, root):
        return False
    for k in range(held):
        add(shares, 0, 1.0, root, k)
    for k in range(held):
        share = dot(root, k, shares, 0) / dot(shares, 0, shares, 0)
        for row in range(2):
            add(out, row, share, history.points, 2 * k + row)
    return True


@entry
def accelerate(history: Iterates, age: int, x: Matrix, step: Matrix, scale: Matrix) -> int:
    """Move x, given the step from there and the scale in which its length is measured.

    ``age`` is how many steps the history holds; 0 starts it afresh. Return the next age.
    """
    points, residuals, products, latest = history
    residual, mixed = empty_rows(2, x.shape[1]), zero_rows(2, x.shape[1])
    for row in range(2):
        product(residual, row, step, row, scale, row)
    length, last = math.sqrt(_inner(residual, 0, residual, 0)), int(latest[_SLOT])
    if not latest[_IS_MIXED]:
        overshot = _inner(residual, 0, residuals, last) < 0 and length > 0.7 * latest[_LENGTH]
        latest[_DAMPING] = min(max(latest[_DAMPING] * (0.5 if overshot else 1.25), 0.05), 1.0)
    elif not length < 2 * latest[_LENGTH]:
        for row in range(2):
            assign(x, row, 1.0, points, 2 * last + row)
        latest[_IS_MIXED] = False
        return 0

    new, held = age % _DEPTH, min(age + 1, _DEPTH)
    for row in range(2):
        combine(points, 2 * new + row, 1.0, x, row, latest[_DAMPING], step, row)
        assign(residuals, 2 * new + row, 1.0, residual, row)
    for k in range(held):
        products[new, k] = products[k, new] = _inner(residual, 0, residuals, k)
    products[new, new] *= 1.0 + 1e-10

    is_mixed = held > 1 and _mixture(history, held, mixed)
    for row in range(2):
        product(residual, row, residual, row, scale, row)
        combine(x, row, 1.0, mixed, row, -1.0, x, row)
    is_mixed = is_mixed and _inner(residual, 0, x, 0) > 0
    for row in range(2):
        assign(x, row, 1.0, mixed if is_mixed else points, row if is_mixed else 2 * new + row)
    latest[_SLOT], latest[_LENGTH], latest[_IS_MIXED] = new, length, is_mixed
    return age + 1 if is_mixed or held == 1 else 0
