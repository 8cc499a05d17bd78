"""Calling an expensive function on many items: here, on all cores, or on an executor.

Each result is handed over as soon as it comes back. When a call raises, the items before it are
still finished, and so are the calls under way; then the first error in the order of the items is
raised. Ctrl-C starts nothing more and waits for the calls under way. A second Ctrl-C ends the wait.
Any other signal whose handler raises does the same, but waits only a moment.
"""

import heapq
import math
import sys
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import nullcontext
from typing import Any, NamedTuple, Self, TypeAlias

from pymc_is.core.errors import warn
from pymc_is.running.blas import one_thread
from pymc_is.running.executors import LocalPool, Pool, ThreadPool, as_pool
from pymc_is.running.interrupts import Interrupts
from pymc_is.running.worker import Function, Outcome, call_each

#: Takes the position of an item, and the results of it and of those that follow it.
Keep: TypeAlias = Callable[[int, list[Any]], None]
#: Takes the position of an item that was lost with its worker, and the executor's error.
Explain: TypeAlias = Callable[[int, BaseException], BaseException]

# Seconds of remaining work that repay starting processes.
_WORTH_WORKERS = 3.0
# Calls quicker than this go on here while the workers start.
_QUICK = 0.5
_MOST_DEATHS = 3
# Seconds for which calls under way are awaited in silence.
_PATIENCE = 1.0
# Errors that stop all the work take a position before every item.
_INTERRUPT, _BREAKDOWN = -2, -1


class Chunk(NamedTuple):
    """The positions of some items that go to one worker together."""

    start: int
    stop: int


class Queue:
    """The items that are left, the pace of those that are done, and the first error."""

    def __init__(self, items: Any, keep: Keep, most: float) -> None:
        self.items, self._keep, self._most = items, keep, most
        self._chunks, self._reach = [Chunk(0, len(items))], 1
        #: Seconds an item, lately.
        self.pace = math.inf
        #: Items are wanted up to this position, which is that of the error if there is one.
        self.end = len(items)
        self.error: BaseException | None = None

    @property
    def left(self) -> int:
        return sum(max(min(stop, self.end) - start, 0) for start, stop in self._chunks)

    def take(self, seconds: float, workers: int = 1) -> Chunk:
        """Remove the next chunk. Chunks start small, and shrink again toward the end."""
        size = min(seconds / self.pace, self._most, self._reach, self.left / (2 * workers - 1))
        start, stop = heapq.heappop(self._chunks)
        cut = min(start + max(int(size), 1), stop)
        self.put_back(Chunk(cut, stop))
        return Chunk(start, cut)

    def put_back(self, chunk: Chunk) -> None:
        if chunk.start < chunk.stop:
            heapq.heappush(self._chunks, chunk)

    def settle(self, chunk: Chunk, outcome: Outcome) -> None:
        """Keep what was finished, queue the rest, and note what stopped the worker."""
        if done := len(outcome.results):
            self.pace, self._reach = max(outcome.seconds, 1e-9) / done, max(self._reach, 4 * done)
            try:
                self._keep(chunk.start, outcome.results)
            except Exception as error:
                self.fail(_BREAKDOWN, error)
        self.put_back(Chunk(chunk.start + done, chunk.stop))
        if outcome.error is not None:
            is_failure = isinstance(outcome.error, Exception)
            self.fail(chunk.start + done if is_failure else _INTERRUPT, outcome.error)

    def fail(self, position: int, error: BaseException) -> None:
        if position < self.end:
            self.end, self.error = position, error


