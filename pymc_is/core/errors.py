"""The package's warning."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parents[1])
_withheld: ContextVar[list[str] | None] = ContextVar("withheld", default=None)


class SimulationWarning(UserWarning):
    """A simulation, or a fit, may not be trustworthy. The message says why, and what to change."""


def warn(message: str, category: type[Warning] = SimulationWarning) -> None:
    """Raise a warning that points at the user's line, however deep the call."""
    if category is SimulationWarning and (messages := _withheld.get()) is not None:
        messages.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def withheld_warnings() -> Iterator[list[str]]:
    """Collect the message of each `SimulationWarning` in this thread, and raise none.

    ``warnings.catch_warnings`` would take those of every other thread too.
    """
    messages: list[str] = []
    token = _withheld.set(messages)
    try:
        yield messages
    finally:
        _withheld.reset(token)
