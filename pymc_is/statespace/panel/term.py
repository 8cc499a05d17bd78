"""A panel as a term of a model, and its results with a unit dimension."""

from collections.abc import Iterable, Sequence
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
from pymc_is.statespace.panel.assembly import PanelAssembly, each_unit
from pymc_is.statespace.panel.estimator import PanelEstimator, name_units
from pymc_is.statespace.panel.predictive import PanelPredictive
from pymc_is.statespace.results.prior_paths import prior_signal
from pymc_is.statespace.term import Points, StateSpaceTerm, Summary


class PanelTerm(StateSpaceTerm, HasUnits):
    """Its units are independent, so they are the contributions that a sandwich needs."""

    independent = True
    assembly: PanelAssembly
    estimator: PanelEstimator

    def __init__(
        self,
        assembly: PanelAssembly,
        labels: Labels,
        estimator: PanelEstimator,
        *,
        drop_missing: bool,
    ) -> None:
        super().__init__(assembly, labels, estimator, drop_missing=drop_missing)
        self._unit = StateSpaceTerm(assembly.unit, labels, estimator.unit, drop_missing=False)

    @cached_property
    def predictive(self) -> PanelPredictive:
        return PanelPredictive(self.assembly)

    def by_unit(self, value: NDArray, *inputs: NDArray) -> pd.Series:
        values = self.estimator.values(*self.assembly.numeric(value, *inputs))
        return pd.Series(values, self.units(value))

    def units(self, value: NDArray) -> pd.Index:
        """Return the labels of the units."""
        return self.labels.series(value.shape[1])

    def entry_labels(self, value: NDArray, *inputs: NDArray) -> list[Any]:
        return list(self.units(value))

    def unit_count(self, value: TensorVariable) -> int:
        return shape_of(value)[1]

    def contributions(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self.estimator.by_unit(*self.assembly.symbolic(value, *inputs))

    def diagnose(self, value: NDArray, *inputs: NDArray) -> Health:
        return self.estimator.diagnose(*self.assembly.numeric(value, *inputs), self.units(value))

    def _units(self, *arguments: NDArray) -> tuple[Estimator, Iterable[tuple[System, Layout]]]:
        return self.estimator.unit, each_unit(*self.assembly.numeric(*arguments))

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], *inputs: NDArray) -> NDArray:
        value = inputs[-1] if self.assembly.is_diffuse else np.full(shape, np.nan)
        families = self.assembly.observation.families
        if self.assembly.step is not None or any(is_tabulated(each.law) for each in families):
            points = self.assembly.unit_points([value, *inputs])
            return np.stack([self._unit.draw(rng, y.shape, *own) for y, *own in points], axis=1)
        units = each_unit(*self.assembly.numeric(value, *inputs))
        signals = np.concatenate([prior_signal(*own, rng) for own in units])
        draws = self.predictive.draw(
            [value, *inputs], signals.reshape(1, shape[0] * shape[1], -1), rng
        )
        return draws.reshape(shape[1], shape[0], *shape[2:]).swapaxes(0, 1)

    def summarise(self, summary: Summary, points: Points, units: Any = None) -> xr.Dataset:
        labels = self.units(points[0][0])
        chosen = _chosen(labels, units)
        own = [x for k, x in enumerate((*self.labels.own, None, None)[:3]) if k != 1]
        dims = [x for k, x in enumerate(self.labels.dims) if k != 1]
        unit = copy(self._unit).given(self.refined(*points[0]).state)
        unit.labels = replace(self.labels, own=own, dims=dims)
        each = [self.assembly.unit_points(point) for point in points]
        tables: dict[Any, NDArray] = {}
        warned: dict[str, list[tuple[Any, str]]] = {}
        for place, k in enumerate(chosen):
            result, messages = _of_unit(summary, unit, [x[k] for x in each], labels[k])
            for message in messages:
                warned.setdefault(message.partition(":")[0], []).append((labels[k], message))
            if not place:
                remedy = "lower draws, or choose some with units="
                check_size(1.2 * result.nbytes * len(chosen), "the result of all units", remedy)
                tables = {key: np.empty((len(chosen), *x.shape)) for key, x in result.items()}
            for key, table in tables.items():
                table[place] = result.variables[key].values
        for pairs in warned.values():
            warn(f"for {name_units([label for label, _ in pairs])}, {pairs[0][1]}")
        variables = {key: (("unit", *result[key].dims), table) for key, table in tables.items()}
        dataset = xr.Dataset(variables, result.coords, result.attrs)
        dataset = with_labels(dataset, {"unit": labels[chosen]})
        return dataset.transpose("draw", "time", "unit", ..., missing_dims="ignore")

    def _one_step(self, value: NDArray, *inputs: NDArray) -> NDArray:
        unit, table = self._unit.given(self.state), np.zeros(value.shape)
        totals = self.estimator.values(*self.assembly.numeric(value, *inputs))
        for k, point in enumerate(self.assembly.unit_points([value, *inputs])):
            if (is_seen := ~np.isnan(value[:, k])).any():
                table[:, k][is_seen] = adding_up_to(totals[k], unit._one_step(*point)[is_seen])
        return table


def _of_unit(
    summary: Summary, term: StateSpaceTerm, points: Points, label: Any
) -> tuple[xr.Dataset, list[str]]:
    """Return a unit's result and what it warns of, or raise its error with its label."""
    with withheld_warnings() as messages:
        try:
            result = summary(term, points)
        except ValueError as error:
            raise ValueError(f"for unit {label}, {error}") from error
    return result, messages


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
