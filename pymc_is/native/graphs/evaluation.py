"""Turning PyTensor graphs into functions with the least wait.

A term's work is in its kernel, and the graph round it is small. Rewriting that graph takes half a
second and compiling it several, to save microseconds. So it is recorded as it is on a `Tape`, which
only accelerates PyTensor: whatever is `Untraceable` is compiled, as every graph is if the
environment has ``PYMC_IS_TAPE=0``.
"""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.pytensorf import find_rng_nodes
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable

from pymc_is.native.graphs import primitives as do
from pymc_is.native.graphs.building import builds_graphs
from pymc_is.native.graphs.compiled import HEAVY, Compiled, numpy_mode
from pymc_is.native.graphs.precision import in_double
from pymc_is.native.graphs.recording import trace
from pymc_is.native.graphs.stability import stabilise as stabilise
from pymc_is.native.graphs.stability import steady
from pymc_is.native.graphs.tape import (
    PRESENT,
    Level,
    Replay,
    Shape,
    Stale,
    State,
    Tape,
    Untraceable,
    Value,
    held,
)

# A graph keeps this many tapes, for other shapes of input or for data that go back and forth.
_MOST_TAPES = 8


def evaluate(outputs: Sequence[TensorVariable]) -> list[NDArray]:
    """Return the present values of tensors that depend on constants and data alone."""
    return Graph([], outputs)()


def drawn_shapes(
    outputs: Sequence[TensorVariable], given: Mapping[TensorVariable, NDArray]
) -> list[Shape] | None:
    """Draw random variables once on a tape, and return their shapes, or None if it cannot."""
    with suppress(Untraceable), np.errstate(all="ignore"):
        tape = _new_tape(PRESENT, HEAVY)
        known = {rng: tape.opaque(rng.get_value()) for rng in find_rng_nodes(list(outputs))}
        known |= {x: tape.constant(value) for x, value in given.items()}
        return [x.shape for x in trace(tape, outputs, known)]
    return None


@builds_graphs
def shapes_of(variables: Sequence[TensorVariable]) -> list[tuple[int, ...]]:
    """Return the present shapes of random variables, without drawing them."""
    if all(None not in x.type.shape for x in variables):
        return [x.type.shape for x in variables]
    # A `Graph` would draw the variables, to move their generators on.
    function = pytensor.function([], [x.shape for x in variables], mode=numpy_mode())
    return [tuple(map(int, shape)) for shape in function()]


def _new_tape(state: State, most_work: float) -> Tape:
    if os.environ.get("PYMC_IS_TAPE") == "0":
        raise Untraceable("the tape is turned off")
    return Tape(most_work, state)


class _Recorded(NamedTuple):
    """A tape for the input shapes ``key``, and the function that runs it."""

    key: Any
    replay: Replay
    run: Callable[..., Any]


class Graph:
    """Call it on arrays of its inputs' types to get a list of new arrays. Thread-safe.

    It reads shared variables from the call's ``state``, or else follows ``set_value``, and never
    sets one. PyMC's parameter checks give -inf, and inputs in single precision are taken in double.
    Whether a tape or PyTensor runs it depends on the graph and on sizes, not on timing, so results
    repeat. One that ``is_minor`` beside the kernel that it feeds stays on a tape at any size.
    """

    def __init__(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        *,
        is_minor: bool = False,
    ) -> None:
        self._inputs, self._outputs, self._is_minor = list(inputs), list(outputs), is_minor
        if placeholders := {x: x.type() for x in inputs if x.owner}:
            self._inputs = [placeholders.get(x, x) for x in inputs]
            self._outputs = clone_replace(self._outputs, placeholders)
        self._inputs, self._outputs = in_double(self._inputs, self._outputs)
        self._dtypes = [getattr(x, "dtype", None) for x in self._inputs]
        self._reset()

    def _reset(self) -> None:
        self._tapes: list[_Recorded] = []
        self._function: Any = None
        self._steady: list[TensorVariable] | None = None

    def __call__(self, *values: Any, state: State = PRESENT) -> list[NDArray]:
        arrays = [
            y if dtype is None else np.asarray(y, dtype)
            for y, dtype in zip(values, self._dtypes, strict=True)
        ]
        with np.errstate(all="ignore"):
            return self._run(tuple([getattr(x, "shape", None) for x in arrays]), arrays, state)

    @cached_property
    def leaves(self) -> set[Any]:
        """The inputs, constants and shared variables that the graph reads."""
        return set(graph_inputs(self._outputs))

    @property
    def is_taped(self) -> bool:
        """Whether PyTensor has not been needed so far."""
        return self._function is None

    def refresh(self) -> None:
        """Read the shared variables again at the next call, even if none has been set."""
        for recorded in self._tapes:
            recorded.replay.forget()

    def seed(self, rng: np.random.Generator) -> None:
        """Reseed the random variables that the graph draws."""
        self._function = self._function or self._compile()
        self._function.seed(int(rng.integers(2**63)))

    def __getstate__(self) -> dict[str, Any]:
        working = ("_tapes", "_function", "_steady")
        return {name: value for name, value in self.__dict__.items() if name not in working}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._reset()

    def _run(self, key: Any, arrays: Sequence[NDArray], state: State) -> Any:
        tapes = self._tapes
        for k, recorded in enumerate(tapes if self._function is None else ()):
            if recorded.key == key:
                try:
                    result = recorded.run(state, *arrays)
                except Stale:
                    recorded.replay.forget()
                    continue
                if k:
                    self._tapes = [recorded, *tapes[:k], *tapes[k + 1 :]]
                return result
        if self._function is None:
            return self._first(key, arrays, state)
        return self._function(state, *arrays)

    def _first(self, key: Any, arrays: Sequence[NDArray], state: State) -> Any:
        """Record a tape, or else compile, and return the result of this call.

        Threads that come here together each do that work, to the same effect.
        """
        with suppress(Untraceable):
            tape = _new_tape(state, math.inf if self._is_minor else HEAVY)
            if self._steady is None:
                self._steady = steady(self._outputs)
            replay, function, result = self._record(tape, self._steady, arrays)
            self._tapes = [_Recorded(key, replay, function), *self._tapes][:_MOST_TAPES]
            return result
        function = self._compile()
        result = function(state, *arrays)
        self._function = function
        return result

    def _record(
        self, tape: Tape, outputs: list[TensorVariable], arrays: Sequence[NDArray]
    ) -> tuple[Replay, Callable[..., Any], Any]:
        """Return the graph's steps, a function that runs them, and its result on these arrays."""
        if None in self._dtypes:
            raise Untraceable("an input is not an array")
        inputs = [tape.new(held(x), x.shape, Level.INPUT) for x in arrays]
        results = trace(tape, outputs, dict(zip(self._inputs, inputs, strict=True)))
        kinds = [(y.dtype, x.shape) for x, y in zip(results, self._outputs, strict=True)]
        replay = Replay(tape, inputs, results)

        def typed(values: Sequence[Any]) -> list[NDArray]:
            pairs = zip(values, kinds, strict=True)
            return [np.array(x, dtype, order="C").reshape(shape) for x, (dtype, shape) in pairs]

        present = typed([tape.values[x.slot] for x in results])
        return replay, lambda state, *given: typed(replay(state, *map(held, given))), present

    def _compile(self) -> Callable[..., Any]:
        return Compiled(self._inputs, self._outputs)


