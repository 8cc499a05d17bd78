"""The posterior without MCMC: importance sampling over the parameters.

Each draw's weight uses a fresh likelihood estimate. If that is unbiased, the weighted draws target
the exact posterior and the mean weight is the exact evidence, however noisy the estimate.
"""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray

from pymc_is.core.checks import Seed, as_count, check_size
from pymc_is.core.densities import plain_variables, remembered, unconstrained
from pymc_is.core.errors import warn
from pymc_is.core.idata import MARGINALIZED, labelled, make_idata, posterior_groups
from pymc_is.core.ordinary import ordinary
from pymc_is.core.term import QUASI
from pymc_is.core.variable import find_terms, takes_turns
from pymc_is.direct import weights
from pymc_is.direct.importance import weight_problems
from pymc_is.effects.choice import CannotIntegrate
from pymc_is.effects.marginal import effects_term, marginal_model
from pymc_is.inference.ascent import whitening
from pymc_is.inference.diagnosis import BETTER_PROPOSAL, keeps_warnings, term_problems
from pymc_is.inference.fitting import search
from pymc_is.inference.objective import Objective
from pymc_is.inference.optimum import Optimum
from pymc_is.inference.parameters import Parameters, flatten
from pymc_is.inference.pilots import Batch, log_weights_of, piloted, redrawn
from pymc_is.inference.prior_mass import log_prior_mass
from pymc_is.inference.proposal import Proposal
from pymc_is.inference.resolution import MODE_STEPS, sampling_state
from pymc_is.inference.sandwich import WEIGHTED_POSTERIOR
from pymc_is.inference.solved import (
    WEIGHT_ERROR,
    Solved,
    as_cap,
    expanded_term,
    probes_round,
    replayable_rng,
)
from pymc_is.native.graphs.evaluation import Graph, shapes_of
from pymc_is.running.threads import as_cores, map_seeded

#: Importance sampling over more parameters than this has no hope.
MOST_PARAMETERS = 100
# Fewer effective draws than this describe no posterior.
_FEWEST = 5
# A cap that pays for fewer draws than this is refused.
_FEWEST_SOLVED = 100
# A search that is still rising after this far in a transformed coordinate has run away.
_RUNAWAY = 10.0
# A weight of this many times the mean is suspect.
_HEAVY = 10.0


class _Posterior:
    """The log posterior of the unconstrained vector, with fresh likelihood estimates.

    It leaves out the terms that are expanded, which are solved for many draws at a time.
    """

    def __init__(self, objective: Objective) -> None:
        model = objective.model
        self._terms = [x._replace(term=x.term.labelled_by(model)) for x in objective.terms]
        kept = model.free_RVs + model.deterministics
        others = kept + [x for bound in self._terms for x in bound.arguments]

        def build() -> Graph:
            densities = unconstrained(model)
            parts = densities.logps(model.free_RVs + plain_variables(model), jacobian=True)
            sums = [x.sum() for x in parts + densities.replace(model.potentials)]
            return Graph(objective.parameters.value_vars, densities.replace(others) + sums)

        self._graph, self._count = remembered(model, "posterior", build), len(others)
        self._objective, self._split = objective, objective.parameters.split
        self._kept = [variable.name for variable in kept]
        self.names = self._kept + [name for bound in self._terms for name in bound.term.integrated]

    def __call__(self, x: NDArray, rng: np.random.Generator) -> tuple[float, list[NDArray]]:
        """Return the log density, and the values of `names`."""
        rest = self._graph(*self._split(x))
        total, flat = sum(map(float, rest[self._count :])), iter(rest[len(self._kept) :])
        row = rest[: len(self._kept)]
        for bound in self._terms:
            arguments = [next(flat) for _ in bound.arguments]
            if bound.term.integrated:
                # The nodes that give the weight give the effects' draws too.
                value, drawn = bound.term.draw_effects(dict(zip(self._kept, row, strict=True)), rng)
                total, row = total + value, row + drawn
            elif total > -np.inf and not bound.term.expanded:
                total += bound.term.log_unbiased(*arguments, rng=rng)
        # NaN is overflow, far out in the proposal's tails.
        return (total if total < np.inf else -np.inf), row

    def with_gradient(self, x: NDArray, rng: np.random.Generator) -> tuple[float, NDArray]:
        """Return the log density, and the gradient on the terms' fixed random numbers."""
        value, gradient = self._objective(x)
        is_other = any(bound.term.unbiased or bound.term.expanded for bound in self._terms)
        return self(x, rng)[0] if is_other else value, gradient


