"""A signal: a sum of components and offsets, each times its loadings."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import as_choice, as_tensor, refuse
from pymc_is.native.graphs.internals import broadcast
from pymc_is.native.graphs.named_dims import defer_operators_to
from pymc_is.statespace.model.inputs import Inputs
from pymc_is.statespace.model.steps import Step

#: The most states in a signal. Time and memory grow with the square of their number.
MAX_STATES = 512


class Sparse(NamedTuple):
    """A matrix with a fixed pattern. Its values are (time, entries), or (1, entries) for all."""

    rows: NDArray
    columns: NDArray
    values: TensorVariable

    @classmethod
    def of(cls, rows: Any, columns: Any, values: Any) -> "Sparse":
        """Return a matrix that does not change with time."""
        rows, columns = np.asarray(rows, np.int64), np.asarray(columns, np.int64)
        if not isinstance(values, TensorVariable):
            return cls(rows, columns, pt.constant(np.full((1, rows.size), values, float)))
        row = pt.atleast_2d(values.astype("float64"))
        is_full = row.type.shape == (1, rows.size)
        return cls(rows, columns, row if is_full else broadcast(row, (1, rows.size)))


class Start(NamedTuple):
    """The first state: ``mean + root ξ + spread δ``, with δ flat or standard normal."""

    mean: TensorVariable
    root: TensorVariable
    spread: TensorVariable
    flat: bool


class Clock(NamedTuple):
    """The input that holds the rows' own times, and the dates that it was read from, if any."""

    name: str
    dates: pd.Index | None


@dataclass(frozen=True)
class Block:
    """A component's part of the system."""

    states: Sequence[str]
    #: The states that the signal reads, and their weights (time or 1, series or 1, loaded).
    loaded: Sequence[int]
    design: TensorVariable
    transition: Sparse
    #: The loading of each state (row) on each standard normal shock (column), column by column.
    noise: Sparse
    start: Start
    #: What must hold for the parameters to be in range.
    conditions: Sequence[TensorVariable]
    intercept: TensorVariable | None = None
    #: How a nonlinear state moves, in place of the matrices.
    step: Step | None = None
    clock: Clock | None = None


class Signal:
    """What components make when they are added, shifted or multiplied."""

    # NumPy and pandas then leave `array + component` to this class.
    __array_ufunc__ = None
    __pandas_priority__ = 10_000

    def __init__(self, parts: Sequence[tuple["Component | None", tuple[TensorVariable, ...]]]):
        #: Each component with its factors. An offset is the product of the factors alone.
        self._parts = tuple(parts)
        defer_operators_to(Signal)

    def __add__(self, other: Any) -> "Signal":
        if not isinstance(other, Signal):
            other = Signal([(None, (_as_factor(other, "offset"),))])
        return Signal(self._parts + other._parts)

    def __mul__(self, other: Any) -> "Signal":
        if isinstance(other, Signal):
            raise TypeError("a signal is linear in its states, so components cannot be multiplied")
        loadings = _as_factor(other, "loadings")
        return Signal([(component, (*factors, loadings)) for component, factors in self._parts])

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Signal":
        return self * -1.0

    def __sub__(self, other: Any) -> "Signal":
        return self + -(Signal(()) + other)

    def __rsub__(self, other: Any) -> "Signal":
        return -self + other

    def _needs_steps(self) -> bool:
        """Tell whether any component moves by steps."""
        return any(x and not (x._is_continuous or x._is_static) for x, _ in self._parts)

    def __repr__(self) -> str:
        return " + ".join(
            f"{type(part).__name__}({part.name!r})" if part else "offset" for part, _ in self._parts
        )


