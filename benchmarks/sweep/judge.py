"""One model of the sweep: draw it, fit it, and say how the fit did."""

import time
import traceback
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import pymc_is as pmi
from benchmarks.sweep import diffusions, kriging, nonlinear, panels, plain, reweighting, statespace
from benchmarks.sweep.case import Case
from benchmarks.sweep.maximum import Maximum, maximise

KINDS = {
    "statespace": statespace.draw,
    "diffusion": diffusions.draw,
    "reweighting": reweighting.draw,
    "skbo": kriging.draw,
    "plain": plain.draw,
    "panel": panels.draw,
    "nonlinear": nonlinear.draw,
}
VERDICTS = ("right", "flagged", "refused", "crashed", "wrong in silence")
# The kinds take turns in this order, so every ten models hold the same mix.
_TURNS = [*list(KINDS)[:5], "statespace", "diffusion", "statespace", "diffusion", "plain"]
# The other kinds take turns from this number on, so adding one leaves the first models as they are.
_LATER, _LATER_TURNS = 500, list(KINDS)[5:]
# The oracles' log-likelihoods are good to about this.
_ORACLE_ERROR = 0.002


class Result(NamedTuple):
    number: int
    kind: str
    label: str
    verdict: str
    detail: str
    #: How many data sets had no clear maximum, and were drawn again.
    redrawn: int
    seconds: float


def kind_of(number: int) -> str:
    turns = _TURNS if number < _LATER else _LATER_TURNS
    return turns[number % len(turns)]


def draw(seed: int, number: int) -> tuple[Case, Maximum, bool, int]:
    """Return a case with a clear maximum, whether its priors know its units, and the redraws."""
    rng = np.random.default_rng([seed, number])
    for redrawn in range(100):
        case = KINDS[kind_of(number)](rng)
        exact = maximise(case, np.array([p.truth for p in case.parameters.values()]))
        if exact is not None:
            return case, exact, bool(rng.random() < 0.5), redrawn
    raise RuntimeError(f"no data set for model {number} has a clear maximum")


def run(seed: int, number: int) -> Result:
    began = time.process_time()
    case, exact, knows_units, redrawn = draw(seed, number)
    verdict, detail = judge(case, exact, knows_units)
    label = case.label + ("" if knows_units else ", priors in units of 1")
    seconds = time.process_time() - began
    return Result(number, kind_of(number), label, verdict, detail, redrawn, seconds)


def judge(case: Case, exact: Maximum, knows_units: bool) -> tuple[str, str]:
    """Return one of `VERDICTS`, and the reason for it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pmi.SimulationWarning)
        try:
            with case.model(knows_units):
                fit = case.fit(exact)
        except Exception as error:
            return "refused" if _is_refusal(error) else "crashed", repr(error)
    estimates, se = (np.array([x[name] for name in case.parameters]) for x in (fit.params, fit.se))
    if np.max(abs(estimates - exact.point) / exact.se) > 0.2:
        # The package may have found a higher mode than the one next to the truth.
        other = maximise(case, estimates)
        exact = other if other is not None and other.loglik > exact.loglik else exact
    shift, ratio = np.max(abs(estimates - exact.point) / exact.se), np.max(abs(se / exact.se - 1))
    gap, reported = fit.loglik - exact.loglik, fit.loglik_se + fit.discretisation_error
    detail = f"estimates {shift:.2f} s.e. off, errors {ratio:.0%}, log-likelihood {gap:+.3f}"
    detail += f" (reported {reported:.3f})"
    said = [str(w.message) for w in caught if issubclass(w.category, pmi.SimulationWarning)]
    if said or fit.problems:
        return "flagged", f"{detail}; {[*said, *fit.problems][0]}"
    is_right = shift <= 0.2 and ratio <= 0.2 and abs(gap) <= 3 * reported + _ORACLE_ERROR
    return "right" if is_right and fit.converged else "wrong in silence", detail


def _is_refusal(error: Exception) -> bool:
    """Tell an error that the package raised on purpose from one that escaped from inside it."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    is_ours = Path(frame.filename).is_relative_to(Path(pmi.__file__).parent)
    return type(error) in (ValueError, TypeError) and is_ours and "raise" in (frame.line or "")
