"""Sparse matrices with a low-rank part, beside the dense ones that they stand for."""

import numpy as np
import pytest
from scipy import sparse

from streamsub.design.compact import Compact, row_products, submatrix
from streamsub.objective.linear_algebra import Cholesky, dependent_columns


def design(seed, levels=60, rows=900):
    """An intercept, a number, a wide factor, and a small one after it."""
    random = np.random.default_rng(seed)
    g, h = np.arange(rows) % levels, random.integers(0, 3, rows)
    return np.column_stack([np.ones(rows), random.normal(size=rows), np.eye(levels)[g, 1:], np.eye(3)[h, 1:]])


def test_arithmetic_is_that_of_the_dense_matrices():
    a, b = (x.T @ x for x in map(design, (0, 1)))
    inverse, gram, dense = Cholesky(Compact.of(a)).inverse, Compact.of(b), np.linalg.inv(a)
    vectors, chosen = np.random.default_rng(2).normal(size=(3, len(a))), np.array([0, 5, 62])
    pairs = [
        (inverse, dense),
        (inverse @ gram @ inverse, dense @ b @ dense),
        ((gram @ inverse).T - 2 * inverse / 3, dense @ b - 2 * dense / 3),
        (vectors @ (inverse @ gram), vectors @ dense @ b),
        ((inverse @ gram) @ vectors.T, dense @ b @ vectors.T),
        (a - gram, a - b),
        (row_products(inverse @ gram, inverse), np.diag(dense @ b @ dense)),
        ((inverse @ gram)[chosen], (dense @ b)[chosen]),
        (submatrix(inverse, chosen), dense[np.ix_(chosen, chosen)]),
        (Cholesky(Compact.of(a)).solve(vectors[0]), dense @ vectors[0]),
    ]
    for found, expected in pairs:
        np.testing.assert_allclose(np.asarray(found), expected, atol=1e-10)
    product = inverse @ gram @ inverse
    assert product.left.size + product.entries.size < len(a) ** 2 / 2


@pytest.mark.parametrize("seed", range(4))
def test_the_same_columns_are_found_dependent(seed):
    x, random = design(seed), np.random.default_rng(seed)
    x[:, 1] = x[:, 2 : 10 * seed + 9] @ random.normal(size=10 * seed + 7)  # constant within levels
    x[:, 55] = 0
    x[:, -1] = x[:, -2] if seed % 2 else x[:, -1]
    expected = dependent_columns(x.T @ x)
    assert expected.sum() == 2 + seed % 2
    np.testing.assert_array_equal(dependent_columns(Compact.of(sparse.csr_array(x.T @ x))), expected)


@pytest.mark.parametrize("form", [np.asarray, lambda gram: Compact.of(sparse.csr_array(gram))])
@pytest.mark.parametrize("seed", range(6))
def test_a_number_that_is_constant_within_hundreds_of_levels_is_found(seed, form):
    x, random = design(seed, 400, 4000), np.random.default_rng(seed)
    x[:, 1] = np.arange(4000) % 400 % 199 - 99.1
    weight = random.uniform(size=4000)
    assert np.flatnonzero(dependent_columns(form(x.T * weight @ x))).tolist() == [400]
    x[:, 1] += 1e-3 * random.normal(size=4000)
    assert not dependent_columns(form(x.T * weight @ x)).any()


def test_an_indefinite_matrix_is_damped_and_says_so():
    x = design(0)
    gram = x.T @ x
    gram[7, 7] *= -1
    assert Cholesky(Compact.of(gram)).indefinite
