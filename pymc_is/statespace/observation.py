"""The families of a term's series, as row functions for the kernels and as PyMC distributions."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_is.core.elementwise import RowFunction, lift
from pymc_is.statespace.families import Family, Normal, Rule, counts, whole_numbers
from pymc_is.statespace.inputs import Inputs

_COUNTING = (pm.Poisson, pm.NegativeBinomial, pm.Binomial, pm.Bernoulli, pm.BetaBinomial)


class Law(NamedTuple):
    """One family, bound to the placeholders of a (time, series) block of observations."""

    columns: slice
    signal: TensorVariable
    logp: TensorVariable
    variable: TensorVariable
    #: Where an argument is missing, so that nothing can be predicted.
    unknown: TensorVariable
    rules: list[Rule]


class Observation(NamedTuple):
    """All the series' laws, and the row functions that serve them all."""

    laws: list[Law]
    value_row: RowFunction
    gradient_row: RowFunction
    #: (sites, fixed inputs of the row functions)
    parameters: TensorVariable
    is_gaussian: bool


def observe(family: Any, inputs: Inputs, y: TensorVariable) -> Observation:
    """Bind a family, a function or a list of them to the (time, series) observations."""
    listed = isinstance(family, list | tuple)
    families = list(family) if listed else [family]
    if listed and len(families) != inputs.series:
        raise ValueError(
            f"family lists {len(families)} families, but observed has {inputs.series} series"
        )
    width = 1 if listed else inputs.series
    laws = [
        _bind(each, inputs, y[:, columns] if listed else y, columns)
        for j, each in enumerate(families)
        for columns in [slice(j, j + width)]
    ]
    value_row, gradient_row, parameters = _compile(laws, inputs, y.shape[0], width)
    is_gaussian = all(isinstance(each, Normal) for each in families)
    return Observation(laws, value_row, gradient_row, parameters, is_gaussian)


def _bind(family: Any, inputs: Inputs, y: TensorVariable, columns: slice) -> Law:
    if isinstance(family, type) or not (isinstance(family, Family) or callable(family)):
        raise TypeError(
            "family must be a family such as families.Poisson(), a function from the signal to a "
            f"PyMC distribution, or a list of these, not {family!r}"
        )
    width, seen = columns.stop - columns.start, ~pt.isnan(y)
    # The kernels skip a missing value, but a NaN in its place would reach the gradient.
    filled = pt.switch(seen, y, 1.0)
    unknown = pt.zeros((1, 1), "bool")
    if isinstance(family, Family):
        signal, arguments, rules = pt.tensor(dtype="float64", shape=(None, None)), [], []
        for name, tensor in family._arguments.items():
            argument = inputs.grid(name, tensor, series=width)
            if tensor.ndim and not inputs.is_moving(argument):
                absent = pt.isnan(argument)
                rules.append(
                    Rule(absent, f"observed has a value where {name} is missing", "fill it")
                )
                unknown, argument = unknown | absent, pt.switch(absent, 1.0, argument)
            arguments.append(argument)
        logp, variable = family._logp(filled, signal, *arguments), family._dist(signal, *arguments)
        rules += family._rules(filled, *arguments)
    else:
        signal = pt.tensor(dtype="float64", shape=(None,) * (1 if width == 1 else 2))
        variable = _user_variable(family, signal, inputs)
        logp, rules = _logp(variable, filled[:, 0] if width == 1 else filled), []
        if variable.dtype.startswith("int"):
            parts = [x.owner.op for x in ancestors([variable]) if x.owner]
            is_count = isinstance(variable.owner.op, (*_COUNTING, pm.Mixture))
            is_count &= any(isinstance(op, _COUNTING) for op in parts)
            rules = counts(filled) if is_count else [whole_numbers(filled)]
    rules = [r._replace(broken=r.broken & seen) for r in rules if not inputs.is_moving(r.broken)]
    return Law(columns, signal, logp, variable, unknown, rules)


