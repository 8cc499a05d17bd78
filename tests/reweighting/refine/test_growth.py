import numpy as np
import pymc as pm
import pytest
from oracles.fixed_coefficients import cbpp
from oracles.linear_gaussian import LinearGaussian
from oracles.mixed_logit import REFERENCE, real_panel, true_loglik
from scipy import optimize, stats

import pymc_is as pmi
from pymc_is.inference.likelihood import Likelihood
from pymc_is.inference.objective import Objective
from pymc_is.reweighting.estimators.tables import Tables

QUIET = {"random_seed": 1, "progressbar": False}


def vector(values):
    return np.hstack([values["mu"], values["sigma"]])


@pytest.fixture(scope="module", params=["Yogurt", "Cracker"])
def real(request, solve, normal_model):
    panel, reference = real_panel(request.param), REFERENCE[request.param]
    bank = solve(panel.loglik, 2_000, pm.Normal.dist(0, 2, shape=panel.gaps.shape[2]))
    fit = pmi.refine(solves=20_000, model=normal_model(bank), random_seed=2, progressbar=False)
    return panel, reference, bank, fit


@pytest.fixture(scope="module")
def best(linear):
    return optimize.minimize(lambda x: -linear.exact(x[:2], x[2:]).sum(), [0, 0, 1, 1]).x


def test_real_panels(real):
    panel, reference, bank, fit = real
    truth = true_loglik(panel, fit.params["mu"], np.maximum(fit.params["sigma"], 1e-3), 2_048)
    assert fit.converged and bank.solves <= 20_000
    assert reference["loglik"] - truth < 0.3
    assert abs(fit.loglik - truth) < min(1.5, 3 * fit.loglik_se + 0.15)
    # A standard deviation that is truly zero has no normal error to compare.
    interior = abs(np.array(reference["estimates"])) > 0.05
    np.testing.assert_allclose(
        vector(fit.se)[interior], np.array(reference["se"])[interior], rtol=0.15
    )


def test_shrinking_on_to_a_draw_never_wins(real, normal_model):
    _, _, bank, fit = real
    ratio, plain = Objective(fit.model), Objective(normal_model(bank, estimator="plain"))
    chosen = np.argsort(bank.values.sum(axis=0))[[-1, -2, -50, 5_000, 0]]
    for draw in bank.draws[chosen]:
        for sigma in (0.5, 0.1, 1e-2, 1e-4, 1e-8, 1e-100):
            x = np.r_[draw, np.full(draw.size, np.log(sigma))]
            assert ratio(x)[0] < fit.loglik - 50
    x = np.r_[bank.draws[chosen[0]], np.full(bank.draws.shape[1], np.log(1e-4))]
    assert plain(x)[0] > fit.loglik


def test_a_new_model_uses_the_grown_bank_without_solving(real, normal_model):
    _, _, bank, fit = real
    solves, x = bank.solves, np.random.default_rng(0).normal(size=(len(bank.values), 1))
    assert pmi.loglik(fit.params, model=normal_model(bank)).value == pytest.approx(fit.loglik)
    with pm.Model():
        mean = fit.params["mu"] + pm.Normal("slope") * x
        pmi.Reweighted("y", pm.Normal.dist(mean, np.maximum(fit.params["sigma"], 0.3)), bank)
        wider = pmi.fit_ml()
    assert abs(wider.params["slope"]) < 3 * wider.se["slope"]
    assert bank.solves == solves == fit.rounds["solves"].iloc[-1]


def test_the_record(linear, solve, normal_model):
    bank = solve(linear.loglik, 500)
    model = normal_model(bank, estimator="plain")
    fit = pmi.refine(solves=6_500, rounds=2, model=model, **QUIET)
    assert fit.rounds["solves"].tolist() == [500, 3_500, 6_500]
    assert fit.rounds["loglik"].iloc[-1] == fit.loglik
    log_p = stats.norm(fit.params["mu"], fit.params["sigma"]).logpdf(bank.draws).sum(axis=1)
    f = np.exp(bank.values)
    fw = f * np.exp(log_p - bank.log_proposal)
    np.testing.assert_allclose(fit.units["is_stat"], fw.var(axis=1) / f.var(axis=1))
    np.testing.assert_allclose(fit.units["effective_draws"], fw.sum(1) ** 2 / (fw**2).sum(1))


def test_the_same_seed_gives_the_same_fit_and_a_saved_bank_too(
    linear, solve, normal_model, tmp_path
):
    def loglik(u):
        return linear.loglik(u) - np.log1p(u[:, :1] ** 2)

    banks = solve(loglik, 200), solve(loglik, 200, path=tmp_path)
    fits = [pmi.refine(solves=1_500, rounds=2, model=normal_model(b), **QUIET) for b in banks]
    np.testing.assert_allclose(*(vector(fit.params) for fit in fits), rtol=1e-9)
    loaded = pmi.loglik(fits[0].params, model=normal_model(pmi.load_bank(tmp_path)))
    assert loaded.value == pytest.approx(fits[0].loglik, abs=1e-9)


