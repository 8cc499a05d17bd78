"""Moment conditions as an observed variable."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import as_choice
from pymc_is.core.ordinary import outermost, takes_dims
from pymc_is.core.variable import register
from pymc_is.reweighting.bank.bank import Bank, check_bank
from pymc_is.reweighting.common.coordinates import read_common
from pymc_is.reweighting.moments.common import CommonMomentsTerm
from pymc_is.reweighting.moments.data import read_data
from pymc_is.reweighting.moments.reading import read_population
from pymc_is.reweighting.moments.term import MomentsTerm
from pymc_is.reweighting.populations.sampling import as_clusters, as_weights, check_population


@takes_dims
def Moments(
    name: str,
    population: Any,
    bank: Bank,
    *,
    observed: Any,
    instruments: Any = None,
    common: Mapping[str, Any] | None = None,
    weights: Any = None,
    clusters: Any = None,
    estimator: str = "self-normalised",
    dims: str | Sequence[str] | None = None,
    model: pm.Model | None = None,
) -> TensorVariable:
    """Match observed outcomes to their expectations, reweighted from a bank of solved outcomes.

    Fit it with `fit_msm` or `refine`. Under ``pm.sample`` it is a quasi-likelihood: one number for
    all units, which cannot be used to compare models.

    Parameters
    ----------
    name : str
    population : distribution or list of distributions
        The law of u, made with ``.dist()``, of shape (d,) or (units, d). Covariates go in its
        parameters. The coordinates of a list are joined, and later ones may depend on earlier ones.
    bank : Bank
        Its function returns the outcomes at u: shaped like one row of ``observed`` if they depend
        on u alone, or else like all of it.
    observed : array_like
        Shape (units,) or (units, outcomes). NaN is missing at random.
    instruments : array_like, optional
        Shape (units, q), each multiplied by every outcome's residual. No constant is added, and
        the default is a constant alone. With shape (units, outcomes, moments), each moment is the
        sum over outcomes of instrument times residual.
    common : dict, optional
        Parameters that the solver needs and all units share, as for `Reweighted`.
    weights : array_like, optional
        A sampling weight for each unit, which multiplies its moments.
    clusters : array_like, optional
        A label for each unit. Clusters are independent, and by default each unit is one.
    estimator : {"self-normalised", "plain"}
        Whether each unit's weights are scaled to sum to one. The plain mean is noisier, but has no
        bias, which suits a few draws for each of many units.
    dims : str or sequence of str, optional
    model : Model, optional

    Examples
    --------
    A probit, whose outcome is a step function of u:

    >>> bank = pmi.presolve(lambda u: u > 0, pm.Normal.dist(0, 2), draws=2_000)
    >>> with pm.Model():
    ...     beta = pm.Normal("beta", 0, 5, shape=X.shape[1])
    ...     population = pm.Normal.dist((X @ beta)[:, None], 1)
    ...     pmi.Moments("y", population=population, bank=bank, observed=y, instruments=X)
    ...     fit = pmi.fit_msm()
    """
    whole = outermost(model := pm.modelcontext(model))
    check_bank(bank)
    normalised = as_choice(estimator, "estimator", ("self-normalised", "plain")) != "plain"
    data = read_data(name, bank, observed, instruments, model, dims)
    check_population(population, data.labels, model)
    coordinates = read_common(common, bank, whole)
    codes = as_clusters(clusters, data.units, data.labels)
    if codes.size and codes.max() < data.moments:
        raise ValueError(
            f"clusters has {codes.max() + 1} labels for {data.moments} moments: use fewer moments "
            "than clusters"
        )
    weights = as_weights(weights, data.units, data.labels)
    with bank._turns.take(alone=False):
        weighting, inputs = read_population(population, bank, data, whole)
    instruments = data.instruments if weights is None else data.instruments * weights[:, None, None]
    weights = np.ones(data.units) if weights is None else weights
    term = MomentsTerm(weighting, normalised, data.labels, weights, codes)
    inputs = [instruments, *inputs]
    if coordinates is not None:
        term, inputs = CommonMomentsTerm(term, coordinates, whole), [*inputs, coordinates.tensor]
    return register(name, term, inputs, data.observed, kind="Moments", dims=dims, model=model)
