"""The arrays that the grid's kernels pass to each other."""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.core.forcing.pieces import pieces, substeps_of
from pymc_is.native.kernels.jit import borrowing, inline
from pymc_is.native.kernels.linking import Indices, Matrix, Vector, entry, fallback, part
from pymc_is.native.kernels.records import Address
from pymc_is.native.kernels.rows import WIDTH
from pymc_is.native.kernels.symbols import call_row
from pymc_is.native.kernels.vectors import choose, larger, load, store
from pymc_is.statespace.gaussian.arrays import Layout, System, at, length_of

#: The log of a density that is zero, or that has overflowed. Differences of it stay finite.
NOTHING = -1e30
#: A depth at which no node is dropped.
BOTTOMLESS = 1e100
#: The standard deviation that stands for a nonlinear state's flat start.
VAGUE = 1e4
#: Columns of a site's row, counted from its end. The family's parameters come first.
OFFSET, LOADING, IS_OBSERVED = -3, -2, -1
# A short piece of an interval gets this share of the substeps, so that doubling them checks it too.
_LEAST_SHARE = 0.25

#: Rows of a table of nodes: the logs of the filtered mass (0 at the top) and the predicted density,
#: the posterior mass, and the mean and sd of the next u. Evenly spaced nodes keep no more. A mesh
#: also keeps link(u), and the logs of a node's width and of its own and the later data's densities.
LOG_MASS, PREDICTED, POSTERIOR, MEAN, SD, STATE, LOG_WIDTH, DENSITY, LATER = range(9)
EVEN_ROWS, ALL_ROWS = STATE, LATER + 1
#: Columns of a step's record. Evenly spaced nodes are LOW + k SPACING, down to DEPTH logs below the
#: top. CUT and ROUGHNESS are those of `Nodes`. LOST is the log of the largest mass that had no
#: step, and AT_RISK the posterior's mass at the edges. LEVEL is the log of the factor that turns
#: the masses into the likelihood so far.
LOW, SPACING, DEPTH, CUT, ROUGHNESS, LOST, AT_RISK, LEVEL = range(8)


class Dynamics(NamedTuple):
    """How to evaluate a step. `System.transition` holds its arguments, a row for each time.

    A `LINEAR` step has no row functions. Its arguments are the drift, φ and the shock's sd.
    """

    step_row: Address  # takes u, and gives m, s and link(u)
    pullback_row: Address  # turns u and the derivatives by m and s² into those by the arguments
    forcing_row: Address  # is for `pieces`
    lower: float  # the range of the link
    upper: float
    substeps: int  # in an interval of the usual length, or 0 if time is discrete


class Steps(NamedTuple):
    """A model as a flat run of steps, of which the first of each time sees its observations."""

    sites: Matrix  # (sites, parameters + 3)
    #: (steps, 2 + arguments) where a step's middle lies in its interval, its share of that
    #: interval, and then the arguments of its time
    arguments: Matrix
    time: Indices  # (steps,)
    #: (steps + 1,) step i sees the sites from first_site[i] to first_site[i + 1]
    first_site: Indices
    start_mean: float
    start_sd: float
    value_row: int
    dynamics: Dynamics


LINEAR = Dynamics(0, 0, 0, -math.inf, math.inf, 0)


class Resolution(NamedTuple):
    """How accurate a grid is."""

    depth: float  # the nodes cover each distribution down to this many logs below its top
    fineness: float  # divides every spacing
    most: int  # evenly spaced nodes in a step


class Grid(NamedTuple):
    """Step i has the columns of the table from ``starts[i]`` to ``starts[i + 1]``."""

    table: Matrix  # (`EVEN_ROWS` or `ALL_ROWS`, nodes)
    starts: Indices  # (steps + 1,)
    records: Matrix  # (steps, 8)
    value: float


class Window(NamedTuple):
    """A range, and how many nodes lie evenly on it. It is one of u, or of a mesh's own index."""

    low: float
    high: float
    size: int


class Nodes(NamedTuple):
    """One step's nodes, and what is known of their accuracy."""

    window: Window
    depth: float  # nodes further than this below the top are dropped
    cut: float  # the log density below which the prediction leaves terms out, or -inf
    roughness: float  # above 1 if the nodes are too few
    is_trimmed: bool  # whether the window has given up a long tail


class Reach(NamedTuple):
    """Where one step's nodes can send the state, and the smallest sd of those that matter."""

    low: float
    high: float
    narrowest: float


