"""The law of each observation when its signal is uncertain: its moments, quantiles and tails."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from pymc_is.native.scalar.expressions import Expression
from pymc_is.observations.conditional import composite
from pymc_is.observations.conditional.elements import Elements
from pymc_is.observations.conditional.inversion import invert
from pymc_is.observations.laws import VALUE, is_discrete
from pymc_is.statespace.model.predictive import FamilyBlock
from pymc_is.statespace.results.ranked_probability import ranked_probability_score
from pymc_is.statespace.results.signal_laws import SignalLaws

#: A law with no closed form keeps a table for each signal, so few sites are taken at a time.
TABULATED_SITES = 20


class ObservationLaws:
    """One family's observations, averaged over the signal and over some sets of parameters.

    ``parts`` holds the family and the signal's laws at each set. Every result is a vector over the
    places ``chosen`` among the block's sites.
    """

    def __init__(self, parts: Sequence[tuple[FamilyBlock, SignalLaws]], chosen: NDArray) -> None:
        self._parts, self._chosen, self._law = parts, chosen, parts[0][0].law
        means, variances = np.transpose([self._moments(*part) for part in parts], (1, 0, 2))
        with np.errstate(all="ignore"):
            self.mean = means.mean(axis=0)
            self.sd = np.sqrt(means.var(axis=0) + variances.mean(axis=0))

    def quantile(self, level: float, *, upper: bool) -> NDArray:
        """Return the points that have this probability below them, or above them."""
        result, levels = np.full(len(self._chosen), np.nan), np.full(len(self._chosen), level)
        block, signals = self._parts[0]
        # A search would only creep up on a jump.
        for place in self._jumps():
            own = np.flatnonzero(np.isfinite(place))
            without, within = (self._tail(place[own], own, upper, x, level) for x in (False, True))
            own = own[(without < level) & (level <= within)]
            result[own] = place[own]
        rest = np.flatnonzero(np.isnan(result))
        # The law at the signal's mean shows where to look if the whole law is too skewed to.
        mean, variance = block.map(
            composite.moments, self._chosen, signals.mean[block.sites[self._chosen]]
        )
        with np.errstate(all="ignore"):
            is_mild = self.sd < 1e3 * np.sqrt(variance)
            is_mild |= abs(self.mean - mean) < 0.1 * self.sd
            centre = np.where(is_mild, self.mean, mean)[rest]
            scale = np.where(is_mild, self.sd, np.sqrt(variance))[rest]
            result[rest] = invert(
                lambda y, own: self._tail(y, rest[own], upper, not upper, level),
                levels[rest],
                centre + scale * ndtri(level) * (-1 if upper else 1),
                scale,
                upper=upper,
                is_discrete=is_discrete(self._law),
                tolerance=1e-6,
            )
        return result

    def normal_score(self, y: NDArray, share: NDArray) -> NDArray:
        """Return the normal quantile of P(Y < y) + ``share`` P(Y = y), from the smaller tail."""
        scores, is_high = np.full(len(y), np.nan), y > self.mean
        has_mass = is_discrete(self._law) or bool(composite.point_masses(self._law))
        live = ~np.isnan(y)
        for _ in range(2):
            for upper in (False, True):
                own = np.flatnonzero(live & (is_high == upper))
                without = self._tail(y[own], own, upper, False, 0.0)
                within = self._tail(y[own], own, upper, True, 0.0) if has_mass else without
                tail = without + (within - without) * (1 - share[own] if upper else share[own])
                scores[own] = ndtri(np.clip(tail, 1e-300, 1 - 1e-16)) * (-1 if upper else 1)
            # The mean may not exist, or be far from the median.
            live, is_high = np.where(is_high, scores < -2, scores > 2), ~is_high
        return scores

    def crps(self, y: NDArray, interval: tuple[NDArray, NDArray]) -> NDArray:
        """Return the continuous ranked probability scores, given a central interval of each law."""
        return ranked_probability_score(
            lambda x, own: self._tail(x, own, False, True, 1.0),
            y,
            interval,
            self._jumps(),
            is_discrete=is_discrete(self._law),
        )

    def _jumps(self) -> list[NDArray]:
        """Return where a continuous law has mass, whatever the signal."""
        masses = [] if is_discrete(self._law) else composite.point_masses(self._law)
        arguments = self._parts[0][0].arguments
        return [arguments.full(x)[self._chosen] for x in masses if composite.is_fixed(x)]

    def _tail(self, y: NDArray, own: NDArray, upper: bool, closed: bool, floor: float) -> NDArray:
        chosen, total = self._chosen[own], np.zeros(len(own))
        for block, signals in self._parts if len(own) else []:

            def conditional(
                places: NDArray, signal: NDArray, block: FamilyBlock = block
            ) -> NDArray:
                tails = block.tail(chosen[places], signal, y[places], upper=upper, closed=closed)
                return tails[None]

            sites, floors = block.sites[chosen], np.full(len(own), floor)
            total += signals.expect(conditional, sites, floors, is_probability=True)[0]
        return total / len(self._parts)

    def _moments(self, block: FamilyBlock, signals: SignalLaws) -> tuple[NDArray, NDArray]:
        sites = block.sites[self._chosen]
        centre, spread = block.map(composite.moments, self._chosen, signals.mean[sites])
        unit = np.sqrt(np.where(spread > 0, spread, 1.0))

        def about_centre(places: NDArray, signal: NDArray) -> NDArray:
            mean, variance = block.map(composite.moments, self._chosen[places], signal)
            gap = (mean - centre[places]) / unit[places]
            return np.array([gap, variance / unit[places] ** 2 + gap**2])

        first, second = signals.expect(about_centre, sites, np.full(len(sites), 1e-2))
        with np.errstate(all="ignore"):
            return centre + unit * first, unit**2 * np.maximum(second - first**2, 0)


def log_densities(
    block: FamilyBlock, logp: Expression, chosen: NDArray, signals: NDArray, y: NDArray
) -> NDArray:
    """Return a family's ``logp`` of y given the signals, as `FamilyBlock.map` takes them."""

    def at_value(_: object, elements: Elements, y: NDArray) -> NDArray:
        elements.values[VALUE] = y
        return elements.full(logp)

    return block.map(at_value, chosen, signals, y)


def predictive_densities(
    parts: Sequence[tuple[FamilyBlock, SignalLaws]], logp: Expression, y: NDArray
) -> NDArray:
    """Return the log densities of y at all a block's sites, with a row for each part."""
    own, each = np.flatnonzero(~np.isnan(y)), np.full((len(parts), len(y)), np.nan)
    for row, (block, signals) in zip(each, parts, strict=True):

        def conditional(places: NDArray, signal: NDArray, block: FamilyBlock = block) -> NDArray:
            return log_densities(block, logp, own[places], signal, y[own[places]])

        row[own] = signals.log_expect(conditional, block.sites[own], y[own]) if own.size else []
    return each
