"""`Diffusion` against exact likelihoods: fits, samplers and grids, and a reachable bound."""

import argparse
import re
import warnings
from itertools import pairwise, product

import numpy as np
import pymc as pm
from oracles import diffusions

import pymc_is as pmi
from benchmarks.diffusion_cases import hard_cases, rates, rotating, seasonal, stocks
from benchmarks.sweep.case import Case, Parameter, positive
from benchmarks.sweep.maximum import maximise
from pymc_is.inference.likelihood import Likelihood
from pymc_is.inference.objective import Objective

SOLVED_ONLY = {"CIR, 2a/γ² = 0.6", "CIR, 2a/γ² = 0.2"}


def table(*columns: str) -> None:
    print("\n| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def fits(seeds: int) -> None:
    cases = {f"Rates, {name}": rates(name) for name in ("OU", "CIR", "CKLS")}
    cases |= {f"S&P 500, {name}": stocks(name) for name in ("GBM", "CEV")}
    cases |= {"Two-dimensional OU": rotating(), "Seasonal drift, irregular times": seasonal()}
    cases |= hard_cases()
    table(
        "Case",
        "Method",
        "Estimates (s.e.)",
        "Standard errors",
        "Log-likelihood",
        "Reported error",
        "Warned",
    )
    for name, case in cases.items():
        for bridge, count in ((None, 1), ("modified", seeds))[: 1 + (name not in SOLVED_ONLY)]:
            models = [case.model(bridge=bridge, random_seed=seed) for seed in range(count)]
            results = [pmi.fit_ml(model=model) for model in models]
            ratios = np.array([list(fit.se.values()) for fit in results]) / case.se
            row(
                name,
                "bridges" if bridge else "default",
                f"{max(case.distance(list(fit.params.values())) for fit in results):.3f}",
                f"{abs(ratios - 1).max():.1%}",
                f"{max(abs(fit.loglik - case.loglik) for fit in results):.3f}",
                f"{np.mean([fit.loglik_se + fit.discretisation_error for fit in results]):.3f}",
                sum(bool(fit.problems) for fit in results),
            )


def samplers(replications: int) -> None:
    case, plain = rates("CIR"), {"extrapolate": False}
    table("Options", "Mean error", "sd", "Reported `se`", "Reported `discretisation_error`")
    for options in [
        {"bridge": "euler"},
        {"bridge": "pedersen"} | plain,
        {"bridge": "brownian"} | plain,
        plain | {"antithetic": False},
        plain,
        plain | {"substeps": 30},
        {"bridge": "modified"},
        {"substeps": 20, "draws": 400},
    ]:
        likelihood = Likelihood(case.model(**options))
        rngs = np.random.default_rng(1).spawn(replications)
        estimates = [likelihood(case.estimates, rng) for rng in rngs]
        errors = np.array([estimate.value for estimate in estimates]) - case.loglik
        row(
            ", ".join(f"`{key}={value!r}`" for key, value in options.items()),
            f"{errors.mean():+.2f}",
            f"{errors.std(ddof=1):.2f}",
            f"{np.mean([estimate.se for estimate in estimates]):.2f}",
            f"{np.mean([estimate.discretisation_error for estimate in estimates]):.2f}",
        )


def boundary() -> None:
    table("2a/γ²", "Lowest value", "Error", "Reported `se`", "Reported grid error", "Problems")
    for a in (1.0, 0.5, 0.3, 0.1):
        x = diffusions.simulate_cir(np.random.default_rng(1), 400, 0.1, a, -0.5, 1)
        with pm.Model() as model:
            level = pm.Normal("a")
            pmi.Diffusion(
                "x",
                lambda x, t, level=level: level - x / 2,
                lambda x, t: x**0.5,
                dt=0.1,
                lower=0,
                observed=x,
                bridge="modified",
                random_seed=1,
            )
        likelihood = Likelihood(model)
        estimate = likelihood({"a": a})
        health = likelihood.terms[0].term.diagnose(*likelihood.at({"a": a}).arguments[0])
        row(
            2 * a,
            f"{x.min():.1g}",
            f"{estimate.value - diffusions.cir_logpdf(x, 0.1, a, -0.5, 1).sum():+.1f}",
            f"{estimate.se:.1f}",
            f"{estimate.discretisation_error:.1f}",
            ", ".join(problem.name for problem in health.problems) or "none",
        )


def moves_at_a_bound() -> None:
    """Turn the bridges' score at the exact estimate into a move in standard errors."""
    found = []
    for seed, (a, n) in enumerate(product(np.repeat([0.15, 0.3, 0.5, 0.75, 1.0], 2), (100, 400))):
        x = diffusions.simulate_cir(np.random.default_rng(seed), n, 0.1, a, -0.5, 1)
        exact = Case(
            "CIR",
            {"a": Parameter(a, lower=0.0), "b": Parameter(-0.5), "gamma": positive(1.0)},
            lambda a, b, gamma, x=x: diffusions.cir_logpdf(x, 0.1, a, b, gamma).sum(),
            print,
        )
        top = maximise(exact, np.array([a, -0.5, 1.0]))
        with pm.Model() as model:
            level, b, gamma = (pm.Flat(name) for name in exact.parameters)
            pmi.Diffusion(
                "x",
                lambda x, t, level=level, b=b: level + b * x,
                lambda x, t, gamma=gamma: gamma * x**0.5,
                dt=0.1,
                lower=0,
                observed=x,
                substeps=10,
                draws=100,
                random_seed=1,
            )
        objective = Objective(model)
        health = objective.terms[0].term.diagnose(
            *objective.likelihood.at(exact.named(top.point)).arguments[0]
        )
        said = " ".join(problem.advice for problem in health.problems)
        passed = sum(map(int, re.findall(r"about (\d+) transition", said)))
        root = top.basis * (top.se / np.linalg.norm(top.basis, axis=1))[:, None]
        found.append((passed / np.sqrt(n), np.linalg.norm(objective(top.point)[1] @ root)))
    shares, moves = np.array(found).T
    table("m / √n", "Series", "Move")
    for low, high in pairwise([0, 0.2, 1, 10]):
        own = moves[(low <= shares) & (shares < high)]
        row(f"{low} to {high}", own.size, f"{own.min():.2f} to {own.max():.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="fits of each case")
    parser.add_argument("--replications", type=int, default=50, help="runs of each sampler")
    arguments = parser.parse_args()
    # The tables count the warnings.
    warnings.simplefilter("ignore", pmi.SimulationWarning)
    fits(arguments.seeds)
    samplers(arguments.replications)
    boundary()
    moves_at_a_bound()
