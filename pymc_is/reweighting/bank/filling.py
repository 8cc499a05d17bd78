"""Running a solver for a bank: on its pending round, on other points, or to check the solver."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.checks import check_size
from pymc_is.core.progress import progress
from pymc_is.core.stored_labels import encode_labels
from pymc_is.reweighting.bank.contents import Contents
from pymc_is.reweighting.bank.solver import Solver
from pymc_is.reweighting.bank.worker import ResultShape
from pymc_is.running.checkpoints import Journal, Table


def fill(contents: Contents, solver: Solver, *, progressbar: bool) -> None:
    """Solve what is left of the pending round, and take it in."""
    drawn, solved = contents.pending, contents.solved
    assert drawn is not None
    with progress("solving", drawn.solves, show=progressbar) as advance:
        advance(int(solved.sum()))
        solver.run(
            drawn.draws,
            lambda numbers, values, layout: advance(contents.keep(numbers, values, layout)),
            wanted=~solved,
            layout=contents.layout,
            units=contents.units,
        )
    contents.finish()


def solve_points(
    solver: Solver,
    points: NDArray,
    settings: Sequence[Mapping[str, Any]],
    layout: ResultShape,
    checkpoint: Table | Journal | None = None,
    *,
    progressbar: bool,
) -> NDArray:
    """Solve points (settings, [units,] n, d). Return (settings, [units,] *shape, n)."""
    *sets, count = points.shape[:-1]
    solves = int(np.prod(points.shape[:-1]))
    check_size(8.0 * solves * layout.width, f"a table of {solves:,} solves", "use fewer draws")
    store = checkpoint or Table(solves // count, layout.width, count)
    with progress("solving", solves, show=progressbar) as advance:

        def keep(numbers: NDArray, values: NDArray, layout: ResultShape) -> None:
            new = ~store.solved[numbers]
            if new.any():
                store.add(numbers[new], values[new])
            advance(numbers.size)

        units = sets[1] if len(sets) > 1 else None
        wanted = ~store.solved
        solver.run(points, keep, wanted=wanted, layout=layout, units=units, settings=settings)
    table = store.table if isinstance(store, Table) else next(store.blocks(solves * layout.width))
    return table.reshape(*sets, *layout.shape, count)


def solve_one(
    solver: Solver,
    draws: NDArray,
    number: int,
    units: int | None,
    keywords: Mapping[str, Any] | None = None,
) -> tuple[NDArray, ResultShape]:
    """Return the values of one solve, and their layout."""
    found = []
    solver.run(
        draws[None],
        lambda _, *result: found.append(result),
        wanted=np.arange(draws[..., 0].size) == number,
        layout=None,
        units=units,
        settings=[keywords or {}],
    )
    return found[0][0][0], found[0][1]


def agree(values: NDArray, held: NDArray) -> NDArray[np.bool_]:
    """Compare two solves of one draw, whose last digits another machine or batch may change."""
    return np.isclose(values, held, rtol=2e-6, atol=1e-9)


def check_solver(contents: Contents, solver: Solver) -> None:
    """Solve some draws again, and refuse a solver that does not give what the bank holds."""
    for witness in contents.witnesses() if contents.layout is not None else ():
        _check_solve(contents, solver, *witness)


def _check_solve(
    contents: Contents, solver: Solver, draws: NDArray, number: int, held: NDArray
) -> None:
    assert contents.layout is not None
    values, layout = solve_one(solver, draws, number, contents.design.units)
    labels = [encode_labels(x.labels) for x in (layout, contents.layout) if x.labels is not None]
    if layout.shape != contents.layout.shape:
        change = f"has shape {layout.shape}, where the bank has {contents.layout.shape}"
    elif labels and labels[0] != labels[-1]:
        change = "labels its units differently"
    elif not (same := agree(values, held)).all():
        k = int(np.argmin(same))
        change = f"gives {values[k]:.8g} in entry {k}, where the bank has {held[k]:.8g}"
    else:
        return
    place = f" in {contents.folder.path}" if contents.folder else ""
    raise ValueError(
        f"the bank{place} was solved with other data or another loglik: solved again, draw "
        f"{number % draws.shape[-2]} {change}. Start a new bank on another path. If loglik uses "
        "random numbers, fix its seed"
    )
