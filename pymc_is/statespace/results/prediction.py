"""One-step predictions of the signal, by a filter that keeps the mean and variance of each update.

This is assumed-density filtering. Each update is integrated by Gauss-Legendre panels that cover
both the prediction and the place where the observation puts the signal, however narrow that is.
"""

import math

import numpy as np

from pymc_is.native.linking import Mask, Matrix, Vector, entry, part
from pymc_is.native.rows import WIDTH, add, affine, combine, empty_rows, zero_rows
from pymc_is.native.symbols import call_row
from pymc_is.statespace.gaussian.arrays import (
    CURVATURE,
    Layout,
    Moments,
    System,
    at,
    slope_at,
    spacing,
)
from pymc_is.statespace.gaussian.kalman_variances import (
    add_outer,
    add_shocks,
    multiply,
    read,
    sandwich,
)

#: The nodes and weights of a panel on (0, 1).
PANEL = (np.array(np.polynomial.legendre.leggauss(WIDTH)) + np.array([[1], [0]])) / 2
_CUTS = np.array([-8.0, -4.5, -2.0, 0.0, 2.0, 4.5, 8.0])
EDGES = 2 * _CUTS.size
#: Rows of the result.
MEAN, SD, LOG_DENSITY = range(3)


@part
def _update(
    address: int, parameters: Vector, mean: float, sd: float, edges: Vector, panel: Matrix
) -> tuple[float, float, float]:
    """Return the log integral of N(mean, sd²) times the density, and its standardised moments."""
    panels = edges.size - 1
    nodes, signal, terms = (
        empty_rows(panels, WIDTH),
        empty_rows(panels, WIDTH),
        empty_rows(panels, WIDTH),
    )
    for k in range(panels):
        affine(nodes, k, edges[k], edges[k + 1] - edges[k], panel, 0)
        affine(signal, k, mean, sd, nodes, k)
    flat = (1, panels * WIDTH)
    call_row(address, signal.reshape(flat), parameters, terms.reshape(flat), panels * WIDTH)
    top, peak = -1e300, 0.0
    for k in range(panels):
        for i in range(WIDTH):
            terms[k, i] -= 0.5 * nodes[k, i] ** 2
            if terms[k, i] > top:
                top, peak = terms[k, i], nodes[k, i]
    total = first = second = 0.0
    for k in range(panels):
        for i in range(WIDTH):
            if terms[k, i] > -math.inf:
                weight = math.exp(terms[k, i] - top) * panel[1, i] * (edges[k + 1] - edges[k])
                gap = nodes[k, i] - peak
                total, first, second = (
                    total + weight,
                    first + weight * gap,
                    second + weight * gap**2,
                )
    first /= total
    return top + math.log(total / math.sqrt(2 * math.pi)), peak + first, second / total - first**2


@entry
def predict(
    system: System,
    layout: Layout,
    sites: Matrix,
    moments: Moments,
    state: Matrix,
    variance: Matrix,
    diffuse: Matrix,
    fixing: Mask,
    panel: Matrix,
    out: Matrix,
    edges: Matrix,
) -> None:
    """Predict each site's signal from those before it, and give its panels in standard units.

    ``state`` (in its first lane) and ``variance`` start the filter, with ``diffuse`` the variance's
    infinite part. A ``fixing`` site removes one direction of that, using the smoother's site.
    """
    design, transition, intercept = system.design, system.transition, system.intercept
    loaded, rows, columns = layout.loaded, layout.rows, layout.columns
    m, series = state.shape[0], design.shape[1]
    a, half, gain, spare = zero_rows(m, m), zero_rows(m, m), zero_rows(3, m), zero_rows(m, 1)
    for t in range(system.offset.size // series):
        now = at(t, design)
        for j in range(series):
            s = t * series + j
            read(gain, 0, design, now, j, loaded, variance, 0)
            read(gain, 1, design, now, j, loaded, diffuse, 0)
            mean, f, infinite = system.offset[s], 0.0, 0.0
            for k in range(loaded.size):
                mean += design[now, j, k] * state[loaded[k], 0]
                f += design[now, j, k] * gain[0, loaded[k]]
                infinite += design[now, j, k] * gain[1, loaded[k]]
            sd = out[SD, s] = spacing(mean, f)
            out[MEAN, s] = mean
            c, smoothed = max(sites[CURVATURE, s], 0.0), moments.mean[s]
            slope = slope_at(sites, s, smoothed)
            if fixing[s]:
                c = max(c, 1e-3 / moments.variance[s])
                for i in range(m):
                    state[i, 0] += gain[1, i] * (smoothed + slope / c - mean) / infinite
                    add(diffuse, i, -gain[1, i] / infinite, gain, 1)
                weight = 0.5 * (f + 1 / c) / infinite**2
                combine(gain, 2, weight, gain, 1, -1 / infinite, gain, 0)
                add_outer(variance, gain, 1, gain, 2)
            elif layout.observed[s]:
                shrink = 1 / (1 + c * sd * sd)
                centre, low, high = sd * shrink * (slope + c * (smoothed - mean)), 0, 0
                for k in range(EDGES):
                    wide = _CUTS[low] if low < _CUTS.size else math.inf
                    narrow = (
                        centre + math.sqrt(shrink) * _CUTS[high] if high < _CUTS.size else math.inf
                    )
                    edges[s, k] = min(wide, narrow)
                    low, high = low + (wide < narrow), high + (not wide < narrow)
                out[LOG_DENSITY, s], shift, left = _update(
                    layout.value_row, system.parameters[:, s].copy(), mean, sd, edges[s], panel
                )
                for i in range(m):
                    state[i, 0] += gain[0, i] * shift / sd
                    add(variance, i, gain[0, i] * (left - 1) / sd**2, gain, 0)
        now = at(t, transition)
        multiply(spare, rows, columns, transition, now, state)
        for i in range(m):
            affine(state, i, intercept[at(t, intercept), i], 1.0, spare, i)
        sandwich(diffuse, rows, columns, transition, now, a, half)
        sandwich(variance, rows, columns, transition, now, a, half)
        add_shocks(variance, layout.noise_rows, layout.noise_starts, system.noise, t)
