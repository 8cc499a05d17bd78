"""The clusters of rows whose sites are corrected together. These are found once for a model.

A *cluster* is the set of rows that some effect touches, or that have all their effects in common.
Its *shared* effects are those that touch all its rows: its own, and those of any cluster round it.
Its rows fall into *units*, each a smaller cluster or a single row. What the rows of one unit have
in common is left to that smaller cluster, so that nothing is counted twice.
"""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from pymc_is.effects.sparse.design import Design
from pymc_is.effects.sparse.pattern import locate
from pymc_is.native.kernels.linking import Indices, Mask

# A set whose rows lie in this many smaller ones belongs to a smooth function, and is no group.
_MOST_CLUSTERS = 8
# The most shared effects from which a cluster's common factors are made.
_MOST_SHARED = 6
# The error of a cluster falls as its rows grow, so one that has most of them needs no correction.
_MANY_ROWS = 50
# The most rows of a small cluster, and their most entries. Every pair of those is listed.
_FEW_ROWS, _FEW_ENTRIES = 8, 32


class Pairs(NamedTuple):
    """Pairs of members from different units of a small cluster, and their covariances' terms."""

    members: NDArray  # (2, pairs)
    of_terms: Indices  # (terms,) the pair
    entries: NDArray  # (2, terms) of Z
    places: Indices  # (terms,) of the covariance of those entries' effects


class Clusters(NamedTuple):
    """Each cluster's *members*, which are its rows, listed unit by unit."""

    starts: Indices  # (clusters + 1,) the first member of each
    units: Indices  # (members,) a number that only the members of one unit share
    rows: Indices  # (members,)
    owners: Indices  # (members,) the cluster
    is_double: Mask  # (clusters,) whether it has two common factors, as with random slopes
    shared: NDArray  # (clusters, width) effects, padded with the first
    is_shared: NDArray  # (clusters, width) False for the padding
    entries: NDArray  # (members, width) the entry of Z for each shared effect
    places: NDArray  # (clusters, width, width) of the shared effects' covariances
    pairs: Pairs


def find_clusters(design: Design, count: int) -> Clusters | None:
    """Return the clusters of the first ``count`` rows, or None if there are none."""
    last = np.searchsorted(design.rows[: design.sparse], count)
    rows, effects = design.rows[:last], design.columns[:last]
    touches = _incidence(effects, rows, (design.size, count))
    sets, owned = _distinct(touches)
    sizes = np.diff(sets.indptr)
    kept = (sizes > 1) & (sizes <= max(count / 2, _MANY_ROWS))
    kept = np.flatnonzero(kept)[np.argsort(sizes[kept], kind="stable")]
    kept = kept[_mean_depths(sets[kept]) < _MOST_CLUSTERS]
    sets, is_double = sets[kept], owned[kept] > 1
    if not kept.size:
        return None

    # The rows that lie in the same clusters are a cluster too.
    cells = _incidence(_labels(sets.T.tocsr()), np.arange(count), (count, count))
    sizes, meets = np.diff(cells.indptr), (cells @ sets.T).tocoo()
    is_whole = meets.data == np.diff(sets.indptr)[meets.col]
    is_new = np.bincount(meets.row, np.where(is_whole, -np.inf, 1), count) > 0
    is_new &= sizes > 1
    is_double = np.append(is_double, (cells @ (sets.T @ is_double) > 0)[is_new])
    sets = scipy.sparse.vstack([sets, cells[is_new]], format="csr")

    members = sets.tocoo()
    units = _units(sets, members.row, members.col)
    order = np.lexsort((units, members.row))
    owners, member_rows = (x[order].astype(np.int64) for x in (members.row, members.col))
    shared, is_shared = _shared_effects(sets, touches)
    keys = member_rows[:, None] * design.size + shared[owners]
    these, those = np.broadcast_arrays(shared[:, :, None], shared[:, None, :])
    return Clusters(
        sets.indptr.astype(np.int64),
        units[order],
        member_rows,
        owners,
        is_double,
        shared,
        is_shared,
        np.searchsorted(rows * design.size + effects, keys),
        locate(design.pattern, these.flatten(), those.flatten()).reshape(these.shape),
        _pairs(design, owners, member_rows, units[order]),
    )


def _incidence(rows: Indices, columns: Indices, shape: tuple[int, int]) -> "scipy.sparse.csr_array":
    return scipy.sparse.csr_array((np.ones(rows.size, np.int64), (rows, columns)), shape)


