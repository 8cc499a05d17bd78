"""The inputs of one unit's model, and where in the whole term's inputs each comes from."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from pymc_is.core.labels import Axes
from pymc_is.statespace.model.inputs import Input, Inputs, Shapes, fits, in_words, shape_of

#: Every unit gets all of a source, or its own entry along the first axis.
SHARED, BY_UNIT = "shared", "by unit"


class Source(NamedTuple):
    """What stands behind one of a unit's placeholders, in terms of the whole term's."""

    tensor: TensorVariable
    kind: str


class SplitInputs(Inputs, ABC):
    """Gives out one unit's placeholders, while `whole` collects the term's own inputs."""

    #: The present number of units.
    count: int

    def __init__(self, axes: Axes, whole: tuple[int, ...], own: tuple[int, ...]) -> None:
        super().__init__(axes, own)
        self.whole, self.sources = Inputs(axes, whole), dict[TensorVariable, Source]()
        self.random = self.whole.random

    @abstractmethod
    def _data(self) -> Source:
        """Return the source of a unit's observations."""

    @abstractmethod
    def _of_unit(self, name: str, tensor: TensorVariable) -> TensorVariable:
        """Return a unit's entry of an argument whose first axis is that of the units."""

    def add(
        self, name: str, tensor: TensorVariable, *, timed: bool = False, free: int | None = None
    ) -> TensorVariable:
        return self._give(name, self.whole.add(name, tensor, timed=timed), timed, SHARED)

    def add_observed(self, observed: TensorVariable) -> None:
        self.whole.add_observed(observed)
        self._give("observed", self._data().tensor.copy(), False, self._data().kind)

    def parameter(
        self, name: str, tensor: TensorVariable, shapes: Shapes = ((),)
    ) -> TensorVariable:
        shape, units = shape_of(tensor), self.count
        is_shared = fits(shape, shapes)
        if shape[:1] == (units,) and units > 1 and fits(shape[1:], shapes):
            # A vector of any length, such as phi, is read by unit. One of a set length is unclear.
            if is_shared and not (len(shape) == 1 and (None,) in shapes):
                raise ValueError(
                    f"{name} has shape {shape}, so its first axis could be that of the {units} "
                    f"units or not: pass {name}[None] to share it, or give it one more axis at "
                    "its end to have a value a unit"
                )
            return self._of_unit(name, tensor)
        if is_shared:
            return self.add(name, tensor)
        if shape[:1] == (1,) and fits(shape[1:], shapes):
            return self.add(name, tensor)[0]
        by_unit = f", with or without a first axis for the {units:,} units" * (units > 1)
        raise ValueError(
            f"{name} has shape {shape}, but must be {in_words(shapes)}{by_unit}; it cannot change "
            "with time, except in Custom"
        )

    def expose(self, outputs: Sequence[TensorVariable]) -> list[TensorVariable]:
        return self.whole.expose(outputs)

    def _give(self, name: str, tensor: TensorVariable, timed: bool, kind: str) -> TensorVariable:
        """Return the placeholder for a unit's part of an expression of the whole's."""
        if isinstance(tensor, Constant) and not timed and kind == SHARED:
            return tensor
        # One constant may be taken in two ways.
        if tensor in self.found and self.sources[self.found[tensor].placeholder].kind != kind:
            tensor = tensor.copy()
        if tensor not in self.found:
            placeholder = pt.tensor(dtype=tensor.dtype, shape=self._own_shape(tensor, kind))
            self.found[tensor] = Input(name, placeholder, timed, self.whole.is_moving(tensor))
            self.sources[placeholder] = Source(tensor, kind)
        return self.found[tensor].placeholder

    def _own_shape(self, tensor: TensorVariable, kind: str) -> tuple[int | None, ...]:
        return tensor.type.shape[kind == BY_UNIT :]
