"""Accuracy and cost of `StateSpace` with several states, on 3,000 observations. Prints Markdown."""

import argparse

import numpy as np
import pymc as pm
from oracles.several_states import MANY_STATES, TWO_STATES

import pymc_is as pmi
from benchmarks.harness import side_by_side
from pymc_is.direct.weights import log_mean
from pymc_is.inference.likelihood import Likelihood
from pymc_is.statespace.estimators.particle_filter import ParticleFilter
from pymc_is.statespace.estimators.several_states.likelihood import log_likelihood as corrected
from pymc_is.statespace.estimators.whole_series.likelihood import log_likelihood as sampled
from pymc_is.statespace.estimators.whole_series.sampling import SamplerSettings
from pymc_is.statespace.sites.nais_regression import QUADRATURE

LENGTH = 3_000


def prepared(designs, seed):
    """Yield each design's name, itself, its model, its term and the term's arguments."""
    for name, make in designs.items():
        design = make(LENGTH, np.random.default_rng(seed))
        likelihood = Likelihood(model := design.model(random_seed=seed))
        yield name, design, model, likelihood.terms[0].term, likelihood.at({}).arguments[0]


def row(*cells):
    print("|", " | ".join(map(str, cells)).replace("-0", "−0"), "|", flush=True)


def header(*cells):
    row(*cells)
    print("|" + "---|" * len(cells))


def grid(seed):
    header("Model", "Error", "Reported", "Means", "Sds", "Left out", "Warnings")
    for name, design, model, term, arguments in prepared(TWO_STATES, seed):
        exact, found = design.exact(smooth=True), term.estimate(*arguments)
        smoothed = pmi.smooth({}, model=model, draws=2, random_seed=0)
        mean, sd = (np.c_[smoothed[f"state_{x}"], smoothed[f"signal_{x}"]] for x in ("mean", "sd"))
        left_out = term.estimator.leave_one_out(*term.assembly.numeric(*arguments))
        misses = (mean - exact.mean) / exact.sd, sd / exact.sd - 1, left_out - exact.left_out
        row(
            name,
            f"{found.value - exact.loglik:.4f}",
            f"{found.se:.3f}",
            *(f"{abs(miss).max():.3f}" for miss in misses),
            len(term.diagnose(*arguments).problems),
        )


def particles(seed):
    header("Model", "States", "Error", "The filter's se", "Reported", "Warnings")
    rng = np.random.default_rng(0)
    for name, _, _, term, arguments in prepared(MANY_STATES, seed):
        found, run = term.estimate(*arguments), ParticleFilter(term.best_density(*arguments))
        mean, se = log_mean([run.log_likelihood(512, rng) for _ in range(200)])
        problems = term.diagnose(*arguments).problems
        cells = f"{found.value - mean:.4f}", f"{se:.4f}", f"{found.se:.3f}"
        row(name, len(term.assembly.states), *cells, len(problems))


def cost(seed):
    header("Model", "Value and gradient, ms", "NAIS with 100 draws, ms")
    for name, _, _, term, arguments in prepared(TWO_STATES | MANY_STATES, seed):
        row(name, *(f"{1e3 * seconds:.0f}" for seconds in _times(term, arguments)))


def _times(term, arguments):
    system, layout = term.assembly.numeric(*arguments)
    settings = SamplerSettings(QUADRATURE, fitting_pairs=0, pairs=50, seed=1)
    return side_by_side(
        lambda: corrected(system, layout, False, True),
        lambda: sampled(system, layout, settings, True),
        rounds=3,
    )


def posterior(seed):
    header("Model", "Persistences known", "Persistences estimated")
    truths = {
        "dense counts": (0.95, 0.5),
        "counts near 1": (0.9, 0.4),
        "sparse counts": (0.97, 0.6),
    }
    for name, truth in truths.items():
        y = TWO_STATES[name](LENGTH, np.random.default_rng(seed)).y
        row(name, *(f"{_effective_draws(y, known, seed):.0f}" for known in (truth, None)))


def _effective_draws(y, known, seed):
    with pm.Model():
        phi = known[0] if known else pm.Uniform("phi", 0.7, 1)
        slow = pmi.components.AR(phi, pm.HalfNormal("sigma"))
        psi = known[1] if known else pm.Uniform("psi", -0.7, 0.7)
        signal = slow + pmi.components.AR(psi, pm.HalfNormal("tau")) + pm.Normal("mu")
        pmi.StateSpace("y", signal=signal, family=pmi.families.Poisson(), observed=y)
        drawn = pmi.sample_importance(1_000, cores=1, random_seed=seed, progressbar=False)
    return drawn.attrs["effective_size"]


if __name__ == "__main__":
    studies = {study.__name__: study for study in (grid, particles, cost, posterior)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seed", type=int, default=2025)
    arguments = parser.parse_args()
    studies[arguments.study](arguments.seed)
