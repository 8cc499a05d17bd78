"""Users' functions of a state and the time, and the range of that state."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import as_array, is_tensor, labels_of, refuse
from pymc_is.core.labels import Axis
from pymc_is.native.graphs.named_dims import lowered

Coefficient = Callable[..., Any]


def call_function(function: Coefficient, what: str, arguments: tuple[Any, ...]) -> TensorVariable:
    """Call a function on symbolic (x, t) or (x, t, z). ``what`` is its argument's name."""
    names, count = ("x, t, z", "all three") if len(arguments) == 3 else ("x, t", "both")
    if not callable(function):
        raise TypeError(
            f"{what} must be a function of the state and the time, as in {what}=lambda {names}: ..."
        )
    try:
        return _as_tensor(function(*arguments))
    except (TypeError, IndexError, NotImplementedError) as error:
        raise TypeError(
            f"{what}({names}) failed on a symbolic state of shape {arguments[0].type.shape}: "
            f"{error}. It must take {count} arguments (z comes with a Diffusion's covariates=) "
            "and return a PyTensor expression; use pm.math or pt functions, pt.switch in place of "
            "if, and pm.Data for an array that t indexes"
        ) from error
    except KeyError as error:
        if len(arguments) < 3:
            raise
        raise ValueError(
            f"{what} asks for {error}, but covariates holds only {list(arguments[2])}"
        ) from error


def _as_tensor(result: Any) -> TensorVariable:
    if isinstance(result, np.ndarray) and result.dtype == object:
        result = result.tolist()
    if isinstance(result, list | tuple):
        return pt.stack([_as_tensor(item) for item in result])
    return pt.as_tensor(lowered(result)).astype("float64")


def read_bounds(
    lower: Any, upper: Any, size: int, columns: Axis | None = None
) -> NDArray[np.float64]:
    """Return a row of lower bounds and a row of upper ones, infinite where there are none."""
    bounds = np.empty((2, size))
    for row, name, bound, default in ((0, "lower", lower, -np.inf), (1, "upper", upper, np.inf)):
        if is_tensor(bound):
            raise TypeError(f"{name} must be a fixed number, not a tensor")
        given = default if bound is None else bound
        values = as_array(given, name, ndim=(0, 1), missing=True, infinite=True)
        if (
            columns
            and values.size > 1
            and (found := columns.order(labels_of(given), name)) is not None
        ):
            values = values[found]
        if values.size not in (1, size):
            raise ValueError(
                f"{name} has {values.size} values, but observed has {size} column(s): "
                "give one bound, or one for each"
            )
        bounds[row] = np.where(np.isnan(values), default, values)
    refuse(bounds[0] >= bounds[1], bounds[0], "lower is not below upper", "swap or widen them")
    return bounds
