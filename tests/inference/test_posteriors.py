from contextlib import nullcontext
from types import SimpleNamespace

import arviz as az
import numpy as np
import pymc as pm
import pytest
from oracles.toy_term import Toy, ToyTerm
from scipy import special, stats

import pymc_is as pmi
from pymc_is.core.errors import warn
from pymc_is.core.idata import make_idata, posterior_groups
from pymc_is.core.term import Estimate, Problem
from pymc_is.direct import weights
from pymc_is.direct.importance import weight_problems
from pymc_is.inference import importance
from pymc_is.inference.funnel import Funnel
from pymc_is.inference.likelihood import Likelihood
from pymc_is.inference.objective import Objective
from pymc_is.inference.pilots import log_weights_of, piloted, redrawn
from pymc_is.inference.proposal import Proposal
from pymc_is.inference.simulation import refuse_biased
from pymc_is.inference.warp import Warp

Y = np.random.default_rng(1).normal(1, 1.5, 12)
MU, SIGMA = np.meshgrid(np.linspace(-4, 5, 451), np.arange(0.005, 6, 0.01))
LOG_PRIOR = stats.norm.logpdf(MU, 0, 2) + stats.halfnorm.logpdf(SIGMA)
LOG_GRID = LOG_PRIOR + stats.norm.logpdf(Y[:, None, None], MU, np.hypot(1, SIGMA)).sum(axis=0)
MEAN, SD, _ = weights.moments(LOG_GRID.ravel(), np.column_stack([MU.ravel(), SIGMA.ravel()]))


def toy(draws, seed=1):
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu", 0, 2), pm.HalfNormal("sigma")
        pm.Deterministic("variance", sigma**2)
        Toy("y", mu, sigma, Y, draws, seed)
    return model


@pytest.fixture(scope="module")
def sampled():
    model = toy(12)
    return model, pmi.sample_importance(6_000, model=model, random_seed=1, progressbar=False)


def test_a_noisy_likelihood_gives_the_exact_posterior_and_evidence(sampled):
    model, idata = sampled
    evidence = special.logsumexp(LOG_GRID) + np.log(0.02 * 0.01)
    assert abs(idata.attrs["log_evidence"] - evidence) < 3 * idata.attrs["log_evidence_se"] < 0.1
    report = pmi.diagnose(idata, model=model)
    assert report.ok
    assert np.all(abs(report.parameters["mean"] - MEAN) < 3 * report.parameters["nse"])
    np.testing.assert_allclose(az.summary(idata, round_to=4)["sd"][["mu", "sigma"]], SD, rtol=0.06)
    np.testing.assert_allclose(idata.posterior["variance"], idata.posterior["sigma"] ** 2)


def test_arviz_sees_the_repeats(sampled):
    idata = sampled[1]
    assert 0.5 < float(az.ess(idata)["mu"]) / idata.attrs["effective_size"] < 1.25


def test_cores_do_not_change_the_result():
    options = {"model": toy(50), "random_seed": 3, "progressbar": False}
    one, two = (pmi.sample_importance(200, cores=cores, **options) for cores in (1, 2))
    np.testing.assert_array_equal(one.importance["log_weight"], two.importance["log_weight"])


def test_thirty_parameters():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 30)) + rng.normal(size=(60, 1))
    y = X @ rng.normal(size=30) + rng.normal(size=60)
    with pm.Model(coords={"k": [f"x{k}" for k in range(30)]}):
        pm.Normal("y", X @ pm.Normal("beta", dims="k"), 1, observed=y)
        idata = pmi.sample_importance(1_000, random_seed=1, progressbar=False)
    exact = stats.multivariate_normal(cov=X @ X.T + np.eye(60)).logpdf(y)
    assert abs(idata.attrs["log_evidence"] - exact) < 3 * idata.attrs["log_evidence_se"] < 0.15
    assert idata.posterior["beta"].coords["k"][3] == "x3"


def test_twenty_skewed_parameters_need_fewer_pilots_than_draws(monkeypatch):
    shapes, counts, own = np.tile([1.0, 3.0], 10), [], importance.map_seeded

    def counted(function, points, *arguments, **options):
        counts.append(len(points))
        return own(function, points, *arguments, **options)

    monkeypatch.setattr(importance, "map_seeded", counted)
    with pm.Model():
        pm.Poisson("y", pm.Exponential("rate", 1, shape=20), observed=shapes - 1)
        attrs = pmi.sample_importance(cores=1, random_seed=1, progressbar=False).attrs
    assert sum(counts[:-1]) < 2_000 and attrs["effective_size"] > 600
    exact = -np.log(2) * shapes.sum()
    assert abs(attrs["log_evidence"] - exact) < 3 * attrs["log_evidence_se"] < 0.12


