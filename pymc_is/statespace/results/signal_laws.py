"""The signal's law at each site, as nodes and weights, and expectations under it.

The nodes of a site make a trapezoid rule. Where every other node gives another answer, as when an
observation is much sharper than its prediction, the density is interpolated and the integral is
taken again on Clenshaw-Curtis panels, which are halved until they agree.
"""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray
from scipy.special import logsumexp

#: Takes sites and a signal for each, and gives an array with a row for each of some quantities.
Integrand = Callable[[NDArray, NDArray], NDArray]

_STANDARD, _MOST_STEPS = np.linspace(-8.0, 8.0, 41), 10_000
# Relative errors of the coarser rule. The finer one, which is used, has about their squares.
_TRAPEZOID_TOLERANCE, _PANEL_TOLERANCE = 3e-4, 2e-5
# In standard deviations from the mean. A normal density underflows beyond the last.
_TAILS = np.array([11.0, 16, 24, 38])
# Its logarithm does not.
_FAR_TAILS = np.array([38.0, 1e6])
_STENCIL, _NODES_A_PANEL, _DEEPEST, _BATCH = 6, 10, 24, 2_000


def _clenshaw_curtis(size: int) -> tuple[NDArray, NDArray]:
    """Return the nodes and weights on (0, 1)."""
    nodes = chebyshev.chebpts2(size)
    integrals = [0 if k % 2 else 1 / (1 - k * k) for k in range(size)]
    return (nodes + 1) / 2, np.linalg.solve(chebyshev.chebvander(nodes, size - 1).T, integrals)


_PANEL, _FINE = _clenshaw_curtis(17)
_COARSE = _clenshaw_curtis(9)[1]


