"""The log density of a `Law`, as an expression that stays accurate far into the tails."""

import math
import operator
from functools import lru_cache, reduce

from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.expressions import ONE, ZERO, Expression, where
from pymc_is.native.scalar.logarithms import log_complement, log_difference, log_sum, stabilise
from pymc_is.observations.laws import (
    SIGNAL,
    VALUE,
    Bounded,
    Law,
    Mixture,
    Plain,
    PointMass,
    is_discrete,
    is_infinite,
)

_NEVER = ex.constant(-math.inf)
# The place of the scale among the parameters of each law that can shrink to a point.
_SCALES = dict.fromkeys(("Normal", "LogNormal", "Laplace", "Logistic", "Cauchy", "Gumbel"), 1)
_SCALES |= {"SkewNormal": 1, "StudentT": 2}


@lru_cache(maxsize=256)
def log_density(law: Law, conditions: tuple[Expression, ...]) -> Expression:
    """Return the log density at `VALUE`, which is -inf where a condition fails, and never NaN."""
    logp, valid = stabilise([_logp(law, VALUE), reduce(Expression.__and__, conditions, ONE)])
    return where(valid & (logp > -math.inf), logp, _NEVER)


def log_rising(x: Expression, k: Expression | float) -> Expression:
    """Return log Γ(x + k) - log Γ(x), by Stirling's series where the two would cancel."""
    series = k * ex.log(x) + (x + k - 0.5) * ex.log1p(k / x) - k - k / (12 * x * (x + k))
    return where(x > 1e3, series, ex.gammaln(x + k) - ex.gammaln(x))


def resolvable(scale: Expression, y: Expression) -> Expression:
    """Raise a positive scale to the least that nodes can resolve beside an observation.

    A narrower density would magnify the signal's rounding error into any value at all.
    """
    return where(scale > 0, ex.maximum(scale, 2e-11 * (1 + abs(y))), scale)


def with_resolvable_scales(law: Law) -> Law:
    """Return a law whose density has `resolvable` scales, where those are parameters."""
    if isinstance(law, Mixture):
        return law._replace(parts=tuple(map(with_resolvable_scales, law.parts)))
    if isinstance(law, Bounded):
        return law._replace(base=with_resolvable_scales(law.base))
    if isinstance(law, PointMass) or law.logp is None or law.name not in _SCALES:
        return law
    scale = law.parameters[_SCALES[law.name]]
    if scale.op == "constant" or SIGNAL in ex.ordered([scale]):
        return law
    size = ex.log(ex.maximum(VALUE, 1e-300)) if law.name == "LogNormal" else VALUE
    return law._replace(logp=ex.substitute([law.logp], {scale: resolvable(scale, size)})[0])


def _logp(law: Law, y: Expression) -> Expression:
    """Return the log of the mass at y if the law can have one there, or else of the density."""
    if isinstance(law, PointMass):
        return where(ex.equal(y, law.at), 0, _NEVER)
    if isinstance(law, Mixture):
        pairs = list(zip(law.weights, law.parts, strict=True))
        if all(
            isinstance(part, PointMass) and part.at.op == "constant" for _, part in pairs
        ) and len(set(law.parts)) == len(pairs):
            total = _NEVER
            for weight, part in pairs:
                total = where(_has_mass(part, y), ex.log(weight), total)
            return total
        # Beside a point mass, a density counts for nothing.
        anywhere = _has_mass(law, y)
        terms = [
            where(anywhere > _has_mass(part, y), _NEVER, ex.log(weight) + _logp(part, y))
            for weight, part in pairs
        ]
        return reduce(log_sum, terms)
    if isinstance(law, Bounded):
        inside = _logp(law.base, y)
        if law.is_censored:
            at_lower = _tails(law.base, law.lower)[0]
            at_upper = _tails(law.base, law.upper, strictly=True)[1]
            inside = where(ex.equal(y, law.upper) > is_infinite(law.upper), at_upper, inside)
            inside = where(ex.equal(y, law.lower) > is_infinite(law.lower), at_lower, inside)
        else:
            inside = inside - _log_between(law.base, law.lower, law.upper)
        return where((y < law.lower) | (y > law.upper), _NEVER, inside)
    if law.name == "NegativeBinomial":
        # PyMC goes from p back to the mean, which loses a small one.
        n, p = law.parameters
        failures = where(y > 0, y * ex.log(1 - p), 0)
        logp = log_rising(n, y) - ex.gammaln(y + 1) + n * ex.log(p) + failures
        return where(y < 0, _NEVER, logp)
    return _at(law.logp, y)


def _at(formula: Expression | None, y: Expression) -> Expression:
    assert formula is not None
    return ex.substitute([formula], {VALUE: y})[0]


