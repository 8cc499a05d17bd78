"""Each prior under Gaussian noise, where the likelihood is a dense normal density."""

import numpy as np
import pymc as pm
import pytest
import scipy
from oracles.differences import assert_gradient

import pymc_is as pmi
from pymc_is.inference.objective import Objective

SIZE, RNG = 36, np.random.default_rng(0)
AREA, OTHER = np.tile(np.arange(SIZE), 3), RNG.integers(30, size=3 * SIZE)
X, TIMES = RNG.normal(size=AREA.size), np.arange(SIZE)
Y = np.sin(AREA / 4) + RNG.normal(size=30)[OTHER] + RNG.normal(size=AREA.size)
LINE = np.eye(6, k=1, dtype=int) + np.eye(6, k=-1, dtype=int)
MAP = np.kron(LINE, np.eye(6, dtype=int)) + np.kron(np.eye(6, dtype=int), LINE)
DEGREES = np.diag(MAP.sum(axis=0))
INTRINSIC = np.linalg.pinv(DEGREES - MAP, hermitian=True)
KERNEL = np.exp(-0.5 * (TIMES[:, None] - TIMES) ** 2 / 25)
SPLINE = scipy.interpolate.BSpline.design_matrix(TIMES, np.arange(-15.0, 56, 5), 3).toarray()
#: A mainland, an island of 11 areas, and an island of one.
ISLAND = np.repeat([0, 1, 2], [24, 11, 1])
ISLANDS = MAP * (ISLAND[:, None] == ISLAND)


def centring(size):
    return np.eye(size) - 1 / size


def autoregression(sd, share):
    shocks = np.linalg.inv(np.eye(SIZE) - share * np.eye(SIZE, k=-1)) * [2, *[sd] * (SIZE - 1)]
    return shocks @ shocks.T


def hilbert(sd, share):
    process = pm.gp.HSGP(m=[30], c=2.5, cov_func=sd**2 * pm.gp.cov.ExpQuad(1, ls=10 * share))
    return process.prior("f", X=TIMES[:, None])


def latent(sd, share):
    process = pm.gp.Latent(cov_func=sd**2 * pm.gp.cov.ExpQuad(1, ls=10 * share))
    return process.prior("f", X=TIMES[:, None])


def bym(sd, share):
    theta, phi = pm.Normal("theta", shape=SIZE), pm.ICAR("phi", MAP)
    return sd * (pm.math.sqrt(1 - share) * theta + pm.math.sqrt(share) * phi)


START = {"init_dist": pm.Normal.dist(0, 2), "shape": SIZE}
# Each field, and its covariance at sd = 0.8 and share = 0.5.
FIELDS = {
    "zero sum": (lambda sd, _: pm.ZeroSumNormal("u", sd, shape=SIZE), 0.64 * centring(SIZE)),
    "zero sums": (
        lambda sd, _: pm.ZeroSumNormal("u", sd, n_zerosum_axes=2, shape=(6, 6)).ravel(),
        0.64 * np.kron(centring(6), centring(6)),
    ),
    "short zero sums": (
        lambda sd, _: sd * pm.ZeroSumNormal("u", n_zerosum_axes=2, shape=(3, 12)).ravel(),
        0.64 * np.kron(centring(3), centring(12)),
    ),
    "ICAR": (lambda sd, _: pm.ICAR("u", MAP, sd, 0.1), 0.64 * INTRINSIC + 0.01),
    "BYM2": (bym, 0.32 * (np.eye(SIZE) + INTRINSIC + 1e-6)),
    "CAR": (
        lambda sd, share: pm.CAR("u", np.zeros(SIZE), MAP, share, sd**-2),
        0.64 * np.linalg.inv(DEGREES - 0.5 * MAP),
    ),
    "weighted CAR whose neighbours repel": (
        lambda sd, share: pm.CAR("u", np.zeros(SIZE), MAP * KERNEL, -0.4 - share, sd**-2),
        0.64 * np.linalg.inv(np.diag((MAP * KERNEL).sum(axis=0)) + 0.9 * MAP * KERNEL),
    ),
    "random walk": (
        lambda sd, _: pm.GaussianRandomWalk("u", 0, sd, **START),
        autoregression(0.8, 1),
    ),
    "AR": (lambda sd, share: pm.AR("u", [share], sd, **START), autoregression(0.8, 0.5)),
    "spline": (
        lambda sd, _: SPLINE @ pm.Normal("u", 0, sd, shape=SPLINE.shape[1]),
        0.64 * SPLINE @ SPLINE.T,
    ),
    "HSGP": (hilbert, 0.64 * KERNEL),
    "GP": (latent, 0.64 * KERNEL + 1e-6 * np.eye(SIZE)),
}
POINT = {"sd": 0.8, "share": 0.5, "other": 0.7, "noise": 1.1}
REST = 0.49 * (OTHER[:, None] == OTHER) + 1.21 * np.eye(AREA.size)


