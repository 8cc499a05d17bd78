"""Series with a season, beside KFAS, TMB and statsmodels: building and fitting, with errors."""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pymc as pm
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pymc_is as pmi
from benchmarks.harness import Row, absent, seconds, show, side_by_side
from benchmarks.r_peers import SOURCES, R, r_session
from pymc_is import components

SDS = ("level", "season")


def level_and_season(length: int, period: int, level: float, season: float) -> np.ndarray:
    """Simulate a random walk plus effects that sum to a shock over each period."""
    rng = np.random.default_rng(0)
    effects = 0.4 * np.sin(2 * np.pi * np.arange(length) / period)
    for t in range(period - 1, length):
        effects[t] = season * rng.normal() - effects[t - period + 1 : t].sum()
    path = level * rng.normal(size=length).cumsum()
    return path - path.mean() + effects


def counts(signal: np.ndarray) -> np.ndarray:
    return np.random.default_rng(1).poisson(np.exp(2.5 + signal))


def moving_waves(length: int, period: float, harmonics: int, sd: float) -> np.ndarray:
    """Simulate a sum of waves whose amplitudes and phases drift."""
    turns = 2j * np.pi * np.outer(np.arange(length), 1 + np.arange(harmonics)) / period
    shocks = sd * np.random.default_rng(2).normal(size=(*turns.shape, 2)) @ [1, 1j]
    return ((0.3 / (1 + np.arange(harmonics)) + shocks.cumsum(axis=0)) * np.exp(turns)).real.sum(1)


def fit_counts(y: np.ndarray, period: float, harmonics: int = 0) -> pmi.Fit:
    form = {"form": "trigonometric", "harmonics": harmonics} if harmonics else {}
    with pm.Model():
        level, season = (pm.HalfNormal(name, 0.1) for name in SDS)
        signal = components.Level(level) + components.Seasonal(period, season, **form)
        pmi.StateSpace("y", signal=signal, family=pmi.families.Poisson(), observed=y)
        return pmi.fit_ml()


def beside_r(name: str, r: R, theirs: str, ours: Callable[[], pmi.Fit], target: float) -> Row:
    fit, (_, *estimates) = ours(), r(theirs)[1]
    slow, fast = np.median([(r(theirs)[0], seconds(ours)) for _ in range(5)], axis=0)
    gap = max(abs(x - fit.params[k]) / fit.se[k] for k, x in zip(SDS, estimates, strict=True))
    accuracy = f"{gap:.2f} se apart; ours reports an error of {fit.loglik_se:.2g}"
    note = f"{slow * 1e3:,.0f} ms / {fast * 1e3:,.0f} ms; {accuracy}"
    return Row(name, slow / fast, at_least=target, note=note)


def kfas_rows(r: R) -> Iterator[Row]:
    for unit, length, period, sds in (
        ("months", 240, 12, (0.05, 0.03)),
        ("days", 2_000, 7, (0.02, 0.01)),
    ):
        name = f"Poisson level and season, {length:,} {unit}: KFAS / ours"
        if not r.has("KFAS"):
            yield absent(name, "KFAS")
            continue
        r.assign("y", y := counts(level_and_season(length, period, *sds)))
        theirs = f"seasonal_kfas(y, {period})"
        yield beside_r(name, r, theirs, lambda y=y, period=period: fit_counts(y, period), 5)


def tmb_rows(r: R) -> Iterator[Row]:
    year, path = 365.25 / 7, level_and_season(520, 52, 0.03, 0.0)
    designs = {
        "4 harmonics": (path + moving_waves(520, year, 4, 0.005), year, 4),
        "52 effects": (level_and_season(520, 52, 0.03, 0.05), 52, 0),
    }
    for form, (signal, period, harmonics) in designs.items():
        name = f"Poisson level and a year of {form}, 520 weeks: TMB / ours"
        if not r.has("TMB"):
            yield absent(name, "TMB")
            continue
        Path("output").mkdir(exist_ok=True)
        r(f'tmb_compile("{(SOURCES / "poisson_seasonal.cpp").as_posix()}", "output")')
        r.assign("y", y := counts(signal))
        theirs, form = f"seasonal_tmb(y, {period}, {harmonics})", (period, harmonics)
        yield beside_r(name, r, theirs, lambda y=y, form=form: fit_counts(y, *form), 3)


def gaussian_series(length: int) -> np.ndarray:
    rng = np.random.default_rng(3)
    trend = 0.002 * rng.normal(size=length).cumsum().cumsum()
    return trend + level_and_season(length, 12, 0.05, 0.03) + 0.1 * rng.normal(size=length)


def fit_gaussian(y: np.ndarray) -> pmi.Fit:
    with pm.Model():
        noise, level, slope, season = (
            pm.HalfNormal(x, 0.1) for x in ("noise", "level", "slope", "season")
        )
        signal = components.Trend(level, slope) + components.Seasonal(12, season)
        pmi.StateSpace("y", signal=signal, family=pmi.families.Normal(noise), observed=y)
        return pmi.fit_ml()


def fit_statsmodels(y: np.ndarray) -> np.ndarray:
    """Return the sds, with standard errors from its default, the outer product of the scores."""
    with warnings.catch_warnings(action="ignore"):
        found = UnobservedComponents(y, "local linear trend", seasonal=12).fit(disp=False)
        assert found.bse.size
        return np.sqrt(found.params)


def statsmodels_rows() -> Iterator[Row]:
    for length in (240, 2_000):
        y = gaussian_series(length)
        slow, fast = side_by_side(
            lambda y=y: fit_statsmodels(y), lambda y=y: fit_gaussian(y), rounds=5
        )
        fit = fit_gaussian(y)
        pairs = zip(fit.cov.index, fit_statsmodels(y), strict=True)
        gap = max(abs(x - fit.params[k]) / fit.se[k] for k, x in pairs)
        note = f"{slow * 1e3:,.0f} ms / {fast * 1e3:,.0f} ms; {gap:.2f} se apart"
        name = f"Gaussian trend and season, {length:,} months: statsmodels / ours"
        yield Row(name, slow / fast, at_least=3, note=note)


def growth_row() -> Row:
    short, long = (counts(level_and_season(n, 8, 0.005, 0.002)) for n in (5_000, 50_000))
    fit_counts(short, 8)
    fast, slow = (
        np.median([seconds(lambda y=y: fit_counts(y, 8)) for _ in range(3)]) for y in (short, long)
    )
    name = "Poisson level and season of eight states: a fit of 50,000 / that of 5,000"
    return Row(name, slow / fast, at_most=12, note=f"{slow:.2f} s / {fast:.2f} s")


def rows() -> list[Row]:
    with r_session() as r:
        if r.has("base"):
            r(f'source("{(SOURCES / "seasonal.R").as_posix()}"); 0')
        return [*kfas_rows(r), *tmb_rows(r), *statsmodels_rows(), growth_row()]


if __name__ == "__main__":
    show(rows())
