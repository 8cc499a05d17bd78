"""A log density as factors: sets of rows that share one scalar expression."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.effects.affine import NO_EFFECT, ONE, Affine
from pymc_is.effects.reader import OBSERVATION, Reader
from pymc_is.effects.tracing import RowTracer, log_sum_exp
from pymc_is.native.graphs.linear import name_of
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.expressions import Expression
from pymc_is.native.scalar.logarithms import stabilise
from pymc_is.observations.compiled import cut_density
from pymc_is.observations.densities import log_density
from pymc_is.observations.laws import VALUE, LawReader

# Each factor is compiled, so past this many of one variable its rows keep their switches.
_MOST_FACTORS = 16
# PyMC's own formulas for these lose their tails, or their limits.
_LAWS = (pm.Categorical, pm.Censored, pm.NegativeBinomial, pm.Truncated, pm.TruncatedNormal)


class Factor(NamedTuple):
    """Rows whose log density is ``logp``, of variables 0, 1, ...: the predictors, then parameters.

    No parameter depends on the effects, and only the first ``moving`` depend on the model's.
    The rows are some ``elements`` of the flattened logp of the variable ``name``.
    """

    logp: Expression
    predictors: tuple[Affine, ...]
    parameters: tuple[Affine, ...]
    moving: int
    name: str
    elements: NDArray[np.int64]

    @property
    def signals(self) -> list[Expression]:
        """The variables that stand for the predictors."""
        return [ex.variable(k) for k in range(len(self.predictors))]

    def incidence(self, count: int) -> scipy.sparse.csr_array:
        """Return which of so many base variables each row reads."""
        entries = [
            np.array([x.element, x.effect])[:, x.effect != NO_EFFECT] for x in self.predictors
        ]
        rows, effects = np.hstack([np.empty((2, 0), int), *entries])
        shape = self.elements.size, count
        return scipy.sparse.csr_array((np.ones(rows.size, bool), (rows, effects)), shape)

    @property
    def is_gaussian(self) -> bool:
        """Whether the log density is a polynomial of at most second degree in the predictors."""
        degrees = defaultdict[Expression, float](float, dict.fromkeys(self.signals, 1))
        for node in ex.ordered([self.logp]):
            if any(own := [degrees[x] for x in node.arguments]):
                degrees[node] = _degree(node, own)
        return degrees[self.logp] <= 2


def _degree(node: Expression, degrees: list[float]) -> float:
    if node.op in ("add", "sub", "neg") or (node.op == "switch" and not degrees[0]):
        return max(degrees)
    if node.op == "mul" or (node.op == "true_div" and not degrees[1]):
        return sum(degrees)
    is_square = node.op == "sqr" or (node.op == "pow" and node.arguments[1] is ex.constant(2))
    return 2 * degrees[0] if is_square else math.inf


class Density(NamedTuple):
    """Factors, and the checks of the parameters without which their density is zero."""

    factors: list[Factor]
    checks: list[TensorVariable]
    #: The variable's name and a maker of its logp, for when some density has no factors.
    name: str = ""
    logp: Callable[[], TensorVariable] | None = None
    #: Why this one has none.
    untraced: str = ""


def of_tensor(reader: Reader, logp: TensorVariable, name: str) -> Density:
    """Return the density that is the sum of a tensor's elements."""
    found = Density([], [], name, lambda: logp)
    for part in filter(reader.size, summands(reader, logp)):
        tracer, traced = trace_tensor(reader, part, name)
        found.factors.extend(factors_of(tracer, traced, name, is_stable=False))
        found.checks.extend(tracer.checks)
    return found


def of_variable(reader: Reader, variable: TensorVariable, y: TensorVariable, name: str) -> Density:
    """Return the density of a distribution at its observations."""
    logp = partial(pm.logp, variable, y, warn_rvs=False)
    if (traced := trace_law(reader, variable, y, name)) is None:
        return of_tensor(reader, logp(), name)
    return Density(list(factors_of(*traced, name, is_stable=True)), traced[0].checks, name, logp)


