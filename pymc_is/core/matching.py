"""Matching one list of labels to another.

The numbers 0, 1, 2, ... that pandas makes up say nothing, so they are matched by position. Dates
match however they are held: as text, in another time zone, or as the periods that they fall in.
"""

from collections.abc import Iterator
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.core.dates import as_dates, wall_clock

_BY_POSITION = "or pass it without labels (.to_numpy()) to match by position"
# Dates this far apart are taken to stand for whole periods, as a month's first or last day does.
_LEAST_DAYS = {"D": 0, "M": 27, "Q": 85, "Y": 360}


def as_index(labels: Any) -> pd.Index | None:
    """Return labels, such as a model's coordinates, as an index."""
    if labels is None or isinstance(labels, pd.Index):
        return labels
    return pd.Index(list(labels), tupleize_cols=False)


def is_row_numbers(labels: pd.Index) -> bool:
    """Tell the labels that pandas makes up."""
    return labels.inferred_type == "integer" and labels.equals(pd.RangeIndex(len(labels)))


def positions(
    own: pd.Index | None, wanted: pd.Index | None, name: str, source: str, *, stems: bool = False
) -> NDArray[np.intp] | None:
    """Return where each wanted label is among an input's own, or None if nothing need move.

    ``name`` is the input, and ``source`` is what the wanted labels came from. The input may have
    labels to spare. With ``stems``, "n_north" and "n_south" match "y_north" and "y_south".
    """
    if own is None or wanted is None or own.equals(wanted):
        return None
    if is_row_numbers(own) or is_row_numbers(wanted):
        # One of them was shuffled, or else one was sorted and then numbered afresh.
        if len(own) == len(wanted) and set(own) == set(wanted):
            raise ValueError(
                f"{name} is not labelled as {source} is: their indexes hold the same numbers in "
                "different orders. If the rows already agree, as when one was sorted and then "
                "reset, pass .to_numpy(); only if one index was shuffled, use .sort_index()"
            )
        return None
    pairs = list(_comparable(own, wanted, stems))
    for ours, theirs in pairs:
        if ours.equals(theirs):
            return None
        if ours.is_unique and (found := ours.get_indexer(theirs)).min(initial=0) >= 0:
            return None if np.array_equal(found, np.arange(len(own))) else found
    absent = min((~theirs.isin(ours) for ours, theirs in pairs), key=np.sum)
    if absent.all() and (own.inferred_type == "integer") != (wanted.inferred_type == "integer"):
        # Whole numbers beside labels of another kind are the row numbers of a filtered table.
        return None
    if not absent.any():
        raise ValueError(
            f"{name} repeats the labels {_some(own[own.duplicated()].unique())}, so it cannot be "
            f"aligned with {source}: keep one entry for each, {_BY_POSITION}"
        )
    spare = min((~ours.isin(theirs) for ours, theirs in pairs), key=np.sum)
    instead = f", and has {_some(own[spare])} instead" if spare.any() else ""
    raise ValueError(
        f"{name} is not labelled as {source} is: it lacks {_some(wanted[absent])}{instead}. Give "
        f"it those labels, with .reindex or .rename, {_BY_POSITION}"
    )


def check_same_order(own: pd.Index | None, wanted: pd.Index | None, name: str, source: str) -> None:
    """Refuse labels that contradict the wanted ones, on an input that cannot be reordered."""
    if own is None or wanted is None or len(own) != len(wanted) or own.equals(wanted):
        return
    are_dates = as_dates(own) is not None and as_dates(wanted) is not None
    if not (are_dates or share_labels(own, wanted)):
        return
    if (found := positions(own, wanted, name, source)) is not None:
        moved = found != np.arange(len(found))
        raise ValueError(
            f"{name} and {source} have their labels in different orders ({_some(own[moved])} "
            f"against {_some(wanted[moved])}): put both in one order, as with .reindex"
        )


def share_labels(own: pd.Index, wanted: pd.Index, *, stems: bool = False) -> bool:
    """Tell whether two lists of labels have any in common."""
    return any(ours.isin(theirs).any() for ours, theirs in _comparable(own, wanted, stems))


def _comparable(
    own: pd.Index, wanted: pd.Index, stems: bool
) -> Iterator[tuple[pd.Index, pd.Index]]:
    """Yield the ways in which two lists of labels can be compared, the most exact first."""
    named = None not in own.names and len(set(own.names)) == own.nlevels
    if isinstance(own, pd.MultiIndex) and named and set(own.names) == set(wanted.names):
        own = own.reorder_levels(wanted.names)
    ours, theirs = as_dates(own), as_dates(wanted)
    if own.nlevels + wanted.nlevels > 2 or ours is None or theirs is None:
        yield _plain(own), _plain(wanted)
    if ours is not None or theirs is not None:
        ours, theirs = as_dates(own, years=True), as_dates(wanted, years=True)
    if ours is not None and theirs is not None:
        if own.nlevels == 1 or wanted.nlevels == 1:
            yield from _comparable_dates(ours, theirs)
        return
    texts = [[str(x).strip().casefold() for x in labels] for labels in (own, wanted)]
    yield pd.Index(texts[0]), pd.Index(texts[1])
    if stems and len(own) == len(wanted):
        ours, theirs = _stems(texts[0]), _stems(texts[1])
        if set(ours) == set(theirs):
            yield ours, theirs


def _comparable_dates(own: pd.Index, wanted: pd.Index) -> Iterator[tuple[pd.Index, pd.Index]]:
    """Yield the dates as instants, and then as the days, months, ... that they fall in."""
    zoned = [getattr(x, "tz", None) is not None for x in (own, wanted)]
    are_stamps = isinstance(own, pd.DatetimeIndex) and isinstance(wanted, pd.DatetimeIndex)
    if are_stamps and all(zoned):
        yield pd.DatetimeIndex(own).tz_convert("UTC"), pd.DatetimeIndex(wanted).tz_convert("UTC")
    elif are_stamps and (len(own) == len(wanted) or not any(zoned)):
        yield wall_clock(own), wall_clock(wanted)
    else:
        yield _plain(own), _plain(wanted)
    if isinstance(own, pd.TimedeltaIndex) or isinstance(wanted, pd.TimedeltaIndex):
        return
    ours, theirs = wall_clock(own), wall_clock(wanted)
    frequencies = [x.freq for x in (own, wanted) if isinstance(x, pd.PeriodIndex)]
    # A single date shows its spacing only by its frequency.
    ends = theirs if len(theirs) > 1 or not theirs.freq else theirs.union(theirs.shift())
    days = (ends.max() - ends.min()).days / max(len(ends) - 1, 1)
    frequencies += [name for name, least in _LEAST_DAYS.items() if days >= least]
    for frequency in frequencies:
        pair = ours.to_period(frequency), theirs.to_period(frequency)
        if pair[0].is_unique and pair[1].is_unique:
            yield pair


def _plain(labels: pd.Index) -> pd.Index:
    return pd.Index(labels.tolist(), dtype=object, tupleize_cols=False)


def _stems(names: list[str]) -> pd.Index:
    """Drop what all the names begin or end with."""
    start, end = (
        sum(1 for _ in takewhile(lambda letters: len(set(letters)) == 1, zip(*words, strict=False)))
        for words in (names, [name[::-1] for name in names])
    )
    return pd.Index([name[start : len(name) - end] for name in names])


def _some(labels: pd.Index) -> str:
    shown = [repr(x) if isinstance(x, str) else str(x) for x in labels[:3]]
    more = f" and {len(labels) - 3:,} more" if len(labels) > 3 else ""
    return ", ".join(x.removesuffix(" 00:00:00") for x in shown) + more
