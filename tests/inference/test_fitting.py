import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from oracles.toy_term import Toy
from scipy import stats

import pymc_is as pmi

RNG = np.random.default_rng(1)
Y = RNG.normal(1, 1.5, 200)


def regression(X, y):
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=X.shape[1])
        pm.Normal("y", X @ beta, pm.HalfNormal("sigma"), observed=y)
    return model


def test_normal_model_matches_the_closed_form():
    with pm.Model():
        mu, sigma = pm.Normal("mu", 5, 0.01), pm.HalfNormal("sigma", 0.1)
        pm.Deterministic("variance", sigma**2)
        pm.Normal("y", mu, sigma, observed=Y)
        fit = pmi.fit_ml()
        assert pmi.loglik(fit.params).value == pytest.approx(fit.loglik)
        assert pmi.loglik({"mu": 0, "sigma": -1}).value == -np.inf
    sd, n = Y.std(), Y.size
    assert fit.converged
    assert fit.params == pytest.approx({"mu": Y.mean(), "sigma": sd, "variance": sd**2}, rel=1e-4)
    se = {"mu": sd / n**0.5, "sigma": sd / (2 * n) ** 0.5, "variance": sd**2 * (2 / n) ** 0.5}
    assert fit.se == pytest.approx(se, rel=1e-4)
    assert fit.loglik == pytest.approx(stats.norm.logpdf(Y, Y.mean(), sd).sum())
    assert fit.bic == pytest.approx(2 * np.log(n) - 2 * fit.loglik)
    assert fit.loglik_se == fit.simulation_se["mu"] == 0
    assert list(fit.cov.index) == ["mu", "sigma"]
    assert "variance" in repr(fit)
    draws = fit.to_idata(random_seed=1).posterior
    assert float(draws["variance"].std()) == pytest.approx(se["variance"], rel=0.1)


def test_map_is_the_conjugate_mode():
    counts = np.array([3, 0, 2, 5])
    with pm.Model():
        pm.Poisson("y", pm.Gamma("rate", 3, 2), observed=counts)
        fit = pmi.fit_map()
    assert fit.params["rate"] == pytest.approx(12 / 6, rel=1e-4)
    assert fit.se["rate"] == pytest.approx(12**0.5 / 6, rel=1e-4)
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(counts, 2).sum(), abs=1e-3)


@pytest.mark.parametrize("noise", [1e-4, 1.0, 1e5])
def test_bad_scales_and_extreme_correlation(noise):
    rng = np.random.default_rng(2)
    year = np.linspace(1990, 2020, 120)
    X = np.column_stack([year**0, year, year**2, 1e-6 * rng.normal(size=120)])
    y = noise * (0.1 * (year - 2000) + rng.normal(size=120))
    fit, exact = pmi.fit_ml(model=regression(X, y)), sm.OLS(y, X).fit(method="qr")
    assert fit.converged
    assert (abs(fit.params["beta"] - exact.params) < 0.01 * exact.bse).all()
    np.testing.assert_allclose(fit.se["beta"], exact.bse * np.sqrt(116 / 120), rtol=0.01)


def test_sandwich_and_clusters_match_statsmodels():
    rng = np.random.default_rng(3)
    X, groups = sm.add_constant(rng.normal(size=200)), rng.integers(25, size=200)
    y = X[:, 1] * rng.normal(1, 1, 200) + rng.normal(size=25)[groups]
    model, ols = regression(X, y), sm.OLS(y, X)
    plain = pmi.fit_ml(model=model, cov="sandwich")
    np.testing.assert_allclose(plain.se["beta"], ols.fit(cov_type="HC0").bse, rtol=1e-3)
    clustered = pmi.fit_ml(model=model, clusters=[f"firm {g}" for g in groups])
    exact = ols.fit(cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False})
    np.testing.assert_allclose(clustered.se["beta"], exact.bse * np.sqrt(25 / 24), rtol=1e-3)
    with pytest.raises(ValueError, match=r"clusters has shape \(199,\)"):
        pmi.fit_ml(model=model, clusters=groups[1:])


