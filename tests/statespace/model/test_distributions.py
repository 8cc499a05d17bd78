"""Each of PyMC's univariate distributions as a family, against SciPy."""

# The table of cases is easiest to read with one on each line.
# ruff: noqa: E501

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracles.grid_filter import grid_filter
from scipy import special, stats
from scipy.special import expit, log_expit, log_ndtr

import pymc_is as pmi
from pymc_is.inference.objective import Objective
from pymc_is.statespace.model.components import AR

exp, sigmoid, E = pm.math.exp, pm.math.sigmoid, np.exp


class Reference(NamedTuple):
    """A law from first principles: its log density or mass, and P(Y ≤ y)."""

    logp: Any
    cdf: Any


def reference(law):
    if isinstance(law, Reference):
        return law
    return Reference(law.logpmf if hasattr(law.dist, "pmf") else law.logpdf, law.cdf)


def masses(logp):
    return Reference(logp, lambda y: sum(E(logp(k + 0 * y)) * (k <= y) for k in range(40)))


def truncated(law, low, high=np.inf):
    start = low - hasattr(law.dist, "pmf")
    total = np.where(
        law.sf(start) < 0.5, law.sf(start) - law.sf(high), law.cdf(high) - law.cdf(start)
    )
    return Reference(
        lambda y: np.where(
            (y >= low) & (y <= high), reference(law).logp(y) - np.log(total), -np.inf
        ),
        lambda y: np.clip((law.cdf(y) - law.cdf(start)) / total, 0, 1),
    )


def censored(law, low, high):
    top = law.logsf(high - hasattr(law.dist, "pmf"))
    return Reference(
        lambda y: np.select([y == low, y == high], [law.logcdf(low), top], reference(law).logp(y)),
        lambda y: np.select([y < low, y >= high], [0, 1], law.cdf(y)),
    )


def mixed(*parts):
    parts = [(weight, reference(law)) for weight, law in parts]
    return Reference(
        lambda y: np.logaddexp(*(np.log(weight) + law.logp(y) for weight, law in parts)),
        lambda y: sum(weight * law.cdf(y) for weight, law in parts),
    )


def hurdle(psi, law):
    law = truncated(law, 1) if hasattr(law.dist, "pmf") else reference(law)
    return Reference(
        lambda y: np.where(y == 0, np.log1p(-psi), np.log(psi) + law.logp(y)),
        lambda y: (1 - psi) * (y >= 0) + psi * law.cdf(y),
    )


def ordinal(law, x, cuts):
    edges = np.r_[-np.inf, cuts, np.inf]

    def logp(y):
        k = np.clip(y, 0, len(cuts)).astype(int)
        low, high = edges[k] - x, edges[k + 1] - x
        low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
        inside = law.logcdf(high) + np.log1p(-E(law.logcdf(low) - law.logcdf(high)))
        return np.where(k == y, inside, -np.inf)

    return masses(logp)


def nbinom(mu, alpha):
    return stats.nbinom(alpha, alpha / (alpha + mu))


def custom(name, logp, *parameters, **options):
    return pm.CustomDist.dist(*parameters, logp=logp, class_name=name, **options)


