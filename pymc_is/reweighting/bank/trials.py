"""Solves at other values of the solver's keywords, and what a fit finally keeps of them.

A fit with common parameters repeats itself exactly when it is run again. So each batch of its
solves is checkpointed under a hash of what was asked, and a fit that was killed replays those
batches without solving. A finished fit replaces them by one set of arrays.
"""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_is.reweighting.bank.folder import Folder
from pymc_is.running.checkpoints import Journal, Table

# Without a folder, the oldest batches are forgotten past this many bytes.
_MOST_BYTES = 2**28
_FITS = "trial"


class Trials:
    """The checkpoints of unfinished fits, and the ``kept`` arrays of the last finished one.

    Another ``kind`` of work, whose name has no hyphen, has checkpoints that are apart from these.
    """

    def __init__(self, folder: Folder | None, width: int, kind: str = _FITS) -> None:
        self._folder, self._width, self._kind = folder, width, kind
        self._tables: dict[str, Table] = {}
        self._forgotten = 0
        self.kept: dict[str, NDArray] = folder.common() if folder and kind == _FITS else {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_tables": {}}

    @property
    def solves(self) -> int:
        """The number of solves in the checkpoints."""
        paths = self._folder.trials(self._kind) if self._folder else []
        widths = {path: int([*path.stem.split("-"), str(self._width)][2]) for path in paths}
        saved = sum(path.stat().st_size // (8 * (2 + width)) for path, width in widths.items())
        return saved + self._forgotten + sum(int(x.solved.sum()) for x in self._tables.values())

    @contextmanager
    def checkpoint(
        self, points: NDArray, settings: Sequence[Mapping[str, Any]], width: int
    ) -> Iterator[Table | Journal]:
        """Yield the place for a batch's solves. A folder that is read-only or busy is not used."""
        key = _key(points, settings) + ("" if width == self._width else f"-{width}")
        shape = points[..., 0, 0].size, width, points.shape[-2]
        with ExitStack() as stack:
            path = None
            if self._folder is not None:
                with suppress(OSError, ValueError):
                    stack.enter_context(self._folder.writing())
                    path = self._folder.trial(self._kind, key)
            if self._folder is not None and path is not None:
                yield Journal(path, shape, self._folder.check_writer)
                return
            while sum(x.table.nbytes for x in self._tables.values()) > _MOST_BYTES:
                self._forgotten += int(self._tables.pop(next(iter(self._tables))).solved.sum())
            yield self._tables.setdefault(key, Table(*shape))

    def drop(self, points: NDArray, settings: Sequence[Mapping[str, Any]]) -> int:
        """Drop the checkpoint of one batch, and return the number of solves that it held."""
        key, before = _key(points, settings), self.solves
        self._tables.pop(key, None)
        if self._folder is not None:
            with suppress(OSError, ValueError), self._folder.writing():
                self._folder.trial(self._kind, key).unlink()
        return before - self.solves

    def finish(self, arrays: dict[str, NDArray]) -> None:
        """Keep a finished fit's arrays in the place of the checkpoints."""
        self.kept = arrays
        self.clear(arrays)

    def clear(self, arrays: dict[str, NDArray] | None = None) -> None:
        """Drop the checkpoints, after saving any arrays that replace them."""
        self._tables, self._forgotten = {}, 0
        if self._folder is not None:
            with suppress(OSError, ValueError), self._folder.writing():
                if arrays is not None:
                    self._folder.write_common(arrays)
                for path in self._folder.trials(self._kind):
                    path.unlink()


def _key(points: NDArray, settings: Sequence[Mapping[str, Any]]) -> str:
    digest = hashlib.sha256(repr((points.shape, list(settings[0]))).encode())
    for array in (points, *(x for setting in settings for x in setting.values())):
        digest.update(np.ascontiguousarray(array, "<f8").data)
    return digest.hexdigest()[:24]
