"""An asymmetric first-price auction, estimated by simulated moments (Ackerberg 2009, section 4.3).

Bidder j's value is V_j = x_j'β + η_j + λ_j. Both bidders know the means x_j'β + η_j and the
variance of λ, which differs between auctions, but λ_j is private. Their bids solve a pair of
differential equations. The solver's input is u = (variance, means, values), whose population is
conditional: the values are normal about the means, with that variance.
"""

import sys

import numba
import numpy as np
import pymc as pm
from scipy.special import ndtri_exp

import pymc_is as pmi

TRUTH = {"base": 5.0, "quality": 0.6, "sigma_eta": 0.5, "log_variance": -0.5}
# The spread of the log variance, which only the bids' fourth moments would tell.
LOG_VARIANCE_SD = 0.4

# A value distribution is its quantiles at these log probabilities, from the top down.
DEPTH, STEPS = 30.0, 80
LOG_LEVELS = -DEPTH * np.linspace(0, 1, 2_001) ** 2
NORMAL_QUANTILES = ndtri_exp(np.minimum(LOG_LEVELS, LOG_LEVELS[1] / 4))


@numba.njit
def quantile(table, log_level):
    place = min(np.sqrt(max(-log_level, 0.0) / DEPTH), 1 - 1e-12) * (table.size - 1)
    below = int(place)
    return table[below] + (place - below) * (table[below + 1] - table[below])


@numba.njit
def slopes(first, second, r, x, bid):
    """Return the rates of x and of the bid in r, or NaN if a bidder would bid above value.

    x and y are the log probabilities that each bids below this bid, and x + y = -r². The
    first-order conditions are dx/db = 1 / (value₂ - b) and dy/db = 1 / (value₁ - b).
    """
    gain, other = quantile(first, x) - bid, quantile(second, -r * r - x) - bid
    if not (gain > 0 and other > 0):
        return np.nan, np.nan
    rate = -2 * r * gain / (gain + other)
    return rate, rate * other


@numba.njit
def shoot(first, second, top, path):
    """Integrate down from a top bid by Runge-Kutta steps. Tell whether it was not too high."""
    x, bid, h = 0.0, top, np.sqrt(DEPTH) / STEPS
    for k in range(STEPS):
        r = k * h
        path[0, k], path[1, k], path[2, k] = quantile(first, x), quantile(second, -r * r - x), bid
        x1, b1 = slopes(first, second, r, x, bid)
        x2, b2 = slopes(first, second, r + h / 2, x + h / 2 * x1, bid + h / 2 * b1)
        x3, b3 = slopes(first, second, r + h / 2, x + h / 2 * x2, bid + h / 2 * b2)
        x4, b4 = slopes(first, second, r + h, x + h * x3, bid + h * b3)
        x, bid = x + h / 6 * (x1 + 2 * x2 + 2 * x3 + x4), bid + h / 6 * (b1 + 2 * b2 + 2 * b3 + b4)
        if np.isnan(bid):
            return False
    return True


def equilibrium_bids(first, second, values):
    """Return two bidders' bids at ``values``, given the quantiles of their value distributions.

    The highest bid is found by bisection: from one too high, bids soon pass values.
    """
    low, high, path = min(first[-1], second[-1]) - 1, min(first[0], second[0]), np.empty((3, STEPS))
    for _ in range(36):
        middle = (low + high) / 2
        low, high = (middle, high) if shoot(first, second, middle, path) else (low, middle)
    shoot(first, second, low, path)
    # The lowest part of the path magnifies the bisection's error. Below it the margin is held.
    *grids, bids = path[:, int(0.85 * STEPS) :: -1]
    return [
        np.interp(value, grid, bids) + np.minimum(value - grid[0], 0)
        for value, grid in zip(values, grids, strict=True)
    ]


def outcomes(u):
    """Return the two bids, and the squares of their difference and of their centred sum."""
    first, second = u[1:3, None] + np.sqrt(u[0]) * NORMAL_QUANTILES
    one, two = equilibrium_bids(first, second, u[3:])
    return np.array([one, two, (one - two) ** 2, (one + two - 8) ** 2])


def population(mean, sigma_eta, log_variance, spread=LOG_VARIANCE_SD):
    variance = pm.LogNormal.dist(log_variance, spread)
    means = pm.Normal.dist(mean, sigma_eta)
    return [variance, means, pm.Normal.dist(means, pm.math.sqrt(variance))]


def simulate(auctions, rng):
    """Return each auction's outcomes, and the quality that each bidder sees in its lot."""
    quality = rng.uniform(-1, 1, (auctions, 2))
    variance = rng.lognormal(TRUTH["log_variance"], LOG_VARIANCE_SD, (auctions, 1))
    means = rng.normal(TRUTH["base"] + TRUTH["quality"] * quality, TRUTH["sigma_eta"])
    u = np.hstack([variance, means, rng.normal(means, np.sqrt(variance))])
    return np.array([outcomes(row) for row in u]), quality


def main(quick: bool = False):
    auctions = 60 if quick else 500
    observed, quality = simulate(auctions, np.random.default_rng(1))

    proposal = population(np.full(2, 5.0), 0.9, -0.4, spread=0.7)
    draws = 2_048 if quick else 8_192
    bank = pmi.presolve(outcomes, proposal, draws, random_seed=1, progressbar=not quick)
    with pm.Model():
        base, slope = pm.Normal("base", 5, 3), pm.Normal("quality", 0, 3)
        sigma_eta, log_variance = pm.HalfNormal("sigma_eta", 0.7), pm.Normal("log_variance", 0, 2)
        pmi.Moments(
            "bids",
            population=population(base + slope * quality, sigma_eta, log_variance),
            bank=bank,
            observed=observed,
            instruments=np.column_stack([np.ones(auctions), quality]),
        )
        fit = pmi.refine(solves=60_000, random_seed=1, progressbar=not quick)

    table = fit.summary().drop(columns="on_boundary").assign(truth=TRUTH.values())
    print(table.assign(z=(table.estimate - table.truth) / table.se).round(3))
    print(fit.j_test)
    # 16 draws an auction leave the standard simulator an error of a quarter of a standard error.
    # It has no gradient, so each evaluation costs it one more for each parameter.
    evaluations = fit.rounds["evaluations"].iloc[0] * (1 + len(TRUTH))
    print(f"solves: {bank.solves:,}")
    print(
        f"standard simulator: {auctions:,} auctions x 16 draws x {evaluations} evaluations = "
        f"{auctions * 16 * evaluations:,}"
    )
    return fit


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
