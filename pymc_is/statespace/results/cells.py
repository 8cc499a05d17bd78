"""The forecasts that a backtest makes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Cells(NamedTuple):
    """Each pair of an origin and a site that follows it closely enough, origin by origin."""

    origin: NDArray
    #: The horizon, less one.
    step: NDArray
    site: NDArray

    @classmethod
    def of(cls, starts: NDArray, origins: range, steps: int) -> "Cells":
        """List them, given where each time's sites start."""
        times = np.array(origins)
        firsts, ends = (starts[np.minimum(times + k, len(starts) - 1)] for k in (1, 1 + steps))
        origin, counts = np.repeat(times, ends - firsts), ends - firsts
        site = np.arange(counts.sum()) + np.repeat(ends - counts.cumsum(), counts)
        return cls(origin, np.searchsorted(starts, site, side="right") - 2 - origin, site)
