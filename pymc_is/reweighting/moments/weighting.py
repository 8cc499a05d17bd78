"""A population and a bank together: each unit's weights, as tensors and as arrays."""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np
import pytensor
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import check_size, refuse
from pymc_is.core.op import ValueGradOp
from pymc_is.native.graphs.internals import SharedVariable
from pymc_is.reweighting.bank.bank import Bank, Subscriber
from pymc_is.reweighting.bank.mixture import GaussianMixture
from pymc_is.reweighting.bank.scales import log_jacobian, to_normal
from pymc_is.reweighting.estimators.tables import held
from pymc_is.reweighting.moments.data import Data
from pymc_is.reweighting.moments.kernels import first_twins, log_weight_row, reweighted_criterion
from pymc_is.reweighting.populations.normal_form import NormalForm
from pymc_is.reweighting.populations.population import Population

# The variance of a new round's normals over the population's, which keeps the weights bounded.
_WIDER = 1.5


class Weighting(Subscriber):
    """Shared variables that follow the bank, and the kernel that reads them.

    The ``columns`` of u are normal on some scale, as ``form`` says. The inputs are their means and
    covariances, the log density of the other columns at each draw, and then the population's own.
    """

    op = ValueGradOp(reweighted_criterion, n_diff=4, value_ndim=0)

    def __init__(
        self,
        bank: Bank,
        population: Population,
        data: Data,
        form: NormalForm | None,
        columns: list[int],
    ) -> None:
        self.bank, self.population, self.columns = bank, population, columns
        self.all_normal = len(columns) == population.d
        self.correlated = np.bool_(form is not None and form.correlated)
        self._bounds = np.reshape(form.bounds if form else [], (-1, 2)).T.astype(float)
        self._outcome_shape = (data.units if data.by_unit else 1, data.outcomes, -1)
        # PyTensor broadcasts an axis of length one only if its type says so.
        shape = 1 if bank.shared else None, None, population.d
        self.draws = pytensor.shared(np.zeros((1, 0, population.d)), "bank_draws", shape=shape)
        self.points = pytensor.shared(np.zeros((0, 0, 0)), "bank_points")
        self.offset = pytensor.shared(np.zeros((0, 0)), "bank_offset")
        self.outcomes = pytensor.shared(np.zeros((0, 0, 0)), "bank_outcomes")
        self.bank_changed()
        bank._subscribe(self)

    def bank_changed(self) -> None:
        """Take in the bank's present draws."""
        bank, population, count = self.bank, self.population, self.bank.values.shape[-1]
        if bank.values.min() == -np.inf:
            mend = "outcomes must be finite, and a log-likelihood belongs in Reweighted"
            refuse(bank.values == -np.inf, bank.values, "bank has an infinite outcome", mend)
        u = bank.draws.reshape(-1, count, population.d)
        if not self.columns:
            size = 16.0 * (population.units if population.by_unit else len(u)) * count
            mend = "use fewer draws, or put the covariates in a part that is normal on some scale"
            check_size(size * (1 + 2 * population.d), "the population's density", mend)
        inside = ((u > population.bounds[0]) & (u < population.bounds[1])).all(axis=-1)
        if not inside.any(axis=-1).all():
            raise ValueError(
                "bank has no draw in the support of population: use a proposal on that support"
            )
        # Outside the support a gradient may be NaN, so such draws give way to one that is inside.
        u = u if inside.all() else np.where(inside[..., None], u, u[inside][0])
        # Until the last line the sizes disagree, and the kernels refuse to run.
        self.offset.set_value(np.empty((1, 0)))
        self.outcomes.set_value(bank.values.reshape(self._outcome_shape), borrow=True)
        self.draws.set_value(u, borrow=True)
        part = u[..., self.columns]
        self.points.set_value(np.ascontiguousarray(to_normal(part, *self._bounds).mT), borrow=True)
        offset = log_jacobian(part, *self._bounds) - np.log(count) - bank.log_proposal
        self.offset.set_value(np.where(inside, offset, -np.inf), borrow=True)

    def on(self, bank: Bank) -> Self:
        """Return a copy for other draws, with shared variables of its own."""
        other = copy(self)
        for name, x in vars(self).items():
            if isinstance(x, SharedVariable):
                setattr(other, name, pytensor.shared(held(x), x.name, shape=x.type.shape))
        other.bank = bank
        other.bank_changed()
        return other

    def proposal(self, inputs: Sequence[NDArray]) -> GaussianMixture | list[TensorVariable]:
        """Return the proposal for a new round."""
        if not self.all_normal:
            return self.population.frozen(inputs[3:])
        rows = slice(None if self.population.by_unit else 1)
        chols = np.linalg.cholesky(_WIDER * inputs[1][rows])
        return GaussianMixture(inputs[0][rows], chols, *self._bounds)

    def kinds(self, inputs: Sequence[NDArray]) -> tuple[NDArray, NDArray]:
        """Return one unit of each kind, whose expected outcomes are alike, and all units' kinds."""
        arrays = map(_read_only, (*inputs[:3], held(self.outcomes), held(self.offset)))
        return np.unique(first_twins(*arrays), return_inverse=True)

    def log_weights(self, rows: Sequence[int] | NDArray, inputs: Sequence[NDArray]) -> NDArray:
        """Return the logs of some units' weights, which sum to about one."""
        means, covs, *tables = map(_read_only, (*inputs[:3], held(self.points), held(self.offset)))
        table = np.empty((len(rows), held(self.offset).shape[1]))
        for row, i in zip(table, rows, strict=True):
            log_weight_row(row, i, means[i], covs[i], *tables)
        return table


def _read_only(array: NDArray) -> NDArray:
    """Return the type that the criterion's own calls have, to spare compiling another."""
    view = np.ascontiguousarray(array, np.float64).view()
    view.flags.writeable = False
    return view
