"""The components of Harvey's structural models: levels, trends, seasons, cycles, regressions."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import as_choice, as_count, as_tensor, labels_of, refuse
from pymc_is.core.labels import Axis
from pymc_is.statespace.model.components.correlated import (
    as_shocks,
    correlate,
    shock_sizes,
    take_shocks,
)
from pymc_is.statespace.model.inputs import Inputs, shape_of
from pymc_is.statespace.model.signal import (
    Block,
    Component,
    Sparse,
    as_scale,
    is_zero,
    stationary_start,
)


def _ones(count: int) -> TensorVariable:
    return pt.as_tensor(np.ones((1, 1, count)))


def _shocks(states: Any, sd: TensorVariable) -> Sparse:
    """Return independent shocks to some states, or none if their size is a constant zero."""
    if is_zero(sd):
        return Sparse.of([], [], np.zeros(0))
    return Sparse.of(states, range(len(states)), sd)


class Level(Component):
    """A random walk: x[t + 1] = x[t] + sigma e[t].

    Parameters
    ----------
    sigma : float or (series, series)
        A matrix gives each series a level of its own, and is the Cholesky factor of their shocks'
        covariance.
    initial : (mean, sd), optional
        By default the first level is diffuse.
    name : str, optional
    """

    def __init__(self, sigma: Any, initial: Any = None, *, name: str | None = None) -> None:
        self._sigma = as_shocks(sigma, "sigma")
        self._is_static = is_zero(self._sigma)
        super().__init__(name, initial, 1)
        self._refuse_stationary()

    def _block(self, inputs: Inputs, name: str) -> Block:
        sigma = take_shocks(inputs, "sigma", self._sigma)
        transition, sizes = Sparse.of([0], [0], 1.0), shock_sizes([sigma])
        start = self._start(inputs, sizes, sizes.type.shape[0])
        if sigma.ndim:
            return correlate(inputs, [name], pt.ones(1), transition, [sigma], start)
        return Block([name], [0], _ones(1), transition, _shocks([0], sigma), start, [sigma >= 0])


class Trend(Component):
    """A local linear trend: a level that grows by a slope, each with its own shocks.

    Parameters
    ----------
    sigma_level, sigma_slope : float or (series, series)
        Zero for the first gives a smooth trend, and for the second a random walk with drift. A
        matrix gives each series a trend of its own, and is the Cholesky factor of those shocks'
        covariance. A number beside a matrix gives independent shocks.
    initial : (mean, sd), optional
        For the level and the slope, or for all the levels and then all the slopes. By default
        they are diffuse.
    name : str, optional
    """

    def __init__(
        self, sigma_level: Any, sigma_slope: Any, *, initial: Any = None, name: str | None = None
    ) -> None:
        self._sigmas = {"sigma_level": sigma_level, "sigma_slope": sigma_slope}
        self._sigmas = {key: as_shocks(x, key) for key, x in self._sigmas.items()}
        super().__init__(name, initial, 2)
        self._refuse_stationary()

    def _block(self, inputs: Inputs, name: str) -> Block:
        sigmas = [take_shocks(inputs, *pair) for pair in self._sigmas.items()]
        states, transition = [name, f"{name}.slope"], Sparse.of([0, 0, 1], [0, 1, 1], 1.0)
        sizes = shock_sizes(sigmas)
        start = self._start(inputs, sizes, sizes.type.shape[0])
        if any(sigma.ndim for sigma in sigmas):
            return correlate(inputs, states, pt.ones(1), transition, sigmas, start)
        return Block(states, [0], _ones(1), transition, _shocks([0, 1], sizes), start, [sizes >= 0])


class Seasonal(Component):
    """A pattern that repeats, and sums to a shock of size ``sigma`` over each period.

    Parameters
    ----------
    period : int
        The trigonometric form also takes a fraction, such as 365.25.
    sigma : float
        Zero gives a fixed pattern.
    form : {"dummy", "trigonometric"}
        The dummy form's states are the last ``period - 1`` effects. The trigonometric form has a
        pair of states for each harmonic, and each state has a shock of size ``sigma``.
    harmonics : int, optional
        How many the trigonometric form keeps. By default all.
    initial : (mean, sd), optional
        By default the first states are diffuse.
    name : str, optional
    """

    def __init__(
        self,
        period: float,
        sigma: Any = 0.0,
        *,
        form: str = "dummy",
        harmonics: int | None = None,
        initial: Any = None,
        name: str | None = None,
    ) -> None:
        self._sigma = as_scale(sigma, "sigma")
        self._dummy = as_choice(form, "form", ("dummy", "trigonometric")) == "dummy"
        if self._dummy:
            if harmonics is not None:
                raise ValueError('harmonics needs form="trigonometric"')
            size = as_count(period, "period", least=2) - 1
        else:
            if not isinstance(period, numbers.Real) or not 2 <= period < np.inf:
                raise ValueError(f"period must be a number of at least 2, not {period!r}")
            most = int(period // 2)
            harmonics = as_count(most if harmonics is None else harmonics, "harmonics", most=most)
            # A wave of two steps has no sine.
            size = 2 * harmonics - (2 * harmonics == period)
        self._period = period
        super().__init__(name, initial, size)
        self._refuse_stationary()

    def _block(self, inputs: Inputs, name: str) -> Block:
        size, sigma = self._size, inputs.parameter("sigma", self._sigma)
        if self._dummy:
            matrix = np.eye(size, k=-1) - np.eye(size)[:, :1]
            loaded = shocked = np.zeros(1, int)
            states = [name] + [f"{name}.lag{k}" for k in range(1, size)]
        else:
            matrix, loaded, shocked = np.zeros((size + 1, size + 1)), np.r_[:size:2], np.r_[:size]
            for k in loaded:
                turn = np.exp(1j * np.pi * (k + 2) / self._period)
                matrix[k : k + 2, k : k + 2] = [[turn.real, turn.imag], [-turn.imag, turn.real]]
            matrix = matrix[:size, :size]
            states = [f"{name}.{('cos', 'sin')[k % 2]}{k // 2 + 1}" for k in range(size)]
        rows, columns = matrix.nonzero()
        return Block(
            states=states,
            loaded=list(loaded),
            design=_ones(loaded.size),
            transition=Sparse.of(rows, columns, matrix[rows, columns]),
            noise=_shocks(shocked, sigma),
            start=self._start(inputs, sigma * np.isin(range(size), shocked)),
            conditions=[sigma >= 0],
        )


class Cycle(Component):
    """A stochastic cycle: two states that rotate once a period, shrink, and take shocks.

    Parameters
    ----------
    period : float
        In time steps. It may be a parameter.
    sigma : float
    damping : float
        The cycle is stationary below 1. A constant 1 makes its start diffuse.
    initial : (mean, sd), "stationary" or "diffuse", optional
    name : str, optional
    """

    def __init__(
        self,
        period: Any,
        sigma: Any,
        damping: Any = 1.0,
        *,
        initial: Any = None,
        name: str | None = None,
    ) -> None:
        self._period = as_tensor(period, "period", ndim=range(3))
        if isinstance(self._period, Constant):
            steps = self._period.data
            refuse(steps <= 0, steps, "period is not positive", "give it in time steps")
        self._sigma = as_scale(sigma, "sigma")
        self._damping = as_tensor(damping, "damping", ndim=range(3))
        super().__init__(name, initial, 2)

    def _block(self, inputs: Inputs, name: str) -> Block:
        period = inputs.parameter("period", self._period)
        sigma = inputs.parameter("sigma", self._sigma)
        damping = inputs.parameter("damping", self._damping)
        cosine, sine = damping * pt.cos(2 * np.pi / period), damping * pt.sin(2 * np.pi / period)
        if self._is_stationary(self._damping, abs):
            start = stationary_start(np.eye(2) * sigma / pt.sqrt((1 - damping) * (1 + damping)))
        else:
            start = self._start(inputs, sigma)
        return Block(
            states=[name, f"{name}.sin"],
            loaded=[0],
            design=_ones(1),
            transition=Sparse.of(
                [0, 0, 1, 1], [0, 1, 0, 1], pt.stack([cosine, sine, -sine, cosine])
            ),
            noise=_shocks([0, 1], sigma),
            start=start,
            conditions=[sigma >= 0, period > 0],
        )


def _by_column(sigma: TensorVariable, columns: pd.Index | None) -> TensorVariable:
    """Put a labelled vector in the order of the regressors, unless it is by unit."""
    own, axis = getattr(sigma.tag, "labels", ())[-1:], Axis(columns, "X")
    if not (own and axis.holds_some(own[0])) or (found := axis.order(own[0], "sigma")) is None:
        return sigma
    return pt.constant(sigma.data.take(found, -1))


class Regression(Component):
    """X[t] @ beta[t], with coefficients that are states and so are integrated out.

    For coefficients that are parameters of the model, add the offset ``X @ beta`` instead.

    Parameters
    ----------
    X : array_like or pm.Data
        (time,) or (time, regressors), and in a panel also (time, units) or (time, units,
        regressors). A forecast takes its future rows under this component's name, or under the
        name of the ``pm.Data``.
    sigma : float or vector
        The size of each coefficient's random-walk steps. Zero keeps it fixed.
    initial : (mean, sd), optional
        By default the coefficients are diffuse.
    name : str, optional
    """

    is_regression = True

    def __init__(
        self, X: Any, sigma: Any = 0.0, *, initial: Any = None, name: str | None = None
    ) -> None:
        self._x = as_tensor(X, "X", ndim=(1, 2, 3), missing=True)
        self._columns, self._sigma = labels_of(X, self._x.ndim - 1), as_scale(sigma, "sigma")
        self._is_static = is_zero(self._sigma)
        if shape_of(self._x)[1:][-1:] == (0,):
            raise ValueError("X has no columns")
        super().__init__(name, initial, 1)
        self._refuse_stationary()

    def _block(self, inputs: Inputs, name: str) -> Block:
        # Only now is it known which rows of a labelled X are needed.
        regressors = inputs.axes.align(self._x, "X", [0])
        shape = shape_of(regressors)
        is_single = len(shape) == 1 or (
            len(shape) == 2 and inputs.is_by_unit(shape[1], self._columns)
        )
        self._check_size(size := 1 if is_single else shape[-1])
        x, each = inputs.over_time(name, regressors, int(not is_single)), range(size)
        sigma = self._sigma if is_single else _by_column(self._sigma, self._columns)
        sigma = inputs.parameter("sigma", sigma, [(), (1,), (size,)])
        columns = each if self._columns is None else self._columns
        return Block(
            states=[f"{name}.{column}" for column in columns] if size > 1 else [name],
            loaded=each,
            design=x[:, None, None] if x.ndim == 1 else x[:, None, :],
            transition=Sparse.of(each, each, 1.0),
            noise=_shocks(each, sigma),
            start=self._start(inputs, sigma, size),
            conditions=[sigma >= 0],
        )