def test_every_model_follows_the_bank_even_after_an_interruption(
    linear, solve, normal_model, monkeypatch
):
    bank, at = solve(linear.loglik, 16), {"mu": np.zeros(2), "sigma": np.ones(2)}
    models = [normal_model(bank, estimator=name) for name in ("plain", "ratio")]
    compiled = [Likelihood(model) for model in models]
    fit_controls, calls = Tables._fit, []

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 1:
            raise KeyboardInterrupt
        fit_controls(*arguments)

    monkeypatch.setattr(Tables, "_fit", interrupted)
    with pytest.raises(KeyboardInterrupt):
        bank.extend(pm.Normal.dist(0, 2, shape=2), 4_096, **QUIET)
    for likelihood in compiled:
        assert likelihood(at).value == pytest.approx(linear.exact(*at.values()).sum(), abs=0.2)

    monkeypatch.setattr(Tables, "_fit", lambda *arguments: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        bank.extend(pm.Normal.dist(0, 2, shape=2), 16, **QUIET)
    with pytest.raises(ValueError, match="interrupted while taking in new draws"):
        compiled[1](at)


def test_a_spent_budget_warns(linear, solve, normal_model):
    model = normal_model(solve(linear.loglik, 1_024), estimator="plain")
    with pytest.warns(pmi.SimulationWarning) as caught:
        pmi.refine(solves=1_500, tolerance=1e-3, model=model, **QUIET)
    assert any("budget spent" in str(warning.message) for warning in caught)


def test_the_papers_scheme(linear, solve, normal_model, best):
    bank = solve(linear.loglik, 4_096, pm.Normal.dist(1, 3, shape=2))
    options = {"scheme": "population", "pool": False, "inflate": 2, "rounds": 2}
    fit = pmi.refine(
        solves=3 * 4_096, model=normal_model(bank, estimator="plain"), **options, **QUIET
    )
    assert bank.sizes == (4_096,) and bank.solves == 3 * 4_096
    np.testing.assert_allclose(bank.draws.std(axis=0), np.sqrt(2) * best[2:], rtol=0.03)
    np.testing.assert_allclose(vector(fit.params), best, atol=0.02)


def test_a_last_pass_with_the_standard_simulator(solve, normal_model):
    small, seen = LinearGaussian(units=20), []

    def loglik(u):
        seen.append(len(u))
        return small.loglik(u)

    bank = solve(loglik, 512)
    fit = pmi.refine(solves=280_000, standard_draws=300, model=normal_model(bank), **QUIET)
    best = optimize.minimize(lambda x: -small.exact(x[:2], x[2:]).sum(), [0, 0, 1, 1])
    assert fit.converged and 18_000 < bank.solves == sum(seen) <= 280_000
    misses = abs(vector(fit.params) - best.x)
    assert (misses < 4 * vector(fit.simulation_se)).all() and misses.max() > 1e-3
    assert abs(fit.loglik + best.fun) < 3 * fit.loglik_se


def test_a_standard_pass_that_was_stopped_repeats_no_solve(normal_model, tmp_path):
    small, seen, stop = LinearGaussian(units=20), [], [9_000]

    def loglik(u):
        if len(seen) > stop[0]:
            raise KeyboardInterrupt
        seen.extend(map(bytes, u))
        return small.loglik(u)

    def script():
        options = {"vectorized": True, "cores": 1, "path": tmp_path, **QUIET}
        bank = pmi.presolve(loglik, pm.Normal.dist(0, 2, shape=2), 512, **options)
        model = normal_model(bank)
        return bank, pmi.refine(solves=91_000, standard_draws=100, model=model, **QUIET)

    with pytest.raises(KeyboardInterrupt):
        script()
    assert pmi.load_bank(tmp_path).solves == len(seen) > 9_000
    stop[0] = np.inf
    bank, fit = script()
    # Reopening a bank solves one draw again, to check the solver.
    assert fit.converged and bank.solves == len(set(seen)) == len(seen) - 1
    assert not list(tmp_path.glob("trial-*"))


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(
    "population", [pm.Normal.dist, lambda m, s: m + s * pm.Normal.dist(shape=2)]
)
def test_from_a_poor_proposal(population, shared, linear, solve, normal_model, best):
    bank = solve(linear.loglik, 100, pm.Normal.dist(2, 1.5, shape=2), shared=shared, units=40)
    model = normal_model(bank, population)
    fit = pmi.refine(solves=10_000 if shared else 60_000, model=model, **QUIET)
    assert len(fit.rounds) > 1
    np.testing.assert_allclose(vector(fit.params), best, atol=0.05)


def test_a_bounded_population_is_never_solved_outside_its_support(solve):
    counts = np.random.default_rng(0).negative_binomial(3, 0.4, size=60)
    bank = solve(lambda u: stats.poisson.logpmf(counts, u), 100, pm.LogNormal.dist(1, 1.5))
    with pm.Model():
        population = pm.Gamma.dist(pm.HalfNormal("shape", 3), pm.HalfNormal("rate"))
        pmi.Reweighted("y", population, bank)
        fit = pmi.refine(solves=5_000, **QUIET)

    def exact(x):
        return -stats.nbinom.logpmf(counts, x[0], x[1] / (1 + x[1])).sum()

    best = optimize.minimize(exact, [3, 1], bounds=[(0.1, None)] * 2).x
    for name, value in zip(("shape", "rate"), best, strict=True):
        assert abs(fit.params[name] - value) < 0.2 * fit.se[name]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solves": 10}, "a cap on all of the bank's solves"),
        ({"solves": 1.5}, "solves must be a whole number"),
        ({"tolerance": 0}, "tolerance must be above zero"),
        ({"inflate": "2"}, "inflate must be a number"),
        ({"scheme": "paper"}, "scheme must be one of"),
        ({"rounds": 10**6}, "past the limit"),
        ({"name": "mu"}, "is not a Reweighted or Moments term"),
        ({"standard_draws": 100}, "give solves of at least"),
    ],
)
def test_bad_arguments(options, message, linear_bank, normal_model):
    with pytest.raises((TypeError, ValueError), match=message):
        pmi.refine(**{"solves": 10_000} | options, model=normal_model(linear_bank))
    assert linear_bank.solves == 8_192


