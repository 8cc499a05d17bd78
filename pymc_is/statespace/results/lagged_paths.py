"""Paths on which each observation is drawn before the model reads it as a lag."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.scalar import expressions as ex
from pymc_is.observations.conditional import composite
from pymc_is.observations.conditional.elements import Elements
from pymc_is.statespace.estimators.grid.start import unlink
from pymc_is.statespace.estimators.nonlinear.moving_grid import MovingGrid
from pymc_is.statespace.gaussian.arrays import Layout
from pymc_is.statespace.model.predictive import FamilyBlock
from pymc_is.statespace.model.steps import MIDDLE, SHARE, Step, U, link
from pymc_is.statespace.results.lags import Arrays, Lagged
from pymc_is.statespace.results.observation_laws import log_densities
from pymc_is.statespace.results.series import Points, SeriesTerm


class Drawn(NamedTuple):
    """One step of some paths. Each array is (paths, units, origins, ...)."""

    state: NDArray
    component: NDArray
    signal: NDArray
    y: NDArray
    #: Of the real observations, given each path's signal and history.
    log_density: NDArray


class LaggedPaths:
    """At one ``point`` of a term, whose ``units`` each have a term and a point of their own."""

    def __init__(
        self,
        lagged: Lagged,
        point: Sequence[NDArray],
        units: Sequence[tuple[SeriesTerm, Sequence[NDArray]]],
        rng: np.random.Generator,
    ) -> None:
        self._lagged, self._point, self._rng = lagged, point, rng
        self._layout = units[0][0].assembly.numeric(*units[0][1])[1]
        self._steps = [
            term.estimator.for_results(*term.assembly.numeric(*own))
            for term, own in units
            if isinstance(term.estimator, MovingGrid)
        ]
        self.shock_count = 1 if self._steps else self._layout.noise_starts.size - 1

    def run(
        self, states: NDArray, origins: NDArray, shocks: NDArray
    ) -> Iterator[tuple[slice, int, Drawn]]:
        """Go on from states (paths, units, origins, state). Yield some paths, a step and its draws.

        ``shocks`` are standard normal, as (paths, units, origins, steps, `shock_count`).
        The origins share each path's history, so none may read the rows that follow another.
        Those that run past the last row drop out.
        """
        assembly, length, steps = self._lagged.assembly, len(self._point[0]), shocks.shape[3]
        if self._steps:
            states = np.vectorize(lambda x: unlink.py_func(x, self._steps[0].dynamics)[0])(states)
        real = self._point[0].reshape(length, states.shape[1], -1).swapaxes(0, 1)
        for paths, history in self._lagged.histories(self._point, len(states)):
            u, is_lost = states[paths], np.zeros((len(history), 1, origins.size, 1), bool)
            for step in range(min(steps, length - 1 - origins[0])):
                rows = (origins + 1 + step)[origins + 1 + step < length]
                arrays, u = self._lagged.arrays(self._point, history), u[:, :, : rows.size]
                moves = [_at(x, rows - 1) for x in arrays.moves]
                own = shocks[paths, :, : rows.size, step]
                with np.errstate(all="ignore"):
                    if assembly.step is None:
                        state = u = _linear_step(self._layout, u, moves, own)
                    else:
                        u = self._nonlinear_step(assembly.step.step, u, moves[0], rows - 1, own)
                        (state,) = ex.compute([link(U, assembly.step.step.bounds)], {U: u})
                    drawn = self._observe(arrays, state, rows, real[:, rows])
                # Integers have no NaN to carry a draw that failed to the later ones.
                is_lost = is_lost[:, :, : rows.size]
                for x in drawn[3:]:
                    np.copyto(x, np.nan, where=is_lost)
                is_lost |= self._lagged.is_whole & np.isnan(drawn.y).any(axis=(1, 3), keepdims=True)
                yield paths, step, drawn
                if step + 1 < steps:
                    table = drawn.y.swapaxes(1, 2)
                    history[:, rows - length] = table.reshape(*table.shape[:2], *history.shape[2:])

    def _nonlinear_step(
        self, step: Step, u: NDArray, table: NDArray, rows: NDArray, shocks: NDArray
    ) -> NDArray:
        """Return u after the substeps that leave some rows, with the arguments in a table."""
        result, table = np.empty(u.shape), np.broadcast_to(table, (*u.shape[:3], table.shape[3]))
        for unit, k in np.ndindex(u.shape[1:3]):
            steps, x = self._steps[unit], u[:, unit, k, 0]
            given = dict(zip(reversed(step.arguments), table[:, unit, k].T[::-1], strict=False))
            substeps = steps.arguments[slice(*np.searchsorted(steps.time, [rows[k], rows[k] + 1]))]
            # The substeps' noise is a Brownian bridge to the whole step's shock.
            sds, noise = np.sqrt(substeps[:, 1]), self._rng.normal(size=(len(substeps), x.size))
            noise += np.outer(sds, shocks[:, unit, k, 0] - sds @ noise)
            for (middle, share), z in zip(substeps[:, :2], noise, strict=True):
                given |= {U: x, MIDDLE: middle, SHARE: share}
                mean, sd = ex.compute([step.mean, step.sd], given)
                x = mean + np.where(sd >= 0, sd, np.nan) * z
            result[:, unit, k, 0] = x
        return result

    def _observe(self, arrays: Arrays, state: NDArray, rows: NDArray, real: NDArray) -> Drawn:
        assembly, loaded = self._lagged.assembly, state[..., None, self._layout.loaded]
        parts = []
        for part, design in zip(assembly.parts, arrays.designs, strict=True):
            # A state that is still diffuse is NaN, which must not spread to where it has no weight.
            weights = _at(design, rows)
            total = np.where(weights == 0, 0, weights * loaded[..., part.loaded]).sum(axis=-1)
            parts.append(np.broadcast_to(total, (*state.shape[:3], assembly.series)))
        component = np.stack(parts, axis=-1)
        signal = component.sum(axis=-1) + _at(arrays.offset, rows)
        y, density = np.full((2, *signal.shape), np.nan)
        for k, family in enumerate(assembly.observation.families):
            cells = ..., assembly.observation.columns[k]
            is_known = ~np.isnan(signal[cells])
            for mask in arrays.unknown[k]:
                is_known &= ~_at(mask, rows)
            own, seen, *values = (
                np.broadcast_to(x, is_known.shape)[is_known].astype(float)
                for x in (
                    signal[cells],
                    real[cells],
                    *(_at(x, rows) for x in arrays.arguments[k].values()),
                )
            )
            elements = Elements(own.size, dict(zip(arrays.arguments[k], values, strict=True)))
            block = FamilyBlock(family.law, every := np.arange(own.size), elements, k)
            y[cells][is_known] = block.map(partial(composite.draw, rng=self._rng), every, own)
            density[cells][is_known] = (
                log_densities(block, family.logp, every, own, seen) + 0 * seen
            )
        return Drawn(state, component, signal, y, density)


def _at(table: NDArray, rows: NDArray) -> NDArray:
    return table if table.shape[2] == 1 else table[:, :, rows]


def _linear_step(
    layout: Layout, state: NDArray, moves: Sequence[NDArray], shocks: NDArray
) -> NDArray:
    """Return the next states, by the equations of `System`."""
    transition, noise, intercept = moves
    ahead = np.broadcast_to(intercept, state.shape).astype(float)
    for k, (row, column) in enumerate(zip(layout.rows, layout.columns, strict=True)):
        ahead[..., row] += transition[..., k] * state[..., column]
    for k, shock in enumerate(np.repeat(np.arange(shocks.shape[-1]), np.diff(layout.noise_starts))):
        ahead[..., layout.noise_rows[k]] += noise[..., k] * shocks[..., shock]
    return ahead


def paths_by_point(
    term: SeriesTerm, lagged: Lagged, points: Points, rng: np.random.Generator
) -> list[LaggedPaths]:
    """Return the paths at each of some points."""
    units = term.split(points)
    return [
        LaggedPaths(lagged, point, [(unit, own[k]) for unit, own in units], rng)
        for k, point in enumerate(points)
    ]
