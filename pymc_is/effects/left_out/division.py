"""The cavities of all the rows at once, as the posterior divided by each row's density."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pymc_is.effects.integrator import Setting
from pymc_is.effects.left_out.moments import TAIL, Law, divide, extent, transport
from pymc_is.effects.left_out.rows import MOST_RISE, Rows

# If the other rows give a smaller share of the precision, dividing by one row loses its digits.
_LEAST_SHARE = 1e-6
# In a row's log density: about what a cavity has beyond its `extent`.
_ERROR = 1e-3
# In a predictor's sds: how far the nodes of a site integrate well.
_SITE_REACH = 7.0


class Division:
    """Serves one posterior's draws, and learns from them how far the usual nodes really reach."""

    def __init__(self, rows: Rows, setting: Setting) -> None:
        self._rows, self._reach = rows, rows.integrator.reach(setting)

    def __call__(
        self, values: NDArray, setting: Setting, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        """Return the log densities and a draw of the signals. NaN marks too much influence."""
        rows, finer = self._rows, setting._replace(level=max(setting.level, 1))
        centre = rows.draw(values, np.zeros(rows.size, bool), setting, rng)
        expansion = rows.expansion(values)
        logp = expansion(centre)[0]
        means = rows.means(values, setting, centre, logp)
        if rows.is_gaussian:
            posterior = Law.of(means, centre)
            densities, signals, share = divide(posterior, expansion(posterior.mean), rng)
            return np.where(share > _LEAST_SHARE, densities, np.nan), signals
        densities, laws, extents = _read(means, centre, logp, expansion)
        reach, furthest = self._reach, rows.integrator.reach(finer)
        if rows.passes((extents > reach) & (extents < furthest)).max() > 1:
            rough, means = densities, rows.means(values, finer, centre, logp)
            densities, laws, extents = _read(means, centre, logp, expansion)
            # The usual nodes have been right up to the first row that the finer ones changed.
            first_changed = extents[~(abs(densities - rough) < _ERROR)].min(initial=furthest)
            confirmed = extents[extents < first_changed].max(initial=0)
            self._reach, reach = max(confirmed, rows.integrator.reach(setting)), furthest
        return np.where(extents <= reach, densities, np.nan), transport(centre, *laws)


def corrected(
    rows: Rows, values: NDArray, setting: Setting, centre: NDArray, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """Do the same for expectation propagation, whose means have the correction that cavities lack.

    Its draws are costly, so this moves standard normal numbers to the cavities.
    """
    expansion = rows.expansion(values)
    logp = expansion(centre)[0]
    means = rows.means(values, setting, centre, logp)
    densities, (_, cavity), extents = _read(means, centre, logp, expansion)
    standard = Law(zeros := np.zeros(centre.shape), np.ones_like(cavity.root), zeros)
    signals = transport(rng.normal(size=centre.shape), standard, cavity)
    return np.where(extents < _SITE_REACH, densities, np.nan), signals


def _read(
    means: NDArray, centre: NDArray, logp: NDArray, expansion: Callable[[NDArray], NDArray]
) -> tuple[NDArray, tuple[Law, Law], NDArray]:
    """Return each row's log density, its signals' posterior and cavity, and that one's extent."""
    plain, (rise,), weighted = np.split(means, [len(means) // 2, len(means) // 2 + 1])
    posterior, cavity = Law.of(plain, centre), Law.of(weighted / rise, centre)
    is_seen = np.isfinite(extents := extent(posterior, cavity))
    # Where a row's density is next to zero, the posterior cannot show what the others say.
    for axis in TAIL * cavity.root.swapaxes(0, 1):
        for end in (cavity.mean - axis, cavity.mean + axis):
            is_seen &= expansion(end)[0] > logp - MOST_RISE
    return logp - np.log(rise), (posterior, cavity), np.where(is_seen, extents, np.inf)