ZERO, POSITIVE, REAL = stats.randint(0, 1), [0.3, 1.1, 2.5], [-1.2, 0.3, 2.5]
UNIT, COUNTS, FROM_ZERO = [0.1, 0.5, 0.8], [0, 1, 4], [0, 0.4, 2.5]
# A family of the signal s and a parameter a, its law at the signal x, and three observations.
# fmt: off
CASES = {
    "AsymmetricLaplace": (lambda s, a: pm.AsymmetricLaplace.dist(kappa=a, mu=0.2, b=exp(s)), lambda x, a: stats.laplace_asymmetric(a, 0.2, E(-x)), REAL),
    "Beta": (lambda s, a: pm.Beta.dist(mu=sigmoid(s), nu=4 * a), lambda x, a: stats.beta(4 * a * expit(x), 4 * a * expit(-x)), UNIT),
    "Cauchy": (lambda s, a: pm.Cauchy.dist(s, a), stats.cauchy, REAL),
    "ChiSquared": (lambda s, a: pm.ChiSquared.dist(a * exp(s)), lambda x, a: stats.chi2(a * E(x)), POSITIVE),
    "ExGaussian": (lambda s, a: pm.ExGaussian.dist(s, 1, nu=a), lambda x, a: stats.exponnorm(a, x), REAL),
    "Exponential": (lambda s, a: pm.Exponential.dist(a * exp(s)), lambda x, a: stats.expon(0, E(-x) / a), POSITIVE),
    "Gamma": (lambda s, a: pm.Gamma.dist(mu=exp(s), sigma=exp(s) / a), lambda x, a: stats.gamma(a**2, 0, E(x) / a**2), POSITIVE),
    "Gumbel": (lambda s, a: pm.Gumbel.dist(s, a), stats.gumbel_r, REAL),
    "HalfCauchy": (lambda s, a: pm.HalfCauchy.dist(a * exp(s)), lambda x, a: stats.halfcauchy(0, a * E(x)), POSITIVE),
    "HalfNormal": (lambda s, a: pm.HalfNormal.dist(a * exp(s)), lambda x, a: stats.halfnorm(0, a * E(x)), POSITIVE),
    "HalfStudentT": (lambda s, a: pm.HalfStudentT.dist(3 * a, exp(s)), lambda x, a: truncated(stats.t(3 * a, 0, E(x)), 0), POSITIVE),
    "InverseGamma": (lambda s, a: pm.InverseGamma.dist(4 * a, exp(s)), lambda x, a: stats.invgamma(4 * a, 0, E(x)), POSITIVE),
    "Kumaraswamy": (lambda s, a: pm.Kumaraswamy.dist(exp(s), a), lambda x, a: Reference(lambda y: x + np.log(a) + (E(x) - 1) * np.log(y) + (a - 1) * np.log(-np.expm1(E(x) * np.log(y))), lambda y: 1 - (1 - np.clip(y, 0, 1) ** E(x)) ** a), UNIT),
    "Laplace": (lambda s, a: pm.Laplace.dist(a, exp(s)), lambda x, a: Reference(lambda y: -abs(y - a) * E(-x) - x - np.log(2), stats.laplace(a, E(x)).cdf), REAL),
    "LogNormal": (lambda s, a: pm.LogNormal.dist(s, a / 3), lambda x, a: stats.lognorm(a / 3, 0, E(x)), POSITIVE),
    "Logistic": (lambda s, a: pm.Logistic.dist(s, a), stats.logistic, REAL),
    "LogitNormal": (lambda s, a: pm.LogitNormal.dist(s, a), lambda x, a: stats.johnsonsb(-x / a, 1 / a), UNIT),
    "Moyal": (lambda s, a: pm.Moyal.dist(s, a), stats.moyal, REAL),
    "Normal": (lambda s, a: pm.Normal.dist(s, a), stats.norm, REAL),
    "Pareto": (lambda s, a: pm.Pareto.dist(4 + exp(s), a / 2), lambda x, a: stats.pareto(4 + E(x), 0, a / 2), [0.9, 1.1, 2.5]),
    "Rice": (lambda s, a: pm.Rice.dist(exp(s), a), lambda x, a: stats.rice(E(x) / a, 0, a), POSITIVE),
    "SkewNormal": (lambda s, a: pm.SkewNormal.dist(mu=s, sigma=1, alpha=a), lambda x, a: stats.skewnorm(a, x), REAL),
    "SkewStudentT": (lambda s, a: pm.SkewStudentT.dist(a=3 * a, b=3, mu=s, sigma=1), lambda x, a: stats.jf_skew_t(3 * a, 3, x), REAL),
    "StudentT": (lambda s, a: pm.StudentT.dist(4 * a, mu=s, sigma=1), lambda x, a: stats.t(4 * a, x), REAL),
    "Triangular": (lambda s, a: pm.Triangular.dist(0, a, a * sigmoid(s)), lambda x, a: stats.triang(expit(x), 0, a), UNIT),
    "TruncatedNormal": (lambda s, a: pm.TruncatedNormal.dist(s, a, lower=0), lambda x, a: stats.truncnorm(-x / a, np.inf, x, a), POSITIVE),
    "TruncatedNormal twice": (lambda s, a: pm.TruncatedNormal.dist(s, 1, lower=0, upper=a), lambda x, a: stats.truncnorm(-x, a - x, x), UNIT),
    "Uniform": (lambda s, a: pm.Uniform.dist(0, a + exp(s)), lambda x, a: stats.uniform(0, a + E(x)), UNIT),
    "VonMises": (lambda s, a: pm.VonMises.dist(0, a * exp(s)), lambda x, a: truncated(stats.vonmises(a * E(x)), -np.pi, np.pi), REAL),
    "Wald": (lambda s, a: pm.Wald.dist(exp(s), 3 * a), lambda x, a: stats.invgauss(E(x) / (3 * a), 0, 3 * a), POSITIVE),
    "Weibull": (lambda s, a: pm.Weibull.dist(a, exp(s)), lambda x, a: stats.weibull_min(a, 0, E(x)), POSITIVE),
    "Bernoulli": (lambda s, a: pm.Bernoulli.dist(pm.math.invprobit(a * s)), lambda x, a: stats.bernoulli(special.ndtr(a * x)), [0, 1, 1]),
    "BetaBinomial": (lambda s, a: pm.BetaBinomial.dist(n=5, alpha=a * exp(s), beta=2), lambda x, a: masses(stats.betabinom(5, a * E(x), 2).logpmf), COUNTS),
    "Binomial": (lambda s, a: pm.Binomial.dist(4, 1 - exp(-a * exp(s))), lambda x, a: stats.binom(4, -np.expm1(-a * E(x))), COUNTS),
    "Categorical": (lambda s, a: pm.Categorical.dist(logit_p=pt.stack([0 * s, s, a * s], axis=-1)), lambda x, a: masses(lambda y: np.select([y == 0, y == 1, y == 2], [0 * x, x, a * x], -np.inf) - np.log(1 + E(x) + E(a * x))), [0, 1, 2]),
    "DiscreteWeibull": (lambda s, a: pm.DiscreteWeibull.dist(sigmoid(s), a), lambda x, a: masses(lambda y: np.log(expit(x) ** y**a - expit(x) ** (y + 1) ** a)), COUNTS),
    "Geometric": (lambda s, a: pm.Geometric.dist(sigmoid(a * s)), lambda x, a: stats.geom(expit(a * x)), [1, 2, 5]),
    "NegativeBinomial": (lambda s, a: pm.NegativeBinomial.dist(exp(s), a), lambda x, a: nbinom(E(x), a), COUNTS),
    "OrderedLogistic": (lambda s, a: pm.OrderedLogistic.dist(s, pt.stack([-1, 0, a])), lambda x, a: ordinal(stats.logistic, x, [-1, 0, a]), [0, 2, 3]),
    "OrderedProbit": (lambda s, a: pm.OrderedProbit.dist(s, a * np.array([-1, 0, 1])), lambda x, a: ordinal(stats.norm, x, [-a, 0, a]), [0, 2, 3]),
    "Poisson": (lambda s, a: pm.Poisson.dist(a * exp(s)), lambda x, a: stats.poisson(a * E(x)), COUNTS),
    "HurdleGamma": (lambda s, a: pm.HurdleGamma.dist(0.6, a, exp(-s)), lambda x, a: hurdle(0.6, stats.gamma(a, 0, E(x))), FROM_ZERO),
    "HurdleLogNormal": (lambda s, a: pm.HurdleLogNormal.dist(sigmoid(s), s, a / 3), lambda x, a: hurdle(expit(x), stats.lognorm(a / 3, 0, E(x))), FROM_ZERO),
    "HurdleNegativeBinomial": (lambda s, a: pm.HurdleNegativeBinomial.dist(0.6, exp(s), a), lambda x, a: hurdle(0.6, nbinom(E(x), a)), COUNTS),
    "HurdlePoisson": (lambda s, a: pm.HurdlePoisson.dist(a / 2, exp(s)), lambda x, a: hurdle(a / 2, stats.poisson(E(x))), COUNTS),
    "ZeroInflatedBinomial": (lambda s, a: pm.ZeroInflatedBinomial.dist(a / 2, 4, sigmoid(s)), lambda x, a: mixed((1 - a / 2, ZERO), (a / 2, stats.binom(4, expit(x)))), COUNTS),
    "ZeroInflatedNegativeBinomial": (lambda s, a: pm.ZeroInflatedNegativeBinomial.dist(0.6, exp(s), a), lambda x, a: mixed((0.4, ZERO), (0.6, nbinom(E(x), a))), COUNTS),
    "ZeroInflatedPoisson": (lambda s, a: pm.ZeroInflatedPoisson.dist(sigmoid(a * s), exp(s)), lambda x, a: mixed((expit(-a * x), ZERO), (expit(a * x), stats.poisson(E(x)))), COUNTS),
    "Mixture": (lambda s, a: pm.Mixture.dist([0.3, 0.7], [pm.Normal.dist(s), pm.Gamma.dist(a, exp(-s))]), lambda x, a: mixed((0.3, stats.norm(x)), (0.7, stats.gamma(a, 0, E(x)))), REAL),
    "NormalMixture": (lambda s, a: pm.NormalMixture.dist([0.3, 0.7], s[:, None] + np.array([0, 1]), pt.stack([1, a])), lambda x, a: mixed((0.3, stats.norm(x)), (0.7, stats.norm(x + 1, a))), REAL),
    "Censored normal": (lambda s, a: pm.Censored.dist(pm.Normal.dist(s, a), 0, 2.5), lambda x, a: censored(stats.norm(x, a), 0, 2.5), FROM_ZERO),
    "Censored student": (lambda s, a: pm.Censored.dist(pm.StudentT.dist(4 * a, mu=s, sigma=1), 0, None), lambda x, a: censored(stats.t(4 * a, x), 0, np.inf), FROM_ZERO),
    "Censored weibull": (lambda s, a: pm.Censored.dist(pm.Weibull.dist(a, exp(s)), None, 2.5), lambda x, a: censored(stats.weibull_min(a, 0, E(x)), -np.inf, 2.5), POSITIVE),
    "Censored wald": (lambda s, a: pm.Censored.dist(pm.Wald.dist(exp(s), a), 0.3, 2.5), lambda x, a: censored(stats.invgauss(E(x) / a, 0, a), 0.3, 2.5), POSITIVE),
    "Censored poisson": (lambda s, a: pm.Censored.dist(pm.Poisson.dist(a * exp(s)), None, 4), lambda x, a: censored(stats.poisson(a * E(x)), -np.inf, 4), COUNTS),
    "Truncated gamma": (lambda s, a: pm.Truncated.dist(pm.Gamma.dist(a, exp(-s)), 0.2, 3), lambda x, a: truncated(stats.gamma(a, 0, E(x)), 0.2, 3), POSITIVE),
    "Truncated counts": (lambda s, a: pm.Truncated.dist(pm.NegativeBinomial.dist(exp(s), a), 2), lambda x, a: truncated(nbinom(E(x), a), 2), [2, 3, 6]),
    "CustomDist": (lambda s, a: custom("Own", lambda y, m, b: pm.logp(pm.Logistic.dist(m, b), y), s, a), stats.logistic, REAL),
    "CustomDist of counts": (lambda s, a: custom("OwnCounts", lambda y, m: pm.logp(pm.Poisson.dist(m), y), a * exp(s), dtype="int64"), lambda x, a: stats.poisson(a * E(x)), COUNTS),
}
# fmt: on
# These have no real parameter for a signal to move, or no density that can be differentiated.
UNUSABLE = {"Flat", "HalfFlat", "Interpolated", "PolyaGamma", "DiscreteUniform", "HyperGeometric"}
A = 1.4


