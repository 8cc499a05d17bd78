"""The fits between rounds of drawing, and the record of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.core.state import State
from pymc_is.core.term import Estimate
from pymc_is.inference.ascent import Function, climb, measure_information, position, whitening
from pymc_is.inference.fit import Fit
from pymc_is.inference.fitting import possible_start
from pymc_is.inference.limits import at_limits
from pymc_is.inference.objective import Objective
from pymc_is.inference.optimum import Optimum, maximise
from pymc_is.inference.report import report
from pymc_is.inference.sandwich import Sandwich
from pymc_is.inference.simulation import shifts
from pymc_is.reweighting.bank.bank import Bank
from pymc_is.reweighting.refine.result import RefinedFit, worst_share

# The precision of a pull back to the last round's scales, which keeps one poor round from sending
# a standard deviation to zero, from where no gradient brings it back.
_PULL = 4.0


def confirmed_within(parameters: int) -> float:
    """Return the squared distance, in standard errors, by which fresh draws may move an estimate.

    That is half a standard error in each parameter, and two in any one.
    """
    return 4 + parameters / 4


@dataclass(frozen=True)
class Plan:
    """The options of `refine` that apply. ``aim`` is None for each term's own."""

    solves: float = np.inf
    aim: float | None = None
    targeted: bool = True
    inflate: float = 1.2
    progressbar: bool = False
    #: A fixed stream by default, so that a fit is a function of its model alone.
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    rounds: int | None = None
    pool: bool = True

    def draws_left(self, bank: Bank) -> int:
        """Return the size of a round that would spend the budget."""
        return int(self.solves - bank.solves) // (1 if bank.shared else len(bank.values))


