"""A fit made again, with some of a term's observations hidden."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from numpy.typing import NDArray

from pymc_is.core.errors import warn, withheld_warnings
from pymc_is.core.variable import observed_variables
from pymc_is.inference.fit import Fit
from pymc_is.inference.fitting import fit_map, fit_ml

_FITTERS = {"ML": fit_ml, "MAP": fit_map}


class Refits:
    """Fits of a view of a model, in which the term ``name`` has observations of its own.

    What is hidden becomes a missing value, so every other input keeps its rows. Each fit starts
    afresh, since an earlier estimate at a bound would hold the search there.
    """

    def __init__(
        self,
        fit: Any,
        model: pm.Model,
        name: str,
        value: NDArray,
        initvals: Mapping[Any, Any] | None,
    ) -> None:
        if not isinstance(fit, Fit) or fit.method not in _FITTERS:
            raise TypeError(
                f"refit needs the result of fit_ml or fit_map, not this {type(fit).__name__}"
            )
        if others := [rv.name for rv in observed_variables(model) if rv.name != name]:
            warn(f"refit cuts only {name!r} at each origin: every fit sees all of {others}")
        self._fitter, self._value = _FITTERS[fit.method], np.array(value, float)
        self._options: dict[str, Any] = {
            "marginalize": list(fit.marginalized),
            "initvals": initvals,
        }
        self._seen = pytensor.shared(self._value, name=f"{name}_observed")
        # A copy by PyMC would have other shared variables than those that the terms hold.
        self._view = object.__new__(type(model))
        vars(self._view).update(
            vars(model),
            rvs_to_values={**model.rvs_to_values, model[name]: self._seen},
            values_to_rvs={**model.values_to_rvs, self._seen: model[name]},
            data_vars=[*model.data_vars, self._seen],
        )
        self._warned: dict[str, list[tuple[Any, str]]] = {}

    def fit(self, is_seen: NDArray, origin: Any) -> Fit:
        """Fit the observations that are seen at an origin, and keep the warnings for `announce`."""
        self._seen.set_value(np.where(is_seen, self._value, np.nan))
        with withheld_warnings() as messages:
            try:
                fit = self._fitter(model=self._view, **self._options)
            except ValueError as error:
                raise ValueError(
                    f"the data up to the origin {origin} cannot be fitted, so a later start may be "
                    f"needed: {error}"
                ) from error
        for message in messages:
            self._warned.setdefault(message.partition(":")[0], []).append((origin, message))
        return fit

    def announce(self) -> None:
        """Warn once of each kind of problem."""
        for (origin, message), *rest in self._warned.values():
            warn(f"in {1 + len(rest)} refit(s), the first at the origin {origin}, {message}")