class Gradient(Graph):
    """The sum of every element of some tensors, and its gradient, as a function of one vector.

    The vector holds the ``inputs``, flattened, whose ``shapes`` are given. The caller sets
    `np.errstate`, and must not write to the gradient.
    """

    def __init__(
        self,
        inputs: Sequence[TensorVariable],
        shapes: Sequence[Shape],
        parts: Sequence[TensorVariable],
        *,
        is_minor: bool = False,
    ) -> None:
        super().__init__(inputs, parts, is_minor=is_minor)
        edges = np.cumsum([0, *map(math.prod, shapes)])
        pieces = zip(edges, edges[1:], shapes, strict=False)
        self._places = [np.arange(a, b).reshape(shape) for a, b, shape in pieces]

    def __call__(self, x: NDArray, state: State = PRESENT) -> tuple[float, NDArray]:  # type: ignore[override]
        return self._run(None, (x,), state)

    def _record(
        self, tape: Tape, outputs: list[TensorVariable], arrays: Sequence[NDArray]
    ) -> tuple[Replay, Callable[..., Any], Any]:
        (x,) = arrays
        vector = tape.new(x, None, Level.INPUT)
        leaves = [_piece(tape, vector, place) for place in self._places]
        tape.active.update(leaf.slot for leaf in leaves)
        value = do.total(tape, trace(tape, outputs, dict(zip(self._inputs, leaves, strict=True))))
        try:
            slopes = zip(tape.gradient(value, leaves, do.add), leaves, strict=True)
        except (NotImplementedError, NullTypeGradError) as error:
            raise Untraceable("an Op has no gradient, which PyTensor may not need") from error
        parts = [slope or tape.constant(np.zeros(leaf.shape)) for slope, leaf in slopes]
        gradient = do.concatenate(tape, parts or [tape.constant(np.zeros(0))])
        results = [value, do.as_array(tape, gradient)]
        replay = Replay(tape, [vector], results)
        return replay, replay, [tape.values[y.slot] for y in results]

    @builds_graphs
    def _compile(self) -> Callable[..., Any]:
        parts = stabilise(clone_replace(self._outputs))
        value = pt.sum(pt.stack([part.sum().astype("float64") for part in parts]))
        slopes = pt.grad(value, self._inputs, disconnected_inputs="ignore") if self._inputs else []
        function = Compiled(self._inputs, [value, *slopes])

        def run(state: State, x: NDArray) -> tuple[float, NDArray]:
            value, *slopes = function(state, *(np.asarray(x[at]) for at in self._places))
            return float(value), np.concatenate([np.empty(0), *slopes], axis=None)

        return run


def _piece(tape: Tape, vector: Value, place: NDArray) -> Value:
    index = place.item() if place.size == 1 else place
    return tape.apply(np.ndarray.__getitem__, vector, index, shape=place.shape)
