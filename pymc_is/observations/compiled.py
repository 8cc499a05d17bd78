"""Families bound to their observations, and their log densities as row functions for kernels.

The observations are a matrix, and each element is a site. A log density is cut where it stops
depending on the signal. The part outside stays in the model's graph, and fills a table of
parameters with a column for each site. The part inside is compiled.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_is.native.graphs.named_dims import lowered
from pymc_is.native.kernels.incomplete import SPECIALS
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.derivatives import derivatives
from pymc_is.native.scalar.expressions import ZERO, Expression
from pymc_is.native.scalar.row_function import RowFunction
from pymc_is.observations.densities import log_density, with_resolvable_scales
from pymc_is.observations.families import Family, Rule, counts, whole_numbers
from pymc_is.observations.laws import (
    SIGNAL,
    VALUE,
    Bounded,
    Law,
    LawReader,
    Mixture,
    Plain,
    is_discrete,
)

#: Tells whether a tensor depends on a random variable, so that it needs a derivative.
IsMoving: TypeAlias = Callable[[TensorVariable], bool]

_COUNTING = {"Poisson", "NegativeBinomial", "Binomial", "Bernoulli", "BetaBinomial"}


class BoundFamily(NamedTuple):
    """One family, with the tensors of its observations and its arguments."""

    law: Law
    logp: Expression
    #: The matrix behind each of the density's variables but the signal. They broadcast together.
    arguments: dict[Expression, TensorVariable]
    #: The masks of arguments that are missing, so that nothing can be predicted.
    unknown: list[TensorVariable]
    rules: list[Rule]
    #: A user's PyMC distribution, after the placeholder of its signal.
    variable: tuple[TensorVariable, TensorVariable] | None = None


class DensityRows(NamedTuple):
    """The row functions, which evaluate the density along a row of signals.

    A value row gives the log density. A gradient row adds its derivatives by the signal and by each
    moving parameter.
    """

    # These two take many signals at one site, whose parameters are fixed.
    value: RowFunction
    gradient: RowFunction
    # These two take one signal for each site, with the sites' parameters in further rows.
    value_across: RowFunction
    gradient_across: RowFunction


class CompiledDensity(NamedTuple):
    """The log density of every site, whatever its family."""

    rows: DensityRows
    #: A table of each, which broadcasts against the observations.
    parameters: list[TensorVariable]
    #: How many of those, from the first, depend on random variables.
    moving: int


class Cut(NamedTuple):
    """A log density of variables 0, 1, ..., which stand for the signals and then for ``outer``."""

    logp: Expression
    outer: tuple[Expression, ...]
    #: How many of those, from the first, depend on random variables.
    moving: int


def bind_family(
    family: Family,
    y: TensorVariable,
    as_matrix: Callable[[str, TensorVariable], TensorVariable],
    is_moving: IsMoving,
) -> BoundFamily:
    """Bind a built-in family. ``as_matrix(name, argument)`` must broadcast against ``y``."""
    arguments, names, unknown, rules = {VALUE: y}, [], [], []
    for k, (name, tensor) in enumerate(family._arguments.items(), 2):
        if isinstance(tensor, pt.TensorConstant) and not tensor.ndim:
            names.append(ex.constant(tensor.data))
            continue
        argument = as_matrix(name, tensor)
        if tensor.ndim and not is_moving(argument):
            unknown.append(absent := pt.isnan(argument))
            rules.append(Rule(absent, f"observed has a value where {name} is missing", "fill it"))
            argument = pt.switch(absent, 1.0, argument)
        names.append(ex.variable(k))
        arguments[names[-1]] = argument
    rules += family._rules(y, *ex.as_matrices(names, arguments))
    logp = family._logp(VALUE, SIGNAL, *names)
    return BoundFamily(family._law(SIGNAL, *names), logp, arguments, unknown, rules)


def bind_distribution(
    variable: TensorVariable,
    reader: LawReader,
    y: TensorVariable,
    as_matrix: Callable[..., TensorVariable],
) -> BoundFamily:
    """Bind a PyMC distribution. ``as_matrix(tensor, index)`` takes each leaf that it reads."""
    law = reader.read(variable, reader.tracer.axes)
    leaves = [as_matrix(*leaf) for leaf in reader.tracer.leaves]
    arguments = {ex.variable(k): x for k, x in enumerate([y, *leaves], 1)}
    rules = [] if not is_discrete(law) else counts(y) if _counts(law) else [whole_numbers(y)]
    logp = log_density(with_resolvable_scales(law), tuple(reader.tracer.conditions))
    return BoundFamily(law, logp, arguments, [], rules)


def user_distribution(function: Callable[..., Any], signal: TensorVariable) -> TensorVariable:
    """Call a family that is a function, and check that it gives a distribution of the signal."""
    with pm.model.core.BlockModelAccess(
        error_msg_on_access="family must return pm.SomeDistribution.dist(...), with no name, and "
        "its priors must be defined outside the function"
    ):
        variable = lowered(function(signal))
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
    """Tell whether a discrete distribution is surely one of counts."""
    if isinstance(law, Mixture):
        return all(map(_counts, law.parts))
    if isinstance(law, Bounded):
        return _counts(law.base)
    if isinstance(law, Plain):
        return law.name in _COUNTING
    return law.at.op == "constant" and law.at.value >= 0


def compile_density(families: Sequence[BoundFamily], is_moving: IsMoving) -> CompiledDensity:
    """Compile families whose observations stand side by side.

    If the families are unlike, a last parameter chooses among them.
    """
    cuts = []
    for family in families:
        movers = frozenset(x for x, tensor in family.arguments.items() if is_moving(tensor))
        cuts.append(cut_density(family.logp, (SIGNAL,), movers, family.variable is not None))
    kinds = list(dict.fromkeys((cut.logp, cut.moving) for cut in cuts))
    size, moving = max(1, *(len(cut.outer) for cut in cuts)), max(cut.moving for cut in cuts)
    tables = []
    for family, cut in zip(families, cuts, strict=True):
        choice = [ex.constant(kinds.index((cut.logp, cut.moving)))] * (len(kinds) > 1)
        wanted = [*cut.outer, *[ZERO] * (size - len(cut.outer)), *choice]
        columns, y = ex.as_matrices(wanted, family.arguments), family.arguments[VALUE]
        tables.append(columns if len(families) == 1 else [pt.second(y, x) for x in columns])
    parameters = [pt.join(1, *own) if own[1:] else own[0] for own in zip(*tables, strict=True)]
    return CompiledDensity(_rows(tuple(kinds), size, moving), parameters, moving)


@lru_cache(maxsize=256)
def cut_density(
    logp: Expression,
    signals: tuple[Expression, ...],
    movers: frozenset[Expression],
    is_guarded: bool,
) -> Cut:
    """Cut a log density, given which of its variables depend on random variables.

    PyTensor differentiates the outer part in reverse mode. So if the density ``is_guarded`` by
    switches against values outside its support, what mixes parameters with data stays inside,
    except for the log gamma function, which is costly and is finite almost everywhere.
    """
    nodes = ex.ordered([logp])
    moves, inside = set(movers), set(signals)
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
    (inner,) = ex.substitute([logp], {x: ex.variable(k) for k, x in enumerate([*signals, *outer])})
    return Cut(inner, tuple(outer), sum(x in moves for x in outer))


@lru_cache(maxsize=256)
def _rows(kinds: tuple[tuple[Expression, int], ...], size: int, moving: int) -> DensityRows:
    """Return the row functions, from each kind's log density and its moving parameters."""
    fixed = [ex.variable(k + 1) for k in range(size + (len(kinds) > 1))]
    outputs: list[Expression] = []
    for k, (logp, count) in enumerate(kinds):
        own = [logp, *derivatives(logp, [SIGNAL, *fixed[:count]]), *[ZERO] * (moving - count)]
        pairs = zip(own, outputs or own, strict=True)
        outputs = [ex.where(ex.equal(fixed[-1], k), new, old) for new, old in pairs]
    return DensityRows._make(
        RowFunction(*arguments, wanted)
        for arguments in (([SIGNAL], fixed), ([SIGNAL, *fixed], []))
        for wanted in (outputs[:1], outputs)
    )
