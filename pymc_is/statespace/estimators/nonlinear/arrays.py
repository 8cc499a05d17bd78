"""The arrays that the kernels of the moving grid pass to each other."""

import math
from typing import NamedTuple

import numpy as np

from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Indices, Matrix, Vector, entry
from pymc_is.native.kernels.records import Address
from pymc_is.statespace.gaussian.arrays import Layout, System, at

#: Columns of a site's row, counted from its end. The family's parameters come first.
OFFSET, LOADING, IS_OBSERVED = -3, -2, -1
#: The standard deviation that stands for a flat start.
VAGUE = 1e4

#: Rows of the tape: each node's step to the next state, the logs of its filtered mass (0 at the
#: top) and its predicted density, and its posterior mass.
MEAN, SD, LOG_MASS, PREDICTED, POSTERIOR = range(5)
#: Columns of a step's record. Its nodes are LOW + k SPACING. CUT is the log density below which
#: the prediction left terms out, or -inf. ROUGHNESS is above 1 if the nodes were too few. LOST is
#: the log of the largest mass that had no step, and AT_RISK the posterior's mass at the edges.
#: LEVEL is the log of the factor that turns the masses into the likelihood so far.
LOW, SPACING, CUT, ROUGHNESS, LOST, AT_RISK, LEVEL = range(7)
#: Columns of a guide, which fixes a step's window and the most nodes in it, unless that is 0.
GUIDE_LOW, GUIDE_HIGH, GUIDE_NODES = range(3)


class Dynamics(NamedTuple):
    """How to evaluate a step. `System.transition` holds its arguments, a row for each time."""

    step_row: Address  # takes u, and gives m, s and link(u)
    pullback_row: Address  # turns u and the derivatives by m and s² into those by the arguments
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


class Resolution(NamedTuple):
    """How accurate a grid is."""

    depth: float  # the nodes cover each law down to this many logs below its top
    fineness: float  # divides every spacing
    most: int  # nodes in a step


class GridTape(NamedTuple):
    """Step i has the columns of the table from ``starts[i]`` to ``starts[i + 1]``."""

    table: Matrix  # (5, nodes)
    starts: Indices  # (steps + 1,)
    records: Matrix  # (steps, 7)
    value: float


@entry
def flatten(system: System, layout: Layout, dynamics: Dynamics) -> Steps:
    """Lay out the steps. In continuous time, argument 0 is an interval's relative length."""
    series, width = system.design.shape[1], system.parameters.shape[0]
    length, given = system.offset.size // series, system.transition
    sites, counts = np.empty((length * series, width + 3)), np.ones(length, np.int64)
    for t in range(length):
        for s in range(t * series, (t + 1) * series):
            for p in range(width):
                sites[s, p] = system.parameters[p, s]
            sites[s, OFFSET], sites[s, IS_OBSERVED] = system.offset[s], layout.observed[s]
            sites[s, LOADING] = system.design[at(t, system.design), s - t * series, 0]
        if dynamics.substeps and t + 1 < length and given[at(t, given), 0] > 0:
            counts[t] = math.ceil(dynamics.substeps * min(given[at(t, given), 0], 1e4) * 0.95)
    steps, i = counts.sum(), 0
    arguments, time = np.empty((steps, 2 + given.shape[1])), np.empty(steps, np.int64)
    first_site = np.zeros(steps + 1, np.int64)
    for t in range(length):
        for k in range(counts[t]):
            arguments[i, 0], arguments[i, 1] = (k + 0.5) / counts[t], 1 / counts[t]
            for p in range(given.shape[1]):
                arguments[i, 2 + p] = given[at(t, given), p]
            time[i], first_site[i + 1], i = t, (t + 1) * series, i + 1
    sd = VAGUE if is_flat(layout.precision) else system.root[0, 0]
    return Steps(
        sites, arguments, time, first_site, system.start[0], sd, layout.value_row, dynamics
    )


@inline
def most_nodes(tape: GridTape) -> int:
    """Return the number of nodes in the widest step."""
    most = 0
    for i in range(tape.starts.size - 1):
        most = max(most, tape.starts[i + 1] - tape.starts[i])
    return most


@inline
def is_flat(precision: Vector) -> bool:
    """Tell whether the start is diffuse."""
    return precision.size > 0 and precision[0] == 0
