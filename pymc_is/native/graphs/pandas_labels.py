"""Keeping the labels of a pandas object that PyTensor turns into a constant, as in ``b * x``.

PyMC teaches PyTensor that conversion. This wraps it, and only adds a note to the constant's tag.
It is imported at the end of PyMC's own import, so it must import none of our modules.
"""

from typing import Any

import pandas as pd
import pymc  # noqa: F401
from pytensor.graph.basic import Constant
from pytensor.tensor import _as_tensor_variable

_convert = _as_tensor_variable.dispatch(pd.Series)


@_as_tensor_variable.register(pd.Series)
@_as_tensor_variable.register(pd.DataFrame)
def _convert_with_labels(table: Any, *arguments: Any, **options: Any) -> Any:
    tensor = _convert(table, *arguments, **options)
    if isinstance(tensor, Constant) and tensor.ndim >= table.ndim:
        tensor.tag.labels = (*[None] * (tensor.ndim - table.ndim), *table.axes)
    return tensor
