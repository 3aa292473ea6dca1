import numpy as np
import pytest
import torch

from pyrogp import NeighborGraph
from pyrogp.geometry.blocks import Blocks
from pyrogp.ops import triangular, vecchia


def arguments(entries):
    graph = NeighborGraph(torch.rand(20, 2), 3)
    values = torch.cat([torch.randn(2, 20, 1), 1.5 + 0.1 * torch.rand(2, 20, 1 + entries)], -1)
    values[..., 5:] -= 1.5
    return graph, (3 + torch.rand(2, 2)).requires_grad_(), values.requires_grad_()


@pytest.mark.parametrize("entries", [0, 1, 6])
def test_operators(entries):
    graph, axes, values = arguments(entries)
    ops, tiles = torch.ops.pyrogp, graph.structure.blocks.tiles
    torch.library.opcheck(ops.vecchia_factor, (axes, values, 1.5, 0, 20, *tiles))
    torch.library.opcheck(ops.vecchia_density, (axes, values, 1.5, 0, True, *tiles))
    assert torch.autograd.gradcheck(lambda *a: vecchia.factor(*a, 1.5, tiles, 20), (axes, values))
    for fused in (False, True):  # A trace made without gradients must still give them.
        assert torch.autograd.gradcheck(
            lambda *a, fused=fused: ops.vecchia_density(*a, 1.5, 0, fused, *tiles)[0], (axes, values)
        )


def test_the_grouped_operator():
    graph, axes, values = arguments(1)
    own = np.arange(10, 20)
    neighbors = np.array([[0, 1, 2 + row % 3, 5 + row % 4 if row % 2 else -1] for row in range(10)])
    blocks = Blocks(graph.structure.coordinates, own, neighbors, group_bounds=np.array([0, 7, 10]))
    torch.library.opcheck(
        torch.ops.pyrogp.grouped_factor, (axes, values, 1.5, 0, 10, *blocks.tiles, *blocks.groups)
    )
    alone = vecchia.factor(axes, values, 1.5, blocks.tiles, 10)
    torch.testing.assert_close(vecchia.factor(axes, values, 1.5, blocks.tiles, 10, blocks.groups), alone)


def test_triangular_operators():
    graph = NeighborGraph(torch.rand(9, 2), 3)
    pattern = graph.structure.blocks.neighbors, graph.structure.order
    weights, x = torch.randn(2, 9, 3, requires_grad=True), torch.randn(2, 4, 9, requires_grad=True)
    torch.library.opcheck(torch.ops.pyrogp.sparse_multiply, (weights, x, pattern[0]))
    torch.library.opcheck(torch.ops.pyrogp.sparse_solve, (weights, x, *pattern))
    solution = triangular.solve(weights, *pattern, x.transpose(0, 1))
    torch.testing.assert_close(
        solution - triangular.multiply(weights, pattern[0], solution), x.transpose(0, 1)
    )
