"""Where evenly spaced nodes go: each step's window moves until it covers and resolves the mass.

The trapezoid rule misses the integral of a Gaussian of sd w by about 2 exp(-2π² w² / h²), for a
spacing h. So a spacing is judged by h² / w², which second differences of the log integrand give.
Where later data pull the state out of a window, a guide fixes the window for the next pass.
"""

import math
from typing import Any

import numpy as np

from pymc_is.native.kernels.jit import borrowing, inline
from pymc_is.native.kernels.linking import Matrix, part
from pymc_is.native.kernels.rows import WIDTH, add, padded
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vectors import (
    counting,
    larger,
    largest,
    load,
    magnitude,
    repeated,
    store,
)
from pymc_is.statespace.estimators.grid.arrays import (
    AT_RISK,
    DENSITY,
    LOG_MASS,
    LOW,
    MEAN,
    NOTHING,
    POSTERIOR,
    PREDICTED,
    ROUGHNESS,
    SD,
    SPACING,
    Grid,
    Nodes,
    Reach,
    Resolution,
    Steps,
    Window,
    spacing_of,
)
from pymc_is.statespace.estimators.grid.transition import LEAST_SD

# Columns of a guide, which fixes the windows of the steps to which it gives a depth.
_GUIDE_LOW, _GUIDE_HIGH, _GUIDE_DEPTH = range(3)
# The widest spacing is the integrand's width over the root of this. The error is then 1e-7.
_STRICTNESS = 0.86
# The largest fourth difference of a log density that the second differences do not show up.
_LARGEST_FOURTH = 0.05
_FEWEST, _SEARCH, _PASSES = 24, 32, 14
# The most widths by which a window moves at once.
_LONGEST_MOVE = 300.0
# A window whose posterior is at its top at an edge grows by this many widths. Its neighbours grow
# too, by a share that falls at this rate, or they would hold the state back for many passes.
_GROWTH, _DECAY = 2.0, 0.98
# That growth goes at most 25 times as deep into a Gaussian filter. Where the filter falls off much
# faster, each pass goes only this many times deeper, since resolving a cliff takes many nodes.
_DEEPENING = 50.0
# Terms that a banded prediction left out must stay this many logs below the top.
_MARGIN = 18.0
# With more of the posterior than this at the edges of all steps, the filter runs again. One
# step's window stays as it is with less than the second.
_TOLERATED_RISK, _NO_RISK = 1e-5, 1e-11
# Pairs of nodes, some seconds' work, after which a grid that is short of nodes gets no more passes.
_MOST_PAIRS = 5e8


@borrowing
def support(log_f: Matrix, row: int, size: int, depth: float) -> tuple[int, int]:
    """Return the first and last nodes that are above a depth."""
    first, last = 0, size - 1
    while first < last and not log_f[row, first] > -depth:
        first += 1
    while last > first and not log_f[row, last] > -depth:
        last -= 1
    return first, last


@part
def _rough_support(log_f: Matrix, row: int, size: int, depth: float) -> tuple[int, int]:
    """Return `support` with a node to spare, and with any peak that may rise high between nodes."""
    first, last = support(log_f, row, size, depth)
    for k in range(1, size - 1):
        left, right = log_f[row, k] - log_f[row, k - 1], log_f[row, k] - log_f[row, k + 1]
        is_peak = left >= 0 and right >= 0 and left + right < -0.1 * NOTHING
        if is_peak and log_f[row, k] + 0.25 * (left + right) > -depth:
            first, last = min(first, k), max(last, k)
    return max(first - 1, 0), min(last + 1, size - 1)


@inline
def _second(work: Matrix, row: int, k: int) -> Any:
    return load(work, row, k - 1) - 2.0 * load(work, row, k) + load(work, row, k + 1)


