"""Dicts, lists, arrays and tables as JSON, with the arrays kept apart by name."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.core.stored_labels import decode_labels, encode_labels


def encode(value: Any, arrays: dict[str, NDArray], place: str) -> Any:
    """Return the JSON of a value, adding its arrays under names that begin with ``place``."""

    def each(items: Any) -> dict[str, Any]:
        return {key: encode(x, arrays, f"{place}/{key}".lstrip("/")) for key, x in items}

    is_number = isinstance(value, np.number | np.bool_ | float)
    if (type(value) is float and math.isfinite(value)) or (
        isinstance(value, str | int | None) and not is_number
    ):
        return value
    if isinstance(value, np.ndarray) and value.dtype == object:
        return encode(value.tolist(), arrays, place)
    if is_number or isinstance(value, np.ndarray):
        while place in arrays:
            place += "_"
        arrays[place] = np.asarray(value)
        return {"array": place}
    if isinstance(value, pd.DataFrame):
        columns = each((k, value.iloc[:, k].to_numpy()) for k in range(value.shape[1]))
        index, headers = map(encode_labels, value.axes)
        return {"table": list(columns.values()), "index": index, "columns": headers}
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {"dict": each(value.items())}
    if type(value) is list:
        return list(each(enumerate(value)).values())
    if type(value) is tuple:
        return {"tuple": encode(list(value), arrays, place)}
    raise TypeError(f"{place} holds a {type(value).__name__}, which cannot be saved")


def decode(value: Any, arrays: Mapping[str, NDArray]) -> Any:
    """Invert `encode`. An object with ``fields`` becomes a dict of them."""
    match value:
        case [*items]:
            return [decode(x, arrays) for x in items]
        case {"array": name}:
            return arrays[name][()]
        case {"table": parts, "index": index, "columns": columns}:
            table = pd.DataFrame(dict(enumerate(decode(parts, arrays))), decode_labels(index))
            return table.set_axis(decode_labels(columns), axis=1)
        case {"dict": dict(entries)} | {"fields": dict(entries)}:
            return {key: decode(x, arrays) for key, x in entries.items()}
        case {"tuple": items}:
            return tuple(decode(items, arrays))
        case dict():
            raise ValueError(f"it has an object with the keys {list(value)}")
    return value
