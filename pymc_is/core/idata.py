"""ArviZ data, which is an ``InferenceData`` under PyMC 5 and a ``DataTree`` under PyMC 6."""

from collections.abc import Mapping
from typing import Any

import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_observations


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """Return the groups of ArviZ data by name, or none for any other object."""
    if isinstance(idata, xr.DataTree):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    is_arviz = type(idata).__name__ == "InferenceData"
    return {name: idata[name] for name in idata.groups()} if is_arviz else {}


def make_idata(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> Any:
    """Return what ``pm.sample`` would, with ``attrs`` on the whole and on the posterior."""
    groups = {**groups, "posterior": groups["posterior"].assign_attrs(attrs)}
    if pm.__version__.startswith("5."):
        from arviz import InferenceData

        return InferenceData(attrs=dict(attrs), **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def labelled(
    values: Mapping[str, NDArray], leading: tuple[str, ...], model: pm.Model | None
) -> xr.Dataset:
    """Give arrays of a model's variables their dims and coords, after some leading dims."""
    known: Any = ({}, {}) if model is None else coords_and_dims_for_inferencedata(model)
    coords, dims = known
    variables = {}
    for name, value in values.items():
        given = [*dims.get(name, ()), *[None] * value.ndim][: value.ndim - len(leading)]
        own = [dim or f"{name}_dim_{k}" for k, dim in enumerate(given)]
        variables[name] = ((*leading, *own), value)
    dataset = xr.Dataset(variables)
    return dataset.assign_coords(
        {dim: coords.get(dim, range(size)) for dim, size in dataset.sizes.items()}
    )


def posterior_groups(
    values: Mapping[str, NDArray], model: pm.Model | None
) -> dict[str, xr.Dataset]:
    """Return draws (draw axis first) as a posterior of one chain, beside the model's data."""
    chain = {name: value[None] for name, value in values.items()}
    groups = {"posterior": labelled(chain, ("chain", "draw"), model)}
    if model is not None and model.observed_RVs:
        groups["observed_data"] = labelled(find_observations(model), (), model)
    return groups
