"""Pictures of results. Each function returns Matplotlib axes, and takes ``ax`` to draw on."""

from pymc_is.plots.backtests import backtest
from pymc_is.plots.caterpillar import effects
from pymc_is.plots.emulator import surface
from pymc_is.plots.series import residuals, signal
from pymc_is.plots.simulation import effective_draws, rounds, weights

__all__ = [
    "backtest",
    "effective_draws",
    "effects",
    "residuals",
    "rounds",
    "signal",
    "surface",
    "weights",
]
