"""The method of simulated moments."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import NDArray
from scipy import stats

from pymc_is.core.checks import as_count
from pymc_is.core.term import Problem, in_state
from pymc_is.core.variable import observed_variables, one_term
from pymc_is.inference.ascent import reach
from pymc_is.inference.fit import Fit
from pymc_is.inference.fitting import possible_start
from pymc_is.inference.objective import Objective
from pymc_is.inference.optimum import Optimum, maximise
from pymc_is.inference.parameters import flatten, unflatten
from pymc_is.inference.report import announce, report
from pymc_is.inference.simulation import TOLERATED, error_problems, error_share
from pymc_is.reweighting.moments.errors import whitener
from pymc_is.reweighting.moments.term import MomentsTerm

# The step, in standard errors, of the central differences behind the moments' slopes.
_STEP = 1e-3


class JTest(NamedTuple):
    """Hansen's test of the moments that the parameters leave over. ``pvalue`` is NaN with none."""

    statistic: float
    df: int
    pvalue: float


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MomentsFit(Fit):
    """A `Fit` by moments. ``se`` and ``cov`` include simulation error, and ``loglik`` is NaN.

    Attributes
    ----------
    j_test : JTest
        With ``statistic``, ``df`` and ``pvalue``.
    evaluations : int
        How often the criterion and its gradient were evaluated.
    rounds : DataFrame or None
        One row for each round of `refine`.
    """

    j_test: JTest
    evaluations: int
    rounds: pd.DataFrame | None = None

    def __repr__(self) -> str:
        statistic, df, pvalue = self.j_test
        return super().__repr__() + (
            f"\nJ = {statistic:.2f}, df {df}, p = {pvalue:.3f}" if df else ""
        )


def fit_msm(
    *,
    model: pm.Model | None = None,
    initvals: Mapping[Any, Any] | None = None,
    steps: int = 2,
    max_steps: int = 1_000,
) -> MomentsFit:
    """Fit a model's `Moments` term by the method of simulated moments.

    The priors only set the parameters' ranges and start.

    Parameters
    ----------
    model : Model, optional
        By default the model in context. The term must be its only observed variable.
    initvals : dict, optional
        Natural-scale starting values for some of the free variables.
    steps : int
        The number of fits. The first weights the moments as two-stage least squares would, and
        each later one by their inverse covariance at the last estimate, simulation included.
    max_steps : int
        The most quasi-Newton steps in each fit.

    Returns
    -------
    Fit
        Its ``se`` includes the simulation error, which ``simulation_se`` gives alone. Its
        ``j_test`` has a ``statistic``, ``df`` and ``pvalue``.

    Warns
    -----
    SimulationWarning
        As `fit_ml` does.
    """
    steps, max_steps = as_count(steps, "steps", most=100), as_count(max_steps, "max_steps")
    estimator = Estimator(pm.modelcontext(model), initvals)
    fit = estimator.fit(estimator.objective.parameters.start, steps=steps, max_steps=max_steps)[0]
    announce(fit)
    return fit


