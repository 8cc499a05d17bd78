"""Filling, saving and pooling a bank, and fitting one that is larger than memory."""

import json
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import logsumexp

import pymc_is as pmi
from benchmarks.harness import Row, seconds, show, side_by_side
from pymc_is.reweighting.bank.mixture import GaussianMixture

QUIET = {"random_seed": 1, "progressbar": False}
MEMORY_ALLOWED = 800_000_000


def solver(cost: float):
    """Return a log-likelihood of 500 units that keeps a core busy for ``cost`` seconds."""
    y = np.random.default_rng(0).normal(size=500)

    def loglik(u):
        end = time.thread_time() + cost
        while cost and time.thread_time() < end:
            pass
        return -0.5 * (y - u[0]) ** 2

    return loglik


def filling() -> list[Row]:
    proposal, banks = pm.Normal.dist(0, 2, shape=10), []

    def fill(cost: float, draws: int, **options) -> float:
        run = lambda: pmi.presolve(solver(cost), proposal, draws, **options, **QUIET)  # noqa: E731
        return seconds(lambda: banks.append(run()))

    fill(0, 8)
    one, two = fill(0.02, 800, cores=1), fill(0.02, 800, cores=2)
    with tempfile.TemporaryDirectory() as folder:
        saved = fill(0.02, 800, cores=1, path=folder)
        same = all(np.array_equal(bank.values, banks[1].values) for bank in banks[2:])
    cheap, bare = fill(0, 20_000), solver(0)
    loop = seconds(lambda: np.array([bare(u) for u in banks[-1].draws]))
    note = "identical banks" if same else "**different banks**"
    return [
        Row(
            "presolve, 20 ms solves: 1 worker / 2 workers",
            one / two,
            at_least=1.8,
            note=f"{one:.1f} s, {two:.1f} s with start-up; 800 draws; {note}",
        ),
        Row(
            "presolve, 20 ms solves: saved / in memory",
            saved / one,
            at_most=1.03,
            note=f"{saved:.2f} s, {one:.2f} s; 500 units; {note}",
        ),
        Row(
            "presolve, trivial solves / a bare loop",
            cheap / loop,
            note=f"{cheap / 0.02:.0f} µs, {loop / 0.02:.0f} µs a draw, with drawing and checks",
        ),
    ]


def pooling() -> Row:
    rng = np.random.default_rng(0)
    chols = 0.1 * np.tril(rng.normal(size=(500, 10, 10)), -1) + 0.5 * np.eye(10)
    mixture, u = GaussianMixture(rng.normal(size=(500, 10)), chols), rng.normal(size=(60_000, 10))
    table = rng.normal(size=(500, 60_000))
    ours, exp = side_by_side(lambda: mixture.log_density(u), lambda: np.exp(table), rounds=3)
    laws = map(stats.multivariate_normal, mixture.means, chols @ chols.mT)
    exact = logsumexp([law.logpdf(u[:100]) for law in laws], axis=0) - np.log(500)
    error = abs(mixture.log_density(u[:100]) - exact).max()
    note = f"{ours:.2f} s, {exp:.2f} s; within {error:.0e} of SciPy"
    return Row("mixture density, 500 × 60,000 × 10 / np.exp", ours / exp, note=note)


def fit_within_limit(folder: str) -> None:
    """Fill and fit a linear-Gaussian bank, in a process that may not allocate as much."""
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_ALLOWED, MEMORY_ALLOWED))
    y = np.random.default_rng(0).normal(0.5, np.sqrt(2), 4_000)
    options = {"vectorized": True, "cores": 1, "path": folder, **QUIET}
    pmi.presolve(lambda u: -0.5 * (y - u) ** 2, pm.Normal.dist(0, 2), 32_768, **options)
    bank = pmi.load_bank(folder)
    with pm.Model():
        population = pm.Normal.dist(pm.Normal("mu"), pm.HalfNormal("sigma"), shape=1)
        pmi.Reweighted("y", population=population, bank=bank)
        fit = pmi.fit_ml()
    exact = {"mu": y.mean(), "sigma": np.sqrt(y.var() - 1)}
    error = max(abs(fit.params[name] - value) / fit.se[name] for name, value in exact.items())
    print(json.dumps([bank.values.nbytes, error]))


def larger_than_memory() -> Row:
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        command = [sys.executable, "-m", "benchmarks.speed_bank", folder]
        size, error = json.loads(subprocess.check_output(command))
    note = (
        f"{size / 1e9:.2f} GB filled and fitted in {time.perf_counter() - began:.0f} s under "
        f"RLIMIT_DATA of {MEMORY_ALLOWED / 1e9:g} GB; {error:.0e} se from the exact MLE"
    )
    return Row("bank fitted / memory allowed", size / MEMORY_ALLOWED, at_least=1, note=note)


def rows() -> list[Row]:
    return [*filling(), pooling(), larger_than_memory()]


if __name__ == "__main__":
    fit_within_limit(sys.argv[1]) if sys.argv[1:] else show(rows())
