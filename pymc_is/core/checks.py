"""Input as people hold it, made into clean arrays, or refused with the cause and the mend."""

import numbers
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import psutil
from numpy.typing import NDArray

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


def is_tensor(x: Any) -> bool:
    """Tell a PyTensor variable without importing PyTensor."""
    return hasattr(x, "owner") and hasattr(x, "type") and hasattr(x, "eval")


def as_array(
    x: Any,
    name: str,
    *,
    ndim: int | Collection[int] | None = None,
    missing: bool = False,
    infinite: bool = False,
) -> NDArray[np.float64]:
    """Return a C-contiguous float64 copy of lists, arrays, pandas, polars, xarray or ``pm.Data``.

    Masked entries, None and ``pd.NA`` become NaN, which only ``missing`` allows. A single column
    becomes a vector if ``ndim`` allows 1 but not 2.
    """
    array = _floats(_present_value(x, name) if is_tensor(x) else x, name)
    allowed = _dimensions(ndim)
    if array.ndim == 2 and array.shape[1] == 1 and 1 in allowed and 2 not in allowed:
        array = array[:, 0]
    if allowed and array.ndim not in allowed:
        wanted = " or ".join(map(str, allowed))
        raise ValueError(f"{name} must have {wanted} dimension(s), but has shape {array.shape}")
    if not missing:
        refuse(np.isnan(array), array, f"{name} has a missing value", "fill or drop it")
    if not infinite:
        mend = "use NaN for a missing value" if missing else "it must be finite"
        refuse(np.isinf(array), array, f"{name} has an infinite value", mend)
    return array


def as_tensor(
    x: Any, name: str, *, ndim: int | Collection[int] | None = None, missing: bool = False
) -> "TensorVariable":
    """Return a float64 tensor: a model's own tensor, or a constant checked by `as_array`.

    The constant keeps the labels of ``x`` in its tag, where `Axes.align` reads them.
    """
    import pytensor.tensor as pt

    from pymc_is.native.graphs.named_dims import lowered

    if not is_tensor(x := lowered(x)):
        if isinstance(x, list | tuple) and any(map(is_tensor, _leaves(x))):
            x = pt.stack([as_tensor(item, name) for item in x])
        else:
            tensor = pt.constant(as_array(x, name, ndim=ndim, missing=missing), dtype="float64")
            tensor.tag.labels = tuple(labels_of(x, axis) for axis in range(tensor.ndim))
            tensor.tag.dims = getattr(x, "dims", None) if hasattr(x, "indexes") else None
            return tensor
    allowed = _dimensions(ndim)
    if x.ndim == 2 and 1 in allowed and 2 not in allowed and x.type.shape[1] in (1, None):
        x = pt.specify_shape(x, (None, 1))[:, 0]
    if allowed and x.ndim not in allowed:
        wanted = " or ".join(map(str, allowed))
        raise ValueError(f"{name} must have {wanted} dimension(s), but has {x.ndim}")
    return x.astype("float64")


def refuse(bad: NDArray[np.bool_], values: NDArray, what: str, mend: str) -> None:
    """Raise a ValueError that shows the first bad entry, if there is one."""
    if bad.any():
        at = tuple(map(int, np.unravel_index(np.argmax(bad), bad.shape)))
        place = f" at position {at[0] if len(at) == 1 else at}" if at else ""
        others = f" and {bad.sum() - 1:,} more" if bad.sum() > 1 else ""
        raise ValueError(f"{what} ({values[at]:g}{place}{others}): {mend}")


def labels_of(x: Any, axis: int = 0) -> pd.Index | None:
    """Return the labels along an axis of a pandas, polars or xarray object, if it has any."""
    x = dated_table(x)
    if isinstance(x, pd.Series | pd.DataFrame):
        return x.axes[axis] if axis < x.ndim else None
    if hasattr(x, "dims") and hasattr(x, "indexes"):
        return x.indexes.get(x.dims[axis]) if axis < x.ndim else None
    return pd.Index(x.columns) if axis == 1 and hasattr(x, "columns") else None


def dated_table(x: Any) -> Any:
    """Return a polars table with one column of dates as a pandas table that it indexes."""
    if not (hasattr(x, "schema") and hasattr(x, "get_column")):
        return x
    dated = [name for name, dtype in x.schema.items() if dtype.is_temporal()]
    if not dated:
        return x
    # With several, polars would turn them into numbers, where pandas has them refused.
    table = pd.DataFrame({name: x.get_column(name).to_numpy() for name in x.columns})
    if len(dated) > 1 or len(x.columns) == 1:
        return table
    table = table.set_index(dated[0])
    zone = getattr(x.schema[dated[0]], "time_zone", None)
    return table.tz_localize("UTC").tz_convert(zone) if zone else table


