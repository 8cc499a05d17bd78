"""A bank as the kernels read it, in shared variables that follow the bank as it grows."""

from collections.abc import Iterator
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import pytensor
from numpy.typing import NDArray

from pymc_is.core.checks import check_size, memory_limit
from pymc_is.core.state import State
from pymc_is.reweighting.bank.bank import Bank, Subscriber
from pymc_is.reweighting.bank.scales import log_jacobian, to_normal
from pymc_is.reweighting.estimators.control_variates import (
    ControlVariates,
    bandwidth_share,
    fit_controls,
    is_trusted,
    likelihood_widths,
    overfit_share,
)
from pymc_is.reweighting.estimators.kernels.tabled import tabulate
from pymc_is.reweighting.estimators.leave_one_out import fair_log_proposal
from pymc_is.reweighting.estimators.quadratics import Quadratics
from pymc_is.reweighting.estimators.regression import FEWEST, posterior_moments

# Entries in the rows that are worked on together outside the kernels.
_BLOCK = 2**18
# A bank on disk gets no tables of f and q, together as large as itself, past this many bytes.
_LARGEST_TABLE = 2**27
_NO_TABLE = np.empty((0, 2, 0), np.float32)
_ANCHOR = ("anchor_means", "anchor_covs", "anchor_bounds")
_NARROWING = "floor_factor"
_LIVING: WeakValueDictionary[tuple, "Tables"] = WeakValueDictionary()


