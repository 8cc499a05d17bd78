"""`StateSpace`: checks its input, and adds the term to a model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.calendars import check_even_steps
from pymc_is.core.checks import (
    Seed,
    as_array,
    as_choice,
    as_count,
    as_rng,
    check_size,
    is_tensor,
    labels_of,
    memory_limit,
    new_seed,
)
from pymc_is.core.dates import check_time_order
from pymc_is.core.labels import Axes
from pymc_is.core.ordinary import takes_dims
from pymc_is.core.variable import register
from pymc_is.native.graphs.building import builds_graphs
from pymc_is.running.threads import as_cores
from pymc_is.statespace.data_checks import check_data
from pymc_is.statespace.estimators.estimator import Estimator
from pymc_is.statespace.estimators.nonlinear.moving_grid import MovingGrid
from pymc_is.statespace.estimators.one_state.quadrature import Quadrature
from pymc_is.statespace.estimators.several_states.local_correction import LocalCorrection
from pymc_is.statespace.estimators.whole_series.importance_sampler import ImportanceSampler
from pymc_is.statespace.estimators.whole_series.sampling import BLOCK
from pymc_is.statespace.model.assembly import Assembly
from pymc_is.statespace.model.inputs import Inputs
from pymc_is.statespace.model.labels import Labels
from pymc_is.statespace.model.observed import Observed
from pymc_is.statespace.model.signal import Signal
from pymc_is.statespace.panel.assembly import PanelAssembly, SplitAssembly
from pymc_is.statespace.panel.estimator import for_panel
from pymc_is.statespace.panel.inputs import UnitInputs
from pymc_is.statespace.panel.term import PanelTerm
from pymc_is.statespace.tables.assembly import TableAssembly
from pymc_is.statespace.tables.inputs import TableInputs
from pymc_is.statespace.tables.reading import read_table
from pymc_is.statespace.tables.term import TablePanelTerm, TableTerm
from pymc_is.statespace.term import StateSpaceTerm

MAX_DRAWS = 1_000_000
# By whether the data are a long table, and whether they have units.
_TERMS: dict[tuple[bool, bool], type[StateSpaceTerm]] = {
    (False, False): StateSpaceTerm,
    (False, True): PanelTerm,
    (True, False): TableTerm,
    (True, True): TablePanelTerm,
}


@builds_graphs
@takes_dims
def StateSpace(
    name: str,
    *,
    signal: Signal,
    family: Any,
    observed: Any,
    time: Any = None,
    step: Any = None,
    unit: Any = None,
    panel: bool = False,
    method: str = "auto",
    draws: int = 100,
    cores: int | None = None,
    dims: str | Sequence[str] | None = None,
    model: pm.Model | None = None,
    random_seed: Seed = None,
) -> TensorVariable:
    """Observe a time series whose law depends on a latent signal.

    The latent path is integrated out, so a fit or a sampler sees only the parameters.

    Parameters
    ----------
    name : str
    signal : sum of `components`
        Such as ``components.AR(phi, sigma) + mu``.
    family : one of `families`, a function, or a list with one for each series
        A function takes the signal and returns ``pm.SomeDistribution.dist(...)``. It must work
        element by element, and may use the model's variables.
    observed : array_like or pm.Data
        (time,) or (time, series), with NaN for a missing value. With ``time`` it has the rows of a
        long table, and offsets, loadings, regressors and a family's arguments have a value a row.
    time : array_like, optional
        Each row's time: numbers, dates, periods or durations. The rows may then be in any order,
        with any number at a time.
    step : float, str or timedelta, optional
        The length of one step of the states, such as ``"D"``. By default it is 1 for numbers and
        one period for periods. Dates need it, unless the states move only by `components.SDE`.
    unit : array_like, optional
        Each row's unit, which makes a panel. A unit's states begin at its own first time.
    panel : bool
        Whether ``observed`` is (time, units) or (time, units, series), where each unit has its own
        independent copy of the states. Parameters and offsets may then have an axis of units.
    method : {"auto", "nais", "meis", "spdk"}
        ``"auto"`` uses no random numbers: it is quadrature for one state, and corrected
        expectation propagation for several. The others are importance samplers, whose density is
        fitted by regression on quadrature nodes, by the weighted regression on draws of Koopman,
        Lit and Nguyen, or at the mode.
    draws : int
        The importance samplers take these in antithetic pairs, so an odd number is rounded up.
        With 0 they give a lower bound, or Laplace's approximation for ``"spdk"``. With ``"auto"``
        and several states, more than 100 give the particle filter more particles in proportion.
    cores : int, optional
        The most threads for a fit or a large panel. By default all, except in a sampler's parallel
        chains. No result depends on it.
    dims : str or tuple of str, optional
    model : Model, optional
        By default the model in context.
    random_seed : int or Generator, optional
        Fixes the draws, which stay the same for every evaluation.
    """
    model = pm.modelcontext(model)
    if not isinstance(name, str):
        raise TypeError(f"name must be a string and come first, not {type(name).__name__}")
    if not isinstance(signal, Signal):
        raise TypeError(
            f"signal must hold a component, such as components.AR(phi, sigma), not {signal!r}"
        )
    method = as_choice(method, "method", ("auto", "nais", "meis", "spdk"))
    draws = as_count(draws, "draws", least=0, most=MAX_DRAWS)
    if 0 < draws < 4:
        raise ValueError(f"draws must be 0 or at least 4, not {draws}")
    seed = int(new_seed(as_rng(random_seed)))

    is_long = _is_long(time, step, unit, panel)
    y = _as_observed(observed, panel and not is_long)
    own = [labels_of(observed, axis) for axis in range(3)]
    dims = (dims,) if isinstance(dims, str) else dims
    if is_tensor(observed):
        data, data_dims = observed, model.named_vars_to_dims.get(observed.name, ())
    else:
        is_column = y.shape[1:] == (1,) and len(dims or ()) < 2 and (is_long or not panel)
        y = y[:, 0] if is_column else y
        # Shared, since a large constant turns PyTensor's compile cache off.
        data = pytensor.shared(y, name=f"{model.name_for(name)}_observed")
        data_dims = ()
    labels = Labels(model.name_for(name), own, model, dims or data_dims)

    if is_long:
        axes = Axes(observed, y.shape, model, dims, rows="units")
        table = read_table(axes, time, unit, step, needs_steps=signal._needs_steps())
        inputs = TableInputs(axes, y.shape, table, {"time": time, "unit": unit})
        assembly: Assembly = TableAssembly(signal, family, inputs, data)
        units, times = table.count, table.source.size / table.count
    else:
        check_time_order(labels.times(len(y)), "observed")
        axes = Axes(observed, y.shape, model, dims)
        units, times = y.shape[1] if panel else 1, len(y)
        if panel:
            assembly = PanelAssembly(signal, family, UnitInputs(axes, y), data)
        else:
            assembly = Assembly(signal, family, Inputs(axes, y.shape), data)
    if is_long or assembly.clock:
        labels = replace(labels, counts_rows=False)
    else:
        remedy = ", or pass the dates as time= with their step=, or use components.SDE with times="
        check_even_steps(labels.times(len(y)), "observed", other_remedy=remedy)
    states = len(assembly.states)
    records = 16.0 * (y.size / units + times) * states * (2 * states + 3 * BLOCK)
    check_size(records, "the likelihood's gradient", "use fewer states or a shorter series")
    check_data(sites := Observed(assembly, y), y, labels, may_change=is_tensor(observed))

    if isinstance(assembly, SplitAssembly) and assembly.is_panel:
        one = _choose_estimator(assembly.unit, labels.name, method, draws, seed)
        estimator: Estimator = for_panel(one, assembly, y.size, as_cores(cores))
    else:
        estimator = _choose_estimator(assembly, labels.name, method, draws, seed)
        # Each thread keeps records of its own.
        estimator.cores = int(np.clip(memory_limit() / records, 1, as_cores(cores)))
    term = _TERMS[is_long, assembly.is_panel](sites.in_own_order(y), labels, estimator)
    return register(name, term, assembly.tensors, data, kind="StateSpace", dims=dims, model=model)


def _is_long(time: Any, step: Any, unit: Any, panel: Any) -> bool:
    if time is None and (step is not None or unit is not None):
        raise TypeError("step and unit are for a long table: give each row's time as time= too")
    if time is not None and panel is True and unit is None:
        raise TypeError("a long table is a panel if it has unit=: give that, or leave out panel")
    return time is not None


def _as_observed(observed: Any, panel: bool) -> NDArray:
    if not isinstance(panel, bool | np.bool_):
        raise TypeError(f"panel must be True or False, not {panel!r}")
    y = as_array(observed, "observed", missing=True)
    if y.ndim - panel not in (1, 2):
        raise ValueError(
            f"observed has shape {y.shape}, but its dimensions must be (time,) or (time, series), "
            "or with panel=True (time, units) or (time, units, series)"
        )
    if np.isnan(y).all():
        raise ValueError("observed has no values: it is empty, or all missing")
    return y


def _choose_estimator(
    assembly: Assembly, name: str, method: str, draws: int, seed: int
) -> Estimator:
    if assembly.step is not None:
        if method != "auto":
            raise ValueError(
                f'method="{method}" needs a linear state and no leverage: leave out method'
            )
        return MovingGrid(assembly)
    if method == "auto" and not assembly.observation.is_gaussian:
        is_single = len(assembly.states) == 1
        return Quadrature(assembly) if is_single else LocalCorrection(assembly, name, draws, seed)
    method = "nais" if method == "auto" else method
    return ImportanceSampler(assembly, name, method, (draws + 1) // 2, seed)
