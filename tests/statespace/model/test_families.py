"""Every family, and awkward data, against a grid filter over SciPy's densities."""

import numpy as np
import pymc as pm
import pytest
from oracles.grid_filter import grid_filter
from oracles.statespace_cases import sp500
from scipy import stats
from scipy.special import expit

import pymc_is as pmi
from pymc_is import families
from pymc_is.inference.objective import Objective
from pymc_is.statespace.model.components import AR, Level

N = 60
GRID = np.linspace(-5, 6, 300)
SIZES = np.arange(N) % 5 + 1.0
COLUMN = SIZES[:, None]

LAWS = {
    "poisson": (families.Poisson(SIZES), lambda x: stats.poisson(COLUMN * np.exp(x))),
    "negative binomial": (
        families.NegativeBinomial(3.0),
        lambda x: stats.nbinom(3, 3 / (3 + np.exp(x))),
    ),
    "nearly poisson": (families.NegativeBinomial(1e12), lambda x: stats.poisson(np.exp(x))),
    "binomial": (families.Binomial(SIZES), lambda x: stats.binom(COLUMN.astype(int), expit(x))),
    "gamma": (families.Gamma(2.5), lambda x: stats.gamma(2.5, scale=np.exp(x) / 2.5)),
    "skellam": (
        families.Skellam(0.3),
        lambda x: stats.skellam(np.exp(x + 0.3) / 2, np.exp(x - 0.3) / 2),
    ),
    "student": (families.StudentT(3, 0.7), lambda x: stats.t(3, x, 0.7)),
    "volatility": (
        families.Volatility(6, 0.2),
        lambda x: stats.t(6, 0.2, np.exp(x / 2) / 1.5**0.5),
    ),
    "weibull": (
        lambda x: pm.Weibull.dist(1.5, SIZES * pm.math.exp(x)),
        lambda x: stats.weibull_min(1.5, scale=COLUMN * np.exp(x)),
    ),
    "beta": (
        lambda x: pm.Beta.dist(mu=pm.math.sigmoid(x), nu=8),
        lambda x: stats.beta(8 * expit(x), 8 * expit(-x)),
    ),
}


def log_density(law, y):
    return (law.logpmf if hasattr(law.dist, "pmf") else law.logpdf)(y[:, None])


@pytest.mark.parametrize("name", LAWS)
def test_likelihood_and_prior_draws(build, rng, name):
    family, law = LAWS[name]
    y = law(0.5 + 0.5 * np.sin(np.arange(N) / 4)[:, None]).rvs(random_state=rng)[:, 0].astype(float)
    y[[0, 17]] = np.nan
    exact = grid_filter(log_density(law(GRID), y), GRID, phi=0.8, sigma=0.3, mean=0.5)
    model = build(AR(0.8, 0.3) + 0.5, family, y, draws=400)
    found = pmi.loglik({}, model=model, random_seed=1)
    assert abs(found.value - exact.loglik) < 4 * found.se < 0.1

    term, inputs = model["y"].owner.op.term, [x.eval() for x in model["y"].owner.inputs[2:]]
    ours = np.array([term.draw(rng, (N,), *inputs) for _ in range(60)])
    theirs = law(rng.normal(0.5, 0.5, (N, 200))).rvs(random_state=rng)
    assert stats.ks_2samp(ours[:, ::7].ravel(), theirs[::7].ravel(), method="asymp").pvalue > 1e-3


def test_zero_inflated_family_closes_over_a_parameter(rng):
    y = rng.poisson(3.0, N) * (rng.random(N) < 0.7)
    with pm.Model() as model:
        psi = pm.Uniform("psi", default_transform=None)

        def family(signal):
            return pm.ZeroInflatedPoisson.dist(psi, pm.math.exp(signal))

        pmi.StateSpace(
            "y", signal=AR(0.8, 0.3) + 1, family=family, observed=y, draws=2_000, random_seed=0
        )

    def exact(psi):
        density = psi * stats.poisson.pmf(y[:, None], np.exp(GRID)) + (1 - psi) * (y[:, None] == 0)
        return grid_filter(np.log(density), GRID, phi=0.8, sigma=0.3, mean=1).loglik

    value, (slope,) = Objective(model)(np.array([0.6]))
    assert value == pytest.approx(exact(0.6), abs=0.05)
    assert slope == pytest.approx((exact(0.601) - exact(0.599)) / 0.002, abs=0.2)


