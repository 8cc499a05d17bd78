"""A model's parameters as one unconstrained vector, and the way back to their natural scale."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.transforms import LogTransform
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import as_array
from pymc_is.core.densities import (
    Densities,
    is_ordinary,
    is_random,
    remembered,
    typical_value,
    unconstrained,
)
from pymc_is.core.interval_transform import has_two_bounds, simplified
from pymc_is.core.state import PRESENT, State
from pymc_is.core.variable import find_terms
from pymc_is.native.graphs.building import builds_graphs
from pymc_is.native.graphs.evaluation import Graph

#: The most parameters in a fit. It holds some ten dense matrices, which then take 200 MB each.
MOST_PARAMETERS = 5_000


class Parameters:
    """The layout of a model's free variables.

    Attributes
    ----------
    start
        The starting vector: PyMC's initial point, changed by ``initvals``.
    transformed
        Which entries of the vector pass through a transform, and so have a boundary at ±∞.
    positive
        Which entries are the logarithms of their parameters.
    names
        The free variables' names.
    shapes
        Their shapes on the unconstrained scale.
    """

    def __init__(
        self, model: pm.Model, initvals: Mapping[Any, Any] | None = None, state: State = PRESENT
    ) -> None:
        self.model, self._state = model, state
        self.names = [rv.name for rv in model.free_RVs]
        self.value_vars = [model.rvs_to_values[rv] for rv in model.free_RVs]
        discrete = [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]
        if discrete:
            raise ValueError(f"{discrete} are discrete: marginalise or fix them, or use pm.sample")
        values = self._initial_values(initvals or {})
        self.shapes = tuple(value.shape for value in values)
        self._edges = np.cumsum([0, *(value.size for value in values)])
        self.start = flatten(values)
        if self.start.size > MOST_PARAMETERS:
            raise ValueError(
                f"the model has {self.start.size:,} parameters, past the limit of "
                f"{MOST_PARAMETERS:,}: use pm.sample or pm.find_MAP"
            )
        transforms, sizes = (
            [model.rvs_to_transforms[rv] for rv in model.free_RVs],
            np.diff(self._edges),
        )
        self.transformed = np.repeat(np.array([x is not None for x in transforms], bool), sizes)
        self.positive = np.repeat(
            np.array([type(x) is LogTransform for x in transforms], bool), sizes
        )

    @cached_property
    def two_sided(self) -> NDArray[np.bool_]:
        """Which entries are the logits of parameters with two bounds."""
        transforms = self.model.rvs_to_transforms
        marks = [has_two_bounds(transforms[rv], rv.owner.inputs) for rv in self.model.free_RVs]
        return np.repeat(np.array(marks, bool), np.diff(self._edges))

    def split(self, x: NDArray) -> list[NDArray]:
        """Return a vector as the values of ``value_vars``."""
        pieces = zip(self._edges, self._edges[1:], self.shapes, strict=False)
        return [x[a:b].reshape(shape).astype(np.float64) for a, b, shape in pieces]

    def graph(self, outputs: Sequence[TensorVariable]) -> Graph:
        """Compile tensors of the model as a function of ``*split(x)``."""
        return Graph(self.value_vars, unconstrained(self.model).replace(outputs))

    def natural(self, x: NDArray) -> dict[str, NDArray]:
        """Return the free variables on their natural scale, then the deterministics."""
        names = self.names + [variable.name for variable in self.model.deterministics]
        values = self._natural(*self.split(x), state=self._state)
        return {name: np.array(value) for name, value in zip(names, values, strict=True)}

    def vector(self, params: Mapping[str, Any]) -> NDArray[np.float64]:
        """Return the vector of natural-scale values."""
        values = (params[name] for name in self.names)
        return flatten(self._unconstrained(*values, state=self._state))

    def jacobian(self, x: NDArray, steps: NDArray) -> NDArray[np.float64]:
        """Return the derivatives of `natural`, flattened, by central differences."""
        result = np.empty((flatten(self.natural(x).values()).size, x.size))
        for k, step in enumerate(np.diag(steps)):
            up, down = (flatten(self.natural(x + s).values()) for s in (step, -step))
            result[:, k] = (up - down) / ((x + step) - (x - step))[k]
        return result

    @cached_property
    def _natural(self) -> Graph:
        outputs = self.model.free_RVs + self.model.deterministics
        return remembered(self.model, "natural", lambda: self.graph(outputs))

    @cached_property
    def _unconstrained(self) -> Graph:
        def build() -> Graph:
            inputs = [rv.type() for rv in self.model.free_RVs]
            return Graph(inputs, self._forward(inputs))

        return remembered(self.model, "unconstrained", build)

    def _forward(self, values: list[TensorVariable]) -> list[TensorVariable]:
        """Transform natural-scale values, which may depend on the variables before them."""
        rvs, outputs = self.model.free_RVs, []
        densities = Densities(self.model, {})
        for rv, value in zip(rvs, values, strict=True):
            value, *inputs = densities.replace([value, *rv.owner.inputs])
            densities.assign(rv, value)
            transform = simplified(self.model.rvs_to_transforms[rv], inputs)
            outputs.append(value if transform is None else transform.forward(value, *inputs))
        return outputs

    def _starting_graphs(self, overrides: Mapping[Any, Any]) -> list[Graph]:
        """Return the graph of PyMC's initial point, or none if PyMC must work it out."""
        values = []
        for rv in self.model.free_RVs:
            given = overrides.get(rv, self.model.rvs_to_initial_values.get(rv))
            if isinstance(given, str | TensorVariable) or not is_ordinary(rv):
                return []
            try:
                value = (
                    typical_value(rv)
                    if given is None
                    else pt.as_tensor(np.asarray(given, rv.dtype))
                )
                values.append(rv.type.filter_variable(value))
            except (NotImplementedError, TypeError):
                return []
        outputs = self._forward(values)
        return [] if is_random(outputs) else [Graph([], outputs)]

    @builds_graphs
    def _initial_values(self, initvals: Mapping[Any, Any]) -> list[NDArray]:
        given = {getattr(key, "name", key): value for key, value in initvals.items()}
        check_names(given, self.model, "initvals")
        if not self.names:
            return []
        overrides = {
            self.model[name]: as_array(value, f"initvals[{name!r}]")
            for name, value in given.items()
            if name in self.names
        }
        if overrides:
            graphs = self._starting_graphs(overrides)
        else:
            graphs = remembered(self.model, "start", lambda: self._starting_graphs({}))
        if graphs:
            values = graphs[0](state=self._state)
        else:
            with np.errstate(all="ignore"):
                point = make_initial_point_fn(model=self.model, overrides=overrides)(0)
            values = [np.asarray(point[var.name]) for var in self.value_vars]
        for name, value in zip(self.names, values, strict=True):
            if not np.isfinite(value).all():
                raise ValueError(f"{name} starts on or outside its bounds: change its initvals")
        return values