class Span(NamedTuple):
    """The sources' columns of the table, and the targets ``low + k spacing`` for k < size."""

    first: int
    last: int
    low: float
    spacing: float
    size: int


@part
def site_table(system: System, layout: Layout) -> Matrix:
    """Return `Steps.sites`."""
    width = len(system.parameters)
    sites = np.empty((system.offset.size, width + 3))
    for s in range(len(sites)):
        for p in range(width):
            sites[s, p] = system.parameters[p, s]
        sites[s, OFFSET], sites[s, IS_OBSERVED] = system.offset[s], layout.observed[s]
        sites[s, LOADING] = system.design[at(s, system.design), 0]
    return sites


@fallback
@part
def _substep_edges(arguments: Vector, dynamics: Dynamics) -> Vector:
    """Cut an interval into substeps. If its pieces are too many, it has one of length NaN."""
    count = math.ceil(dynamics.substeps * min(arguments[0], 1e4) * 0.95)
    edges = substeps_of(pieces(dynamics.forcing_row, arguments), count, _LEAST_SHARE)
    return edges if len(edges) > 1 else np.full(2, math.nan)


@entry
def flatten(system: System, layout: Layout, dynamics: Dynamics) -> Steps:
    """Lay out the steps. In continuous time, argument 0 is an interval's relative length."""
    given = system.transition
    length = steps = length_of(layout)
    sites, whole = site_table(system, layout), np.zeros(2)
    whole[1] = 1.0
    edges = [whole for _ in range(length)]
    for t in range(length - 1 if dynamics.substeps else 0):
        if given[at(t, given), 0] > 0:
            edges[t] = _substep_edges(given[at(t, given)], dynamics)
            steps += len(edges[t]) - 2
    arguments, time = np.empty((steps, 2 + given.shape[1])), np.empty(steps, np.int64)
    first_site, i = np.zeros(steps + 1, np.int64), 0
    for t, own in enumerate(edges):
        for k in range(len(own) - 1):
            arguments[i, 0], arguments[i, 1] = 0.5 * (own[k] + own[k + 1]), own[k + 1] - own[k]
            for p in range(given.shape[1]):
                arguments[i, 2 + p] = given[at(t, given), p]
            time[i], first_site[i + 1], i = t, layout.starts[t + 1], i + 1
    sd = VAGUE if is_flat(layout.precision) else system.root[0, 0]
    return Steps(
        sites, arguments, time, first_site, system.start[0], sd, layout.value_row, dynamics
    )


@borrowing
def add_site(value_row: int, sites: Matrix, s: int, size: int, work: Matrix, row: Matrix) -> None:
    """Add a site's log density at the `STATE` row to the `DENSITY` row, unless it is missing."""
    if sites[s, IS_OBSERVED]:
        for k in range(0, size, WIDTH):
            store(row, 0, k, sites[s, OFFSET] + sites[s, LOADING] * load(work, STATE, k))
        call_row(value_row, row, sites[s], row, size)
        for k in range(0, size, WIDTH):
            own = larger(load(row, 0, k), NOTHING)
            store(work, DENSITY, k, load(work, DENSITY, k) + choose(1e300 - own, own, NOTHING))


@borrowing
def log_density_at(steps: Steps, i: int, size: int, work: Matrix, row: Matrix) -> None:
    """Fill the `DENSITY` row with the log density of all a step's sites at the `STATE` row."""
    for k in range(0, size, WIDTH):
        store(work, DENSITY, k, 0.0)
    for s in range(steps.first_site[i], steps.first_site[i + 1]):
        add_site(steps.value_row, steps.sites, s, size, work, row)


@inline
def is_linear(steps: Steps) -> bool:
    """Tell whether the dynamics are `LINEAR`."""
    return steps.dynamics.step_row == 0


@inline
def linear_step(steps: Steps, i: int) -> tuple[float, float, float]:
    """Return the drift, φ and sd of the linear step that leaves state i."""
    return steps.arguments[i, 2], steps.arguments[i, 3], steps.arguments[i, 4]


@inline
def spacing_of(window: Window) -> float:
    """Return the distance between a window's nodes."""
    return (window.high - window.low) / (window.size - 1)


@inline
def most_nodes(grid: Grid) -> int:
    """Return the number of nodes in the widest step."""
    most = 0
    for i in range(grid.starts.size - 1):
        most = max(most, grid.starts[i + 1] - grid.starts[i])
    return most


@inline
def is_flat(precision: Vector) -> bool:
    """Tell whether the start is diffuse."""
    return precision.size > 0 and precision[0] == 0
