"""What runs on a worker. It imports little, so that workers start quickly."""

import os
import threading
import time
import uuid
from dataclasses import dataclass
from typing import Any, Protocol

import cloudpickle


class Task(Protocol):
    """A user's function, wrapped so that it solves a chunk of points at a time."""

    def solve(self, chunk: Any) -> Any:
        """Return the outcome of a chunk, which is never None."""


_received: dict[str, Task] = {}


@dataclass(frozen=True)
class Parcel:
    """A task on its way to workers, which unpack it once. One with no contents only names it."""

    key: str
    contents: bytes | None
    task: Task | None = None

    @classmethod
    def of(cls, task: Task) -> "Parcel":
        """Pack a task, lambdas and closures included."""
        return cls(uuid.uuid4().hex, cloudpickle.dumps(task), task)

    def __reduce__(self) -> tuple[Any, ...]:
        return Parcel, (self.key, self.contents)


def solve_parcel(parcel: Parcel, chunk: Any) -> Any:
    """Solve a chunk, or return None if this worker has yet to be sent the task."""
    task = parcel.task or _received.get(parcel.key)
    if task is None and parcel.contents is not None:
        task = cloudpickle.loads(parcel.contents)
        _received.clear()
        _received[parcel.key] = task
    return None if task is None else task.solve(chunk)


def follow_parent(parent: int) -> None:
    """End this worker when the process that started it is gone, even if that was killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
