"""A few of a graph's conditionals, with only the sites and rows that they involve."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike
from pyrogp._util.transforms import to_numpy
from pyrogp.geometry.blocks import Blocks
from pyrogp.geometry.graph import NeighborGraph
from pyrogp.geometry.labels import as_labels


def _rows_at(graph: NeighborGraph, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The graph's rows at some of its sites, and for each row its position among those sites."""
    if len(graph.index) == graph.num_sites:
        return sites, np.arange(len(sites))

    def sort_rows() -> tuple[np.ndarray, np.ndarray]:
        site_of_row = to_numpy(graph.index)
        return np.argsort(site_of_row, kind="stable"), np.append(0, np.bincount(site_of_row).cumsum())

    rows_by_site, starts = graph.structure.memo.recall(["rows by site"], sort_rows)
    counts = starts[sites + 1] - starts[sites]
    index = np.repeat(np.arange(len(sites)), counts)
    within_site = np.arange(len(index)) - (counts.cumsum() - counts)[index]
    return rows_by_site[starts[sites][index] + within_site], index


@dataclass
class Minibatch:
    """Some of a graph's conditionals.

    Attributes:
        blocks: The conditionals, whose labels are positions in ``sites``.
        sites: The graph's sites that they involve.
        rows: The graph's rows at those sites.
        index: For each of those rows, the position of its site in ``sites``.
    """

    blocks: Blocks
    sites: Tensor
    rows: Tensor
    index: Tensor

    @classmethod
    def of(cls, graph: NeighborGraph, chosen: ArrayLike) -> "Minibatch":
        """The conditionals of the ``chosen`` sites, in a time that does not depend on the graph's size."""
        own = as_labels(chosen, "sites", graph.num_sites).reshape(-1)
        members = np.column_stack([own, to_numpy(graph.structure.blocks.neighbors)[own]])
        # With -1 always among the labels it sorts first, so padding keeps its name.
        labels, positions = np.unique(np.append(-1, members), return_inverse=True)
        sites = labels[1:]
        local = positions[1:].reshape(members.shape) - 1
        rows, index = _rows_at(graph, sites)
        blocks = Blocks(graph.structure.coordinates[sites], local[:, 0], local[:, 1:])
        return cls(blocks, *(torch.from_numpy(array).to(graph.device) for array in (sites, rows, index)))