@pytest.mark.parametrize(
    ("kind", "shape"), [(Warp, [1.0, -0.5, 0.0]), (Funnel, [[0, 0, 0], [1.0, 0, 0], [-0.5, 2, 0]])]
)
def test_a_warp_has_the_jacobian_and_slopes_that_it_claims(kind, shape):
    rng = np.random.default_rng(0)
    warp = kind(rng.normal(size=3), rng.normal(size=(3, 3)), np.array(shape))
    point = rng.normal(size=(1, 3))
    warped, log_jacobian = warp.forward(point)
    np.testing.assert_allclose(warp.backward(warped), point)
    up, down = (warp.backward(warped + step * np.eye(3)) for step in (1e-5, -1e-5))
    assert -np.linalg.slogdet((up - down) / 2e-5)[1] == pytest.approx(log_jacobian[0])
    above, below = (-(x**2).sum(axis=1) / 2 - warp.forward(x)[1] for x in (up, down))
    np.testing.assert_allclose(warp.slopes(point, -point)[0], (above - below) / 2e-5, rtol=1e-6)


def test_a_funnels_mouth_is_in_the_standard_deviation():
    """x's variance is 1 + exp(2 z - 2), and half of its second part comes from 2% of the mass."""
    rng, errors = np.random.default_rng(0), []

    def weigh(proposal, count, sloped=False):
        z, x = (points := proposal.draw(count, rng)).T
        spread = np.hypot(1, np.exp(np.minimum(z, 50) - 1))
        return points, stats.norm.logpdf(z) + stats.norm.logpdf(x, 0, spread), None

    for _ in range(20):
        proposal = piloted(weigh, np.eye(2), 1_000, lambda: np.inf, rng)
        batch = weigh(proposal, 1_000)
        chosen = weights.balanced_resample(log_weights_of(proposal, batch), batch[0], 1_000, rng)
        errors.append(batch[0][chosen, 1].std() / np.sqrt(2) - 1)
    assert np.mean(np.square(errors)) ** 0.5 < 0.06


@pytest.mark.parametrize("unbiased", [False, True], ids=["a bank", "a quadrature"])
def test_a_false_peak_far_out_is_no_part_of_the_posterior(monkeypatch, unbiased):
    own, met = ToyTerm.estimate, set()

    def like_a_bank(term, value, theta, rng=None):
        if abs(theta[0] - Y.mean()) < 6:
            return own(term, value, theta)
        met.add(theta[0])
        return Estimate(100.0, 200.0)

    monkeypatch.setattr(ToyTerm, "estimate", like_a_bank)
    monkeypatch.setattr(ToyTerm, "unbiased", unbiased)
    with pm.Model():
        Toy("y", pm.Normal("mu", 0, 10), 1.0, Y, 1_000)
        attrs = pmi.sample_importance(1_000, cores=1, random_seed=1, progressbar=False).attrs
    exact = stats.multivariate_normal(cov=100 + 2 * np.eye(12)).logpdf(Y)
    assert met and abs(attrs["log_evidence"] - exact) < 3 * attrs["log_evidence_se"] < 0.4


def test_a_funnel_is_refused_and_its_other_form_is_right():
    y, sd = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18.0]])
    options = {"random_seed": 1, "progressbar": False, "marginalize": []}
    with pm.Model():
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
        pm.Normal("y", theta, sd, observed=y)
        with pytest.raises(ValueError, match=r"funnel.*pm\.sample"):
            pmi.sample_importance(**options)
    with pm.Model():
        theta = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=8)
        pm.Normal("y", theta, sd, observed=y)
        attrs = pmi.sample_importance(**options).attrs
    tau = np.linspace(0, 80, 500)
    density = [stats.multivariate_normal.pdf(y, cov=25 + np.diag(sd**2 + t**2)) for t in tau]
    evidence = np.log(np.trapezoid(density * stats.halfcauchy.pdf(tau, scale=5), tau))
    assert abs(attrs["log_evidence"] - evidence) < 3 * attrs["log_evidence_se"] < 0.15


def test_one_lucky_draw_is_not_a_posterior():
    with pm.Model():
        Toy("y", pm.Normal("mu"), 5.0, np.tile(Y, 20), 1)
        with pytest.raises(ValueError, match=r"draws count as.*pm\.sample"):
            pmi.sample_importance(100, random_seed=1, progressbar=False)


def fixed_number_posterior(model):
    """What a perfect sampler would draw from the model's own fixed random numbers."""
    rng, likelihood = np.random.default_rng(0), Likelihood(model)
    mu, sigma = rng.normal(MEAN[0], 1, 12_000), rng.uniform(0, 3, 12_000)
    log_weights = stats.norm.logpdf(mu, 0, 2) + stats.halfnorm.logpdf(sigma)
    log_weights += [likelihood({"mu": m, "sigma": s}).value for m, s in zip(mu, sigma, strict=True)]
    chosen = weights.resample(log_weights - stats.norm.logpdf(mu, MEAN[0]), 3_000, rng)
    return make_idata(posterior_groups({"mu": mu[chosen], "sigma": sigma[chosen]}, model), {})


