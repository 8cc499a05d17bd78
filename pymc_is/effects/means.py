"""Means of functions of the effects, under their prior or given the data.

The mean of g is the derivative at t = 0 of the log integral with exp(t g) as one more factor. So
every integrator gives means, to its own accuracy, with no code of its own.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.densities import is_random
from pymc_is.core.state import PRESENT, State
from pymc_is.effects.choice import CannotIntegrate
from pymc_is.effects.factors import Density, of_tensor
from pymc_is.effects.integrator import Setting
from pymc_is.effects.joint import Reading
from pymc_is.effects.methods import integral
from pymc_is.effects.op import IntegralOp
from pymc_is.effects.reader import PARAMETERS
from pymc_is.native.graphs.building import builds_graphs
from pymc_is.native.graphs.evaluation import Gradient
from pymc_is.native.scalar.tracing import NotElementwise


class Tilt:
    """The factors t₁ g + t₂ g² + ..., for each element of one of a model's variables."""

    def __init__(self, reading: Reading, variable: TensorVariable, powers: int) -> None:
        reader, (g,) = reading.reader, reading.densities.replace([variable])
        if is_random([g]) or not g.dtype.startswith("float"):
            raise NotElementwise(f"{variable.name!r} is not a continuous function of the effects")
        self.name, self.shape = variable.name, reader.numbers.shape(g)
        kind, zeros = pt.TensorType("float64", self.shape), np.zeros(self.shape)
        self.weights = [reader.placeholder(kind, zeros, PARAMETERS) for _ in range(powers)]
        tilt = g * self.weights[0] + (g * g * self.weights[1] if powers > 1 else 0)
        self.density = of_tensor(reader, tilt, variable.name)


class Means:
    """The means of some tilts' powers, under a product of densities."""

    @builds_graphs
    def __init__(self, reading: Reading, densities: list[Density], tilts: Sequence[Tilt]) -> None:
        _, values, self.integrator = integral(reading, densities + [x.density for x in tilts])
        self._tilts = tilts
        self._names, self._level = [x.name for x in reading.inputs], pytensor.shared(np.int64(0))
        inputs = [*reading.inputs.values(), *(x for tilt in tilts for x in tilt.weights)]
        shapes = list(map(reading.reader.numbers.shape, inputs))
        setting = self._level, np.int64(Setting().seed), *self.integrator.shared
        total = IntegralOp(self.integrator)(values, *setting)
        self._gradient = Gradient(inputs, shapes, [total], is_minor=True)
        self._size = sum(map(reading.reader.size, inputs))

    def __call__(
        self, params: Mapping[str, Any], level: int = 0, state: State = PRESENT
    ) -> dict[str, NDArray]:
        """Return by name an array with the powers along its first axis. It is NaN out of range."""
        given = np.concatenate([np.empty(0), *(np.ravel(params[name]) for name in self._names)])
        x = np.pad(given, (0, self._size - given.size))
        with np.errstate(all="ignore"):
            value, slopes = self._gradient(x, {**state, self._level: np.array(level)})
        slopes, found = slopes[given.size :] + (0 if value > -np.inf else np.nan), {}
        for tilt in self._tilts:
            own, slopes = np.split(slopes, [len(tilt.weights) * int(np.prod(tilt.shape))])
            found[tilt.name] = own.reshape(len(tilt.weights), *tilt.shape)
        return found


class ConditionalMoments:
    """The effects' means and sds given the data, and those of the deterministics that allow it."""

    @builds_graphs
    def __init__(self, reading: Reading, groups: NDArray) -> None:
        self._reading, self._densities = reading, reading.prior + reading.likelihood
        self._effects, others = (
            [tilt for x in variables if (tilt := _tilt(reading, x))]
            for variables in (reading.parts.effects, reading.parts.deterministics)
        )
        # A function of many groups, such as the effects' own mean, would join them all.
        widest = _width(reading, self._densities + [x.density for x in self._effects])
        if any(x.untraced for x in self._densities):
            widest = int(np.bincount(groups).max())
        tilts = self._effects + [x for x in others if _width(reading, [x.density]) <= widest]
        self._all = None
        with suppress(CannotIntegrate):
            self._all = Means(reading, self._densities, tilts)

    def __call__(
        self, params: Mapping[str, Any], level: int, state: State
    ) -> dict[str, tuple[Any, Any]]:
        found = {} if self._all is None else self._all(params, level, state)
        if not found or not all(np.isfinite(x).all() for x in found.values()):
            # A deterministic may be undefined somewhere, or may join groups after all.
            found = Means(self._reading, self._densities, self._effects)(params, level, state)
        return {
            name: (mean[()], np.sqrt(np.maximum(square - mean**2, 0)))
            for name, (mean, square) in found.items()
        }


def _tilt(reading: Reading, variable: TensorVariable) -> Tilt | None:
    with suppress(NotElementwise):
        return Tilt(reading, variable, 2)
    return None


def _width(reading: Reading, densities: list[Density]) -> int:
    """Return the most base variables that one row reads."""
    tables = [x.incidence(reading.reader.count) for density in densities for x in density.factors]
    return max((int(np.diff(x.indptr).max()) for x in tables), default=0)
