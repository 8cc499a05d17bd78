"""The sites at the highest mode of the signals' posterior, and at the other modes that count.

Under heavy tails a run of observations may be outliers, or the states may have moved. Expectation
propagation then has a fixed point for each. So unless the density is log-concave, it starts again:
from signals that follow every observation, from signals that hardly move, and from `outlier_runs`.

Two modes differ only over stretches of time, and distant stretches are independent. So each
stretch is tried alone. It replaces the best mode's if it is more probable, and otherwise it is a
*rival*. The likelihood is that of the best mode, times 1 + the odds of each rival.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Indices, Mask, Matrix, Vector, entry, fallback, part
from pymc_is.native.kernels.rows import empty_rows, zero_rows
from pymc_is.native.kernels.symbols import call_row
from pymc_is.observations.sites import (
    CENTRE,
    CURVATURE,
    LEVEL,
    SLOPE,
    density_arguments,
    slope_at,
    spacing,
)
from pymc_is.statespace.gaussian.arrays import (
    GaussianModel,
    Layout,
    Moments,
    System,
    new_gaussian_model,
)
from pymc_is.statespace.gaussian.kalman_smoother import log_normaliser, smooth_signal
from pymc_is.statespace.sites.fixed_point import (
    CONVERGED,
    IMPROPER,
    MATCHED,
    ROUGH,
    UNSETTLED,
    Method,
    climb_to_mode,
    fit_sites,
    is_matching,
    settle,
    tilted_masses,
)
from pymc_is.statespace.sites.outlier_runs import run_starts

# In sds of their difference, two modes' signals part at the first gap. Nearer than the second they
# are one mode, whose sites already allow for both.
_PARTED, _DISTINCT = 0.5, 2.0
# Log odds below this add under a thousandth to the log-likelihood.
_NEGLIGIBLE = -7.0
# The precisions with which a start holds a signal to its observation, over the signal's own.
_TIED, _FREE = 10.0, 1e-6
_ROUNDS, _STRIDES = 4, 64
_ROUGH, _CLOSE = ROUGH.tolerance, MATCHED.tolerance


class Rivals(NamedTuple):
    """The other modes, each over sites of its own."""

    highest: Matrix  # (3, sites) the highest mode's sites
    sites: Matrix  # (3, sites) those of the rival that owns each
    owners: Indices  # (sites,) that rival, or -1
    origin: Vector  # as in `KalmanRecord`
    log_odds: Vector  # (rivals,) against the highest mode


@part
def _is_log_concave(system: System, layout: Layout, moments: Moments) -> bool:
    """Tell whether every log density's slope falls, over 9 sds to each side of its signal."""
    count, arguments, rises = system.offset.size, density_arguments(system.parameters), 0
    out, last = empty_rows(2 + layout.moving, count), np.full(count, math.inf)
    mean, variance, observed, sds = moments.mean, moments.variance, layout.observed, np.empty(count)
    for s in range(count):
        sds[s] = spacing(mean[s], variance[s])
    signal, slopes = arguments[0], out[1]
    for z in range(-9, 10, 3):
        for s in range(count):
            signal[s] = mean[s] + z * sds[s]
        call_row(layout.gradient_across, arguments, last, out, count)
        for s in range(count):
            slope = slopes[s] * sds[s]
            rises += observed[s] & (slope - last[s] > 1e-9 * abs(slope) + 1e-12)
            last[s] = slope
    return rises == 0


@part
def _peaks(system: System, layout: Layout, moments: Moments) -> Vector:
    """Return roughly where each density is highest, or where it levels off.

    Strides double until they pass the peak, and then halve until they gain little.
    """
    count, arguments = system.offset.size, density_arguments(system.parameters)
    out, signal, gains = empty_rows(2 + layout.moving, count), arguments[0], np.zeros(count)
    strides, growth = np.zeros(count), np.full(count, 2.0)
    for s in range(count):
        signal[s] = moments.mean[s]
        strides[s] = spacing(moments.mean[s], moments.variance[s]) * layout.observed[s]
    for done in range(_STRIDES):
        call_row(layout.gradient_across, arguments, gains, out, count)
        for s in range(count):
            gain = out[1, s] * strides[s]
            growth[s] = 0.5 if done and gain < 0 else growth[s]
            goes_on = min(gains[s], 0.1) < abs(gain) < math.inf
            strides[s] = math.copysign(strides[s] * growth[s], out[1, s]) if goes_on else 0.0
            signal[s], gains[s] = signal[s] + strides[s], abs(gain)
        if not strides.any():
            break
    return signal


@inline
def _gap(a: Moments, b: Moments, s: int) -> float:
    return abs(a.mean[s] - b.mean[s]) / spacing(a.mean[s], a.variance[s] + b.variance[s])


