"""Where a linear state's nodes go.

They are evenly spaced, but for two things. They crowd toward one *focus*, where the observation's
density has a narrow feature. And if the prediction is vague, they thin out beyond a *core* that
holds the posterior. For k = ..., -1, 0, 1, ...

    v(k) = focus + (coarse / γ) asinh((fine / coarse) sinh(γ k)),        x = centre + A sinh(v / A).

The map is smooth, so the trapezoid rule in k still converges geometrically, and a feature a million
times narrower than the range costs only some dozens of nodes (Takahasi and Mori 1974). The first
map, applied to k itself, adds one more focus, as the other edge of a uniform density needs, or the
kink of each further observation at the same time.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Matrix, Vector, part
from pymc_is.native.kernels.rows import padded, zero_rows
from pymc_is.statespace.estimators.grid.arrays import (
    ALL_ROWS,
    AT_RISK,
    BOTTOMLESS,
    DENSITY,
    LOADING,
    LOG_WIDTH,
    MEAN,
    NOTHING,
    OFFSET,
    POSTERIOR,
    SD,
    STATE,
    Grid,
    Nodes,
    Reach,
    Resolution,
    Steps,
    Window,
    linear_step,
    log_density_at,
)

#: The widest spacing of nodes, in standard deviations of a shock. The error is then 1e-10.
WIDEST_SPACING = 0.65
#: The half-width of a core that leaves the nodes evenly spaced.
EVERYWHERE = 1e100
#: A mesh covers the prediction down to this many logs below its top, or more if it must.
FIRST_DEPTH = 30.0
#: Columns of a guide: the posterior's mean and sd, and the place of any other mode, or else NaN.
GUIDE_MEAN, GUIDE_SD, GUIDE_OTHER_MODE = range(3)
_GROWTH = 0.13
# A single site's feature gets a focus if it wants under this share of the usual spacing.
_NARROW = 0.1
# A feature of the density is looked for on this many points, each time in a narrower window.
_PROBES = 25
# A support is looked for on this many combs, of this many points.
_COMBS, _COMB = 200, 64
# The most evenly spaced nodes that are spent to avoid interpolation.
_MOST_EVEN = 240
# The fewest spacings across a prediction. With the nodes beyond its ends, that fills seven vectors.
_FEWEST = 53
_PASSES = 6


class Mesh(NamedTuple):
    """The map above, and the values of k that are used."""

    centre: float
    core: float  # A
    focus: float
    fine: float
    coarse: float
    growth: float  # γ
    first: int
    size: int
    # (further foci, 2) each one's k and the spacing of k there, in the mesh that was before it
    foci: Matrix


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
    size = padded(math.ceil(last) - math.floor(first) + 1)
    return Mesh(
        centre, width, focus, fine, coarse, growth, math.floor(first), size, np.empty((0, 2))
    )


@inline
def _crowded(k: float, growth: float, ratio: float) -> tuple[float, float]:
    """Return asinh(ratio sinh(γ k)) / γ, and the log of its slope."""
    if not ratio < 1.0:
        return k, 0.0
    crowding = (1 / ratio**2 - 1) / math.cosh(min(abs(growth * k), 300.0)) ** 2
    return _stretch(growth * k, ratio) / growth, -0.5 * math.log1p(crowding)


@part
def _with_focus(mesh: Mesh, feature: tuple[float, float]) -> Mesh:
    """Return a mesh that crowds toward another feature too, if it is not fine enough there."""
    place, growth = (feature[0] - mesh.centre) / mesh.core, mesh.growth
    v = (mesh.core * math.asinh(place) - mesh.focus) / mesh.coarse
    k = _stretch(growth * v, mesh.coarse / mesh.fine) / growth
    spacing = mesh.coarse * math.exp(_crowded(k, growth, mesh.fine / mesh.coarse)[1])
    foci = np.empty((len(mesh.foci) + 1, 2))
    for j in range(len(mesh.foci)):
        foci[j, 0], foci[j, 1] = mesh.foci[j, 0], mesh.foci[j, 1]
        k = _stretch(growth * (k - foci[j, 0]), 1 / foci[j, 1]) / growth
        spacing *= math.exp(_crowded(k, growth, foci[j, 1])[1])
    thinness = feature[1] * growth / _GROWTH / (spacing * math.hypot(1.0, place))
    if not thinness < 1.0:
        return mesh
    first = math.floor(_stretch(growth * (mesh.first - k), 1 / thinness) / growth)
    last = math.ceil(_stretch(growth * (mesh.first + mesh.size - 1 - k), 1 / thinness) / growth)
    foci[-1, 0], foci[-1, 1] = k, thinness
    return Mesh(*mesh[:6], first, padded(last - first + 1), foci)


@part
def place_nodes(mesh: Mesh, x: Vector, log_width: Vector) -> None:
    """Fill the nodes, and the log of their weights x'(k)."""
    ratio, level = mesh.fine / mesh.coarse, math.log(mesh.coarse)
    for k in range(mesh.size):
        v, inner = float(mesh.first + k), 0.0
        for j in range(len(mesh.foci) - 1, -1, -1):
            v, slope = _crowded(v, mesh.growth, mesh.foci[j, 1])
            v, inner = mesh.foci[j, 0] + v, inner + slope
        v, outer = _crowded(v, mesh.growth, ratio)
        v, log_width[k] = mesh.focus + v * mesh.coarse, level + inner + outer
        if mesh.core < EVERYWHERE:
            log_width[k] += math.log(math.cosh(v / mesh.core))
            v = mesh.core * math.sinh(v / mesh.core)
        x[k] = mesh.centre + v


