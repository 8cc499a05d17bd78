"""Ricker's model of a population that grows toward its carrying capacity, by ML and by NUTS.

The data are simulated: 80 yearly counts, some of them missing, of a population whose log follows
x[t + 1] = x[t] + r (1 - exp(x[t]) / k) + sigma e[t].
"""

import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_is as pmi
from pymc_is import components, families

TRUTH = {"r": 0.3, "k": 60.0, "sigma": 0.15}


def simulate(rng: np.random.Generator) -> pd.Series:
    x = [1.5]
    for shock in rng.normal(0, TRUTH["sigma"], 79):
        x.append(x[-1] + TRUTH["r"] * (1 - np.exp(x[-1]) / TRUTH["k"]) + shock)
    counts = pd.Series(rng.poisson(np.exp(x)), index=range(1941, 2021), dtype=float)
    counts.loc[1975:1980] = np.nan
    return counts


def main(quick: bool = False) -> pmi.Fit:
    counts = simulate(np.random.default_rng(1))

    with pm.Model():
        r, k = pm.HalfNormal("r", 1), pm.LogNormal("k", 4, 1)
        population = components.Nonlinear(
            lambda x, t: x + r * (1 - pm.math.exp(x) / k),
            pm.HalfNormal("sigma", 0.5),
            initial=(2, 1),
        )
        pmi.StateSpace("counts", signal=population, family=families.Poisson(), observed=counts)
        fit = result = pmi.fit_ml()
        print(fit.summary().assign(truth=pd.Series(TRUTH))[["truth", "estimate", "se"]].round(3))
        if not quick:
            result = pm.sample(chains=4, cores=2, random_seed=1)
            print(az.summary(result, round_to=3))
        smoothed = pmi.smooth(result, random_seed=1)
        ahead = pmi.forecast(result, steps=15, random_seed=1)

    axes = pmi.plots.signal(smoothed, forecast=ahead, transform=np.exp)
    axes.plot(counts.index, counts, ".", color="black")
    axes.set(title="A population and its counts", ylabel="animals")
    if not quick:
        Path("output").mkdir(exist_ok=True)
        axes.figure.savefig("output/population_growth.png", dpi=150)
        print("saved output/population_growth.png")
    return fit


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