class RunningFit:
    """One model's estimate ``x`` as its solves grow. Nothing is compiled twice.

    The record is that of the term called ``name``, by default the first with a bank.
    """

    optimum: Optimum
    information: NDArray | None = None
    #: The simulation variances of the last rough fit, over the sampling variances, summed.
    noise_variance: float

    def __init__(
        self,
        objective: Objective,
        name: str | None = None,
        *,
        cov: str | None = None,
        clusters: Any = None,
        max_steps: int = 1_000,
    ) -> None:
        self.objective, self.max_steps = objective, max_steps
        self.x = objective.parameters.start.copy()
        terms = objective.terms
        self._index = next(
            k for k, x in enumerate(terms) if hasattr(x.term, "bank") and name in (None, x.name)
        )
        self.name, self.term = terms[self._index].name, cast(Any, terms[self._index].term)
        robust = cov == "sandwich" or (cov is None and any(x.term.weighted for x in terms))
        self._sandwich = Sandwich(objective, clusters) if robust else None
        self.rows: list[dict[str, float]] = []

    @contextmanager
    def given(self, state: State) -> Iterator[None]:
        """Work on the objective in another state for the length of a block."""
        before, self.objective = self.objective, self.objective.given(state)
        try:
            yield
        finally:
            self.objective = before

    def arguments(self, index: int | None = None) -> list[NDArray]:
        """Return a term's value and inputs at the estimate."""
        point = self.objective.likelihood.at(self.objective.parameters.natural(self.x))
        return point.arguments[self._index if index is None else index]

    def inputs(self, x: NDArray | None = None) -> list[NDArray]:
        """Return the term's inputs at the estimate, or at another point."""
        params = self.objective.parameters.natural(self.x if x is None else x)
        return self.objective.likelihood.at(params).arguments[self._index][1:]

    def climb(self, free: NDArray[np.bool_], caution: float = 0.0) -> NDArray:
        """Move some parameters roughly to their maximum, and return their information.

        ``caution``, from 0 to 1, is the weight of the priors, which then replace the usual pull.
        """
        origin = np.where(free, possible_start(self.objective, self.x).x, self.x)
        function = _held_back(self.objective, origin, free, caution)
        transformed, cheap = self.objective.parameters.transformed[free], self.term.warm_up()
        with np.errstate(all="ignore"):
            at = position(function, origin[free])
            if cheap:
                # The control variates alone give a start and a Hessian for next to nothing.
                rough = _held_back(self.objective.given(cheap), origin, free, caution)
                guess, information = _rough_top(rough, at.x, transformed)
                at = max(at, position(function, guess), key=lambda point: point.value)
            else:
                information = measure_information(function, at, transformed)
            at = climb(function, at, transformed, information, tolerance=1e-2, steps=30)
            if not cheap and free.all():
                information = measure_information(function, at, transformed)
        self._move_within_reach(origin, _with(origin, free, at.x))
        return information

    def _move_within_reach(self, origin: NDArray, goal: NDArray) -> None:
        """Go towards a point, but keep the population near the draws. Far out, they say nothing."""
        self.x = goal
        if self._overshoot() > 1:
            self.x = origin
            limit = max(self._overshoot(), 1.0)
            for halvings in range(64):
                self.x = origin + (goal - origin) / 2**halvings
                if self._overshoot() <= limit:
                    return

    def _overshoot(self) -> float:
        """Return how far a typical unit's mean lies outside the draws, in their ranges."""
        if (normal := self.term.population_at(self.inputs()).normal) is None:
            return 0.0
        low, high = normal.points.min(axis=2), normal.points.max(axis=2)
        outside = np.maximum(low - normal.means, normal.means - high) / (high - low + 1e-300)
        return float(np.median(outside.max(axis=1)))

    def advance(self) -> float:
        """Move roughly to the maximum, and add a row. Return its error share."""
        self.information = self.climb(np.ones(self.x.size, bool))
        share = self.error_share(whitening(self.information, self.objective.parameters.transformed))
        self.record(share)
        return share

    def error_share(self, root: NDArray) -> float:
        """Return the largest simulation error over standard error, given the covariance's root."""
        with np.errstate(all="ignore"):
            errors = shifts(self.objective, self.x, root @ root.T)[self._index]
            # The last column is the bias, and the others are the jackknife's.
            shares = errors**2 / np.maximum((root**2).sum(axis=1, keepdims=True), 1e-300)
        self.noise_variance = shares[:, :-1].sum()
        return float(np.sqrt(np.where(np.isnan(shares), np.inf, shares).sum(axis=1).max(initial=0)))

    def finish(self) -> Fit:
        """Go on to the maximum itself, and put it in the last row."""
        transformed, options = self.objective.parameters.transformed, {"max_steps": self.max_steps}
        optimum = maximise(
            self.objective, self.x, transformed, information=self.information, **options
        )
        return self.report(at_limits(self.objective, optimum))

    def report(self, optimum: Optimum) -> Fit:
        """Take an optimum as the estimate, and describe it."""
        self.optimum, self.x = optimum, optimum.x.copy()
        root = self._sandwich.root(optimum, self.objective.state) if self._sandwich else None
        fit = report(self.objective, optimum, root=root)
        self.record(worst_share(fit), Estimate(fit.loglik, fit.loglik_se))
        return fit

    def record(self, share: float, estimate: Estimate | None = None) -> None:
        """Add a row, in the place of the last if there have been no solves since."""
        estimate = estimate or self.objective.likelihood(self.objective.parameters.natural(self.x))
        health = self.term.diagnose(*self.arguments())
        row = {
            "solves": self.term.bank.solves,
            "draws": health.draws,
            "loglik": estimate.value,
            "loglik_se": estimate.se,
            "error_share": share,
            "median_effective_draws": np.median(health.effective_draws),
            "min_effective_draws": health.effective_draws.min(),
        }
        if hasattr(self.term, "is_stats"):
            row["is_stat"] = pd.Series(self.term.is_stats(self.inputs())).mean()
        self.rows = [*(old for old in self.rows if old["solves"] != row["solves"]), row]

    def result(self, fit: Fit) -> Fit:
        """Return the fit with its tables."""
        inputs = self.inputs()
        effective = self.term.precision(inputs).effective_draws
        columns = {"effective_draws": effective, "is_stat": self.term.is_stats(inputs)}
        return RefinedFit(
            **{own.name: getattr(fit, own.name) for own in fields(Fit)},
            rounds=pd.DataFrame(self.rows).rename_axis("round"),
            units=pd.DataFrame(columns, self.term.labels),
        )


def steered(objective: Objective, x: NDArray, caution: float) -> tuple[float, NDArray]:
    """Return an objective's value and gradient, with ``caution`` times the log prior's added."""
    value, gradient = objective(x)
    prior, slope = objective.log_prior(x) if caution else (0.0, 0.0)
    return value + caution * prior, gradient + caution * slope


def _held_back(
    objective: Objective, origin: NDArray, free: NDArray[np.bool_], caution: float
) -> Function:
    """Return an objective in its ``free`` coordinates, with a pull back to the origin's scales."""
    transformed, pull = objective.parameters.transformed[free], _PULL * (1 - caution)

    def function(x: NDArray) -> tuple[float, NDArray]:
        value, gradient = steered(objective, _with(origin, free, x), caution)
        away = (x - origin[free]) * transformed
        return value - pull * away @ away / 2, gradient[free] - pull * away

    return function


def _rough_top(
    function: Function, start: NDArray, transformed: NDArray[np.bool_]
) -> tuple[NDArray, NDArray]:
    """Return a point near a function's maximum, and the information there."""
    at = position(function, start)
    information = measure_information(function, at, transformed)
    at = climb(function, at, transformed, information, tolerance=1e-2)
    return at.x, measure_information(function, at, transformed)


def _with(x: NDArray, free: NDArray[np.bool_], values: NDArray) -> NDArray:
    whole = x.copy()
    whole[free] = values
    return whole
