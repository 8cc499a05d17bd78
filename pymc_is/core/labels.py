"""The labels of a term's observations, and the alignment of its other inputs with them.

Data are reordered to match. A model's own tensors cannot be, so their labels are only checked:
those of the ``dims`` of a variable, and of any pandas object inside an expression.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import is_tensor, labels_of
from pymc_is.core.dates import as_dates, check_time_order
from pymc_is.core.matching import (
    as_index,
    check_same_order,
    is_row_numbers,
    positions,
    share_labels,
)
from pymc_is.core.ordinary import outermost
from pymc_is.native.graphs.label_tracing import Labelled, labels_in


class Axis:
    """One axis of the observations. ``source`` says in messages where its labels came from.

    Rows that are times must be in order, and columns may differ in a prefix such as "cases_".
    """

    def __init__(self, labels: Any, source: str = "observed", *, kind: str = "units") -> None:
        self.labels, self.source, self.kind = as_index(labels), source, kind
        # Inputs that were taken by position must still agree with each other.
        self._others: list[tuple[str, pd.Index]] = []

    def order(self, own: pd.Index | None, name: str) -> NDArray[np.intp] | None:
        """Return the entries of an input to take, or None for all of them as they are."""
        found = positions(own, self.labels, name, self.source, stems=self.kind == "columns")
        if found is None and own is not None:
            self._compare_with_others(own, name)
        return found

    def check(self, own: pd.Index | None, name: str) -> None:
        """Refuse the labels of an input that cannot be reordered, if they say that it should be."""
        check_same_order(own, self.labels, name, self.source)
        if own is not None:
            self._compare_with_others(own, name)

    def check_tensor(self, x: TensorVariable, k: int, name: str, model: pm.Model) -> None:
        """Check the labels that reach axis k of an expression, and any that may reach it."""
        for labels, axis, coordinates in _labels_in(x, model) if x.type.shape[k] != 1 else ():
            what = f"{coordinates or 'a pandas object'} in {name}"
            if axis == k:
                self.check(labels, what)
            elif axis is None:
                self._check_untraced(labels, what)

    def holds_some(self, own: pd.Index | None) -> bool:
        """Tell whether any of an input's labels are this axis's, row numbers aside."""
        if own is None or self.labels is None or any(map(is_row_numbers, (own, self.labels))):
            return False
        is_alike = (own.inferred_type == "integer") == (self.labels.inferred_type == "integer")
        return is_alike and share_labels(own, self.labels, stems=self.kind == "columns")

    def _check_untraced(self, own: pd.Index, name: str) -> None:
        """Refuse labels that could lie along this axis, unless they are the same as its own."""
        check_same_order(own, self.labels, name, self.source)
        if self.labels is not None and len(own) > len(self.labels) and self.holds_some(own):
            raise ValueError(
                f"{name} has more labels than {self.source}, and the expression hides which it "
                "takes: select them with .loc, or pass .to_numpy() to match by position"
            )
        if self.kind == "times" and (dates := as_dates(own)) is not None:
            check_time_order(dates.unique(), name)

    def _compare_with_others(self, own: pd.Index, name: str) -> None:
        if is_row_numbers(own) or (self.labels is not None and own.equals(self.labels)):
            return
        if self.kind == "times" and as_dates(own) is not None:
            check_time_order(own, name)
        for other, labels in self._others:
            check_same_order(own, labels, name, other)
        self._others.append((name, own))


class Axes:
    """All the axes of the observations, labelled by the data or else by the model's coordinates."""

    def __init__(
        self,
        observed: Any,
        shape: Sequence[int],
        model: pm.Model,
        dims: Any = None,
        *,
        rows: str = "times",
    ) -> None:
        self.model, self.shape = model, tuple(shape)
        #: The ``pm.Data`` behind the observations, which has more rows if they are ``y[1:]``.
        read = ancestors([observed]) if is_tensor(observed) else ()
        self.data = {*read} & {*outermost(model).data_vars}
        dims = [dims] if isinstance(dims, str) else list(dims or ())
        self._dims = observed.dims if hasattr(observed, "indexes") else tuple(dims)
        self._axes: list[Axis] = []
        for k in range(max(len(shape), 3)):
            own = self.labels_of(observed, k) if k < len(shape) else None
            named = as_index(model.coords.get(dims[k])) if k < len(dims) else None
            if named is not None:
                check_same_order(own, named, "observed", f"coords[{dims[k]!r}]")
                own = named if own is None or is_row_numbers(own) else own
            self._axes.append(Axis(own, kind="columns" if k else rows))
        down, across = (as_dates(axis.labels) for axis in self._axes[:2])
        if rows == "times" and down is None and across is not None and len(across) > shape[0]:
            raise ValueError("observed has its dates along its columns: transpose it")

    def __getitem__(self, k: int) -> Axis:
        return self._axes[k]

    def labels_of(self, x: Any, axis: int) -> pd.Index | None:
        """Return the labels along an axis of data, or those that a tensor is known to have."""
        return tensor_labels(x, axis, self.model) if is_tensor(x) else labels_of(x, axis)

    def take(self, values: NDArray, x: Any, name: str, along: Sequence[int | None]) -> NDArray:
        """Return the values of the input ``x`` in the order of the observations, or check a tensor.

        ``along`` gives for each of its axes the axis of the observations, or None if there is none.
        """
        if not is_tensor(x):
            return self._reorder(values, x, name, along)
        self.check(x, name, along)
        return values

    def _reorder(self, values: NDArray, x: Any, name: str, along: Sequence[int | None]) -> NDArray:
        if is_tensor(x):
            self._check_dims(getattr(x.tag, "dims", None), name, along)
        elif hasattr(x, "indexes"):
            self._check_dims(x.dims, name, along)
        for k, axis in enumerate(along[: values.ndim]):
            # A single column serves all the series, whatever it is called.
            if axis is None or values.shape[k] == 1:
                continue
            if (found := self[axis].order(self.labels_of(x, k), name)) is not None:
                values = values.take(found, k)
        return values

    def align(self, x: TensorVariable, name: str, along: Sequence[int | None]) -> TensorVariable:
        """Do the same for a tensor: reorder a constant from `as_tensor`, and check any other."""
        if not isinstance(x, Constant):
            self.check(x, name, along)
            return x
        if (values := self._reorder(x.data, x, name, along)) is x.data:
            return x
        aligned = pt.constant(values, x.name, dtype=x.dtype)
        axes = [*along, *[None] * x.ndim][: x.ndim]
        aligned.tag.labels = tuple(
            self.labels_of(x, k) if axis is None or values.shape[k] == 1 else self[axis].labels
            for k, axis in enumerate(axes)
        )
        return aligned

    def trim(self, x: TensorVariable, name: str, count: int) -> TensorVariable:
        """Align those of a constant's first ``count`` axes whose labels say where they lie.

        Only then can an input with labels to spare be read by its shape.
        """
        if not isinstance(x, Constant):
            return x
        along: list[int | None] = []
        for k in range(count):
            own = self.labels_of(x, k)
            along.append(next((j for j in range(k, 3) if self[j].holds_some(own)), None))
        return self.align(x, name, along)

    def along(self, x: TensorVariable, shape: Sequence[int], columns: int) -> Sequence[int | None]:
        """Say along which axes an input lies that broadcasts against (time, columns)."""
        if len(shape) != 1:
            return (0, 1 if columns > 1 else None)
        is_timed = shape[0] == self.shape[0] or as_dates(self.labels_of(x, 0)) is not None
        return (1,) if columns > 1 and (shape[0] == columns or not is_timed) else (0,)

    def check(self, x: TensorVariable, name: str, along: Sequence[int | None]) -> None:
        """Refuse a tensor whose labels disagree with those of the observations."""
        self._check_dims(getattr(x.tag, "dims", None), name, along)
        for k, axis in enumerate(along[: x.ndim]):
            if axis is not None:
                self[axis].check_tensor(x, k, name, self.model)

    def named(self, x: TensorVariable) -> list[int | None]:
        """Say for each axis of a tensor which of the observations' dimensions it is named for."""
        return [self._place(dim) for dim in getattr(x.tag, "dims", None) or [None] * x.ndim]

    def _place(self, dim: Any) -> int | None:
        is_named = dim is not None and not str(dim).startswith("dim_")
        return self._dims.index(dim) if is_named and dim in self._dims else None

    def _check_dims(self, dims: Any, name: str, along: Sequence[int | None]) -> None:
        """Refuse an xarray input that has a dimension of the observations in another's place."""
        for k, place in enumerate(map(self._place, dims or ())):
            if place is not None and (place != along[k] if k < len(along) else place in along):
                raise ValueError(
                    f"{name} has the dimensions {tuple(dims)}, and observed has {self._dims}: "
                    "give it those of observed, in that order, with .transpose or .broadcast_like"
                )


