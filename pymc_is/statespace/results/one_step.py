"""Each signal's law given the earlier observations, by the best filter for the model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.checks import check_size
from pymc_is.native.scalar.row_function import RowFunction
from pymc_is.statespace.estimators.grid.arrays import LOG_WIDTH, PREDICTED, STATE, Grid
from pymc_is.statespace.estimators.grid.distributions import EARLIER, log_densities, state_laws
from pymc_is.statespace.gaussian.arrays import Layout, System, designs_of, times_of
from pymc_is.statespace.results.assumed_density_filter import Filtered, predict
from pymc_is.statespace.results.increments import held_to_likelihood, modes_at
from pymc_is.statespace.results.series import SeriesTerm
from pymc_is.statespace.results.signal_laws import SignalLaws


class OneStep(NamedTuple):
    """At one set of parameters. The vectors are (sites,)."""

    signals: SignalLaws
    log_density: NDArray
    #: NaN where the signal is still diffuse.
    error: NDArray


def is_on_grid(term: SeriesTerm) -> bool:
    """Tell whether results come from the grid filter, as for one state that is not Gaussian."""
    assembly = term.assembly
    is_gaussian = assembly.step is None and assembly.observation.is_gaussian
    return len(assembly.states) == 1 and not is_gaussian


def one_step_densities(term: SeriesTerm, point: Sequence[NDArray]) -> NDArray:
    """Return the ``log_density`` of `predict_signals` alone, which on a grid is much less work."""
    if is_on_grid(term):
        system, layout = term.assembly.numeric(*point)
        if (grid := term.estimator.exact_grid(system, layout, EARLIER)) is not None:
            return log_densities(system, layout, grid, EARLIER)
    return _predict(term, point)[0].log_density


def predict_signals(term: SeriesTerm, point: Sequence[NDArray]) -> OneStep:
    """Predict each site's signal from the observations before it."""
    observation = term.assembly.observation
    if is_on_grid(term):
        check_size(13_500.0 * point[0].size, "the filter's grid", "use a shorter series")
        system, layout = term.assembly.numeric(*point)
        if (grid := term.estimator.exact_grid(system, layout, EARLIER)) is not None:
            is_diffuse = np.isnan(state_laws(system, layout, grid, EARLIER).mean)
            return OneStep(
                _from_grid(system, layout, grid, observation.density.rows.value_across),
                log_densities(system, layout, grid, EARLIER),
                np.where(is_diffuse, np.nan, 0.0),
            )
    found, lost = _predict(term, point)
    (system, layout), mixtures = term.assembly.numeric(*point), {}
    for s in lost:
        if modes := modes_at(system, layout, s, is_seen=False):
            mixtures[s] = np.array([(p, x.mean[s], np.sqrt(x.variance[s])) for p, x in modes]).T
    signals = SignalLaws.gaussian(found.mean, found.sd, mixtures)
    return OneStep(signals, found.log_density, found.error)


def _predict(term: SeriesTerm, point: Sequence[NDArray]) -> tuple[Filtered, NDArray]:
    """Run the assumed-density filter, and return the sites where it lost the states too."""
    approximation, is_gaussian = term.best_density(*point), term.assembly.observation.is_gaussian
    found = predict(approximation, is_gaussian)
    if is_gaussian:
        return found, np.empty(0, int)
    held, lost = held_to_likelihood(approximation, found)
    return found._replace(log_density=held), lost


def _from_grid(system: System, layout: Layout, grid: Grid, log_density: RowFunction) -> SignalLaws:
    """Return each site's law on its time's nodes, given the earlier sites of that time too."""
    times, loading = times_of(layout), designs_of(system)[:, 0]
    counts = np.diff(grid.starts)[times]
    starts, sites = np.r_[0, counts.cumsum()], np.repeat(np.arange(times.size), counts)
    columns = np.arange(starts[-1]) + (grid.starts[times] - starts[:-1])[sites]
    nodes, log_width, densities = grid.table[[STATE, LOG_WIDTH, PREDICTED]][:, columns]
    places = (np.arange(times.size) - layout.starts[times])[sites]
    for place in range(1, places.max() + 1):
        own = np.flatnonzero(places == place)
        before = sites[own] - 1
        signals = system.offset[before] + loading[before] * nodes[own]
        arguments = np.vstack([signals, system.parameters[:, before]])
        added = np.fmax(log_density(arguments[None], np.empty((1, 0)))[0, 0], -1e30)
        densities[own] = densities[own - counts[before]] + np.where(
            layout.observed[before], added, 0
        )
    return SignalLaws(system.offset, loading.copy(), starts, nodes, densities, log_width)