@part
def _next_stretch(observed: Mask, a: Moments, b: Moments, start: int) -> tuple[int, int]:
    """Return the next run of sites over which two modes are distinct. It is empty if none is."""
    first, is_distinct = start, False
    for s in range(start, observed.size):
        gap = _gap(a, b, s)
        if not gap > _PARTED:
            if is_distinct:
                return first, s
            first = s + 1
        is_distinct |= observed[s] and gap > _DISTINCT
    return first if is_distinct else observed.size, observed.size


@part
def _extent(observed: Mask, a: Moments, b: Moments) -> tuple[int, int]:
    """Return the run of sites that spans every such stretch."""
    first, last = begin, end = _next_stretch(observed, a, b, 0)
    while begin < end:
        last, (begin, end) = end, _next_stretch(observed, a, b, end)
    return first, last


@part
def _copy_sites(out: Matrix, sites: Matrix, first: int, last: int) -> None:
    for row in range(3):
        for s in range(first, last):
            out[row, s] = sites[row, s]


@part
def _beside(system: System, sites: Matrix, origin: Vector, gaussian: GaussianModel) -> None:
    """Give a model another's sites and origin."""
    _copy_sites(gaussian.sites, sites, 0, system.offset.size)
    for k in range(origin.size):
        gaussian.record.origin[k] = origin[k]


@part
def _resettle(
    system: System, layout: Layout, method: Method, gaussian: GaussianModel
) -> tuple[int, Matrix]:
    """Settle sites that were pieced together, and so may have too much negative curvature."""
    if not smooth_signal(system, layout, gaussian, False):
        for s in range(system.offset.size):
            gaussian.sites[CURVATURE, s] = max(gaussian.sites[CURVATURE, s], 0.0)
        if not smooth_signal(system, layout, gaussian, False):
            return IMPROPER, method.rule
    return settle(system, layout, method, gaussian)


@part
def _log_mass(
    system: System, layout: Layout, gaussian: GaussianModel, status: int, rule: Matrix
) -> float:
    """Return expectation propagation's log-likelihood, or Jensen's bound if it has not settled."""
    if status > UNSETTLED:
        return -math.inf
    tilted_masses(system, layout, gaussian, rule, status == UNSETTLED)
    return log_normaliser(layout, gaussian) + gaussian.fitted[LEVEL, : system.offset.size].sum()


@part
def _start_again(
    system: System, layout: Layout, rule: Matrix, best: GaussianModel, peaks: Vector, ties: Vector
) -> GaussianModel:
    """Return the mode that is reached from a row of ``ties``, or ``best`` if it is that.

    They are as in `run_starts`.
    """
    other = new_gaussian_model(system, layout, False)
    _beside(system, best.sites, best.record.origin, other)
    for s in range(system.offset.size):
        mean, sd = best.moments.mean[s], spacing(best.moments.mean[s], best.moments.variance[s])
        slope, c = slope_at(best.sites, s, mean), max(best.sites[CURVATURE, s], 0.0)
        if ties[s] >= 0 and layout.observed[s]:
            c = (_TIED if ties[s] else _FREE) / sd**2
            slope = c * (peaks[s] - mean)
        other.sites[SLOPE, s], other.sites[CURVATURE, s], other.sites[CENTRE, s] = slope, c, mean
    if not smooth_signal(system, layout, other, False):
        return best
    if climb_to_mode(system, layout, other) != CONVERGED:
        return best
    # Where the two agree, the best mode's sites are already settled.
    last, is_distinct = 0, False
    while last < system.offset.size:
        done, (first, last) = (
            last,
            _next_stretch(layout.observed, best.moments, other.moments, last),
        )
        _copy_sites(other.sites, best.sites, done, first)
        is_distinct |= first < last
    # Most starts come back to the best mode, which shows long before they have settled.
    for tolerance in (1.0, _ROUGH):
        if is_distinct:
            status, rule = _resettle(system, layout, Method(rule, 0, 0, tolerance), other)
            first, last = _next_stretch(layout.observed, best.moments, other.moments, 0)
            is_distinct = first < last and status <= UNSETTLED
    return other if is_distinct else best


@part
def _try_stretch(
    system: System, layout: Layout, rule: Matrix, best: Moments, floor: float, trial: GaussianModel
) -> tuple[int, float]:
    """Settle a trial. Return how it went and its `_log_mass`, which is NaN if it fell back."""
    status, height = IMPROPER, -math.inf
    # Rough sites can linger where there is no fixed point, so those that count go on closer.
    for tolerance in (_ROUGH, _CLOSE):
        status, rule = _resettle(system, layout, Method(rule, 0, 0, tolerance), trial)
        first, last = _next_stretch(layout.observed, best, trial.moments, 0)
        if first == last:
            return status, math.nan
        height = _log_mass(system, layout, trial, status, rule)
        if status != CONVERGED or not height > floor:
            break
    return status, height


