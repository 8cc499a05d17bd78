"""What is asked of each model, and how near the exact answer it must be.

A check calls the package, and returns a function that compares the result with the oracle's. That
gives a list of `Miss`. The two steps are apart so that only the first is timed, and so that the
second can be repeated with more `EFFORT`. A check that does not apply returns None.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import pymc_is as pmi
from benchmarks.sweep.case import EFFORT, STEPS, Case, effort
from benchmarks.sweep.maximum import Maximum, Space, maximise
from benchmarks.sweep.posterior import integrate, summarise

# The oracles' log-likelihoods are good to about this.
_ORACLE_ERROR = 0.002
_Z = special.ndtri(0.975)
#: The name of the miss of a fit that is at a true local maximum, but not at the highest.
LOWER_MODE = "a higher mode"


class Miss(NamedTuple):
    """An error and the most that it may be. It is NaN if the oracle cannot tell."""

    name: str
    error: float
    allowed: float

    @property
    def is_wrong(self) -> bool:
        return bool(abs(self.error) > self.allowed)

    def __str__(self) -> str:
        return f"{self.name} {self.error:+.3g} (allowed {self.allowed:.2g})"


@dataclass
class Trial:
    """A case on its way through the checks, with its model in context."""

    case: Case
    knows_units: bool
    #: The highest exact maximum that is known.
    top: Maximum
    rng: np.random.Generator
    fit: Any = None

    @property
    def estimates(self) -> np.ndarray:
        return np.array([self.fit.params[name] for name in self.case.parameters], float)

    def seed(self) -> int:
        return int(self.rng.integers(2**32))


Comparison = Callable[[], list[Miss]] | None


def _gap(found: Any, exact: Any) -> Any:
    """Subtract, so that NaN from the package is an endless error and NaN from an oracle stays."""
    with np.errstate(invalid="ignore"):
        return np.where(found == exact, 0.0, np.where(np.isnan(found), np.inf, found) - exact)[()]


def _height(top: Maximum) -> float:
    return np.nan_to_num(top.loglik, nan=-np.inf)


def _worst(name: str, errors: Any, allowed: Any) -> Miss:
    errors, allowed = (x.ravel() for x in np.broadcast_arrays(errors, allowed))
    k = np.argmax(np.nan_to_num(abs(errors) / allowed, nan=-1))
    return Miss(name, errors[k], allowed[k])


def _by_time(table: Any) -> np.ndarray:
    """Return a result's values with time first. A long table's begin with rows or horizons."""
    return table.transpose("time", ..., missing_dims="ignore").values


def estimate(trial: Trial) -> Comparison:
    """The estimates, their standard errors, and the log-likelihood there."""
    case, space = trial.case, Space(trial.case)
    fit = trial.fit = case.fit(trial.top)
    se = np.array([fit.se[name] for name in case.parameters], float)

    def is_at(top: Maximum) -> Miss:
        shift = np.max(abs(trial.estimates - top.point) / top.se)
        # On a boundary or a ridge, the fall of the log-likelihood measures the distance.
        fall = np.sqrt(2 * np.maximum(top.loglik - case.at(trial.estimates), 0))
        return Miss("estimates, in s.e.", np.fmin(shift, fall), 0.2)

    def compare() -> list[Miss]:
        near = maximise(case, trial.estimates, held=(held := np.flatnonzero(np.isnan(se))))
        tops = [near, trial.top if EFFORT.get() == 1 else maximise(case, trial.top.point)]
        trial.top = max(tops, key=_height)
        place = is_at(trial.top)
        if place.is_wrong and not is_at(maximise(case, space.inside(trial.estimates))).is_wrong:
            place = Miss(LOWER_MODE, trial.top.loglik - near.loglik, 0.0)
        # An emulator estimates the height of the top, which need not be quite at its estimate.
        gaps = _gap(fit.loglik, np.array([case.at(trial.estimates), near.loglik]))
        reported = fit.loglik_se + fit.discretisation_error
        misses = [place, Miss("log-likelihood", min(gaps, key=abs), 3 * reported + _ORACLE_ERROR)]
        # The oracle's coordinates do not reach every limit, and a lower top has other errors.
        if np.isfinite(near.se).any() and not near.loglik < case.at(trial.estimates) - 0.02:
            misses.append(_worst("standard errors, relative", se / near.se - 1, 0.2))
            # Parameters may reach a limit together, and then their ratios are free. So hold the
            # fewest of them that leave the rest with standard errors.
            subsets = (c for size in range(1, held.size) for c in combinations(held, size))
            for subset in subsets if misses[-1].is_wrong else ():
                own = maximise(case, trial.estimates, held=subset).se
                if np.isfinite(np.delete(own, subset)).all():
                    misses[-1] = _worst("standard errors, relative", se / own - 1, 0.2)
                    break
        return misses + [Miss("not converged", 1.0, 0.0)] * (not (fit.converged or fit.problems))

    return compare


def surface(trial: Trial) -> Comparison:
    """The log-likelihood 1 to 5 standard errors away, with one parameter moved and with all."""
    case, space, top, rng = trial.case, Space(trial.case), trial.top, trial.rng
    if case.evaluate is None:
        return None
    # A parameter with no standard error moves by a third of its unit from its true value.
    is_known = np.isfinite(top.se)
    centre, se = (
        np.where(is_known, top.point, space.truth),
        np.where(is_known, top.se, space.unit / 3),
    )
    root = top.basis if is_known.all() and top.basis.size == se.size**2 else np.eye(se.size)
    root = root / np.linalg.norm(root, axis=1, keepdims=True)
    points = []
    for distance in range(1, 6):
        direction = rng.normal(size=se.size)
        alone = np.sign(direction) * (np.arange(se.size) == rng.integers(se.size))
        for step in (alone, root @ direction / np.linalg.norm(direction)):
            # A step past a bound ends near it, where an approximation is at its weakest.
            point, share = centre + distance * se * step, 0.1 ** rng.uniform(0.5, 2)
            bound = point.clip(space.lower, space.upper)
            points.append(np.where(point == bound, point, bound + share * (centre - bound)))
    found = [case.evaluate(case.named(point), random_seed=trial.seed()) for point in points]

    def compare() -> list[Miss]:
        misses = []
        for point, value in zip(points, found, strict=True):
            exact = case.at(point)
            # A thousandth of the fall from the top moves no interval, and no posterior.
            allowed = 3 * (value.se + value.discretisation_error) + _ORACLE_ERROR
            allowed += 1e-3 * np.fmax(top.loglik - exact, 0)
            where = ", ".join(f"{name}={x:.6g}" for name, x in case.named(point).items())
            misses.append(Miss(f"at {where}", _gap(value.value, exact), allowed))
        return misses

    return compare


def intervals(trial: Trial) -> Comparison:
    """The ends of two parameters' 95% profile intervals.

    The root of twice the exact profile's fall there should be 1.96. Its error is the end's, in
    standard errors, and still has a meaning where the top is skewed or on a boundary.
    """
    case, space, top = trial.case, Space(trial.case), trial.top
    ends = trial.fit.profile_intervals().loc[list(case.parameters)].to_numpy()
    chosen = trial.rng.permutation(len(ends))[:2]
    is_topped = top.settled or np.isfinite(case.at(trial.estimates))

    def miss(k: int, side: int) -> Miss:
        end, z = ends[k, side], space.free(top.point)
        target = space.free(np.full(z.size, end))[k]
        # An end at the limit of the range says only that the profile stays high on the way there.
        is_open = np.isinf(end) or (space.bounded[k] and abs(target) > 12)
        if is_open:
            far = 7.0 if space.bounded[k] else abs(z[k]) + 20
            target = max(far, z[k]) if side else min(-far, z[k])
        fall = top.loglik - _profile(
            trial, k, target, top.loglik - _Z**2 / 2 if is_open else np.inf
        )
        # A climb that was cut short by the oracle's reach gives no height to fall from.
        error = np.sqrt(2 * np.maximum(fall, 0)) - _Z if is_topped else np.nan
        error = np.inf if np.isnan(end) else np.maximum(error, 0) if is_open else error
        return Miss(f"{['lower', 'upper'][side]} {list(case.parameters)[k]}={end:.5g}", error, 0.1)

    return lambda: [miss(k, side) for k in chosen for side in (0, 1)]


def _profile(trial: Trial, k: int, target: float, enough: float) -> float:
    """Return the highest exact log-likelihood with one coordinate held, or NaN if it is unknown."""
    case, space = trial.case, Space(trial.case)

    def climb(z: np.ndarray, value: float = target, enough: float = enough) -> Maximum:
        start = space.natural(np.where(np.arange(z.size) == k, value, z))
        return maximise(case, start, held=[k], gain=0.005, enough=enough)

    def along_ridge(z: np.ndarray) -> Maximum:
        before = z
        for value in np.linspace(z[k], target, 9)[1:]:
            z, before = space.free((top := climb(2 * z - before, value, np.inf)).point), z
        return top

    def branches() -> Iterator[Maximum]:
        """Follow the top's ridge. Then start from the top, the truth, each bound, and afar."""
        yield along_ridge(inside)
        yield climb(space.free(trial.top.point))
        yield climb(truth := space.free(space.truth))
        for j in np.flatnonzero(space.bounded & (np.arange(truth.size) != k)):
            for side in (-3, 3) if space.upper[j] < np.inf else (-3,):
                yield climb(start := truth + side * (np.arange(truth.size) == j))
                yield along_ridge(start)
        # Another limiting model may need several parameters to be far out at once.
        for shift in np.random.default_rng(0).normal(0, 4, (16, truth.size)):
            yield climb(truth + shift * space.bounded)

    inside = space.free(space.inside(trial.top.point))
    with effort(1):
        best = climb(inside)
    if EFFORT.get() > 1:
        with effort(1):
            for top in branches():
                best = max(best, top, key=_height)
                if best.loglik > enough:
                    break
        best = climb(space.free(best.point))
    return best.loglik if best.settled else np.nan


