"""Outside series that the drift and diffusion read. A row's value holds until the next row."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import as_array, dated_table, is_tensor, refuse
from pymc_is.core.labels import Axes


def covariate_names(covariates: Any, what: str = "covariates") -> list[str] | None:
    """Return the keys of a dict or the columns of a table, or None if there is neither."""
    if covariates is None:
        return None
    if isinstance(covariates, Mapping):
        return list(covariates)
    if hasattr(covariates, "columns"):
        return list(dated_table(covariates).columns)
    raise TypeError(
        f'{what} must be a dict of series by name, as in {what}={{"dose": dose}}, or a DataFrame, '
        f"not {type(covariates).__name__}"
    )


def read_covariates(
    covariates: Any, axes: Axes, states: NDArray
) -> tuple[TensorVariable, NDArray[np.float64]]:
    """Return a tensor (time, 1 or path, covariate) and its present value."""
    names = covariate_names(covariates)
    if not names:
        return pytensor.shared(np.zeros((1, 1, 0))), np.zeros((1, 1, 0))
    covariates, needed, arrays, tensors = dated_table(covariates), _needed(states), [], []
    for name in names:
        what, series = f"covariates[{name!r}]", covariates[name]
        values = as_array(series, what, ndim=(1, 2), missing=True)
        values = axes.take(values, series, what, [0, 1 if states.shape[1] > 1 else None])
        values = _as_rows(values, what, len(states), states.shape[1])
        wide = np.broadcast_to(values, needed.shape)
        mend = "each row from a path's first observation up to its last needs one"
        refuse(np.isnan(wide) & needed, wide, f"{what} has a missing value", mend)
        arrays.append(values)
        tensor = series.astype("float64") if is_tensor(series) else pytensor.shared(values)
        tensors.append(tensor.ravel()[:, None] if values.shape[1] == 1 else tensor)
    present = np.stack(np.broadcast_arrays(*arrays), axis=2)
    if not any(is_tensor(covariates[name]) for name in names):
        return pytensor.shared(present), present
    return pt.stack(pt.broadcast_arrays(*tensors), axis=2), present


def change_in_gaps(covariates: NDArray, states: NDArray) -> bool:
    """Tell whether a covariate changes at a row that lies inside a transition."""
    if not covariates.size:
        return False
    inside = _needed(states) & np.isnan(states[..., 0])
    return bool((inside[1:] & (covariates[1:] != covariates[:-1]).any(axis=2)).any())


def read_future(future: Any, names: Sequence[str]) -> dict[str, Any]:
    """Return the coming rows of covariates by name."""
    given = covariate_names(future, "future") or []
    # A table may have columns to spare.
    if isinstance(future, Mapping) and (unknown := [name for name in given if name not in names]):
        raise ValueError(f"future has {unknown}, but the covariates are {list(names)}")
    return {name: dated_table(future)[name] for name in given if name in names}


def extend_covariates(
    covariates: NDArray,
    names: Sequence[str],
    future: Mapping[str, NDArray],
    steps: int,
    last: NDArray,
    start: NDArray,
) -> NDArray[np.float64]:
    """Append the rows of a forecast, whose paths leave ``start`` at the rows ``last``."""
    if not names:
        return covariates
    if steps > 1 and (absent := [name for name in names if name not in future]):
        raise ValueError(
            f"the forecast needs the covariates {absent} in its {steps} rows: pass "
            f"future={{{absent[0]!r}: values}}, with one value or one a step"
        )
    rows, paths = len(covariates), len(start)
    whole = np.zeros((rows + steps, paths, len(names)))
    whole[:rows] = covariates
    needed = (np.arange(rows + steps)[:, None] >= last) & ~np.isnan(start[:, 0])
    needed[-1] = False
    for k, name in enumerate(names):
        if name in future:
            what, values = f"future[{name!r}]", future[name]
            whole[rows:, :, k] = _as_rows(values, what, steps, paths) if values.ndim else values
        mend = "it needs every row from a path's last observation on, those of future included"
        bad = np.isnan(whole[..., k]) & needed
        refuse(bad, whole[..., k], f"the forecast lacks a value of {name!r}", mend)
    return whole


def _needed(states: NDArray) -> NDArray[np.bool_]:
    """Mark (time, path) from each path's first observation up to the row before its last."""
    seen = np.cumsum(~np.isnan(states[..., 0]), axis=0)
    return (seen > 0) & (seen < seen[-1])


def _as_rows(values: NDArray, what: str, rows: int, paths: int) -> NDArray[np.float64]:
    if values.shape not in ((rows,), (rows, 1), (rows, paths)):
        by_path = f", or ({rows}, {paths}) for one a path" if paths > 1 else ""
        raise ValueError(
            f"{what} has shape {values.shape}, but needs one value a row: ({rows},){by_path}. "
            "Give each series a name of its own"
        )
    return values.reshape(rows, -1)
