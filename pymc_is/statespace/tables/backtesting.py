"""The backtest of a long table. Its origins are the table's times, and its steps a unit's own."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_is.core.checks import check_size
from pymc_is.core.idata import with_labels
from pymc_is.core.scoring import SCORES, Plan
from pymc_is.statespace.panel.term import SplitTerm
from pymc_is.statespace.results.backtesting import unit_scores
from pymc_is.statespace.results.series import Points, SeriesTerm
from pymc_is.statespace.tables.table import Table

_DIMS = "origin", "horizon", "unit", "replicate", "series"


def backtest_table(
    term: SplitTerm, table: Table, points: Points, plan: Plan, units: Any
) -> xr.Dataset:
    """Return scores with the axes of a wide table's, and one for the rows of a time if need be."""
    chosen, series = term.chosen(points[0][0], units), term.assembly.series
    shape = len(plan.origins), plan.steps, len(chosen), np.diff(table.edges).max(), series
    remedy = "raise start, round the times, or choose some with units="
    check_size(200.0 * np.prod(shape, dtype=float), "the backtest", remedy)
    found = {key: np.full(shape, np.nan) for key in (*SCORES, "observed")}
    rows = np.full(shape[:-1], -1)

    def score(unit: SeriesTerm, given: Any) -> xr.Dataset:
        *own, (place, unit_rows) = given
        steps = unit_rows.steps[unit_rows.is_first]
        times = table.step_time[steps]
        origins = range(*np.searchsorted(times[:-1], [plan.origins.start, plan.origins.stop]))
        if origins:
            targets = times[origins.start : origins.stop] - plan.origins.start
            scores = unit_scores(unit, own, plan._replace(origins=origins), (), unit_rows.is_own)
            for key, values in scores.items():
                found[key][targets, :, place, : values.shape[2]] = values
            rows[targets, :, place] = _row_numbers(table, steps, origins, rows.shape[1::2])
        return xr.Dataset()

    # Each unit's place and rows travel beside its points.
    places = {k: place for place, k in enumerate(chosen)}
    extras = [(places.get(k), own) for k, own in enumerate(table.each_unit())]
    each: list[Any] = [*map(term.assembly.unit_points, points), extras]
    list(term.of_units(score, points, each, chosen))
    dataset = xr.Dataset({key: (_DIMS, x) for key, x in found.items()}, {"row": (_DIMS[:-1], rows)})
    labels = {"unit": term.units(points[0][0])[chosen], "series": term.labels.series(series)}
    spare = {"unit": table.units is None, "replicate": shape[3] == 1, "series": series == 1}
    return with_labels(dataset, labels).squeeze([dim for dim in spare if spare[dim]], drop=True)


def _row_numbers(table: Table, steps: NDArray, origins: range, sizes: tuple[int, ...]) -> NDArray:
    """Return (origin, horizon, replicate) where each row stands in the table, or -1 for none."""
    ahead = np.add.outer(origins, 1 + np.arange(sizes[0]))[..., None]
    step = steps[np.minimum(ahead, steps.size - 1)]
    places = table.edges[step] + np.arange(sizes[1])
    exists = (ahead < steps.size) & (places < table.edges[step + 1])
    return np.where(exists, table.order[places * exists], -1)
