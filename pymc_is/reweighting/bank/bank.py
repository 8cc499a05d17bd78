"""The bank as users and terms see it, and all that changes it: new rounds, and other solves."""

import os
import pickle
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from pymc_is.core.checks import Seed, as_count, as_rng, new_seed
from pymc_is.core.turns import Turns
from pymc_is.reweighting.bank.contents import Contents
from pymc_is.reweighting.bank.design import Design
from pymc_is.reweighting.bank.filling import check_solver, fill, solve_points
from pymc_is.reweighting.bank.folder import Folder
from pymc_is.reweighting.bank.rounds import (
    Round,
    draw_round,
)
from pymc_is.reweighting.bank.solver import Solver
from pymc_is.reweighting.bank.supplied import foreign_round, take_values
from pymc_is.reweighting.bank.trials import Trials
from pymc_is.reweighting.bank.view import BankView
from pymc_is.reweighting.bank.worker import ResultShape

_OTHER_SOLVES = "other_solves"
# How pickling fails for a solver that holds a lock, a pointer, a connection or an open file, and
# how unpickling fails where its modules or files are absent.
_CANNOT_TRAVEL = (
    pickle.PickleError,
    AttributeError,
    ImportError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)

_Method = TypeVar("_Method", bound=Callable[..., Any])


class Subscriber(ABC):
    """Something that follows its ``bank`` as it grows, also after both were pickled."""

    bank: "Bank"

    @abstractmethod
    def bank_changed(self) -> None:
        """Take in the bank's present draws."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.bank._subscribe(self)


def check_bank(bank: Any) -> None:
    """Refuse what is not a bank."""
    if not isinstance(bank, Bank):
        kind = type(bank).__name__
        raise TypeError(f"bank must come from presolve or load_bank, not be a {kind}")


def _in_turn(method: _Method) -> _Method:
    """Have threads take turns at a method that changes the bank."""

    @wraps(method)
    def locked(self: "Bank", *arguments: Any, **keywords: Any) -> Any:
        with self._turn:
            return method(self, *arguments, **keywords)

    return cast(_Method, locked)


def _alone(method: _Method) -> _Method:
    """Have a method that adds a round wait until no other thread's fit is reading the bank."""

    @wraps(method)
    def locked(self: "Bank", *arguments: Any, **keywords: Any) -> Any:
        with self._turns.take(alone=True), self._turn:
            return method(self, *arguments, **keywords)

    return cast(_Method, locked)


