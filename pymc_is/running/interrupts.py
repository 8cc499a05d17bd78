"""Signals that may stop the user's function, but not the saving of what that has returned.

Only the handler can tell that a function caught Ctrl-C and returned half-finished work. So the
program's own handlers are wrapped while the user's function is being run, and at no other time.
They are still called at once: only the exceptions that they raise are held back.
"""

import os
import signal
import threading
from collections.abc import Callable
from typing import Any, Self

_SIGNALS = signal.valid_signals()
_set_aside: list[Any] = []


class Interrupts:
    """Collect what signal handlers raise in a block, and raise the first of it at the end.

    Python delivers signals only to the main thread, so in any other this does nothing.
    """

    def __init__(self) -> None:
        self.raised: list[BaseException] = []
        self._handlers: dict[int, Any] = {}
        self._holding, self._process = True, os.getpid()

    def __enter__(self) -> Self:
        try:
            for number in _SIGNALS if in_main_thread() else ():
                if callable(handler := signal.getsignal(number)):
                    self._handlers[number] = handler
                    signal.signal(number, self._handle)
        except BaseException:
            self._unwrap()
            raise
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        self._unwrap()
        if self.raised and not isinstance(error, type(self.raised[0])):
            raise self.raised[0]

    def allow(self, function: Callable[[Any], Any], argument: Any) -> Any:
        """Make a call that a signal stops at once."""
        try:
            self._holding = False
            return None if self.raised else function(argument)
        finally:
            self._holding = True
            # The function may have caught the interrupt, or turned it into another error.
            if self.raised:
                raise self.raised[0]

    def _unwrap(self) -> None:
        try:
            for number, handler in self._handlers.items():
                if signal.getsignal(number) == self._handle:
                    signal.signal(number, handler)
        finally:
            # If a handler that is back in place has raised, the others hold nothing any longer.
            self._holding = False

    def _handle(self, number: int, frame: Any) -> None:
        try:
            self._handlers[number](number, frame)
        except BaseException as error:
            # An ordinary error in mid-call, such as a solver's own time-out, is the call's affair.
            if self._holding or not isinstance(error, Exception):
                self.raised.append(error)
            # A third Ctrl-C gets out of anything, such as a write to a disk that hangs.
            insists = number == signal.SIGINT and len(self.raised) > 2
            if not self._holding or insists or os.getpid() != self._process:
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
