"""The emulator as a term: its density, its gradient, its posterior and its warnings."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_is as pmi
from pymc_is.kriging.term import EmulatedTerm
from pymc_is.native.graphs.evaluation import Graph

OUTSIDE = "emulator used outside its design"


def wide_model(emulator):
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 5), pm.Normal("b", 0, 5)
        pmi.Emulated("y", emulator=emulator, params={"b": b, "a": a})
    return model


@pytest.fixture(scope="module")
def model(ou):
    return wide_model(ou.fit.emulator)


@pytest.fixture(scope="module")
def banana(search):
    """A fit that knows a curved ridge only near its top, in a box that has failures."""
    rng = np.random.default_rng(0)

    def exact(theta):
        return -8 * np.log(theta[0]) ** 2 - 30 * (theta[1] - 0.3 * theta[0] ** 2) ** 2

    def noisy(theta):
        return exact(theta) + 0.1 * rng.normal() if theta[1] > -0.6 else -np.inf

    return exact, search(noisy, {"a": (0.01, 20), "b": (-5, 20)}, max_evals=70)


def test_the_posterior_matches_quadrature_of_the_exact_likelihood(ou, model):
    steps = np.stack(np.meshgrid(*[np.linspace(-6, 6, 21)] * 2), axis=-1).reshape(-1, 2)
    grid = ou.best + steps @ np.linalg.cholesky(ou.fit.cov).T
    weights = np.exp(ou.exact(grid) - ou.exact(ou.best) - (grid**2).sum(1) / 50)
    mean = np.average(grid, axis=0, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weights))
    options = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    idata = pm.sample(2_500, tune=400, model=model, random_seed=1, **options)
    draws = np.column_stack([idata.posterior[name].values.ravel() for name in "ab"])
    assert_allclose((draws.mean(0) - mean) / sd, 0, atol=0.1)
    assert_allclose(draws.std(0), sd, rtol=0.1)
    assert not idata.sample_stats["diverging"].any()
    assert pmi.diagnose(idata, model=model).ok and pmi.diagnose(ou.fit).ok


def test_a_fit_through_the_term_gives_back_the_emulators_estimate_and_errors(ou, model):
    fit, expected = pmi.fit_ml(model=model).summary(), ou.fit.summary()
    assert_allclose(fit[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-3)
    assert_allclose(fit["simulation_se"], expected["simulation_se"], rtol=0.4)
    value = pmi.loglik(ou.fit.params, model=model)
    assert_allclose([value.value, value.se], ou.fit.emulator.predict(ou.fit.params))
    assert value.value == pytest.approx(ou.fit.loglik) and value.se <= ou.fit.loglik_se + 1e-9


def test_the_gradient_matches_differences_inside_and_out(banana, slope):
    emulator = banana[1].emulator
    model = wide_model(emulator)
    graph = Graph(model.value_vars, [model.logp(), model.dlogp()])
    term = EmulatedTerm("y", emulator)
    for point in np.array([[1.1, 0.4], [0.4, 0.0], [4.0, 3.0], [1.0, -2.0], [-1.0, 25.0]]):
        numeric = slope(lambda x: graph(*x)[0], point, 1e-6)
        assert_allclose(graph(*point)[1], numeric, rtol=1e-4, atol=1e-4)
    assert term.at(np.array([1.1, 0.4])) == pytest.approx(emulator.predict([1.1, 0.4]).mean)
    assert term.at(np.array([np.nan, 0.0])) == term.at(np.array([0.0, np.inf])) == -np.inf


def test_no_mass_is_invented(banana):
    exact, fit = banana
    term, rng = EmulatedTerm("y", fit.emulator), np.random.default_rng(0)
    points = np.vstack([rng.normal(size=(1_500, 2)) * scale for scale in (2, 10, 1e4)])
    seen = (points[:, 0] > 0.01) & (points[:, 1] > -0.6)
    empty = [point for point, ok in zip(points, seen, strict=True) if not ok or exact(point) < -40]
    assert max(map(term.at, empty)) < fit.loglik - 8


def test_a_posterior_against_the_box_stays_in_it_and_is_warned_of(bowl, search):
    fit = search(bowl(), {"a": (-5, 1.1), "b": (-5, 5)}, max_evals=30)
    with pytest.warns(pmi.SimulationWarning, match=f"{OUTSIDE}.*bounds of a"):
        term = wide_model(fit.emulator)["y"].owner.op.term
    a = np.linspace(0, 2, 801)
    density = np.exp([term.at(np.array([x, -0.5])) for x in a])
    assert density[a > 1.1].sum() < 1e-4 * density.sum()


def test_a_prior_that_leads_away_from_the_design_is_named(ou):
    with pm.Model():
        params = {"a": pm.Normal("a", 5, 0.01), "b": pm.Flat("b")}
        with pytest.warns(pmi.SimulationWarning, match=f"{OUTSIDE}.*unsure"):
            pmi.Emulated("y", ou.fit.emulator, params)
        with pytest.warns(pmi.SimulationWarning) as caught:
            fit = pmi.fit_map()
        posterior = pmi.diagnose(fit.to_idata(draws=200, random_seed=1))
    assert any(OUTSIDE in str(warning.message) for warning in caught)
    assert posterior.problems[0].name == OUTSIDE


def test_two_terms_keep_their_own_emulators_and_follow_data(ou, banana):
    with pm.Model():
        a, b = pm.Normal("a", 2, 5), pm.Data("b", ou.best[1])
        pmi.Emulated("first", ou.fit.emulator, {"a": a, "b": b})
        pmi.Emulated("second", banana[1].emulator, {"a": a / 2, "b": [0.3]})
        for value in ou.best[1] + np.array([0.0, 0.2]):
            pm.set_data({"b": value})
            first, second = (
                ou.fit.emulator.predict([2, value]),
                banana[1].emulator.predict([1, 0.3]),
            )
            assert pmi.loglik({"a": 2}).value == pytest.approx(first.mean + second.mean)


@pytest.mark.parametrize(
    ("params", "error", "message"),
    [
        ([1, 2], TypeError, "must be a dict"),
        ({"a": 1}, ValueError, "just the keys"),
        ({"a": 1, "b": [1, 2]}, ValueError, r"params\['b'\] has shape"),
    ],
)
def test_bad_params_are_refused_and_leave_the_model_alone(ou, params, error, message):
    with pm.Model() as model, pytest.raises(error, match=message):
        pmi.Emulated("y", ou.fit.emulator, params)
    assert not model.named_vars


def test_a_fit_is_not_an_emulator(ou):
    with pm.Model(), pytest.raises(TypeError, match=r"\.emulator of a fit"):
        pmi.Emulated("y", ou.fit, {"a": 1, "b": 1})
