"""What each new point is conditioned on in a prediction.

A point's mean and variance come from known sites alone, so they do not depend on the other new points.
Inside a gap in the data, the nearest sites all lie on one short stretch of its edge. Such a point also takes
the nearest of ever sparser subsets of the sites, until they reach well beyond the gap.

Kriging from a few noisy sites shrinks a little too far towards the prior mean, and does so alike over a whole
region, so that the errors add up in a total. With noise, every point therefore takes sites at all distances.
"""

import copy
import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.memo import GrowingMemo
from pyrogp._util.transforms import to_numpy
from pyrogp.geometry import grouping
from pyrogp.geometry.blocks import Blocks
from pyrogp.geometry.graph import DEFAULT_NEIGHBORS, NeighborGraph

_ROWS = 2**14  # New points are conditioned this many at a time, which bounds the memory.
_LEAST_NEAR = 30  # Twice a graph's default, since these lie all around a point and not only before it.
_FAR = 20  # The sites that a point in a gap takes from each sparser subset.
_THINNING = 4  # Each subset has this many times fewer sites, which in a plane are twice as far apart.
_REACH = 4.0  # A point's sites must reach this many times as far as its nearest.

_COARSE = 16  # The noisy sites that every point takes from each sparser subset.
_COARSENING = 10  # Each of those subsets has about this many times fewer sites.

_BESIDE = 4  # The known sites that each earlier point brings to a block of the chain.

_NUM_PROBES = 32  # Two tiles of the compiled loop.
_PROBE_WIDENING = 2

_KEPT_WEIGHTS = 2**24  # So many weights, 128 MB, are kept in case their kernels come again.
_MOST_KEPT = 8  # Kernels that do come again, as those of several fields on one graph, are kept at any size.


def _packed(labels: np.ndarray) -> np.ndarray:
    """Each row's distinct labels, first, and -1 after them."""
    labels = -np.sort(-labels, axis=1)
    labels[:, 1:][labels[:, 1:] == labels[:, :-1]] = -1
    width = (labels >= 0).sum(1).max(initial=0)
    return np.ascontiguousarray(-np.sort(-labels, axis=1)[:, :width])


def _subset_sizes(num_sites: int) -> list[int]:
    """Those of ever sparser subsets of the sites, down to one that every point takes whole."""
    count = max(round(math.log(num_sites / _COARSE, _COARSENING)), 0)
    return [round(_COARSE * (num_sites / _COARSE) ** (level / count)) for level in range(count)]


class ChainLinks(NamedTuple):
    """New points in an ``order``, each conditioned on ``earlier`` ones and on its known sites.

    ``parts`` are like those of the surroundings, with the earlier points as their first columns.
    """

    parts: list[Blocks]
    earlier: Tensor
    order: Tensor


class PooledLinks(NamedTuple):
    """A neighbour graph over the known sites that are in use and the new points, numbered in its ``order``.

    Attributes:
        blocks: Each with its neighbours.
        probes: A few new points with more neighbours, which show what the graph's own leave out.
        labels: Theirs in the surroundings.
        sites: The numbers of the sites in use. A twin has that of its new point.
        targets: The numbers of the new points.
    """

    blocks: Blocks
    probes: Blocks
    labels: Tensor
    sites: Tensor
    targets: Tensor
    order: Tensor