def as_count(x: Any, name: str, *, least: int = 1, most: int | None = None) -> int:
    """Return a whole number within its limits."""
    if isinstance(x, bool) or not isinstance(x, numbers.Real) or not float(x).is_integer():
        raise TypeError(f"{name} must be a whole number, not {x!r}")
    count = int(float(x))
    if count < least:
        raise ValueError(f"{name} must be at least {least:,}, not {count:,}")
    if most is not None and count > most:
        raise ValueError(f"{name}={count:,} is past the limit of {most:,}")
    return count


def as_probability(x: Any, name: str) -> float:
    """Return a number strictly between 0 and 1."""
    if not isinstance(x, numbers.Real) or not 0 < float(x) < 1:
        raise ValueError(f"{name} must be between 0 and 1, such as 0.95, not {x!r}")
    return float(x)


def as_choice(x: Any, name: str, choices: Collection[str]) -> str:
    """Return one of a few strings."""
    if not isinstance(x, str) or x not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {x!r}")
    return x


def as_rng(random_seed: Any) -> np.random.Generator:
    """Return a generator for anything that PyMC takes as ``random_seed``."""
    if isinstance(random_seed, np.random.RandomState):
        random_seed = random_seed.randint(2**31, size=4)
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"random_seed must be a non-negative integer, a Generator or None, not {random_seed!r}"
        ) from None


def new_seed(rng: np.random.Generator) -> np.int64:
    """Return a seed for `fill_normal`."""
    return np.int64(rng.integers(2**63))


def check_size(size: float, what: str, mend: str) -> None:
    """Refuse, before allocating, work whose peak takes more bytes than this process has left."""
    # Asking the system takes longer than work on less than a megabyte.
    if size > 1e6 and size > (limit := memory_limit()):
        raise ValueError(
            f"{what} needs {size / 1e9:,.2f} GB of memory, and {limit / 1e9:,.2f} GB is left: "
            f"{mend}"
        )


def memory_limit() -> float:
    """Return the bytes that this process may take on top of those it holds."""
    process, machine = psutil.Process(), psutil.virtual_memory()
    usage = process.memory_info()
    # The pages of a mapped bank are given up on demand. Windows and Linux count them apart, and
    # macOS only shows them among what is available.
    held = getattr(usage, "private", usage.rss - getattr(usage, "shared", 0))
    left = [max(machine.total - held, machine.available)]
    if psutil.LINUX:
        for kind, used in ((psutil.RLIMIT_AS, usage.vms), (psutil.RLIMIT_DATA, usage.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                left.append(limit - used)
        for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                left.append(int(Path(path).read_text()) - held)
    return float(max(min(left), 0))


def _dimensions(ndim: int | Collection[int] | None) -> list[int]:
    return [] if ndim is None else [ndim] if isinstance(ndim, int) else sorted(ndim)


def _leaves(x: Any) -> list[Any]:
    return [leaf for item in x for leaf in _leaves(item)] if isinstance(x, list | tuple) else [x]


def _present_value(x: Any, name: str) -> NDArray:
    from pymc.pytensorf import rvs_in_graph

    from pymc_is.native.graphs.evaluation import evaluate

    if rvs_in_graph([x]):
        raise TypeError(f"{name} must be data, but it depends on a random variable")
    return x.get_value() if hasattr(x, "get_value") else evaluate([x])[0]


def _floats(x: Any, name: str) -> NDArray[np.float64]:
    if isinstance(x, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(x), np.nan, _floats(x.data, name)).copy()
    x = dated_table(x)
    try:
        array = np.asarray(x.to_numpy() if hasattr(x, "to_numpy") else x)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths: pad them with NaN") from None
    if array.dtype.kind in "OUST":
        text = next((item for item in array.flat if isinstance(item, str | bytes)), None)
        if text is not None:
            raise TypeError(
                f"{name} holds text, such as {str(text)!r}: convert it with pandas.to_numeric"
            )
        array = np.where(pd.isna(array), np.nan, array)
    if x is not None and array.dtype.kind in "Obiuf":
        with suppress(TypeError, ValueError):
            return np.array(array, dtype=np.float64, order="C")
    held = type(array.flat[0]).__name__ if array.size and x is not None else type(x).__name__
    raise TypeError(f"{name} must hold real numbers, not {held}")
