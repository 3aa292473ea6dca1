"""What the fields on graphs promise beyond the contract suite."""

import math

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import scipy.sparse
import scipy.stats
import torch

import pyrogp
from pyrogp import Adjacency
from pyrogp.distributions import BYM2, ICAR, SparseGMRF
from pyrogp.ops.sparse_cholesky import SparseCholesky, analyze
from tests.data import data_file
from tests.distributions.areal_cases import OnGraph, dense_laplacian, icar_covariance

SIZE = 9  # A cycle with a tail, a pair and two islands.
EDGES = np.array(OnGraph.EDGES)
ADJACENCY = Adjacency(EDGES, SIZE)
IDENTITY = scipy.sparse.eye_array(SIZE)
BUILDERS = {
    "ICAR": lambda adjacency: ICAR(adjacency, 1.3),
    "BYM2": lambda adjacency: BYM2(adjacency, 1.3, 0.7),
    "Leroux": lambda adjacency: SparseGMRF([(0.7, adjacency.laplacian), (0.3, IDENTITY)]),
}


def test_an_icars_density_is_normalised_on_its_support():
    field = ICAR(ADJACENCY, 1.3, loc=2.0)
    value = field.sample((3,))
    covariance = 1.3**2 * icar_covariance(EDGES, SIZE)
    exact = scipy.stats.multivariate_normal(np.full(SIZE, 2.0), covariance, allow_singular=True)
    np.testing.assert_allclose(field.log_prob(value), exact.logpdf(value), rtol=1e-9)
    with pytest.raises(ValueError, match="sum to zero on each connected piece"):
        field.log_prob(value + 0.1)


def test_each_piece_has_the_scale_and_an_island_is_alone():
    field = ICAR(ADJACENCY, 1.3)
    draws = field.sample((5,))
    for piece in range(ADJACENCY.num_pieces):
        nodes = ADJACENCY.pieces == piece
        assert field.stddev[nodes].log().mean().exp().item() == pytest.approx(1.3)
        assert (draws[:, nodes].sum(-1).abs() < 1e-12).all() == (nodes.sum() > 1)


@pytest.mark.parametrize("name", BUILDERS)
def test_nothing_depends_on_how_nodes_and_edges_are_listed(name):
    numbers = np.random.default_rng(0).permutation(SIZE)
    relisted = numbers[np.concatenate([EDGES[::-1, ::-1], EDGES[:3]])]
    field = BUILDERS[name](ADJACENCY)
    value = field.sample()
    renumbered = BUILDERS[name](Adjacency(relisted, SIZE))
    torch.testing.assert_close(renumbered.log_prob(value[numbers.argsort()]), field.log_prob(value))
    torch.testing.assert_close(renumbered.variance[numbers], field.variance)


def test_a_matrix_and_a_table_give_the_same_graph():
    one_way = scipy.sparse.coo_matrix((np.ones(len(EDGES)), tuple(EDGES.T)), (SIZE, SIZE))
    np.testing.assert_array_equal(Adjacency(one_way).edges, ADJACENCY.edges)
    np.testing.assert_array_equal(Adjacency(pd.DataFrame(EDGES), SIZE).edges, ADJACENCY.edges)
    np.testing.assert_array_equal(ADJACENCY.laplacian.toarray(), dense_laplacian(EDGES, SIZE))


def test_scotlands_scaling_constant():
    adjacency = Adjacency(pd.read_csv(data_file("scotland_lip_edges.csv")), 56)
    field = ICAR(adjacency)
    value = field.sample()
    squares = (value[adjacency.edges[:, 0].tolist()] - value[adjacency.edges[:, 1].tolist()]).square().sum()
    assert (2 * (field.log_prob(0 * value) - field.log_prob(value)) / squares) == pytest.approx(0.48532, 1e-4)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: Adjacency([(0, 1), (1, 3)], 3), "edges.* row 1"),
        (lambda: Adjacency([(0, 1), (-1, 2)], 3), "edges.* row 1"),
        (lambda: Adjacency([(0, 1.5)], 3), "edges"),
        (lambda: Adjacency([(0, math.nan)], 3), "edges"),
        (lambda: Adjacency([(0, 1), (2, 2)], 3), "to itself in row 1"),
        (lambda: Adjacency(np.zeros((2, 5)), 3), r"shape \(E, 2\)"),
        (lambda: Adjacency([(0, 1)]), "num_nodes"),
        (lambda: Adjacency(ADJACENCY.laplacian), "diagonal, negative or missing"),
        (lambda: ICAR(EDGES), "must be a pyrogp.Adjacency"),
        (lambda: BYM2(ADJACENCY, 1.0, 1.2), "mixing must be from 0 to 1"),
        (lambda: SparseGMRF(ADJACENCY.laplacian), "not positive definite"),
        (lambda: SparseGMRF(IDENTITY - ADJACENCY.matrix), "not positive definite"),
        (lambda: SparseGMRF(scipy.sparse.tril(IDENTITY + ADJACENCY.laplacian)), "not symmetric"),
    ],
)
def test_bad_input_is_named(act, message):
    with pytest.raises(ValueError, match=message):
        act()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
def test_a_precision_that_is_not_positive_definite_is_a_rejection():
    def model(y):
        alpha = pyro.sample("alpha", dist.Normal(0.0, 0.3))
        pyro.sample("y", SparseGMRF([(1.0, IDENTITY), (-alpha, ADJACENCY.matrix)]), obs=y)

    links = torch.tensor(ADJACENCY.matrix.toarray())
    y = torch.ones(SIZE)
    draws = pyrogp.fit(model, y, num_chains=1, num_samples=2000, seed=0).samples["alpha"]
    eigenvalues = torch.linalg.eigvalsh(links)
    grid = torch.linspace(1 / eigenvalues[0], 1 / eigenvalues[-1], 2001)[1:-1]
    log_det = (1 - grid[:, None] * eigenvalues).log().sum(-1)
    weights = (log_det / 2 + grid * (y @ links @ y) / 2 - grid**2 / (2 * 0.3**2)).softmax(0)
    assert grid[0] - 1e-3 < draws.min() and draws.max() < grid[-1] + 1e-3
    assert draws.mean().item() == pytest.approx((weights @ grid).item(), abs=0.02)


def test_opcheck():
    matrix = (ADJACENCY.laplacian + IDENTITY).tocoo()
    pattern, places = analyze(SIZE, matrix.row, matrix.col)
    values = torch.zeros(1, len(pattern.indices))
    values[0, places] = torch.tensor(matrix.data)
    factor = SparseCholesky.of(pattern, values).entries.requires_grad_()
    layout = (pattern.order, pattern.starts, pattern.rows)
    vectors = torch.randn(1, 2, SIZE, requires_grad=True)
    ops = torch.ops.pyrogp
    torch.library.opcheck(ops.sparse_cholesky, (values.requires_grad_(), *pattern))
    torch.library.opcheck(ops.inverse_diagonal, (factor, *layout))
    torch.library.opcheck(ops.factor_solve, (factor, vectors, *layout, True))
    torch.library.opcheck(ops.factor_whiten, (factor, vectors, *layout))
