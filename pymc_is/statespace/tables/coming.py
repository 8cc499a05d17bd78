"""The rows that a forecast adds to a long table, and the reading of their inputs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.core.checks import as_array, labels_of
from pymc_is.core.dates import as_dates
from pymc_is.core.matching import is_row_numbers, positions, share_labels


class Coming(NamedTuple):
    """A row for each step and unit, with the units running fastest."""

    steps: int
    units: pd.Index | None
    #: Each row's time, once it is known.
    times: pd.Index | None = None

    @property
    def unit_count(self) -> int:
        return 1 if self.units is None else len(self.units)

    def read(
        self, x: Any, name: str, columns: Sequence[pd.Index | None], row: Sequence[int]
    ) -> NDArray:
        """Return the coming rows of an input, given the labels and the shape of one row."""
        values = as_array(x, name, missing=True)
        ndim = max(values.ndim - len(row), 0)
        for axis, wanted in zip(range(ndim, values.ndim), columns, strict=False):
            found = positions(labels_of(x, axis), wanted, name, "its past", stems=True)
            if found is not None:
                values = values.take(found, axis)
        if values.ndim and values.shape[ndim:] != tuple(row):
            raise ValueError(f"{name} has shape {values.shape}, but its rows are {tuple(row)}")
        rows = as_array(values.reshape(-1, *values.shape[ndim:])[self.places(x, name, ndim)], name)
        # A single number fills a whole row.
        return np.broadcast_to(rows.T, (*row[::-1], len(rows))).T

    def places(self, x: Any, name: str, ndim: int) -> NDArray:
        """Return where each coming row is among the flattened first ``ndim`` axes of an input."""
        places, count = self._by_step_and_unit(x, name, ndim), self.unit_count
        fits_units = places.shape[1] in (1, count)
        if self.times is not None and len(places) > 1 and as_dates(labels_of(x)) is not None:
            found = positions(labels_of(x), self.times, name, "the forecast")
            if found is not None and fits_units:
                return places[found, np.arange(found.size) % places.shape[1]]
        if ndim > 2 or len(places) not in (1, self.steps) or not fits_units:
            by_unit = f", one for each of the {count:,} units, or (steps, units)" * (count > 1)
            raise ValueError(
                f"{name} has shape {np.shape(x)}: give it one row for all, or one for each of the "
                f"{self.steps} steps{by_unit}"
            )
        return np.broadcast_to(places, (self.steps, count)).ravel()

    def _by_step_and_unit(self, x: Any, name: str, ndim: int) -> NDArray:
        """Number an input's rows as (steps or 1, units or 1), with labelled units put in order."""
        shape, labels = np.shape(x)[:ndim], None
        places: NDArray = np.arange(np.prod(shape, dtype=int))
        if ndim > 1:
            places, labels = places.reshape(-1, shape[1]), labels_of(x, 1)
        elif ndim == 1 and self._is_by_unit(labels_of(x), name, shape[0]):
            places, labels = places[None, :], labels_of(x)
        else:
            places = places[:, None]
        found = None if self.units is None else positions(labels, self.units, name, "unit")
        return places if found is None else places[:, found]

    def _is_by_unit(self, labels: pd.Index | None, name: str, size: int) -> bool:
        if self.units is None or size == 1:
            return False
        if labels is not None and not is_row_numbers(labels):
            return share_labels(labels, self.units)
        if size == len(self.units) == self.steps:
            raise ValueError(
                f"{name} could be one value for each of the {size} steps, or for each unit: give "
                "it the shape [:, None] for steps, or [None, :] for units"
            )
        return size == len(self.units)
