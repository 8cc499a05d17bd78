"""Coverage of `fit_msm`'s intervals, and the size of its J test, on a probit.

Each data set gets a new bank, so the intervals must cover sampling and simulation error together.
"""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
import pymc as pm

import pymc_is as pmi
from pymc_is.reweighting.bank.mixture import GaussianMixture

UNITS, BETA = 500, np.array([0.3, 0.7, -0.5])
PLAIN_DRAWS = {"sobol": False, "antithetic": False}
# The bank's options, and the estimator.
DESIGNS = {
    "2,048 shared Sobol draws (the default)": ({"draws": 2_048}, "self-normalised"),
    "300 shared independent draws": ({"draws": 300, **PLAIN_DRAWS}, "self-normalised"),
    "10 independent draws a unit, plain": (
        {"draws": 10, "shared": False, "units": UNITS, **PLAIN_DRAWS},
        "plain",
    ),
}


def fits(replications: int, options: dict, estimator: str) -> Iterator[pmi.Fit]:
    """Build one model. For each fit, set new data and replace the bank's round."""
    proposal = GaussianMixture(np.zeros((1, 1)), np.full((1, 1, 1), 2.0))
    bank = pmi.presolve(lambda u: u > 0, proposal, vectorized=True, progressbar=False, **options)
    with pm.Model() as model:
        covariates = pm.Data("x", np.ones((UNITS, 3)))
        pmi.Moments(
            "y",
            population=pm.Normal.dist((covariates @ pm.Normal("beta", shape=3))[:, None], 1),
            bank=bank,
            observed=pm.Data("outcome", np.zeros(UNITS)),
            instruments=pm.math.concatenate([covariates, covariates[:, 1:] ** 2], axis=1),
            estimator=estimator,
        )
    for seed in range(replications):
        rng = np.random.default_rng(seed)
        x = np.column_stack([np.ones(UNITS), rng.normal(size=(UNITS, 2))])
        pm.set_data({"x": x, "outcome": 1.0 * (rng.normal(x @ BETA) > 0)}, model=model)
        bank.extend(proposal, options["draws"], pool=False, random_seed=rng, progressbar=False)
        with warnings.catch_warnings(action="ignore", category=pmi.SimulationWarning):
            fit = pmi.fit_msm(model=model)
        yield fit


def main(replications: int) -> None:
    print("| Bank | Coverage | Without simulation error | J test rejects | Fits that warn |")
    print("|---|---|---|---|---|")
    for name, design in DESIGNS.items():
        results = []
        for fit in fits(replications, *design):
            error, se = abs(fit.params["beta"] - BETA), fit.se["beta"]
            sampling = np.sqrt(np.maximum(se**2 - fit.simulation_se["beta"] ** 2, 0))
            tests = [fit.j_test.pvalue < 0.05, bool(fit.problems)]
            results.append([*(error < 1.96 * se), *(error < 1.96 * sampling), *tests])
        shares = [f"{share:.1%}" for share in np.mean(results, axis=0)]
        cells = name, ", ".join(shares[:3]), ", ".join(shares[3:6]), *shares[6:]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    main(parser.parse_args().replications)
