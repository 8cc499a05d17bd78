"""The sites of a result's system as a table: a row of them for each row of the data.

A result's system has a site for every cell, and at least one row at every time.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.statespace.gaussian.arrays import Layout, System, designs_of, times_of


class Rows(NamedTuple):
    """The rows of a range of times."""

    chosen: slice  # their place among all the rows
    time: NDArray  # (rows,) counted from the first of the range
    offset: NDArray  # (rows, series)
    design: NDArray  # (rows, series, loaded states)


def rows_at(system: System, layout: Layout, times: slice = np.s_[:]) -> Rows:
    """Return the rows of some times."""
    series, wanted = layout.series[-1] + 1, range(layout.starts.size - 1)[times]
    chosen = slice(layout.starts[wanted.start] // series, layout.starts[wanted.stop] // series)
    offset = system.offset.reshape(-1, series)
    design = designs_of(system).reshape(*offset.shape, -1)
    time = times_of(layout)[::series] - wanted.start
    return Rows(chosen, time[chosen], offset[chosen], design[chosen])