def posterior(trial: Trial) -> Comparison:
    """The posterior's means and sds, and the evidence. Priors in the wrong units are left out."""
    case = trial.case
    if case.sample is None or not trial.knows_units:
        return None
    sample = partial(case.sample, cores=1, random_seed=trial.seed(), progressbar=False)

    def table(group: Any) -> np.ndarray:
        return np.column_stack([np.ravel(group[name]) for name in case.parameters])

    idata = sample(1_000)
    weighted, draws = table(idata["importance"]), table(idata["posterior"])
    errors = summarise(weighted, np.ravel(idata["importance"]["log_weight"]))

    def compare() -> list[Miss]:
        # A thousandth of a posterior can hold half its variance, and only a longer run hints at it.
        hints = draws if EFFORT.get() == 1 else table(sample(10_000)["posterior"])
        exact = integrate(case, hints, trial.top, trial.rng)
        if np.isnan(exact.evidence):
            return [Miss("posterior", np.nan, 0.1)]

        def noise(found: Any, own: Any) -> Any:
            # At first the oracle's own noise excuses nothing, so a doubt leads to more draws.
            return 3 * np.hypot(found, own * (EFFORT.get() > 1))

        means, sds = (draws.mean(axis=0) - exact.mean) / exact.sd, draws.std(axis=0) / exact.sd - 1
        evidence, error = idata.attrs["log_evidence"], idata.attrs["log_evidence_se"]
        return [
            _worst("means, in sds", means, 0.1 + noise(errors.mean_se, exact.mean_se) / exact.sd),
            _worst("sds, relative", sds, 0.1 + noise(errors.sd_se, exact.sd_se) / exact.sd),
            Miss(
                "evidence", _gap(evidence, exact.evidence), 0.05 + noise(error, exact.evidence_se)
            ),
        ]

    return compare