def make(family, y, signal=None):
    """Return a model whose family reads the parameter ``a``."""
    with pm.Model() as model:
        a = pm.Flat("a")
        signal = AR(0.7, 0.3) if signal is None else signal
        pmi.StateSpace(
            "y", signal=signal, family=lambda s: family(s, a), observed=np.array(y, float)
        )
    return model


def rows(model, y, x, a=A):
    """Return the log density and its slope by the signal, each (observations, signals)."""
    assembly = model["y"].owner.op.term.assembly
    system, _ = assembly.numeric(np.array(y, float), *[a] * len(assembly.inputs))
    out = assembly.observation.density.rows[1](np.tile(x, (len(y), 1, 1)), system.parameters.T)
    return out.transpose(1, 0, 2), system.parameters


def test_every_distribution_is_covered():
    modules = pm.distributions.continuous, pm.distributions.discrete, pm.distributions.mixture
    assert {name for module in modules for name in module.__all__} - UNUSABLE <= set(CASES)


@pytest.mark.parametrize("name", CASES)
def test_density_slopes_and_law(name, rng):
    family, law, y = CASES[name]
    model, x, column = (
        make(family, y),
        np.array([-1.9, -0.45, 0.7, 1.6]),
        np.array(y, float)[:, None],
    )

    def exact(x, a):
        with np.errstate(all="ignore"):
            return reference(law(x, a)).logp(column)

    (value, slope, *by_parameters), _ = rows(model, y, x)
    np.testing.assert_allclose(value, exact(x, A), rtol=1e-9, atol=1e-7)
    difference = (exact(x + 1e-5, A) - exact(x - 1e-5, A)) / 2e-5
    np.testing.assert_allclose(slope, difference, rtol=1e-5, atol=1e-6)
    up, down = (rows(model, y, x, A + step)[1][: len(by_parameters)] for step in (1e-5, -1e-5))
    moves = (up - down) / 2e-5
    by_a = sum(slopes * move[:, None] for slopes, move in zip(by_parameters, moves, strict=True))
    difference = (exact(x, A + 1e-5) - exact(x, A - 1e-5)) / 2e-5
    np.testing.assert_allclose(by_a, difference, rtol=1e-5, atol=1e-6)

    far = rows(model, y, np.array([-30.0, -12, 12, 30]))[0]
    assert np.isfinite(far).all() or name == "Triangular"

    predictive, arguments = model["y"].owner.op.term.predictive, [column[:, 0], A]
    (block,) = predictive.blocks(arguments)
    own = np.arange(3)[:, None], np.tile(x, (3, 1)), column
    with np.errstate(all="ignore"):
        cdf = reference(law(x, A)).cdf
        below, up_to = cdf(column - 1e-9), cdf(column)
    for upper, closed, expected in [
        (False, False, below),
        (False, True, up_to),
        (True, True, 1 - below),
        (True, False, 1 - up_to),
    ]:
        np.testing.assert_allclose(
            block.tail(*own, upper=upper, closed=closed), expected, atol=1e-5
        )

    signals = np.full((400, 3, 1), 0.7)
    draws = predictive.draw(arguments, signals, rng).ravel()
    with np.errstate(all="ignore"):
        cdf = reference(law(0.7, A)).cdf
        places = cdf(draws - 1e-9) + rng.random(draws.size) * (cdf(draws) - cdf(draws - 1e-9))
        # E[Y] is the integral of P(Y > y) above zero, less that of P(Y ≤ y) below it.
        edges = (
            np.arange(40.0)
            if y[1] == int(y[1])
            else np.sinh(np.arange(0, 6, 4e-4 if "Skew" not in name else 2e-2))
        )
        middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        mean = np.nan if "Cauchy" in name else (1 - cdf(middles) - cdf(-middles)) @ widths
    assert stats.kstest(places, "uniform").pvalue > 1e-4
    np.testing.assert_allclose(predictive.mean(arguments, signals), mean, rtol=3e-4, atol=1e-7)

    check_results(model, name)


