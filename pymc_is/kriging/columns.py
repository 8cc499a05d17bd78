"""Finding the parameters and results among the columns of a table of evaluations."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from pymc_is.core.errors import warn
from pymc_is.kriging.box import RESULT_COLUMNS

# What R, readr and pandas call a column that had no name. Each saving may add another.
_ROW_NAMES = re.compile(r"|X(\.\d+)?|\.\.\.\d+|Unnamed: [\d.]+|index|row\.?names?")


def as_text(name: str) -> str:
    """Return a name as a heading that a spreadsheet will not take for a formula or a number."""
    return name if re.match(r"[^\W\d]|'", name) else f"'{name}"


# Each is tried on the names that those before it left unmatched, since "a" and "A" may both be
# parameters. R turns beta[0] into beta.0., and people write "Loglik SE".
_SPELLINGS: list[Callable[[str], str]] = [
    lambda name: as_text(name).strip(),
    lambda name: re.sub(r"[\W_]", "", name),
    lambda name: re.sub(r"[\W_]", "", name.casefold()),
]


def match_columns(header: Sequence[Any], wanted: Sequence[str], source: str) -> dict[str, int]:
    """Return the one place of each wanted name that is there. The log-likelihood must be."""
    found: dict[str, int] = {}
    for spell in _SPELLINGS:
        free = {k: spell(str(name)) for k, name in enumerate(header) if k not in found.values()}
        absent = {name: spell(name) for name in wanted if name not in found}
        for name, spelling in absent.items():
            places = [k for k, other in free.items() if other == spelling]
            if not (places and spelling) or list(absent.values()).count(spelling) > 1:
                continue
            if len(places) > 1:
                raise ValueError(f"{source} has more than one column for {name!r}: keep one")
            found[name] = places[0]
    if RESULT_COLUMNS[0] not in found:
        raise ValueError(f"{source} needs a column {RESULT_COLUMNS[0]!r}, but has {list(header)}")
    return found


def is_row_names(name: Any) -> bool:
    return bool(_ROW_NAMES.fullmatch(str(name).strip()))


def warn_of_unknown(names: Sequence[Any], wanted: Sequence[str], source: str) -> None:
    if names:
        warn(
            f"{source} has the columns {list(names)}, which are not used: rename any that is meant "
            f"to be one of {list(wanted)}",
            UserWarning,
        )
