"""`expect`: the mean of any function of u over a fitted population."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_is.core.checks import as_count
from pymc_is.core.errors import warn
from pymc_is.core.idata import with_labels
from pymc_is.core.variable import one_term, takes_turns
from pymc_is.inference.fit import Fit
from pymc_is.inference.likelihood import Likelihood
from pymc_is.inference.parameters import flatten, unflatten
from pymc_is.inference.points import model_of, parameter_draws
from pymc_is.inference.simulation import error_share
from pymc_is.reweighting.moments.errors import square_root
from pymc_is.reweighting.moments.term import MomentsTerm
from pymc_is.reweighting.results.counterfactual import Counterfactual
from pymc_is.reweighting.term import ReweightedTerm

# The step, in standard errors, of the delta method's central differences.
_STEP = 1e-3
_FEWEST_EFFECTIVE = 20


@takes_turns
def expect(
    result: Any,
    function: Callable[..., Any],
    *,
    name: str | None = None,
    average: bool = False,
    draws: int = 500,
    resume: bool = False,
    model: pm.Model | None = None,
    progressbar: bool = False,
) -> xr.Dataset:
    """Solve a counterfactual at the bank's draws, and average it over the fitted population.

    Parameters
    ----------
    result : Fit, dict or ArviZ data
        The parameters of a model with a `Reweighted` or `Moments` variable.
    function : callable
        Maps u to a number or an array, such as market shares at other prices. It is called as the
        bank's solver is: in batches if that is, on the same workers, and with those of the
        ``common`` keywords that it takes. If the first axis of its result is as long as the units,
        entry i is averaged over unit i's population. Otherwise the whole is averaged over all the
        units' populations, with their sampling weights.
    name : str, optional
        The variable, if there are several.
    average : bool
        Whether a result with an entry for each unit is then averaged over the units too.
    draws : int
        The most draws of a posterior to use.
    resume : bool
        Whether to keep the solves of the last call, which an error or Ctrl-C stopped. ``function``
        may have been mended since, but must give what it gave before. If the bank has a ``path``,
        they outlast the process, and are found again by the function's name.
    model : Model, optional
        By default the fit's own, or the one in context.
    progressbar : bool

    Returns
    -------
    Dataset
        ``mean``, ``se`` and ``simulation_se``, each shaped like the function's result. For a fit
        ``se`` is by the delta method. For a posterior it is the standard deviation of ``draws``.
        It treats the units' covariates as given. A pandas or xarray result labels the axes.

    Examples
    --------
    >>> shares = pmi.expect(fit, lambda u: market_shares(u, new_prices))
    """
    if not callable(function):
        raise TypeError(f"function must be a function of u, not a {type(function).__name__}")
    model = model_of(result, model)
    kinds: Any = ReweightedTerm | MomentsTerm
    bound = one_term(model, name, kinds, what="Reweighted or Moments")
    term, likelihood = bound.term, Likelihood(model)
    assert isinstance(term, ReweightedTerm | MomentsTerm)
    points = parameter_draws(result, likelihood, as_count(draws, "draws"))
    index = [other.name for other in likelihood.terms].index(bound.name)

    def inputs(params: dict[str, Any]) -> list[NDArray]:
        return likelihood.at(params).arguments[index][1:]

    middle = inputs(_central(points))
    counterfactual = Counterfactual(term, function, middle, average, resume, progressbar)
    values = np.array([counterfactual(inputs(x)) for x in points])
    noise, effective = counterfactual.averages.error(middle)
    se = values.std(axis=0, ddof=1) if len(points) > 1 else np.full(noise.shape, np.nan)
    if isinstance(result, Fit):
        if not result.converged:
            warn("the fit has not converged, so this mean and its errors may be far off")
        centre = flatten(points[0].values())
        steps = _STEP * square_root(result.cov.fillna(0).to_numpy()).T

        def mean_at(x: NDArray) -> NDArray:
            return counterfactual(inputs(unflatten(x, points[0])))

        slopes = [(mean_at(centre + step) - mean_at(centre - step)) / (2 * _STEP) for step in steps]
        se = np.sqrt(sum((slope**2 for slope in slopes), np.zeros(noise.shape)))
        # The estimate's own simulation error is taken to be the same share of every direction's.
        shares = error_share(
            *(flatten(x.values())[: centre.size] for x in (result.simulation_se, result.se))
        )
        noise = np.sqrt(noise**2 + se**2 * np.sum(shares**2) / max(shares.size, 1))
    if effective < _FEWEST_EFFECTIVE:
        warn(
            f"a starved bank: the population has {effective:.1f} effective draws; add some from it "
            "with bank.extend or pmi.refine"
        )
    dims, shape = counterfactual.dims, tuple(map(len, counterfactual.dims.values()))
    arrays = {"mean": values.mean(axis=0), "se": se, "simulation_se": noise}
    variables = {key: (tuple(dims), x.reshape(shape)) for key, x in arrays.items()}
    if len(points) > 1:
        variables["draws"] = (("draw", *dims), values.reshape(len(points), *shape))
    return with_labels(xr.Dataset(variables), dims)


def _central(points: list[dict[str, NDArray]]) -> dict[str, NDArray]:
    """Return the point nearest the mean, which unlike the mean keeps to every constraint."""
    table = np.array([flatten(x.values()) for x in points]).reshape(len(points), -1)
    away = (table - table.mean(axis=0)) / (table.std(axis=0) + 1e-300)
    return points[int(np.argmin(np.vecdot(away, away)))]