@part
def _in_support(steps: Steps, i: int, mean: float, reach: Reach) -> float:
    """Return ``mean`` if a step's observations are possible there, or else a state where they are.

    A narrow support would fall between the probes for a feature. It mostly holds the observation
    itself, which is among a site's parameters. Failing that, the prediction is combed for it.
    """
    work, row = zero_rows(ALL_ROWS, _COMB), zero_rows(1, _COMB)
    x, count, sites = work[STATE], 1, steps.sites
    x[0] = mean
    for s in range(steps.first_site[i], steps.first_site[i + 1]):
        for p in range(min(sites.shape[1] + OFFSET, _COMB - count)):
            x[count], count = (sites[s, p] - sites[s, OFFSET]) / sites[s, LOADING], count + 1
    for comb in range(_COMBS):
        log_density_at(steps, i, count, work, row)
        best = np.argmax(work[DENSITY, :count]) if comb or work[DENSITY, 0] < 0.1 * NOTHING else 0
        if work[DENSITY, best] > 0.1 * NOTHING and abs(x[best]) < math.inf:
            return x[best]
        # Each comb is shifted by the golden ratio, into the widest gaps of those before it.
        count, shift = _COMB, comb * 0.5 * (math.sqrt(5) - 1) % 1
        for k in range(count):
            x[k] = reach.low + (reach.high - reach.low) * (k + shift) / count
    return mean


@part
def _is_level(steps: Steps, i: int, place: float, length: float) -> bool:
    """Tell whether a step's density is about as high a length to one side of a place as there."""
    work, row = zero_rows(ALL_ROWS, 3), zero_rows(1, 3)
    for k in range(3):
        work[STATE, k] = place + (k - 1) * length
    log_density_at(steps, i, 3, work, row)
    return max(work[DENSITY, 0], work[DENSITY, 2]) > work[DENSITY, 1] - 1.0


@part
def _find_feature(
    steps: Steps, i: int, ends: tuple[float, float], likely: float, limits: tuple[float, float]
) -> tuple[float, float]:
    """Return where a step's log density bends most near its top, and a spacing that resolves that.

    At a kink or a jump the bend has no limit, so the search ends when its place is known.
    The density is taken as level beyond the ``limits``.
    """
    work, row = zero_rows(ALL_ROWS, _PROBES), zero_rows(1, _PROBES)
    x, level = work[STATE], work[DENSITY]
    # One probe is at a likely state, or else all might miss a density of narrow support. It has
    # another to each side, since a vague prediction can reach far further one way than the other.
    step = (ends[1] - ends[0]) / (_PROBES - 1)
    low = likely - step * min(max(np.rint((likely - ends[0]) / step), 1), _PROBES - 2)
    high = low + step * (_PROBES - 1)
    scale, least = math.inf, 1e-17 * (high - low)
    while True:
        step = (high - low) / (_PROBES - 1)
        for k in range(_PROBES):
            x[k] = min(max(low + k * step, limits[0]), limits[1])
        log_density_at(steps, i, _PROBES, work, row)
        top, bend, best = NOTHING, 0.0, _PROBES // 2
        for k in range(1, _PROBES - 1):
            top = max(top, level[k])
        for k in range(1, _PROBES - 1):
            own = abs(level[k - 1] - 2 * level[k] + level[k + 1])
            if level[k] >= top - 3.0 and own > bend:
                bend, best = own, k
        earlier, place, scale = scale, low + best * step, step / math.sqrt(bend + 1e-100)
        at_jump = bend > 0.1 * abs(NOTHING)
        least = max(
            least, 1e-11 * abs(place), 1e-4 * scale if bend < 1.0 else 1e-7 * step * at_jump
        )
        if bend < 1e-4 or (bend < 1.0 and scale > 0.8 * earlier):
            return place, 0.3 * scale
        if not step > least:
            # A node right on a spike that is narrower still would count it many times over.
            return place + 0.15 * step, 0.3 * step
        low, high = place - 2 * step, place + 2 * step


@part
def _find_second(
    steps: Steps, i: int, ends: tuple[float, float], first: tuple[float, float]
) -> tuple[float, float]:
    """Return the sharpest feature on either side of a kink or a jump."""
    best, below, above = (0.0, math.inf), first[0] - 10 * first[1], first[0] + 10 * first[1]
    for side, limits, likely in (
        ((ends[0], below), (-math.inf, below), below),
        ((above, ends[1]), (above, math.inf), above),
    ):
        if side[0] < side[1]:
            other = _find_feature(steps, i, side, likely, limits)
            # A density that is made level has a kink at its limit.
            if other[1] < best[1] and abs(other[0] - likely) > 10 * other[1]:
                best = other
    return best


