"""The refusal of data that a state-space model cannot have made, or cannot learn from."""

import numpy as np
from numpy.typing import NDArray

from pymc_is.core.checks import refuse
from pymc_is.native.graphs.evaluation import Graph, evaluate
from pymc_is.statespace.gaussian.arrays import Layout, System
from pymc_is.statespace.gaussian.diffuse import identify
from pymc_is.statespace.gaussian.unbounded import find_escape
from pymc_is.statespace.model.assembly import Assembly
from pymc_is.statespace.model.inputs import shape_of
from pymc_is.statespace.model.labels import Labels
from pymc_is.statespace.panel.assembly import PanelAssembly, each_unit


def check_data(assembly: Assembly, y: NDArray, labels: Labels, *, may_change: bool = False) -> None:
    """Refuse what is wrong whatever the parameters, which are given arbitrary values.

    Data that ``may_change`` and are all alike count as a placeholder, which need bound nothing.
    """
    rng = np.random.default_rng(0)
    pairs = list(zip(assembly.inputs, assembly.tensors, strict=True))
    fixed = iter(evaluate([tensor for entry, tensor in pairs if not entry.moving]))
    arguments = [y] + [
        rng.uniform(0.3, 0.7, shape) / (1 if entry.timed else np.prod(shape))
        if entry.moving
        else next(fixed)
        for entry, tensor in pairs
        for shape in [shape_of(tensor)]
    ]
    broken = Graph(assembly.placeholders, [rule.broken for _, rule in assembly.rules])(*arguments)
    is_panel = isinstance(assembly, PanelAssembly)
    table = y.reshape(*y.shape[: 1 + is_panel], -1)
    for (columns, rule), where in zip(assembly.rules, broken, strict=True):
        bad = np.zeros(table.shape, bool)
        bad[..., columns] = where
        refuse(bad.reshape(y.shape), y, rule.what, rule.remedy)
    try:
        system, layout = assembly.numeric(*arguments)
    except (AssertionError, ValueError) as error:
        raise ValueError(
            f"family uses an array whose shape does not fit observed's, {y.shape}"
        ) from error
    if assembly.is_diffuse and assembly.step is None:
        # The arbitrary values may make a stationary start impossible, which is beside the point.
        system = system._replace(start=np.zeros_like(system.start), root=np.zeros_like(system.root))
        is_placeholder = may_change and np.nanmin(y) == np.nanmax(y)
        if not is_panel:
            return _check_diffuse(assembly, system, layout, is_placeholder)
        for unit, own in zip(labels.series(y.shape[1]), each_unit(system, layout), strict=True):
            try:
                _check_diffuse(assembly, *own, is_placeholder)
            except ValueError as error:
                raise ValueError(f"for unit {unit}, {error}") from None


def _check_diffuse(
    assembly: Assembly, system: System, layout: Layout, is_placeholder: bool
) -> None:
    """Refuse diffuse states whose integral is infinite."""

    def names(states: NDArray) -> str:
        return " and ".join(
            p.name
            for p in assembly.parts
            if ((p.states.start <= states) & (states < p.states.stop)).any()
        )

    found = identify(system, layout)
    if found.loose.size:
        raise ValueError(
            f"the data cannot identify the diffuse states of {names(found.loose)}: drop what "
            "is redundant or never observed, or give a proper start with initial=(mean, sd)"
        )
    value_row = assembly.observation.density.rows.value
    if not is_placeholder and (escape := find_escape(system, layout, found, value_row)):
        rows = np.unique(escape.sites // assembly.series)
        raise ValueError(
            f"the likelihood is infinite: the diffuse states of {names(escape.states)} can grow "
            f"without limit, since they then move only zero counts, all-success cells or the like "
            f"({escape.sites.size:,} of them, from rows {', '.join(map(str, rows[:3]))}); give a "
            "proper start with initial=(mean, sd), or use fewer states, such as fewer harmonics"
        )
