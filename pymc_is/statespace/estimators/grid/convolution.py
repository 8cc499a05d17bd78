"""A linear step's integrals, as convolutions with a Gaussian of any width, in logarithms.

    I(y) = ∫ f(x) exp(-(x - y)² / 2w²) / w dx

Where the nodes are closer than w, this is a sum over them. Where they are not, as when a state
hardly moves, log f is interpolated onto a finer lattice round y. Nodes that crowd at a kink are
far closer than they need be, so they are taken together, and a huge w costs no more than a large.
"""

import math

import numpy as np

from pymc_is.native.kernels.jit import borrowing, inline
from pymc_is.native.kernels.linking import Matrix, Vector, part
from pymc_is.native.kernels.rows import WIDTH
from pymc_is.native.kernels.vecmath import exp, log
from pymc_is.native.kernels.vectors import exponential, load, repeated, store, total
from pymc_is.statespace.estimators.grid.arrays import (
    DENSITY,
    LATER,
    LOG_MASS,
    LOG_WIDTH,
    MEAN,
    NOTHING,
    PREDICTED,
    STATE,
    Span,
)
from pymc_is.statespace.estimators.grid.mesh import (
    EVERYWHERE,
    WIDEST_SPACING,
    Mesh,
    new_mesh,
    place_nodes,
)
from pymc_is.statespace.estimators.grid.transition import BY_MEAN, BY_VARIANCE, MASS

# Terms this far below the largest, in logs, are left out.
_NEGLIGIBLE = 32.0
_STENCIL, _LONGEST = 6, 600
# Points within this share of w are taken together. The error is about a tenth of its square.
_CROWDED = 1e-4


@part
def divided_differences(x: Vector, log_f: Vector) -> Matrix:
    """Return Newton's table for `interpolate`, (order, first node)."""
    table = np.zeros((_STENCIL, x.size))
    for k in range(x.size):
        table[0, k] = log_f[k]
    for order in range(1, _STENCIL):
        for k in range(x.size - order):
            table[order, k] = (table[order - 1, k + 1] - table[order - 1, k]) / (
                x[k + order] - x[k]
            )
    return table


@borrowing
def interpolate(x: Vector, table: Matrix, cell: int, place: float) -> float:
    """Return log f at a place in a cell, or beyond an end cell, where it never rises."""
    gap, slope = place - x[cell], table[1, cell]
    line, width = table[0, cell] + slope * gap, x[cell + 1] - x[cell]
    if not 0.0 <= gap <= width:
        return min(line, table[0, cell if gap < 0 else cell + 1])
    first = min(max(cell - 2, 0), x.size - _STENCIL)
    value = table[_STENCIL - 1, first]
    if abs(value) * width ** (_STENCIL - 1) > 0.1:
        # Next to a cliff a polynomial would overshoot.
        return line
    for order in range(_STENCIL - 2, -1, -1):
        value = value * (place - x[first + order]) + table[order, first]
    return value


@borrowing
def _cell_of(x: Vector, place: float, cell: int) -> int:
    """Walk from a cell to the one that holds a place, or to an end."""
    while cell > 0 and place < x[cell]:
        cell -= 1
    while cell < x.size - 2 and place > x[cell + 1]:
        cell += 1
    return cell


@part
def _on_even_lattice(x: Vector, table: Matrix, cell: int, y: float, w: float, out: Matrix) -> int:
    """Fill points (shocks, then log masses), outward from y until they are negligible."""
    count, top, log_step = 0, NOTHING, math.log(WIDEST_SPACING * w)
    for side in range(2):
        near = cell
        for i in range(side, _LONGEST):
            shock = (1 - 2 * side) * WIDEST_SPACING * i
            near = _cell_of(x, y + w * shock, near)
            log_mass = interpolate(x, table, near, y + w * shock) + log_step
            out[0, count], out[1, count], term = shock, log_mass, log_mass - 0.5 * shock * shock
            count, top = count + 1, max(top, term)
            if not term > top - _NEGLIGIBLE and abs(shock) > 7.0:
                break
    return count


@part
def _on_mesh(x: Vector, table: Matrix, mesh: Mesh, y: float, w: float, out: Matrix) -> int:
    """Fill points (shocks, then log masses) at the nodes of a mesh."""
    place_nodes(mesh, out[0], out[1])
    cell = 0
    for k in range(mesh.size):
        cell = _cell_of(x, out[0, k], cell)
        out[1, k] += interpolate(x, table, cell, out[0, k])
        out[0, k] = (out[0, k] - y) / w
    return mesh.size


