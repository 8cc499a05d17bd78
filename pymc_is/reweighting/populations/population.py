"""The distribution of u over units, cut loose from the model so that it can be used on arrays."""

from collections.abc import Sequence
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.basic import conditional_logp
from pytensor.graph.replace import clone_replace, graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable

from pymc_is.native.graphs.building import BUILDING, builds_graphs
from pymc_is.native.graphs.evaluation import Graph, drawn_shapes, evaluate
from pymc_is.native.graphs.internals import Shape, Shape_i, inlined
from pymc_is.reweighting.populations.blocks import is_random, lay_out, outer_tensors, split_blocks
from pymc_is.reweighting.populations.normal_form import NormalForm, normal_form
from pymc_is.reweighting.populations.support import declared_bounds, refuse_moving_support

# A sampler is seeded and then called, so one thread at a time may use it.
_DRAWING = Lock()


class Population:
    """A user's population, checked against a bank of ``units`` units and ``d`` coordinates.

    Attributes
    ----------
    inputs
        The tensors through which it depends on the model. Methods take them, or their values.
    slots, values
        Placeholders for ``inputs``, and for a value of each block.
    start, normal_start
        The values of ``inputs``, and of the normal form's tensors, at the model's initial point.
    normal
        Its form as a mixture of normals, in the model's tensors, or None.
    bounds
        The lower and upper bounds (2, d): exact for a normal form, and else as PyMC declares them.
    by_unit
        Whether units differ, as they do with covariates.
    """

    @builds_graphs
    def __init__(self, population: Any, units: int, d: int, model: pm.Model) -> None:
        blocks = split_blocks(population)
        registered = list(model.basic_RVs)
        self.units, self.d = units, d
        self.inputs = outer_tensors(blocks, registered)
        _refuse_atoms(blocks, registered)
        parameters = initial_values(self.inputs, model)
        constants = {rv: rv.type.filter_variable(x) for rv, x in parameters.items()}

        def present(*tensors: TensorVariable) -> list[NDArray]:
            return evaluate(clone_replace(list(tensors), constants))

        self.start = present(*self.inputs) if self.inputs else []
        self.slots = [x.type() for x in self.inputs]
        self._blocks = clone_replace(blocks, self._paired(self.inputs, self.slots))
        self._shapes = self._try_drawing()
        self.layouts = lay_out(self._shapes, units, d)
        self.by_unit = any(layout.by_unit for layout in self.layouts)
        self.values = [block.type() for block in self._blocks]
        self.normal: NormalForm | None = normal_form(
            blocks, self.layouts, units, registered, lambda x: present(x)[0].shape[-1]
        )
        if self.normal is not None:
            self.normal_start = present(*self.normal[:3])
            self.bounds = np.array(self.normal.bounds, float).T.copy()
            return
        refuse_moving_support(self.logps(self.inputs), self.values, self._shapes, parameters)
        lower, upper = [], []
        for block, layout, shape in zip(blocks, self.layouts, self._shapes, strict=True):
            low, high = declared_bounds(block, lambda x: present(x)[0])
            lower.append(layout.as_matrix(np.broadcast_to(low, shape)).min(axis=0))
            upper.append(layout.as_matrix(np.broadcast_to(high, shape)).max(axis=0))
        self.bounds = np.array([np.concatenate(lower), np.concatenate(upper)])

    def __getstate__(self) -> dict[str, Any]:
        compiled = ("_sampler", "_densities")
        return {key: value for key, value in self.__dict__.items() if key not in compiled}

    def given(self, graphs: list[TensorVariable], inputs: Sequence[Any]) -> list[TensorVariable]:
        """Put ``inputs`` in the place of `slots` in some graphs."""
        return graph_replace(graphs, self._paired(self.slots, inputs), strict=False)

    def logps(self, inputs: Sequence[TensorVariable]) -> list[TensorVariable]:
        """Return each block's conditional log density, at the placeholders `values`."""
        return self.given(self._logps, inputs)

    def logps_without_shapes(self) -> list[TensorVariable]:
        """Return `logps` in terms of `slots`, with constants for the shapes that they read."""
        nodes = toposort(self._logps)
        shapes = [node.outputs[0] for node in nodes if isinstance(node.op, Shape | Shape_i)]
        if not shapes:
            return self._logps
        known = Graph(self.slots + self.values, shapes)(*self.start, *map(np.ones, self._shapes))
        constants = [x.type.filter_variable(v) for x, v in zip(shapes, known, strict=True)]
        return clone_replace(self._logps, self._paired(shapes, constants))

    @builds_graphs
    def log_density(self, points: TensorVariable, inputs: Sequence[Any]) -> TensorVariable:
        """Return log p as a tensor (units or 1, n), at ``points`` (units or 1, n, d).

        A first axis of length one must be so in the type of ``points``.
        """
        logps, n = self.logps(inputs), points.shape[1]
        # Blocks with a unit axis are evaluated once a draw, and the others once a point.
        a_draw, a_point = {}, {}
        for value, layout in zip(self.values, self.layouts, strict=True):
            part = points.dimshuffle(1, 0, 2)[..., layout.start : layout.start + layout.width]
            if layout.by_unit:
                part = pt.broadcast_to(part, (n, self.units, layout.width))
            part = part if layout.vector else part[..., 0]
            a_point[value], a_draw[value] = part, part if layout.by_unit else part[:, 0]
        shared = {x for x, at in zip(self.values, self.layouts, strict=True) if not at.by_unit}
        total = pt.zeros((n, 1))
        for logp, layout in zip(logps, self.layouts, strict=True):
            reads = set(ancestors([logp]))
            if layout.by_unit and shared & reads and not points.type.broadcastable[0]:
                raise ValueError(
                    "with separate draws for each unit, a part of population that others depend on "
                    f"needs a unit axis too: give it shape={self.units} or ({self.units}, width)"
                )
            swaps = a_draw if layout.by_unit else a_point
            batch = vectorize_graph(logp, {x: swaps[x] for x in self.values if x in reads})
            total += batch.sum(axis=tuple(range(2, batch.ndim)))
        return total.T

    def density_at(self, points: NDArray, inputs: Sequence[NDArray]) -> NDArray:
        """Return `log_density` for arrays."""
        shared = len(points) == 1
        with BUILDING:
            if shared not in self._densities:
                slot = pt.tensor(shape=(1 if shared else self.units, None, self.d), dtype="float64")
                density = self.log_density(slot, self.slots)
                self._densities[shared] = Graph([slot, *self.slots], [density])
        return self._densities[shared](points, *inputs)[0]

    def frozen(self, inputs: Sequence[NDArray]) -> list[TensorVariable]:
        """Return the blocks with constant parameters, which can serve as a proposal."""
        pairs = zip(self.slots, inputs, strict=True)
        constants = [x.type.filter_variable(np.asarray(v, x.dtype)) for x, v in pairs]
        return self.given(self._blocks, constants)

    def draw(self, rng: np.random.Generator, inputs: Sequence[NDArray], n: int) -> NDArray:
        """Return ``n`` independent draws for each unit, (units, n, d)."""
        out = np.empty((self.units, n, self.d))
        # A block without a unit axis gives one value a call, so each unit needs its own call.
        rows = [slice(None)] if all(x.by_unit for x in self.layouts) else range(self.units)
        with _DRAWING:
            sampler = self._sampler
            sampler.seed(rng)
            for s in range(n):
                for row in rows:
                    for layout, x in zip(self.layouts, sampler(*inputs), strict=True):
                        full = np.broadcast_to(layout.as_matrix(x), (self.units, layout.width))
                        out[row, s, layout.start : layout.start + layout.width] = full[row]
        return out

    def _try_drawing(self) -> list[tuple[int, ...]]:
        """Return the blocks' shapes. Most are drawn without the wait to compile a sampler."""
        shapes = drawn_shapes(self._blocks, self._paired(self.slots, self.start))
        try:
            return shapes or [x.shape for x in self._sampler(*self.start)]
        except ValueError as error:
            raise ValueError(
                "population cannot be drawn from at the model's initial point: check its shapes "
                f"and the range of its parameters ({str(error).splitlines()[0]})"
            ) from error

    @staticmethod
    def _paired(old: Sequence[TensorVariable], new: Sequence[Any]) -> dict[Any, Any]:
        return dict(zip(old, new, strict=True))

    @cached_property
    def _sampler(self) -> Graph:
        sampler = Graph(self.slots, self._blocks)
        # Its first call uses up random numbers, so that must come before any seed.
        sampler(*self.start)
        return sampler

    @cached_property
    @builds_graphs
    def _logps(self) -> list[TensorVariable]:
        try:
            logps = conditional_logp(self._paired(self._blocks, self.values), warn_rvs=False)
        except (NotImplementedError, RuntimeError) as error:
            raise ValueError(
                "PyMC cannot derive the density of population: use a distribution, a one-to-one "
                "function of one, or a list in which later ones depend on earlier ones"
            ) from error
        if any(map(is_random, ancestors(logps.values()))):
            raise ValueError(
                "a parameter of population is a distribution made with .dist(): make it a variable "
                "of the model, or list it among the coordinates, as in population=[c, given_c]"
            )
        return inlined([logps[value] for value in self.values])

    @cached_property
    def _densities(self) -> dict[bool, Graph]:
        return {}


def _refuse_atoms(blocks: Sequence[TensorVariable], registered: Sequence[TensorVariable]) -> None:
    for x in ancestors(blocks, blockers=registered):
        if is_random(x) and x not in registered and isinstance(x.type, pt.TensorType):
            kind = type(x.owner.op).__name__
            if not x.dtype.startswith("float") or kind.startswith(("Censored", "Dirac", "_Hurdle")):
                raise ValueError(
                    f"population must be continuous, but {x.owner.op} puts mass on single points, "
                    "which no draw can hit: use a mixture of continuous distributions"
                )


@builds_graphs
def initial_values(
    inputs: Sequence[TensorVariable], model: pm.Model
) -> dict[TensorVariable, NDArray]:
    """Return the model's variables that ``inputs`` read, with their initial values."""
    reads = set(ancestors(inputs, blockers=model.basic_RVs))
    starts = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
    )
    pairs = [*zip(model.free_RVs, starts, strict=True)]
    pairs += [(rv, model.rvs_to_values[rv]) for rv in model.observed_RVs]
    used = {rv: start for rv, start in pairs if rv in reads}
    return dict(zip(used, evaluate(list(used.values())), strict=True))