class Component(Signal, ABC):
    """A few states with their own dynamics.

    ``size`` is the fewest states that it can have. Their number may depend on the data, which tell
    an axis of units or series from one of lags or regressors.
    """

    #: Whether its states are coefficients, which a fit shows beside the parameters.
    is_regression = False
    #: Whether it moves in continuous time, and whether it does not move at all. Either way the
    #: times of a long table need not lie on a grid.
    _is_continuous = _is_static = False

    def __init__(self, name: str | None, initial: Any, size: int) -> None:
        if not isinstance(name, str | None):
            raise TypeError(f"name must be a string, not {type(name).__name__}")
        super().__init__([(self, ())])
        self.name, self._named = name or type(self).__name__.lower(), name is not None
        self._check_size(size)
        self._size, self._initial = size, _as_initial(initial)

    @abstractmethod
    def _block(self, inputs: Inputs, name: str) -> Block:
        """Build this component's part of the system on the placeholders of its arguments."""

    def _check_size(self, size: int) -> None:
        if size > MAX_STATES:
            raise ValueError(f"{self.name} has {size:,} states, past the limit of {MAX_STATES}")

    def _start(self, inputs: Inputs, shock_sd: Any, size: int | None = None) -> Start:
        """Return the proper start that the user gave, or else a diffuse one."""
        size = size or self._size
        if isinstance(self._initial, tuple):
            shapes = [(), (1,), (size,)]
            mean = inputs.parameter("initial's mean", self._initial[0], shapes)
            sd = inputs.parameter("initial's sd", self._initial[1], [*shapes, (size, size)])
            spread = sd if sd.ndim == 2 else np.eye(size) * pt.switch(sd >= 0, sd, np.nan)
            return Start(mean + np.zeros(size), zeros(size, size), spread, False)
        # Adding a shock to a flat state changes nothing, but keeps precise data from swamping δ.
        root = pt.as_tensor(np.eye(size) * shock_sd)
        return Start(zeros(size), root, pt.as_tensor(np.eye(size)), True)

    def _is_stationary(self, dynamics: TensorVariable, radius: Any) -> bool:
        """Decide the start. ``radius`` gives the spectral radii from constant ``dynamics``."""
        if not isinstance(dynamics, Constant) or self._initial not in (None, "stationary"):
            return self._initial in (None, "stationary")
        stable = np.asarray(radius(dynamics.data)) < 1 - 1e-9
        if not stable.all() and (self._initial == "stationary" or stable.any()):
            where = " in every unit or series" if stable.any() else ""
            raise ValueError(
                f'{self.name} is not stationary{where}: use initial="diffuse" or (mean, sd)'
            )
        return bool(stable.all())

    def _refuse_stationary(self) -> None:
        if self._initial == "stationary":
            raise ValueError(f'{self.name} is not stationary: use initial="diffuse" or (mean, sd)')


def zeros(*shape: int) -> TensorVariable:
    """Return a constant, which is quicker to build and to walk than ``pt.zeros``."""
    return pt.constant(np.zeros(shape))


def stationary_start(root: TensorVariable, mean: Any = 0.0) -> Start:
    """Return a start with covariance ``root @ root.T``, which is NaN if there is none."""
    size = root.type.shape[0]
    return Start(pt.as_tensor(mean + np.zeros(size)), root, zeros(size, 0), False)


def with_start_spread(block: Block) -> Block:
    """Write a stationary start as one step from the same law, which then goes in ``spread``.

    Near a unit root its variance is huge, and the smoother of several states would lose twice as
    many digits as it has. The step's shock stays in ``root``, so precise data cannot swamp δ.
    """
    (mean, root, spread, _), size = block.start, len(block.states)
    if spread.type.shape[1]:
        return block

    def first(matrix: Sparse) -> TensorVariable:
        columns = np.eye(max(size, matrix.columns.max(initial=0) + 1))[matrix.columns]
        dense = (np.eye(size)[matrix.rows].T * matrix.values[0]) @ columns
        return pt.specify_shape(dense, (size, columns.shape[1]))

    noise, spread = first(block.noise), first(block.transition) @ root
    if noise.type.shape[1] > size:
        noise, spread = noise[:, :size], pt.concatenate([spread, noise[:, size:]], axis=1)
    return replace(block, start=Start(mean, noise, spread, False))


def as_scale(x: Any, name: str, *, ndim: Collection[int] = (0, 1, 2)) -> TensorVariable:
    """Return a standard deviation, refusing a constant one that is negative."""
    tensor = as_tensor(x, name, ndim=ndim)
    if isinstance(tensor, Constant):
        refuse(tensor.data < 0, tensor.data, f"{name} is negative", "it is a standard deviation")
    return tensor


def is_zero(tensor: TensorVariable) -> bool:
    """Tell a constant zero."""
    return isinstance(tensor, Constant) and not tensor.data.any()


def _as_factor(x: Any, name: str) -> TensorVariable:
    """Return an offset or loadings. An array may be NaN where nothing is observed."""
    return as_tensor(x, name, ndim=range(4), missing=pd.api.types.is_list_like(x))


def _as_initial(initial: Any) -> Any:
    if initial is None or isinstance(initial, str):
        return initial and as_choice(initial, "initial", ("stationary", "diffuse"))
    if not isinstance(initial, tuple | list) or len(initial) != 2:
        raise TypeError(f'initial must be (mean, sd), "stationary" or "diffuse", not {initial!r}')
    mean = as_tensor(initial[0], "initial's mean", ndim=range(3))
    sd = as_tensor(initial[1], "initial's sd", ndim=range(4))
    return mean, as_scale(sd, "initial's sd") if sd.ndim < 2 else sd
