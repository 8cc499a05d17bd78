"""Keeping evaluations: in memory, in a CSV file as each one ends, and through any exception."""

import csv
import io
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_is.core.checks import as_array
from pymc_is.kriging.box import RESULT_COLUMNS, Box
from pymc_is.kriging.process import Array
from pymc_is.kriging.surface import Evaluations


class Ledger:
    """Rows of (parameters, value, standard error), starting from a file's and any earlier ones."""

    def __init__(self, box: Box, earlier: Any, path: str | os.PathLike | None) -> None:
        if path is not None and not isinstance(path, str | os.PathLike):
            raise TypeError(f"path must be a file name, not {type(path).__name__}")
        self._box, self._columns = box, box.labels + RESULT_COLUMNS
        self._path = None if path is None else Path(path).expanduser().absolute()
        given = [] if earlier is None else self._parse(earlier, "evaluations")
        self._rows = dict(enumerate([] if self._path is None else self._open(self._path)))
        held = {repr(row.tolist()) for row in self._rows.values()}
        for row in given:
            if repr(row.tolist()) not in held:
                self.record(len(self), row)
        self._inherited = len(self)

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, number: int) -> bool:
        return number in self._rows

    def record(self, number: int, row: Array) -> None:
        """Keep an evaluation. Its ``number`` fixes its place, whenever it finished."""
        self._rows[number] = row
        if self._path is not None:
            _append(self._path, row.tolist())

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self._array(), columns=self._columns)

    def evaluations(self) -> Evaluations:
        rows = self._array()
        return Evaluations(rows[:, :-2], rows[:, -2], rows[:, -1])

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Hang the evaluations on any exception from a block, and see that a file has them."""
        try:
            yield
        except BaseException as error:
            table = self.table()
            with suppress(AttributeError):
                error.evaluations = table  # type: ignore[attr-defined]
            if len(self) > self._inherited:
                error.add_note(f"skbo kept {len(self)} evaluations {self._rescue(table)}")
            raise

    def _rescue(self, table: pd.DataFrame) -> str:
        if self._path is not None:
            return f"in {self._path}: run the same call to carry on."
        where = "in this exception's .evaluations"
        # A script that ends takes the exception with it.
        with (
            suppress(OSError),
            tempfile.NamedTemporaryFile("w", prefix="skbo-", suffix=".csv", delete=False) as file,
        ):
            file.write(table.to_csv(index=False, lineterminator="\n"))
            where += f" and in {file.name}"
        return f"{where}: pass them as evaluations= to carry on."

    def _array(self) -> Array:
        return np.reshape([self._rows[k] for k in sorted(self._rows)], (-1, len(self._columns)))

    def _open(self, path: Path) -> list[Array]:
        """Read the file, or start it, so that a bad path fails before any evaluation."""
        if path.is_dir():
            raise ValueError(f"path={str(path)!r} is a folder: name a CSV file")
        content = path.read_bytes() if path.exists() else b""
        if not content:
            path.parent.mkdir(parents=True, exist_ok=True)
            _append(path, self._columns)
            return []
        # A process that was killed may have left half a line.
        whole = content[: content.rfind(b"\n") + 1]
        header = next(csv.reader(io.StringIO(whole.decode(errors="replace"), newline="")), [])
        if header != self._columns:
            raise ValueError(
                f"path={str(path)!r} does not have the columns {self._columns}: "
                "name a new file, or give bounds in the order of its columns"
            )
        rows = self._parse(self._read(io.BytesIO(whole), "path"), "path")
        os.truncate(path, len(whole))
        return rows

    def _read(self, source: Any, name: str) -> pd.DataFrame:
        # Python's own parser, since that of pandas 2 can be wrong in the last bit.
        exact = dict.fromkeys(self._columns, lambda text: float(text or "nan"))
        try:
            return pd.read_csv(source, converters=exact, skipinitialspace=True)
        except ValueError as error:
            raise ValueError(
                f"{name} is not a UTF-8 CSV file of plain numbers under the header "
                f"{','.join(self._columns)} ({str(error).strip()}): mend it, or read it with "
                "pandas and pass the table as evaluations="
            ) from None

    def _parse(self, earlier: Any, name: str) -> list[Array]:
        table = getattr(earlier, "evaluations", earlier)
        if isinstance(table, str | os.PathLike):
            table = self._read(table, name)
        if isinstance(table, tuple) and len(table) in (2, 3):
            points = as_array(table[0], name)
            points = points[:, None] if points.ndim == 1 and self._box.size == 1 else points
            results = table[1:]
        elif isinstance(table, Mapping) or hasattr(table, "columns"):
            columns = list(getattr(table, "columns", table))
            if RESULT_COLUMNS[0] not in columns:
                raise ValueError(f"{name} needs a column {RESULT_COLUMNS[0]!r}, but has {columns}")
            points, results = table, tuple(table[key] for key in RESULT_COLUMNS if key in columns)
        else:
            raise TypeError(
                f"{name} must be an earlier fit, its table of evaluations, a CSV file of that, or "
                f"a tuple (points, values), not {type(earlier).__name__}"
            )
        points = np.atleast_2d(self._box.join(points, name))
        values, *errors = (as_array(x, name, ndim=1, missing=True, infinite=True) for x in results)
        if points.ndim != 2 or any(len(x) != len(points) for x in (values, *errors)):
            raise ValueError(f"{name} must have one value for each of its {len(points)} points")
        if np.any(values == np.inf) or any(np.any(x < 0) for x in errors):
            raise ValueError(f"{name} has a value of +inf or a negative error: drop that row")
        return list(np.column_stack([points, values, *(errors or [np.full(len(points), np.nan)])]))


def _append(path: Path, row: list[Any]) -> None:
    with path.open("a", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerow(row)
        file.flush()
        os.fsync(file.fileno())
