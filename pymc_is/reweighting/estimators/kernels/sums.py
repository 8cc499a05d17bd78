"""A unit's two weighted sums, Σ f w and Σ q w, gathered tile by tile without underflow.

Each tile is scaled to its own size, so that it is finished while it is in the cache. Its ``totals``
row holds what was taken from log w, then the log scale and the sum of f w, then those of q w.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.kernels.jit import inline, kernel
from pymc_is.reweighting.estimators.kernels.tiles import LOWEST, lower, weigh

PLAIN, SELF_NORMALISED, RATIO = range(3)
TOTALS = 5


@inline
def record(
    totals: NDArray,
    tile: int,
    above: NDArray,
    below: NDArray,
    log_w: NDArray,
    log_f: NDArray,
    log_q: NDArray,
    estimator: int,
) -> None:
    """Write a tile's scaled f w to ``above`` and q w to ``below``. Overwrites ``log_w``."""
    # Far from every draw log w is so large that log f would vanish in a sum with it.
    totals[tile, 0] = lower(log_w) if abs(log_w[0]) > 1e4 else 0.0
    guesses = (totals[tile - 1, 1], totals[tile - 1, 3]) if tile else (0.0, 0.0)
    sums = weigh(above, below, log_w, log_f, log_q, guesses)
    totals[tile, 1], totals[tile, 2], totals[tile, 3] = sums[:3]
    totals[tile, 4] = 0.0 if estimator == PLAIN else sums[3]


@kernel
def settle(totals: NDArray, estimator: int) -> float:
    """Return log Σ f w, less log Σ q w unless plain.

    Leaves in columns 2 and 4 the factors that turn each tile into its share of the two sums.
    """
    top = LOWEST
    for tile in range(totals.shape[0]):
        top = max(top, totals[tile, 0])
    for tile in range(totals.shape[0]):
        totals[tile, 0] -= top
    value = top if estimator == PLAIN else 0.0
    for column in range(1, 2 if estimator == PLAIN else 4, 2):
        scale, total = LOWEST, 0.0
        for tile in range(totals.shape[0]):
            totals[tile, column] += totals[tile, 0]
            scale = max(scale, totals[tile, column])
        for tile in range(totals.shape[0]):
            totals[tile, column] = np.exp(totals[tile, column] - scale)
            total += totals[tile, column] * totals[tile, column + 1]
        if not total > 0:
            return -np.inf
        for tile in range(totals.shape[0]):
            totals[tile, column + 1] = totals[tile, column] / total
        value += (scale + np.log(total)) * (2 - column)
    return value


@kernel
def shares(out: NDArray, totals: NDArray, above: NDArray, below: NDArray) -> None:
    """Write the derivative of a settled unit's value in each log w of a tile."""
    up, down = totals[2], totals[4]
    for s in range(out.size):
        out[s] = up * above[s] - down * below[s]


@inline
def check_sizes(units: int, log_f: NDArray, offset: NDArray) -> None:
    """Refuse inputs that disagree, since no loop checks its bounds."""
    if units != log_f.shape[0]:
        raise ValueError("the population no longer has one row for each of the bank's units")
    if log_f.shape[1] != offset.shape[1]:
        raise ValueError("the model was interrupted while taking in new draws: build it again")
