"""The cost of the moments' criterion, and of a whole fit."""

import numpy as np
import pymc as pm
from scipy import optimize, stats

import pymc_is as pmi
from benchmarks.harness import Row, peak_bytes, show, side_by_side
from pymc_is.inference.objective import Objective

UNITS, DRAWS = 1_000, 4_096


def rows() -> list[Row]:
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(UNITS), rng.normal(size=(UNITS, 2))])
    y = rng.normal(x @ [0.3, 0.7, -0.5]) > 0
    options = {"vectorized": True, "random_seed": 1, "progressbar": False}
    bank = pmi.presolve(lambda u: u > 0, pm.Normal.dist(0, 2), DRAWS, **options)
    with pm.Model() as model:
        population = pm.Normal.dist((x @ pm.Normal("beta", shape=3))[:, None], 1)
        pmi.Moments("y", population=population, bank=bank, observed=y, instruments=x)

    fit, objective = pmi.fit_msm(model=model), Objective(model)
    exact = optimize.root(lambda beta: x.T @ (y - stats.norm.cdf(x @ beta)), np.zeros(3)).x
    error = (abs(fit.params["beta"] - exact) / fit.se["beta"]).max()
    table = rng.normal(size=(UNITS, DRAWS))
    calls = lambda: objective(exact), lambda: np.exp(table), lambda: pmi.fit_msm(model=model)
    once, exp, whole = side_by_side(*calls, rounds=3)
    memory = peak_bytes(calls[2])
    size = f"probit, {UNITS:,} units × {DRAWS:,} draws"
    return [
        Row(
            "Moments, value and gradient / np.exp", once / exp, note=f"{1e3 * once:.0f} ms; {size}"
        ),
        Row(
            "fit_msm / np.exp",
            whole / exp,
            note=f"{whole:.2f} s; {error:.3f} standard errors from the fit by exact moments",
        ),
        Row(
            "fit_msm, peak memory / one table", memory / table.nbytes, note=f"{memory / 1e6:.0f} MB"
        ),
    ]


if __name__ == "__main__":
    show(rows())
