"""One-step predictions of several states, by a filter that keeps each update's mean and variance.

This is assumed-density filtering (Maybeck 1982), which is exact for a Gaussian family. The state is

    mean + factor u + N(0, covariance),        u ~ N(0, I),

where ``factor`` carries the first state's vague part as a square root (Potter 1963). A flat
direction starts a hundred million times wider than the signal's noise, which costs eight digits
however nearly collinear the first observations are.

The filter replaces each observation's density by a Gaussian site. To find its own error it follows
the latest signals as further states, and asks how the next prediction would move if each had its
true density back. That is the first-order correction of Opper, Paquet and Winther (2009).
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.errors import warn
from pymc_is.native.kernels.linking import Matrix, Stack, Vector, entry, part
from pymc_is.observations.sites import CURVATURE, slope_at, spacing
from pymc_is.observations.tilted import tilted_cumulants, tilted_moments
from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.gaussian.arrays import Layout, Moments, System, at, by_time, length_of
from pymc_is.statespace.gaussian.diffuse import identify
from pymc_is.statespace.gaussian.kalman_variances import add_shocks

_FLAT = 1e8
_LARGEST_TYPICAL_ERROR = 0.05
# A prediction is vague if the first state's part of its variance is this many times a site's.
_VAGUE = 25.0
# When an update's moments are matched. Otherwise the smoother's site is used instead.
_NEVER, _UNLESS_VAGUE, _IF_BOUNDED = range(3)
# On the scale of a logit or a log, a prediction with a smaller sd counts as bounded.
_WIDEST = 15.0
# A site that hides this many times a signal's variance stands for data that set it no bound.
_UNBOUNDED = 1e3
# The error follows as many signals as this many quadratures in all allow, within these limits.
_QUADRATURES, _FEWEST_LAGS, _MOST_LAGS = 300_000, 48, 512
# The most that a unit change of each standardised cumulant moves a normal distribution function.
_REACH = (0.399, 0.121, 0.0665, 0.0229)
# Rows of `Joint.lags`: a signal's variance given u, and its site's slope, curvature and centre.
_VARIANCE, _SLOPE, _CURVATURE, _CENTRE, _SITE = range(5)


class Filtered(NamedTuple):
    """The filter's results. Whatever is still diffuse is NaN."""

    mean: Vector  # (sites,) of the predicted signal
    sd: Vector
    log_density: Vector  # of the observation, given those before it
    error: Vector  # the estimated largest error of the predicted signal's distribution function
    state_mean: Matrix  # (time, states) given the data up to that time, or no rows
    state_covariance: Stack  # (time, states, states)


class Signal(NamedTuple):
    """A predicted signal, and how it goes with the rows of a `Joint`."""

    mean: float
    sd: float
    gain: Vector  # each row's covariance with it, given u
    effect: Vector  # its row of the factor
    f: float  # its variance given u
    vague: float  # the rest of its variance


class Joint(NamedTuple):
    """The law of the states and of the latest signals, which are its further rows."""

    mean: Vector  # (states + lags,)
    factor: Matrix  # (states + lags, vague directions)
    covariance: Matrix  # (states + lags, states) given u
    lags: Matrix  # (5, lags), where a slot whose _SITE is negative is empty


