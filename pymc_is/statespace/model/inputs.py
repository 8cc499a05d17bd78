"""The tensors through which a state-space term depends on its model.

The system's arrays are built once, on placeholders. The model's own tensors take their place in
the log density, and numbers do in smoothing and forecasting, where those with a time axis are
lengthened by name.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_is.core.labels import Axes
from pymc_is.core.ordinary import outermost
from pymc_is.core.variable import refuse_strays
from pymc_is.native.graphs.evaluation import Graph
from pymc_is.native.graphs.internals import CheckAndRaise, SharedVariable, reshaped
from pymc_is.native.scalar.tracing import AXES, Index
from pymc_is.statespace.model.summaries import find_summaries

#: The shapes that an argument may have for one unit. None stands for any length.
Shapes: TypeAlias = Sequence[tuple[int | None, ...]]

# PyTensor turns its compile cache off for a graph with a constant of a megabyte.
_LARGEST_CONSTANT = 50_000


def shape_of(tensor: TensorVariable) -> tuple[int, ...]:
    """Return a tensor's present shape, without drawing from its random variables."""
    if None not in tensor.type.shape:
        return tensor.type.shape
    if isinstance(tensor, SharedVariable):
        return tensor.get_value(borrow=True).shape
    return tuple(map(int, Graph([], [tensor.shape])()[0]))


def as_data(array: NDArray) -> TensorVariable:
    """Return an array as a constant, or as a shared variable if it is large."""
    return pytensor.shared(array) if array.size > _LARGEST_CONSTANT else pt.constant(array)


def require(tensor: TensorVariable, condition: TensorVariable, message: str) -> TensorVariable:
    """Return the tensor, with a check that still holds after ``pm.set_data``."""
    return CheckAndRaise(ValueError, message)(tensor, condition)


def fits(shape: tuple[int, ...], shapes: Shapes) -> bool:
    """Tell whether a shape is one of those allowed."""
    return any(
        len(shape) == len(each) and all(n in (None, m) for m, n in zip(shape, each, strict=True))
        for each in shapes
    )


def in_words(shapes: Shapes) -> str:
    """List some shapes for an error message."""
    words = [str(shape).replace("None", "any") if shape else "one number" for shape in shapes]
    return " or ".join(dict.fromkeys(words))


class Input(NamedTuple):
    """One of a term's inputs."""

    name: str
    placeholder: TensorVariable
    #: Whether its first axis is time.
    timed: bool
    #: Whether it depends on a random variable.
    moving: bool


