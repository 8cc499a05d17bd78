"""Rust's (1987) bus engines, with a replacement cost that differs from bus to bus.

Each month a manager keeps an engine, at a cost that rises with its mileage, or replaces it. The
choice solves a dynamic programme. The replacement cost u is random, so it is reweighted. The two
maintenance costs are the same for all buses, so they go in ``common``. The data are simulated.
"""

import sys

import numpy as np
import pandas as pd
import pymc as pm
from scipy import optimize, special

import pymc_is as pmi

STATES, DISCOUNT = 20, 0.95
MILEAGE = np.arange(STATES) / (STATES - 1)
# A kept engine moves up 0, 1 or 2 states in a month. A new one does so from state 0.
KEEP = sum(
    p * np.eye(STATES)[np.minimum(np.arange(STATES) + k, STATES - 1)]
    for k, p in enumerate([0.35, 0.6, 0.05])
)


def advantage(cost, maintenance):
    """Return the value of replacing less that of keeping, (batch, states), by Newton's method."""
    upkeep = maintenance[0] * MILEAGE + maintenance[1] * MILEAGE**2
    value = np.zeros((len(cost), STATES))
    for _ in range(50):
        keep = DISCOUNT * value @ KEEP.T - upkeep
        replace = keep[:, :1] - cost
        gap = np.logaddexp(keep, replace) - value
        if abs(gap).max() < 1e-10:
            return replace - keep
        value += np.linalg.solve(np.eye(STATES) - DISCOUNT * moves(replace - keep), gap[..., None])[
            ..., 0
        ]
    raise RuntimeError("the dynamic programme did not converge")


def moves(advantages):
    """Return the transition matrix (batch, states, states) that the manager's choices give."""
    replaced = special.expit(advantages)[..., None]
    return (1 - replaced) * KEEP + replaced * KEEP[0]


def simulate(rng, mean, sd, maintenance, buses, months):
    """Return how often each bus was kept, and replaced, in each state: (2, buses, states)."""
    chances = special.expit(advantage(rng.normal(mean, sd, (buses, 1)), maintenance))
    counts, state, bus = np.zeros((2, buses, STATES)), np.zeros(buses, int), np.arange(buses)
    for _ in range(months):
        replaced = (rng.random(buses) < chances[bus, state]).astype(int)
        counts[replaced, bus, state] += 1
        state = (KEEP[state * (1 - replaced)].cumsum(axis=1) < rng.random((buses, 1))).sum(axis=1)
    return counts


def replacements(u, maintenance):
    """Return a bus's replacements a year in the long run: as now, and with a quarter subsidised."""
    rates = []
    for cost in (u, 0.75 * u):
        advantages = advantage(cost, maintenance)
        balance = np.eye(STATES) - moves(advantages).mT + 1
        shares = np.linalg.solve(balance, np.ones((len(u), STATES, 1)))[..., 0]
        rates.append(12 * np.vecdot(shares, special.expit(advantages)))
    return pd.DataFrame({"now": rates[0], "subsidised": rates[1], "change": rates[1] - rates[0]})


def by_quadrature(loglik, start):
    """Maximise without the package: solve at 30 Gauss-Hermite nodes for every evaluation."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)

    def loss(x):
        log_f = loglik(x[0] + x[1] * nodes[:, None], x[2:])
        return -special.logsumexp(log_f, axis=0, b=weights[:, None] / weights.sum()).sum()

    return optimize.minimize(loss, start).x


def main(quick: bool = False) -> pd.DataFrame:
    truth = [6.0, 1.0, 1.0, 0.8]
    kept, replaced = simulate(
        np.random.default_rng(0), *truth[:2], truth[2:], 100 if quick else 300, 120
    )

    def loglik(u, maintenance=(0.0, 0.0)):
        advantages = advantage(u, maintenance)
        return special.log_expit(advantages) @ replaced.T + special.log_expit(-advantages) @ kept.T

    options = {"random_seed": 1, "progressbar": False}
    bank = pmi.presolve(loglik, pm.Normal.dist(5, 4), 256, vectorized=True, **options)
    with pm.Model(coords={"power": ["linear", "square"]}):
        cost = pm.Normal.dist(pm.Normal("mean_cost", 5, 10), pm.HalfNormal("sd_cost", 2))
        maintenance = pm.Normal("maintenance", 0, 5, dims="power")
        pmi.Reweighted("choices", cost, bank, common={"maintenance": maintenance})
        fit = pmi.refine(solves=50_000, **options)
    table = fit.summary().drop(columns="on_boundary")
    table = table.assign(quadrature=by_quadrature(loglik, truth), truth=truth)
    print(f"The fit took {bank.solves:,} solves.\n{table.round(3).to_string()}")
    print("\nEngines replaced for each bus in a year")
    print(pmi.expect(fit, replacements).to_dataframe().rename_axis(None).round(4).to_string())
    return table


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
