"""The arrays that the kernels pass to each other.

The model is eq. 2 of Koopman, Lit and Nguyen (2012), with the shocks' variance in their loadings:

    signal[s] = offset[s] + design[s] state[t],         for each site s of time t
    state[t + 1] = intercept[t] + transition[t] state[t] + noise[t] η[t],    η[t] ~ N(0, I)
    state[0] = start + root ξ + spread δ,                                   ξ ~ N(0, I)

A site is one observation. A time may have any number of them, or none, but there is at least one.

Each δ is standard normal or flat. It is carried as a regressor beside the filter (de Jong's
augmentation), so a vague or diffuse start never puts a huge variance in the filter.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.kernels.jit import inline
from pymc_is.native.kernels.linking import Indices, Mask, Matrix, Vector, entry, part
from pymc_is.native.kernels.records import Address
from pymc_is.native.kernels.rows import clear, empty_rows, zero_rows
from pymc_is.observations.sites import Marginals

#: A site that divides the signal's precision by more than this has made the model improper.
SMALLEST_PIVOT = 1e-3


class System(NamedTuple):
    """What the likelihood is differentiated by. A first axis of length 1 holds for all."""

    offset: Vector  # (sites,)
    design: Matrix  # (sites, loaded states)
    transition: Matrix  # (time, entries)
    noise: Matrix  # (time, entries)
    intercept: Matrix  # (time, states)
    start: Vector  # (states,)
    root: Matrix  # (states, states)
    spread: Matrix  # (states, regressors)
    parameters: Matrix  # (the observation density's parameters, sites)


class Layout(NamedTuple):
    """Where the system's entries go, and how to evaluate the observation density."""

    # The addresses of the density's `DensityRows`.
    value_row: Address
    gradient_row: Address
    value_across: Address
    gradient_across: Address
    moving: int  # how many parameters, from the first, need derivatives
    observed: Mask  # (sites,) False where only the signal is wanted
    series: Indices  # (sites,)
    starts: Indices  # (time + 1,) time t has the sites from starts[t] to starts[t + 1]
    firsts: Indices  # (units + 1,) the same for the times of a panel's units. Kernels see one unit.
    loaded: Indices  # the states that the signal reads
    rows: Indices  # of each transition entry
    columns: Indices
    noise_rows: Indices  # of each noise entry
    noise_starts: Indices  # shock k has the entries from noise_starts[k] to noise_starts[k + 1]
    matrices_move: int  # 1 if the design, transition and intercept need derivatives, and else 0
    precision: Vector  # of each δ: 1, or 0 if it is flat


class Moments(NamedTuple):
    """The Gaussian model's filter and smoother at each site, or the derivatives by them."""

    prior: Vector  # f, the signal's predicted variance given δ
    shrink: Vector  # ι = 1 / (1 + c f)
    rate: Vector  # g = c / (1 + c f), the precision of the innovation
    error: Vector  # e, the predicted signal less the site's centre
    mean: Vector  # smoothed
    variance: Vector  # smoothed
    gain: Matrix  # (sites, states) k, the predicted covariance of signal and state
    pull: Matrix  # (sites, states) N k, with the smoother's information N from the later sites
    paths: Matrix  # (sites, 1 + regressors) the smoothed mean, then the effect of each whitened δ


class KalmanRecord(NamedTuple):
    """What else the smoother leaves for its pullback and for the states."""

    origin: Vector  # (regressors,) the δ about which the filter runs
    score: Vector  # (regressors,) the whitened distance from there to the smoothed δ
    whitener: Matrix  # (1 + regressors, 1 + regressors) maps raw paths to `Moments.paths`
    first: Matrix  # (states, 1 + regressors) the smoothing cumulant r before the first site
    matrices: Matrix  # the record of P and N; for a scalar state, rows of P, a, N and r
    vectors: Matrix  # the record of the paths' a and r


class RecordPlaces(NamedTuple):
    """The rows at which a record's parts begin.

    The first has the smoother's N or r at each site, in a block with a row for each state. The last
    three have such a block before each site or transition, and are kept only if the matrices move.
    """

    prediction: int  # a row for each site
    filter_at_site: int  # P or a
    filter_at_step: int
    smoother_at_step: int
    size: int


