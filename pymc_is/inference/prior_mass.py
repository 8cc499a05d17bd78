"""How much of the prior a model keeps, when a transform narrows a variable's range.

PyMC's ``transform=ordered`` restricts a prior without normalising it again. The posterior is not
affected, but the evidence would be too low by the share of the prior that was kept.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform

from pymc_is.core.densities import is_random
from pymc_is.native.graphs.building import builds_graphs
from pymc_is.native.graphs.evaluation import Graph

_DRAWS = 100_000


@builds_graphs
def log_prior_mass(model: pm.Model, rng: np.random.Generator) -> tuple[float, float]:
    """Return the log of the share kept and its error, or NaN if draws cannot measure it."""
    total = variance = 0.0
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        if transform is None or type(transform) is type(_default_transform(rv.owner.op, rv)):
            continue
        if is_random(rv.owner.inputs) or isinstance(rv.owner.op, pm.Flat | pm.HalfFlat):
            return np.nan, np.nan
        draws = change_dist_size(rv, (_DRAWS,), expand=True)
        graph = Graph([], [pt.as_tensor(transform.forward(draws, *draws.owner.inputs))])
        graph.seed(rng)
        with np.errstate(all="ignore"):
            kept = np.sum(~np.isnan(graph()[0].reshape(_DRAWS, -1)).any(axis=1))
        if not kept:
            return np.nan, np.nan
        total, variance = total + np.log(kept / _DRAWS), variance + 1 / kept - 1 / _DRAWS
    return float(total), float(np.sqrt(variance))
