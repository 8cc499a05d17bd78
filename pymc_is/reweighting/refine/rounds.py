"""The fits between rounds of drawing, and the record of them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.core.term import Estimate, Problem, in_state
from pymc_is.core.variable import BoundTerm
from pymc_is.inference.ascent import climb, measure_information, position, whitening
from pymc_is.inference.fit import Fit
from pymc_is.inference.fitting import possible_start
from pymc_is.inference.objective import Objective
from pymc_is.inference.optimum import Optimum, maximise
from pymc_is.inference.report import report
from pymc_is.inference.simulation import shifts
from pymc_is.reweighting.refine.result import RefinedFit, worst_share
from pymc_is.reweighting.term import ReweightedTerm

# The precision of a pull back to the last round's scales, which keeps one poor round from sending
# a standard deviation to zero, from where no gradient brings it back.
_PULL = 4.0


class Rounds:
    """One model's estimate as its bank changes. Nothing is compiled twice."""

    optimum: Optimum
    information: NDArray

    def __init__(self, objective: Objective, bound: BoundTerm) -> None:
        assert isinstance(bound.term, ReweightedTerm)
        self.objective, self.term, self.name = objective, bound.term, bound.name
        self.x = objective.parameters.start
        self._index = [other.name for other in objective.terms].index(bound.name)
        self._rows: list[dict[str, float]] = []

    def inputs(self) -> list[NDArray]:
        """Return the term's inputs at the estimate."""
        point = self.objective.likelihood.at(self.objective.parameters.natural(self.x))
        return point.arguments[self._index][1:]

    def advance(self) -> float:
        """Move roughly to the maximum, and add a row. Return its error share."""
        objective, transformed = self.objective, self.objective.parameters.transformed
        start = possible_start(objective, self.x)

        def held_back(x: NDArray) -> tuple[float, NDArray]:
            (value, gradient), away = objective(x), (x - start) * transformed
            return value - _PULL * away @ away / 2, gradient - _PULL * away

        with np.errstate(all="ignore"):
            at = position(held_back, start)
            # The control variates alone give a start and a Hessian for next to nothing.
            with in_state(state := self.term.warm_up()):
                guess = position(held_back, start) if state else at
                information = measure_information(held_back, guess, transformed)
                if state:
                    guess = climb(held_back, guess, transformed, information, tolerance=1e-2)
                    information = measure_information(held_back, guess, transformed)
            if state:
                at = max(at, position(held_back, guess.x), key=lambda point: point.value)
            at = climb(held_back, at, transformed, information, tolerance=1e-2, steps=30)
            if not state:
                information = measure_information(held_back, at, transformed)
            self.x, self.information = at.x, information
            root = whitening(information, transformed)
            errors = shifts(objective, at.x, root @ root.T)[self._index]
            shares = np.linalg.norm(errors, axis=1) / np.linalg.norm(root, axis=1)
        share = float(np.nan_to_num(shares, nan=np.inf, posinf=np.inf).max(initial=0.0))
        self._rows.append({})
        self._record(objective.likelihood(objective.parameters.natural(at.x)), share)
        return share

    def is_sound(self) -> bool:
        """Tell whether the term finds no fault with its bank at the estimate."""
        inputs = self.inputs()
        return not self.term.problems(self.term.precision(inputs), inputs)

    def finish(self) -> Fit:
        """Go on to the maximum itself, and put it in the last row."""
        transformed = self.objective.parameters.transformed
        self.optimum = maximise(self.objective, self.x, transformed, information=self.information)
        self.x = self.optimum.x
        fit = report(self.objective, self.optimum)
        self._record(Estimate(fit.loglik, fit.loglik_se), worst_share(fit))
        return fit

    def add(self, fit: Fit) -> None:
        """Take on a fit that was made some other way, as a new row."""
        self.x = self.objective.parameters.vector(fit.params)
        self._rows.append({})
        self._record(Estimate(fit.loglik, fit.loglik_se), worst_share(fit))

    def result(self, fit: Fit, problems: list[Problem]) -> RefinedFit:
        """Return the fit with its tables, and with some more problems."""
        precision = self.term.precision(self.inputs())
        columns = {"effective_draws": precision.effective_draws, "is_stat": precision.is_stat}
        fit = replace(fit, problems=(*fit.problems, *problems))
        return RefinedFit._of(fit, self._rows, pd.DataFrame(columns, self.term.labels))

    def _record(self, estimate: Estimate, share: float) -> None:
        precision, tables = self.term.precision(self.inputs()), self.term.path.tables
        row: dict[str, Any] = {
            "solves": tables.bank.solves,
            "draws": tables.draws,
            "loglik": estimate.value,
            "loglik_se": estimate.se,
            "error_share": share,
            "median_effective_draws": np.median(precision.effective_draws),
            "min_effective_draws": precision.effective_draws.min(),
            "is_stat": pd.Series(precision.is_stat).mean(),
        }
        self._rows[-1] = row
