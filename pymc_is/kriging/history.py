"""Keeping evaluations: in memory, in a CSV file as each one ends, and through any exception."""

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
from pymc_is.kriging.columns import as_text, is_row_names, match_columns, warn_of_unknown
from pymc_is.kriging.csv_file import CsvFile, as_line
from pymc_is.kriging.process import Array
from pymc_is.kriging.surface import Evaluations
from pymc_is.running.files import append_whole


class History:
    """Rows of (parameters, value, standard error), starting from a file's and any earlier ones."""

    def __init__(self, box: Box, earlier: Any, path: str | os.PathLike | None) -> None:
        if path is not None and not isinstance(path, str | os.PathLike):
            raise TypeError(f"path must be a file name, not {type(path).__name__}")
        self._box, self._columns = box, box.labels + RESULT_COLUMNS
        self._path = None if path is None else Path(path).expanduser().resolve()
        self._file: CsvFile | None = None
        self._stamp: tuple[int, ...] = ()
        self._unsaved: list[Array] = []
        given = [] if earlier is None else self._parse(earlier)
        held = [] if self._path is None else self._open(self._path, report=True)
        self._rows, self._inherited = dict(enumerate(held)), len(held)
        for row in self._not_among(given, held):
            self.record(len(self), row)
        self._inherited = len(self)

    def __len__(self) -> int:
        return len(self._rows)

    def record(self, number: int, row: Array) -> None:
        """Keep an evaluation. Its ``number`` fixes its place, whenever it finished."""
        self._rows[number] = row
        if self._path is None:
            return
        self._unsaved.append(row)
        if self._stamp != _stamp(self._path):
            # The user has saved it meanwhile, perhaps in another form and without the last rows.
            new = [self._rows[k] for k in self._rows if k >= self._inherited]
            self._unsaved = self._not_among(new, self._open(self._path, report=False))
        assert self._file is not None
        while self._unsaved:
            self._file.append(self._unsaved[0].tolist())
            self._stamp = _stamp(self._path)
            self._unsaved.pop(0)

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
        if self._path is not None and not self._unsaved:
            return f"in {self._path}: run the same call to carry on."
        where = "in this exception's .evaluations"
        # A script that ends takes the exception with it.
        with (
            suppress(OSError),
            tempfile.NamedTemporaryFile(prefix="skbo-", suffix=".csv", delete=False) as file,
        ):
            file.write(table.rename(columns=as_text).to_csv(index=False).encode())
            file.flush()
            where += f" and in {file.name}"
        return f"{where}: pass them as evaluations= to carry on."

    def _array(self) -> Array:
        return np.reshape([self._rows[k] for k in sorted(self._rows)], (-1, len(self._columns)))

    def _not_among(self, rows: list[Array], held: list[Array]) -> list[Array]:
        """Return the rows that have no twin among those held. A spreadsheet may have cut digits."""
        others, absent = np.reshape(held, (-1, len(self._columns))), []
        free = np.ones(len(others), bool)
        for row in rows:
            near = np.flatnonzero(free & np.isclose(others[:, -2], row[-2], 1e-8, equal_nan=True))
            twins = near[self._box.are_close(others[near, :-2], row[:-2])]
            free[twins[:1]] = False
            absent += [] if twins.size else [row]
        return absent

    def _open(self, path: Path, *, report: bool) -> list[Array]:
        """Read the file, or start it, so that a bad path fails before any evaluation."""
        source = f"path={str(path)!r}"
        if path.is_dir():
            raise ValueError(f"{source} is a folder: name a CSV file")
        if not path.exists() or not path.read_bytes().removeprefix(b"\xef\xbb\xbf").strip():
            path.parent.mkdir(parents=True, exist_ok=True)
            append_whole(path, f"{as_line(list(map(as_text, self._columns)))}\n".encode())
        file = CsvFile(path, self._columns, source)
        rows = self._checked(np.reshape(file.rows, (-1, len(self._columns))), source)
        file.prepare()
        if report:
            file.report()
        self._file, self._stamp = file, _stamp(path)
        return rows

    def _parse(self, earlier: Any) -> list[Array]:
        table, name = getattr(earlier, "evaluations", earlier), "evaluations"
        if isinstance(table, str | os.PathLike):
            source = f"{name}={os.fspath(table)!r}"
            file = CsvFile(Path(table).expanduser(), self._columns, source)
            file.report()
            return self._checked(np.reshape(file.rows, (-1, len(self._columns))), source)
        points: Any
        if isinstance(table, tuple) and len(table) in (2, 3):
            points = as_array(table[0], name)
            points = points[:, None] if points.ndim == 1 and self._box.size == 1 else points
            results = table[1:]
        elif isinstance(table, Mapping) or hasattr(table, "columns"):
            header = list(getattr(table, "columns", table))
            wanted = list(dict.fromkeys([*self._columns, *self._box.shapes]))
            places = match_columns(header, wanted, name)
            unknown = [x for k, x in enumerate(header) if k not in places.values()]
            warn_of_unknown([x for x in unknown if not is_row_names(x)], self._columns, name)
            points = {key: table[header[k]] for key, k in places.items()}
            results = tuple(points[key] for key in RESULT_COLUMNS if key in points)
        else:
            raise TypeError(
                f"{name} must be an earlier fit, its table of evaluations, a CSV file of that, or "
                f"a tuple (points, values), not {type(earlier).__name__}"
            )
        points = np.atleast_2d(self._box.join(points, name))
        values, *errors = (as_array(x, name, ndim=1, missing=True, infinite=True) for x in results)
        if points.ndim != 2 or any(len(x) != len(points) for x in (values, *errors)):
            raise ValueError(f"{name} must have one value for each of its {len(points)} points")
        errors = errors or [np.full(len(points), np.nan)]
        return self._checked(np.column_stack([points, values, *errors]), name)

    def _checked(self, rows: Array, source: str) -> list[Array]:
        if (bad := (rows[:, -2] == np.inf) | (rows[:, -1] < 0)).any():
            raise ValueError(
                f"{source} has a value of +inf or a negative error, in the row "
                f"{rows[bad][0].tolist()}: drop that row"
            )
        return list(rows)


def _stamp(path: Path) -> tuple[int, ...]:
    """Return numbers that change when the file does."""
    status = path.stat() if path.exists() else None
    return () if status is None else (status.st_ino, status.st_size, status.st_mtime_ns)
