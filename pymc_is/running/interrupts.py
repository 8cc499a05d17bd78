"""Ctrl-C that may stop the user's function, but not the saving of what that has returned."""

import os
import signal
import threading
from collections.abc import Callable
from typing import Any, Self

_set_aside: list[Any] = []


class Interrupts:
    """Count the presses of Ctrl-C in a block, and raise `KeyboardInterrupt` at its end.

    Python delivers signals only to the main thread, so in any other this does nothing.
    """

    def __init__(self) -> None:
        self.presses, self._allowed, self._process = 0, False, os.getpid()
        self._previous: Any = None

    def __enter__(self) -> Self:
        if in_main_thread() and callable(handler := signal.getsignal(signal.SIGINT)):
            self._previous = handler
            signal.signal(signal.SIGINT, self._handle)
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        if self._previous is not None and signal.getsignal(signal.SIGINT) == self._handle:
            signal.signal(signal.SIGINT, self._previous)
        if self.presses and not isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt

    def allow(self, function: Callable[[Any], Any], argument: Any) -> Any:
        """Make a call that Ctrl-C stops at once."""
        try:
            self._allowed = True
            result = None if self.presses else function(argument)
        except Exception:
            # Compiled code may turn the interrupt into an error of another kind.
            if not self.presses:
                raise
        finally:
            self._allowed = False
        # A function that caught the interrupt and returned may have cut its work short.
        if self.presses:
            raise KeyboardInterrupt
        return result

    def _handle(self, number: int, frame: Any) -> None:
        try:
            self._previous(number, frame)
        except KeyboardInterrupt:
            self.presses += 1
            # A third press gets out of anything, such as a write to a disk that hangs.
            if self._allowed or self.presses > 2 or os.getpid() != self._process:
                raise


def in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def ignore_interrupts(ignore: bool) -> None:
    """Have this process ignore Ctrl-C, or give it back its own handler."""
    if not in_main_thread():
        return
    if ignore and not _set_aside:
        # Not SIG_IGN, which the programs that this process starts would inherit.
        _set_aside.append(signal.signal(signal.SIGINT, lambda number, frame: None))
    elif not ignore and _set_aside:
        signal.signal(signal.SIGINT, _set_aside.pop())
