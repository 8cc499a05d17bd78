"""Fits with common parameters against quadrature, from default starts.

``python -m benchmarks.study_common --replications 10``. With ``--held`` the solver is given the
common parameters' exact estimates, so that only the population is fitted.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from oracles.fixed_coefficients import REAL, many_fixed
from oracles.panels import PANELS

import pymc_is as pmi

CASES = REAL | PANELS
CASES |= {f"{k} fixed": partial(many_fixed, k, seed=seed) for k, seed in [(30, 0), (50, 1)]}


def hold_common(case):
    """Return the case whose solver has the common parameters at their maximum."""
    with pm.Model():
        shapes = {key: x.type.shape for key, x in case.build()[1].items()}
    sizes = [int(np.prod(shape)) for shape in shapes.values()]
    own, *rest = np.split(case.estimates, len(case.se) - sum(sizes) + np.cumsum([0, *sizes[:-1]]))
    values = {key: x.reshape(shapes[key]) for key, x in zip(shapes, rest, strict=True)}

    def build():
        with pm.Model(model=None) as whole:
            population = case.build()[0]
        model = pm.modelcontext(None)
        for rv in whole.free_RVs[: -len(shapes)]:
            model.register_rv(rv, rv.name)
        return population, None

    return case._replace(loglik=partial(case.loglik, **values), build=build, estimates=own, se=None)


def fit_once(case, seed):
    quiet, began = {"random_seed": seed, "progressbar": False}, time.process_time()
    bank = pmi.presolve(case.loglik, case.proposal, 1_000, vectorized=True, cores=1, **quiet)
    with pm.Model():
        population, common = case.build()
        pmi.Reweighted("y", population, bank, common=common)
        fit = pmi.refine(solves=100_000, **quiet)
    table = fit.summary()
    se = table["se"] if case.se is None else case.se
    errors = (table["estimate"] - case.estimates) / se
    worst = {
        "solves": bank.solves,
        "seconds": time.process_time() - began,
        "estimate": abs(errors).max(),
        "se": abs(table["se"] / se - 1).max(skipna=False),
        "warned": len(fit.problems),
    }
    squares = {
        "real": np.mean(errors**2),
        "stated": np.mean((table["simulation_se"] / se) ** 2),
        "loglik real": (fit.loglik - case.top) ** 2,
        "loglik stated": fit.loglik_se**2,
    }
    return worst, squares


def main(replications, names, held):
    """Print the worst figures over the seeds, and the rms real and stated simulation errors."""
    for name in names:
        case = hold_common(CASES[name]()) if held else CASES[name]()
        runs = [fit_once(case, seed) for seed in range(replications)]
        worst, squares = map(pd.DataFrame, zip(*runs, strict=True))
        row = worst.max(skipna=False).to_dict() | np.sqrt(squares.mean()).to_dict()
        print(name, {key: round(float(x), 4) for key, x in row.items()}, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=2)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--held", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pmi.SimulationWarning)
    main(arguments.replications, arguments.cases, arguments.held)
