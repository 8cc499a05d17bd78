"""Any linear Gaussian state, from its system matrices."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import as_tensor
from pymc_is.statespace.model.inputs import Inputs, shape_of
from pymc_is.statespace.model.signal import Block, Component, Sparse, Start, stationary_start

# Up to here the stationary covariance is one linear solve, which needs no compiling.
_LARGEST_DIRECT = 20


class Custom(Component):
    """state[t + 1] = intercept + transition @ state[t] + noise @ e[t], read as design @ state[t].

    Each matrix may have a leading time axis, and in a panel a unit axis after that or alone. The
    zeros of a constant matrix cost no time.

    Parameters
    ----------
    transition : (states, states)
    design : (states,) or (series, states)
        With a time axis, (time, series, states), or (time, states) for one series.
    noise : (states,) or (states, shocks)
        The standard deviation of each state's own shock, or the loadings on standard normal
        shocks: a Cholesky factor of their covariance, for example.
    intercept : (states,), optional
    initial : (mean, sd), "stationary" or "diffuse", optional
        ``sd`` may be a Cholesky factor. The default is known only for a constant transition.
    states : list of str, optional
        A name for each state. Results label it ``name.state``, and by default number them.
    name : str, optional
    """

    def __init__(
        self,
        transition: Any,
        design: Any,
        noise: Any,
        *,
        intercept: Any = None,
        initial: Any = None,
        states: Iterable[str] | None = None,
        name: str | None = None,
    ) -> None:
        self._transition = as_tensor(transition, "transition", ndim=(2, 3, 4))
        self._design = as_tensor(design, "design", ndim=(1, 2, 3, 4))
        self._noise = as_tensor(noise, "noise", ndim=(1, 2, 3, 4))
        size = shape_of(self._transition)[-1]
        intercept = np.zeros(size) if intercept is None else intercept
        self._intercept = as_tensor(intercept, "intercept", ndim=(1, 2, 3))
        for argument, tensor, axis in (
            ("transition", self._transition, -2),
            ("design", self._design, -1),
            ("noise", self._noise, max(-2, -self._noise.ndim)),
            ("intercept", self._intercept, -1),
        ):
            if (shape := shape_of(tensor))[axis] != size or not size:
                raise ValueError(f"{argument} has shape {shape}, which does not fit {size} states")
        if initial is None and not (
            isinstance(self._transition, Constant) and self._transition.ndim == 2
        ):
            raise ValueError(
                'initial must be given, as "stationary", "diffuse" or (mean, sd), when the '
                "transition has parameters, or changes with time or by unit"
            )
        super().__init__(name, initial, size)
        self._states = range(size) if states is None else _as_names(states, size)

    def _block(self, inputs: Inputs, name: str) -> Block:
        transition = inputs.over_time(f"{name}.transition", self._transition, 2)
        intercept = inputs.over_time(f"{name}.intercept", self._intercept, 1)
        noise = inputs.over_time(f"{name}.noise", self._noise, min(self._noise.ndim, 2))
        shape = shape_of(self._design)
        # One series needs no axis, so the one before the states' is then that of times or units.
        is_bare = len(shape) == 1 or (
            inputs.series == 1 < shape[-2] and (len(shape) == 2 or inputs.is_by_unit(shape[-2]))
        )
        along = [] if is_bare else [*[None] * (len(shape) - 2), inputs.series_axis()]
        design = inputs.axes.align(self._design, f"{name}.design", along)
        design = inputs.over_time(f"{name}.design", design, 2 - is_bare)
        design = design[:, None] if design.ndim == 2 else design
        if design.type.shape[1] not in (1, inputs.series):
            raise ValueError(f"design has shape {shape}, but there are {inputs.series} series")

        conditions, shocks = [], _pattern(self._noise)
        if self._noise.ndim == 1:
            conditions, noise = [noise >= 0], noise[:, None] * np.eye(self._size)
            shocks = np.diag(shocks)
        rows, columns = _pattern(self._transition).nonzero()
        noise_columns, noise_rows = shocks.T.nonzero()
        loaded = np.unique(_pattern(self._design).nonzero()[-1])
        is_timed = transition.type.shape[0] != 1
        if self._is_stationary(self._transition, lambda x: _radii(x[0] if is_timed else x)):
            start = stationary_law(transition[0], noise[0], intercept[0], self._size)
        else:
            start = self._start(inputs, 0.0)
        return Block(
            states=[f"{name}.{state}" for state in self._states],
            loaded=list(loaded),
            design=design[:, :, loaded],
            transition=Sparse(rows, columns, transition[:, rows, columns]),
            noise=Sparse(noise_rows, noise_columns, noise[:, noise_rows, noise_columns]),
            start=start,
            conditions=conditions,
            intercept=intercept,
        )


def _as_names(states: Any, size: int) -> list[str]:
    names = list(states) if isinstance(states, Iterable) and not isinstance(states, str) else None
    if names is None or not all(isinstance(name, str) for name in names):
        raise TypeError(f"states must be a list of strings, not {states!r}")
    if len(names) != size or len(set(names)) != size:
        raise ValueError(f"states must be {size} different names, one for each state, not {names}")
    return names


def _pattern(matrix: TensorVariable) -> NDArray[np.bool_]:
    """Mark the entries that may be nonzero, now or in a forecast. There is at least one."""
    if isinstance(matrix, Constant) and matrix.ndim < 3 and matrix.data.any():
        return matrix.data != 0
    return np.ones(shape_of(matrix)[-2:], bool)


def _radii(transitions: NDArray) -> NDArray:
    return abs(np.linalg.eigvals(transitions)).max(axis=-1)


def covariance_root(covariance: TensorVariable, size: int) -> TensorVariable:
    """Return a Cholesky factor of a stationary covariance."""
    # The ridge lets a state without noise through; an explosive one still has no Cholesky factor.
    ridge = np.eye(size) * (1e-13 * abs(covariance) + 1e-40)
    root = pt.linalg.cholesky(0.5 * (covariance + covariance.T) + ridge)
    return pt.specify_shape(root, (size, size))


def stationary_law(
    transition: TensorVariable, noise: TensorVariable, intercept: TensorVariable, size: int
) -> Start:
    """Return the law that the first system matrices would keep."""
    identity = np.eye(size)
    if size <= _LARGEST_DIRECT:
        square = (transition[:, None, :, None] * transition[None, :, None, :]).reshape(
            (size**2, -1)
        )
        both = pt.linalg.solve(np.eye(size**2) - square, (noise @ noise.T).ravel(), b_ndim=1)
        both = both.reshape((size, size))
    else:
        both = pt.linalg.solve_discrete_lyapunov(transition, noise @ noise.T, method="bilinear")
    mean = pt.linalg.solve(identity - transition, intercept, b_ndim=1)
    return stationary_start(covariance_root(both, size), mean)