@part
def _exchange(a: GaussianModel, b: GaussianModel, first: int, last: int) -> None:
    for s in range(first, last):
        for row in range(3):
            a.sites[row, s], b.sites[row, s] = b.sites[row, s], a.sites[row, s]
        b.moments.mean[s], b.moments.variance[s] = a.moments.mean[s], a.moments.variance[s]


@part
def _contest(
    system: System,
    layout: Layout,
    method: Method,
    status: int,
    best: GaussianModel,
    other: GaussianModel,
    rivals: Rivals,
) -> bool:
    """Try each of another mode's stretches. Return whether one has replaced the best mode's.

    A stretch that falls back when it is alone, such as one month of a fixed season, is tried again
    with the next. If the best mode has not settled, only the whole is tried.
    """
    count, observed, owners = system.offset.size, layout.observed, rivals.owners
    trial, first, last, is_replaced = new_gaussian_model(system, layout, False), count, 0, False
    height = _log_mass(system, layout, best, status, method.rule)
    while True:
        begin, last = _next_stretch(observed, best.moments, other.moments, last)
        if begin == last:
            return is_replaced
        first, last = (min(first, begin), last) if status == CONVERGED else (0, count)
        if owners[begin:last].max() < 0:
            _beside(system, best.sites, best.record.origin, trial)
            _copy_sites(trial.sites, other.sites, first, last)
            floor = height + _NEGLIGIBLE
            found, reached = _try_stretch(system, layout, method.rule, best.moments, floor, trial)
            if math.isnan(reached):
                continue
            begin, end = _extent(observed, best.moments, trial.moments)
            if reached > height + 0.01:
                # The loser takes the winner's place, to be found as a rival in the next round.
                _exchange(best, other, min(first, begin), max(last, end))
                _beside(system, trial.sites, trial.record.origin, best)
                smooth_signal(system, layout, best, False)
                status, height, is_replaced = found, reached, True
            elif reached > floor and found == status == CONVERGED and owners[begin:end].max() < 0:
                _copy_sites(rivals.sites, trial.sites, begin, end)
                owners[begin:end] = owners.max() + 1
                rivals.log_odds[owners[begin]] = reached - height
        first = count


@fallback
@part
def _find_rivals(
    system: System, layout: Layout, method: Method, rule: Matrix, status: int, best: GaussianModel
) -> tuple[int, Matrix, Rivals]:
    """Move a fitted model to the highest mode that the other starts show."""
    count, peaks = system.offset.size, _peaks(system, layout, best.moments)
    sides = (peaks[:count] - best.moments.mean[:count]) * (best.sites[CURVATURE, :count] < 0)
    runs = run_starts(layout.observed, sides, layout.series)
    starts = [np.ones(count), np.zeros(count)] + [runs[k] for k in range(len(runs))]
    others = []
    for ties in starts:
        others.append(_start_again(system, layout, method.rule, best, peaks, ties))
    owners, log_odds = np.full(count, -1), np.empty(count)
    rivals = Rivals(best.sites, zero_rows(3, count), owners, best.record.origin, log_odds)
    for _ in range(_ROUNDS):
        is_replaced, method = False, Method(rule, 0, 0, method.tolerance)
        for other in others:
            if _contest(system, layout, method, status, best, other, rivals):
                status, rule = settle(system, layout, method, best)
                is_replaced, owners[:] = True, -1
        if not is_replaced or status > UNSETTLED:
            break
    return status, rule, Rivals(*rivals[:4], log_odds[: owners.max() + 1])


@entry
def fit_modes(
    system: System, layout: Layout, method: Method, gaussian: GaussianModel
) -> tuple[int, Matrix, Rivals]:
    """Do as `fit_sites`, and return the rivals too. Only expectation propagation seeks any."""
    status, rule = fit_sites(system, layout, method, gaussian)
    is_sought = status <= UNSETTLED and is_matching(rule)
    if is_sought and not _is_log_concave(system, layout, gaussian.moments):
        return _find_rivals(system, layout, method, rule, status, gaussian)
    sites, origin = gaussian.sites, gaussian.record.origin
    return status, rule, Rivals(sites, sites, np.empty(0, np.int64), origin, np.empty(0))


@entry
def enter_rivals(
    system: System,
    layout: Layout,
    method: Method,
    rivals: Rivals,
    chosen: Mask,
    gaussian: GaussianModel,
) -> tuple[int, Matrix]:
    """Fill a new model with the highest mode, but for the chosen rivals' stretches."""
    _beside(system, rivals.highest, rivals.origin, gaussian)
    for s in range(system.offset.size):
        if rivals.owners[s] >= 0 and chosen[rivals.owners[s]]:
            _copy_sites(gaussian.sites, rivals.sites, s, s + 1)
    return _resettle(system, layout, method, gaussian)
