"""From a signal and its families to the arrays of the kernels."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.native.graphs.evaluation import Graph
from pymc_is.native.graphs.internals import broadcast, substituted
from pymc_is.observations.families import Rule
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.model.inputs import Inputs, require
from pymc_is.statespace.model.nonlinearity import find_step
from pymc_is.statespace.model.observation import observe
from pymc_is.statespace.model.signal import MAX_STATES, Block, Component, Signal, with_start_spread
from pymc_is.statespace.model.steps import CompiledStep, compile_step


class Part(NamedTuple):
    """Where a named component lies among the states, and among those that the signal reads."""

    name: str
    states: slice
    loaded: slice
    is_regression: bool


class Sites(NamedTuple):
    """The fields of `Layout` that follow the data, as tensors."""

    observed: TensorVariable
    series: TensorVariable
    starts: TensorVariable
    firsts: TensorVariable


class Assembly:
    """A model's system, as expressions of placeholders for its observations and inputs."""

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

        length = y.shape[0]
        valid = reduce(pt.and_, [pt.all(x) for b in blocks for x in b.conditions], np.True_)
        mean = pt.concatenate([block.start.mean for block in blocks])
        intercepts = [
            pt.zeros((1, len(b.states))) if b.intercept is None else b.intercept for b in blocks
        ]
        seen = ~pt.isnan(y).ravel()
        for _, rule in self.rules:
            seen = require(seen, ~rule.broken.any(), f"{rule.what}: {rule.remedy}")
        system = System(
            offset=broadcast(offset, (length, series)).ravel(),
            design=_by_site(_side_by_side(designs, length, series), length),
            transition=_side_by_side([block.transition.values for block in blocks], length),
            noise=_side_by_side([block.noise.values for block in blocks], length),
            intercept=_side_by_side(intercepts, length),
            # The kernels give -inf for a NaN.
            start=pt.switch(valid, mean, np.nan),
            root=_diagonal([block.start.root for block in blocks]),
            spread=_diagonal([block.start.spread for block in blocks]),
            parameters=self.observation.density.parameters,
        )
        #: The step of a nonlinear state, whose arguments then fill ``system.transition``.
        self.step: CompiledStep | None = None
        if (step := find_step(blocks, family, system, inputs, y)) is not None:
            self.step = compile_step(step, inputs)
            sd = system.root + system.spread.sum()
            system = system._replace(
                transition=_side_by_side(self.step.columns, length),
                root=pt.zeros((1, 1)) if blocks[0].start.flat else abs(sd),
            )
        #: The times of the rows, if a component in continuous time was given them.
        self.clock = next((block.clock for block in blocks if block.clock), None)
        matrices = system.design, system.transition, system.intercept
        self.pattern = _pattern(blocks, any(map(inputs.is_moving, matrices)))
        self.is_diffuse = any(block.start.flat for block in blocks)
        if self.is_diffuse:
            # Predictive draws need the data then.
            inputs.add_observed(observed)
        sites = Sites(
            seen,
            pt.arange(length * series) % series,
            pt.arange(length + 1) * series,
            pt.stack([0, length]),
        )
        self._bind(inputs, [*(x.astype("float64") for x in system), *sites])

    def _bind(self, inputs: Inputs, outputs: list[TensorVariable]) -> None:
        """Keep the system's arrays and the mask of observed sites, and what they depend on."""
        self.inputs, self.tensors = list(inputs.found.values()), list(inputs.found)
        self.placeholders = [inputs.value, *(entry.placeholder for entry in self.inputs)]
        self._outputs, self._graph = outputs, Graph(self.placeholders, outputs)

    def symbolic(self, *arguments: TensorVariable) -> tuple[System, Sites]:
        """Return the system's arrays and its sites, given the value and inputs."""
        pairs = zip(self.placeholders, arguments, strict=True)
        given = {x: pt.as_tensor(y).astype(x.dtype) for x, y in pairs}
        outputs = substituted(self._outputs, given)
        return System(*outputs[:-4]), Sites(*outputs[-4:])

    def numeric(self, *arguments: NDArray) -> tuple[System, Layout]:
        """Return the kernels' arguments, given the value and inputs. Thread-safe."""
        arrays = [np.array(x, order="C") for x in self._graph(*arguments)]
        addresses: Any = [row.address for row in self.observation.density.rows]
        return System(*arrays[:-4]), Layout._make([*addresses, *self.layout_fields(arrays[-4:])])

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
        loadings: dict[Component | None, Any] = {None: pt.zeros((1, 1))}
        for component, factors in signal._parts:
            roles = ["loadings" if component or k else "offset" for k in range(len(factors))]
            grids = [
                inputs.grid(*pair, series=self.series) for pair in zip(roles, factors, strict=True)
            ]
            product = reduce(pt.mul, grids) if grids else pt.ones((1, 1))
            loadings[component] = (
                loadings[component] + product if component in loadings else product
            )
        offset = loadings.pop(None)
        components = [component for component in loadings if component is not None]
        blocks, designs, state, loaded = [], [], 0, 0
        self.parts: list[Part] = []
        self.states: list[str] = []
        for component, name in zip(components, _names(components), strict=True):
            block = component._block(inputs, name)
            blocks.append(block)
            designs.append(block.design * loadings[component][:, :, None])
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


def _side_by_side(
    pieces: list[TensorVariable], length: TensorVariable, *middle: int
) -> TensorVariable:
    """Join along the last axis. The time axis has length 1 unless a piece changes with time."""
    # PyMC 5's rewrites log a traceback for a piece that is empty.
    pieces = [piece for piece in pieces if piece.type.shape[-1] != 0] or pieces[:1]
    times = 1 if all(piece.type.shape[0] == 1 for piece in pieces) else length
    wide = [broadcast(piece, (times, *middle, piece.shape[-1])) for piece in pieces]
    return pt.concatenate(wide, axis=-1)


def _by_site(design: TensorVariable, length: TensorVariable) -> TensorVariable:
    if design.type.shape[:2] == (1, 1):
        return design[0]
    return broadcast(design, (length, *design.shape[1:])).reshape((-1, design.shape[2]))


def _diagonal(blocks: list[TensorVariable]) -> TensorVariable:
    if len(blocks) == 1:
        return blocks[0]
    corners = np.cumsum([(0, 0), *(block.type.shape for block in blocks)], axis=0).tolist()
    matrix = pt.zeros(corners[-1])
    for block, (top, left), (bottom, right) in zip(blocks, corners, corners[1:], strict=False):
        matrix = matrix[top:bottom, left:right].set(block) if right > left else matrix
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
