"""Where the grid filter puts one time's nodes.

They are evenly spaced, but for two things. They crowd toward one *focus*, where the observation's
density has a narrow feature. And if the prediction is vague, they thin out beyond a *core* that
holds the posterior. For u = ..., -1, 0, 1, ...

    v(u) = focus + (coarse / γ) asinh((fine / coarse) sinh(γ u)),        x = centre + A sinh(v / A).

The map is smooth, so the trapezoid rule in u still converges geometrically, and a feature a million
times narrower than the range costs only some dozens of nodes (Takahasi and Mori 1974).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Vector, part
from pymc_is.native.kernels.rows import empty_rows
from pymc_is.native.kernels.symbols import call_row
from pymc_is.statespace.gaussian.arrays import Layout, System, at

#: The log of a density that is zero, or that has overflowed. Differences of it stay finite.
NOTHING = -1e30
#: The half-width of a core that leaves the nodes evenly spaced.
EVERYWHERE = 1e100
_GROWTH = 0.13
# A feature of the density is looked for on this many points, each time in a narrower window.
_PROBES = 25


class Mesh(NamedTuple):
    """The map above, and the values of u that are used."""

    centre: float
    core: float  # A
    focus: float
    fine: float
    coarse: float
    growth: float  # γ
    first: int
    size: int


@part
def site_log_density(system: System, layout: Layout, s: int, x: Vector, total: Vector) -> None:
    """Add a site's log density at some states to ``total``, unless it is missing."""
    if not layout.observed[s]:
        return
    t, j = divmod(s, system.design.shape[1])
    row, loading = empty_rows(1, x.size), system.design[at(t, system.design), j, 0]
    for k in range(x.size):
        row[0, k] = system.offset[s] + loading * x[k]
    call_row(layout.value_row, row, system.parameters[:, s].copy(), row, x.size)
    for k in range(x.size):
        total[k] += row[0, k] if NOTHING < row[0, k] < math.inf else NOTHING


@part
def find_feature(
    system: System, layout: Layout, t: int, low: float, high: float
) -> tuple[float, float]:
    """Return where a time's log density bends most near its top, and a spacing that resolves that.

    At a kink or a jump the bend has no limit, so the search ends when its place is known.
    """
    series, x, level = system.design.shape[1], np.empty(_PROBES), np.empty(_PROBES)
    scale, least = math.inf, 1e-17 * (high - low)
    while True:
        step = (high - low) / (_PROBES - 1)
        for k in range(_PROBES):
            x[k], level[k] = low + k * step, 0.0
        for s in range(t * series, (t + 1) * series):
            site_log_density(system, layout, s, x, level)
        top, bend, best = NOTHING, 0.0, _PROBES // 2
        for k in range(1, _PROBES - 1):
            top = max(top, level[k])
        for k in range(1, _PROBES - 1):
            own = abs(level[k - 1] - 2 * level[k] + level[k + 1])
            if level[k] >= top - 3.0 and own > bend:
                bend, best = own, k
        earlier, place, scale = scale, x[best], step / math.sqrt(bend + 1e-100)
        at_jump = bend > 0.1 * abs(NOTHING)
        least = max(
            least, 1e-11 * abs(place), 1e-4 * scale if bend < 1.0 else 1e-7 * step * at_jump
        )
        if bend < 1e-4 or (bend < 1.0 and scale > 0.8 * earlier):
            return place, 0.3 * scale
        if not step > least:
            return place, 0.3 * step
        low, high = place - 2 * step, place + 2 * step


@inline
def _stretch(v: float, ratio: float) -> float:
    """Return asinh(ratio sinh v), without overflow."""
    if abs(v) > 300.0:
        return v + math.copysign(1.0, v) * math.log(ratio)
    return math.asinh(ratio * math.sinh(v))


@part
def new_mesh(
    ends: tuple[float, float],
    feature: tuple[float, float],
    core: tuple[float, float],
    coarse: float,
    fineness: float,
) -> Mesh:
    """Return a mesh that covers a range, with every spacing divided by ``fineness``.

    ``feature`` is a place and the spacing wanted there, and ``core`` a centre and a half-width.
    """
    centre, width = core
    low, high = (ends[0] - centre) / width, (ends[1] - centre) / width
    focus = (feature[0] - centre) / width
    fine = min(feature[1] / math.hypot(1.0, focus), coarse) / fineness
    focus, coarse, growth = width * math.asinh(focus), coarse / fineness, _GROWTH / fineness
    first = _stretch(growth * (width * math.asinh(low) - focus) / coarse, coarse / fine) / growth
    last = _stretch(growth * (width * math.asinh(high) - focus) / coarse, coarse / fine) / growth
    size = math.ceil(last) - math.floor(first) + 1
    return Mesh(centre, width, focus, fine, coarse, growth, math.floor(first), size)


@part
def place_nodes(mesh: Mesh, x: Vector, log_width: Vector) -> None:
    """Fill the nodes, and the log of their weights x'(u)."""
    ratio, level = mesh.fine / mesh.coarse, math.log(mesh.coarse)
    for k in range(mesh.size):
        v, log_width[k] = mesh.growth * (mesh.first + k), level
        if ratio < 1.0:
            crowding = (1 / ratio**2 - 1) / math.cosh(min(abs(v), 300.0)) ** 2
            v, log_width[k] = _stretch(v, ratio), level - 0.5 * math.log1p(crowding)
        v = mesh.focus + v * (mesh.coarse / mesh.growth)
        if mesh.core < EVERYWHERE:
            log_width[k] += math.log(math.cosh(v / mesh.core))
            v = mesh.core * math.sinh(v / mesh.core)
        x[k] = mesh.centre + v