def test_correct_removes_the_error_of_fixed_random_numbers():
    model = toy(6, seed=2)
    idata = fixed_number_posterior(model)
    corrected = pmi.correct(idata, model=model, random_seed=1, progressbar=False)
    before, after = (
        np.array([float(d.posterior[name].mean()) for name in ("mu", "sigma")])
        for d in (idata, corrected)
    )
    assert (abs(before - MEAN) / SD).max() > 0.2
    assert (abs(after - MEAN) / SD).max() < 0.12
    sd = [float(idata.posterior[name].std()) for name in ("mu", "sigma")]
    np.testing.assert_allclose(corrected.correction["shift"], (after - before) / sd, atol=0.03)
    report = pmi.diagnose(idata, model=model)
    assert "too few draws" in report.advice
    assert report.table.loc["y", "loglik_se_max"] > report.table.loc["y", "loglik_se_min"] > 0
    with pytest.raises(ValueError, match="already weighted"):
        pmi.correct(corrected, model=model)


def test_diagnose_repeats_what_the_sampler_warned_of(monkeypatch):
    model, own = toy(50), ToyTerm.log_unbiased

    def doubtful(*arguments, **options):
        warn("in doubt: at some draws")
        return own(*arguments, **options)

    with monkeypatch.context() as patch, pytest.warns(pmi.SimulationWarning) as caught:
        patch.setattr(ToyTerm, "log_unbiased", doubtful)
        idata = pmi.sample_importance(200, model=model, random_seed=3, cores=2, progressbar=False)
    assert [str(warning.message) for warning in caught] == ["in doubt: at some draws"]
    assert pmi.diagnose(idata, model=model).advice == "in doubt: at some draws."


def test_diagnose_repeats_pymcs_warning_of_divergences():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("m"), observed=Y)
    groups = posterior_groups({"m": np.random.default_rng(0).normal(size=200)}, model)
    for count in 0, 3:
        groups["sample_stats"] = (groups["posterior"]["m"].draw < count).to_dataset(
            name="diverging"
        )
        report = pmi.diagnose(make_idata(groups, {}), model=model)
        assert report.ok == (not count)
    assert "3 divergences" in report.advice


def test_diagnose_a_fit_points_at_the_outlier():
    report = pmi.diagnose(pmi.fit_ml(model=toy(2_000)))
    assert report.ok
    assert report.worst["at"][0] == np.argmax(abs(Y - Y.mean()))
    assert "can be trusted" in repr(report)


@pytest.mark.parametrize("slope", [0.0, 0.5])
def test_one_lucky_check_does_not_decide_whether_a_fit_is_biased(monkeypatch, slope):
    objective, rough = Objective(toy(50)), Problem("rough approximation", "", is_bias=True)

    def estimate(term, value, theta):
        return Estimate(0.0, 2 + slope * np.log(theta[1]) + (theta[1] < 0.5))

    monkeypatch.setattr(ToyTerm, "estimate", estimate)
    refusal = pytest.raises(ValueError, match=r"off by about 0\.5 ") if slope else nullcontext()
    with refusal:
        refuse_biased(objective, 0, SimpleNamespace(problems=[rough]), np.zeros(2), np.eye(2))


def test_the_evidence_under_an_ordered_prior_is_normalised():
    y, ordered = np.array([1.0, 2.5]), pm.distributions.transforms.ordered
    with pm.Model():
        pm.Normal("y", pm.Normal("m", 0, 3, shape=2, transform=ordered, initval=y), observed=y)
        attrs = pmi.sample_importance(500, random_seed=1, progressbar=False, cores=1).attrs
    exact = stats.norm.logpdf(y, 0, 10**0.5).sum() + np.log(2 * stats.norm.cdf(1.35 / 1.8**0.5))
    assert abs(attrs["log_evidence"] - exact) < 3 * attrs["log_evidence_se"] < 0.15


def test_redrawing_stops_once_it_has_not_helped():
    rng, spikes = np.random.default_rng(0), [8.0, 20.0, 20.0]

    def weigh(proposal, count):
        points = proposal.draw(count, rng)
        return points, proposal.log_density(points) + spikes.pop(0) * (np.arange(count) == 0), None

    standard = Proposal.standard(2)
    first = weigh(standard, 1_000)
    assert redrawn(weigh, standard, first, np.eye(2), rng)[1] is first and len(spikes) == 1


def test_unsound_draws_serve_as_pilots_for_sound_ones():
    rng = np.random.default_rng(0)

    def weigh(proposal, count):
        points = proposal.draw(count, rng)
        return points, stats.norm.logpdf(points, 0, 12).sum(axis=1), None

    narrow = Proposal.standard(2)
    first = weigh(narrow, 1_000)
    assert weight_problems(log_weights_of(narrow, first), "")
    proposal, batch = redrawn(weigh, narrow, first, np.eye(2), rng)
    weights = np.exp(log_weights_of(proposal, batch))
    assert weights.mean() == pytest.approx(1, abs=0.1)
    assert np.average(batch[0] ** 2, 0, weights) ** 0.5 == pytest.approx([12, 12], rel=0.1)
