"""Sums of the transition density between one step's nodes j and the next step's nodes k.

    predicted[k] = Σ_j mass[j] N[j, k],        N[j, k] = exp(-z² / 2) / s[j],
    pair[j, k] = posterior[k] mass[j] N[j, k] / predicted[k],        z = (u[k] - m[j]) / s[j]

The pairs are the posterior of two neighbouring states. Eight sources are done at a time. Each sum
has a banded form, which leaves out terms far below the largest mass and gets the Gaussian from a
recurrence, and a form in logarithms that is slower but holds at any depth.
"""

import math
from typing import Any

import numpy as np

from pymc_is.native.kernels.jit import borrowing, inline
from pymc_is.native.kernels.linking import Matrix, part
from pymc_is.native.kernels.rows import WIDTH
from pymc_is.native.kernels.vecmath import log
from pymc_is.native.kernels.vectors import (
    choose,
    exponential,
    larger,
    largest,
    load,
    logarithm,
    magnitude,
    repeated,
    root_of_size,
    store,
    total,
)
from pymc_is.statespace.estimators.grid.arrays import LOG_MASS, MEAN, NOTHING, PREDICTED, SD, Span

#: A Gaussian is widened to this many spacings, so that it cannot fall between nodes.
LEAST_SD = 0.75
#: Rows of the pairs' sums over k, for each source: of 1, of z / s, and of (z² - 1) / 2s². The last
#: two are the log-likelihood's derivatives by m and by s².
MASS, BY_MEAN, BY_VARIANCE = range(3)
# The recurrence would underflow further than this many sds from a mean.
_FURTHEST = 30.0
# A sum in logarithms leaves out terms this far below its largest. It finds them by bounds, for this
# many targets at a time.
_NEGLIGIBLE, _BLOCK = 40.0, 16


@inline
def _sources(table: Matrix, j: int, span: Span) -> tuple[Any, Any, Any]:
    """Return eight sources' log masses, means and sds."""
    sd = larger(load(table, SD, j), LEAST_SD * span.spacing)
    return load(table, LOG_MASS, j), load(table, MEAN, j), sd


@inline
def _band(log_mass: Any, mean: Any, sd: Any, span: Span, depth: float) -> tuple:
    """Return the targets that eight sources reach, z at the first, and its step between targets."""
    height, inverse = log_mass + depth, 1.0 / sd
    reach = sd * root_of_size(2.0 * height)
    low = -largest(choose(height, reach - mean, -math.inf))
    high = largest(choose(height, mean + reach, -math.inf))
    first = math.ceil(min(max((low - span.low) / span.spacing - 1e-6, 0.0), span.size))
    last = math.floor(max(min((high - span.low) / span.spacing + 1e-6, span.size - 1), -1.0)) + 1
    z = choose(height, (span.low + first * span.spacing - mean) * inverse, 0.0)
    step = choose(height, span.spacing * inverse, 0.0)
    is_near = largest(larger(magnitude(z), z + (last - first) * step)) < _FURTHEST
    return first, last, z, step, inverse, is_near


@inline
def _recurrence(log_mass: Any, z: Any, step: Any, inverse: Any) -> tuple[Any, Any, Any]:
    """Return a term, its ratio to the next target's, and the constant ratio of those ratios."""
    term = exponential(log_mass - 0.5 * z * z) * inverse
    return term, exponential(step * (-0.5 * step - z)), exponential(-1.0 * step * step)


@part
def predict_banded(table: Matrix, span: Span, depth: float, sums: Matrix, out: Matrix) -> None:
    """Fill the `PREDICTED` row. ``sums`` is (targets, 8) of scratch."""
    for k in range(span.size):
        store(sums, k, 0, 0.0)
    for j in range(span.first, span.last, WIDTH):
        log_mass, mean, sd = _sources(table, j, span)
        first, last, z, step, inverse, is_near = _band(log_mass, mean, sd, span, depth)
        log_mass = choose(log_mass + depth, log_mass, NOTHING)
        if is_near:
            term, ratio, change = _recurrence(log_mass, z, step, inverse)
            for k in range(first, last):
                store(sums, k, 0, load(sums, k, 0) + term)
                term, ratio = term * ratio, ratio * change
        else:
            for k in range(first, last):
                store(sums, k, 0, load(sums, k, 0) + exponential(log_mass - 0.5 * z * z) * inverse)
                z += step
    for k in range(span.size):
        out[PREDICTED, k] = total(load(sums, k, 0))
    for k in range(0, span.size, WIDTH):
        store(out, PREDICTED, k, larger(logarithm(load(out, PREDICTED, k)), NOTHING))


@part
def pair_banded(table: Matrix, span: Span, depth: float, ratios: Matrix, out: Matrix) -> None:
    """Fill the pairs' three sums, given posterior / predicted in ``ratios[0]``."""
    for j in range(span.first, span.last, WIDTH):
        log_mass, mean, sd = _sources(table, j, span)
        first, last, z, step, inverse, is_near = _band(log_mass, mean, sd, span, depth)
        log_mass = choose(log_mass + depth, log_mass, NOTHING)
        term, ratio, change = _recurrence(log_mass, z, step, inverse)
        mass = first_moment = second_moment = repeated(0.0)
        for k in range(first, last):
            if not is_near:
                term = exponential(log_mass - 0.5 * z * z) * inverse
            pair = term * ratios[0, k]
            mass, first_moment = mass + pair, first_moment + pair * z
            second_moment += pair * z * z
            term, ratio, z = term * ratio, ratio * change, z + step
        _keep(out, j - span.first, (mass, first_moment, second_moment), inverse)


