"""Tails, moments and draws of a `Law`, from those of its plain parts.

Every function takes a law and its `Elements`, and gives a number for each element. The caller
silences NumPy's floating-point warnings.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.scalar.expressions import Expression, ordered
from pymc_is.observations.conditional.closed_forms import SCIPY, ClosedForm
from pymc_is.observations.conditional.elements import Elements
from pymc_is.observations.conditional.inversion import invert
from pymc_is.observations.conditional.tabulated import Tabulated
from pymc_is.observations.densities import log_density
from pymc_is.observations.laws import (
    OBSERVED_ONLY,
    SIGNAL,
    Bounded,
    Law,
    Mixture,
    Plain,
    PointMass,
    is_discrete,
)

# Rounds of rejection before a truncated law's draws are found by inversion.
_TRIES = 4


def tail(law: Law, at: Elements, y: NDArray, *, upper: bool, closed: bool) -> NDArray:
    """Return P(Y < y), or P(Y > y) if ``upper``. If ``closed``, the mass at y is included."""
    if isinstance(law, PointMass):
        return at.full(_is_beyond(at[law.at], y, upper, closed)).astype(float)
    if isinstance(law, Mixture):
        tails = (tail(part, at, y, upper=upper, closed=closed) for part in law.parts)
        return at.full(sum(at[weight] * x for weight, x in zip(law.weights, tails, strict=True)))
    if isinstance(law, Plain):
        if law.is_discrete:
            y = np.floor(y) if upper != closed else np.ceil(y) - 1
        return at.full(_plain(law, at).tail(at.full(y), upper))
    low, high = at[law.lower], at[law.upper]
    if law.is_censored:
        inside = tail(law.base, at, y, upper=upper, closed=closed)
    else:
        ends = (y, high, closed, True) if upper else (low, y, True, closed)
        total = _between(law.base, at, low, high)
        lost = _is_beyond(_nearest_bound(law, at), y, upper, closed) if (total == 0).any() else 0
        inside = np.where(total == 0, lost, _between(law.base, at, *ends) / total)
    near, far = (low, high) if upper else (high, low)
    inside = np.where(_is_beyond(far, y, upper, closed), inside, 0.0)
    return np.where(_is_beyond(near, y, upper, closed), 1.0, inside)


def moments(law: Law, at: Elements) -> tuple[NDArray, NDArray]:
    """Return the mean and the variance, each NaN if there is none."""
    if isinstance(law, PointMass):
        mean, variance = at[law.at], np.zeros(())
    elif isinstance(law, Plain):
        mean, variance = _plain(law, at).moments()
    elif isinstance(law, Mixture):
        parts = [(at[w], *moments(x, at)) for w, x in zip(law.weights, law.parts, strict=True)]
        mean = np.sum([w * centre for w, centre, _ in parts], axis=0)
        variance = np.sum([w * (own + (centre - mean) ** 2) for w, centre, own in parts], axis=0)
    else:
        _, mean, square = _partial_moments(law, at, np.array(-np.inf), np.array(np.inf))
        variance = np.maximum(square - mean**2, 0)
    mean, variance = (at.full(np.where(np.isfinite(x), x, np.nan)) for x in (mean, variance))
    return mean, variance


def draw(law: Law, at: Elements, rng: np.random.Generator) -> NDArray:
    """Return a draw for each element."""
    if isinstance(law, PointMass):
        return at.full(law.at).copy()
    if isinstance(law, Plain):
        return _plain(law, at).draw(rng)
    if isinstance(law, Mixture):
        shares = np.cumsum([at.full(weight) for weight in law.weights], axis=0)
        choice = (shares < rng.random(at.size) * shares[-1]).sum(axis=0)
        draws = np.full(at.size, np.nan)
        for k, part in enumerate(law.parts):
            if (chosen := np.flatnonzero((choice == k) & (shares[-1] > 0))).size:
                draws[chosen] = draw(part, at.take(chosen), rng)
        return draws
    low, high, draws = at.full(law.lower), at.full(law.upper), draw(law.base, at, rng)
    if law.is_censored:
        return np.clip(draws, low, high)
    for turn in range(_TRIES + 1):
        if not (out := np.flatnonzero((draws < low) | (draws > high))).size:
            break
        rest = at.take(out)
        if turn < _TRIES:
            draws[out] = draw(law.base, rest, rng)
            continue
        guess = np.clip(draws[out], low[out], high[out])
        found = invert(
            lambda y, chosen, rest=rest: tail(law, rest.take(chosen), y, upper=False, closed=True),  # type: ignore[misc]
            rng.random(out.size),
            guess,
            abs(draws[out] - guess),
            is_discrete=is_discrete(law),
        )
        draws[out] = np.clip(found, low[out], high[out])
    return draws


def point_masses(law: Law) -> list[Expression]:
    """Return the places where a continuous law may have mass."""
    if isinstance(law, Mixture):
        return [place for part in law.parts for place in point_masses(part)]
    if isinstance(law, Bounded):
        return point_masses(law.base) + ([law.lower, law.upper] if law.is_censored else [])
    return [law.at] if isinstance(law, PointMass) else []


def is_fixed(expression: Expression) -> bool:
    """Tell whether an expression is the same for every signal."""
    return SIGNAL not in ordered([expression])


def plain_names(law: Law) -> set[str]:
    """Return the names of the plain distributions in a law."""
    if isinstance(law, Mixture):
        return {name for part in law.parts for name in plain_names(part)}
    if isinstance(law, Bounded):
        return plain_names(law.base)
    return {law.name} if isinstance(law, Plain) else set()


def is_tabulated(law: Law) -> bool:
    """Tell whether some part has no closed form, and so takes much memory for each element."""
    return not plain_names(law) <= SCIPY.keys()


def is_integrable(law: Law) -> bool:
    """Tell whether the density is known at every value, and not only at the observations."""
    return OBSERVED_ONLY not in plain_names(law)


def _plain(law: Plain, at: Elements) -> ClosedForm | Tabulated:
    if law.name == OBSERVED_ONLY:
        raise ValueError(
            "family's law cannot be predicted, because its logp is not an elementwise function of "
            "the observation: give it random=, or write it with no tables or sums"
        )
    if law not in at.memory:
        at.memory[law] = (
            ClosedForm(at.size, *SCIPY[law.name](*(at[x] for x in law.parameters)))
            if law.name in SCIPY
            else Tabulated(log_density(law, ()), law.is_discrete, at)
        )
    return at.memory[law]


def _is_beyond(x: NDArray, y: NDArray, upper: bool, closed: bool) -> NDArray:
    return ((x > y) if upper else (x < y)) | (closed & (x == y))


def _between(
    law: Law, at: Elements, low: NDArray, high: NDArray, with_low: Any = True, with_high: Any = True
) -> NDArray:
    """Return the probability of an interval, from whichever tail is the smaller."""
    before = tail(law, at, low, upper=False, closed=not with_low)
    result = tail(law, at, high, upper=False, closed=with_high) - before
    if (far := np.flatnonzero(before > 0.9)).size:
        rest, low, high = at.take(far), at.full(low)[far], at.full(high)[far]
        result[far] = tail(law, rest, low, upper=True, closed=with_low)
        result[far] -= tail(law, rest, high, upper=True, closed=not with_high)
    return np.maximum(result, 0)


def _nearest_bound(law: Bounded, at: Elements) -> NDArray:
    """Return where a truncated law has its mass if the probability of its range underflows."""
    is_before = tail(law.base, at, at[law.lower], upper=False, closed=False) > 0.5
    return np.where(is_before, at[law.lower], at[law.upper])


def _partial_moments(law: Law, at: Elements, low: NDArray, high: NDArray) -> NDArray:
    """Return E[Yᵏ; low ≤ Y ≤ high] for k = 0, 1 and 2, as (3, elements)."""

    def point(place: NDArray, mass: Any) -> NDArray:
        is_inside = (low <= place) & (place <= high) & np.isfinite(place)
        return np.where(is_inside, mass * at.full(place) ** np.arange(3)[:, None], 0.0)

    if isinstance(law, PointMass):
        return point(at[law.at], 1.0)
    if isinstance(law, Mixture):
        pairs = zip(law.weights, law.parts, strict=True)
        return np.sum([at[w] * _partial_moments(part, at, low, high) for w, part in pairs], axis=0)
    if isinstance(law, Plain):
        ends = (np.ceil(low), np.floor(high)) if law.is_discrete else (low, high)
        return _plain(law, at).partial_moments(*ends)
    lower, upper = at[law.lower], at[law.upper]
    start = np.maximum(low, lower)
    inside = _partial_moments(law.base, at, start, np.minimum(high, upper))
    inside = np.where(start <= np.minimum(high, upper), inside, 0.0)
    if law.is_censored:
        inside = inside + point(lower, tail(law.base, at, lower, upper=False, closed=False))
        return inside + point(upper, tail(law.base, at, upper, upper=True, closed=False))
    total = _between(law.base, at, lower, upper)
    return np.where(total < 1e-290, point(_nearest_bound(law, at), 1.0), inside / total)
