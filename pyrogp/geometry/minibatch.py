"""A few of a graph's conditionals, with only the sites and rows that they involve."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike
from pyrogp.geometry.blocks import Blocks
from pyrogp.geometry.graph import NeighborGraph
from pyrogp.geometry.labels import as_labels


def _rows_by_site(graph: NeighborGraph) -> tuple[np.ndarray, np.ndarray]:
    index = graph.index.cpu().numpy()
    return np.argsort(index, kind="stable"), np.append(0, np.bincount(index).cumsum())


@dataclass
class Minibatch:
    """``blocks`` refers to ``sites``, which are the graph's; ``index`` gives each of ``rows`` its place
    there.
    """

    blocks: Blocks
    sites: Tensor
    rows: Tensor
    index: Tensor

    @classmethod
    def of(cls, graph: NeighborGraph, chosen: ArrayLike) -> "Minibatch":
        """It takes time in proportion to the number ``chosen``, whatever the size of the graph."""
        own = as_labels(chosen, "sites", graph.num_sites).reshape(-1)
        members = np.column_stack([own, graph.structure.blocks.neighbors.numpy()[own]])
        sites, local = np.unique(np.append(-1, members), return_inverse=True)
        sites, local = sites[1:], local[1:].reshape(members.shape) - 1
        rows, index = sites, np.arange(len(sites))
        if len(graph.index) > graph.num_sites:
            order, starts = graph.structure.memo.recall(["rows by site"], lambda: _rows_by_site(graph))
            counts = starts[sites + 1] - starts[sites]
            index = np.repeat(index, counts)
            rows = order[(starts[sites] - counts.cumsum() + counts)[index] + np.arange(len(index))]
        blocks = Blocks(graph.structure.coordinates[sites], local[:, 0], local[:, 1:])
        return cls(blocks, *(torch.from_numpy(a).to(graph.device) for a in (sites, rows, index)))
