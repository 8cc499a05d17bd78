"""A step that keeps the user's own functions, to tell whether they jump at a moving threshold."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.scalar.expressions import Expression, degree_in
from pymc_is.native.scalar.jumps import jumps_at, thresholds
from pymc_is.statespace.model.inputs import Inputs
from pymc_is.statespace.model.steps import MIDDLE, Step, U

# States of either sign and of any likely size, a tenth apart.
_STATES = 1e-3 * np.sinh(np.linspace(-30, 30, 600))


@dataclass(frozen=True)
class WrittenStep(Step):
    """In its ``functions`` U is the state itself, and not its image on the real line."""

    functions: Sequence[Expression] = ()
    #: Their comparisons of the state with something that depends on the parameters.
    moving_thresholds: Sequence[Expression] = ()

    @classmethod
    def of(cls, step: Step, functions: Sequence[Expression], inputs: Inputs) -> Self:
        """Return a step with the functions that it was made from."""
        found = thresholds(functions, [U])
        moving = [name for name, x in step.arguments.items() if found and inputs.is_moving(x)]
        found = [node for node in found if degree_in([node], moving)]
        return cls(**vars(step), functions=functions, moving_thresholds=found)

    def jumps(self, rows: NDArray) -> bool:
        """Tell whether a function jumps at a moving threshold, given rows of `Steps.arguments`."""
        columns = rows.T[..., None]
        others = dict(zip(self.arguments, columns[-len(self.arguments) :], strict=True))
        others[MIDDLE] = columns[0]
        states = np.tile(np.clip(_STATES, *self.bounds), (len(rows), 1))
        segments = {U: (states[:, :-1], states[:, 1:])}
        return any(jumps_at(x, self.functions, segments, others) for x in self.moving_thresholds)
