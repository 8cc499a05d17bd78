"""The continuous ranked probability score, ∫ (F(x) - [y ≤ x])² dx, of many forecasts at once.

The integral is taken on Clenshaw-Curtis panels, which are halved until two rules agree, and which
spread outward until the tails are spent. For counts it is a sum. A short run of whole numbers is
added up, and a long one is summed through the polynomial that a few of them fix.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

_NODES = (chebyshev.chebpts2(9) + 1) / 2
# The relative error of the rule on every other node. The full rule has about its square.
_TOLERANCE = 3e-3
# A tail is spent when it could add about this share.
_NEGLIGIBLE = 1e-5
# Rounded to a shorter run of whole numbers, the nodes would not stay distinct.
_SHORTEST, _ROUNDS = 16, 60


@np.errstate(over="ignore", invalid="ignore")
def ranked_probability_score(
    cdf: Callable[[NDArray, NDArray], NDArray],
    y: NDArray,
    interval: tuple[NDArray, NDArray],
    jumps: list[NDArray],
    *,
    is_discrete: bool,
) -> NDArray:
    """Return the scores, given a central interval of each forecast and where it may jump.

    ``cdf(x, chosen)`` gives P(Y ≤ x) for the forecasts at some indices.
    """

    def integrand(x: NDArray, own: NDArray) -> NDArray:
        return (cdf(x, own) - (x >= y[own])) ** 2

    (lower, upper), total = interval, np.where(np.isnan(y + interval[0] + interval[1]), np.nan, 0.0)
    width = np.where(upper > lower, upper - lower, np.where(y != lower, abs(y - lower), 1.0))
    reach = np.ceil(width / 2) if is_discrete else width / 2
    total[np.isinf(width) & (total == 0)] = np.inf
    live = np.flatnonzero(total == 0)
    inner = [y, *(np.where(np.isfinite(x), x, y) for x in jumps)]
    # Most laws that stop short do so at zero, where a panel should end.
    least = np.where(lower < 0, lower - reach, np.maximum(lower - reach, 0))
    edges = np.sort(np.column_stack([least, upper + reach, *inner])[live], axis=1)
    own, low, high = (
        np.repeat(live, edges.shape[1] - 1),
        edges[:, :-1].ravel(),
        edges[:, 1:].ravel(),
    )
    # Each tail has its forecast, its end so far, and its next stride.
    tails, ends = np.tile(live, 2), np.r_[edges[:, 0], edges[:, -1]]
    strides = np.r_[-width[live], width[live]] * 2
    for _ in range(_ROUNDS):
        own, low, high = (x[high > low] for x in (own, low, high))
        fine, coarse = _panels(integrand, own, low, high, is_discrete)
        size = total + np.bincount(own, fine, y.size)
        is_split = abs(fine - coarse) > _TOLERANCE * size[own]
        total += np.bincount(own, np.where(is_split, 0, fine), y.size)
        beyond = integrand(
            ends + (np.minimum(np.sign(strides), 0) if is_discrete else 1e-9 * strides), tails
        )
        goes_on = beyond * abs(strides) > _NEGLIGIBLE * size[tails]
        tails, ends, strides = tails[goes_on], ends[goes_on], strides[goes_on]
        if not (is_split.any() or tails.size):
            return total
        own, low, high = own[is_split], low[is_split], high[is_split]
        middle = np.floor((low + high) / 2) if is_discrete else (low + high) / 2
        own, low, high = (
            np.r_[own, own, tails],
            np.r_[low, middle, np.minimum(ends, ends + strides)],
            np.r_[middle, high, np.maximum(ends, ends + strides)],
        )
        ends, strides = ends + strides, 4 * strides
    # Tails that heavy have no finite score.
    total[tails] = np.inf
    return total


def _panels(
    integrand: Callable[[NDArray, NDArray], NDArray],
    own: NDArray,
    low: NDArray,
    high: NDArray,
    is_discrete: bool,
) -> tuple[NDArray, NDArray]:
    """Return each panel's integral by both rules. Whole numbers count from low to high - 1."""
    span = (high - low - is_discrete)[:, None]
    is_short = (span[:, 0] < _SHORTEST) & is_discrete
    short, ranks = np.nonzero((np.arange(_SHORTEST) <= span) & is_short[:, None])
    long, span = np.flatnonzero(~is_short), span[~is_short]
    # The end nodes lie just inside, clear of a jump at the edge.
    places = np.rint(span * _NODES) if is_discrete else span * np.clip(_NODES, 1e-9, 1 - 1e-9)
    x = np.r_[low[short] + ranks, (low[long, None] + places).ravel()]
    values = integrand(x, own[np.r_[short, np.repeat(long, _NODES.size)]])
    sums = np.tile(np.bincount(short, values[: short.size], own.size).astype(float), (2, 1))
    # The integrals of the even Chebyshev polynomials, or their sums by Euler and Maclaurin.
    orders = np.arange(0, _NODES.size, 2)
    moments = np.zeros(places.shape)
    moments[:, ::2] = span / (1 - orders**2) + is_discrete * (1 + orders**2 / (3 * span))
    table = values[short.size :].reshape(places.shape)
    for row, every in zip(sums, (1, 2), strict=True):
        nodes = 2 * places[:, ::every] / span - 1
        size = nodes.shape[1]
        series = np.linalg.solve(chebyshev.chebvander(nodes, size - 1), table[:, ::every, None])
        row[long] = (series[..., 0] * moments[:, :size]).sum(axis=1)
    return sums[0], sums[1]
