"""A panel as a term of a model, and its results with a unit dimension."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import check_size
from pymc_is.core.errors import warn, withheld_warnings
from pymc_is.core.idata import with_labels
from pymc_is.core.pointwise import adding_up_to
from pymc_is.core.term import HasUnits, Health
from pymc_is.observations.conditional.composite import is_tabulated
from pymc_is.statespace.estimators.estimator import Estimator
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.model.inputs import shape_of
from pymc_is.statespace.model.labels import Labels
from pymc_is.statespace.model.observed import Observed
from pymc_is.statespace.panel.assembly import SplitAssembly, each_unit, filled_units
from pymc_is.statespace.panel.estimator import PanelEstimator, name_units
from pymc_is.statespace.panel.predictive import SplitPredictive
from pymc_is.statespace.results.coefficients import coefficient_table
from pymc_is.statespace.results.prior_paths import prior_signal
from pymc_is.statespace.term import NO_UNITS, Points, StateSpaceTerm, Summary


class SplitTerm(StateSpaceTerm):
    """A term whose results come from the model of each of its units in turn."""

    assembly: SplitAssembly

    def __init__(self, observed: Observed, labels: Labels, estimator: Estimator) -> None:
        super().__init__(observed, labels, estimator)
        own = estimator.unit if isinstance(estimator, PanelEstimator) else estimator
        self._unit = StateSpaceTerm(Observed(self.assembly.unit, None), labels, own)

    @cached_property
    def predictive(self) -> SplitPredictive:
        return SplitPredictive(self.assembly)

    def units(self, value: NDArray) -> pd.Index:
        """Return the labels of the units."""
        return self.labels.series(value.shape[1])

    def chosen(self, value: NDArray, units: Any) -> Sequence[int]:
        """Return the numbers of the units that a user asks for."""
        if units is not None and not self.assembly.is_panel:
            raise ValueError(NO_UNITS)
        return _chosen(self.units(value), units)

    def coefficients(self, value: NDArray, *inputs: NDArray) -> pd.DataFrame:
        unit, labels = self._unit.given(self.state), self.entry_labels(value, *inputs)
        units = (unit.assembly.numeric(*x) for x in self.assembly.unit_points([value, *inputs]))
        return coefficient_table(self.assembly, unit.estimator, units, labels)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], *inputs: NDArray) -> NDArray:
        assembly = self.assembly
        point = [inputs[-1] if assembly.is_diffuse else np.full(shape, np.nan), *inputs]
        if assembly.step is not None or any(
            is_tabulated(x.law) for x in assembly.observation.families
        ):
            parts = [self._unit.draw(rng, y.shape, *own) for y, *own in assembly.unit_points(point)]
            return self._like_value(parts, point[0])
        whole = assembly.numeric(*point)
        units = each_unit(*whole) if assembly.is_panel else [whole]
        signals = np.concatenate([prior_signal(*own, rng) for own in units])
        signals[assembly.unknown(*point)] = np.nan
        table = assembly.in_frame(signals, shape)
        draws = self.predictive.draw(point, table.reshape(1, -1, assembly.series), rng)
        return assembly.like_value(draws.reshape(table.shape)).reshape(shape)

    def _like_value(self, parts: Sequence[NDArray], value: NDArray) -> NDArray:
        """Return one table from an array like each unit's value."""
        # The cells that a long table lacks all go to a last place, which is dropped.
        table = np.empty(value.size + 1)
        for cells, part in zip(self.assembly.unit_cells(value), parts, strict=True):
            table[cells] = part
        return table[:-1].reshape(value.shape)

    def _unit_labels(self) -> Labels:
        own = [x for k, x in enumerate((*self.labels.own, None, None)[:3]) if k != 1]
        return replace(
            self.labels, own=own, dims=[x for k, x in enumerate(self.labels.dims) if k != 1]
        )

    def _unit_at(self, point: Sequence[NDArray]) -> StateSpaceTerm:
        unit = copy(self._unit).given(self.refined(*point).state)
        unit.labels = self._unit_labels()
        return unit

    def split(self, points: Points) -> list[tuple[StateSpaceTerm, Points]]:
        unit, each = self._unit_at(points[0]), map(self.assembly.unit_points, points)
        return [(unit, own) for own in zip(*each, strict=True)]

    def join(self, results: Sequence[xr.Dataset], value: NDArray, units: Any) -> xr.Dataset:
        chosen = self.chosen(value, units)
        dataset = side_by_side(enumerate(results[k] for k in chosen), len(chosen))
        return with_labels(dataset, {"unit": self.units(value)[chosen]})

    def of_units(
        self, summary: Summary, points: Points, each: Sequence[Points], chosen: Sequence[int]
    ) -> Iterator[tuple[int, xr.Dataset]]:
        """Yield each chosen unit's place among them, and its result. Warn once for all.

        ``each`` has the `unit_points` of each of the points, which may have been made longer.
        """
        labels, warned = self.units(points[0][0]), dict[str, list[tuple[Any, str]]]()
        unit = self._unit_at(points[0])
        if not self.assembly.is_panel:
            yield 0, summary(unit, [x[0] for x in each])
            return
        # Units of one size follow each other, since a graph is recorded anew for each size.
        for place, k in sorted(enumerate(chosen), key=lambda pair: len(each[0][pair[1]][0])):
            with withheld_warnings() as messages:
                try:
                    result = summary(unit, [x[k] for x in each])
                except ValueError as error:
                    raise ValueError(f"for unit {labels[k]}, {error}") from error
            for message in messages:
                warned.setdefault(message.partition(":")[0], []).append((labels[k], message))
            yield place, result
        for pairs in warned.values():
            warn(f"for {name_units([label for label, _ in pairs])}, {pairs[0][1]}")

    def summarise(self, summary: Summary, points: Points, units: Any = None) -> xr.Dataset:
        chosen, each = self.chosen(points[0][0], units), [*map(self.assembly.unit_points, points)]
        dataset = side_by_side(self.of_units(summary, points, each, chosen), len(chosen))
        return with_labels(dataset, {"unit": self.units(points[0][0])[chosen]})

    def _one_step(self, value: NDArray, *inputs: NDArray) -> NDArray:
        unit, points = self._unit.given(self.state), self.assembly.unit_points([value, *inputs])
        parts = [
            np.zeros(y.shape) if np.isnan(y).all() else unit._one_step(y, *own)
            for y, *own in points
        ]
        totals = self.by_unit(value, *inputs) if isinstance(self, HasUnits) else []
        for total, part, (y, *_) in zip(totals, parts, points, strict=False):
            part[~np.isnan(y)] = adding_up_to(total, part[~np.isnan(y)])
        return self._like_value(parts, value)


