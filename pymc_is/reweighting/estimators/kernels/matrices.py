"""Linear algebra on one unit's small matrices, where a call to LAPACK costs more than the work."""

import numpy as np
from numpy.typing import NDArray

from pymc_is.native.kernels.jit import kernel


@kernel
def invert(matrix: NDArray) -> float:
    """Invert in place by sweeping. Return the log determinant, not finite unless definite."""
    d = matrix.shape[0]
    log_det = 0.0
    for k in range(d):
        pivot = matrix[k, k]
        log_det += np.log(pivot)
        matrix[k, k] = 1.0
        for j in range(d):
            matrix[k, j] /= pivot
        for i in range(d):
            factor = matrix[i, k]
            if i != k and factor != 0:
                matrix[i, k] = 0.0
                for j in range(d):
                    matrix[i, j] -= factor * matrix[k, j]
    return log_det


@kernel
def cross(a: NDArray, b: NDArray) -> NDArray:
    """Return a'b for square matrices, skipping the zeros of a."""
    d = a.shape[0]
    out = np.zeros((d, d))
    for k in range(d):
        for i in range(d):
            factor = a[k, i]
            if factor != 0:
                for j in range(d):
                    out[i, j] += factor * b[k, j]
    return out


@kernel
def times(matrix: NDArray, vector: NDArray) -> NDArray:
    """Return the product of a square matrix and a vector."""
    out = np.zeros(vector.size)
    for i in range(vector.size):
        for j in range(vector.size):
            out[i] += matrix[i, j] * vector[j]
    return out
