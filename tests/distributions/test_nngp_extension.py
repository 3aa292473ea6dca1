"""NNGP and low-rank fields at the inputs of a second run of a model, against dense algebra."""

import math

import pytest
import torch

from pyrogp import NeighborGraph
from pyrogp.distributions import NNGP, LowRankGP, SpatialBasis
from pyrogp.distributions.low_rank.basis import basis_state, restore_basis
from pyrogp.kernels import Matern, Nonstationary
from tests import oracles
from tests.distributions.test_contract import close


def log_length(x):
    return x[:, 0].sin() - 1


def deviation(x):
    return 1 + x[:, 1]


def trend(x):
    return 3 * x[:, 0]


def varying(x, jitter=0.0, num_neighbors=40):
    """An exact NNGP whose mean, range and scale all vary."""
    graph = NeighborGraph(x, num_neighbors)
    sites = graph.points
    return NNGP(graph, Nonstationary(Matern(1.5), log_length(sites), deviation(sites)), jitter, trend(sites))


def varying_covariance(x):
    metrics = (2 * log_length(x)).exp()[:, None, None] * torch.eye(2)
    return deviation(x)[:, None] * oracles.paciorek(x, metrics, 1.5) * deviation(x)


def has_moments(gaussian, mean, covariance):
    close(gaussian.mean, mean)
    close(gaussian.variance, covariance.diag())
    close(oracles.covariance_of(gaussian), covariance)


def dense_left_out(y, mean, covariance):
    result = torch.full_like(y, math.nan)
    seen = (~y.isnan()).nonzero()[:, 0]
    for row in seen:
        others = seen[seen != row]
        center, spread = oracles.condition(mean, covariance, others, y[others])
        result[row] = torch.distributions.Normal(center[row], spread[row, row].sqrt()).log_prob(y[row])
    return result


@pytest.mark.parametrize("shared", [0, 3])
def test_a_field_extends_jointly_and_repeats_its_own_sites(shared):
    x = torch.rand(12, 2)
    x_new = torch.cat([torch.rand(4, 2), x[5 : 5 + shared], torch.rand(2, 2)])
    field = varying(x)
    value = field.sample()
    both = torch.cat([x, x_new])
    mean, covariance = oracles.condition(trend(both), varying_covariance(both), torch.arange(12), value)
    has_moments(field.extend(value, varying(x_new)), mean[12:], covariance[12:, 12:])


def test_shared_sites_are_exact_despite_jitter():
    x = torch.rand(50, 2)
    kernel = Matern(1.5, 0.3)
    field = NNGP(NeighborGraph(x, 5), kernel, jitter=1e-2)
    value = field.sample()
    mixed = field.extend(value, NNGP(NeighborGraph(torch.cat([x[7:9], torch.rand(30, 2)])), kernel))
    assert torch.equal(mixed.sample()[:2], value[7:9])
    assert mixed.variance[:2].tolist() == [0, 0]
    assert (mixed.variance[2:] > 0).all()
    assert torch.equal(field.extend(value, NNGP(NeighborGraph(x.flip(0)), kernel)).sample(), value.flip(0))


def test_batches_extend_member_by_member():
    x = torch.rand(20, 2)
    graphs = NeighborGraph(x), NeighborGraph(torch.cat([x[:2], torch.rand(30, 2)]))
    lengths = torch.tensor([0.2, 0.5])
    field, onto = (NNGP(graph, Matern(1.5, lengths)).expand((3, 2)) for graph in graphs)
    value = field.sample()
    last, last_onto = (NNGP(graph, Matern(1.5, 0.5)) for graph in graphs)
    for together, alone in [
        (field.extend(value, onto), last.extend(value[2, 1], last_onto)),
        (
            field.marginal(0.1).extend(value, onto.marginal(0.1)),
            last.marginal(0.1).extend(value[2, 1], last_onto.marginal(0.1)),
        ),
    ]:
        assert together.sample((4,)).shape == (4, 3, 2, 32)
        close(together.mean[2, 1], alone.mean)
        close(together.variance[2, 1], alone.variance)
        noise = torch.randn(together.noise_shape)
        close(together.color(noise)[2, 1], alone.color(noise))


