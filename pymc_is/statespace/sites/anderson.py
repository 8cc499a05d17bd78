"""Anderson's acceleration of a fixed-point iteration on the sites' slopes and curvatures."""

from typing import NamedTuple

from pymc_is.native.kernels.linking import Matrix, part
from pymc_is.native.kernels.rows import add, combine, dot, empty_rows, fill, product, zero_rows
from pymc_is.statespace.gaussian.kalman_smoother import whiten

_DEPTH = 5


class Iterates(NamedTuple):
    """The last few steps, in rings."""

    points: Matrix
    residuals: Matrix
    products: Matrix


@part
def new_history(length: int) -> Iterates:
    """Return an empty history of iterates that are two rows of this length."""
    rings = empty_rows(4 * _DEPTH, length)
    return Iterates(rings[: 2 * _DEPTH], rings[2 * _DEPTH :], zero_rows(_DEPTH, _DEPTH))


@part
def accelerate(
    history: Iterates, age: int, x: Matrix, step: Matrix, scale: Matrix, mixing: float
) -> int:
    """Move x to the mixture of recent ``x + mixing * step`` whose scaled step is least.

    ``age`` is how many steps the history holds; 0 starts it afresh. Return the next age.
    """
    points, residuals, products = history
    new, held = age % _DEPTH, min(age + 1, _DEPTH)
    for row in range(2):
        combine(points, 2 * new + row, 1.0, x, row, mixing, step, row)
        product(residuals, 2 * new + row, step, row, scale, row)
    for k in range(held):
        inner = dot(residuals, 2 * new, residuals, 2 * k)
        inner += dot(residuals, 2 * new + 1, residuals, 2 * k + 1)
        products[new, k] = products[k, new] = inner
    products[new, new] *= 1.0 + 1e-10
    root, shares, total = zero_rows(_DEPTH, _DEPTH), zero_rows(2, _DEPTH), 0.0
    solved = whiten(products, 0, held, root)
    for k in range(held):
        add(shares, 0, 1.0, root, k)
    for k in range(held):
        shares[1, k] = dot(root, k, shares, 0) if solved else 1.0 * (k == new)
        total += shares[1, k]
    for row in range(2):
        fill(x, row, 0.0)
        for k in range(held):
            add(x, row, shares[1, k] / total, points, 2 * k + row)
    return age + 1 if solved else 0
