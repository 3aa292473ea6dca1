"""Products and solves with a sparse matrix B that has a few weights in each row.

``weights`` is (..., n, m), and ``neighbors`` (n, m) holds their columns, with -1 for none.
"""

import math
from collections.abc import Callable

from torch import Tensor

from pyrogp._util.devices import runs_loops
from pyrogp._util.resident import resident
from pyrogp.ops import levels
from pyrogp.ops.operator import broadcast_shapes, define

_multiply = define(
    "triangular",
    "sparse_multiply",
    "Tensor weights, Tensor x, Const neighbors",
    lambda weights, x, neighbors: [(*x.shape[:2], weights.shape[1])],
)
_solve = define(
    "triangular",
    "sparse_solve",
    "Tensor weights, Tensor rhs, Const neighbors, Const order",
    lambda weights, rhs, neighbors, order: [rhs.shape],
)


def _apply(operator: Callable[..., Tensor], weights: Tensor, x: Tensor, *pattern: Tensor) -> Tensor:
    """Broadcast over batch axes, without copying a matrix for leading axes that it does not have."""
    batch = broadcast_shapes(weights.shape[:-2], x.shape[:-1])
    rows, width = weights.shape[-2:]
    num_leading = len(batch) - (weights.dim() - 2)
    matrix_batch = batch[num_leading:]
    num_matrices = math.prod(matrix_batch)
    vectors_each = math.prod(batch[:num_leading])
    matrices = weights.expand(*matrix_batch, rows, width).reshape(num_matrices, rows, width)
    vectors = x.expand(*batch, -1).reshape(vectors_each, num_matrices, x.shape[-1]).transpose(0, 1)
    result = operator(matrices.contiguous(), vectors.contiguous(), *pattern)
    return result.transpose(0, 1).reshape(*batch, rows)


def multiply(weights: Tensor, neighbors: Tensor, x: Tensor) -> Tensor:
    """The product B x."""
    if not runs_loops(x):
        columns = resident(neighbors, x.device).long()
        return (weights * (columns >= 0) * x[..., columns]).sum(-1)
    return _apply(_multiply, weights, x, neighbors)


def solve(weights: Tensor, neighbors: Tensor, order: Tensor, rhs: Tensor) -> Tensor:
    """The solution (I - B)⁻¹ rhs, where each row's columns come before it in ``order``."""
    if not runs_loops(rhs):
        return levels.solve(weights, neighbors, rhs)
    return _apply(_solve, weights, rhs, neighbors, order)