class Surroundings:
    """Blocks for new points, which are labelled after the known sites.

    Args:
        known: The graph of the known sites.
        points: The new points, as kernels see them.
        twins: For each new point, the known site that observes it, or -1. A block leaves its twin out.
        widening: A factor on the number of near sites, which noisy ones need.
        is_noisy: Whether each point also takes sites at all distances.

    Attributes:
        pool: The coordinates of the known sites, and then of the new points.
        parts: Each new point given known sites, in some order and a few thousand at a time.
        position: Where each new point comes in the concatenated ``parts``.
        num_weights: How many weights the parts have.
        num_earlier: How many neighbours a point has among other new points, in a joint draw.
        memo: For each of the latest kernels, all its weights.
    """

    def __init__(
        self, known: NeighborGraph, points: np.ndarray, twins: np.ndarray, widening: int, is_noisy: bool
    ) -> None:
        self._is_noisy = is_noisy
        self._pooled: dict[int, PooledLinks] = {}
        self._search = known.structure.search
        self._maxmin_order = known.structure.maxmin_order
        self._num_known = known.num_sites
        self._num_near = min(max(2 * known.num_neighbors, widening * _LEAST_NEAR), known.num_sites)
        self._twins = twins
        self.pool = np.concatenate([known.structure.coordinates, points])
        self.num_earlier = max(known.num_neighbors, DEFAULT_NEIGHBORS)

        order = grouping.compact_order(self._search.scaled(points))
        chunks = np.split(order, range(_ROWS, len(order), _ROWS))
        self.parts = [part for rows in chunks for part in self._parts_of(rows)]
        self.position = torch.cat([part.own for part in self.parts]).argsort()
        self.num_weights = sum(part.count * part.width for part in self.parts)
        affordable = _KEPT_WEIGHTS // max(2 * self.num_weights, 1)  # Draws need as many as kriging does.
        self.memo = GrowingMemo(min(max(affordable, 1), _MOST_KEPT), _MOST_KEPT)

    def _parts_of(self, rows: np.ndarray) -> list[Blocks]:
        """The rows whose groups share enough neighbours, and the others."""
        own = self._num_known + rows
        neighbors = self._choose_neighbors(rows)
        shared = grouping.sharing_pays(neighbors)
        if not shared.any():
            return [Blocks(self.pool, own, neighbors)]
        bounds = grouping.group_bounds(int(shared.sum()))
        parts = [Blocks(self.pool, own[shared], neighbors[shared], group_bounds=bounds)]
        if not shared.all():
            parts.append(Blocks(self.pool, own[~shared], neighbors[~shared]))
        return parts

    def _choose_neighbors(self, rows: np.ndarray) -> np.ndarray:
        points = self.pool[self._num_known + rows]
        among = self._num_known
        found, squares = self._search.nearest(self._maxmin_order, among, points, self._num_near)
        chosen = [found]
        wanted_square = _REACH**2 * squares[:, 0]
        in_gap = np.arange(len(points))
        while True:
            among //= _THINNING
            in_gap = in_gap[squares[:, -1] < wanted_square[in_gap]]
            if len(in_gap) == 0 or among * _THINNING <= found.shape[1]:
                break
            found, squares = self._search.nearest(self._maxmin_order, among, points[in_gap], _FAR)
            farther = np.full((len(points), _FAR), -1, np.int32)
            farther[in_gap] = found
            chosen.append(farther)
        if self._is_noisy:
            for size in _subset_sizes(self._num_known):
                chosen.append(self._search.nearest(self._maxmin_order, size, points, _COARSE)[0])
        labels = np.concatenate(chosen, axis=1)
        return _packed(np.where(labels == self._twins[rows, None], -1, labels))

    @functools.cached_property
    def chain(self) -> ChainLinks:
        """The links for drawing new points one after another.

        An earlier point tells of its own error only by how it departs from the known sites beside it, so
        those join the block. On a fine map most are in it already.
        """
        points = self.pool[self._num_known :]
        search = self._search.like(points)
        order = search.order(search.best_ordering)
        earlier = search.earlier(order, min(self.num_earlier, len(order) - 1))
        beside, _ = self._search.nearest(self._maxmin_order, self._num_known, points, _BESIDE)
        twin_of = np.append(self._twins, -1)
        parts = []
        for part in self.parts:
            own = to_numpy(part.own)
            before = earlier[own - self._num_known]
            beside_earlier = np.where(before[..., None] < 0, -1, beside[before]).reshape(len(own), -1)
            known = np.column_stack([to_numpy(part.neighbors), beside_earlier])
            known[known == twin_of[own - self._num_known, None]] = -1
            for twins in twin_of[before].T:  # A point's value screens off its observation.
                known[known == twins[:, None]] = -1
            new = np.where(before < 0, -1, before + self._num_known)
            parts.append(Blocks(self.pool, own, np.column_stack([new, _packed(known)])))
        return ChainLinks(parts, torch.from_numpy(earlier), torch.from_numpy(order))

    @functools.cached_property
    def sites_in_use(self) -> np.ndarray:
        """The known sites that some new point is conditioned on."""
        in_use = np.zeros(self._num_known + 1, bool)  # The last stands for -1.
        for part in self.parts:
            in_use[to_numpy(part.neighbors)] = True
        in_use[self._twins] = True
        return np.flatnonzero(in_use[:-1])

    def pooled(self, num_neighbors: int) -> PooledLinks:
        """The links for drawing the prior at known sites and new points together."""
        if num_neighbors not in self._pooled:
            self._pooled[num_neighbors] = self._link_pool(num_neighbors)
        return self._pooled[num_neighbors]

    def _link_pool(self, num_neighbors: int) -> PooledLinks:
        new_twin = np.full(self._num_known + 1, -1)  # For each known site, the new point that it observes.
        new_twin[self._twins] = np.arange(len(self._twins))
        twin = new_twin[self.sites_in_use]
        alone = self.sites_in_use[twin < 0]
        places = np.where(twin < 0, (twin < 0).cumsum() - 1, len(alone) + twin)

        labels = np.append(alone, np.arange(self._num_known, len(self.pool)))
        points = self.pool[labels]
        search = self._search.like(points)
        order = search.order(search.best_ordering)
        earlier = search.earlier(order, min(num_neighbors, len(order) - 1))

        # Numbered in their order, the points' weights are read in one sweep at every draw.
        rank_of = np.append(order.argsort(), -1).astype(np.int32)
        steps = np.arange(len(order))
        blocks = Blocks(points[order], steps, rank_of[earlier[order]], rank_of[search.schedule])

        ranks = np.flatnonzero(order >= len(alone))
        # Every scale, from the coarse start of the order to its fine end, gets as many probes.
        chosen = np.searchsorted(ranks, np.geomspace(max(ranks[0], num_neighbors), ranks[-1], _NUM_PROBES))
        ranks = ranks[chosen.clip(max=len(ranks) - 1)]
        width = min(_PROBE_WIDENING * num_neighbors, len(order) - 1)
        wider, _ = search.nearest(order, ranks, blocks.points[ranks], width)
        probes = Blocks(blocks.points, ranks, rank_of[wider])
        tables = (labels[order], rank_of[places], rank_of[len(alone) : -1], steps)
        return PooledLinks(blocks, probes, *(torch.from_numpy(table).long() for table in tables))

    def for_one_use(self, blocks: Blocks) -> Blocks:
        """The blocks, or on a large map a copy, whose layouts for the compiled loops go when it does."""
        return blocks if self.num_weights <= _KEPT_WEIGHTS else copy.copy(blocks)