class GaussianModel(NamedTuple):
    """The approximating model, in which each observation's density is replaced by a site."""

    sites: Matrix  # (3, sites) rows SLOPE, CURVATURE and CENTRE
    # (3, sites) the method's fit to each log density, under the present moments. Its rows are the
    # slope at the smoothed mean, the curvature, and a level.
    fitted: Matrix
    moments: Moments
    record: KalmanRecord


class Adjoints(NamedTuple):
    """The derivatives of the log-likelihood that the pullbacks add up."""

    moments: Moments
    sites: Matrix  # (2, sites) by the slopes and the curvatures
    system: System


@inline
def at(k: int, values: Matrix) -> int:
    """Return the row of time or site k in an array that may have one for all."""
    return min(k, values.shape[0] - 1)


@inline
def length_of(layout: Layout) -> int:
    """Return the number of times."""
    return layout.starts.size - 1


@inline
def time_of(layout: Layout, site: int) -> int:
    """Return a site's time, by bisection."""
    low, high = 0, layout.starts.size - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if layout.starts[middle] <= site else (low, middle)
    return low


def times_of(layout: Layout) -> NDArray[np.intp]:
    """Return each site's time."""
    return np.repeat(np.arange(layout.starts.size - 1), np.diff(layout.starts))


def by_time(layout: Layout, values: NDArray) -> NDArray:
    """Add up a value for each site within each time."""
    return np.bincount(times_of(layout), values, layout.starts.size - 1)


def designs_of(system: System) -> NDArray:
    """Return the design with a row for each site."""
    return np.broadcast_to(system.design, (system.offset.size, system.design.shape[1]))


@inline
def smoothed(moments: Moments) -> Marginals:
    """Return the signals' smoothed marginals."""
    return Marginals(moments.mean, moments.variance)


@inline
def is_scalar(system: System) -> bool:
    """Tell whether the scalar recursions apply."""
    return system.start.size == 1 and system.spread.shape[1] == 0


@inline
def record_places(system: System, layout: Layout) -> RecordPlaces:
    """Return the layout of a record of variances or of paths."""
    sites, states = system.offset.size, system.start.size
    always, moving = sites * (states + 1), layout.matrices_move * states
    steps, each = always + sites * moving, length_of(layout) * moving
    return RecordPlaces(sites * states, always, steps, steps + each, steps + 2 * each)


@entry
def new_moments(system: System) -> Moments:
    """Return zeros."""
    sites, (states, regressors) = system.offset.size, system.spread.shape
    rows = zero_rows(6, sites)
    gain = np.zeros((sites, 1)) if is_scalar(system) else zero_rows(sites, states)
    kept = 0 if is_scalar(system) else sites
    pull, paths = zero_rows(kept, states), zero_rows(kept, 1 + regressors)
    return Moments(rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], gain, pull, paths)


@entry
def new_gaussian_model(system: System, layout: Layout, recorded: bool) -> GaussianModel:
    """Return a model whose sites are all flat. Unless ``recorded``, it can have no pullback."""
    states, regressors = system.spread.shape
    rows = record_places(system, layout).size if recorded and not is_scalar(system) else 0
    record = KalmanRecord(
        np.zeros(regressors),
        np.zeros(regressors),
        zero_rows(1 + regressors, 1 + regressors),
        zero_rows(states, 1 + regressors),
        empty_rows(4, system.offset.size) if is_scalar(system) else empty_rows(rows, states),
        empty_rows(rows, 1 + regressors),
    )
    count = system.offset.size
    return GaussianModel(zero_rows(3, count), zero_rows(3, count), new_moments(system), record)


@part
def new_gradient(system: System) -> System:
    """Return zeros shaped like the system."""
    return System(
        np.zeros(system.offset.size),
        np.zeros(system.design.shape),
        np.zeros(system.transition.shape),
        np.zeros(system.noise.shape),
        np.zeros(system.intercept.shape),
        np.zeros(system.start.size),
        np.zeros(system.root.shape),
        np.zeros(system.spread.shape),
        np.zeros(system.parameters.shape),
    )


@entry
def new_adjoints(system: System) -> Adjoints:
    """Return zeros."""
    return Adjoints(new_moments(system), zero_rows(2, system.offset.size), new_gradient(system))


@inline
def clear_moments(bars: Moments) -> None:
    """Set every field to zero."""
    clear(bars.prior)
    clear(bars.shrink)
    clear(bars.rate)
    clear(bars.error)
    clear(bars.mean)
    clear(bars.variance)
    clear(bars.gain)
    clear(bars.pull)
    clear(bars.paths)
