"""What the results need of a term. The term calls on them, so they cannot import it."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import xarray as xr
from numpy.typing import NDArray

from pymc_is.statespace.estimators.approximation import Approximation
from pymc_is.statespace.estimators.estimator import Estimator
from pymc_is.statespace.model.assembly import Assembly
from pymc_is.statespace.model.labels import Labels
from pymc_is.statespace.model.predictive import Predictive

#: A term's value and inputs at each of some sets of parameters.
Points: TypeAlias = Sequence[Sequence[NDArray]]
#: What makes a result, such as a forecast, for the term of one unit.
Summary: TypeAlias = Callable[[Any, Points], xr.Dataset]


class SeriesTerm(Protocol):
    """The part of `StateSpaceTerm` that sampling and forecasting use."""

    assembly: Assembly
    labels: Labels
    estimator: Estimator

    @property
    def predictive(self) -> Predictive: ...

    def best_density(self, *arguments: NDArray) -> Approximation: ...

    def summarise(self, summary: Summary, points: Points, units: Any = None) -> xr.Dataset: ...

    def lags(self, point: Sequence[NDArray]) -> list[int]: ...

    def split(self, points: Points) -> Sequence[tuple["SeriesTerm", Points]]: ...

    def join(self, results: Sequence[xr.Dataset], value: NDArray, units: Any) -> xr.Dataset: ...

    def summarise_ahead(
        self,
        summary: Callable[..., xr.Dataset],
        points: Points,
        future: Any,
        steps: int,
        units: Any,
    ) -> xr.Dataset: ...