@borrowing
def _spacings(x: Vector) -> tuple[float, float, float]:
    """Return where nodes are closest, how close, and how far apart they are at most."""
    focus, fine, coarse = 0.0, math.inf, 0.0
    for k in range(x.size - 1):
        gap = x[k + 1] - x[k]
        focus, fine, coarse = x[k] if gap < fine else focus, min(fine, gap), max(coarse, gap)
    return focus, fine, coarse


@inline
def _term(points: Matrix, k: int, y: float, inverse: float) -> float:
    return points[1, k] - 0.5 * ((points[0, k] - y) * inverse) ** 2


@borrowing
def _largest(points: Matrix, first: int, last: int, y: float, inverse: float) -> float:
    top = NOTHING
    for k in range(first, last + 1):
        top = max(top, _term(points, k, y, inverse))
    return top


@borrowing
def _sums(points: Matrix, first: int, last: int, y: float, inverse: float, top: float) -> tuple:
    """Return the sums of 1, ε and ε², each times exp(term - top). Up to 7 more points are read."""
    mass = mean = square = repeated(0.0)
    for k in range(first, last + 1, WIDTH):
        shock = (load(points, 0, k) - y) * inverse
        term = exponential(load(points, 1, k) - top - 0.5 * shock * shock)
        mass, mean, square = mass + term, mean + term * shock, square + term * shock * shock
    return total(mass), total(mean), total(square)


@inline
def _pad(points: Matrix, count: int) -> None:
    store(points, 0, count, 0.0)
    store(points, 1, count, -math.inf)


@part
def _gathered(x: Vector, log_width: Vector, log_f: Vector, span: float, out: Matrix) -> int:
    """Fill points (places, then log masses), with one at the centre of each run within a span."""
    first = count = 0
    while first < x.size:
        last, top = first + 1, log_f[first] + log_width[first]
        while last < x.size and x[last] - x[first] < span:
            last, top = last + 1, max(top, log_f[last] + log_width[last])
        out[0, count], out[1, count] = x[first], top
        if last > first + 1:
            mass = moment = 0.0
            for k in range(first, last):
                own = exp(log_f[k] + log_width[k] - top)
                mass, moment = mass + own, moment + own * (x[k] - x[first])
            out[0, count], out[1, count] = x[first] + moment / mass, top + log(mass)
        first, count = last, count + 1
    return count


@inline
def _extend(out: Matrix, known: int, i: int, gap: float) -> None:
    """Fill a result from one at a place very near it, by Taylor's series for log I."""
    slope, bend = out[1, known], out[2, known] - out[1, known] ** 2
    out[0, i], out[1, i] = out[0, known] + gap * (slope + 0.5 * gap * bend), slope + gap * bend
    out[2, i] = bend + out[1, i] ** 2


