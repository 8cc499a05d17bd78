"""Where a sparse Cholesky factor's entries are. This is found once for a model.

Neighbouring columns with the same rows below them are a *supernode*, and are held as one dense
panel. All panels lie in one flat array, column by column. The last supernode is the *tail*: the
columns at the end that are fullest, which LAPACK treats as dense.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from pymc_is.core.checks import check_size, memory_limit
from pymc_is.native.kernels.linking import Indices, Mask, entry, part
from pymc_is.native.kernels.rows import zero_rows

#: What to do about a factor that is too large.
SMALLER = "use fewer effects, or a basis such as pm.gp.HSGP, or pm.sample on the whole model"
# A precision, its factor and its inverse are held together, and twice over for a gradient.
_BYTES_EACH = 6 * 8
# Times for each pair of a column's entries, in units of LAPACK's: arithmetic, and scattering.
_ARITHMETIC, _SCATTER = 3.0, 10.0


class Pattern(NamedTuple):
    """The places in the flat array of a symmetric matrix's lower triangle, fill included."""

    first: Indices  # (supernodes + 1,) the first column of each
    row_starts: Indices  # (supernodes + 1,) where each one's rows start in `rows`
    rows: Indices  # a supernode's own columns, and then the rows below them
    owners: Indices  # (columns,) the supernode of each
    columns: Indices  # (columns + 1,) where each starts in the flat array
    # With a ≤ b two places in one supernode's `rows`, the entry (rows[b], rows[a]) is at
    # columns[rows[a]] + relative[pointers[a] + b].
    pointers: Indices
    relative: Indices


def analyse(graph: "scipy.sparse.csr_array", border: int) -> tuple[Indices, Pattern]:
    """Return an order of a symmetric graph's nodes that keeps the fill small, and its pattern.

    ``border`` further columns come last, and are full.
    """
    size, order = graph.shape[0], _minimum_degree(graph)
    most = int(memory_limit() / _BYTES_EACH)
    parents, counts = _count_columns(*_permuted(graph, order), most)
    entries = counts.sum() + (size + border) * border
    check_size(_BYTES_EACH * entries, f"the Cholesky factor of {size + border:,} effects", SMALLER)
    in_tail = _choose_tail(parents, counts)
    back, tail = np.lexsort((_postorder(parents, counts), in_tail)), size - in_tail.sum()
    places = np.append(np.argsort(back), -1)
    order, counts, parents = order[back], counts[back], places[parents[back]]

    joins = (parents[:-1] == np.arange(1, size)) & (counts[:-1] == counts[1:] + 1)
    heads = np.flatnonzero(np.append(True, ~joins)[:tail])
    first = np.append(heads, [tail, size + border])
    heights = np.append(counts[heads], size - tail) + border
    owners = np.repeat(np.arange(heights.size), np.diff(first))
    row_starts, columns = (np.append(0, np.cumsum(x)) for x in (heights, heights[owners]))
    check_size(_BYTES_EACH * columns[-1], f"a dense block of {heights[-1]:,} effects", SMALLER)
    rows = _list_rows(*_permuted(graph, order), parents, first, row_starts, owners)
    pattern = Pattern(first, row_starts, rows, owners, columns, rows, rows)
    return order, Pattern(*pattern[:-2], *_relative_rows(pattern))


def _minimum_degree(graph: "scipy.sparse.csr_array") -> Indices:
    """Return SuperLU's multiple minimum degree order, with the nodes that would slow it last."""
    is_hub = np.diff(graph.indptr) > 10 * math.sqrt(graph.shape[0])
    rest, hubs = np.flatnonzero(~is_hub), np.flatnonzero(is_hub)
    if not rest.size:
        return hubs
    # SciPy gives the order only with a factor. An incomplete one that drops all is nearly free.
    matrix = 1e-12 * graph[rest][:, rest].astype(bool) + scipy.sparse.eye_array(rest.size)
    matrix = matrix.tocsc().sorted_indices()
    matrix.indices, matrix.indptr = scipy.sparse.safely_cast_index_arrays(matrix)
    found = scipy.sparse.linalg.spilu(
        matrix, drop_tol=0.5, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}
    )
    return np.append(rest[np.argsort(found.perm_c)], hubs)


def _permuted(graph: "scipy.sparse.csr_array", order: Indices) -> tuple[Indices, Indices]:
    moved = graph[order][:, order]
    return moved.indptr.astype(np.int64), moved.indices.astype(np.int64)


@entry
def _count_columns(starts: Indices, neighbours: Indices, most: int) -> tuple[Indices, Indices]:
    """Return the elimination tree and each column's entries, stopping once they exceed ``most``.

    Row i of the factor has an entry in each column on the tree's paths from i's neighbours to i.
    """
    size, total = starts.size - 1, 0
    parents, counts, seen = np.full(size, -1), np.full(size, 1), np.full(size, -1)
    for i in range(size):
        for k in range(starts[i], starts[i + 1]):
            j = neighbours[k]
            while j < i and seen[j] != i:
                parents[j] = i if parents[j] < 0 else parents[j]
                seen[j], counts[j], total = i, counts[j] + 1, total + 1
                j = parents[j]
        if total > 2 * most:
            break
    return parents, counts


