"""Lanczos's method against a dense eigendecomposition."""

import pytest
import torch

from pyrogp.ops.krylov import lanczos, lanczos_apply


@pytest.mark.parametrize(("size", "rank", "steps"), [(8, 8, 20), (200, 3, 20), (200, 200, 40), (1, 1, 5)])
def test_a_function_of_a_matrix(size, rank, steps):
    loadings = torch.randn(size, rank, dtype=torch.float64) / size**0.5
    matrix = torch.eye(size) + loadings @ loadings.T
    vector = torch.randn(size, dtype=torch.float64)
    values, vectors = torch.linalg.eigh(matrix)
    expected = vectors @ (values.rsqrt() * (vectors.T @ vector))
    torch.testing.assert_close(lanczos_apply(matrix.mv, vector, torch.rsqrt, steps), expected)
    assert not lanczos_apply(matrix.mv, 0 * vector, torch.rsqrt, steps).any()


def test_the_extreme_eigenvalues_come_first():
    diagonal = torch.cat([torch.tensor([0.01, 50.0]), 1 + torch.rand(500)]).double()
    values, _ = lanczos(diagonal.mul, torch.ones_like(diagonal), 20)
    torch.testing.assert_close(values[[0, -1]], diagonal[:2])
