"""What the data say about each unit's own u."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_is.core.checks import Seed, as_count, as_rng, check_size
from pymc_is.core.errors import warn
from pymc_is.core.idata import with_labels
from pymc_is.core.variable import one_term, takes_turns
from pymc_is.direct.weights import effective_size, normalise, resample
from pymc_is.inference.points import model_of, term_points
from pymc_is.reweighting.estimators.tables import held
from pymc_is.reweighting.term import ReweightedTerm

# The draws of the parameters that show how much they matter to the units.
_PILOTS = 50
# The error, in a unit's posterior sds, that comes of averaging over only some of those draws.
_THINNING_ERROR = 0.03


@takes_turns
def unit_posterior(
    result: Any,
    *,
    name: str | None = None,
    draws: int = 1_000,
    model: pm.Model | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Return each unit's posterior of u, given its own data and the population. It needs no solve.

    Parameters
    ----------
    result : Fit, dict or ArviZ data
        The parameters. A posterior is averaged over, so that its uncertainty is included.
    name : str, optional
        The `Reweighted` variable, if there are several.
    draws : int
        How many to resample from the bank for each unit.
    model : Model, optional
        By default the fit's own, or the one in context.
    random_seed : int or Generator, optional

    Returns
    -------
    Dataset
        ``mean`` and ``sd`` (unit, coordinate), ``draws`` (draw, unit, coordinate), and
        ``effective_draws`` (unit), which is how many independent draws each unit's are worth.
    """
    model, rng = model_of(result, model), as_rng(random_seed)
    bound = one_term(model, name, ReweightedTerm, what="Reweighted")
    draws = as_count(draws, "draws")
    term = bound.term
    assert isinstance(term, ReweightedTerm)
    check_size(48 * draws * len(term.labels) * term.path.tables.d, "the result", "lower draws")

    def at_points(most: int) -> Iterator[NDArray]:
        points = term_points(result, model, bound, most)
        parts = [_at_point(term, x[1:], -(-max(draws, 200) // len(points)), rng) for x in points]
        return map(np.array, zip(*parts, strict=True))

    means, variances, effective, samples = at_points(_PILOTS)
    # With few units, most of a unit's variance may be that of the parameters.
    between = means.var(axis=0)
    share = (between / np.maximum(between + variances.mean(axis=0), np.finfo(float).tiny)).max()
    if (needed := int(share / _THINNING_ERROR**2)) > len(means) == _PILOTS:
        means, variances, effective, samples = at_points(needed)
    if np.median(effective) < 10:
        warn(
            f"a starved bank: the median unit has {np.median(effective):.1f} effective draws; add "
            "draws with pmi.refine(solves=...)"
        )
    # Units are shuffled together, so that each draw is of one set of parameters.
    samples = rng.permutation(np.concatenate(samples))[:draws]
    grid = ("unit", "coordinate")
    result = xr.Dataset(
        {
            "mean": (grid, means.mean(axis=0)),
            "sd": (grid, np.sqrt(variances.mean(axis=0) + means.var(axis=0))),
            "draws": (("draw", *grid), samples),
            "effective_draws": ("unit", effective.mean(axis=0)),
        },
    )
    return with_labels(result, {"unit": term.labels, "coordinate": range(samples.shape[2])})


def _at_point(
    term: ReweightedTerm, inputs: list[NDArray], count: int, rng: np.random.Generator
) -> tuple[NDArray, ...]:
    """Return the means, variances, effective draws and draws (count, units, d) at one point."""
    if not (term.pointwise(inputs) > -np.inf).all():
        raise ValueError("result gives some unit a likelihood of zero, so it has no posterior")
    path, own, parts = term.path_at(inputs), term.own(inputs), []
    tables = path.tables
    for rows in tables.blocks():
        log_w, log_qw = path.weights(rows, own)
        log_fw, u = held(tables.log_f)[rows] + log_w, path.points(rows)
        mean, variance = _moments(u, log_fw)
        if (exact := path.control_moments(rows, own)) is not None:
            # The draws miss the known moments under q p by about as much as those under f p.
            sampled = _moments(u, log_qw)
            mean += exact[0] - sampled[0]
            variance *= np.divide(
                exact[1], sampled[1], out=np.ones_like(mean), where=sampled[1] > 0
            )
        chosen = rng.permuted([resample(row, count, rng) for row in log_fw], axis=1)
        samples = path.unsmooth(u[np.arange(len(u))[:, None], chosen], rows, own)
        parts.append((mean, variance, effective_size(log_fw), samples))
    means, variances, effective, samples = map(np.concatenate, zip(*parts, strict=True))
    return means, variances, effective, samples.swapaxes(0, 1)


def _moments(u: NDArray, log_weights: NDArray) -> tuple[NDArray, NDArray]:
    """Return the weighted means and variances (units, d) of points (1 or units, draws, d)."""
    weights = normalise(log_weights)[:, None]
    mean = (weights @ u)[:, 0]
    variance = (weights @ (u - mean[:1, None]) ** 2)[:, 0] - (mean - mean[:1]) ** 2
    return mean, np.maximum(variance, 0)
