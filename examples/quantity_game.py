"""A discrete quantity game, estimated by simulated moments (Ackerberg 2009, section 4.2).

Two chains choose how many stores to open in each market. With Q stores in all, a chain's q stores
earn (demand - Q) q and cost (level + slope q) q. Only Q is observed. It is a step function of
u = (demand, levels, slopes), yet its reweighted expectation is smooth in the parameters.

The slopes are log-normal, where Ackerberg's are normal. Positive slopes give every equilibrium the
same Q.
"""

import sys

import numpy as np
import pymc as pm

import pymc_is as pmi

CHAINS = 2
TRUTH = {"base": 10.0, "size": 1.2, "sigma": 1.5, "wage": 0.6, "rent": 0.3}
# The spreads of the cost shocks, which Q alone would hardly tell from that of demand.
LEVEL_SD, LOG_SLOPE_SD = 0.8, 0.5


def equilibrium(demand, levels, slopes):
    """Return each chain's stores, by taking best responses in turn until none changes.

    The game has a potential, which each change raises, so this ends.
    """
    stores, settled = [0] * len(levels), False
    while not settled:
        settled = True
        for j, (level, slope) in enumerate(zip(levels, slopes, strict=True)):
            rivals = sum(stores) - stores[j]
            best = max(round((demand - rivals - level) / (2 + 2 * slope)), 0)
            if best != stores[j]:
                stores[j], settled = best, False
    return stores


def outcomes(u):
    """Return the total number of stores, and its square."""
    total = sum(equilibrium(u[0], u[1 : 1 + CHAINS], u[1 + CHAINS :]))
    return np.array([total, total**2])


def population(theta, size, wages, rents):
    demand = (theta["base"] + theta["size"] * size)[:, None]
    return [
        pm.Normal.dist(demand, theta["sigma"]),
        pm.Normal.dist(theta["wage"] * wages, LEVEL_SD),
        pm.LogNormal.dist(theta["rent"] * rents - 1, LOG_SLOPE_SD),
    ]


def simulate(markets, rng):
    """Return each market's outcomes, and its covariates."""
    size = rng.uniform(-1.5, 1.5, markets)
    wages, rents = rng.uniform(-1.5, 1.5, (2, markets, CHAINS))
    demand = rng.normal(TRUTH["base"] + TRUTH["size"] * size, TRUTH["sigma"])
    levels = rng.normal(TRUTH["wage"] * wages, LEVEL_SD)
    slopes = rng.lognormal(TRUTH["rent"] * rents - 1, LOG_SLOPE_SD)
    u = np.column_stack([demand, levels, slopes])
    return np.array([outcomes(row) for row in u]), (size, wages, rents)


def main(quick: bool = False):
    markets = 150 if quick else 1_000
    observed, covariates = simulate(markets, np.random.default_rng(1))
    size, wages, rents = covariates
    instruments = np.column_stack([np.ones(markets), size, wages.sum(axis=1), rents.sum(axis=1)])

    proposal = [
        pm.Normal.dist(9, 3),
        pm.Normal.dist(0, 1.3, shape=CHAINS),
        pm.LogNormal.dist(-1, 0.7, shape=CHAINS),
    ]
    bank = pmi.presolve(outcomes, proposal, draws=4_096, random_seed=1, progressbar=not quick)
    with pm.Model():
        theta = {
            "base": pm.Normal("base", 9, 5),
            "size": pm.Normal("size", 0, 3),
            "sigma": pm.HalfNormal("sigma", 2),
            "wage": pm.Normal("wage", 0, 3),
            "rent": pm.Normal("rent", 0, 3),
        }
        pmi.Moments(
            "stores",
            population=population(theta, *covariates),
            bank=bank,
            observed=observed,
            instruments=instruments,
        )
        fit = pmi.refine(solves=200_000, random_seed=1, progressbar=not quick)

    table = fit.summary().drop(columns="on_boundary").assign(truth=TRUTH.values())
    print(table.assign(z=(table.estimate - table.truth) / table.se).round(3))
    print(fit.j_test)
    # 16 draws a market leave the standard simulator an error of a quarter of a standard error.
    evaluations = fit.rounds["evaluations"].iloc[0]
    print(f"solves: {bank.solves:,}")
    print(
        f"standard simulator: {markets:,} markets x 16 draws x {evaluations} evaluations = "
        f"{markets * 16 * evaluations:,}, if a step function could be optimised as quickly"
    )
    return fit


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
