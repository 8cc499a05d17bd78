"""What runs on a worker. It imports little, so that workers start quickly."""

import os
import pickle
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import cloudpickle
import psutil

from pymc_is.running.blas import one_thread
from pymc_is.running.interrupts import Interrupts, in_main_thread

Function: TypeAlias = Callable[[Any], Any]

_received: dict[str, Function] = {}
_own_interrupts: Interrupts | None = None


@dataclass(frozen=True)
class Outcome:
    """The results of a chunk's first items, and what the next item raised, if it raised."""

    results: list[Any]
    seconds: float = 0.0
    error: BaseException | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        if self.error is None:
            return Outcome, (self.results, self.seconds)
        # An exception of the user's may not survive pickling, and must not take the results along.
        shown, trace = repr(self.error), "".join(traceback.format_exception(self.error))
        try:
            pickled = cloudpickle.dumps(self.error)
        except Exception as failure:
            pickled = pickle.dumps(_stand_in(shown, failure))
        return _failed, (self.results, self.seconds, pickled, shown, trace)


def _failed(results: list[Any], seconds: float, pickled: bytes, shown: str, trace: str) -> Outcome:
    try:
        error = pickle.loads(pickled)
    except Exception as failure:
        error = _stand_in(shown, failure)
    error.add_note(f"On the worker:\n{trace}")
    return Outcome(results, seconds, error)


def _stand_in(shown: str, failure: Exception) -> RuntimeError:
    return RuntimeError(f"loglik raised {shown}, which cannot be sent back ({failure!r})")


@dataclass(frozen=True)
class Shipment:
    """A function on its way to workers, which unpickle it once. With no bytes it is only named."""

    key: str
    pickled: bytes | None
    function: Function | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        if not self.key:
            raise TypeError("loglik cannot be sent to other processes")
        return Shipment, (self.key, self.pickled)


def call_each(
    function: Function, items: Iterable[Any], seconds: float, interrupts: Interrupts
) -> Outcome:
    """Call a function on item after item, until it raises or has run for twice ``seconds``."""
    results: list[Any] = []
    began, modules = time.perf_counter(), len(sys.modules)
    try:
        for item in items:
            results.append(interrupts.allow(function, item))
            # An import may have loaded a library whose threads have yet to be limited.
            if time.perf_counter() - began > 2 * seconds or len(sys.modules) != modules:
                break
    except BaseException as error:
        return Outcome(results, time.perf_counter() - began, error)
    return Outcome(results, time.perf_counter() - began)


def run_chunk(
    shipment: Shipment, items: Iterable[Any], seconds: float, stop: Any = None
) -> Outcome | None:
    """Run a chunk on a worker, or return None if this worker has yet to be sent the function.

    ``stop`` is an event, which is set once chunks are no longer to be started.
    """
    if stop is not None and stop.is_set():
        return Outcome([])
    function = shipment.function or _received.get(shipment.key)
    if function is None:
        if shipment.pickled is None:
            return None
        function = pickle.loads(shipment.pickled)
        _received.clear()
        _received[shipment.key] = function
    outcome = Outcome([], error=KeyboardInterrupt())
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        interrupts = (in_main_thread() and _own_interrupts) or stack.enter_context(Interrupts())
        with one_thread():
            outcome = call_each(function, items, seconds, interrupts)
    return outcome


def start_worker(parent: int) -> None:
    """Prepare a process of our own: it outlives Ctrl-C, but not its parent, even if that is killed.

    A terminal sends Ctrl-C to all the workers. If that ended an idle one, the pool would break and
    drop what the others were sending back.
    """
    global _own_interrupts
    _own_interrupts = Interrupts().__enter__()

    def watch() -> None:
        if psutil.WINDOWS:
            # There an orphan keeps its parent's number.
            with suppress(psutil.NoSuchProcess):
                psutil.Process(parent).wait()
        else:
            while os.getppid() == parent:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
