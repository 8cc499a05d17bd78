"""The Kalman smoother of a set of sites: the smoothed signal, and the likelihood g(y).

`kalman_variances` and `kalman_means` have the recursions for a given δ. The signal is linear in δ,
so the same recursions give its effect on each signal, its score and its information S. With a W for
which W' S W = I, the whitened effects add their squares to the smoothed variances.
"""

import math

import numpy as np

from pymc_is.native.kernels.blocks import add_outer, mix
from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Matrix, Vector, entry, part
from pymc_is.native.kernels.rows import (
    add,
    assign,
    clear,
    dot,
    empty_rows,
    fill,
    product,
    zero_rows,
)
from pymc_is.native.kernels.vecmath import log
from pymc_is.observations.sites import CENTRE, CURVATURE, SLOPE
from pymc_is.observations.whitening import whiten
from pymc_is.statespace.gaussian.arrays import Adjoints, GaussianModel, Layout, System, is_scalar
from pymc_is.statespace.gaussian.kalman_means import (
    RATE,
    SOURCE,
    Paths,
    smooth_paths,
    smooth_paths_pullback,
)
from pymc_is.statespace.gaussian.kalman_variances import (
    filter_variances,
    filter_variances_pullback,
    smooth_variances,
    smooth_variances_pullback,
)
from pymc_is.statespace.gaussian.scalar_kalman import smooth_scalar, smooth_scalar_pullback


@part
def _transform(paths: Matrix, matrix: Matrix, work: Matrix) -> None:
    for s in range(len(paths)):
        mix(work, 0, paths, s, matrix, 0, len(matrix))
        assign(paths, s, 1.0, work, 0)


@inline
def _mean_feedback(offset: Vector, sites: Matrix, shrink: Vector, rate: Vector) -> Matrix:
    feedback = empty_rows(2, offset.size)
    for s in range(offset.size):
        feedback[RATE, s] = rate[s]
        feedback[SOURCE, s] = shrink[s] * sites[SLOPE, s] + rate[s] * (sites[CENTRE, s] - offset[s])
    return feedback


@entry
def smooth_signal(system: System, layout: Layout, gaussian: GaussianModel, keep: bool) -> bool:
    """Fill the moments, and the records if ``keep``. Return False if the model is improper."""
    if not smooth_mean(system, layout, gaussian, keep):
        return False
    finish_smoothing(system, layout, gaussian, keep)
    return True


@part
def finish_smoothing(system: System, layout: Layout, gaussian: GaussianModel, keep: bool) -> None:
    """Do what `smooth_mean` leaves out."""
    if not is_scalar(system):
        smooth_variances(system, layout, gaussian.moments, gaussian.record.matrices, keep)


@part
def smooth_mean(system: System, layout: Layout, gaussian: GaussianModel, keep: bool) -> bool:
    """Do `smooth_signal`, but leave out what the later sites take off each variance, given δ."""
    sites, _, moments, record = gaussian
    if is_scalar(system):
        return smooth_scalar(system, layout, sites, moments, record.matrices)
    if not filter_variances(system, layout, sites, moments, record.matrices, keep):
        return False
    spread, paths, state, whitener = system.spread, moments.paths, record.first, record.whitener
    m, q = spread.shape
    clear(state)
    for i in range(m):
        state[i, 0] = system.start[i]
        for k in range(q):
            state[i, 0] += spread[i, k] * record.origin[k]
            state[i, 1 + k] = spread[i, k]
    feedback = _mean_feedback(system.offset, sites, moments.shrink, moments.rate)
    work = zero_rows(1 + q, 1 + q)
    vectors = record.vectors if keep else record.vectors[:0]
    smooth_paths(system, layout, moments, Paths(feedback, work[:0], state, paths, vectors))
    # The last cumulant holds the score of δ in its first column, and then its information.
    score = np.zeros(q)
    for k in range(q):
        for i in range(m):
            add(work, 1 + k, -spread[i, k], state, i)
        score[k] = -work[1 + k, 0] - layout.precision[k] * record.origin[k]
        work[1 + k, 0] = 0.0
        work[1 + k, 1 + k] += layout.precision[k]
    if not whiten(work, 1, 1 + q, whitener):
        return False
    whitener[0, 0] = 1.0
    for k in range(q):
        record.score[k] = 0.0
        for i in range(k + 1):
            record.score[k] += whitener[1 + i, 1 + k] * score[i]
        for i in range(k + 1):
            whitener[1 + i, 0] += whitener[1 + i, 1 + k] * record.score[k]
    _transform(paths, whitener, work)
    fill(work, 0, 1.0)
    work[0, 0], squares = 0.0, empty_rows(1, 1 + q)
    for s in range(system.offset.size):
        moments.error[s] += system.offset[s] - sites[CENTRE, s]
        moments.mean[s] = system.offset[s] + paths[s, 0]
        product(squares, 0, paths, s, paths, s)
        moments.variance[s] = moments.shrink[s] * moments.prior[s] + dot(squares, 0, work, 0)
    return True