def trace_tensor(reader: Reader, logp: TensorVariable, name: str) -> tuple[RowTracer, Expression]:
    """Trace the elements of a log density, with the checks that differ from row to row."""
    tracer = RowTracer(reader, reader.numbers.shape(logp), repr(name))
    traced = tracer.trace(logp)
    return tracer, ex.where(ex.all_of(tracer.conditions), traced, -math.inf)


def trace_law(
    reader: Reader, variable: Any, y: TensorVariable, name: str, *, by_choice: bool = True
) -> tuple[RowTracer, Expression] | None:
    """Trace a log density by our own formula, or return None if PyMC's will do.

    A multinomial logit's utilities are counted from each row's own if it is ``by_choice``.
    """
    op, observed = variable.owner.op, reader.numbers.value(y)
    is_mixture = hasattr(op, "_resize_components")
    if not (isinstance(op, _LAWS) or is_mixture) or op.ndim_supp or not observed.size:
        return None
    value = reader.placeholder(y.astype("float64").type, observed.astype(float), OBSERVATION)
    tracer = RowTracer(reader, observed.shape, repr(name), value)
    tracer.data[VALUE] = observed.ravel().astype(float)
    shares = variable.owner.inputs[-1]
    if by_choice and isinstance(op, pm.Categorical) and _is_softmax(shares):
        return tracer, _multinomial_logit(tracer, shares.owner.inputs[0], observed.ravel())
    law = LawReader(tracer, value, y).read(variable, tracer.axes)
    return tracer, log_density(law, tuple(tracer.conditions))


def _is_softmax(shares: Any) -> bool:
    axis = shares.owner.op.axis if name_of(shares) == "Softmax" else None
    return axis is not None and [k % shares.ndim for k in np.atleast_1d(axis)] == [shares.ndim - 1]


def _multinomial_logit(tracer: RowTracer, utilities: Any, chosen: NDArray) -> Expression:
    """Count the alternatives from each row's choice, so that all rows have one expression."""
    count = tracer.length(utilities, -1)
    places = [tracer.place((chosen.astype(int) + k) % count) for k in range(count)]
    terms = [tracer.trace(utilities, (*tracer.axes, place)) for place in places]
    is_possible = tracer.datum((chosen >= 0) & (chosen < count))
    return ex.where(is_possible, terms[0] - log_sum_exp(terms), -math.inf)


def summands(reader: Reader, tensor: Any) -> list[Any]:
    """Undo the sums by which a potential may have put all its rows in one number."""
    name = name_of(tensor) if reader.varies(tensor) else ""
    inputs = tensor.owner.inputs if name else []
    if name in ("Sum", "Identity", "DimShuffle"):
        return summands(reader, inputs[0])
    if not name or reader.size(tensor) != 1:
        return [tensor]
    if name == "Dot":
        return [inputs[0].ravel() * inputs[1].ravel()]
    if name in ("Add", "Sub", "Neg"):
        negated = [k == len(inputs) - 1 and name != "Add" for k in range(len(inputs))]
        pairs = zip(inputs, negated, strict=True)
        return [-part if minus else part for x, minus in pairs for part in summands(reader, x)]
    inside = [x for x in inputs if reader.varies(x)]
    if len(inside) == 1 and (name == "Mul" or (name == "TrueDiv" and inside[0] is inputs[0])):
        parts = summands(reader, inside[0])
        return [tensor.owner.op(*(y if x is inside[0] else x for x in inputs)) for y in parts]
    return [tensor]