def _choose_tail(parents: Indices, counts: Indices) -> Mask:
    """Mark the fullest columns and their ancestors, as many as makes the work least."""
    is_joined = np.zeros(parents.size + 1, bool)
    is_joined[parents[counts == counts[parents] + 1]] = True
    order = np.argsort(_fullest_below(parents, counts), kind="stable")[::-1]
    saved = (counts**2.0 * (_ARITHMETIC + _SCATTER * ~is_joined[:-1]))[order]
    gains = np.cumsum(saved - np.arange(order.size) ** 2.0)
    return np.argsort(order) <= (np.argmax(gains) if order.size else 0)


@entry
def _fullest_below(parents: Indices, counts: Indices) -> Indices:
    fullest = counts.copy()
    for j in range(parents.size):
        if parents[j] >= 0:
            fullest[parents[j]] = max(fullest[parents[j]], fullest[j])
    return fullest


@entry
def _postorder(parents: Indices, counts: Indices) -> Indices:
    """Return each column's place when subtrees are contiguous, and the fullest child is last."""
    size = parents.size
    # The roots are the children of one more node, which their parent of -1 indexes.
    sizes, fullest = np.full(size + 1, 1), np.full(size + 1, -1)
    for j in range(size):
        sizes[parents[j]] += sizes[j]
        if fullest[parents[j]] < 0 or counts[j] >= counts[fullest[parents[j]]]:
            fullest[parents[j]] = j
    places, free = np.full(size + 1, size), np.full(size + 1, size - 1 - sizes[fullest[size]])
    for j in range(size - 1, -1, -1):
        if fullest[parents[j]] == j:
            places[j] = places[parents[j]] - 1
        else:
            places[j] = free[parents[j]]
            free[parents[j]] -= sizes[j]
        free[j] = places[j] - 1 - sizes[fullest[j]]
    return places[:size]


@entry
def _list_rows(
    starts: Indices,
    neighbours: Indices,
    parents: Indices,
    first: Indices,
    row_starts: Indices,
    owners: Indices,
) -> Indices:
    """Return the supernodes' rows, by the same paths as `_count_columns`."""
    count, rows = first.size - 1, np.full(row_starts[-1], 0)
    ends, seen = row_starts.copy(), np.full(count, -1)
    for i in range(owners.size):
        rows[ends[owners[i]]], seen[owners[i]] = i, i
        ends[owners[i]] += 1
        if i >= parents.size:
            for node in range(count - 1):
                rows[ends[node]] = i
                ends[node] += 1
            continue
        for k in range(starts[i], starts[i + 1]):
            j = neighbours[k]
            while j < i and seen[owners[j]] != i:
                node = owners[j]
                rows[ends[node]], seen[node] = i, i
                ends[node] += 1
                j = parents[first[node + 1] - 1]
    return rows


@part
def _rank(pattern: Pattern, row: int, column: int) -> int:
    """Return where a row comes among the rows of a column, or else the one before it does."""
    node = pattern.owners[column]
    low, high = pattern.row_starts[node], pattern.row_starts[node + 1]
    if row < pattern.first[node + 1]:
        return row - pattern.first[node]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if pattern.rows[middle] <= row else (low, middle)
    return low - pattern.row_starts[node]


@entry
def _relative_rows(pattern: Pattern) -> tuple[Indices, Indices]:
    """Return `Pattern.pointers` and `Pattern.relative`. A first round only counts."""
    first, row_starts, rows, owners = pattern[:4]
    pointers, relative, used = np.full(rows.size, 0), np.full(0, 0), 0
    for is_counted in range(2):
        relative, used = np.full(used, 0), 0
        for node in range(first.size - 2):
            end = row_starts[node + 1]
            for a in range(row_starts[node] + first[node + 1] - first[node], end):
                if owners[rows[a]] == owners[rows[a - 1]]:
                    pointers[a] = pointers[a - 1]
                    continue
                pointers[a], used = used - a, used + end - a
                for b in range(a, end * is_counted):
                    relative[pointers[a] + b] = _rank(pattern, rows[b], rows[a])
    return pointers, relative


@entry
def locate(pattern: Pattern, these: Indices, those: Indices) -> Indices:
    """Return the places of some entries of either triangle, or -1 for any not in the pattern."""
    places = np.full(these.size, 0)
    for k in range(these.size):
        row, column = max(these[k], those[k]), min(these[k], those[k])
        rank, top = _rank(pattern, row, column), pattern.row_starts[pattern.owners[column]]
        places[k] = pattern.columns[column] + rank if pattern.rows[top + rank] == row else -1
    return places


def zeros(size: int) -> np.ndarray:
    """Return a vector from the kernels' pool. A fresh one this long is all page faults."""
    return zero_rows(1, int(size))[0, :size]


def tail_of(pattern: Pattern, values: np.ndarray) -> np.ndarray:
    """Return the tail as a square view in Fortran's order, whose lower triangle counts."""
    start, size = pattern.first[-2], pattern.first[-1] - pattern.first[-2]
    return values[pattern.columns[start] :].reshape(size, size).T