def test_a_likelihood_that_is_zero_past_an_edge(solve, normal_model):
    rng = np.random.default_rng(0)
    times = rng.normal(1, 0.3, (60, 1)) + rng.exponential(1, (60, 20))
    low, total = times.min(axis=1), times.sum(axis=1)

    def exact(x):
        tail = stats.norm.logcdf((low - x[0]) / x[1] - 20 * x[1])
        return (20 * x[0] + (20 * x[1]) ** 2 / 2 - total + tail).sum()

    for nothing in (-np.inf, -1e10):
        bank = solve(
            lambda u, z=nothing: np.where(u < low, 20 * u - total, z), 1_000, pm.Normal.dist(0, 2)
        )
        model = normal_model(bank)
        for x in [(0, 1), (1, 3), (1, 0.3)]:
            estimate = pmi.loglik({"mu": x[0], "sigma": x[1]}, model=model)
            assert abs(estimate.value - exact(x)) < 3 * estimate.se < 10
        objective = Objective(model)
        assert all(
            objective(x)[0] <= bank.values.max(axis=1).sum() for x in rng.normal(0, 8, (50, 2))
        )
        fit = pmi.refine(solves=10_000, model=model, **QUIET)
        best = optimize.minimize(lambda x: -exact(x), [1, 0.3], bounds=[(0, 2), (0.05, 1)]).x
        assert (abs(vector(fit.params) - best) < 0.15 * vector(fit.se)).all()


@pytest.mark.parametrize("tiny", [0.0, 1e-3])
def test_coordinates_that_do_not_vary(tiny, solve):
    case = cbpp()

    def loglik(u):
        return np.array([case.loglik(row[:1], row[1:]) for row in u])

    with pm.Model():
        mean, sd = pm.Normal("mean", 0, 5), pm.HalfNormal("sd")
        population = [pm.Normal.dist(mean, sd), pm.Normal.dist(pm.Normal("period", shape=3), tiny)]
        pmi.Reweighted("y", population, solve(loglik, 1_000, pm.Normal.dist(0, 2, shape=4)))
        fit = pmi.refine(solves=20_000, **QUIET)
    assert (abs(fit.summary()["estimate"] - case.estimates) < 0.15 * np.array(case.se)).all()
    np.testing.assert_allclose(fit.summary()["se"], case.se, rtol=0.1)
    assert pmi.unit_posterior(fit, draws=5)["sd"][:, 1:].max() < 0.01


def test_an_estimate_that_the_last_round_moved_has_not_converged(linear, solve, normal_model):
    bank = solve(linear.loglik, 64, pm.Normal.dist(3, 1, shape=2))
    with pytest.warns(pmi.SimulationWarning) as caught:
        fit = pmi.refine(
            solves=2_000, rounds=1, model=normal_model(bank, estimator="self-normalised"), **QUIET
        )
    assert not fit.converged and "no solves were left to confirm" in str(caught[0].message)
