"""Which of a model's variables are random effects. This goes by the graph's structure alone."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.timeseries import (
    GARCH11RV,
    AutoRegressiveRV,
    EulerMaruyamaRV,
    RandomWalkRV,
)
from pymc.logprob.transforms import IntervalTransform
from pytensor.graph.traversal import toposort

from pymc_is.core.densities import is_random, memory_of
from pymc_is.effects.priors import LOCATION_SCALE
from pymc_is.native.graphs.evaluation import evaluate
from pymc_is.native.graphs.linear import JOINING, MOVING, PRODUCTS, name_of, read_inputs

_PROCESSES = (AutoRegressiveRV, EulerMaruyamaRV, GARCH11RV, RandomWalkRV, pm.CAR, pm.ICAR)
_MULTIPLYING = {"Mul", "Einsum", *PRODUCTS}
_PASSING = {"Cast", "CumOp", "Identity", "Neg", "Sum", *MOVING, *JOINING}


class CannotIntegrate(ValueError):
    """The message names some effects, says why they cannot be integrated out, and what to do."""

    def __init__(self, names: Iterable[str], cause: str, remedy: str = "") -> None:
        remedy += (
            " Sample them with pm.sample. Passing marginalize=[] makes them parameters, which "
            "biases the estimates of their spread."
        )
        super().__init__(f"{list(names)} cannot be integrated out: {cause}.{remedy}")

    def __reduce__(self) -> tuple[Any, ...]:
        return ValueError, self.args


def chosen_effects(model: pm.Model, marginalize: Any) -> tuple[str, ...]:
    """Return the names that a user's ``marginalize`` stands for, in the model's order."""
    free = [rv.name for rv in model.free_RVs]
    if isinstance(marginalize, str) and marginalize == "auto":
        return memory_of(model).get("effects", lambda: _found(model))
    if isinstance(marginalize, str) or hasattr(marginalize, "owner"):
        marginalize = [marginalize]
    if not isinstance(marginalize, Iterable):
        raise TypeError(
            f'marginalize must be "auto" or a list of free variables, not {marginalize!r}; '
            "[] integrates nothing"
        )
    names = [getattr(x, "name", x) for x in marginalize]
    if unknown := [name for name in names if name not in free]:
        raise ValueError(
            f"marginalize names {unknown}, but the model's free variables are {free}; for a "
            "Deterministic, name the variable that it is made of"
        )
    return tuple(name for name in free if name in names)


def imputed_variables(model: pm.Model) -> list[Any]:
    """Return the free variables that PyMC made of missing values."""
    parts = {rv.name.removesuffix("_observed") + "_unobserved" for rv in model.observed_RVs}
    return [rv for rv in model.free_RVs if rv.name in parts]


def read_by(tensors: Iterable[Any], stops: Any = ()) -> set[Any]:
    """Return some tensors and all whose values they read, but nothing behind a stop."""
    found, pending = set(), list(tensors)
    while pending:
        if (x := pending.pop()) not in found:
            found.add(x)
            pending += read_inputs(x.owner) if x.owner and x not in stops else []
    return found


def _found(model: pm.Model) -> tuple[str, ...]:
    imputed = imputed_variables(model)
    return tuple(
        rv.name
        for rv in model.free_RVs
        if rv in imputed or _has_a_law(rv, model) or (_is_standard(rv) and _is_scaled(rv, model))
    )


def _has_a_law(rv: Any, model: pm.Model) -> bool:
    """Tell whether a variable is a process, or other parameters set more than its bounds."""
    if isinstance(rv.owner.op, _PROCESSES):
        return True
    transform, inputs = model.rvs_to_transforms[rv], rv.owner.inputs
    bounds = transform.args_fn(*inputs) if isinstance(transform, IntervalTransform) else ()
    rest = [x for x in inputs if not any(x is bound for bound in bounds)]
    return not read_by(rest, model.observed_RVs).isdisjoint(model.free_RVs)


def _is_standard(rv: Any) -> bool:
    """Tell whether a variable is an array with location 0 and scale 1."""
    op, inputs = rv.owner.op, rv.owner.inputs
    if isinstance(op, pm.ZeroSumNormal):
        inputs = [0 * inputs[-2], inputs[-2]]
    elif not (rv.ndim and isinstance(op, (*LOCATION_SCALE, pm.MvNormal))):
        return False
    if is_random(inputs[-2:]):
        return False
    location, scale = evaluate(inputs[-2:])
    unit = np.eye(scale.shape[-1]) if isinstance(op, pm.MvNormal) else 1
    return bool((location == 0).all() and (scale == unit).all())


def _is_scaled(rv: Any, model: pm.Model) -> bool:
    """Tell whether parameters multiply every use of a variable, and a scale is among them."""
    readers = defaultdict(list)
    for node in toposort(model.observed_RVs + model.potentials):
        for x in read_inputs(node):
            readers[x].append(node)
    pending, factors = [rv], []
    while pending:
        for node in readers[x := pending.pop()]:
            name, others = name_of(node.outputs[0]), [y for y in node.inputs if y is not x]
            is_product = name in _MULTIPLYING or (name == "TrueDiv" and node.inputs[0] is x)
            if is_product and _moves(others, model):
                factors += others
            elif is_product or name in _PASSING:
                pending += node.outputs
            else:
                return False
    return any(_is_scale(x, model) for x in factors)


def _moves(tensors: list[Any], model: pm.Model) -> bool:
    return not read_by(tensors, model.observed_RVs).isdisjoint(model.free_RVs)


def _is_scale(x: Any, model: pm.Model) -> bool:
    """Tell whether a tensor grows with a constrained parameter, or with the exponential of any.

    A curve in a covariate, such as exp(-k t) or t / (k + t), is not a scale.
    """
    if x in model.free_RVs:
        return model.rvs_to_transforms[x] is not None
    if not _moves([x], model):
        return False
    name, inputs = name_of(x), read_inputs(x.owner)
    if name in ("Exp", "Softplus", "Add", "Sub") and any(_has_covariate(y, model) for y in inputs):
        return False
    is_positive = name in ("Abs", "Cholesky", "Exp", "Softplus")
    return is_positive or any(_is_scale(y, model) for y in inputs)


def _has_covariate(x: Any, model: pm.Model) -> bool:
    """Tell whether an array of data is in every term of a tensor."""
    if not _moves([x], model):
        return any(length != 1 for length in x.type.shape)
    terms = (_has_covariate(y, model) for y in x.owner.inputs)
    name = name_of(x)
    return (
        all(terms) if name in ("Add", "Sub") else name in ("Mul", "Neg", "TrueDiv") and any(terms)
    )
