"""What a bank holds, and the steps by which a round joins it, in memory or in a folder."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_is.reweighting.bank.capacity import check_capacity
from pymc_is.reweighting.bank.design import Design, Proposal
from pymc_is.reweighting.bank.folder import Folder
from pymc_is.reweighting.bank.rounds import Round, in_use, pooled_density
from pymc_is.reweighting.bank.worker import ResultShape
from pymc_is.running.checkpoints import Journal, Table

# Values that are moved from a journal to the table at a time.
_BLOCK = 2**21


class Contents:
    """Finished rounds with their values, and at most one pending round with its solves so far."""

    def __init__(
        self,
        design: Design,
        folder: Folder | None,
        *,
        vectorized: bool = False,
        units: int | None = None,
    ) -> None:
        #: The length that a result must have, if the user has said.
        self.units = units or design.units
        self.design, self.folder, self.vectorized = design, folder, vectorized
        self.layout: ResultShape | None = None
        self.rounds: list[Round] = []
        self.pending: Round | None = None
        self.checkpoint: Table | Journal | None = None
        self.values, self.density, self.draws = np.empty(0), np.empty(0), np.empty(0)

    @classmethod
    def read(cls, folder: Folder) -> "Contents":
        """Check a folder's files, and open them."""
        folder.verify()
        self = cls(folder.design(), folder, vectorized=folder.manifest["vectorized"])
        self.layout = folder.layout()
        for drawn, finished in folder.rounds():
            if finished:
                self.rounds.append(drawn)
            else:
                self.pending = drawn
        if self.pending is not None and self.layout is not None:
            self.checkpoint = self._new_checkpoint(self.pending, self.layout)
        if self.rounds:
            last = len(self.rounds) - 1
            tables = folder.table("values", last), folder.table("density", last)
            self.values, self.density, self.draws = _shown(self.rounds, *tables)
        return self

    def __getstate__(self) -> dict[str, Any]:
        # Another process maps the file for itself, since a copy might not fit in memory.
        return self.__dict__ | ({"values": np.empty(0)} if self.folder else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if self.folder is not None and self.rounds:
            try:
                self.values = self.folder.table("values", len(self.rounds) - 1)
            except FileNotFoundError:
                raise ValueError(
                    f"the bank in {self.folder.path} has moved or grown since it was pickled: "
                    "open it with load_bank"
                ) from None
        if self.rounds:
            self.values, self.density, self.draws = _shown(self.rounds, self.values, self.density)

    @property
    def solved(self) -> NDArray[np.bool_]:
        """Whether each solve of the pending round is done."""
        if self.checkpoint is not None:
            return self.checkpoint.solved
        return np.zeros(self.pending.solves if self.pending else 0, bool)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Hold the folder's lock, if there is a folder."""
        with self.folder.writing() if self.folder else nullcontext():
            if isinstance(self.checkpoint, Journal):
                # Another writer may have come and gone since the folder was read.
                self.checkpoint.scan()
            yield

    def check_capacity(
        self, count: int, d: int, *, pooled: bool, width: int | None = None, has_table: bool = False
    ) -> None:
        """Refuse a round, or the rest of the pending one, if it cannot fit."""
        check_capacity(
            self.folder,
            sets=self.design.sets,
            count=count,
            before=self.density.shape[-1] if pooled else 0,
            d=d,
            width=self.layout.width if self.layout else width,
            done=int(self.solved.sum()),
            is_drawn=self.pending is not None,
            has_table=has_table or self.checkpoint is not None,
        )

    def restore(self, number: int, proposal: Proposal) -> None:
        """Give a round back its proposal, which a folder holds only if it is Gaussian."""
        if number < len(self.rounds):
            self.rounds[number] = replace(self.rounds[number], proposal=proposal)
        elif self.pending is not None:
            self.pending = replace(self.pending, proposal=proposal)

    def record(self) -> None:
        """Write the pending round's draws, and all that is known of the bank, to the folder."""
        if self.folder is not None and self.pending is not None:
            number = len(self.rounds)
            self.folder.begin(number, self.pending, self.design, self.layout, self.vectorized)

    def keep(self, numbers: NDArray, values: NDArray, layout: ResultShape) -> int:
        """Keep solves of the pending round, and return how many were new."""
        assert self.pending is not None
        if self.checkpoint is None:
            drawn, d = self.pending, self.pending.draws.shape[-1]
            self.check_capacity(drawn.size, d, pooled=drawn.pooled, width=layout.width)
            self.layout = layout
            self.record()
            self.checkpoint = self._new_checkpoint(drawn, layout)
        new = ~self.checkpoint.solved[numbers]
        if new.any():
            self.checkpoint.add(numbers[new], values[new])
        return int(new.sum())

    def finish(self, table: NDArray | None = None) -> None:
        """Take in the pending round, whose values are in its checkpoint or in a ``table``."""
        assert self.pending is not None and self.layout is not None
        drawn, checkpoint = self.pending, self.checkpoint
        earlier = in_use(self.rounds) if drawn.pooled else []
        density = pooled_density(earlier, self.density, drawn)
        units = () if self.design.units is None else (self.design.units,)
        shape = (*units, *self.layout.shape, density.shape[-1])
        old = self.values.reshape(-1, self.values.shape[-1]) if earlier else None
        if table is None and isinstance(checkpoint, Table):
            table = checkpoint.table.reshape(-1, drawn.size)
        if self.folder is None:
            assert table is not None
            values = (table if old is None else np.hstack([old, table])).reshape(shape)
        else:
            rows = max(_BLOCK // shape[-1], 1)
            if table is None:
                assert isinstance(checkpoint, Journal)
                blocks = checkpoint.blocks(rows)
            else:
                blocks = (table[start : start + rows] for start in range(0, len(table), rows))
            self.record()
            self.folder.finish(shape, blocks if old is None else _beside(old, blocks), density)
            values = self.folder.table("values", len(self.rounds))
        rounds = [*self.rounds, drawn]
        shown = _shown(rounds, values, density)
        # No call comes between these two lines, so Ctrl-C finds the round pending or finished.
        self.values, self.density, self.draws = shown
        self.rounds, self.pending, self.checkpoint = rounds, None, None

    def witnesses(self) -> Iterator[tuple[NDArray, int, NDArray]]:
        """Yield draws, the number of a solve among them that says much about the data, and it."""
        if self.rounds:
            draws = self.draws
            first = self.values if self.design.units is None else self.values[0]
            rows = first.reshape(-1, first.shape[-1])[:, :32].T
            numbers = np.arange(len(rows))
        elif self.pending is not None and self.checkpoint is not None and self.solved.any():
            draws, numbers = self.pending.draws, np.flatnonzero(self.solved)[:32]
            rows = self.checkpoint.read(numbers)
        else:
            return
        best = int(np.argmax((np.isfinite(rows) & (rows != 0)).sum(axis=1)))
        # Any change in the data moves a smooth outcome at every draw, but a step function at some.
        ordered = np.sort(rows, axis=0)
        ties = ((ordered[1:] == ordered[:-1]) & np.isfinite(ordered[1:])).sum(axis=0)
        is_smooth = (ties == 0).any() and not ((ties > 0) & (ordered[0] < ordered[-1])).any()
        for k in [best] if is_smooth else range(len(rows)):
            yield draws, int(numbers[k]), rows[k]

    def _new_checkpoint(self, drawn: Round, layout: ResultShape) -> Table | Journal:
        shape = self.design.sets, layout.width, drawn.size
        if self.folder is None:
            return Table(*shape)
        return Journal(self.folder.journal(len(self.rounds)), shape, self.folder.check_writer)


def _shown(rounds: list[Round], values: NDArray, density: NDArray) -> tuple[NDArray, ...]:
    """Return the values, density and draws of the rounds in use, made read-only."""
    draws = np.concatenate([drawn.draws for drawn in in_use(rounds)], axis=-2)
    arrays = values, np.array(density), draws
    for array in arrays:
        array.flags.writeable = False
    return arrays


def _beside(old: NDArray, blocks: Iterable[NDArray]) -> Iterator[NDArray]:
    start = 0
    for block in blocks:
        yield np.hstack([old[start : start + len(block)], block])
        start += len(block)
