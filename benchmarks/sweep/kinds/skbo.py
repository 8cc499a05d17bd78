"""`skbo` on the plain models' log-likelihoods, with noise and sometimes a floor."""

from dataclasses import replace

import numpy as np

import pymc_is as pmi
from benchmarks.sweep.case import Case, log_uniform, pick
from benchmarks.sweep.kinds import plain
from benchmarks.sweep.maximum import Maximum

SHARE = 1


def draw(rng: np.random.Generator) -> Case:
    # The box is measured in standard errors, so the data must be enough to give some.
    case, noise = plain.draw(rng, fewest=40), log_uniform(rng, 0.02, 0.5)
    floor, seed = pick(rng, [np.inf, np.inf, np.inf, 30, 300]), rng.integers(2**32)
    reach = rng.uniform(4, 15, (2, len(case.parameters)))

    def fit(exact: Maximum) -> pmi.Fit:
        noises = np.random.default_rng(seed)
        se = np.where(np.isnan(exact.se), exact.point / 10, exact.se)
        lowest = np.array([parameter.lower for parameter in case.parameters.values()])
        lower = np.maximum(exact.point - reach[0] * se, lowest + 0.01 * se)
        ends = zip(lower, exact.point + reach[1] * se, strict=True)

        def noisy(point: np.ndarray) -> float:
            return np.fmax(case.at(point), exact.loglik - floor) + noise * noises.normal()

        bounds = dict(zip(case.parameters, ends, strict=True))
        return pmi.skbo(
            noisy, bounds, max_evals=50 * len(bounds), random_seed=seed, progressbar=False
        )

    label = f"{case.label}, noise {noise:.2f}" + (f", floor {floor}" if floor < np.inf else "")
    return replace(case, label=label, observe=lambda **_: None, fit=fit, evaluate=None, sample=None)
