"""The Op of an integral over effects, from the values to the log-likelihood."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.op import ValueGradOp
from pymc_is.effects.integrator import Integrator, Setting
from pymc_is.native.graphs.backends import BACKENDS


class IntegralOp(ValueGradOp):
    """Takes the values, the numbers of a `Setting`, and then data that must still be ``data``.

    The data fix which effects each row reads, so the integrator cannot follow a change in them.
    """

    __props__ = ("integrator",)  # type: ignore[assignment]
    needs_python = True

    def __init__(self, integrator: Integrator, data: Sequence[NDArray] = ()) -> None:
        self.integrator, self.data = integrator, data
        self.kernel_name, self.n_diff, self.value_ndim = "effects:integral", 1, 0
        self.rows, self._backends = (), BACKENDS

    def evaluate(self, *inputs: Any, gradient: bool = False) -> tuple[NDArray, ...]:
        (values, *rest), count = map(np.asarray, inputs), 2 + len(self.integrator.shared)
        self.check(rest[count:])
        if values[0] == 1:
            setting = Setting.of(*rest[:count])
            found, slope = self.integrator.evaluate(values, setting, gradient=gradient)
            # The first value is constant, and may multiply an infinite datum.
            slope[:1] = 0
            if np.isfinite(total := found.sum()) and np.isfinite(slope).all():
                return np.asarray(total), slope if gradient else np.zeros(values.size)
        return np.array(-np.inf), np.zeros(values.size)

    def by_group(self, values: NDArray, *setting: Any) -> NDArray:
        if values[0] != 1:
            return np.full(self.integrator.groups, -np.inf)
        return self.integrator.evaluate(values, Setting.of(*setting))[0]

    def check(self, data: Sequence[NDArray]) -> None:
        for old, new in zip(self.data, data, strict=True):
            if not (np.array_equal(old, new) or np.array_equal(old, new, equal_nan=True)):
                raise ValueError(
                    "the data have changed since the effects were integrated out: set them on the "
                    "whole model, and call pmi.marginalize again"
                )