def extra_variance(y):
    with pm.Model() as model:
        tau = pm.HalfNormal("tau")
        pm.Normal("y", pm.Flat("mu"), pm.math.sqrt(1 + tau**2), observed=y)
    return model


def test_a_boundary_is_flagged_and_a_plateau_is_left():
    fit = pmi.fit_ml(model=extra_variance(Y / 2))
    assert fit.converged
    assert fit.on_boundary == ("tau",)
    assert np.isnan(fit.se["tau"])
    assert fit.se["mu"] == pytest.approx(200**-0.5, rel=1e-3)
    fit = pmi.fit_ml(model=extra_variance(Y), initvals={"tau": 1e-9})
    assert not fit.on_boundary
    assert fit.params["tau"] == pytest.approx(np.sqrt(Y.var() - 1), rel=1e-3)


def test_the_edge_of_a_simplex_is_flagged():
    with pm.Model(coords={"kind": list("abc")}):
        pm.Multinomial("y", 100, pm.Dirichlet("p", np.ones(3), dims="kind"), observed=[30, 0, 70])
        fit = pmi.fit_ml()
    assert fit.converged
    assert fit.on_boundary == ("p[b]",)
    assert fit.se["p"][0] == pytest.approx(np.sqrt(0.21 / 100), rel=1e-2)


@pytest.mark.parametrize("phi", [-0.9999, -0.5, 0.1, 0.9])
def test_a_parameter_without_effect_at_a_boundary_is_unidentified(phi, tmp_path):
    with pm.Model():
        sigma, persistence = pm.HalfNormal("sigma"), pm.Uniform("phi", -1, 1)
        sd = pm.math.sqrt(1 + sigma**2 / (1 - persistence**2))
        pm.Normal("y", pm.Flat("mu"), sd, observed=Y / 2)
        fit = pmi.fit_ml(initvals={"phi": phi})
    assert fit.converged and (fit.on_boundary, fit.unidentified) == (("sigma",), ("phi",))
    assert np.isnan(fit.se["phi"]) and "arbitrary: phi" in str(fit)
    assert fit.se["mu"] == pytest.approx(200**-0.5, rel=1e-3)
    fit.save(tmp_path / "fit.npz")
    assert pmi.load_fit(tmp_path / "fit.npz").unidentified == ("phi",)


def test_a_boundary_does_not_excuse_a_ridge_elsewhere():
    with pm.Model():
        sd = pm.math.sqrt(1 + pm.HalfNormal("tau") ** 2)
        pm.Normal("y", pm.Flat("a") + pm.Flat("b"), sd, observed=Y / 2)
        with pytest.warns(pmi.SimulationWarning, match="not identified"):
            fit = pmi.fit_ml()
    assert not fit.converged and fit.unidentified == ("a", "b")


@pytest.mark.parametrize("unit", [0.01, 1])
def test_a_correlation_of_one_is_flagged(unit):
    # The difference of the two columns varies less than their noise alone would make it.
    y = unit * (Y[:100, None] + 0.3 * Y[100:, None] * [1, -1] - [1.3, 0.7])
    with pm.Model():
        chol = pm.LKJCholeskyCov("L", n=2, eta=1, sd_dist=pm.HalfNormal.dist(unit))[0]
        pm.MvNormal("y", np.zeros(2), chol @ chol.T + unit**2 * np.eye(2), observed=y)
        fit = pmi.fit_ml()
    assert fit.converged and fit.params["L_corr"][0, 1] == pytest.approx(1, abs=1e-4)
    assert fit.on_boundary == ("L[2]", "L_corr[0, 1]", "L_corr[1, 0]")


