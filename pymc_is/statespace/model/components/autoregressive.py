"""Autoregressions, with or without a moving average."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import as_tensor
from pymc_is.statespace.model.inputs import Inputs, shape_of
from pymc_is.statespace.model.signal import Block, Component, Sparse, as_scale, stationary_start


class ARMA(Component):
    """x[t] = Σ phi[k] x[t - 1 - k] + e[t] + Σ theta[k] e[t - 1 - k], with e ~ N(0, sigma²).

    The states are the lags of the pure autoregression, of which x is a moving average.

    Parameters
    ----------
    phi, theta : float or vector
        Either may be empty. A stationary start gives -inf where ``phi`` is not stationary.
    sigma : float
    initial : (mean, sd), "stationary" or "diffuse", optional
    name : str, optional
    """

    def __init__(
        self, phi: Any, theta: Any, sigma: Any, *, initial: Any = None, name: str | None = None
    ) -> None:
        self._phi = as_tensor(phi, "phi", ndim=(0, 1))
        self._theta = as_tensor(theta, "theta", ndim=(0, 1))
        self._sigma = as_scale(sigma, "sigma")
        self._orders = [int(np.prod(shape_of(x))) for x in (self._phi, self._theta)]
        super().__init__(name, initial, max(self._orders[0], self._orders[1] + 1))

    def _block(self, inputs: Inputs, name: str) -> Block:
        size, (p, q) = self._size, self._orders
        sigma = inputs.add("sigma", self._sigma)
        phi = inputs.add("phi", self._phi).reshape((p,)) if p else pt.zeros(1)
        theta = inputs.add("theta", self._theta).reshape((q,))
        lags, p = np.arange(size - 1), max(p, 1)
        if self._is_stationary(self._phi, _radius):
            start = stationary_start(sigma * _stationary_root(phi, p, size))
        else:
            start = self._start(inputs, sigma * np.eye(size)[0])
        return Block(
            states=[name] + [f"{name}.lag{k + 1}" for k in lags],
            loaded=range(q + 1),
            design=(pt.concatenate([[1.0], theta]) if q else pt.ones(1)).reshape((1, 1, q + 1)),
            transition=Sparse.of(
                [*[0] * p, *lags + 1],
                [*range(p), *lags],
                pt.concatenate([phi, np.ones(size - 1)]) if size > 1 else phi,
            ),
            noise=Sparse.of([0], [0], sigma),
            start=start,
            conditions=[sigma >= 0],
        )


class AR(ARMA):
    """x[t] = Σ phi[k] x[t - 1 - k] + sigma e[t]. Add a number to give it a mean.

    Parameters
    ----------
    phi : float or vector
        One coefficient a lag. A stationary start gives -inf where they are not stationary.
    sigma : float
    initial : (mean, sd), "stationary" or "diffuse", optional
    name : str, optional
    """

    def __init__(
        self, phi: Any, sigma: Any, *, initial: Any = None, name: str | None = None
    ) -> None:
        super().__init__(phi, [], sigma, initial=initial, name=name)


def _radius(phi: NDArray) -> float:
    return float(abs(np.roots(np.append(1.0, -phi))).max(initial=0.0))


def _stationary_root(phi: TensorVariable, order: int, size: int) -> TensorVariable:
    """Return a root of the covariance of ``size`` consecutive values, for shocks of variance 1.

    Levinson's recursion, run backward, gives the regression of a value on each number of its
    neighbours. A partial autocorrelation outside (-1, 1) makes the root NaN or infinite.
    """
    regressions, sds = {order: phi}, {order: pt.as_tensor(np.float64(1.0))}
    for k in range(order, 0, -1):
        partial, rest = regressions[k][k - 1], regressions[k][: k - 1]
        left = (1 - partial) * (1 + partial)
        regressions[k - 1], sds[k - 1] = (
            (rest + partial * rest[::-1]) / left,
            sds[k] / pt.sqrt(left),
        )
    rows: list[TensorVariable] = []
    for i in range(size):
        k = min(i, order)
        row = sds[k] * np.eye(size)[i]
        if k:
            row += (regressions[k][:, None] * pt.stack(rows[::-1][:k])).sum(axis=0)
        rows.append(row)
    return pt.specify_shape(pt.stack(rows), (size, size))
