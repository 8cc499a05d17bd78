"""The independent groups of a density, from which rows change when some effects do."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_is.effects.untraced.density import Rows

# One trial tells two small groups apart with a probability above a third.
_TRIALS, _MOST_ROUNDS, _CHECKS = 70, 8, 12


def find_groups(density: Rows, count: int) -> tuple[NDArray, NDArray] | None:
    """Return the group of each of so many base variables and of each row, if they are separate.

    A trial moves a quarter of the effects, and adds whatever else the changed rows read, until
    nothing is left to add. That set is made of whole groups, and so splits those found so far.
    """
    rng = np.random.default_rng(0)
    for _ in range(_TRIALS):
        z = 0.2 * rng.normal(size=count)
        if np.isfinite(rows := density(z)).all():
            break
    else:
        return None
    codes, is_read = np.zeros(count + rows.size, np.int64), np.zeros(rows.size, bool)
    for _ in range(_TRIALS):
        moved, moves = rng.random(count) < 0.25, 0.01 * rng.uniform(1, 2, count)
        for _ in range(_MOST_ROUNDS):
            changed = density(z + moved * moves) != rows
            read = density.slopes(z, changed * rng.uniform(1, 2, rows.size))[1] != 0
            if (read <= moved).all():
                break
            moved |= read
        else:
            return None
        codes, is_read = pd.factorize(2 * codes + np.append(moved, changed))[0], is_read | changed
    # A row that reads no effect is a group by itself, unless it is empty, as a unit may be.
    alone = codes.size + np.arange(rows.size)
    codes[count:] = np.where(is_read, codes[count:], np.where(rows == 0, codes[0], alone))
    codes = pd.factorize(codes)[0]
    groups = codes[:count], codes[count:]
    return groups if are_separate(density, *groups) else None


def are_separate(density: Rows, effects: NDArray, rows: NDArray) -> bool:
    """Tell whether long moves of some groups' effects leave the others' rows as they were.

    Short moves miss what a row reads through a step, or through a parameter that was then zero.
    """
    rng = np.random.default_rng(1)
    for _ in range(_CHECKS):
        is_moved, (z, other) = (
            rng.random(effects.size + rows.size) < 0.5,
            rng.normal(size=(2, effects.size)),
        )
        before, after = density(z), density(np.where(is_moved[effects], other, z))
        if (before != after)[~is_moved[rows]].any():
            return False
    return True
