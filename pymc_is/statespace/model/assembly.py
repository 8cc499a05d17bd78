"""From a signal and its families to the arrays of the kernels."""

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from pymc_is.native.graphs.evaluation import Graph
from pymc_is.native.graphs.internals import Shape_i, broadcast, substituted
from pymc_is.observations.families import Rule
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.model.inputs import Inputs, require
from pymc_is.statespace.model.nonlinearity import find_step
from pymc_is.statespace.model.observation import observe
from pymc_is.statespace.model.signal import (
    MAX_STATES,
    Block,
    Component,
    Signal,
    with_start_spread,
    zeros,
)
from pymc_is.statespace.model.sites import Frame, Selection, Sites
from pymc_is.statespace.model.steps import CompiledStep, compile_step


class Part(NamedTuple):
    """Where a named component lies among the states, and among those that the signal reads."""

    name: str
    states: slice
    loaded: slice
    is_regression: bool


#: Which rows are at fault, what is wrong with them, and the remedy.
Fault: TypeAlias = tuple[TensorVariable, str, str]


class Tables(NamedTuple):
    """What varies by cell. Each is (rows or 1, series or 1), and a design has its loaded states."""

    y: TensorVariable
    offset: TensorVariable
    designs: list[TensorVariable]
    parameters: list[TensorVariable]
    #: Where each rule is broken.
    broken: list[TensorVariable]


