"""Draws and values that were made outside the library."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.checks import as_array, labels_of
from pymc_is.core.stored_labels import encode_labels
from pymc_is.reweighting.bank.contents import Contents
from pymc_is.reweighting.bank.rounds import Round
from pymc_is.reweighting.bank.worker import ResultShape

_BLOCK = 2**21


def foreign_round(draws: Any, log_proposal: Any) -> Round:
    """Check draws (n,), (n, d) or (units, n, d) against their log densities."""
    points = as_array(draws, "draws", ndim=(1, 2, 3))
    points = points[:, None] if points.ndim == 1 else points
    density = as_array(log_proposal, "log_proposal", ndim=points.ndim - 1)
    if density.shape != points.shape[:-1] or not points.size:
        raise ValueError(
            f"draws has shape {points.shape} and log_proposal {density.shape}: give at least one "
            "draw, and for each its joint log density"
        )
    return Round(points, density, None, None, pooled=True)


def take_values(contents: Contents, values: Any) -> None:
    """Finish the pending round with values that have the draws on their last axis."""
    drawn, units, labels = contents.pending, contents.design.units, labels_of(values)
    assert drawn is not None
    # Values on their way to a folder may be a map of a file that is larger than memory.
    streamed = contents.folder and type(values) in (np.ndarray, np.memmap) and values.dtype == float
    array = values if streamed else as_array(values, "values", missing=True, infinite=True)
    if array.ndim == 1:
        array, labels = array[None], None
    if array.shape[-1:] != (drawn.size,) or units not in (None, len(array)) or not array.size:
        mend = "transpose it" if array.shape[:1] == (drawn.size,) else "give a column for each draw"
        raise ValueError(
            f"values has shape {array.shape}, not ({units or 'units'}, {drawn.size}): {mend}"
        )
    layout = ResultShape(array.shape[:-1] if units is None else array.shape[1:-1], labels)
    known = contents.layout or layout
    if layout.shape != known.shape:
        raise ValueError(f"values has {layout.shape} for each draw, but the bank has {known.shape}")
    both = labels is not None and known.labels is not None
    if both and encode_labels(labels) != encode_labels(known.labels):
        raise ValueError("values labels its units differently from the bank: use the same order")
    table = array.reshape(-1, drawn.size)
    _refuse_gaps(table)
    contents.check_capacity(
        drawn.size, drawn.draws.shape[-1], pooled=drawn.pooled, width=layout.width, has_table=True
    )
    contents.layout = known
    contents.finish(table)


def _refuse_gaps(table: NDArray) -> None:
    rows = max(_BLOCK // table.shape[1], 1)
    for start in range(0, len(table), rows):
        if not (block := table[start : start + rows]).max() < np.inf:
            row, draw = np.argwhere(~(block < np.inf))[0]
            raise ValueError(
                f"values has {block[row, draw]} at draw {draw}, in row {start + row}: solve it "
                "again, or use -inf for a zero likelihood"
            )
