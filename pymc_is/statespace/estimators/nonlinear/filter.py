"""The forward pass, which moves each step's nodes until they cover and resolve its law."""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Matrix, entry, part
from pymc_is.native.kernels.rows import WIDTH, empty_rows, padded, zero_rows
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vecmath import exp
from pymc_is.native.kernels.vectors import (
    choose,
    counting,
    larger,
    largest,
    load,
    magnitude,
    repeated,
    root_of_size,
    store,
)
from pymc_is.statespace.estimators.nonlinear.arrays import (
    CUT,
    GUIDE_HIGH,
    GUIDE_LOW,
    GUIDE_NODES,
    LEVEL,
    LOG_MASS,
    LOST,
    LOW,
    MEAN,
    POSTERIOR,
    PREDICTED,
    ROUGHNESS,
    SD,
    SPACING,
    GridTape,
    Resolution,
    Steps,
)
from pymc_is.statespace.estimators.nonlinear.nodes import (
    DENSITY,
    LOG_F,
    NEXT_MEAN,
    NEXT_SD,
    STRICTNESS,
    X,
    add_site,
    rough_support,
    roughness,
    support,
    update,
)
from pymc_is.statespace.estimators.nonlinear.start import LOG_ROOT_TAU, add_start, start_window
from pymc_is.statespace.estimators.nonlinear.transition import (
    LEAST_SD,
    Span,
    predict_banded,
    predict_in_logs,
)
from pymc_is.statespace.estimators.one_state.grid_nodes import NOTHING

_FEWEST, _SEARCH, _ATTEMPTS = 24, 32, 60
# Terms that a banded prediction left out must stay this many logs below the filtered law's top.
_MARGIN = 18.0
# A state this large has exploded.
_HUGE = 1e100


class Window(NamedTuple):
    """A range of u, and how many nodes to put on it."""

    low: float
    high: float
    size: int


class Reach(NamedTuple):
    """Where one step's nodes can send the state, and the smallest sd of those that matter."""

    low: float
    high: float
    narrowest: float


@inline
def _count(wanted: float, most: int) -> int:
    return max(padded(math.ceil(wanted + 1) if wanted < most - 1 else most), _FEWEST)


@inline
def _extended(window: Window, below: bool, above: bool, spacing: float, most: int) -> Window:
    """Widen a window. Too few nodes would widen the Gaussians too, and so misplace the law."""
    width = window.high - window.low
    low, high = window.low - width * below, window.high + width * above
    return Window(low, high, _count(max((high - low) / spacing, _SEARCH), most))


@part
def _refined(work: Matrix, window: Window, rough: float, depth: float, most: int) -> Window:
    """Close in on the law, with the nodes that it needs. An unchanged window can do no better."""
    spacing = (window.high - window.low) / (window.size - 1)
    first, last = rough_support(work, LOG_F, window.size, depth)
    wanted, is_narrow = 1.08 * (last - first) * math.sqrt(rough), 2 * (last - first) < window.size
    low, high = window.low + first * spacing, window.low + last * spacing
    if (window.size >= most and not is_narrow) or not high - low > 1e-13 * abs(low):
        return window
    limit = max(window.size, _SEARCH) * (1 if is_narrow else 4)
    size = _count(wanted, min(limit, most))
    return Window(low, high, size if is_narrow else max(size, _count(1.05 * (last - first), most)))


@part
def _trimmed(work: Matrix, window: Window, depth: float, wanted: float) -> Window:
    """Give up a long thin tail, where the most nodes cannot resolve the rest of the law as well.

    It stops at the ``wanted`` spacing, and leaves a normal law whole. The backward pass shows
    whether later data needed the tail.
    """
    spacing = (window.high - window.low) / (window.size - 1)
    core = window
    while depth > 4.0 and core.high - core.low > wanted * window.size:
        depth /= 2
        first, last = rough_support(work, LOG_F, window.size, depth)
        if last - first < 0.3 * window.size * math.sqrt(depth / 36.0):
            core = Window(window.low + first * spacing, window.low + last * spacing, window.size)
    return core


