"""The ``common`` argument: expressions of the model, as functions of k unconstrained numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_is.core.checks import as_tensor
from pymc_is.inference.parameters import Parameters, flatten
from pymc_is.native.graphs.evaluation import Graph, evaluate
from pymc_is.reweighting.bank.bank import Bank
from pymc_is.reweighting.bank.filling import solve_one
from pymc_is.reweighting.bank.worker import SolveError
from pymc_is.reweighting.populations.blocks import is_random
from pymc_is.reweighting.populations.population import initial_values

MOST_COMMON = 200


class Coordinates:
    """The elements of the free variables, on their unconstrained scale, that move the solver.

    Any vector y of them gives the solver values that the model allows, whatever the constraints.

    Attributes
    ----------
    tensor
        y, in terms of the model's variables.
    start, transformed
        Its initial value, and which of its entries pass through a transform.
    """

    def __init__(self, common: Mapping[str, Any], model: pm.Model) -> None:
        self.keywords = list(common)
        tensors = [as_tensor(x, f"common[{key!r}]") for key, x in common.items()]
        self._outputs = model.replace_rvs_by_values(tensors)
        for key, output in zip(common, self._outputs, strict=True):
            if any(map(is_random, ancestors([output]))):
                raise TypeError(
                    f"common[{key!r}] depends on a distribution made with .dist(): make that a "
                    "variable of the model, or a coordinate of the population"
                )
        reads = set(ancestors(self._outputs))
        rvs = [rv for rv in model.free_RVs if model.rvs_to_values[rv] in reads]
        if discrete := [rv.name for rv in rvs if not rv.dtype.startswith("float")]:
            raise TypeError(f"common depends on {discrete}, which must be continuous")
        self._names, self._inputs = [rv.name for rv in rvs], [model.rvs_to_values[x] for x in rvs]
        transforms = [model.rvs_to_transforms[rv] for rv in rvs]
        pairs = zip(rvs, transforms, strict=True)
        free = [rv if how is None else how.forward(rv, *rv.owner.inputs) for rv, how in pairs]
        constants = {
            rv: rv.type.filter_variable(x) for rv, x in initial_values(free, model).items()
        }
        self._values = evaluate(clone_replace(free, constants)) if free else []
        self._graph = Graph(self._inputs, self._outputs)
        self._active = self._find_active()
        if self._active.size > MOST_COMMON:
            raise ValueError(
                f"common depends on {self._active.size:,} numbers, past the limit of {MOST_COMMON}"
            )
        self.start = flatten(self._values)[self._active]
        has_transform = np.array([how is not None for how in transforms], bool)
        self.transformed = np.repeat(has_transform, [x.size for x in self._values])[self._active]
        self.tensor = pt.concatenate([np.empty(0), *(x.ravel() for x in free)])[self._active]

    def setting(self, y: NDArray) -> dict[str, Any]:
        """Return the solver's keywords at y: a float for a scalar, and else an array."""
        whole = flatten(self._values)
        whole[self._active] = y
        values = (float(x) if not x.ndim else x for x in self._evaluate(whole))
        return dict(zip(self.keywords, values, strict=True))

    def places(self, parameters: Parameters) -> NDArray[np.int64]:
        """Return where y lies in a model's vector of parameters."""
        numbers = parameters.split(np.arange(parameters.start.size))
        by_name = dict(zip(parameters.names, numbers, strict=True))
        if missing := [name for name in self._names if name not in by_name]:
            raise ValueError(
                f"{missing} were free when common= was given, and are not now: build the model "
                "again with their values in common="
            )
        return flatten(by_name[name] for name in self._names)[self._active].astype(int)

    def _evaluate(self, whole: NDArray) -> list[NDArray]:
        pieces = np.split(whole, np.cumsum([x.size for x in self._values], dtype=int))
        values = [x.reshape(like.shape) for x, like in zip(pieces, self._values, strict=False)]
        return [np.array(x, np.float64) for x in self._graph(*values)]

    def _find_active(self) -> NDArray[np.int64]:
        """Move each element at a few random points, and see whether the keywords change."""
        start, rng = flatten(self._values), np.random.default_rng(0)
        active = np.zeros(start.size, bool)
        for point in start + rng.normal(size=(4, start.size)):
            before = flatten(self._evaluate(point))
            for k in np.flatnonzero(~active):
                after = flatten(self._evaluate(point + (np.arange(start.size) == k)))
                active[k] = not np.array_equal(before, after, equal_nan=True)
        return np.flatnonzero(active)


def read_common(common: Any, bank: Bank, model: pm.Model) -> Coordinates | None:
    """Check the argument, and that the bank's solver takes it."""
    if common is None or (isinstance(common, Mapping) and not common):
        return None
    if not isinstance(common, Mapping) or not all(isinstance(key, str) for key in common):
        raise TypeError("common must be a dict from the solver's keywords to model variables")
    coordinates = Coordinates(common, model)
    if (solver := bank._solver) is None:
        return coordinates
    defaults = {key: value for key, value in solver.defaults.items() if key != "unit"}
    if unknown := [key for key in common if key not in defaults and "**" not in defaults]:
        raise ValueError(
            f"common names {unknown}, but the solver's keywords are {list(defaults)}: give it a "
            f"keyword with a default, as in loglik(u, {unknown[0]}=0.0)"
        )
    for key, value in coordinates.setting(coordinates.start).items():
        _check_shape(bank, key, value, defaults.get(key))
    return coordinates


def _check_shape(bank: Bank, key: str, value: Any, default: Any) -> None:
    """Accept the shape of the solver's default, and try any other at one draw."""
    shape = np.shape(value)
    if default is not None and shape == np.shape(default):
        return
    if shape and np.ndim(default):
        reason = f"its default has shape {np.shape(default)}"
    else:
        contents, solver = bank._contents, bank._own_solver()
        try:
            result = solve_one(solver, bank.draws, 0, contents.design.units, {key: value})[1]
        except SolveError as error:
            reason = str(error)
        else:
            if contents.layout is None or result.shape == contents.layout.shape:
                return
            reason = f"its result then has shape {result.shape}"
    raise ValueError(f"common[{key!r}] has shape {shape}, which the solver does not take: {reason}")