def model_of(field, y=Y):
    with pm.Model() as model:
        u = field(pm.HalfNormal("sd"), pm.Uniform("share", 0, 1))
        v = pm.Normal("v", 0, pm.HalfNormal("other"), shape=30)
        pm.Normal("y", u[AREA] + v[OTHER], pm.HalfNormal("noise"), observed=y)
    return model


def loglik(model, point=POINT):
    return pmi.loglik(point, model=pmi.marginalize(model)).value


@pytest.mark.parametrize("name", FIELDS)
def test_a_prior_is_normalised_and_has_an_exact_gradient(name):
    field, covariance = FIELDS[name]
    marginal = pmi.marginalize(model_of(field))
    exact = scipy.stats.multivariate_normal.logpdf(Y, cov=covariance[np.ix_(AREA, AREA)] + REST)
    assert pmi.loglik(POINT, model=marginal).value == pytest.approx(exact, abs=1e-5)
    assert_gradient(Objective(marginal, "ml"), np.array([-0.2, 0.3, -0.3, 0.1]))


def test_islands_have_flat_levels_wherever_the_scale_is_written():
    inside = model_of(lambda sd, _: pm.ICAR("u", ISLANDS, sd, 0.08))
    outside = model_of(lambda sd, _: sd * pm.ICAR("u", ISLANDS, 1, 0.1))
    # Nearly flat levels for the two islands, against which the mainland's keeps the mean small.
    levels = (ISLAND[:, None] == [1, 2]) - (ISLAND[:, None] == 0) * np.array([11, 1]) / 24
    laplacian = np.diag(ISLANDS.sum(axis=0)) - ISLANDS
    covariance = 0.64 * np.linalg.pinv(laplacian, hermitian=True) + 1e6 * levels @ levels.T + 0.0064
    exact = scipy.stats.multivariate_normal.logpdf(Y, cov=covariance[np.ix_(AREA, AREA)] + REST)
    exact += np.log(2e6 * np.pi * SIZE / 24)
    assert [loglik(inside), loglik(outside)] == pytest.approx([exact, exact], abs=1e-4)
    assert_gradient(Objective(pmi.marginalize(outside), "ml"), np.array([-0.2, 0.3, -0.3, 0.1]))


def test_correlated_slopes_on_crossed_factors_and_reml():
    root, columns = np.array([[0.9, 0], [0.4, 0.6]]), np.column_stack([np.ones(X.size), X])
    with pm.Model() as model:
        sd, beta = pm.HalfNormal("sd"), pm.Flat("beta", shape=2)
        u = pm.MvNormal("u", np.zeros(2), chol=sd * root, shape=(SIZE, 2))
        v = pm.Normal("v", 0, 0.7, shape=30)
        pm.Normal("y", ((u[AREA] + beta) * columns).sum(axis=1) + v[OTHER], 1.1, observed=Y)
    covariance = columns @ root @ root.T @ columns.T * (AREA[:, None] == AREA) + REST
    exact = scipy.stats.multivariate_normal.logpdf(Y, cov=covariance + 1e6 * columns @ columns.T)
    found = pmi.loglik({"sd": 1}, model=pmi.marginalize(model, ["beta", "u", "v"])).value
    assert found == pytest.approx(exact + np.log(2e6 * np.pi), abs=1e-4)


def test_conditional_moments_are_those_of_the_exact_posterior():
    model = model_of(lambda sd, share: pm.CAR("u", np.zeros(SIZE), MAP, share, sd**-2))
    with model:
        # This is undefined a few sds from the mean, and must not cut the posterior off there.
        pm.Deterministic("root", pm.math.sqrt(model["u"] + 1.5))
    fit = pmi.fit_map(model=model)
    sd, share, other, noise = (fit.params[name] for name in POINT)
    prior = sd**2 * np.linalg.inv(DEGREES - share * MAP)
    rest = other**2 * (OTHER[:, None] == OTHER) + noise**2 * np.eye(AREA.size)
    gain = prior[:, AREA] @ np.linalg.inv(prior[np.ix_(AREA, AREA)] + rest)
    np.testing.assert_allclose(fit.params["u"], gain @ Y, atol=1e-6)
    np.testing.assert_allclose(fit.se["u"] ** 2, np.diag(prior - gain @ prior[AREA]), atol=1e-6)
    assert "sparse Cholesky factor" in str(fit)


@pytest.mark.parametrize("name", ["ICAR", "AR"])
def test_a_field_that_is_absent_ends_on_the_boundary(name):
    # Each area's three observations add up to zero, so nothing is left for the field.
    noise = (Y.reshape(3, SIZE) - Y.reshape(3, SIZE).mean(axis=0)).ravel()
    with pm.Model():
        field = FIELDS[name][0](pm.HalfNormal("sd"), 0.5)
        pm.Normal("y", field[AREA], pm.HalfNormal("noise"), observed=noise)
        fit = pmi.fit_ml()
    assert fit.converged
    assert fit.on_boundary == ("sd",)
    assert fit.params["noise"] == pytest.approx(noise.std(), rel=0.01)
