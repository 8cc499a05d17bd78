"""Parameters that all units share, and that the solver needs: a discount factor, say.

They cannot be reweighted (section 5.1 of the paper), since no draw at one value says anything of
another. So the bank's draws are solved at a *stencil* of values, just enough to fix a quadratic,
and each unit's log-likelihood is interpolated between these. The model stays an ordinary smooth one
in all its parameters, and `refine` solves again only when the estimate leaves the stencil.
"""

from collections.abc import Mapping, Sequence
from copy import copy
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
from pymc_is.core.term import Problem, State
from pymc_is.native.graphs import evaluate
from pymc_is.reweighting.estimators.paths import Path
from pymc_is.reweighting.estimators.precision import Precision
from pymc_is.reweighting.estimators.tables import SiblingTables, held
from pymc_is.reweighting.populations.support import declared_bounds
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
    """Its inputs are the common parameters, then its path's. It has a path for each node."""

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
        self.step = pytensor.shared(np.full(len(common), np.inf), name="stencil_step")
        self.ready = pytensor.shared(np.array(False), name="stencil_ready")
        self.paths = [self.path, *(copy(self.path) for _ in self.nodes[1:])]
        for path in self.paths[1:]:
            path.tables = SiblingTables(self.path.tables)
        self.path.tables.bank._subscribe(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.path.tables.bank._subscribe(self)

    def bank_changed(self) -> None:
        self.ready.set_value(np.array(False))

    def at_default(self) -> State:
        """Return the state in which the parameters have no effect, if there is no stencil yet."""
        if held(self.ready):
            return {}
        state = {self.ready: np.array(True), self.step: np.full(len(self.names), np.inf)}
        for path in self.paths[1:]:
            state.update(zip(path.tables.solved, map(held, self.path.tables.solved), strict=True))
        return state

    def inside(self, centre: NDArray, step: NDArray) -> tuple[NDArray, NDArray]:
        """Shift and narrow a stencil so that it lies inside the parameters' bounds."""
        step = np.minimum(step, (self.upper - self.lower) / 3)
        return np.clip(centre, self.lower + 1.01 * step, self.upper - 1.01 * step), step

    def move(self, centre: NDArray, step: NDArray, *, progressbar: bool) -> None:
        """Solve the bank's draws at each node of a stencil that is `inside` the bounds."""
        tables = self.path.tables
        size = len(self.nodes) * tables.bank.values.nbytes
        check_size(3 * size, "the stencil of the common parameters", "use fewer draws")
        settings = [
            dict(zip(self.keywords, x, strict=True)) for x in (centre + step * self.nodes).tolist()
        ]
        solved = [tables.bank._evaluate(progressbar=progressbar, **x) for x in settings]
        self.ready.set_value(np.array(False))
        for path, log_f in zip(self.paths, solved, strict=True):
            path.tables.load(log_f)
        self.centre.set_value(centre)
        self.step.set_value(step)
        self.ready.set_value(np.array(True))

    def distance(self, inputs: Sequence[NDArray]) -> NDArray:
        """Return how many steps each parameter lies from the centre."""
        return (np.array(inputs[: len(self.names)]) - held(self.centre)) / held(self.step)

    def own(self, inputs: Sequence[Any]) -> Sequence[Any]:
        return inputs[len(self.names) :]

    def nearest(self, inputs: Sequence[NDArray]) -> Path:
        return self.paths[np.linalg.norm(self.nodes - self.distance(inputs), axis=1).argmin()]

    def pointwise(self, inputs: Sequence[NDArray]) -> NDArray:
        if not held(self.ready):
            raise ValueError(_UNSOLVED)
        values = np.array([path.evaluate(self.own(inputs)) for path in self.paths])
        return self._interpolate(np, values, self.distance(inputs))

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
        # Checked on the way in, so that it speaks before any kernel meets an unsolved table.
        own = [CheckAndRaise(ValueError, _UNSOLVED)(x, self.ready) for x in self.own(inputs)]
        values = pt.stack([path.loglik(own) for path in self.paths])
        values = CheckAndRaise(ValueError, _UNSOLVED)(values, self.ready)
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
