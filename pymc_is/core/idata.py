"""ArviZ data, which is an ``InferenceData`` under PyMC 5 and a ``DataTree`` under PyMC 6."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_observations
from xarray.indexes import PandasIndex

#: The attribute of a posterior that lists, a line each, the effects that were integrated out.
MARGINALIZED = "marginalized"


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """Return the groups of ArviZ data by name, or none for any other object.

    As in ``pm.sample_posterior_predictive``, one group, a trace or a list of points is a posterior.
    """
    if isinstance(idata, pm.backends.base.MultiTrace):
        idata = list(idata.points())
    groups: dict[str, xr.Dataset] = {}
    if isinstance(idata, xr.DataTree) and idata.children:
        groups = {name: child.to_dataset() for name, child in idata.children.items()}
    elif isinstance(idata, xr.DataTree | xr.Dataset):
        groups = {"posterior": idata.to_dataset() if isinstance(idata, xr.DataTree) else idata}
    elif type(idata).__name__ == "InferenceData":
        groups = {name: idata[name] for name in idata.groups()}
    elif isinstance(idata, list) and idata and all(isinstance(x, Mapping) for x in idata):
        groups = posterior_groups({k: np.array([x[k] for x in idata]) for k in idata[0]}, None)
    if "posterior" in groups:
        groups["posterior"] = _by_chain(groups["posterior"])
    return groups


def _by_chain(posterior: xr.Dataset) -> xr.Dataset:
    """Give back the dimensions ``chain`` and ``draw`` to draws that were stacked or selected."""
    if "sample" in posterior.dims and not {"chain", "draw"} & set(posterior.dims):
        posterior = posterior.drop_vars(["sample", "chain", "draw"], errors="ignore")
        posterior = posterior.rename_dims(sample="draw")
    return posterior.expand_dims([dim for dim in ("chain", "draw") if dim not in posterior.dims])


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
    sizes = dataset.sizes.items()
    return with_labels(dataset, {dim: coords.get(dim, range(size)) for dim, size in sizes})


def with_labels(dataset: xr.Dataset, labels: Mapping[Any, Any]) -> xr.Dataset:
    """Label some of a result's dimensions, in such a way that ``to_netcdf`` can write it.

    netCDF has no type for periods, time zones or Python's objects. Such labels stay what they are
    in the result, and are marked to be written as text. Tuples are text in both.
    """
    for dim, given in labels.items():
        if dim not in dataset.dims:
            continue
        index = _storable(given).rename(dim)
        is_native = isinstance(index.dtype, np.dtype) and index.dtype != object
        is_text = not is_native and index.inferred_type == "string"
        wrapped = PandasIndex(index, dim, coord_dtype=index.dtype if is_native else np.dtype("O"))
        (variable,) = wrapped.create_variables().values()
        if not (is_native or is_text):
            variable.encoding["dtype"] = "U"
        elif is_native and _is_wide(index):
            variable.encoding["dtype"] = "float64"
        dataset = dataset.assign_coords(xr.Coordinates({dim: variable}, {dim: wrapped}))
    return dataset


def _storable(labels: Any) -> pd.Index:
    index = pd.Index(labels, tupleize_cols=False).to_flat_index()
    if not isinstance(index.dtype, np.dtype | pd.DatetimeTZDtype | pd.PeriodDtype):
        index = pd.Index(index.tolist(), tupleize_cols=False)
    if index.dtype == object and any(isinstance(label, tuple) for label in index):
        return pd.Index([", ".join(map(str, x)) if isinstance(x, tuple) else x for x in index])
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None and index.unit == "ns":
        # xarray gives the values of these as bare integers.
        return index.astype(object) if index.nanosecond.any() else index.as_unit("us")
    return index


def _is_wide(index: pd.Index) -> bool:
    """Tell whether labels are past the 32-bit integers of SciPy's netCDF writer."""
    if index.dtype.kind not in "iumM" or not len(index):
        return False
    numbers = index.to_numpy().astype(np.int64)
    if index.dtype.kind in "mM":
        # xarray counts dates from the first, in the coarsest unit that is exact.
        second = int(np.timedelta64(1, "s").astype(index.dtype.str.replace("M", "m")).astype(int))
        numbers = numbers - numbers[0] * (index.dtype.kind == "M")
        units = [second * k for k in (86_400, 60, 1)] + [second // 10**k for k in (3, 6)] + [1]
        numbers = numbers // next(k for k in units if k and not (numbers % k).any())
    return 2**31 <= abs(numbers).max() <= 2**53


def posterior_groups(
    values: Mapping[str, NDArray], model: pm.Model | None
) -> dict[str, xr.Dataset]:
    """Return draws (draw axis first) as a posterior of one chain, beside the model's data."""
    chain = {name: value[None] for name, value in values.items()}
    return {"posterior": labelled(chain, ("chain", "draw"), model)} | observed_group(model)


def observed_group(model: pm.Model | None) -> dict[str, xr.Dataset]:
    if model is None or not model.observed_RVs:
        return {}
    return {"observed_data": labelled(find_observations(model), (), model)}
