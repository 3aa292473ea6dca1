import numpy as np
import pytest

from pyrogp.ops.probing import color_columns, read_sparse


@pytest.mark.parametrize(("row_length", "most_products"), [(1, 4), (4, 200)])
def test_a_sparse_matrix_is_read_from_few_products(row_length, most_products):
    rng = np.random.default_rng(0)
    matrix = np.zeros((300, 1000))
    for row in matrix:
        row[rng.choice(1000, row_length, replace=False)] = rng.standard_normal(row_length)
    products = []

    def multiply(vector):
        products.append(vector)
        return matrix @ vector

    found = read_sparse(multiply, 1000, 1e-10)
    np.testing.assert_allclose(found.toarray(), matrix, atol=1e-12)
    assert len(products) <= most_products
    modulus = color_columns(found)
    assert all(len(set(np.flatnonzero(row) % modulus)) == row_length for row in matrix)


def test_a_dense_matrix_is_given_up():
    assert read_sparse(lambda vector: vector - vector.mean(), 1000, 1e-10, row_length=5) is None
