"""Fits with common parameters against quadrature, from default starts.

``python -m benchmarks.study_common --replications 10``
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
import pymc as pm
from oracles.fixed_coefficients import REAL, many_fixed

import pymc_is as pmi

CASES = REAL | {"30 fixed": many_fixed, "50 fixed": lambda: many_fixed(50, seed=1)}


def fit_once(case, seed):
    quiet, began = {"random_seed": seed, "progressbar": False}, time.process_time()
    bank = pmi.presolve(case.loglik, case.proposal, 1_000, vectorized=True, cores=1, **quiet)
    with pm.Model():
        population, common = case.build()
        pmi.Reweighted("y", population, bank, common=common)
        fit = pmi.refine(solves=100_000, **quiet)
    table = fit.summary()
    errors = (table["estimate"] - case.estimates) / case.se
    return {
        "solves": bank.solves,
        "seconds": time.process_time() - began,
        "estimate": abs(errors).max(),
        "se": abs(table["se"] / case.se - 1).max(skipna=False),
        "loglik": abs(fit.loglik - case.top),
        "real": np.mean(errors**2),
        "stated": np.mean((table["simulation_se"] / case.se) ** 2),
        "warned": len(fit.problems),
    }


def main(replications, names):
    """Print the worst figures over the seeds, and the rms real and stated simulation errors."""
    for name in names:
        case = CASES[name]()
        runs = pd.DataFrame([fit_once(case, seed) for seed in range(replications)])
        row = runs.max(skipna=False).to_dict() | np.sqrt(runs[["real", "stated"]].mean()).to_dict()
        print(name, {key: round(float(x), 3) for key, x in row.items()}, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=2)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pmi.SimulationWarning)
    main(arguments.replications, arguments.cases)