def _user_variable(
    function: Callable[..., Any], signal: TensorVariable, inputs: Inputs
) -> TensorVariable:
    with pm.model.core.BlockModelAccess(
        error_msg_on_access="family must return pm.SomeDistribution.dist(...), with no name"
    ):
        variable = function(signal)
    if not isinstance(variable, TensorVariable) or not isinstance(
        getattr(variable.owner, "op", None), MeasurableOp
    ):
        raise TypeError(f"family must return pm.SomeDistribution.dist(...), not {variable!r}")
    if signal not in set(ancestors([variable])):
        raise ValueError("family's distribution does not depend on the signal that it was given")
    if variable.ndim != signal.ndim or getattr(variable.owner.op, "ndim_supp", 0):
        raise ValueError("family must give one univariate distribution for each signal")
    return inputs.expose([variable])[0]


def _logp(variable: TensorVariable, y: TensorVariable) -> TensorVariable:
    """Return the log density, element by element even for a mixture such as a zero-inflated one."""
    if isinstance(variable.owner.op, pm.Mixture) and len(variable.owner.inputs) > 3:
        _, weights, *parts = variable.owner.inputs
        terms = [pt.log(weights[..., k]) + _logp(part, y) for k, part in enumerate(parts)]
        # The floor keeps the derivative of an impossible part at zero, and not NaN.
        terms = [pt.maximum(term, -1e300) for term in terms]
        total = reduce(lambda a, b: pt.maximum(a, b) + pt.softplus(-abs(a - b)), terms)
        return pt.switch(total > -1e299, total, -np.inf)
    return pm.logp(variable, y)


def _compile(
    laws: list[Law], inputs: Inputs, length: TensorVariable, width: int
) -> tuple[RowFunction, RowFunction, TensorVariable]:
    """Return one pair of row functions. A last fixed input chooses among unlike families."""
    cuts = [lift([law.logp], [law.signal], what="family") for law in laws]
    size = max(1, *(len(cut.outer) for cut in cuts))
    signal, fixed = pt.dscalar(), [pt.dscalar() for _ in range(size)]
    kinds: dict[tuple[RowFunction, tuple[bool, ...]], list[TensorVariable]] = {}
    choices = []
    for cut in cuts:
        shared = dict(zip([*cut.lanes, *cut.fixed], [signal, *fixed], strict=False))
        (logp,) = graph_replace(cut.outputs, shared, strict=False)
        moving = tuple(inputs.is_moving(x) for x in cut.outer)
        key = RowFunction([signal], fixed, [logp]), moving
        if key not in kinds:
            wanted = [signal] + [
                x for x, is_moving in zip(fixed, moving, strict=False) if is_moving
            ]
            slopes = pytensor.grad(logp, wanted, disconnected_inputs="ignore")
            found = dict(zip(wanted, slopes, strict=True))
            kinds[key] = [logp] + [found.get(x, pt.constant(0.0)) for x in [signal, *fixed]]
        choices.append(list(kinds).index(key))

    outputs, *others = kinds.values()
    columns = [[*cut.outer, *[pt.constant(0.0)] * (size - len(cut.outer))] for cut in cuts]
    if others:
        fixed.append(pt.dscalar())
        for k, other in enumerate(others, 1):
            pairs = zip(other, outputs, strict=False)
            outputs = [pt.switch(pt.eq(fixed[-1], k), new, old) for new, old in pairs]
        outputs.append(pt.constant(0.0))
        columns = [[*own, pt.constant(float(k))] for own, k in zip(columns, choices, strict=True)]
    # Each law's fixed inputs, as (time, series, input). A user's single series has no series axis.
    parts = [
        pt.stack(
            [pt.broadcast_to(x, (length, width)[: law.signal.ndim]) for x in own], axis=-1
        ).reshape((length, width * len(own)))
        for law, own in zip(laws, columns, strict=True)
    ]
    parameters = pt.concatenate(parts, axis=1).reshape((-1, len(fixed))).astype("float64")
    value_row = RowFunction([signal], fixed, outputs[:1])
    return value_row, RowFunction([signal], fixed, outputs), parameters
