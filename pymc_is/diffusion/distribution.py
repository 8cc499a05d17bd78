"""`Diffusion`: checks the user's input and adds the term to a model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import Seed, as_choice, as_count, as_rng, check_size, is_tensor, new_seed
from pymc_is.core.clock import read_clock
from pymc_is.core.functions import Coefficient, read_bounds
from pymc_is.core.labels import Axes
from pymc_is.core.ordinary import takes_dims
from pymc_is.core.variable import register
from pymc_is.diffusion.batch import BRIDGES
from pymc_is.diffusion.bridges import Settings, workspace_bytes
from pymc_is.diffusion.coefficients import read_coefficients
from pymc_is.diffusion.covariates import change_in_gaps, covariate_names, read_covariates
from pymc_is.diffusion.data_axes import DataAxes
from pymc_is.diffusion.series import check_states, read_observed
from pymc_is.diffusion.simulated import SimulatedTerm
from pymc_is.diffusion.solved import LinearTerm, ScalarTerm
from pymc_is.diffusion.term import DiffusionTerm
from pymc_is.native.graphs.building import builds_graphs
from pymc_is.native.graphs.evaluation import shapes_of

MAX_SUBSTEPS, MAX_DRAWS, MAX_WORK = 1_000, 1_000_000, 1e11


@builds_graphs
@takes_dims
def Diffusion(
    name: str,
    drift: Coefficient,
    diffusion: Coefficient,
    *,
    observed: Any,
    dt: Any = None,
    times: Any = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    covariates: Mapping[str, Any] | None = None,
    substeps: int | None = None,
    draws: int | None = None,
    extrapolate: bool | None = None,
    bridge: str | None = None,
    antithetic: bool | None = None,
    random_seed: Seed = None,
    dims: str | Sequence[str] | None = None,
    model: pm.Model | None = None,
) -> TensorVariable:
    """Add the likelihood of dX = drift(X, t) dt + diffusion(X, t) dW to a model.

    The log-likelihood has one entry for each transition, path by path, and is conditional on each
    path's first observation. A linear process, or a scalar one that does not depend on t, is solved
    without simulation. Other processes are simulated by bridges, and so is any process for which
    ``substeps``, ``draws``, ``extrapolate``, ``bridge`` or ``antithetic`` is given.

    Parameters
    ----------
    name : str
        The name of the observed variable.
    drift, diffusion : callable
        Functions ``(x, t)`` of the state at one time, which return PyTensor expressions and may
        use the model's variables. For a vector state, ``drift`` gives a vector, and ``diffusion``
        a vector (independent shocks) or a matrix with a row for each component.
    observed : array_like or pm.Data
        Shape (time,), (time, columns) or (time, paths, components), with NaN for a gap. Columns
        are independent paths if both functions work element by element and the bounds are common;
        a parameter may then have a value for each. Otherwise they are the components of one state.
    dt : float, array_like or pm.Data, optional
        The time between rows: one number, or one for each interval. The first row is at t = 0.
    times : array_like or pm.Data, optional
        The time of each row, in place of ``dt``. Dates count in years from the first.
    lower, upper : float or array_like, optional
        The range of the state, or of each component. Only linear functions are read outside it.
    covariates : dict or DataFrame, optional
        Outside series by name, as arrays or ``pm.Data`` of shape (time,) or (time, paths). A row's
        value holds until the next row. Both functions then take ``(x, t, z)``, and read
        ``z[name]``.
    substeps : int, optional
        Euler steps in a transition (K). Unusually long transitions get more. By default it is 10,
        and a fit raises it as far as the measured error asks.
    draws : int, optional
        Paths for a transition (M). Unusually large moves get more. By default it is 100, and a
        fit raises it likewise.
    extrapolate : bool, default True
        Combine grids of K and 2K steps, for an error of order 1/K² at three times the cost.
    bridge : {"modified", "guided", "brownian", "pedersen", "euler"}, optional
        How paths are drawn. By default it is ``"modified"``, and a fit changes to ``"guided"`` if
        that is more precise. ``"euler"`` draws none: it is the one-step Gaussian approximation,
        and ignores ``substeps``, ``draws`` and ``extrapolate``.
    antithetic : bool, default True
        Draw paths in mirrored pairs, rounding ``draws`` up to an even number.
    random_seed : int or Generator, optional
        Sets the term's fixed random numbers.
    dims : str or sequence of str, optional
        The model's names for the axes of ``observed``.
    model : pm.Model, optional
        By default, the model in context.

    Returns
    -------
    TensorVariable
        The observed variable. Its predictive draws are paths from the first observation.

    Examples
    --------
    >>> with pm.Model():
    ...     a, b = pm.Normal("a", 0, 2), pm.Normal("b", 0, 2)
    ...     gamma = pm.HalfNormal("gamma", 1)
    ...     pmi.Diffusion("rate", drift=lambda x, t: a + b * x,
    ...                   diffusion=lambda x, t: gamma * x**0.5, dt=1 / 12, lower=0, observed=r)
    ...     fit = pmi.fit_ml()
    """
    model = pm.modelcontext(model)
    options: dict[str, Any] = {"substeps": substeps, "draws": draws, "extrapolate": extrapolate}
    options |= {"bridge": bridge, "antithetic": antithetic}
    given = {key: option for key, option in options.items() if option is not None}
    settings, seed = _read_settings(**given), new_seed(as_rng(random_seed))
    values = read_observed(observed)
    axes = Axes(observed, values.shape, model, dims)
    clock, dates = read_clock(dt, times, len(values), axes)
    shape = values.shape[-1:] if values.ndim > 1 else ()
    bounds = read_bounds(lower, upper, shape[0] if shape else 1, axes[max(values.ndim - 1, 1)])
    may_be_paths = values.ndim == 2 and bool((bounds == bounds[:, :1]).all())
    keys = covariate_names(covariates)
    coefficients, tensors = read_coefficients(drift, diffusion, shape, may_be_paths, keys, axes)
    size, names = len(coefficients.state), [dims] if isinstance(dims, str) else list(dims or ())
    if values.shape[1:] == (1,) and not is_tensor(observed) and len(names) < 2:
        values = values[:, 0]
    data_axes = DataAxes.of(name, observed, values.shape, size, dates, names, model)
    data_axes = replace(data_axes, covariates=tuple(keys or ()), counts_rows=not clock.ndim)
    bounds = bounds[:, :size]
    states = data_axes.states(values)
    check_states(states, values.shape, bounds)
    outside, present = read_covariates(covariates, axes, states)
    if states.shape[1] > 1:
        tensors = [axes.align(tensor, "drift or diffusion", [1]) for tensor in tensors]
    parameters = _parameter_rows(tensors, states.shape[1])
    is_steady = not (coefficients.reads_time or change_in_gaps(present, states))
    term: DiffusionTerm
    if not given and coefficients.is_linear:
        term = LinearTerm(coefficients, bounds, data_axes)
    elif not given and size == 1 and is_steady and not coefficients.may_jump:
        term = ScalarTerm(coefficients, bounds, data_axes)
    else:
        chosen = set() if bridge == "euler" else {"substeps", "draws", "bridge"} - set(given)
        term = SimulatedTerm(coefficients, bounds, data_axes, settings, chosen, seed)
        _check_work(term.settings, int(np.sum(~np.isnan(values))))
    if not is_tensor(observed):
        observed = pytensor.shared(values, name=f"{name}_observed")
    inputs = [parameters, clock, outside, observed]
    return register(name, term, inputs, observed, kind="Diffusion", dims=dims, model=model)


def _read_settings(
    substeps: int = 10,
    draws: int = 100,
    extrapolate: bool = True,
    bridge: str = "modified",
    antithetic: bool = True,
) -> Settings:
    for name, flag in (("extrapolate", extrapolate), ("antithetic", antithetic)):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {flag!r}")
    code = BRIDGES.index(as_choice(bridge, "bridge", BRIDGES))
    substeps = as_count(substeps, "substeps", most=MAX_SUBSTEPS)
    if bridge == "euler":
        return Settings(code, substeps=1, draws=1, levels=1, antithetic=0)
    # The spread of the weights needs two independent paths, or two pairs.
    draws = as_count(draws, "draws", least=4 if antithetic else 2, most=MAX_DRAWS)
    return Settings(
        code, substeps, draws + draws % 2 * antithetic, 1 + extrapolate, int(antithetic)
    )


def _check_work(settings: Settings, observations: int) -> None:
    work = observations * settings.substeps * settings.draws
    if work > MAX_WORK:
        raise ValueError(
            f"observations × substeps × draws is {work:.1e}, past the limit of {MAX_WORK:.0e} for "
            "one evaluation: lower draws or substeps"
        )
    check_size(workspace_bytes(settings), "a Diffusion's paths", "lower substeps or draws")


def _parameter_rows(tensors: list[TensorVariable], paths: int) -> TensorVariable:
    """Stack what the functions read into one row, or into one for each path."""
    if not tensors:
        return pt.zeros((1, 0), dtype="float64")
    lengths = [int(np.prod(shape)) for shape in shapes_of(tensors)]
    if wrong := set(lengths) - {1, paths}:
        raise ValueError(
            f"drift or diffusion uses a parameter of length {wrong.pop()}, but observed has "
            f"{paths} column(s). They get the state at one time: give one value, or one a column"
        )
    if not any(tensor.ndim and not all(tensor.type.broadcastable) for tensor in tensors):
        return pt.stack([tensor.squeeze() for tensor in tensors])[None, :]
    columns = [
        tensor.ravel() if length == paths else tensor.ravel()[0]
        for tensor, length in zip(tensors, lengths, strict=True)
    ]
    return pt.stack(pt.broadcast_arrays(*map(pt.atleast_1d, columns)), axis=1)