def check_names(params: Mapping[str, Any], model: pm.Model, argument: str) -> None:
    """Refuse unknown names. Other unobserved variables pass, so that results can be reused."""
    free = [rv.name for rv in model.free_RVs]
    fixed = {x.name for x in (*model.observed_RVs, *model.data_vars, *model.potentials)}
    integrated = {name for bound in find_terms(model) for name in bound.term.integrated}
    unknown = sorted(set(params) - (set(model.named_vars) - fixed) - integrated)
    if unknown:
        raise ValueError(f"{argument} names {unknown}, but the model's parameters are {free}")


def flatten(values: Any) -> NDArray[np.float64]:
    """Join arrays into one vector."""
    return np.concatenate([np.empty(0), *map(np.ravel, values)])


def unflatten(vector: NDArray, like: Mapping[str, Any]) -> dict[str, Any]:
    """Cut the last axis into the shapes of ``like``. A 0-d array becomes a number."""
    pieces = np.split(vector, np.cumsum([np.size(v) for v in like.values()], dtype=int), axis=-1)
    return {
        name: piece.reshape(vector.shape[:-1] + np.shape(value))[()]
        for (name, value), piece in zip(like.items(), pieces, strict=False)
    }


def element_labels(values: Mapping[str, Any], model: pm.Model | None) -> list[str]:
    """Name each element as ArviZ does, such as ``mu[price]``."""
    labels = []
    for name, value in values.items():
        axes: list[Any] = [range(size) for size in np.shape(value)]
        for k, dim in enumerate(() if model is None else model.named_vars_to_dims.get(name, ())):
            coords = None if model is None else model.coords.get(dim)
            if coords is not None and len(coords) == len(axes[k]):
                axes[k] = coords
        labels += [f"{name}[{', '.join(map(str, at))}]" if at else name for at in product(*axes)]
    return labels