def test_a_vague_parameter_is_searched_for_a_higher_mode():
    with pm.Model():
        phi = pm.Uniform("phi", -1, 1)
        pm.Potential("modes", -(phi**2) + 1.5 * pm.math.exp(-(((phi + 0.85) / 0.1) ** 2)))
        fit = pmi.fit_ml()
    assert fit.converged and fit.params["phi"] == pytest.approx(-0.8443, abs=1e-3)


def test_a_parameter_without_effect_is_searched_for_a_way_off_the_boundary():
    # Only a loading over 7 or so makes the factor worth having, since the first series has none.
    y = np.column_stack([Y / 3, np.roll(Y, 1) / 1.25])
    with pm.Model():
        sigma, loading = pm.HalfNormal("sigma"), pm.Flat("loading")
        sds = pm.math.sqrt(1 + (sigma * pt.stack([1, loading / 4])) ** 2)
        pm.Normal("y", y.mean(axis=0), sds, observed=y)
        fit = pmi.fit_ml()
    assert fit.converged and fit.on_boundary == ("sigma", "loading")
    best = stats.norm.logpdf(y, y.mean(axis=0), [1, y[:, 1].std()]).sum()
    assert y[:, 1].std() > 1.1 and fit.loglik == pytest.approx(best, abs=0.01)


def test_a_saddle_at_the_start_is_left():
    with pm.Model():
        pm.Normal("y", pm.Normal("root") ** 2, 1, observed=Y)
        fit = pmi.fit_ml()
    assert fit.converged
    assert fit.params["root"] ** 2 == pytest.approx(Y.mean(), rel=1e-3)


@pytest.mark.parametrize("prior", [pm.Normal, pm.LogNormal])
@pytest.mark.parametrize("join", [lambda a, b: a + b, lambda a, b: a * b, lambda a, b: a])
def test_a_ridge_is_not_converged(prior, join):
    with pm.Model():
        mean = join(prior("a", 0.5), prior("b", 0.3))
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=Y)
        with pytest.warns(pmi.SimulationWarning, match="not identified.* b"):
            fit = pmi.fit_ml()
    assert not fit.converged
    assert np.isnan(fit.se["b"])
    assert fit.se["sigma"] == pytest.approx(Y.std() / 20, rel=1e-2)


def test_no_maximum_is_not_converged():
    with pm.Model() as unbounded:
        pm.Normal("y", 1, pm.HalfNormal("sigma"), observed=[1.0, 1.0])
    with pm.Model() as separated:
        pm.Bernoulli("y", logit_p=pm.Flat("slope") * np.array([-1, 1, 2]), observed=[0, 1, 1])
    for model, steps in [(unbounded, 200), (separated, 200), (extra_variance(100 * Y), 1)]:
        with pytest.warns(pmi.SimulationWarning, match="not (converged|identified)"):
            assert not pmi.fit_ml(model=model, max_steps=steps).converged


def test_likelihood_ratio_and_no_free_parameter():
    with pm.Model():
        pm.Normal("y", 0.9, 1.5, observed=Y)
        null = pmi.fit_ml()
    with pm.Model():
        pm.Normal("y", pm.Flat("mu"), 1.5, observed=Y)
        test = pmi.fit_ml().lr_test(null)
    z = (Y.mean() - 0.9) / 1.5 * 200**0.5
    assert null.converged
    assert test == pytest.approx((z**2, 1, 2 * stats.norm.sf(abs(z)), 0), abs=1e-6)
    assert str(test).startswith(f"likelihood ratio {z**2:.4g} ± 0 on 1 df, p = ")


def toy(draws, seed):
    with pm.Model() as model:
        Toy("y", pm.Flat("mu"), pm.HalfNormal("sigma"), Y, draws, seed)
    return model