class Assembly:
    """A model's system, as expressions of placeholders for its observations and inputs.

    It has a site for every cell of the data, as results need. `Observed` has the likelihood's.
    """

    is_panel = False

    def __init__(
        self, signal: Signal, family: Any, inputs: Inputs, observed: TensorVariable
    ) -> None:
        self.series = series = inputs.series
        y = inputs.value[:, None] if inputs.value.ndim == 1 else inputs.value
        if inputs.value.ndim == 2:
            y = require(y, pt.eq(y.shape[1], series), f"observed must keep its {series} series")
        blocks, designs, offset = self._build(signal, inputs)
        if sum(len(block.states) for block in blocks) > 1:
            blocks = list(map(with_start_spread, blocks))
        self.observation = observe(family, inputs, y)
        infinite = Rule(pt.isinf(y), "observed has an infinite value", "use NaN if it is missing")
        #: Each rule, with the columns that it is about.
        self.rules = [(slice(0, series), infinite)]
        for columns, bound in zip(self.observation.columns, self.observation.families, strict=True):
            self.rules += [(columns, rule) for rule in bound.rules]
        parameters, broken = self.observation.density.parameters, [x.broken for _, x in self.rules]
        self._tables = Tables(y, offset, designs, parameters, broken)

        rows = Shape_i(0)(y)
        holds = [x.all() if x.ndim else x for b in blocks for x in map(pt.as_tensor, b.conditions)]
        valid = reduce(pt.and_, holds or [np.True_])
        mean = _joined([block.start.mean for block in blocks], 0)
        intercepts = [
            zeros(1, len(b.states)) if b.intercept is None else b.intercept for b in blocks
        ]
        transition = _side_by_side([block.transition.values for block in blocks], rows)
        noise = _side_by_side([block.noise.values for block in blocks], rows)
        intercept = _side_by_side(intercepts, rows)
        root = _diagonal([block.start.root for block in blocks])
        spread = _diagonal([block.start.spread for block in blocks])
        #: The step of a nonlinear state, whose arguments then fill ``system.transition``.
        self.step: CompiledStep | None = None
        linear = offset, designs[0], intercept, transition, noise
        if (step := find_step(blocks, family, linear, inputs, y)) is not None:
            self.step = compile_step(step, inputs)
            transition = _side_by_side(self.step.columns, rows)
            root = pt.zeros((1, 1)) if blocks[0].start.flat else abs(root + spread.sum())
        #: The transition, noise and intercept after each row, or after all.
        self.moves = [transition, noise, intercept]
        #: The first state. The kernels give -inf for a NaN.
        self.beginning = [pt.switch(valid, mean, np.nan), root, spread]
        #: The times of the rows, if a component in continuous time was given them.
        self.clock = next((block.clock for block in blocks if block.clock), None)
        matrices = *designs, transition, intercept
        self.pattern = _pattern(blocks, any(map(inputs.is_moving, matrices)))
        self.is_diffuse = any(block.start.flat for block in blocks)
        if self.is_diffuse:
            # Predictive draws need the data then.
            inputs.add_observed(observed)
        #: In a long table, which rows begin a time. Otherwise each row is one.
        self.is_first = inputs.is_first
        self._bind(inputs)

    def _bind(self, inputs: Inputs) -> None:
        """Keep what the system depends on."""
        self.inputs, self.tensors = list(inputs.found.values()), list(inputs.found)
        self.placeholders = [inputs.value, *(entry.placeholder for entry in self.inputs)]
        self.random = inputs.random

    def spread(self, tables: Sequence[TensorVariable]) -> list[TensorVariable]:
        """Return some tables of one series with the leading axes of the `frame`."""
        return list(tables)

    def like_value(self, table: NDArray) -> NDArray:
        """Return a table that has the axes of the `frame` with those of the value, and series."""
        return table

    @property
    def has_crowds(self) -> bool:
        """Whether a time may have several sites."""
        return self.series > 1

    def faults(self) -> list[Fault]:
        """Return what must not be so of the arguments, whatever the parameters."""
        return []

    @cached_property
    def frame(self) -> Frame:
        """How the cells lie in time."""
        rows = times = Shape_i(0)(self._tables.y)
        if self.is_first is None:
            edges = pt.arange(rows + 1)
        else:
            edges = pt.concatenate([pt.flatnonzero(self.is_first), rows[None]])
            times = edges.shape[0] - 1
        bounds = edges if self.series == 1 else edges * self.series
        return Frame((rows, self.series), None, bounds, pt.stack([0, times]))

    def dynamics(self) -> list[TensorVariable]:
        """Return the fields of `System` from the transition to the spread."""
        if self.is_first is None:
            return [*self.moves, *self.beginning]
        first = pt.flatnonzero(self.is_first)
        return [*(x if x.type.shape[0] == 1 else x[first] for x in self.moves), *self.beginning]

    @cached_property
    def tables(self) -> Tables:
        """What varies by cell, with the leading axes of the `frame`."""
        y, offset, *lists = self._tables
        spread = iter(self.spread([y, offset, *chain(*lists)]))
        y, offset = next(spread), next(spread)
        return Tables(y, offset, *([next(spread) for _ in each] for each in lists))

    def absent(self) -> TensorVariable:
        """Return a table that is NaN where an argument is."""
        y, offset, designs, *_ = self._tables
        own = [pt.add(0.0, *map(abs, x.arguments.values())) for x in self.observation.families]
        total = pt.join(1, *(pt.second(y[:, :1], x) for x in own)) if own[1:] else own[0]
        return self.spread([pt.add(total, abs(offset), *(abs(x).sum(axis=2) for x in designs))])[0]

    def at_sites(self, cells: Selection) -> list[TensorVariable]:
        """Return the offset, the design and the parameters at some cells, and which are seen."""
        y, offset, designs, parameters, broken = self.tables
        seen = ~pt.isnan(cells.each(y))
        for (columns, rule), table in zip(self.rules, broken, strict=True):
            fails = cells.any(table) if columns.stop - columns.start == self.series else table.any()
            seen = require(seen, ~fails, f"{rule.what}: {rule.remedy}")
        design = _side_by_side([cells.take(x) for x in designs], cells.count)
        rows = pt.join(0, *(cells.each(x).dimshuffle("x", 0) for x in parameters))
        return [cells.each(offset), design, rows, seen]

    def arrays(self, cells: Selection, starts: TensorVariable) -> list[TensorVariable]:
        """Return the fields of `System` and of `Sites`, with a site for each of some cells."""
        offset, design, parameters, seen = self.at_sites(cells)
        system = [x.astype("float64") for x in (offset, design, *self.dynamics(), parameters)]
        return [*system, *Sites(seen, cells.series(), starts, self.frame.firsts)]

    @cached_property
    def outputs(self) -> list[TensorVariable]:
        """The `arrays` of every cell."""
        return self.arrays(Selection(self.frame.shape, self.frame.order), self.frame.bounds)

    @cached_property
    def graph(self) -> Graph:
        """Evaluates the `outputs`."""
        return Graph(self.placeholders, self.outputs, is_minor=True)

    def given(
        self, arguments: Sequence[TensorVariable], outputs: Sequence[TensorVariable]
    ) -> list[TensorVariable]:
        """Return expressions of the placeholders, given tensors for the value and the inputs."""
        pairs = zip(self.placeholders, arguments, strict=True)
        return substituted(outputs, {x: pt.as_tensor(y).astype(x.dtype) for x, y in pairs})

    def numeric(self, *arguments: NDArray) -> tuple[System, Layout]:
        """Return the kernels' arguments, given the value and inputs. Thread-safe."""
        return self.records(self.graph(*arguments))

    def unknown(self, *arguments: NDArray) -> NDArray[np.bool_]:
        """Tell for each site whether a NaN in its offset or design leaves it without a signal."""
        offset, design = self.graph(*arguments)[:2]
        return np.isnan(offset + design.sum(axis=1))

    def records(self, arrays: Sequence[NDArray]) -> tuple[System, Layout]:
        """Return the kernels' arguments, given the values of some `arrays`."""
        arrays = [np.array(x, order="C") for x in arrays]
        system, seen = System(*arrays[:9]), arrays[9]
        # A kernel would carry a NaN from a site that is not observed to all the others.
        for table in (system.offset, system.design.T, system.parameters) if not seen.all() else ():
            if table.shape[-1] == seen.size:
                np.copyto(table, 1.0, where=np.isnan(table) & ~seen)
        addresses: Any = [row.address for row in self.observation.density.rows]
        return system, Layout._make([*addresses, *self.layout_fields(arrays[9:])])

    def layout_fields(self, sites: Sequence[Any]) -> list[Any]:
        """Return the fields of `Layout` after its addresses, given those of `Sites`."""
        return [np.int64(self.observation.density.moving), *sites, *self.pattern]

    def typed(self, arguments: Sequence[Any]) -> list[NDArray]:
        """Return the value and inputs in the dtypes of their placeholders."""
        return [np.asarray(y, x.dtype) for x, y in zip(self.placeholders, arguments, strict=True)]

    def _build(
        self, signal: Signal, inputs: Inputs
    ) -> tuple[list[Block], list[TensorVariable], TensorVariable]:
        """Return each component's block and design, and the offset. Name the states and parts."""
        loadings: dict[Component | None, Any] = {}
        one = pt.constant(np.ones((1, 1)))
        for component, factors in signal._parts:
            roles = ["loadings" if component or k else "offset" for k in range(len(factors))]
            grids = [
                inputs.grid(*pair, series=self.series) for pair in zip(roles, factors, strict=True)
            ]
            product = reduce(pt.mul, grids) if grids else one
            loadings[component] = (
                loadings[component] + product if component in loadings else product
            )
        offset = loadings.pop(None) if None in loadings else zeros(1, 1)
        components = [component for component in loadings if component is not None]
        blocks, designs, state, loaded = [], [], 0, 0
        self.parts: list[Part] = []
        self.states: list[str] = []
        for component, name in zip(components, _names(components), strict=True):
            block = component._block(inputs, name)
            blocks.append(block)
            own = loadings[component]
            designs.append(block.design if own is one else block.design * own[:, :, None])
            ends = state + len(block.states), loaded + len(block.loaded)
            places = slice(state, ends[0]), slice(loaded, ends[1])
            self.parts.append(Part(name, *places, component.is_regression))
            self.states += block.states
            state, loaded = ends
        if state > MAX_STATES:
            raise ValueError(f"signal has {state:,} states, past the limit of {MAX_STATES}")
        return blocks, designs, offset


