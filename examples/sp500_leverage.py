"""Stochastic volatility with leverage in 5,030 daily S&P 500 returns, by ML and by NUTS.

A fall in prices raises the next day's volatility, and rho is the correlation of the two shocks.
The prices are those of the `arch` package, from Yahoo! Finance.
"""

import sys
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
from arch.data import sp500

import pymc_is as pmi
from pymc_is import components, families


def main(quick: bool = False) -> pmi.Fit:
    returns = 100 * np.log(sp500.load()["Adj Close"]).diff().dropna()
    returns = (returns - returns.mean())[-500 if quick else 0 :]

    with pm.Model():
        mu, phi = pm.Normal("mu", 0, 3), pm.Uniform("phi", -1, 1)
        sigma, rho = pm.HalfNormal("sigma", 0.5), pm.Uniform("rho", -1, 1)
        pmi.StateSpace(
            "returns",
            signal=components.AR(phi, sigma) + mu,
            family=families.Volatility(leverage=rho),
            observed=returns,
        )
        fit = pmi.fit_ml()
        print(fit)
        if not quick:
            idata = pm.sample(500, tune=300, chains=4, cores=2, initvals=fit.params, random_seed=1)
            print(az.summary(idata, round_to=3))
        smoothed = pmi.smooth(fit, draws=100, random_seed=1)
        ahead = pmi.forecast(fit, steps=120, random_seed=1)

    # Leverage skews the sum of many returns, though each of them is symmetric.
    month = ahead["paths"].isel(time=slice(20)).sum("time")
    print(
        "5% and 95% points of the next 20 days' return:",
        month.quantile([0.05, 0.95]).values.round(1),
    )
    axes = pmi.plots.signal(smoothed, forecast=ahead, transform=lambda x: np.sqrt(252 * np.exp(x)))
    axes.set(title="S&P 500, with leverage", ylabel="annualised volatility, %")
    if not quick:
        Path("output").mkdir(exist_ok=True)
        axes.figure.savefig("output/sp500_leverage.png", dpi=150)
        print("saved output/sp500_leverage.png")
    return fit


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