def check_results(model, name):
    """Check the likelihood, the first prediction and a forecast against a grid filter."""
    (_, law, y), grid = CASES[name], np.linspace(-3, 3, 151)
    with np.errstate(all="ignore"):
        law = reference(law(grid, A))
        density = np.vstack([law.logp(np.array(y, float)[:, None]), np.zeros(grid.size)])
    exact = grid_filter(density, grid, phi=0.7, sigma=0.3, smooth=False)

    def cdf(value, t):
        with np.errstate(all="ignore"):
            return law.cdf(np.full(grid.size, value)) @ exact.predicted[t]

    found = pmi.loglik({"a": A}, model=model, random_seed=0)
    assert found.value == pytest.approx(exact.loglik, abs=4 * found.se + 2e-3)
    first = pmi.residuals({"a": A}, model=model, random_seed=0).isel(time=0)
    assert first.log_density == pytest.approx(exact.one_step[0], abs=2e-3)
    assert cdf(y[0] - 1e-9, 0) - 1e-4 < first.pit < cdf(y[0], 0) + 1e-4
    for bound, level in ((first.lower.item(), 0.05), (first.upper.item(), 0.95)):
        assert cdf(bound - 1e-9, 0) - 1e-4 < level < cdf(bound, 0) + 1e-4
    ahead = pmi.forecast({"a": A}, steps=1, model=model, draws=400, prob=0.5, random_seed=0)
    assert cdf(ahead.upper.item() - 1e-9, 3) - 0.09 < 0.75 < cdf(ahead.upper.item(), 3) + 0.09


