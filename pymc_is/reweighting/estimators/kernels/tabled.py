"""The ratio estimator's two sums, from tables of f and q that were exponentiated once.

That leaves one exponential for each weight, and none for a unit that has its neighbours' weights.
The tables are in single precision, whose range is short. So each sum is checked to be far above
what the entries that were too small could have added, and a unit that fails is left to the logs.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.kernels.jit import kernel
from pymc_is.native.kernels.rows import clear
from pymc_is.reweighting.estimators.kernels.natural import Natural
from pymc_is.reweighting.estimators.kernels.tiles import (
    BLOCK,
    TILE,
    Tile,
    aligned,
    combine,
    copy,
    exponentiate,
    project,
)

# The log of the least entry, and the least sum. A million such entries are 1e-9 of that sum.
_FLOOR, _LEAST = -80.0, 3e-20


class Tabled(NamedTuple):
    """f and q at the draws, each over its largest value for the unit."""

    heights: NDArray  # (units or 0, 2, draws)
    levels: NDArray  # (units,) the log of f's largest value over q's


def tabulate(log_f: NDArray, log_q: NDArray) -> Tabled:
    """Return the tables of some units' rows."""
    heights, tops = np.empty((len(log_f), 2, log_f.shape[1]), np.float32), []
    with np.errstate(invalid="ignore"):
        for k, logs in enumerate((log_f, log_q)):
            tops.append(logs.max(axis=1))
            gaps = logs - tops[k][:, None]
            heights[:, k] = np.exp(np.fmax(gaps, _FLOOR, out=gaps), out=gaps)
    return Tabled(heights, tops[0] - tops[1])


@kernel
def sum_tables(
    value: NDArray,
    sums: NDArray,
    tabled: Tabled,
    points: NDArray,
    bases: NDArray,
    natural: Natural,
    differing: int,
    want_gradient: bool,
) -> None:
    """Write log Σ f w − log Σ q w in ``value``, and add its features' derivatives to ``sums``.

    log w is the base plus the first ``differing`` features. Units that fail are left as they are.
    """
    (units, _, draws), step = tabled.heights.shape, BLOCK if len(points) == 1 else 1
    is_alike = len(points) == 1 and differing == 0
    w, rows, factors = np.empty((BLOCK, draws)), aligned(BLOCK * TILE), np.zeros((BLOCK, 2))
    for first in range(0, units, step):
        size, own = min(step, units - first), min(first, len(points) - 1)
        if first == 0 or not is_alike:
            for start in range(0, draws, TILE):
                tile = Tile(points[own], natural.pairs, start, min(TILE, draws - start))
                for b in range(size):
                    copy(rows[b * TILE : b * TILE + tile.size], bases[own, start:])
                combine(rows, natural.coefficients[first:], differing, tile)
                for b in range(size):
                    copy(w[b, start : start + tile.size], rows[b * TILE :])
        for b in range(size):
            if first + b == 0 or not is_alike:
                exponentiate(w[b, :draws])
            above, below = _dots(w[0 if is_alike else b], tabled.heights[first + b])
            factors[b, 0] = factors[b, 1] = 0.0
            if above > _LEAST and below > _LEAST:
                value[first + b] = np.log(above / below) + tabled.levels[first + b]
                factors[b, 0], factors[b, 1] = 1 / above, 1 / below
        for start in range(0, draws if want_gradient else 0, TILE):
            tile = Tile(points[own], natural.pairs, start, min(TILE, draws - start))
            clear(rows[size * TILE :])
            for b in range(size):
                out, heights = rows[b * TILE : b * TILE + tile.size], tabled.heights[first + b]
                f, q = heights[0, start:], heights[1, start:]
                _shares(out, w[0 if is_alike else b, start:], f, q, factors[b, 0], factors[b, 1])
            project(sums[first:], rows, natural.features, tile)


@kernel
def _dots(w: NDArray, heights: NDArray) -> tuple[float, float]:
    above = below = 0.0
    for s in range(heights.shape[1]):
        above += w[s] * heights[0, s]
        below += w[s] * heights[1, s]
    return above, below


@kernel
def _shares(out: NDArray, w: NDArray, f: NDArray, q: NDArray, up: float, down: float) -> None:
    """Write the derivative of a unit's value in each log w of a tile."""
    for s in range(out.size):
        out[s] = w[s] * (up * f[s] - down * q[s])
