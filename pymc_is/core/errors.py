"""The package's warning."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parents[1])


class SimulationWarning(UserWarning):
    """A simulation, or a fit, may not be trustworthy. The message says why, and what to change."""


def warn(message: str, category: type[Warning] = SimulationWarning) -> None:
    """Raise a warning that points at the user's line, however deep the call."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
