"""The axes of the observations, and the labels that results get from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd
import pymc as pm
from numpy.typing import NDArray

from pymc_is.core.calendars import check_even_steps
from pymc_is.core.checks import is_tensor, labels_of
from pymc_is.core.matching import as_index


@dataclass(frozen=True)
class DataAxes:
    """What the axes of the observations mean, and their labels where they have any."""

    name: str
    #: The name of each axis after time, and its labels.
    axes: dict[str, pd.Index | None]
    rows: pd.Index | None
    is_vector: bool
    #: The names of the covariates.
    covariates: tuple[str, ...] = ()
    #: Whether the rows are one ``dt`` apart, whatever their dates.
    counts_rows: bool = False
    #: For observations in ``pm.Data``, the dims whose coordinates may change with them.
    dims: Sequence[str | None] = ()

    @classmethod
    def of(
        cls,
        name: str,
        observed: Any,
        shape: tuple[int, ...],
        size: int,
        dates: pd.Index | None,
        dims: Sequence[str],
        model: pm.Model,
    ) -> Self:
        names = ["path", "component"] if len(shape) == 3 else ["component" if size > 1 else "path"]
        labels = [labels_of(observed, axis) for axis in range(len(shape))]
        for axis, dim in enumerate(dims):
            if 0 < axis < len(shape):
                names[axis - 1] = dim
            # Labels kept for pm.Data would go stale at the next pm.set_data.
            if axis < len(shape) and model.coords.get(dim) and not is_tensor(observed):
                labels[axis] = as_index(model.coords[dim])
        rows = labels[0] if dates is None else dates
        own = (
            (dims or model.named_vars_to_dims.get(observed.name, ())) if is_tensor(observed) else ()
        )
        return cls(name, dict(zip(names, labels[1:], strict=False)), rows, size > 1, dims=own)

    def labelled_by(self, model: pm.Model) -> Self:
        """Return the axes with a model's present coordinates."""
        rows, *others = [as_index(model.coords.get(dim)) for dim in self.dims] or [None]
        if self.counts_rows:
            check_even_steps(rows, "observed")
        axes = self.axes | dict(zip(self.axes, others, strict=False))
        return replace(self, axes=axes, rows=rows if self.rows is None else self.rows)

    def states(self, observed: Any) -> Any:
        """Return an array or a tensor with axes (time, path, component)."""
        if observed.ndim == 2:
            return observed[:, None, :] if self.is_vector else observed[:, :, None]
        return observed[:, None, None] if observed.ndim == 1 else observed

    def columns(self, shape: tuple[int, ...]) -> dict[str, pd.Index]:
        """Return the labels of the axes after time, for states of this shape."""
        lengths = shape[2:] if self.is_vector and len(self.axes) == 1 else shape[1:]
        pairs = zip(self.axes.items(), lengths, strict=False)
        return {name: _labels(labels, n) for (name, labels), n in pairs}

    def label(self, shape: tuple[int, ...], rows: NDArray, paths: NDArray) -> list[Any]:
        """Name transitions by the row that they end at, after their path if there are several."""
        ends = _labels(self.rows, shape[0])[rows]
        if shape[1] == 1:
            return list(ends)
        return list(zip(next(iter(self.columns(shape).values()))[paths], ends, strict=True))

    def row_labels(self, length: int) -> pd.Index:
        """Return the labels of the rows."""
        return _labels(self.rows, length)


def _labels(labels: pd.Index | None, length: int) -> pd.Index:
    return labels if labels is not None and len(labels) == length else pd.RangeIndex(length)