def factors_of(
    tracer: RowTracer,
    logp: Expression,
    name: str,
    *,
    is_stable: bool,
    predictors: Sequence[Expression] = (),
) -> Iterator[Factor]:
    """Split the rows wherever the data alone choose a branch, so that each runs only its own.

    Each factor has the fewest predictors that it can, unless some leaves are given as those.
    """
    pending, count = [(logp, np.arange(tracer.count))], 1
    while pending:
        logp, rows = pending.pop()
        logp, branch = _specialised(tracer, logp, rows)
        if branch is not None and count < _MOST_FACTORS:
            pending, count = [*pending, (logp, rows[branch]), (logp, rows[~branch])], count + 1
        else:
            logp = logp if is_stable else stabilise([logp])[0]
            yield _factor(tracer, logp, predictors or predictors_of(tracer, logp), rows, name)


def _specialised(tracer: RowTracer, logp: Expression, rows: NDArray) -> tuple[Expression, Any]:
    """Fold what is constant in some rows, and return a condition on the data that is not."""
    nodes, fixed, varying = ex.ordered([logp]), set(tracer.data), set(tracer.varying)
    for node in nodes:
        if node.op == "constant" or (node.arguments and fixed.issuperset(node.arguments)):
            fixed.add(node)
        elif not varying.isdisjoint(node.arguments):
            varying.add(node)
    read = [x for node in nodes if node not in fixed for x in node.arguments if x in fixed]
    read = [x for x in dict.fromkeys(read) if x.op != "constant"]
    values = dict(zip(read, _computed(tracer, read, rows), strict=True))
    if same := {x: ex.constant(own[0]) for x, own in values.items() if (own == own[0]).all()}:
        return _specialised(tracer, ex.substitute([logp], same)[0], rows)
    tests = [x.arguments[0] for x in reversed(nodes) if x.op == "switch" and x in varying]
    branches = (values[x] != 0 for x in tests if x in values)
    return logp, next((x for x in branches if x.any() and not x.all()), None)


def _computed(tracer: RowTracer, wanted: list[Expression], rows: NDArray) -> list[NDArray]:
    given = {x: tracer.data[x][rows] for x in ex.ordered(wanted) if x in tracer.data}
    return [np.broadcast_to(x, rows.shape) for x in ex.compute(wanted, given)]


def _factor(
    tracer: RowTracer, logp: Expression, found: Sequence[Expression], rows: NDArray, name: str
) -> Factor:
    reader = tracer.reader
    signals = tuple(ex.variable(f"predictor {k}") for k in range(len(found)))
    (logp,) = ex.substitute([logp], dict(zip(found, signals, strict=True)))
    cut = cut_density(logp, signals, frozenset(tracer.moving), True)

    def read(leaf: Expression) -> Affine:
        tensor, index = tracer.elements[leaf]
        return reader.affine(tensor).take(tracer.flat(tensor, index)[rows])

    def parameter(outer: Expression) -> Affine:
        leaves = [x for x in ex.ordered([outer]) if x.op == "variable"]
        if tracer.moving.isdisjoint(leaves):
            return Affine.single(rows.size, NO_EFFECT, ONE, _computed(tracer, [outer], rows)[0])
        if outer in leaves:
            return read(outer)
        given = {
            x: reader.sources.gather(read(x).source)
            if x in tracer.moving
            else pt.constant(tracer.data[x][rows])
            for x in leaves
        }
        (tensor,) = ex.as_matrices([outer], {leaf: x[None] for leaf, x in given.items()})
        size = reader.size(tensor)
        first = reader.sources.first_of(tensor, size)
        return Affine.single(rows.size, NO_EFFECT, first + np.arange(size))

    parameters = tuple(map(parameter, cut.outer))
    return Factor(cut.logp, tuple(map(read, found)), parameters, cut.moving, name, rows)


def predictors_of(tracer: RowTracer, logp: Expression) -> list[Expression]:
    """Return the largest affine parts through which alone the effects enter."""
    nodes, readers = ex.ordered([logp]), defaultdict(set)
    for node in nodes:
        for argument in node.arguments:
            readers[argument].add(node)
    found = []
    for node in (x for x in nodes if x in tracer.varying):
        while len(readers[node]) == 1 and readers[node] <= tracer.elements.keys():
            (node,) = readers[node]
        found.append(node)
    return list(dict.fromkeys(found))
