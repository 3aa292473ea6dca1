"""The variance that an NNGP reports, and the warning about a graph that does not suit its kernel."""

import warnings

import pytest
import torch

from pyrogp import DataWarning, Grid, NeighborGraph
from pyrogp.distributions import NNGP
from pyrogp.kernels import Matern, Nonstationary
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore:The graph approximates")


def lattice(side):
    points = Grid((side, side), 1 / side).points[torch.randperm(side**2)]
    return NeighborGraph.from_edges(points, torch.nonzero(torch.cdist(points, points) < 1.5 / side))


@pytest.mark.parametrize(
    "make", [lambda: lattice(7), lambda: NeighborGraph(torch.rand(49, 2).repeat(2, 1), 2)]
)
def test_the_variance_is_that_of_the_draws(make):
    graph = make()
    field = NNGP(graph, Nonstationary(Matern(1.5), torch.rand(49) - 1, 1 + torch.rand(49)))
    for gaussian in (field, field.marginal(0.1 + torch.rand(len(graph.index)))):
        torch.testing.assert_close(gaussian.variance, oracles.covariance_of(gaussian).diag())


def test_the_variance_is_batched_and_differentiable():
    graph = lattice(4)
    lengths = torch.tensor([0.3, 0.6], requires_grad=True)
    torch.testing.assert_close(
        NNGP(graph, Matern(1.5, lengths)).variance[1], NNGP(graph, Matern(1.5, 0.6)).variance
    )
    assert torch.autograd.gradcheck(lambda each: NNGP(graph, Matern(1.5, each)).variance, lengths)


def test_a_large_network_has_the_variance_of_its_draws():
    field = NNGP(lattice(46), Matern(0.5, 0.3, 2.0))
    torch.testing.assert_close(field.variance, field.color(torch.eye(46**2)).square().sum(0))


def test_a_poor_network_is_warned_of_once_and_draws_no_random_numbers():
    graph = lattice(12)
    state = torch.get_rng_state()
    with pytest.warns(DataWarning, match="approximates this kernel badly") as caught:
        NNGP(graph, Matern(1.5, 0.3))
        NNGP(graph, Matern(1.5, 0.4))
    assert len(caught) == 1
    assert torch.equal(state, torch.get_rng_state())


def test_good_graphs_are_not_warned_of():
    x = torch.rand(200, 2)
    chain = NeighborGraph.from_edges(x[:, 0].sort().values, [[k, k + 1] for k in range(199)])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for graph in (chain, NeighborGraph(x)):
            torch.testing.assert_close(
                NNGP(graph, Matern(0.5, 0.3)).variance, torch.ones(200), rtol=0.02, atol=0
            )


def test_a_large_posterior_still_colors_one_value_a_site():
    graph = NeighborGraph(torch.rand(1500, 2))
    posterior = NNGP(graph, Matern(0.5, 0.2)).marginal(0.3).posterior(torch.randn(1500))
    assert posterior.noise_shape != posterior.event_shape
    scores = (posterior.color(torch.randn(20, 1500)) - posterior.mean) / posterior.stddev
    assert scores.std().item() == pytest.approx(1, abs=0.05)
