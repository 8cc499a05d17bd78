"""A state whose mean and sd are any functions of the state before it."""

from typing import Any

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import as_tensor
from pymc_is.core.functions import call_function
from pymc_is.statespace.model.inputs import Inputs
from pymc_is.statespace.model.signal import Block, Component, Sparse, Start, as_scale
from pymc_is.statespace.model.steps import Arguments, Step, U
from pymc_is.statespace.model.written_step import WrittenStep


class Nonlinear(Component):
    """x[t + 1] = mean(x[t], t) + sigma(x[t], t) e[t]. It must be the signal's only component.

    Parameters
    ----------
    mean, sigma : float, tensor or callable
        A function ``(x, t)`` returns a PyTensor expression, works element by element, and may use
        the model's variables. ``t`` is the row of ``x``, counted from 0. An array with a value for
        each row may be used as it is, and its row t then acts on the step from t to t + 1.
    initial : (mean, sd)
        The normal law of the first state.
    name : str, optional

    Examples
    --------
    >>> components.Nonlinear(lambda x, t: x + r * (1 - pm.math.exp(x) / k), sigma, initial=(3, 0.5))
    """

    def __init__(self, mean: Any, sigma: Any, *, initial: Any, name: str | None = None) -> None:
        self._mean = mean if is_function(mean) else as_tensor(mean, "mean", ndim=(0, 1, 2))
        self._sigma = sigma if is_function(sigma) else as_scale(sigma, "sigma")
        super().__init__(name, initial, 1)
        if not isinstance(self._initial, tuple):
            raise ValueError(f"{self.name} needs initial=(mean, sd), the law of its first state")

    def _block(self, inputs: Inputs, name: str) -> Block:
        x, arguments = inputs.argument(), Arguments()

        def expression(given: Any, what: str) -> Any:
            if not is_function(given):
                return arguments.take(inputs.grid(what, given, series=1))
            traced = {x: U}
            if (t := inputs.row_numbers()) is None:
                t = pt.tensor(dtype="int64", shape=x.type.shape)
                traced[t] = arguments.take(inputs.step_numbers().astype("float64"))
            return arguments.trace([call_function(given, what, (x, t))], traced, inputs, what)[0]

        step = Step(expression(self._mean, "mean"), expression(self._sigma, "sigma"), arguments)
        step = WrittenStep.of(step, [step.mean, step.sd], inputs)
        return stepping_block(name, step, self._start(inputs, 0.0))


def stepping_block(name: str, step: Step, start: Start) -> Block:
    """Return the block of one state that moves by a step, and has no matrices of its own."""
    nothing = Sparse.of([0], [0], 0.0)
    return Block([name], [0], pt.ones((1, 1, 1)), nothing, nothing, start, [], step=step)


def is_function(x: Any) -> bool:
    """Tell a function of (x, t) from a number or a tensor."""
    return callable(x) and not isinstance(x, TensorVariable)
