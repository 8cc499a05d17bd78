"""A copy of a component for each series, with shocks that are correlated across the series.

State k of series j is number k · series + j, so all the levels come before all the slopes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import as_tensor, is_tensor
from pymc_is.statespace.model.inputs import Inputs, shape_of
from pymc_is.statespace.model.signal import Block, Sparse, Start, as_scale, is_zero


def as_shocks(x: Any, name: str) -> TensorVariable:
    """Return a standard deviation or a Cholesky factor, or one of either for each unit."""
    if isinstance(x, tuple) and all(map(is_tensor, x)) and [y.ndim for y in x] == [2, 2, 1]:
        raise TypeError(
            f"{name} must be the Cholesky factor alone: chol, _, _ = pm.LKJCholeskyCov(...)"
        )
    tensor = as_tensor(x, name, ndim=range(4))
    shape = shape_of(tensor)
    if tensor.ndim < 2 or shape[-1] != shape[-2]:
        return as_scale(tensor, name, ndim=range(4))
    return tensor


def take_shocks(inputs: Inputs, name: str, tensor: TensorVariable) -> TensorVariable:
    """Take what `as_shocks` gave, as a number or a factor of two or more series."""
    series, shape = inputs.series, shape_of(tensor)
    if len(shape) > 1 and shape[-2] == shape[-1] != series:
        raise ValueError(
            f"{name} is a Cholesky factor of {shape[-1]} series, but observed has {series}"
            + (
                ": the units of a panel are independent, so drop panel=True to correlate them"
                if inputs.is_by_unit(shape[-1])
                else ""
            )
        )
    is_factor = series > 1 and shape[-2:] == (series, series)
    if is_factor and isinstance(tensor, Constant) and np.triu(tensor.data, 1).any():
        raise ValueError(
            f"{name} must be lower triangular: pass np.linalg.cholesky of the covariance"
        )
    if is_factor:
        # Its rows in another order would not be triangular.
        inputs.axes.check(tensor, name, [*[None] * (tensor.ndim - 2), inputs.series_axis()])
    may_be_factor = series > 1 or shape[-2:] == (1, 1)
    given = inputs.parameter(name, tensor, [(), (series, series)] if may_be_factor else [()])
    return abs(given[0, 0]) if given.ndim and series == 1 else given


def shock_sizes(sigmas: Sequence[TensorVariable]) -> TensorVariable:
    """Return a rough size for each shocked state's own shock, given a `take_shocks` for each."""
    series = max(x.type.shape[0] if x.ndim else 1 for x in sigmas)
    sizes = [(x * np.eye(series)).sum(axis=1) if x.ndim else x * np.ones(series) for x in sigmas]
    return pt.specify_shape(pt.concatenate(sizes), len(sigmas) * series)


def correlate(
    inputs: Inputs,
    states: Sequence[str],
    design: TensorVariable,
    transition: Sparse,
    sigmas: Sequence[TensorVariable],
    start: Start,
) -> Block:
    """Return the block of all the series, from the parts of one and the start of all.

    ``design`` weighs a series' first states, and ``sigmas`` are the shocks of its first states.
    The transition's values may have a row for each series.
    """
    series, labels = inputs.series, inputs.axes[inputs.series_axis()].labels
    each, loaded = np.arange(series), design.type.shape[0] * series
    rows, columns, values = [], [], list[TensorVariable]()
    for k, sigma in enumerate(sigmas):
        if not is_zero(sigma):
            # A matrix of parameters need not be triangular, since any root gives a covariance.
            pattern = np.tri(series) if isinstance(sigma, Constant) else np.ones((series, series))
            shock, state = (pattern if sigma.ndim else np.eye(series)).T.nonzero()
            rows += [*k * series + state]
            columns += [*len(values) * series + shock]
            values.append(sigma[state, shock] if sigma.ndim else sigma * np.ones(series))
    return Block(
        states=[f"{state}[{j}]" for state in states for j in (each if labels is None else labels)],
        loaded=range(loaded),
        design=(design[:, None] * np.eye(series)[:, None]).reshape((1, series, loaded)),
        transition=Sparse.of(
            (series * transition.rows[:, None] + each).ravel(),
            (series * transition.columns[:, None] + each).ravel(),
            (transition.values.T * np.ones(series)).ravel(),
        ),
        noise=Sparse.of(rows, columns, pt.concatenate(values) if values else np.zeros(0)),
        start=start,
        conditions=[sigma >= 0 for sigma in sigmas if not sigma.ndim],
    )