@borrowing
def _roughness(work: Matrix, size: int, depth: float, floor: float, is_last: bool) -> float:
    """Return the largest h² / w², given the prediction's part ``floor``.

    A node counts for less the lower it lies, and for nothing at ``depth``.
    """
    worst = by_fourth = repeated(0.0)
    for start in range(2, size - 2, WIDTH):
        k = min(start, size - 2 - WIDTH)
        bend = _second(work, DENSITY, k)
        fourth = _second(work, DENSITY, k - 1) - 2.0 * bend + _second(work, DENSITY, k + 1)
        own = magnitude(bend) + floor
        if not is_last:
            inverse = 1.0 / larger(load(work, SD, k), 1e-150)
            slope = (load(work, MEAN, k + 1) - load(work, MEAN, k)) * inverse
            growth = (load(work, SD, k + 1) - load(work, SD, k)) * inverse
            curve = magnitude(_second(work, MEAN, k)) * inverse
            own += larger(slope * slope + 16.0 * growth * growth + 3.0 * curve, 0.0)
        share = larger(1.0 + load(work, LOG_MASS, k) * (1 / depth), 0.0)
        worst = larger(own * share, worst)
        by_fourth = larger(magnitude(fourth) * share * share, by_fourth)
    return max(largest(worst), math.sqrt(largest(by_fourth) / _LARGEST_FOURTH))


@inline
def _count(wanted: float, most: int) -> int:
    return max(padded(math.ceil(wanted + 1) if wanted < most - 1 else most), _FEWEST)


@inline
def _extended(window: Window, below: bool, above: bool, spacing: float, most: int) -> Window:
    """Widen a window. Too few nodes would widen the Gaussians too, and so misplace the mass."""
    width = window.high - window.low
    low, high = window.low - width * below, window.high + width * above
    return Window(low, high, _count(max((high - low) / spacing, _SEARCH), most))


@borrowing
def _moved(work: Matrix, window: Window, edge: int, inward: int) -> Window:
    """Move a window by Newton's step from an edge, if the mass lies far beyond that."""
    near, middle, far = (
        work[LOG_MASS, edge],
        work[LOG_MASS, edge + inward],
        work[LOG_MASS, edge + 2 * inward],
    )
    bend, spacing = 2 * middle - near - far, spacing_of(window)
    if not (far > 0.1 * NOTHING and bend > 0 and near - middle > bend * window.size):
        return window
    # Where the density is far from a parabola, the whole step could overshoot without limit.
    nodes = min((near - middle) / bend + window.size / 2, _LONGEST_MOVE * window.size)
    return Window(
        window.low - inward * nodes * spacing, window.high - inward * nodes * spacing, window.size
    )


@part
def _refined(work: Matrix, window: Window, rough: float, depth: float, most: int) -> Window:
    """Close in on the mass, with the nodes that it needs. An unchanged window can do no better."""
    spacing = spacing_of(window)
    first, last = _rough_support(work, LOG_MASS, window.size, depth)
    wanted, is_narrow = 1.08 * (last - first) * math.sqrt(rough), 2 * (last - first) < window.size
    low, high = window.low + first * spacing, window.low + last * spacing
    if (window.size >= most and not is_narrow) or not high - low > 1e-13 * abs(low):
        return window
    limit = max(window.size, _SEARCH) * (1 if is_narrow else 4)
    size = _count(wanted, min(limit, most))
    return Window(low, high, size if is_narrow else max(size, _count(1.05 * (last - first), most)))


@part
def _trimmed(work: Matrix, window: Window, depth: float, wanted: float) -> Window:
    """Give up a long thin tail, where the most nodes cannot resolve the rest as well.

    It stops at the ``wanted`` spacing, and leaves a Gaussian whole. The backward pass shows whether
    later data needed the tail.
    """
    spacing = spacing_of(window)
    core = window
    while depth > 4.0 and core.high - core.low > wanted * window.size:
        depth /= 2
        first, last = _rough_support(work, LOG_MASS, window.size, depth)
        if last - first < 0.3 * window.size * math.sqrt(depth / 36.0):
            core = Window(window.low + first * spacing, window.low + last * spacing, window.size)
    return core


