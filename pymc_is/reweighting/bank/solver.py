"""The user's function with the means to run it: here, on all cores, or on an executor."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.checks import as_count
from pymc_is.reweighting.bank.worker import Batches, ResultShape, SolveError, Task
from pymc_is.running.executors import check_executor
from pymc_is.running.runner import Runner

#: Takes the numbers of some solves, their values (solves, width), and the layout.
Keep: TypeAlias = Callable[[NDArray, NDArray, ResultShape], None]

# Values in a chunk or a default batch.
_CHUNK_VALUES = 2**21
_LARGEST_BATCH = 256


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
        check_executor(self.executor, "for a number of processes pass cores=")
        if self.executor is not None and self.cores is not None:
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

        Draws are (count, d) or (units, count, d), and are numbered in C order. With ``settings`` of
        the function's keywords, they have one more axis in front.

        Batches depend only on the numbers of draws and values. A vectorised solver therefore sees
        the same ones whatever the workers, and after a restart. Solve 0 is a batch by itself,
        because the first solve must show the size of a result.
        """
        own, points = draws.ndim == 3 + bool(settings), draws.reshape(-1, draws.shape[-1])
        shape = (len(settings) or 1, draws.shape[-3] if own else 1, draws.shape[-2])
        task = Task(
            self.function, self.vectorized, self.takes_unit, units, settings or [{}], shape, own
        )
        numbers = np.flatnonzero(wanted)
        cores = self.cores if numbers.size > 1 else 1
        with Runner(task, cores=cores, executor=self.executor) as runner:
            if layout is None:
                first, numbers = numbers[:1], numbers[1:]
                layout = _run(runner, task, Batches(first, points[first], np.r_[0, 1], None), keep)
            if not numbers.size:
                return
            usual = min(len(points) // (4 if settings else 32), _CHUNK_VALUES // layout.width)
            size = self.batch_size or int(np.clip(usual, 1, _LARGEST_BATCH))
            batch_of = -(-np.arange(len(points)) // (size if self.vectorized else 1))
            if not settings:
                numbers = np.flatnonzero(np.isin(batch_of, batch_of[numbers]))
            keys = [batch_of[numbers], numbers // (shape[1] * shape[2])]
            cuts = np.flatnonzero(np.diff(keys, prepend=-1, append=-1).any(axis=0))
            _run(runner, task, Batches(numbers, points[numbers], cuts, layout), keep)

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


def _run(runner: Runner, task: Task, batches: Batches, keep: Keep) -> ResultShape:
    """Solve the batches, and return the layout of their results."""
    layout: Any = batches.layout

    def keep_chunk(start: int, results: list[tuple[NDArray, ResultShape]]) -> None:
        nonlocal layout
        values, layout = np.concatenate([rows for rows, _ in results]), results[0][1]
        keep(batches[start : start + len(results)].numbers, values, layout)

    def explain(start: int, cause: BaseException) -> SolveError:
        [batch] = batches[start : start + 1]
        lost = f"was lost with its worker, here or at a draw soon after: {cause!r}"
        error = task.error(batch, 0, lost)
        error.__cause__ = cause
        return error

    largest = np.diff(batches.cuts).max() * (layout.width if layout else 1)
    runner.run(batches, keep_chunk, most=_CHUNK_VALUES / largest, explain=explain)
    return layout
