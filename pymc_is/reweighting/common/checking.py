"""Holding what a sampler will see to solves that are spread over the posterior."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.direct import weights
from pymc_is.inference.ascent import whitening
from pymc_is.inference.objective import Objective
from pymc_is.inference.optimum import Optimum
from pymc_is.inference.parameters import flatten
from pymc_is.inference.proposal import Proposal, adapt
from pymc_is.inference.solved import WEIGHT_ERROR, Solved, probes_round
from pymc_is.reweighting.common.surface import Scale, Surface

_POINTS, _ROUNDS = 160, 6
# The most that solves may move a posterior mean, in sds, or change an sd.
_TOLERATED = 0.1


class _Solves(NamedTuple):
    """Some solved points, which are the first axis of each array."""

    #: In standard errors from the mode.
    offsets: NDArray
    #: The log posterior without the expanded terms.
    rest: NDArray
    #: (points, terms)
    solved: NDArray
    expanded: NDArray
    #: Each term's inputs, flattened.
    tables: list[NDArray]

    @property
    def log_posterior(self) -> NDArray:
        return self.rest + self.solved.sum(axis=1)

    def joined(self, other: "_Solves") -> "_Solves":
        offsets, rest, solved, expanded, *tables = map(
            np.concatenate, zip([*self[:4], *self.tables], [*other[:4], *other.tables], strict=True)
        )
        return _Solves(offsets, rest, solved, expanded, tables)


def checked_surfaces(objective: Objective, mode: Optimum) -> dict[int, Surface]:
    """Return, by each expanded term's number, a surface that fresh solves have borne out.

    Each round of solves tests the surfaces of the rounds before it, and then joins them.
    """
    rng, basis = (
        np.random.default_rng(0),
        whitening(mode.information, objective.parameters.transformed),
    )
    solved = Solved(objective.likelihood, probes_round(objective, mode), WEIGHT_ERROR, np.inf)

    def solve(proposal: Proposal) -> _Solves:
        offsets = proposal.draw(_POINTS, rng)
        return _solve(objective, solved, offsets, mode.x + offsets @ basis.T, rng)

    proposals = [Proposal.standard(mode.x.size)]
    known = solve(proposals[0])
    for remaining in reversed(range(_ROUNDS)):
        densities = [proposal.log_density(known.offsets) for proposal in proposals]
        log_weights = known.log_posterior - np.logaddexp.reduce(densities)
        surfaces = _fitted(known, log_weights)
        proposals.append(adapt(known.offsets, log_weights, basis, rng))
        fresh = solve(proposals[-1])
        worst = _worst_change(fresh, proposals[-1], surfaces)
        # A round's verdict has noise of its own, so all but the last must pass with room to spare.
        if worst <= _TOLERATED / (2 if remaining else 1):
            return dict(zip(solved.solvers, surfaces, strict=True))
        known = known.joined(fresh)
    raise ValueError(
        "PyMC's samplers cannot solve as they run, and what they would see of the common "
        f"parameters is off by {worst:.2g} posterior sds: use pmi.sample_importance, which solves "
        "at every draw"
    )


def _solve(
    objective: Objective,
    solved: Solved,
    offsets: NDArray,
    vectors: NDArray,
    rng: np.random.Generator,
) -> _Solves:
    """Solve at those of some points that a sampler could reach."""
    solvers = solved.solvers.items()
    totals = np.array([objective(x)[0] for x in vectors])
    offsets, vectors, totals = (x[totals > -np.inf] for x in (offsets, vectors, totals))
    points = [objective.likelihood.at(objective.parameters.natural(x)).arguments for x in vectors]
    seeds = rng.integers(2**63, size=len(points))
    values = np.column_stack([solver([x[k] for x in points], seeds) for k, solver in solvers])
    expanded = np.array([[objective.term_total(k, x) for k, _ in solvers] for x in vectors])
    tables = [np.array([flatten(x[k][1:]) for x in points]) for k, _ in solvers]
    return _Solves(offsets, totals - expanded.sum(axis=1), values, expanded, tables)


def _fitted(known: _Solves, log_weights: NDArray) -> list[Surface]:
    """Fit each term's surface, closely where the posterior has mass and loosely further down."""
    size, log_weights = known.offsets.shape[1], _tempered(log_weights, 1 / 3)
    # A normal posterior has nearly all of its mass within this fall from its top.
    bulk = (np.sqrt(size) + 2) ** 2 / 2
    falls = np.minimum((known.log_posterior.max() - known.log_posterior) / bulk, 1e6)
    looseness = 1 + (2 * falls) ** 3
    return [
        Surface.fitted(Scale.of(table, log_weights, size), table, solved, expanded, looseness)
        for table, solved, expanded in zip(
            known.tables, known.solved.T, known.expanded.T, strict=True
        )
    ]


def _worst_change(fresh: _Solves, proposal: Proposal, surfaces: list[Surface]) -> float:
    """Return the most that solves change a mean or an sd of the surfaces' posterior, in sds."""
    seen = fresh.rest.copy()
    for surface, table, expanded in zip(surfaces, fresh.tables, fresh.expanded.T, strict=True):
        seen += [surface(np, *point) for point in zip(table, expanded, strict=True)]
    # Both sides have the same points, so their Monte Carlo errors cancel. In many dimensions few
    # points would count, so what the two sides' weights have in common is flattened.
    higher = np.maximum(seen, fresh.log_posterior)
    shared = _tempered(higher - proposal.log_density(fresh.offsets), 1 / 5) - higher
    (mean, sd, _), (its_mean, its_sd, _) = (
        weights.moments(shared + x, fresh.offsets) for x in (fresh.log_posterior, seen)
    )
    return float(abs(np.r_[its_mean - mean, its_sd - sd] / np.r_[sd, sd]).max())


def _tempered(log_weights: NDArray, share: float) -> NDArray:
    """Flatten weights until some share of those that are not zero count."""
    while weights.effective_size(log_weights) < share * np.isfinite(log_weights).sum():
        log_weights = 0.8 * log_weights
    return log_weights
