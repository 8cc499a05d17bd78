"""An observation's law given its signal, as a tree whose parameters are scalar expressions.

Mixtures, truncation and censoring are taken apart, so that the likelihood and the predictions need
to know only the plain distributions at the leaves.
"""

import math
from functools import reduce
from typing import NamedTuple

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.expressions import Expression
from pymc_is.native.scalar.tracing import Index, NotElementwise, Tracer

#: The first two variables of a law's expressions. The others are its arguments.
SIGNAL, VALUE = ex.variable(0), ex.variable(1)
#: Names a plain law whose density is known at the observations, and nowhere else.
OBSERVED_ONLY = "observed only"


class Plain(NamedTuple):
    """One of PyMC's distributions, by its name and with the parameters of its random variable."""

    name: str
    parameters: tuple[Expression, ...]
    is_discrete: bool = False
    #: PyMC's own formulas at `VALUE`. A built-in family needs neither.
    logp: Expression | None = None
    logcdf: Expression | None = None


class PointMass(NamedTuple):
    """All the mass at one value."""

    at: Expression


class Mixture(NamedTuple):
    """A choice among laws. Zero-inflated, hurdle and categorical laws are mixtures with points."""

    weights: tuple[Expression, ...]
    parts: tuple["Law", ...]


class Bounded(NamedTuple):
    """A law whose mass outside two bounds is moved onto them if it is censored, or else dropped."""

    base: "Law"
    lower: Expression
    upper: Expression
    is_censored: bool


Law = Plain | PointMass | Mixture | Bounded
_KNOWN = {
    getattr(pm, name).rv_type: name
    for name in (*pm.distributions.continuous.__all__, *pm.distributions.discrete.__all__)
    if isinstance(getattr(getattr(pm, name, None), "rv_type", None), type)
}


def is_discrete(law: Law) -> bool:
    """Tell whether all the mass is on whole numbers."""
    if isinstance(law, Mixture):
        return all(map(is_discrete, law.parts))
    if isinstance(law, PointMass):
        return law.at.op != "constant" or law.at.value.is_integer()
    return is_discrete(law.base) if isinstance(law, Bounded) else law.is_discrete


class LawReader:
    """Reads a PyMC distribution as a `Law`. Its tracer must take ``value`` as `VALUE`."""

    def __init__(self, tracer: Tracer, value: TensorVariable, observed: TensorVariable) -> None:
        self.tracer, self._value, self._observed = tracer, value, observed

    def read(self, variable: TensorVariable, index: Index, *, with_cdf: bool = False) -> Law:
        """Return the law of one element of a random variable."""
        op, inputs, trace = variable.owner.op, variable.owner.inputs, self.tracer.trace
        if isinstance(op, pm.Mixture.rv_type.__base__) and hasattr(op, "_resize_components"):
            _, weights, *parts = inputs
            if len(parts) > 1:
                laws = [self.read(part, index, with_cdf=with_cdf) for part in parts]
            else:
                places = [(*index, k) for k in range(self.tracer.length(weights, -1))]
                laws = [self.read(parts[0], place, with_cdf=with_cdf) for place in places]
            return self._mixture(weights, index, laws)
        if isinstance(op, pm.Categorical):
            count = self.tracer.length(inputs[-1], -1)
            return self._mixture(
                inputs[-1], index, [PointMass(ex.constant(k)) for k in range(count)]
            )
        if isinstance(op, pm.DiracDelta):
            return PointMass(trace(inputs[-1], index))
        if isinstance(op, pm.Censored | pm.Truncated | pm.TruncatedNormal):
            *own, lower, upper = inputs
            if isinstance(op, pm.Truncated):
                own = [op.base_rv_op.make_node(*own).default_output()]
            elif isinstance(op, pm.TruncatedNormal):
                own = [pm.Normal.dist(*own[-2:])]
            bounds = trace(lower, index), trace(upper, index)
            self.tracer.conditions.append(bounds[0] <= bounds[1])
            base = self.read(own[0], index, with_cdf=True)
            return Bounded(base, *bounds, isinstance(op, pm.Censored))
        return self._plain(variable, index, with_cdf)

    def _mixture(self, weights: TensorVariable, index: Index, parts: list[Law]) -> Mixture:
        shares = [self.tracer.trace(weights, (*index, k)) for k in range(len(parts))]
        total = reduce(Expression.__add__, shares)
        self.tracer.conditions += [*(share >= 0 for share in shares), abs(total - 1) < 1e-5]
        return Mixture(tuple(shares), tuple(parts))

    def _plain(self, variable: TensorVariable, index: Index, with_cdf: bool) -> Plain:
        op, trace = variable.owner.op, self.tracer.trace
        name = _KNOWN.get(type(op), "")
        parameters: tuple[Expression, ...] = ()
        if name and name != "Interpolated":
            parameters = tuple(trace(x, index) for x in op.dist_params(variable.owner))
        padding = (..., *[None] * (len(index) - self._value.ndim))
        value, logcdf = self._value[padding], None
        try:
            logp = trace(pm.logp(variable, value, warn_rvs=False), index)
        except NotElementwise:
            # It may be the observation, and not the signal, that is looked up in a table, say.
            logp = trace(pm.logp(variable, self._observed[padding], warn_rvs=False), index)
            name = OBSERVED_ONLY
        if with_cdf:
            try:
                logcdf = trace(pm.logcdf(variable, value, warn_rvs=False), index)
            except (NotImplementedError, TypeError, ValueError) as error:
                raise ValueError(
                    f"family cannot be censored or truncated: PyMC has no logcdf for {op} that "
                    "works element by element"
                ) from error
        return Plain(name, parameters, "int" in variable.dtype, logp, logcdf)


def is_infinite(bound: Expression) -> Expression:
    """Return the test for a bound that is absent."""
    return ex.equal(abs(bound), math.inf)
