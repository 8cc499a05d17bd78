"""The value against sums over a fine grid or closed forms, and the gradient against differences."""

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy
from scipy import special, stats

import pymc_is as pmi
from pymc_is.effects.marginal import marginal_model
from pymc_is.inference.objective import Objective

RNG = np.random.default_rng(4)
G, N = 5, 30
GROUP = RNG.permutation(np.arange(N) % G)
Z, X = np.eye(G)[GROUP], RNG.normal(size=N)
COUNTS, REAL = RNG.poisson(1.5, N), RNG.normal(size=N) + GROUP / 3
BINARY, POSITIVE, LEVEL = COUNTS % 2, np.exp(REAL), COUNTS % 3
GRID = np.linspace(-9, 9, 1201)
B, SD = 0.3, 0.8
AT = {"b": B, "sd": SD}


def by_grid(logp, u=SD * GRID, log_weights=None):
    """Integrate each group, given the rows' log densities at a column of effects."""
    log_weights = stats.norm.logpdf(GRID) if log_weights is None else log_weights
    table = logp(u[:, None]) @ Z + (log_weights + np.log(GRID[1] - GRID[0]))[:, None]
    return special.logsumexp(table, axis=0).sum()


def check(model, exact, tolerance=2e-5, marginalize="auto"):
    objective = Objective(marginal_model(model, marginalize), initvals=AT)
    x = objective.parameters.start
    value, gradient = objective(x)
    assert value == pytest.approx(exact, abs=tolerance)
    steps = 1e-4 * np.eye(x.size)
    slopes = [(objective(x + h)[0] - objective(x - h)[0]) / 2e-4 for h in steps]
    assert gradient == pytest.approx(slopes, rel=1e-4, abs=2e-4)


def parameters():
    return pm.Normal("b"), pm.HalfNormal("sd")


def poisson(eta):
    return stats.poisson.logpmf(COUNTS, np.exp(eta))