@borrowing
def first_nodes(
    resolution: Resolution, guide: Matrix, i: int, reach: Reach, earlier: Nodes
) -> Nodes:
    """Propose nodes on the prediction's reach, or on the guide's window if there is one."""
    # The spacing is carried on, and let out slowly, so that the first attempt mostly holds.
    growth = min(0.97 / math.sqrt(earlier.roughness + 1e-9), 1.1 if i > 1 else math.inf)
    spacing = growth * spacing_of(earlier.window) if i else (reach.high - reach.low) / 64
    spacing = min(spacing, reach.narrowest / (math.sqrt(_STRICTNESS) * resolution.fineness))
    low, high, depth, most = reach.low, reach.high, resolution.depth, resolution.most
    if guide[i, _GUIDE_DEPTH]:
        low, high, depth = guide[i, _GUIDE_LOW], guide[i, _GUIDE_HIGH], guide[i, _GUIDE_DEPTH]
    is_banded = i > 0 and max(depth, earlier.depth) <= resolution.depth
    cut = -math.log(reach.narrowest) - depth if is_banded else -math.inf
    size = _count((high - low) / spacing, min(2 * earlier.window.size, most))
    return Nodes(Window(low, high, size), depth, cut, 0.0, False)


@borrowing
def place_evenly(steps: Steps, i: int, window: Window, work: Matrix) -> None:
    """Fill a window's states and their steps."""
    low, spacing, moves = window.low, spacing_of(window), work[MEAN:]
    for k in range(0, window.size, WIDTH):
        store(work, MEAN, k, low + spacing * (counting() + k))
    call_row(steps.dynamics.step_row, moves, steps.arguments[i], moves, window.size)


@part
def revise(
    nodes: Nodes,
    work: Matrix,
    tops: tuple[float, float],
    reach: Reach,
    resolution: Resolution,
    guide: Matrix,
    i: int,
) -> tuple[Nodes, bool]:
    """Judge nodes by their masses. Return those to try next, and whether they are the same."""
    (window, depth, cut, rough, is_trimmed), (top, top_density) = nodes, tops
    is_guided, is_banded, most = guide[i, _GUIDE_DEPTH] > 0, cut > -math.inf, resolution.most

    # 1. The window must hold the mass, and a banded prediction must have left none of it out.
    edge = math.inf if is_trimmed else -(_MARGIN if is_banded else depth - 8.0)
    below = work[LOG_MASS, 0] > edge or not top > 0.1 * NOTHING
    above = work[LOG_MASS, window.size - 1] > edge or not top > 0.1 * NOTHING
    if is_banded and (below or above or cut + top_density > top - _MARGIN):
        return Nodes(window, depth, -math.inf, rough, is_trimmed), False
    if (below or above) and not is_guided:
        wider = window
        if below != above:
            wider = _moved(work, window, 0 if below else window.size - 1, 1 if below else -1)
        elif not top > 0.1 * NOTHING:
            # A density of narrow support may lie between the nodes.
            wider = Window(window.low, window.high, most)
        if wider == window:
            wider = _extended(window, below, above, reach.narrowest, most)
        return Nodes(wider, depth, cut, rough, is_trimmed), False

    # 2. The nodes must resolve it. The start need not be a Gaussian in u, so its shape counts too.
    if i == 0:
        add(work, DENSITY, 1.0, work, PREDICTED)
    spacing, narrowest = spacing_of(window), reach.narrowest
    spread = max((reach.high - reach.low) / math.sqrt(8 * resolution.depth), narrowest)
    rough = _roughness(work, window.size, depth, (spacing / spread) ** 2, i + 1 == len(guide))
    rough = _STRICTNESS * resolution.fineness**2 * max(rough, (spacing / narrowest) ** 2)
    if rough <= 1.0001:
        return Nodes(window, depth, cut, rough, is_trimmed), True
    finer = _refined(work, window, rough, depth, most)

    # 3. If no more nodes are allowed, a long tail may have to go.
    is_sparse = window.size >= most and spacing * LEAST_SD > narrowest
    if is_sparse and not is_guided and finer.high - finer.low > 0.1 * (window.high - window.low):
        core = _trimmed(work, window, depth, narrowest)
        if core.high - core.low < finer.high - finer.low:
            finer, is_trimmed = core, True
    return Nodes(finer, depth, cut, rough, is_trimmed), finer == window


