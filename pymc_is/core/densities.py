"""A model's densities as tensors, built directly and kept for the next call.

``model.logp`` rewrites the whole model to find the density of any one variable, which takes longer
than a small fit. An ordinary distribution or a term needs none of that.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.abstract import MeasurableOp, _logprob
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_is.core.interval_transform import simplified
from pymc_is.core.state import State
from pymc_is.core.variable import TermVariable, observed_variables
from pymc_is.native.graphs.building import BUILDING, builds_graphs
from pymc_is.native.graphs.evaluation import Graph
from pymc_is.native.graphs.internals import RandomVariable

_Graphs = TypeVar("_Graphs", bound=Graph | list[Any])
# These modules' distributions have a logp of their own, even those that are drawn by a graph.
_DIRECT = "pymc.distributions.continuous", "pymc.distributions.multivariate"


class Densities:
    """A model's tensors, with values in place of its random variables.

    Parameters
    ----------
    model : Model
    values : dict
        A tensor for each free variable.
    transforms : dict, optional
        For each free variable whose value is unconstrained, the transform back to its own scale.
    """

    def __init__(
        self,
        model: pm.Model,
        values: Mapping[Any, TensorVariable],
        transforms: Mapping[Any, Any] | None = None,
    ) -> None:
        self._values = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs} | dict(values)
        self._transforms = dict.fromkeys(self._values) | dict(transforms or {})
        self._copies = {rv: x for rv, x in self._values.items() if self._transforms[rv] is None}

    def assign(self, rv: Any, value: TensorVariable) -> None:
        """Give one more variable a natural-scale value, before what reads it is copied."""
        self._copies[rv] = value

    @builds_graphs
    def replace(self, tensors: Sequence[TensorVariable]) -> list[TensorVariable]:
        """Return copies of tensors that depend on the values, and no longer on the variables."""
        copies, pending = self._copies, list(tensors)
        while pending:
            variable = pending[-1]
            node = variable.owner
            if variable in copies or node is None:
                copies.setdefault(pending.pop(), variable)
            elif missing := [x for x in node.inputs if x not in copies]:
                pending += missing
            elif variable in self._values:
                inputs = [copies[x] for x in node.inputs]
                value = simplified(self._transforms[variable], inputs).backward(
                    self._values[variable], *inputs
                )
                copies[variable] = variable.type.filter_variable(value.astype(variable.dtype))
            else:
                inputs = [copies[x] for x in node.inputs]
                same = all(new is old for new, old in zip(inputs, node.inputs, strict=True))
                copy = node if same else node.clone_with_new_inputs(inputs, strict=False)
                pairs = zip(node.outputs, copy.outputs, strict=True)
                copies.update((old, new) for old, new in pairs if old not in self._values)
        return [copies[x] for x in tensors]

    @builds_graphs
    def logps(self, variables: Sequence[Any], *, jacobian: bool = False) -> list[TensorVariable]:
        """Return tensors whose elements add up to the log density of some variables.

        Without ``jacobian`` there is one for each variable.
        """
        if all(map(is_ordinary, variables)):
            logps = []
            for rv in variables:
                value, *inputs = self.replace([rv, *rv.owner.inputs])
                logps.append(pt.as_tensor(_logprob(rv.owner.op, (value,), *inputs)))
                if jacobian and (transform := simplified(self._transforms[rv], inputs)) is not None:
                    logps.append(pt.as_tensor(transform.log_jac_det(self._values[rv], *inputs)))
            if not is_random(logps):
                return logps
        needed = set(ancestors(variables))
        values = {
            rv: value
            for rv, value in self._values.items()
            if rv in needed or not isinstance(rv.owner.op, TermVariable)
        }
        transforms = {rv: self._transforms[rv] for rv in values}
        return transformed_conditional_logp(
            variables, rvs_to_values=values, rvs_to_transforms=transforms, jacobian=jacobian
        )


def unconstrained(model: pm.Model) -> Densities:
    """Return a model's densities as functions of its own value variables."""
    values = {rv: model.rvs_to_values[rv] for rv in model.free_RVs}
    return memory_of(model).get(
        "densities", lambda: Densities(model, values, model.rvs_to_transforms)
    )


def plain_variables(model: pm.Model) -> list[TensorVariable]:
    """Return the observed variables that are not terms."""
    return [rv for rv in observed_variables(model) if not isinstance(rv.owner.op, TermVariable)]


def is_ordinary(rv: Any) -> bool:
    """Tell whether a variable is drawn straight from a distribution, and not derived."""
    return isinstance(rv.owner.op, RandomVariable) or type(rv.owner.op).__module__ in _DIRECT


def typical_value(rv: Any) -> TensorVariable:
    """Return PyMC's support point, without a draw where that only gives it its shape."""
    point = pt.as_tensor(support_point(rv))
    if None in rv.type.shape or rv not in set(ancestors([point])):
        return point
    return graph_replace(point, {rv: pt.constant(np.zeros(rv.type.shape, rv.dtype))})


def is_random(tensors: Sequence[TensorVariable]) -> bool:
    return any(x.owner and isinstance(x.owner.op, MeasurableOp) for x in ancestors(tensors))


def remembered(model: pm.Model, key: Hashable, build: Callable[[], _Graphs]) -> _Graphs:
    """Return a graph or a list of them, built only once while the model has the same variables."""
    graphs = memory_of(model).get(key, build)
    for graph in graphs if isinstance(graphs, list) else [graphs]:
        # Someone may have changed an array in place, which only reading it again can show.
        graph.refresh()
    return graphs


class Memory:
    """What has been built for a model. It lives on the model, and is left out of its pickle."""

    def __init__(self, contents: Sequence[Any] = ()) -> None:
        self.contents = contents
        #: The data that `sampling_state` last searched on, and the state that it found.
        self.sampling: tuple[State, State] | None = None
        self._built: dict[Hashable, Any] = {}

    def get(self, key: Hashable, build: Callable[[], Any]) -> Any:
        if key not in self._built:
            with BUILDING:
                self._built.setdefault(key, build())
        return self._built[key]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memory, ()


def memory_of(model: pm.Model) -> Memory:
    """Return what is kept for a model, which is emptied when its variables change."""
    groups = model.free_RVs, observed_variables(model), model.potentials, model.deterministics
    contents = [x for group in groups for x in (*group, None)]
    for table in model.rvs_to_values, model.rvs_to_transforms, model.rvs_to_initial_values:
        contents += [table.get(rv) for rv in model.basic_RVs]
    memory = vars(model).get("_pymc_is_memory")
    if memory is None or list(map(id, memory.contents)) != list(map(id, contents)):
        memory = vars(model)["_pymc_is_memory"] = Memory(contents)
    return memory
