"""A mean over a fitted population, with the errors that its parameters and its method give it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_is.core.errors import warn
from pymc_is.core.idata import groups_of, labelled, with_labels
from pymc_is.effects.choice import CannotIntegrate, chosen_effects
from pymc_is.effects.groups.rules import MOST_LEVEL
from pymc_is.effects.joint import Reading
from pymc_is.effects.marginal import effects_term, without
from pymc_is.effects.means import Means, Tilt
from pymc_is.inference.ascent import square_root
from pymc_is.inference.fit import Fit
from pymc_is.inference.likelihood import Likelihood
from pymc_is.inference.parameters import flatten, unflatten
from pymc_is.inference.points import integrated_by, parameter_draws
from pymc_is.inference.simulation import error_share
from pymc_is.native.graphs.building import BUILDING
from pymc_is.native.scalar.tracing import NotElementwise

Params = dict[str, Any]
# The step, in standard errors, of the delta method's central differences.
_STEP = 1e-3
# A rule for new groups is made finer while that changes a mean by this share.
_SETTLED = 1e-4


def with_errors(
    result: Any,
    points: list[Params],
    mean_at: Callable[[Params], NDArray],
    noise: NDArray,
    dims: dict[Any, Any],
    means: NDArray | None = None,
) -> xr.Dataset:
    """Return what `expect` does, from a result's points, and the error of the mean at one.

    ``means`` are those at the points, if they are known already.
    """
    values = np.array([mean_at(x) for x in points]) if means is None else means
    se = values.std(axis=0, ddof=1) if len(points) > 1 else np.full(noise.shape, np.nan)
    if isinstance(result, Fit):
        if not result.converged:
            warn("the fit has not converged, so this mean and its errors may be far off")
        centre = flatten(points[0].values())
        ends = (
            [mean_at(unflatten(centre + move, points[0])) for move in (step, -step)]
            for step in _STEP * square_root(result.cov.fillna(0).to_numpy()).T
        )
        se = np.sqrt(sum(((up - down) ** 2 for up, down in ends), 0 * noise)) / (2 * _STEP)
        # The estimate's own simulation error is taken to be the same share of every direction's.
        shares = error_share(
            *(flatten(x.values())[: centre.size] for x in (result.simulation_se, result.se))
        )
        noise = np.sqrt(noise**2 + se**2 * np.sum(shares**2) / max(shares.size, 1))
    shape = tuple(map(len, dims.values()))
    arrays = {"mean": values.mean(axis=0), "se": se, "simulation_se": noise}
    variables = {key: (tuple(dims), x.reshape(shape)) for key, x in arrays.items()}
    if len(points) > 1:
        variables["draws"] = (("draw", *dims), values.reshape(len(points), *shape))
    return with_labels(xr.Dataset(variables), dims)


def central(points: list[Params]) -> Params:
    """Return the point nearest the mean, which unlike the mean keeps to every constraint."""
    table = np.array([flatten(x.values()) for x in points]).reshape(len(points), -1)
    away = (table - table.mean(axis=0)) / (table.std(axis=0) + 1e-300)
    return points[int(np.argmin(np.vecdot(away, away)))]


def over_new_groups(
    result: Any, name: str, model: pm.Model, average: bool, most: int
) -> xr.Dataset:
    """Return the mean of a model's variable over its effects' prior, on the present data."""
    term = effects_term(model)
    model, names = (term.model, term.effects) if term else (model, integrated_by(result))
    with BUILDING:
        reading = Reading(model, names or chosen_effects(model, "auto"))
        priors = reading.priors.items()
        if flat := [name for name, x in priors if np.isin(x.kind, ("flat", "level")).any()]:
            raise ValueError(f"{flat} have no prior to average over: fit them as parameters")
        known = {x.name: x for x in reading.parts.effects + reading.parts.deterministics}
        if name not in known:
            raise ValueError(
                f"{name!r} is not among the effects and their deterministics {[*known]}"
            )
        try:
            means = Means(reading, reading.prior, [tilt := Tilt(reading, known[name], 1)])
        except NotElementwise as error:
            raise CannotIntegrate(reading.names, str(error)) from None
    given = result.params if isinstance(result, Fit) else result
    if isinstance(given, Mapping) and not groups_of(given):
        given = {key: x for key, x in given.items() if key not in known}
    points = parameter_draws(given, Likelihood(without(model, reading.parts)), most)

    def mean_at(params: Params, level: int) -> NDArray:
        found = means(params, level)[name][0]
        return np.asarray(found.mean() if average else found)

    middle, level = central(points), 0
    now, finer = (mean_at(middle, k) for k in (0, 1))
    while level + 1 < MOST_LEVEL and not np.allclose(
        now, finer, _SETTLED, _SETTLED * abs(now).mean()
    ):
        level, now, finer = level + 1, finer, mean_at(middle, level + 2)
    coords = labelled({name: np.zeros(() if average else tilt.shape)}, (), model)
    dims = {dim: coords.indexes[dim] for dim in coords[name].dims}
    return with_errors(result, points, lambda x: mean_at(x, level), abs(finer - now), dims)
