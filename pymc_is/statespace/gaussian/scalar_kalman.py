"""The filter and smoother for one state, which stays in registers: many times the general speed."""

from pymc_is.native.kernels.linking import Matrix, part
from pymc_is.native.kernels.rows import empty_rows
from pymc_is.observations.sites import CENTRE, CURVATURE, SLOPE
from pymc_is.statespace.gaussian.arrays import SMALLEST_PIVOT, Layout, Moments, System
from pymc_is.statespace.gaussian.scalar_steps import (
    ADDED,
    CARRY,
    DRIFT,
    LOADING,
    site_steps,
    site_steps_pullback,
)

_VARIANCE, _MEAN, _INFORMATION, _CUMULANT = range(4)


@part
def smooth_scalar(
    system: System, layout: Layout, sites: Matrix, moments: Moments, record: Matrix
) -> bool:
    """Fill the moments. Return False if the sites make the model improper.

    The recursions are those of `kalman_variances` and `kalman_means`, with numbers for matrices.
    ``record`` (4, sites) gets the predicted variance P and mean a, and the smoother's N and r.
    """
    prior, shrink, rate, error, mean, variance, gains, _, _ = moments
    offset, gain, steps = system.offset, gains.ravel(), site_steps(system, layout)
    a = p = iota = 0.0
    for s in range(offset.size):
        z, phi, c = steps[LOADING, s], steps[CARRY, s], sites[CURVATURE, s]
        a, p = steps[DRIFT, s] + phi * a, steps[ADDED, s] + (phi * phi * p) * iota
        pivot = 1.0 + (c * z * z) * p
        if not pivot > SMALLEST_PIVOT:
            return False
        iota, e = 1.0 / pivot, (offset[s] + z * a) - sites[CENTRE, s]
        record[_VARIANCE, s], record[_MEAN, s], shrink[s], error[s] = p, a, iota, e
        a += (z * p * iota) * (sites[SLOPE, s] - c * e)
    r = information = 0.0
    for s in range(offset.size - 1, -1, -1):
        z, phi, c, iota = steps[LOADING, s], steps[CARRY, s], sites[CURVATURE, s], shrink[s]
        record[_INFORMATION, s], record[_CUMULANT, s], link = information, r, phi * iota
        r = link * r + link * z * (sites[SLOPE, s] - c * error[s])
        information = link * link * information + link * phi * c * z * z
    for s in range(offset.size):
        gain[s] = steps[LOADING, s] * record[_VARIANCE, s]
        prior[s], rate[s] = steps[LOADING, s] * gain[s], sites[CURVATURE, s] * shrink[s]
    for s in range(offset.size):
        variance[s] = prior[s] * shrink[s] - (shrink[s] * gain[s]) ** 2 * record[_INFORMATION, s]
    for s in range(offset.size):
        pull = prior[s] * (sites[SLOPE, s] - sites[CURVATURE, s] * error[s])
        mean[s] = sites[CENTRE, s] + (
            error[s] + shrink[s] * (pull + gain[s] * record[_CUMULANT, s])
        )
    return True


@part
def smooth_scalar_pullback(
    system: System,
    layout: Layout,
    sites: Matrix,
    moments: Moments,
    record: Matrix,
    bars: Moments,
    site_bars: Matrix,
    gradient: System,
) -> None:
    """Reverse the smoother and then the filter. The bars are used up."""
    prior, shrink, rate, error, _, _, gains, _, _ = moments
    count, steps = system.offset.size, site_steps(system, layout)
    gain, gain_bar = gains.ravel(), bars.gain.ravel()
    step_bars = empty_rows(4, count + 1)
    r_bar = n_bar = 0.0
    for s in range(count):
        z, phi, m, f = steps[LOADING, s], steps[CARRY, s], gain[s], prior[s]
        iota, g, n, r = shrink[s], rate[s], record[_INFORMATION, s], record[_CUMULANT, s]
        w = iota * (sites[SLOPE, s] - sites[CURVATURE, s] * error[s])
        step_bars[CARRY, s] = r_bar * (iota * r + z * w) + 2 * phi * n_bar * (
            iota * iota * n + g * z * z
        )
        r_bar, n_bar = phi * r_bar, phi * phi * n_bar
        mean_bar, v_bar = bars.mean[s], bars.variance[s]
        step_bars[LOADING, s] = r_bar * w + 2 * g * z * n_bar
        bars.rate[s] += z * z * n_bar
        bars.shrink[s] += (
            r * (r_bar + mean_bar * m) + 2 * iota * n * (n_bar - v_bar * m * m) + v_bar * f
        )
        bars.prior[s] += mean_bar * w + iota * v_bar
        gain_bar[s] += iota * (mean_bar * r - 2 * v_bar * iota * m * n)
        bars.error[s] += mean_bar
        bars.mean[s] = z * r_bar + f * mean_bar  # from here on, the derivative by w
        r_bar, n_bar = iota * (r_bar + m * mean_bar), iota * iota * (n_bar - m * m * v_bar)
    a_bar = p_bar = step_bars[CARRY, count] = 0.0
    for s in range(count - 1, -1, -1):
        z, phi, m, f = steps[LOADING, s], steps[CARRY, s + 1], gain[s], prior[s]
        iota, g, p, a = shrink[s], rate[s], record[_VARIANCE, s], record[_MEAN, s]
        pull = sites[SLOPE, s] - sites[CURVATURE, s] * error[s]
        step_bars[CARRY, s + 1] += a_bar * (a + m * iota * pull) + 2 * phi * p_bar * p * iota
        a_bar, p_bar = phi * a_bar, phi * phi * p_bar
        w_bar, g_bar = bars.mean[s] + a_bar * m, bars.rate[s]
        iota_bar = bars.shrink[s] + p_bar * p + w_bar * pull
        e_bar = bars.error[s] - g * w_bar
        f_bar = bars.prior[s] - g * (g * g_bar + iota * iota_bar)
        m_bar = gain_bar[s] + a_bar * iota * pull + z * f_bar
        site_bars[SLOPE, s] += iota * w_bar
        site_bars[CURVATURE, s] += iota * (iota * (g_bar - f * iota_bar) - error[s] * w_bar)
        step_bars[LOADING, s] += f_bar * m + m_bar * p + e_bar * a
        gradient.offset[s] += e_bar
        a_bar, p_bar = a_bar + z * e_bar, iota * p_bar + z * m_bar
        step_bars[DRIFT, s], step_bars[ADDED, s] = a_bar, p_bar
    site_steps_pullback(system, layout, step_bars, gradient)
