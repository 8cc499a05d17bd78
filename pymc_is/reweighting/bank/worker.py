"""Solving one batch on a worker. It imports only NumPy, so that workers start quickly."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class SolveError(ValueError, RuntimeError):
    """A solve failed. ``bank`` has those that finished, and ``draw`` and ``u`` say where."""

    bank: Any = None
    draw: int | None = None
    u: NDArray | None = None


class ResultShape(NamedTuple):
    """The shape of what is kept of one solve, and the labels of the solver's first axis."""

    shape: tuple[int, ...]
    labels: Any
    #: The labels, or None, of each axis of a labelled result. They are not saved.
    axes: tuple[Any, ...] = ()

    @property
    def width(self) -> int:
        return int(np.prod(self.shape))


class Batch(NamedTuple):
    """The solves of one call: their numbers and points, and the layout that they must have."""

    numbers: NDArray
    points: NDArray
    layout: ResultShape | None


@dataclass(frozen=True)
class Batches:
    """Solves, cut into batches at the positions ``cuts``. A slice is small to send to a worker."""

    numbers: NDArray
    points: NDArray
    cuts: NDArray
    layout: ResultShape | None

    def __len__(self) -> int:
        return len(self.cuts) - 1

    def __getitem__(self, part: slice) -> "Batches":
        cuts = self.cuts[part.start : part.stop + 1]
        rows = slice(cuts[0], cuts[-1])
        return Batches(self.numbers[rows], self.points[rows], cuts - cuts[0], self.layout)

    def __iter__(self) -> Iterator[Batch]:
        for start, stop in pairwise(self.cuts.tolist()):
            yield Batch(self.numbers[start:stop], self.points[start:stop], self.layout)


class _Unusable(Exception):
    """A result that cannot be kept. Its arguments are a message and the row of the batch."""


@dataclass(frozen=True, eq=False)
class Task:
    """The user's function and how to call it.

    Solves are numbered in C order over ``shape``, which is (settings, units, draws) if each unit
    has its ``own`` draws, and else (settings, 1, draws).
    """

    function: Callable[..., Any]
    vectorized: bool
    takes_unit: bool
    units: int | None
    #: Values for its keywords.
    settings: Sequence[Mapping[str, Any]]
    shape: tuple[int, ...]
    own: bool

    def __call__(self, batch: Batch) -> tuple[NDArray, ResultShape]:
        """Return a row of values for each solve of a batch, and their layout."""
        try:
            return self._checked(batch, self._call(batch, 0, len(batch.numbers)))
        except _Unusable as error:
            raise self.error(batch, error.args[1], error.args[0]) from None
        except Exception as error:
            row, cause = self._culprit(batch, error)
            raise self.error(batch, row, f"raised {cause!r}") from cause

    def error(self, batch: Batch, row: int, message: str) -> SolveError:
        """Return an error that names a draw."""
        _, unit, draw = map(int, np.unravel_index(batch.numbers[row], self.shape))
        place = f"draw {draw}" + (f" of unit {unit}" if self.own else "")
        shown = np.array2string(batch.points[row], 10**4, separator=", ", threshold=20)
        error = SolveError(f"at {place} (u = {shown}), loglik {message}")
        error.draw, error.u = draw, batch.points[row].copy()
        return error

    def _units_of(self, numbers: NDArray) -> NDArray:
        return numbers // self.shape[2] % self.shape[1]

    def _call(self, batch: Batch, start: int, stop: int) -> Any:
        at = slice(start, stop) if self.vectorized else start
        setting = self.settings[batch.numbers.item(0) // (self.shape[1] * self.shape[2])]
        keywords = {key: copy(value) for key, value in setting.items()}
        if self.own and self.takes_unit:
            units = self._units_of(batch.numbers[at])
            keywords["unit"] = units if self.vectorized else int(units)
        return self.function(batch.points[at].copy(), **keywords)

    def _checked(self, batch: Batch, result: Any) -> tuple[NDArray, ResultShape]:
        values, axes = _numbers(result, int(self.vectorized))
        count, given = len(batch.numbers), values.shape
        if self.vectorized and given[:1] != (count,):
            raise _Unusable(f"returned shape {given} for {count} draw(s): give a row for each", 0)
        values, labels = self._kept(batch, values, axes[0] if axes else None)
        layout = batch.layout or ResultShape(values.shape[1:], labels, axes)
        if values.shape[1:] != layout.shape or not values.size:
            wanted = f"each draw must give {layout.shape}" if values.size else "it is empty"
            raise _Unusable(f"returned shape {given}, but {wanted}", 0)
        if labels is not None and layout.labels is not None and not labels.equals(layout.labels):
            raise _Unusable("labelled its units differently: keep the same units in one order", 0)
        values = values.reshape(count, -1)
        if not values.max() < np.inf:
            raise _gap(values, None if self.own or len(layout.shape) != 1 else labels)
        return values, layout

    def _kept(self, batch: Batch, result: NDArray, labels: Any) -> tuple[NDArray, Any]:
        """Return what is kept of each solve, along a first axis, and the labels of the units."""
        values = result if self.vectorized else result[None]
        if values.ndim > 2 and values.shape[-1] == 1:
            values = values[..., 0]
        if self.own and (self.takes_unit or values.shape[1:] in ((), (1,))):
            return values[:, 0] if values.shape[1:] == (1,) else values, None
        if self.units is not None and values.shape[1:2] != (self.units,):
            mend = ", or take unit= and return that unit's alone" if self.own else ""
            wanted = f"give an entry for each of the {self.units:,} units{mend}"
            raise _Unusable(f"returned shape {result.shape}: {wanted}", 0)
        if self.own:
            return values[np.arange(len(values)), self._units_of(batch.numbers)], labels
        return values[:, None] if values.ndim == 1 else values, labels

    def _culprit(self, batch: Batch, error: Exception) -> tuple[int, Exception]:
        """Halve a batch that raised, down to one draw. Return its row and its error."""
        start, stop = 0, len(batch.numbers)
        while stop - start > 1:
            middle = (start + stop) // 2
            try:
                self._call(batch, start, middle)
                start = middle
            except Exception as again:
                stop, error = middle, again
        return start, error


def _gap(values: NDArray, labels: Any) -> _Unusable:
    """Name the first NaN or +inf among a batch's rows."""
    row, entry = map(int, np.argwhere(~(values < np.inf))[0])
    what = "NaN" if np.isnan(values[row, entry]) else "+inf"
    where = f"in entry {entry}" if labels is None else f"for unit {labels[entry]}"
    return _Unusable(f"returned {what} {where}: use -inf for a zero likelihood", row)


def _numbers(result: Any, first_axis: int) -> tuple[NDArray, tuple[Any, ...]]:
    """Return a copy of a result, which may be a buffer that the solver reuses, and its labels."""
    if isinstance(result, float) or (type(result) is np.ndarray and result.dtype.kind in "biuf"):
        return np.array(result, dtype=np.float64), ()
    from pymc_is.core.checks import as_array, labels_of

    try:
        values = as_array(result, "a result that", missing=True, infinite=True)
    except (TypeError, ValueError) as error:
        raise _Unusable(f"returned {error}", 0) from None
    return values, tuple(labels_of(result, k) for k in range(first_axis, values.ndim))
