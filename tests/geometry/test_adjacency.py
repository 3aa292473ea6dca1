"""The forms in which a graph of areas may be given."""

import pytest
import torch

from pyrogp import Adjacency


@pytest.mark.filterwarnings("ignore:Sparse CS")
@pytest.mark.parametrize("dtype", [torch.bool, torch.int64, torch.float32])
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc])
def test_a_sparse_tensor_gives_its_edges(layout, dtype):
    matrix = torch.tensor([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]], dtype=dtype)
    adjacency = Adjacency(matrix.to_sparse(layout=layout))
    assert (adjacency.edges.tolist(), adjacency.num_nodes) == ([[0, 1], [1, 2]], 4)
