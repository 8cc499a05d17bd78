"""What a printed fit shows is right, is there once, and survives saving."""

from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pymc_is as pmi
from pymc_is.statespace.model.components import Level, Regression

RNG = np.random.default_rng(0)
ROWS = RNG.normal(size=(200, 3)) @ [[1, 0.5, -0.6], [0, 2, 1], [0, 0, 0.7]]
X = pd.DataFrame(RNG.normal(size=(60, 2)), columns=["price", "<b>$a & b$</b>"])
Y = X.to_numpy() @ [1, -2] + 0.5 * RNG.normal(size=60).cumsum() + RNG.normal(size=60)


def printed(fit):
    """Return the numbers of each row of the text, by label."""
    rows = (line.split("  ", 1) for line in repr(fit).splitlines() if "  " in line)
    return {label: [float(x) for x in rest.split()[:2]] for label, rest in rows if label}


def assert_saved_alike(fit, path):
    fit.save(path)
    for back in pmi.load_fit(path), pmi.load_fit(path, model=fit.model):
        assert (repr(back), back._repr_html_()) == (repr(fit), fit._repr_html_())


@pytest.fixture(scope="module")
def regression():
    with pm.Model():
        signal = Level(pm.HalfNormal("step")) + Regression(X, name="b")
        family = pmi.families.Normal(pm.HalfNormal("noise"))
        pmi.StateSpace("y", signal=signal, family=family, observed=pm.Data("data", Y))
        fit = pmi.fit_ml()
        # The coefficients are found later, and must still be those of the data that were fitted.
        pm.set_data({"data": -Y})
        assert len(fit.coefficients) == 2
        pm.set_data({"data": Y})
    return fit


def test_coefficients_are_those_of_statsmodels(regression, tmp_path):
    peer = UnobservedComponents(Y, "llevel", exog=X, mle_regression=False, use_exact_diffuse=True)
    exact = peer.smooth([regression.params[name] ** 2 for name in ("noise", "step")])
    expected = np.c_[
        exact.smoothed_state[1:, -1], np.diag(exact.smoothed_state_cov[1:, 1:, -1]) ** 0.5
    ]
    np.testing.assert_allclose(regression.coefficients[["estimate", "se"]], expected, rtol=1e-7)
    np.testing.assert_allclose([printed(regression)[f"b.{x}"] for x in X], expected, rtol=1e-3)
    assert_saved_alike(regression, tmp_path / "fit.npz")


def test_a_panel_has_coefficients_for_each_unit_and_marks_those_that_drift():
    x, y = X["price"].to_numpy(), pd.DataFrame({"a": Y, "b": Y[::-1]})
    with pm.Model():
        signal = Regression(x, np.array([0, 0.2]), name="slope")
        pmi.StateSpace("y", signal=signal, family=pmi.families.Normal(2), observed=y, panel=True)
        fit = pmi.fit_ml()
    # The last slope is the mean of a regression whose errors hold the steps since each time.
    steps = np.arange(60)[::-1]
    for unit, sigma in ("a", 0), ("b", 0.2):
        cov = 4 * np.eye(60) + sigma**2 * np.outer(x, x) * np.minimum.outer(steps, steps)
        weights = np.linalg.solve(cov, x)
        expected = weights @ y[unit] / (weights @ x), (weights @ x) ** -0.5, sigma > 0
        assert list(fit.coefficients.loc[f"slope[{unit}]"]) == pytest.approx(expected, rel=1e-4)
    assert "last time" in repr(fit)


def test_notebooks_get_tables_in_which_names_are_text(regression):
    with pm.Model():
        pm.Normal("y", pm.Flat("<i>mu"), 1, observed=Y)
        pm.Flat("<script>loose")
        with pytest.warns(pmi.SimulationWarning, match="<script>"):
            fit = pmi.fit_ml()
    for result, name in (regression, "b." + X.columns[1]), (pmi.diagnose(fit), "<i>mu"):
        parser, tags, text = HTMLParser(), set(), []
        parser.handle_starttag, parser.handle_data = (
            lambda x, _, tags=tags: tags.add(x),
            text.append,
        )
        parser.feed(result._repr_html_())
        assert tags == {"div", "p", "table", "thead", "tbody", "tr", "th", "td"}
        assert name in text


@pytest.mark.parametrize("named", ["by PyMC", "not at all", "by the user"])
def test_a_cholesky_factor_is_shown_as_sds_and_correlations(named, tmp_path):
    with pm.Model(coords={"i": list("abc"), "j": list("abc")}):
        options = {"sd_dist": pm.HalfNormal.dist(), "store_in_trace": named != "not at all"}
        chol, corr, sds = pm.LKJCholeskyCov("L", n=3, eta=1, **options)
        if named == "by the user":
            pm.Deterministic("sd", sds, dims="i")
            pm.Deterministic("r", corr, dims=("i", "j"))
        pm.Deterministic("ratio", sds[0] / sds[1])
        pm.MvNormal("y", pm.Flat("mu"), chol=chol, observed=ROWS - ROWS.mean(axis=0))
        fit = pmi.fit_ml()
    sd, r, at = ("sd", "r", "abc") if named == "by the user" else ("L_stds", "L_corr", range(3))
    expected = {f"{sd}[{at[k]}]": (x, x / 400**0.5) for k, x in enumerate(ROWS.std(axis=0))}
    for i, j in zip(*np.triu_indices(3, 1), strict=True):
        rho = np.corrcoef(ROWS.T)[i, j]
        expected[f"{r}[{at[i]}, {at[j]}]"] = rho, (1 - rho**2) / 200**0.5
    rows = printed(fit)
    assert list(rows) == [*expected, "mu", "ratio"]
    np.testing.assert_allclose([rows[x] for x in expected], list(expected.values()), rtol=3e-3)
    assert_saved_alike(fit, tmp_path / "fit.npz")


def test_a_correlation_matrix_is_shown_above_its_diagonal():
    with pm.Model():
        if pm.__version__ < "6":
            corr = pm.LKJCorr("C", n=3, eta=1, return_matrix=True)
        else:
            corr = (root := pm.LKJCorr("C", n=3, eta=1)) @ root.T
        pm.MvNormal("y", np.zeros(3), corr, observed=(ROWS - ROWS.mean(axis=0)) / ROWS.std(axis=0))
        rows = printed(pmi.fit_ml())
    assert list(rows) == ["C_corr[0, 1]", "C_corr[0, 2]", "C_corr[1, 2]"]
    expected = np.corrcoef(ROWS.T)[np.triu_indices(3, 1)]
    np.testing.assert_allclose([x[0] for x in rows.values()], expected, atol=1e-3)
