"""Cutting an interval at its jumps and round its pulses. Times are shares of the interval.

``address`` is that of a `Forcing`'s row function, whose lanes are the ends of some pieces. It gives
the number of curves, whether a piece may hold a jump, and then four rows for each curve.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.kernels.jit import kernel
from pymc_is.native.kernels.linking import Vector, fallback, part
from pymc_is.native.kernels.symbols import call_row

MOST_CURVES, MOST_PIECES = 1_000, 2_000
TOO_MANY_PIECES = (
    f"drift or diffusion changes so often with t that an interval needs over {MOST_PIECES:,} pieces"
)
_CURVES, _MAY_JUMP, _FIRST_CURVE = range(3)
# A curve's rows: the least and greatest of a few values, and bounds on its range and on its
# distance from its chord.
_LOWEST, _HIGHEST, _RANGE, _BOW, _ROWS = range(5)
# Cuts closer than this are one. Halving the interval this often finds a jump to within 1e-14.
_MARGIN, _HALVINGS = 1e-9, 46
# In shares of a curve's range over the interval: what may be left unresolved, and the largest bow.
# A quarter of a sine wave passes, and an even grid's own check measures the error on that.
_NEGLIGIBLE, _MOST_BOW = 1e-5, 0.3


@kernel
def _halves(lanes: NDArray, is_split: NDArray) -> NDArray:
    """Return the ends of both halves of the marked pieces."""
    halves, j = np.empty((2, 2 * np.count_nonzero(is_split))), 0
    for k in range(len(is_split)):
        if is_split[k]:
            halves[0, j], halves[1, j + 1] = lanes[0, k], lanes[1, k]
            halves[1, j] = halves[0, j + 1] = 0.5 * (lanes[0, k] + lanes[1, k])
            j += 2
    return halves


@kernel
def _too_wide(out: NDArray, seen: NDArray) -> NDArray:
    """Mark the pieces that may hide a feature. ``seen`` (curves, 2) is the range found so far."""
    is_split = np.zeros(out.shape[1], np.bool_)
    for c in range(len(seen)):
        curve = out[_FIRST_CURVE + _ROWS * c :]
        for k in range(len(is_split)):
            seen[c, 0] = min(seen[c, 0], curve[_LOWEST, k])
            seen[c, 1] = max(seen[c, 1], curve[_HIGHEST, k])
        scale = seen[c, 1] - seen[c, 0]
        for k in range(len(is_split)):
            # A bow beyond the piece's own range is that of a steep tail at one end.
            is_bowed = curve[_BOW, k] > min(_MOST_BOW * scale, 2 * abs(curve[_RANGE, k]))
            is_split[k] |= is_bowed and curve[_RANGE, k] > _NEGLIGIBLE * scale
    return is_split


@kernel
def _insert(cuts: NDArray, count: int, place: float) -> int:
    """Add a cut to the sorted first ``count``, unless it has a twin or they are full."""
    k = count - 1
    while cuts[k - 1] > place:
        k -= 1
    if count == len(cuts) or min(place - cuts[k - 1], cuts[k] - place) < 4 * _MARGIN:
        return count
    for j in range(count, k, -1):
        cuts[j] = cuts[j - 1]
    cuts[k] = place
    return count + 1


@kernel
def _bisect(
    address: int, fixed: NDArray, curves: int, cuts: NDArray, count: int, at_jumps: bool
) -> int:
    """Add cuts at the jumps between the first ``count``, or else round the pulses."""
    lanes, seen = np.empty((2, count - 1)), np.empty((curves, 2))
    for k in range(count - 1):
        lanes[0, k], lanes[1, k] = cuts[k] + _MARGIN, cuts[k + 1] - _MARGIN
    for c in range(curves):
        seen[c, 0], seen[c, 1] = math.inf, -math.inf
    for level in range(_HALVINGS):
        if not 0 < lanes.shape[1] <= 2 * len(cuts):
            return len(cuts) if lanes.size else count
        out = np.empty((_FIRST_CURVE + _ROWS * curves, lanes.shape[1]))
        call_row(address, lanes, fixed, out, lanes.shape[1])
        lanes = _halves(lanes, out[_MAY_JUMP] > 0 if at_jumps else _too_wide(out, seen))
        if not at_jumps or level + 1 == _HALVINGS:
            for k in range(0, lanes.shape[1], 2):
                count = _insert(cuts, count, lanes[1, k])
    return count


@fallback
@part
def _cut(address: int, fixed: Vector, curves: int) -> Vector:
    """Cut at the jumps. Cut into quarters too, but only if those then need halving."""
    cuts = np.empty(MOST_PIECES + 2)
    cuts[0], cuts[1] = 0.0, 1.0
    count = _bisect(address, fixed, curves, cuts, 2, True)
    edges = cuts[:count].copy()
    if curves:
        for quarter in range(1, 4):
            count = _insert(cuts, count, quarter / 4)
        before, count = count, _bisect(address, fixed, curves, cuts, count, False)
        edges = cuts[:count].copy() if count > before else edges
    return edges if count < len(cuts) else np.empty(0)


@kernel
def pieces(address: int, fixed: NDArray) -> NDArray:
    """Return the edges of the pieces from 0 to 1, or none at all if they would be too many."""
    lanes, out = np.empty((2, 1)), np.empty((_FIRST_CURVE + _ROWS * MOST_CURVES, 1))
    lanes[0, 0], lanes[1, 0] = _MARGIN, 1 - _MARGIN
    call_row(address, lanes, fixed, out, 1)
    if out[_CURVES, 0] or out[_MAY_JUMP, 0]:
        return _cut(address, fixed, int(out[_CURVES, 0]))
    whole = np.empty(2)
    whole[0], whole[1] = 0.0, 1.0
    return whole


@kernel
def substeps_of(edges: NDArray, substeps: int, least: float) -> NDArray:
    """Return the edges of substeps. A piece gets its share of them, but at least ``least``."""
    counts, total = np.empty(max(len(edges) - 1, 0), np.int64), 0
    for k in range(len(counts)):
        counts[k] = max(math.ceil(substeps * max(edges[k + 1] - edges[k], least) - 1e-6), 1)
        total += counts[k]
    finer, j = np.empty(total + 1), 0
    finer[total] = 1.0
    for k in range(len(counts)):
        # A loop that read the edges would round in two ways, by how near the two arrays lie.
        first, length = edges[k], (edges[k + 1] - edges[k]) / counts[k]
        for step in range(counts[k]):
            finer[j], j = first + length * step, j + 1
    return finer
