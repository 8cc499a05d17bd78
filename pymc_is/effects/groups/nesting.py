"""The tree of blocks of effects, found from which of them meet in a row."""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

#: The most effects on a path from a root.
MOST_EFFECTS = 24


class Nesting(NamedTuple):
    """Effects and blocks, each numbered so that its descendants follow it."""

    #: The base variable that each effect is.
    order: NDArray[np.int64]
    #: For each effect, its ancestors and then itself, at its ``positions``.
    paths: NDArray[np.int64]
    positions: NDArray[np.int64]
    block_of: NDArray[np.int64]
    #: For each block, its first effect, and its parent or -1.
    firsts: NDArray[np.int64]
    parents: NDArray[np.int64]


def nest(incidence: scipy.sparse.csr_array) -> Nesting | None:
    """Return the tree, or None if one of its paths would be too long."""
    if (paths := _paths(incidence)) is None:
        return None
    count, positions = len(paths), (paths >= 0).sum(axis=1) - 1
    # Groups come in the order of their first base variables, which is that of the user's labels.
    lowest = np.full(count, count)
    np.minimum.at(lowest, paths[:, 0], np.arange(count))
    order = np.lexsort([*paths.T[::-1], lowest[paths[:, 0]]])
    paths, positions = np.append(np.argsort(order), -1)[paths[order]], positions[order]
    parents = np.where(positions > 0, paths[np.arange(count), positions - 1], -1)
    # An only child joins its parent's block.
    children = np.bincount(parents + 1, minlength=count + 1)[parents + 1]
    firsts = np.flatnonzero(is_first := (parents < 0) | (children > 1))
    block_of = np.cumsum(is_first) - 1
    above = np.append(block_of, -1)[parents[firsts]]
    return Nesting(order, paths, positions, block_of, firsts, above)


def _paths(incidence: scipy.sparse.csr_array) -> NDArray[np.int64] | None:
    """From each connected set take the effect that meets the most others, until none is left."""
    if np.diff(incidence.indptr).max(initial=0) > MOST_EFFECTS:
        return None
    count = incidence.shape[1]
    meets = (incidence.T @ incidence + scipy.sparse.eye_array(count, dtype=bool)).tocsr()
    left, columns = np.arange(count), []
    for _ in range(MOST_EFFECTS):
        labels = scipy.sparse.csgraph.connected_components(meets, directed=False)[1]
        order = np.lexsort([-np.diff(meets.indptr), labels])
        taken = order[np.diff(labels[order], prepend=-1) > 0]
        columns.append(np.full(count, -1))
        columns[-1][left] = left[taken][labels]
        if not (kept := np.delete(np.arange(left.size), taken)).size:
            return np.column_stack(columns)
        left, meets = left[kept], meets[kept][:, kept]
    return None