class Bank(BankView):
    """Draws of u, their proposal density, and the model solved at each.

    Banks come from `presolve`, `load_bank` and `Bank.from_arrays`. Their arrays are read-only, and
    cover the rounds in use. A new round replaces them, and every model built on the bank follows.
    """

    def __init__(self, contents: Contents, solver: Solver | None = None) -> None:
        self._contents, self._solver, self._turn = contents, solver, threading.RLock()
        self._turns = Turns()
        self._subscribers: weakref.WeakSet[Subscriber] = weakref.WeakSet()
        self._notes: dict[str, NDArray] = contents.folder.notes() if contents.folder else {}
        # Rounds that an earlier run of the same script may have asked for.
        self._inherited = list(range(1, len(contents.rounds) + (contents.pending is not None)))

    @classmethod
    def from_arrays(
        cls, draws: Any, log_proposal: Any, values: Any, *, path: str | os.PathLike | None = None
    ) -> "Bank":
        """Make a bank of independent draws that were made and solved elsewhere.

        Parameters
        ----------
        draws : array_like
            Shape (draws, d), or (units, draws, d) if each unit has its own.
        log_proposal : array_like
            The normalised log density of each draw: shape (draws,) or (units, draws).
        values : array_like
            Shape (units, draws). The index of a DataFrame labels the units.
        path : str or Path, optional
            A new folder to save the bank in.
        """
        drawn, folder = foreign_round(draws, log_proposal), None if path is None else Folder(path)
        if folder is not None and folder.manifest:
            raise ValueError(f"there is a bank in {folder.path} already: choose another path")
        units = len(drawn.draws) if drawn.draws.ndim == 3 else None
        contents = Contents(Design(units, antithetic=False), folder)
        contents.pending = drawn
        bank = cls(contents)
        bank.supply(values)
        return bank

    @property
    def solves(self) -> int:
        """How many solves have been kept or used over the bank's life, in all its rounds."""
        contents, others = self._contents, int(self._notes.get(_OTHER_SOLVES, 0))
        others += self._trials.solves if contents.rounds else 0
        return sum(drawn.solves for drawn in contents.rounds) + int(contents.solved.sum()) + others

    @_alone
    def extend(
        self,
        proposal: Any,
        draws: int,
        *,
        pool: bool = True,
        solve: bool = True,
        random_seed: Seed = None,
        progressbar: bool = True,
    ) -> None:
        """Add a round, after finishing any that is pending.

        Parameters
        ----------
        proposal, draws, random_seed, progressbar
            As for `presolve`.
        pool : bool
            Whether earlier rounds stay in use, weighted by the mixture of all the proposals.
        solve : bool
            If false, the draws wait in `pending` for `supply`.
        """
        from pymc_is.reweighting.bank.proposals import as_proposal

        contents, count = self._contents, as_count(draws, "draws")
        seed, design = int(new_seed(as_rng(random_seed))), contents.design
        if solve:
            self._own_solver()
        rounds = [*contents.rounds, *([contents.pending] if contents.pending else [])]
        d = rounds[0].draws.shape[-1]
        density = as_proposal(proposal, own=not self.shared, units=design.units, d=d)
        for k in self._inherited:
            same = (rounds[k].seed, rounds[k].size, rounds[k].pooled) == (seed, count, pool)
            if same and rounds[k].is_from(density):
                contents.restore(k, density)
                self._inherited.remove(k)
                if solve and k == len(contents.rounds):
                    self.resume(progressbar=progressbar)
                return
        if solve:
            self.resume(progressbar=progressbar)
        if contents.pending is not None:
            raise ValueError("the bank has a pending round: supply its values, or resume it, first")
        contents.check_capacity(count, d, pooled=pool)
        with self._growing():
            number = len(rounds)
            contents.pending = draw_round(
                density, count, design, seed=seed, number=number, pooled=bool(pool)
            )
            if not solve:
                return contents.record()
            fill(contents, self._own_solver(), progressbar=progressbar)

    @_alone
    def resume(
        self,
        loglik: Callable[..., Any] | None = None,
        *,
        cores: int | None = None,
        executor: Any = None,
        progressbar: bool = True,
    ) -> "Bank":
        """Solve what is left of an unfinished round, and return the bank.

        A mended ``loglik`` replaces the solver, if it gives the same result at a solved draw.
        ``cores`` or ``executor`` replaces its workers, for later rounds too.
        """
        contents = self._contents
        solver = self._solver or (None if loglik is None else Solver(loglik, contents.vectorized))
        if cores is not None or executor is not None:
            solver = replace(solver or self._own_solver(), cores=cores, executor=executor)
        if solver is not None and loglik is not None:
            check_solver(contents, solver := replace(solver, function=loglik))
        self._solver = solver
        if (drawn := contents.pending) is not None:
            solver = self._own_solver()
            contents.check_capacity(drawn.size, drawn.draws.shape[-1], pooled=drawn.pooled)
            with self._growing():
                fill(contents, solver, progressbar=progressbar)
        return self

    @_alone
    def supply(self, values: Any) -> None:
        """Finish a round with ``values`` (units, draws), solved elsewhere at `pending`."""
        if self._contents.pending is None:
            raise ValueError("the bank has no pending draws: get some by extend(..., solve=False)")
        with self._growing():
            take_values(self._contents, values)

    @_in_turn
    def _solve(
        self,
        points: NDArray,
        settings: Sequence[Mapping[str, Any]],
        *,
        checkpoint: bool = False,
        progressbar: bool = False,
    ) -> NDArray:
        """Return ``loglik(u, **setting)`` for each setting, laid out as `values`.

        ``points`` are (settings, n, d), or (settings, units, n, d) if each unit has its own. Only
        `solves` changes, and with ``checkpoint`` the `_trials`.
        """
        solver, shape = self._own_solver(), self.values.shape[:-1]
        layout = ResultShape(shape[points.ndim - 3 :], self.labels)
        place = self._trials.checkpoint(points, settings, layout.width) if checkpoint else None
        with place or nullcontext() as store:
            values = solve_points(solver, points, settings, layout, store, progressbar=progressbar)
        if not checkpoint:
            self._count(points[..., 0].size)
        return values

    @_in_turn
    def _count(self, solves: int) -> None:
        """Add solves that belong to no round."""
        self._annotate(**{_OTHER_SOLVES: self._notes.get(_OTHER_SOLVES, 0) + solves})

    @cached_property
    def _trials(self) -> Trials:
        layout = self._finished().layout
        assert layout is not None
        return Trials(self._contents.folder, layout.width)

    def _with(self, drawn: Round, values: NDArray, notes: dict[str, NDArray]) -> "Bank":
        """Return a bank in memory, of this one's design, that holds one other round."""
        contents = Contents(self._contents.design, None)
        contents.layout, contents.pending = self._contents.layout, drawn
        contents.finish(values.reshape(-1, drawn.size))
        bank = Bank(contents)
        bank._notes = dict(notes)
        return bank

    @_in_turn
    def _annotate(self, **arrays: Any) -> None:
        """Attach small arrays to `_notes`. A folder that is read-only or busy goes without them."""
        self._notes = self._notes | {name: np.array(array) for name, array in arrays.items()}
        if self._contents.folder is not None:
            with suppress(OSError, ValueError):
                self._contents.folder.write_notes(self._notes)

    def _subscribe(self, subscriber: Subscriber) -> None:
        """Have ``subscriber.bank_changed()`` called after each round, for as long as it lives."""
        self._subscribers.add(subscriber)

    def __repr__(self) -> str:
        contents, parts = self._contents, [f"{self.solves:,} solves"]
        if contents.rounds:
            kind = "shared draws" if self.shared else "draws a unit"
            parts.append(f"{sum(self.sizes):,} {kind} in {len(self.sizes)} round(s)")
            parts.append(f"d={self.draws.shape[-1]}, values {self.values.shape}")
        if contents.pending is not None:
            parts.append(f"{np.count_nonzero(~contents.solved):,} pending")
        return f"Bank({', '.join(parts + ([f'path={str(self.path)!r}'] if self.path else []))})"

    def __getstate__(self) -> dict[str, Any]:
        solver = None
        # Fitting needs no solver, so one that cannot travel is left behind.
        with suppress(*_CANNOT_TRAVEL):
            solver = cloudpickle.dumps(self._solver and replace(self._solver, executor=None))
        return self.__dict__ | {"_solver": solver, "_subscribers": None, "_turn": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _solver=None, _subscribers=weakref.WeakSet())
        self._turn = threading.RLock()
        with suppress(*_CANNOT_TRAVEL):
            self._solver = pickle.loads(state["_solver"])

    def _own_solver(self) -> Solver:
        if self._solver is None:
            raise ValueError(
                "the bank has no solver: give it back by load_bank(path, loglik) or "
                "bank.resume(loglik)"
            )
        return self._solver

    @contextmanager
    def _growing(self) -> Iterator[None]:
        """Hold the lock, hand the bank over with whatever stops the work, and tell subscribers."""
        try:
            with self._contents.writing(), ExitStack() as stack:
                stack.callback(self._spread_news, self._version)
                yield
        except BaseException as error:
            error.bank = self  # type: ignore[attr-defined]
            if self._contents.pending is not None and self.solves:
                place = f"in {self.path}, and " if self.path else ""
                error.add_note(
                    f"{self.solves:,} finished solves are kept {place}in this error's .bank "
                    "(at a prompt, sys.last_value.bank). bank.resume() carries on, and "
                    "bank.resume(loglik) does so with a mended solver."
                )
            raise

    def _spread_news(self, version: int) -> None:
        """If there is a round since ``version``, tell the subscribers and delete the old files."""
        if self._version == version:
            return
        # The stack calls them all, even if one raises. It deletes the old values last, because
        # Windows refuses while a subscriber has them mapped.
        with ExitStack() as stack:
            if self._contents.folder is not None:
                stack.callback(self._contents.folder.tidy)
            for subscriber in list(self._subscribers):
                stack.callback(subscriber.bank_changed)