def log_poisson_tail(x):
    k = np.arange(4, 400)[:, None]
    return special.logsumexp(k * x - E(x) - special.gammaln(k + 1), axis=0)


def log_binomial_head(x):
    k = np.arange(3)[:, None]
    terms = np.log(special.comb(30, k)) + k * log_expit(x) + (30 - k) * log_expit(-x)
    return special.logsumexp(terms, axis=0)


# fmt: off
TAILS = {
    "truncated normal": (CASES["TruncatedNormal"][0], 0.3, lambda x: stats.norm.logpdf(0.3, x, A) - log_ndtr(x / A), [-300, -60, 60]),
    "censored normal": (CASES["Censored normal"][0], 2.5, lambda x: log_ndtr((x - 2.5) / A), [-300, -60, 5]),
    "probit": (CASES["Bernoulli"][0], 0, lambda x: log_ndtr(-A * x), [-5, 9, 300]),
    "ordered probit": (CASES["OrderedProbit"][0], 1, lambda x: ordinal(stats.norm, x, [-A, 0, A]).logp(np.ones(3)), [-300, 50, 300]),
    "ordered logit": (CASES["OrderedLogistic"][0], 1, lambda x: ordinal(stats.logistic, x, [-1, 0, A]).logp(np.ones(3)), [-900, -50, 900]),
    "incomplete gamma": (lambda s, a: pm.Censored.dist(pm.Poisson.dist(exp(s)), None, 4), 4, log_poisson_tail, [-900, -200, 2]),
    "incomplete beta": (lambda s, a: pm.Censored.dist(pm.Binomial.dist(30, sigmoid(s)), 2, None), 2, log_binomial_head, [-2, 50, 900]),
}
# fmt: on