@part
def _record(
    work: Matrix, predicted: Matrix, kept: tuple[int, int], table: Matrix, start: int, depth: float
) -> tuple[Reach, float]:
    """Copy some nodes to the tape. Also return the largest log mass that has no valid step."""
    lows = highs = lost = repeated(-math.inf)
    precision = repeated(0.0)
    for k in range(kept[0], kept[1], WIDTH):
        mean, sd = load(work, NEXT_MEAN, k), load(work, NEXT_SD, k)
        log_f, j = load(work, LOG_F, k), start + k - kept[0]
        valid = choose(sd + 1e-300, _HUGE - magnitude(mean) - sd, -1.0)
        lost = larger(choose(0.0 - larger(valid, -1.0), log_f, -math.inf), lost)
        # Too few nodes would leave holes between the means, unless the Gaussians widen to meet.
        # That is only sound where the mean is nearly a line.
        gap = load(work, NEXT_MEAN, k + 1) - mean
        bend = load(work, NEXT_MEAN, k + 2) - load(work, NEXT_MEAN, k + 1) - gap
        least = choose(0.3 * magnitude(gap) - magnitude(bend), LEAST_SD * magnitude(gap), 0.0)
        sd = larger(least, larger(sd, 1e-11 * magnitude(mean) + 1e-100))
        mean, sd = choose(valid, mean, 0.0), choose(valid, sd, 1.0)
        log_f = choose(valid, log_f, NOTHING)
        store(table, MEAN, j, mean)
        store(table, SD, j, sd)
        store(table, LOG_MASS, j, log_f)
        store(table, PREDICTED, j, load(predicted, 0, k))
        height = log_f + depth
        reach = sd * root_of_size(2.0 * height)
        lows = larger(choose(height, reach - mean, -math.inf), lows)
        highs = larger(choose(height, mean + reach, -math.inf), highs)
        precision = larger(height / (sd * sd), precision)
    narrowest = math.sqrt(depth / largest(precision))
    return Reach(-largest(lows), largest(highs), narrowest), largest(lost)


@part
def _grown(table: Matrix, filled: int, wanted: int) -> Matrix:
    larger_table = empty_rows(len(table), wanted)
    for row in range(POSTERIOR):
        for j in range(0, filled, WIDTH):
            store(larger_table, row, j, load(table, row, j))
    return larger_table


