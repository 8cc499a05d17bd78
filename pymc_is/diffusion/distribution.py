"""`Diffusion`: checks the user's input and adds the term to a model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_is.core.checks import Seed, as_choice, as_count, as_rng, check_size, is_tensor, new_seed
from pymc_is.core.variable import register
from pymc_is.diffusion.bridges import Settings, workspace_bytes
from pymc_is.diffusion.coefficients import Coefficient, read_coefficients
from pymc_is.diffusion.layout import Layout
from pymc_is.diffusion.series import check_states, read_bounds, read_clock, read_observed
from pymc_is.diffusion.tape import BRIDGES
from pymc_is.diffusion.term import DiffusionTerm
from pymc_is.diffusion.unroll import shape_of

MAX_SUBSTEPS, MAX_DRAWS, MAX_WORK = 1_000, 1_000_000, 1e11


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
    substeps: int = 10,
    draws: int = 100,
    extrapolate: bool = True,
    bridge: str = "modified",
    antithetic: bool = True,
    random_seed: Seed = None,
    dims: str | Sequence[str] | None = None,
    model: pm.Model | None = None,
) -> TensorVariable:
    """Add the likelihood of dX = drift(X, t) dt + diffusion(X, t) dW to a model.

    The log-likelihood has one entry for each transition, path by path, and is conditional on each
    path's first observation. It is smooth in the parameters and has an exact gradient.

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
        The range of the state, or of each component. The functions are never read outside it.
    substeps : int
        Euler steps in a transition (K). Unusually long transitions get more.
    draws : int
        Paths for a transition (M). Unusually large moves get more.
    extrapolate : bool
        Combine grids of K and 2K steps, for an error of order 1/K² at three times the cost.
    bridge : {"modified", "brownian", "pedersen", "euler"}
        How paths are drawn. ``"euler"`` draws none: it is the one-step Gaussian approximation,
        and ignores ``substeps``, ``draws`` and ``extrapolate``.
    antithetic : bool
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
    settings = _read_settings(substeps, draws, extrapolate, bridge, antithetic)
    values = read_observed(observed)
    clock, dates = read_clock(dt, times, len(values))
    shape = values.shape[-1:] if values.ndim > 1 else ()
    bounds = read_bounds(lower, upper, shape[0] if shape else 1)
    may_be_paths = values.ndim == 2 and bool((bounds == bounds[:, :1]).all())
    coefficients, tensors = read_coefficients(drift, diffusion, shape, may_be_paths)
    size, names = len(coefficients.state), [dims] if isinstance(dims, str) else list(dims or ())
    if values.shape[1:] == (1,) and not is_tensor(observed) and len(names) < 2:
        values = values[:, 0]
    layout = Layout.of(name, observed, values.shape, size, dates, names, model)
    bounds = bounds[:, :size]
    check_states(layout.states(values), values.shape, bounds)
    work = np.count_nonzero(~np.isnan(values)) * settings.substeps * settings.draws
    if work > MAX_WORK:
        raise ValueError(
            f"observations × substeps × draws is {work:.1e}, past the limit of {MAX_WORK:.0e} for "
            "one evaluation: lower draws or substeps"
        )
    parameters = _parameter_rows(tensors, layout.states(values).shape[1])
    term = DiffusionTerm(coefficients, bounds, layout, settings, new_seed(as_rng(random_seed)))
    check_size(workspace_bytes(term.settings), "a Diffusion's paths", "lower substeps or draws")
    if not is_tensor(observed):
        observed = pytensor.shared(values, name=f"{name}_observed")
    inputs = [parameters, clock, observed]
    return register(name, term, inputs, observed, kind="Diffusion", dims=dims, model=model)


def _read_settings(
    substeps: int, draws: int, extrapolate: bool, bridge: str, antithetic: bool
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


def _parameter_rows(tensors: list[TensorVariable], paths: int) -> TensorVariable:
    """Stack what the functions read into one row, or into one for each path."""
    if not tensors:
        return pt.zeros((1, 0), dtype="float64")
    lengths = [int(np.prod(shape_of(tensor))) for tensor in tensors]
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
