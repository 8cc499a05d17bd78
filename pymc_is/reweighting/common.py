"""Parameters that all units share, and that the solver needs: a discount factor, say.

They cannot be reweighted (section 5.1 of the paper), since no draw at one value says anything of
another. So the bank's draws are solved at a *stencil* of values, just enough to fix a quadratic,
and each unit's log-likelihood is interpolated between these. The model stays an ordinary smooth one
in all its parameters, and `refine` solves again only when the estimate leaves the stencil.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import check_size
from pymc_is.core.graphs import evaluate
from pymc_is.core.term import Problem, State
from pymc_is.reweighting.populations.support import declared_bounds
from pymc_is.reweighting.precision import Precision
from pymc_is.reweighting.tables import held
from pymc_is.reweighting.term import ReweightedTerm

#: The stencil has (k + 1)(k + 2) / 2 nodes for k parameters, and each costs a solve a draw.
MOST_COMMON = 4
# In steps of the stencil. Beyond it a penalty keeps fits and samplers from trusting the quadratic.
_REACH = 3.0
_UNSOLVED = "the bank's present draws are not solved for the common parameters: call pmi.refine"


def common_variables(common: Any, model: pm.Model) -> dict[str, TensorVariable]:
    """Check the ``common`` argument."""
    if common is None:
        return {}
    if not isinstance(common, Mapping) or not all(isinstance(key, str) for key in common):
        raise TypeError("common must be a dict from the solver's keywords to model variables")
    if len(common) > MOST_COMMON:
        raise ValueError(f"common has {len(common)} parameters, past the limit of {MOST_COMMON}")
    for key, rv in common.items():
        if not any(rv is free for free in model.free_RVs) or rv.ndim:
            raise TypeError(f"common[{key!r}] must be a scalar free variable of the model")
    return dict(common)


class CommonTerm(ReweightedTerm):
    """Its inputs are the common parameters, then its path's. Its tables are the central node's."""

    def __init__(self, term: ReweightedTerm, common: dict[str, TensorVariable]) -> None:
        super().__init__(term.path, term.labels, term.simulate, term.solved_for)
        self.keywords, self.names = list(common), [rv.name for rv in common.values()]
        limits = [declared_bounds(rv, lambda x: evaluate([x])[0]) for rv in common.values()]
        self.lower, self.upper = np.array(limits).T
        axes = np.eye(len(common))
        corners = [a + b for a, b in combinations(axes, 2)]
        self.nodes = np.array([0 * axes[0], *axes, *-axes, *corners])
        self._to_weights = np.linalg.inv([_monomials(node) for node in self.nodes])
        self.centre = pytensor.shared(np.zeros(len(common)), name="stencil_centre")
        self.step = pytensor.shared(np.ones(len(common)), name="stencil_step")
        self.ready = pytensor.shared(np.array(False), name="stencil_ready")
        self.others = [pytensor.shared(np.empty((0, 0)), name="stencil_f") for _ in self.nodes[1:]]
        self.path.tables.bank.subscribe(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.path.tables.bank.subscribe(self)

    def bank_changed(self) -> None:
        self.ready.set_value(np.array(False))

    def at_default(self) -> State:
        """Return the state in which the parameters stay where the solver has them by default."""
        tables = self.path.tables
        state = {self.ready: np.array(True), self.step: np.full(len(self.names), np.inf)}
        return state | dict.fromkeys(self.others, held(tables.log_f))

    def inside(self, centre: NDArray, step: NDArray) -> tuple[NDArray, NDArray]:
        """Shift and narrow a stencil so that it lies inside the parameters' bounds."""
        step = np.minimum(step, (self.upper - self.lower) / 3)
        return np.clip(centre, self.lower + 1.01 * step, self.upper - 1.01 * step), step

    def move(self, centre: NDArray, step: NDArray, *, progressbar: bool) -> None:
        """Solve the bank's draws at each node of a stencil that is `inside` the bounds."""
        tables = self.path.tables
        size = len(self.nodes) * tables.bank.values.nbytes
        check_size(2 * size, "the stencil of the common parameters", "use fewer draws")
        settings = [
            dict(zip(self.keywords, x, strict=True)) for x in (centre + step * self.nodes).tolist()
        ]
        central, *others = (tables.bank.evaluate(progressbar=progressbar, **x) for x in settings)
        self.ready.set_value(np.array(False))
        tables.load(central)
        for shared, value in zip(
            (self.centre, self.step, *self.others), (centre, step, *others), strict=True
        ):
            shared.set_value(value, borrow=True)
        self.ready.set_value(np.array(True))

    def distance(self, inputs: Sequence[NDArray]) -> NDArray:
        """Return how many steps each parameter lies from the centre."""
        return (np.array(inputs[: len(self.names)]) - held(self.centre)) / held(self.step)

    def own(self, inputs: Sequence[Any]) -> Sequence[Any]:
        return inputs[len(self.names) :]

    def log_f(self, inputs: Sequence[NDArray]) -> NDArray:
        nearest = np.linalg.norm(self.nodes - self.distance(inputs), axis=1).argmin()
        return held([self.path.tables.log_f, *self.others][nearest])

    def pointwise(self, inputs: Sequence[NDArray]) -> NDArray:
        if not held(self.ready):
            raise ValueError(_UNSOLVED)
        tables, away = [self.path.tables.log_f, *self.others], self.distance(inputs)
        values = np.array([self.path.evaluate(held(x), self.own(inputs)) for x in tables])
        return self._interpolate(np, values, away)

    def problems(self, precision: Precision, inputs: Sequence[NDArray]) -> list[Problem]:
        found, away = super().problems(precision, inputs), abs(self.distance(inputs))
        if away.max() > _REACH:
            advice = (
                f"{self.names[away.argmax()]} is {away.max():.1f} steps from where the model was "
                "solved; call pmi.refine with more solves"
            )
            found.insert(0, Problem("a common parameter outside its stencil", advice))
        return found

    def warm_up(self) -> State:
        return {}

    def _logp(self, inputs: Sequence[TensorVariable]) -> TensorVariable:
        away = (pt.stack(inputs[: len(self.names)]) - self.centre) / self.step
        checked = [CheckAndRaise(ValueError, _UNSOLVED)(x, self.ready) for x in self.others]
        tables = [self.path.tables.log_f, *checked]
        values = pt.stack([self.path.loglik(x, self.own(inputs)) for x in tables])
        return self._interpolate(pt, values, away)

    def _interpolate(self, xp: Any, values: Any, away: Any) -> Any:
        """Weigh the nodes' values (nodes, units), with ``xp`` NumPy or PyTensor."""
        weights = xp.stack(_monomials([away[k] for k in range(len(self.names))])) @ self._to_weights
        penalty = (xp.maximum(abs(away) - _REACH, 0) ** 4).sum() / self.path.tables.units
        possible = values > -np.inf
        mixed = (weights[:, None] * xp.where(possible, values, 0.0)).sum(axis=0)
        return xp.where(possible.all(axis=0), mixed - penalty, -np.inf)


def _monomials(x: Any) -> list[Any]:
    return [x[0] * 0 + 1, *x, *(a * a for a in x), *(a * b for a, b in combinations(x, 2))]
