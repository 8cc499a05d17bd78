"""The CSV file of evaluations, as skbo wrote it or as R, Excel or an editor has saved it since.

New rows are appended in the file's own encoding, delimiter, decimal mark and order of columns, so
whatever else the user keeps in it stays as it is.
"""

import codecs
import csv
import io
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pymc_is.core.errors import warn
from pymc_is.kriging.columns import find_columns, is_row_names, match_columns, warn_of_unknown
from pymc_is.kriging.csv_numbers import Notation, is_missing, is_number
from pymc_is.running.files import append_whole, write_whole

_BOM = "\ufeff"
# Spaces come last: R's write.table separates by them, but so does a title.
_DELIMITERS = ",;\t| "
# All that a line can hold if skbo was stopped while it wrote it. A power cut may add zeros.
_FRAGMENT = re.compile(r'[-+\d.,;|\t "einfa\0]*')


class _Line(NamedTuple):
    """A record of the file. ``number`` is that of its last line, counted from 1."""

    number: int
    cells: list[str]


class CsvFile:
    """A file as it was when it was read.

    ``columns`` are the parameters, the log-likelihood and its standard error, and ``rows`` has a
    list of those for each evaluation. ``source`` names the file in messages.
    """

    def __init__(self, path: Path, columns: list[str], source: str) -> None:
        self._path, self._columns, self._source = path, columns, source
        text, self._encoding = _decode(path.read_bytes(), source)
        self._bom = _BOM * text.startswith(_BOM)
        self._text = io.StringIO(text.removeprefix(_BOM), newline="").readlines()
        self._delimiter, self._head, lines = self._find_header()
        self._lines = [line for line in lines if self._is_data(line.cells)]
        self._header = [""] * self._has_unnamed_column() + self._head.cells
        self._places = match_columns(self._header, columns, source)
        if absent := [name for name in columns[:-1] if name not in self._places]:
            raise ValueError(
                f"{source} does not have the columns {absent}, but {self._head.cells}: name "
                "another file, or give the bounds that it was made with"
            )
        self._fragment = self._take_fragment()
        cells = (_cell(line, k) for line in self._lines for k in self._places.values())
        self._notation = Notation.of(cells, self._delimiter)
        self.rows = [self._read(line) for line in self._lines if not self._is_blank(line)]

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
            if self._lines and all(is_number(_cell(line, k)) for line in self._lines):
                raise ValueError(
                    f"{self._source} has numbers in the column {self._header[k]!r}, which is not "
                    f"among {self._columns}, so it may be another search's: rename or remove the "
                    "column, or pass the file as evaluations= and name a new path"
                )
        text = list(self._text)
        if self._fragment:
            # A user may have typed it, so it is kept.
            aside = self._path.with_name(self._path.name + ".unfinished")
            append_whole(aside, f"{self._fragment}\n".encode())
            warn(
                f"{self._source} ended in the unfinished line {text.pop()!r}, which has been moved "
                f"to {aside.name}: if it is a whole evaluation, put it back with a line break",
                UserWarning,
            )
            self._fragment = ""
        if not text[-1].endswith(("\n", "\r")):
            text[-1] += self._newline
        if (name := self._columns[-1]) not in self._places:
            width = max(len(self._header), *(len(x.cells) for x in (self._head, *self._lines)))
            for line in (self._head, *self._lines):
                cells, last = (self._header, name) if line is self._head else (line.cells, "")
                added = self._delimiter * (width + 1 - len(cells)) + last
                text[line.number - 1] = text[line.number - 1].rstrip("\r\n") + added + self._newline
            self._places[name] = width
            self._header += [""] * (width - len(self._header)) + [name]
        old, new = (self._encode(self._bom + "".join(lines)) for lines in (self._text, text))
        if new.startswith(old):
            append_whole(self._path, new[len(old) :])
        else:
            write_whole(self._path, [new])

    def append(self, row: Sequence[float]) -> None:
        cells = ["NA" if self._delimiter == " " else ""] * len(self._header)
        if 0 not in self._places.values() and is_row_names(self._header[0]):
            # R refuses row names that repeat.
            names = [line.cells[0].strip() for line in self._lines]
            cells[0] = str(max((int(x) for x in names if x.isdecimal()), default=0) + 1)
        for name, number in zip(self._columns, row, strict=True):
            cells[self._places[name]] = self._notation.write(number)
        append_whole(self._path, self._encode(as_line(cells, self._delimiter) + self._newline))
        self._lines.append(_Line(0, cells))

    @property
    def _newline(self) -> str:
        return self._text[0][len(self._text[0].rstrip("\r\n")) :] or "\n"

    def _encode(self, text: str) -> bytes:
        return text.encode(self._encoding, "surrogateescape")

    def _find_header(self) -> tuple[str, _Line, list[_Line]]:
        """Return the delimiter, the row that names most of the columns, and the rows after it."""
        best: tuple[int, str, int, list[_Line]] = (0, ",", 0, [])
        for delimiter in _DELIMITERS:
            lines = _split(self._text, delimiter)
            for k, line in enumerate(lines):
                if "loglik" in re.sub(r"[\W_]", "", "".join(line.cells).casefold()):
                    score = len(find_columns(line.cells, self._columns))
                    best = (score, delimiter, k, lines) if score > best[0] else best
            if best[0] >= len(self._columns) - 1:
                break
        score, delimiter, k, lines = best
        if not score:
            start = "".join(self._text[:1]).strip()[:80]
            raise ValueError(
                f"{self._source} does not have the columns {self._columns}, but starts {start!r}: "
                "name another file, or add that header"
            )
        for line in lines[:k]:
            if self._is_numeric(line):
                raise ValueError(
                    f"{self._source} has numbers in line {line.number}, above its header in line "
                    f"{lines[k].number}: move the header to the top"
                )
        return delimiter, lines[k], lines[k + 1 :]

    def _is_numeric(self, line: _Line) -> bool:
        """Tell whether a line has numbers enough to be an evaluation."""
        return sum(map(is_number, line.cells)) >= len(self._columns) - 1

    def _is_data(self, cells: list[str]) -> bool:
        """Pass over empty rows, comments, prose, and the header again where files were joined."""
        filled = [cell.strip() for cell in cells if cell.strip(" \t\xa0\0\x1a")]
        if not filled or re.match(r"#(?!\S+[?!]$|N/A$|NV$)", cells[0].strip()):
            return False
        if len(filled) == 1 and re.match(r"[^\W\d]{2}", filled[0]):
            # Unless it is a row that was typed with another delimiter.
            return bool(re.search(r"[;\t]\s*-?\d", filled[0]))
        header = [cell.strip() for cell in self._head.cells if cell.strip()]
        return [cell.strip(_BOM + '"') for cell in filled] != header

    def _has_unnamed_column(self) -> bool:
        """Tell whether rows start with names that the header leaves out, as in R's write.table."""
        if not self._lines or len(self._lines[0].cells) != len(self._head.cells) + 1:
            return False
        # R quotes the names and not the numbers.
        is_quoted = re.match(r'"[^"]*"[^"]{2}', self._text[self._lines[0].number - 1])
        is_counted = all(line.cells[0] == str(k) for k, line in enumerate(self._lines, 1))
        return bool(is_quoted or (is_counted and any(x.cells[-1].strip() for x in self._lines)))

    def _take_fragment(self) -> str:
        """Remove and return a last line that lacks its end and some cells, as a crash leaves it."""
        last = self._text[-1]
        if last.endswith(("\n", "\r")) or not _FRAGMENT.fullmatch(last):
            return ""
        if not self._lines or self._lines[-1].number < len(self._text):
            return last if "\0" in last else ""
        *earlier, line = self._lines
        needed = min([max(self._places.values()) + 1, *(len(x.cells) for x in earlier)])
        is_cut = re.fullmatch(r"n|-in?|[-+]?[\d.,]+e[-+]?", line.cells[-1]) or "\0" in last
        if len(line.cells) >= needed and not is_cut:
            return ""
        self._lines.pop()
        return last

    def _is_blank(self, line: _Line) -> bool:
        """Tell a row that has only a note, or an empty row that R has filled with NA."""
        is_wide = len(line.cells) > max(self._places.values())
        return is_wide and all(is_missing(line.cells[k]) for k in self._places.values())

    def _read(self, line: _Line) -> list[float]:
        where, row = f"{self._source}, line {line.number}", []
        least = max(self._places[name] for name in self._columns[:-1]) + 1
        beyond = [cell.strip().lower() for cell in line.cells[len(self._header) :]]
        quoted = [text for cell in line.cells for text in cell.splitlines()[1:]]
        if any(map(self._is_numeric, _split(quoted, self._delimiter))):
            raise ValueError(f"{where}, ends a quotation that has taken in whole rows: close it")
        if len(line.cells) < least or any(is_number(x) or x in ("na", "nan") for x in beyond):
            raise ValueError(
                f"{where}, has {len(line.cells)} cell(s) under a header of {len(self._header)}: "
                f"separate its cells by {self._delimiter!r}, and name every column"
            )
        for k, name in enumerate(self._columns):
            cell = _cell(line, self._places[name]) if name in self._places else ""
            try:
                row.append(self._notation.read(cell))
                if k < len(self._columns) - 2 and not math.isfinite(row[-1]):
                    raise ValueError("is no value for a parameter: fill it in, or remove the row")
            except ValueError as error:
                raise ValueError(f"{where}: {cell!r} in the column {name!r} {error}") from None
        return row

    def _is_whole(self, place: int) -> bool:
        """Tell old row numbers from a parameter that is called X."""
        cells = (_cell(line, place).strip() for line in self._lines)
        return all(cell.isdecimal() or is_missing(cell) for cell in cells)

    def _unknown(self) -> list[int]:
        """Return the places of the columns that hold something, and are not read or row names."""
        return [
            k
            for k, name in enumerate(self._header)
            if k not in self._places.values()
            and not (is_row_names(name) and (k == 0 or self._is_whole(k)))
            and (name.strip() or any(_cell(line, k).strip() for line in self._lines))
        ]