def test_a_marginal_extends_to_repeated_rows_with_their_own_offsets():
    x = torch.rand(9, 2)[[0, 1, 2, 1, 3, 4, 5, 0, 6, 7, 8]]
    x_new = torch.cat([torch.rand(4, 2), x[2:3]])[[0, 1, 0, 4, 2, 3, 1]]
    noise = 0.2 + torch.rand(11)
    offset = torch.randn(18)
    y = torch.randn(11)
    y[[1, 5]] = math.nan
    both = torch.cat([x, x_new])
    prior = varying_covariance(both) + torch.cat([noise**2, torch.zeros(7)]).diag()
    seen = (~y.isnan()).nonzero()[:, 0]
    mean, covariance = oracles.condition(trend(both) + offset, prior, seen, y[seen])
    marginal = varying(x).marginal(noise, offset=offset[:11])
    signal = marginal.extend(y, varying(x_new).marginal(9.0, offset=offset[11:]))
    has_moments(signal, mean[11:], covariance[11:, 11:])
    expected = dense_left_out(y, trend(x) + offset[:11], prior[:11, :11])
    torch.testing.assert_close(marginal.left_out(y), expected, equal_nan=True)


def test_an_approximate_marginal_extends_as_it_predicts():
    x, x_new = torch.rand(2, 200, 2)
    y = torch.randn(200)
    field = NNGP(NeighborGraph(x, 5), Matern(1.5, 0.3), loc=2.0)
    prediction = field.marginal(0.5).posterior(y).predict(x_new)
    rebuilt = NNGP(NeighborGraph(x_new), field.kernel, loc=2.0)
    for onto in (field.marginal(0.5, at=x_new), rebuilt.marginal(0.5)):
        signal = field.marginal(0.5).extend(y, onto)
        close(signal.mean, prediction.mean)
        close(signal.variance, prediction.variance)


def test_rows_are_left_out_under_tiny_noise_and_different_gaps():
    x = torch.rand(10, 2)
    y = torch.randn(2, 10)
    y[0, 3] = math.nan
    marginal = NNGP(NeighborGraph(x[:4]), Matern(0.5, 0.3), jitter=0.0).marginal(1e-9, at=x)
    covariance = oracles.matern(oracles.distances(x, x) / 0.3, 0.5)
    expected = torch.stack([dense_left_out(row, torch.zeros(10), covariance) for row in y])
    torch.testing.assert_close(marginal.left_out(y), expected, equal_nan=True)


def test_the_precision_diagonal_is_the_approximations():
    x = torch.rand(30, 2)
    field = varying(x, num_neighbors=3)
    covariance = oracles.vecchia_covariance(varying_covariance(x), field.graph.edges)
    close(field.precision_diagonal, covariance.inverse().diag())


def test_a_mismatched_target_is_refused():
    field = NNGP(NeighborGraph(torch.rand(5, 2)), Matern(1.5))
    with pytest.raises(ValueError, match="sphere=True"):
        field.extend(field.mean, NNGP(NeighborGraph(torch.rand(3, 2), sphere=True), Matern(1.5)))
    with pytest.raises(ValueError, match="base parameters"):
        field.extend(field.mean, NNGP(NeighborGraph(torch.rand(3, 2)), Matern(1.5, 2.0)))
    with pytest.raises(ValueError, match="3 columns"):
        LowRankGP(torch.rand(5, 3)).extend(torch.zeros(5), LowRankGP(torch.rand(4, 2)))


@pytest.mark.parametrize("rank", [3, 9])
def test_a_plain_matrix_extends_even_if_its_weights_are_not_determined(rank):
    matrix = torch.randn(11, rank)
    loc = torch.randn(11)
    field = LowRankGP(matrix[:6], 2.0, loc[:6])
    onto = LowRankGP(matrix[6:], 2.0, loc[6:])
    value = field.sample()
    prior = 4 * matrix @ matrix.T
    mean, covariance = oracles.condition(loc, prior, torch.arange(6), value)
    has_moments(field.extend(value, onto), mean[6:], covariance[6:, 6:])

    offset = torch.randn(11)
    y = torch.randn(6)
    y[0] = math.nan
    prior = prior + 0.09 * (torch.arange(11) < 6).diag().double()
    mean, covariance = oracles.condition(loc + offset, prior, torch.arange(1, 6), y[1:])
    marginal = field.marginal(0.3, offset=offset[:6])
    has_moments(marginal.extend(y, onto.marginal(1.0, offset=offset[6:])), mean[6:], covariance[6:, 6:])
    expected = dense_left_out(y, (loc + offset)[:6], prior[:6, :6])
    torch.testing.assert_close(marginal.left_out(y), expected, equal_nan=True)


