import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from pyrogp import NeighborGraph
from pyrogp.geometry.search import ORDERINGS
from tests import oracles


def links(graph, labels=None):
    edges = graph.edges if labels is None else labels[graph.edges]
    return set(map(tuple, edges.tolist()))


def lattice(rows, columns):
    return torch.cartesian_prod(torch.arange(rows), torch.arange(columns)).double()


@pytest.mark.parametrize("dim", [1, 2, 3, 6])
def test_maxmin_is_exact(dim):
    x = torch.rand(500, dim)
    order = NeighborGraph(x).structure.order
    distances = oracles.distances(x, x)
    assert order[0] == (x - x.mean(0)).norm(dim=1).argmin()
    for k in range(1, len(x)):
        gaps = distances[order[:k]].amin(0)
        assert gaps[order[k]] == gaps.max()


@pytest.mark.parametrize("ordering", [*ORDERINGS, torch.arange(300).flip(0)])
@pytest.mark.parametrize("axis_scale", [1.0, [1.0, 0.1]])
def test_neighbours_are_the_nearest_earlier_sites(ordering, axis_scale):
    x = torch.rand(300, 2)
    graph = NeighborGraph(x, 7, ordering, axis_scale=axis_scale)
    order, distances = graph.structure.order, oracles.distances(*[x / torch.tensor(axis_scale)] * 2)
    expected = {
        (int(j), int(i)) for k, i in enumerate(order) for j in order[distances[i, order[:k]].argsort()[:7]]
    }
    assert links(graph) == expected
    if not isinstance(ordering, str):
        assert torch.equal(order, ordering)


def awkward_inputs():
    x = torch.rand(200, 2)
    few_times = torch.stack([x[:, 0], 1.7e9 + torch.arange(200) % 5], 1)
    return {
        "a stray site": torch.cat([1e3 * x + 4e6, torch.zeros(1, 2)]),
        "a code for missing": torch.cat([x, torch.full((1, 2), -3.4e38)]),
        "a stray among few levels": torch.cat([few_times, torch.zeros(1, 2)]),
        "plots far apart": torch.cat([x[:100], x[100:] + 1e7]),
        "a constant column": torch.cat([x, torch.full((200, 1), 5e8)], 1),
    }


@pytest.mark.parametrize("name", list(awkward_inputs()))
def test_the_search_is_right_on_awkward_inputs(name):
    x = awkward_inputs()[name]
    structure = NeighborGraph(x, 5).structure
    distances = oracles.distances(x, x)
    for rank, site in enumerate(structure.order[5:], 5):
        nearest = distances[site, structure.order[:rank]].sort().values[:5]
        found = distances[site, structure.blocks.neighbors[site].long()]
        torch.testing.assert_close(found, nearest, rtol=1e-3, atol=0)  # A lattice's step has 13 bits.


def test_simple_orderings():
    x = torch.rand(50, 2)
    assert torch.equal(NeighborGraph(x, ordering="coordinate").structure.order, x[:, 0].argsort())
    assert torch.equal(
        NeighborGraph(x, ordering="middle-out").structure.order, (x - x.mean(0)).norm(dim=1).argsort()
    )
    assert links(NeighborGraph(x, 3, "random")) != links(NeighborGraph(x, 3, "random", seed=1))


@pytest.mark.parametrize("ordering", ORDERINGS)
def test_ties_on_a_grid_ignore_row_order_units_and_offsets(ordering):
    x, shuffle = lattice(20, 17) * torch.tensor([1.0, 1.5]), torch.randperm(340)
    moved = NeighborGraph(0.0137 * x[shuffle] + torch.tensor([4.5e6, -3e5]), 6, ordering)
    assert links(moved, shuffle) == links(NeighborGraph(x, 6, ordering))


def test_repeated_rows_are_one_site():
    graph = NeighborGraph([3.0, 1.0, 3.0, 0.0, -0.0, 1.0 + 1e-15])
    assert graph.index.tolist() == [0, 1, 0, 2, 2, 3] and graph.points[:3, 0].tolist() == [3, 1, 0]
    assert NeighborGraph(np.ones((4, 2))).num_sites == 1
    assert NeighborGraph(pd.DataFrame({"a": [2, 1, 5]})).index.tolist() == [0, 1, 2]


def test_the_sphere_has_no_seam():
    x = torch.rand(200, 2) * 20 + torch.tensor([170.0, 40.0])
    signed = torch.where(x > 180, x - 360, x)
    assert links(NeighborGraph(x, 5, sphere=True)) == links(NeighborGraph(signed, 5, sphere=True))
    assert links(NeighborGraph(x, 5, sphere=True)) == links(
        NeighborGraph(x - torch.tensor([99, 0]), 5, sphere=True)
    )
    same = NeighborGraph([[-170.1, 3], [189.9, 3], [180, 0], [-180, 0], [7, 90], [50, 90]], sphere=True)
    assert same.index.tolist() == [0, 0, 1, 1, 2, 2]
    ends = NeighborGraph([[179.5, 0.0], [-179.5, 0.0]], sphere=True).structure.coordinates
    assert np.linalg.norm(ends[0] - ends[1]) == pytest.approx(1.0, rel=1e-4)


def test_edges_point_from_lower_to_higher_labels():
    graph = NeighborGraph.from_edges(torch.rand(5), [[3, 1], [1, 3], [0, 3], [2, 2], [4, 2]])
    assert links(graph) == {(1, 3), (0, 3), (2, 4)}
    assert links(NeighborGraph.from_edges(torch.rand(5), [])) == set()


def test_immutable_and_picklable():
    graph = NeighborGraph(torch.rand(20, 2))
    assert links(pickle.loads(pickle.dumps(graph))) == links(graph)
    assert graph.to("meta").index.device.type == "meta" and graph.index.is_cpu
    with pytest.raises(AttributeError, match="immutable"):
        graph.num_neighbors = 3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: NeighborGraph([]), "empty"),
        (lambda: NeighborGraph([0.0, np.nan]), "row 1"),
        (lambda: NeighborGraph([0.0, 1.0], 0), "num_neighbors"),
        (lambda: NeighborGraph([0.0, 1.0], ordering="best"), "maxmin"),
        (lambda: NeighborGraph([0.0, 1.0], ordering=[0, 0]), "exactly once"),
        (lambda: NeighborGraph([[0.0, 1.0]], axis_scale=[1, 0]), "axis_scale"),
        (lambda: NeighborGraph([[0.0, 1.0], [45, 120]], sphere=True), "latitude beyond ±90 in row 1"),
        (lambda: NeighborGraph.from_edges([0.0, 1.0], [[0, 1], [1, 2]]), "row 1"),
        (lambda: NeighborGraph.from_edges([0.0, 1.0], [[0, 1, 1]]), r"\(E, 2\)"),
        (lambda: NeighborGraph(torch.rand(200_000), 200_000, "coordinate"), "Lower num_neighbors"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
