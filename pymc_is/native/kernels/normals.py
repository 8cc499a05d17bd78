"""Standard normal numbers as a pure function of a seed, made inside kernels.

A term's fixed random numbers are then one integer: they take no memory, cost nothing to pickle or
renew, and follow the data to any length. The bits are the SplitMix64 hash of a counter (Steele,
Lea and Flood 2014), and Box and Muller's transform makes two normals of each hash. NumPy's
generators are serial; this loop vectorises.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.kernels.jit import inline, kernel
from pymc_is.native.kernels.vecmath import log

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(7, -1, -1))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in range(7, -1, -1))


@inline
def _scramble(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inline
def _horner(x: float, c: tuple[float, ...]) -> float:
    head = ((c[0] * x + c[1]) * x + c[2]) * x + c[3]
    return (((head * x + c[4]) * x + c[5]) * x + c[6]) * x + c[7]


@inline
def sine_cosine(angle: float) -> tuple[float, float]:
    """Return the sine and cosine, in a way that lets a loop vectorise."""
    quarter = (angle - 2 * math.pi * np.floor(angle / (2 * math.pi) + 0.5)) / 4
    sine, cosine = quarter * _horner(quarter**2, _SINE), _horner(quarter**2, _COSINE)
    sine, cosine = 2.0 * sine * cosine, 1.0 - 2.0 * sine * sine
    return 2.0 * sine * cosine, 1.0 - 2.0 * sine * sine


@inline
def _pair(key: np.uint64, counter: int) -> tuple[float, float]:
    bits = _scramble(key + np.uint64(counter) * _GOLDEN)
    # 40 bits of radius reach 7.5 standard deviations; the other 24 give half the angle.
    radius = math.sqrt(-2.0 * log((np.int64(bits >> np.uint64(24)) + 0.5) * 2.0**-40))
    half = (np.int64(bits & np.uint64(0xFFFFFF)) + (0.5 - 2.0**23)) * (math.pi * 2.0**-24)
    sine, cosine = half * _horner(half * half, _SINE), _horner(half * half, _COSINE)
    return radius * (1.0 - 2.0 * sine * sine), 2.0 * radius * sine * cosine


@kernel
def fill_normal(out: NDArray[np.float64], seed: int, stream: int) -> None:
    """Fill a contiguous vector. The numbers depend on its length, the seed and the stream.

    A length that is a multiple of 64 is fastest.
    """
    key = _scramble(_scramble(np.uint64(seed)) + np.uint64(stream) * _GOLDEN)
    half = out.size // 2
    upper = out[half:]
    for j in range(half):
        out[j], upper[j] = _pair(key, j)
    if out.size % 2:
        out[-1] = _pair(key, half)[0]
