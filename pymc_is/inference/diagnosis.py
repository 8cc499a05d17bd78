"""Whether a result's simulation can be trusted, and what to change if not."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from pymc.stats.convergence import WarningType, run_convergence_checks

from pymc_is.core.errors import warn, withheld_warnings
from pymc_is.core.idata import groups_of, make_idata
from pymc_is.core.ordinary import ordinary
from pymc_is.core.term import TOO_FEW_DRAWS, Health, Problem
from pymc_is.core.variable import BoundTerm, takes_turns
from pymc_is.direct import weights
from pymc_is.direct.importance import weight_problems
from pymc_is.inference.display import Displayed
from pymc_is.inference.fit import Fit
from pymc_is.inference.likelihood import Likelihood
from pymc_is.inference.missing import without_missing_responses
from pymc_is.inference.objective import Objective
from pymc_is.inference.parameters import element_labels, flatten
from pymc_is.inference.points import fitted_model, model_of, parameter_draws, state_of
from pymc_is.inference.resolution import sampling_state
from pymc_is.inference.sandwich import WEIGHTED_POSTERIOR
from pymc_is.inference.simulation import error_problems, error_share, in_term, shifts

BETTER_PROPOSAL = "raise the terms' draws, reparameterise, or use pm.sample and then pmi.correct"
MORE_DRAWS = "sample again with more draws in the model's terms"
_WORST = 5
_Arguments = ParamSpec("_Arguments")


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Displayed):
    """The result of `diagnose`.

    Attributes
    ----------
    table : DataFrame
        A row for each term. For a posterior the figures are medians over some of its draws, and
        ``loglik_se_min`` and ``loglik_se_max`` give the range of the log-likelihood's error.
    parameters : DataFrame
        A row for each parameter, with its numerical errors.
    worst : DataFrame
        Each term's units or time points with the largest shares of its simulation error.
    effective_draws : dict of Series
        For each term, the effective draws of each of its sets of weights.
    problems : tuple
        Each with a ``name`` and ``advice``, worst first.
    """

    table: pd.DataFrame
    parameters: pd.DataFrame
    worst: pd.DataFrame
    effective_draws: dict[str, pd.Series]
    problems: tuple[Problem, ...]

    @property
    def ok(self) -> bool:
        """Whether no problem was found."""
        return not self.problems

    @property
    def advice(self) -> str:
        """One sentence on what to do first."""
        return "The simulation can be trusted." if self.ok else f"{self.problems[0]}."

    def _blocks(self) -> list[str | pd.DataFrame]:
        tables = [table for table in (self.table.T, self.parameters, self.worst) if table.size]
        spaced = [block for table in tables for block in (table, "")]
        return [*spaced, self.advice, *(f"{problem}." for problem in self.problems[1:])]


@takes_turns
def diagnose(result: Any, *, model: pm.Model | None = None) -> Diagnosis:
    """Say whether the simulation behind a fit or a posterior can be trusted.

    Whatever the sampler warned of is among the problems.

    Parameters
    ----------
    result : Fit or ArviZ data
        From any fit, ``pm.sample``, `sample_importance` or `correct`.
    model : Model, optional
        By default a fit's own model, or the one in context.
    """
    if isinstance(result, Fit):
        return _diagnose_fit(result, ordinary(model) if model else result.model)
    groups = groups_of(result)
    if "posterior" not in groups:
        raise TypeError(f"result must be a Fit or a posterior, not {type(result).__name__}")
    model = fitted_model(result, model_of(result, model))
    objective = Objective(without_missing_responses(model), "posterior")
    with withheld_warnings() as messages:
        objective = objective.given(sampling_state(model))
    points = parameter_draws(result, objective.likelihood, 600)
    vectors = np.array([objective.parameters.vector(point) for point in points])
    weighted = groups.get("importance", groups.get("correction"))
    problems, errors, healths = _examine(objective, vectors, refreshed=weighted is not None)
    parameters = _posterior_table(groups, points[0], objective.model)
    parameters["simulation_se"] = errors
    if weighted is not None:
        mend = BETTER_PROPOSAL if "importance" in groups else MORE_DRAWS
        problems += weight_problems(weighted["log_weight"].values.ravel(), mend)
    if any(bound.term.weighted for bound in objective.terms) and "sample_stats" in groups:
        problems.append(WEIGHTED_POSTERIOR)
    warned = _sampler_problems(groups, model, messages)
    problems = [p for p in problems if p not in warned] + warned
    return _assemble(objective.terms, healths, parameters, problems)


def keeps_warnings(sampler: Callable[_Arguments, Any]) -> Callable[_Arguments, Any]:
    """Make a sampler write its warnings in its result, a line each, for `diagnose` to repeat."""

    @wraps(sampler)
    def sample(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> Any:
        try:
            with withheld_warnings() as messages:
                idata = sampler(*arguments, **options)
        finally:
            for message in dict.fromkeys(messages):
                warn(message)
        idata.posterior.attrs["warnings"] = "\n".join(dict.fromkeys(messages))
        return idata

    return sample


def _sampler_problems(
    groups: dict[str, xr.Dataset], model: pm.Model, messages: list[str]
) -> list[Problem]:
    """Return some warnings, those that a posterior has kept, and PyMC's own of its chains."""
    lines = dict.fromkeys(messages + groups["posterior"].attrs.get("warnings", "").splitlines())
    problems = [Problem(*(x.split(": ", 1) if ": " in x else ("warning", x))) for x in lines]
    if "sample_stats" not in groups:
        return problems
    checks = run_convergence_checks(make_idata(groups, {}), model)
    faults = [check for check in checks if check.kind is not WarningType.BAD_PARAMS]
    return problems + [Problem("chains not converged", x.message.rstrip(".")) for x in faults]


