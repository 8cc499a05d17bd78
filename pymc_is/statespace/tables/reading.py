"""The columns that give each row of a long table its time and its unit."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_is.core.checks import as_array, is_tensor, labels_of
from pymc_is.core.clock import as_column, in_order
from pymc_is.core.dates import as_dates
from pymc_is.core.labels import Axes
from pymc_is.statespace.tables.grids import as_step
from pymc_is.statespace.tables.table import Table, refuse_rows


def read_table(axes: Axes, time: Any, unit: Any, step: Any, *, needs_steps: bool) -> Table:
    """Check the columns. The step is used only if the signal ``needs_steps``."""
    rows = pd.RangeIndex(axes.shape[0]) if axes[0].labels is None else axes[0].labels
    times = _as_times(_column(time, "time", rows, axes), rows)
    codes, units = np.zeros(len(rows), np.intp), None
    if unit is not None:
        codes, units = pd.factorize(_column(unit, "unit", rows, axes), sort=True)
        units = pd.Index(units.tolist(), tupleize_cols=False)
    return Table(rows, times, codes, units, as_step(step, times) if needs_steps else None)


def _column(x: Any, name: str, rows: pd.Index, axes: Axes) -> pd.Index:
    if is_tensor(x):
        axes[0].check_tensor(x, 0, name, axes.model)
        x = as_array(x, name, missing=True).astype(x.dtype)
    if np.ndim(x) != 1:
        raise TypeError(
            f"{name} must be a column with an entry for each row, such as table[{name!r}], not "
            + (f"an array of shape {np.shape(x)}" if np.ndim(x) else repr(x))
        )
    if len(x) >= len(rows) and labels_of(x) is not None:
        x = in_order(x, name, axes[0], axes)
    if len(x) != len(rows):
        raise ValueError(
            f"{name} has {len(x):,} entries and observed has {len(rows):,} rows, so they part at "
            f"position {min(len(x), len(rows)):,}: take both from the same table"
        )
    # NumPy would turn a list's missing entries into text.
    column = pd.Index(x, tupleize_cols=False) if isinstance(x, list | tuple) else as_column(x)
    assert column is not None
    refuse_rows(
        rows, pd.isna(column.to_flat_index()), f"{name} is missing", "fill it, or drop those rows"
    )
    return column.to_flat_index().rename(None)


def _as_times(column: pd.Index, rows: pd.Index) -> pd.Index:
    """Return dates, periods, durations or numbers."""
    if (dates := as_dates(column)) is not None:
        refuse_rows(rows, dates.isna(), "time is missing", "fill it, or drop those rows")
        return dates
    if isinstance(column[0], str):
        raise ValueError(
            f"time holds text, such as {column[0]!r}, that is not dates or can be read in more "
            "than one way: convert it with pd.to_datetime(..., format=...) or pd.to_numeric"
        )
    numbers = as_array(column, "time", infinite=True)
    refuse_rows(rows, np.isinf(numbers), "time is infinite", "drop those rows")
    return pd.Index(numbers.astype(np.int64) if column.inferred_type == "integer" else numbers)
