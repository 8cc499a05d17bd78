"""One model of the sweep: draw it, put it through the checks, and give the verdicts."""

import traceback
import warnings
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

import pymc_is as pmi
from benchmarks.sweep.case import Case, effort
from benchmarks.sweep.checks import CHECKS, LOWER_MODE, OF_THE_FIT, Miss, Trial
from benchmarks.sweep.clock import Clock
from benchmarks.sweep.kinds import KINDS
from benchmarks.sweep.maximum import Space, maximise

#: From best to worst. A model has the worst of its checks' verdicts.
VERDICTS = ("unjudged", "right", "warned", "refused", "lower mode", "slow", "crashed", "wrong")
FAILURES = VERDICTS[-3:]


class Outcome(NamedTuple):
    verdict: str
    detail: str


class Result(NamedTuple):
    kind: str
    number: int
    label: str
    #: By the name of the check.
    outcomes: dict[str, Outcome]
    #: The package's CPU time, without the oracles' or the compiler's.
    seconds: float

    @property
    def verdict(self) -> str:
        return max((outcome.verdict for outcome in self.outcomes.values()), key=VERDICTS.index)


def draw(seed: int, kind: str, number: int) -> tuple[Case, bool, np.random.Generator]:
    """Return a case, whether its priors know its units, and the random numbers of its checks."""
    rng = np.random.default_rng([seed, zlib.crc32(kind.encode()), number])
    return KINDS[kind].draw(rng), bool(rng.random() < 2 / 3), rng


def run(
    seed: int, kind: str, number: int, checks: Collection[str] = CHECKS, cap: float | None = None
) -> Result:
    (case, knows_units, rng), clock = draw(seed, kind, number), Clock(cap)
    outcomes = judge(case, knows_units, rng, checks, clock)
    label = case.label + ("" if knows_units else ", priors in units of 1")
    return Result(kind, number, label, outcomes, clock.seconds)


def judge(
    case: Case, knows_units: bool, rng: np.random.Generator, checks: Collection[str], clock: Clock
) -> dict[str, Outcome]:
    """Return the outcome of the fit, and of those of some other checks that apply."""
    trial = Trial(case, knows_units, maximise(case, Space(case).truth), rng)
    try:
        with clock.running():
            model = case.model(knows_units)
    except Exception as error:
        return {"estimate": _stopped(error)}
    outcomes: dict[str, Outcome] = {}
    for name, trial.rng in zip(CHECKS, rng.spawn(len(CHECKS)), strict=True):
        is_sound = name not in OF_THE_FIT or outcomes["estimate"].verdict in ("right", "unjudged")
        if name == "estimate" or (name in checks and is_sound):
            with model:
                if outcome := _outcome(name, trial, clock):
                    outcomes[name] = outcome
    return outcomes


def _outcome(name: str, trial: Trial, clock: Clock) -> Outcome | None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pmi.SimulationWarning)
        try:
            with clock.running():
                compare = CHECKS[name](trial)
        except Exception as error:
            return _stopped(error)
    if compare is None:
        return None
    said = [str(w.message) for w in caught if issubclass(w.category, pmi.SimulationWarning)]
    said += map(str, trial.fit.problems if name == "estimate" else ())
    with np.errstate(all="ignore"):
        misses = compare()
        if not said and any(miss.is_wrong for miss in misses):
            with effort(2):
                misses = compare()
    return _verdict(misses, said)


def _verdict(misses: list[Miss], said: list[str]) -> Outcome:
    wrong, known = [x for x in misses if x.is_wrong], [x for x in misses if not np.isnan(x.error)]
    nearest = sorted(known, key=lambda miss: abs(miss.error) / max(miss.allowed, 1e-300))[-1:]
    detail = "; ".join(map(str, wrong or nearest))
    if said:
        return Outcome("warned", f"{'off' if wrong else 'not off'}: {detail}; {said[0]}")
    if wrong:
        return Outcome("lower mode" if {x.name for x in wrong} == {LOWER_MODE} else "wrong", detail)
    return Outcome("right" if known else "unjudged", detail)


def _stopped(error: Exception) -> Outcome:
    """Tell an error that the package raised on purpose from one that escaped from inside it."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    is_ours = Path(frame.filename).is_relative_to(Path(pmi.__file__).parent)
    if type(error) in (ValueError, TypeError) and is_ours and "raise" in (frame.line or ""):
        return Outcome("refused", repr(error))
    return Outcome("crashed", f"{error!r} at {Path(frame.filename).name}:{frame.lineno}")
