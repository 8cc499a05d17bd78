"""Autoregressions, with or without a moving average."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import as_tensor
from pymc_is.native.graphs.internals import reshaped
from pymc_is.statespace.model.components.correlated import (
    as_shocks,
    correlate,
    shock_sizes,
    take_shocks,
)
from pymc_is.statespace.model.components.custom import covariance_root, stationary_law
from pymc_is.statespace.model.inputs import Inputs, Shapes, shape_of
from pymc_is.statespace.model.signal import Block, Component, Sparse, Start, stationary_start


class ARMA(Component):
    """x[t] = Σ phi[k] x[t - 1 - k] + e[t] + Σ theta[k] e[t - 1 - k], with e ~ N(0, sigma²).

    The states are the lags of the pure autoregression, of which x is a moving average.

    Parameters
    ----------
    phi, theta : float or vector
        Either may be empty. A stationary start gives -inf where ``phi`` is not stationary.
    sigma : float or (series, series)
        As in `AR`.
    initial : (mean, sd), "stationary" or "diffuse", optional
    name : str, optional
    """

    def __init__(
        self, phi: Any, theta: Any, sigma: Any, *, initial: Any = None, name: str | None = None
    ) -> None:
        self._phi = as_tensor(phi, "phi", ndim=range(4))
        self._theta = as_tensor(theta, "theta", ndim=range(3))
        self._sigma = as_shocks(sigma, "sigma")
        super().__init__(name, initial, 1)

    def _block(self, inputs: Inputs, name: str) -> Block:
        sigma = take_shocks(inputs, "sigma", self._sigma)
        phi, (q, theta) = self._take_phi(inputs, sigma), self._take_theta(inputs)
        (rules, p), series = phi.type.shape, inputs.series if sigma.ndim else 1
        size = max(p, q + 1)
        self._check_size(size * series)
        lags = np.arange(size - 1)
        states = [name] + [f"{name}.lag{k + 1}" for k in lags]
        design = pt.concatenate([[1.0], theta]) if q else pt.constant(np.ones(1))
        values = pt.concatenate([phi, np.ones((rules, size - 1))], axis=1) if size > 1 else phi
        transition = Sparse(np.r_[[0] * p, lags + 1], np.r_[:p, lags], values)
        if not self._is_stationary(self._phi, lambda x: [*map(_radius, x.reshape(-1, p))]):
            sizes = (np.eye(size, 1) * shock_sizes([sigma])).ravel()
            start = self._start(inputs, sizes, size * series)
        elif rules > 1:
            start = _unlike_series(transition, sigma, size)
        elif sigma.ndim:
            root = _stationary_root(phi[0], p, size)[:, None, :, None] * sigma[:, None, :]
            start = stationary_start(root.reshape((size * series, size * series)))
        else:
            start = stationary_start(sigma * _stationary_root(phi[0], p, size))
        if sigma.ndim:
            return correlate(inputs, states, design, transition, [sigma], start)
        noise, design = Sparse.of([0], [0], sigma), reshaped(design, (1, 1, q + 1))
        return Block(states, range(q + 1), design, transition, noise, start, [sigma >= 0])

    def _take_phi(self, inputs: Inputs, sigma: TensorVariable) -> TensorVariable:
        """Return the coefficients as (series or 1, lags), with at least one lag."""
        if 0 in shape_of(self._phi):
            return pt.zeros((1, 1))
        shapes: Shapes = [(), (None,)]
        if sigma.ndim:
            shapes = [*shapes, (1, None), (inputs.series, None)]
            if shape_of(self._phi) == (inputs.series,):
                raise ValueError(
                    f"phi's {inputs.series} values could be one for each series or for each lag: "
                    "pass phi[:, None] for series, or phi[None, :] for lags"
                )
        return pt.atleast_2d(inputs.parameter("phi", self._phi, shapes))

    def _take_theta(self, inputs: Inputs) -> tuple[int, TensorVariable]:
        theta = pt.atleast_1d(inputs.parameter("theta", self._theta, [(), (None,)]))
        return theta.type.shape[0], theta


class AR(ARMA):
    """x[t] = Σ phi[k] x[t - 1 - k] + sigma e[t]. Add a number to give it a mean.

    Parameters
    ----------
    phi : float or vector
        One coefficient a lag. A stationary start gives -inf where they are not stationary.
    sigma : float or (series, series)
        A matrix gives each series an autoregression of its own, and is the Cholesky factor of
        their shocks' covariance. ``phi`` may then be (series, lags).
    initial : (mean, sd), "stationary" or "diffuse", optional
    name : str, optional
    """

    def __init__(
        self, phi: Any, sigma: Any, *, initial: Any = None, name: str | None = None
    ) -> None:
        super().__init__(phi, [], sigma, initial=initial, name=name)


def _radius(phi: NDArray) -> float:
    return float(abs(np.roots(np.append(1.0, -phi))).max(initial=0.0))


def _unlike_series(transition: Sparse, factor: TensorVariable, size: int) -> Start:
    """Return the stationary law of correlated autoregressions that each have their own phi."""
    rows, columns, values = transition
    series = values.type.shape[0]
    if size == 1:
        covariance = (factor @ factor.T) / (1 - values * values.T)
        return stationary_start(covariance_root(covariance, series))
    places = np.zeros((rows.size, size, size))
    places[range(rows.size), rows, columns] = 1.0
    own = (values @ places.reshape(rows.size, -1)).T.reshape((size, 1, size, series))
    matrix = (own * np.eye(series)[:, None, :]).reshape((size * series, size * series))
    noise = np.eye(size * series, series) @ factor
    return stationary_law(matrix, noise, pt.zeros(size * series), size * series)


def _stationary_root(phi: TensorVariable, order: int, size: int) -> TensorVariable:
    """Return a root of the covariance of ``size`` consecutive values, for shocks of variance 1.

    Levinson's recursion, run backward, gives the regression of a value on each number of its
    neighbours. A partial autocorrelation outside (-1, 1) makes the root NaN or infinite.
    """
    if size == 1:
        return reshaped(((1 - phi) * (1 + phi)) ** -0.5, (1, 1))
    regressions, sds = {order: phi}, {order: pt.as_tensor(np.float64(1.0))}
    for k in range(order, 0, -1):
        partial, rest = regressions[k][k - 1], regressions[k][: k - 1]
        left = (1 - partial) * (1 + partial)
        regressions[k - 1] = (rest + partial * rest[::-1]) / left
        sds[k - 1] = sds[k] / pt.sqrt(left)
    rows: list[TensorVariable] = []
    for i in range(size):
        k = min(i, order)
        row = sds[k] * np.eye(size)[i]
        if k:
            row += (regressions[k][:, None] * pt.stack(rows[::-1][:k])).sum(axis=0)
        rows.append(row)
    return pt.specify_shape(pt.stack(rows), (size, size))
