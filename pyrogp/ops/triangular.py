"""Products and solves with a sparse matrix B that has a few weights in each row.

``weights`` is (..., n, m), and ``neighbors`` (n, m) holds their columns, with -1 for none.
"""

import math
from typing import Any

from torch import Tensor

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


def _apply(op: Any, weights: Tensor, x: Tensor, *pattern: Tensor) -> Tensor:
    """Broadcast over batch axes, without copying a matrix for leading axes that it does not have."""
    batch, (rows, width) = broadcast_shapes(weights.shape[:-2], x.shape[:-1]), weights.shape[-2:]
    split = len(batch) - (weights.dim() - 2)
    repeats, count = math.prod(batch[:split]), math.prod(batch[split:])
    weights = weights.expand(*batch[split:], rows, width).reshape(count, rows, width)
    x = x.expand(*batch, -1).reshape(repeats, count, x.shape[-1]).transpose(0, 1)
    return op(weights.contiguous(), x.contiguous(), *pattern).transpose(0, 1).reshape(*batch, rows)


def multiply(weights: Tensor, neighbors: Tensor, x: Tensor) -> Tensor:
    """B x."""
    if not x.is_cpu:
        columns = neighbors.to(x.device).long()
        return (weights * (columns >= 0) * x[..., columns]).sum(-1)
    return _apply(_multiply, weights, x, neighbors)


def solve(weights: Tensor, neighbors: Tensor, order: Tensor, rhs: Tensor) -> Tensor:
    """(I - B)⁻¹ rhs, where each row's columns come before it in ``order``."""
    return _apply(_solve, weights, rhs, neighbors, order)
