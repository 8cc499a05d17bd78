"""A model written with pymc.dims gives what the same model gives when it is written without."""

import pickle

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
import xarray as xr
from oracles import small_models

import pymc_is as pmi
from pymc_is.core.ordinary import ordinary
from pymc_is.effects.marginal import effects_term, marginal_model
from pymc_is.inference.objective import Objective

RNG = np.random.default_rng(0)
COORDS = {"group": list("abcdefgh"), "row": range(64), "term": ["one", "x"]}
GROUP, X = np.arange(64) % 8, np.c_[np.ones(64), RNG.normal(size=64)]
Y = X @ [1, 0.5] + (RNG.normal(size=(8, 2))[GROUP] * X).sum(axis=1) + 0.7 * RNG.normal(size=64)
COUNTS = RNG.poisson(np.exp(1 + np.sin(np.arange(64) / 4))).astype(float)
QUIET = {"random_seed": 1, "progressbar": False}


def named(values, *dims):
    return pmd.as_xtensor(values, dims=dims)


def assert_same_fit(fit, other):
    assert fit.marginalized == other.marginalized
    assert fit.estimators == other.estimators
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-5)
    for name in other.params:
        np.testing.assert_allclose(fit.params[name], other.params[name], atol=2e-3)
        np.testing.assert_allclose(fit.se[name], other.se[name], atol=2e-3)


def mixed(form, y=Y):
    """Return a model with random effects, with named dimensions and without."""
    with pm.Model(coords=COORDS) as ours:
        beta, group = pmd.Normal("beta", 0, 5, dims="term"), pmd.Data("g", GROUP, dims="row")
        x, sd = named(X, "row", "term"), pmd.HalfNormal("sd", dims="term")
        if form == "standard":
            u = pmd.Deterministic("u", pmd.Normal("z", dims=("group", "term")) * sd)
        elif form == "zero sum":
            u = pmd.ZeroSumNormal("u", core_dims="group") * sd.sum()
        else:
            # The draws have the groups first, so this is their transpose.
            u = pmd.Normal("u", 0, sd, dims=("term", "group"))
        own = u.isel(group=group)
        own = (own * x).sum("term") if form == "zero sum" else own.dot(x, dim="term")
        mean = pmd.Deterministic("mean", x.dot(beta) + own)
        law = pmd.Normal.dist(mean, pmd.Uniform("noise", 0, 4))
        if form == "censored":
            pmd.Censored("y", law, lower=0, observed=named(np.maximum(y, 0), "row"))
        else:
            pmd.Normal("y", mean, ours["noise"], observed=pmd.Data("data", y, dims="row"))
    with pm.Model(coords=COORDS) as plain:
        beta, sd = pm.Normal("beta", 0, 5, dims="term"), pm.HalfNormal("sd", dims="term")
        if form == "standard":
            u = pm.Deterministic("u", pm.Normal("z", dims=("group", "term")) * sd)
        elif form == "zero sum":
            u = pm.ZeroSumNormal("u", dims="group")[:, None] * sd.sum()
        else:
            u = pm.Normal("u", 0, sd[:, None], dims=("term", "group")).T
        mean = pm.Deterministic("mean", X @ beta + (u[GROUP] * X).sum(axis=1))
        noise = pm.Uniform("noise", 0, 4)
        if form == "censored":
            pm.Censored("y", pm.Normal.dist(mean, noise), 0, None, observed=np.maximum(y, 0))
        else:
            pm.Normal("y", mean, noise, observed=y)
    return ours, plain


@pytest.mark.parametrize("form", ["centred", "standard", "censored", "zero sum"])
def test_random_effects_are_found_and_integrated_out(form):
    if form == "censored" and not hasattr(pmd, "Censored"):
        pytest.skip("this PyMC has no pymc.dims.Censored")
    ours, plain = mixed(form)
    methods = [effects_term(marginal_model(ordinary(x))).method for x in (ours, plain)]
    assert methods[0] == methods[1]
    point = {"beta": [1, 0.4], "sd": [0.9, 0.6], "noise": 0.8}
    assert pmi.loglik(point, model=ours).value == pytest.approx(
        pmi.loglik(point, model=plain).value
    )


def test_fits_and_posteriors_follow_the_data_and_can_be_saved(tmp_path):
    ours, plain = mixed("centred", Y[::-1])[0], mixed("centred")[1]
    pmi.loglik({"beta": 1, "sd": 1, "noise": 1}, model=ours)
    pm.set_data({"data": Y}, model=ours)
    assert_same_fit(fit := pmi.fit_ml(model=ours), pmi.fit_ml(model=plain))
    assert list(fit.cov.index) == ["beta[one]", "beta[x]", "sd[one]", "sd[x]", "noise"]
    fit.save(tmp_path / "fit.npz")
    for back in pmi.load_fit(tmp_path / "fit.npz", model=ours), pickle.loads(pickle.dumps(fit)):
        assert repr(back) == repr(fit)
        assert pmi.diagnose(back).ok
    found, other = (pmi.sample_importance(200, model=x, **QUIET).posterior for x in (ours, plain))
    xr.testing.assert_allclose(found["u"].mean("draw"), other["u"].mean("draw"), atol=0.01)


