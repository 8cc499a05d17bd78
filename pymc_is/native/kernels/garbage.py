"""A pause in Python's collection of cycles, for work that makes very many small objects.

Each full collection walks all of PyMC's objects. Importing or compiling would set off enough of
them to take a fifth of its time.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collection_paused() -> Iterator[None]:
    """Put off the collection until the end of a block."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
