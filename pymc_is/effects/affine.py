"""Affine functions of the base variables, whose coefficients are read from one vector of values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

#: The effect of an entry in the constant term, and the source of an entry that the data fix.
NO_EFFECT, ONE = -1, 0


class Affine(NamedTuple):
    """``size`` affine functions of z, as entries in the order of their ``element``.

    An entry adds ``scale * values[source] * z[effect]`` to its element. Entries may repeat.
    """

    size: int
    element: NDArray[np.int64]
    effect: NDArray[np.int64]
    source: NDArray[np.int64]
    scale: NDArray[np.float64]

    @classmethod
    def single(cls, size: int, effect: object, source: object, scale: object = 1.0) -> "Affine":
        """Return functions with one entry each. The arguments broadcast."""
        columns = [np.broadcast_to(np.asarray(x), size) for x in (effect, source, scale)]
        return cls(size, np.arange(size), columns[0], columns[1], columns[2].astype(float))

    def take(self, elements: NDArray) -> "Affine":
        """Return some of the functions."""
        counts = np.bincount(self.element, minlength=self.size)
        own = counts[elements]
        new = np.repeat(np.arange(own.size), own)
        entries = np.arange(new.size) + (np.cumsum(counts)[elements] - np.cumsum(own))[new]
        return Affine(own.size, new, *(column[entries] for column in self[2:]))

    def where(self, kept: NDArray) -> "Affine":
        """Keep some of the entries."""
        return self if kept.all() else Affine(self.size, *(column[kept] for column in self[1:]))


def total(size: int, parts: Sequence[Affine]) -> Affine:
    """Add functions whose entries are in any order."""
    columns = [np.concatenate(column) for column in zip(*(x[1:] for x in parts), strict=True)]
    order = np.argsort(columns[0], kind="stable")
    return Affine(size, *(column[order] for column in columns))


class Sources:
    """The tensors whose elements, one after another, are the values. The first is the number 1."""

    def __init__(self) -> None:
        self._firsts: dict[TensorVariable, int] = {pt.constant(np.ones(1)): ONE}
        self._count = 1

    def first_of(self, tensor: TensorVariable, size: int) -> int:
        """Return the source of a tensor's first element, adding the tensor if it is new."""
        if tensor not in self._firsts:
            self._firsts[tensor], self._count = self._count, self._count + size
        return self._firsts[tensor]

    def product(self, left: NDArray, right: NDArray) -> NDArray:
        """Return sources for the products of pairs, of which only the left may be `ONE`."""
        is_new, found = left != ONE, right.copy()
        if is_new.any():
            codes, pairs = pd.factorize(left[is_new] * self._count + right[is_new])
            first, second = map(self.gather, np.divmod(pairs, self._count))
            found[is_new] = self.first_of(first * second, pairs.size) + codes
        return found

    def gather(self, sources: NDArray) -> TensorVariable:
        """Return a vector of some values, which has one element if they are all the same one."""
        pieces, places = self.select(sources)
        whole, wanted = pt.concatenate(pieces) if len(pieces) > 1 else pieces[0], places[sources]
        if (wanted == wanted[0]).all():
            return whole[int(wanted[0])][None]
        return whole if np.array_equal(wanted, np.arange(places.max() + 1)) else whole[wanted]

    def select(self, sources: NDArray) -> tuple[list[TensorVariable], NDArray]:
        """Return the vectors that hold some sources, and each source's place among them."""
        firsts, is_read = np.array(list(self._firsts.values())), np.zeros(self._count + 1, bool)
        is_read[sources] = True
        sizes = np.diff(firsts, append=self._count)
        is_kept = np.logical_or.reduceat(is_read, firsts) & (sizes > 0)
        kept = [x for x, keep in zip(self._firsts, is_kept, strict=True) if keep]
        pieces = [(x.ravel() if x.ndim else x[None]).astype("float64") for x in kept]
        return pieces, np.cumsum(np.repeat(is_kept, sizes)) - 1
