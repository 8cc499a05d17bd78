"""One step of the sites toward their fit, and whether it was too long."""

import math

from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Mask, Matrix, Vector, entry
from pymc_is.observations.sites import CENTRE, CURVATURE, SLOPE, Marginals, spacing


@inline
def soften(curvature: float, width: float) -> float:
    """Return a factor that keeps a curvature above -1 / width. It is 1 for a positive one."""
    return 1.0 / math.sqrt(1.0 + (min(curvature, 0.0) * width) ** 2)


@entry
def propose(
    sites: Matrix, marginals: Marginals, widths: Vector, fitted: Matrix, step: Matrix, scale: Matrix
) -> tuple[float, int]:
    """Fill the step to the fitted sites. Return its length, and how many sites' were cut short.

    A curvature is kept above -1 / width.
    """
    total, cuts = 0.0, 0
    for s in range(marginals.mean.size):
        scale[SLOPE, s] = spacing(marginals.mean[s], marginals.variance[s])
        scale[CURVATURE, s] = scale[SLOPE, s] ** 2
    for s in range(marginals.mean.size):
        raw = fitted[CURVATURE, s]
        step[CURVATURE, s] = raw * soften(raw, widths[s])
    for s in range(marginals.mean.size):
        sd, gap = scale[SLOPE, s], marginals.mean[s] - sites[CENTRE, s]
        bend = step[CURVATURE, s] - sites[CURVATURE, s]
        shift = fitted[SLOPE, s] + step[CURVATURE, s] * gap - sites[SLOPE, s]
        size = max(abs(bend) * sd * sd, abs(shift - bend * gap) * sd)
        if not (size <= 1.0 and bend == bend):
            cuts += 1
            if abs(bend) + abs(shift) < math.inf:
                bend, shift = bend / size, shift / size
            else:
                # The density overflows or vanishes at a node, so draw the nodes in.
                bend, shift = 1 / sd**2, gap / sd**2
        step[SLOPE, s], step[CURVATURE, s] = shift, bend
        total += (shift * sd) ** 2 + (bend * sd * sd) ** 2
    return math.sqrt(total), cuts


@entry
def has_leapt(observed: Mask, before: Marginals, after: Marginals) -> bool:
    """Tell whether any signal has moved by two sds, or doubled its sd.

    Sites are fitted where the signals were, and mean little far from there. Many sites' short steps
    can add up to such a leap, and so can a mixture of steps.
    """
    leaps = 0
    for s in range(observed.size):
        reach = (2 * spacing(before.mean[s], before.variance[s])) ** 2
        move = (after.mean[s] - before.mean[s]) ** 2
        leaps += observed[s] & (not max(move, after.variance[s]) < reach)
    return leaps > 0
