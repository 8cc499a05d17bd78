"""Finding the parameters and results among the columns of a table of evaluations."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from pymc_is.core.errors import warn
from pymc_is.kriging.box import RESULT_COLUMNS

# What R, readr and pandas call a column that had no name. Each saving may add another.
_ROW_NAMES = re.compile(r"|X(\.\d+)?|\.\.\.\d+|Unnamed: [\d.]+|index|row\.?names?")
# Each is tried on the names that those before it left unmatched, since "a" and "A" may both be
# parameters. R turns beta[0] into beta.0., and people write "Loglik SE".
_SPELLINGS: list[Callable[[str], str]] = [
    str.strip,
    lambda name: " ".join(re.findall(r"[^\W_]+", name)),
    lambda name: " ".join(re.findall(r"[^\W_]+", name.casefold())),
    lambda name: "".join(re.findall(r"[^\W_]+", name.casefold())),
]


def find_columns(header: Sequence[Any], wanted: Sequence[str]) -> dict[str, list[int]]:
    """Return the places in the header of each wanted name that is there, however it is spelt."""
    found: dict[str, list[int]] = {}
    for spell in _SPELLINGS:
        taken = {place for places in found.values() for place in places}
        free = [(k, spell(str(name))) for k, name in enumerate(header) if k not in taken]
        absent = {name: spell(name) for name in wanted if name not in found}
        for name, spelling in absent.items():
            places = [k for k, other in free if other == spelling]
            if places and spelling and list(absent.values()).count(spelling) == 1:
                found[name] = places
    return found


def match_columns(header: Sequence[Any], wanted: Sequence[str], source: str) -> dict[str, int]:
    """Return the one place of each wanted name that is there. The log-likelihood must be."""
    found = find_columns(header, wanted)
    for name, places in found.items():
        if len(places) > 1:
            twins = [header[k] for k in places]
            raise ValueError(f"{source} has more than one column for {name!r}, {twins}: keep one")
    if RESULT_COLUMNS[0] not in found:
        raise ValueError(f"{source} needs a column {RESULT_COLUMNS[0]!r}, but has {list(header)}")
    return {name: places[0] for name, places in found.items()}


def is_row_names(name: Any) -> bool:
    return bool(_ROW_NAMES.fullmatch(str(name).strip()))


def warn_of_unknown(names: Sequence[Any], wanted: Sequence[str], source: str) -> None:
    if names:
        warn(
            f"{source} has the columns {list(names)}, which are not used: rename any that is meant "
            f"to be one of {list(wanted)}",
            UserWarning,
        )
