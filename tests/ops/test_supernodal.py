"""The sparse Cholesky factorisation against dense algebra."""

import pickle
from unittest.mock import Mock

import numpy as np
import pytest
import scipy.sparse
import scipy.spatial
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from pyrogp.ops import sparse_cholesky
from pyrogp.ops.supernodal import analyze


def path(size):
    return scipy.sparse.eye_array(size, k=1)


def lattice(side):
    return scipy.sparse.kronsum(path(side), path(side))


def with_dense_rows(links):
    return np.pad(links.toarray(), (2, 0), constant_values=1.0)


LINKS = {
    "one node": lambda: np.zeros((1, 1)),
    "diagonal": lambda: np.zeros((5, 5)),
    "series": lambda: with_dense_rows(path(200)),
    "lattice": lambda: with_dense_rows(lattice(18)),
    "site effects": lambda: scipy.sparse.bmat([[lattice(9), np.eye(81)], [np.eye(81), None]]).toarray(),
    "pieces": lambda: scipy.sparse.block_diag([lattice(12), np.ones((30, 30)), np.eye(3)]).toarray(),
    "wider than a panel": lambda: np.random.default_rng(0).random((300, 300)) < 0.1,
}


def matrix_on(links):
    """A positive definite matrix with these links, and a triangle's entries in no order."""
    rng = np.random.default_rng(1)
    upper = np.triu(links * rng.normal(size=links.shape), 1)
    matrix = upper + upper.T
    matrix += np.diag(np.abs(matrix).sum(0) + 0.1)
    return matrix, *rng.permutation(np.argwhere(np.triu(matrix))).T


@pytest.mark.parametrize("name", LINKS)
def test_against_dense_algebra(name):
    matrix, rows, columns = matrix_on(LINKS[name]())
    size = len(matrix)
    symbolic = pickle.loads(pickle.dumps(analyze(size, rows, columns)))
    factor = symbolic.factor(matrix[rows, columns])
    inverse = np.linalg.inv(matrix)
    assert factor.log_det == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-10)
    np.testing.assert_allclose(factor.selected_inverse(), inverse[rows, columns], rtol=0, atol=1e-12)
    root = factor.color(np.eye(size))
    np.testing.assert_allclose(root @ root.T, inverse, rtol=0, atol=1e-12)
    for count in (0, 1, 3):
        given = np.random.default_rng(2).normal(size=(size, count))
        np.testing.assert_allclose(factor.solve(given), inverse @ given, rtol=0, atol=1e-12)
        np.testing.assert_allclose(factor.color(given), root @ given, rtol=0, atol=1e-12)
    ordered = matrix[np.ix_(symbolic.order, symbolic.order)]
    dense = np.linalg.cholesky(ordered)
    assert factor.least_pivot_share == pytest.approx((dense.diagonal() ** 2 / ordered.diagonal()).min())
    assert symbolic.flops == (np.count_nonzero(dense, axis=0) ** 2).sum()


@pytest.mark.parametrize("name", ["diagonal", "series", "wider than a panel"])
@pytest.mark.parametrize("value", [-1.0, 0.0, np.nan, np.inf])
def test_a_matrix_that_is_not_positive_definite_raises(name, value):
    matrix, rows, columns = matrix_on(LINKS[name]())
    symbolic = analyze(len(matrix), rows, columns)
    last = symbolic.order[-1]
    matrix[last, last] = value
    with pytest.raises(torch.linalg.LinAlgError):
        symbolic.factor(matrix[rows, columns])


def test_a_pattern_is_declined_only_if_it_costs_too_much():
    matrix, rows, columns = matrix_on(LINKS["lattice"]())
    flops = analyze(len(matrix), rows, columns).flops
    assert analyze(len(matrix), rows, columns, flops).flops == flops
    assert analyze(len(matrix), rows, columns, flops - 1) is None


def test_a_large_pattern_is_declined_from_a_sample_of_it(monkeypatch):
    import pymetis

    sites = np.random.default_rng(0).random((12_000, 2))
    pairs = scipy.spatial.KDTree(sites).query_pairs(0.033, output_type="ndarray")
    rows, columns = np.concatenate([pairs.T, np.tile(np.arange(len(sites)), (2, 1))], 1)
    flops = analyze(len(sites), rows, columns).flops
    assert analyze(len(sites), rows, columns, 1.5 * flops).flops == flops

    dissect = Mock(wraps=pymetis.nested_dissection)
    monkeypatch.setattr(pymetis, "nested_dissection", dissect)
    assert analyze(len(sites), rows, columns, flops / 5) is None
    assert 0 < max(len(call.args[0].adj_starts) for call in dissect.call_args_list) < len(sites) / 5


def test_the_threads_of_blas_are_left_as_they_were():
    matrix, rows, columns = matrix_on(LINKS["lattice"]())
    symbolic = analyze(len(matrix), rows, columns)
    alone = symbolic.factor(matrix[rows, columns]).selected_inverse()
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        np.testing.assert_array_equal(symbolic.factor(matrix[rows, columns]).selected_inverse(), alone)
        assert threadpool_info() == before


def test_bad_entries_are_refused():
    with pytest.raises(ValueError, match="diagonal"):
        analyze(2, np.array([0, 0]), np.array([0, 1]))
    with pytest.raises(ValueError, match="between"):
        analyze(1, np.array([0, 0]), np.array([0, 1]))


@pytest.mark.parametrize("name", ["pieces", "wider than a panel"])
def test_the_differentiable_factor_is_that_of_the_minimum_degree_order(name):
    """Saved fits hold whitened noise, so the map from noise must not change."""
    import qdldl

    matrix, rows, columns = matrix_on(LINKS[name]())
    size = len(matrix)
    given = torch.tensor(matrix[rows, columns], requires_grad=True)
    noise = torch.randn(2, size, dtype=torch.float64)
    pattern, places = sparse_cholesky.analyze(size, rows, columns)
    factor = sparse_cholesky.SparseCholesky.of(pattern, given[np.argsort(places)])
    found = factor.color(noise) + factor.inverse_diagonal() + factor.log_det()

    order = qdldl.Solver(scipy.sparse.csc_matrix(matrix)).factors()[2]
    upper = given.new_zeros(size, size).index_put((torch.tensor(rows), torch.tensor(columns)), given)
    dense = torch.linalg.cholesky((upper + upper.triu(1).T)[order][:, order])
    colored = torch.linalg.solve_triangular(dense, noise[:, order], upper=False, left=False)
    by_step = colored + torch.cholesky_inverse(dense).diagonal() + dense.diagonal().log().sum()
    expected = by_step[:, np.argsort(order)]
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-10)
    gradients = [torch.autograd.grad((each * noise).sum(), given)[0] for each in (found, expected)]
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-10)