def in_model_order(value: Any, name: str, model: pm.Model) -> Any:
    """Return a labelled value of a model's variable in the order of its dims and coordinates.

    Any other dimensions, such as those of draws, come first.
    """
    dims = model.named_vars_to_dims.get(name, ())
    if hasattr(value, "indexes") and set(dims) <= set(value.dims):
        value = value.transpose(..., *dims)
    if not (isinstance(value, pd.Series | pd.DataFrame) or hasattr(value, "indexes")):
        return value
    array = np.asarray(value)
    for k, dim in zip(range(array.ndim)[::-1], dims[::-1], strict=False):
        own, wanted = labels_of(value, k), as_index(model.coords.get(dim))
        if own is not None and wanted is not None and share_labels(own, wanted):
            found = positions(own, wanted, f"the value of {name!r}", f"coords[{dim!r}]")
            array = array if found is None else array.take(found, k)
    return array


def tensor_labels(tensor: TensorVariable, axis: int, model: pm.Model) -> pd.Index | None:
    """Return the labels that an axis of an expression is known to have."""
    found = (x.labels for x in _labels_in(tensor, model) if x.axis == axis)
    return next((labels for labels in found if len(labels) > 1), None)


def _labels_in(tensor: TensorVariable, model: pm.Model) -> list[Labelled]:
    def coordinates(x: Variable) -> list[Labelled]:
        return [
            Labelled(labels, k, f"{x.name!r} (by coords[{dim!r}])")
            for k, dim in enumerate(model.named_vars_to_dims.get(x.name, ()))
            if (labels := as_index(model.coords.get(dim))) is not None
        ]

    return labels_in(tensor, coordinates)
