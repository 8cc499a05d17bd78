"""The method of simulated moments."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import scipy
from numpy.typing import NDArray

from pymc_is.core.checks import as_count
from pymc_is.core.ordinary import ordinary
from pymc_is.core.term import Estimate
from pymc_is.core.variable import observed_variables, one_term, takes_turns
from pymc_is.effects.marginal import refuse_effects
from pymc_is.inference.ascent import square_root
from pymc_is.inference.fit import Fit
from pymc_is.inference.fitting import possible_start
from pymc_is.inference.limits import at_limits
from pymc_is.inference.objective import Objective
from pymc_is.inference.optimum import Optimum, maximise
from pymc_is.inference.parameters import flatten
from pymc_is.inference.report import announce, report
from pymc_is.inference.simulation import TOLERATED, error_problems, error_share, in_term
from pymc_is.reweighting.common.fitting import searching
from pymc_is.reweighting.common.search import Search
from pymc_is.reweighting.moments.errors import first_root, whitener
from pymc_is.reweighting.moments.term import MomentsTerm
from pymc_is.reweighting.refine.result import worst_share
from pymc_is.reweighting.refine.running_fit import Plan, RunningFit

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
    _KIND = "moments"

    def _fields(self) -> dict[str, Any]:
        own = {"evaluations": self.evaluations, "rounds": self.rounds}
        return super()._fields() | own | {"j_test": self.j_test._asdict()}

    @classmethod
    def _arguments(cls, fields: Mapping[str, Any]) -> dict[str, Any]:
        own = {"evaluations": fields["evaluations"], "rounds": fields["rounds"]}
        test = JTest(*(fields["j_test"][key] for key in JTest._fields))
        return super()._arguments(fields) | own | {"j_test": test}

    def _blocks(self) -> list[str | pd.DataFrame]:
        statistic, df, pvalue = self.j_test
        return super()._blocks() + [f"J = {statistic:.2f}, df {df}, p = {pvalue:.3f}"] * bool(df)


@takes_turns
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
    with searching(model := ordinary(model)) as common:
        state = RunningMomentsFit(model, initvals, steps=steps, max_steps=max_steps)
        fit = Search(state, Plan(), initvals).run() if common else state.finish()
    assert isinstance(fit, MomentsFit)
    announce(fit)
    return fit


class RunningMomentsFit(RunningFit):
    """A model's moments, compiled once for fits on solves that may grow."""

    def __init__(
        self,
        model: pm.Model,
        initvals: Mapping[Any, Any] | None,
        *,
        steps: int = 2,
        max_steps: int = 1_000,
    ) -> None:
        bound = one_term(model, None, MomentsTerm, what="Moments")
        assert isinstance(bound.term, MomentsTerm)
        if len(observed_variables(model)) > 1 or model.potentials:
            raise ValueError(
                f"a fit by moments needs {bound.name!r} to be the model's only observed variable, "
                "with no potential: use fit_ml or pm.sample, which take it as a quasi-likelihood"
            )
        refuse_effects(model, "a fit by moments")
        super().__init__(Objective(model, "ml", initvals), max_steps=max_steps)
        self._steps, self._evaluations = steps, 0
        self._root = first_root(*self.arguments()[:2])
        if len(self._root) < self.x.size:
            raise ValueError(
                f"{self.name!r} has {len(self._root)} distinct moment(s) for {self.x.size} "
                "parameters: add instruments (no constant is added for you) or outcomes, such as "
                "squares"
            )

    def finish(self) -> MomentsFit:
        """Fit from the present estimate, weighting the moments anew at each step."""
        transformed, self._evaluations = self.objective.parameters.transformed, 0
        self._root, information = first_root(*self.arguments()[:2]), None
        for step in range(self._steps):
            if step:
                self._root = whitener(self.term.errors(*self.arguments()).total)
            with self.given({self.term.weight: self._root.T @ self._root}):
                start = possible_start(self.objective, self.x).x
                options: dict[str, Any] = {"information": information, "max_steps": self.max_steps}
                optimum = maximise(self._counted, start, transformed, **options)
                optimum = at_limits(self.objective, optimum)
                self.x, information = optimum.x, optimum.information
        return self.report(optimum)

    def report(self, optimum: Optimum) -> MomentsFit:
        self.optimum, self.x = optimum, optimum.x.copy()
        with self.given({self.term.weight: self._root.T @ self._root}):
            fit = self._describe(optimum, self._root)
        self.record(worst_share(fit), Estimate(np.nan, np.nan))
        self.rows[-1]["evaluations"] = fit.evaluations
        return fit

    def result(self, fit: Any) -> Fit:
        return replace(fit, rounds=pd.DataFrame(self.rows).rename_axis("round"))

    def _at(self, x: NDArray) -> list[NDArray]:
        return self.objective.likelihood.at(self.objective.parameters.natural(x)).arguments[0]

    def _counted(self, x: NDArray) -> tuple[float, NDArray]:
        self._evaluations += 1
        return self.objective(x)

    def _describe(self, optimum: Optimum, root: NDArray) -> MomentsFit:
        arguments = self.arguments()
        errors, slopes = self.term.errors(*arguments), self._slopes(optimum, root.shape[1])
        # How the estimate answers a change in the mean moments.
        response = optimum.basis @ np.linalg.pinv(root @ slopes) @ root
        bias = np.outer(errors.bias, errors.bias)
        total, own = (response @ square_root(x + bias) for x in (errors.total, errors.simulation))
        fit = report(self.objective, optimum, root=total, noise=own)

        se, noise = flatten(fit.se.values()), flatten(fit.simulation_se.values())
        share = error_share(noise, se)[: len(fit.cov)]
        found = []
        if share.max(initial=0) > TOLERATED:
            found = error_problems(self.term.diagnose(*arguments), share, list(fit.cov.index))
        kept = {field.name: getattr(fit, field.name) for field in fields(Fit)}
        changed: dict[str, Any] = {
            "problems": (*fit.problems, *in_term(self.name, found)),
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
            up, down = (self._at(optimum.x + s * direction) for s in (step, -step))
            slopes[:, k] = (self.term.average(*up) - self.term.average(*down)) / (2 * step)
        return slopes


def _j_test(average: NDArray, slopes: NDArray, root: NDArray) -> JTest:
    """Test the part of the moments that no parameter can move, which is valid for any weighting."""
    gap, moves = root @ average, root @ slopes
    df = max(len(root) - slopes.shape[1], 0)
    statistic = float(np.sum((gap - moves @ np.linalg.pinv(moves) @ gap) ** 2)) if df else 0.0
    return JTest(statistic, df, float(scipy.stats.chi2.sf(statistic, df)) if df else np.nan)
