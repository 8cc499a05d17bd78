"""Checking a Hessian against the real fall of the function, and replacing one that is wrong.

At a kink, or on a rough surface, the curvature at the top says nothing of how fast the function
falls. Differences of the gradient two standard errors to each side do, as kernel estimators
do in quantile regression. A constraint, a plateau or a ridge gives no standard error at all.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_is.inference.ascent import Function, Position, climb, position, reach
from pymc_is.inference.optimum import Optimum, maximise
from pymc_is.inference.units import FEWEST

# In standard errors: how far to each side the secants reach, and how far if they meet a plateau.
_SPAN, _SHORT_SPAN = 2.0, 0.3
# A gain that is worth another search: a twentieth of a standard error.
_GAIN = 1e-3
_MOST_SEARCHES = 8
_ROTATIONS = 4
_MIXED = 6


class _Probe:
    """A function, seen from a point. It notes the highest point that it meets."""

    def __init__(self, function: Function, x: NDArray, value: float) -> None:
        self._function, self.x, self.value = function, x, value
        self.best = Position(x, value, np.zeros(x.size))
        self.by_unit = getattr(function, "by_unit", None)

    def __call__(self, x: NDArray) -> tuple[float, NDArray]:
        found = position(self._function, x)
        self.best = found if found.value > self.best.value else self.best
        return found.value, found.gradient

    def across(self, step: NDArray) -> tuple[NDArray, NDArray]:
        """Return the falls a step ahead and a step behind, and the gradients there."""
        values, gradients = zip(self(self.x + step), self(self.x - step), strict=True)
        return self.value - np.array(values), np.array(gradients)


def verify(
    function: Function, optimum: Optimum, transformed: NDArray[np.bool_], *, max_steps: int = 1_000
) -> Optimum:
    """Return an optimum whose standard errors are borne out by the function's values."""
    with np.errstate(all="ignore"):
        for remaining in reversed(range(_MOST_SEARCHES)):
            probe = _Probe(function, optimum.x, optimum.value)
            checked = _checked(probe, optimum, transformed)
            if probe.best.value < optimum.value + _GAIN:
                return checked
            if not (remaining and (optimum.converged or checked.converged)):
                break
            guess = checked.information
            optimum = maximise(
                function, probe.best.x, transformed, information=guess, max_steps=max_steps
            )
    return replace(optimum, distance=np.inf)


def _checked(probe: _Probe, optimum: Optimum, transformed: NDArray[np.bool_]) -> Optimum:
    basis = optimum.basis
    wrong = np.zeros(basis.shape[1], bool)
    if optimum.distance < 0.01 and _holds_across_units(probe, optimum, transformed):
        return optimum
    if optimum.distance < 0.1:
        wrong[:] = [not _holds(probe, basis, k, transformed) for k in range(wrong.size)]
    if optimum.converged and not wrong.any():
        return optimum
    # A smooth search that ran out of steps must not pass as one that stopped at a kink.
    if (
        optimum.distance >= 0.1
        and not optimum.unidentified.size
        and not _is_kinked(probe, basis, transformed)
    ):
        return optimum
    directions = np.hstack([basis, optimum.unidentified])
    directions /= np.maximum(1.0, (abs(directions).T / reach(probe.x, transformed)).max(axis=1))
    for span, longest in ((_SPAN, np.inf), (_SHORT_SPAN, 0.5)):
        wide = _secant_basis(probe, directions, span)
        # Short secants stand for a curvature only if they are short beside a transform's bend too.
        if wide is None or span * abs(wide[transformed]).max(initial=0) > longest:
            continue
        if all(_falls_away(probe, wide, k, span) for k in range(wide.shape[1])):
            _polish(probe, wide, None)
            sound = replace(optimum, basis=wide, unidentified=wide[:, :0], distance=0.0)
            return replace(sound, information=_information(wide), smooth=False)
    near = [probe.across(1e-3 * step)[0] for step in directions.T]
    unidentified = np.hstack([optimum.unidentified, basis[:, wrong]])
    at_constraint = bool(np.isinf(near).any())
    return replace(
        optimum,
        basis=basis[:, ~wrong],
        unidentified=unidentified,
        at_constraint=at_constraint,
        idle=False,
    )


def _information(basis: NDArray) -> NDArray[np.float64]:
    """Invert ``basis @ basis.T`` within its span, whatever the scales of the coordinates."""
    lengths = np.linalg.norm(basis, axis=1)
    lengths = np.where(lengths > 0, lengths, 1.0)
    inverse = np.linalg.pinv(basis / lengths[:, None]) / lengths
    return inverse.T @ inverse


def _holds(probe: _Probe, basis: NDArray, k: int, transformed: NDArray[np.bool_]) -> bool:
    """Tell whether the function has the curvature that makes a direction one standard error."""
    falls, gradients = probe.across(basis[:, k])
    if 0.4 < falls.mean() < 0.65 and falls.min() > 0.1:
        return True
    sideways = 0.5 * np.sum(np.delete(gradients @ basis, k, axis=1) ** 2, axis=1)
    is_bent = (sideways > 0.1 * falls).any() or np.isinf(falls).any()
    if falls.max() < 0.3 or (falls.min() > 1 and not is_bent):
        return False
    # The likelihood of few data is skewed or bent, but has one curvature near its top.
    return _is_even(probe, basis, k, transformed)


