"""`skbo` on the plain models' log-likelihoods, with noise and sometimes a floor."""

from dataclasses import replace

import numpy as np

import pymc_is as pmi
from benchmarks.sweep import plain
from benchmarks.sweep.case import Case, log_uniform, pick
from benchmarks.sweep.maximum import Maximum


def draw(rng: np.random.Generator) -> Case:
    case, noise = plain.draw(rng), log_uniform(rng, 0.02, 0.5)
    floor, seed = pick(rng, [np.inf, np.inf, np.inf, 30, 300]), rng.integers(2**32)
    reach = rng.uniform(4, 15, (2, len(case.parameters)))

    def fit(exact: Maximum) -> pmi.Fit:
        noises = np.random.default_rng(seed)
        lowest = np.array([parameter.lower for parameter in case.parameters.values()])
        lower = np.maximum(exact.point - reach[0] * exact.se, lowest + 0.01 * exact.se)
        ends = zip(lower, exact.point + reach[1] * exact.se, strict=True)

        def noisy(point: np.ndarray) -> float:
            with np.errstate(all="ignore"):
                value = case.loglik(**dict(zip(case.parameters, point, strict=True)))
            return np.fmax(value, exact.loglik - floor) + noise * noises.normal()

        bounds = dict(zip(case.parameters, ends, strict=True))
        return pmi.skbo(
            noisy, bounds, max_evals=50 * len(bounds), random_seed=seed, progressbar=False
        )

    label = f"{case.label}, noise {noise:.2f}" + (f", floor {floor}" if floor < np.inf else "")
    return replace(case, label=label, observe=lambda **_: None, fit=fit)
