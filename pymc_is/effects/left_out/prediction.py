"""The prediction of each row from the others, by the cheapest way that is accurate for it."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.errors import warn
from pymc_is.core.state import State
from pymc_is.core.term import LeftOut
from pymc_is.effects.integrator import Setting
from pymc_is.effects.joint import Reading
from pymc_is.effects.left_out.division import Division, corrected
from pymc_is.effects.left_out.observations import Observations
from pymc_is.effects.left_out.rows import IMPOSSIBLE, Rows
from pymc_is.native.graphs.building import builds_graphs
from pymc_is.native.graphs.evaluation import Graph

# Really leaving out this many rows of each group costs about as much as any other way.
_FEW_PASSES = 3
# A division's means grow as the square of the signals, so past this many it is not tried.
_MOST_SIGNALS = 8
# In log density: the error of expectation propagation that is accepted, and one to warn of.
_AGREEMENT, _LARGE_ERROR = 0.02, 0.05
# While its checks pass, it is checked at one in so many points.
_CHECKED = 16


class Prediction:
    """Predicts the rows of one observed variable, at each of some sets of parameters."""

    @builds_graphs
    def __init__(self, reading: Reading, name: str, data: State) -> None:
        if causes := [x.untraced for x in reading.likelihood + reading.prior if x.untraced]:
            raise ValueError(
                f"single observations cannot be left out, since {causes[0]}: "
                "use pmi.loglik_by_unit to leave out whole groups"
            )
        self._observations = own = Observations(reading, name, data)
        pairs = zip(reading.parts.likelihood, reading.likelihood, strict=True)
        others = [density for x, density in pairs if x.name != name]
        joint, values = reading.joint([own.density, *others, *reading.prior])
        self._rows = Rows(joint, len(own.density.factors))
        self._values = Graph(list(reading.inputs.values()), [values], is_minor=True)
        # A parameter that the effects' term does not read may have any value.
        self._params = {x.name: reading.reader.numbers.value(y) for x, y in reading.inputs.items()}

    def __call__(
        self, points: Iterable[Mapping[str, Any]], setting: Setting, rng: np.random.Generator
    ) -> LeftOut:
        run, densities, draws = _Run(self._rows, setting, rng), [], []
        for point in points:
            params = self._params | dict(point)
            (values,) = self._values(*params.values())
            if values[0] != 1:
                raise ValueError(IMPOSSIBLE)
            found, signals = run.predict(values)
            if (is_lost := np.isnan(found)).any() and not is_lost.all():
                # A distribution may refuse such signals, and their rows are dropped anyway.
                signals[:, is_lost] = np.median(signals[:, ~is_lost], axis=1, keepdims=True)
            densities.append(found.reshape(self._observations.shape))
            draws.append(None if is_lost.all() else self._observations.draw(params, signals, rng))
        if run.errors and (error := np.mean(run.errors)) > _LARGE_ERROR:
            warn(
                "the effects are far from Gaussian, so the left-out log densities of the most "
                f"surprising observations may be {error:.2g} off; compare with az.loo on draws "
                "from pm.sample on the whole model"
            )
        has_draws = all(x is not None for x in draws)
        return LeftOut(np.array(densities), np.array(draws) if has_draws else None)


class _Run:
    """What is carried from one point to the next."""

    def __init__(self, rows: Rows, setting: Setting, rng: np.random.Generator) -> None:
        self._rows, self._setting, self._rng = rows, setting, rng
        # The points until the next check of the proposals, and whether one has found them rough.
        self._unchecked, self._is_corrected = 0, False
        is_large = rows.passes(np.ones(rows.size, bool)).max() > _FEW_PASSES
        is_divided = is_large and rows.width <= _MOST_SIGNALS and not rows.is_propagated
        self._division = Division(rows, setting) if is_divided else None
        #: At each check of an integrator's own cavities, how far off they were.
        self.errors: list[float] = []

    @np.errstate(all="ignore")
    def predict(self, values: NDArray) -> tuple[NDArray, NDArray]:
        """Return the log densities, and a draw of the signals from each cavity."""
        if self._rows.integrator.is_random:
            # The errors of fresh points cancel over the posterior.
            self._setting = self._setting._replace(seed=int(self._rng.integers(2**62)))
        if not self._unchecked:
            return self._checked(values) if self._rows.is_propagated else self._integrated(values)
        self._unchecked -= 1
        return self._completed(values, *self._propose(values))

    def _integrated(self, values: NDArray) -> tuple[NDArray, NDArray]:
        """Predict by quadrature. If that needs proposals and all agree, later points use them."""
        rows = self._rows
        densities, signals = np.full(rows.size, np.nan), np.zeros((rows.width, rows.size))
        if self._division is not None:
            densities, signals = self._division(values, self._setting, self._rng)
        is_left = np.isnan(densities)
        if rows.passes(is_left).max() <= _FEW_PASSES or rows.propagation is None:
            return self._completed(values, densities, signals)
        proposed, drawn = self._propose(values)
        densities[is_left], signals[:, is_left] = proposed[is_left], drawn[:, is_left]
        passes = rows.passes(is_left, np.nan_to_num(densities, nan=-np.inf))
        self._leave_out(values, passes, densities, signals)
        if not (abs(densities - proposed) > _AGREEMENT).any():
            self._unchecked = _CHECKED - 1
        return densities, signals

    def _checked(self, values: NDArray) -> tuple[NDArray, NDArray]:
        """Propose, and compare the most surprising rows with the likelihood without them."""
        rows, (densities, signals) = self._rows, self._propose(values)
        gains, passes = (
            rows.gains(values, self._setting),
            rows.passes(densities < np.inf, densities),
        )
        real = np.full(rows.size, np.nan)
        for k in range(1, min(_FEW_PASSES, passes.max()) + 1):
            real[passes == k] = gains(passes == k)
        if not self._is_corrected and (abs(densities - real) > _AGREEMENT).any():
            self._is_corrected = True
            densities, signals = self._propose(values)
        self.errors.append(np.nanmax(abs(densities - real), initial=0.0))
        self._unchecked = _CHECKED - 1
        return self._completed(values, densities, signals)

    def _propose(self, values: NDArray) -> tuple[NDArray, NDArray]:
        """Predict by expectation propagation."""
        rows, setting, rng = self._rows, self._setting, self._rng
        densities, mean, variance = rows.cavities(values, setting)
        signals = (mean + np.sqrt(variance) * rng.normal(size=rows.size))[None]
        if not self._is_corrected:
            return densities, signals
        better, drawn = corrected(rows, values, setting, np.nan_to_num(mean)[None], rng)
        is_kept = np.isnan(better + densities)
        return np.where(is_kept, densities, better), np.where(is_kept, signals, drawn)

    def _completed(
        self, values: NDArray, densities: NDArray, signals: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Really leave out each row that has no density yet."""
        if (passes := self._rows.passes(np.isnan(densities))).any():
            self._leave_out(values, passes, densities, signals)
        return densities, signals

    def _leave_out(
        self, values: NDArray, passes: NDArray, densities: NDArray, signals: NDArray
    ) -> None:
        """Really leave rows out, pass by pass, until that makes no difference to any proposal."""
        rows, setting = self._rows, self._setting
        gains = rows.gains(values, setting)
        for k in range(1, passes.max() + 1):
            proposed = densities[is_out := passes == k]
            densities[is_out] = gains(is_out)
            signals[:, is_out] = rows.draw(values, is_out, setting, self._rng)[:, is_out]
            if (abs(densities[is_out] - proposed) < _AGREEMENT).all():
                return
