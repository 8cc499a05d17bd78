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
from pytensor.tensor.shape import Shape, Shape_i

from pymc_is.native.elementwise import RowFunction, lift
from pymc_is.statespace.model.families import Family, Normal, Rule, counts, whole_numbers
from pymc_is.statespace.model.inputs import Inputs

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
    #: The first five fields of the kernels' layout.
    rows: tuple[RowFunction, ...]
    #: (parameters, sites)
    parameters: TensorVariable
    #: How many of those, from the first, depend on random variables.
    moving: int
    #: Whether these are the same at every site.
    shared: bool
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
    is_gaussian = all(isinstance(each, Normal) for each in families)
    return Observation(laws, *_compile(laws, inputs, y.shape[0], width), is_gaussian)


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
        value = filled[:, 0] if width == 1 else filled
        logp, rules = _shaped_by(value, _logp(variable, value), signal), []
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


def _shaped_by(y: TensorVariable, logp: TensorVariable, signal: TensorVariable) -> TensorVariable:
    """Make a distribution that sizes its parts by the signal size them by the observations."""
    shapes = {
        x: x.owner.op(y)
        for x in ancestors([logp])
        if x.owner and isinstance(x.owner.op, Shape | Shape_i)
        if x.owner.inputs[0].ndim == y.ndim and signal in set(ancestors([x]))
    }
    return graph_replace(logp, shapes, strict=False)


def _logp(variable: TensorVariable, y: TensorVariable) -> TensorVariable:
    """Return the log density, element by element even for a mixture such as a zero-inflated one."""
    if isinstance(variable.owner.op, pm.Mixture) and len(variable.owner.inputs) > 3:
        _, weights, *parts = variable.owner.inputs
        terms = [pt.log(weights[..., k]) + _logp(part, y) for k, part in enumerate(parts)]
        # The floor keeps the derivative of an impossible part at zero, and not NaN.
        terms = [pt.maximum(term, np.float64(-1e300)) for term in terms]
        total = reduce(lambda a, b: pt.maximum(a, b) + pt.softplus(-abs(a - b)), terms)
        return pt.switch(total > np.float64(-1e299), total, -np.inf)
    return pm.logp(variable, y)


def _compile(
    laws: list[Law], inputs: Inputs, length: TensorVariable, width: int
) -> tuple[tuple[RowFunction, ...], TensorVariable, int, bool]:
    """Return the row functions and their parameters. A last one chooses among unlike families."""
    cuts = [lift([law.logp], [law.signal], what="family") for law in laws]
    movers = [sum(map(inputs.is_moving, cut.outer)) for cut in cuts]
    size, moving = max(1, *(len(cut.outer) for cut in cuts)), max(movers)
    signal, fixed, zero = pt.dscalar(), [pt.dscalar() for _ in range(size)], pt.constant(0.0)
    kinds: dict[tuple[RowFunction, int], list[TensorVariable]] = {}
    columns = []
    for cut, count in zip(cuts, movers, strict=True):
        order = sorted(range(len(cut.outer)), key=lambda k: not inputs.is_moving(cut.outer[k]))
        own = [*cut.lanes, *(cut.fixed[k] for k in order)]
        (logp,) = graph_replace(
            cut.outputs, dict(zip(own, [signal, *fixed], strict=False)), strict=False
        )
        key = RowFunction([signal], fixed, [logp]), count
        if key not in kinds:
            slopes = pytensor.grad(logp, [signal, *fixed[:count]], disconnected_inputs="ignore")
            kinds[key] = [logp, *slopes, *[zero] * (moving - count)]
        choice = pt.constant(float(list(kinds).index(key)))
        columns.append([*(cut.outer[k] for k in order), *[zero] * (size - len(order)), choice])

    outputs, *others = kinds.values()
    if others:
        fixed.append(pt.dscalar())
    for k, other in enumerate(others, 1):
        pairs = zip(other, outputs, strict=True)
        outputs = [pt.switch(pt.eq(fixed[-1], k), new, old) for new, old in pairs]
    rows = tuple(
        RowFunction(*arguments, wanted)
        for arguments in (([signal], fixed), ([signal, *fixed], []))
        for wanted in (outputs[:1], outputs)
    )
    totals = [pt.dscalar() for _ in outputs[1:]]
    sums = [total + x for total, x in zip(totals, [outputs[0], *outputs[2:]], strict=True)]
    rows += (RowFunction([signal, *totals], fixed, [outputs[1], *sums]),)
    # A user's single series has no series axis.
    tables = [
        pt.stack(
            [pt.broadcast_to(x, (length, width)[: law.signal.ndim]) for x in own[: len(fixed)]]
        )
        for law, own in zip(laws, columns, strict=True)
    ]
    table = pt.concatenate([x if x.ndim == 3 else x[..., None] for x in tables], axis=2)
    shared = len(laws) == 1 and all(all(x.type.broadcastable) for x in columns[0][:moving])
    return rows, table.reshape((len(fixed), -1)), moving, shared
