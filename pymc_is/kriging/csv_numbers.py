"""The numbers of a CSV file, which have a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable

_MISSING = {"", "NA", "N/A", "NAN", "#N/A", "#NV"}
# Excel takes -inf for a formula, and saves #NAME? in the user's language.
_MINUS_INFINITY = re.compile(r"#\S+\?")
_PERHAPS_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")


def decimal_marks(cells: Iterable[str], separator: str) -> set[str]:
    """Return the marks that cannot be between thousands, or else the separator's usual one."""
    plain = "".join(cell for cell in cells if not _PERHAPS_THOUSANDS.fullmatch(cell))
    return set(plain) & set(".,") or {"," if separator == ";" else "."}


def read_number(cell: str, marks: set[str]) -> float:
    """Return a cell's number, or NaN if it is missing. The error completes "the cell ..."."""
    if cell.upper() in _MISSING:
        return math.nan
    if _MINUS_INFINITY.fullmatch(cell):
        return -math.inf
    try:
        number = float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        raise ValueError(
            "is not a number: mend it, or write NA. Remove any thousands separators, unless they "
            "show that a spreadsheet has misread a decimal mark"
        ) from None
    if _PERHAPS_THOUSANDS.fullmatch(cell) and marks != {cell[-4]}:
        raise ValueError(
            f"could be {number:g} or {1000 * number:g}: add a 0, or remove {cell[-4]!r}"
        )
    return number


def write_number(number: float, marks: set[str]) -> str:
    """Return the shortest text that reads back as this number, in any file."""
    text = repr(number).replace(".", "," if marks == {","} else ".")
    return text + "0" if _PERHAPS_THOUSANDS.fullmatch(text) and marks != {"."} else text
