"""The parts of a state-space model's signal.

Components add with ``+``. Adding a number, array or tensor gives an offset, and multiplying by
loadings spreads a component over several series. Every ``sigma`` is a standard deviation.

Each takes a ``name`` for the results, and an ``initial`` law for its first state. That is
``(mean, sd)``, ``"stationary"`` or ``"diffuse"`` (integrated against a density of 1). By default a
stationary component starts from its stationary law, and any other is diffuse.
"""

from pymc_is.statespace.model.components.autoregressive import AR, ARMA
from pymc_is.statespace.model.components.custom import Custom
from pymc_is.statespace.model.components.nonlinear import Nonlinear
from pymc_is.statespace.model.components.sde import SDE
from pymc_is.statespace.model.components.structural import Cycle, Level, Regression, Seasonal, Trend

__all__ = [
    "AR",
    "ARMA",
    "SDE",
    "Custom",
    "Cycle",
    "Level",
    "Nonlinear",
    "Regression",
    "Seasonal",
    "Trend",
]
