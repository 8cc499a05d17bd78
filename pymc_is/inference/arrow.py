"""Algebra on an information matrix that is zero but for small blocks and a few shared rows.

That is the shape of an arrow, and a panel with parameters for each unit has it. The work on it
grows with the number of blocks, where that on a dense matrix grows with its cube. A dense matrix is
an arrow with no blocks. ``own`` is always the places of the blocks, (blocks, size of each).
"""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

NO_BLOCKS = np.empty((0, 0), np.intp)
# Up to this many rows, dense algebra takes no longer than looking for zeros.
_SMALL = 100
# Sparse algebra is the quicker while at most this share of the entries are not zero.
_FULLEST = 0.1
#: An eigenvalue of a matrix with a unit diagonal is lost in rounding below this.
ROUNDING = 1e-14


class Directions(NamedTuple):
    """A basis in which only the directions in the shared places move more than one block."""

    own: NDArray[np.intp]
    within: NDArray[np.float64]  # (blocks, size, size), as columns
    across: NDArray[np.float64]  # (all places, shared places)

    @property
    def shared(self) -> NDArray[np.intp]:
        """The places that are in no block."""
        return np.delete(np.arange(len(self.across)), self.own.ravel())

    def scaled(self, factors: NDArray) -> "Directions":
        """Multiply the direction in each place by its factor."""
        within = self.within * factors[self.own][:, None]
        return Directions(self.own, within, self.across * factors[self.shared])

    def lengths(self, far: NDArray) -> NDArray[np.float64]:
        """Return each direction's longest move, in units of ``far``."""
        lengths = np.empty(len(far))
        lengths[self.own] = (abs(self.within) / far[self.own][..., None]).max(axis=1, initial=0)
        lengths[self.shared] = (abs(self.across) / far[:, None]).max(axis=0, initial=0)
        return lengths

    def dense(self) -> NDArray[np.float64]:
        """Return the directions as the columns of a matrix."""
        matrix = np.zeros((len(self.across),) * 2)
        matrix[_blocks(self.own)], matrix[:, self.shared] = self.within, self.across
        return matrix


def axes(size: int, own: NDArray[np.intp]) -> Directions:
    """Return the identity."""
    places, (count, each) = np.arange(size), own.shape
    across = 1.0 * (places[:, None] == np.delete(places, own.ravel()))
    return Directions(own, np.tile(np.eye(each), (count, 1, 1)), across)


def find_blocks(matrix: NDArray) -> NDArray[np.intp]:
    """Return the blocks of a symmetric matrix. Those of an unusual size count as shared rows."""
    if len(matrix) <= _SMALL:
        return NO_BLOCKS
    ties = matrix != 0
    places = np.flatnonzero(ties.sum(axis=1) <= _FULLEST * len(matrix))
    if not places.size:
        return NO_BLOCKS
    graph = _sparse(ties)[places][:, places]
    labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    order = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels)[labels[order]]
    usual = np.bincount(sizes).argmax()
    return places[order][sizes == usual].reshape(-1, usual)


def conjugate(
    information: NDArray, own: NDArray[np.intp], added: NDArray | float = 0.0
) -> tuple[NDArray, Directions]:
    """Return conjugate directions for a matrix with more on its diagonal, and the form's values.

    Scaled to a unit diagonal, they are the eigenvectors of each block and of the Schur complement.
    So a value near zero shows a direction that is nearly singular, whatever the units.
    """
    basis, added = axes(len(information), own), np.broadcast_to(added, len(information))
    shared, scale = basis.shared, np.sqrt(abs(np.diag(information) + added))
    values, scale = np.empty(len(scale)), np.where(scale > 0, scale, 1.0)
    blocks = information[_blocks(own)] + basis.within * added[own][:, None]
    values[own], within = _scaled_eigh(blocks, scale[own])
    # A shared direction takes each block's parameters along to their best values.
    columns, across = information[:, shared] + basis.across * added[shared], basis.across
    divisors = np.where(abs(values[own]) > ROUNDING, values[own], np.inf)
    across[own] = -within @ (_transposed(within) @ columns[own] / divisors[..., None])
    complement = columns[shared] + columns[own.ravel()].T @ across[own.ravel()]
    values[shared], vectors = _scaled_eigh(complement, scale[shared])
    return values, Directions(own, within, across @ vectors)


def from_products(basis: Directions, products: Directions) -> NDArray[np.float64]:
    """Return the symmetric arrow that takes some directions nearest to these products.

    Of its product with a direction within a block, only that block's rows are needed.
    """
    own, shared, places = basis.own, basis.shared, basis.own.ravel()
    blocks = _undone(_transposed(basis.within) @ products.within, np.linalg.inv(basis.within))
    moves, inverse = basis.across[places], np.linalg.inv(basis.across[shared])
    # What the blocks leave unexplained of the shared directions' products is the border's part.
    rest = products.across[places] - (blocks @ basis.across[own]).reshape(moves.shape)
    corner = basis.across[shared].T @ products.across[shared] - rest.T @ moves
    matrix = np.zeros((len(basis.across),) * 2)
    matrix[_blocks(own)], matrix[np.ix_(shared, shared)] = blocks, _undone(corner, inverse)
    matrix[np.ix_(places, shared)] = border = rest @ inverse
    matrix[np.ix_(shared, places)] = border.T
    return matrix


def product(left: NDArray, right: NDArray) -> NDArray[np.float64]:
    """Return ``left @ right``, quickly if both are large and ``left`` is mostly zeros."""
    is_large = min(len(left), right.shape[-1]) > _SMALL
    if is_large and np.count_nonzero(left != 0) < _FULLEST * left.size:
        return _sparse(left) @ right
    return left @ right


def _sparse(matrix: NDArray) -> "scipy.sparse.csr_array":
    """SciPy's own conversion takes several times as long to find the entries."""
    entries = np.divmod(np.flatnonzero(matrix != 0), matrix.shape[1])
    return scipy.sparse.csr_array((matrix[entries], entries), matrix.shape)


def _blocks(own: NDArray[np.intp]) -> tuple[NDArray, NDArray]:
    return own[:, :, None], own[:, None]


def _transposed(stack: NDArray) -> NDArray:
    return stack.swapaxes(-1, -2)


def _scaled_eigh(stack: NDArray, scale: NDArray) -> tuple[NDArray, NDArray]:
    values, vectors = np.linalg.eigh(stack / scale[..., None, :] / scale[..., None])
    return values, vectors / scale[..., None]


def _undone(projected: NDArray, inverse: NDArray) -> NDArray:
    """Return a form on the axes, given it in a basis with this inverse. It is made symmetric."""
    return _transposed(inverse) @ (0.5 * (projected + _transposed(projected))) @ inverse
