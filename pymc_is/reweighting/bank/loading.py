"""Opening a saved bank."""

import os
from collections.abc import Callable
from typing import Any

from pymc_is.reweighting.bank.bank import Bank
from pymc_is.reweighting.bank.contents import Contents
from pymc_is.reweighting.bank.filling import check_solver
from pymc_is.reweighting.bank.folder import MANIFEST, Folder
from pymc_is.reweighting.bank.solver import Solver


def load_bank(
    path: str | os.PathLike,
    loglik: Callable[..., Any] | None = None,
    *,
    vectorized: bool | None = None,
    batch_size: int | None = None,
    cores: int | None = None,
    executor: Any = None,
) -> Bank:
    """Open the bank in a folder. Its values are mapped, not read into memory.

    Parameters
    ----------
    path : str or Path
        A folder written by ``presolve(path=...)``. It may be read-only, or still being filled.
    loglik : callable, optional
        The solver, which only more rounds need. It is checked on a few saved draws.
    vectorized : bool, optional
        By default as it was when the bank was made.
    batch_size, cores, executor
        As for `presolve`.

    Raises
    ------
    ValueError
        If a file is damaged, the format is newer than this release, or ``loglik`` does not give
        the saved values.
    """
    if loglik is None and (vectorized, batch_size, cores, executor) != (None,) * 4:
        raise ValueError(
            "vectorized, batch_size, cores and executor say how to run loglik: pass it"
        )
    folder = Folder(path)
    if not folder.manifest:
        raise ValueError(f"path={str(folder.path)!r} holds no bank: it has no {MANIFEST}")
    contents = _read(folder)
    if loglik is None:
        return Bank(contents)
    vectorized = contents.vectorized if vectorized is None else bool(vectorized)
    solver = Solver(loglik, vectorized, batch_size, cores, executor)
    check_solver(contents, solver)
    return Bank(contents, solver)


def _read(folder: Folder) -> Contents:
    """Read a folder, and again if a writer ended a round and removed its files meanwhile."""
    while True:
        try:
            return Contents.read(folder)
        except (OSError, ValueError):
            if (later := Folder(folder.path)).manifest in (folder.manifest, {}):
                raise
            folder = later