def scores(trial: Trial) -> Comparison:
    """Each row's log density given the rows before it, at the estimate."""
    if (exact := trial.case.scores) is None:
        return None
    table = pmi.residuals(trial.fit, random_seed=trial.seed())["log_density"]
    if "series" in table.dims:
        table = table.sum("series", min_count=1)

    def compare() -> list[Miss]:
        gaps = _gap(_by_time(table), exact(**trial.case.named(trial.estimates)))
        return [_worst("log densities", gaps, 0.1)]

    return compare


def forecast(trial: Trial) -> Comparison:
    """The means and the 90% intervals of the next observations, at the estimate."""
    if (exact := trial.case.forecast) is None:
        return None
    ahead = pmi.forecast(trial.fit, STEPS, random_seed=trial.seed(), **trial.case.forecast_options)
    draws = ahead.sizes["draw"]
    mean, *ends = (_by_time(ahead[key]) for key in ("mean", "lower", "upper"))

    def compare() -> list[Miss]:
        law = exact(**trial.case.named(trial.estimates))
        misses = [_worst("means, in sds", _gap(mean, law.mean) / law.sd, 0.1 + 3 / np.sqrt(draws))]
        # A tenth of an sd holds 0.01 of a normal law at its 5% point. A count's cdf jumps there.
        for share, end in zip((0.05, 0.95), ends, strict=True):
            below, up_to = law.cdf(np.nextafter(end, -np.inf)), law.cdf(end)
            errors = np.where(np.isnan(end), np.inf, np.clip(share, below, up_to) - share)
            allowed = 0.01 + 3 * np.sqrt(share * (1 - share) / draws)
            misses.append(_worst(f"probability below the {share:.0%} point", errors, allowed))
        return misses

    return compare


#: In the order in which they run. Those of `OF_THE_FIT` are about the fit that `estimate` leaves.
CHECKS = {f.__name__: f for f in (estimate, surface, intervals, posterior, scores, forecast)}
OF_THE_FIT = ("intervals", "scores", "forecast")
