"""`Emulated`: checks the user's input and adds an emulator to a model."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.special import softmax

from pymc_is.core.checks import as_tensor
from pymc_is.core.errors import warn
from pymc_is.core.ordinary import takes_dims
from pymc_is.core.variable import register
from pymc_is.kriging.box import Box
from pymc_is.kriging.emulator import Emulator
from pymc_is.kriging.term import EmulatedTerm, outside_design
from pymc_is.native.graphs.building import builds_graphs

# The share of the posterior that may lie where the emulator is not to be relied on.
_TOLERATED = 0.02
_PRIOR_DRAWS = 400


@takes_dims
def Emulated(
    name: str, emulator: Emulator, params: Mapping[str, Any], *, model: pm.Model | None = None
) -> TensorVariable:
    """Add an emulator of a log-likelihood to a model, as a smooth term with an exact gradient.

    It is the kriging mean where the evaluations fix that to within about one unit. It falls away
    where they do not, and steeply at the bounds of the search and where evaluations failed.

    Parameters
    ----------
    name : str
        The name of the term.
    emulator : Emulator
        ``fit.emulator`` from `skbo`.
    params : dict
        A tensor or a number for each name in the emulator's bounds.
    model : Model, optional
        By default the model in context.

    Warns
    -----
    SimulationWarning
        If the priors of ``params`` and the emulator together put the posterior where the emulator
        is unsure. The check knows nothing of the model's other data: `diagnose` tests the draws
        themselves.
    """
    model = pm.modelcontext(model)
    if not isinstance(emulator, Emulator):
        raise TypeError(
            f"emulator must be the .emulator of a fit from skbo, not {type(emulator).__name__}"
        )
    parts, term = _parts(emulator._box, params), EmulatedTerm(name, emulator)
    variable = register(
        name, term, [pt.concatenate(parts)], term.placeholder, kind="Emulated", model=model
    )
    shares = _stray_shares(term, parts)
    cause = max(shares, key=lambda cause: shares[cause])
    if shares[cause] > _TOLERATED:
        where = f"in {name!r}, about {shares[cause]:.0%} of the posterior lies {cause}"
        warn(str(outside_design(where)))
    return variable


def _parts(box: Box, params: Any) -> list[TensorVariable]:
    """Give each parameter as a vector, in the box's order."""
    if not isinstance(params, Mapping):
        raise TypeError(f"params must be a dict with the keys {list(box.shapes)}")
    if set(params) != set(box.shapes):
        raise ValueError(f"params must have just the keys {list(box.shapes)}, not {list(params)}")
    parts = []
    for key, shape in box.shapes.items():
        part = as_tensor(params[key], f"params[{key!r}]")
        known = part.type.shape
        if not shape and all(length == 1 for length in known):
            part = part.squeeze()
        elif len(known) != len(shape) or any(
            k not in (n, None) for k, n in zip(known, shape, strict=True)
        ):
            raise ValueError(f"params[{key!r}] has shape {known}, but the emulator's is {shape}")
        parts.append(pt.specify_shape(part, shape).ravel() if shape else part[None])
    return parts


def _stray_shares(term: EmulatedTerm, parts: list[TensorVariable]) -> dict[str, float]:
    """Foresee how much of the posterior meets each kind of trouble, taking the prior as normal.

    ``pm.sample`` gives a term no say once it has finished, so this is the time to warn.
    """
    peak, box, rng = term.emulator._peak, term.emulator._box, np.random.default_rng(0)
    size = box.size
    vague = box.split(peak.point + 1e3 * box.width * rng.normal(size=(_PRIOR_DRAWS, size)))
    prior = _prior_draws(parts, [x.reshape(_PRIOR_DRAWS, -1) for x in vague.values()])
    # In local coordinates, where the likelihood is near a standard normal.
    local = (prior - peak.point) @ np.linalg.inv(peak.natural_axes)
    variances, vectors = np.linalg.eigh(np.atleast_2d(np.cov(local.T)))
    mean, precision = local.mean(0), vectors / np.maximum(variances, 1e-8) @ vectors.T
    variances, vectors = np.linalg.eigh(np.linalg.inv(np.eye(size) + precision))
    centre = vectors * variances @ vectors.T @ precision @ mean
    normals = rng.normal(size=(2_000, size))
    draws = centre + (1 + 1 / size) * normals * np.sqrt(variances) @ vectors.T
    points = peak.point + draws @ peak.natural_axes
    log_prior = -0.5 * np.sum((draws - mean) @ precision * (draws - mean), axis=1)
    weights = softmax(list(map(term.at, points)) + log_prior + 0.5 * (normals**2).sum(1))
    return {cause: weights @ found for cause, found in term.emulator._trouble(points).items()}


@builds_graphs
def _prior_draws(parts: list[TensorVariable], substitutes: list[np.ndarray]) -> np.ndarray:
    """Draw the parameters from their prior. One that has no proper prior gets a substitute."""
    with suppress(NotImplementedError, ValueError), np.errstate(all="ignore"):
        draws = pm.draw(pt.concatenate(parts), _PRIOR_DRAWS, random_seed=0, mode="FAST_COMPILE")
        if np.all(np.abs(draws) < 1e100):
            return draws
    if len(parts) == 1:
        return substitutes[0]
    return np.hstack(
        [_prior_draws([x], [other]) for x, other in zip(parts, substitutes, strict=True)]
    )