def _holds_across_units(probe: _Probe, optimum: Optimum, transformed: NDArray[np.bool_]) -> bool:
    """Try only some directions, if most of the parameters each belong to one unit of a panel.

    Those are all that move a shared parameter, and a few that move every unit at once. What was
    not identified must stay level on one side, as the mean of a unit with only zero counts does.
    """
    basis, loose = optimum.basis, optimum.unidentified
    if probe.by_unit is None or probe.by_unit.size < FEWEST or not basis.size:
        return False
    loose = loose / (abs(loose).T / reach(probe.x, transformed)).max(axis=1)
    if not all(abs(probe.across(0.5 * step)[0]).min() < _GAIN for step in loose.T):
        return False
    shared = np.delete(basis, probe.by_unit.ravel(), axis=0)
    mixed = np.random.default_rng(0).normal(size=(_MIXED, basis.shape[1]))
    turned = basis @ np.linalg.qr(np.vstack([shared, mixed]).T)[0]
    return all(_holds(probe, turned, k, transformed) for k in range(turned.shape[1]))


def _is_even(probe: _Probe, basis: NDArray, k: int, transformed: NDArray[np.bool_]) -> bool:
    """Tell whether the curvature along a direction is 1 on both sides, for two short steps.

    A straight step leaves a crest that bends, so what other directions would regain is left out.
    """
    direction, others = basis[:, k], np.delete(basis, k, axis=1)
    longest = 0.2 / float(abs(direction[transformed]).max(initial=1.0))
    agreed, centre = False, probe(probe.x)[1]
    for length in longest / 2.0 ** np.arange(4):
        falls, gradients = probe.across(length * direction)
        aside = gradients.mean(axis=0) @ others
        regained = 2 * aside @ (aside - centre @ others) / length**2
        sides = [-1, 1] * ((gradients - centre) @ direction) / length - regained
        agrees = np.isfinite(falls).all() and 0.8 < sides.mean() < 1.25 and sides.min() > 0.5
        if agreed and agrees:
            return True
        agreed = bool(agrees)
    return False


def _is_kinked(probe: _Probe, basis: NDArray, transformed: NDArray[np.bool_]) -> bool:
    return not all(_is_even(probe, basis, k, transformed) for k in range(basis.shape[1]))


def _secant_basis(probe: _Probe, basis: NDArray, span: float) -> NDArray[np.float64] | None:
    """Return conjugate directions one standard error long, or None if there are none."""
    rng, size = np.random.default_rng(0), basis.shape[1]
    for count in 1, 1, _ROTATIONS:
        scaled = [_scaled(probe, direction, span) for direction in basis.T]
        if any(direction is None for direction in scaled):
            return None
        basis, curvature = np.array(scaled).T, np.zeros((size, size))
        for _ in range(count):
            # Each set of axes crosses other kinks, so their mean is less noisy than one.
            axes = np.linalg.qr(rng.normal(size=(size, size)))[0] if count > 1 else np.eye(size)
            for axis in axes.T:
                falls, gradients = probe.across(span * basis @ axis)
                if np.isinf(falls).any():
                    return None
                change = (gradients[1] - gradients[0]) @ basis
                curvature += np.outer(change, axis) / (2 * span * count)
        if not np.isfinite(curvature).all():
            return None
        eigenvalues, vectors = np.linalg.eigh(0.5 * (curvature + curvature.T))
        basis = basis @ vectors / np.sqrt(np.maximum(eigenvalues, 0.01))
    # The gradients of a rough surface may be all noise, so values have the last word on length.
    scaled = [_scaled(probe, direction, span, 1.2, 4.2) for direction in basis.T]
    return None if any(direction is None for direction in scaled) else np.array(scaled).T


def _scaled(
    probe: _Probe, direction: NDArray, span: float, low: float = 1.5, high: float = 2.7
) -> Any:
    """Stretch a direction until it falls over the span as a normal law does, or return None."""
    length, short, long = 1.0, 0.0, np.inf
    for _ in range(30):
        fall = probe.across(span * length * direction)[0].mean() * (_SPAN / span) ** 2
        if low < fall < high:
            return length * direction
        short, long = (length, long) if fall <= low else (short, length)
        if long < 1.05 * short:
            break
        length *= np.clip(np.sqrt(2 / max(fall, 1e-9)), 0.1, 10)
        length = length if short < length < long else np.sqrt(short * long)
    return None


def _falls_away(probe: _Probe, basis: NDArray, k: int, span: float) -> bool:
    """Tell whether the function falls both ways along a direction, wherever the others go."""
    others, step = np.delete(basis, k, axis=1), span * basis[:, k]
    least = 0.3 * (span / _SPAN) ** 2
    return all(probe.value - _polish(probe, others, sign * step) > least for sign in (1, -1))


def _polish(probe: _Probe, basis: NDArray, step: NDArray | None) -> float:
    """Climb within the span of some directions, from the probe's point or a step away from it."""
    start, size = probe.x if step is None else probe.x + step, basis.shape[1]

    def within(z: NDArray) -> tuple[float, NDArray]:
        value, gradient = probe(start + basis @ z)
        return value, gradient @ basis

    at, steps = position(within, np.zeros(size)), 40 + 3 * size if step is None else 10
    return climb(within, at, np.zeros(size, bool), np.eye(size), tolerance=1e-5, steps=steps).value