def _labels(sets: "scipy.sparse.csr_array") -> Indices:
    """Give equal sets one number, by a 64-bit hash."""
    keys = np.random.default_rng(0).integers(-(2**63), 2**63, sets.shape[1])
    return np.unique(sets @ keys, return_inverse=True)[1]


def _distinct(sets: "scipy.sparse.csr_array") -> tuple["scipy.sparse.csr_array", Indices]:
    """Return each set once, and how often it occurs."""
    _, first, counts = np.unique(_labels(sets), return_index=True, return_counts=True)
    return sets[first], counts


def _mean_depths(sets: "scipy.sparse.csr_array") -> NDArray:
    """Return in how many of the earlier sets each set's rows lie, on average."""
    by_row = sets.T.tocsr().sorted_indices()
    depths = np.arange(by_row.nnz) - np.repeat(by_row.indptr[:-1], np.diff(by_row.indptr))
    return np.bincount(by_row.indices, depths, sets.shape[0]) / np.diff(sets.indptr)


def _units(sets: "scipy.sparse.csr_array", owners: Indices, rows: Indices) -> Indices:
    """Return for each member the largest smaller cluster that has it, or a number of its own."""
    sizes, meets = np.diff(sets.indptr), (sets @ sets.T).tocoo()
    is_inside = (meets.data == sizes[meets.col]) & (meets.row != meets.col)
    ranks = 1 + np.argsort(np.argsort(sizes, kind="stable"))
    inside = _incidence(meets.row[is_inside], meets.col[is_inside], meets.shape)
    by_row, units = sets.T.tocsr(), -1 - rows.astype(np.int64)
    for k in range(np.diff(by_row.indptr).max() * bool(is_inside.any())):
        others = by_row.indices[np.minimum(by_row.indptr[rows] + k, by_row.indptr[rows + 1] - 1)]
        units = np.where(inside[owners, others] > 0, np.maximum(units, ranks[others]), units)
    return units


def _runs(starts: Indices, lengths: Indices) -> tuple[Indices, Indices]:
    """Return some runs of consecutive numbers one after another, after the run that each is in."""
    runs = np.repeat(np.arange(starts.size), lengths)
    return runs, np.arange(runs.size) + (starts + lengths - np.cumsum(lengths))[runs]


def _pairs(design: Design, owners: Indices, rows: Indices, units: Indices) -> Pairs:
    """List the pairs in the small clusters whose effects are all in the pattern together.

    They are if the cluster's own effect is eliminated first, as it is beside larger groups.
    """
    sizes, lengths = np.bincount(owners), np.bincount(design.rows, minlength=design.count)[rows]
    is_small = (sizes <= _FEW_ROWS) & (np.bincount(owners, lengths) <= _FEW_ENTRIES)
    is_small[owners[lengths > np.diff(design.starts)[rows]]] = False
    later = (np.cumsum(sizes)[owners] - 1 - np.arange(owners.size)) * is_small[owners]
    members = np.array(_runs(np.arange(owners.size) + 1, later))
    members = members[:, units[members[0]] != units[members[1]]]
    pairs, these = _runs(design.starts[rows[members[0]]], lengths[members[0]])
    chosen, those = _runs(design.starts[rows[members[1, pairs]]], lengths[members[1, pairs]])
    pairs, entries = pairs[chosen], np.array([these[chosen], those])
    effects, clusters = design.columns[entries], owners[members[0, pairs]]
    places = locate(design.pattern, *effects)
    is_small[clusters[places < 0]] = False
    kept, is_paired = is_small[clusters], is_small[owners[members[0]]]
    numbers = np.cumsum(is_paired) - 1
    return Pairs(members[:, is_paired], numbers[pairs[kept]], entries[:, kept], places[kept])


def _shared_effects(
    sets: "scipy.sparse.csr_array", touches: "scipy.sparse.csr_array"
) -> tuple[NDArray, NDArray]:
    """Return each cluster's shared effects, those with the fewest rows first, and their mask."""
    meets = (sets @ touches.T).tocoo()
    is_shared = meets.data == np.diff(sets.indptr)[meets.row]
    owners, effects = meets.row[is_shared], meets.col[is_shared].astype(np.int64)
    effects = effects[np.lexsort((np.diff(touches.indptr)[effects], owners))]
    counts = np.bincount(owners, minlength=sets.shape[0])[:, None]
    places = np.arange(min(int(counts.max()), _MOST_SHARED))
    first = np.cumsum(counts)[:, None] - counts
    return effects[first + np.where(places < counts, places, 0)], places < counts