class Inputs:
    """Collects a term's inputs, giving out expressions of their placeholders."""

    #: In a long table, the placeholder that says which rows begin a time.
    is_first: TensorVariable | None = None
    #: In a wide panel, which cells are observed at present.
    is_seen: NDArray[np.bool_]

    def __init__(self, axes: Axes, shape: tuple[int, ...]) -> None:
        self._row = "time" if axes[0].kind == "times" else "row"
        #: The labels of all the observations, with which every argument is aligned.
        self.axes = axes
        self.shape, self.length, self.series = shape, shape[0], (*shape, 1)[1]
        self.found: dict[TensorVariable, Input] = {}
        self.random = set(outermost(axes.model).basic_RVs)
        #: Stands for the observations, in the shape that the model holds them.
        self.value = pt.tensor("observed", dtype="float64", shape=(None,) * len(shape))

    def add(
        self, name: str, tensor: TensorVariable, *, timed: bool = False, free: int | None = None
    ) -> TensorVariable:
        """Take an argument, whose first axis is time if ``timed``.

        Only that axis and the ``free`` one may change their length later.
        """
        tensor = self.axes.align(tensor, name, [0]) if timed else tensor
        shape = shape_of(tensor)
        if not timed:
            given = tensor if isinstance(tensor, Constant) else self._take(name, tensor, False)
        elif shape[0] != self.length:
            raise ValueError(
                f"{name} has {shape[0]:,} rows and observed has {self.length:,}: "
                f"give it one a {self._row}"
            )
        elif any(self._is_timed_data(x) or x in self.axes.data for x in self._leaves([tensor])):
            (given,) = self._expose([tensor])
        else:
            if isinstance(tensor, Constant) and tensor.data.size > _LARGEST_CONSTANT:
                tensor, tag = pytensor.shared(tensor.data), tensor.tag
                tensor.tag.__update__(tag)
            given = self._take(name, tensor, True)
        fixed = [None if k == free or (timed and not k) else n for k, n in enumerate(shape)]
        is_known = all(n in (None, m) for n, m in zip(fixed, given.type.shape, strict=True))
        return given if is_known else pt.specify_shape(given, fixed)

    def add_observed(self, observed: TensorVariable) -> None:
        """Take the data as the last input, for whatever gets nothing but the inputs."""
        # A copy, since a family may read the same data under their own name.
        self.found[observed.copy() if observed in self.found else observed] = Input(
            "observed", self.value.type(), False, False
        )

    def parameter(
        self, name: str, tensor: TensorVariable, shapes: Shapes = ((),)
    ) -> TensorVariable:
        """Take a component's argument that does not change with time."""
        if not fits(shape := shape_of(tensor), shapes):
            raise ValueError(
                f"{name} has shape {shape}, but must be {in_words(shapes)}; a value for each "
                "column, with states of its own, needs panel=True"
            )
        return self.add(name, tensor)

    def over_time(self, name: str, tensor: TensorVariable, ndim: int) -> TensorVariable:
        """Take an array of ``ndim`` axes, or one for each time. It gets a time axis either way."""
        if tensor.ndim > ndim + 1:
            raise ValueError(
                f"{name} has shape {shape_of(tensor)}: an axis for units needs panel=True"
            )
        given = self.add(name, tensor, timed=tensor.ndim > ndim)
        return given if tensor.ndim > ndim else given[None]

    def is_by_unit(self, size: int, labels: pd.Index | None = None) -> bool:
        """Tell whether an axis of this length and these labels could be a panel's units."""
        return False

    def grid(self, name: str, tensor: TensorVariable, *, series: int) -> TensorVariable:
        """Take an argument that broadcasts against observations, as a (time, series) matrix."""
        tensor = self.axes.align(tensor, name, self.axes.along(tensor, shape_of(tensor), series))
        shape = shape_of(tensor)
        if all(size == 1 for size in shape):
            return reshaped(self.add(name, tensor), (1, 1))
        if len(shape) > 2:
            raise ValueError(f"{name} has shape {shape}: an axis for units needs panel=True")
        if shape in ((series,), (1, series)):
            return self.add(name, tensor).reshape((1, series))
        if shape[1:] not in ((), (1,), (series,)) or (series > 1 and shape[0] != self.length):
            raise ValueError(
                f"{name} has shape {shape}, which does not fit observed's {self.length:,} "
                f"{self._row}s and {series} series: give it one value, one a series, or one a "
                f"{self._row}"
            )
        given = self.add(name, tensor, timed=True)
        return given[:, None] if given.ndim == 1 else given

    def expose(self, outputs: Sequence[TensorVariable]) -> list[TensorVariable]:
        """Take the random variables and data in functions of an `argument`, each by its name."""
        # The function may have made some.
        self.random.update(outermost(self.axes.model).basic_RVs)
        for output in outputs:
            self.axes.align(output, "a function", range(output.ndim))
        return self._expose(outputs)

    def _expose(self, outputs: Sequence[TensorVariable]) -> list[TensorVariable]:
        timed = filter(self._is_timed_data, self._leaves(outputs))
        summaries = find_summaries(outputs, timed, self.random, self.length)
        given = {x: self._take("summary", x, False) for x in summaries}
        leaves = self._leaves(outputs, given)
        given |= {x: self._take("data", x, self._is_timed_data(x)) for x in leaves}
        # PyTensor 2's graph_replace fails if one of the parts reads another.
        replace = clone_replace if summaries else graph_replace
        return replace(list(outputs), given) if given else list(outputs)

    def series_axis(self) -> int:
        """Return which axis of all the observations is that of the series."""
        return 1

    def argument(self, series: int = 1) -> TensorVariable:
        """Return a placeholder for the argument of a user's function. One series has no axis."""
        return pt.tensor(dtype="float64", shape=(None,) * (1 + (series > 1)))

    def like_argument(self, table: TensorVariable, series: int = 1) -> TensorVariable:
        """Return a (time, series) matrix with the axes of an `argument`."""
        return table if series > 1 else table[:, 0]

    def step_numbers(self) -> TensorVariable:
        """Return the number of each row's time, as a column."""
        return pt.arange(self.value.shape[0])[:, None]

    def row_numbers(self) -> TensorVariable | None:
        """Return the same to go with an `argument`, or None if some times have no row there."""
        return pt.arange(self.value.shape[0])

    def intervals(self) -> tuple[TensorVariable, TensorVariable, float] | None:
        """In a long table, return each row's time and the interval after it, and the median one."""
        return None

    def present_shape(
        self, tensor: TensorVariable, arguments: Sequence[TensorVariable], series: int = 1
    ) -> tuple[int, ...]:
        """Return the shape of an expression of some arguments and of what was exposed."""
        given = {entry.placeholder: own for own, entry in self.found.items()}
        given |= {x: pt.zeros((self.length, series)[: x.ndim]) for x in arguments}
        given[self.value] = pt.zeros(self.shape)
        return shape_of(graph_replace(tensor, given, strict=False))

    def leaf(self, what: str, tensor: TensorVariable, index: Index) -> TensorVariable:
        """Return the elements that the traced function ``what`` reads, as (time, series)."""
        tensor, axes = self._long_axes(what, tensor, index)
        return tensor.dimshuffle([axes.index(k) if k in axes else "x" for k in range(2)])

    def _long_axes(
        self, what: str, tensor: TensorVariable, index: Index, remedy: str = "one a row"
    ) -> tuple[TensorVariable, list[int]]:
        """Take a tensor's element on each short axis. Say which of the data's the others are."""
        refuse_strays([tensor], (), what)
        axes = [AXES.index(place) for place in index if isinstance(place, str)]
        if len(axes) < len(index):
            tensor = tensor[tuple(slice(None) if isinstance(x, str) else x for x in index)]
        shape = self.present_shape(tensor, []) if axes else ()
        if any(size not in (1, self.shape[k]) for k, size in zip(axes, shape, strict=True)):
            raise ValueError(
                f"{what} uses an array of shape {shape}, which does not fit observed's, "
                f"{self.shape}: give it one value, or {remedy}"
            )
        return tensor, axes

    def draws(
        self, argument: TensorVariable, variable: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        """Return a placeholder for one unit's `argument`, and a random variable of them there."""
        return argument, variable

    def is_moving(self, tensor: TensorVariable) -> bool:
        """Tell whether an expression of the placeholders depends on a random variable."""
        moving = {entry.placeholder for entry in self.found.values() if entry.moving}
        return not moving.isdisjoint(ancestors([tensor]))

    def _leaves(
        self, outputs: Sequence[TensorVariable], taken: Collection[TensorVariable] = ()
    ) -> list[TensorVariable]:
        return [
            x
            for x in ancestors(outputs, blockers={*self.random, *taken})
            if isinstance(x, TensorVariable) and (x in self.random or isinstance(x, SharedVariable))
        ]

    def _is_timed_data(self, x: TensorVariable) -> bool:
        return isinstance(x, SharedVariable) and shape_of(x)[:1] == (self.length,)

    def _take(self, role: str, tensor: TensorVariable, timed: bool) -> TensorVariable:
        if tensor not in self.found:
            name = stem = tensor.name or role
            taken = [entry.name for entry in self.found.values()]
            for count in range(2, len(taken) + 2):
                name = f"{stem}_{count}" if name in taken else name
            shape = (None, *tensor.type.shape[1:]) if timed else tensor.type.shape
            moving = not self.random.isdisjoint(ancestors([tensor]))
            self.found[tensor] = Input(
                name, pt.tensor(dtype=tensor.dtype, shape=shape), timed, moving
            )
        name, placeholder, timed, _ = self.found[tensor]
        if not timed:
            return placeholder
        same = pt.eq(placeholder.shape[0], self.value.shape[0])
        return require(placeholder, same, f"{name} and observed have different lengths: set both")