class PanelTerm(SplitTerm, HasUnits):
    """Its units are independent, so they are the contributions that a sandwich needs."""

    independent = True
    estimator: PanelEstimator

    def by_unit(self, value: NDArray, *inputs: NDArray) -> pd.Series:
        values = self.estimator.values(*self.observed.numeric(value, *inputs))
        return pd.Series(values, self.units(value))

    def entry_labels(self, value: NDArray, *inputs: NDArray) -> list[Any]:
        return list(self.units(value))

    def unit_count(self, value: TensorVariable) -> int:
        return shape_of(value)[1]

    def contributions(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self.estimator.by_unit(*self.observed.symbolic(value, *inputs))

    def diagnose(self, value: NDArray, *inputs: NDArray) -> Health:
        system, layout = self.observed.numeric(value, *inputs)
        return self.estimator.diagnose(system, layout, self.units(value)[filled_units(layout)])

    def _units(self, *arguments: NDArray) -> tuple[Estimator, Iterable[tuple[System, Layout]]]:
        return self.estimator.unit, each_unit(*self.observed.numeric(*arguments))


def side_by_side(results: Iterable[tuple[int, xr.Dataset]], count: int) -> xr.Dataset:
    """Join this many units' results of one shape, each given with its place."""
    tables: dict[Any, NDArray] = {}
    for place, result in results:
        if not tables:
            remedy = "lower draws, or choose some with units="
            check_size(1.2 * result.nbytes * count, "the result of all units", remedy)
            tables = {key: np.empty((count, *x.shape)) for key, x in result.items()}
        for key, table in tables.items():
            table[place] = result.variables[key].values
    variables = {key: (("unit", *result[key].dims), table) for key, table in tables.items()}
    dataset = xr.Dataset(variables, result.coords, result.attrs)
    return dataset.transpose("draw", "probability", "time", "unit", ..., missing_dims="ignore")


def _chosen(labels: pd.Index, units: Any) -> Sequence[int]:
    if units is None:
        return list(range(len(labels)))
    wanted = (
        list(units)
        if pd.api.types.is_list_like(units) and not isinstance(units, tuple)
        else [units]
    )
    if not wanted:
        raise ValueError("units is empty: give it some of the units' labels")
    if absent := [unit for unit in wanted if unit not in labels]:
        raise ValueError(f"there is no {name_units(absent)}: observed has {name_units(labels)}")
    # A label may stand for several units, as one level of a MultiIndex does.
    return [int(k) for unit in wanted for k in np.ravel(np.r_[: len(labels)][labels.get_loc(unit)])]
