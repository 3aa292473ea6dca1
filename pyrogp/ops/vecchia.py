"""Many small Gaussian conditionals under an RBF or Matérn kernel, in one compiled, threaded pass.

``axes`` (..., d) holds inverse length scales. ``values`` (..., sites, 2 + k) holds for each site a value, a
variance and a metric; ``loops.blocks`` gives the covariance that they define. ``nu`` is infinite for RBF.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrogp.ops.operator import define, flatten_batch


class Tiles(NamedTuple):
    """Blocks of sites, laid out for the loop in groups of one block a lane, and in chunks of groups.

    Attributes:
        starts: (chunks + 1, 2), each chunk's first group and first label.
        labels: The sites that each chunk touches. Its first stands for padding.
        places: For each label, 1 and its coordinates; zeros for padding.
        members: (groups, 1 + m, lanes), each block's own site and neighbours, among its chunk's labels.
        rows: (groups, lanes), the block in each lane, or -1.
        sizes: (groups,), the number of members in use.
    """

    starts: Tensor
    labels: Tensor
    places: Tensor
    members: Tensor
    rows: Tensor
    sizes: Tensor

    @classmethod
    def of(cls, points: np.ndarray, blocks: np.ndarray, schedule: np.ndarray) -> "Tiles":
        """Lay out ``blocks`` (n, 1 + m).

        A ``schedule`` that keeps near blocks together saves cache misses.
        """
        from pyrogp.ops.loops.vecchia import tile

        chunk_size = 16 * int(np.clip(len(blocks) // 128, 64, 256))
        starts, labels, *rest = tile(blocks, schedule.astype(np.int64), chunk_size, len(points))
        places = np.column_stack([np.ones(len(labels)), points[labels]])
        places[starts[:-1, 1], 0] = 0.0
        return cls(*map(torch.from_numpy, (starts, labels, places, *rest)))


_TILES = ", ".join(f"Const {name}" for name in Tiles._fields)
_density = define(
    "vecchia",
    "vecchia_density",
    f"Tensor axes, Tensor values, float nu, bool gradient, {_TILES}",
    lambda axes, values, nu, gradient, *tiles: [
        axes.shape[:1],
        *([axes.shape, values.shape] if gradient else [(0,), (0,)]),
    ],
    workspace=2,
)
_factor = define(
    "vecchia",
    "vecchia_factor",
    f"Tensor axes, Tensor values, float nu, int count, {_TILES}",
    lambda axes, values, nu, count, *tiles: [
        (axes.shape[0], count, tiles[3].shape[1] - 1),
        (axes.shape[0], count),
    ],
    results=2,
)


def log_density(axes: Tensor, values: Tensor, nu: float, tiles: Tiles) -> Tensor:
    """The sum of each block's conditional log density, without its 2π."""
    batch, flat = flatten_batch((axes, 1), (values, 2))
    gradient = torch.is_grad_enabled() and (axes.requires_grad or values.requires_grad)
    return _density(*flat, nu, gradient, *tiles)[0].reshape(batch)


def factor(axes: Tensor, values: Tensor, nu: float, tiles: Tiles, count: int) -> tuple[Tensor, Tensor]:
    """The weights (..., count, m) on its neighbours and the variance (..., count) of each conditional."""
    batch, flat = flatten_batch((axes, 1), (values, 2))
    weights, variance = _factor(*flat, nu, count, *tiles)
    return weights.reshape(batch + weights.shape[1:]), variance.reshape(*batch, count)
