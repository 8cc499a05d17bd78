"""Adding rounds to a bank until fresh draws confirm the fit (Ackerberg 2009, section 5.3)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_is.core.term import Problem
from pymc_is.inference.ascent import whitening
from pymc_is.inference.fit import Fit
from pymc_is.reweighting.estimators.leave_one_out import note_excess
from pymc_is.reweighting.estimators.tables import held
from pymc_is.reweighting.refine.result import worst_share
from pymc_is.reweighting.refine.running_fit import Plan, RunningFit, confirmed_within
from pymc_is.reweighting.term import ReweightedTerm

# The simulation error, in standard errors, at which rounds stop by default.
_AIM = 0.1
# The most that one round cuts the bandwidth. A rough estimate may yet move off narrower draws.
_NARROWEST = 1 / 4


@dataclass
class Growth:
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


def grow(state: RunningFit, growth: Growth) -> Fit:
    """Alternate rough fits and rounds, and stop only on a full fit that fresh draws confirm."""
    term, objective = growth.term, state.objective
    aim = _AIM if growth.plan.aim is None else growth.plan.aim
    # The objective, on the present draws, at the point that the last round was aimed at.
    aimed = np.nan
    # A round that a starved bank aimed may have missed part of a posterior, which no error shows.
    wanted = aim / 3

    def is_sound() -> bool:
        return not term.diagnose(*state.arguments()).problems

    def is_confirmed() -> bool:
        return 2 * (objective(state.x)[0] - aimed) <= confirmed_within(state.x.size)

    while True:
        if growth.next_size(settled=True) < 1:
            # No round can follow, so a rough fit's errors would decide nothing.
            state.information, share, sound = state.climb(np.ones(state.x.size, bool)), 0.0, True
        else:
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
        _choose_bandwidth(state, size, sound)
        drawn_for = held(term.path.tables.bandwidth)
        growth.add(size, state.inputs())
        term.path.tables.keep_bandwidth(drawn_for)
        aimed, wanted = objective(state.x)[0], aim if sound else aim / 3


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
    noise = np.sqrt(state.errors[0].sum() / 2)
    if bias > 0 and np.isfinite(noise):
        # The round will lower the noise.
        target = noise * np.sqrt(tables.draws / (tables.draws + size))
        ratio = np.clip(target, _AIM / 3, _AIM if sound else np.inf) / bias
        if ratio > 4:
            tables.narrow(2.0)
        elif ratio < 1 and bias > noise:
            tables.narrow(max(ratio, _NARROWEST))
