"""The posterior of one state given Gaussian sites, which is again a Markov chain.

The state follows the flat chain of `scalar_steps`: x[s] = drift + φ x[s - 1] + N(0, q). Let
exp(ω d - Ω d² / 2) be all that site s and the later ones say of d = x[s] - path[s], where the path
is any that the prior allows. With κ = 1 / (1 + q Ω), the backward information filter is

    Ω[s - 1] = c[s - 1] + φ² κ Ω,        ω[s - 1] = b[s - 1] + φ κ (ω - Ω r),

where r is the path's own step error, and given the data x[s] = κ φ x[s - 1] + constant + N(0, κ q)
(Fraser and Potter 1969). Nothing is divided by q, so it may be zero.
"""

import math
from typing import NamedTuple

from pymc_is.native.kernels.linking import Matrix, Vector, entry, part
from pymc_is.native.kernels.rows import empty_rows, zero_rows
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.gaussian.scalar_steps import ADDED, CARRY, FLAT, site_steps

#: What turns the likelihood under the variance `FLAT` into the one under a density of 1.
FLAT_CONSTANT = 0.5 * math.log(2 * math.pi * FLAT)


class Chain(NamedTuple):
    """Gaussian sites on one state, and the posterior that they give. Each vector is (sites,)."""

    steps: Matrix  # the rows of `site_steps`
    slope: Vector  # b, of the site's log by the state
    curvature: Vector  # c
    mean: Vector
    variance: Vector
    pull: Vector  # g, where the mean's step is the prior's plus q g
    shrink: Vector  # κ
    rate: Vector  # κ Ω
    other_mode: Vector  # how far from the mean another mode of the true posterior lies, or 0


@entry
def new_chain(system: System, layout: Layout) -> Chain:
    """Return a chain with no sites yet."""
    steps, rows = site_steps(system, layout), zero_rows(8, system.offset.size)
    return Chain(steps, rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], rows[6], rows[7])


@part
def assign_chain(target: Chain, source: Chain) -> None:
    """Copy all but the steps."""
    to, given = target[1:], source[1:]
    for row in range(len(to)):
        for s in range(to[row].size):
            to[row][s] = given[row][s]


@part
def smooth_chain(count: int, chain: Chain, path_pull: Vector, move: Vector) -> None:
    """Fill the posterior, with the mean given as a ``move`` from the path that has this pull.

    The sites' slopes are those at the path. Ω and ω are kept over a common denominator, which
    takes the division out of the recursion.
    """
    steps, slope, curvature, _, variance, pull, shrink, rate, _ = chain
    work = empty_rows(2, count)
    s, precision, score = count - 1, 0.0, 0.0
    while s >= 0:
        denominator = 1.0
        while s >= 0 and not denominator > 1e60:
            phi, q = steps[CARRY, s + 1], steps[ADDED, s]
            precision = curvature[s] * denominator + (phi * phi) * precision
            score = slope[s] * denominator + phi * score + (q * path_pull[s]) * precision
            shrink[s], rate[s], pull[s] = denominator, precision, score
            s, denominator = s - 1, denominator + q * precision
        precision, score = precision / denominator, score / denominator
    for s in range(count):
        work[0, s] = 1.0 / (shrink[s] + steps[ADDED, s] * rate[s])
    for s in range(count):
        shrink[s] *= work[0, s]
        rate[s] *= work[0, s]
        pull[s] *= work[0, s]
    d = v = 0.0
    for s in range(count):
        phi, q = steps[CARRY, s], steps[ADDED, s]
        link, free = shrink[s] * phi, q * (pull[s] - path_pull[s])
        pull[s] -= rate[s] * phi * d
        d, v = link * d + free, (link * link) * v + shrink[s] * q
        move[s], variance[s] = d, v
