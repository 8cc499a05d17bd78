"""The observations, checked and made into arrays."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.checks import as_array, labels_of, refuse
from pymc_is.core.dates import check_time_order


class Data(NamedTuple):
    """A term's inputs at one set of parameters."""

    #: Shape (path, parameter).
    parameters: NDArray
    #: Shape (time, path, component).
    states: NDArray
    times: NDArray
    #: Shape (time, 1 or path, covariate).
    covariates: NDArray


def read_observed(observed: Any) -> NDArray[np.float64]:
    """Return the present values: (time,), (time, columns) or (time, paths, components)."""
    if observed is None:
        raise TypeError("observed is required: the process at each time, with NaN for a gap")
    values = as_array(observed, "observed", ndim=(1, 2, 3), missing=True)
    check_time_order(labels_of(observed), "observed")
    if len(values) < 2 or not values.size:
        raise ValueError(
            f"observed needs at least two times on its first axis, but has shape {values.shape}"
        )
    return values


def check_states(states: NDArray, shape: tuple[int, ...], bounds: NDArray) -> None:
    """Check states (time, path, component), naming positions in the user's own ``shape``."""
    missing = np.isnan(states)
    partly = missing & ~missing.all(axis=2, keepdims=True)
    for bad, what, mend in (
        (states < bounds[0], "a value below lower", "move the bound, or set the value to NaN"),
        (states > bounds[1], "a value above upper", "move the bound, or set the value to NaN"),
        (partly, "a partly missing state", "set all components at that time to NaN"),
    ):
        refuse(bad.reshape(shape), states.reshape(shape), f"observed has {what}", mend)
    if (~missing).sum(axis=0).max() < 2:
        raise ValueError("observed has no transition: a path needs two values that are not NaN")
