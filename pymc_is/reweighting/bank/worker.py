"""What runs on a worker. It imports little more than NumPy, so that workers start quickly."""

import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

# A chunk that takes this many seconds reports what it has, so that a crash loses little.
_LONGEST = 1.0


class ResultShape(NamedTuple):
    """The shape of what is kept of one solve, and the labels of the solver's first axis."""

    shape: tuple[int, ...]
    labels: Any

    @property
    def width(self) -> int:
        return int(np.prod(self.shape))


class Chunk(NamedTuple):
    """Points for one worker. ``owners`` are their units, and ``cuts`` delimit the batches.

    ``settings`` says which of the task's settings each point is to be solved at.
    """

    points: NDArray
    owners: NDArray | None
    cuts: list[int]
    layout: ResultShape | None
    settings: NDArray | None = None


@dataclass(frozen=True)
class Failure:
    """What went wrong, and where in its chunk."""

    position: int
    message: str
    trace: str = ""
    cause: BaseException | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # An exception of the user's may not survive pickling.
        return Failure, (self.position, self.message, self.trace)


class Outcome(NamedTuple):
    """The values of a chunk's first points, one row each, and why it stopped if it failed."""

    values: NDArray
    layout: ResultShape | None
    seconds: float
    failure: Failure | None
    interrupted: bool


class _Unusable(Exception):
    """A result that cannot be kept. Its arguments are a message and the row of the batch."""


@dataclass(frozen=True, eq=False)
class Task:
    """The user's function and how to call it."""

    function: Callable[..., Any]
    vectorized: bool
    takes_unit: bool
    units: int | None
    #: Values for its keywords.
    settings: Sequence[Mapping[str, Any]] = ()

    @cached_property
    def libraries(self) -> ThreadpoolController:
        return ThreadpoolController()

    def __getstate__(self) -> dict[str, Any]:
        # A controller belongs to the process that made it.
        return {name: value for name, value in vars(self).items() if name != "libraries"}

    def solve(self, chunk: Chunk) -> Outcome:
        """Solve batch after batch, until the chunk is done, fails or has run for long enough."""
        layout, parts, failure, interrupted = chunk.layout, [], None, False
        # One thread everywhere, since a matrix product's last digits depend on their number.
        with self.libraries.limit(limits=1):
            began = time.perf_counter()
            for start, stop in zip(chunk.cuts, chunk.cuts[1:], strict=False):
                try:
                    values, layout = self._batch(chunk, start, stop, layout)
                    parts.append(values)
                except _Unusable as error:
                    failure = Failure(start + error.args[1], error.args[0])
                except Exception as error:
                    message, trace = f"raised {error!r}", traceback.format_exc()
                    failure = Failure(self._culprit(chunk, start, stop), message, trace, error)
                except KeyboardInterrupt:
                    interrupted = True
                if failure or interrupted or time.perf_counter() - began > _LONGEST:
                    break
        values = np.concatenate(parts) if parts else np.empty((0, 0))
        return Outcome(values, layout, time.perf_counter() - began, failure, interrupted)

    def _call(self, chunk: Chunk, start: int, stop: int) -> Any:
        at = slice(start, stop) if self.vectorized else start
        setting = {} if chunk.settings is None else self.settings[chunk.settings[start]]
        keywords = {key: copy(value) for key, value in setting.items()}
        if chunk.owners is not None and self.takes_unit:
            keywords["unit"] = chunk.owners[at] if self.vectorized else int(chunk.owners[at])
        return self.function(chunk.points[at].copy(), **keywords)

    def _batch(
        self, chunk: Chunk, start: int, stop: int, layout: ResultShape | None
    ) -> tuple[NDArray, ResultShape]:
        values, labels = _numbers(self._call(chunk, start, stop), int(self.vectorized))
        count, given = stop - start, values.shape
        if not self.vectorized:
            values = values[None]
        elif given[:1] != (count,):
            raise _Unusable(f"returned shape {given} for {count} draw(s): give a row for each", 0)
        if values.ndim > 2 and values.shape[-1] == 1:
            values = values[..., 0]
        if chunk.owners is not None and (self.takes_unit or values.shape[1:] in ((), (1,))):
            values, labels = values[:, 0] if values.shape[1:] == (1,) else values, None
        elif self.units is not None and values.shape[1:2] != (self.units,):
            mend = "" if chunk.owners is None else ", or take unit= and return that unit's alone"
            wanted = f"give an entry for each of the {self.units:,} units{mend}"
            raise _Unusable(f"returned shape {given}: {wanted}", 0)
        elif chunk.owners is not None:
            values = values[np.arange(count), chunk.owners[start:stop]]
        elif values.ndim == 1:
            values = values[:, None]
        layout = layout or ResultShape(values.shape[1:], labels)
        if values.shape[1:] != layout.shape or not values.size:
            wanted = f"each draw must give {layout.shape}" if values.size else "it is empty"
            raise _Unusable(f"returned shape {given}, but {wanted}", 0)
        if labels is not None and layout.labels is not None and not labels.equals(layout.labels):
            raise _Unusable("labelled its units differently: keep the same units in one order", 0)
        values = values.reshape(count, -1)
        if not values.max() < np.inf:
            row, entry = map(int, np.argwhere(~(values < np.inf))[0])
            what = "NaN" if np.isnan(values[row, entry]) else "+inf"
            named = labels is not None and chunk.owners is None and len(layout.shape) == 1
            where = f"for unit {labels[entry]}" if named else f"in entry {entry}"
            raise _Unusable(f"returned {what} {where}: use -inf for a zero likelihood", row)
        return values, layout

    def _culprit(self, chunk: Chunk, start: int, stop: int) -> int:
        """Halve a batch that raised, down to one draw."""
        while stop - start > 1:
            middle = (start + stop) // 2
            try:
                self._call(chunk, start, middle)
                start = middle
            except Exception:
                stop = middle
        return start


def _numbers(result: Any, unit_axis: int) -> tuple[NDArray, Any]:
    """Return a copy of a result, which may be a buffer that the solver reuses, and its labels."""
    if isinstance(result, float) or (type(result) is np.ndarray and result.dtype.kind in "biuf"):
        return np.array(result, dtype=np.float64), None
    from pymc_is.core.checks import as_array, labels_of

    try:
        values = as_array(result, "a result that", missing=True, infinite=True)
    except (TypeError, ValueError) as error:
        raise _Unusable(f"returned {error}", 0) from None
    return values, labels_of(result, unit_axis)
