"""The values of a law's expressions at many elements."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.scalar.expressions import Expression, compute


class Elements:
    """A vector for each variable, or one number for all. An expression is computed once."""

    def __init__(self, size: int, values: dict[Expression, NDArray]) -> None:
        self.size, self.values = size, values
        #: What has been worked out for these elements, by whatever key its maker chose.
        self.memory: dict[Any, Any] = {}
        #: What has been worked out for single elements, shared with every set taken from this one.
        self.archive: dict[Any, NDArray] = {}

    def __getitem__(self, expression: Expression) -> NDArray:
        if expression not in self.values:
            self.values[expression] = compute([expression], self.values)[0]
        return self.values[expression]

    def full(self, x: Any) -> NDArray:
        """Return numbers, or an expression's values, as a vector."""
        return np.broadcast_to(self[x] if isinstance(x, Expression) else x, self.size)

    def take(self, chosen: NDArray) -> "Elements":
        """Return the elements at some indices."""
        values = {key: x[chosen] if x.ndim else x for key, x in self.values.items()}
        taken = Elements(len(chosen), values)
        taken.archive = self.archive
        return taken
