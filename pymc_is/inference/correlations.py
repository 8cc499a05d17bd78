"""Cholesky factors and their kin, restated as standard deviations and correlations."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pymc.distributions.transforms import CholeskyCovPacked

from pymc_is.inference.parameters import Parameters, element_labels, flatten


class Restatement(NamedTuple):
    """The rows that a printed fit shows for one factor."""

    #: The factor, and then the deterministics that only repeat those rows.
    variables: list[str]
    #: With the columns of `Fit.summary`.
    table: pd.DataFrame


class Correlations(Parameters):
    """The same vector, whose natural scale is one factor's sds and then its correlations.

    Attributes
    ----------
    variables, labels
        As in `Restatement`. A row takes its label from the last deterministic that repeats it.
    """

    def __init__(self, parameters: Parameters, name: str) -> None:
        vars(self).update(vars(parameters))
        op = self.model[name].owner.op
        self._name, self._kind, self._is_square = name, op.name, op.ndim_supp == 2
        # Two expressions that agree at a random point are the same one.
        x = self.start + np.random.default_rng(0).uniform(0.1, 0.5, self.start.size)
        values = parameters.natural(x)
        whole = self._restated(values[name])
        shown = self.natural(x)[name]
        own = {f"{name}_{kind}": value for kind, value in whole.items()}
        keys, self.variables = set(_keys(flatten(whole.values()))), [name]
        for other, value in values.items():
            is_small = other not in self.names and value.size <= 2 * whole["corr"].size
            if is_small and (found := set(_keys(value))) <= keys and found - {"1"}:
                own[other] = value
                self.variables.append(other)
        labels: dict[str, str] = {}
        for other, value in own.items():
            # A matrix of correlations has the coordinates of its factor.
            like = name if other not in values and value.shape == values[name].shape else other
            names = [other + x[len(like) :] for x in element_labels({like: value}, self.model)]
            labels |= reversed(list(zip(_keys(value), names, strict=True)))
        self.labels = [labels[key] for key in _keys(shown)]

    def natural(self, x: NDArray) -> dict[str, NDArray]:
        whole = self._restated(super().natural(x)[self._name])
        whole["corr"] = whole["corr"][..., *np.triu_indices(whole["corr"].shape[-1], 1)]
        return {self._name: flatten(whole.values())}

    def _restated(self, value: NDArray) -> dict[str, NDArray]:
        """Return the sds, unless they are all 1, and the whole matrix of correlations."""
        is_correlation = self._kind == "lkjcorr"
        if self._is_square:
            # PyMC 6's LKJCorr is a factor, and its Wishart a covariance.
            cov = value @ value.swapaxes(-1, -2) if is_correlation else value
        else:
            size = int(np.sqrt(2 * value.shape[-1])) + is_correlation
            half = np.zeros((*value.shape[:-1], size, size))
            places = np.triu_indices(size, 1) if is_correlation else np.tril_indices(size)
            half[..., *places] = value
            turned = half.swapaxes(-1, -2)
            cov = half + turned + np.eye(size) if is_correlation else half @ turned
        sds = np.sqrt(np.einsum("...ii->...i", cov))
        with np.errstate(invalid="ignore"):
            corr = cov / (sds[..., None] * sds[..., None, :])
        return {"corr": corr} if is_correlation else {"stds": sds, "corr": corr}


def correlations_of(parameters: Parameters) -> list[Correlations]:
    """Return a view of the parameters for each of their factors."""
    model = parameters.model
    return [
        Correlations(parameters, rv.name)
        for rv in model.free_RVs
        if isinstance(model.rvs_to_transforms[rv], CholeskyCovPacked)
        or getattr(rv.owner.op, "name", None) in ("lkjcorr", "wishart")
    ]


def _keys(values: Any) -> list[str]:
    return [f"{x:.9g}" for x in np.ravel(values).astype(float)]