def test_a_basis_extends_by_its_fitted_functions_even_if_it_is_rebuilt():
    x = torch.rand(40, 2)
    x_new = torch.cat([x[4:6], torch.rand(20, 2)])
    kernel = Matern(1.5, 0.5)
    basis = SpatialBasis(x, kernel, rank=6)
    weights = torch.randn(6)
    value = basis.matrix @ weights
    for there in (basis.at(x_new), basis.at(NeighborGraph(x_new)), SpatialBasis(x_new, kernel, rank=6)):
        extended = LowRankGP(basis).extend(value, LowRankGP(there))
        close(extended.sample(), basis(x_new) @ weights)
        assert torch.equal(extended.mean[:2], value[4:6])
    restored = restore_basis(NeighborGraph(x), kernel, **basis_state(basis))
    assert torch.equal(restored(x_new), basis(x_new))


def predictions_at(x_new, x, sphere):
    """Every way to a prediction at the rows ``x_new``, and the index of those rows in it."""
    kernel = Matern(2.5, 0.4)
    graph = NeighborGraph(x, 5, sphere=sphere)
    new_graph = NeighborGraph(x_new, sphere=sphere)
    y = (5 * x).sin().sum(1)
    field = NNGP(graph, kernel, jitter=1e-4)
    onto = NNGP(new_graph, kernel)
    basis = SpatialBasis(graph, kernel, rank=5)
    low_rank = LowRankGP(basis)
    low_rank_onto = LowRankGP(basis.at(new_graph))
    rows = slice(None)
    return [
        (field.predict(y, x_new), rows),
        (field.marginal(0.1).posterior(y).predict(x_new), rows),
        (field.marginal(0.1).extend(y, onto.marginal(0.1)), rows),
        (field.marginal(0.1).extend(y, field.marginal(0.1, at=x_new)), rows),
        (field.extend(y, onto), new_graph.index),
        (low_rank.predict(y, x_new), rows),
        (low_rank.marginal(0.1).posterior(y).predict(x_new), rows),
        (low_rank.marginal(0.1).extend(y, low_rank_onto.marginal(0.1)), new_graph.index),
        (low_rank.extend(y, low_rank_onto), new_graph.index),
    ]


@pytest.mark.parametrize("sphere", [False, True])
def test_moments_are_differentiable_in_the_new_inputs(sphere):
    x = torch.rand(40, 2) + torch.tensor([-0.5, 50.0])
    x_new = (torch.rand(3, 2) + torch.tensor([-0.5, 50.0]))[[0, 1, 0, 2]]

    def moments(points):
        found = predictions_at(points, x, sphere)
        return [value[index] for each, index in found for value in (each.mean, each.variance)]

    moving = x_new.clone().requires_grad_()
    results = moments(moving)
    for axis, step in enumerate(1e-5 * torch.eye(2)):
        for result, above, below in zip(results, moments(x_new + step), moments(x_new - step), strict=True):
            slope = torch.zeros_like(moving)
            if result.requires_grad:
                (slope,) = torch.autograd.grad(result.sum(), moving, retain_graph=True)
            torch.testing.assert_close(slope[:, axis], (above - below) / 2e-5, rtol=1e-4, atol=1e-5)


def test_a_shared_site_has_the_slope_of_the_prediction_and_no_second_gradient():
    x = torch.rand(20, 2)
    length = torch.tensor(0.4, requires_grad=True)
    value = torch.randn(20, requires_grad=True)
    x_new = torch.cat([x[:1], torch.rand(2, 2)]).requires_grad_()
    field = NNGP(NeighborGraph(x), Matern(2.5, length))
    extended = field.extend(value, NNGP(NeighborGraph(x_new), field.kernel))
    slope, on_value, on_length = torch.autograd.grad(
        extended.mean[0], (x_new, value, length), retain_graph=True
    )
    close(slope, torch.autograd.grad(field.predict(value, x_new).mean[0], x_new)[0])
    close(on_value, torch.eye(20)[0])
    close(on_length, torch.tensor(0.0))
    assert torch.autograd.grad(extended.stddev.sum(), x_new)[0].isfinite().all()