@part
def smooth_signal_pullback(
    system: System,
    layout: Layout,
    gaussian: GaussianModel,
    normaliser_bar: float,
    adjoints: Adjoints,
) -> None:
    """Reverse `log_normaliser`, whose derivative is given, and `smooth_signal`."""
    (sites, _, moments, record), (bars, site_bars, gradient) = gaussian, adjoints
    count = system.offset.size
    if normaliser_bar != 0.0:
        for s in range(count):
            b, c, e, f = sites[SLOPE, s], sites[CURVATURE, s], moments.error[s], moments.prior[s]
            iota = moments.shrink[s]
            bars.shrink[s] += 0.5 * normaliser_bar * (1 / iota + e * (2 * b - c * e) + f * b * b)
            bars.error[s] += normaliser_bar * iota * (b - c * e)
            bars.prior[s] += 0.5 * normaliser_bar * iota * b * b
            site_bars[SLOPE, s] += normaliser_bar * iota * (e + f * b)
            site_bars[CURVATURE, s] -= 0.5 * normaliser_bar * iota * e * e
    if is_scalar(system):
        smooth_scalar_pullback(
            system, layout, sites, moments, record.matrices, bars, site_bars, gradient
        )
        return
    spread, paths, whitener, score = system.spread, moments.paths, record.whitener, record.score
    m, q = spread.shape
    cross, work = zero_rows(1 + q, 1 + q), zero_rows(1 + q, 1 + q)
    for s in range(count):
        gradient.offset[s] += bars.mean[s] + bars.error[s]
        add(bars.paths, s, 2 * bars.variance[s], paths, s)
        bars.paths[s, 0] = bars.mean[s]
        add_outer(cross, 0, 1 + q, 1.0, paths, s, bars.paths, s)
    # Row k of `middle` becomes the derivative by δ's score and by minus its information.
    middle, transposed = zero_rows(1 + q, 1 + q), zero_rows(1 + q, 1 + q)
    transposed[0, 0] = 1.0
    for k in range(1, 1 + q):
        transposed[0, k] = whitener[k, 0]
        middle[k, 0] = cross[k, 0] + normaliser_bar * score[k - 1]
        for i in range(1, k + 1):
            transposed[k, i] = whitener[i, k]
            both = cross[i, k] + cross[i, 0] * score[k - 1] + score[i - 1] * middle[k, 0]
            middle[i, k] = middle[k, i] = 0.5 * (both + normaliser_bar * (i == k))
    _transform(bars.paths, transposed, work)
    for k in range(1, 1 + q):
        transposed[0, k] = 0.0
    _transform(middle, transposed, work)
    state_bar = zero_rows(m, 1 + q)
    for k in range(q):
        fill(work, 0, 0.0)
        for i in range(1 + k, 1 + q):
            add(work, 0, whitener[1 + k, i], middle, i)
        for i in range(m):
            add(state_bar, i, spread[i, k], work, 0)
            gradient.spread[i, k] += dot(work, 0, record.first, i)
    feedback = _mean_feedback(system.offset, sites, moments.shrink, moments.rate)
    backward = Paths(feedback, work[:0], state_bar, bars.paths, record.vectors)
    feedback_bar = smooth_paths_pullback(system, layout, moments, backward, bars, gradient)
    for i in range(m):
        gradient.start[i] += state_bar[i, 0]
        for k in range(q):
            gradient.spread[i, k] += state_bar[i, 0] * record.origin[k] + state_bar[i, 1 + k]
    for s in range(count):
        source_bar = feedback_bar[SOURCE, s]
        bars.rate[s] += feedback_bar[RATE, s] + source_bar * (sites[CENTRE, s] - system.offset[s])
        bars.shrink[s] += source_bar * sites[SLOPE, s]
        site_bars[SLOPE, s] += source_bar * moments.shrink[s]
        gradient.offset[s] -= source_bar * moments.rate[s]
    if bars.variance.any() or bars.pull.any():
        smooth_variances_pullback(system, layout, moments, record.matrices, bars, gradient)
    filter_variances_pullback(system, layout, moments, record.matrices, bars, site_bars, gradient)


@entry
def log_normaliser(layout: Layout, gaussian: GaussianModel) -> float:
    """Return log g(y): the log of the sites' product, integrated over the states.

    This is the prediction error decomposition. A site with slope b and curvature c adds

        (log ι + ι (2 b e - c e² + f b²)) / 2,

    and the integral over δ adds half its whitened score's square, and log det W.
    """
    sites, _, moments, record = gaussian
    total = 0.0
    for s in range(layout.observed.size):
        b, c, e, iota = sites[SLOPE, s], sites[CURVATURE, s], moments.error[s], moments.shrink[s]
        total += log(iota) + iota * (e * (2 * b - c * e) + moments.prior[s] * b * b)
    for k in range(layout.precision.size):
        total += record.score[k] ** 2 + 2 * math.log(record.whitener[1 + k, 1 + k])
        total += math.log(2 * math.pi) if layout.precision[k] == 0 else -(record.origin[k] ** 2)
    return 0.5 * total
