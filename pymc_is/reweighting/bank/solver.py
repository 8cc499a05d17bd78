"""The user's function with the means to run it: here, on all cores, or on an executor."""

import inspect
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.checks import as_count
from pymc_is.reweighting.bank.job import Job, Keep, SolveError
from pymc_is.reweighting.bank.worker import Chunk, ResultShape, Task
from pymc_is.running.executors import DaskPool, LocalPool, Pool, is_client

# Seconds of remaining work that repay starting processes.
_WORTH_WORKERS = 3.0
# Solves quicker than this go on here while the workers start.
_QUICK = 0.5
_MOST_DEATHS = 3


@dataclass(frozen=True)
class Solver:
    """The arguments of `presolve` that say how to solve."""

    function: Callable[..., Any]
    vectorized: bool = False
    batch_size: int | None = None
    cores: int | None = None
    executor: Any = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            kind = type(self.function).__name__
            raise TypeError(f"loglik must be a function of one draw, not a {kind}")
        for name in ("batch_size", "cores"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_count(getattr(self, name), name))
        if self.batch_size is not None and not self.vectorized:
            raise ValueError("batch_size needs vectorized=True")
        if self.executor is None:
            return
        if not (isinstance(self.executor, Executor) or is_client(self.executor)):
            raise TypeError(
                "executor must be a concurrent.futures.Executor or a dask.distributed.Client, not "
                f"{self.executor!r}: for a number of processes pass cores="
            )
        if self.cores is not None:
            raise ValueError("pass executor or cores, not both")

    def run(
        self,
        draws: NDArray,
        keep: Keep,
        *,
        wanted: NDArray[np.bool_],
        layout: ResultShape | None,
        units: int | None,
        settings: Sequence[Mapping[str, Any]] = (),
    ) -> None:
        """Solve the wanted draws, giving the results to ``keep`` in any order.

        With ``settings`` of the function's keywords, the draws have a first axis to match.
        """
        task = Task(self.function, self.vectorized, self.takes_unit, units, settings)
        job = Job(
            draws, wanted, layout, keep, self.batch_size if self.vectorized else 1, bool(settings)
        )
        if self.executor is not None:
            kind = DaskPool if is_client(self.executor) else Pool
            _spread(job, kind(self.executor, task))
        elif self.cores is None:
            _as_needed(job, task)
        elif self.cores > 1 and job.left > 1:
            with closing(LocalPool(self.cores, task)) as pool:
                _spread(job, pool)
        while job.left:
            _step(job, task)

    @property
    def takes_unit(self) -> bool:
        """Whether the function can be told which unit a draw is for."""
        return "unit" in self.defaults

    @property
    def defaults(self) -> dict[str, Any]:
        """The function's keywords with their defaults, and ``"**"`` if it takes any others."""
        try:
            rest = list(inspect.signature(self.function).parameters.values())[1:]
        except (TypeError, ValueError):
            return {"**": None}
        return {
            "**" if x.kind is x.VAR_KEYWORD else x.name: None if x.default is x.empty else x.default
            for x in rest
            if x.kind not in (x.POSITIONAL_ONLY, x.VAR_POSITIONAL)
        }


def _step(job: Job, task: Task) -> None:
    numbers = job.take()
    job.settle(numbers, task.solve(job.chunk(numbers)))


def _as_needed(job: Job, task: Task) -> None:
    """Solve here until the work left is seen to be worth workers. May leave the job unfinished."""
    from joblib import effective_n_jobs

    # The first call may be compiling, so it says nothing about the pace.
    if job.left:
        _step(job, task)
    began = time.perf_counter()
    while job.left and (time.perf_counter() - began < 0.1 or job.pace * job.left < _WORTH_WORKERS):
        _step(job, task)
    if job.left < 2 or (cores := min(effective_n_jobs(-1), job.left)) < 2:
        return
    try:
        pool = LocalPool(cores, task)
    except TypeError as error:
        return _stay_here(error.__cause__)
    with closing(pool):
        ready = pool.submit(Chunk(job.points[:0], None, [], None), with_task=True)
        while job.left and job.pace < _QUICK and not ready.done():
            _step(job, task)
        if job.left and ready.exception() is not None:
            return _stay_here(ready.exception())
        _spread(job, pool)


def _stay_here(error: BaseException | None) -> None:
    warnings.warn(
        f"loglik cannot be sent to other processes ({error!r}), so it runs on one core: "
        "pass cores=1 if that is meant",
        stacklevel=2,
    )


def _spread(job: Job, pool: Pool) -> None:
    """Keep the workers busy. After a failure, wait for the solves under way, and keep those too."""
    flying: dict[Future, NDArray] = {}
    failure: SolveError | None = None
    deaths: dict[int, int] = {}
    to_tell = 1
    try:
        while flying or (job.left and failure is None):
            room = 0 if failure else 1 if job.layout is None else 2 * pool.workers()
            while job.left and len(flying) < room:
                numbers = job.take(pool.workers())
                flying[_submit(pool, job.chunk(numbers), with_task=to_tell > 0)] = numbers
                to_tell = max(to_tell - 1, 0)
            # The time-out lets a cluster that has grown be given more.
            for future in wait(flying, timeout=2, return_when=FIRST_COMPLETED).done:
                if future not in flying:
                    continue
                try:
                    if future.cancelled() or future.exception() is not None:
                        _recover(job, pool, future, flying, deaths)
                    elif (outcome := future.result()) is None:
                        job.put_back(flying.pop(future))
                        to_tell += 2
                    else:
                        job.settle(flying.pop(future), outcome)
                except SolveError as error:
                    failure = failure or error
    except KeyboardInterrupt:
        _salvage(job, flying)
        raise
    finally:
        if not isinstance(pool, LocalPool):
            for future in flying:
                future.cancel()
    if failure is not None:
        raise failure


def _submit(pool: Pool, chunk: Chunk, *, with_task: bool) -> Future:
    try:
        return pool.submit(chunk, with_task=with_task)
    except RuntimeError as error:
        refused: Future = Future()
        refused.set_exception(error)
        return refused


def _recover(
    job: Job, pool: Pool, lost: Future, flying: dict[Future, NDArray], deaths: dict[int, int]
) -> None:
    """Deal with a chunk that did not come back: start new workers, or raise."""
    error = None if lost.cancelled() else lost.exception()
    first = int(flying[lost][0])
    if isinstance(error, BrokenExecutor):
        # One death breaks the whole pool, so the other chunks end at once too.
        wait(flying)
        _salvage(job, flying)
        suspects = sorted(flying.values(), key=lambda numbers: numbers[0])
        first = int(suspects[0][0])
        deaths[first] = deaths.get(first, 0) + 1
        flying.clear()
        if deaths[first] < _MOST_DEATHS and pool.restart():
            for numbers in reversed(suspects):
                job.put_back(numbers)
            return
    flying.pop(lost, None)
    job.fail(first, f"was lost with its worker, here or at a draw soon after: {error!r}", error)


def _salvage(job: Job, flying: dict[Future, NDArray]) -> None:
    """Keep the chunks that have come back, whatever stopped them."""
    for future in [f for f in flying if f.done() and not f.cancelled() and not f.exception()]:
        if (outcome := future.result()) is not None:
            job.settle(flying.pop(future), outcome._replace(failure=None, interrupted=False))
