"""Whether a model's state is nonlinear, by its component or by leverage, and the limits on that."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_is.observations.families import Volatility
from pymc_is.statespace.model.inputs import Inputs
from pymc_is.statespace.model.signal import Block
from pymc_is.statespace.model.steps import Step, linear_step, with_leverage


def find_step(
    blocks: Sequence[Block],
    family: Any,
    linear: Sequence[TensorVariable],
    inputs: Inputs,
    y: TensorVariable,
) -> Step | None:
    """Return the step of a nonlinear state, or None if the system's matrices describe the model.

    ``linear`` has the offset, the first design, the intercept, the transition and the noise.
    """
    states = [state for block in blocks for state in block.states]
    step = next((block.step for block in blocks if block.step is not None), None)
    if step is not None and len(states) > 1:
        raise ValueError(
            f"a nonlinear state cannot be added to other states, but signal has {states}: keep "
            "one component, and give fixed effects as an offset, such as X @ beta"
        )
    families = family if isinstance(family, list | tuple) else [family]
    levered = [x for x in families if isinstance(x, Volatility) and x._leverage is not None]
    if not levered:
        return step
    if len(states) > 1:
        raise ValueError(
            f"leverage needs one volatility factor, but signal has the states {states}: keep one, "
            "such as components.AR(phi, sigma), or leave out leverage"
        )
    if inputs.series > 1:
        raise ValueError(
            f"leverage needs one series, but observed has {inputs.series}: pass panel=True to "
            "give each its own volatility"
        )
    if step is not None and step.span is not None:
        raise ValueError(
            "leverage needs one step between returns, and this SDE has substeps: write its step "
            "with components.Nonlinear"
        )
    offset, design, *moves = linear
    step = step or linear_step(*moves)
    rho = inputs.grid("leverage", levered[0]._leverage, series=1)
    mu = inputs.grid("mu", levered[0]._arguments["mu"], series=1)
    signal = offset, design[:, :, 0]
    return with_leverage(step, pt.switch(abs(rho) < 1, rho, float("nan")), y - mu, signal)
