"""Sums of the transition density between one step's nodes j and the next step's nodes k.

    predicted[k] = Σ_j mass[j] N[j, k],        N[j, k] = exp(-z² / 2) / s[j],
    pair[j, k] = posterior[k] mass[j] N[j, k] / predicted[k],        z = (u[k] - m[j]) / s[j]

The pairs are the posterior of two neighbouring states. Eight sources are done at a time. Each sum
has a banded form, which leaves out terms far below the largest mass and gets the Gaussian from a
recurrence, and a form in logarithms that is slower but holds at any depth.

A band runs along diagonals: at its place k, lane l has the target k + l. Neighbouring sources
mostly lead to neighbouring targets, so the lanes then peak together, and no sum is across lanes.
"""

import math
from typing import Any

import numpy as np

from pymc_is.native.kernels.jit import borrowing, inline
from pymc_is.native.kernels.linking import Matrix, part
from pymc_is.native.kernels.rows import WIDTH, prefetch
from pymc_is.native.kernels.vecmath import log
from pymc_is.native.kernels.vectors import (
    choose,
    counting,
    exponential,
    larger,
    largest,
    load,
    logarithm,
    magnitude,
    repeated,
    store,
    total,
)
from pymc_is.statespace.estimators.grid.arrays import (
    EVEN_ROWS,
    LOG_MASS,
    MEAN,
    NOTHING,
    PREDICTED,
    SD,
    Span,
)

#: A Gaussian is widened to this many spacings, so that it cannot fall between nodes.
LEAST_SD = 0.75
#: Rows of the pairs' sums over k, for each source: of z / s, of (z² - 1) / 2s², and of 1. The first
#: two are the log-likelihood's derivatives by m and by s². A pullback row takes them after u.
U, BY_MEAN, BY_VARIANCE, MASS = range(4)
#: A band may stray this far beyond the targets at either end, so their rows have such margins.
MARGIN = 2 * WIDTH
#: Rows of the sources' bands: a term at the band's start, its ratio to the next, the constant ratio
#: of those ratios, z there, and its step. The last has each vector's start, end and greatest |z|.
_TERM, _RATIO, _CHANGE, _Z, _STEP, _ENDS, BAND_ROWS = range(7)
# A band is walked this many places at a time.
_STRIDE = 4
# Nodes between asking memory for a column of the table and using it.
_AHEAD = 192
# A term is above the depth within √(2 height) sds. The tangent where that is this many bounds it.
_TANGENT = 6.5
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


@borrowing
def _find_bands(table: Matrix, span: Span, depth: float, bands: Matrix) -> None:
    """Fill the sources' bands. The loops are short, so that the processor overlaps their turns."""
    count, per_spacing = span.last - span.first, 1.0 / span.spacing
    for j in range(0, count, WIDTH):
        log_mass, mean, sd = _sources(table, span.first + j, span)
        height, width = log_mass + depth, sd * per_spacing
        centre = (mean - span.low) * per_spacing - counting()
        reach = width * (height * (1 / _TANGENT) + 0.5 * _TANGENT)
        low = largest(larger(choose(height, reach - centre, -math.inf), -1.0 * span.size))
        high = largest(larger(choose(height, centre + reach, -math.inf), -1.0 * WIDTH))
        first, last = -np.floor(min(low, WIDTH - 1.0)), np.floor(min(high, span.size - 1.0)) + 1
        step = 1.0 / width
        z = choose(height, (first - centre) * step, 0.0)
        furthest = choose(height, larger(magnitude(z), z + (last - first) * step), 0.0)
        bands[_ENDS, j], bands[_ENDS, j + 1], bands[_ENDS, j + 2] = first, last, largest(furthest)
        store(bands, _TERM, j, choose(height, log_mass, NOTHING) - 0.5 * z * z)
        store(bands, _Z, j, z)
        store(bands, _STEP, j, step)
    earlier = change = repeated(-1.0)
    for j in range(0, count, WIDTH):
        z, step = load(bands, _Z, j), load(bands, _STEP, j)
        store(bands, _TERM, j, exponential(load(bands, _TERM, j)) * (step * per_spacing))
        store(bands, _RATIO, j, exponential(step * (-0.5 * step - z)))
        if largest(magnitude(step - earlier)) > 0:
            earlier, change = step, exponential(-1.0 * step * step)
        store(bands, _CHANGE, j, change)


