"""The labels of a term's times and series."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
import pymc as pm

from pymc_is.core.calendars import check_even_steps
from pymc_is.core.matching import as_index


@dataclass(frozen=True)
class Labels:
    """The data's own labels, or else the model's present coordinates, which follow ``set_data``."""

    name: str
    own: Sequence[pd.Index | None]
    model: pm.Model
    dims: Sequence[str | None]
    #: Whether each row is one step, so that no period may be absent.
    counts_rows: bool = True

    def check_coordinates(self) -> None:
        """Check dates that ``pm.set_data`` may have changed since the term was built."""
        if self.own[0] is None and self.dims and self.counts_rows:
            check_even_steps(as_index(self.model.coords.get(self.dims[0])), "observed")

    def times(self, length: int) -> pd.Index:
        """Return the labels of the rows."""
        return self.axis(0, length)

    def series(self, count: int) -> pd.Index:
        """Return the labels of the columns."""
        return self.axis(1, count)

    def axis(self, axis: int, size: int) -> pd.Index:
        """Return the labels of any axis."""
        dim = self.dims[axis] if axis < len(self.dims) else None
        for labels in (self.own[axis], self.model.coords.get(dim)):
            if (index := as_index(labels)) is not None and len(index) == size:
                return index if index.nlevels > 1 else index.rename(None)
        return pd.RangeIndex(size)
