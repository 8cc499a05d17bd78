"""Weights, clusters and common parameters, against the method of moments with exact means."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import pymc_is as pmi
from pymc_is.inference.objective import Objective


def exact(x, y, weights=1.0, clusters=None):
    """Solve the probit's moment conditions, and return the sandwich's standard errors too."""
    z = x * np.reshape(weights, (-1, 1))
    beta = optimize.fsolve(lambda b: z.T @ (y - stats.norm.cdf(x @ b)), np.zeros(x.shape[1]))
    g, bread = z * (y - stats.norm.cdf(x @ beta))[:, None], z.T * stats.norm.pdf(x @ beta) @ x
    if clusters is not None:
        labels = np.unique(clusters)
        g = (clusters == labels[:, None]) @ g * np.sqrt(len(labels) / (len(labels) - 1))
    return beta, np.linalg.norm(np.linalg.solve(bread, g.T), axis=1)


def test_weights_and_clusters(probit):
    rng = np.random.default_rng(0)
    options = {
        "weights": rng.lognormal(3, 0.7, 300),
        "clusters": np.argsort(np.argsort(probit.y)) // 10,
    }
    model = probit.model(instruments=probit.x, **options)
    fit, (beta, se) = pmi.fit_msm(model=model), exact(probit.x, probit.y, **options)
    assert (abs(fit.params["beta"] - beta) < 0.03 * se).all()
    np.testing.assert_allclose(fit.se["beta"], se, rtol=0.01)
    # The quasi-likelihood has the same curvature, but for the correction for 30 clusters.
    np.testing.assert_allclose(pmi.fit_ml(model=model).se["beta"], se * np.sqrt(29 / 30), rtol=0.01)
    objective, step = Objective(model), 1e-6 * rng.normal(size=3)
    change = (objective(beta + 0.1 + step)[0] - objective(beta + 0.1 - step)[0]) / 2
    assert objective(beta + 0.1)[1] @ step == pytest.approx(change, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": np.arange(300) % 4}, "4 labels for 5 moments"),
        ({"clusters": [None, *range(299)]}, "clusters has no label for unit 0"),
        ({"weights": -np.ones(300)}, "weights has a negative entry"),
    ],
)
def test_bad_designs(options, message, probit):
    with pytest.raises(ValueError, match=message):
        probit.model(**options)


@pytest.mark.parametrize("how", [pmi.fit_msm, lambda: pmi.refine(solves=60_000, progressbar=False)])
def test_outcomes_that_jump_in_a_common_parameter(how, probit, solve):
    x = probit.x + np.array([0, 10, 0])
    bank = solve(lambda u, b=(0.0, 0.0): u + x[:, 1:] @ b > 0, 1_024, pm.Normal.dist(0, 2))
    with pm.Model() as model:
        population, common = (
            pm.Normal.dist(pm.Normal("a", 0, 20), 1),
            {"b": pm.Normal("b", shape=2)},
        )
        pmi.Moments("y", population, bank, observed=probit.y, instruments=x, common=common)
        fit = how()
        assert pmi.loglik(fit.params | {"b": fit.params["b"] * [1, 0]}).value < -5
    (beta, se), table = exact(x, probit.y), fit.summary()
    assert fit.converged and (abs(table["estimate"] - beta) < 0.15 * se).all()
    np.testing.assert_allclose(table["se"], se, rtol=0.1)
    objective, at = Objective(model), beta + 0.3 * se
    change = (objective(at + 1e-6 * se)[0] - objective(at - 1e-6 * se)[0]) / 2e-6
    assert objective(at)[1] @ se == pytest.approx(change, rel=1e-4)
    share = pmi.expect(fit, lambda u, b: u[:, 0] + 10 * b[0] > 0)
    assert share["mean"] == pytest.approx(stats.norm.cdf(beta[0] + 10 * beta[1]), abs=0.01)
