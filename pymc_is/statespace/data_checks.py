"""The refusal of data that a state-space model cannot have made, or cannot learn from."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray

from pymc_is.core.checks import refuse
from pymc_is.native.graphs.evaluation import Graph, evaluate
from pymc_is.statespace.gaussian.arrays import Layout, System, times_of
from pymc_is.statespace.gaussian.diffuse import identify
from pymc_is.statespace.gaussian.unbounded import find_escape
from pymc_is.statespace.model.assembly import Assembly
from pymc_is.statespace.model.gaps import arrays_with_gaps, with_gaps_filled
from pymc_is.statespace.model.inputs import shape_of
from pymc_is.statespace.model.labels import Labels
from pymc_is.statespace.model.observed import Observed
from pymc_is.statespace.panel.assembly import each_unit
from pymc_is.statespace.tables.assembly import TableAssembly
from pymc_is.statespace.tables.table import refuse_rows


def check_data(observed: Observed, y: NDArray, labels: Labels, *, may_change: bool = False) -> None:
    """Refuse what is wrong whatever the parameters, which are given arbitrary values.

    Data that ``may_change`` and are all alike count as a placeholder, which need bound nothing.
    """
    assembly, rng = observed.assembly, np.random.default_rng(0)
    pairs = list(zip(assembly.inputs, assembly.tensors, strict=True))
    fixed = iter(evaluate([tensor for entry, tensor in pairs if not entry.moving]))
    arguments = [y] + [
        rng.uniform(0.3, 0.7, shape) / (1 if entry.timed else np.prod(shape))
        if entry.moving
        else next(fixed)
        for entry, tensor in pairs
        for shape in [shape_of(tensor)]
    ]
    try:
        system, layout = assembly.numeric(*arguments)
    except (AssertionError, ValueError) as error:
        _check_rules(assembly, arguments)
        raise ValueError(
            f"family uses an array whose shape does not fit observed's, {y.shape}"
        ) from error
    _check_arguments(observed, y, labels)
    if assembly.is_diffuse and assembly.step is None:
        # The arbitrary values may make a stationary start impossible, which is beside the point.
        system = system._replace(start=np.zeros_like(system.start), root=np.zeros_like(system.root))
        is_placeholder = may_change and np.nanmin(y) == np.nanmax(y)
        if not assembly.is_panel:
            return _check_diffuse(assembly, system, layout, is_placeholder)
        units: Any = (
            assembly.table.units
            if isinstance(assembly, TableAssembly)
            else labels.series(y.shape[1])
        )
        for unit, own in zip(units, each_unit(system, layout), strict=True):
            try:
                _check_diffuse(assembly, *own, is_placeholder)
            except ValueError as error:
                raise ValueError(f"for unit {unit}, {error}") from None


def _check_rules(assembly: Assembly, arguments: list[NDArray]) -> None:
    """Show the first observation that breaks a rule. The system only says that one does."""
    y = arguments[0]
    broken = Graph(assembly.placeholders, assembly.tables.broken, is_minor=True)(*arguments)
    for (columns, rule), where in zip(assembly.rules, broken, strict=True):
        bad = np.zeros((*(where := assembly.like_value(where)).shape[:-1], assembly.series), bool)
        bad[..., columns] = where
        refuse(bad.reshape(y.shape), y, rule.what, rule.remedy)


def _check_arguments(observed: Observed, y: NDArray, labels: Labels) -> None:
    """Refuse an argument that is NaN where there is an observation, and the assembly's faults."""
    assembly, rows = observed.assembly, labels.times(len(y))
    if gaps := observed.gaps([assembly.placeholders[0], *assembly.tensors]):
        # Arbitrary parameters may give a NaN of their own, which filling does not remove.
        absent, values = observed.own(y, [assembly.absent(), assembly.tables.y])
        (anyway,) = with_gaps_filled([absent], gaps)
        bad = pt.isnan(absent) & ~pt.isnan(anyway) & ~pt.isnan(values)
        bad = assembly.like_value(observed.at_trial_values([bad])[0])
        pairs = zip(assembly.inputs, assembly.tensors, strict=True)
        names = [
            x.name
            for x, tensor in pairs
            if {*gaps} & {*arrays_with_gaps(tensor)} and x.name != "observed"
        ]
        what = f"{' or '.join(names)} has a missing value (NaN) where observed has none,"
        bad = np.asarray(bad.reshape(len(y), -1).any(axis=1))
        refuse_rows(rows, bad, what, "fill it, or drop those observations")
    faults = assembly.faults()
    found = observed.at_trial_values(observed.own(y, [x for x, *_ in faults])) if faults else []
    for bad, (_, what, remedy) in zip(found, faults, strict=True):
        refuse_rows(rows, bad, what, remedy)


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
        rows = np.unique(times_of(layout)[escape.sites])
        where = "steps" if isinstance(assembly, TableAssembly) else "rows"
        raise ValueError(
            f"the likelihood is infinite: the diffuse states of {names(escape.states)} can grow "
            f"without limit, since they then move only zero counts, all-success cells or the like "
            f"({escape.sites.size:,} of them, from {where} {', '.join(map(str, rows[:3]))}); give "
            "a proper start with initial=(mean, sd), or use fewer states, such as fewer harmonics"
        )