def test_mixed_families_share_a_factor(estimate, rng):
    y = np.column_stack(
        [rng.poisson(2, N), rng.normal(size=N), rng.poisson(4, N), rng.random(N) < 0.5]
    )
    y[rng.random(y.shape) < 0.1] = np.nan
    laws = [
        stats.poisson(np.exp(GRID)),
        stats.norm(-GRID, 1.5),
        stats.poisson(COLUMN * np.exp(GRID / 2)),
        stats.bernoulli(expit(2 * GRID)),
    ]
    total = np.nansum([log_density(law, column) for law, column in zip(laws, y.T, strict=True)], 0)
    family = [
        families.Poisson(),
        families.Normal(1.5),
        families.Poisson(SIZES),
        lambda x: pm.Bernoulli.dist(logit_p=x),
    ]
    found = estimate(AR(0.8, 0.3) * [1, -1, 0.5, 2], family, y)
    assert (
        abs(found.value - grid_filter(total, GRID, phi=0.8, sigma=0.3).loglik) < 4 * found.se < 0.1
    )


def returns(**changes):
    y = sp500()[:300].copy()
    y[changes.get("at", [])] = changes.get("to", 0)
    return y


@pytest.mark.parametrize(
    ("y", "phi", "mean"),
    [
        (returns(at=np.r_[20:40, 100:300:3]), 0.95, 0.0),
        (returns(at=150, to=25.0), 0.95, 0.0),
        (returns() / 100, 0.95, -9.0),
        (returns() / 100, 0.95, 0.0),
        (returns(), 0.9999, 0.0),
        (returns(at=np.r_[:50, 100:250], to=np.nan), 0.95, 0.0),
    ],
    ids=["zeros", "outlier", "fractions", "far from the mean", "unit root", "gaps"],
)
def test_awkward_returns(estimate, y, phi, mean):
    grid = np.linspace(-14, 8, 300)
    density = stats.norm.logpdf(y[:, None], 0, np.exp(grid / 2))
    exact = grid_filter(density, grid, phi=phi, sigma=0.2, mean=mean, smooth=False).loglik
    found = estimate(AR(phi, 0.2) + mean, families.Volatility(), y)
    assert abs(found.value - exact) < 4 * found.se < 0.6


@pytest.mark.parametrize("family", [families.Poisson(), lambda x: pm.Poisson.dist(pm.math.exp(x))])
def test_counts_in_the_millions_from_a_diffuse_start(estimate, rng, family):
    y = rng.poisson(5e6 * np.exp(np.cumsum(rng.normal(0, 0.002, N))))
    grid = np.linspace(np.log(y.min()) - 0.01, np.log(y.max()) + 0.01, 600)
    density = stats.poisson.logpmf(y[:, None], np.exp(grid))
    exact = grid_filter(density, grid, phi=1, sigma=0.002, initial="diffuse").loglik
    assert estimate(Level(0.002), family, y).value == pytest.approx(exact, abs=1e-4)


def test_counts_that_are_nearly_all_zero(estimate):
    y, grid = np.eye(200)[77], np.linspace(-16, 4, 300)
    exact = grid_filter(
        stats.poisson.logpmf(y[:, None], np.exp(grid)), grid, phi=0.9, sigma=0.6, mean=-5
    )
    found = estimate(AR(0.9, 0.6) - 5, families.Poisson(), y, draws=1_000)
    assert abs(found.value - exact.loglik) < 4 * found.se < 0.3


@pytest.mark.parametrize("method", ["nais", "meis", "spdk"])
def test_no_state_noise_gives_the_plain_likelihood_and_its_gradient(rng, method):
    y = rng.poisson(2.0, N)
    with pm.Model() as model:
        signal = AR(0.8, pm.Normal("sigma")) + pm.Normal("mu")
        pmi.StateSpace("y", signal=signal, family=families.Poisson(), observed=y, method=method)
    objective = Objective(model)
    for mu in (0.0, 0.5):
        value, gradient = objective(np.array([0.0, mu]))
        assert value == pytest.approx(stats.poisson.logpmf(y, np.exp(mu)).sum(), abs=1e-8)
        assert gradient == pytest.approx([0, (y - np.exp(mu)).sum()], abs=1e-5)


@pytest.mark.parametrize("signal", [Level(0.1), Level(0.1) + AR(0.5, 0.3)])
def test_new_data_with_an_unbounded_posterior_are_named(signal):
    with pm.Model() as model:
        y = pm.Data("counts", np.zeros(N))
        pmi.StateSpace("y", signal=signal, family=families.Poisson(), observed=y)
    with pytest.raises(ValueError, match="likelihood is infinite"):
        pmi.fit_ml(model=model)
    with pytest.warns(pmi.SimulationWarning, match="only zero counts"):
        pmi.loglik({}, model=model)
    # The zeros were only a placeholder.
    pm.set_data({"counts": np.ones(N)}, model=model)
    assert pmi.fit_ml(model=model).converged
