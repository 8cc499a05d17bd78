"""A joint density laid out for the kernels, as a table that is a sparse matrix times the values."""

import numpy as np
import scipy
from numpy.typing import NDArray

from pymc_is.effects.affine import NO_EFFECT, ONE, Affine
from pymc_is.effects.factors import Factor
from pymc_is.effects.groups import arrays as at
from pymc_is.effects.groups.arrays import Problem, Rows, Solution
from pymc_is.effects.groups.plan import Plan
from pymc_is.effects.groups.row_functions import row_functions


class Layout:
    """The rows of a plan, each factor's sorted by block."""

    def __init__(self, plan: Plan) -> None:
        self.tree, self.roots, self._places = plan.tree, plan.roots, plan.places
        self.depths, self.is_gaussian = plan.depths, plan.is_gaussian
        self._factors = [x._replace(elements=x.elements[:0]) for x in map(_bare, plan.factors)]
        self._lay_out(plan.factors, plan.homes, plan.length)

    def problem(self, values: NDArray, *, gradient: bool) -> Problem:
        """Return what the kernels take, with a solution to fill in."""
        factors, (effects, longest) = self._columns.copy(), self.tree.paths.shape
        for own, functions in zip(factors, map(row_functions, self._factors), strict=True):
            along = functions.gradient if gradient else functions.value
            own[at.ALONG], own[at.ACROSS] = along.address, functions.curvature.address
        table, blocks = self._matrix @ values, len(self.tree.blocks)
        mode, drawn, slope, step = np.zeros((4, effects))
        root, curvature = np.zeros((2, effects, longest))
        scores = np.zeros((self.depths, table.size * gradient))
        steps, results = np.zeros(blocks), np.zeros((2, blocks))
        found = drawn, scores, results, np.zeros(blocks, np.int64)
        solution = Solution(mode, root, steps, *found, slope, step, curvature)
        return Problem(self.tree, Rows(factors, self._starts, self._lasts, table), solution)

    def motion_addresses(self) -> NDArray[np.int64]:
        return np.array([row_functions(x).motion.address for x in self._factors], np.int64)

    def gradient(self, solution: Solution) -> NDArray:
        return self._transposed @ solution.scores[0]

    def drawn(self, solution: Solution) -> NDArray:
        return solution.drawn[self._places[:-1]]

    def _lay_out(self, factors: list[Factor], homes: list[NDArray], count: int) -> None:
        blocks, stride = self.tree.blocks, 1 + self.tree.paths.shape[1]
        columns = np.append(1 + self.tree.positions, 0)[self._places]
        last_effects = np.where(
            blocks[:, at.SIZE], blocks[:, at.FIRST] + blocks[:, at.SIZE] - 1, -1
        )
        self._columns = np.zeros((len(factors), 8), np.int64)
        self._starts = np.zeros((len(blocks), len(factors)), np.int64)
        slots, lasts, start, first_row = [np.empty(0, int)], [np.empty(0, np.int64)], 0, 0
        for k, (factor, home) in enumerate(zip(factors, homes, strict=True)):
            predictors, parameters = len(factor.predictors), len(factor.parameters)
            width, order = parameters + predictors * stride, np.argsort(home, kind="stable")
            firsts = np.empty_like(order)
            firsts[order] = start + width * np.arange(order.size)
            slots += [firsts[x.element] + j for j, x in enumerate(factor.parameters)]
            slots += [
                firsts[x.element] + parameters + j * stride + columns[x.effect]
                for j, x in enumerate(factor.predictors)
            ]
            lasts.append(last_effects[home[order]])
            self._starts[1:, k] = np.cumsum(np.bincount(home, minlength=len(blocks) - 1))
            sizes = predictors, parameters, factor.moving, width, start, first_row
            self._columns[k, at.PREDICTORS :] = sizes
            start, first_row = start + width * order.size, first_row + order.size
        entries = [x for factor in factors for x in factor.parameters + factor.predictors]
        scales = np.concatenate([np.empty(0), *(x.scale for x in entries)])
        sources = np.concatenate([np.empty(0, int), *(x.source for x in entries)])
        matrix = scipy.sparse.csr_array((scales, (np.concatenate(slots), sources)), (start, count))
        self._matrix, self._transposed, self._lasts = matrix, matrix.T, np.concatenate(lasts)

        m, parameters, moving = self._columns.T[[at.PREDICTORS, at.PARAMETERS, at.MOVING]]
        #: The room that the kernels need.
        self.lanes = int((1 + 2 * m + m * (m + 1) // 2 + parameters).max(initial=1))
        self.outputs = int((np.diff(self._starts, axis=0) @ (1 + m + moving)).max(initial=1))


def _bare(factor: Factor) -> Factor:
    """Return a factor without its entries, which is enough to find its row functions."""
    none = Affine.single(0, NO_EFFECT, ONE)
    return factor._replace(
        predictors=(none,) * len(factor.predictors), parameters=(none,) * len(factor.parameters)
    )
