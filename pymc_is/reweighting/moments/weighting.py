"""A population and a bank together: each unit's weights, as tensors and as arrays."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import check_size, refuse
from pymc_is.core.op import ValueGradOp
from pymc_is.reweighting.bank.bank import Bank
from pymc_is.reweighting.bank.mixture import GaussianMixture
from pymc_is.reweighting.bank.scales import log_jacobian, to_normal
from pymc_is.reweighting.moments.data import Data
from pymc_is.reweighting.moments.kernels import gaussian_criterion, log_weight_row, tabled_criterion
from pymc_is.reweighting.populations.blocks import split_blocks
from pymc_is.reweighting.populations.normal_form import normal_form
from pymc_is.reweighting.populations.population import Population
from pymc_is.reweighting.tables import held

# The variance of a new round's normals over the population's, which keeps the weights bounded.
_WIDER = 1.5
# Draws of the population that the bank's proposal must be able to reach.
_TRIALS = 100


class Weighting(ABC):
    """Shared variables that follow the bank, and the kernel that reads them.

    Methods take the tensors `inputs`, or their values.
    """

    op: ValueGradOp
    inputs: list[TensorVariable]

    def __init__(self, bank: Bank, population: Population, data: Data) -> None:
        self.bank, self.population = bank, population
        self._outcome_shape = (data.units if data.by_unit else 1, data.outcomes, -1)
        sets = 1 if bank.shared else None
        self.points = pytensor.shared(np.zeros((1, 0, 0)), "bank_points", shape=(sets, None, None))
        self.offset = pytensor.shared(np.zeros((0, 0)), "bank_offset")
        self.outcomes = pytensor.shared(np.zeros((0, 0, 0)), "bank_outcomes")
        self.bank_changed()
        bank.subscribe(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.bank.subscribe(self)

    def bank_changed(self) -> None:
        """Take in the bank's present draws."""
        bank, count = self.bank, self.bank.values.shape[-1]
        if bank.values.min() == -np.inf:
            mend = "outcomes must be finite, and a log-likelihood belongs in Reweighted"
            refuse(bank.values == -np.inf, bank.values, "bank has an infinite outcome", mend)
        # Until the last line the sizes disagree, and the kernels refuse to run.
        self.offset.set_value(np.empty((1, 0)))
        self.outcomes.set_value(bank.values.reshape(self._outcome_shape), borrow=True)
        points, extra = self._place(bank.draws.reshape(-1, count, self.population.d))
        self.points.set_value(points, borrow=True)
        self.offset.set_value(extra - np.log(count) - bank.log_proposal, borrow=True)

    @abstractmethod
    def arguments(self, inputs: Sequence[Any], points: Any) -> list[Any]:
        """Return the kernel's arguments that come before ``offset``."""

    @abstractmethod
    def log_weights(self, rows: range, inputs: Sequence[NDArray]) -> NDArray:
        """Return some units' log weights, which sum to about one."""

    @abstractmethod
    def proposal(self, inputs: Sequence[NDArray]) -> Any:
        """Return the proposal for a new round."""

    @abstractmethod
    def _place(self, u: NDArray) -> tuple[NDArray, NDArray]:
        """Return the points for draws (sets, n, d), and what they add to the log weights."""


