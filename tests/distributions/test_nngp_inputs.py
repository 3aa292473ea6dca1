"""An NNGP's derivatives in its inputs, and graphs that move and renew their links."""

import pickle

import pytest
import torch
from torch.testing import assert_close

from pyrogp import NeighborGraph, SpaceTimeGraph
from pyrogp.distributions import NNGP, DenseGP, SpaceTimeGP
from pyrogp.geometry.search import Search
from pyrogp.kernels import RBF, Matern, Nonstationary

SIZE = 12
KERNELS = {
    "stationary": lambda: Matern(1.5, 0.4, 1.3),
    "ard": lambda: Matern(2.5, [0.3, 0.6], ard=True),
    "nonstationary": lambda: Nonstationary(Matern(1.5), torch.linspace(-1.5, -0.5, SIZE)),
    "elliptic": lambda: Nonstationary.elliptic(Matern(1.5), torch.tensor([[-2.0, 0.5], [0.5, -1.0]])),
    "rough": lambda: Matern(0.5, 0.4),
    "linear": lambda: Matern(0.5, 0.4) + (lambda a, b: a @ b.T),
}


def assert_same_with_gradients(found, expected, x):
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs, rtol=1e-7, atol=1e-7)
        probe = torch.randn_like(ours)
        slopes = [torch.autograd.grad((probe * each).sum(), x, retain_graph=True) for each in (ours, theirs)]
        assert_close(*slopes, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("is_moved", [False, True])
@pytest.mark.parametrize("name", KERNELS)
def test_a_full_graph_has_the_dense_fields_gradients(name, is_moved):
    x = torch.rand(SIZE, 2, requires_grad=True)
    y = torch.randn(SIZE)
    gappy = torch.where(torch.arange(SIZE) % 4 == 1, torch.nan, y)
    kernel = KERNELS[name]()
    graph = NeighborGraph(torch.rand(SIZE, 3), SIZE).moved(x) if is_moved else NeighborGraph(x, SIZE)

    def results(field):
        noisy = field.marginal(0.3)
        posterior = noisy.posterior(gappy)
        found = [field.log_prob(y), field.whiten(y).square().sum(), field.precision_diagonal]
        found += [noisy.log_prob(y), noisy.log_prob(gappy), noisy.left_out(y)]
        return [*found, posterior.mean, posterior.variance]

    field = NNGP(graph, kernel, jitter=0.0)
    dense = DenseGP(x, kernel, jitter=0.0)
    root = field.color(torch.eye(SIZE))
    terms = field.marginal(0.3).conditional_log_prob(y, torch.arange(SIZE))
    assert_same_with_gradients(
        [*results(field), root.T @ root, terms.sum()],
        [*results(dense), kernel(x), dense.marginal(0.3).log_prob(y)],
        x,
    )


def test_a_network_gets_its_gradient_through_repeats_other_rows_and_extensions():
    x = torch.rand(8, 3)[[0, 1, 2, 1, 3, 4, 5, 0, 6, 7]]
    x_new = torch.cat([torch.rand(3, 3), x[:1]])
    weight = torch.randn(3, 2, requires_grad=True)
    y = torch.randn(10).index_fill(0, torch.tensor([1, 4]), torch.nan)
    value = torch.randn(8)
    kernel = Matern(1.5, 0.8)
    graph = NeighborGraph(x)

    def results(field, onto):
        extended = field.extend(value, onto)
        noisy = field.marginal(0.3, at=x @ weight)
        return [extended.mean, extended.variance, noisy.log_prob(y), noisy.extend(y, onto.marginal(0.3)).mean]

    field, onto = (NNGP(NeighborGraph(z).moved(z @ weight), kernel, jitter=1e-12) for z in (x, x_new))
    dense = DenseGP(graph.points @ weight, kernel, jitter=1e-12)
    noisy = dense.marginal(0.3, at=x @ weight)
    predicted = dense.predict(value, x_new @ weight)
    signal = noisy.posterior(y).predict(x_new @ weight)
    assert_same_with_gradients(
        [*results(field, onto), field.marginal(0.3).log_prob(y)],
        [predicted.mean, predicted.variance, noisy.log_prob(y), signal.mean, noisy.log_prob(y)],
        weight,
    )


@pytest.mark.parametrize("sphere", [False, True])
@pytest.mark.parametrize("dynamics", ["independent", "ar1", "random_walk"])
def test_gradients_are_the_slopes_of_the_compiled_density_with_fixed_links(dynamics, sphere):
    x = torch.rand(30, 2)
    graph = SpaceTimeGraph(x, torch.arange(30) % 3, 6, sphere)
    y = torch.randn(30).index_fill(0, torch.tensor([7]), torch.nan)

    def density(graph):
        field = SpaceTimeGP(graph, Matern(1.5, 0.4), dynamics, 0.7 if dynamics == "ar1" else None)
        return field.marginal(0.2).log_prob(y)

    moving = x.clone().requires_grad_()
    value = density(graph.moved(moving))
    assert_close(value, density(graph))
    step = 1e-6 * torch.randn(30, 2)
    rise = density(graph.moved(x + step)) - density(graph.moved(x - step))
    assert_close((torch.autograd.grad(value, moving)[0] * step).sum(), rise / 2, rtol=1e-5, atol=0)


def test_a_step_on_a_moved_graph_searches_for_nothing(monkeypatch):
    x = torch.rand(40, 2)
    graph = NeighborGraph(x, 5)
    y = torch.randn(40).index_fill(0, torch.tensor([7]), torch.nan)
    NNGP(graph, RBF(0.2)).marginal(0.2).log_prob(y)
    monkeypatch.setattr(Search, "__init__", None)
    moved = graph.moved(x.square().requires_grad_())
    field = NNGP(moved, RBF(0.2))
    (field.marginal(0.2).log_prob(y) + field.rsample().sum()).backward()
    assert torch.equal(moved.edges, graph.edges)
    assert torch.equal(pickle.loads(pickle.dumps(moved)).points, x.square())


def test_renewed_links_are_the_nearest_in_the_old_order():
    x = torch.rand(40, 3)
    graph = NeighborGraph(x, 4)
    order = graph.structure.order
    features = torch.rand(40, 2)
    lengths = torch.tensor([0.1, 1.0, 30.0])
    assert torch.equal(graph.moved(features).renewed().edges, NeighborGraph(features, 4, order).edges)
    expected = NeighborGraph(x, 4, order, axis_scale=lengths)
    assert torch.equal(graph.renewed(axis_scale=lengths).edges, expected.edges)


def test_sites_that_a_network_brings_together_stay_apart():
    x = torch.randn(30, 2, requires_grad=True)
    graph = NeighborGraph(x.detach(), 29).moved(x.relu()).renewed()
    y = torch.randn(30).index_fill(0, torch.tensor([7]), torch.nan)
    fields = NNGP(graph, Matern(1.5), jitter=0.0), DenseGP(x.relu(), Matern(1.5), jitter=0.0)
    assert graph.num_sites == 30
    assert_same_with_gradients(*([field.marginal(0.3).log_prob(y)] for field in fields), x)


def test_what_would_not_train_is_refused():
    x = torch.rand(6, 2, requires_grad=True)
    graph = NeighborGraph(x)
    with torch.no_grad():
        x += 0.1
    with pytest.raises(ValueError, match=r"graph\.moved\(x\)"):
        NNGP(graph, RBF()).log_prob(torch.zeros(6))
    with pytest.raises(ValueError, match="x has 5 rows"):
        graph.moved(x[:5])
    with pytest.raises(ValueError, match="one site"):
        NeighborGraph([0.0, 1.0, 0.0]).moved([0.0, 1.0, 2.0])
    with pytest.raises(ValueError, match="cannot be renewed"):
        NeighborGraph.from_edges(x, [[0, 1]]).renewed()
