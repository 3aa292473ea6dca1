"""Sums and products of kernels in the NNGP's compiled loop, against dense algebra."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp import NeighborGraph
from pyrogp.distributions import NNGP
from pyrogp.distributions.nngp.conditionals import Conditionals
from pyrogp.kernels import RBF, Matern, Periodic
from pyrogp.ops.recipe import as_numbers
from tests import oracles

JITTER = 1e-3


def separable(p):
    return Matern(1.5, p[..., 0], p[..., 1], active_dims=[0, 1]) * Matern(0.5, p[..., 2], active_dims=2)


def seasonal(p):
    season = Periodic(p[..., 0], p[..., 1], p[..., 2], active_dims=2)
    return RBF(p[..., 3:5], ard=True, active_dims=[1, 0]) * season + Matern(2.5, p[..., 5], p[..., 0])


def product_of_sums(p):
    space = Matern(1.0, p[..., 0], active_dims=0) + Matern(0.3, p[..., 1], p[..., 2], active_dims=1)
    return space * (RBF(p[..., 3], p[..., 4]) + Matern(0.5, p[..., 5], active_dims=2))


def periodic(p):
    return Periodic(p[..., 0], p[..., 1:4], p[..., 4], ard=True)


@pytest.fixture(params=[separable, seasonal, product_of_sums, periodic])
def make_kernel(request):
    return request.param


@pytest.fixture
def graph():
    """Places and times both repeat, so that each factor meets a distance of zero, far from the origin."""
    x = torch.cartesian_prod(torch.arange(9), torch.arange(4))
    return NeighborGraph(1e6 + torch.column_stack([3 * torch.rand(9, 2)[x[:, 0]], 0.7 * x[:, 1]]), 6)


@pytest.fixture(autouse=True)
def no_slow_path(monkeypatch):
    monkeypatch.delattr(Conditionals, "_factor_in_chunks")


def dense_log_density(graph, kernel, y, noise_variance):
    """Each site's conditional from the dense matrix, which PyTorch differentiates."""
    matrix = kernel(graph.points)
    matrix = matrix + torch.diag(JITTER * matrix.diag() + noise_variance)
    total = 0.0
    for site in range(graph.num_sites):
        given = graph.edges[graph.edges[:, 1] == site, 0]
        weights = torch.linalg.solve(matrix[given][:, given], matrix[given, site])
        variance = matrix[site, site] - weights @ matrix[given, site]
        total = total + dist.Normal(weights @ y[given], variance.sqrt()).log_prob(y[site])
    return total


@pytest.mark.parametrize("noise_scale", [0.0, 0.3], ids=["latent", "marginal"])
def test_densities_and_gradients_match_dense_algebra(graph, make_kernel, noise_scale):
    parameters = (0.5 + torch.rand(2, 6)).requires_grad_()
    y = torch.randn(graph.num_sites, requires_grad=True)
    field = NNGP(graph, make_kernel(parameters), JITTER)
    actual = (field.marginal(noise_scale) if noise_scale else field).log_prob(y)
    expected = torch.stack([dense_log_density(graph, make_kernel(p), y, noise_scale**2) for p in parameters])
    torch.testing.assert_close(actual, expected, rtol=1e-9, atol=0)
    gradients = (torch.autograd.grad(value.sum(), (parameters, y)) for value in (actual, expected))
    torch.testing.assert_close(*gradients, rtol=1e-7, atol=1e-7)


def test_prediction_matches_dense_algebra(make_kernel):
    x = 3 * torch.rand(30, 3)
    kernel = make_kernel(0.5 + torch.rand(6))
    field = NNGP(NeighborGraph(x[:20]), kernel, JITTER)
    value = field.sample()
    joint = kernel(x) + JITTER * kernel(x).diag().diag()
    mean, covariance = oracles.condition(torch.zeros(30), joint, torch.arange(20), value)
    prediction = field.predict(value, x[20:])
    torch.testing.assert_close(prediction.mean, mean[20:])
    torch.testing.assert_close(oracles.covariance_of(prediction), covariance[20:, 20:])


def test_operators(graph):
    fused = seasonal(0.5 + torch.rand(1, 6))._fused(3)
    values = torch.stack([torch.randn(1, 36), torch.full((1, 36), 9.0)], -1).requires_grad_()
    kernel = (fused.axes.requires_grad_(), values, as_numbers(fused.form))
    tiles = graph.structure.blocks.tiles
    torch.library.opcheck(torch.ops.pyrogp.composite_factor, (*kernel, 0, 36, *tiles))
    torch.library.opcheck(torch.ops.pyrogp.composite_density, (*kernel, 0, True, *tiles))


@pytest.mark.filterwarnings("error", "ignore::pyrogp.ConvergenceWarning")
def test_nuts_traces_a_composite_kernel(graph):
    def model(y):
        parameters = pyro.sample("p", dist.LogNormal(torch.zeros(6), 0.3).to_event(1))
        pyro.sample("y", NNGP(graph, seasonal(parameters)).marginal(0.3), obs=y)

    fit = pyrogp.fit(model, torch.randn(36), num_chains=1, warmup_steps=10, num_samples=10, seed=0)
    assert len(fit.samples["p"][..., 0].unique()) > 1
