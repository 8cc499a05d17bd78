"""Even nodes at the edges of an observation's support, where its density jumps to zero.

Let an edge lie a share f of a spacing beyond the last node inside. That node and the one before
it get the weights 5/12 + f + f²/2 and 13/12 − f²/2. They add the integral of the line through both,
and the first term of Euler and Maclaurin's formula, so the error is of third order in the spacing.
"""

import math

from pymc_is.native.kernels.jit import borrowing
from pymc_is.native.kernels.linking import Matrix, part
from pymc_is.native.kernels.rows import WIDTH, zero_rows
from pymc_is.native.kernels.vectors import larger, largest, load, repeated, store
from pymc_is.statespace.estimators.grid.arrays import (
    ALL_ROWS,
    DENSITY,
    LOG_WIDTH,
    NOTHING,
    Steps,
    Window,
    log_density_at,
    spacing_of,
)
from pymc_is.statespace.estimators.grid.windows import place_evenly

# Each round narrows the search for an edge sevenfold.
_ROUNDS = 10
# A log density that is already below this has overflowed at the next node, and has no edge there.
_LOWEST = 1e-10 * NOTHING


@part
def _share_inside(steps: Steps, i: int, inside: float, outside: float) -> float:
    """Return how far the support reaches from one value of u toward another."""
    work, row = zero_rows(ALL_ROWS, WIDTH), zero_rows(1, WIDTH)
    window = Window(inside, outside, WIDTH)
    for _ in range(_ROUNDS):
        place_evenly(steps, i, window, work)
        log_density_at(steps, i, WIDTH, work, row)
        k, spacing = 1, spacing_of(window)
        while k < WIDTH - 1 and work[DENSITY, k] > 0.1 * NOTHING:
            k += 1
        window = Window(window.low + (k - 1) * spacing, window.low + k * spacing, WIDTH)
    return (window.low - inside) / (outside - inside)


@borrowing
def weigh_edges(steps: Steps, i: int, window: Window, work: Matrix) -> None:
    """Fill the `LOG_WIDTH` row, in spacings, given the `DENSITY` row."""
    depths, spacing = repeated(0.0), spacing_of(window)
    for k in range(0, window.size, WIDTH):
        store(work, LOG_WIDTH, k, 0.0)
        depths = larger(0.0 - load(work, DENSITY, k), depths)
    for k in range(1, window.size - 1 if largest(depths) > -0.1 * NOTHING else 0):
        for side in (-1, 1):
            is_inside = min(work[DENSITY, k], work[DENSITY, k - side]) > _LOWEST
            if is_inside and work[DENSITY, k + side] < 0.1 * NOTHING:
                u = window.low + k * spacing
                f = _share_inside(steps, i, u, u + side * spacing)
                work[LOG_WIDTH, k] += math.log(5 / 12 + f + f * f / 2)
                work[LOG_WIDTH, k - side] += math.log(13 / 12 - f * f / 2)
