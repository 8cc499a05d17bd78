"""Opening a saved fit."""

import os
from pathlib import Path
from pkgutil import resolve_name

import pymc as pm

from pymc_is.core.ordinary import ordinary
from pymc_is.core.variable import takes_turns
from pymc_is.inference.fit import Fit
from pymc_is.inference.saving.files import as_path, read_fit, reporting_damage
from pymc_is.inference.saving.matching import AnotherModel, attached

# By name, since most kinds of fit belong to the floors above this one.
_CLASSES = {
    "fit": "pymc_is.inference.fit:Fit",
    "kriging": "pymc_is.kriging.result:KrigingFit",
    "moments": "pymc_is.reweighting.moments.fitting:MomentsFit",
    "refined": "pymc_is.reweighting.refine.result:RefinedFit",
}


@takes_turns
def load_fit(path: str | os.PathLike, *, model: pm.Model | None = None) -> Fit:
    """Open a fit that `Fit.save` wrote. The file holds no pickle, so opening it runs no code.

    Parameters
    ----------
    path : str or path
    model : Model, optional
        The fit's model, built again on the same data; by default the one in context, if any. Its
        ``random_seed`` may differ. Without a model the fit has its estimates, errors, tables and
        tests. With one it also serves for forecasts, profiles and all the rest. A model with
        ``common`` is solved again, unless its bank has kept the fit's solves.

    Raises
    ------
    ValueError
        If the file is damaged or is from a newer release, or if the model is another one.

    Examples
    --------
    >>> fit.save("fit.npz")
    >>> fit = pmi.load_fit("fit.npz", model=model)
    """
    if not isinstance(model, pm.Model | None):
        raise TypeError(f"model must be a pm.Model, not {type(model).__name__}")
    fit = _read(path := as_path(path))
    if model is None and fit._origin is not None:
        model = pm.Model.get_context(error_if_none=False)
    try:
        return fit if model is None else attached(fit, ordinary(model))
    except AnotherModel as error:
        raise ValueError(
            f"the model is not the one that {path} was fitted to: {error}. To use the estimates "
            "with it anyway, as on newer data, load the fit with no model given or in context, and "
            "pass model= to the function that takes the fit"
        ) from None


def _read(path: Path) -> Fit:
    kind, fields = read_fit(path)
    with reporting_damage(path):
        make = resolve_name(_CLASSES[kind])
        return make(**make._arguments(fields))
