"""The filter and smoother for one state, which stays in registers: many times the general speed."""

from pymc_is.statespace.kernels.arrays import (
    CENTRE,
    CURVATURE,
    SLOPE,
    SMALLEST_PIVOT,
    Moments,
    System,
    at,
)
from pymc_is.statespace.kernels.linking import Matrix, part

_VARIANCE, _MEAN, _INFORMATION, _CUMULANT = range(4)


@part
def smooth_scalar(system: System, sites: Matrix, moments: Moments, tape: Matrix) -> bool:
    """Fill the moments. Return False if the sites make the model improper."""
    offset, design, transition, noise, intercept = system[:5]
    prior, shrink, rate, error, mean, variance, gain, _ = moments
    series = design.shape[1]
    length = offset.size // series
    a, p = system.start[0], system.root[0, 0] ** 2
    t = j = 0
    for s in range(offset.size):
        z, c = design[at(t, design), j, 0], sites[CURVATURE, s]
        pivot = 1.0 + (c * z * z) * p
        if not pivot > SMALLEST_PIVOT:
            return False
        iota, e = 1.0 / pivot, (offset[s] + z * a) - sites[CENTRE, s]
        tape[_VARIANCE, s], tape[_MEAN, s] = p, a
        gain[s, 0], prior[s], shrink[s], rate[s], error[s] = z * p, z * z * p, iota, c * iota, e
        p *= iota
        a += z * p * (sites[SLOPE, s] - c * e)
        j += 1
        if j == series:
            phi, added = transition[at(t, transition), 0], 0.0
            for k in range(noise.shape[1]):
                added += noise[at(t, noise), k] ** 2
            a, p = intercept[at(t, intercept), 0] + phi * a, phi * phi * p + added
            t, j = t + 1, 0
    r = information = 0.0
    t, j = length - 1, series - 1
    for s in range(offset.size - 1, -1, -1):
        z, iota, e = design[at(t, design), j, 0], shrink[s], error[s]
        w, reach = iota * (sites[SLOPE, s] - sites[CURVATURE, s] * e), iota * gain[s, 0]
        tape[_INFORMATION, s], tape[_CUMULANT, s] = information, r
        mean[s] = sites[CENTRE, s] + (e + prior[s] * w + reach * r)
        variance[s] = prior[s] * iota - reach * reach * information
        r, information = iota * r + z * w, iota * iota * information + rate[s] * z * z
        j -= 1
        if j < 0 and t > 0:
            t, j = t - 1, series - 1
            phi = transition[at(t, transition), 0]
            r, information = phi * r, phi * phi * information
    return True


@part
def smooth_scalar_pullback(
    system: System,
    sites: Matrix,
    moments: Moments,
    tape: Matrix,
    bars: Moments,
    site_bars: Matrix,
    gradient: System,
) -> None:
    """Reverse the smoother and then the filter. The bars are used up."""
    offset, design, transition, noise, intercept = system[:5]
    prior, shrink, rate, error, _, _, gain, _ = moments
    series = design.shape[1]
    length = offset.size // series
    r_bar = n_bar = 0.0
    t = j = 0
    for s in range(offset.size):
        z, m, f = design[at(t, design), j, 0], gain[s, 0], prior[s]
        iota, g, n, r = shrink[s], rate[s], tape[_INFORMATION, s], tape[_CUMULANT, s]
        w = iota * (sites[SLOPE, s] - sites[CURVATURE, s] * error[s])
        if j == 0 and t > 0:
            k = at(t - 1, transition)
            phi = transition[k, 0]
            earlier = r_bar * (iota * r + z * w) + 2 * phi * n_bar * (iota * iota * n + g * z * z)
            gradient.transition[k, 0] += earlier
            r_bar, n_bar = phi * r_bar, phi * phi * n_bar
        mean_bar, v_bar = bars.mean[s], bars.variance[s]
        gradient.design[at(t, design), j, 0] += r_bar * w + 2 * g * z * n_bar
        bars.rate[s] += z * z * n_bar
        bars.shrink[s] += (
            r * (r_bar + mean_bar * m) + 2 * iota * n * (n_bar - v_bar * m * m) + v_bar * f
        )
        bars.prior[s] += mean_bar * w + iota * v_bar
        bars.gain[s, 0] += iota * (mean_bar * r - 2 * v_bar * iota * m * n)
        bars.error[s] += mean_bar
        bars.mean[s] = z * r_bar + f * mean_bar  # from here on, the derivative by w
        r_bar, n_bar = iota * (r_bar + m * mean_bar), iota * iota * (n_bar - m * m * v_bar)
        j += 1
        if j == series:
            t, j = t + 1, 0
    a_bar = p_bar = 0.0
    t, j = length - 1, series - 1
    for s in range(offset.size - 1, -1, -1):
        z, m, f = design[at(t, design), j, 0], gain[s, 0], prior[s]
        iota, g, p, a = shrink[s], rate[s], tape[_VARIANCE, s], tape[_MEAN, s]
        pull = sites[SLOPE, s] - sites[CURVATURE, s] * error[s]
        if j == series - 1:
            k = at(t, transition)
            phi = transition[k, 0]
            gradient.transition[k, 0] += a_bar * (a + m * iota * pull) + 2 * phi * p_bar * p * iota
            gradient.intercept[at(t, intercept), 0] += a_bar
            for k in range(noise.shape[1]):
                gradient.noise[at(t, noise), k] += 2 * noise[at(t, noise), k] * p_bar
            a_bar, p_bar = phi * a_bar, phi * phi * p_bar
        w_bar, g_bar = bars.mean[s] + a_bar * m, bars.rate[s]
        iota_bar = bars.shrink[s] + p_bar * p + w_bar * pull
        e_bar = bars.error[s] - g * w_bar
        f_bar = bars.prior[s] - g * (g * g_bar + iota * iota_bar)
        m_bar = bars.gain[s, 0] + a_bar * iota * pull + z * f_bar
        site_bars[SLOPE, s] += iota * w_bar
        site_bars[CURVATURE, s] += iota * (iota * (g_bar - f * iota_bar) - error[s] * w_bar)
        gradient.design[at(t, design), j, 0] += f_bar * m + m_bar * p + e_bar * a
        gradient.offset[s] += e_bar
        a_bar, p_bar = a_bar + z * e_bar, iota * p_bar + z * m_bar
        j -= 1
        if j < 0:
            t, j = t - 1, series - 1
    gradient.start[0] += a_bar
    gradient.root[0, 0] += 2 * system.root[0, 0] * p_bar
