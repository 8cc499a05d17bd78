"""The inverse Cholesky factor of a small matrix."""

import math

from pymc_is.native.kernels.linking import Matrix, part
from pymc_is.native.kernels.rows import add, assign, clear, dot, zero_rows


@part
def whiten(matrix: Matrix, first: int, size: int, out: Matrix) -> bool:
    """Find the upper triangular W with W' S W = I, by Gram-Schmidt in the metric of S.

    S and W are the square blocks from ``first`` to ``size``. Return False unless S is positive.
    """
    clear(out)
    columns, image = zero_rows(size, out.shape[1]), zero_rows(size, out.shape[1])
    for k in range(first, size):
        columns[k, k] = 1.0
        assign(image, k, 1.0, matrix, k)
        for i in range(first, k):
            overlap = dot(columns, i, image, k)
            add(columns, k, -overlap, columns, i)
            add(image, k, -overlap, image, i)
        square = image[k, k]
        if not square > 1e-14 * abs(matrix[k, k]):
            return False
        assign(columns, k, 1.0 / math.sqrt(square), columns, k)
        assign(image, k, 1.0 / math.sqrt(square), image, k)
        for i in range(first, k + 1):
            out[i, k] = columns[k, i]
    return True