def term_problems(objective: Objective, vectors: NDArray) -> list[Problem]:
    """Return what fresh estimates leave wrong with the terms, over a posterior's vectors."""
    return _examine(objective, vectors, refreshed=True)[0]


_Reading = tuple[Health, float, float]


def _read(likelihood: Likelihood, index: int, params: dict[str, Any]) -> _Reading:
    """Return a term's health, simulation error and discretisation error at a point."""
    term, arguments = likelihood.terms[index].term, likelihood.at(params).arguments[index]
    estimate = term.estimate(*arguments)
    return term.diagnose(*arguments), estimate.se, estimate.discretisation_error


def _diagnose_fit(fit: Fit, model: pm.Model | None) -> Diagnosis:
    parameters = fit.summary().drop(columns="on_boundary").loc[fit.cov.index]
    parameters["error_share"] = parameters["simulation_se"] / parameters["se"]
    if model is None:
        return _assemble([], [], parameters, list(fit.problems))
    likelihood = Likelihood(fitted_model(fit, model))
    params = likelihood.checked(fit.params, "params")
    state = state_of(fit) if model is fit.model else {}
    likelihood = likelihood.given(state) if state else likelihood.refined(params)
    by_term = [[_read(likelihood, k, params)] for k in range(len(likelihood.terms))]
    return _assemble(likelihood.terms, by_term, parameters, list(fit.problems))


