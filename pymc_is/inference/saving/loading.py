"""Opening a saved fit."""

import io
import json
import os
import zipfile
from importlib import import_module
from pathlib import Path

import numpy as np
import pymc as pm

from pymc_is.inference.fit import Fit
from pymc_is.inference.saving.files import FORMAT, MANIFEST, VERSION, as_path
from pymc_is.inference.saving.matching import AnotherModel, attached
from pymc_is.inference.saving.records import classes_in, decode

# By name, since most kinds of fit belong to the floors above this one.
_HOMES = {
    "Fit": "inference.fit",
    "KrigingFit": "kriging.result",
    "MomentsFit": "reweighting.moments.fitting",
    "RefinedFit": "reweighting.refine.result",
}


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
        return fit if model is None else attached(fit, model)
    except AnotherModel as error:
        raise ValueError(
            f"the model is not the one that {path} was fitted to: {error}. To use the estimates "
            "with it anyway, as on newer data, load the fit with no model given or in context, and "
            "pass model= to the function that takes the fit"
        ) from None


def _read(path: Path) -> Fit:
    content = io.BytesIO(path.read_bytes())
    damaged = f"{path} is damaged, or is not a file that fit.save wrote"
    # A damaged archive can fail in the zip, zlib, NumPy or JSON reader, each in several ways.
    try:
        if (member := zipfile.ZipFile(content).testzip()) is not None:
            raise ValueError(f"the checksum of {member} is wrong")
        content.seek(0)
        arrays = np.load(content, allow_pickle=False)
        manifest = json.loads(arrays[MANIFEST].item())
        if manifest["format"] != FORMAT:
            raise ValueError(f"its format is {manifest['format']!r}")
        if manifest["version"] <= VERSION:
            kind = manifest["fit"]["record"]
            home = import_module(f"pymc_is.{_HOMES[kind]}")
            return decode(manifest["fit"], arrays, classes_in(getattr(home, kind)))
    except Exception as error:
        raise ValueError(f"{damaged} ({type(error).__name__}: {error})") from error
    raise ValueError(
        f"{path} is in version {manifest['version']} of the format, and this release reads up to "
        f"version {VERSION}: upgrade pymc-is"
    )
