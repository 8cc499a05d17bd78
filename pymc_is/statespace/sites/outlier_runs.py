"""Where to look for another posterior mode: at the runs of observations that one calls outliers.

A search starts from signals that are tied to a run, and are free round it. A run can outweigh only
about its own number of observations, so those further away keep their sites, and one search serves
many distant runs. But short runs may also agree with each other. So if a quarter of the data are
outliers on the longest run's side, that is first tried with all else free.
"""

import numpy as np

from pymc_is.native.kernels.linking import Indices, Mask, Matrix, Vector, part

_STARTS, _SHORTEST = 7, 5
# The signals are free for this many of the run's lengths to each side.
_FREE = 3


@part
def _runs(observed: Mask, sides: Vector, series: Indices) -> tuple[Indices, Indices]:
    """Return the first and last sites of each run that is long enough, in any one series."""
    most, found = observed.size // _SHORTEST, 0
    begins, ends = np.empty(most, np.int64), np.empty(most, np.int64)
    for j in range(series.max() + 1):
        first, length, side = 0, 0, 0.0
        for s in range(observed.size):
            if observed[s] and series[s] == j:
                first, length = (first, length + 1) if sides[s] * side > 0 else (s, 1)
                side, found = sides[s], found + (length == _SHORTEST)
                if length >= _SHORTEST:
                    begins[found - 1], ends[found - 1] = first, s
    return begins[:found], ends[:found]


@part
def run_starts(observed: Mask, sides: Vector, series: Indices) -> Matrix:
    """Return (starts, sites): 1 for a signal to tie, 0 for one to free, and -1 for one to leave.

    ``sides`` has the sign of each outlier's residual, and is 0 for the other observations.
    """
    count, (begins, ends), used = observed.size, _runs(observed, sides, series), 0
    spans, starts = ends + 1 - begins, np.full((_STARTS if ends.size else 0, count), -1.0)
    if not ends.size:
        return starts
    is_common = 4 * (observed & (sides * sides[begins[spans.argmax()]] > 0)).sum() > observed.sum()
    for turn in range(0 if is_common else 1, 1 + ends.size):
        k = spans.argmax()
        reach = _FREE * spans[k] if turn else count
        low, high = max(begins[k] - reach, 0), min(ends[k] + 1 + reach, count)
        spans[k] *= turn == 0
        for row in range(_STARTS):
            if starts[row, low:high].max() < 0:
                starts[row, low:high], used = 0.0, max(used, row + 1)
                for s in range(begins[k], ends[k] + 1):
                    starts[row, s] = observed[s] and series[s] == series[begins[k]]
                break
    return starts[:used]