def _examine(
    objective: Objective, vectors: NDArray, *, refreshed: bool
) -> tuple[list[Problem], NDArray, list[list[_Reading]]]:
    """Return a posterior's problems, its means' simulation errors, and each term's readings."""
    parameters = objective.parameters
    vectors = vectors[np.isfinite(vectors).all(axis=1)]
    if len(vectors) < 2:
        raise ValueError("the posterior needs at least two draws inside the parameters' ranges")
    by_term = []
    for k, bound in enumerate(objective.terms):
        chosen = vectors[:: max(1, len(vectors) // bound.term.examined_draws)]
        by_term.append([_read(objective.likelihood, k, parameters.natural(x)) for x in chosen])

    centre, cov = np.median(vectors, axis=0), np.atleast_2d(np.cov(vectors.T))
    params = {name: parameters.natural(centre)[name] for name in parameters.names}
    labels = element_labels(params, objective.model)
    jacobian = parameters.jacobian(centre, 1e-3 * np.sqrt(np.diag(cov)) + 1e-12)[: len(labels)]
    sd = np.sqrt(np.diag(jacobian @ cov @ jacobian.T))
    problems, squares = [], np.zeros(len(labels))
    for bound, readings, root in zip(
        objective.terms, by_term, shifts(objective, centre, cov), strict=True
    ):
        found = _recurring([health for health, *_ in readings])
        if refreshed and bound.term.unbiased:
            found = [p for p in found if bound.term.discretised and p.name != TOO_FEW_DRAWS]
        else:
            error = np.linalg.norm(jacobian @ root, axis=1)
            squares += error**2
            found += error_problems(readings[0][0], error_share(error, sd), labels)
        problems += in_term(bound.name, found)
    return problems, np.sqrt(squares), by_term


def _recurring(healths: list[Health]) -> list[Problem]:
    latest = {problem.name: problem for health in healths for problem in health.problems}
    counts = Counter(name for health in healths for name in {p.name for p in health.problems})
    return [problem for name, problem in latest.items() if counts[name] >= min(3, len(healths))]


def _posterior_table(
    groups: dict[str, xr.Dataset], like: dict[str, NDArray], model: pm.Model
) -> pd.DataFrame:
    """Geweke's NSE and RNE of each mean: from the weights if there are any, or else the chains."""
    if "importance" in groups:
        sample = groups["importance"]
        count = sample.sizes["proposal"]
        values = np.hstack([sample[name].values.reshape(count, -1) for name in like])
        mean, sd, nse = weights.moments(sample["log_weight"].values, values)
    else:
        from arviz_stats.base import array_stats

        sample = groups["posterior"].transpose("chain", "draw", ...)
        shape = sample.sizes["chain"], sample.sizes["draw"], -1
        values = np.concatenate([sample[name].values.reshape(shape) for name in like], axis=2)
        count, mean, sd = shape[0] * shape[1], values.mean(axis=(0, 1)), values.std(axis=(0, 1))
        nse = sd / np.sqrt(array_stats.ess(values, chain_axis=0, draw_axis=1, method="mean"))
    with np.errstate(invalid="ignore"):
        columns = {"mean": mean, "sd": sd, "nse": nse, "rne": (sd / nse) ** 2 / count}
    return pd.DataFrame(columns, index=element_labels(like, model))


def _assemble(
    terms: list[BoundTerm],
    by_term: list[list[_Reading]],
    parameters: pd.DataFrame,
    problems: list[Problem],
) -> Diagnosis:
    rows, worst, effective = {}, [], {}
    for bound, readings in zip(terms, by_term, strict=True):
        figures = pd.DataFrame([_figures(*reading) for reading in readings])
        rows[bound.name] = figures.median().to_dict() | {
            "loglik_se_min": figures["loglik_se"].min(),
            "loglik_se_max": figures["loglik_se"].max(),
        }
        healths = [health for health, *_ in readings]
        parts = pd.Series(np.mean([h.variance_shares for h in healths], axis=0), healths[0].labels)
        shares = (parts / (parts.sum() or 1.0)).nlargest(_WORST)
        worst += [(bound.name, at, share) for at, share in shares.items() if share > 0]
        draws = np.median([np.ravel(h.effective_draws) for h in healths], axis=0)
        effective[bound.name] = pd.Series(draws, parts.index if draws.size == parts.size else None)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("term")
    places = pd.DataFrame(worst, columns=["term", "at", "share"])
    return Diagnosis(table, parameters, places, effective, tuple(problems))


def _figures(health: Health, se: float, discretisation_error: float) -> dict[str, float]:
    effective = pd.Series(flatten([health.effective_draws])).dropna()
    return {
        "draws": health.draws,
        "effective_draws": effective.median(),
        "effective_draws_min": effective.min(),
        "rne": effective.median() / health.draws if health.draws else np.nan,
        "pareto_k": pd.Series(flatten([health.pareto_k()])).max(),
        "discretisation_error": discretisation_error,
        "loglik_se": se,
    }
