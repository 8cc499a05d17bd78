"""The families of a term's series, as row functions for the kernels and as laws for predictions.

A log density is cut where it stops depending on the signal. The part outside stays in the model's
graph, and fills a table of parameters with a column for each site. The part inside is compiled.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_is.native.kernels.incomplete import SPECIALS
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.derivatives import derivatives
from pymc_is.native.scalar.expressions import ZERO, Expression
from pymc_is.native.scalar.row_function import RowFunction
from pymc_is.observations.densities import log_density
from pymc_is.observations.families import Family, Normal, Rule, counts, whole_numbers
from pymc_is.observations.laws import SIGNAL, VALUE, Bounded, Law, LawReader, Mixture, Plain
from pymc_is.observations.laws import is_discrete as is_discrete_law
from pymc_is.statespace.model.inputs import Inputs

_COUNTING = {"Poisson", "NegativeBinomial", "Binomial", "Bernoulli", "BetaBinomial"}


class Series(NamedTuple):
    """One family, bound to the placeholders of a (time, series) block of observations."""

    columns: slice
    law: Law
    logp: Expression
    #: The matrix behind each of the law's variables but the signal. They broadcast together.
    arguments: dict[Expression, TensorVariable]
    #: The masks of arguments that are missing, so that nothing can be predicted.
    unknown: list[TensorVariable]
    rules: list[Rule]
    #: A user's PyMC distribution, after the placeholder of its signal.
    variable: tuple[TensorVariable, TensorVariable] | None = None


class Observation(NamedTuple):
    """All the series' laws, and the row functions that serve them all."""

    laws: list[Series]
    #: The first five fields of the kernels' layout.
    rows: tuple[RowFunction, ...]
    #: (parameters, sites)
    parameters: TensorVariable
    #: How many of those, from the first, depend on random variables.
    moving: int
    #: Whether these are the same at every site.
    shared: bool
    is_gaussian: bool


class _Cut(NamedTuple):
    """A log density of the signal and of variables 1, 2, ..., which stand for ``outer``."""

    logp: Expression
    outer: tuple[Expression, ...]
    #: How many of those, from the first, depend on random variables.
    moving: int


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
        _bind(each, inputs, y[:, j, None] if listed else y, slice(j, j + width))
        for j, each in enumerate(families)
    ]
    is_gaussian = all(isinstance(each, Normal) for each in families)
    return Observation(laws, *_compile(laws, inputs), is_gaussian)


def _bind(family: Any, inputs: Inputs, y: TensorVariable, columns: slice) -> Series:
    if isinstance(family, type) or not (isinstance(family, Family) or callable(family)):
        raise TypeError(
            "family must be a family such as families.Poisson(), a function from the signal to a "
            f"PyMC distribution, or a list of these, not {family!r}"
        )
    seen = ~pt.isnan(y)
    # The kernels skip a missing value, but a NaN in its place would reach the gradient.
    filled = pt.switch(seen, y, np.ones((1, 1)))
    bind = _bind_family if isinstance(family, Family) else _bind_function
    series = bind(family, inputs, filled, columns)
    fixed = [rule for rule in series.rules if not inputs.is_moving(rule.broken)]
    return series._replace(rules=[rule._replace(broken=rule.broken & seen) for rule in fixed])


def _bind_family(family: Family, inputs: Inputs, y: TensorVariable, columns: slice) -> Series:
    arguments, names, unknown, rules = {VALUE: y}, [], [], []
    for k, (name, tensor) in enumerate(family._arguments.items(), 2):
        if isinstance(tensor, pt.TensorConstant) and not tensor.ndim:
            names.append(ex.constant(tensor.data))
            continue
        argument = inputs.grid(name, tensor, series=columns.stop - columns.start)
        if tensor.ndim and not inputs.is_moving(argument):
            unknown.append(absent := pt.isnan(argument))
            rules.append(Rule(absent, f"observed has a value where {name} is missing", "fill it"))
            argument = pt.switch(absent, 1.0, argument)
        names.append(ex.variable(k))
        arguments[names[-1]] = argument
    rules += family._rules(y, *ex.as_matrices(names, arguments))
    logp = family._logp(VALUE, SIGNAL, *names)
    return Series(columns, family._law(SIGNAL, *names), logp, arguments, unknown, rules)


def _bind_function(
    function: Callable[..., Any], inputs: Inputs, y: TensorVariable, columns: slice
) -> Series:
    width = columns.stop - columns.start
    signal = inputs.argument(width)
    (variable,) = inputs.expose([_user_variable(function, signal)])
    reader = LawReader(
        signal, inputs.like_argument(y, width), lambda x: inputs.present_shape(x, [signal], width)
    )
    law = reader.read(variable, reader.tracer.axes)
    leaves = [inputs.leaf("family", *leaf) for leaf in reader.tracer.leaves]
    arguments = {ex.variable(k): x for k, x in enumerate([y, *leaves], 1)}
    rules = [] if not is_discrete_law(law) else counts(y) if _counts(law) else [whole_numbers(y)]
    logp = log_density(law, tuple(reader.tracer.conditions))
    return Series(columns, law, logp, arguments, [], rules, inputs.draws(signal, variable))


