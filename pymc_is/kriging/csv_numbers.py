"""Numbers as R, Excel and people write them, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

_MISSING = {"", "-", ".", "na", "n/a", "<na>", "#n/a", "#nv", "nan", "-nan", "null", "none"}
# Excel takes -inf for a formula, and saves #NAME? in the user's language.
_MINUS_INFINITY = re.compile(r"#\S+\?|=?-(inf|infinity|∞)")
_SPACED = re.compile(r"[-+]?\d{1,3}([\s'’]\d{3})+([.,]\d*)?")
_OTHER = {".": ",", ",": "."}
_PLAIN = {mark: re.compile(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)(e[-+]?\d+)?") for mark in _OTHER}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?")
    for mark, other in _OTHER.items()
}


@dataclass(frozen=True)
class Notation:
    """A file's decimal mark, and whether it puts the other mark between thousands.

    ``mark`` is None if the file does not show it.
    """

    mark: str | None
    grouped: bool = False

    @classmethod
    def of(cls, cells: Iterable[str], delimiter: str) -> "Notation":
        """Learn the notation from the cells that can be read in one way only, such as 0,25."""
        marks, grouped, written = set(), False, set()
        for text in map(_tidy, cells):
            written |= (seen := set(text) & set(_OTHER))
            if seen and len(readings := _readings(text)) == 1:
                marks |= seen & set(readings)
                grouped |= len(seen) == 2
        if not marks:
            # Semicolons go with decimal commas. Tabs go with either.
            usual = "," if delimiter == ";" else "."
            marks = {usual} if written <= {usual} else set()
        return cls(marks.pop() if len(marks) == 1 else None, grouped)

    def read(self, cell: str) -> float:
        """Return a cell's number, or NaN if it is missing. The error completes "the cell ..."."""
        if (text := _tidy(cell)) in _MISSING:
            return math.nan
        if _MINUS_INFINITY.fullmatch(text):
            return -math.inf
        if text.lstrip("+") in ("inf", "infinity"):
            return math.inf
        if not (readings := _readings(text)):
            raise ValueError("is not a number: mend it, or write NA for a value that is missing")
        if self.mark in readings and (self.grouped or _OTHER[self.mark] not in text):
            return readings[self.mark]
        (mark, number), *others = readings.items()
        if set(text).isdisjoint(_OTHER) or (mark in text and not others):
            return number
        if not others:
            raise ValueError(
                "has thousands separators and no decimals, as when a spreadsheet has misread a "
                "decimal mark: import the original again with the right mark"
            )
        low, high = sorted(readings.values(), key=abs)
        raise ValueError(
            f"could be {low:g} or {high:g}: write it with a fourth decimal, or with no separator"
        )

    def write(self, number: float) -> str:
        """Return the shortest text that reads back as this number, in any file."""
        text = repr(number)
        if len(set(_readings(text).values())) > 1 and self.mark != ".":
            text += "0"
        return text.replace(".", self.mark or ".")


def _tidy(cell: str) -> str:
    text = cell.strip().casefold().replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    # Accountants put negative numbers in brackets, and an apostrophe marks a cell as text.
    text = re.sub(r"^\((.*)\)$", r"-\1", text.removeprefix("'"))
    return re.sub(r"[\s'’]", "", text) if _SPACED.fullmatch(text) else text


def _readings(text: str) -> dict[str, float]:
    """Return the text's value under each decimal mark that makes it a number."""
    readings = {}
    for mark, other in _OTHER.items():
        if _PLAIN[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text):
            readings[mark] = float(text.replace(other, "").replace(mark, "."))
    return readings


def is_number(cell: str) -> bool:
    return bool(_readings(_tidy(cell)))


def is_missing(cell: str) -> bool:
    return _tidy(cell) in _MISSING
