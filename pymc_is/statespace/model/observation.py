"""The families of a term's series, bound to the (time, series) observations."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_is.native.scalar.tracing import Tracer
from pymc_is.observations.compiled import (
    BoundFamily,
    CompiledDensity,
    bind_distribution,
    bind_family,
    compile_density,
    user_distribution,
)
from pymc_is.observations.families import Family, Normal
from pymc_is.observations.laws import LawReader
from pymc_is.statespace.model.inputs import Inputs


class Observation(NamedTuple):
    """All the series' families, and the compiled density that serves them all."""

    families: list[BoundFamily]
    #: The series that each family describes.
    columns: list[slice]
    density: CompiledDensity
    is_gaussian: bool


def observe(family: Any, inputs: Inputs, y: TensorVariable) -> Observation:
    """Bind a family, a function or a list of them to the (time, series) observations."""
    listed = isinstance(family, list | tuple)
    families = list(family) if listed else [family]
    if listed and len(families) != inputs.series:
        raise ValueError(
            f"family lists {len(families)} families, but observed has {inputs.series} series"
        )
    width = 1 if listed else inputs.series
    bound = [
        _bind(each, inputs, y[:, j, None] if listed else y, width)
        for j, each in enumerate(families)
    ]
    columns = [slice(j, j + width) for j in range(len(families))]
    is_gaussian = all(isinstance(each, Normal) for each in families)
    return Observation(bound, columns, compile_density(bound, inputs.is_moving), is_gaussian)


def _bind(family: Any, inputs: Inputs, y: TensorVariable, width: int) -> BoundFamily:
    if isinstance(family, type) or not (isinstance(family, Family) or callable(family)):
        raise TypeError(
            "family must be a family such as families.Poisson(), a function from the signal to a "
            f"PyMC distribution, or a list of these, not {family!r}"
        )
    seen = ~pt.isnan(y)
    # The kernels skip a missing value, but a NaN in its place would reach the gradient.
    filled = pt.switch(seen, y, np.ones((1, 1)))
    if isinstance(family, Family):
        bound = bind_family(family, filled, partial(inputs.grid, series=width), inputs.is_moving)
    else:
        bound = _bind_function(family, inputs, filled, width)
    fixed = [rule for rule in bound.rules if not inputs.is_moving(rule.broken)]
    return bound._replace(rules=[rule._replace(broken=rule.broken & seen) for rule in fixed])


def _bind_function(
    function: Callable[..., Any], inputs: Inputs, y: TensorVariable, width: int
) -> BoundFamily:
    signal = inputs.argument(width)
    (variable,) = inputs.expose([user_distribution(function, signal)])
    value = signal.type()
    tracer = Tracer([signal, value], "family", lambda x: inputs.present_shape(x, [signal], width))
    reader = LawReader(tracer, value, inputs.like_argument(y, width))
    bound = bind_distribution(variable, reader, y, partial(inputs.leaf, "family"))
    return bound._replace(variable=inputs.draws(signal, variable))