@entry
def run_filter(steps: Steps, resolution: Resolution, guide: Matrix) -> GridTape:
    """Return the tape and the log-likelihood. ``guide`` is (steps, 3).

    On nodes u[k] with spacing h, each step's masses come from the step before's:

        mass[k] ∝ h p(y | u[k]) Σ_j mass[j] N(u[k]; m[j], s[j]²).

    The likelihood is the product of the sums that normalise them (Kitagawa 1987).
    """
    sites, arguments, first_site, count = steps.sites, steps.arguments, steps.first_site, len(guide)
    table, starts = empty_rows(5, 64 * count + resolution.most), np.zeros(count + 1, np.int64)
    records, work = np.zeros((count, 7)), zero_rows(5, resolution.most + WIDTH)
    predicted, row = zero_rows(1, resolution.most), zero_rows(1, resolution.most)
    sums, sources = empty_rows(resolution.most, WIDTH), empty_rows(3, resolution.most)
    low, high = start_window(steps, resolution.depth)
    reach, strictness = Reach(low, high, math.inf), STRICTNESS * resolution.fineness**2
    value, usual, size = LOG_ROOT_TAU, (high - low) / 64, 64
    for i in range(count):
        is_guided, is_last = guide[i, GUIDE_NODES] > 0, i + 1 == count
        in_logs = i == 0 or is_guided or guide[i - 1, GUIDE_NODES] > 0
        depth, most = (
            (_HUGE, int(guide[i, GUIDE_NODES]))
            if is_guided
            else (resolution.depth, resolution.most)
        )
        low, high = (guide[i, GUIDE_LOW], guide[i, GUIDE_HIGH]) if is_guided else reach[:2]
        if not high > low:
            return GridTape(table, starts, records, -math.inf)
        usual = min(usual, reach.narrowest / math.sqrt(strictness))
        window = Window(low, high, _count((high - low) / usual, min(2 * size, most)))
        spread = max((reach.high - reach.low) / math.sqrt(8 * resolution.depth), reach.narrowest)
        cut, spacing, top, rough = -math.log(reach.narrowest) - resolution.depth, 0.0, 0.0, 0.0
        is_trimmed = False
        for attempt in range(_ATTEMPTS):
            low, high, size = window
            spacing = (high - low) / (size - 1)
            for k in range(0, size, WIDTH):
                store(work, NEXT_MEAN, k, low + spacing * (counting() + k))
                store(work, DENSITY, k, 0.0)
            call_row(steps.dynamics.step_row, work, arguments[i], work, size)
            for k in range(size, size + 2):
                work[NEXT_MEAN, k] = 2 * work[NEXT_MEAN, k - 1] - work[NEXT_MEAN, k - 2]
            for s in range(first_site[i], first_site[i + 1]):
                add_site(steps.value_row, sites, s, size, work, row)
            span = Span(starts[max(i - 1, 0)], starts[i], low, spacing, size)
            if i == 0:
                add_start(steps, size, work, X, work[DENSITY])
            elif in_logs:
                predict_in_logs(table, span, sources, predicted)
            else:
                predict_banded(table, span, resolution.depth, sums, predicted)
            top, top_density = update(size, predicted, work)
            edge = math.inf if is_trimmed else -(depth - 8.0 if in_logs else _MARGIN)
            below, above = work[LOG_F, 0] > edge, work[LOG_F, size - 1] > edge
            if not top > 0.1 * NOTHING:
                below = above = True
            if attempt + 1 == _ATTEMPTS:
                break
            if not in_logs and (below or above or cut + top_density > top - _MARGIN):
                in_logs = True
            elif (below or above) and not is_guided:
                window = _extended(window, below, above, reach.narrowest, most)
            else:
                rough = roughness(work, size, depth, (spacing / spread) ** 2, is_last)
                rough = strictness * max(rough, (spacing / reach.narrowest) ** 2)
                if rough <= 1.0001:
                    break
                window = _refined(work, window, rough, depth, most)
                is_sparse = size >= most and spacing * LEAST_SD > reach.narrowest
                if is_sparse and not is_guided and window.high - window.low > 0.1 * (high - low):
                    core = _trimmed(work, Window(low, high, size), depth, reach.narrowest)
                    if core.high - core.low < window.high - window.low:
                        window, is_trimmed = core, True
                if window == Window(low, high, size):
                    break
        if not top > 0.1 * NOTHING:
            return GridTape(table, starts, records, -math.inf)

        first, last = support(work, LOG_F, size, depth)
        length = max(padded(last + 1 - first), 2 * WIDTH)
        first = min(max(first - (length - last + first) // 2, 0), size - length)
        starts[i + 1] = starts[i] + length
        if starts[i + 1] > table.shape[1]:
            table = _grown(
                table, starts[i], min(4 * i + 4, count) * starts[i + 1] // (i + 1) + most
            )
        for k in range(0, size + 1 if is_last else 0, WIDTH):
            store(work, NEXT_MEAN, k, 0.0)
            store(work, NEXT_SD, k, 1.0)
        reach, lost = _record(
            work, predicted, (first, first + length), table, starts[i], resolution.depth
        )
        records[i, LOW], records[i, SPACING] = low + first * spacing, spacing
        records[i, CUT], records[i, ROUGHNESS] = -math.inf if in_logs else cut, rough
        value += top + math.log(spacing) - LOG_ROOT_TAU
        records[i, LOST], records[i, LEVEL] = lost, value
        # The spacing is carried on, and let out slowly, so that the first attempt mostly holds.
        usual = min(0.97 * spacing / math.sqrt(rough + 1e-9), 1.1 * spacing if i else math.inf)
    mass = 0.0
    for j in range(starts[count - 1], starts[count]):
        mass += exp(table[LOG_MASS, j])
    return GridTape(table, starts, records, value + math.log(mass))
