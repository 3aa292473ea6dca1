"""Fields over places and uneven years, against their separable covariances."""

import pytest
import torch
from torch.distributions import MultivariateNormal, kl_divergence

from pyrogp import DataWarning, NeighborGraph, SpaceTimeGraph
from pyrogp.distributions import SpaceTimeGP
from pyrogp.kernels import Matern
from tests import oracles

YEARS = torch.tensor([2003.0, 2004.0, 2005.0, 2007.0, 2011.0])
#: The dynamics, its correlation, and the covariance between two years.
DYNAMICS = [
    ("independent", None, lambda s, t: (s == t).double()),
    ("ar1", 0.8, lambda s, t: 0.8 ** (s - t).abs()),
    ("ar1", -0.6, lambda s, t: (-0.6) ** (s - t).abs()),
    ("random_walk", None, lambda s, t: 1 + torch.minimum(s, t) - 2003),
]
each_dynamics = pytest.mark.parametrize(("dynamics", "correlation", "in_time"), DYNAMICS)


def separable(points, in_time):
    places, years = points[:, :2], points[:, 2]
    in_space = 1.3**2 * oracles.matern(oracles.distances(places, places) / 0.3, 1.5)
    return in_space * in_time(years[:, None], years)


@each_dynamics
def test_with_every_neighbour_it_is_exact(dynamics, correlation, in_time):
    x = torch.rand(20, 2)
    x[10:15] = x[:5]
    graph = SpaceTimeGraph(x, YEARS.repeat_interleave(4), num_neighbors=60)
    field = SpaceTimeGP(graph, Matern(1.5, 0.3, 1.3), dynamics, correlation, jitter=0.0)
    new = torch.tensor([[0.5, 0.5, 2006.0], [0.4, 0.5, 2013.0], [0.1, 0.9, 2004.0]])
    joint = separable(torch.cat([graph.points, new]), in_time)
    value = field.sample()
    torch.testing.assert_close(
        field.log_prob(value), MultivariateNormal(0 * value, joint[:20, :20]).log_prob(value)
    )
    mean, covariance = oracles.condition(torch.zeros(23), joint, torch.arange(20), value)
    forecast = field.predict(value, new)
    torch.testing.assert_close(forecast.mean, mean[20:])
    torch.testing.assert_close(forecast.variance, covariance.diag()[20:])


@each_dynamics
@pytest.mark.parametrize("places", ["repeated", "fresh"])
def test_the_default_neighbours_lose_little(dynamics, correlation, in_time, places):
    x = torch.rand(100, 2).repeat(5, 1) if places == "repeated" else torch.rand(500, 2)
    graph = SpaceTimeGraph(x, YEARS.repeat_interleave(100))
    root = SpaceTimeGP(graph, Matern(1.5, 0.3, 1.3), dynamics, correlation).color(torch.eye(500))
    exact = MultivariateNormal(torch.zeros(500), separable(graph.points, in_time))
    assert kl_divergence(exact, MultivariateNormal(torch.zeros(500), root.T @ root)) / 500 < 0.05


def test_a_sign_that_even_gaps_cannot_show_is_warned_of():
    with pytest.warns(DataWarning, match="cannot tell its sign"):
        SpaceTimeGP(SpaceTimeGraph(torch.rand(3, 2), [2011, 2013, 2017]), Matern(1.5), "ar1", -0.9)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (
            lambda graph: SpaceTimeGP(NeighborGraph(graph.points), Matern(1.5)),
            "must be a pyrogp.SpaceTimeGraph",
        ),
        (lambda graph: SpaceTimeGP(graph, Matern(1.5), "ar2"), "'random_walk'"),
        (lambda graph: SpaceTimeGP(graph, Matern(1.5), "ar1"), "needs correlation"),
        (lambda graph: SpaceTimeGP(graph, Matern(1.5), "ar1", 1.2), "between -1 and 1"),
        (lambda graph: SpaceTimeGP(graph, Matern(1.5), correlation=0.5), "no meaning"),
        (lambda graph: SpaceTimeGraph(graph.points, [1, 2]), "time has 2 values"),
    ],
)
def test_bad_input_is_named(act, message):
    with pytest.raises(ValueError, match=message):
        act(SpaceTimeGraph(torch.rand(5, 2), YEARS))


@pytest.mark.parametrize("places", ["repeated", "fresh"])
def test_more_neighbours_converge_on_the_noisy_process(places):
    x = torch.rand(25, 2).repeat(20, 1) if places == "repeated" else torch.rand(500, 2)
    days = torch.arange(20.0).repeat_interleave(25)
    covariance = separable(torch.column_stack([x, days]), lambda s, t: 0.9 ** (s - t).abs())
    exact = MultivariateNormal(torch.zeros(500), covariance + 0.5**2 * torch.eye(500))

    def divergence(num_neighbors):
        field = SpaceTimeGP(SpaceTimeGraph(x, days, num_neighbors), Matern(1.5, 0.3, 1.3), "ar1", 0.9)
        root = field.marginal(0.5).color(torch.eye(500))
        return kl_divergence(exact, MultivariateNormal(torch.zeros(500), root.T @ root))

    few, more, many = map(divergence, (15, 45, 135))
    assert many < more / 3 < few / 9
    assert many < 0.5
