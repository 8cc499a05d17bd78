"""One step's nodes: the functions on them, the part that holds the law, and whether they suffice.

The trapezoid rule misses the integral of a Gaussian of sd w by about 2 exp(-2π² w² / h²), for a
spacing h. So a spacing is judged by h² / w², which second differences of the log integrand give.
"""

import math
from typing import Any

from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Matrix, part
from pymc_is.native.kernels.rows import WIDTH
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vectors import (
    choose,
    larger,
    largest,
    load,
    magnitude,
    repeated,
    root_of_size,
    store,
)
from pymc_is.statespace.estimators.nonlinear.arrays import IS_OBSERVED, LOADING, OFFSET
from pymc_is.statespace.estimators.one_state.grid_nodes import NOTHING

#: Rows of the scratch for a step's nodes. A step's row function turns u into the first three.
NEXT_MEAN, NEXT_SD, X, DENSITY, LOG_F = range(5)
#: The widest spacing is the integrand's width over the root of this. The error is then 1e-7.
STRICTNESS = 0.86
# The largest fourth difference of a log density that the second differences do not show up.
_LARGEST_FOURTH = 0.05


@inline
def add_site(value_row: int, sites: Matrix, s: int, size: int, work: Matrix, row: Matrix) -> None:
    """Add a site's log density to that row of the scratch, unless it is missing."""
    if sites[s, IS_OBSERVED]:
        for k in range(0, size, WIDTH):
            store(row, 0, k, sites[s, OFFSET] + sites[s, LOADING] * load(work, X, k))
        call_row(value_row, row, sites[s], row, size)
        for k in range(0, size, WIDTH):
            own = larger(load(row, 0, k), NOTHING)
            store(work, DENSITY, k, load(work, DENSITY, k) + choose(1e300 - own, own, NOTHING))


@inline
def update(size: int, predicted: Matrix, work: Matrix) -> tuple[float, float]:
    """Fill the filtered log density, less its top. Return that top, and the density's own."""
    tops = densities = repeated(-math.inf)
    for k in range(0, size, WIDTH):
        density = load(work, DENSITY, k)
        log_f = density + load(predicted, 0, k)
        store(work, LOG_F, k, log_f)
        tops, densities = larger(log_f, tops), larger(density, densities)
    top = largest(tops)
    for k in range(0, size, WIDTH):
        store(work, LOG_F, k, load(work, LOG_F, k) - top)
    return top, largest(densities)


@inline
def support(log_f: Matrix, row: int, size: int, depth: float) -> tuple[int, int]:
    """Return the first and last nodes that are above a depth."""
    first, last = 0, size - 1
    while first < last and not log_f[row, first] > -depth:
        first += 1
    while last > first and not log_f[row, last] > -depth:
        last -= 1
    return first, last


@part
def rough_support(log_f: Matrix, row: int, size: int, depth: float) -> tuple[int, int]:
    """Return `support` with a node to spare, and with any peak that may rise high between nodes."""
    first, last = support(log_f, row, size, depth)
    for k in range(1, size - 1):
        left, right = log_f[row, k] - log_f[row, k - 1], log_f[row, k] - log_f[row, k + 1]
        is_peak = left >= 0 and right >= 0 and left + right < -0.1 * NOTHING
        if is_peak and log_f[row, k] + 0.25 * (left + right) > -depth:
            first, last = min(first, k), max(last, k)
    return max(first - 1, 0), min(last + 1, size - 1)


@inline
def _second(work: Matrix, row: int, k: int) -> Any:
    return load(work, row, k - 1) - 2.0 * load(work, row, k) + load(work, row, k + 1)


@part
def roughness(work: Matrix, size: int, depth: float, floor: float, is_last: bool) -> float:
    """Return the largest h² / w², given the prediction's part ``floor``.

    A node counts for less the lower it lies, and for nothing at ``depth``.
    """
    worst = repeated(0.0)
    for start in range(2, size - 2, WIDTH):
        k = min(start, size - 2 - WIDTH)
        bend = _second(work, DENSITY, k)
        fourth = _second(work, DENSITY, k - 1) - 2.0 * bend + _second(work, DENSITY, k + 1)
        own = magnitude(bend) + floor
        if not is_last:
            inverse = 1.0 / larger(load(work, NEXT_SD, k), 1e-150)
            slope = (load(work, NEXT_MEAN, k + 1) - load(work, NEXT_MEAN, k)) * inverse
            growth = (load(work, NEXT_SD, k + 1) - load(work, NEXT_SD, k)) * inverse
            curve = magnitude(_second(work, NEXT_MEAN, k)) * inverse
            own += larger(slope * slope + 16.0 * growth * growth + 3.0 * curve, 0.0)
        own = larger(own, root_of_size(fourth * (1 / _LARGEST_FOURTH)))
        worst = larger(own * (1.0 + load(work, LOG_F, k) * (1 / depth)), worst)
    return largest(worst)
