"""A computation recorded as a list of NumPy calls, which can be differentiated and replayed.

A tape is recorded while it is evaluated once, so every shape is known. An array of one element is
held as a NumPy number, whose arithmetic is ten times quicker, and its reshapes cost nothing.
Steps are sorted by what they depend on: those of constants are never run again, those of shared
variables only when one has another value, and the rest at every call.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import IntEnum
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

Shape = tuple[int, ...]
#: Values to read in the place of some shared variables' own, which are left as they are.
State = Mapping[Any, Any]
#: The state in which each has its own value.
PRESENT: State = {}


def value_in(state: State, shared: Any) -> Any:
    """Return the array that a shared variable has in a state, without copying it."""
    return state.get(shared, shared.container.storage[0])


class Untraceable(Exception):
    """The graph is one for PyTensor to run."""


class Stale(Exception):
    """The data no longer have the shapes or the structure that the tape was recorded for."""


class Level(IntEnum):
    """What a value depends on."""

    CONSTANT = 0
    DATA = 1
    INPUT = 2


class Value(NamedTuple):
    """A place on a tape, seen as an array of some shape. What is not an array has none."""

    slot: int
    shape: Any

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Step(NamedTuple):
    """``function(*operands)``, which gives what is in ``slot``."""

    function: Callable[..., Any]
    operands: tuple[Value, ...]
    slot: int


#: From the cotangents of some results (None for zero) to those of their operands.
Pullback = Callable[[list[Any]], Sequence[Value | None]]


def held(x: Any) -> Any:
    """Return an array as a tape holds it: in double precision, and as a number if it is one."""
    x = np.asarray(x)
    # A large table is in single precision to save memory, and a kernel may want it so.
    if x.dtype.kind == "f" and x.itemsize < 8 and x.size < 100_000:
        x = x.astype(np.float64)
    return x.flat[0] if x.size == 1 else x


class Tape:
    """A recording in progress. A step that repeats an earlier one is not recorded twice.

    Attributes
    ----------
    active
        The slots that depend smoothly on what is being differentiated by.
    masked
        The slots of cotangents in which a switch has put zeros for a branch not taken.
    shape_uses
        How many nodes rely on each slot's shape. Data that none relies on may change theirs.
    """

    def __init__(self, most_work: float, state: State) -> None:
        self._state = state
        self.values: list[Any] = []
        self.levels: list[Level] = []
        self.steps: dict[int, Step] = {}
        self.active: set[int] = set()
        self.masked: set[int] = set()
        self.shared: dict[int, tuple[Any, Any]] = {}
        self.guards: list[Value] = []
        self.shape_uses: Counter[int] = Counter()
        self._slots: dict[Any, int] = {}
        self._pullbacks: list[tuple[Sequence[Value], Sequence[Value], Pullback]] = []
        self._work_left = most_work

    def new(self, value: Any, shape: Shape | None, level: Level) -> Value:
        self.values.append(value)
        self.levels.append(level)
        return Value(len(self.values) - 1, shape)

    def constant(self, x: Any) -> Value:
        """Put an array or a number on the tape."""
        shape, x = np.shape(x), held(x)
        key = (x.dtype, x.tobytes()) if isinstance(x, np.generic) else id(x)
        return self._once(key, x, shape)

    def data(self, shared: Any) -> Value:
        """Put a shared variable's array on the tape."""
        array = value_in(self._state, shared)
        value = self.new(held(array), np.shape(array), Level.DATA)
        self.shared[value.slot] = shared, array
        return value

    def apply(self, function: Callable[..., Any], *arguments: Any, shape: Shape | None) -> Value:
        """Record and run a call. Arguments that are not a `Value` are passed as they are."""
        operands = tuple(x if type(x) is Value else self.opaque(x) for x in arguments)
        slots = [x.slot for x in operands]
        key = (function, *slots)
        if key not in self._slots:
            level = max(self.levels[slot] for slot in slots)
            if level is Level.INPUT and shape:
                self.spend(math.prod(shape))
            result = self.new(function(*[self.values[slot] for slot in slots]), shape, level)
            self._slots[key] = result.slot
            self.steps[result.slot] = Step(function, operands, result.slot)
            if not self.masked.isdisjoint(slots):
                self.masked.add(result.slot)
        return Value(self._slots[key], shape)

    def opaque(self, x: Any) -> Value:
        """Put on the tape a constant that is passed on untouched."""
        return self._once((type(x), x) if type(x) in (int, tuple) else id(x), x, None)

    def spend(self, work: int) -> None:
        """Count elements that each call must work on, and give up if they are too many."""
        self._work_left -= work
        if self._work_left < 0:
            raise Untraceable("the graph is heavy")

    def moves(self, x: Value) -> bool:
        return self.levels[x.slot] is Level.INPUT

    def dtype(self, x: Value) -> np.dtype:
        return self.values[x.slot].dtype

    def fix(self, x: Value) -> Any:
        """Return a value to build the tape on. The tape goes stale if the data change it."""
        if self.moves(x):
            raise Untraceable("the graph's structure depends on its inputs")
        if self.levels[x.slot] is Level.DATA:
            now = np.array(self.values[x.slot])
            self.guards.append(self.apply(_require_equal, x, now, shape=None))
        return self.values[x.slot]

    def differentiable(
        self, results: Sequence[Value], operands: Sequence[Value], pullback: Pullback
    ) -> None:
        """Say how cotangents pass from some results to their operands."""
        if any(x.slot in self.active for x in operands) and results[0].slot not in self.active:
            self.active.update(x.slot for x in results)
            self._pullbacks.append((results, operands, pullback))

    def gradient(
        self, total: Value, leaves: Sequence[Value], add: Callable[["Tape", Value, Value], Value]
    ) -> list[Value | None]:
        """Record the derivatives of a number by some values, in reverse mode."""
        cotangents = {total.slot: self.constant(1.0)}

        def cotangent(x: Value) -> Value | None:
            # Values that share a slot may differ in shape, if they have one element.
            return Value(cotangents[x.slot].slot, x.shape) if x.slot in cotangents else None

        for results, operands, pullback in self._pullbacks[::-1]:
            given = [cotangent(x) for x in results]
            if any(given):
                for x, part in zip(operands, pullback(given), strict=True):
                    if part is not None:
                        earlier = cotangent(x)
                        cotangents[x.slot] = add(self, earlier, part) if earlier else part
        return [cotangent(x) for x in leaves]

    def _once(self, key: Any, x: Any, shape: Shape | None) -> Value:
        if key not in self._slots:
            self._slots[key] = self.new(x, shape, Level.CONSTANT).slot
        return Value(self._slots[key], shape)


