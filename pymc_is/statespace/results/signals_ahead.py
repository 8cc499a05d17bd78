"""Each signal's law given the data up to an earlier time, by the best filter for the model."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.checks import check_size
from pymc_is.statespace.results.grid_ahead import GridAhead
from pymc_is.statespace.results.increments import up_to
from pymc_is.statespace.results.moments_ahead import MomentsAhead
from pymc_is.statespace.results.one_step import is_on_grid
from pymc_is.statespace.results.series import SeriesTerm

Ahead: TypeAlias = GridAhead | MomentsAhead


def signals_ahead(
    term: SeriesTerm, point: Sequence[NDArray], origins: range, steps: int, *, keep: bool = False
) -> Ahead:
    """Filter the data up to the last origin. If it is to ``keep`` them, states can be drawn too."""
    system, layout = term.assembly.numeric(*point)
    last = layout.starts[min(origins.stop + steps, layout.starts.size - 1)] - 1
    model = up_to(system, layout, last)
    if not is_on_grid(term):
        is_gaussian = term.assembly.observation.is_gaussian
        return MomentsAhead(model, origins, steps, is_gaussian=is_gaussian, keep=keep)
    check_size(13_500.0 * last, "the filter's grid", "use a shorter series")
    blind = term.assembly.numeric(np.full(point[0].shape, np.nan), *point[1:])
    return GridAhead(term.estimator, model, up_to(*blind, last), steps)
