"""What `skbo` returns, and the problems that it reports."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pymc_is.core.checks import Seed, as_choice, as_probability
from pymc_is.core.errors import warn
from pymc_is.core.term import Problem
from pymc_is.inference.fit import Fit
from pymc_is.inference.likelihood import Likelihood
from pymc_is.inference.parameters import element_labels, unflatten
from pymc_is.inference.simulation import TOLERATED, error_share, in_term
from pymc_is.kriging.deterministics import Deterministics, carried_error
from pymc_is.kriging.emulator import END_ERROR, Emulator
from pymc_is.kriging.floor import higher_point, lone_point
from pymc_is.kriging.peak import Peak
from pymc_is.kriging.schema import emulator_fields, emulator_from
from pymc_is.kriging.surface import Evaluations

_CARRY_ON = "carry on with evaluations=fit and a higher max_evals"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class KrigingFit(Fit):
    """A `Fit` read from an emulator. ``simulation_se`` is the emulator's own.

    It holds the parameters named in ``bounds``, and then a model's deterministics.

    Attributes
    ----------
    emulator : Emulator
        The fitted surface, for `Emulated` and for ``emulator.predict``.
    evaluations : DataFrame
        A row for each evaluation, oldest first: the parameters, ``loglik`` and ``loglik_se``.
    noise : float
        The standard deviation of one evaluation near the top.
    """

    emulator: Emulator
    evaluations: pd.DataFrame
    noise: float
    _KIND = "kriging"

    def _fields(self) -> dict[str, Any]:
        own = {"evaluations": self.evaluations, "noise": self.noise}
        return super()._fields() | own | {"emulator": emulator_fields(self.emulator)}

    @classmethod
    def _arguments(cls, fields: Mapping[str, Any]) -> dict[str, Any]:
        own = {"evaluations": fields["evaluations"], "noise": fields["noise"]}
        return super()._arguments(fields) | own | {"emulator": emulator_from(fields["emulator"])}

    def in_region(self, params: Any, *, prob: float = 0.95, kind: str = "likelihood_ratio") -> Any:
        """Tell whether points lie in the joint confidence region.

        Parameters
        ----------
        params : dict, DataFrame or array_like
            Values by name, which broadcast, or an array whose last axis is in the order of the
            bounds.
        prob : float
            The region's confidence level.
        kind : {"likelihood_ratio", "wald"}
            A contour of the emulator (Schneider et al.'s eq. 12), which ends at the box, or the
            ellipsoid of ``cov`` (eq. 13).

        Returns
        -------
        bool or ndarray of bool
        """
        kind = as_choice(kind, "kind", ("likelihood_ratio", "wald"))
        points = self.emulator._box.join(params, "params")
        if kind == "likelihood_ratio":
            statistic = 2 * self.emulator._fall(points)
        elif self.cov.isna().any(axis=None):
            raise ValueError('the fit lacks standard errors: use kind="likelihood_ratio"')
        else:
            sd = np.sqrt(np.diag(self.cov))
            steps = (points - self.emulator._peak.point) / sd
            correlation = self.cov.to_numpy() / np.outer(sd, sd)
            statistic = np.sum(steps @ np.linalg.inv(correlation) * steps, axis=-1)
        inside = statistic <= stats.chi2.ppf(as_probability(prob, "prob"), self.n_params)
        return inside if inside.ndim else bool(inside)

    def to_idata(self, *, draws: int = 1_000, random_seed: Seed = None) -> Any:
        """Return draws of the parameters in ``bounds`` from the normal law with ``cov``."""
        searched = replace(self, params={name: self.params[name] for name in self.emulator.bounds})
        return Fit.to_idata(searched, draws=draws, random_seed=random_seed)

    def profile_intervals(self, *, prob: float = 0.95) -> pd.DataFrame:  # type: ignore[override]
        """Return each parameter's profile-likelihood interval, as ``lower`` and ``upper``.

        It warns of an end that the box cuts short, or that the evaluations do not fix to a tenth
        of a standard error.
        """
        points, is_cut, errors, _ = self.emulator._ends(as_probability(prob, "prob"))
        labels = self.cov.index.repeat(2)
        if is_cut.any():
            warn(
                f"the intervals of {', '.join(labels[is_cut].unique())} reach the edge of what was "
                f"evaluated, so they may be too short; widen bounds, or {_CARRY_ON}"
            )
        if (unsure := ~is_cut & (errors > END_ERROR)).any():
            warn(
                f"the ends of the intervals of {', '.join(labels[unsure].unique())} are not known "
                f"to a tenth of a standard error, and may be short by several; {_CARRY_ON}"
            )
        ends = np.column_stack([points[0::2].diagonal(), points[1::2].diagonal()])
        return pd.DataFrame(ends, index=self.cov.index, columns=["lower", "upper"])


def describe(
    peak: Peak, data: Evaluations, evaluations: pd.DataFrame, likelihood: Likelihood | None
) -> KrigingFit:
    """Describe a peak as a fit, without warning of its problems."""
    box, emulator = peak.surface.box, Emulator(peak, len(evaluations))
    params, model = box.split(peak.point.copy()), None if likelihood is None else likelihood.model
    labels = pd.Index(element_labels(params, model))
    se = np.sqrt(np.diag(peak.covariance))
    outliers = _outliers(peak, data)
    problems = outliers + _problems(peak, labels)
    # The precision of the errors is beside the point where they do not hold at all.
    if not (outliers or peak.on_constraint or not peak.concave or _loose(peak).any()):
        problems += _imprecision(peak, se, labels)
    n_obs, discretisation_error = 0, 0.0
    if likelihood is not None and likelihood.model.observed_RVs:
        found, n_obs, discretisation_error = _check_terms(likelihood, params)
        problems += found
    settled = np.all(error_share(peak.simulation_se, se) < 1) and not _loose(peak).any()
    settled = settled and not (outliers or np.any(peak.se_error > TOLERATED))
    natural = Deterministics(box, model)
    params = natural(peak.point)
    jacobian = natural.jacobian(peak.point, 1e-4 * np.linalg.norm(peak.natural_axes, axis=0))
    return KrigingFit(
        params=params,
        se=unflatten(carried_error(jacobian, peak.covariance), params),
        simulation_se=unflatten(carried_error(jacobian, peak.simulation_covariance), params),
        cov=pd.DataFrame(peak.covariance, labels, labels, copy=True),
        loglik=peak.value,
        loglik_se=peak.value_error(data),
        discretisation_error=discretisation_error,
        converged=bool(peak.concave and settled and not (peak.on_face.any() or peak.on_constraint)),
        method="SKBO",
        n_params=box.size,
        n_obs=n_obs or None,
        on_boundary=tuple(labels[peak.on_face]),
        problems=tuple(problems),
        model=model,
        emulator=emulator,
        evaluations=evaluations,
        noise=float(peak.surface.noise),
    )


def _outliers(peak: Peak, data: Evaluations) -> list[Problem]:
    if (index := higher_point(peak, data)) is not None:
        below = f"the estimate's {peak.value:.4g}"
    elif (index := lone_point(peak, data)) is not None:
        below = "all the others, so it may be an accident"
    else:
        return []
    advice = (
        f"evaluation {index} has a log-likelihood of {data.values[index]:.4g}, well above {below}; "
        f"narrow bounds round that point, or {_CARRY_ON}"
    )
    return [Problem("a higher point was seen", advice)]


def _loose(peak: Peak) -> np.ndarray:
    """Mark the parameters that the box confines more than the likelihood does."""
    return np.sqrt(np.diag(peak.covariance)) > peak.surface.box.width / 2


def _problems(peak: Peak, labels: pd.Index) -> list[Problem]:
    problems = []
    if peak.on_face.any():
        advice = (
            f"the estimate of {', '.join(labels[peak.on_face])} is at a bound; unless that is a "
            "true limit, widen bounds and carry on with evaluations=fit"
        )
        problems.append(Problem("optimum on the edge of the box", advice))
    if peak.on_constraint:
        advice = (
            "the log-likelihood is still rising where it turns to -inf or NaN, so the estimate is "
            "rough and its errors do not hold; use parameters in which that limit is a bound"
        )
        problems.append(Problem("optimum beside failed evaluations", advice))
    loose = _loose(peak)
    if not peak.concave or loose.any():
        which = ", ".join(labels[loose]) or "some direction"
        advice = (
            f"the emulator is flat or rising in {which}; fix a parameter that the data do not pin "
            f"down, widen bounds, or {_CARRY_ON}"
        )
        problems.append(Problem("not identified", advice))
    return problems


def _imprecision(peak: Peak, se: np.ndarray, labels: pd.Index) -> list[Problem]:
    shares, errors = error_share(peak.simulation_se, se), np.nan_to_num(peak.se_error)
    if shares.max() > TOLERATED:
        advice = (
            f"the simulation error of {labels[shares.argmax()]} is {shares.max():.2f} of its "
            f"standard error; {_CARRY_ON}, or make each evaluation less noisy"
        )
    elif errors.max() > TOLERATED:
        advice = (
            f"the standard error of {labels[errors.argmax()]} is known only to "
            f"{errors.max():.0%}; {_CARRY_ON}"
        )
    else:
        return []
    return [Problem("too few evaluations", advice)]


def _check_terms(
    likelihood: Likelihood, params: dict[str, Any]
) -> tuple[list[Problem], int, float]:
    """Give a model's problems at the estimate, its observations, and its discretisation error."""
    point = likelihood.at(params)
    problems, n_obs, discretisation_error = [], point.exact_size, 0.0
    if not point.is_possible:
        return [], 0, 0.0
    for (name, term, _), arguments in zip(likelihood.terms, point.arguments, strict=True):
        fixed, fresh = (term.estimate(*arguments, rng=x) for x in (None, np.random.default_rng(0)))
        found = list(term.diagnose(*arguments).problems)
        if fixed.se > 0 and fixed.value == fresh.value:
            advice = "every evaluation has the same error, which simulation_se omits; use fit_ml"
            found.append(Problem("no fresh random numbers", advice))
        problems += in_term(name, found)
        n_obs += term.size(*arguments)
        discretisation_error += abs(fixed.discretisation_error)
    return problems, n_obs, discretisation_error
