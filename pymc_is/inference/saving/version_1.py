"""The migration from version 1 of the format, which took its names from the classes of its day.

Both sides are the names in files, so nothing here changes when the code does.
"""

from collections.abc import Mapping
from typing import Any

KINDS = {"Fit": "fit", "RefinedFit": "refined", "MomentsFit": "moments", "KrigingFit": "kriging"}


def migrated(old: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of version 2, given those of version 1. The public ones are the same."""
    normal, top, origin = old["_laplace"], old["_maximisation"], old["_origin"]
    fields = {"estimators": {}, **old}
    fields["normal_approximation"] = normal and {
        "mean": normal["centre"],
        "covariance_root": normal["root"],
    }
    fields["maximum"] = top and {"target": top["target"], **_optimum(top["optimum"])}
    fields["model"] = origin and _model(origin)
    if "emulator" in old:
        fields["emulator"] = _emulator(old["emulator"])
    return fields


def _optimum(old: Mapping[str, Any]) -> dict[str, Any]:
    return {
        **old,
        "point": old["x"],
        "identified_directions": old["basis"],
        "boundary_directions": old["boundary"],
        "unidentified_directions": old["unidentified"],
        "newton_distance": old["distance"],
    }


def _model(old: Mapping[str, Any]) -> dict[str, Any]:
    # A term's settings were a list, which was empty for all but `Moments`.
    settings = {
        term: {"weighting_matrix": values[0]} if values else {}
        for term, values in dict(old["settings"]).items()
    }
    return {**old, "free_variables": old["free"], "settings": settings}


def _emulator(old: Mapping[str, Any]) -> dict[str, Any]:
    surface = old["peak"]["surface"]
    frame, process = surface["frame"], surface["process"]
    return {
        "evaluations": old["evaluations"],
        "bounds": surface["box"],
        "logarithms": frame["scale"],
        "coordinates": {
            "centre": frame["centre"],
            "whitening": frame["whitening"],
            "inverse_whitening": frame["axes"],
        },
        "process": {
            **process,
            "length_scales": process["lengths"],
            "variance": process["amplitude"],
            "precision_root": process["solve"],
            "trend_cross": process["cross"],
        },
        "constraints": surface["constraints"],
        "top": old["peak"]["z"],
        "best_knot": surface["incumbent"],
        "trust_region": surface["trust"],
        "noise": surface["noise"],
        "noise_growth": surface["growth"],
        "log_hyperparameters": surface["logs"],
        "variance_inflation": surface.get("inflation", 1.0),
    }
