"""The convolution of a function on a grid with a Gaussian of any width, in logarithms.

    I(y) = ∫ f(x) N(x; y, w²) dx

Where the nodes are closer than w, this is a sum over them. Where they are not, as when a state
hardly moves, log f is interpolated onto a finer lattice round y.
"""

import math

import numpy as np

from pymc_is.native.jit import inline
from pymc_is.native.linking import Matrix, Vector, part
from pymc_is.native.vecmath import exp
from pymc_is.statespace.estimators.grid_nodes import NOTHING, Mesh, new_mesh, place_nodes

#: The widest spacing of nodes, in standard deviations of the Gaussian. The error is then 1e-10.
WIDEST_SPACING = 0.65
# Terms this far below the largest, in logs, are left out.
_NEGLIGIBLE = 32.0
_STENCIL, _LONGEST = 6, 600
_LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)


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


@inline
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


@inline
def _cell_of(x: Vector, place: float, cell: int) -> int:
    """Walk from a cell to the one that holds a place, or to an end."""
    while cell > 0 and place < x[cell]:
        cell -= 1
    while cell < x.size - 2 and place > x[cell + 1]:
        cell += 1
    return cell


@inline
def _on_even_lattice(x: Vector, table: Matrix, cell: int, y: float, w: float, work: Matrix) -> int:
    """Put shocks and their log terms in ``work``, outward from y. Return how many."""
    count, top, log_step = 0, NOTHING, math.log(WIDEST_SPACING * w)
    for side in range(2):
        near = cell
        for i in range(side, _LONGEST):
            shock = (1 - 2 * side) * WIDEST_SPACING * i
            near = _cell_of(x, y + w * shock, near)
            term = interpolate(x, table, near, y + w * shock) + log_step - 0.5 * shock * shock
            work[0, count], work[1, count] = shock, term
            count, top = count + 1, max(top, term)
            if not term > top - _NEGLIGIBLE and abs(shock) > 7.0:
                break
    return count


@part
def _on_mesh(x: Vector, table: Matrix, mesh: Mesh, y: float, w: float, work: Matrix) -> None:
    """Put shocks and their log terms in ``work``, at the nodes of a mesh."""
    place_nodes(mesh, work[0], work[1])
    cell = 0
    for k in range(mesh.size):
        cell, shock = _cell_of(x, work[0, k], cell), (work[0, k] - y) / w
        work[1, k] += interpolate(x, table, cell, work[0, k]) - 0.5 * shock * shock
        work[0, k] = shock


@inline
def _largest(work: Matrix, count: int) -> float:
    top = NOTHING
    for k in range(count):
        top = work[1, k] if work[1, k] > top else top
    return top


@part
def convolve(
    x: Vector, log_width: Vector, log_f: Vector, places: Vector, w: float, out: Matrix
) -> None:
    """Fill ``out`` (3, places) with log I(y), I'(y) / I(y) and I''(y) / I(y)."""
    table, work = divided_differences(x, log_f), np.empty((2, x.size + 2 * _LONGEST))
    log_mass, highest, cell, inverse = np.empty(x.size), NOTHING, 0, 1.0 / w
    low = high = focus = 0
    for k in range(x.size):
        log_mass[k] = log_f[k] + log_width[k]
        highest, focus = max(highest, log_mass[k]), k if log_width[k] < log_width[focus] else focus
    fine = math.exp(log_width[focus])
    for i in range(places.size):
        y = places[i]
        cell = _cell_of(x, y, cell)
        # No node further than this can matter beside the one at the start of y's cell.
        known = log_mass[cell] - 0.5 * ((x[cell] - y) * inverse) ** 2
        reach = w * math.sqrt(2 * (highest - known + _NEGLIGIBLE))
        low, high = _cell_of(x, y - reach, low), _cell_of(x, y + reach, high)
        near, mass, count = x[low:], log_mass[low:], high + 2 - low
        for k in range(count):
            work[0, k] = (near[k] - y) * inverse
            work[1, k] = mass[k] - 0.5 * work[0, k] ** 2
        first, last, top = 0, count - 1, _largest(work, count)
        while first < count - 2 and work[1, first + 1] < top - _NEGLIGIBLE:
            first += 1
        while last > first + 1 and work[1, last - 1] < top - _NEGLIGIBLE:
            last -= 1
        # The spacing grows toward both ends.
        if max(near[first + 1] - near[first], near[last] - near[last - 1]) > WIDEST_SPACING * w:
            ends = max(near[first], y - 20 * w), min(near[last], y + 20 * w)
            if fine < WIDEST_SPACING * w and ends[0] < x[focus] < ends[1]:
                # The grid is too coarse in places, but resolves something narrower than w.
                mesh = new_mesh(ends, x[focus], fine, WIDEST_SPACING * w, 1.0)
                count = mesh.size
                _on_mesh(x, table, mesh, y, w, work)
            else:
                count = _on_even_lattice(x, table, cell, y, w, work)
            top = _largest(work, count)
        total = mean = square = 0.0
        for k in range(count):
            shock, term = work[0, k], exp(work[1, k] - top)
            total, mean, square = total + term, mean + term * shock, square + term * shock * shock
        exists = top > NOTHING
        out[0, i] = top + math.log(total * inverse) - _LOG_ROOT_TAU if exists else NOTHING
        out[1, i] = mean / total * inverse if exists else 0.0
        out[2, i] = (square / total - 1.0) * inverse * inverse if exists else 0.0
