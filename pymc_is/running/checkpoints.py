"""Where a round's solves wait until it is finished: in memory, or in a journal on disk."""

import os
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

_SYNC_SECONDS = 2.0


class Table:
    """Solves in memory, laid out as the bank will hold them: (sets, width, count)."""

    def __init__(self, sets: int, width: int, count: int) -> None:
        self.table = np.empty((sets, width, count))
        self.solved = np.zeros(sets * count, bool)

    def add(self, numbers: NDArray, values: NDArray) -> None:
        """Keep one row of values for each solve."""
        owners, draws = np.divmod(numbers, self.table.shape[2])
        self.table[owners, :, draws] = values
        self.solved[numbers] = True

    def read(self, numbers: NDArray) -> NDArray:
        """Return one row of values for each solve."""
        owners, draws = np.divmod(numbers, self.table.shape[2])
        return self.table[owners, :, draws]


class Journal:
    """Solves in a file that only grows: for each a checksum, its number and its values.

    A solve is in the journal once its whole record is. A torn last record is written over.
    ``check`` is called before each write, and raises if the file has passed to another writer.
    """

    def __init__(self, path: Path, shape: tuple[int, int, int], check: Callable[[], None]) -> None:
        sets, width, count = self._shape = shape
        self.path, self._check = path, check
        self._record = np.dtype([("crc", "<u8"), ("number", "<u8"), ("values", "<f8", (width,))])
        self._places, self._length = np.full(sets * count, -1), 0
        self._synced = time.monotonic()
        self.scan()

    @property
    def solved(self) -> NDArray[np.bool_]:
        """Whether each solve is in the journal."""
        return self._places >= 0

    def add(self, numbers: NDArray, values: NDArray) -> None:
        """Keep one row of values for each solve."""
        records = np.empty(numbers.size, self._record)
        records["number"], records["values"] = numbers, values
        records["crc"] = _checksums(records)
        self._check()
        with open(self.path, "r+b" if self._length or self.path.exists() else "wb") as file:
            file.seek(self._length * self._record.itemsize)
            file.write(records.view(np.uint8).data)
            file.flush()
            # Only a crash of the machine needs this: the system has the records already.
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(file.fileno())
                self._synced = time.monotonic()
        self._places[numbers] = self._length + np.arange(numbers.size)
        self._length += numbers.size

    def read(self, numbers: NDArray) -> NDArray:
        """Return one row of values for each solve."""
        return self._records(self._length)["values"][self._places[numbers]]

    def blocks(self, rows: int) -> Iterator[NDArray]:
        """Yield the finished table (sets × width, count), about ``rows`` rows at a time."""
        sets, width, count = self._shape
        records, places = self._records(self._length), self._places.reshape(sets, count)
        if not np.array_equal(records["number"][self._places], np.arange(places.size)):
            raise ValueError(
                f"another writer has written to {self.path} too: open the bank again with "
                "load_bank, and resume it"
            )
        values = records["values"]
        step = max(rows // width, 1)
        for first in range(0, sets, step):
            for start in range(0, width, rows):
                block = values[places[first : first + step], start : start + rows]
                yield block.transpose(0, 2, 1).reshape(-1, count)

    def _records(self, length: int) -> NDArray:
        return np.asarray(np.memmap(self.path, self._record, mode="r", shape=length))

    def scan(self) -> None:
        """Take in the records that the file has gained."""
        whole = self.path.stat().st_size // self._record.itemsize if self.path.exists() else 0
        if whole <= self._length:
            return
        records = self._records(whole)
        sound = (records["crc"] == _checksums(records)) & (records["number"] < self._places.size)
        self._length = whole if sound.all() else int(np.argmin(sound))
        # A power cut can leave zeros where the last records were to go.
        rest = records[self._length :].view(np.uint8)
        if rest.size and (rest[-8:].any() or rest[self._record.itemsize :].any()):
            raise ValueError(
                f"{self.path} is damaged at record {self._length:,}: restore it, or cut it to "
                f"{self._length * self._record.itemsize:,} bytes to solve the rest again"
            )
        self._places[records["number"][: self._length]] = np.arange(self._length)


def _checksums(records: NDArray) -> NDArray[np.uint64]:
    size, data = records.itemsize, records.view(np.uint8).data
    sums = (zlib.crc32(data[at + 8 : at + size]) for at in range(0, len(data), size))
    return np.fromiter(sums, np.uint64, len(records))
