"""What each new point is conditioned on in a prediction.

A point's mean and variance come from known sites alone, so they do not depend on the other new points.
Inside a gap in the data, the nearest sites all lie on one short stretch of its edge. Such a point also takes
the nearest of ever sparser subsets of the sites, until they reach well beyond the gap.
"""

import functools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from pyrogp.geometry.blocks import Blocks
from pyrogp.geometry.graph import NeighborGraph
from pyrogp.geometry.search import Search

_ROWS = 2**14  # New points are conditioned this many at a time, which bounds the memory.
_LEAST_NEAR, _FAR, _THINNING, _REACH = 30, 20, 4, 4.0


def _packed(labels: np.ndarray) -> np.ndarray:
    """Each row's distinct labels, first, and -1 after them."""
    labels = -np.sort(-labels, axis=1)
    labels[:, 1:][labels[:, 1:] == labels[:, :-1]] = -1
    return -np.sort(-labels, axis=1)[:, : (labels >= 0).sum(1).max(initial=0)]


class Surroundings:
    """Blocks for new points, which are labelled after the known sites.

    Args:
        known: The graph of the known sites.
        points: The new points, as kernels see them.
        twins: For each new point, the known site that observes it, or -1. A block leaves its twin out.
        widen: A factor on the number of near sites, which noisy ones need.
    """

    def __init__(self, known: NeighborGraph, points: np.ndarray, twins: np.ndarray, widen: int) -> None:
        self._known, self._points, self._twins = known, points, twins
        self._pool = np.concatenate([known.structure.coordinates, points])
        self._near = min(max(2 * known.num_neighbors, widen * _LEAST_NEAR), known.num_sites)

    def _parts(self) -> Iterator[tuple[slice, np.ndarray]]:
        for start in range(0, max(len(self._points), 1), _ROWS):
            rows = slice(start, start + _ROWS)
            yield rows, self._known.num_sites + np.arange(len(self._points))[rows]

    def _choose(self, order: np.ndarray, rows: slice) -> np.ndarray:
        search, among, points = self._known.structure.search, len(order), self._points[rows]
        found, squares = search.nearest(order, among, points, self._near)
        chosen, gap, inside = [found], _REACH**2 * squares[:, 0], np.arange(len(points))
        while (among := among // _THINNING) and among * _THINNING > found.shape[1]:
            if not len(inside := inside[squares[:, -1] < gap[inside]]):
                break
            found, squares = search.nearest(order, among, points[inside], _FAR)
            chosen.append(np.full((len(points), _FAR), -1, np.int32))
            chosen[-1][inside] = found
        labels = np.concatenate(chosen, axis=1)
        return _packed(np.where(labels == self._twins[rows, None], -1, labels))

    @functools.cached_property
    def separate(self) -> list[Blocks]:
        """Each new point given known sites."""
        order = self._known.structure.maxmin_order
        return [Blocks(self._pool, own, self._choose(order, rows)) for rows, own in self._parts()]

    @functools.cached_property
    def joint(self) -> tuple[list[Blocks], Tensor, Tensor]:
        """Each new point given earlier new points (its first columns) and known sites; those; their order."""
        known, count = self._known, len(self._points)
        search = Search(self._points, known.structure.search.axis_scale)
        order = search.order("maxmin")
        earlier = search.earlier(order, min(max(known.num_neighbors, _LEAST_NEAR // 2), count - 1))
        blocks = []
        for (rows, own), separate in zip(self._parts(), self.separate, strict=True):
            labels = separate.neighbors.numpy().copy()
            for column in np.append(self._twins, -1)[earlier[rows]].T:  # A value screens off its observation.
                labels[labels == column[:, None]] = -1
            new = np.where(earlier[rows] < 0, -1, earlier[rows] + known.num_sites)
            blocks.append(Blocks(self._pool, own, np.column_stack([new, _packed(labels)])))
        return blocks, torch.from_numpy(earlier), torch.from_numpy(order)
