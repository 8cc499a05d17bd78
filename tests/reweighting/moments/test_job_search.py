"""A job-search model, whose wage offers are common to all, against its exact moments."""

import numpy as np
import pymc as pm
import pytest
from oracles.job_search import JobSearch, outcomes

import pymc_is as pmi
from pymc_is.inference.objective import Objective

DATA = JobSearch()


@pytest.fixture(scope="module")
def fitted(solve):
    bank = solve(outcomes, 4_096, pm.Normal.dist([-0.5, 0, 0], 1))
    with pm.Model():
        a, c, sd = pm.Normal("a", 0, 1), pm.Normal("c", 0, 1), pm.HalfNormal("sd", 0.5)
        population = [pm.Normal.dist((a + c * DATA.x)[:, None], sd), pm.Normal.dist(0, 1, shape=2)]
        common = {"m": pm.Normal("m", 0, 1), "s": pm.HalfNormal("s", 0.5)}
        options = {"observed": DATA.y, "instruments": DATA.instruments, "common": common}
        pmi.Moments("y", population, bank, **options)
        return pmi.refine(solves=500_000, progressbar=False), *DATA.estimate()


def test_a_fit_from_the_priors_centres(fitted):
    fit, best, cov = fitted
    table, se = fit.summary(), np.sqrt(np.diag(cov))
    assert fit.converged and (abs(table["estimate"] - best) < 0.3 * se).all(), table
    np.testing.assert_allclose(table["se"], se, rtol=0.2)


def test_units_that_are_alike_share_a_gradient_rightly(fitted):
    fit, best, _ = fitted
    objective, x = Objective(fit.model), np.where([0, 0, 1, 0, 1], np.log(abs(best)), best) + 0.01
    changes = [objective(x + step)[0] - objective(x - step)[0] for step in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(objective(x)[1], np.array(changes) / 2e-6, rtol=1e-4)
