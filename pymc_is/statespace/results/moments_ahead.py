"""The signals some steps after each origin, by the `assumed_density_filter`.

No site here has seen data that lie after its origin. The filter starts from sites that are fitted
to the data up to the first origin, and takes in each later observation by matching moments. With a
Gaussian family that is exact. Otherwise it starts again from the data up to an origin when it may
have strayed: if its own estimate says so, if an observation could be an outlier or a shift, and
whenever the data have doubled, since a constant state never forgets an early error.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.errors import warn
from pymc_is.core.term import Problem
from pymc_is.native.kernels.linking import Matrix, Vector, entry, part
from pymc_is.native.kernels.rows import empty_rows
from pymc_is.native.kernels.symbols import call_row
from pymc_is.observations.sites import CURVATURE, slope_at
from pymc_is.observations.tilted import tilted_moments
from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.estimators.several_states.likelihood import log_likelihood
from pymc_is.statespace.gaussian.arrays import Layout, System, length_of
from pymc_is.statespace.gaussian.diffuse import identify
from pymc_is.statespace.results.assumed_density_filter import (
    Filtered,
    Joint,
    Signal,
    advance,
    errors_of,
    first_joints,
    keep_states,
    new_filtered,
    noise_of,
    signal_of,
    take_in,
    without_diffuse,
)
from pymc_is.statespace.results.cells import Cells
from pymc_is.statespace.results.increments import modes_of, up_to
from pymc_is.statespace.results.signal_laws import SignalLaws
from pymc_is.statespace.sites.fixed_point import IMPOSSIBLE, MATCHED, UNSETTLED

# The filter starts again if that would move a predicted probability by this much.
_STRAYED = 0.005
# How many of the latest sites its estimate of that follows.
_LAGS = 64
# A prediction this many times as wide as the signal's noise owes its width to a flat start.
_VAGUE = 1e4
# A density's peak is sought on this many points, each time in a narrower window.
_PROBES, _ZOOMS = 17, 16


class _Run(NamedTuple):
    """What one run of the filter does."""

    is_gaussian: bool  # whether every site is given, and not only those up to the first origin
    first: int  # origin
    stop: int  # the origin after the last
    steps: int
    widest: float  # the largest sd of a prediction whose moments can be matched


class MomentsAhead:
    """The Gaussian laws of the signals ahead, in each of at most two modes.

    Those of the states at the origins are there if it is to ``keep`` them.
    """

    def __init__(
        self,
        model: tuple[System, Layout],
        origins: range,
        steps: int,
        *,
        is_gaussian: bool,
        keep: bool,
    ) -> None:
        (system, layout), self._first = model, origins.start
        #: The normal score out to which a forecast's density holds. No Gaussian law has any skew.
        self.trusted = np.inf if is_gaussian else 3.0
        self._model, self._flat = model, identify(system, layout)
        self._origin, self._keep = Cells.of(layout.starts, origins, steps).origin, keep
        sizes = self._origin.size, len(origins) * keep, system.start.size
        self._modes, self._chance = [new_filtered(*sizes) for _ in range(2)], np.ones(len(origins))
        first, unsettled = origins.start, list[Problem]()
        while first < origins.stop:
            seen = origins.stop if is_gaussian else first + 1
            fitted = Approximation(
                *_identified(*up_to(system, layout, layout.starts[seen] - 1)), MATCHED
            )
            if fitted.status == IMPOSSIBLE or (is_gaussian and not fitted.exists):
                raise ValueError(f"the parameters cannot be used: {fitted.problems[0].advice}")
            if fitted.status >= UNSETTLED and not is_gaussian:
                first, unsettled = first + 1, [*unsettled, fitted.problems[0]]
                continue
            (self._chance[first - origins.start], highest), *rivals = modes_of(fitted)
            run = _Run(is_gaussian, first, first + 1, steps, _VAGUE * noise_of(fitted))
            for _, rival in rivals:
                self._fill(self._modes[1], rival, run)
            # Only new sites can tell how the next observation changes a second mode's chance.
            is_split = bool(rivals) and _STRAYED < rivals[0][0] < 1 - _STRAYED
            stop = first + 1 if is_split else min(2 * seen, origins.stop)
            first = self._fill(self._modes[0], highest, run._replace(stop=stop))
        if unsettled:
            warn(f"{len(unsettled):,} origin(s) have no forecast: {unsettled[0].advice}")

    def laws(self, origins: range) -> tuple[SignalLaws, NDArray]:
        """Return the law of each of some origins' `Cells`, and its error: NaN if it is diffuse."""
        own = slice(*np.searchsorted(self._origin, [origins.start, origins.stop]))
        chance, highest = self._chance[self._origin[own] - self._first], self._modes[0]
        means, sds = np.array([(x.mean[own], x.sd[own]) for x in self._modes]).swapaxes(0, 1)
        mixtures = {
            int(k): np.array([[chance[k], 1 - chance[k]], means[:, k], sds[:, k]])
            for k in np.flatnonzero(np.isfinite(means.sum(axis=0)))
        }
        return SignalLaws.gaussian(means[0], sds[0], mixtures), highest.error[own]

    def states(self, origin: int, normals: NDArray, rng: np.random.Generator) -> NDArray:
        """Turn standard normals (draws, state) into the states at an origin, or NaN if diffuse."""
        k, states = origin - self._first, np.empty(normals.shape)
        is_highest = rng.random(len(normals)) < self._chance[k]
        for mode, own in zip(self._modes, (is_highest, ~is_highest), strict=True):
            variances, vectors = np.linalg.eigh(np.nan_to_num(mode.state_covariance[k]))
            states[own] = mode.state_mean[k] + normals[own] * np.sqrt(abs(variances)) @ vectors.T
        return states

    def log_likelihood(self, system: System, layout: Layout) -> float:
        """Return that of the data up to some time, but for a constant if a flat state is unseen."""
        return log_likelihood(*_identified(system, layout), False, False)[0]

    def _fill(self, mode: Filtered, fitted: Approximation, run: _Run) -> int:
        """Run the filter from some sites, and return the origin at which it stopped."""
        (system, layout), noise, outs = self._model, noise_of(fitted), []
        # The flat directions that are still unseen get columns of their own, clear of rounding.
        effects = self._flat.effects[[s for s in self._flat.sites if s < fitted.count]]
        flat = noise * self._flat.directions @ np.linalg.qr(effects.T, "complete")[0]
        first, last = np.searchsorted(self._origin, [run.first, run.stop])
        given = system, layout, fitted.gaussian.sites, fitted.mean
        for joint in first_joints(system, layout, flat, 0 if run.is_gaussian else _LAGS):
            if not run.is_gaussian:
                information, score = _take_in_sites(*given, run.first, joint)
                whitener = np.linalg.inv(np.linalg.cholesky(information))
                joint.factor[:] = joint.factor @ whitener.T
                joint.mean[:] += joint.factor @ (whitener @ score)
            times = (run.stop - run.first) * self._keep
            outs.append(new_filtered(last - first, times, system.start.size))
            run = run._replace(stop=_filter(*given, run, joint, outs[-1]))
        cells, times = np.searchsorted(self._origin, run.stop) - first, run.stop - run.first
        sizes, starts = [cells] * 4 + [times] * 2, [first] * 4 + [run.first - self._first] * 2
        outs = [Filtered._make(x[:n] for x, n in zip(out, sizes, strict=True)) for out in outs]
        for whole, own, start in zip(mode, without_diffuse(outs, flat, noise), starts, strict=True):
            whole[start : start + len(own)] = own
        return run.stop


