"""A list of points to solve: what is left, how to cut it up, and what to do with each outcome."""

from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, NoReturn, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pymc_is.reweighting.bank.worker import Chunk, Outcome, ResultShape

if TYPE_CHECKING:
    from pymc_is.reweighting.bank.bank import Bank

#: Takes the numbers of some solves, their values (solves, width), and the layout.
Keep: TypeAlias = Callable[[NDArray, NDArray, ResultShape], None]

# Seconds of work in a chunk: long beside the cost of sending it, and short enough to lose.
_CHUNK_SECONDS = 0.25
# Values in a chunk or a default batch.
_CHUNK_VALUES = 2**21
_LARGEST_BATCH = 256


class SolveError(ValueError, RuntimeError):
    """A solve failed. ``bank`` has those that finished, and ``draw`` and ``u`` say where."""

    bank: "Bank | None" = None
    draw: int | None = None
    u: NDArray | None = None


class Job:
    """The solves of draws (count, d) or (units, count, d), numbered in C order.

    With ``settings`` the draws have one more axis in front, along which the keywords differ.

    Batches depend only on the numbers of draws and values. A vectorised solver therefore sees the
    same ones whatever the workers, and after a restart. The first solve is a batch by itself: it
    shows the size of a result.
    """

    def __init__(
        self,
        draws: NDArray,
        wanted: NDArray[np.bool_],
        layout: ResultShape | None,
        keep: Keep,
        batch_size: int | None,
        settings: bool = False,
    ) -> None:
        self.points, self.count = draws.reshape(-1, draws.shape[-1]), draws.shape[-2]
        self.own, self.layout = draws.ndim == 3 + settings, layout
        self._settings, self._each = settings, len(self.points) // (len(draws) if settings else 1)
        self._keep, self._batch_size = keep, batch_size
        if layout is not None and not settings:
            batches = self._batches(np.arange(wanted.size))
            wanted = np.isin(batches, batches[wanted])
        numbers = np.flatnonzero(wanted)
        self._queue, self.left = deque([numbers]), numbers.size
        #: Seconds a solve, lately.
        self.pace = np.inf
        self._reach = 1

    def take(self, workers: int = 1) -> NDArray:
        """Remove the numbers of the next chunk from the queue. Chunks shrink toward the end."""
        numbers = self._queue.popleft()
        size = 1
        if self.layout is not None:
            limits = _CHUNK_SECONDS / self.pace, _CHUNK_VALUES / self.layout.width, self._reach
            size = max(int(min(*limits, self.left / (2 * workers - 1), numbers.size)), 1)
            end = self._batches(numbers[size - 1]) * self._batch
            size = int(np.searchsorted(numbers, end, side="right"))
        self.left -= numbers.size
        self.put_back(numbers[size:])
        return numbers[:size]

    def put_back(self, numbers: NDArray) -> None:
        """Return solves to the front of the queue."""
        if numbers.size:
            self._queue.appendleft(numbers)
            self.left += numbers.size

    def chunk(self, numbers: NDArray) -> Chunk:
        """Return what a worker needs for these solves."""
        settings, within = np.divmod(numbers, self._each)
        changes = np.diff([self._batches(numbers), settings], prepend=-1, append=-1)
        cuts = np.flatnonzero(changes.any(axis=0)).tolist()
        owners = within // self.count if self.own else None
        return Chunk(
            self.points[numbers], owners, cuts, self.layout, settings if self._settings else None
        )

    def settle(self, numbers: NDArray, outcome: Outcome) -> None:
        """Keep what was solved, queue the rest, and raise what stopped the worker."""
        done = len(outcome.values)
        if done and outcome.layout is not None:
            self.layout = outcome.layout
            self._keep(numbers[:done], outcome.values, outcome.layout)
            self.pace, self._reach = max(outcome.seconds, 1e-9) / done, max(self._reach, 4 * done)
        self.put_back(numbers[done:])
        if outcome.interrupted:
            raise KeyboardInterrupt
        if (failure := outcome.failure) is not None:
            trace = "" if failure.cause else failure.trace
            self.fail(numbers[failure.position], failure.message, failure.cause, trace)

    def fail(
        self, number: int, message: str, cause: BaseException | None, trace: str = ""
    ) -> NoReturn:
        """Raise an error that names a draw."""
        unit, draw = divmod(int(number) % self._each, self.count)
        point = self.points[number]
        place = f"draw {draw}" + (f" of unit {unit}" if self.own else "")
        shown = np.array2string(point, separator=", ", threshold=20, max_line_width=10**4)
        error = SolveError(f"at {place} (u = {shown}), loglik {message}")
        error.draw, error.u = draw, point.copy()
        if trace:
            error.add_note(f"On the worker:\n{trace}")
        raise error from cause

    @property
    def _batch(self) -> int:
        if self._batch_size is not None or self.layout is None:
            return self._batch_size or 1
        size = len(self.points) // (4 if self._settings else 32)
        return max(min(size, _CHUNK_VALUES // self.layout.width, _LARGEST_BATCH), 1)

    def _batches(self, numbers: NDArray) -> NDArray:
        return -(-numbers // self._batch)
