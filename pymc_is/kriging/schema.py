"""The fields of a saved emulator, and the attributes that they stand for.

The keys here are part of the fit format, so they never change. The classes and attributes may.
"""

from collections.abc import Mapping
from typing import Any

from pymc_is.inference.saving.schema import by_attribute, by_key
from pymc_is.kriging.box import Box
from pymc_is.kriging.constraints import Constraints
from pymc_is.kriging.emulator import Emulator
from pymc_is.kriging.frame import Frame, Scale
from pymc_is.kriging.peak import Peak
from pymc_is.kriging.process import Process
from pymc_is.kriging.surface import Surface

# These give the attribute for each key.
_BOUNDS = {"shapes": "shapes", "lower": "lower", "upper": "upper"}
_LOGARITHMS = {"sign": "sign", "origin": "origin"}
_COORDINATES = {"centre": "centre", "whitening": "whitening", "inverse_whitening": "axes"}
_CONSTRAINTS = {"normals": "normals", "offsets": "offsets"}
_PROCESS = {
    "knots": "knots",
    "length_scales": "lengths",
    "variance": "amplitude",
    "weights": "weights",
    "trend": "trend",
    "precision_root": "solve",
    "trend_root": "trend_root",
    "trend_cross": "cross",
}
_SURFACE = {
    "best_knot": "incumbent",
    "trust_region": "trust",
    "noise": "noise",
    "noise_growth": "growth",
    "log_hyperparameters": "logs",
    "variance_inflation": "inflation",
}


def emulator_fields(emulator: Emulator) -> dict[str, Any]:
    """Return the fields to save of an emulator."""
    surface = emulator._surface
    return {
        "evaluations": emulator._evaluations,
        "bounds": by_key(surface.box, _BOUNDS),
        "logarithms": by_key(surface.frame.scale, _LOGARITHMS),
        "coordinates": by_key(surface.frame, _COORDINATES),
        "process": by_key(surface.process, _PROCESS),
        "constraints": by_key(surface.constraints, _CONSTRAINTS),
        "top": emulator._peak.z,
        **by_key(surface, _SURFACE),
    }


def emulator_from(fields: Mapping[str, Any]) -> Emulator:
    """Invert `emulator_fields`."""
    scale = Scale(**by_attribute(fields["logarithms"], _LOGARITHMS))
    surface = Surface(
        box=Box(**by_attribute(fields["bounds"], _BOUNDS)),
        frame=Frame(scale, **by_attribute(fields["coordinates"], _COORDINATES)),
        process=Process(**by_attribute(fields["process"], _PROCESS)),
        constraints=Constraints(**by_attribute(fields["constraints"], _CONSTRAINTS)),
        **by_attribute(fields, _SURFACE),
    )
    return Emulator(Peak(surface, fields["top"]), fields["evaluations"])
