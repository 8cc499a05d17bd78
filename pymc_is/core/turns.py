"""Threads that share a bank: any number may read it at once, but one that grows it is alone."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class _Ticket:
    thread: int
    alone: bool


class Turns:
    """A readers-writer lock, granted in order of arrival. A copy or a pickle of it is free."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._queue: list[_Ticket] = []

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Turns, ()

    @contextmanager
    def take(self, *, alone: bool) -> Iterator[None]:
        """Hold a turn for the length of a block. A thread that has one already keeps that one."""
        ticket = _Ticket(threading.get_ident(), alone)
        try:
            with self._changed:
                if all(other.thread != ticket.thread for other in self._queue):
                    self._queue.append(ticket)
                    # In short waits, because Windows does not interrupt a long one.
                    while not self._is_served(ticket):
                        self._changed.wait(0.2)
            yield
        finally:
            with self._changed:
                self._queue = [other for other in self._queue if other is not ticket]
                self._changed.notify_all()

    def _is_served(self, ticket: _Ticket) -> bool:
        ahead = self._queue[: self._queue.index(ticket)]
        return not any(ticket.alone or other.alone for other in ahead)
