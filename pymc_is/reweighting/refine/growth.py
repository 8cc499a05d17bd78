"""Adding rounds to a bank until fresh draws confirm the fit (Ackerberg 2009, section 5.3)."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.term import Problem
from pymc_is.inference.ascent import whitening
from pymc_is.inference.fit import Fit
from pymc_is.reweighting.estimators.leave_one_out import note_excess
from pymc_is.reweighting.estimators.tables import Tables, held
from pymc_is.reweighting.refine.coverage import uncovered
from pymc_is.reweighting.refine.result import worst_share
from pymc_is.reweighting.refine.running_fit import Plan, RunningFit, confirmed_within

# The simulation error, in standard errors, at which rounds stop by default.
_AIM = 0.1
# The most that one round cuts the bandwidth. A rough estimate may yet move off narrower draws.
_NARROWEST = 1 / 4
# An interval with no end would take any number of rounds to cover.
_MOST_WIDENINGS = 3


def grow(state: RunningFit, plan: Plan) -> Fit:
    """Alternate rough fits and rounds, and stop only on a full fit that fresh draws confirm."""
    term, objective, tables = state.term, state.objective, state.term.path.tables
    aim, sizes = _AIM if plan.aim is None else plan.aim, list[int]()
    # A bank that cannot grow is taken as it is.
    if _next_size(tables, plan, sizes, sound=True) < 1:
        return _last_fit(state)
    # The objective, on the present draws, at the point that the last round was aimed at.
    aimed, wanted = np.nan, aim
    widenings = _MOST_WIDENINGS * (plan.aim is None and plan.pool and plan.targeted)

    def is_sound() -> bool:
        return not term.diagnose(*state.arguments()).problems

    def is_confirmed() -> bool:
        gain = objective(state.x)[0] - aimed
        return term.bank._solver is None or 2 * gain <= confirmed_within(state.x.size)

    while _next_size(tables, plan, sizes, sound=True) >= 1:
        share, sound, outskirts = state.advance(), is_sound(), list[NDArray]()
        if sound and share <= wanted and is_confirmed():
            fit = state.finish()
            if is_confirmed() and is_sound() and worst_share(fit) <= aim:
                if not (widenings and (outskirts := uncovered(state))):
                    return fit
                widenings -= 1
        sizes.append(_next_size(tables, plan, sizes, sound=sound))
        _choose_bandwidth(state, sizes[-1], sound)
        # The estimate's draws come last, since the control variates follow the latest round.
        if far := (3 * sizes[-1] // 4 if outskirts else 0):
            _add_round(state, plan, far, outskirts)
        _add_round(state, plan, sizes[-1] - far, state.inputs())
        # A round that a starved bank aimed may miss part of a posterior, which no error shows.
        aimed, wanted = objective(state.x)[0], aim if sound else aim / 3

    fit = _last_fit(state)
    if is_confirmed() or not plan.pool:
        return fit
    advice = (
        "the last round moved the estimate, and no solves were left to confirm it; call refine "
        "again with more solves"
    )
    return replace(fit, converged=False, problems=(Problem("budget spent", advice), *fit.problems))


def _last_fit(state: RunningFit) -> Fit:
    """Go to the maximum. No round can follow, so a rough fit's errors would decide nothing."""
    state.information = state.climb(np.ones(state.x.size, bool))
    return state.finish()


def _next_size(tables: Tables, plan: Plan, sizes: list[int], *, sound: bool) -> int:
    """Return the draws of the next round, or 0. Rounds stay small until the bank is sound."""
    left = plan.draws_left(tables.bank)
    if plan.rounds is not None:
        return left // (plan.rounds - len(sizes)) if len(sizes) < plan.rounds else 0
    size = min(max(left // 8, 50), max(2 * tables.draws, 500))
    size = max(size, int(max(sizes, default=0) * (1.6 if sound else 1.15)))
    if not plan.pool:
        size = max(size, tables.draws)
        return 0 if left < tables.draws else left if left < 2 * size else size
    return left if left < 1.7 * size else size


def _add_round(state: RunningFit, plan: Plan, size: int, inputs: list[NDArray]) -> None:
    path, bank, rng = state.term.path, state.term.bank, plan.rng
    drawn_for = held(path.tables.bandwidth)
    path.check_capacity(size + plan.pool * path.tables.draws)
    note_excess(bank, None)
    parts = path.proposals(inputs, targeted=plan.targeted, inflate=plan.inflate, rng=rng)
    edges = np.ceil(size * np.cumsum([share for _, share in parts]) - 1e-9).astype(int)
    for k, count in enumerate(np.diff(edges, prepend=0)):
        if count:
            pool = plan.pool or k > 0
            bank.extend(
                parts[k][0], count, pool=pool, random_seed=rng, progressbar=plan.progressbar
            )
    path.tables.keep_bandwidth(drawn_for)


def _choose_bandwidth(state: RunningFit, size: int, sound: bool) -> None:
    """Set the bandwidth h for which a round of ``size`` draws is made, by Lepski's (1990) rule.

    The bias is measured by widening h, and the noise by the jackknife, both in standard errors.
    Under a narrow population the bias grows as h and the variance as 1 / h, so the mean square
    error is least where the bias is the noise over √2. That is the target, within two limits. A
    bias under a third of the aim is harmless. A bias over the aim is one that no number of draws
    would mend, so it is not accepted once the bank is ``sound``.

    The measure of the bias is itself noisy, so h is narrowed only if that passes the present noise
    over √2. Doubling h at most quadruples the bias, so h is doubled if the bias is under a quarter
    of the target.
    """
    tables, objective = state.term.path.tables, state.objective
    if not tables.ratio or state.information is None:
        return
    root = whitening(state.information, objective.parameters.transformed)
    wider, factor = tables.wider(state.inputs()[2])
    score = objective.given(wider)(state.x)[1]
    move = factor * root @ root.T @ (score - objective(state.x)[1])
    bias = np.linalg.norm(move / np.linalg.norm(root, axis=1))
    noise = np.sqrt(state.noise_variance / 2)
    if bias > 0 and np.isfinite(noise):
        # The round will lower the noise.
        target = noise * np.sqrt(tables.draws / (tables.draws + size))
        ratio = np.clip(target, _AIM / 3, _AIM if sound else np.inf) / bias
        if ratio > 4:
            tables.narrow(2.0)
        elif ratio < 1 and bias > noise:
            tables.narrow(max(ratio, _NARROWEST))