@part
def choose_mesh(steps: Steps, resolution: Resolution, guide: Matrix, i: int, reach: Reach) -> Mesh:
    """Cover both the prediction and the posterior that the guide gives."""
    mean, sd, other = guide[i, GUIDE_MEAN], guide[i, GUIDE_SD], guide[i, GUIDE_OTHER_MODE]
    mean = _in_support(steps, i, mean, reach)
    least, greatest = (mean, mean) if math.isnan(other) else (min(mean, other), max(mean, other))
    (depth, fineness, _), predicted = resolution, reach.high - reach.low
    narrowest = linear_step(steps, i - 1)[2] if i else steps.start_sd
    if i + 1 < len(guide):
        _, phi, shock = linear_step(steps, i)
        narrowest = min(narrowest, shock / abs(phi))
    # The curvature at a mode says nothing of a side on which the density has levelled off.
    if 1e-3 * narrowest > sd and narrowest < 1e40 and _is_level(steps, i, mean, narrowest):
        sd = 1e-3 * narrowest
    radius = math.sqrt(2 * depth)
    # A flat prediction has no ends, so it is cut off far from the posterior.
    far = 1e7 * sd + abs(reach.low + predicted / 2 - mean) * (predicted < 1e40)
    low = max(min(reach.low, least - radius * sd), mean - far)
    high = min(max(reach.high, greatest + radius * sd), mean + far)
    coarse = min(predicted, high - low) / _FEWEST * math.sqrt(FIRST_DEPTH / depth)
    feature = _find_feature(steps, i, (low, high), mean, (-math.inf, math.inf))
    even, is_sharp = 0.95 * WIDEST_SPACING * narrowest, feature[1] < 1e-3 * min(sd, coarse)
    second = _find_second(steps, i, (low, high), feature) if is_sharp else (0.0, math.inf)
    core = radius * max(sd, narrowest) + greatest - least
    # A kink outlasts a small shock, and it or a second mode would need a focus of its own.
    most = _MOST_EVEN * (12 if (is_sharp and 2 * narrowest < sd) or least < greatest else 1)
    if high - low < most * even:
        core, coarse = EVERYWHERE, min(coarse, even)
    elif high - low > 8 * core:
        coarse = min(2 * core / _FEWEST, max(0.7 * even, core / 80))
    else:
        feature = (mean, 0.5 * sd) if 0.5 * sd < feature[1] else feature
        core, coarse = EVERYWHERE, max(coarse, (high - low) / (4 * most))
    mesh = _with_focus(new_mesh((low, high), feature, (mean, core), coarse, fineness), second)
    first, last = steps.first_site[i], steps.first_site[i + 1]
    for s in range(first, last if last > first + 1 else first):
        alone = Steps(*steps[:3], np.arange(s, s + 2), *steps[4:])  # type: ignore[arg-type]
        place, spacing = _find_feature(alone, 0, (low, high), mean, (-math.inf, math.inf))
        if spacing < _NARROW * coarse and low < place < high:
            mesh = _with_focus(mesh, (place, spacing))
    return mesh


@part
def place_on_mesh(steps: Steps, i: int, mesh: Mesh, work: Matrix) -> Nodes:
    """Fill a mesh's nodes, their widths and their steps."""
    drift, phi, sd = linear_step(steps, i)
    place_nodes(mesh, work[STATE], work[LOG_WIDTH])
    for k in range(mesh.size):
        work[MEAN, k], work[SD, k] = drift + phi * work[STATE, k], sd
    return Nodes(Window(0.0, mesh.size - 1.0, mesh.size), BOTTOMLESS, -math.inf, 0.0, False)


@part
def guide_meshes(
    grid: Grid, resolution: Resolution, guide: Matrix, passes: int
) -> tuple[bool, Resolution]:
    """Guide by the posterior's moments. Tell if another pass is needed, and at what resolution."""
    (table, starts, records, _), is_resolved, at_risk = grid, True, 0.0
    for i in range(len(guide)):
        mean, square, heaviest = 0.0, 0.0, starts[i]
        for j in range(starts[i], starts[i + 1]):
            mass, gap = table[POSTERIOR, j], table[STATE, j] - guide[i, GUIDE_MEAN]
            mean, square = mean + mass * gap, square + mass * gap * gap
            heaviest = j if mass > table[POSTERIOR, heaviest] else heaviest
        # So much mass on one node means a posterior narrower than the spacing.
        is_resolved &= table[POSTERIOR, heaviest] < 0.35
        sd, spacing = math.sqrt(abs(square - mean**2)), math.exp(table[LOG_WIDTH, heaviest])
        guide[i, GUIDE_MEAN] += mean
        guide[i, GUIDE_SD] = max(sd, 0.1 * spacing)
        at_risk += records[i, AT_RISK]
    depth = resolution.depth * (2.0 if is_resolved else 1.0)
    is_done = (is_resolved and at_risk < 1e-7) or passes == _PASSES
    return not is_done, Resolution(depth, resolution.fineness, resolution.most)
