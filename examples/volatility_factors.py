"""How many factors drive volatility? One to three, compared by AIC and BIC.

This is section 6 of Koopman, Lit and Nguyen, on twenty years of the NASDAQ Composite. The prices
are those of the `arch` package, from Yahoo! Finance.
"""

import sys

import numpy as np
import pandas as pd
import pymc as pm
from arch.data import nasdaq

import pymc_is as pmi
from pymc_is import components, families


def fit_factors(returns: pd.Series, count: int) -> pmi.Fit:
    with pm.Model():
        # A factor with no memory would only mimic the heavy tails. Factors can swap places, so
        # each starts at its own persistence.
        phi = pm.Uniform("phi", 0.5, 1, shape=count, initval=[0.995, 0.95, 0.7][:count])
        sigma = pm.HalfNormal("sigma", 0.2, shape=count)
        nu = pm.Truncated("nu", pm.Gamma.dist(2, 0.1), lower=2)
        factors = sum(components.AR(phi[k], sigma[k]) for k in range(count))
        pmi.StateSpace(
            "returns",
            signal=factors + pm.Normal("mu", 0, 3),
            family=families.Volatility(nu=nu),
            observed=returns,
            random_seed=1,
        )
        return pmi.fit_ml()


def main(quick: bool = False) -> pd.DataFrame:
    returns = 100 * np.log(nasdaq.load()["Adj Close"]).diff().dropna()
    rows = {}
    for count in (1, 2) if quick else (1, 2, 3):
        fit = fit_factors(returns, count)
        rows[count] = {"loglik": fit.loglik, "error": fit.loglik_se, "aic": fit.aic, "bic": fit.bic}
        print(f"{count} factor(s)\n{fit}\n")
    table = pd.DataFrame(rows).T.rename_axis("factors")
    print(table.round(2))
    print(f"AIC prefers {table.aic.idxmin()} factor(s), and BIC {table.bic.idxmin()}")
    return table


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