class Estimator:
    """A model's moments, compiled once for fits on a bank that may grow."""

    def __init__(self, model: pm.Model, initvals: Mapping[Any, Any] | None) -> None:
        bound = one_term(model, None, MomentsTerm, what="Moments")
        assert isinstance(bound.term, MomentsTerm)
        if len(observed_variables(model)) > 1 or model.potentials:
            raise ValueError(
                f"a fit by moments needs {bound.name!r} to be the model's only observed variable, "
                "with no potential: use fit_ml or pm.sample, which take it as a quasi-likelihood"
            )
        self.name, self.term = bound.name, bound.term
        self.objective = Objective(model, "ml", initvals)
        self._evaluations = 0

    def arguments(self, x: NDArray) -> list[NDArray]:
        """Return the term's value and inputs at an unconstrained vector."""
        return self.objective.likelihood.at(self.objective.parameters.natural(x)).arguments[0]

    def fit(
        self, x: NDArray, *, steps: int = 2, max_steps: int = 1_000
    ) -> tuple[MomentsFit, NDArray]:
        """Fit from a start, without warning. Return the fit and its unconstrained vector."""
        root, information = _first_root(*self.arguments(x)[:2]), None
        if len(root) < x.size:
            raise ValueError(
                f"{self.name!r} has {len(root)} distinct moment(s) for {x.size} parameters: add "
                "instruments (no constant is added for you) or outcomes, such as squares"
            )
        transformed, self._evaluations = self.objective.parameters.transformed, 0
        for step in range(steps):
            if step:
                root = whitener(self.term.errors(*self.arguments(x)).total)
            with in_state({self.term.weight: root.T @ root}):
                start = possible_start(self.objective, x)
                optimum = maximise(
                    self._counted, start, transformed, information=information, max_steps=max_steps
                )
                x, information = optimum.x, optimum.information
        with in_state({self.term.weight: root.T @ root}):
            return self._describe(optimum, root), x

    def _counted(self, x: NDArray) -> tuple[float, NDArray]:
        self._evaluations += 1
        return self.objective(x)

    def _describe(self, optimum: Optimum, root: NDArray) -> MomentsFit:
        x, parameters = optimum.x, self.objective.parameters
        arguments = self.arguments(x)
        errors, slopes = self.term.errors(*arguments), self._slopes(optimum, root.shape[1])
        # How the estimate answers a change in the mean moments.
        response = optimum.basis @ np.linalg.pinv(root @ slopes) @ root
        bias = np.outer(errors.bias, errors.bias)
        fit = report(self.objective, optimum, root=response @ _square_root(errors.total + bias))

        jacobian = parameters.jacobian(x, 1e-6 * reach(x, parameters.transformed))
        se = flatten(fit.se.values())
        noise = np.linalg.norm(jacobian @ response @ _square_root(errors.simulation + bias), axis=1)
        noise = np.where(np.isnan(se), np.nan, noise)
        share = error_share(noise, se)[: len(fit.cov)]
        found = []
        if share.max(initial=0) > TOLERATED:
            found = error_problems(self.term.diagnose(*arguments), share, list(fit.cov.index))
        found = [Problem(p.name, f"in {self.name!r}, {p.advice}") for p in found]
        kept = {field.name: getattr(fit, field.name) for field in fields(Fit)}
        changed: dict[str, Any] = {
            "simulation_se": unflatten(noise, fit.params),
            "problems": (*fit.problems, *found),
            "loglik": np.nan,
            "loglik_se": np.nan,
            "method": "MSM",
        }
        j_test = _j_test(errors.average, slopes, whitener(errors.total))
        return MomentsFit(**(kept | changed), j_test=j_test, evaluations=self._evaluations)

    def _slopes(self, optimum: Optimum, size: int) -> NDArray:
        """Return the derivatives of the mean moments along the optimum's sound directions."""
        slopes = np.empty((size, optimum.basis.shape[1]))
        for k, direction in enumerate(optimum.basis.T):
            step = _STEP / max(
                1.0, abs(direction[self.objective.parameters.transformed]).max(initial=0)
            )
            up, down = (self.arguments(optimum.x + s * direction) for s in (step, -step))
            slopes[:, k] = (self.term.average(*up) - self.term.average(*down)) / (2 * step)
        return slopes


def _first_root(observed: NDArray, instruments: NDArray) -> NDArray:
    """Whiten the moments as if the residuals were the outcomes about their means, alike for all."""
    observed = observed.reshape(len(observed), -1).astype(float)
    seen = ~np.isnan(observed)
    counts = np.maximum(seen.sum(axis=0), 1)
    centred = np.where(seen, observed - np.nansum(observed, axis=0) / counts, 0.0)
    spread = centred.T @ centred / len(observed)
    # An outcome that never varies has no scale of its own.
    spread += np.diag(np.diag(spread) == 0)
    z = instruments * seen[..., None]
    size = z.shape[2]
    return whitener(z.reshape(-1, size).T @ (spread @ z).reshape(-1, size) / len(z) ** 2)


def _square_root(cov: NDArray) -> NDArray:
    scale = np.sqrt(np.diag(cov))
    safe = np.where(scale > 0, scale, 1.0)
    eigenvalues, vectors = np.linalg.eigh(cov / safe / safe[:, None])
    return scale[:, None] * vectors * np.sqrt(np.maximum(eigenvalues, 0))


def _j_test(average: NDArray, slopes: NDArray, root: NDArray) -> JTest:
    """Test the part of the moments that no parameter can move, which is valid for any weighting."""
    gap, moves = root @ average, root @ slopes
    df = max(len(root) - slopes.shape[1], 0)
    statistic = float(np.sum((gap - moves @ np.linalg.pinv(moves) @ gap) ** 2)) if df else 0.0
    return JTest(statistic, df, float(stats.chi2.sf(statistic, df)) if df else np.nan)
