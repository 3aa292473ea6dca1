"""The links of many members on one graph, each of which lacks some of its sites."""

import functools

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.torch_internals import without_transforms
from pyrogp._util.transforms import to_numpy
from pyrogp.geometry.blocks import Blocks
from pyrogp.geometry.graph import NeighborGraph, subgraph

_KEPT_LINKS = 2**25  # Links of single members are kept while they number less than this: 128 MB.


def _links_among(graph: NeighborGraph, kept: np.ndarray) -> np.ndarray:
    """The neighbours (sites, m) in the subgraph of the ``kept`` sites, in the whole graph's labels."""
    neighbors = np.full(graph.structure.blocks.neighbors.shape, -1, np.int32)
    if kept.any():
        found = to_numpy((graph if kept.all() else subgraph(graph, kept)).structure.blocks.neighbors)
        neighbors[kept, : found.shape[1]] = np.append(np.flatnonzero(kept), -1)[found]
    return neighbors


def _member(graph: NeighborGraph, kept: np.ndarray) -> Blocks:
    """One member's blocks. They are remembered, as a subsampled plate meets it again among others."""
    structure = graph.structure
    known: dict[bytes, Blocks] = structure.memo.recall(["members"], dict)
    key = np.packbits(kept).tobytes()
    if key not in known:
        if len(known) * structure.blocks.neighbors.numel() > _KEPT_LINKS:
            known.clear()
        known[key] = Blocks(structure.coordinates, np.arange(graph.num_sites), _links_among(graph, kept))
    return known[key]


class Gaps:
    """For each member, the links of the subgraph of its own sites. A site that it lacks stands alone.

    Args:
        graph: The graph of all sites.
        kept: Whether each member has each site, of shape (members, sites).

    Attributes:
        each: Every member's blocks, with a row for each of the graph's sites.
    """

    def __init__(self, graph: NeighborGraph, kept: np.ndarray) -> None:
        self._num_sites = graph.num_sites
        self.each = [_member(graph, mask) for mask in kept]

    @functools.cached_property
    def together(self) -> Blocks:
        """All the blocks, over one copy of the sites for each member."""
        neighbors = np.stack([to_numpy(blocks.neighbors) for blocks in self.each])
        starts = self._num_sites * np.arange(len(self.each))[:, None, None]
        neighbors = np.concatenate(np.where(neighbors < 0, -1, neighbors + starts))
        points = np.tile(self.each[0].points, (len(self.each), 1))
        with torch.inference_mode(False), without_transforms():
            return Blocks(points, np.arange(len(points)), neighbors)

    @functools.cached_property
    def sites(self) -> Tensor:
        """The graph's site of each of those copies."""
        with torch.inference_mode(False), without_transforms():
            return torch.arange(self._num_sites).repeat(len(self.each))