class Tables(Subscriber):
    """A bank's arrays on one scale.

    Parameters
    ----------
    bounds
        The lower and upper bounds (2, d) that set the normal scale, whose origin is then moved to
        the middle of the draws. None keeps u as it is.
    ratio
        Whether to fit control variates.
    fewest
        The effective draws that the regression for each of those has at least.

    Attributes
    ----------
    points, offset, log_f, heights, levels, controls, loo_draws, loo_shifts, bandwidth
        Shared variables, as `gaussian_loglik` takes them.
    ceiling
        A shared variable with the most that each unit's log-likelihood may be.
    widths
        Each coordinate's `likelihood_widths`, narrowed as the bandwidth is.
    overfit
        The `overfit_share` of the control variates.
    inflation
        The factor (1 or units, draws) by which leaving a draw out of the proposals raised its
        weight.
    """

    def __init__(
        self, bank: Bank, bounds: NDArray | None, ratio: bool, fewest: int = FEWEST
    ) -> None:
        self.bank, self.bounds, self.ratio, self.fewest = bank, bounds, ratio, fewest
        self.units, self.d = len(bank.values), bank.draws.shape[-1]
        sets = 1 if bank.shared else None
        self.origin, self.bandwidth = _table("origin", None), _table("bandwidth", None)
        self.points, self.offset = _table("points", sets, None, None), _table("offset", sets, None)
        self.origin.set_value(np.zeros(self.d))
        self.bandwidth.set_value(np.zeros(self.d))
        self.log_f, self.levels = _table("log_f", None, None), _table("levels", None)
        self.controls = _table("controls", None, None)
        self.loo_shifts = _table("loo_shifts", None, None)
        self.heights = pytensor.shared(_NO_TABLE, name="bank_heights")
        self.loo_draws = pytensor.shared(np.zeros((0, 0), np.int64), name="bank_loo_draws")
        self.ceiling = _table("ceiling", None)
        self.version, self.overfit, self.widths = -1, 0.0, np.zeros(self.d)
        self.bank_changed()
        bank._subscribe(self)

    @classmethod
    def of(cls, bank: Bank, bounds: NDArray | None, ratio: bool) -> "Tables":
        """Return the tables that another model has already, or else new ones."""
        key = (id(bank), None if bounds is None else bounds.tobytes(), ratio)
        tables = _LIVING.get(key) or _LIVING.setdefault(key, cls(bank, bounds, ratio))
        tables.bank_changed()
        return tables

    def bank_changed(self) -> None:
        """Take in the bank's present draws, unless they are in already."""
        if self.version != self.bank._version:
            try:
                self.load(self.bank)
            except KeyboardInterrupt:
                self.load(self.bank)
                raise

    def load(self, bank: Bank) -> None:
        """Fill every table from a bank."""
        # Until the last line the sizes disagree, and the kernels refuse to run.
        self.offset.set_value(np.empty((1, 0)))
        self.heights.set_value(_NO_TABLE)
        self.bank = bank
        self.log_f.set_value(bank.values, borrow=True)
        offset = self._place_points()
        if self.ratio:
            self._fit(offset)
            self.ceiling.set_value(bank.values.max(axis=1))
        self.offset.set_value(offset, borrow=True)
        self.version = self.bank._version

    @property
    def draws(self) -> int:
        return int(held(self.log_f).shape[1])

    @property
    def narrowing(self) -> float:
        """The bandwidth over its usual size, which `bandwidth_share` gives."""
        return float(self.bank._notes.get(_NARROWING, 1.0))

    @property
    def fastest_decay(self) -> float:
        """The most by which the log₂ of a sum's variance per draw falls as the draws double.

        For stratified points that is 1 / d if the integrand jumps, and 2 / d if it is smooth.
        """
        return 1.5 / self.d if self.bank._contents.design.sobol else 0.0

    def blocks(self) -> Iterator[slice]:
        """Cut the units into blocks whose rows are small enough to work on at once."""
        width = max(self.draws * (1 if self.bank.shared else self.d), 16 * self.d**3)
        step = max(_BLOCK // width, 1 + 7 * (width < _BLOCK))
        return (slice(first, first + step) for first in range(0, self.units, step))

    def own(self, array: NDArray, rows: slice) -> NDArray:
        """Return some units' part of an array whose first axis is 1 for shared draws."""
        return array if self.bank.shared else array[rows]

    def coordinates(self, rows: slice) -> NDArray:
        """Return some units' draws (1 or units, d, draws)."""
        return self.own(held(self.points), rows)[:, : self.d, : self.draws]

    def control_rows(self, rows: slice) -> NDArray:
        """Return some units' log q at the draws."""
        curves = Quadratics.of_coefficients(held(self.controls)[rows], self.d)
        log_q = curves.at(self.coordinates(rows))
        places = np.arange(len(log_q))[:, None], held(self.loo_draws)[rows]
        log_q[places] += held(self.loo_shifts)[rows]
        return log_q

    def regress(self, normals: tuple[NDArray, NDArray] | None, offset: NDArray) -> ControlVariates:
        """Fit control variates where the units lie under a population, or else the proposal."""
        parts = []
        for rows in self.blocks():
            points, log_w = self.coordinates(rows), self.own(offset, rows)
            log_f = held(self.log_f)[rows]
            if normals is None:
                log_w = np.where(log_w > -np.inf, 0.0, -np.inf)
                means, covs = (
                    np.repeat(x, len(log_f) // len(x), 0) for x in posterior_moments(points, log_w)
                )
                population = Quadratics.of_normals(means, covs)[0]
            else:
                population = Quadratics.of_normals(*(x[rows] for x in normals))[0]
                log_w = log_w + population.at(points)
            parts.append(fit_controls(points, log_f, log_w, population, self.fewest))
        return ControlVariates(*map(np.concatenate, zip(*parts, strict=True)))

    def keep_bandwidth(self, drawn_for: NDArray) -> None:
        """Go back to a narrowed bandwidth, which shrank again when its round was taken in.

        Weights much narrower than their draws would waste most of those.
        """
        if self.narrowing < 1:
            self.narrow(float(np.median(drawn_for / held(self.bandwidth))))

    def narrow(self, factor: float) -> None:
        """Multiply the bandwidth, now and after later rounds, but never past its usual size."""
        before = self.narrowing
        after = min(before * factor, 1.0)
        self.bandwidth.set_value(held(self.bandwidth) * after / before)
        self.widths = self.widths * after / before
        self.bank._annotate(**{_NARROWING: after})

    def wider(self, covs: NDArray) -> tuple[State, float]:
        """Return a state with a wider bandwidth, and the present bias over the change it makes.

        The bias is in proportion to what the bandwidth H adds to the population's ``covs`` Σ, which
        is H² / (Σ + H). A long step in H measures it with the least noise. But past its usual size
        H nears the likelihood's own width, where the bias levels off, so the step is short there.
        """
        bandwidth, step = held(self.bandwidth), np.clip(1 / self.narrowing, 1.25, 4)
        variances = np.diagonal(covs, axis1=2, axis2=3).mean(axis=(0, 1))
        now, then = (np.sum(k**2 * bandwidth / (variances + k * bandwidth)) for k in (1, step))
        return {self.bandwidth: step * bandwidth}, float(now / (then - now)) if now else 0.0

    def anchor(self, means: NDArray, covs: NDArray) -> None:
        """Note in the bank a population, on the normal scale, to fit later controls under."""
        self.bank._annotate(**dict(zip(_ANCHOR, (means, covs, self.bounds), strict=True)))

    def without(self, dropped: NDArray[np.bool_]) -> State:
        """Return the state in which some draws were never made."""
        rest = held(self.offset) - np.log1p(-dropped.mean())
        return {self.offset: np.where(dropped, -np.inf, rest)}

    def uncorrected(self) -> State:
        """Return the state in which no draw is left out of the fits that it is judged by."""
        return {
            self.offset: held(self.offset) - np.log(self.inflation),
            self.loo_shifts: np.zeros_like(held(self.loo_shifts)),
            self.heights: _NO_TABLE,
        }

    def controls_alone(self) -> State:
        """Return the state in which each likelihood is taken to be its control, up to a factor."""
        one = np.zeros((self.units, 1))
        state = {self.offset: one[: len(held(self.offset))], self.log_f: one}
        state[self.ceiling] = np.full(self.units, np.inf)
        state[self.heights] = np.ones((self.units, 2, 1), np.float32)
        return state | {self.levels: one[:, 0]}

    def _place_points(self) -> NDArray:
        """Write the points and their origin, and return the offsets."""
        bank, draws = self.bank, self.draws
        u = bank.draws.reshape(-1, draws, self.d)
        log_proposal = fair_log_proposal(bank) if self.ratio else bank.log_proposal
        self.inflation = np.exp(bank.log_proposal - log_proposal).reshape(-1, draws)
        offset = -np.log(draws) - log_proposal.reshape(-1, draws)
        width = -(-draws // 8) * 8
        size = len(u) * (self.d + 1) * width
        check_size(32 * size, "the table of draws", "use fewer draws, or shared ones")
        # Rows that start on a cache line load faster.
        buffer = np.zeros(size + 8)
        skip = -buffer.ctypes.data % 64 // 8
        points = buffer[skip : skip + size].reshape(len(u), self.d + 1, width)
        if self.bounds is not None:
            z = to_normal(u, *self.bounds)
            inside = np.isfinite(z).all(axis=-1)
            offset = np.where(inside, offset + log_jacobian(u, *self.bounds), -np.inf)
            origin = np.median(z[inside], axis=0) if inside.any() else np.zeros(self.d)
            u = np.where(inside[..., None], z - origin, 0.0)
            self.origin.set_value(origin)
        points[:, : self.d, :draws], points[:, self.d] = u.mT, 1.0
        self.points.set_value(points, borrow=True)
        return offset

    def _anchor(self) -> tuple[NDArray, NDArray] | None:
        """Return the population that the bank has noted, if it is on this scale."""
        means, covs, bounds = (self.bank._notes.get(key, np.empty(0)) for key in _ANCHOR)
        if self.bounds is None or not np.array_equal(bounds, self.bounds):
            return None
        return means - held(self.origin), covs

    def _fit(self, offset: NDArray) -> None:
        fitted = self.regress(self._anchor(), offset)
        trusted = is_trusted(fitted)
        self.overfit = trusted * overfit_share(fitted)
        widths = likelihood_widths(fitted, self.coordinates(slice(None)).var(axis=(0, 2)))
        self.widths = widths * self.narrowing
        self.bandwidth.set_value(self.widths * bandwidth_share(fitted))
        log_f = held(self.log_f)
        coefficients = Quadratics(fitted.slopes, fitted.curvatures).coefficients()
        self.controls.set_value(coefficients * trusted)
        self.loo_draws.set_value(fitted.loo_draws)
        self.loo_shifts.set_value(fitted.loo_shifts * trusted)
        largest = _LARGEST_TABLE if self.bank.path else np.inf
        if log_f.nbytes <= min(largest, memory_limit() / 4):
            table, levels = np.empty((self.units, 2, self.draws), np.float32), np.empty(self.units)
            for rows in self.blocks():
                table[rows], levels[rows] = tabulate(log_f[rows], self.control_rows(rows))
            self.heights.set_value(table, borrow=True)
            self.levels.set_value(levels)


def _table(name: str, *shape: int | None) -> Any:
    return pytensor.shared(np.zeros([n or 0 for n in shape]), name=f"bank_{name}", shape=shape)


def held(shared: Any) -> NDArray:
    """Return a shared variable's array without copying it."""
    return shared.get_value(borrow=True)