def _identified(system: System, layout: Layout) -> tuple[System, Layout]:
    """Return the model without the flat directions that no observation has seen."""
    found, is_proper = identify(system, layout), layout.precision > 0
    if len(found.sites) == found.directions.shape[1]:
        return system, layout
    # The basis does not depend on `identify`'s scales, which change with the length of the data.
    scales = np.linalg.norm(found.directions, axis=0) / np.linalg.norm(found.loadings, axis=0)
    seen = found.loadings @ np.linalg.qr((found.effects[found.sites] / scales).T)[0]
    precision = np.r_[np.zeros(len(found.sites)), layout.precision[is_proper]]
    spread = np.hstack([seen, system.spread[:, is_proper]]).copy()
    return system._replace(spread=spread), layout._replace(precision=precision)


@part
def _guess(value_row: int, parameters: Vector, mean: float, sd: float) -> tuple[float, float]:
    """Return a rough mean and sd of a prediction times a density, from that density's peak."""
    work, centre, step = empty_rows(1, _PROBES), mean, 2 * sd
    for _ in range(_ZOOMS):
        for k in range(_PROBES):
            work[0, k] = centre + step * (k - _PROBES // 2)
        call_row(value_row, work, parameters, work, _PROBES)
        best = _PROBES // 2
        for k in range(1, _PROBES - 1):
            best = k if work[0, k] > work[0, best] else best
        centre, fall = centre + step * (best - _PROBES // 2), work[0, best] - work[0, best - 1]
        bend = fall + work[0, best] - work[0, best + 1]
        if abs(bend) < 1.0:
            c = max(bend, 0.0) / step**2
            ratio, slope = 1 / (1 + c * sd * sd), (fall - bend / 2) / step
            return mean + sd * sd * ratio * (slope + c * (centre - mean)), sd * math.sqrt(ratio)
        step /= _PROBES // 2 - 1
    return mean, sd


@part
def _match(system: System, layout: Layout, s: int, signal: Signal, joint: Joint) -> bool:
    """Take in an observation by its moments. Tell whether it narrowed the signal, as most do."""
    mean, sd, parameters = signal.mean, signal.sd, system.parameters[:, s].copy()
    guess = _guess(layout.value_row, parameters, mean, sd)
    _, matched, spread = tilted_moments(layout.value_row, parameters, (mean, sd), guess)
    ratio = (spread / sd) ** 2
    take_in(joint, s, signal, (1 / ratio - 1) / sd**2, ratio, (matched - mean) / sd**2)
    return 0 < ratio < 1 + 1e-6


@part
def _read_ahead(
    system: System, layout: Layout, origin: int, steps: int, joint: Joint, out: Filtered, cell: int
) -> tuple[int, bool]:
    """Record the signals after an origin. Return the next cell, and whether they may be kept."""
    ahead = Joint(joint.mean.copy(), joint.factor.copy(), joint.covariance.copy(), joint.lags)
    is_sound = True
    for t in range(origin + 1, min(origin + 1 + steps, length_of(layout))):
        advance(system, layout, t - 1, ahead)
        for s in range(layout.starts[t], layout.starts[t + 1]):
            signal = signal_of(system, layout, s, ahead)
            out.mean[cell], out.sd[cell] = signal.mean, signal.sd
            out.error[cell], removable = errors_of(system, layout, ahead, signal)
            cell, is_sound = cell + 1, is_sound and removable < _STRAYED
    return cell, is_sound


@part
def _site_step(
    sites: Matrix, s: int, centre: float, mean: float, variance: float
) -> tuple[float, float, float]:
    """Return the last arguments of `take_in`, for a given site and its predicted signal."""
    c = sites[CURVATURE, s]
    ratio = 1 / (1 + c * variance)
    return c, ratio, ratio * (slope_at(sites, s, centre) + c * (centre - mean))


@entry
def _take_in_sites(
    system: System, layout: Layout, sites: Matrix, centres: Vector, origin: int, joint: Joint
) -> tuple[Matrix, Vector]:
    """Take in the sites up to an origin given u, and return u's information and score.

    An outlier's site has a negative curvature, which a vague u could not take in by itself.
    """
    (rows, q), m, lags = joint.factor.shape, system.start.size, joint.lags.shape[1]
    information, score, none = np.zeros((q, q)), np.zeros(q), np.zeros(q)
    for j in range(q):
        information[j, j] = 1.0
    for t in range(origin + 1):
        if t:
            advance(system, layout, t - 1, joint)
        for s in range(layout.starts[t], layout.starts[t + 1]):
            if not layout.observed[s]:
                continue
            mean, _, gain, effect, f, _ = signal_of(system, layout, s, joint)
            c, ratio, pull = _site_step(sites, s, centres[s], mean, f)
            take_in(joint, s, Signal(mean, math.sqrt(abs(f)), gain, none, f, 0.0), c, ratio, pull)
            for j in range(q):
                if lags:
                    joint.factor[m + s % lags, j] = effect[j]
                score[j] += pull * effect[j]
                for i in range(rows):
                    joint.factor[i, j] -= c * ratio * gain[i] * effect[j]
                for i in range(q):
                    information[i, j] += c * ratio * effect[i] * effect[j]
    return information, score


@entry
def _filter(
    system: System,
    layout: Layout,
    sites: Matrix,
    centres: Vector,
    run: _Run,
    joint: Joint,
    out: Filtered,
) -> int:
    """Fill ``out``, and return the first origin that is left. Only a run with lags stops early."""
    cell, is_sound = 0, True
    for t in range(0 if run.is_gaussian else run.first, run.stop):
        for s in range(layout.starts[t], layout.starts[t + 1]):
            if not layout.observed[s] or (t == run.first and not run.is_gaussian):
                continue
            signal = signal_of(system, layout, s, joint)
            if run.is_gaussian:
                c, ratio, pull = _site_step(sites, s, centres[s], signal.mean, signal.sd**2)
                take_in(joint, s, signal, c, ratio, pull)
            else:
                is_sound &= _match(system, layout, s, signal, joint) and signal.sd < run.widest
        if t >= run.first:
            cell, is_near = _read_ahead(system, layout, t, run.steps, joint, out, cell)
            if t > run.first and joint.lags.shape[1] and not (is_sound and is_near):
                return t
            keep_states(joint, out, t - run.first)
        advance(system, layout, t, joint)
    return run.stop
