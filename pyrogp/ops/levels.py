"""Sparse triangular solves in whole tensors, a level of rows at a time.

A row's level is one more than the highest of its columns', so the rows of a level do not depend on each
other. Nearest neighbours in a max-min or random order have a number of levels that grows like log n.
"""

import itertools
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from pyrogp._util.resident import resident
from pyrogp._util.torch_internals import is_forward_mode, without_transforms
from pyrogp._util.transforms import to_numpy
from pyrogp.ops.operator import broadcast_shapes

_SCHEDULES = WeakTensorKeyDictionary()


class Schedule(NamedTuple):
    """The ``rows`` level by level, and each row's ``position`` among them.

    ``columns`` (n, m) holds positions too, with 0 for none, and ``bounds`` the span of each later level.
    """

    rows: Tensor
    position: Tensor
    columns: Tensor
    bounds: list[tuple[int, int]]


def _levels(neighbors: np.ndarray) -> list[np.ndarray]:
    """The rows of each level, by Kahn's algorithm, in O(n m) time."""
    from scipy.sparse import csr_array

    count = len(neighbors)
    child, slot = np.nonzero(neighbors >= 0)
    children = csr_array((np.ones(len(child), bool), (neighbors[child, slot], child)), shape=(count, count))
    waiting = np.bincount(children.indices, minlength=count)
    levels = []
    ready = np.flatnonzero(waiting == 0)
    while len(ready):
        levels.append(ready)
        reached, times = np.unique(children[ready].indices, return_counts=True)
        waiting[reached] -= times
        ready = reached[waiting[reached] == 0]
    return levels


def _schedule(neighbors: Tensor) -> Schedule:
    """That of a table of neighbours, which is found once."""
    if neighbors not in _SCHEDULES:
        table = to_numpy(neighbors)
        levels = _levels(table)
        rows = np.concatenate(levels).astype(np.int64)
        position = rows.argsort()
        columns = np.where(table < 0, 0, position[table])[rows]
        ends = np.cumsum([len(level) for level in levels]).tolist()
        with torch.inference_mode(False), without_transforms():
            tables = [torch.from_numpy(array) for array in (rows, position, columns)]
        _SCHEDULES[neighbors] = Schedule(tables[0], tables[1], tables[2], list(itertools.pairwise(ends)))
    return _SCHEDULES[neighbors]


class _Context(Protocol):
    saved_tensors: tuple[Tensor, ...]
    sweep: "_Sweep"
    transposed: bool

    def save_for_backward(self, *tensors: Tensor) -> None: ...


class _Sweep:
    """A schedule on a device. Rows and columns are both in its order."""

    def __init__(self, schedule: Schedule, device: torch.device) -> None:
        self.columns = resident(schedule.columns, device)
        self.bounds = schedule.bounds

    def solve(self, weights: Tensor, rhs: Tensor, transposed: bool) -> Tensor:
        """(I - B)⁻¹ rhs, or (I - B)⁻ᵀ rhs, in place in a copy."""
        x = rhs + weights[..., :0].sum(-1)  # The copy has the batch of both, even under vmap.
        for start, end in reversed(self.bounds) if transposed else self.bounds:
            level = x[..., start:end]
            columns = self.columns[start:end]
            level_weights = weights[..., start:end, :]
            if transposed:
                x.index_add_(-1, columns.flatten(), (level_weights * level[..., None]).flatten(-2))
            else:
                level.add_((level_weights * x[..., columns]).sum(-1))
        return x


class _Solve(torch.autograd.Function):
    """Its gradient is a solve too, so that autograd records no level and every order is right."""

    generate_vmap_rule = True

    @staticmethod
    def forward(weights: Tensor, rhs: Tensor, sweep: _Sweep, transposed: bool) -> Tensor:
        return sweep.solve(weights, rhs, transposed)

    @staticmethod
    def setup_context(ctx: _Context, inputs: tuple[Tensor, Tensor, _Sweep, bool], output: Tensor) -> None:
        weights, _, ctx.sweep, ctx.transposed = inputs
        ctx.save_for_backward(weights, output)

    @staticmethod
    def backward(ctx: _Context, x_bar: Tensor) -> tuple[Tensor, Tensor, None, None]:
        weights, x = ctx.saved_tensors
        rhs_bar = _Solve.apply(weights, x_bar, ctx.sweep, not ctx.transposed)
        at_rows, at_columns = (x, rhs_bar) if ctx.transposed else (rhs_bar, x)
        weights_bar = at_rows[..., None] * at_columns[..., ctx.sweep.columns]
        return weights_bar.sum_to_size(weights.shape), rhs_bar, None, None


def solve(weights: Tensor, neighbors: Tensor, rhs: Tensor) -> Tensor:
    """As ``triangular.solve``, with a few operations for each level."""
    if len(neighbors) == 0:
        return rhs
    schedule = _schedule(neighbors)
    device = rhs.device
    rows = resident(schedule.rows, device)
    linked = torch.where(resident(neighbors, device) < 0, 0.0, weights).index_select(-2, rows)
    rhs = rhs.expand(*broadcast_shapes(weights.shape[:-1], rhs.shape)).index_select(-1, rows)
    sweep = _Sweep(schedule, device)
    # PyTorch would not differentiate a forward rule of our own a second time.
    x = sweep.solve(linked, rhs, False) if is_forward_mode() else _Solve.apply(linked, rhs, sweep, False)
    return x.index_select(-1, resident(schedule.position, device))
