"""The moments at one point, with sampling and simulation errors (Ackerberg 2009, footnote 5)."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.direct.weights import effective_size, log_mean, normalise
from pymc_is.reweighting.bank.bank import Bank
from pymc_is.reweighting.estimators.tables import held
from pymc_is.reweighting.moments.criterion import REDUNDANT
from pymc_is.reweighting.moments.weighting import Weighting

# Entries of a block of units by outcomes by draws.
_BLOCK = 2**18


class Errors(NamedTuple):
    """The mean moments ḡ, and how far they may be from zero at the true parameters."""

    average: NDArray
    #: The covariance of the units' own moments, over their number.
    empirical: NDArray
    #: The covariance of ḡ over banks, and over both banks and data.
    simulation: NDArray
    total: NDArray
    #: What self-normalising adds to ḡ on average.
    bias: NDArray
    #: For each unit: its effective draws, the sum of its raw weights, and its error.
    effective: NDArray
    mass: NDArray
    unit_errors: NDArray


def weight_blocks(
    weighting: Weighting, inputs: Sequence[NDArray], units: NDArray, normalised: bool
) -> Iterator[tuple[slice, NDArray, NDArray, NDArray]]:
    """Yield places among ``units``, with their log weights, their weights, and their outcomes.

    ``units`` are all of them, or one of each kind.
    """
    outcomes = np.broadcast_to(x := held(weighting.outcomes), (len(units), *x.shape[1:]))
    step = max(_BLOCK // outcomes[0].size, 1)
    for first in range(0, len(units), step):
        rows = slice(first, first + step)
        log_w = weighting.log_weights(units[rows], inputs)
        w = normalise(log_w) if normalised else np.exp(log_w)
        yield rows, log_w, w, outcomes[rows]


def unit_moments(observed: NDArray, expected: NDArray, instruments: NDArray) -> NDArray:
    """Return each unit's g_i. A missing outcome adds nothing."""
    return np.einsum("ij,ijk->ik", np.nan_to_num(observed - expected), instruments)


def measure_errors(
    weighting: Weighting,
    observed: NDArray,
    instruments: NDArray,
    inputs: Sequence[NDArray],
    normalised: bool,
    clusters: NDArray,
) -> Errors:
    """Measure the errors from each draw's influence on the expected outcomes."""
    (units, m, size), cells = instruments.shape, Cells(weighting.bank)
    instruments = np.where(np.isnan(observed)[..., None], 0.0, instruments)
    firsts, kinds = weighting.kinds(inputs)
    expected, excess = np.zeros((2, len(firsts), m))
    effective, mass, unit_errors = np.empty((3, len(firsts)))
    summed = np.zeros((len(firsts), m, size))
    np.add.at(summed, kinds, instruments)
    influence, own = np.zeros((size, cells.starts.size)), np.zeros((size, size))
    for at, log_w, w, f in weight_blocks(weighting, inputs, firsts, normalised):
        expected[at] = (f @ w[..., None])[..., 0]
        parts = cells.contrast(w[:, None] * (f - expected[at, :, None] if normalised else f))
        if normalised:
            excess[at] = (parts @ cells.contrast(w)[..., None])[..., 0]
        covs, z = parts @ parts.mT, summed[at] / units
        if weighting.bank.shared:
            influence += z.reshape(-1, size).T @ parts.reshape(-1, parts.shape[-1])
        else:
            own += z.reshape(-1, size).T @ (covs @ z).reshape(-1, size)
        effective[at], mass[at] = effective_size(log_w), np.exp(log_mean(log_w)[0]) * w.shape[1]
        unit_errors[at] = np.sqrt(np.trace(covs, axis1=1, axis2=2))
    g = unit_moments(observed, expected[kinds], instruments)
    empirical = np.atleast_2d(np.cov(g.T, bias=True)) / units
    if clusters.size:
        sums = np.zeros((clusters.max() + 1, size))
        np.add.at(sums, clusters, g - g.mean(axis=0))
        empirical = sums.T @ sums / units**2 * len(sums) / (len(sums) - 1)
    common = influence @ influence.T
    bias = np.einsum("ij,ijk->k", excess, summed) / units
    # Errors that differ from unit to unit are in the empirical covariance already.
    total = empirical + common
    by_unit = effective[kinds], mass[kinds], unit_errors[kinds]
    return Errors(g.mean(axis=0), empirical, common + own, total, bias, *by_unit)


class Cells:
    """The bank's contrasts: a linear map of terms whose squares sum to their total's variance."""

    def __init__(self, bank: Bank) -> None:
        (self.starts, signs), self._sizes = bank._contrasts(), np.array(bank.sizes)
        self._lengths = np.diff(self.starts, append=signs.size)
        self._firsts = np.cumsum(self._sizes) - self._sizes
        # Centring each round costs a degree of freedom.
        self._signs = signs * np.sqrt(
            self.starts.size / max(self.starts.size - self._sizes.size, 1)
        )

    def contrast(self, terms: NDArray) -> NDArray:
        """Map (..., draws) to (..., cells)."""
        return np.add.reduceat(self._centred(terms) * self._signs, self.starts, axis=-1)

    def spread(self, factors: NDArray) -> NDArray:
        """Map (..., cells) to (..., draws): the transpose of `contrast`."""
        return self._centred(np.repeat(factors, self._lengths, axis=-1) * self._signs)

    def _centred(self, terms: NDArray) -> NDArray:
        means = np.add.reduceat(terms, self._firsts, axis=-1) / self._sizes
        return terms - np.repeat(means, self._sizes, axis=-1)


def whitener(cov: NDArray) -> NDArray:
    """Return R with R cov R' = I, which has one row for each moment that is not redundant."""
    scale = np.sqrt(np.diag(cov))
    scale = np.where(scale > 0, scale, np.inf)
    eigenvalues, vectors = np.linalg.eigh(cov / scale / scale[:, None])
    kept = eigenvalues > REDUNDANT
    return (vectors[:, kept] / np.sqrt(eigenvalues[kept])).T / scale


def first_root(observed: NDArray, instruments: NDArray) -> NDArray:
    """Whiten the moments as if the residuals were the outcomes about their means, alike for all."""
    observed = observed.reshape(len(observed), -1).astype(float)
    seen = ~np.isnan(observed)
    counts = np.maximum(seen.sum(axis=0), 1)
    centred = np.where(seen, observed - np.nansum(observed, axis=0) / counts, 0.0)
    spread = centred.T @ centred / len(observed)
    # An outcome that never varies has no scale of its own.
    spread += np.diag(np.diag(spread) == 0)
    z = instruments * seen[..., None]
    size = z.shape[2]
    return whitener(z.reshape(-1, size).T @ (spread @ z).reshape(-1, size) / len(z) ** 2)
