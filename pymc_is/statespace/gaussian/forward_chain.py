"""The smoothed Gaussian model as a Markov chain, which can be simulated forward in time.

A backward information filter holds the later sites as exp(ω · x - x' Ω x / 2), a function of the
state x. Shocks are added to the state one at a time, and the first state is made of shocks too: ξ,
then δ. Given the state so far, a shock with loading R and prior precision τ (0 if flat) is

    N((R · ω - R' Ω x) / p, 1 / p),        p = τ + R' Ω R.

No matrix is factorised or inverted, so static states and negative curvatures need no special care.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.native.kernels.blocks import add_mix, add_outer, copy_rows, zero_square
from pymc_is.native.kernels.jit import borrowing, inline
from pymc_is.native.kernels.linking import Indices, Matrix, Vector, entry
from pymc_is.native.kernels.rows import add, assign, dot, fill, zero_rows
from pymc_is.statespace.gaussian.arrays import Layout, System, at, length_of
from pymc_is.statespace.gaussian.kalman_variances import symmetrise
from pymc_is.statespace.gaussian.transition import add_symmetric, advance, sandwich, transition_of


class ForwardChain(NamedTuple):
    """Each shock's distribution, in the order of `shocks_at`."""

    loadings: Matrix  # (distinct shocks, states) R
    pulls: Matrix  # (shocks, states) Ω R / p
    shifts: Vector  # (shocks,) R · ω / p
    sds: Vector  # (shocks,) 1 / √p, which is NaN if rounding has made p negative


class StateMoments(NamedTuple):
    """The smoothed Gaussian moments at each time."""

    mean: Matrix  # (time, states)
    variance: Matrix  # (time, states)
    with_signal: Matrix  # (sites, states) covariances
    component_variance: Matrix  # (sites, components)


@inline
def shocks_at(system: System, layout: Layout, t: int) -> tuple[int, int, int]:
    """Return the first shock that leads to time t's state, its loading's row, and their number."""
    first, each = system.start.size + layout.precision.size, layout.noise_starts.size - 1
    if t == 0:
        return 0, 0, first
    return first + (t - 1) * each, first + at(t - 1, system.noise) * each, each


@borrowing
def _times(out: Matrix, matrix: Matrix, x: Matrix, row: int) -> None:
    """Set ``out[0]`` to a symmetric matrix times x[row], which is often sparse."""
    fill(out, 0, 0.0)
    for i in range(len(matrix)):
        if x[row, i] != 0.0:
            add(out, 0, x[row, i], matrix, i)


@inline
def _loadings(system: System, layout: Layout) -> Matrix:
    (m, q), each = system.spread.shape, layout.noise_starts.size - 1
    loadings = zero_rows(m + q + len(system.noise) * each, m)
    for i in range(m):
        for k in range(m + q):
            loadings[k, i] = system.root[i, k] if k < m else system.spread[i, k - m]
    for t in range(len(system.noise)):
        for k in range(each):
            for e in range(layout.noise_starts[k], layout.noise_starts[k + 1]):
                loadings[m + q + t * each + k, layout.noise_rows[e]] = system.noise[t, e]
    return loadings


@entry
def new_forward_chain(
    system: System, layout: Layout, linear: Vector, curvature: Vector
) -> ForwardChain:
    """Run the filter on sites exp(linear u - curvature u² / 2), with u = signal - offset."""
    design, transition, loaded = system.design, system.transition, layout.loaded
    m, length, loadings = system.start.size, length_of(layout), _loadings(system, layout)
    size = shocks_at(system, layout, length)[0]
    pulls, shifts, sds = zero_rows(size, m), np.empty(size), np.empty(size)
    matrix, vector = zero_rows(m, m), zero_rows(1, m)
    work, half, backward = (
        zero_rows(1, m),
        zero_square(m),
        transition_of(system, layout, True, True),
    )
    for t in range(length - 1, -1, -1):
        for s in range(layout.starts[t], layout.starts[t + 1]):
            for k in range(loaded.size):
                z = design[at(s, design), k]
                vector[0, loaded[k]] += z * linear[s]
                for other in range(loaded.size):
                    both = z * design[at(s, design), other]
                    matrix[loaded[k], loaded[other]] += both * curvature[s]
        first, row, number = shocks_at(system, layout, t)
        for k in range(number - 1, -1, -1):
            _times(work, matrix, loadings, row + k)
            prior = layout.precision[k - m] if t == 0 and k >= m else 1.0
            variance = 1.0 / (prior + dot(work, 0, loadings, row + k))
            sds[first + k] = math.sqrt(variance)
            shifts[first + k] = variance * dot(vector, 0, loadings, row + k)
            assign(pulls, first + k, variance, work, 0)
            add(vector, 0, -shifts[first + k], work, 0)
            add_outer(matrix, 0, m, -1.0, work, 0, pulls, first + k)
        if t:
            now = at(t - 1, transition)
            assign(work, 0, 1.0, vector, 0)
            add_mix(work, 0, -1.0, system.intercept, at(t - 1, system.intercept), matrix, 0, m)
            fill(vector, 0, 0.0)
            for e in range(layout.rows.size):
                vector[0, layout.columns[e]] += transition[now, e] * work[0, layout.rows[e]]
            sandwich(matrix, backward, now, half)
            symmetrise(matrix, t)
    return ForwardChain(loadings, pulls, shifts, sds)