@part
def _convolve(
    x: Vector, log_width: Vector, log_f: Vector, places: Vector, w: float, out: Matrix
) -> None:
    """Fill ``out`` (3, places) with log I(y), I'(y) / I(y) and I''(y) / I(y)."""
    _, fine, coarse = _spacings(x)
    # A floor keeps the derivatives from being lost in rounding.
    w = max(w, 1e-5 * fine)
    limit, inverse, highest = WIDEST_SPACING * w, 1.0 / w, NOTHING
    nodes, lattice = np.empty((2, x.size + WIDTH)), np.empty((2, x.size + 2 * _LONGEST))
    is_dense = coarse <= limit
    table = nodes if is_dense else divided_differences(x, log_f)
    # At least two points must be left, to make a cell.
    span = min(_CROWDED * w, 0.5 * (x[-1] - x[0])) * is_dense
    x = nodes[0, : _gathered(x, log_width, log_f, span, nodes)]
    for k in range(x.size):
        highest = max(highest, nodes[1, k])
    _pad(nodes, x.size)
    cell = low = high = known = 0
    for i in range(places.size):
        y = places[i]
        if i and abs(y - places[known]) < span:
            _extend(out, known, i, y - places[known])
            continue
        known, cell = i, _cell_of(x, y, cell)
        # No node further than the reach can matter beside the one at the start of y's cell.
        gap = highest - _term(nodes, cell, y, inverse)
        reach = w * math.sqrt(2 * (gap + _NEGLIGIBLE))
        low, high = _cell_of(x, y - reach, low), _cell_of(x, y + reach, high)
        first, last, count = low, high + 1, 0
        top = highest if is_dense and gap < 500 else _largest(nodes, first, last, y, inverse)
        if not is_dense:
            while first < last - 1 and _term(nodes, first + 1, y, inverse) < top - _NEGLIGIBLE:
                first += 1
            while last > first + 1 and _term(nodes, last - 1, y, inverse) < top - _NEGLIGIBLE:
                last -= 1
            focus, fine, coarse = _spacings(x[first : last + 1])
            ends = max(x[first], y - 20 * w), min(x[last], y + 20 * w)
            if fine < limit < coarse and ends[0] < focus < ends[1]:
                # The grid is too coarse in places, but resolves something narrower than w.
                mesh = new_mesh(ends, (focus, fine), (focus, EVERYWHERE), limit, 1.0)
                count = _on_mesh(x, table, mesh, y, w, lattice)
            elif coarse > limit:
                count = _on_even_lattice(x, table, cell, y, w, lattice)
        if count:
            _pad(lattice, count)
            top = _largest(lattice, 0, count - 1, 0.0, 1.0)
            mass, mean, square = _sums(lattice, 0, count - 1, 0.0, 1.0, top)
        else:
            mass, mean, square = _sums(nodes, first, last, y, inverse, top)
        # So far down that rounding decides the terms, they count as nothing.
        exists = top > NOTHING and 0.0 < mass < math.inf
        out[0, i] = top + log(mass * inverse) if exists else NOTHING
        out[1, i] = mean / mass * inverse if exists else 0.0
        out[2, i] = (square / mass - 1.0) * inverse * inverse if exists else 0.0


@part
def normalise(log_mass: Vector) -> float:
    """Scale masses, given as logs, to sum to 1. Return the log of their former sum."""
    top, total = NOTHING, 0.0
    for k in range(log_mass.size):
        top = max(top, log_mass[k])
    for k in range(log_mass.size):
        total += exp(log_mass[k] - top)
    level = top + math.log(total)
    for k in range(log_mass.size):
        log_mass[k] -= level
    return level


@part
def predict_by_convolution(
    table: Matrix, span: Span, step: tuple[float, float, float], work: Matrix
) -> None:
    """Fill the `PREDICTED` row, given the step's drift, φ and sd."""
    (drift, phi, sd), first, last = step, span.first, span.last
    log_f, places, out = np.empty(last - first), np.empty(span.size), np.empty((3, span.size))
    for j in range(first, last):
        log_f[j - first] = table[LOG_MASS, j] - table[LOG_WIDTH, j] - math.log(abs(phi))
    for k in range(span.size):
        places[k] = (work[STATE, k] - drift) / phi
    x, log_width = table[STATE, first:last], table[LOG_WIDTH, first:last]
    _convolve(x, log_width, log_f, places, sd / abs(phi), out)
    for k in range(span.size):
        work[PREDICTED, k] = out[0, k]


@part
def pair_by_convolution(table: Matrix, span: Span, sd: float, pairs: Matrix) -> None:
    """Fill the pairs' three sums as `transition` does, and the sources' `LATER` row.

    later[i](v) ∝ ∫ N(x; drift + φ v, sd²) p(y[i + 1] | x) later[i + 1](x) dx
    """
    first, last, end = span.first, span.last, span.last + span.size
    log_f, log_mass, out = np.empty(span.size), np.empty(last - first), np.empty((3, last - first))
    for k in range(last, end):
        log_f[k - last] = max(table[DENSITY, k] + table[LATER, k], NOTHING)
    x, log_width = table[STATE, last:end], table[LOG_WIDTH, last:end]
    _convolve(x, log_width, log_f, table[MEAN, first:last], sd, out)
    for j in range(last - first):
        log_mass[j] = table[LOG_MASS, first + j] + out[0, j]
    level = normalise(log_mass)
    for j in range(last - first):
        table[LATER, first + j], mass = out[0, j] - level, exp(log_mass[j])
        pairs[MASS, j], pairs[BY_MEAN, j] = mass, mass * out[1, j]
        pairs[BY_VARIANCE, j] = 0.5 * mass * out[2, j]
