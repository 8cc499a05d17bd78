"""A term's data and inputs, carried on by the rows that a forecast is given in ``future``."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import dated_table, labels_of, refuse
from pymc_is.core.coming import Coming, coming_dates, coming_numbers
from pymc_is.core.labels import tensor_labels
from pymc_is.statespace.model.assembly import Assembly
from pymc_is.statespace.model.inputs import Input
from pymc_is.statespace.model.labels import Labels
from pymc_is.statespace.results.future_times import future_times


def lengthen(
    assembly: Assembly,
    labels: Labels,
    points: Sequence[Sequence[NDArray]],
    future: Any,
    steps: int,
    lags: Sequence[int] = (),
) -> tuple[list[list[NDArray]], pd.Index]:
    """Return the points with ``steps`` more rows, in which nothing is observed, and their times.

    The inputs at the places ``lags`` repeat their last row, which simulated rows will replace.
    """
    value, names = points[0][0], [entry.name for entry in assembly.inputs]
    given, past = by_name(future, names), labels.times(len(value))
    if (clock := assembly.clock) and clock.name in names:
        readings = points[0][1 + names.index(clock.name)]
        given[clock.name], times = future_times(clock, readings, given, steps)
        times = coming_numbers(past, steps) if times is None else times
    else:
        dated = {f"future[{name!r}]": labels_of(x) for name, x in given.items()}
        dates = coming_dates(past, steps, dated)
        times = coming_numbers(past, steps) if dates is None else dates
    _check_names(given, [x for k, x in enumerate(assembly.inputs, 1) if k not in lags], steps)
    coming = Coming(past, times)
    rows: list[Any] = [np.full((steps, *value.shape[1:]), np.nan)]
    for entry, tensor, old in zip(assembly.inputs, assembly.tensors, points[0][1:], strict=True):
        if len(rows) in lags:
            rows.append(np.repeat(old[-1:], steps, axis=0))
        elif entry.timed:
            x = given[entry.name]
            if assembly.is_panel:
                _refuse_two_readings(x, entry.name, (steps, *old.shape[1:]))
            columns = column_labels(tensor, x, labels, value.shape)
            rows.append(_read(x, name := f"future[{entry.name!r}]", coming, columns, old.shape[1:]))
            refuse_fractions(rows[-1], tensor, entry.name)
            if clock and entry.name == clock.name:
                is_early = np.diff(rows[-1], axis=0, prepend=old[-1:]) <= 0
                remedy = "give rising times after the last one of the data"
                refuse(is_early, rows[-1], f"{name} goes back in time", remedy)
        else:
            rows.append(None)
    longer = [
        [x if y is None else np.concatenate([x, y]) for x, y in zip(point, rows, strict=True)]
        for point in points
    ]
    _check_past(assembly, points[0], longer[0], reads_past=bool(lags))
    return longer, coming.times


def by_name(future: Any, names: Sequence[str]) -> dict[Any, Any]:
    """Return a dict, or those columns of a table that have the ``names`` of inputs."""
    if hasattr(future, "columns"):
        table = dated_table(future)
        future = {name: table[name] for name in table.columns if name in names}
    if not isinstance(future, Mapping | None):
        raise TypeError(f"future must be a dict by name, not {type(future).__name__}")
    return {getattr(key, "name", key): value for key, value in (future or {}).items()}


def _check_names(given: Mapping[str, Any], inputs: Sequence[Input], steps: int) -> None:
    needed = [entry.name for entry in inputs if entry.timed]
    if set(given) != set(needed):
        raise ValueError(
            f"future must give the next {steps} rows of {needed}, which change with time, but it "
            f"has {list(given)}"
            if needed
            else f"future has {list(given)}, but no input of this term changes with time"
        )


def _refuse_two_readings(x: Any, name: str, shape: tuple[int, ...]) -> None:
    if np.ndim(x) == 1 and shape == (len(x), len(x)) != (1, 1) and labels_of(x) is None:
        raise ValueError(
            f"future[{name!r}] could be one value for each of the {len(x)} steps, or one row for "
            "all: give it the shape [:, None] for steps, or [None, :] for a row"
        )


def column_labels(
    tensor: TensorVariable, x: Any, labels: Labels, shape: tuple[int, ...]
) -> list[pd.Index | None]:
    """Return the labels of an input's axes after time.

    Where it has none, they are those of the observations if its coming rows ``x`` bear them.
    """
    borne = [set(own) for k in range(tensor.ndim) if (own := labels_of(x, k)) is not None]
    observed = [labels.axis(k, size) for k, size in enumerate(shape) if k]
    observed = [own for own in observed if set(own) in borne]
    known = (tensor_labels(tensor, k, labels.model) for k in range(1, tensor.ndim))
    return [
        observed[k] if found is None and k < len(observed) else found
        for k, found in enumerate(known)
    ]


def _read(
    x: Any, name: str, coming: Coming, columns: Sequence[pd.Index | None], row: tuple[int, ...]
) -> NDArray:
    """Return the coming rows of one input, each of shape ``row``."""
    is_row = labels_of(x) is not None and np.ndim(x) == len(row) and np.prod(row) > 1
    given, shape = coming.read(x, name, columns, one_row=bool(is_row)), (len(coming.times), *row)
    if given.squeeze().shape == tuple(size for size in shape if size != 1):
        given = given.reshape(shape)
    spreads = given.ndim == len(shape) and all(
        n in (1, m) for n, m in zip(given.shape, shape, strict=True)
    )
    if given.shape not in ((), row) and not spreads:
        raise ValueError(f"{name} has shape {given.shape}: give it {shape}, or one row for all")
    return np.broadcast_to(given, shape)


def refuse_fractions(rows: NDArray, tensor: TensorVariable, name: str) -> None:
    """Refuse coming rows that an input of whole numbers would round."""
    if not tensor.dtype.startswith("float"):
        refuse(
            rows.astype(tensor.dtype) != rows,
            rows,
            f"{name} has the type {tensor.dtype}, which cannot hold one of its coming values",
            "build the model with .astype(float) of that array",
        )


def refuse_other_past(
    arrays_of: Callable[..., Sequence[NDArray]], point: Sequence[NDArray], longer: Sequence[NDArray]
) -> None:
    """Refuse a model that cannot be lengthened, or whose past the new rows would change."""
    try:
        after = arrays_of(*longer)
    except (AssertionError, ValueError) as error:
        raise ValueError(
            "the model cannot be carried past its data, probably because an expression in it holds "
            "an array with a row for each time: put that array in pm.Data and name it in future"
        ) from error
    for old, new in zip(arrays_of(*point), after, strict=True):
        if not np.allclose(old, new[tuple(map(slice, old.shape))], 1e-9, 1e-12, equal_nan=True):
            raise ValueError(
                "the rows in future would change the model's past, since an expression in it "
                "reads a whole series or its length: compute that expression outside the model, "
                "and put the result in pm.Data"
            )


def _check_past(
    assembly: Assembly, point: Sequence[NDArray], longer: Sequence[NDArray], *, reads_past: bool
) -> None:
    """Refuse the same, and a family that needs earlier rows unless the forecast ``reads_past``."""
    units = point[0].shape[1] if assembly.is_panel else 1

    def by_unit(*own: NDArray) -> list[NDArray]:
        offset, design, *moves, start, root, spread, parameters = assembly.numeric(*own)[0]
        tables = [
            x.reshape(units, len(x) // units, -1) if x.size else x
            for x in (offset, design, *moves, parameters.T)
        ]
        # With a clock, the step after the last row is only now given its length.
        tables[2:5] = [x[:, :-1] if assembly.clock else x for x in tables[2:5]]
        return [start, root, spread, *tables]

    refuse_other_past(by_unit, point, longer)
    if reads_past:
        return
    timed = [True, *(entry.timed for entry in assembly.inputs)]
    coming = [x[len(point[0]) :] if cut else x for x, cut in zip(longer, timed, strict=True)]
    # Observations are drawn from the coming rows alone.
    after, ahead = by_unit(*longer)[-1], by_unit(*coming)[-1]
    if not np.allclose(ahead, after[:, -ahead.shape[1] :], equal_nan=True):
        raise ValueError(
            "family reads earlier rows of a covariate, as a lag or a running sum does: compute "
            "that outside the model, and put the result in pm.Data"
        )
