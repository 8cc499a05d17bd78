"""`refine`: fit, draw where the units need it, and fit again (section 5.3 of the paper)."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_is.core.checks import Seed, as_choice, as_count, as_rng
from pymc_is.core.term import Estimate, Problem, in_state
from pymc_is.core.variable import BoundTerm, find_terms
from pymc_is.inference.ascent import whitening
from pymc_is.inference.fit import Fit
from pymc_is.inference.objective import Objective
from pymc_is.inference.report import announce
from pymc_is.reweighting.common.fitting import searching
from pymc_is.reweighting.common.search import Plan, Search
from pymc_is.reweighting.common.term import Common
from pymc_is.reweighting.estimators.gaussian import GaussianPath
from pymc_is.reweighting.estimators.leave_one_out import note_excess
from pymc_is.reweighting.estimators.tables import held
from pymc_is.reweighting.moments.refinement import refine_moments
from pymc_is.reweighting.moments.term import MomentsTerm
from pymc_is.reweighting.refine.result import worst_share
from pymc_is.reweighting.refine.rounds import Rounds, confirmed_within
from pymc_is.reweighting.refine.standard import reserve_standard, standard_pass
from pymc_is.reweighting.term import ReweightedTerm

_AIM = 0.1
_MOST_ROUNDS = 1_000


def refine(
    *,
    solves: int,
    name: str | None = None,
    model: pm.Model | None = None,
    initvals: Mapping[Any, Any] | None = None,
    method: str = "ml",
    tolerance: float | None = None,
    rounds: int | None = None,
    scheme: str = "targeted",
    pool: bool = True,
    inflate: float | None = None,
    standard_draws: int = 0,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Fit:
    """Fit a model, solve more draws where its units need them, and repeat.

    It stops when the simulation error is small beside the standard errors, or the budget is spent.
    The bank keeps the new draws, and every model built on it uses them. The fit counts as converged
    only if a round aimed at it has left it nearly where it was.

    Parameters
    ----------
    solves : int
        A cap on ``bank.solves``, which counts the solves made before this call too.
    name : str, optional
        The `Reweighted` or `Moments` variable whose bank is to grow, if there are several.
    model : Model, optional
    initvals : dict, optional
        Natural-scale starting values.
    method : {"ml", "map"}
        Whether each fit leaves out the priors, as `fit_ml` does, or includes them.
    tolerance : float, optional
        Stop when no simulation error is above this share of its standard error, and warn if that
        is not reached. By default it aims for 0.1 (0.05 with ``common``), and warns above 0.25 as
        every fit does.
    rounds : int, optional
        Spend the budget in this many equal rounds, stopping early only for a given ``tolerance``.
        By default rounds start small and grow. With ``common`` it only spends the budget.
    scheme : {"targeted", "population"}
        Draw from a guess at each unit's posterior, or from the fitted population as the paper does.
    pool : bool
        Whether earlier rounds stay in use. The paper's scheme drops them.
    inflate : float, optional
        A factor on the variances of the normal proposals: by default 1.2 if targeted, else 1.
    standard_draws : int
        If not 0, end by maximising the standard simulator with this many draws for each unit. Each
        of its steps costs ``units × standard_draws × (d + 1)`` solves.
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    Fit
        With the tables ``rounds`` and ``units`` (effective draws and IS_stat).

    Warns
    -----
    SimulationWarning
        As `fit_ml` does, and if the budget ends before the tolerance is reached.
    """
    model, solves = pm.modelcontext(model), as_count(solves, "solves")
    bound, rng = _choose_term(model, name), as_rng(random_seed)
    rounds = None if rounds is None else as_count(rounds, "rounds", least=0, most=_MOST_ROUNDS)
    tolerance = None if tolerance is None else _positive(tolerance, "tolerance")
    targeted = as_choice(scheme, "scheme", ("targeted", "population")) == "targeted"
    target: Any = as_choice(method, "method", ("ml", "map"))
    standard_draws = as_count(standard_draws, "standard_draws", least=0)
    term = bound.term
    assert isinstance(term, ReweightedTerm | MomentsTerm)
    bank = term.bank
    if solves < bank.solves - bank._trials.solves:
        raise ValueError(
            f"solves={solves:,} is a cap on all of the bank's solves, and it has {bank.solves:,} "
            "already: give a larger number"
        )
    if isinstance(term, Common) and random_seed is None:
        # A fit that was killed replays its solves only if it draws the same numbers again.
        rng = np.random.default_rng(0)
    plan = Plan(
        solves, tolerance or (None if rounds is None else 0.0), progressbar=progressbar, rng=rng
    )
    if isinstance(term, MomentsTerm):
        if method != "ml" or not (targeted and pool) or inflate or standard_draws:
            raise ValueError(
                "method, scheme, pool, inflate and standard_draws do not apply to Moments"
            )
        return refine_moments(model, plan, rounds, initvals)
    if not (targeted or inflate is None or isinstance(term.path, GaussianPath)):
        raise ValueError('inflate needs a Gaussian population, or scheme="targeted"')
    inflate = (1.2 if targeted else 1.0) if inflate is None else _positive(inflate, "inflate")
    plan, problems = replace(plan, targeted=targeted, inflate=inflate), []
    with searching(model) as common:
        if common and (standard_draws or not isinstance(term, Common)):
            raise ValueError(
                "in a model with common parameters, name must be a variable that has them, and "
                "standard_draws must be 0"
            )
        cap = solves - reserve_standard(term, standard_draws, solves)
        state = Rounds(Objective(model, target, initvals), bound.name)
        if common:
            fit = Search(state, plan, initvals).run()
        else:
            growth = _Growth(term, replace(plan, solves=cap), rounds, bool(pool))
            fit = _grow(state, growth, _AIM if plan.aim is None else plan.aim)
    if standard_draws:
        fit = standard_pass(state, standard_draws, solves, rng)
        state.x = state.objective.parameters.vector(fit.params)
        state.record(worst_share(fit), Estimate(fit.loglik, fit.loglik_se))
    if tolerance is not None and (share := worst_share(fit)) > tolerance:
        advice = (
            f"after {bank.solves:,} solves the simulation error is {share:.2g} of a standard "
            f"error, above tolerance={tolerance:g}; call refine again with more solves"
        )
        problems.append(Problem("budget spent", advice))
    result = state.result(fit, problems)
    announce(result)
    return result


@dataclass
class _Growth:
    """The plan for spending solves on new rounds."""

    term: ReweightedTerm
    plan: Plan
    rounds: int | None
    pool: bool
    last: int = 0

    def next_size(self, *, settled: bool) -> int:
        """Return the draws of the next round, or 0. Rounds stay small until the bank is sound."""
        tables = self.term.path.tables
        left = int(self.plan.solves - tables.bank.solves) // (
            1 if tables.bank.shared else tables.units
        )
        if self.rounds is not None:
            return left // self.rounds if self.rounds else 0
        size = min(max(left // 8, 50), max(2 * tables.draws, 500))
        size = max(size, int(self.last * (1.6 if settled else 1.15)))
        if not self.pool:
            size = max(size, tables.draws)
            return 0 if left < tables.draws else left if left < 2 * size else size
        return left if left < 1.7 * size else size

    def add(self, size: int, inputs: list[Any]) -> None:
        path, bank, plan = self.term.path, self.term.bank, self.plan
        path.check_capacity(size + self.pool * path.tables.draws)
        note_excess(bank, None)
        proposals = path.proposals(
            inputs, targeted=plan.targeted, inflate=plan.inflate, rng=plan.rng
        )
        edges = np.ceil(size * np.cumsum([share for _, share in proposals]) - 1e-9).astype(int)
        for k, count in enumerate(np.diff(edges, prepend=0)):
            if count:
                options: dict[str, Any] = {"random_seed": plan.rng, "progressbar": plan.progressbar}
                bank.extend(proposals[k][0], count, pool=self.pool or k > 0, **options)
        self.last, self.rounds = size, self.rounds and self.rounds - 1


def _grow(state: Rounds, growth: _Growth, aim: float) -> Fit:
    """Alternate rough fits and rounds, and stop only on a full fit that fresh draws confirm."""
    term, objective = growth.term, state.objective
    # The objective, on the present draws, at the point that the last round was aimed at.
    aimed = np.nan
    # A round that a starved bank aimed may have missed part of a posterior, which no error shows.
    wanted = aim / 3

    def is_sound() -> bool:
        return not term.diagnose(*state.arguments()).problems

    def is_confirmed() -> bool:
        return 2 * (objective(state.x)[0] - aimed) <= confirmed_within(state.x.size)

    while True:
        share, sound = state.advance(), is_sound()
        size = growth.next_size(settled=sound)
        # A bank that cannot grow is taken as it is.
        fixed = not growth.last and (size < 1 or term.bank._solver is None)
        if size < 1 or (sound and (share <= aim if fixed else share <= wanted and is_confirmed())):
            fit = state.finish()
            confirmed = fixed or is_confirmed()
            if size < 1 and not confirmed and growth.pool:
                advice = (
                    "the last round moved the estimate, and no solves were left to confirm it; "
                    "call refine again with more solves"
                )
                problems = (Problem("budget spent", advice), *fit.problems)
                return replace(fit, converged=False, problems=problems)
            if size < 1 or (confirmed and is_sound() and worst_share(fit) <= aim):
                return fit
        _choose_floor(state)
        growth.add(size, state.inputs())
        aimed, wanted = objective(state.x)[0], aim if sound else aim / 3


def _choose_floor(state: Rounds) -> None:
    """Narrow the floor if its bias stands out from the noise, and widen it if that is far below.

    This is Lepski's rule for a bandwidth. The next round then draws for the new floor.
    """
    tables, objective = state.term.path.tables, state.objective
    if not tables.ratio or state.information is None:
        return
    root = whitening(state.information, objective.parameters.transformed)
    with in_state({tables.floor: 2 * held(tables.floor)}):
        wider = objective(state.x)[1]
    bias = np.linalg.norm(root.T @ (wider - objective(state.x)[1]))
    if bias > 0 and np.isfinite(noise := np.sqrt(state.errors[0].sum())):
        ratio = max(noise, _AIM / 3) / bias
        tables.narrow(max(ratio, 0.25) if ratio < 1 else 2.0 if ratio > 4 else 1.0)


def _choose_term(model: pm.Model, name: str | None) -> BoundTerm:
    terms = {
        b.name: b for b in find_terms(model) if isinstance(b.term, ReweightedTerm | MomentsTerm)
    }
    if not terms:
        raise ValueError("the model has no Reweighted or Moments variable, so no bank to refine")
    if name not in terms and (name is not None or len(terms) > 1):
        raise ValueError(f"name must be one of {list(terms)}, the variable whose bank is to grow")
    return terms[name or next(iter(terms))]


def _positive(x: Any, name: str) -> float:
    if isinstance(x, bool) or not isinstance(x, numbers.Real):
        raise TypeError(f"{name} must be a number, not {x!r}")
    if not 0 < float(x) < np.inf:
        raise ValueError(f"{name} must be above zero, not {x}")
    return float(x)