def _user_variable(function: Callable[..., Any], signal: TensorVariable) -> TensorVariable:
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
    return variable


def _counts(law: Law) -> bool:
    """Tell whether a discrete law is surely one of counts."""
    if isinstance(law, Mixture):
        return all(map(_counts, law.parts))
    if isinstance(law, Bounded):
        return _counts(law.base)
    if isinstance(law, Plain):
        return law.name in _COUNTING
    return law.at.op == "constant" and law.at.value >= 0


def _compile(
    laws: list[Series], inputs: Inputs
) -> tuple[tuple[RowFunction, ...], TensorVariable, int, bool]:
    """Return the row functions and their parameters. A last one chooses among unlike families."""
    cuts = []
    for law in laws:
        movers = frozenset(x for x, tensor in law.arguments.items() if inputs.is_moving(tensor))
        cuts.append(_cut(law.logp, movers, law.variable is not None))
    kinds = list(dict.fromkeys((cut.logp, cut.moving) for cut in cuts))
    size, moving = max(1, *(len(cut.outer) for cut in cuts)), max(cut.moving for cut in cuts)
    tables = []
    for law, cut in zip(laws, cuts, strict=True):
        choice = [ex.constant(kinds.index((cut.logp, cut.moving)))] * (len(kinds) > 1)
        wanted = [*cut.outer, *[ZERO] * (size - len(cut.outer)), *choice]
        columns, y = ex.as_matrices(wanted, law.arguments), law.arguments[VALUE]
        full = [x if x is y else pt.second(y, x) for x in columns]
        tables.append(pt.join(0, *(x.dimshuffle("x", 0, 1) for x in full)))
    table = pt.join(2, *tables) if len(tables) > 1 else tables[0]
    shared = len(laws) == 1 and all(all(x.type.broadcastable) for x in columns[:moving])
    rows = _rows(tuple(kinds), size, moving)
    return rows, table.reshape(np.array([len(wanted), -1])), moving, shared


@lru_cache(maxsize=256)
def _cut(logp: Expression, movers: frozenset[Expression], is_guarded: bool) -> _Cut:
    """Cut a log density, given which of its variables depend on random variables.

    PyTensor differentiates the outer part in reverse mode. So if the density ``is_guarded`` by
    switches against values outside its support, what mixes parameters with data stays inside,
    except for the log gamma function, which is costly and is finite almost everywhere.
    """
    nodes = ex.ordered([logp])
    moves, inside = set(movers), {SIGNAL}
    has_data: set[Expression] = set()
    costly = ex.ordered(node for node in nodes if node.op == "gammaln")
    safe = {node for node in costly if node.op in ("gammaln", "add", "sub")}
    for node in nodes:
        if not moves.isdisjoint(node.arguments):
            moves.add(node)
        if (node.op == "variable" and node not in moves) or not has_data.isdisjoint(node.arguments):
            has_data.add(node)
        is_risky = node.op == "switch" or (node in has_data and node not in safe)
        if (
            node.op in SPECIALS
            or not inside.isdisjoint(node.arguments)
            or (is_guarded and is_risky and node in moves)
        ):
            inside.add(node)
    read = [x for node in nodes if node in inside for x in node.arguments] + [logp]
    outer = list(dict.fromkeys(x for x in read if x not in inside and x.op != "constant"))
    outer.sort(key=lambda x: x not in moves)
    (inner,) = ex.substitute([logp], {x: ex.variable(k) for k, x in enumerate(outer, 1)})
    return _Cut(inner, tuple(outer), sum(x in moves for x in outer))


@lru_cache(maxsize=256)
def _rows(
    kinds: tuple[tuple[Expression, int], ...], size: int, moving: int
) -> tuple[RowFunction, ...]:
    """Return the five row functions, from each kind's log density and its moving parameters."""
    fixed = [ex.variable(k + 1) for k in range(size + (len(kinds) > 1))]
    outputs: list[Expression] = []
    for k, (logp, count) in enumerate(kinds):
        own = [logp, *derivatives(logp, [SIGNAL, *fixed[:count]]), *[ZERO] * (moving - count)]
        pairs = zip(own, outputs or own, strict=True)
        outputs = [ex.where(ex.equal(fixed[-1], k), new, old) for new, old in pairs]
    rows = [
        RowFunction(*arguments, wanted)
        for arguments in (([SIGNAL], fixed), ([SIGNAL, *fixed], []))
        for wanted in (outputs[:1], outputs)
    ]
    totals = [ex.variable(-k - 1) for k in range(1 + moving)]
    sums = [total + x for total, x in zip(totals, [outputs[0], *outputs[2:]], strict=True)]
    return (*rows, RowFunction([SIGNAL, *totals], fixed, [outputs[1], *sums]))