def predict(approximation: Approximation, is_gaussian: bool, *, filtered: bool = False) -> Filtered:
    """Predict each site's signal from the observations before it.

    If ``filtered``, the signal's mean, sd and error are instead given all the data of its own time
    too, and the states' moments are kept.
    """
    count, layout = approximation.count, approximation.layout
    lags = 0 if is_gaussian else min(max(_QUADRATURES // count, _FEWEST_LAGS), _MOST_LAGS, count)
    kept = layout.starts.size - 1 if filtered else 0
    out = _run_twice(approximation, _NEVER if is_gaussian else _UNLESS_VAGUE, lags, kept)
    if is_gaussian or not layout.precision.size:
        return out
    # Moments matched under a vague start are right at once, but the smoother's sites age better.
    early = _run_twice(approximation, _IF_BOUNDED, lags, kept)
    is_better = ~(early.error >= out.error)
    for vector, other in zip(out[:4], early, strict=False):
        vector[is_better] = other[is_better]
    if kept:
        times = by_time(layout, ~is_better) == 0
        out.state_mean[times] = early.state_mean[times]
        out.state_covariance[times] = early.state_covariance[times]
    return out


def warn_if_rough(error: NDArray, what: str) -> None:
    """Warn if the filter's error is large at most times."""
    if np.sum(error > _LARGEST_TYPICAL_ERROR) > 0.5 * error.size:
        warn(
            f"the {what} are rough: the states' law is far from Gaussian, and a probability may "
            f"typically be off by {np.nanmedian(error):.2f}; see error"
        )


def _run_twice(approximation: Approximation, matching: int, lags: int, kept: int) -> Filtered:
    """Filter, and blank whatever is still diffuse or unbounded."""
    system, layout, gaussian = approximation.system, approximation.layout, approximation.gaussian
    noise, outs = noise_of(approximation), []
    flat = noise * identify(system, layout).directions
    for joint in first_joints(system, layout, flat, lags):
        outs.append(new_filtered(approximation.count, kept, system.start.size))
        _filter(system, layout, gaussian.sites, gaussian.moments, matching, joint, outs[-1])
    if kept:
        outs[0].state_mean[by_time(layout, np.isnan(outs[0].error)) > 0] = np.nan
    return without_diffuse(outs, flat, noise)


def noise_of(approximation: Approximation) -> float:
    """Return the scale of the signal, beside which a flat start must be wide."""
    moments = approximation.gaussian.moments
    return math.sqrt((moments.variance + moments.prior)[: approximation.count].max())


def new_filtered(sites: int, times: int, m: int) -> Filtered:
    """Return room for the results."""
    vectors = np.full((4, sites), np.nan)
    return Filtered._make([*vectors, np.full((times, m), np.nan), np.zeros((times, m, m))])


def first_joints(system: System, layout: Layout, flat: NDArray, lags: int) -> Iterator[Joint]:
    """Yield the first state's law. With ``flat`` directions, a narrower one follows as a check."""
    for width, rows in [(_FLAT, lags), (_FLAT / 10, 0)][: 1 + bool(flat.size)]:
        factor = np.hstack([width * flat, system.spread[:, layout.precision > 0]])
        first = system.start, factor, system.root @ system.root.T
        mean, factor, covariance = (
            np.concatenate([x, np.zeros((rows, *x.shape[1:]))]).copy() for x in first
        )
        yield Joint(mean, factor, covariance, np.full((5, rows), -1.0))


def without_diffuse(outs: Sequence[Filtered], flat: NDArray, noise: float) -> Filtered:
    """Return the first of the results from `first_joints`, less what changes with the width."""
    out, other = outs[0], outs[-1]
    is_unknown = np.isnan(out.error) | (out.sd > 1.01 * other.sd + 1e-6 * noise)
    for vector in out[:4]:
        vector[is_unknown] = np.nan
    if flat.size:
        wide, narrow = (np.einsum("tii->ti", x.state_covariance) for x in (out, other))
        is_diffuse = wide > 1.02 * narrow + 1e-12 * np.square(flat).sum(axis=1)
        out.state_mean[is_diffuse] = np.nan
        out.state_covariance[is_diffuse[:, None] | is_diffuse[:, :, None]] = np.nan
    return out


@part
def errors_of(system: System, layout: Layout, joint: Joint, signal: Signal) -> tuple[float, float]:
    """Return how far the true densities of the latest sites would move a predicted probability.

    The second figure is the part from the mean and variance, which fitting the sites again removes.
    Both are NaN if without the smoother's sites the signal would still be vague.

    A change in a site's n-th cumulant counts with the n-th power of its correlation.
    """
    m, total, (_, sd, gain, effect, _, _) = system.start.size, np.zeros(4), signal
    for k in range(joint.lags.shape[1]):
        mean, variance, shared = joint.mean[m + k], joint.lags[_VARIANCE, k], gain[m + k]
        for j in range(effect.size):
            variance += joint.factor[m + k, j] ** 2
            shared += joint.factor[m + k, j] * effect[j]
        own, c = spacing(mean, variance), joint.lags[_CURVATURE, k]
        correlation, left = shared / (own * sd), max(1 - c * own * own, 1e-6)
        if joint.lags[_SITE, k] < 0 or abs(correlation) < 1e-3:
            continue
        slope = joint.lags[_SLOPE, k] - c * (mean - joint.lags[_CENTRE, k])
        without = (mean - slope * own * own / left, own / math.sqrt(left))
        parameters = system.parameters[:, int(joint.lags[_SITE, k])].copy()
        _, shift, spread, third, fourth = tilted_cumulants(
            layout.value_row, parameters, without, (mean, own)
        )
        if spread * correlation**2 > _UNBOUNDED:
            return math.nan, math.nan
        total[0] += correlation * shift
        total[1] += correlation**2 * (spread - 1)
        total[2] += correlation**3 * third
        total[3] += correlation**4 * fourth
    removable = _REACH[0] * abs(total[0]) + _REACH[1] * abs(total[1])
    error = removable + _REACH[2] * abs(total[2]) + _REACH[3] * abs(total[3])
    return error if error < 1.0 else 1.0, removable


@part
def take_in(joint: Joint, s: int, signal: Signal, c: float, ratio: float, pull: float) -> None:
    """Multiply by a site s of curvature c, which scales the signal's variance by ``ratio``.

    Each row's mean moves by ``pull`` times its covariance with the signal, which joins the lags.
    """
    (mean, sd, gain, effect, f, _), m, lags = signal, joint.covariance.shape[1], joint.lags.shape[1]
    if lags:
        k = s % lags
        joint.mean[m + k], gain[m + k], joint.lags[_VARIANCE, k] = mean, f, f
        for j in range(effect.size):
            joint.factor[m + k, j] = effect[j]
        for j in range(m):
            joint.covariance[m + k, j] = gain[j]
        joint.lags[_SLOPE, k], joint.lags[_CURVATURE, k] = pull, c
        joint.lags[_CENTRE, k], joint.lags[_SITE, k] = mean + sd * sd * pull, s
    rate, root = c / (1 + c * f), math.sqrt((1 + c * f) * ratio)
    for i in range(gain.size):
        along = 0.0
        for j in range(effect.size):
            along += joint.factor[i, j] * effect[j]
        joint.mean[i] += (gain[i] + along) * pull
        step = root * rate * gain[i] + along * c * ratio / (1 + root)
        for j in range(effect.size):
            joint.factor[i, j] -= step * effect[j]
        for j in range(m):
            joint.covariance[i, j] -= rate * gain[i] * gain[j]
        if i >= m:
            joint.lags[_VARIANCE, i - m] -= rate * gain[i] ** 2


@part
def advance(system: System, layout: Layout, t: int, joint: Joint) -> None:
    """Carry the states from time t to the next."""
    (rows, m), q = joint.covariance.shape, joint.factor.shape[1]
    values = system.transition[at(t, system.transition)]
    # Each state's covariances, its row of the factor and its mean go through the transition alike.
    moved, covariance = np.zeros((m, rows + q + 1)), joint.covariance
    for k in range(layout.rows.size):
        i, source = layout.rows[k], layout.columns[k]
        for j in range(rows):
            moved[i, j] += values[k] * covariance[j, source]
        for j in range(q):
            moved[i, rows + j] += values[k] * joint.factor[source, j]
        moved[i, rows + q] += values[k] * joint.mean[source]
    for i in range(m):
        for j in range(rows):
            covariance[j, i] = moved[i, j] if j >= m else 0.0
        for j in range(q):
            joint.factor[i, j] = moved[i, rows + j]
        joint.mean[i] = moved[i, rows + q] + system.intercept[at(t, system.intercept), i]
    for k in range(layout.rows.size):
        for j in range(m):
            covariance[layout.rows[k], j] += values[k] * moved[j, layout.columns[k]]
    add_shocks(covariance, layout.noise_rows, layout.noise_starts, system.noise, t)
    for i in range(m):
        for j in range(i):
            covariance[i, j] = covariance[j, i]


@part
def signal_of(system: System, layout: Layout, s: int, joint: Joint) -> Signal:
    """Return site s's signal."""
    design, rows = system.design[at(s, system.design)], len(joint.covariance)
    gain, effect = np.zeros(rows), np.zeros(joint.factor.shape[1])
    mean, f, vague = system.offset[s], 0.0, 0.0
    for k, state in enumerate(layout.loaded):
        mean += design[k] * joint.mean[state]
        for i in range(rows):
            gain[i] += design[k] * joint.covariance[i, state]
        for j in range(effect.size):
            effect[j] += design[k] * joint.factor[state, j]
    for k, state in enumerate(layout.loaded):
        f += design[k] * gain[state]
    for j in range(effect.size):
        vague += effect[j] ** 2
    return Signal(mean, spacing(mean, f + vague), gain, effect, f, vague)


@part
def _read_signal(system: System, layout: Layout, s: int, joint: Joint, out: Filtered) -> Signal:
    """Record site s's signal, and return it."""
    signal = signal_of(system, layout, s, joint)
    out.mean[s], out.sd[s] = signal.mean, signal.sd
    out.error[s] = errors_of(system, layout, joint, signal)[0]
    return signal


@part
def keep_states(joint: Joint, out: Filtered, row: int) -> None:
    """Record the states' moments, if there is room for any."""
    m = joint.covariance.shape[1]
    for i in range(m if len(out.state_mean) else 0):
        out.state_mean[row, i] = joint.mean[i]
        for j in range(m):
            out.state_covariance[row, i, j] = joint.covariance[i, j]
            for k in range(joint.factor.shape[1]):
                out.state_covariance[row, i, j] += joint.factor[i, k] * joint.factor[j, k]


@part
def _observe(
    system: System,
    layout: Layout,
    s: int,
    smoothed: tuple[float, float, float],
    matching: int,
    joint: Joint,
    out: Filtered,
) -> None:
    """Predict site s and take it in. ``smoothed`` is the smoother's site: centre, slope, curvature.

    That site shows where the observation puts the signal. It also replaces the observation
    where the prediction is vague and a zero count, say, leaves no moments to match.
    """
    mean, sd, _, _, f, vague = signal = _read_signal(system, layout, s, joint, out)
    if not layout.observed[s]:
        return
    centre, slope, c = smoothed
    ratio = 1 / (1 + c * sd * sd)
    pull = ratio * (slope + c * (centre - mean))
    guess = (mean + sd * sd * pull, sd * math.sqrt(ratio))
    value_row, parameters = layout.value_row, system.parameters[:, s].copy()
    if matching == _NEVER:
        out.log_density[s] = tilted_cumulants(value_row, parameters, (mean, sd), guess)[0]
    else:
        out.log_density[s], matched, spread = tilted_moments(
            value_row, parameters, (mean, sd), guess
        )
        is_vague = c * vague > _VAGUE and vague > f
        is_bounded = matching == _IF_BOUNDED and (sd < _WIDEST or spread < 0.01 * sd)
        if spread > 0 and (is_bounded or not is_vague):
            pull, ratio = (matched - mean) / sd**2, (spread / sd) ** 2
            c = (1 / ratio - 1) / sd**2
    take_in(joint, s, signal, c, ratio, pull)


@entry
def _filter(
    system: System,
    layout: Layout,
    sites: Matrix,
    moments: Moments,
    matching: int,
    joint: Joint,
    out: Filtered,
) -> None:
    """Carry ``joint`` from the first state through every site and transition, filling ``out``."""
    starts = layout.starts
    for t in range(length_of(layout)):
        for s in range(starts[t], starts[t + 1]):
            centre, c = moments.mean[s], sites[CURVATURE, s]
            if matching != _NEVER:
                c = max(c, 1e-3 / spacing(centre, moments.variance[s]) ** 2)
            smoothed = (centre, slope_at(sites, s, centre), c)
            _observe(system, layout, s, smoothed, matching, joint, out)
        for s in range(starts[t], starts[t + 1] if len(out.state_mean) else 0):
            _read_signal(system, layout, s, joint, out)
        keep_states(joint, out, t)
        advance(system, layout, t, joint)