class GaussianWeighting(Weighting):
    """A population that is normal on some scale. It takes no memory for each unit and draw."""

    op = ValueGradOp(gaussian_criterion, n_diff=2, value_ndim=0)

    def arguments(self, inputs: Sequence[Any], points: Any) -> list[Any]:
        assert self.population.normal is not None
        return [*inputs, points, np.bool_(self.population.normal.correlated)]

    def log_weights(self, rows: range, inputs: Sequence[NDArray]) -> NDArray:
        points, offset = held(self.points), held(self.offset)
        table = np.empty((len(rows), offset.shape[1]))
        for row, i in zip(table, rows, strict=True):
            own = min(i, len(offset) - 1)
            arrays = inputs[0][i], inputs[1][i], points[own], offset[own]
            log_weight_row(row, *map(_read_only, arrays))
        return table

    def proposal(self, inputs: Sequence[NDArray]) -> GaussianMixture:
        rows = slice(None if self.population.by_unit else 1)
        chols = np.linalg.cholesky(_WIDER * inputs[1][rows])
        return GaussianMixture(inputs[0][rows], chols, self.population.lower, self.population.upper)

    def _place(self, u: NDArray) -> tuple[NDArray, NDArray]:
        bounds = self.population.lower, self.population.upper
        z = to_normal(u, *bounds)
        inside = _some(np.isfinite(z).all(axis=-1))
        points = np.ascontiguousarray(np.where(inside[..., None], z, 0.0).mT)
        return points, np.where(inside, log_jacobian(u, *bounds), -np.inf)


class TabledWeighting(Weighting):
    """Any population. Its first input is the whole table of log densities."""

    op = ValueGradOp(tabled_criterion, n_diff=1, value_ndim=0)

    def arguments(self, inputs: Sequence[Any], points: Any) -> list[Any]:
        return [inputs[0]]

    def log_weights(self, rows: range, inputs: Sequence[NDArray]) -> NDArray:
        return rows_of(inputs[0], rows) + rows_of(held(self.offset), rows)

    def proposal(self, inputs: Sequence[NDArray]) -> list[TensorVariable]:
        return self.population.frozen(inputs[1:])

    def _place(self, u: NDArray) -> tuple[NDArray, NDArray]:
        population = self.population
        rows = population.units if population.by_unit else len(u)
        mend = "use fewer draws, or a population that is normal on some scale"
        check_size(
            8.0 * rows * u.shape[1] * (2 + 4 * population.d), "the population's density", mend
        )
        # Outside the support a gradient may be NaN, so such draws give way to one that is inside.
        inside = _some(((u > population.lower) & (u < population.upper)).all(axis=-1))
        return np.where(inside[..., None], u, u[inside][0]), np.where(inside, 0.0, -np.inf)


def make_weighting(population: Any, bank: Bank, data: Data, model: pm.Model) -> Weighting:
    """Choose the kernel for a user's population. Its number of units follows the data's."""
    read = Population(population, data.units, bank.draws.shape[-1], model)
    trials = read.draw(np.random.default_rng(0), read.start, -(-_TRIALS // data.units))
    if not bank.covers(trials.reshape(-1, read.d)[:_TRIALS]).all():
        raise ValueError(
            "population reaches values of u that the bank's proposal can never draw: presolve with "
            "a proposal whose support includes the population's"
        )
    units = data.instruments.shape[0]
    weighting: Weighting
    if read.normal is not None and read.normal.components == 1:
        weighting = GaussianWeighting(bank, read, data)
        form = normal_form(
            split_blocks(population), read.layouts, units, model.basic_RVs, lambda _: 1
        )
        assert form is not None
        weighting.inputs = [form.means[0], form.covs[0]]
    else:
        weighting, following = TabledWeighting(bank, read, data), copy.copy(read)
        following.units = units
        weighting.inputs = [following.log_density(weighting.points, read.inputs), *read.inputs]
    return weighting


def rows_of(array: NDArray, rows: range) -> NDArray:
    """Return some units' rows of an array, which may have one row for them all."""
    if len(array) == 1:
        return np.broadcast_to(array, (len(rows), *array.shape[1:]))
    return array[rows.start : rows.stop]


def _some(inside: NDArray[np.bool_]) -> NDArray[np.bool_]:
    if not inside.any(axis=-1).all():
        raise ValueError(
            "the bank has no draw in the support of population: use a proposal that covers it"
        )
    return inside


def _read_only(array: NDArray) -> NDArray:
    """Return the type that the criterion's own calls have, to spare compiling another."""
    view = np.ascontiguousarray(array, np.float64).view()
    view.flags.writeable = False
    return view
