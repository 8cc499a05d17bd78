"""The workers behind a job: the user's executor, a Dask client, or processes of our own."""

import os
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from pymc_is.running.worker import Parcel, Task, follow_parent, solve_parcel

# A task of more bytes than this is sent only to workers that turn out not to have it.
_SMALL = 2**18
# How many chunks to have out with an executor that does not say how many workers it has.
_UNKNOWN_WORKERS = 256
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def is_client(executor: Any) -> bool:
    """Tell a ``dask.distributed.Client`` without importing Dask."""
    return hasattr(executor, "get_executor") and hasattr(executor, "nthreads")


class Pool:
    """An executor that belongs to the user, and is left running."""

    def __init__(self, executor: Executor, task: Task) -> None:
        self.executor = executor
        if isinstance(executor, ThreadPoolExecutor):
            self._parcel = Parcel("", None, task)
            return
        try:
            self._parcel = Parcel.of(task)
        except Exception as error:
            raise TypeError(
                f"loglik cannot be sent to other processes ({error}): open files and connections "
                "inside it, or pass cores=1 or a ThreadPoolExecutor"
            ) from error

    def workers(self) -> int:
        """Return how many solves can run at once."""
        return getattr(self.executor, "_max_workers", None) or _UNKNOWN_WORKERS

    def submit(self, chunk: Any, *, with_task: bool) -> Future:
        """Send off a chunk. Its result is that of `solve_parcel`."""
        parcel = self._parcel
        if not with_task and len(parcel.contents or b"") > _SMALL:
            parcel = replace(parcel, contents=None)
        return self.executor.submit(solve_parcel, parcel, chunk)

    def restart(self) -> bool:
        """Replace workers that have died, if that is ours to do."""
        return False

    def close(self) -> None:
        """Stop the workers, if they are ours."""


class DaskPool(Pool):
    """A Dask cluster, which may grow and shrink, and reruns a lost worker's chunks by itself."""

    def __init__(self, client: Any, task: Task) -> None:
        super().__init__(client.get_executor(pure=False), task)
        self._client, self._workers, self._counted = client, 1, -float("inf")

    def workers(self) -> int:
        if time.monotonic() - self._counted > 2:
            self._workers = max(sum(self._client.nthreads().values()), 1)
            self._counted = time.monotonic()
        return self._workers


class LocalPool(Pool):
    """joblib's worker processes, started for one job."""

    def __init__(self, cores: int, task: Task) -> None:
        self._cores = cores
        super().__init__(self._start(), task)

    def _start(self) -> Executor:
        # Not joblib's reusable pool: that one belongs to the user's own calls of Parallel.
        from joblib.externals.loky import ProcessPoolExecutor

        return ProcessPoolExecutor(
            self._cores,
            initializer=follow_parent,
            initargs=(os.getpid(),),
            env=dict.fromkeys(_THREAD_SETTINGS, "1"),
        )

    def restart(self) -> bool:
        self.close()
        self.executor = self._start()
        return True

    def close(self) -> None:
        self.executor.shutdown(kill_workers=True)  # type: ignore[call-arg]
