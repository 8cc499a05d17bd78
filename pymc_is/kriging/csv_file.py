"""The CSV file of evaluations, as skbo wrote it or as R, Excel or an editor has saved it since.

New rows are appended in the file's own encoding, separator, decimal mark and order of columns, so
whatever else the user keeps in it stays as it is.
"""

import csv
import io
import json
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from pymc_is.core.errors import warn
from pymc_is.kriging.columns import is_row_names, match_columns, warn_of_unknown
from pymc_is.kriging.csv_numbers import decimal_marks, read_number, write_number
from pymc_is.running.files import append_whole, write_whole

# The heading loglik with what stands on each side of it, which no other name can confuse.
_LOGLIK = re.compile(r'(?:^|[,;\t|\r])[ "]*log[ _.-]?lik[ "]*(?:[,;\t|\r]|$)', re.I | re.M)
# The start of a number, even in a line that was typed with another separator.
_NUMBER = re.compile(r"(?:^|[,;\t|]) *[^\w\s,;|]*\d")
# Excel's errors begin as comments do.
_COMMENT = re.compile(r"#(?!\S+[?!]$|N/A$|NV$)")
# All that a line can hold if skbo was stopped while it wrote it. A power cut may add zeros.
_FRAGMENT = re.compile(r'[-+\d.,;|\t "einfa\0]+')
_CUT_SHORT = re.compile(r"n|-i?n?|[-+]?[\d.,]+e[-+]?")


