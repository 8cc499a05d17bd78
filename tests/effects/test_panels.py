"""Effects that feed a panel's units, against states that do the same job, and against grids."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from oracles.differences import assert_gradient
from scipy import special, stats

import pymc_is as pmi
from pymc_is import components, families
from pymc_is.effects.marginal import marginal_model
from pymc_is.inference.objective import Objective

RNG = np.random.default_rng(5)
TIMES, UNITS = 7, list("abcdefgh")
SIGNAL = 1 + 0.8 * RNG.normal(size=8) + 0.4 * RNG.normal(size=(TIMES, 8))
Y = pd.DataFrame(SIGNAL + 0.3 * RNG.normal(size=SIGNAL.shape), columns=UNITS)
Y.iloc[:3, 1] = Y.iloc[:, 4] = np.nan
COUNTS = RNG.poisson(np.exp(1 + SIGNAL[:, :4]))
AT = {"mean": 0.9, "tau": 0.7, "sigma": 0.4}
NODES = np.linspace(-7, 7, 141)
LAGS = abs(np.arange(TIMES) - np.arange(TIMES)[:, None])


def centred(mean, tau):
    return pm.Normal("mu", mean, tau, dims="unit")


def not_centred(mean, tau):
    return pm.Deterministic("mu", mean + tau * pm.Normal("z", dims="unit"))


def as_state(mean, tau):
    return components.Level(0, initial=(mean, tau))


def panel(level, family=None, observed=Y, **options):
    with pm.Model(coords={"unit": UNITS[: observed.shape[1]]}) as model:
        own = level(pm.Normal("mean", 0, 2), pm.HalfNormal("tau"))
        signal = components.AR(0.5, pm.HalfNormal("sigma", 0.5)) + own
        family = family or families.Normal(0.3)
        pmi.StateSpace("y", signal=signal, family=family, observed=observed, panel=True, **options)
    return model


def over_a_normal(logs):
    """Return the log mean of what has these logs at the `NODES`, along the first axis."""
    return special.logsumexp(np.transpose(logs) + np.log(0.1) + stats.norm.logpdf(NODES), axis=-1)


@pytest.fixture(scope="module")
def exact():
    return pmi.fit_ml(model=panel(as_state))


@pytest.fixture(scope="module")
def fit():
    return pmi.fit_ml(model=panel(centred))


def test_a_mean_for_each_unit_gives_the_fit_of_a_constant_state(fit, exact):
    level = pmi.smooth(exact, draws=2).sel(state="level", time=0)
    for found in fit, pmi.fit_ml(model=panel(not_centred)):
        assert (found.loglik, found.n_obs) == (pytest.approx(exact.loglik, abs=1e-5), exact.n_obs)
        assert np.allclose(found.summary().iloc[:3, :2], exact.summary().iloc[:, :2], atol=1e-4)
        assert np.allclose(found.params["mu"], level["state_mean"], atol=1e-4)
        assert np.allclose(found.se["mu"], level["state_sd"], atol=1e-4)


def test_results_carry_the_uncertainty_of_the_effects(fit, exact):
    units = ["b", "e"]
    for result in (
        lambda x: pmi.smooth(x, units=units, random_seed=1),
        lambda x: pmi.forecast(x, 3, units=units, random_seed=1),
    ):
        found, wanted = result(fit), result(exact)
        assert np.allclose(found["signal_mean"], wanted["signal_mean"], atol=1e-3)
        assert np.allclose(found["signal_sd"], wanted["signal_sd"], atol=1e-3)
        assert np.allclose(found["signal_upper"], wanted["signal_upper"], atol=0.08)
    # A unit with no data predicts by the prior alone.
    found, wanted = (pmi.residuals(x, units="e") for x in (fit, exact))
    assert np.allclose(found["sd"], wanted["sd"], atol=1e-3)


def test_a_long_table_gives_the_fit_and_the_forecast_of_its_wide_form(fit):
    rows = Y.melt(var_name="unit", ignore_index=False).dropna().reset_index(names="time")
    rows = rows.sample(frac=1, random_state=0)
    with pm.Model(coords={"unit": UNITS}):
        mu = centred(pm.Normal("mean", 0, 2), pm.HalfNormal("tau"))
        signal = components.AR(0.5, pm.HalfNormal("sigma", 0.5))
        signal += mu[pd.Index(UNITS).get_indexer(rows["unit"])]
        columns = {"observed": rows["value"], "time": rows["time"], "unit": rows["unit"]}
        pmi.StateSpace("y", signal=signal, family=families.Normal(0.3), **columns)
        found = pmi.fit_ml()
    assert (found.loglik, found.n_obs) == (pytest.approx(fit.loglik, abs=1e-6), fit.n_obs)
    for name in *AT, "mu":
        assert found.params[name] == pytest.approx(fit.params[name], abs=1e-4)
    ahead, wanted = (pmi.forecast(x, 2, units="b", random_seed=1) for x in (found, fit))
    assert np.allclose(ahead["signal_sd"], wanted["signal_sd"], atol=1e-3)


def test_a_posterior_has_the_evidence_of_the_constant_state(fit, exact):
    options = {"random_seed": 1, "progressbar": False, "cores": 1}
    models = [pm.do(x.model, {"mean": 0.9, "sigma": 0.4}) for x in (fit, exact)]
    found, wanted = (pmi.sample_importance(50, model=x, **options) for x in models)
    error = np.hypot(*(x.attrs["log_evidence_se"] for x in (found, wanted)))
    assert found.attrs["log_evidence"] == pytest.approx(wanted.attrs["log_evidence"], abs=3 * error)
    by_unit = pmi.loglik_by_unit(found, model=models[0])
    assert list(by_unit.log_likelihood["unit"].values) == UNITS


def test_a_marginal_model_draws_new_units_and_recovers_the_old(fit):
    marginal = pmi.marginalize(fit.model)
    idata = pmi.recover([{x: fit.params[x] for x in AT}] * 25, model=marginal, random_seed=1)
    scores = (idata.posterior["mu"].values[0] - fit.params["mu"]) / fit.se["mu"]
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.2)
    assert pmi.leave_one_out(idata, model=fit.model).log_likelihood["y"].shape[-1] == fit.n_obs
    given = pm.do(marginal, {"mean": 0.0, "tau": 3.0, "sigma": 0.1})
    new = pm.draw(given["y"], 25, random_seed=1, mode="FAST_COMPILE")
    assert new.mean(axis=1).std() == pytest.approx(3, rel=0.2)


@pytest.mark.parametrize("own", ["sigma", "phi"])
def test_a_parameter_of_each_units_own_matches_a_grid(own):
    def parameters(u, tanh, exp):
        return (tanh(u + 1), 0.6) if own == "phi" else (0.5, exp(u))

    with pm.Model() as model:
        u = pm.Normal("u", pm.Normal("mean"), pm.HalfNormal("tau"), shape=3)
        signal = components.AR(*parameters(u, pm.math.tanh, pm.math.exp)) + 1
        y = Y[["a", "c", "d"]].to_numpy()
        pmi.StateSpace("y", signal=signal, family=families.Normal(0.3), observed=y, panel=True)
    logs = []
    for phi, sigma in (parameters(x, np.tanh, np.exp) for x in -0.5 + 0.4 * NODES):
        cov = sigma**2 / (1 - phi**2) * phi**LAGS + 0.09 * np.eye(TIMES)
        logs.append(stats.multivariate_normal.logpdf(y.T, np.ones(TIMES), cov))
    objective, x = Objective(marginal_model(model)), np.array([-0.5, np.log(0.4)])
    assert objective(x)[0] == pytest.approx(over_a_normal(logs).sum(), abs=1e-4)
    assert_gradient(objective, x)


def test_counts_match_a_grid_over_the_mean_and_the_state():
    states = np.linspace(-3, 3, 61)
    steps = 0.1 * stats.norm.pdf(states, 0.5 * states[:, None], 0.4)
    mass = 0.1 * stats.norm.pdf(states, 0, 0.4 / np.sqrt(0.75))
    rates = np.exp(0.9 + 0.7 * NODES[:, None, None] + states)
    for row in COUNTS:
        mass = (mass * stats.poisson.pmf(row[:, None], rates)) @ steps
    with np.errstate(divide="ignore"):
        logs = np.log(mass.sum(axis=-1))
    found = pmi.loglik(AT, model=panel(centred, families.Poisson(), COUNTS))
    assert found.value == pytest.approx(over_a_normal(logs).sum(), abs=1e-4)


def test_the_simulation_error_of_the_panel_reaches_the_fit():
    options = {"method": "nais", "draws": 20, "random_seed": 1}
    model = panel(centred, families.Poisson(), COUNTS, **options)
    found, wanted = (
        pmi.fit_ml(model=x) for x in (model, panel(centred, families.Poisson(), COUNTS))
    )
    assert 1e-4 < abs(found.loglik - wanted.loglik) < 4 * found.loglik_se < 0.4
    for name in AT:
        assert abs(found.params[name] - wanted.params[name]) < 4 * found.simulation_se[name] < 0.1


def test_the_paths_of_a_diffusion_have_their_own_means():
    y = SIGNAL[:, :5]
    with pm.Model():
        mu = pm.Normal("mu", pm.Normal("mean"), pm.HalfNormal("tau"), shape=5)
        sigma = pm.HalfNormal("sigma")
        pmi.Diffusion(
            "y", drift=lambda x, t: mu - x, diffusion=lambda x, t: sigma, dt=1, observed=y
        )
        found = pmi.fit_ml()
    mean, tau, sigma = (found.params[name] for name in AT)
    means, sd = mean + tau * NODES[:, None], sigma * np.sqrt((1 - np.exp(-2)) / 2)
    logs = stats.norm.logpdf(y[1:, None], means + (y[:-1, None] - means) / np.e, sd).sum(axis=0)
    assert found.loglik == pytest.approx(over_a_normal(logs).sum(), abs=1e-4)
    ahead = pmi.forecast(found, 1, random_seed=1)
    wanted = np.hypot(sd, (1 - 1 / np.e) * found.se["mu"])
    assert np.allclose(ahead["sd"], wanted, rtol=0.05)


@pytest.mark.parametrize(
    ("is_panel", "cause"), [(True, "but 7 of them meet"), (False, "not a panel's")]
)
def test_effects_that_tie_a_term_together_are_refused(is_panel, cause):
    with pm.Model():
        signal = components.AR(0.5, 0.4) + pm.Normal("u", 0, pm.HalfNormal("tau"), shape=TIMES)
        y = SIGNAL if is_panel else SIGNAL[:, 0]
        pmi.StateSpace("y", signal=signal, family=families.Normal(0.3), observed=y, panel=is_panel)
        with pytest.raises(ValueError, match=rf"\['u'\] cannot be integrated out: 'y'.*{cause}"):
            pmi.fit_ml()


def test_a_backtest_finds_the_effects_again_at_every_origin(fit, exact):
    found, right = (pmi.backtest(x, start=-2, refit=1, progressbar=False) for x in (fit, exact))
    assert np.allclose(found["mean"], right["mean"], atol=0.02)
    assert np.allclose(found["sd"], right["sd"], rtol=0.02)
    for refit in None, 2:
        with pytest.raises(ValueError, match="pass refit=1"):
            pmi.backtest(fit, refit=refit)