def _has_mass(law: Law, y: Expression) -> Expression:
    if isinstance(law, PointMass):
        return ex.equal(y, law.at)
    if isinstance(law, Mixture):
        return reduce(operator.or_, [_has_mass(part, y) for part in law.parts])
    if isinstance(law, Bounded):
        ends = ex.equal(y, law.lower) | ex.equal(y, law.upper) if law.is_censored else ZERO
        return _has_mass(law.base, y) | ends
    return ex.constant(law.is_discrete)


def _tails(law: Law, y: Expression, *, strictly: bool = False) -> tuple[Expression, Expression]:
    """Return log P(Y ≤ y) and log P(Y > y), or with ``strictly`` log P(Y < y) and log P(Y ≥ y)."""
    if isinstance(law, PointMass):
        passed = y > law.at if strictly else y >= law.at
        return where(passed, 0, _NEVER), where(passed, _NEVER, 0)
    if isinstance(law, Mixture):
        tails = [_tails(part, y, strictly=strictly) for part in law.parts]
        left, right = (
            reduce(log_sum, [ex.log(w) + x for w, x in zip(law.weights, side, strict=True)])
            for side in zip(*tails, strict=True)
        )
        return left, right
    if isinstance(law, Bounded):
        left, right = _tails(law.base, y, strictly=strictly)
        if not law.is_censored:
            total = _log_between(law.base, law.lower, law.upper)
            left = _difference(_tails(law.base, law.lower, strictly=True), (left, right)) - total
            right = _difference(_tails(law.base, y, strictly=strictly), _tails(law.base, law.upper))
            right = right - total
        before, after = (
            (y <= law.lower, y > law.upper) if strictly else (y < law.lower, y >= law.upper)
        )
    else:
        if is_discrete(law):
            y = ex.apply("ceil", y) - 1 if strictly else ex.apply("floor", y)
        left, right = _plain_tails(law, y)
        before, after = ex.equal(y, -math.inf), ex.equal(y, math.inf)
    left = where(before, _NEVER, where(after, 0, left))
    return left, where(before, 0, where(after, _NEVER, right))


def _plain_tails(law: Plain, y: Expression) -> tuple[Expression, Expression]:
    if law.name in ("Normal", "LogNormal"):
        mu, sigma = law.parameters
        point = y if law.name == "Normal" else ex.log(ex.maximum(y, 0))
        z = (point - mu) / sigma * math.sqrt(0.5)
        left, right = (ex.log(0.5 * ex.apply("erfc", x)) for x in (-z, z))
        is_least = ex.equal(point, -math.inf)
        return where(is_least, _NEVER, left), where(is_least, 0, right)
    if law.name == "StudentT":
        # P(T ≤ t) = I(x; ν/2, ν/2), where x has log odds 2 asinh(t / √ν).
        nu, mu, sigma = law.parameters
        t = (y - mu) / (sigma * ex.sqrt(nu))
        root = ex.sqrt(1 + t * t)
        odds = 2 * where(t > 0, ex.log(root + t), -ex.log(root - t))
        left, right = (ex.apply("log_betainc", 0, nu / 2, nu / 2, x) for x in (odds, -odds))
        return left, right
    if law.name == "Wald":
        # PyMC 5 has this wrong unless lam is 1.
        mu, lam, shift = law.parameters
        x = y - shift
        scale = ex.sqrt(lam / (2 * x))
        u, v = scale * (x / mu - 1), scale * (x / mu + 1)
        left = log_sum(ex.log(0.5 * ex.apply("erfc", -u)), ex.log(ex.apply("erfcx", v) / 2) - u * u)
        far = ex.log((ex.apply("erfcx", u) - ex.apply("erfcx", v)) / 2) - u * u
        right = where(u > 0, far, log_complement(left))
        return where(x > 0, left, _NEVER), where(x > 0, right, 0)
    logcdf = _at(law.logcdf, y)
    return logcdf, log_complement(logcdf)


def _log_between(law: Law, lower: Expression, upper: Expression) -> Expression:
    """Return log P(lower ≤ Y ≤ upper)."""
    start, end = _tails(law, lower, strictly=True), _tails(law, upper)
    one_sided = where(is_infinite(lower), end[0], start[1])
    return where(is_infinite(lower) | is_infinite(upper), one_sided, _difference(start, end))


def _difference(start: tuple[Expression, ...], end: tuple[Expression, ...]) -> Expression:
    """Return the log probability between two points, from whichever tail is the smaller."""
    from_left, from_right = log_difference(end[0], start[0]), log_difference(start[1], end[1])
    return where(start[0] < start[1], from_left, from_right)
