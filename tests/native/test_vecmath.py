import numba
import numpy as np
from scipy import stats

from pymc_is.native.kernels.normals import fill_normal
from pymc_is.native.kernels.vecmath import exp, log, log1p


@numba.njit(fastmath={"reassoc", "contract", "arcp", "nsz"}, error_model="numpy")
def all_three(x):
    out = np.empty((3, x.size))
    for j in range(x.size):
        out[0, j], out[1, j], out[2, j] = exp(x[j]), log(x[j]), log1p(x[j])
    return out


def test_match_numpy_to_rounding_over_the_whole_range():
    rng = np.random.default_rng(0)
    edges = [0.0, -0.0, 1, -1, np.inf, -np.inf, np.nan, 5e-324, 1.7e308, 709.7, 709.9, -706.9, -800]
    wide = np.exp(rng.uniform(-740, 709, 20_000)) * rng.choice([-1, 1], 20_000)
    x = np.concatenate([edges, wide, rng.uniform(-706, 709, 20_000), rng.normal(1, 0.5, 20_000)])
    with np.errstate(all="ignore"):
        expected = [np.exp(x), np.log(x), np.log1p(x)]
    np.testing.assert_allclose(all_three(x), expected, rtol=1e-15, atol=1e-307)


def normals(size, seed, stream):
    out = np.full(size, np.nan)
    fill_normal(out, seed, stream)
    return out


def test_normals_are_normal_and_independent():
    z = normals(400_001, 1, 0)
    assert stats.kstest(z, "norm").pvalue > 0.01
    assert abs(stats.kurtosis(z)) < 0.03
    others = [np.roll(z, 1), np.roll(z, 200_000), normals(z.size, 1, 1), normals(z.size, 2, 0)]
    for other in others:
        assert abs(np.corrcoef(z, other)[0, 1]) < 0.006
        assert abs(np.corrcoef(z**2, other**2)[0, 1]) < 0.006
    np.testing.assert_array_equal(z, normals(z.size, 1, 0))