@inline
def _band(bands: Matrix, j: int) -> tuple[int, int, bool]:
    """Return a band's start and end, counted from the margin, and whether the recurrence holds."""
    first, last = int(bands[_ENDS, j]) + MARGIN, int(bands[_ENDS, j + 1]) + MARGIN
    return first, last, bands[_ENDS, j + 2] < _FURTHEST


@inline
def _level(table: Matrix, span: Span, depth: float, j: int) -> Any:
    """Return the log of mass / s, for those of eight sources that have a band."""
    log_mass, _, sd = _sources(table, span.first + j, span)
    return choose(log_mass + depth, log_mass - logarithm(sd), NOTHING)


@inline
def _add(sums: Matrix, k: int, terms: Any) -> None:
    """Add to the targets from k on, in the row whose vectors start there."""
    row, column = k & (WIDTH - 1), k & -WIDTH
    store(sums, row, column, load(sums, row, column) + terms)


@part
def predict_banded(
    table: Matrix, span: Span, depth: float, bands: Matrix, sums: Matrix, out: Matrix
) -> None:
    """Fill the `PREDICTED` row. ``bands`` and ``sums``, (8, targets and margins), are scratch."""
    for k in range(WIDTH, span.size + MARGIN, WIDTH):
        for row in range(WIDTH):
            store(sums, row, k, 0.0)
    _find_bands(table, span, depth, bands)
    for j in range(0, span.last - span.first, WIDTH):
        k, last, is_near = _band(bands, j)
        term, ratio, change = load(bands, _TERM, j), load(bands, _RATIO, j), load(bands, _CHANGE, j)
        while is_near and k < last:
            for _ in range(_STRIDE):
                _add(sums, k, term)
                k, term, ratio = k + 1, term * ratio, ratio * change
        if k < last:
            level, z = _level(table, span, depth, j), load(bands, _Z, j)
            for place in range(k, last):
                _add(sums, place, exponential(level - 0.5 * z * z))
                z += load(bands, _STEP, j)
    for k in range(0, span.size, WIDTH):
        predicted = load(sums, 0, MARGIN + k)
        for row in range(1, WIDTH):
            predicted += load(sums, row, MARGIN + k - row)
        store(out, PREDICTED, k, larger(logarithm(predicted), NOTHING))


@part
def pair_banded(
    table: Matrix,
    lines: Matrix,
    span: Span,
    depth: float,
    ratios: Matrix,
    bands: Matrix,
    out: Matrix,
) -> None:
    """Fill the pairs' three sums, given posterior / predicted between margins of zeros.

    This is the backward pass's longest loop, so it asks for earlier ``lines`` meanwhile.
    """
    _find_bands(table, span, depth, bands)
    per_spacing = 1.0 / span.spacing
    for j in range(0, span.last - span.first, WIDTH):
        (first, last, is_near), z, step = _band(bands, j), load(bands, _Z, j), load(bands, _STEP, j)
        term, ratio, change = load(bands, _TERM, j), load(bands, _RATIO, j), load(bands, _CHANGE, j)
        mass = once = twice = repeated(0.0)
        for row in range(EVEN_ROWS):
            prefetch(lines, (row * table.shape[1] + span.first + j - _AHEAD) // WIDTH)
        if is_near:
            # Sums of running sums give the moments about the band's end, with no products.
            for k in range(first, last):
                mass += term * load(ratios, 0, k)
                once += mass
                twice += once
                term, ratio = term * ratio, ratio * change
            z += (last - first) * step
            moment = z * mass - step * once
            once, twice = moment, z * (moment - step * once) + step * step * (2.0 * twice - once)
        else:
            level = _level(table, span, depth, j)
            for k in range(first, last):
                pair = exponential(level - 0.5 * z * z) * load(ratios, 0, k)
                mass, once, twice, z = mass + pair, once + pair * z, twice + pair * z * z, z + step
        _keep(out, j, (mass, once, twice), step * per_spacing)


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
    """Fill the pairs' three sums, given log(posterior / predicted) after a margin."""
    tops = np.full((span.size - 1) // _BLOCK + 1, NOTHING)
    for k in range(span.size):
        tops[k // _BLOCK] = max(tops[k // _BLOCK], log_ratios[0, MARGIN + k])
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
                log_pair = level - 0.5 * z * z + log_ratios[0, MARGIN + k]
                pair = exponential(larger(log_pair, NOTHING))
                mass, first_moment = mass + pair, first_moment + pair * z
                second_moment += pair * z * z
        _keep(out, j - span.first, (mass, first_moment, second_moment), inverse)
