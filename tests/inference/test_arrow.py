"""The algebra of arrow matrices, against NumPy's on the same matrices."""

import numpy as np
import pytest

from pymc_is.inference import arrow
from pymc_is.inference.ascent import decompose, measure_information, position, whitening
from pymc_is.inference.optimum import maximise

UNITS, SHARED = 80, 3


def arrow_matrix(each):
    """Return a regression's information, in any order and on wild scales, and the units' places."""
    size, rng = SHARED + UNITS * each, np.random.default_rng(each)
    order = rng.permutation(size)
    own, design = order[SHARED:].reshape(UNITS, each), np.zeros((UNITS, 6, size))
    for rows, places in zip(design, own, strict=True):
        rows[:, np.r_[order[:SHARED], places]] = 1 + rng.normal(size=(6, SHARED + each))
    design = design.reshape(-1, size) * 10.0 ** rng.uniform(-2, 4, size)
    return design.T @ design, own


class Quadratic:
    def __init__(self, information, own):
        self.information, self.by_unit, self.calls = information, own, 0

    def __call__(self, x):
        self.calls += 1
        # Each row is summed alone, so that one unit's slope does not feel another's in rounding.
        slope = -(self.information * x).sum(axis=1)
        return 0.5 * x @ slope, slope


def on_unit_diagonal(matrix, like):
    return matrix / np.sqrt(np.outer(np.diag(like), np.diag(like)))


@pytest.mark.parametrize("each", [2, 3])
def test_blocks_are_found_and_their_directions_are_conjugate(each):
    matrix, own = arrow_matrix(each)
    assert set(map(frozenset, arrow.find_blocks(matrix))) == set(map(frozenset, own))
    transformed = np.arange(len(matrix)) % 2 == 0
    basis, identity = whitening(matrix, transformed), np.eye(len(matrix))
    whitened = basis.T @ (matrix + np.diag(0.1 * transformed)) @ basis
    np.testing.assert_allclose(whitened, identity, atol=1e-10)
    np.testing.assert_allclose(arrow.product(basis, matrix), basis @ matrix, atol=1e-6)

    # A saddle has as many rising directions as its eigenvalues say, also with one unit cut short.
    kept = np.delete(np.arange(len(matrix)), own[0, 0])
    saddle = (on_unit_diagonal(matrix, matrix) - 0.3 * identity)[np.ix_(kept, kept)]
    values, directions = decompose(saddle)
    assert 0 < (values < 0).sum() == (np.linalg.eigvalsh(saddle) < 0).sum()
    np.testing.assert_allclose(directions.T @ saddle @ directions, np.diag(values), atol=1e-9)


@pytest.mark.parametrize("is_guessed", [False, True])
def test_an_arrow_is_measured_in_few_evaluations(is_guessed):
    matrix, own = arrow_matrix(2)
    function, guess = Quadratic(matrix, own), matrix + np.diag(np.diag(matrix))
    at, transformed = position(function, np.zeros(len(matrix))), np.zeros(len(matrix), bool)
    found = measure_information(function, at, transformed, guess if is_guessed else None)
    assert function.calls < 20
    np.testing.assert_allclose(on_unit_diagonal(found - matrix, matrix), 0, atol=1e-9)


def test_a_ridge_through_every_unit_is_found():
    """An intercept beside a mean for each unit."""
    design = np.c_[np.ones(150), np.eye(150)]
    function = Quadratic(design.T @ design, np.arange(1, 151)[:, None])
    optimum = maximise(function, np.ones(151), np.zeros(151, bool))
    [ridge] = optimum.unidentified.T
    np.testing.assert_allclose(ridge[1:] / ridge[0], -1, rtol=1e-6)
    np.testing.assert_allclose(design @ optimum.cov @ design.T, np.eye(150), atol=1e-6)
