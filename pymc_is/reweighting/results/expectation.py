"""`expect`: the mean of any function of u over a fitted population."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_is.core.checks import as_count
from pymc_is.core.errors import warn
from pymc_is.core.idata import with_labels
from pymc_is.core.variable import one_term
from pymc_is.inference.fit import Fit
from pymc_is.inference.likelihood import Likelihood
from pymc_is.inference.parameters import flatten, unflatten
from pymc_is.inference.points import model_of, parameter_draws
from pymc_is.inference.simulation import error_share
from pymc_is.reweighting.bank.bank import Bank
from pymc_is.reweighting.bank.filling import solve_one, solve_points
from pymc_is.reweighting.bank.scales import shifted
from pymc_is.reweighting.bank.solver import Solver
from pymc_is.reweighting.bank.worker import ResultShape
from pymc_is.reweighting.common.term import Common
from pymc_is.reweighting.moments.errors import square_root
from pymc_is.reweighting.moments.term import MomentsTerm
from pymc_is.reweighting.results.averages import Averages
from pymc_is.reweighting.term import ReweightedTerm

# The step, in standard errors, of the delta method's central differences.
_STEP = 1e-3
_FEWEST_EFFECTIVE = 20


def expect(
    result: Any,
    function: Callable[..., Any],
    *,
    name: str | None = None,
    average: bool = False,
    draws: int = 500,
    model: pm.Model | None = None,
    progressbar: bool = False,
) -> xr.Dataset:
    """Solve a counterfactual at the bank's draws, and average it over the fitted population.

    Parameters
    ----------
    result : Fit, dict or ArviZ data
        The parameters of a model with a `Reweighted` or `Moments` variable.
    function : callable
        Maps u to a number or an array, such as market shares at other prices. It is called as the
        bank's solver is: in batches if that is, on the same workers, and with those of the
        ``common`` keywords that it takes. If the first axis of its result is as long as the units,
        entry i is averaged over unit i's population. Otherwise the whole is averaged over all the
        units' populations, with their sampling weights.
    name : str, optional
        The variable, if there are several.
    average : bool
        Whether a result with an entry for each unit is then averaged over the units too.
    draws : int
        The most draws of a posterior to use.
    model : Model, optional
        By default the fit's own, or the one in context.
    progressbar : bool

    Returns
    -------
    Dataset
        ``mean``, ``se`` and ``simulation_se``, each shaped like the function's result. For a fit
        ``se`` is by the delta method. For a posterior it is the standard deviation of ``draws``.
        It treats the units' covariates as given.

    Examples
    --------
    >>> shares = pmi.expect(fit, lambda u: market_shares(u, new_prices))
    """
    if not callable(function):
        raise TypeError(f"function must be a function of u, not a {type(function).__name__}")
    model = model_of(result, model)
    kinds: Any = ReweightedTerm | MomentsTerm
    bound = one_term(model, name, kinds, what="Reweighted or Moments")
    term, likelihood = bound.term, Likelihood(model)
    assert isinstance(term, ReweightedTerm | MomentsTerm)
    points = parameter_draws(result, likelihood, as_count(draws, "draws"))
    index = [other.name for other in likelihood.terms].index(bound.name)

    def inputs(params: dict[str, Any]) -> list[NDArray]:
        return likelihood.at(params).arguments[index][1:]

    middle = inputs(_central(points))
    counterfactual = _Counterfactual(term, function, middle, average, progressbar)
    values = np.array([counterfactual(inputs(x)) for x in points])
    noise, effective = counterfactual.averages.error(middle)
    se = values.std(axis=0, ddof=1) if len(points) > 1 else np.full(noise.shape, np.nan)
    if isinstance(result, Fit):
        if not result.converged:
            warn("the fit has not converged, so this mean and its errors may be far off")
        centre, steps = (
            flatten(points[0].values()),
            _STEP * square_root(result.cov.fillna(0).to_numpy()).T,
        )
        ends = [
            [
                counterfactual(inputs(unflatten(x, points[0])))
                for x in (centre + step, centre - step)
            ]
            for step in steps
        ]
        se = np.sqrt(sum(((up - down) / (2 * _STEP)) ** 2 for up, down in ends) + 0 * noise)
        # The estimate's own simulation error is taken to be the same share of every direction's.
        shares = error_share(
            *(flatten(x.values())[: centre.size] for x in (result.simulation_se, result.se))
        )
        noise = np.sqrt(noise**2 + se**2 * np.sum(shares**2) / max(shares.size, 1))
    if effective < _FEWEST_EFFECTIVE:
        warn(
            f"a starved bank: the population has {effective:.1f} effective draws; add some from it "
            "with bank.extend or pmi.refine"
        )
    dims, shape = counterfactual.dims, tuple(map(len, counterfactual.dims.values()))
    arrays = {"mean": values.mean(axis=0), "se": se, "simulation_se": noise}
    variables = {key: (tuple(dims), x.reshape(shape)) for key, x in arrays.items()}
    if len(points) > 1:
        variables["draws"] = (("draw", *dims), values.reshape(len(points), *shape))
    return with_labels(xr.Dataset(variables), dims)


def _central(points: list[dict[str, NDArray]]) -> dict[str, NDArray]:
    """Return the point nearest the mean, which unlike the mean keeps to every constraint."""
    table = np.array([flatten(x.values()) for x in points]).reshape(len(points), -1)
    away = (table - table.mean(axis=0)) / (table.std(axis=0) + 1e-300)
    return points[int(np.argmin(np.vecdot(away, away)))]


class _Counterfactual:
    """A function's solves, and its mean as a function of the term's inputs.

    With common parameters it is solved a step along each axis too, for some of the draws, and
    interpolated by a quadratic along each.
    """

    def __init__(
        self,
        term: ReweightedTerm | MomentsTerm,
        function: Callable[..., Any],
        inputs: list[NDArray],
        average: bool,
        progressbar: bool,
    ) -> None:
        self.term, self.progressbar, bank = term, progressbar, term.bank
        own = bank._solver or Solver(function, bank._contents.vectorized)
        self.solver, self.units = replace(own, function=function), len(term.weights)
        if isinstance(term, Common):
            term.require_solves()
            bank, self.middle = term.sample or bank, term.steps(np, inputs[-1])[0]
        centre, layout = self._solve(bank, np.zeros((1, getattr(term, "k", 0))), sum(bank.sizes))
        by_unit = layout.shape[:1] == (self.units,) and not (
            self.units == 1 and len(layout.shape) == 1
        )
        shape = layout.shape[by_unit:] if layout.shape != (1,) else ()
        self.dims: dict[str, Any] = {f"dim_{k}": range(n) for k, n in enumerate(shape)}
        if by_unit and not average:
            labels = range(self.units) if term.labels is None else term.labels
            self.dims = {"unit": labels, **self.dims}
        elif not by_unit and layout.labels is not None and shape:
            self.dims["dim_0"] = layout.labels
        options = term, bank, inputs, by_unit and not average
        rows = self.units if by_unit or not bank.shared else 1
        centre = centre.reshape(rows, -1, centre.shape[-1])
        self.averages, self.changes = Averages(centre, *options), None
        if isinstance(term, Common) and term.k:
            n = min(max(2 * centre.shape[-1] // term.k, 512), centre.shape[-1])
            solved = self._solve(bank, np.vstack([np.eye(term.k), -np.eye(term.k)]), n)[0]
            up, down = solved.reshape(2, term.k, rows, -1, n) - centre[..., :n]
            changes = np.vstack([up - down, up + down]) / 2
            self.changes = Averages(np.moveaxis(changes, 0, 2).reshape(rows, -1, n), *options)

    def __call__(self, inputs: list[NDArray]) -> NDArray:
        value = self.averages(inputs)
        if self.changes is None:
            return value
        assert isinstance(self.term, Common)
        steps = self.term.steps(np, inputs[-1])[0] - self.middle
        return value + self.changes(inputs).reshape(*value.shape, -1) @ np.r_[steps, steps**2]

    def _solve(self, bank: Bank, nodes: NDArray, n: int) -> tuple[NDArray, ResultShape]:
        """Return results (nodes, ..., n), and the shape that one solve has with any unit axis."""
        term, solver, points = self.term, self.solver, bank.draws[None, ..., :n, :]
        settings: list[dict[str, Any]] = [{}]
        if isinstance(term, Common):
            frame, taken, nodes = term.frame, solver.defaults, self.middle + nodes
            shifts = nodes @ (frame.shear @ frame.basis).T
            points = np.array([shifted(points[0], shift, *term.bounds)[0] for shift in shifts])
            every = map(term.coordinates.setting, frame.at(nodes))
            settings = [
                {k: x for k, x in one.items() if k in taken or "**" in taken} for one in every
            ]
        told = not bank.shared and solver.takes_unit
        first = points[0] if told else points.reshape(-1, points.shape[-1])
        whole = layout = solve_one(solver, first, 0, None, settings[0])[1]
        if told:
            whole = ResultShape((self.units, *layout.shape), None)
        elif not bank.shared and layout.shape[0] == self.units:
            layout = ResultShape(layout.shape[1:], None)
        elif not bank.shared:
            points = points.reshape(len(points), -1, points.shape[-1])
        values = solve_points(solver, points, settings, layout, progressbar=self.progressbar)
        if not np.isfinite(values).all():
            raise ValueError("function returned -inf, which has no mean: return finite numbers")
        if points.ndim == 3 and not bank.shared:
            values = values.reshape(len(points), -1, self.units, n).swapaxes(1, 2)
        return values, whole