@part
def _extents(grid: Grid, resolution: Resolution, no_risk: float) -> tuple[Matrix, Matrix]:
    """Return each posterior's first and last nodes, and how hard it presses there, from 0 to 1."""
    table, starts, records, _ = grid
    log_mass, count = np.empty((1, resolution.most)), len(records)
    ends, pressure = np.empty((count, 2)), np.zeros((count, 2))
    for i in range(count):
        is_rough, size = records[i, ROUGHNESS] > 1.001, starts[i + 1] - starts[i]
        for k in range(size):
            log_mass[0, k] = max(math.log(table[POSTERIOR, starts[i] + k]), NOTHING)
        first, last = _rough_support(log_mass, 0, size, resolution.depth)
        for side, k in enumerate((max(first - is_rough, 0), min(last + is_rough, size - 1))):
            own = 1 + log_mass[0, k] / resolution.depth if records[i, AT_RISK] > no_risk else 0.0
            ends[i, side], pressure[i, side] = k, max(own, 0.0)
    for side in range(2):
        for i in range(1, count):
            pressure[i, side] = max(pressure[i, side], _DECAY * pressure[i - 1, side])
        for i in range(count - 2, -1, -1):
            pressure[i, side] = max(pressure[i, side], _DECAY * pressure[i + 1, side])
    return ends, pressure


@part
def _follow_posterior(grid: Grid, resolution: Resolution, guide: Matrix) -> bool:
    """Guide the steps whose nodes missed their posterior or were too few. Tell if that can help."""
    (table, starts, records, _), risk, gains = grid, 0.0, False
    for i in range(len(guide)):
        risk += records[i, AT_RISK]
        gains |= records[i, ROUGHNESS] > 1.001
    if risk < _TOLERATED_RISK and not gains:
        return False
    # A risk that is tolerated must not keep a rough window from closing in.
    gains = risk >= _TOLERATED_RISK
    ends, pressure = _extents(grid, resolution, _NO_RISK if gains else math.inf)
    for i in range(len(guide)):
        size, pressed = starts[i + 1] - starts[i], max(pressure[i, 0], pressure[i, 1])
        # A posterior that is pressed against an edge is narrower than it would be if free.
        width = max(ends[i, 1] - ends[i, 0], size / 2 if pressed > 0.5 else 0.0)
        first = ends[i, 0] - _GROWTH * width * pressure[i, 0]
        last = ends[i, 1] + _GROWTH * width * pressure[i, 1]
        closes_in = records[i, ROUGHNESS] > 1.001 and 2 * (last - first) < size
        gains |= closes_in
        if closes_in or guide[i, _GUIDE_DEPTH] or pressed > 0.1 or records[i, AT_RISK] > _NO_RISK:
            guide[i, _GUIDE_LOW] = records[i, LOW] + first * records[i, SPACING]
            guide[i, _GUIDE_HIGH] = records[i, LOW] + last * records[i, SPACING]
            depth = max(resolution.depth, guide[i, _GUIDE_DEPTH])
            for j in range(starts[i] + int(ends[i, 0]), starts[i] + int(ends[i, 1]) + 1):
                depth = max(depth, -table[LOG_MASS, j] if table[POSTERIOR, j] > 0 else 0.0)
            guide[i, _GUIDE_DEPTH] = _DEEPENING * depth
    return gains


@part
def guide_windows(grid: Grid, resolution: Resolution, guide: Matrix, passes: int) -> bool:
    """Guide the windows toward the posterior. Tell if another pass is worth its cost."""
    nodes = grid.starts[-1] / len(guide)
    is_futile = nodes > resolution.most / 2 and passes * len(guide) * nodes**2 > _MOST_PAIRS
    return passes < _PASSES and not is_futile and _follow_posterior(grid, resolution, guide)
