"""The result of a fit."""

import os
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import scipy
from numpy.typing import NDArray

from pymc_is.core.checks import Seed, as_count, as_probability, as_rng
from pymc_is.core.errors import warn
from pymc_is.core.idata import MARGINALIZED, make_idata, posterior_groups
from pymc_is.core.term import QUASI, Problem
from pymc_is.core.variable import takes_turns
from pymc_is.effects.marginal import effects_term
from pymc_is.inference.correlations import Restatement
from pymc_is.inference.display import Displayed
from pymc_is.inference.optimum import Laplace
from pymc_is.inference.parameters import Parameters, element_labels, flatten, unflatten
from pymc_is.inference.profile import Maximisation, profile_ends
from pymc_is.inference.saving.files import write_fit
from pymc_is.inference.saving.origin import Origin, detached
from pymc_is.inference.saving.schema import arguments_from, fields_of
from pymc_is.inference.solved import as_cap

_ITS_MODEL = "the fit's model: pass it to load_fit as model="

# These refer to the same variables, so they are pickled together.
_PACKED = "model", "_maximisation", "_marginal", "_regressions"
# A deterministic with more elements is left out of a printed fit.
_MOST_SHOWN = 20


class LikelihoodRatio(NamedTuple):
    """A likelihood-ratio test. ``simulation_se`` is the error of the statistic."""

    statistic: float
    df: int
    pvalue: float
    simulation_se: float

    def __str__(self) -> str:
        return (
            f"likelihood ratio {self.statistic:.4g} ± {self.simulation_se:.2g} on {self.df} df, "
            f"p = {self.pvalue:.3g}"
        )


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit(Displayed):
    """Estimates with their errors.

    Attributes
    ----------
    params, se, simulation_se : dict
        By variable name, on the natural scale, deterministics included. ``se`` is the sampling
        error, and is NaN on a boundary or where the data say nothing. ``simulation_se`` is how far
        other random numbers would move the estimate.
    marginalized : tuple of str
        The random effects that were integrated out. ``params`` and ``se`` have their means and sds
        given the data and the estimates, and those of deterministics that each read one group's
        effects. They are in no other table.
    cov : DataFrame
        The covariance of the free variables' elements, on the natural scale.
    loglik, loglik_se : float
        The log-likelihood at the estimate, and its simulation error.
    discretisation_error : float
        The error in ``loglik`` that more draws would not remove.
    converged : bool
        Whether the estimate was shown to be an isolated local maximum.
    smooth : bool
        False if the objective has a kink or is rough at its top. The errors then come from its
        fall over up to two standard errors, and not from its Hessian.
    on_boundary : tuple of str
        The elements at a bound of their range. Other errors are conditional on these.
    unidentified : tuple of str
        The elements that the data do not pin down, whose estimates are arbitrary. A converged fit
        has some only if a boundary takes away their effect, as σ = 0 does an autoregression's φ.
    problems : tuple
        What the fit warned of, each with a ``name`` and ``advice``.
    method : str
        What was maximised.
    estimators : dict
        By name, the estimator behind each state-space term or integral over effects.
    n_params, n_obs : int
        The counts behind `aic` and `bic`. ``n_obs`` is None if it is not known.
    model : Model or None
    """

    params: dict[str, Any]
    se: dict[str, Any]
    simulation_se: dict[str, Any]
    cov: pd.DataFrame
    loglik: float
    loglik_se: float
    converged: bool
    method: str
    n_params: int
    n_obs: int | None = None
    discretisation_error: float = 0.0
    smooth: bool = True
    on_boundary: tuple[str, ...] = ()
    unidentified: tuple[str, ...] = ()
    problems: tuple[Problem, ...] = ()
    estimators: dict[str, str] = field(default_factory=dict)
    marginalized: tuple[str, ...] = ()
    model: pm.Model | None = None
    _marginal: pm.Model | None = field(default=None)
    _laplace: Laplace | None = field(default=None)
    _maximisation: Maximisation | None = field(default=None)
    _origin: Origin | None = field(default=None)
    _restated: tuple[Restatement, ...] = field(default=())
    #: By term, what finds its coefficients from the data that were fitted.
    _regressions: Mapping[str, Callable[[], pd.DataFrame]] | None = field(default=None)
    _coefficients: pd.DataFrame | None = field(default=None)
    #: What a saved file calls this class.
    _KIND: ClassVar[str] = "fit"

    @property
    def aic(self) -> float:
        """Akaike's criterion. Lower is better.

        After a sandwich, as with weights or clusters, a parameter counts as its design effect.
        """
        return 2 * self._effective_params - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion, or NaN if the number of observations is not known.

        It counts the parameters as `aic` does.
        """
        return float(self._effective_params * np.log(self.n_obs or np.nan) - 2 * self.loglik)

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """The ``estimate`` and ``se`` of each `components.Regression` coefficient.

        They are its mean and sd given the data and the estimates, as in `smooth`. If it ``drifts``,
        they are those at the last time. They are found when first asked for.
        """
        if self._coefficients is not None:
            return self._coefficients
        tables = {name: find() for name, find in (self._regressions or {}).items()}
        if len(tables) > 1:
            tables = {name: x.add_prefix(f"{name}: ", axis=0) for name, x in tables.items()}
        empty = {"estimate": np.empty(0), "se": np.empty(0), "drifts": np.empty(0, bool)}
        return pd.concat(tables.values()) if tables else pd.DataFrame(empty, pd.Index([], object))

    @property
    def _design_effects(self) -> NDArray | None:
        """The eigenvalues of the sandwich over the Hessian's covariance, or None with no sandwich.

        They are in rising order. A parameter with no standard error gets the mean of the others.
        """
        if self._laplace is None or self._maximisation is None:
            return None
        optimum, root = self._maximisation.optimum, self._laplace.root
        if not optimum.basis.size or np.array_equal(root, optimum.basis):
            return None
        whitened = optimum.basis.T @ optimum.information @ root
        if not np.isfinite(whitened).all():
            return np.full(self.n_params, np.nan)
        effects = np.linalg.eigvalsh(whitened @ whitened.T)
        return np.sort(np.r_[effects, np.full(self.n_params - effects.size, effects.mean())])

    @property
    def _effective_params(self) -> float:
        if QUASI in self.estimators.values():
            return np.nan
        effects = self._design_effects
        return self.n_params if effects is None else float(effects.sum())

    @property
    def _fitted(self) -> pm.Model | None:
        """The model whose parameters were estimated."""
        return self._marginal or self.model

    @property
    def _estimates(self) -> dict[str, Any]:
        """The ``params`` without the effects' means."""
        return {name: self.params[name] for name in self.simulation_se}

    @property
    def _restricted(self) -> dict[str, int]:
        """The sizes of the flat coefficients that REML integrated out."""
        free = self.model.free_RVs if self.model else []
        flat = {rv.name for rv in free if isinstance(rv.owner.op, pm.Flat)}
        return {name: np.size(self.params[name]) for name in flat.intersection(self.marginalized)}

    def summary(self) -> pd.DataFrame:
        """Return a row for each element: its estimate, both errors, and any boundary flag."""
        columns = {"estimate": self.params, "se": self.se, "simulation_se": self.simulation_se}
        names = self._estimates
        labels = self._origin.labels if self._origin else element_labels(names, self.model)
        table = pd.DataFrame({k: flatten(map(x.get, names)) for k, x in columns.items()}, labels)
        return table.assign(on_boundary=table.index.isin(self.on_boundary))

    @takes_turns
    def profile_intervals(self, *, prob: float = 0.95, solves: int | None = None) -> pd.DataFrame:
        """Return each parameter's profile-likelihood interval, as ``lower`` and ``upper``.

        An end that the data do not set is the limit of the parameter's range. For a fit with
        priors it is the posterior density that is profiled. After ``cov="sandwich"`` or a fit by
        moments, the intervals are widened or narrowed as the standard errors are.

        With ``common`` parameters the ends come from new solves. ``solves`` caps ``bank.solves``.
        """
        fall = scipy.stats.chi2.ppf(as_probability(prob, "prob"), 1) / 2
        if self.model is None or self._maximisation is None or self._laplace is None:
            raise ValueError(f"profile intervals need {_ITS_MODEL}")
        ends = np.empty((0, 2))
        if self.n_params:
            ends = profile_ends(
                self._fitted, self._maximisation, self._laplace.root, fall, as_cap(solves)
            )
        return pd.DataFrame(ends, index=self.cov.index, columns=["lower", "upper"])

    def lr_test(self, other: "Fit") -> LikelihoodRatio:
        """Test the smaller of two nested maximum-likelihood fits against the larger.

        The p-value is the usual chi-squared one, which is conservative if the smaller model puts
        a parameter on a boundary. After a sandwich, as with weights or clusters, the statistic is
        divided by the mean design effect of the parameters under test (Rao and Scott's correction).
        """
        if not isinstance(other, Fit):
            raise TypeError(f"other must be a Fit, not {type(other).__name__}")
        small, large = sorted((self, other), key=lambda fit: fit.n_params)
        if {"MAP", "MSM"} & {self.method, other.method}:
            raise ValueError("a likelihood-ratio test needs two maximum-likelihood fits")
        if self.model and other.model and self._restricted != other._restricted:
            raise ValueError(
                "REML log-likelihoods compare only between fits that integrate out the same "
                "coefficients: fit both by ML"
            )
        if small.n_params == large.n_params:
            raise ValueError(
                "the fits have equally many parameters, so are not nested: compare aic"
            )
        if small.n_obs and large.n_obs and small.n_obs != large.n_obs:
            raise ValueError(f"the fits have {small.n_obs} and {large.n_obs} observations")
        statistic, df = 2 * (large.loglik - small.loglik), large.n_params - small.n_params
        error = 2 * float(np.hypot(small.loglik_se, large.loglik_se))
        if statistic < -3 * error - 1e-3:
            warn("the larger model fits worse: it has not converged, or does not nest the other")
        scale = _tested_design_effect(small, large)
        statistic, error = statistic / scale, error / scale
        return LikelihoodRatio(statistic, df, float(scipy.stats.chi2.sf(statistic, df)), error)

    def to_idata(self, *, draws: int = 1_000, random_seed: Seed = None) -> Any:
        """Return draws from the fit's normal approximation, as ArviZ data.

        For a PyMC model they are normal on the unconstrained scale, so they keep to their ranges.
        Each comes with a draw of any random effects, given it and the data.
        """
        draws, rng = as_count(draws, "draws", most=10_000_000), as_rng(random_seed)
        natural: Callable[[NDArray], dict[str, Any]]
        if self._laplace is not None:
            if self.model is None:
                raise ValueError(f"the draws need {_ITS_MODEL}")
            centre, root = self._laplace
            natural = Parameters(self._fitted).natural
        else:
            centre = flatten(self.params.values())
            variances, vectors = np.linalg.eigh(np.nan_to_num(self.cov.to_numpy()))
            root = vectors * np.sqrt(np.maximum(variances, 0))
            natural = lambda x: unflatten(x, self.params)  # noqa: E731
        points = [natural(centre + root @ z) for z in rng.normal(size=(draws, root.shape[1]))]
        attrs, model = {"method": self.method}, self.model
        if self._marginal is not None and (term := effects_term(self._marginal)) is not None:
            term = term.given(self._maximisation.state if self._maximisation else {})
            for point in points:
                point.update(zip(term.integrated, term.draw_effects(point, rng)[1], strict=True))
            attrs[MARGINALIZED], model = "\n".join(term.effects), term.model
        values = {name: np.array([point[name] for point in points]) for name in points[0]}
        return make_idata(posterior_groups(values, model), attrs)

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit to one ``.npz`` file, which `load_fit` opens in any later release.

        The file appears whole or not at all. It holds neither the model nor the data.
        """
        write_fit(self._KIND, detached(self)._fields(), path)

    def _fields(self) -> dict[str, Any]:
        """Return the fields that docs/fit-format.md lists. A subclass adds its own."""
        return fields_of(self)

    @classmethod
    def _arguments(cls, fields: Mapping[str, Any]) -> dict[str, Any]:
        """Return the arguments of this class, from the `_fields` that were saved."""
        return arguments_from(fields)

    def __getstate__(self) -> dict[str, Any]:
        if self.model is None:
            return vars(self)
        try:
            # A model holds local functions, which the standard pickle refuses.
            packed = cloudpickle.dumps([getattr(self, name) for name in _PACKED])
        except (TypeError, pickle.PicklingError) as error:
            warn(f"the fit is pickled without its model, which cannot be ({error})")
            return vars(detached(self))
        return vars(self) | dict.fromkeys(_PACKED) | {"model": packed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(packed := state["model"], bytes):
            vars(self).update(zip(_PACKED, pickle.loads(packed), strict=False))

    def __copy__(self) -> Self:
        return replace(self)

    def _blocks(self) -> list[str | pd.DataFrame]:
        lines: list[str | pd.DataFrame] = []
        line = f"{self.method} fit, {'converged' if self.converged else 'NOT converged'}"
        if not np.isnan(self.loglik):
            error = (
                f"{self.loglik_se:.0e}" if 0 < self.loglik_se < 1e-3 else f"{self.loglik_se:.3f}"
            )
            line += f": log-likelihood {self.loglik:.3f} ± {error}"
            line += "" if np.isnan(self.aic) else f", AIC {self.aic:.1f}"
        lines.append(line)
        for estimator in dict.fromkeys(self.estimators.values()):
            names = [name for name, own in self.estimators.items() if own == estimator]
            lines.append(f"{', '.join(names[:5])}{', ...' * (len(names) > 5)} by {estimator}")
        if self.marginalized:
            lines.append(f"integrated out: {', '.join(self.marginalized)}")
        if round(self.discretisation_error, 3):
            lines.append(f"discretisation error {self.discretisation_error:.3f}")
        if self.converged and self.unidentified:
            names = list(self.unidentified[:8])
            lines.append(f"without effect at this boundary, so arbitrary: {', '.join(names)}")
        if not self.smooth:
            lines.append("the top is not smooth, so errors are from the fall further out")
        table, long = self._shown()
        if len(table):
            lines.append(_for_reading(table, "on_boundary"))
        if len(self.coefficients):
            when = ", and at the last time if they drift" * bool(self.coefficients["drifts"].any())
            heading = f"regression coefficients, given the estimates{when}"
            lines += [heading, _for_reading(self.coefficients, "drifts")]
        if long:
            lines.append(f"summary() also has {', '.join(long)}")
        return lines + [f"warning: {problem}" for problem in self.problems]

    def _shown(self) -> tuple[pd.DataFrame, list[str]]:
        """Return the `summary` with its factors restated, and the long deterministics left out."""
        summary, start, pieces, long = self.summary(), 0, [], []
        restated = {name: x for x in self._restated for name in x.variables}
        for name, value in self._estimates.items():
            rows = summary.iloc[start : (start := start + np.size(value))]
            if name in restated:
                pieces += [restated[name].table] * (name == restated[name].variables[0])
            elif start > len(self.cov) and len(rows) > _MOST_SHOWN:
                long.append(name)
            else:
                pieces.append(rows)
        return pd.concat(pieces) if pieces else summary[:0], long


def _for_reading(table: pd.DataFrame, flag: str) -> pd.DataFrame:
    """Round the estimates, and drop a column of flags if none is set."""
    digits = list(map(_with_enough_digits, table["estimate"], table["se"]))
    return table.assign(estimate=digits).drop(columns=[] if table[flag].any() else flag)


def _tested_design_effect(small: Fit, large: Fit) -> float:
    """Return the mean design effect of the parameters that only the larger fit has."""
    effects, df = large._design_effects, large.n_params - small.n_params
    has_errors = [bool(np.isfinite(np.diag(fit.cov)).any()) for fit in (small, large)]
    if all(has_errors) and (effects is None) != (small._design_effects is None):
        raise ValueError(
            "only one of the fits has sandwich errors: give both the same weights, cov and clusters"
        )
    if effects is None:
        return 1.0
    # The difference is noisy, as the fits are at two points, but the eigenvalues bound its truth.
    mean = (large._effective_params - small._effective_params) / df
    return float(np.clip(mean, max(effects[:df].mean(), 1e-12), effects[-df:].mean()))


def _with_enough_digits(estimate: float, se: float) -> str:
    """Show four digits, or as many more as resolve a tenth of the standard error."""
    ratio = abs(estimate) / se if se > 0 else 0.0
    return f"{estimate:.{int(np.ceil(np.log10(np.clip(ratio, 100, 1e13)))) + 2}g}"
