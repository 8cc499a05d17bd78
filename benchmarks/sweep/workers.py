"""Running models in other processes, so that one that hangs or dies does not end the sweep."""

import faulthandler
import multiprocessing
import signal
from collections.abc import Collection, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any

from benchmarks.sweep.judge import Outcome, Result, draw, run


def run_all(
    seed: int, models: Sequence[tuple[str, int]], checks: Collection[str], cap: float, jobs: int
) -> Iterator[Result]:
    """Yield the result of each kind and number, as it finishes."""
    waiting, busy, idle = list(reversed(models)), {}, []
    try:
        while waiting or busy:
            while waiting and len(busy) < jobs:
                process, pipe = idle.pop() if idle else _start(seed, checks, cap)
                pipe.send(model := waiting.pop())
                busy[pipe] = process, model
            for pipe in wait(list(busy)):
                process, model = busy.pop(pipe)
                try:
                    result = pipe.recv()
                    idle.append((process, pipe))
                except EOFError:
                    process.join()
                    if process.exitcode > 0:
                        raise RuntimeError(f"the sweep's own code failed on {model}") from None
                    outcome = Outcome("crashed", f"its process had signal {-process.exitcode}")
                    if process.exitcode == -signal.SIGPROF:
                        outcome = Outcome("slow", f"stopped after {cap:g} s")
                    result = Result(*model, draw(seed, *model)[0].label, {"time": outcome}, cap)
                yield result
    finally:
        for process, _ in [*idle, *busy.values()]:
            process.kill()


def _start(*arguments: Any) -> tuple[Any, Any]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, *arguments))
    process.start()
    theirs.close()
    return process, ours


def _serve(pipe: Connection, seed: int, checks: Collection[str], cap: float) -> None:
    # Show where a model was when it died, or ran out of time.
    faulthandler.enable()
    faulthandler.register(signal.SIGPROF, chain=True)
    while True:
        pipe.send(run(seed, *pipe.recv(), checks, cap))
