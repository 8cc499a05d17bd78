"""Quantiles of many distributions at once, by a safeguarded regula falsi."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

_MOST_STEPS = 300


def invert(
    tail: Callable[[NDArray, NDArray], NDArray],
    level: NDArray,
    guess: NDArray,
    scale: NDArray,
    *,
    upper: bool = False,
    is_discrete: bool = False,
    tolerance: float = 1e-8,
) -> NDArray:
    """Return the least y with P(Y ≤ y) ≥ level, or if ``upper`` with P(Y > y) ≤ level.

    ``tail(y, chosen)`` gives that probability for the distributions at some indices. The search
    steps out from ``guess`` by growing multiples of ``scale``, and then closes in on the normal
    quantile of the probability, which is nearly linear in y, to within ``tolerance``.
    """
    size, sign = len(level), -1.0 if upper else 1.0
    ends = np.tile([[-np.inf], [np.inf]], size)
    gaps, last = ends.copy(), np.full(size, -1)
    y = np.where(np.isfinite(guess), guess, 0.0)
    step = np.where(np.isfinite(scale) & (scale > 0), scale, 1.0)
    result, live, target = np.full(size, np.nan), np.arange(size), ndtri(level)
    for turn in range(_MOST_STEPS):
        if not live.size:
            break
        here = np.rint(y[live]) if is_discrete else y[live]
        gap = sign * (ndtri(np.clip(tail(here, live), 0, 1)) - target[live])
        side = (gap >= 0).astype(int)
        # Anderson and Björck's rule shrinks the gap at an end that has stayed put twice.
        shrink = 1 - gap / gaps[side, live]
        gaps[1 - side, live] *= np.where(last[live] != side, 1, np.where(shrink > 0, shrink, 0.5))
        ends[side, live], gaps[side, live], last[live] = here, gap, side
        (low, high), (below, above) = ends[:, live], gaps[:, live]
        share = below / (below - above)
        share = np.where((share > 0) & (share < 1) & (turn < 6 or turn % 2 == 0), share, 0.5)
        reach = step[live] * np.clip(1.2 * abs(gap), 1e-3, 2) * 2.0**turn
        inside, width = low + share * (high - low), high - low
        if is_discrete:
            inside, reach = np.clip(inside, low + 1, high - 1), np.maximum(reach, 1)
        y[live] = np.where(np.isfinite(width), inside, here + (1 - 2 * side) * reach)
        is_hit = (abs(gap) < tolerance) & (not is_discrete)
        result[live] = np.where(np.isnan(gap), np.nan, np.where(is_hit, here, high))
        is_closed = width <= np.maximum(is_discrete, 1e-15 * abs(here))
        live = live[~(is_hit | is_closed | np.isnan(gap))]
    return result
