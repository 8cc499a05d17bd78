"""What the evaluations themselves show, where a process with a quadratic mean would smooth it over.

A log-likelihood that is clipped, or mixed with a constant, has a flat floor from which its peak
rises. A process fitted to the floor takes the peak for noise, and a chance bulge for the maximum.
"""

import numpy as np
from scipy.spatial.distance import cdist

from pymc_is.kriging.box import Box
from pymc_is.kriging.peak import Peak
from pymc_is.kriging.process import Array
from pymc_is.kriging.surface import Evaluations

# Values that differ by less than this show no peak yet.
_RELIEF = 3.0
# The most that the lower half of a floor's values spread: outright, and as a share of its depth.
_THICKNESS, _SHARE = 5.0, 0.25


def is_flat(box: Box, data: Evaluations) -> bool:
    """Tell whether all the values so far are about the same."""
    return bool(np.ptp(data.values[data.good & box.contains(data.points)]) < _RELIEF)


def without_floor(box: Box, data: Evaluations, opening: int) -> Evaluations:
    """Mark the values on a floor as failures, which the search avoids and the fit leaves out.

    There is a floor if the lower half of the ``opening`` points lie all over the box, and yet
    agree far more closely with each other than with the top.
    """
    usable = np.flatnonzero(data.good & box.contains(data.points))
    first = usable[:opening]
    low = first[np.argsort(data.values[first])][: max(len(first) // 2, 4)]
    if len(low) < 4 or np.mean(np.ptp(data.points[low], axis=0) / box.width) < 0.4:
        return data
    level, spread = data.values[low].max(), np.ptp(data.values[low])
    depth = data.values[usable].max() - level
    if depth < _RELIEF / 2 or is_flat(box, data) or spread > min(_THICKNESS, _SHARE * depth):
        return data
    # Noise has scattered the floor's other half about as far upwards.
    pile = data.values[data.good & (data.values <= level + 2 * spread + 0.05 * depth)]
    cut = min(np.median(pile) + 4 * pile.std() + 0.02 * depth, level + depth / 2)
    return data._replace(values=np.where(data.values > cut, data.values, -np.inf))


def higher_point(peak: Peak, data: Evaluations) -> int | None:
    """Return an evaluation that is too far above the peak to be noise, if there is one.

    A point that was evaluated again counts with its lowest value, so one accident does not.
    """
    surface, box = peak.surface, peak.surface.box
    # Such a point inflates the fitted noise, so that is held to twice what most residuals show.
    best = data.take(data.good & (data.values >= np.median(data.values[data.good])))
    residuals = best.values - surface.process.mean(surface.frame.inward(best.points))
    noise = np.fmax(data.errors, min(surface.noise, 3 * np.median(abs(residuals))))
    margin = 0.5 + (np.sqrt(2 * np.log(len(data.values))) + 1) * noise
    is_above = data.good & box.contains(data.points) & (data.values > peak.value + margin)
    for index in sorted(np.flatnonzero(is_above), key=lambda k: -data.values[k]):
        repeats = (abs(data.points - data.points[index]) <= 1e-8 * box.width).all(axis=1)
        if is_above[repeats].all():
            return int(index)
    return None


def lone_point(peak: Peak, data: Evaluations) -> int | None:
    """Return the best evaluation if it stands so far above all others that it may be an accident.

    The process may follow such a point as a narrow peak, which then rests on that point alone. It
    is no accident if the others predict it.
    """
    values = np.where(data.good & peak.surface.box.contains(data.points), data.values, -np.inf)
    second, best = np.argsort(values)[-2:]
    process, margin = peak.surface.process, _RELIEF + 4 * peak.surface.noise
    knot = cdist(peak.surface.frame.inward(data.points[[best]]), process.knots).argmin()
    surprise = process.weights[knot] / process.precisions()[knot]
    return int(best) if min(values[best] - values[second], surprise) > margin else None


def surround(
    box: Box, data: Evaluations, index: int, count: int, rng: np.random.Generator
) -> Array:
    """Give an evaluated point again, and then points between it and its neighbours."""
    centre = data.points[index]
    distances = np.sort(cdist([centre / box.width], data.points / box.width)[0])
    others = distances[distances > 1e-7]
    steps = rng.normal(size=(count, box.size))
    steps *= 0.5 * others[: box.size + 1].mean() / np.linalg.norm(steps, axis=1)[:, None]
    steps[0] *= len(others) < len(distances) - 1
    return centre + steps * box.width
