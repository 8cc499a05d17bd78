"""The moving grid's log-likelihood against fine fixed grids, at the true parameters."""

import numpy as np
from oracles.nonlinear_cases import (
    CASES,
    cir_grid,
    cir_model,
    model_of,
    noisy_cir,
    oracle,
    simulate,
)

import pymc_is as pmi
from pymc_is.inference.likelihood import Likelihood

SQUARE_ROOTS = {
    "square root, far from zero": ([0.8, 4.0, 0.7], 0.3, (3.5, 0.4)),
    "square root, near zero": ([2.0, 0.5, 1.0], 0.1, (0.3, 0.3)),
}


def row(name, found, exact):
    reported = found.se + found.discretisation_error
    print(f"| {name} | {found.value - exact:.1g} | {reported:.1g} |", flush=True)


def main(rng):
    print("| Model | Error | Reported error |\n|---|---|---|")
    for name, case in CASES.items():
        y = simulate(case, rng, 150)
        # A chaotic population can crash far below the tests' grid.
        wide = case._replace(ends=(-40, 7))
        exact = oracle(wide, y, size=1_500) if name == "chaos" else oracle(case, y)
        row(name, pmi.loglik({"p": case.truth}, model=model_of(case, y)), exact.loglik)
    for name, (truth, noise, initial) in SQUARE_ROOTS.items():
        y, params = noisy_cir(rng, 300, truth, noise, initial[0]), {"p": np.r_[truth, noise]}
        model, exact = cir_model(y, initial), cir_grid(y, truth, noise, initial, 14).loglik
        row(f"{name}, 4 substeps", Likelihood(model)(params), exact)
        row(f"{name}, by `pmi.loglik`", pmi.loglik(params, model=model), exact)


if __name__ == "__main__":
    main(np.random.default_rng(2026))