@borrowing
def add_shock(
    x: Matrix, pulls: Matrix, shock: int, loadings: Matrix, row: int, noise: Matrix
) -> None:
    """Add a shock to deviations x (states, width). ``noise[0]`` has its sd times normal numbers."""
    add_mix(noise, 0, -1.0, pulls, shock, x, 0, len(x))
    for i in range(len(x)):
        if loadings[row, i] != 0.0:
            add(x, i, loadings[row, i], noise, 0)


@entry
def walk(
    system: System,
    layout: Layout,
    chain: ForwardChain,
    times: tuple[int, int],
    normals: Matrix,
    x: Matrix,
    out: Matrix,
) -> None:
    """Carry deviations from the smoothed state, x (states, width), through a range of times.

    ``normals`` has a row for each of the range's shocks. ``out`` (times × states, width), if it has
    rows, gets each time's x.
    """
    origin = shocks_at(system, layout, times[0])[0]
    spare, noise = zero_rows(len(x), x.shape[1]), zero_rows(1, x.shape[1])
    forward = transition_of(system, layout, False, True)
    for t in range(times[0], times[1]):
        if t:
            advance(x, forward, t - 1, spare)
        first, row, number = shocks_at(system, layout, t)
        for k in range(number):
            assign(noise, 0, chain.sds[first + k], normals, first + k - origin)
            add_shock(x, chain.pulls, first + k, chain.loadings, row + k, noise)
        if len(out):
            copy_rows(out, (t - times[0]) * len(x), x, len(x))


@entry
def state_moments(
    system: System, layout: Layout, chain: ForwardChain, owners: Indices
) -> StateMoments:
    """Carry the state's moments forward. ``owners`` has each loaded state's component."""
    design, transition, loaded = system.design, system.transition, layout.loaded
    m, length, count = system.start.size, length_of(layout), system.offset.size
    means, variances = np.empty((length, m)), np.empty((length, m))
    with_signal, parts = np.zeros((count, m)), np.zeros((count, owners[-1] + 1))
    mean, covariance = zero_rows(1, m), zero_rows(m, m)
    work, half, forward = (
        zero_rows(1, m),
        zero_square(m),
        transition_of(system, layout, False, True),
    )
    for t in range(length):
        for i in range(m):
            mean[0, i] = system.intercept[at(t - 1, system.intercept), i] if t else system.start[i]
        if t:
            now = at(t - 1, transition)
            for e in range(layout.rows.size):
                mean[0, layout.rows[e]] += transition[now, e] * means[t - 1, layout.columns[e]]
            sandwich(covariance, forward, now, half)
            symmetrise(covariance, t)
        first, row, number = shocks_at(system, layout, t)
        for k in range(number):
            shock = first + k
            size = chain.shifts[shock] - dot(mean, 0, chain.pulls, shock)
            add(mean, 0, size, chain.loadings, row + k)
            _times(work, covariance, chain.pulls, shock)
            own = dot(work, 0, chain.pulls, shock) + chain.sds[shock] ** 2
            assign(work, 0, -1.0, work, 0)
            add(work, 0, 0.5 * own, chain.loadings, row + k)
            add_symmetric(covariance, work, 0, chain.loadings, row + k, 0, m)
        for i in range(m):
            means[t, i], variances[t, i] = mean[0, i], covariance[i, i]
        for s in range(layout.starts[t], layout.starts[t + 1]):
            for k in range(loaded.size):
                for i in range(m):
                    with_signal[s, i] += design[at(s, design), k] * covariance[loaded[k], i]
                for other in range(loaded.size):
                    if owners[k] == owners[other]:
                        both = design[at(s, design), k] * design[at(s, design), other]
                        parts[s, owners[k]] += both * covariance[loaded[k], loaded[other]]
    return StateMoments(means, variances, with_signal, parts)
