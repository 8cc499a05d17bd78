"""Student-t stochastic volatility of 5,030 daily S&P 500 returns, by ML and by its posterior.

The 5,030 log variances are integrated out, so both see four parameters. With so few, importance
sampling is much quicker than NUTS. The prices are those of the `arch` package, from Yahoo! Finance.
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

    with pm.Model():
        mu = pm.Normal("mu", 0, 3)
        phi = pm.Uniform("phi", -1, 1)
        sigma = pm.HalfNormal("sigma", 0.5)
        nu = pm.Truncated("nu", pm.Gamma.dist(2, 0.1), lower=2)
        pmi.StateSpace(
            "returns",
            signal=components.AR(phi, sigma) + mu,
            family=families.Volatility(nu=nu),
            observed=returns,
        )
        fit = result = pmi.fit_ml()
        print(fit)
        if not quick:
            result = pmi.sample_importance(initvals=fit.params, random_seed=1)
            print(az.summary(result, kind="stats", round_to=3))
        smoothed = pmi.smooth(result, draws=400, random_seed=1)
        ahead = pmi.forecast(result, steps=120, draws=1_000, random_seed=1)

    print(ahead[["lower", "upper"]].isel(time=[0, 19, -1]).to_pandas().round(2))
    axes = pmi.plots.signal(smoothed, forecast=ahead, transform=lambda x: np.sqrt(252 * np.exp(x)))
    axes.set(title="S&P 500", ylabel="annualised volatility, %")
    if not quick:
        Path("output").mkdir(exist_ok=True)
        axes.figure.savefig("output/sp500_volatility.png", dpi=150)
        print("saved output/sp500_volatility.png")
    return fit


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