@inline
def _keep(out: Matrix, j: int, moments: tuple[Any, Any, Any], inverse: Any) -> None:
    store(out, MASS, j, moments[0])
    store(out, BY_MEAN, j, moments[1] * inverse)
    store(out, BY_VARIANCE, j, 0.5 * (moments[2] - moments[0]) * inverse * inverse)


@part
def gaussians(table: Matrix, span: Span, out: Matrix) -> None:
    """Fill (3, sources) with each source's log of mass / s, its mean and its 1 / s."""
    for j in range(span.first, span.last, WIDTH):
        log_mass, mean, sd = _sources(table, j, span)
        store(out, 0, j - span.first, log_mass - logarithm(sd))
        store(out, 1, j - span.first, mean)
        store(out, 2, j - span.first, 1.0 / sd)


@inline
def log_terms(sources: Matrix, j: int, place: float) -> Any:
    """Return the log of eight `gaussians` at a place."""
    z = (place - load(sources, 1, j)) * load(sources, 2, j)
    return load(sources, 0, j) - 0.5 * z * z


@borrowing
def top_term(sources: Matrix, first: int, last: int, place: float) -> float:
    """Return the largest of some `log_terms`."""
    tops = repeated(NOTHING)
    for j in range(first, last, WIDTH):
        tops = larger(log_terms(sources, j, place), tops)
    return largest(tops)


@borrowing
def log_sum(sources: Matrix, first: int, last: int, place: float) -> float:
    """Return the log of the sum of some `gaussians` at a place."""
    top, mass = top_term(sources, first, last, place), repeated(0.0)
    for j in range(first, last, WIDTH):
        terms = larger(log_terms(sources, j, place) - top, NOTHING)
        if largest(terms) > -_NEGLIGIBLE:
            mass += exponential(terms)
    return top + log(total(mass)) if top > NOTHING else NOTHING


@inline
def _nearest(mean: Any, inverse: Any, low: float, high: float) -> Any:
    """Return the least |z| of eight Gaussians over a range of places."""
    return larger(larger(low - mean, mean - high), 0.0) * inverse


@borrowing
def _sources_for(sources: Matrix, count: int, low: float, high: float) -> tuple[int, int]:
    """Return the run of `gaussians` outside which none matters anywhere in a range of places."""
    floors, first, last = repeated(NOTHING), count, 0
    for j in range(0, count, WIDTH):
        mean = load(sources, 1, j)
        z = larger(high - mean, mean - low) * load(sources, 2, j)
        floors = larger(load(sources, 0, j) - 0.5 * z * z, floors)
    floor = largest(floors)
    floor -= _NEGLIGIBLE + 1e-12 * abs(floor)
    for j in range(0, count, WIDTH):
        z = _nearest(load(sources, 1, j), load(sources, 2, j), low, high)
        if largest(larger(load(sources, 0, j) - 0.5 * z * z, NOTHING)) >= floor:
            first, last = min(first, j), j + WIDTH
    return first, last


@part
def predict_in_logs(table: Matrix, span: Span, sources: Matrix, out: Matrix) -> None:
    """Fill the `PREDICTED` row. ``sources`` is (3, sources) of scratch."""
    gaussians(table, span, sources)
    for block in range(0, span.size, _BLOCK):
        low, size = span.low + block * span.spacing, min(_BLOCK, span.size - block)
        high = low + (size - 1) * span.spacing
        first, last = _sources_for(sources, span.last - span.first, low, high)
        for k in range(block, block + size):
            out[PREDICTED, k] = log_sum(sources, first, last, span.low + k * span.spacing)


@part
def pair_in_logs(table: Matrix, span: Span, depth: float, log_ratios: Matrix, out: Matrix) -> None:
    """Fill the pairs' three sums, given log(posterior / predicted) in ``log_ratios[0]``."""
    tops = np.full((span.size - 1) // _BLOCK + 1, NOTHING)
    for k in range(span.size):
        tops[k // _BLOCK] = max(tops[k // _BLOCK], log_ratios[0, k])
    for j in range(span.first, span.last, WIDTH):
        log_mass, mean, sd = _sources(table, j, span)
        level, inverse = log_mass - logarithm(sd), 1.0 / sd
        mass = first_moment = second_moment = repeated(0.0)
        for block, top in enumerate(tops):
            low = span.low + block * _BLOCK * span.spacing
            z = _nearest(mean, inverse, low, low + (_BLOCK - 1) * span.spacing)
            if not largest(larger(level - 0.5 * z * z + top, NOTHING)) > -2 * depth:
                continue
            for k in range(block * _BLOCK, min((block + 1) * _BLOCK, span.size)):
                z = (span.low + k * span.spacing - mean) * inverse
                pair = exponential(larger(level - 0.5 * z * z + log_ratios[0, k], NOTHING))
                mass, first_moment = mass + pair, first_moment + pair * z
                second_moment += pair * z * z
        _keep(out, j - span.first, (mass, first_moment, second_moment), inverse)
