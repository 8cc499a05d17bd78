"""The workers: the user's executor, a Dask cluster, or processes of our own."""

import os
import time
import uuid
from collections.abc import Callable, Collection
from concurrent.futures import CancelledError, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import cloudpickle

from pymc_is.running.interrupts import ignore_interrupts
from pymc_is.running.worker import Function, Shipment, run_chunk, start_worker

# A function of more bytes than this is sent only to workers that turn out not to have it.
_SMALL = 2**18
# How many workers to assume of an executor that does not say.
_UNKNOWN_WORKERS = 256
# What a Dask client raises if its scheduler is gone, which then shows in the chunks' own errors.
_UNREACHABLE = (OSError, RuntimeError, CancelledError)


def check_executor(executor: Any, advice: str) -> None:
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a dask.distributed.Client, not "
            f"{executor!r}: {advice}"
        )


def as_pool(executor: Any, function: Function) -> "Pool":
    """Wrap the user's executor. Dask's client and its executor are told without importing Dask."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if hasattr(getattr(executor, "_client", None), "nthreads"):
        return DaskPool(executor, _pickled(function))
    if isinstance(executor, ThreadPoolExecutor):
        return ThreadPool(executor, Shipment("", None, function))
    try:
        return Pool(executor, _pickled(function))
    except TypeError:
        if isinstance(executor, ProcessPoolExecutor):
            raise
        # An executor of another kind may run its calls in this process.
        return Pool(executor, Shipment("", None, function))


def _pickled(function: Function) -> Shipment:
    try:
        return Shipment(uuid.uuid4().hex, cloudpickle.dumps(function), function)
    except Exception as error:
        raise TypeError(
            f"loglik cannot be sent to other processes ({error}): open files and connections "
            "inside it, or run it on one core or in a ThreadPoolExecutor"
        ) from error


class Pool:
    """An executor that belongs to the user, and is left running."""

    #: Seconds of work in a chunk: long beside the cost of sending it, and short enough to lose.
    chunk_seconds = 0.05
    #: Whether the workers may be threads of this process.
    may_be_here = False
    _stop: Any = None

    def __init__(self, executor: Any, shipment: Shipment) -> None:
        self.executor, self._shipment = executor, shipment

    def workers(self) -> int:
        """Return how many calls can run at once."""
        return getattr(self.executor, "_max_workers", None) or _UNKNOWN_WORKERS

    def capacity(self, pace: float) -> int:
        """Return how many chunks to have out, if a call takes ``pace`` seconds.

        A second chunk for each worker hides the time of sending it. But a process pool cannot
        cancel the chunks that it has queued, so slow ones are not sent ahead.
        """
        return self.workers() * (2 if pace < 0.5 else 1)

    def submit(self, items: Any, *, with_function: bool) -> Future:
        """Send off a chunk. Its result is that of `run_chunk`."""
        shipment = self._shipment
        if not with_function and len(shipment.pickled or b"") > _SMALL:
            shipment = replace(shipment, pickled=None)
        call = partial(run_chunk, shipment, items, self.chunk_seconds, self._stop)
        try:
            return self.executor.submit(call)
        except Exception as error:
            refused: Future = Future()
            refused.set_exception(error)
            return refused

    def withdraw(self, futures: Collection[Future]) -> None:
        """See that those chunks which have not started never do. The rest run on."""
        for future in futures:
            future.cancel()

    def restart(self) -> bool:
        """Replace workers that have died, if that is ours to do."""
        return False

    def close(self, abandoned: Collection[Future]) -> None:
        """Give up the chunks that are still out, and stop the workers if they are ours."""
        for future in abandoned:
            future.cancel()


class ThreadPool(Pool):
    """The user's threads."""

    chunk_seconds, may_be_here = 0.02, True


class DaskPool(Pool):
    """A Dask cluster, which may grow and shrink, and reruns a lost worker's chunks by itself."""

    chunk_seconds, may_be_here = 0.25, True

    def __init__(self, executor: Any, shipment: Shipment) -> None:
        from distributed import Event, LocalCluster

        super().__init__(executor, shipment)
        self._client = executor._client
        self._stop, self._stopped = Event(client=self._client), False
        self._workers, self._counted = 0, -float("inf")
        self._is_local = isinstance(self._client.cluster, LocalCluster)
        self._shield(True)

    def _ask(self, request: Callable[[], Any]) -> Any:
        """Return the scheduler's answer, or None if it is gone."""
        with suppress(*_UNREACHABLE):
            return request() if self._client.status == "running" else None

    def _shield(self, on: bool) -> None:
        """Keep a terminal's Ctrl-C from local workers, which would close and drop their results."""
        if self._is_local:
            self._ask(lambda: self._client.run(ignore_interrupts, on, on_error="ignore"))

    def workers(self) -> int:
        if time.monotonic() - self._counted > 2:
            self._workers = sum((self._ask(self._client.nthreads) or {}).values())
            self._counted = time.monotonic()
        return self._workers

    def capacity(self, pace: float) -> int:
        # An adaptive cluster grows only if it has work waiting.
        return 2 * max(self.workers(), 1)

    def withdraw(self, futures: Collection[Future]) -> None:
        # Dask never marks a future as running, and cancelling one drops its result even if it is.
        if not self._stopped:
            self._stopped = True
            self._ask(self._stop.set)
        if not self.workers():
            super().withdraw(futures)

    def close(self, abandoned: Collection[Future]) -> None:
        super().close(abandoned)
        if self._stopped:
            self._ask(self._stop.clear)
        # A worker that is still in a call may not answer until that ends.
        if not abandoned:
            self._shield(False)


class LocalPool(Pool):
    """joblib's worker processes, started for one runner."""

    def __init__(self, cores: int, function: Function) -> None:
        self._cores, shipment = cores, _pickled(function)
        super().__init__(self._start(), shipment)

    def _start(self) -> Any:
        # Not joblib's reusable pool: that one belongs to the user's own calls of Parallel.
        from joblib.externals import loky
        from joblib.parallel import ParallelBackendBase

        return loky.ProcessPoolExecutor(
            self._cores,
            initializer=start_worker,
            initargs=(os.getpid(),),
            env=dict.fromkeys(ParallelBackendBase.MAX_NUM_THREADS_VARS, "1"),
        )

    def withdraw(self, futures: Collection[Future]) -> None:
        """Let them run: loky fails to kill its workers if it holds a cancelled future."""

    def restart(self) -> bool:
        self.executor.shutdown()
        self.executor = self._start()
        return True

    def close(self, abandoned: Collection[Future]) -> None:
        # Idle workers are asked to end, so that they flush the files that the function has open.
        self.executor.shutdown(kill_workers=not all(future.done() for future in abandoned))