def _names(components: list[Component]) -> list[str]:
    """Number the components that share a default name."""
    names = [component.name for component in components]
    for component in components:
        if component._named and names.count(component.name) > 1:
            raise ValueError(f"two components are named {component.name!r}: change one's name")
    return [
        name if names.count(name) == 1 else f"{name}{names[: k + 1].count(name)}"
        for k, name in enumerate(names)
    ]


def _side_by_side(pieces: list[TensorVariable], rows: TensorVariable) -> TensorVariable:
    """Join matrices by their columns. There is one row for all unless a piece has more."""
    # PyMC 5's rewrites log a traceback for a piece that is empty.
    pieces = [piece for piece in pieces if piece.type.shape[-1] != 0] or pieces[:1]
    if not all(piece.type.shape[0] == 1 for piece in pieces):
        pieces = [broadcast(piece, (rows, piece.shape[1])) for piece in pieces]
    return _joined(pieces, 1)


def _joined(pieces: list[TensorVariable], axis: int) -> TensorVariable:
    """Concatenate. Constants give a constant, which costs nothing to walk."""
    if pieces[1:] and all(isinstance(piece, Constant) for piece in pieces):
        return pt.constant(np.concatenate([piece.data for piece in pieces], axis))
    return pt.concatenate(pieces, axis)


def _diagonal(blocks: list[TensorVariable]) -> TensorVariable:
    if len(blocks) == 1:
        return blocks[0]
    corners = np.cumsum([(0, 0), *(block.type.shape for block in blocks)], axis=0).tolist()
    fixed, moving = np.zeros(corners[-1]), []
    for block, (top, left), (bottom, right) in zip(blocks, corners, corners[1:], strict=False):
        if isinstance(block, Constant):
            fixed[top:bottom, left:right] = block.data
        elif right > left:
            moving.append((block, np.s_[top:bottom, left:right]))
    matrix = pt.constant(fixed)
    for block, place in moving:
        matrix = matrix[place].set(block)
    return matrix


def _pattern(blocks: list[Block], matrices_move: bool) -> list[Any]:
    """Return the fields of `Layout` from ``loaded`` on."""
    fields: list[list[Any]] = [[], [], [], [], []]
    state = shock = 0
    precision = []
    for block in blocks:
        own = block.loaded, block.transition.rows, block.transition.columns, block.noise.rows
        for field, indices in zip(fields, own, strict=False):
            field.extend(state + np.asarray(indices, np.int64))
        fields[-1].extend(shock + block.noise.columns)
        precision += [0.0 if block.start.flat else 1.0] * block.start.spread.type.shape[1]
        state, shock = state + len(block.states), shock + block.noise.columns.max(initial=-1) + 1
    *indices, shocks = (np.array(field, np.int64) for field in fields)
    noise_starts = np.searchsorted(shocks, np.arange(shock + 1))
    return [*indices, noise_starts, np.int64(matrices_move), np.array(precision, float)]