@pytest.mark.parametrize("name", TAILS)
def test_tails_that_underflow(name):
    family, y, exact, x = TAILS[name]
    x = np.array(x, float)
    value, slope, *_ = rows(make(family, [y]), [y], x)[0][:, 0]
    np.testing.assert_allclose(value, exact(x), rtol=1e-9, atol=1e-14)
    np.testing.assert_allclose(slope, (exact(x + 1e-4) - exact(x - 1e-4)) / 2e-4, rtol=1e-5)


def test_an_impossible_value_or_parameter_gives_minus_infinity():
    model = make(CASES["Truncated gamma"][0], [1.0, 5.0])
    assert np.isneginf(rows(model, [1.0, 5.0], np.zeros(1))[0][0, :, 0]).tolist() == [False, True]
    assert np.isneginf(rows(model, [1.0, 5.0], np.zeros(1), a=-1.0)[0][0]).all()


def test_bounds_and_cutpoints_may_be_data_and_vectors_of_parameters():
    limits, grid = np.array([[0.0, -np.inf], [0.5, 0.2], [-np.inf, 1.0]]), np.linspace(-3, 3, 61)
    y, categories = np.array([[0.0, -0.4], [1.2, 0.2], [0.3, np.nan]]), np.array([0.0, 2, 1])
    with pm.Model() as model:
        sigma, cuts, low = (
            pm.Flat("sigma", shape=2),
            pm.Flat("cuts", shape=2),
            pm.Data("low", limits),
        )
        for name, family, observed in [
            ("y", lambda s: pm.Censored.dist(pm.Normal.dist(s, sigma), low, None), y),
            ("k", lambda s: pm.OrderedLogistic.dist(s, pt.cumsum(cuts)), categories),
        ]:
            pmi.StateSpace(name, signal=AR(0.7, 0.3), family=family, observed=observed)

    def exact(x):
        law, seen = stats.norm(grid, x[:2, None]), y[..., None]
        first = np.nansum(
            np.where(seen == limits[..., None], law.logcdf(seen), law.logpdf(seen)), 1
        )
        second = ordinal(stats.logistic, grid, x[2:].cumsum()).logp(categories[:, None])
        return sum(grid_filter(each, grid, phi=0.7, sigma=0.3).loglik for each in (first, second))

    x = np.array([0.8, 1.3, -0.5, 1.1])
    value, gradient = Objective(model)(x)
    assert value == pytest.approx(exact(x), abs=1e-6)
    slopes = [(exact(x + step) - exact(x - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    assert gradient == pytest.approx(slopes, abs=1e-5)


def test_a_density_that_looks_its_observation_up_can_be_fitted_and_simulated(build):
    def family(signal):
        def logp(y, mu):
            return (
                y * pt.log(mu) - mu - pt.as_tensor(special.gammaln(np.arange(1, 9)))[y.astype(int)]
            )

        def random(mu, rng=None, size=None):
            return rng.poisson(mu, size)

        return custom("LookedUp", logp, exp(signal), random=random, dtype="int64")

    y = np.array([0.0, 3, 1])
    ours, plain = (build(AR(0.7, 0.3), each, y) for each in (family, pmi.families.Poisson()))
    assert pmi.loglik({}, model=ours).value == pytest.approx(pmi.loglik({}, model=plain).value)
    ahead = pmi.forecast({}, steps=1, model=ours, draws=500, random_seed=0)
    assert ahead["mean"].item() == pytest.approx(1.15, abs=0.2)
    found, exact = (pmi.residuals({}, model=x, draws=4_000, random_seed=0) for x in (ours, plain))
    assert found["mean"].values == pytest.approx(exact["mean"].values, abs=0.06)
    assert found.pit.values[1] > 0.85
    assert np.isnan(pmi.smooth({}, model=ours, draws=10)["mean"]).all()


def test_a_point_mass_inside_a_density_gives_no_predictions():
    def logp(y, mean):
        return pt.switch(pt.eq(y, 0), np.log(0.3), np.log(0.7) + pm.logp(pm.Normal.dist(mean), y))

    model = make(lambda s, a: custom("Spiked", logp, s + a), FROM_ZERO)
    with pytest.warns(pmi.SimulationWarning, match="integrates to 0.7"):
        smoothed = pmi.smooth({"a": A}, model=model, draws=2)
        with pytest.raises(ValueError, match="point mass"):
            pmi.residuals({"a": A}, model=model)
    assert smoothed["mean"].isnull().all() and smoothed.signal_mean.notnull().all()