def as_line(cells: Sequence[str], delimiter: str = ",") -> str:
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter, lineterminator="").writerow(cells)
    return buffer.getvalue()


def _cell(line: _Line, place: int) -> str:
    return line.cells[place] if place < len(line.cells) else ""


def _split(text: list[str], delimiter: str) -> list[_Line]:
    """Return the records, or none if the text cannot be read with this delimiter."""
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    with suppress(csv.Error):
        return [_Line(reader.line_num, cells) for cells in reader]
    return []


def _decode(content: bytes, source: str) -> tuple[str, str]:
    """Return the text, with its byte-order mark if it has one, and the encoding."""
    if content.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{source} is a workbook or an archive: save the table as CSV")
    start = content[:64]
    marks = {codecs.BOM_UTF32_LE: "utf-32-le", codecs.BOM_UTF32_BE: "utf-32-be"}
    marks |= {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
    encodings = [name for mark, name in marks.items() if start.startswith(mark)]
    if b"\0" in start[:2]:
        encodings.append("utf-16-le" if start[0] else "utf-16-be")
    for encoding in (*encodings[:1], "utf-8"):
        with suppress(UnicodeError):
            return content.decode(encoding), encoding
    # Excel's plain CSV on Windows. Bytes of any other code page are written back unchanged.
    return content.decode("cp1252", "surrogateescape"), "cp1252"
