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
# Rows of `_Joint.lags`: a signal's variance given u, and its site's slope, curvature and centre.
_VARIANCE, _SLOPE, _CURVATURE, _CENTRE, _SITE = range(5)


class Filtered(NamedTuple):
    """The filter's results. Whatever is still diffuse is NaN."""

    mean: Vector  # (sites,) of the predicted signal
    sd: Vector
    log_density: Vector  # of the observation, given those before it
    error: Vector  # the estimated largest error of the predicted signal's distribution function
    state_mean: Matrix  # (time, states) given the data up to that time, or no rows
    state_covariance: Stack  # (time, states, states)


class _Joint(NamedTuple):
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
    if np.mean(error > _LARGEST_TYPICAL_ERROR) > 0.5:
        warn(
            f"the {what} are rough: the states' law is far from Gaussian, and a probability may "
            f"typically be off by {np.nanmedian(error):.2f}; see error"
        )


def _run_twice(approximation: Approximation, matching: int, lags: int, kept: int) -> Filtered:
    """Filter, and blank whatever changes with the width that stands for a flat start."""
    system, layout, moments = (
        approximation.system,
        approximation.layout,
        approximation.gaussian.moments,
    )
    count, m = approximation.count, system.start.size
    noise = math.sqrt((moments.variance + moments.prior)[:count].max())
    flat, proper = noise * identify(system, layout).directions, layout.precision > 0

    def run(width: float, lags: int) -> Filtered:
        factor = np.hstack([width * flat, system.spread[:, proper]])
        first = system.start, factor, system.root @ system.root.T
        mean, factor, covariance = (
            np.concatenate([x, np.zeros((lags, *x.shape[1:]))]).copy() for x in first
        )
        joint = _Joint(mean, factor, covariance, np.full((5, lags), -1.0))
        out = Filtered._make(
            [*np.full((4, count), np.nan), np.empty((kept, m)), np.empty((kept, m, m))]
        )
        _filter(system, layout, approximation.gaussian.sites, moments, matching, joint, out)
        return out

    out = run(_FLAT, lags)
    is_unbounded = np.isnan(out.error)
    for vector in out[:3]:
        vector[is_unbounded] = np.nan
    if kept:
        out.state_mean[by_time(layout, is_unbounded) > 0] = np.nan
    if flat.size:
        other = run(_FLAT / 10, 0)
        is_unknown = out.sd > 1.01 * other.sd + 1e-6 * noise
        for vector in out[:4]:
            vector[is_unknown] = np.nan
        wide, narrow = (np.einsum("tii->ti", x.state_covariance) for x in (out, other))
        is_diffuse = wide > 1.02 * narrow + 1e-12 * np.square(flat).sum(axis=1)
        out.state_mean[is_diffuse] = np.nan
        out.state_covariance[is_diffuse[:, None] | is_diffuse[:, :, None]] = np.nan
    return out


@part
def _error(
    system: System, layout: Layout, joint: _Joint, gain: Vector, effect: Vector, sd: float
) -> float:
    """Return how far the true densities of the latest sites would move a predicted probability.

    It is NaN if without the smoother's sites the signal would still be vague.

    ``gain`` is each row's covariance with the predicted signal given u, and ``effect`` is its row
    of the factor. A change in a site's n-th cumulant counts with the n-th power of correlation.
    """
    m, total = system.start.size, np.zeros(4)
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
            return math.nan
        total[0] += correlation * shift
        total[1] += correlation**2 * (spread - 1)
        total[2] += correlation**3 * third
        total[3] += correlation**4 * fourth
    error = 0.0
    for n in range(4):
        error += _REACH[n] * abs(total[n])
    return error if error < 1.0 else 1.0


@part
def _update(
    joint: _Joint, gain: Vector, effect: Vector, f: float, c: float, ratio: float, pull: float
) -> None:
    """Multiply by a site of curvature c, which scales the signal's variance by ``ratio``.

    f is that variance given u, and each row's mean moves by ``pull`` times its covariance with it.
    """
    m, vague = joint.covariance.shape[1], 0.0
    for j in range(effect.size):
        vague += effect[j] ** 2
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
def _advance(system: System, layout: Layout, t: int, joint: _Joint) -> None:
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
def _read_signal(
    system: System, layout: Layout, s: int, joint: _Joint, out: Filtered
) -> tuple[Vector, Vector, float, float]:
    """Record site s's signal. Return its gain and effect, and the variance that each gives it."""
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
    sd = spacing(mean, f + vague)
    out.mean[s], out.sd[s], out.error[s] = mean, sd, _error(system, layout, joint, gain, effect, sd)
    return gain, effect, f, vague


@part
def _observe(
    system: System,
    layout: Layout,
    s: int,
    smoothed: tuple[float, float, float],
    matching: int,
    joint: _Joint,
    out: Filtered,
) -> None:
    """Predict site s and take it in. ``smoothed`` is the smoother's site: centre, slope, curvature.

    That site shows where the observation puts the signal. It also replaces the observation
    where the prediction is vague and a zero count, say, leaves no moments to match.
    """
    m, lags = system.start.size, joint.lags.shape[1]
    gain, effect, f, vague = _read_signal(system, layout, s, joint, out)
    mean, sd = out.mean[s], out.sd[s]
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
    if lags:
        k = s % lags
        joint.mean[m + k], gain[m + k], joint.lags[_VARIANCE, k] = mean, f, f
        for j in range(effect.size):
            joint.factor[m + k, j] = effect[j]
        for j in range(m):
            joint.covariance[m + k, j] = gain[j]
        joint.lags[_SLOPE, k], joint.lags[_CURVATURE, k] = pull, c
        joint.lags[_CENTRE, k], joint.lags[_SITE, k] = mean + sd * sd * pull, s
    _update(joint, gain, effect, f, c, ratio, pull)


@entry
def _filter(
    system: System,
    layout: Layout,
    sites: Matrix,
    moments: Moments,
    matching: int,
    joint: _Joint,
    out: Filtered,
) -> None:
    """Carry ``joint`` from the first state through every site and transition, filling ``out``."""
    m, starts = system.start.size, layout.starts
    for t in range(length_of(layout)):
        for s in range(starts[t], starts[t + 1]):
            centre, c = moments.mean[s], sites[CURVATURE, s]
            if matching != _NEVER:
                c = max(c, 1e-3 / spacing(centre, moments.variance[s]) ** 2)
            smoothed = (centre, slope_at(sites, s, centre), c)
            _observe(system, layout, s, smoothed, matching, joint, out)
        for s in range(starts[t], starts[t + 1] if len(out.state_mean) else 0):
            _read_signal(system, layout, s, joint, out)
        for i in range(m if len(out.state_mean) else 0):
            out.state_mean[t, i] = joint.mean[i]
            for j in range(m):
                out.state_covariance[t, i, j] = joint.covariance[i, j]
                for k in range(joint.factor.shape[1]):
                    out.state_covariance[t, i, j] += joint.factor[i, k] * joint.factor[j, k]
        _advance(system, layout, t, joint)
