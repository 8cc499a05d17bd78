"""Stretches of a long series, which the Hermite filter passes forward and back one at a time.

A whole pass keeps up to a kilobyte a site, and would soon wait on memory. But a state forgets, so
beyond some number of sites later data no longer move its posterior. Each stretch runs on that far
into the next, which then finds their common sites again, and so shows whether that was enough.
"""

import numpy as np

from pymc_is.native.kernels.linking import Indices, entry
from pymc_is.statespace.gaussian.chain import Chain
from pymc_is.statespace.gaussian.scalar_steps import CARRY

#: No stretches, for when only the value is wanted.
FORWARD_ONLY = np.empty(0, np.int64)
# A run of sites ends where the Gaussian chain has forgotten its start to rounding, or later if it
# would be shorter than this. A stretch has some runs of its own, and one more in common.
_FORGOTTEN, _SHORTEST, _RUNS = 1e-16, 256, 16


@entry
def plan_stretches(count: int, chain: Chain) -> Indices:
    """Return each stretch's first site and its end, one after another."""
    bounds = np.zeros(2 * (count // (_SHORTEST * _RUNS) + 1), np.int64)
    size, start, runs, left = 1, 0, 0, 1.0
    for s in range(count - 1 if count > _SHORTEST * _RUNS else 0):
        left = max(left * abs(chain.shrink[s] * chain.steps[CARRY, s]), 1e-100)
        if left < _FORGOTTEN and s - start >= _SHORTEST:
            if runs == _RUNS:
                bounds[size], bounds[size + 1] = s + 1, start
                size, runs = size + 2, 0
            start, runs, left = s, runs + 1, 1.0
    bounds[size] = count
    return bounds[: size + 1]
