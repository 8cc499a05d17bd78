"""Likelihoods that are integrals, as ordinary PyMC distributions.

Each term is found by quadrature or by importance sampling on fixed random numbers, so it is smooth,
has an exact gradient, and says how large its own error is. Everything outside ``__all__`` is
private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pymc_is.native.graphs.after_import import import_after

__version__ = "0.1.0"

if TYPE_CHECKING:
    from pymc_is import direct, plots
    from pymc_is.core.errors import SimulationWarning
    from pymc_is.diffusion.distribution import Diffusion
    from pymc_is.inference.backtesting import backtest
    from pymc_is.inference.by_unit import loglik_by_unit
    from pymc_is.inference.correction import correct
    from pymc_is.inference.diagnosis import diagnose
    from pymc_is.inference.fit import Fit
    from pymc_is.inference.fitting import fit_map, fit_ml
    from pymc_is.inference.forecasting import forecast
    from pymc_is.inference.importance import sample_importance
    from pymc_is.inference.leave_one_out import leave_one_out
    from pymc_is.inference.likelihood import loglik
    from pymc_is.inference.marginalizing import marginalize, recover
    from pymc_is.inference.saving.loading import load_fit
    from pymc_is.kriging.distribution import Emulated
    from pymc_is.kriging.search import skbo
    from pymc_is.observations import families
    from pymc_is.reweighting.bank.bank import Bank
    from pymc_is.reweighting.bank.loading import load_bank
    from pymc_is.reweighting.bank.presolve import presolve
    from pymc_is.reweighting.distribution import Reweighted
    from pymc_is.reweighting.moments.distribution import Moments
    from pymc_is.reweighting.moments.fitting import fit_msm
    from pymc_is.reweighting.refining import refine
    from pymc_is.reweighting.results.expectation import expect
    from pymc_is.reweighting.results.unit_posterior import unit_posterior
    from pymc_is.statespace.distribution import StateSpace
    from pymc_is.statespace.model import components
    from pymc_is.statespace.results.residuals import residuals
    from pymc_is.statespace.results.smoothing import smooth

# Names load on first use, so that a worker process that only solves need not import PyMC.
_HOMES = {
    "Bank": "reweighting.bank.bank",
    "Diffusion": "diffusion.distribution",
    "Emulated": "kriging.distribution",
    "Fit": "inference.fit",
    "Moments": "reweighting.moments.distribution",
    "Reweighted": "reweighting.distribution",
    "SimulationWarning": "core.errors",
    "StateSpace": "statespace.distribution",
    "backtest": "inference.backtesting",
    "correct": "inference.correction",
    "diagnose": "inference.diagnosis",
    "expect": "reweighting.results.expectation",
    "fit_map": "inference.fitting",
    "fit_ml": "inference.fitting",
    "fit_msm": "reweighting.moments.fitting",
    "forecast": "inference.forecasting",
    "load_bank": "reweighting.bank.loading",
    "load_fit": "inference.saving.loading",
    "loglik": "inference.likelihood",
    "leave_one_out": "inference.leave_one_out",
    "loglik_by_unit": "inference.by_unit",
    "marginalize": "inference.marginalizing",
    "presolve": "reweighting.bank.presolve",
    "recover": "inference.marginalizing",
    "refine": "reweighting.refining",
    "residuals": "statespace.results.residuals",
    "sample_importance": "inference.importance",
    "skbo": "kriging.search",
    "smooth": "statespace.results.smoothing",
    "unit_posterior": "reweighting.results.unit_posterior",
}
_MODULES = {
    "components": "statespace.model.components",
    "direct": "direct",
    "families": "observations.families",
    "plots": "plots",
}

__all__ = [
    "Bank",
    "Diffusion",
    "Emulated",
    "Fit",
    "Moments",
    "Reweighted",
    "SimulationWarning",
    "StateSpace",
    "backtest",
    "components",
    "correct",
    "diagnose",
    "direct",
    "expect",
    "families",
    "fit_map",
    "fit_ml",
    "fit_msm",
    "forecast",
    "leave_one_out",
    "load_bank",
    "load_fit",
    "loglik",
    "loglik_by_unit",
    "marginalize",
    "plots",
    "presolve",
    "recover",
    "refine",
    "residuals",
    "sample_importance",
    "skbo",
    "smooth",
    "unit_posterior",
]

# An offset such as `b * table["x"]` may be written before any of those names is first used.
import_after("pymc", f"{__name__}.native.graphs.pandas_labels")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
