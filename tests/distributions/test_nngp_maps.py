"""Predictions on fine maps: shared factorisations, Matheron's rule, and weights that are used again."""

import math
from unittest.mock import Mock

import pytest
import torch

from pyrogp import NeighborGraph
from pyrogp.distributions import NNGP, DenseGP, SpatialBasis
from pyrogp.distributions.nngp import errors, weights
from pyrogp.geometry import surroundings
from pyrogp.kernels import Matern, Nonstationary
from pyrogp.ops import vecchia
from tests import oracles
from tests.distributions.test_contract import close
from tests.distributions.test_nngp import kernel_of


def cells(side, low=0.0, high=1.0):
    return torch.cartesian_prod(*[torch.linspace(low, high, side)] * 2)


def parts_of(prediction):
    return prediction._weights.surroundings.parts


@pytest.mark.parametrize(
    ("kind", "nu"), [("ard", 0.5), ("ard", math.inf), ("round", 1.0), ("round", 1.5), ("elliptic", 2.5)]
)
def test_points_that_share_their_work_are_each_kriged_from_their_own_sites(kind, nu, monkeypatch):
    monkeypatch.setattr(surroundings, "_ROWS", 256)
    monkeypatch.setattr(surroundings, "_COARSE", 400)  # With sites in common everywhere, all would share.
    x = torch.rand(400, 2)
    x_new = torch.cat([cells(15, 0.4, 0.5), torch.rand(70, 2), cells(6, 1.2, 1.25)])[torch.randperm(331)]
    lengths = (0.2 + 0.1 * torch.rand(731, 2)).requires_grad_()
    scale = 1 + torch.rand(731)
    lengths.data[400] = lengths.data[0]  # The first of each sets the kernel's base parameters.
    scale[400] = scale[0]
    y = torch.randn(400)
    posterior = NNGP(NeighborGraph(x), kernel_of(kind, nu, lengths[:400], scale[:400]), 0.0).marginal(0.2)
    there = kernel_of(kind, nu, torch.cat([lengths[:1], lengths[401:]]), scale[400:])
    prediction = posterior.posterior(y).predict(x_new, kernel=there)
    assert {part.groups is None for part in parts_of(prediction)} == {True, False}

    same_first = torch.cat([lengths[:400], lengths[:1], lengths[401:]])
    covariance = kernel_of(kind, nu, same_first, scale)(torch.cat([x, x_new]))
    expected = torch.zeros(2, 331)
    for part in parts_of(prediction):
        for own, sites in zip(part.own.long(), part.neighbors.long(), strict=True):
            sites = sites[sites >= 0]
            among = covariance[sites[:, None], sites] + 0.04 * torch.eye(len(sites))
            gain = torch.linalg.solve(among, covariance[sites, own])
            expected[0, own - 400] = gain @ y[sites]
            expected[1, own - 400] = covariance[own, own] - gain @ covariance[sites, own]
    found = torch.stack([prediction.mean, prediction.variance])
    close(found, expected)
    close(*(torch.autograd.grad(moments.sum(), lengths)[0] for moments in (found, expected)))


def test_matherons_rule_is_exact_when_every_site_is_a_neighbour():
    x = torch.rand(12, 2)
    x_new = torch.rand(9, 2)
    noise = 0.1 + torch.rand(12)
    scale = 1 + torch.rand(21)
    kernel, there, both = (Nonstationary(Matern(1.5), -s, s) for s in (scale[:12], scale[12:], scale))
    marginal = NNGP(NeighborGraph(x, 20), kernel, jitter=0.0).marginal(noise)
    rule = errors.MatheronErrors(marginal.posterior(x[:, 0]).predict(x_new, kernel=there)._weights)
    root = rule.color(torch.eye(rule.noise_size))
    prior = both(torch.cat([x, x_new])) + torch.cat([noise**2, torch.zeros(9)]).diag()
    close(root.T @ root, oracles.condition(torch.zeros(21), prior, torch.arange(12), x[:, 0])[1][12:, 12:])


@pytest.mark.parametrize(
    ("kernel", "noise", "kind"),
    [
        (Matern(1.5, 0.3), 0.2, errors.MatheronErrors),
        (Matern(0.5, 0.3), 0.01, errors.MatheronErrors),
        (Matern(2.5, 0.3), 0.001, errors.ChainErrors),
    ],
)
def test_joint_draws_have_the_kriged_spread_and_that_of_the_exact_total(kernel, noise, kind):
    x = torch.rand(150, 2)
    ours, exact = (
        field.marginal(noise).posterior(x[:, 0]).predict(cells(20))
        for field in (NNGP(NeighborGraph(x), kernel), DenseGP(x, kernel))
    )
    assert isinstance(ours._errors, kind)
    covariance = oracles.covariance_of(ours)
    torch.testing.assert_close(covariance.diag().sqrt(), ours.stddev, rtol=0.08, atol=0)
    torch.testing.assert_close(
        covariance.sum().sqrt(), oracles.covariance_of(exact).sum().sqrt(), rtol=0.1, atol=0
    )


