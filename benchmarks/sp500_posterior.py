"""One NUTS chain for the S&P 500's volatility. Run alone, it times whichever release it imports."""

import json
import logging
import time

import arviz as az
import numpy as np
import pymc as pm
from arch.data import sp500

import pymc_is as pmi

NAMES = ["mu", "phi", "sigma", "nu"]


def returns() -> np.ndarray:
    return 100 * np.diff(np.log(sp500.load()["Adj Close"].to_numpy()))


def volatility_model(*, latent_path: bool = False) -> pm.Model:
    """With ``latent_path`` the 5,030 log variances are variables, in the centred form."""
    with pm.Model() as model:
        mu, phi = pm.Normal("mu", 0, 3), pm.Uniform("phi", -1, 1)
        sigma = pm.HalfNormal("sigma", 0.5)
        nu = pm.Truncated("nu", pm.Gamma.dist(2, 0.1), lower=2)
        if not latent_path:
            signal, family = pmi.components.AR(phi, sigma) + mu, pmi.families.Volatility(nu)
            pmi.StateSpace("y", signal=signal, family=family, observed=returns(), random_seed=0)
            return model
        model.set_initval(phi, 0.98)
        model.set_initval(sigma, 0.15)
        first = pm.Normal.dist(0, sigma / pm.math.sqrt(1 - phi**2))
        path = pm.AR("path", phi, sigma=sigma, init_dist=first, ar_order=1, shape=len(returns()))
        scale = pm.math.exp((mu + path) / 2) * pm.math.sqrt(1 - 2 / nu)
        pm.StudentT("y", nu, sigma=scale, observed=returns())
    return model


def rate(draws: dict[str, np.ndarray], seconds: float, shown: str = "sigma") -> tuple[float, str]:
    """Return one chain's least bulk effective size a second, and its figures."""
    least = min(float(az.ess(np.asarray(x).reshape(1, -1))) for x in draws.values())
    return (
        least / seconds,
        f"{least:.0f} in {seconds:.0f} s, mean {shown} {np.mean(draws[shown]):.3f}",
    )


def nuts_rate(model: pm.Model, draws: int, shown: str = "sigma") -> tuple[float, str]:
    """Count CPU seconds from the first step of tuning, which leaves out compiling."""
    names = [variable.name for variable in model.free_RVs if not variable.ndim]
    logging.getLogger("pymc").setLevel(logging.ERROR)
    began: list[float] = []
    posterior = pm.sample(
        draws,
        tune=1_000,
        chains=1,
        model=model,
        var_names=names,
        nuts_sampler="pymc",
        random_seed=0,
        progressbar=False,
        compute_convergence_checks=False,
        callback=lambda **_: began or began.append(time.process_time()),
    ).posterior
    return rate(
        {name: posterior[name].values for name in names}, time.process_time() - began[0], shown
    )


def importance_rate(model: pm.Model, shown: str = "sigma") -> tuple[float, str]:
    """The search for the mode and the pilot draws are included."""
    began = time.process_time()
    idata = pmi.sample_importance(2_000, model=model, cores=1, random_seed=0, progressbar=False)
    seconds, size = time.process_time() - began, idata.attrs["effective_size"]
    mean = float(idata.posterior[shown].mean())
    return size / seconds, f"{size:.0f} in {seconds:.1f} s, mean {shown} {mean:.3f}"


if __name__ == "__main__":
    print(json.dumps(nuts_rate(volatility_model(), 1_000)))
