"""The CPU time that the package takes for one model, apart from numba's compiling."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event


class Clock(event.Listener):
    """With a ``cap`` in seconds, it ends the whole process then: nothing else stops a kernel."""

    def __init__(self, cap: float | None = None) -> None:
        self.seconds, self._cap, self._pauses, self._began = 0.0, cap, 1, 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        self.on_end()
        try:
            with event.install_listener("numba:compiler_lock", self):
                yield
        finally:
            self.on_start()

    def on_start(self, _: Any = None) -> None:
        self._pauses += 1
        if self._pauses == 1:
            self.seconds += time.process_time() - self._began
            if self._cap:
                signal.setitimer(signal.ITIMER_PROF, 0)

    def on_end(self, _: Any = None) -> None:
        self._pauses -= 1
        if not self._pauses:
            self._began = time.process_time()
            if self._cap:
                signal.setitimer(signal.ITIMER_PROF, max(self._cap - self.seconds, 1e-3))