class Runner:
    """A function with its workers, which last for the length of a block.

    With ``cores=None``, processes start once the work left is seen to be worth them. Each call gets
    one BLAS thread, unless it is made in this thread and ``limit_threads`` is false.
    """

    def __init__(
        self,
        function: Function,
        *,
        cores: int | None = 1,
        executor: Any = None,
        limit_threads: bool = True,
    ) -> None:
        self._function, self._cores, self._has_run = function, cores, False
        self._limit: Callable[[], Any] = one_thread if limit_threads else nullcontext
        self._pool: Pool | None = None
        self._out: dict[Future, Chunk] = {}
        # How many of the next chunks are to carry the function with them.
        self._to_tell = 1
        if executor is not None:
            self._pool = as_pool(executor, function)
        elif cores is not None and cores > 1:
            self._pool = LocalPool(cores, function)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        if self._pool is not None:
            self._pool.close(self._out)

    def run(
        self, items: Any, keep: Keep, *, most: float = math.inf, explain: Explain | None = None
    ) -> None:
        """Call the function on each item of a sequence that can be sliced.

        ``keep`` gets the results in any order, at most ``most`` at a time. Ctrl-C never stops it.
        ``explain`` makes the error to raise for a lost item, which by default is the executor's.
        """
        queue, pool = Queue(items, keep, most), self._pool
        # If the user's code has set OpenBLAS's limit, no other thread is allowed to change it.
        limit = self._limit if pool is None else one_thread if pool.may_be_here else nullcontext
        with Interrupts() as interrupts, limit():
            if pool is None and self._cores is None:
                self._start_if_worthwhile(queue, interrupts)
            if self._pool is not None:
                self._spread(queue, self._pool, interrupts, explain or (lambda _, error: error))
            while queue.left:
                self._step(queue, interrupts)
            if queue.error is not None:
                raise queue.error

    def _step(self, queue: Queue, interrupts: Interrupts) -> None:
        """Run one chunk in this thread."""
        chunk = queue.take(seconds := ThreadPool.chunk_seconds)
        with self._limit():
            outcome = call_each(self._function, queue.items[slice(*chunk)], seconds, interrupts)
        queue.settle(chunk, outcome)
        self._has_run = True

    def _start_if_worthwhile(self, queue: Queue, interrupts: Interrupts) -> None:
        """Run items here, and start processes if those that are left would take seconds."""
        import joblib

        # The first call may be compiling, so it says nothing about the pace.
        if queue.left and not self._has_run:
            self._step(queue, interrupts)
        began = time.perf_counter()
        while queue.left and (
            time.perf_counter() - began < 0.1 or queue.pace * queue.left < _WORTH_WORKERS
        ):
            self._step(queue, interrupts)
        # The user's own backend might count the workers of a cluster.
        with joblib.parallel_config("loky"):
            cores = min(joblib.effective_n_jobs(-1), queue.left) if queue.left > 1 else 1
        if cores < 2:
            return
        try:
            self._pool = LocalPool(cores, self._function)
        except TypeError as error:
            return self._stay_here(error.__cause__)
        ready = self._pool.submit([], with_function=True)
        self._out[ready] = Chunk(0, 0)
        while queue.left and not ready.done() and not interrupts.raised:
            if queue.pace < _QUICK:
                self._step(queue, interrupts)
            else:
                wait([ready], timeout=0.1)
        if not ready.done() or ready.exception() is not None:
            self._pool.close(self._out)
            if queue.left and not interrupts.raised:
                self._stay_here(ready.exception())
            self._pool = None
        self._out.clear()

    def _stay_here(self, error: BaseException | None) -> None:
        self._cores = 1
        warn(
            f"loglik cannot be sent to other processes ({error!r}), so it runs on one core: "
            "pass cores=1 if that is meant",
            UserWarning,
        )

    def _spread(self, queue: Queue, pool: Pool, interrupts: Interrupts, explain: Explain) -> None:
        """Keep the workers busy until nothing is left, or until an error or a signal stops them."""
        deaths, deadline, has_told = Counter[int](), math.inf, False
        while self._out or queue.left:
            if interrupts.raised:
                queue.fail(_INTERRUPT, interrupts.raised[0])
            self._send(queue, pool)
            # The time-out lets a signal be seen, and a cluster that has grown be given more.
            wait(self._out, timeout=0.1, return_when=FIRST_COMPLETED)
            if lost := self._collect(queue):
                _recover(queue, pool, lost, deaths, explain)
            if queue.error is not None:
                deadline = min(deadline, time.monotonic() + _PATIENCE)
            is_late = time.monotonic() > deadline
            # Nobody is there to repeat a time-out or a request to terminate.
            is_unattended = not all(isinstance(x, KeyboardInterrupt) for x in interrupts.raised)
            if is_late if is_unattended else len(interrupts.raised) > 1:
                return queue.fail(_INTERRUPT, interrupts.raised[0])
            if self._out and is_late and not has_told:
                has_told = True
                print(
                    f"Stopping on {queue.error!r}, once the calls under way have ended and been "
                    f"kept. Ctrl-C {'again' if interrupts.raised else 'twice'} drops them.",
                    file=sys.stderr,
                )

    def _send(self, queue: Queue, pool: Pool) -> None:
        """Give out as many chunks as there is room for, and withdraw those no longer wanted."""
        while queue.left and len(self._out) < pool.capacity(queue.pace):
            chunk = queue.take(pool.chunk_seconds, max(pool.workers(), 1))
            items, tell = queue.items[slice(*chunk)], self._to_tell > 0
            self._out[pool.submit(items, with_function=tell)] = chunk
            self._to_tell -= tell
        if queue.error is not None and all(x.start > queue.end for x in self._out.values()):
            pool.withdraw(self._out)

    def _collect(self, queue: Queue) -> dict[Chunk, BaseException]:
        """Settle the chunks that have come back, and return those that were lost."""
        lost: dict[Chunk, BaseException] = {}
        while done := [future for future in self._out if future.done()]:
            for future in done:
                chunk = self._out.pop(future)
                error = CancelledError() if future.cancelled() else future.exception()
                if error is not None:
                    lost[chunk] = error
                elif (outcome := future.result()) is None:
                    queue.put_back(chunk)
                    self._to_tell += 2
                else:
                    queue.settle(chunk, outcome)
            if any(isinstance(error, BrokenExecutor) for error in lost.values()):
                # One death breaks the whole pool, so the other chunks end at once too.
                wait([future for future in self._out if not future.done()])
        return lost


def _recover(
    queue: Queue, pool: Pool, lost: dict[Chunk, BaseException], deaths: Counter, explain: Explain
) -> None:
    """Give lost chunks to new workers, or else fail at the first of them."""
    (start, _), error = min(lost.items())
    if start >= queue.end:
        return
    deaths[start] += 1
    if isinstance(error, BrokenExecutor) and deaths[start] < _MOST_DEATHS and pool.restart():
        for chunk in lost:
            queue.put_back(chunk)
    else:
        queue.fail(_BREAKDOWN, explain(start, error))
