"""The result of `refine`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_is.inference.fit import Fit
from pymc_is.inference.parameters import flatten
from pymc_is.inference.simulation import error_share


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RefinedFit(Fit):
    """A `Fit`, with the record of how its bank grew.

    Attributes
    ----------
    rounds : DataFrame
        A row for each fit, starting with the bank as it was given: the ``solves`` and ``draws`` so
        far, ``loglik`` and ``loglik_se``, the largest simulation error over standard error
        (``error_share``), the units' ``median_effective_draws`` and ``min_effective_draws``, and
        their mean ``is_stat``. Fits before the last are rough.
    units : DataFrame
        Each unit's ``effective_draws`` and ``is_stat`` at the estimate. The second is Ackerberg's
        IS_stat: the variance of f w over that of f, across the bank's draws.
    """

    rounds: pd.DataFrame
    units: pd.DataFrame
    _KIND = "refined"

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"rounds": self.rounds, "units": self.units}

    @classmethod
    def _arguments(cls, fields: Mapping[str, Any]) -> dict[str, Any]:
        return super()._arguments(fields) | {"rounds": fields["rounds"], "units": fields["units"]}


def worst_share(fit: Fit) -> float:
    """Return the largest simulation error of a free parameter, over its standard error."""
    errors, se = (flatten(x.values())[: len(fit.cov)] for x in (fit.simulation_se, fit.se))
    return float(np.max(error_share(errors, se), initial=0.0))
