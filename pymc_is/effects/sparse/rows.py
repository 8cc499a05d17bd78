"""A joint density as one list of rows, and the linear map from its values to their numbers."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from pymc_is.effects.affine import NO_EFFECT, ONE, Affine
from pymc_is.effects.factors import Factor
from pymc_is.effects.joint import Joint
from pymc_is.effects.sparse.densities import SIGNAL, Batch, Density, density_of
from pymc_is.effects.sparse.design import Design
from pymc_is.effects.sparse.likelihood import Gradient
from pymc_is.effects.sparse.priors import STIFF
from pymc_is.effects.sparse.propagation import Problem
from pymc_is.native.kernels.linking import Vector
from pymc_is.native.scalar import expressions as ex

_STANDARD = -0.5 * SIGNAL * SIGNAL - 0.5 * math.log(2 * math.pi)
# The rows of a batch. Their densities at 24 nodes then fit the processor's second cache.
# Gaussian rows have no nodes, and so take ten times as many.
_BATCH = 2_000


class _Span(NamedTuple):
    """A batch, with the place of its parameters among the numbers."""

    density: Density
    rows: slice
    first: int

    def parameters(self, numbers: Vector) -> NDArray:
        shape = len(self.density.parameters), self.rows.stop - self.rows.start
        return numbers[self.first : self.first + math.prod(shape)].reshape(shape)


class Rows:
    """The rows that need sites, then the Gaussian ones, and last the standard normal priors.

    Their *numbers* are the entries of Z, the offsets, and then each batch's parameters.
    """

    def __init__(self, joint: Joint) -> None:
        normal = np.flatnonzero(joint.kinds == "normal")
        prior = Factor(_STANDARD, (Affine.single(normal.size, normal, ONE),), (), 0, "", normal)
        factors = [*map(_with_predictor, joint.factors), prior]
        is_gaussian = np.array([factor.is_gaussian for factor in factors])
        sizes, order = [x.elements.size for x in factors], np.argsort(is_gaussian, kind="stable")
        firsts = np.cumsum([0, *np.take(sizes, order)])[np.argsort(order)]
        #: The rows of each of the joint's factors.
        self.slices = [slice(a, a + size) for a, size in zip(firsts, sizes[:-1], strict=False)]
        #: How many rows need sites.
        self.count = int(np.dot(sizes, ~is_gaussian))

        def by_row(marks: list[bool]) -> NDArray:
            return np.repeat(np.take(marks, order), np.take(sizes, order))

        #: Whether each row belongs to the likelihood, and not to a prior.
        self.is_data = by_row([x.name not in ("", *joint.names) for x in factors])
        parts = [_moved(x.predictors[0], first) for x, first in zip(factors, firsts, strict=True)]
        rows, effects, sources, scales = map(np.concatenate, zip(*parts, strict=True))
        is_read = effects != NO_EFFECT
        kinds = by_row(list(is_gaussian)), by_row(list(map(_is_constraint, factors)))
        self.design = design = Design(rows[is_read], effects[is_read], joint.kinds.size, *kinds)
        places = design.rows.size + rows
        places[is_read] = design.slots
        found, used = [(places, sources, scales)], design.rows.size + design.count

        self._spans: list[_Span] = []
        for k in order:
            density = density_of(factors[k].logp, len(factors[k].parameters), factors[k].moving)
            most = _BATCH * (10 if is_gaussian[k] else 1)
            edges = np.append(np.arange(0, sizes[k], most), sizes[k])
            for number, (_, element, _, *rest) in enumerate(factors[k].parameters):
                start, length = edges[element // most], np.diff(edges)[element // most]
                place = start * (len(density.parameters) - 1) + number * length + element
                found.append((used + place, *rest))
            for start, stop in zip(edges.tolist(), edges[1:].tolist(), strict=False):
                own = slice(int(firsts[k]) + start, int(firsts[k]) + stop)
                self._spans.append(_Span(density, own, used + start * len(density.parameters)))
            used += sizes[k] * len(density.parameters)
        places, sources, scales = map(np.concatenate, zip(*found, strict=True))
        self._map = scipy.sparse.coo_array((scales, (places, sources)), (used, joint.length))
        self._transposed = self._map.T.tocsr()

    def independent_groups(self) -> tuple[NDArray, NDArray]:
        """Return the group of each base variable, and of each row.

        Whatever no observation reads joins the largest group. So does everything if that has most
        of the data, since its score is then near zero at the top, and a sandwich would be too.
        """
        design, size = self.design, self.design.size + self.design.count
        links = design.order[design.columns], design.size + design.rows
        graph = scipy.sparse.coo_array((np.ones(design.rows.size), links), (size, size))
        count, labels = scipy.sparse.csgraph.connected_components(graph, directed=False)
        seen = np.bincount(labels[design.size :], self.is_data, count)
        stands = (seen > 0) & (seen.max() <= seen.sum() / 2)
        labels = np.unique(np.where(stands[labels], labels, seen.argmax()), return_inverse=True)[1]
        return labels[: design.size], labels[design.size :]

    def problem(self, values: Vector) -> Problem:
        """Return the integral at some values."""
        numbers, design = np.atleast_1d(self._map @ values), self.design
        batches = [Batch(x.density, x.rows, x.parameters(numbers)) for x in self._spans]
        split = sum(batch.rows.start < self.count for batch in batches)
        entries, offset, _ = np.split(numbers, np.cumsum([design.rows.size, design.count]))
        return Problem(design, entries, offset, batches[:split], batches[split:])

    def pullback(self, gradient: Gradient) -> Vector:
        """Return the derivatives by the values."""
        by_numbers = np.zeros(self._map.shape[0])
        by_numbers[: gradient.entries.size + gradient.offset.size] = np.append(*gradient[:2])
        for span, by_parameters in zip(self._spans, gradient.parameters, strict=True):
            span.parameters(by_numbers)[: len(by_parameters)] = by_parameters
        by_values = self._transposed @ by_numbers
        by_values[ONE] = 0.0
        return by_values


def has_constraints(joint: Joint) -> bool:
    """Tell whether a sum of effects is held at zero. Only `Rows` keeps such a sum's digits."""
    return any(x.name in joint.names and _is_constraint(_with_predictor(x)) for x in joint.factors)


def _moved(predictor: Affine, first: int) -> tuple[NDArray, ...]:
    return predictor.element + first, *predictor[2:]


def _with_predictor(factor: Factor) -> Factor:
    """Give rows that read no effect a predictor of zero, which their density ignores."""
    if factor.predictors:
        return factor
    shifted = {ex.variable(k): ex.variable(k + 1) for k in range(len(factor.parameters))}
    nothing = Affine.single(factor.elements.size, NO_EFFECT, ONE, 0.0)
    return factor._replace(logp=ex.substitute([factor.logp], shifted)[0], predictors=(nothing,))


def _is_constraint(factor: Factor) -> bool:
    density = density_of(factor.logp, len(factor.parameters), factor.moving)
    return factor.is_gaussian and density.expanded()[2] is ex.constant(STIFF)
