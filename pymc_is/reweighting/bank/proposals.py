"""A PyMC distribution as a proposal: a `GaussianMixture` if it is one, else a general one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from numpy.typing import NDArray
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from scipy.special import logsumexp

from pymc_is.native.graphs.building import BUILDING, builds_graphs
from pymc_is.native.graphs.evaluation import evaluate, shapes_of
from pymc_is.reweighting.bank.design import Design, Proposal
from pymc_is.reweighting.bank.mixture import GaussianMixture
from pymc_is.reweighting.populations.blocks import is_random, split_blocks
from pymc_is.reweighting.populations.population import Population

MOST_COORDINATES = 1_000
# Entries of a block of units by draws by coordinates.
_BLOCK = 2**22
_LEVELS = np.array([0.01, 0.3, 0.8, 0.999])


def as_proposal(proposal: Any, *, own: bool, units: int | None, d: int | None = None) -> Proposal:
    """Read a proposal, for shared draws or for each unit's ``own``, with ``d`` coordinates."""
    if not isinstance(proposal, GaussianMixture):
        try:
            proposal = _read(proposal, own, units, d)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            message = str(error).replace("population", "proposal")
            raise kind(message.replace(" at the model's initial point", "")) from error
    if d not in (None, proposal.dimension):
        raise ValueError(f"proposal has {proposal.dimension} coordinates, but the bank has {d}")
    if own and units is not None and proposal.rows not in (1, units):
        raise ValueError(f"proposal has {proposal.rows} rows, but there are {units} units")
    return proposal


def _read(proposal: Any, own: bool, units: int | None, d: int | None) -> Proposal:
    blocks = split_blocks(proposal)
    if not blocks or not all(any(map(is_random, ancestors([x]))) for x in blocks):
        raise TypeError("proposal must be a distribution, such as pm.Normal.dist(0, 2, shape=6)")
    model = pm.Model.get_context(error_if_none=False)
    if model and (named := set(model.basic_RVs).intersection(ancestors(blocks)) - set(blocks)):
        raise ValueError(
            f"proposal depends on the model's variable {named.pop().name!r}, but its draws are "
            "made once: give it numbers as parameters"
        )
    rows, width = _extent(shapes_of(blocks), d)
    if not 0 < width <= MOST_COORDINATES or not rows:
        raise ValueError(
            f"proposal has {rows} row(s) of {width:,} coordinates, and the limit is "
            f"{MOST_COORDINATES:,}: give it shape (d,) or (units, d)"
        )
    count = units if own and units and rows == 1 else rows
    population = Population(blocks, count, width, pm.Model(model=None))
    normal = population.normal
    if normal is None or (own and normal.components > 1):
        return GeneralProposal(population)
    weights, means, covs = (x[:, :rows] for x in evaluate(list(normal[:3])))
    try:
        chols = np.linalg.cholesky(covs.reshape(-1, width, width))
    except np.linalg.LinAlgError:
        raise ValueError(
            "proposal needs scales above zero, and a covariance of full rank"
        ) from None
    if not abs(weights.sum() / rows - 1) < 1e-4:
        raise ValueError("proposal needs mixture weights that are positive and sum to 1")
    lower, upper = population.bounds
    return GaussianMixture(
        means.reshape(-1, width), chols, lower, upper, weights.ravel() / weights.sum()
    )


def _extent(shapes: Sequence[tuple[int, ...]], d: int | None) -> tuple[int, int]:
    """Return the rows and coordinates of blocks, in which a vector may be either."""
    if any(len(shape) > 2 for shape in shapes):
        raise ValueError(f"proposal must have shape (d,) or (units, d), not {max(shapes, key=len)}")
    rows = next((shape[0] for shape in shapes if len(shape) == 2), None)
    width = sum(shape[-1] if shape else 1 for shape in shapes)
    if width == d or (rows is None and (d is None or len(shapes) > d)):
        return 1 if rows is None else rows, width
    rows = max(shapes)[0] if rows is None and max(shapes) else rows
    narrow = sum(shape[-1] if shape not in ((), (rows,)) else 1 for shape in shapes)
    return (rows or 1, narrow) if d in (None, narrow) else (1, width)


class GeneralProposal:
    """Any continuous distribution. Its draws follow the design if PyMC knows its quantiles."""

    def __init__(self, population: Population) -> None:
        self._population = population
        self.rows = population.units if population.by_unit else 1
        self.dimension = population.d

    def sample(self, count: int, design: Design, rng: np.random.Generator) -> NDArray:
        """Return draws (count, d), or (units, count, d) if the design has units."""
        uniforms = design.uniforms(count, self.dimension, rng)
        if design.units is not None:
            return self._grid(uniforms, rng)
        chosen = design.strata(count, np.full(self.rows, 1 / self.rows), rng)
        order, turn = np.argsort(chosen, kind="stable"), np.empty(count, int)
        turn[order] = np.arange(count) - np.searchsorted(chosen[order], chosen[order])
        grid = np.full((self.rows, turn.max() + 1, self.dimension), 0.5)
        grid[chosen, turn] = uniforms[0]
        return self._grid(grid, rng)[chosen, turn]

    def log_density(self, u: NDArray) -> NDArray:
        """Return the mixture's log density at (n, d) points, or each unit's at (units, n, d)."""
        points, parts = u if u.ndim == 3 else u[None], []
        inputs = [pytensor.shared(x, shape=x.shape) for x in self._population.start]
        step = max(_BLOCK // (self._population.units * self.dimension), 1)
        for start in range(0, points.shape[1], step):
            block = pytensor.shared(
                points[:, start : start + step], shape=(len(points), None, self.dimension)
            )
            with np.errstate(all="ignore"):
                density = evaluate([self._population.log_density(block, inputs)])[0]
                density = np.where(np.isnan(density), -np.inf, density)
                parts.append(
                    density if u.ndim == 3 else logsumexp(density, 0) - np.log(len(density))
                )
        return np.concatenate(parts, axis=-1)

    def _grid(self, uniforms: NDArray, rng: np.random.Generator) -> NDArray:
        """Return draws (rows, n, d), by inversion if every part allows it."""
        population, draws = self._population, np.empty(uniforms.shape)
        blocks = population.frozen(population.start)
        if not all(map(_inverts, blocks)):
            return population.draw(rng, population.start, uniforms.shape[1])
        for block, layout in zip(blocks, population.layouts, strict=True):
            at = slice(layout.start, layout.start + layout.width) if layout.vector else layout.start
            levels = pytensor.shared(uniforms[..., at].swapaxes(0, 1))
            with BUILDING:
                quantiles = pm.icdf(block, levels)
            draws[..., at] = evaluate([quantiles])[0].swapaxes(0, 1)
        return draws


@builds_graphs
def _inverts(block: TensorVariable) -> bool:
    """Tell independent coordinates whose quantile function exists and undoes their CDF."""
    if sum(is_random(x) and hasattr(x.type, "ndim") for x in ancestors([block])) != 1:
        return False
    levels = _LEVELS.reshape(-1, *[1] * block.ndim)
    try:
        quantiles = evaluate([pm.icdf(block, levels)])[0]
        with np.errstate(all="ignore"):
            return np.allclose(
                np.exp(evaluate([pm.logcdf(block, quantiles)])[0]), levels, atol=1e-7
            )
    except (NotImplementedError, ValueError):
        return False