def test_weights_are_used_again_only_for_the_same_kernel_noise_and_points(monkeypatch):
    calls = []
    factor = vecchia.factor
    monkeypatch.setattr(vecchia, "factor", lambda *args: calls.append(1) or factor(*args))
    x = torch.rand(60, 2)
    x_new = cells(12)
    graph = NeighborGraph(x)
    length = torch.tensor(0.3)

    def predict(graph, y, noise):
        prediction = NNGP(graph, Matern(1.5, length)).marginal(noise).posterior(y).predict(x_new)
        return prediction.color(torch.ones(prediction.noise_shape))

    def is_recomputed(noise=0.2):
        y = torch.randn(60)
        expected = predict(NeighborGraph(x), y, noise)
        calls.clear()
        close(predict(graph, y, noise), expected)
        return bool(calls)

    assert is_recomputed()
    assert not is_recomputed()
    assert is_recomputed(noise=0.21)
    length += 0.1
    assert is_recomputed()
    x_new += 0.1
    assert is_recomputed()
    length.requires_grad_()
    assert is_recomputed()
    assert is_recomputed()


@pytest.mark.parametrize("num_fields", [1, 3])
def test_a_large_map_keeps_the_weights_that_come_again_and_no_others(monkeypatch, num_fields):
    monkeypatch.setattr(surroundings, "_KEPT_WEIGHTS", 10)
    factor = Mock(wraps=vecchia.factor)
    monkeypatch.setattr(vecchia, "factor", factor)
    graph = NeighborGraph(torch.rand(150, 2))

    def draw(lengths):
        for length in lengths:
            field = NNGP(graph, Matern(1.5, length))
            prediction = field.marginal(0.1).posterior(torch.zeros(150)).predict(cells(20))
            prediction.sample()
        return prediction._weights.surroundings.memo.capacity

    assert draw([0.5, 0.6, 0.7, 0.8]) == 1
    cycle = [0.2, 0.3, 0.4][:num_fields]
    assert draw(3 * cycle) == num_fields
    factor.reset_mock()
    draw(cycle)
    assert not factor.called


def test_a_large_batch_is_kriged_part_by_part(monkeypatch):
    x = torch.rand(60, 2)

    def results():
        field = NNGP(NeighborGraph(x), Matern(1.5, [0.2, 0.3]))
        prediction = field.marginal(0.2).posterior(x[:, 0]).predict(cells(12))
        return prediction.variance, prediction.color(torch.ones(prediction.noise_shape))

    expected = results()
    monkeypatch.setattr(weights, "_MOST_BATCHED_WEIGHTS", 10)
    torch.testing.assert_close(results(), expected)


def test_geometry_from_inference_mode_serves_a_later_gradient():
    x = torch.rand(40, 2)
    length = torch.tensor(0.3, requires_grad=True)

    def total(graph):
        marginal = NNGP(graph, Matern(1.5, length)).marginal(0.2)
        return marginal.log_prob(x[:, 0]) + marginal.posterior(x[:, 0]).predict(cells(9)).mean.sum()

    with torch.inference_mode():
        graph = NeighborGraph(x)
        total(graph)
    close(*(torch.autograd.grad(total(each), length)[0] for each in (graph, NeighborGraph(x))))


def test_the_units_of_an_axis_do_not_matter_once_axis_scale_follows_them():
    x, x_new = torch.rand(2, 300, 2)
    y = torch.randn(300)
    gappy = torch.where(x[:, 0] < 0.2, math.nan, y)

    def results(units):
        graph = NeighborGraph(x * units, 5, axis_scale=units)
        kernel = Matern(1.5, 0.3 * units, ard=True)
        field = NNGP(graph, kernel)
        marginal = field.marginal(0.2)
        prediction = marginal.posterior(gappy).predict(x_new * units)
        return (
            prediction.color(torch.ones(prediction.noise_shape)),
            field.extend(y, NNGP(NeighborGraph(x_new * units), kernel)).mean,
            marginal.left_out(y),
            marginal.conditional_log_prob(y, torch.arange(40)),
            field.marginal(0.2, at=x_new * units).log_prob(y),
            SpatialBasis(graph, kernel, 5, 20)(x_new * units),
            SpatialBasis(x * units, kernel, 5, 20).matrix,
        )

    torch.testing.assert_close(results(torch.tensor([1e4, 0.01])), results(torch.ones(2)))
