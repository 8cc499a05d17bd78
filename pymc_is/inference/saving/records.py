"""Records of arrays as JSON, with the arrays kept apart by name.

A record is rebuilt by calling its class with the fields that were saved, so a field with a default
can be added without a new format. Only the classes in a fit's annotations are ever called.
"""

import inspect
import math
from collections.abc import Collection, Mapping
from typing import Any, get_args, get_type_hints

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
    if type(value) in (list, tuple):
        items = list(each(enumerate(value)).values())
        return items if isinstance(value, list) else {"tuple": items}
    if not _is_ours(type(value)):
        raise TypeError(f"{place} holds a {type(value).__name__}, which cannot be saved")
    names = inspect.signature(type(value)).parameters
    # A class that is not a dataclass keeps its arguments as private attributes.
    fields = ((x, getattr(value, x if hasattr(value, x) else f"_{x}")) for x in names)
    return {"record": type(value).__name__, "fields": each(fields)}


def decode(value: Any, arrays: Mapping[str, NDArray], classes: Mapping[str, type]) -> Any:
    """Invert `encode`. Fields that a class does not have are skipped."""

    def each(items: Collection[Any]) -> list[Any]:
        return [decode(x, arrays, classes) for x in items]

    if not isinstance(value, dict):
        return each(value) if isinstance(value, list) else value
    if "array" in value:
        return arrays[value["array"]][()]
    if "table" in value:
        table = pd.DataFrame(dict(enumerate(each(value["table"]))), decode_labels(value["index"]))
        return table.set_axis(decode_labels(value["columns"]), axis=1)
    if "dict" in value:
        return dict(zip(value["dict"], each(value["dict"].values()), strict=True))
    if "tuple" in value:
        return tuple(each(value["tuple"]))
    kind = classes[value["record"]]
    known = {k: x for k, x in value["fields"].items() if k in inspect.signature(kind).parameters}
    return kind(**dict(zip(known, each(known.values()), strict=True)))


def classes_in(root: type) -> dict[str, type]:
    """Return by name a class and all the package's classes that its fields can hold."""
    found: dict[str, type] = {}
    pending: list[Any] = [root]
    while pending:
        hint = pending.pop()
        pending += get_args(hint)
        if isinstance(hint, type) and _is_ours(hint) and hint.__name__ not in found:
            found[hint.__name__] = hint
            pending += get_type_hints(hint if issubclass(hint, tuple) else hint.__init__).values()  # type: ignore[misc]
    return found


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("pymc_is.")
