"""The sparse factor, with its dense block and its wide rows, against dense algebra."""

import numpy as np
import pytest

from pymc_is.core import checks
from pymc_is.effects.sparse import pattern
from pymc_is.effects.sparse.design import Design
from pymc_is.effects.sparse.gaussian import Gaussian, Improper


def design_of(matrix):
    rows, effects = np.nonzero(matrix)
    every = np.ones(len(matrix), bool)
    design = Design(rows, effects, matrix.shape[1], every, ~every)
    return design, np.bincount(design.slots, matrix[rows, effects], design.rows.size)


def lattice(side):
    steps = np.diff(np.eye(side), axis=0)
    return np.vstack([np.kron(steps, np.eye(side)), np.kron(np.eye(side), steps)])


def crossed(rng, rows, *levels):
    return np.hstack([np.eye(count)[rng.integers(count, size=rows)] for count in levels])


def proper(matrix):
    return np.vstack([matrix, np.eye(matrix.shape[1])])


MATRICES = {
    "one effect": lambda rng: np.ones((3, 1)),
    "separate effects": lambda rng: np.eye(5),
    "crossed": lambda rng: proper(crossed(rng, 500, 150, 40, 5)),
    "a field that only its sum fixes": lambda rng: np.vstack([lattice(14), np.ones(196)]),
    "dense": lambda rng: proper(rng.normal(size=(60, 40))),
    "triangular and crossed": lambda rng: proper(
        np.hstack([np.tril(rng.normal(size=(90, 90))), crossed(rng, 90, 30, 7)])
    ),
}


@pytest.mark.parametrize("name", MATRICES)
def test_the_gaussian_matches_dense_algebra(name):
    matrix = MATRICES[name](rng := np.random.default_rng(0))
    (design, entries), curvatures = design_of(matrix), rng.uniform(0.5, 2, len(matrix))
    gaussian, matrix = Gaussian(design, entries, curvatures), matrix[:, design.order]
    covariance = np.linalg.inv(matrix.T * curvatures @ matrix)
    assert gaussian.log_determinants.sum() == pytest.approx(-np.linalg.slogdet(covariance)[1])
    exact = (matrix @ covariance)[design.rows, design.columns]
    np.testing.assert_allclose(gaussian.covariances(), exact, atol=1e-9)
    root = gaussian.colour(np.eye(design.size))
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-9)
    slopes, count = rng.normal(size=len(matrix)), len(matrix) // 3
    np.testing.assert_allclose(
        design.apply(entries, root, count), root @ matrix[:count].T, atol=1e-9
    )
    (forces,) = design.apply_transposed(entries, slopes[None, :count])
    np.testing.assert_allclose(forces, slopes[:count] @ matrix[:count], atol=1e-9)
    np.testing.assert_allclose(design.row_dots(entries, entries), np.sum(matrix**2, axis=1))
    exact = matrix @ covariance @ matrix.T @ slopes
    np.testing.assert_allclose(gaussian.respond(slopes)[1], exact, atol=1e-9)


def test_a_sum_fills_nothing_and_the_order_keeps_the_factor_small():
    design, _ = design_of(np.vstack([lattice(40), np.ones(1_600)]))
    assert design.wide.size == 1
    # In the lattice's own order, the factor would have 40 entries in each column.
    assert design.pattern.columns[-1] < 30 * design.size


def test_a_singular_precision_is_improper():
    design, entries = design_of(lattice(6))
    with pytest.raises(Improper):
        Gaussian(design, entries, np.ones(design.count))


def test_a_factor_too_large_for_memory_is_refused(monkeypatch):
    for module in (checks, pattern):
        monkeypatch.setattr(module, "memory_limit", lambda: 2e6)
    with pytest.raises(ValueError, match=r"Cholesky factor of 1,200 effects needs.*fewer effects"):
        design_of(crossed(np.random.default_rng(0), 5_000, 600, 600))
