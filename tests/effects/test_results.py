"""Everything that follows a fit, on models whose answers have closed forms."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, special, stats

import pymc_is as pmi

RNG = np.random.default_rng(2)
G, EACH = 12, 4
NAMES = [f"g{k}" for k in range(G)]
GROUP = np.repeat(np.arange(G), EACH)
Y = 1 + 0.9 * RNG.normal(size=G)[GROUP] + 0.7 * RNG.normal(size=GROUP.size)
MEANS = Y.reshape(G, EACH).mean(axis=1)
WITHIN = np.sum((Y - MEANS[GROUP]) ** 2) / (G * (EACH - 1))
QUIET = {"random_seed": 1, "progressbar": False}


def one_way(y=Y, labels=NAMES):
    with pm.Model(coords={"group": labels, "row": range(y.size)}) as model:
        mean, sd, noise = pm.Flat("mean"), pm.HalfNormal("sd"), pm.HalfNormal("noise")
        u = pm.Normal("u", 0, sd, dims="group")
        level = pm.Deterministic("level", mean + u, dims="group")
        pm.Deterministic("size", pt.exp(level), dims="group")
        pm.Deterministic("average", u.mean())
        pm.Normal(
            "y", level[pm.Data("index", GROUP)], noise, observed=pm.Data("data", y), dims="row"
        )
    return model


def by_group(mean, sd, noise):
    law = stats.multivariate_normal(np.full(EACH, mean), sd**2 + noise**2 * np.eye(EACH))
    return law.logpdf(Y.reshape(G, EACH))


def estimates(fit):
    return [fit.params[name] for name in ("mean", "sd", "noise")]


@pytest.fixture(scope="module")
def fit():
    return pmi.fit_ml(model=one_way())


def test_the_effects_have_their_conditional_moments_and_are_not_parameters(fit):
    mean, sd, noise = estimates(fit)
    assert (sd**2, noise**2) == pytest.approx((MEANS.var() - WITHIN / EACH, WITHIN), rel=1e-3)
    variance = 1 / (sd**-2 + EACH / noise**2)
    centre = mean + variance * EACH / noise**2 * (MEANS - mean)
    assert fit.params["u"] == pytest.approx(centre - mean, abs=1e-6)
    assert fit.se["level"] == pytest.approx(np.full(G, variance**0.5), rel=1e-5)
    assert fit.params["size"] == pytest.approx(np.exp(centre + variance / 2), rel=1e-5)
    assert list(fit.summary().index) == list(fit.cov.index) == ["mean", "sd", "noise"]
    assert (fit.n_params, fit.n_obs, "average" in fit.params) == (3, Y.size, False)
    assert "integrated out: u" in str(fit)
    assert pmi.loglik(fit.params, model=fit.model).value == pytest.approx(fit.loglik)
    assert pmi.diagnose(fit).ok


def test_naming_a_flat_coefficient_gives_reml(fit):
    ml, fit = fit, pmi.fit_ml(model=one_way(), marginalize=["u", "mean"])
    assert fit.params["sd"] ** 2 == pytest.approx(MEANS.var(ddof=1) - WITHIN / EACH, rel=1e-3)
    assert (fit.params["mean"], fit.se["mean"]) == pytest.approx((Y.mean(), stats.sem(MEANS)), 1e-3)
    with pytest.raises(ValueError, match="REML log-likelihoods compare only"):
        fit.lr_test(ml)


def test_bad_data_are_named():
    with pytest.raises(ValueError, match=r"groups \['g2'\] are impossible.*NaN in a covariate"):
        pmi.fit_ml(model=one_way(np.where(np.arange(Y.size) == 9, np.inf, Y)))
    with pm.Model():
        index, u = pm.Data("index", GROUP), pm.Normal("u", 0, pm.HalfNormal("sd"), shape=G)
        pm.Normal("y", u[index], observed=Y, shape=index.shape)
        pm.set_data({"index": [0, 1]})
        with pytest.raises(ValueError, match=r"shape \(2,\) on the present data.*have \(48,\)"):
            pmi.marginalize()


def test_an_sd_of_zero_is_a_boundary():
    y = Y - 0.9 * MEANS[GROUP]
    fit = pmi.fit_ml(model=one_way(y))
    assert fit.converged
    assert fit.on_boundary == ("sd",)
    assert fit.loglik == pytest.approx(stats.norm.logpdf(y, y.mean(), y.std()).sum(), abs=1e-4)
    assert fit.params["mean"] == pytest.approx(y.mean(), abs=1e-3)


def test_a_group_with_no_rows_keeps_its_label_and_its_prior(fit):
    y = np.where(GROUP == 3, np.nan, Y)
    with pm.Model(coords={"group": NAMES}), pytest.warns(pm.exceptions.ImputationWarning):
        u = pm.Normal("u", 0, pm.HalfNormal("sd"), dims="group")
        pm.Normal("y", pm.Flat("mean") + u[GROUP], pm.HalfNormal("noise"), observed=y)
        gappy = pmi.fit_ml()
    assert (gappy.params["u"][3], gappy.se["u"][3]) == pytest.approx((0, gappy.params["sd"]))
    assert gappy.loglik == pytest.approx(np.delete(by_group(*estimates(gappy)), 3).sum())
    drawn = gappy.to_idata(draws=400, random_seed=1).posterior["y_unobserved"]
    assert drawn.std() == pytest.approx(np.hypot(*estimates(gappy)[1:]), rel=0.2)


def test_profile_intervals_and_the_ratio_test(fit):
    for end in fit.profile_intervals().loc["sd"]:
        top = optimize.minimize_scalar(
            lambda s, end=end: -by_group(Y.mean(), end, s).sum(), (0.5, 1)
        )
        assert fit.loglik + top.fun == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=1e-2)
    with pm.Model():
        pm.Normal("y", pm.Flat("mean"), pm.HalfNormal("noise"), observed=Y)
        test = fit.lr_test(pmi.fit_ml())
    plain = stats.norm.logpdf(Y, Y.mean(), Y.std()).sum()
    assert (test.statistic, test.df) == (pytest.approx(2 * (fit.loglik - plain)), 1)


def test_clusters_are_given_by_row_or_by_group():
    sums = (MEANS - Y.mean()).reshape(-1, 2).sum(axis=1)
    exact = np.sqrt(sums.size / (sums.size - 1) * sums @ sums) / G
    for clusters in GROUP // 2, pd.Series(np.arange(G) // 2, NAMES).sample(frac=1, random_state=1):
        found = pmi.fit_ml(model=one_way(), clusters=clusters)
        assert found.se["mean"] == pytest.approx(exact, rel=1e-3)
    with pytest.raises(ValueError, match="made of whole groups"):
        pmi.fit_ml(model=one_way(), clusters=np.arange(Y.size) % 5)


def test_expect_averages_over_new_groups(fit):
    found, (mean, sd, _) = pmi.expect(fit, "size"), estimates(fit)
    exact, slope = np.exp(mean + sd**2 / 2), np.array([1, sd, 0])
    assert found["mean"].sel(group="g3") == pytest.approx(exact, rel=1e-4)
    se = exact * np.sqrt(slope @ fit.cov.to_numpy() @ slope)
    assert pmi.expect(fit, "size", average=True)["se"] == pytest.approx(se, rel=1e-3)
    with pytest.raises(ValueError, match="'sd' is not among"):
        pmi.expect(fit, "sd")


def test_expect_resolves_a_steep_function_on_new_data():
    with pm.Model() as model:
        x, u = pm.Data("x", np.zeros(4)), pm.Normal("u", 0, pm.HalfNormal("sd"), shape=2)
        p = pm.Deterministic("p", pm.math.invprobit(x + u[pm.Data("index", [0, 0, 1, 1])]))
        pm.Bernoulli("y", p, observed=[0, 1, 1, 1])
        pm.set_data({"x": [1.0, 2, 5], "index": [0, 0, 1]})
    found = pmi.expect({"sd": 4.0}, "p", model=model)["mean"]
    assert found.values == pytest.approx(special.ndtr(np.array([1, 2, 5]) / 17**0.5), abs=2e-4)


def test_a_saved_or_pickled_fit_has_its_effects_and_its_model(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    assert str(pmi.load_fit(tmp_path / "fit.npz")) == str(fit)
    for other in (
        pmi.load_fit(tmp_path / "fit.npz", model=one_way()),
        pickle.loads(pickle.dumps(fit)),
    ):
        assert other.se["u"] == pytest.approx(fit.se["u"])
        assert "u" in other.model.named_vars
        assert np.allclose(other.profile_intervals(), fit.profile_intervals())
        assert other.to_idata(draws=5).posterior["u"].sizes["group"] == G
    with pytest.raises(ValueError, match="other data"):
        pmi.load_fit(tmp_path / "fit.npz", model=one_way(Y + 1))


def test_new_data_give_a_new_fit_and_leave_the_old_one(fit):
    model = one_way()
    old, marginal = pmi.fit_ml(model=model), pmi.marginalize(model)
    pm.set_data({"data": 2 * Y}, model=model)
    assert pmi.fit_ml(model=model).params["sd"] == pytest.approx(2 * fit.params["sd"], rel=1e-3)
    assert np.allclose(old.profile_intervals(), fit.profile_intervals())
    for use in pmi.fit_ml, pmi.sample_importance, lambda model: model.point_logps():
        with pytest.raises(ValueError, match="data have changed"):
            use(model=marginal)


def test_the_marginal_logp_has_an_element_for_each_group(fit):
    marginal, idata = pmi.marginalize(fit.model), fit.to_idata(draws=3, random_seed=1)
    exact = by_group(*(idata.posterior[name].values[0, 2] for name in ("mean", "sd", "noise")))
    units = pmi.loglik_by_unit(idata, model=fit.model).log_likelihood["y"]
    assert list(units["unit"].values) == NAMES
    assert units.values[0, 2] == pytest.approx(exact)
    pm.compute_log_likelihood(idata, model=marginal, progressbar=False)
    assert idata.log_likelihood["y"].values[0, 2] == pytest.approx(exact)


def test_a_marginal_model_takes_an_intervention(fit):
    held = pm.do(pmi.marginalize(fit.model), {"sd": fit.params["sd"]})
    assert pmi.fit_ml(model=held).params["u"] == pytest.approx(fit.params["u"], abs=1e-3)
    drawn = pmi.sample_importance(200, model=held, **QUIET).posterior["level"]
    assert drawn.mean(("chain", "draw")).values == pytest.approx(fit.params["level"], abs=0.12)


def test_observed_variables_are_simulated_with_the_same_new_effects():
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.Uniform("sd", 1, 1.01), shape=G)
        pm.Normal("y", u, 0.1, observed=MEANS)
        pm.Normal("w", -u, 0.1, observed=-MEANS)
    drawn = pm.sample_prior_predictive(50, model=pmi.marginalize(model), random_seed=1)
    y, w = (drawn.prior_predictive[name].values for name in "yw")
    assert (y.std(axis=1).mean(), (y + w).std()) == pytest.approx((1, 0.02**0.5), rel=0.15)


def test_the_effects_are_plotted_in_order(fit):
    ax = pmi.plots.effects(fit)
    assert ax.lines[0].get_xdata() == pytest.approx(np.sort(fit.params["u"]))
    assert ax.get_yticklabels()[0].get_text() == NAMES[MEANS.argmin()]
    drawn = pmi.plots.effects(fit.to_idata(draws=200, random_seed=1), "level")
    assert drawn.lines[0].get_xdata() == pytest.approx(np.sort(fit.params["level"]), abs=0.15)
