"""`Reweighted`: a presolved bank and a population, as an observed variable."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import as_array, as_choice, is_tensor, labels_of
from pymc_is.core.matching import as_index, check_same_order, is_row_numbers
from pymc_is.core.ordinary import outermost, takes_dims
from pymc_is.core.variable import register
from pymc_is.reweighting.bank.bank import Bank, check_bank
from pymc_is.reweighting.common.coordinates import read_common
from pymc_is.reweighting.common.likelihood import CommonTerm
from pymc_is.reweighting.estimators.gaussian import GaussianPath
from pymc_is.reweighting.estimators.general import JointPath, general_path
from pymc_is.reweighting.estimators.kernels.sums import PLAIN, RATIO, SELF_NORMALISED
from pymc_is.reweighting.estimators.paths import Path
from pymc_is.reweighting.estimators.tables import Tables, held
from pymc_is.reweighting.populations.population import Population
from pymc_is.reweighting.populations.sampling import as_weights, check_population
from pymc_is.reweighting.term import ReweightedTerm

#: The most coordinates in u. Weights in more than about 15 already need a very large bank.
MOST_COORDINATES = 100
_ESTIMATORS = {"ratio": RATIO, "self-normalised": SELF_NORMALISED, "plain": PLAIN}


@takes_dims
def Reweighted(
    name: str,
    population: Any,
    bank: Bank,
    *,
    estimator: str = "ratio",
    observed: Any = None,
    simulate: Callable[[NDArray, np.random.Generator], Any] | None = None,
    common: Mapping[str, Any] | None = None,
    weights: Any = None,
    dims: str | Sequence[str] | None = None,
    model: pm.Model | None = None,
) -> TensorVariable:
    """Add the likelihood ∫ f_i(u) p(u | θ) du of each unit, with f read from a bank.

    It follows the bank as `refine` adds draws. Without ``common``, only `refine` calls the solver.

    Parameters
    ----------
    name : str
    population : distribution or list of them
        The law p of u, made with ``.dist()``, of shape (d,) or (units, d). The coordinates of a
        list lie side by side, and later ones may depend on earlier ones. Its support must not
        move with the parameters. Normal, multivariate normal, log-normal and logit-normal
        populations, and mixtures of them, are the fastest and the most accurate.
    bank : Bank
        From `presolve`, holding log f_i at each draw.
    estimator : {"ratio", "self-normalised", "plain"}
        The ratio form divides by the same sum for a Gaussian control variate of f_i, whose integral
        is known. For other populations it is the self-normalised form. The plain form is unbiased
        but unbounded: a fit can collapse on to a draw.
    observed : array_like, optional
        The data that the bank was solved for, with a row for each unit and NaN as padding. They
        are stored with results for predictive checks, and do not enter the likelihood.
    simulate : callable, optional
        ``simulate(u, rng)`` maps u (units, d) to data shaped like ``observed``.
    common : dict, optional
        Parameters that are the same for all units, by the keyword under which the solver takes
        each, such as ``{"beta": beta, "sd": pm.math.exp(log_sd)}``. Each is any expression of the
        model's variables, and arrives as a float or an array. Fits solve again as they move.
    weights : array_like, optional
        A sampling weight for each unit. They are scaled to a mean of 1, and make the sandwich the
        default covariance.
    dims : str or sequence of str, optional
        The first is that of the units.
    model : Model, optional

    Returns
    -------
    TensorVariable
        An observed variable with one log-likelihood for each unit.
    """
    whole = outermost(model := pm.modelcontext(model))
    code = _ESTIMATORS[as_choice(estimator, "estimator", _ESTIMATORS)]
    units, d = _extent(bank)
    if simulate is not None and not callable(simulate):
        raise TypeError("simulate must be a function (u, rng) -> data")
    coordinates = read_common(common, bank, whole)
    law = Population(population, units, d, whole)
    with bank._turns.take(alone=False):
        path, inputs, start = _path(law, bank, code, coordinates is not None)
        _check_overlap(path, start)

    dims = [dims] if isinstance(dims, str) else None if dims is None else list(dims)
    labels = _labels(bank, observed, model.coords.get(dims[0]) if dims else None, units)
    check_population(population, labels, model)
    data, weights = _data(observed, simulate, path, start), as_weights(weights, units, labels)
    if dims is None and labels is not None:
        full = model.name_for(name)
        dims = [f"{full}_unit", *(f"{full}_dim_{k}" for k in range(1, data.ndim))]
    if dims is not None and dims[0] not in model.coords:
        model.add_coord(dims[0], range(units) if labels is None else labels)
    labels = pd.RangeIndex(units) if labels is None else labels

    solved_for = pytensor.shared(data, name=f"{model.name_for(name)}_observed")
    term = ReweightedTerm(path, labels, simulate, solved_for, weights)
    if coordinates is not None:
        term, inputs = CommonTerm(term, coordinates, whole), [*inputs, coordinates.tensor]
    value = observed if is_tensor(observed) else solved_for
    return register(name, term, inputs, value, kind="Reweighted", dims=dims, model=model)


def _extent(bank: Bank) -> tuple[int, int]:
    check_bank(bank)
    if bank.values.ndim != 2:
        raise ValueError(
            f"bank holds results of shape {bank.values.shape[:-1]}, but Reweighted needs one "
            "log-likelihood for each unit: sum over each unit's observations in the solver"
        )
    if (d := bank.draws.shape[-1]) > MOST_COORDINATES:
        raise ValueError(f"bank has {d} coordinates, past the limit of {MOST_COORDINATES}")
    return len(bank.values), d


def _path(
    population: Population, bank: Bank, estimator: int, common: bool
) -> tuple[Path, list[TensorVariable], list[NDArray]]:
    """Choose the kernel. Return the path, its inputs, and their values at the initial point."""
    # The curvature in common parameters needs each control variate right near its posterior's peak.
    make: Any = partial(Tables, fewest=12) if common else Tables.of
    normal = population.normal
    if common and (normal is None or estimator != RATIO):
        path: Path = JointPath(make(bank, None, False), population, min(estimator, SELF_NORMALISED))
        return path, population.inputs, population.start
    # The fast path would normalise each component of a mixture apart, unlike Ackerberg (2009).
    if normal is None or (normal.components > 1 and estimator == SELF_NORMALISED):
        estimator = min(estimator, SELF_NORMALISED)
        path = general_path(make(bank, None, False), population, estimator)
        return path, population.inputs, population.start
    tables = make(bank, population.bounds, estimator == RATIO)
    return GaussianPath(tables, normal, estimator), list(normal[:3]), population.normal_start


def _check_overlap(path: Path, start: list[NDArray]) -> None:
    """Refuse a bank whose draws cannot speak for the population."""
    tables = path.tables
    if not path.covered(start):
        raise ValueError(
            "population reaches values of u that the bank's proposal can never draw, so part of "
            "the integral would be lost: presolve with a proposal whose support includes the "
            "population's"
        )
    if not (held(tables.offset) > -np.inf).any():
        raise ValueError(
            "no draw of the bank is in the support of population: presolve with a proposal on "
            "that support"
        )


def _labels(bank: Bank, observed: Any, coords: Any, units: int) -> pd.Index | None:
    """Return the units' labels, refusing sources that disagree on their number or order."""
    sources = {"dims": coords, "the bank": bank.labels, "observed": labels_of(observed)}
    known = {source: index for source, x in sources.items() if (index := as_index(x)) is not None}
    for source, labels in known.items():
        if len(labels) != units:
            raise ValueError(f"{source} has {len(labels)} units, but the bank has {units}")
    # The population's covariates are arrays in one of these orders, so none can be changed.
    for first, second in combinations(known, 2):
        check_same_order(known[second], known[first], second, first)
    named = [labels for labels in known.values() if not is_row_numbers(labels)]
    return next(iter(named or known.values()), None)


def _data(observed: Any, simulate: Any, path: Path, start: list[NDArray]) -> NDArray:
    """Return the observed data, or a placeholder of the shape that ``simulate`` gives."""
    units, rng = path.tables.units, np.random.default_rng(0)
    if observed is not None:
        data, what = as_array(observed, "observed", missing=True), "observed"
    elif simulate is not None:
        shape = np.shape(simulate(path.draw(rng, start, 1)[:, 0], rng))
        data, what = np.full(shape, np.nan), "the result of simulate"
    else:
        return np.arange(float(units))
    if data.shape[:1] != (units,):
        raise ValueError(
            f"{what} has shape {data.shape}, but needs a row for each of the bank's {units} units: "
            "pad short rows with NaN"
        )
    return data