class CsvFile:
    """A file as it was when it was read.

    ``columns`` are the parameters, the log-likelihood and its standard error, and ``rows`` has a
    list of those for each evaluation. ``source`` names the file in messages.
    """

    def __init__(self, path: Path, columns: list[str], source: str) -> None:
        self._path, self._columns, self._source = path, columns, source
        self._content = path.read_bytes()
        try:
            # This tells UTF-8 from UTF-16. The bytes of a Windows code page pass through unchanged.
            self._encoding = json.detect_encoding(self._content)
            text = self._content.decode(self._encoding, "surrogateescape")
            self._lines = io.StringIO(text, newline="").readlines()
            beside = heading[0] if (heading := _LOGLIK.search(text)) else ""
            self._separator = csv.Sniffer().sniff(beside, ",;\t|").delimiter
            records = dict(_split(self._lines, self._separator))
            self._top = next(k for k in records if any(map(_LOGLIK.fullmatch, records[k])))
        except (UnicodeError, csv.Error, StopIteration) as error:
            raise ValueError(
                f"{source} does not have the columns {columns}, but starts {self._content[:60]!r}: "
                "name another file, or save the table as CSV with that header"
            ) from error
        self._header = records[self._top]
        self._places = match_columns(self._header, columns, source)
        if absent := [name for name in columns[:-1] if name not in self._places]:
            raise ValueError(
                f"{source} does not have the columns {absent}, but {self._header}: give the bounds "
                "that it was made with, or save it as UTF-8 if a name is garbled"
            )
        #: The cells of each evaluation, by the number of the line on which it ends.
        self._records = {k: cells for k, cells in records.items() if self._is_evaluation(k, cells)}
        self._fragment = ""
        if self._ends_unfinished():
            self._records.pop(len(self._lines), None)
            self._fragment = self._lines.pop()
        numbers = (cell for k in self._places.values() for cell in self._column(k))
        self._marks = decimal_marks(numbers, self._separator)
        self.rows = [self._read(k, cells) for k, cells in self._records.items()]

    def report(self) -> None:
        """Warn of all that the file holds and ``rows`` does not."""
        warn_of_unknown([self._header[k] for k in self._unknown()], self._columns, self._source)
        if self._fragment:
            warn(
                f"{self._source} ends in the unfinished line {self._fragment!r}, which is not "
                "used: if it is a whole evaluation, add its empty cells and a line break",
                UserWarning,
            )

    def prepare(self) -> None:
        """Make the file fit to be appended to."""
        for k in self._unknown():
            if self.rows and all(re.fullmatch(r"[-+.,eE\d]*\d", x) for x in self._column(k)):
                raise ValueError(
                    f"{self._source} has numbers in the column {self._header[k]!r}, which is not "
                    f"among {self._columns}, so it may be another search's: rename or remove the "
                    "column, or pass the file as evaluations= and name a new path"
                )
        if self._fragment:
            # A user may have typed it, so it is kept.
            aside = self._path.with_name(self._path.name + ".unfinished")
            append_whole(aside, f"{self._fragment}\n".encode())
            warn(
                f"{self._source} ended in the unfinished line {self._fragment!r}, which has been "
                f"moved to {aside.name}: if it is whole, put it back with all its cells",
                UserWarning,
            )
            self._fragment = ""
        if not self._lines[-1].endswith(("\n", "\r")):
            self._lines[-1] += self._newline
        if self._columns[-1] not in self._places:
            self._add_column(self._columns[-1])
        if (new := self._encode("".join(self._lines))).startswith(self._content):
            append_whole(self._path, new.removeprefix(self._content))
        else:
            write_whole(self._path, [new])

    def append(self, row: Sequence[float]) -> None:
        cells = [""] * len(self._header)
        if is_row_names(self._header[0]):
            # R refuses row names that repeat.
            cells[0] = str(max((int(x) for x in self._column(0) if x.isdecimal()), default=0) + 1)
        for name, number in zip(self._columns, row, strict=True):
            cells[self._places[name]] = write_number(number, self._marks)
        self._lines.append(as_line(cells, self._separator) + self._newline)
        # Only the start of a file has a byte-order mark.
        append_whole(self._path, self._encode(self._lines[-1]).removeprefix(self._encode("")))
        self._records[len(self._lines)] = cells

    @property
    def _newline(self) -> str:
        return self._lines[0][len(self._lines[0].rstrip("\r\n")) :] or "\n"

    def _encode(self, text: str) -> bytes:
        return text.encode(self._encoding, "surrogateescape")

    def _column(self, place: int) -> list[str]:
        return [_cell(cells, place) for cells in self._records.values()]

    def _add_column(self, name: str) -> None:
        records = {self._top: self._header, **self._records}
        self._places[name] = width = max(map(len, records.values()))
        for k, cells in records.items():
            added = self._separator * (width + 1 - len(cells)) + name * (k == self._top)
            self._lines[k - 1] = self._lines[k - 1].rstrip("\r\n") + added + self._newline
        self._header += [""] * (width - len(self._header)) + [name]

    def _ends_unfinished(self) -> bool:
        """Tell whether the last line lacks its end and more, as a crash leaves it."""
        last, cells = self._lines[-1], self._records.get(len(self._lines))
        if not _FRAGMENT.fullmatch(last):
            return False
        if "\0" in last or cells is None:
            return "\0" in last
        others = [len(x) for x in self._records.values() if x is not cells]
        needed = min([max(self._places.values()) + 1, *others])
        return len(cells) < needed or bool(_CUT_SHORT.fullmatch(cells[-1]))

    def _is_evaluation(self, number: int, cells: list[str]) -> bool:
        """Pass over comments and rows with no numbers, but refuse to pass over an evaluation."""
        where, least = f"{self._source}, line {number}", len(self._columns) - 1
        quoted = (line for cell in cells for line in cell.splitlines()[1:])
        if any(len(_NUMBER.findall(line)) >= least for line in quoted):
            raise ValueError(f"{where}, ends a quotation that has taken in whole rows: close it")
        if not cells or cells == self._header or _COMMENT.match(cells[0]):
            return False
        if number < self._top and len(_NUMBER.findall(",".join(cells))) >= least:
            raise ValueError(f"{where}, has numbers above its header: move it, or start it with #")
        if len(cells) == len(self._header):
            cells = [cells[k] for k in self._places.values()]
        return number > self._top and any(map(_NUMBER.search, cells))

    def _read(self, number: int, cells: list[str]) -> list[float]:
        where, row = f"{self._source}, line {number}", []
        least = max(self._places[name] for name in self._columns[:-1]) + 1
        beyond = [cell.lower() for cell in cells[len(self._header) :]]
        if len(cells) < least or any(_NUMBER.match(x) or x in ("na", "nan") for x in beyond):
            raise ValueError(
                f"{where}, has {len(cells)} cell(s) under a header of {len(self._header)}: "
                f"separate them by {self._separator!r}, name every column, and start notes with #"
            )
        if {"total", "sum"} & {cell.lower() for cell in cells}:
            raise ValueError(f"{where}, may be a total of the others: remove it, or its label")
        for name in self._columns:
            cell = _cell(cells, self._places.get(name, len(cells)))
            try:
                row.append(read_number(cell, self._marks))
                if name in self._columns[:-2] and not math.isfinite(row[-1]):
                    raise ValueError("is no value for a parameter: fill it in, or remove the row")
            except ValueError as error:
                raise ValueError(f"{where}: {cell!r} in the column {name!r} {error}") from None
        return row

    def _unknown(self) -> list[int]:
        """Return the places of the columns that hold something, and are not read or row numbers."""
        return [
            k
            for k, name in enumerate(self._header)
            if k not in self._places.values()
            and not (is_row_names(name) and re.fullmatch(r"(\d|NA)*", "".join(self._column(k))))
        ]


def as_line(cells: Sequence[str], separator: str = ",") -> str:
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=separator).writerow(cells)
    return buffer.getvalue().removesuffix("\r\n")


def _split(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the number of each record's last line, counted from 1, and its cells."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, [cell.strip() for cell in cells]


def _cell(cells: list[str], place: int) -> str:
    return cells[place] if place < len(cells) else ""
