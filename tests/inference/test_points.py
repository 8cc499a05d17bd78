"""A thinned posterior keeps the means and sds of the whole."""

import numpy as np
import pymc as pm
import xarray as xr

from pymc_is.inference.likelihood import Likelihood
from pymc_is.inference.points import parameter_draws


def test_twenty_draws_stand_for_a_skewed_posterior():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean"), pm.HalfNormal("sd"), observed=0.0)
    for rng in map(np.random.default_rng, range(5)):
        whole = {"mean": rng.normal(size=(2, 500)), "sd": rng.gamma(3.0, size=(2, 500))}
        posterior = xr.Dataset({name: (("chain", "draw"), x) for name, x in whole.items()})
        points = parameter_draws(posterior, Likelihood(model), 20)
        for name, x in whole.items():
            own = np.array([point[name] for point in points])
            # Twenty draws at random would typically be 0.22 sd and 16% off.
            assert np.unique(own).size == 20 and np.isin(own, x).all()
            assert abs(own.mean() - x.mean()) < 0.1 * x.std()
            assert abs(own.std() / x.std() - 1) < 0.08
