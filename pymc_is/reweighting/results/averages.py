"""Means over a population, from values at a bank's draws.

The weights are self-normalised. Where the population is normal on some scale, the values are first
regressed on a quadratic in the draws, whose mean is known, and only the residuals are reweighted.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_is.direct.weights import normalise
from pymc_is.reweighting.bank.bank import Bank
from pymc_is.reweighting.estimators.quadratics import features, products
from pymc_is.reweighting.moments.term import MomentsTerm
from pymc_is.reweighting.term import ReweightedTerm

# Entries of the block of units by draws that is weighted at once.
_BLOCK = 2**18


class Averages:
    """The means of ``values`` (1 or units, outputs, n), for the first n draws of ``bank``.

    Called on a term's inputs, it gives (units, outputs) if ``apart``, and else their weighted mean
    over the units. The regression is made once, at ``inputs``.
    """

    def __init__(
        self,
        values: NDArray,
        term: ReweightedTerm | MomentsTerm,
        bank: Bank,
        inputs: Sequence[NDArray],
        apart: bool,
    ) -> None:
        self.term, self.bank, self.apart, self.residuals = term, bank, apart, values
        self.shares = term.weights / term.weights.sum()
        self.coefficients = np.zeros((*values.shape[:2], 0))
        if (normal := term.population_at(inputs).normal) is None:
            return
        weights = np.concatenate([w for _, w in self._weights(inputs, pooled=bank.shared)])
        weights = weights.sum(axis=0, keepdims=True) if bank.shared else weights
        z, d = normal.points[..., : values.shape[-1]], normal.points.shape[1]
        self.centre, self.scale = z.mean(axis=(0, 2)), z.std(axis=(0, 2))
        # Each coefficient needs several effective draws.
        most = np.median(1 / np.vecdot(weights, weights)) / 5
        count = max(n for n in (0, d, 2 * d, d * (d + 3) // 2) if n <= most)
        x = features((z - self.centre[:, None]) / self.scale[:, None])[:, :count]
        centred = x - x @ weights[..., None]
        weighted = centred * weights[:, None]
        self.coefficients = values @ (np.linalg.pinv(weighted @ centred.mT, 1e-13) @ weighted).mT
        self.residuals = values - self.coefficients @ x

    def __call__(self, inputs: Sequence[NDArray]) -> NDArray:
        pooled = len(self.residuals) == 1
        parts = [
            (self.residuals[slice(None) if pooled else rows] @ w[..., None])[..., 0]
            for rows, w in self._weights(inputs, pooled=pooled)
        ]
        means = np.concatenate(parts)
        known = np.zeros((len(self.shares), means.shape[1]))
        if count := self.coefficients.shape[2]:
            normal = self.term.population_at(inputs).normal
            assert normal is not None
            left, right = products(self.scale.size)
            mean = (normal.means - self.centre) / self.scale
            second = normal.covs / np.outer(self.scale, self.scale)
            second += mean[:, None] * mean[..., None]
            moments = np.hstack([mean, second[:, left, right]])[:, :count]
            known = (self.coefficients @ moments[..., None])[..., 0]
        if pooled:
            return means.sum(axis=0) + self.shares @ known
        return means + known if self.apart else self.shares @ (means + known)

    def error(self, inputs: Sequence[NDArray]) -> tuple[NDArray, float]:
        """Return the simulation error of the means, and the effective number of draws behind it."""
        n, pooled = self.residuals.shape[-1], len(self.residuals) == 1
        starts = np.flatnonzero(np.diff(self.bank._pairs[:n], prepend=-1))
        blocks = list(self._weights(inputs, pooled=pooled))
        if pooled:
            blocks = [(slice(None), np.sum([w for _, w in blocks], axis=0))]
        total, variances, effective = 0.0, [], []
        for rows, w in blocks:
            values = self.residuals[rows]
            influence = np.add.reduceat((values - values @ w[..., None]) * w[:, None], starts, -1)
            variances.append(np.vecdot(influence, influence))
            total += influence[0] if pooled else np.tensordot(self.shares[rows], influence, 1)
            effective.append(1 / np.vecdot(w, w))
        variance = np.concatenate(variances)
        if not self.apart:
            # Shared draws move all the units at once.
            variance = np.vecdot(total, total) if self.bank.shared else self.shares**2 @ variance
        return np.sqrt(variance), float(np.median(np.concatenate(effective)))

    def _weights(
        self, inputs: Sequence[NDArray], *, pooled: bool
    ) -> Iterator[tuple[slice, NDArray]]:
        """Yield blocks of units with their weights, or if ``pooled`` their part of the mean."""
        population, units = self.term.population_at(inputs), len(self.shares)
        step, n = _BLOCK // sum(self.bank.sizes) + 1, self.residuals.shape[-1]
        if pooled and population.alike:
            yield slice(None), normalise(population.log_weights(slice(0, 1))[:, :n])
            return
        for first in range(0, units, step):
            rows = slice(first, min(first + step, units))
            weights = normalise(population.log_weights(rows)[:, :n])
            yield rows, self.shares[None, rows] @ weights if pooled else weights