def test_simulation_error_is_the_spread_over_seeds():
    fits = [pmi.fit_ml(model=toy(400, seed)) for seed in range(16)]
    for name in ("mu", "sigma"):
        reported = np.mean([fit.simulation_se[name] for fit in fits])
        assert 0.6 < np.std([fit.params[name] for fit in fits], ddof=1) / reported < 1.5
    assert fits[0].loglik == pytest.approx(
        stats.norm.logpdf(Y, Y.mean(), Y.std()).sum(), abs=4 * fits[0].loglik_se
    )


def test_large_simulation_error_warns_with_the_draws_needed():
    with pytest.warns(pmi.SimulationWarning, match="too few draws.*raise draws to about"):
        pmi.fit_ml(model=toy(6, 1))


def test_bad_input_is_named():
    model = extra_variance(Y)
    with pytest.raises(ValueError, match=r"initvals names \['rho'\]"):
        pmi.fit_ml(model=model, initvals={"rho": 1})
    with pytest.raises(ValueError, match="tau starts on or outside its bounds"):
        pmi.fit_ml(model=model, initvals={"tau": -1})
    with pytest.raises(ValueError, match=r"no value for \['mu'\]"):
        pmi.loglik({"tau": 1}, model=model)
    with pytest.raises(ValueError, match=r"params\['mu'\] has shape \(2,\)"):
        pmi.loglik({"tau": 1, "mu": [1, 2]}, model=model)
    with pm.Model():
        pm.Exponential("y", pm.HalfNormal("rate"), observed=[-1.0])
        with pytest.raises(ValueError, match="not finite at or near the start"):
            pmi.fit_ml()
        pm.Poisson("count", 1)
        with pytest.raises(ValueError, match="discrete"):
            pmi.fit_ml()


def test_scales_that_start_a_million_times_too_small():
    rng = np.random.default_rng(4)
    x = 1e-3 * np.repeat([0.0, 1.0], 200)
    y = rng.normal(0, np.hypot(1e6, 2e9 * x))
    with pm.Model():
        sd = pm.math.sqrt(pm.HalfNormal("base") ** 2 + (pm.HalfNormal("slope") * x) ** 2)
        pm.Normal("y", 0, sd, observed=y)
        fit = pmi.fit_ml()
    low, high = np.mean(y.reshape(2, -1) ** 2, axis=1)
    exact = {"base": low**0.5, "slope": 1e3 * (high - low) ** 0.5}
    assert fit.params == pytest.approx(exact, rel=1e-3)


def test_a_printed_estimate_resolves_its_standard_error():
    with pm.Model():
        mean = pm.Deterministic("mean", pm.Flat("c") + np.zeros(100))
        pm.Normal("y", mean, 80, observed=np.full(100, 299_852.4))
        text = repr(pmi.fit_ml())
    assert text.count("299852.4 ") == 1 and "summary() also has mean" in text


def test_a_start_on_a_rough_steep_slope_is_left():
    with pm.Model():
        x = pm.Flat("x", shape=3)
        roughness = pt.sin(1e9 * x @ [1.0, 1.3, 1.7]) * 1e-2 * (x.sum() < 40)
        factor = 1 + pytensor.gradient.disconnected_grad(roughness)
        pm.Potential("bowl", -500 * pt.sum((x - 20) ** 2) * factor)
        fit = pmi.fit_ml()
    np.testing.assert_allclose(fit.params["x"], 20, atol=1e-4)
    np.testing.assert_allclose(fit.se["x"], 1000**-0.5, rtol=1e-4)


def test_repeating_each_row_in_its_cluster_changes_no_test():
    def fits(y, **options):
        for is_free in True, False:
            with pm.Model():
                pm.Normal("y", pm.Flat("mu") if is_free else 0.9, pm.HalfFlat("s"), observed=y)
                yield pmi.fit_ml(**options)

    large, small = fits(np.repeat(Y, 5), clusters=np.repeat(np.arange(Y.size), 5))
    exact = Y.size * np.log(np.mean((Y - 0.9) ** 2) / Y.var())
    assert large.lr_test(small).statistic == pytest.approx(exact, rel=0.05)