SPELLINGS = {
    "index": lambda sd: pm.Normal("u", 0, sd, shape=G)[GROUP],
    "precision": lambda sd: pm.Normal("u", tau=sd**-2, shape=G)[pm.Data("group", GROUP)],
    "scaled first": lambda sd: pm.Deterministic("u", sd * pm.Normal("z", shape=G))[GROUP],
    "scaled last": lambda sd: pm.Normal("z", shape=G)[GROUP] * sd,
    "design matrix": lambda sd: Z @ pm.Normal("u", 0, sd, shape=G),
    "scaled design": lambda sd: pt.dot(Z * sd, pm.Normal("z", shape=G)),
    "masked sum": lambda sd: (Z * pm.Normal("u", 0, sd, shape=G)).sum(axis=1),
    "einsum": lambda sd: pt.einsum("ig,g->i", Z, pm.Normal("u", 0, sd, shape=G)),
    "sparse": lambda sd: pytensor.sparse.structured_dot(
        scipy.sparse.csr_matrix(Z), pm.Normal("u", 0, sd, shape=(G, 1))
    )[:, 0],
    "two parts": lambda sd: pt.concatenate(
        [pm.Normal("u", 0, sd, shape=2), pm.Normal("v", 0, sd, shape=3)]
    )[GROUP],
    "increments": lambda sd: pt.zeros(N)[np.arange(N)].inc(pm.Normal("u", 0, sd, shape=G)[GROUP]),
    "log-normal": lambda sd: pt.log(pm.LogNormal("u", 0, sd, shape=G))[GROUP],
    "two on one grouping": lambda sd: (
        pm.Normal("u", 0, 0.6 * sd, shape=G) + pm.Normal("v", 0, 0.8 * sd, shape=G)
    )[GROUP],
    "covariance": lambda sd: pm.MvNormal("u", 0, sd**2 * (np.eye(2) + 1) / 6, shape=(G, 2))[
        GROUP
    ].sum(axis=1),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_way_of_writing_an_intercept_is_the_same_model(spelling):
    with pm.Model() as model:
        b, sd = parameters()
        pm.Poisson("y", pt.exp(b * X + SPELLINGS[spelling](sd)), observed=COUNTS)
    check(model, by_grid(lambda u: poisson(B * X + u)))


def ordinal(eta):
    cdf = special.expit(np.array([-np.inf, -0.5, 1, np.inf]) - eta[..., None])
    return np.log(np.diff(cdf)[:, np.arange(N), LEVEL])


def utilities(eta, stack):
    return stack([0 * eta, eta, X * eta - 1], axis=-1)


LIKELIHOODS = {
    "probit": (
        lambda eta, b: pm.Bernoulli("y", pm.math.invprobit(eta), observed=BINARY),
        lambda eta: stats.norm.logcdf((2 * BINARY - 1) * eta),
    ),
    "negative binomial": (
        lambda eta, b: pm.NegativeBinomial("y", pt.exp(eta), 9 * b, observed=COUNTS),
        lambda eta: stats.nbinom.logpmf(COUNTS, 9 * B, 1 / (1 + np.exp(eta) / (9 * B))),
    ),
    "zero inflation": (
        lambda eta, b: pm.ZeroInflatedPoisson(
            "y", pt.sigmoid(1 - eta), pt.exp(eta), observed=COUNTS
        ),
        lambda eta: np.logaddexp(
            special.log_expit(1 - eta) + poisson(eta),
            np.where(COUNTS == 0, special.log_expit(eta - 1), -np.inf),
        ),
    ),
    "ordinal": (
        lambda eta, b: pm.OrderedLogistic("y", eta, [-0.5, 1.0], observed=LEVEL),
        ordinal,
    ),
    "multinomial": (
        lambda eta, b: pm.Multinomial(
            "y", 1, pm.math.softmax(utilities(eta, pt.stack), axis=1), observed=np.eye(3)[LEVEL]
        ),
        lambda eta: special.log_softmax(utilities(eta, np.stack), -1)[:, np.arange(N), LEVEL],
    ),
    "beta": (
        lambda eta, b: pm.Beta("y", pt.exp(eta), 2.0, observed=special.expit(REAL)),
        lambda eta: stats.beta.logpdf(special.expit(REAL), np.exp(eta), 2),
    ),
    "tobit": (
        lambda eta, b: pm.Censored("y", pm.Normal.dist(eta, 3 * b), 0, None, observed=REAL.clip(0)),
        lambda eta: np.where(
            REAL > 0, stats.norm.logpdf(REAL, eta, 3 * B), stats.norm.logcdf(0, eta, 3 * B)
        ),
    ),
    "random scale": (
        lambda eta, b: pm.StudentT("y", 4, mu=eta, sigma=pt.exp(eta / 2), observed=REAL),
        lambda eta: stats.t.logpdf(REAL, 4, eta, np.exp(eta / 2)),
    ),
    "two variables": (
        lambda eta, b: [
            pm.Poisson("y", pt.exp(eta), observed=COUNTS),
            pm.Normal("w", b * eta, observed=REAL),
        ],
        lambda eta: poisson(eta) + stats.norm.logpdf(REAL, B * eta),
    ),
    "summed potential": (
        lambda eta, b: pm.Potential("y", 2 * (pt.dot(COUNTS, eta) - pt.exp(eta).sum())),
        lambda eta: 2 * (COUNTS * eta - np.exp(eta)),
    ),
    "custom density": (
        lambda eta, b: pm.CustomDist(
            "y", eta, logp=lambda y, m: -pt.log(pt.cosh(y - m)), observed=REAL
        ),
        lambda eta: -np.log(np.cosh(REAL - eta)),
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_likelihoods_match_a_grid(name):
    observe, logp = LIKELIHOODS[name]
    with pm.Model() as model:
        b, sd = parameters()
        observe(b * X + pm.Normal("u", 0, sd, shape=G)[GROUP], b)
    check(model, by_grid(lambda u: logp(B * X + u)))


def test_a_conditional_logit_in_long_form_matches_a_grid():
    case = 2 * GROUP + (X > 0)
    chosen = np.unique(case, return_index=True)[1]
    with pm.Model() as model:
        b, sd = parameters()
        utility = pm.Normal("u", b, sd, shape=G)[GROUP] * REAL
        totals = pt.zeros(2 * G)[case].inc(pt.exp(utility))
        pm.Potential("y", utility[chosen] - pt.log(totals[case[chosen]]))

    def logp(u):
        shares = np.exp((B + u) * REAL)
        return np.log(shares / (shares @ (case[:, None] == case))) * np.isin(range(N), chosen)

    check(model, by_grid(logp))


def test_gamma_effects_give_the_negative_binomial():
    with pm.Model() as model:
        b, sd = parameters()
        u = pm.Gamma("u", sd**-2, sd**-2, shape=N)
        pm.Poisson("y", u * pt.exp(b * X), observed=COUNTS)
    check(model, stats.nbinom.logpmf(COUNTS, SD**-2, 1 / (1 + SD**2 * np.exp(B * X))).sum(), 1e-4)


def test_beta_effects_give_the_beta_binomial():
    with pm.Model() as model:
        b, sd = parameters()
        pm.Binomial("y", 9, pm.Beta("u", b, sd, shape=N), observed=COUNTS)
    check(model, stats.betabinom.logpmf(COUNTS, 9, B, SD).sum(), 1e-4)


@pytest.mark.parametrize("centred", [True, False])
def test_heavy_tails_are_followed_where_the_data_are_all_zeros(centred):
    y = BINARY * (GROUP > 1)
    with pm.Model() as model:
        b, sd = parameters()
        u = pm.StudentT("u", 3, sigma=sd if centred else 1, shape=G) * (1 if centred else sd)
        pm.Bernoulli("y", logit_p=b + u[GROUP], observed=y)
    z, log_step = np.sinh(GRID), np.log(np.cosh(GRID))
    exact = by_grid(
        lambda u: special.log_expit((2 * y - 1) * (B + u)), SD * z, stats.t.logpdf(z, 3) + log_step
    )
    check(model, exact)


def test_slopes_that_overflow_in_a_heavy_tail_leave_the_gradient_finite():
    with pm.Model() as model:
        b, sd = parameters()
        u = pm.StudentT("u", 3, sigma=10 * sd, shape=G)
        times = pm.Exponential.dist(pt.exp(b + u[GROUP]))
        pm.Censored("y", times, None, 2, observed=np.full(N, 2.0))
    z, log_step = np.sinh(fine := np.linspace(-12, 12, 20_001)), np.log(np.cosh(fine) * 0.0012)
    logp = -2 * N / G * np.exp(np.minimum(B + 10 * SD * z, 50))
    check(model, G * special.logsumexp(logp + stats.t.logpdf(z, 3) + log_step), 1e-4)


def test_a_second_mode_across_a_deep_valley_is_found():
    with pm.Model():
        b, sd = parameters()
        u = pm.NormalMixture("u", [0.4, 0.6], pt.stack([-b, b]), sd, shape=N)
        pm.Normal("y", u, 5, observed=REAL)
        found = pmi.loglik({"b": 2, "sd": 0.3}).value
    parts = stats.norm.pdf(REAL[:, None], [-2, 2], np.hypot(5, 0.3))
    assert found == pytest.approx(np.log(parts @ [0.4, 0.6]).sum(), abs=1e-3)


def test_huge_counts_do_not_overflow_the_search():
    y = np.array([0, 3, 13_000, 40, 900])[GROUP]
    with pm.Model():
        pm.Poisson("y", pm.Gamma("u", 0.2, pm.HalfNormal("rate"), shape=G)[GROUP], observed=y)
        found = pmi.loglik({"rate": 0.5}).value
    shape, rate = 0.2 + y @ Z, 0.5 + Z.sum(axis=0)
    exact = special.gammaln(shape) - shape * np.log(rate) - special.gammaln(0.2) + 0.2 * np.log(0.5)
    assert found == pytest.approx(exact.sum() - special.gammaln(y + 1).sum(), abs=1e-4)


@pytest.mark.parametrize("is_exact", [True, False])
def test_three_nested_levels_match_the_normal_law(is_exact):
    sub = 2 * GROUP + BINARY
    with pm.Model() as model:
        b, sd = parameters()
        eta = pm.Normal("u", b, sd, shape=G)[GROUP] + pm.Normal("v", 0, b, shape=2 * G)[sub] * X
        law = pm.Normal.dist(pm.Normal("true", eta, sd / 2), 0.5)
        # A bound that is never reached hides that the integrand is Gaussian.
        model.register_rv(law if is_exact else pm.Censored.dist(law, -99, 99), "y", observed=REAL)
    cov = SD**2 * Z @ Z.T + B**2 * np.outer(X, X) * (sub[:, None] == sub)
    exact = stats.multivariate_normal.logpdf(REAL, np.full(N, B), cov + (SD**2 + 1) / 4 * np.eye(N))
    check(model, exact, 1e-9 if is_exact else 1e-4)


@pytest.mark.parametrize("count", [4, 10])
def test_many_effects_that_add_up_to_one_have_its_likelihood(count):
    with pm.Model() as model:
        b, sd = parameters()
        u = pm.Normal("u", 0, sd / count**0.5, shape=(G, count))
        pm.Poisson("y", pt.exp(b * X + u[GROUP].sum(axis=1)), observed=COUNTS)
        estimate = pmi.loglik(AT, random_seed=1)
    exact = by_grid(lambda u: poisson(B * X + u))
    assert abs(estimate.value - exact) < 4 * estimate.se + 1e-5 < 0.1
    check(model, exact, 1e-4 if count == 4 else 4 * estimate.se)


def test_sampled_effects_with_several_predictors_match_the_product_of_their_parts():
    y = np.column_stack([np.roll(COUNTS, k) for k in range(6)])
    with pm.Model() as model:
        b, sd = parameters()
        rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(6, 6)))[0]
        rates = pt.exp(b + (pm.Normal("u", 0, sd, shape=(G, 6)) @ rotation)[GROUP])
        pm.Potential("w", pt.log(pt.exp(pm.logp(pm.Poisson.dist(rates), y)).prod(axis=1)))
    exact = sum(by_grid(lambda u, x=x: stats.poisson.logpmf(x, np.exp(B + u))) for x in y.T)
    check(model, exact, 0.05)


def test_sampled_coefficients_above_groups_match_a_grid():
    with pm.Model() as model:
        b, sd = parameters()
        shared = pm.Normal("shared", 0, b / 2, shape=4).sum()
        eta = shared * X + pm.Normal("u", 0, sd, shape=G)[GROUP]
        pm.Poisson("y", pt.exp(eta), observed=COUNTS)
    slopes = np.linspace(-1.5, 1.5, 61)
    inner = [by_grid(lambda u, s=s: poisson(s * X + u)) for s in slopes]
    check(model, special.logsumexp(inner + stats.norm.logpdf(slopes, 0, B), b=0.05), 0.01)


def test_parameters_out_of_range_are_impossible():
    with pm.Model():
        u = pm.Normal("u", 0, pm.Normal("sd"), shape=G)
        pm.Normal("y", u[GROUP], pm.Normal("b"), observed=REAL)
        found = [pmi.loglik(x).value for x in ({"sd": -1, "b": 1}, {"sd": 1, "b": -1})]
    assert found == [-np.inf, -np.inf]
