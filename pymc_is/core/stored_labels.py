"""Labels as JSON, for saved banks and fits."""

from typing import Any

import pandas as pd


def encode_labels(labels: pd.Index | None) -> list[dict[str, Any]] | None:
    """Return each level's name, type and values. Values of a type unknown here become text."""
    if labels is None:
        return None
    return [_encode(labels.get_level_values(k)) for k in range(labels.nlevels)]


def decode_labels(levels: list[dict[str, Any]] | None) -> pd.Index | None:
    """Invert `encode_labels`."""
    if levels is None:
        return None
    indexes = [_decode(level["type"], level["values"]).rename(level["name"]) for level in levels]
    return indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_arrays(indexes)


def _encode(level: pd.Index) -> dict[str, Any]:
    if isinstance(level, pd.CategoricalIndex):
        level = pd.Index(list(level), name=level.name)
    name = level.name if isinstance(level.name, str | int | None) else str(level.name)
    if isinstance(level, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return {"name": name, "type": str(level.dtype), "values": [str(x) for x in level]}
    kind = "date" if level.inferred_type == "date" else "plain"
    values = [x if isinstance(x, str | int | float) and x == x else str(x) for x in level.tolist()]
    return {"name": name, "type": kind, "values": values}


def _decode(kind: str, values: list[Any]) -> pd.Index:
    if kind == "date":
        return pd.Index(pd.DatetimeIndex(values).date)
    return pd.Index(values, dtype=None if kind == "plain" else kind)
