"""Parameters that each belong to one unit of a panel, such as a mean for each.

Two units' own parameters never meet in the log-likelihood, so the Hessian is zero between them.
One difference of the gradient can then move a parameter of every unit at once (Curtis, Powell and
Reid 1974), and a Hessian costs no more evaluations for a thousand units than for one.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: With fewer of the units' own parameters, a fit gains nothing by telling them apart.
FEWEST = 20


def coordinates_by_unit(shapes: Sequence[tuple[int, ...]], units: int) -> NDArray[np.intp]:
    """Return the places in the vector, (units, parameters), of variables with a unit axis."""
    found, first = [np.empty((units, 0), np.intp)], 0
    for shape in shapes:
        places = first + np.arange(math.prod(shape)).reshape(shape)
        if units > 1 and units in shape:
            found.append(np.moveaxis(places, shape.index(units), 0).reshape(units, -1))
        first += places.size
    return np.hstack(found)


def own_coordinates(
    function: Any, x: NDArray, far: NDArray, *, fewest: int = FEWEST
) -> NDArray[np.intp] | None:
    """Return a function's ``by_unit`` coordinates, if moving one unit's changes no other's slope.

    Shapes only suggest that: a prior or a sum may tie the units together. Any two differ in some
    bit of their numbers, so one trial for each bit tries every pair.
    """
    own = getattr(function, "by_unit", None)
    if own is None or own.size < fewest:
        return None
    rng = np.random.default_rng(0)
    # Away from x, where a product of parameters may happen to be zero.
    near = x + 1e-6 * far * rng.normal(size=x.size)
    value, slopes = function(near)
    for bit in range((len(own) - 1).bit_length()):
        is_moved, moved = np.arange(len(own)) >> bit & 1 > 0, near.copy()
        moved[own[is_moved]] += 1e-4 * (far * rng.normal(size=x.size))[own[is_moved]]
        other, changed = function(moved)
        still = own[~is_moved]
        if min(value, other) == -np.inf or not np.array_equal(changed[still], slopes[still]):
            return None
    return own
