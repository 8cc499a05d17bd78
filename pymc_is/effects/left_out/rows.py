"""A joint density in which one variable's rows can be read, switched off, or weighted."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pymc_is.effects.affine import NO_EFFECT, Affine
from pymc_is.effects.choice import CannotIntegrate
from pymc_is.effects.factors import Factor
from pymc_is.effects.groups.row_functions import row_functions
from pymc_is.effects.integrator import Integrator, Setting
from pymc_is.effects.joint import Joint
from pymc_is.effects.left_out.moments import monomials
from pymc_is.effects.methods import integrator_for
from pymc_is.effects.sparse.integrator import SparsePropagation
from pymc_is.native.scalar import expressions as ex
from pymc_is.native.scalar.expressions import Expression

#: The log of the most that 1 / f may be beside its value at a centre, so that it never overflows.
MOST_RISE = 300.0
IMPOSSIBLE = "some draws are impossible under the model: is it the one sampled?"
# The error of a group's log integral at which that is taken to be infinite.
_UNBOUNDED = 0.1


class Rows:
    """The rows of a joint's first ``count`` factors, in the order of their elements."""

    def __init__(self, joint: Joint, count: int) -> None:
        self._joint, self._factors = joint, joint.factors[:count]
        self.size = sum(x.elements.size for x in self._factors)
        self.width = len(self._factors[0].predictors)
        self.is_gaussian = all(x.is_gaussian for x in joint.factors)
        self._has_flat_effects = bool((joint.kinds == "flat").any())
        #: It takes the values, and then for each row 1 if it counts and 0 if not.
        self.integrator = self._extended(0, 1, lambda logp, _, on: ex.where(on[0], logp, 0))
        self.groups = self.gathered(self.integrator.row_groups)
        #: Whether that is expectation propagation, which needs no means.
        self.is_propagated = isinstance(self.integrator, SparsePropagation)

    def gathered(self, by_factor: Sequence[NDArray]) -> NDArray:
        """Join arrays whose last axis is a factor's rows."""
        out = np.empty((*by_factor[0].shape[:-1], self.size), by_factor[0].dtype)
        for factor, own in zip(self._factors, by_factor, strict=False):
            out[..., factor.elements] = own
        return out

    def passes(self, is_wanted: NDArray, ranks: NDArray | None = None) -> NDArray:
        """Number some rows from 1 within each group, by rising ``ranks``. The others get 0."""
        wanted, passes = np.flatnonzero(is_wanted), np.zeros(self.size, int)
        keys = wanted if ranks is None else ranks[wanted]
        wanted = wanted[np.lexsort([keys, self.groups[wanted]])]
        groups = self.groups[wanted]
        passes[wanted] = np.arange(1, wanted.size + 1) - np.searchsorted(groups, groups)
        return passes

    def gains(self, values: NDArray, setting: Setting) -> Callable[[NDArray], NDArray]:
        """Return a function that gives what some rows, one to a group, add to its log integral."""
        totals = self.integrator.evaluate(np.append(values, np.ones(self.size)), setting)[0]
        if not np.isfinite(totals).all():
            raise ValueError(IMPOSSIBLE)

        def of(is_out: NDArray) -> NDArray:
            without = np.append(values, ~is_out)
            gains = totals - self.integrator.evaluate(without, setting)[0]
            if self._has_flat_effects and not self.is_propagated:
                errors = np.sqrt(self.integrator.health(without, setting).variance_shares)
                gains[errors > _UNBOUNDED] = np.nan
            return np.where(np.isfinite(gains), gains, np.nan)[self.groups[is_out]]

        return of

    def draw(
        self, values: NDArray, is_out: NDArray, setting: Setting, rng: np.random.Generator
    ) -> NDArray:
        """Draw the effects without some rows, and return (signals, rows)."""
        total, z = self.integrator.draw(np.append(values, ~is_out), setting, rng)
        if not (total > -np.inf or is_out.any()):
            raise ValueError(IMPOSSIBLE)
        z = np.append(z, 1.0)
        return self.gathered(
            [_evaluated(x.predictors, x.elements, values, z) for x in self._factors]
        )

    @cached_property
    def propagation(self) -> SparsePropagation | None:
        """The integrator that has cavities of its own, if it can serve this joint density."""
        if all(len(factor.predictors) <= 1 for factor in self._joint.factors):
            with suppress(CannotIntegrate):
                return SparsePropagation(self._joint)
        return None

    def cavities(self, values: NDArray, setting: Setting) -> NDArray:
        """Return `propagation`'s log densities, and the means and variances of its cavities."""
        assert self.propagation is not None
        return self.gathered(self.propagation.cavities(values, setting))

    def expansion(self, values: NDArray) -> Callable[[NDArray], NDArray]:
        """Return a function of the signals that gives the log densities and two derivatives."""
        tables = [_evaluated(x.parameters, x.elements, values, np.ones(1)) for x in self._factors]

        def at(signals: NDArray) -> NDArray:
            found = []
            for factor, table in zip(self._factors, tables, strict=True):
                lanes = np.vstack([signals[:, factor.elements], table])
                found.append(row_functions(factor).curvature(lanes[None], np.empty((1, 0)))[0])
            return self.gathered(found)

        return at

    def means(self, values: NDArray, setting: Setting, centre: NDArray, logp: NDArray) -> NDArray:
        """Return posterior means, given a centre for each row and its log density there.

        They are those of the `monomials` about the centre. Unless all is Gaussian, there follow
        that of r = exp(logp) / f, and those of r times the monomials. Each is the derivative at
        zero by the weight of one more term of the log density.
        """
        count, integrator = self._tilted
        given = np.concatenate([values, np.zeros(count * self.size), centre.ravel(), logp])
        slopes = integrator.evaluate(given, setting, gradient=True)[1]
        return slopes[values.size :][: count * self.size].reshape(count, self.size)

    @cached_property
    def _tilted(self) -> tuple[int, Integrator]:
        degree = 2 if self.is_gaussian else 3
        count = len(monomials([ex.ONE] * self.width, degree))
        count += 0 if self.is_gaussian else 1 + count

        def tilted(
            logp: Expression, signals: list[Expression], new: list[Expression]
        ) -> Expression:
            *centre, level = new[count:]
            terms = monomials([x - c for x, c in zip(signals, centre, strict=True)], degree)
            if not self.is_gaussian:
                rise = ex.exp(ex.minimum(level - logp, MOST_RISE))
                terms += [rise, *(rise * x for x in terms)]
            return logp + sum((t * x for t, x in zip(new[:count], terms, strict=True)), ex.ZERO)

        return count, self._extended(count, self.width + 1, tilted)

    def _extended(self, moving: int, fixed: int, change: Callable[..., Expression]) -> Integrator:
        """Give each row new parameters, which follow the values. Only they may move."""
        joint, added, width = self._joint, moving + fixed, self.width
        factors: list[Factor] = [x._replace(moving=0) for x in joint.factors]
        for k, factor in enumerate(self._factors):
            places = range(width, width + len(factor.parameters))
            shifted = {ex.variable(j): ex.variable(j + added) for j in places}
            (logp,) = ex.substitute([factor.logp], shifted)
            logp = change(logp, factor.signals, [ex.variable(width + j) for j in range(added)])
            sources = joint.length + self.size * np.arange(added)[:, None] + factor.elements
            new = tuple(Affine.single(x.size, NO_EFFECT, x) for x in sources)
            factors[k] = factor._replace(
                logp=logp, parameters=new + factor.parameters, moving=moving
            )
        return integrator_for(
            joint._replace(factors=factors, length=joint.length + added * self.size)
        )


def _evaluated(functions: Sequence[Affine], rows: NDArray, values: NDArray, z: NDArray) -> NDArray:
    """Return (functions, rows). The last of z must be 1, for the entries that read no effect."""
    out = np.empty((len(functions), rows.size))
    for own, x in zip(out, functions, strict=True):
        own[:] = np.bincount(x.element, x.scale * values[x.source] * z[x.effect], rows.size)
    return out
