"""`expect`: the mean of any function of u over a fitted population."""

from collections.abc import Callable
from typing import Any

import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_is.core.checks import as_count
from pymc_is.core.errors import warn
from pymc_is.core.variable import one_term, takes_turns
from pymc_is.inference.expectation import central, over_new_groups, with_errors
from pymc_is.inference.likelihood import Likelihood
from pymc_is.inference.points import model_of, parameter_draws
from pymc_is.reweighting.moments.term import MomentsTerm
from pymc_is.reweighting.results.counterfactual import Counterfactual
from pymc_is.reweighting.term import ReweightedTerm

_FEWEST_EFFECTIVE = 20


@takes_turns
def expect(
    result: Any,
    function: Callable[..., Any] | str,
    *,
    name: str | None = None,
    average: bool = False,
    draws: int = 500,
    resume: bool = False,
    model: pm.Model | None = None,
    progressbar: bool = False,
) -> xr.Dataset:
    """Average over the fitted population a counterfactual, or a function of random effects.

    Parameters
    ----------
    result : Fit, dict or ArviZ data
        The parameters of a model with random effects, or a `Reweighted` or `Moments` variable.
    function : str or callable
        A name is that of a Deterministic, which is averaged over new groups' effects, on the
        model's present data. A function is solved at the bank's draws. It maps u to a
        number or an array, such as market shares at other prices. It is called as the
        bank's solver is: in batches if that is, on the same workers, and with those of the
        ``common`` keywords that it takes. If the first axis of its result is as long as the units,
        entry i is averaged over unit i's population. Otherwise the whole is averaged over all the
        units' populations, with their sampling weights.
    name : str, optional
        The variable, if there are several.
    average : bool
        Whether a result with an entry for each unit is then averaged over the units too. A
        Deterministic is then averaged over all its elements.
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
    >>> rates = pmi.expect(fit, "p")
    >>> shares = pmi.expect(fit, lambda u: market_shares(u, new_prices))
    """
    if not (callable(function) or isinstance(function, str)):
        raise TypeError(
            f"function must be a function of u or a name, not {type(function).__name__}"
        )
    model, draws = model_of(result, model), as_count(draws, "draws")
    if isinstance(function, str):
        return over_new_groups(result, function, model, average, draws)
    kinds: Any = ReweightedTerm | MomentsTerm
    bound = one_term(model, name, kinds, what="Reweighted or Moments")
    term, likelihood = bound.term, Likelihood(model)
    assert isinstance(term, ReweightedTerm | MomentsTerm)
    points = parameter_draws(result, likelihood, draws)
    index = [other.name for other in likelihood.terms].index(bound.name)

    def inputs(params: dict[str, Any]) -> list[NDArray]:
        return likelihood.at(params).arguments[index][1:]

    middle = inputs(central(points))
    counterfactual = Counterfactual(
        term, function, middle, points, inputs, average, resume, progressbar
    )
    noise, effective = counterfactual.averages.error(middle)
    if effective < _FEWEST_EFFECTIVE:
        warn(
            f"a starved bank: the population has {effective:.1f} effective draws; add some from it "
            "with bank.extend or pmi.refine"
        )
    return with_errors(
        result,
        points,
        lambda x: counterfactual(inputs(x)),
        noise,
        counterfactual.dims,
        counterfactual.means,
    )