def test_transforms_give_the_mode_and_the_density_that_pymc_does():
    with pm.Model(coords=COORDS) as model:
        share = pmd.Dirichlet("share", named([2.0, 5.0], "term"), core_dims="term")
        level = pmd.ZeroSumNormal("level", core_dims="group")
        floor = pmd.TruncatedNormal("floor", 1, 1, lower=0.5)
        wide = pmd.Uniform("wide", 0, named([3.0, 4.0], "term"))
        mean = (named(X, "row", "term") * share).sum("term") + level.isel(group=named(GROUP, "row"))
        pmd.Normal("y", mean * pmd.Beta("p", 2, 2), floor, observed=named(Y, "row"))
        pmd.Potential("pull", -((wide - 1) ** 2))
        fit = pmi.fit_map(marginalize=[])
    objective = Objective(ordinary(model), "posterior")
    x, (names, split) = fit._laplace.centre, (model.value_vars, objective.parameters.split)
    logp = model.compile_logp(mode="FAST_COMPILE")
    for at in x, x + 0.3:
        point = {var.name: value for var, value in zip(names, split(at), strict=True)}
        assert objective(at)[0] == pytest.approx(logp(point))
    assert fit.converged
    np.testing.assert_allclose(fit.params["wide"], 1, atol=0.01)


@pytest.mark.skipif(not hasattr(pmd, "CustomDist"), reason="PyMC 5 has none")
def test_a_distribution_with_its_own_logp():
    with pm.Model(coords=COORDS):
        mu = pmd.Flat("mu")
        pmd.CustomDist("y", mu, logp=lambda y, mu: -((y - mu) ** 2) / 2, observed=named(Y, "row"))
        fit = pmi.fit_ml()
    assert (fit.params["mu"], fit.se["mu"]) == pytest.approx((Y.mean(), 1 / 8), abs=1e-3)


def counts(of, function):
    with pm.Model(coords=COORDS) as model:
        x, y = of.Data("x", X[:, 1], dims="row"), of.Data("counts", COUNTS, dims="row")
        state = pmi.components.AR(of.Uniform("phi", -1, 1), of.HalfNormal("sigma"))
        offset = of.Deterministic("offset", of.Normal("mu") + of.Normal("slope") * x)
        exposure = pm.math.exp(x.values if of is pmd else x) ** 0.1
        family = pmi.families.Poisson(exposure)
        if function:
            family = lambda signal: pm.Poisson.dist(exposure * pm.math.exp(signal))  # noqa: E731
        pmi.StateSpace("y", signal=offset + state, family=family, observed=y)
    return model


@pytest.mark.parametrize("function", [False, True])
def test_a_state_space_term_takes_named_arguments(function):
    ours, plain = counts(pmd, function), counts(pm, function)
    assert_same_fit(fit := pmi.fit_ml(model=ours), other := pmi.fit_ml(model=plain))
    ahead = (pmi.forecast(x, 2, future={"x": [1, 2]}, draws=9)["mean"] for x in (fit, other))
    xr.testing.assert_allclose(*ahead, rtol=1e-3)
    # PyMC's own samplers read the user's model.
    point = ours.initial_point()
    for model in ours, plain:
        pm.set_data({"counts": COUNTS[::-1], "x": 2 * X[:, 1]}, model=model)
    found, expected = (x.compile_logp(mode="FAST_COMPILE")(point) for x in (ours, plain))
    assert found == pytest.approx(expected)


def test_a_dimension_in_the_wrong_place_is_refused():
    with pm.Model(coords={"time": range(4), "series": range(4)}):
        y = pmd.Data("y_data", COUNTS[:16].reshape(4, 4), dims=("time", "series"))
        signal = pmi.components.AR(0.5, 1) + pmd.Normal("mu", dims=("series", "time"))
        with pytest.raises(ValueError, match="in that order"):
            pmi.StateSpace("y", signal=signal, family=pmi.families.Poisson(), observed=y)


@pytest.mark.parametrize("dims", [("t", "u"), ("t",), ("u",)], ids=str)
def test_names_tell_the_axes_of_a_square_panel(dims):
    y, x = COUNTS.reshape(8, 8), X[:, 1].reshape(8, 8)
    x = x if len(dims) == 2 else x[0]

    def loglik(offset, observed):
        with pm.Model(coords={"t": range(8), "u": range(8)}):
            signal, family = pmi.components.AR(0.5, 0.3) + offset(), pmi.families.Poisson()
            pmi.StateSpace("y", signal=signal, family=family, observed=observed(), panel=True)
            return pmi.loglik({}).value

    ours = loglik(lambda: pmd.Data("x", x, dims=dims), lambda: pmd.Data("Y", y, dims=("t", "u")))
    table = np.broadcast_to(x[:, None] if dims == ("t",) else x, y.shape)
    assert ours == pytest.approx(loglik(lambda: table, lambda: y))


def test_a_panel_with_random_effects():
    def build(of):
        with pm.Model(coords={"time": range(16), "group": list("abcd")}) as model:
            y = of.Data("data", COUNTS.reshape(4, 16).T, dims=("time", "group"))
            mu = of.Normal("mu", of.Normal("mean"), of.HalfNormal("tau"), dims="group")
            signal, family = pmi.components.AR(0.5, 0.3) + mu, pmi.families.Poisson()
            pmi.StateSpace("y", signal=signal, family=family, observed=y, panel=True)
        return pmi.loglik({"mean": 1, "tau": 0.5}, model=model).value

    assert build(pmd) == pytest.approx(build(pm))


def test_a_diffusion_and_a_population_take_named_arguments():
    def build(of):
        with pm.Model(coords=COORDS) as model:
            k, s = of.HalfNormal("k"), of.HalfNormal("s")
            y = of.Data("data", Y, dims="row")
            pmi.Diffusion(
                "y", drift=lambda x, t: -k * x, diffusion=lambda x, t: s, dt=1, observed=y
            )
            pmi.Reweighted("units", of.Normal.dist(k, s), bank)
        return pmi.loglik({"k": 0.5, "s": 1.2}, model=model).value

    bank = small_models.bank()
    assert build(pmd) == pytest.approx(build(pm))