class Replay:
    """The steps of a tape that some outputs need, to be run again. Thread-safe."""

    def __init__(self, tape: Tape, inputs: Sequence[Value], outputs: Sequence[Value]) -> None:
        needed = {x.slot for x in [*inputs, *outputs, *tape.guards]}
        steps = []
        for step in reversed(tape.steps.values()):
            if step.slot in needed and tape.levels[step.slot] is not Level.CONSTANT:
                steps.append(step)
                needed.update(x.slot for x in step.operands)
        place = {slot: k for k, slot in enumerate(dict.fromkeys([*_slots(inputs), *needed]))}

        def reader(values: Iterable[Value]) -> Callable[[list[Any]], Any]:
            places = [place[x.slot] for x in values]
            if len(places) > 1:
                return itemgetter(*places)
            return itemgetter(slice(places[0], places[0] + 1) if places else slice(0))

        self._data_steps, self._steps = (
            [
                (step.function, reader(step.operands), place[step.slot])
                for step in reversed(steps)
                if tape.levels[step.slot] is level
            ]
            for level in (Level.DATA, Level.INPUT)
        )
        self._read = reader(outputs)
        self._cells = [(shared, shared.container.storage) for shared, _ in tape.shared.values()]
        self._shapes = [
            np.shape(array) if tape.shape_uses[slot] else None
            for slot, (_, array) in tape.shared.items()
        ]
        self._places = [place.get(slot) for slot in tape.shared]
        values = [None if tape.levels[slot] is Level.INPUT else tape.values[slot] for slot in place]
        self._latest = [array for _, array in tape.shared.values()], values

    def __call__(self, state: State, *inputs: Any) -> Sequence[Any]:
        """Return the outputs, given the inputs. Both are as a tape holds them."""
        arrays, values = self._latest
        for (shared, cell), array in zip(self._cells, arrays):  # noqa: B905
            if state.get(shared, cell[0]) is not array:
                values = self._refresh(state)
                break
        values = values.copy()
        values[: len(inputs)] = inputs
        for function, read, place in self._steps:
            values[place] = function(*read(values))
        return self._read(values)

    def forget(self) -> None:
        """Let go of the shared variables' arrays, and have the next call read them again."""
        values = self._latest[1].copy()
        for place in (*self._places, *(place for *_, place in self._data_steps)):
            if place is not None:
                values[place] = None
        self._latest = [None] * len(self._cells), values

    def _refresh(self, state: State) -> list[Any]:
        """Read the shared variables, and redo the steps that depend on them alone."""
        arrays = [state.get(shared, cell[0]) for shared, cell in self._cells]
        values = self._latest[1].copy()
        for array, shape, place in zip(arrays, self._shapes, self._places, strict=True):
            if shape is not None and np.shape(array) != shape:
                raise Stale
            if place is not None:
                values[place] = held(array)
        for function, read, place in self._data_steps:
            values[place] = function(*read(values))
        self._latest = arrays, values
        return values


def _slots(values: Iterable[Value]) -> list[int]:
    return [x.slot for x in values]


def _require_equal(new: Any, old: Any) -> None:
    if not np.array_equal(new, old):
        raise Stale