class SignalLaws:
    """Site s has the signal ``offset[s] + loading[s] * x``, and its own run of nodes for x.

    Parameters
    ----------
    offset, loading
        (sites,)
    starts
        (sites + 1,) where each site's nodes begin.
    nodes, log_density, log_width
        The rising values of x, its log density there up to a constant, and the log of the spacing.
    """

    def __init__(
        self,
        offset: NDArray,
        loading: NDArray,
        starts: NDArray,
        nodes: NDArray,
        log_density: NDArray,
        log_width: NDArray,
    ) -> None:
        self._starts, self._counts = starts, np.diff(starts)
        self._owner = owner = np.repeat(np.arange(len(offset)), self._counts)
        log_mass = log_density + log_width
        level = np.maximum.reduceat(log_mass, starts[:-1])
        level += np.log(np.add.reduceat(np.exp(log_mass - level[owner]), starts[:-1]))
        self._weights = np.exp(log_mass - level[owner])
        centre = np.add.reduceat(self._weights * nodes, starts[:-1])
        spread = np.sqrt(np.add.reduceat(self._weights * (nodes - centre[owner]) ** 2, starts[:-1]))
        # From here on x is in standard units.
        self._nodes = (nodes - centre[owner]) / spread[owner]
        self._log_density = np.maximum(log_density + (np.log(spread) - level)[owner], -1e4)
        self.mean, self._scale = offset + loading * centre, loading * spread
        self.sd = abs(self._scale)

    @classmethod
    def gaussian(cls, mean: NDArray, sd: NDArray, mixtures: Mapping[int, NDArray]) -> "SignalLaws":
        """Return normal laws, or at some sites mixtures with rows of weights, means and sds."""
        nodes, log_density = [_STANDARD] * len(mean), [-0.5 * _STANDARD**2] * len(mean)
        for site, (weights, means, sds) in mixtures.items():
            means, sds = (means - mean[site]) / sd[site], sds / sd[site]
            low, high = (means + _STANDARD[0] * sds).min(), (means + _STANDARD[-1] * sds).max()
            steps = round((high - low) / (sds.min() * (_STANDARD[1] - _STANDARD[0])))
            nodes[site] = x = np.linspace(low, high, 1 + min(steps, _MOST_STEPS))
            squares = ((x[:, None] - means) / sds) ** 2
            log_density[site] = logsumexp(-0.5 * squares, axis=1, b=weights / sds)
        counts = [x.size for x in nodes]
        log_width = np.repeat(np.log([x[1] - x[0] for x in nodes]), counts)
        table = np.concatenate(nodes), np.concatenate(log_density), log_width
        return cls(mean, sd, np.r_[0, np.cumsum(counts)], *table)

    def expect(
        self, function: Integrand, sites: NDArray, floor: NDArray, *, is_probability: bool = False
    ) -> NDArray:
        """Return a function's expectations at some sites, (quantities, sites).

        The function is given places in ``sites``. A result that is smaller than its site's
        ``floor`` need only be as accurate as one of that size.
        """
        batches = np.array_split(np.arange(len(sites)), 1 + len(sites) // _BATCH)
        with np.errstate(all="ignore"):
            parts = [self._expect(function, x, sites[x], floor[x], is_probability) for x in batches]
        return np.concatenate(parts, axis=1)

    def log_expect(self, log_function: Integrand, sites: NDArray, hint: NDArray) -> NDArray:
        """Return the log of a positive function's expectation, given its log as a vector.

        In logs the node beside a peak outweighs the rest, however narrow the peak or far out in
        the tail, so its panel is halved. A spike on a broad base is found at the signal ``hint``.
        """
        places, low, high = self._panels(sites, np.arange(len(sites)), _FAR_TAILS)
        with np.errstate(all="ignore"):
            at = ((hint - self.mean[sites]) / self._scale[sites])[places]
            holds = (low < at) & (at < high)
            places, low = np.r_[places, places[holds]], np.r_[low, at[holds]]
            high, total = (
                np.r_[np.where(holds, at, high), high[holds]],
                np.full(len(sites), -np.inf),
            )
            for depth in range(2 * _DEEPEST + 1):
                x = (low[:, None] + (high - low)[:, None] * _PANEL).ravel()
                own = np.repeat(places, _PANEL.size)
                signal = self.mean[sites[own]] + self._scale[sites[own]] * x
                logs = np.fmax(
                    log_function(own, signal) + self._interpolate(sites[own], x), -np.inf
                )
                logs = logs.reshape(-1, _PANEL.size) + np.log(high - low)[:, None]
                top = np.maximum(total, -1e300)
                np.maximum.at(top, places, logs.max(axis=1))
                terms, settled = np.exp(logs - top[places, None]), np.exp(total - top)
                fine, coarse = terms @ _FINE, terms[:, ::2] @ _COARSE
                size = settled + np.bincount(places, fine, len(sites))
                is_split = _is_split(places, abs(fine - coarse), size, depth < 2 * _DEEPEST)
                total = top + np.log(settled + np.bincount(places, fine * ~is_split, len(sites)))
                if not is_split.any():
                    break
                places, low, high = _halved(places[is_split], low[is_split], high[is_split])
        return total

    def _expect(
        self, function: Integrand, names: NDArray, sites: NDArray, floor: NDArray, has_steps: bool
    ) -> NDArray:
        def at(places: NDArray, x: NDArray) -> NDArray:
            own = sites[places]
            return function(names[places], self.mean[own] + self._scale[own] * x)

        places, ranks, firsts = _runs(self._counts[sites])
        index = self._starts[sites][places] + ranks
        weights = self._weights[index]
        if has_steps:
            # A probability is at most 1, so it is not needed at a node of negligible weight.
            values, kept = np.zeros((1, index.size)), weights > 1e-8 * floor[places]
            values[:, kept] = at(places[kept], self._nodes[index[kept]])
        else:
            values = at(places, self._nodes[index])
        terms = np.where(weights > 0, values * weights, 0.0)
        total, size, swing = (
            np.add.reduceat(x, firsts, axis=1) for x in (terms, abs(terms), terms * (-1) ** ranks)
        )
        size, lasts = np.fmax(size, floor), firsts + self._counts[sites] - 1
        is_cut = (abs(terms[:, firsts]) + abs(terms[:, lasts]) > 1e-7 * size) | (size == 0)
        is_rough = (abs(swing) > _TRAPEZOID_TOLERANCE * size) | is_cut
        if has_steps:
            # A step right on a node is the same to both halves of the rule.
            steps = (
                abs(np.diff(values, prepend=0)) * (ranks > 0) * (weights > 1e-5 * size[:, places])
            )
            is_rough |= np.maximum.reduceat(steps, firsts, axis=1) > 0.3
        if (rough := np.flatnonzero(is_rough.any(axis=0))).size:
            total[:, rough] = self._refine(
                lambda places, x: at(rough[places], x),
                sites[rough],
                floor[rough],
                is_cut.any(axis=0)[rough],
            )
        return total

    def _refine(self, at: Integrand, sites: NDArray, floor: NDArray, is_cut: NDArray) -> NDArray:
        """Integrate on panels, which go on past the nodes where the integrand ``is_cut`` there."""
        places, low, high = self._panels(sites, np.flatnonzero(is_cut), _TAILS)

        def by_site(rows: NDArray) -> NDArray:
            return np.array([np.bincount(places, row, len(sites)) for row in rows])

        total = settled = np.zeros(())
        for depth in range(_DEEPEST + 1):
            x = (low[:, None] + (high - low)[:, None] * _PANEL).ravel()
            own = np.repeat(places, _PANEL.size)
            density = np.exp(self._interpolate(sites[own], x))
            terms = np.where(density > 0, at(own, x) * density, 0.0)
            terms = terms.reshape(-1, len(places), _PANEL.size) * (high - low)[:, None]
            fine, coarse = terms @ _FINE, terms[..., ::2] @ _COARSE
            size = np.fmax(settled + by_site(abs(fine)), floor)
            is_split = _is_split(places, abs(fine - coarse), size, depth < _DEEPEST)
            total = total + by_site(np.where(is_split, 0, fine))
            settled = settled + by_site(np.where(is_split, 0, abs(fine)))
            if not is_split.any():
                break
            places, low, high = _halved(places[is_split], low[is_split], high[is_split])
        return total

    def _panels(self, sites: NDArray, cut: NDArray, tails: NDArray) -> tuple[NDArray, ...]:
        """Return each panel's place in ``sites`` and its ends. The places ``cut`` get tails too."""
        counts, starts = self._counts[sites], self._starts[sites]
        places, ranks, _ = _runs(-(-(counts - 1) // _NODES_A_PANEL))
        low, high = (
            self._nodes[starts[places] + np.minimum(k * _NODES_A_PANEL, counts[places] - 1)]
            for k in (ranks, ranks + 1)
        )
        first, last = self._nodes[starts[cut], None], self._nodes[(starts + counts - 1)[cut], None]
        for edges in (
            np.hstack([np.minimum(-tails[::-1], first), first]),
            np.hstack([last, np.maximum(tails, last)]),
        ):
            places = np.r_[places, np.repeat(cut, tails.size)]
            low, high = np.r_[low, edges[:, :-1].ravel()], np.r_[high, edges[:, 1:].ravel()]
        return places, low, high

    def _interpolate(self, sites: NDArray, x: NDArray) -> NDArray:
        """Return the log density, which goes on past the nodes as a standard normal one does."""
        first, last = self._starts[sites], self._starts[sites + 1] - 1
        inside = np.clip(x, self._nodes[first], self._nodes[last])
        cell = np.searchsorted(self._keys, _key(sites, inside), side="right") - 1
        cell = np.clip(cell, first, last - 1)
        start = np.clip(cell - _STENCIL // 2 + 1, first, last - _STENCIL + 1)
        value = self._differences[-1][start]
        for order in range(_STENCIL - 2, -1, -1):
            value = value * (inside - self._nodes[start + order]) + self._differences[order][start]
        # Beside a cliff the polynomial would overshoot.
        top = np.maximum(self._log_density[cell], self._log_density[cell + 1])
        return np.minimum(value, top + 0.2) - 0.5 * (x * x - inside * inside)

    @cached_property
    def _keys(self) -> NDArray:
        return _key(self._owner, self._nodes)

    @cached_property
    def _differences(self) -> list[NDArray]:
        """Newton's divided differences of the log density, from each node on."""
        table = [self._log_density]
        for order in range(1, _STENCIL):
            table.append(np.diff(table[-1]) / (self._nodes[order:] - self._nodes[:-order]))
        return table


def _is_split(places: NDArray, errors: NDArray, size: NDArray, may_split: bool) -> NDArray:
    """Tell which panels have too large an error, in any quantity, for the size of their site's."""
    is_split = np.atleast_2d(errors > _PANEL_TOLERANCE * size[..., places]).any(axis=0)
    # Noise in the integrand would split every panel for ever.
    return is_split & may_split & (np.bincount(places, is_split)[places] <= 32)


def _halved(places: NDArray, low: NDArray, high: NDArray) -> tuple[NDArray, ...]:
    return np.tile(places, 2), np.r_[low, (low + high) / 2], np.r_[(low + high) / 2, high]


def _key(sites: NDArray, x: NDArray) -> NDArray:
    """Return numbers that rise with the site, and within it with x."""
    return 4.0 * sites + np.arctan(x)


def _runs(counts: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """For runs of these lengths, return each item's run and place in it, and each run's start."""
    firsts, runs = np.cumsum(counts) - counts, np.repeat(np.arange(len(counts)), counts)
    return runs, np.arange(len(runs)) - firsts[runs], firsts