@takes_turns
@keeps_warnings
def sample_importance(
    draws: int = 2_000,
    *,
    model: pm.Model | None = None,
    marginalize: Any = "auto",
    initvals: Mapping[Any, Any] | None = None,
    solves: int | None = None,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Any:
    """Sample a posterior of up to a few dozen parameters by importance sampling.

    The proposal starts from the Laplace approximation, and is adapted on pilot draws that are then
    dropped. It explores one mode, at which the terms' grids are first refined as a fit's are.

    Parameters
    ----------
    draws : int
        How many draws to weight, and to return.
    model : Model, optional
    marginalize : "auto" or list
        The variables to integrate out, as for `fit_ml`. Each draw then has a draw of them too. If
        "auto" finds a few that cannot be integrated out, they are sampled as the parameters are.
    initvals : dict, optional
        Where the search for the mode starts.
    solves : int, optional
        With ``common`` parameters each draw is solved afresh. This is a cap on ``bank.solves``,
        and no more draws are weighted than it pays for.
    cores : int, optional
        By default all. The result does not depend on it.
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        ``posterior`` is a resample in which repeats are adjacent, so that ArviZ's effective sizes
        see them. The group ``importance`` has the weighted draws and their ``log_weight``.
        ``attrs`` has ``log_evidence``, ``log_evidence_se``, ``effective_size``, ``pareto_k``, and
        ``exact``, which says whether every term had a fresh unbiased estimate, on no grid.

    Raises
    ------
    ValueError
        If no proposal is found that covers the posterior, or a term has sampling weights.

    Warns
    -----
    SimulationWarning
        If the weights cannot be trusted, or a term that is not exact finds fault with itself.
    """
    model, cap = _sampled_model(ordinary(model), marginalize), as_cap(solves)
    if any(bound.term.weighted for bound in find_terms(model)):
        raise ValueError(str(WEIGHTED_POSTERIOR))
    rng = replayable_rng(model, random_seed)
    draws, cores = as_count(draws, "draws", least=25), as_cores(cores)
    parameters = Parameters(model, initvals)
    size = parameters.start.size
    if not 0 < size <= MOST_PARAMETERS:
        raise ValueError(
            f"sample_importance takes 1 to {MOST_PARAMETERS} parameters, and the model has "
            f"{size}: use {'pm.sample' if size else 'loglik'}"
        )
    start, term = parameters.natural(parameters.start), effects_term(model)
    drawn = term.draw_effects(start, np.random.default_rng(0))[1] if term else []
    width, whole = flatten([*start.values(), *drawn]).size, term.model if term else model
    check_size(draws * (32.0 * width + 1_000), f"draws={draws:,}", "ask for fewer")
    objective, optimum, solved = _centre(model, initvals, cap)
    mode, basis = optimum.x, whitening(optimum.information, parameters.transformed)
    posterior = _Posterior(objective)

    def weigh(proposal: Proposal, count: int, label: str, sloped: bool = False) -> Batch:
        points = proposal.draw(count, rng)
        vectors = mode + points @ basis.T
        function = posterior.with_gradient if sloped else posterior
        results = map_seeded(
            function, list(vectors), rng, cores=cores, label=label, progressbar=progressbar
        )
        log_density = np.array([result[0] for result in results]) + np.linalg.slogdet(basis)[1]
        if solved:
            log_density = _with_solves(
                log_density, map(parameters.natural, vectors), solved, rng, label * progressbar
            )
        if np.isneginf(log_density).all():
            raise ValueError("the posterior is zero at every draw near its mode: use pm.sample")
        points, rest = points[: log_density.size], [x[1] for x in results[: log_density.size]]
        for k in _suspects(points, log_density - proposal.log_density(points), solved):
            # A normal error in a log weight, among draws picked by weight, averages its variance.
            error = math.hypot(*_lasting_errors(objective, vectors[k], solved))
            log_density[k] -= error * error if error > 0 else 0.0
        return points, log_density, np.array(rest) @ basis if sloped else rest

    def pilots() -> float:
        """Return the pilot draws that a quarter of the remaining solves pay for."""
        return solved.affordable() / 4 if solved else np.inf

    # It is mostly scales and correlations that set the other parameters' spreads.
    axes = basis[np.argsort(~parameters.transformed, kind="stable")]
    proposal = piloted(partial(weigh, label="Adapting"), axes, draws, pilots, rng)
    batch = weigh(proposal, draws, "Sampling")
    if cap == np.inf:
        proposal, batch = redrawn(partial(weigh, label="Sampling"), proposal, batch, axes, rng)
    (points, _, rows), log_weights = batch, log_weights_of(proposal, batch)
    problems = weight_problems(log_weights, BETTER_PROPOSAL)
    effective = float(weights.effective_size(log_weights))
    if effective < _FEWEST:
        raise ValueError(
            f"no proposal was found that covers the posterior, and {draws:,} draws count as "
            f"{effective:.1f}: {BETTER_PROPOSAL}"
        )
    values = dict(zip(posterior.names, map(np.array, zip(*rows, strict=True)), strict=True))

    table = np.hstack([values[rv.name].reshape(len(rows), -1) for rv in model.free_RVs])
    chosen = weights.balanced_resample(log_weights, table, draws, rng)
    groups = posterior_groups({name: value[chosen] for name, value in values.items()}, whole)
    groups["importance"] = labelled({**values, "log_weight": log_weights}, ("proposal",), whole)
    (evidence, error), (mass, mass_error) = (
        weights.log_mean(log_weights),
        log_prior_mass(model, rng),
    )
    if any(bound.term.method == QUASI for bound in objective.terms):
        evidence = error = np.array(np.nan)
    is_fresh = [b.term.unbiased and not b.term.discretised for b in objective.terms]
    for index, solver in solved.solvers.items() if solved else ():
        is_fresh[index] = solver.unbiased
    attrs = {
        "log_evidence": float(evidence - mass),
        "log_evidence_se": math.hypot(error, mass_error, *_lasting_errors(objective, mode, solved)),
        "effective_size": effective,
        "pareto_k": float(weights.pareto_k(log_weights)),
        "exact": int(all(is_fresh)),
    }
    if term:
        groups["posterior"].attrs[MARGINALIZED] = "\n".join(term.effects)
    if not attrs["exact"]:
        problems += term_problems(objective, mode + points[chosen] @ basis.T)
    for problem in problems:
        warn(str(problem))
    return make_idata(groups, attrs)


def _sampled_model(model: pm.Model, marginalize: Any) -> pm.Model:
    """Return the marginal model, or a small whole one if "auto" has nothing better."""
    if term := effects_term(model):
        term.check_new_data(model)
    is_auto = isinstance(marginalize, str) and marginalize == "auto"
    try:
        marginal = marginal_model(model, marginalize)
    except CannotIntegrate:
        is_continuous = all(rv.dtype.startswith("float") for rv in model.free_RVs)
        size = sum(map(math.prod, shapes_of(model.free_RVs)))
        if not (is_auto and is_continuous and size <= MOST_PARAMETERS):
            raise
        return model
    return model if is_auto and not marginal.free_RVs else marginal


def _suspects(points: NDArray, log_weights: NDArray, solved: Solved | None) -> NDArray[np.intp]:
    """Return the few draws, if any, that are very heavy, or far out and yet would move a variance.

    A bank or a grid that was made for the mode can have false peaks, which show as such draws.
    Solves make none nearby.
    """
    distances = np.linalg.norm(points, axis=1)
    influence = log_weights + 2 * np.log(distances)
    is_far = distances > np.sqrt(points.shape[1]) + 5
    is_far &= influence > np.quantile(influence, 0.75, method="lower")
    is_heavy = len(points) * weights.normalise(log_weights) > (np.inf if solved else _HEAVY)
    found = np.flatnonzero(is_far | is_heavy)
    return found[np.argsort(-influence[found])[: 2 + len(points) // 100]]


def _lasting_errors(objective: Objective, x: NDArray, solved: Solved | None) -> list[float]:
    """Return the terms' errors at x that are not drawn afresh, and so escape the weights."""
    point, errors = objective.likelihood.at(objective.parameters.natural(x)), []
    for index, (bound, arguments) in enumerate(zip(objective.terms, point.arguments, strict=True)):
        # Other solves than a lattice's lean on the fit's sample, and share its error.
        if solved and index in solved.solvers and solved.solvers[index].unbiased:
            continue
        term, rngs = bound.term, map(np.random.default_rng, range(2))
        # A quadrature passes for unbiased, but its error is the same every time.
        is_fresh = term.unbiased and len({term.log_unbiased(*arguments, rng=x) for x in rngs}) > 1
        if term.discretised or not is_fresh:
            estimate = term.estimate(*arguments)
            errors += [0.0 if is_fresh else estimate.se, estimate.discretisation_error]
    return errors


def _with_solves(
    log_density: NDArray,
    params: Iterable[dict[str, Any]],
    solved: Solved,
    rng: np.random.Generator,
    label: str,
) -> NDArray:
    """Add the solved terms, and keep as many of the first draws as the cap pays for."""
    possible = np.flatnonzero(log_density > -np.inf)
    wanted = list(compress(params, log_density > -np.inf))
    values = solved.as_far_as_affordable(wanted, rng.integers(2**63, size=len(wanted)), label=label)
    if values.size < min(possible.size, _FEWEST_SOLVED):
        raise solved.shortfall(2 * log_density.size)
    log_density[possible[: values.size]] += values
    return log_density[: possible[values.size]] if values.size < possible.size else log_density


def _centre(
    model: pm.Model, initvals: Mapping[Any, Any] | None, cap: float
) -> tuple[Objective, Optimum, Solved | None]:
    """Return the posterior, its mode, and the solves of any terms that are expanded."""
    if term := expanded_term(model):
        optimum = term.mode(model, initvals, cap)
        objective = Objective(model, "posterior", state=sampling_state(model))
        probes = probes_round(objective, optimum)
        return objective, optimum, Solved(objective.likelihood, probes, WEIGHT_ERROR, cap)
    objective, optimum = search(Objective(model, "posterior", initvals), max_steps=MODE_STEPS)
    parameters = objective.parameters
    travelled = abs(optimum.x - parameters.start)[parameters.transformed].max(initial=0)
    # No proposal covers a funnel's neck, and its draws would not show that they had missed it.
    if optimum.distance > 1 and travelled > _RUNAWAY:
        raise ValueError(
            "the posterior density rises without limit as a scale shrinks, as in a funnel: name "
            "the effects in marginalize, give them their non-centred form, or use pm.sample"
        )
    return objective, optimum, None
