"""Threads take turns to build and rewrite graphs.

While PyTensor infers a shape, rewrites or compiles, it changes its own flags and Python's warning
filters, and then puts back what it found. If two threads overlap, the second puts back the first's
changes, and they last for ever.
"""

import os
import threading
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

#: Whoever holds it must not wait for a thread that may want it, as a user's solver may.
BUILDING = threading.RLock()

if hasattr(os, "register_at_fork"):
    # A child would otherwise inherit the lock, and the flags, from a thread that it does not have.
    os.register_at_fork(
        before=BUILDING.acquire, after_in_parent=BUILDING.release, after_in_child=BUILDING.release
    )


def builds_graphs(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a function hold `BUILDING`."""

    @wraps(function)
    def in_turn(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        with BUILDING:
            return function(*arguments, **options)

    return in_turn
