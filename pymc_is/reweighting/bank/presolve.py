"""Drawing and solving a bank's first round."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_is.core.checks import Seed, as_count, as_rng, new_seed
from pymc_is.reweighting.bank.bank import Bank
from pymc_is.reweighting.bank.capacity import check_capacity
from pymc_is.reweighting.bank.contents import Contents
from pymc_is.reweighting.bank.design import Design, Proposal
from pymc_is.reweighting.bank.filling import check_solver, solve_one
from pymc_is.reweighting.bank.folder import Folder
from pymc_is.reweighting.bank.proposals import as_proposal
from pymc_is.reweighting.bank.rounds import draw_round
from pymc_is.reweighting.bank.solver import Solver


def presolve(
    loglik: Callable[..., Any] | None,
    proposal: Any,
    draws: int,
    *,
    shared: bool = True,
    vectorized: bool = False,
    units: int | None = None,
    sobol: bool = True,
    antithetic: bool = True,
    batch_size: int | None = None,
    cores: int | None = None,
    executor: Any = None,
    path: str | os.PathLike | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Bank:
    """Solve a model once at draws from a proposal, for `Reweighted` or `Moments` to reweight.

    Parameters
    ----------
    loglik : callable or None
        Maps u of shape (d,) to log f(y_i | u) of shape (units,), with -inf for a zero likelihood.
        For `Moments` it returns outcomes. A pandas or xarray result labels the units. With None
        the draws wait in ``bank.pending`` to be solved elsewhere, for `Bank.supply`.
    proposal : distribution or list of distributions
        Made with ``.dist()``, of shape (d,), or (units, d) for the equal mixture of its rows. The
        coordinates of a list are joined, and later ones may depend on earlier ones.
    draws : int
        The number of draws, for each unit if they are not shared.
    shared : bool
        If false, unit i has its own draws from row i, and entry i of each result is kept. If
        ``loglik`` has a parameter named ``unit``, it gets i and returns that entry alone.
    vectorized : bool
        Whether ``loglik`` maps (batch, d) to (batch, units).
    units : int, optional
        The length of a result. It lets the bank's size be checked before even one solve.
    sobol, antithetic : bool
        Whether draws are scrambled Sobol points, and whether they come in mirrored pairs. Both
        need a proposal that is normal on some scale, or has independent coordinates with quantile
        functions. Any other gets independent draws.
    batch_size : int, optional
        The draws in a vectorised call, at most 256 by default. Batches are saved whole.
    cores : int, optional
        The number of worker processes. By default all cores, once the work left takes seconds.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Workers of your own, which later rounds use too.
    path : str or Path, optional
        A folder to which solves are written as they finish. The same call again resumes.
    random_seed : int or Generator, optional
        With the same seed, the bank is the same on any workers and after any interruption.
    progressbar : bool

    Raises
    ------
    ValueError
        If a solve raises, or gives NaN or a wrong shape. The error names the draw, and has the
        finished solves in its ``bank`` attribute, for `Bank.resume`. Also if the bank would not
        fit, or ``path`` holds one made with another proposal, seed or data.

    Examples
    --------
    >>> bank = pmi.presolve(loglik, proposal=pm.Normal.dist(0, 2, shape=6), draws=2_000)
    """
    solver = (
        None if loglik is None else Solver(loglik, bool(vectorized), batch_size, cores, executor)
    )
    count, seed = as_count(draws, "draws"), int(new_seed(as_rng(random_seed)))
    units = None if units is None else as_count(units, "units")
    folder = None if path is None else Folder(path)
    saved = Contents.read(folder) if folder is not None and folder.manifest else None
    if saved is None:
        # Reading a proposal for each of too many units would be slow to fail.
        sets, width = (1, units) if shared else (units or 1, None)
        check_capacity(folder, sets=sets, count=count, before=0, d=1, width=width)
    density, probes = as_proposal(proposal, own=not shared, units=units), 0
    if not shared and units is None:
        units = density.rows if density.rows > 1 else saved.design.units if saved else None
        if units is None:
            units, probes = _count_units(solver, density, seed), 1
        density = as_proposal(proposal, own=True, units=units)
    design = Design(None if shared else units, bool(sobol), bool(antithetic))

    if saved is not None:
        _check_same(saved, design, density, count, None if random_seed is None else seed)
        saved.restore(0, density)
        return Bank(saved) if solver is None else _resumed(saved, solver, progressbar)
    contents = Contents(design, folder, vectorized=bool(vectorized), units=units)
    contents.check_capacity(count, density.dimension, pooled=True, width=units if shared else None)
    contents.pending = draw_round(density, count, design, seed=seed, number=0, pooled=True)
    bank = Bank(contents, solver)
    if solver is None:
        with contents.writing():
            contents.record()
        return bank
    bank.resume(progressbar=progressbar)
    if probes:
        bank._count(probes)
    return bank


def _resumed(saved: Contents, solver: Solver, progressbar: bool) -> Bank:
    check_solver(saved, solver)
    bank = Bank(saved, solver)
    # A later round whose proposal is not on disk waits for the script's own call of extend.
    ready = all(drawn.proposal for drawn in (*saved.rounds, saved.pending) if drawn)
    return bank.resume(progressbar=progressbar) if ready else bank


def _count_units(solver: Solver | None, proposal: Proposal, seed: int) -> int:
    """Learn the number of units from one solve."""
    if solver is not None and not solver.takes_unit:
        point = proposal.sample(1, Design(), np.random.default_rng(seed))
        if (units := solve_one(solver, point, 0, None)[1].shape[0]) > 1:
            return units
    raise ValueError("shared=False needs units=, or a proposal of shape (units, d)")


def _check_same(
    saved: Contents, design: Design, proposal: Proposal, count: int, seed: int | None
) -> None:
    first = saved.rounds[0] if saved.rounds else saved.pending
    assert first is not None and saved.folder is not None
    if design != saved.design:
        difference = "other settings of shared, units, sobol or antithetic"
    elif not first.is_from(proposal):
        difference = "another proposal"
    elif seed not in (None, first.seed):
        difference = "another random_seed"
    elif count != first.size:
        difference = f"draws={first.size}"
    else:
        return
    raise ValueError(
        f"the bank in {saved.folder.path} was made with {difference}: repeat the first call, "
        "choose another path, or open it with load_bank and extend it"
    )
