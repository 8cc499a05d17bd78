"""A long table as a term of a model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_is.core.scoring import Plan
from pymc_is.statespace.model.labels import Labels
from pymc_is.statespace.panel.term import PanelTerm, SplitTerm, side_by_side
from pymc_is.statespace.results.lags import lagged_inputs
from pymc_is.statespace.results.series import Points, Summary
from pymc_is.statespace.tables.assembly import TableAssembly
from pymc_is.statespace.tables.backtesting import backtest_table
from pymc_is.statespace.tables.future import lengthen_table
from pymc_is.statespace.tables.labelling import by_horizon, by_row_and_time

_NO_LAGS = (
    "the model reads its own observations, which can be simulated only in a wide table: "
    "pivot the data"
)


class TableTerm(SplitTerm):
    """Results by observation have the rows' labels, and those of the states are by time."""

    assembly: TableAssembly

    def units(self, value: NDArray) -> pd.Index:
        units = self.assembly.table.units
        return pd.RangeIndex(1) if units is None else units

    def times(self, value: NDArray) -> pd.Index:
        table = self.assembly.table
        return table.times[table.step_time]

    def _unit_labels(self) -> Labels:
        return replace(
            self.labels, own=[None, *self.labels.own[1:]], dims=[None, *self.labels.dims[1:]]
        )

    def summarise(self, summary: Summary, points: Points, units: Any = None) -> xr.Dataset:
        chosen, each = self.chosen(points[0][0], units), [*map(self.assembly.unit_points, points)]
        return by_row_and_time(
            self.assembly.table, chosen, self.of_units(summary, points, each, chosen)
        )

    def timeline(self, value: NDArray, *inputs: NDArray) -> tuple[pd.Index, NDArray]:
        table = self.assembly.table
        return table.times, table.step_time[table.step_of_row][np.indices(value.shape)[0]]

    def lags(self, point: Sequence[NDArray]) -> list[int]:
        # An earlier row need not be an earlier time.
        return []

    def backtest(self, points: Points, plan: Plan, units: Any) -> xr.Dataset:
        if plan.steps > 1 and lagged_inputs(self.assembly, points[0]):
            raise ValueError(f"{_NO_LAGS}, or pass steps=1")
        return backtest_table(self, self.assembly.table, points, plan, units)

    def summarise_ahead(
        self,
        summary: Callable[..., xr.Dataset],
        points: Points,
        future: Any,
        steps: int,
        units: Any,
    ) -> xr.Dataset:
        if lagged_inputs(self.assembly, points[0]):
            raise ValueError(_NO_LAGS)
        chosen = self.chosen(points[0][0], units)
        times, each = lengthen_table(self.assembly, self.labels, points, future, steps, chosen)

        def by_time(term: Any, own: Points) -> xr.Dataset:
            result = summary(term, own, times=pd.RangeIndex(1, steps + 1))
            variables = {
                key: ([dim if dim != "row" else "time" for dim in x.dims], x.values)
                for key, x in result.data_vars.variables.items()
            }
            return xr.Dataset(variables, result.coords, result.attrs)

        dataset = side_by_side(self.of_units(by_time, points, each, chosen), len(chosen))
        return by_horizon(dataset, self.assembly.table, chosen, times)


class TablePanelTerm(TableTerm, PanelTerm):
    """A long table of independent units."""

    def unit_count(self, value: Any) -> int:
        return self.assembly.table.count
