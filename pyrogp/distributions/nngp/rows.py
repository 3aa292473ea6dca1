"""Rows of data on a graph, and their exact reduction to one value a site."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike
from pyrogp._util.memo import as_key
from pyrogp._util.resident import resident
from pyrogp._util.torch_internals import without_transforms
from pyrogp._util.transforms import to_numpy, varies
from pyrogp.geometry.graph import NeighborGraph, attached, following, graph_like, subgraph, unmoved
from pyrogp.geometry.labels import find_rows


def take(value: Tensor, index: Tensor) -> Tensor:
    """The entries ``index`` of the last axis, unless one value stands for all of them."""
    return value if value.shape[-1] == 1 else value.index_select(-1, resident(index, value.device))


def _table(labels: np.ndarray, graph: NeighborGraph) -> Tensor:
    """Labels on the graph's device, to be kept."""
    with without_transforms():
        return torch.from_numpy(labels).to(graph.device)


@dataclass
class SiteRows:
    """Rows of data on a graph, which need not be the field's own.

    Attributes:
        graph: The graph of the rows' sites.
        index: The site of each row.
        field_sites: For each site of ``graph``, the field's own site there, or -1.
        shuffled: Whether rows may come in another order than their sites.
    """

    graph: NeighborGraph
    index: Tensor
    field_sites: Tensor
    shuffled: bool = False

    @classmethod
    def own(cls, graph: NeighborGraph) -> "SiteRows":
        """The rows that built the field's graph."""
        sites = unmoved(graph).structure.memo.recall(
            ["sites"], lambda: _table(np.arange(graph.num_sites), graph)
        )
        return cls(graph, graph.index, sites)

    @classmethod
    def at(cls, graph: NeighborGraph, inputs: ArrayLike) -> "SiteRows":
        """Rows at other inputs, on a graph like the field's."""
        space = graph.structure.space
        rows = space.points(inputs, "at")
        if len(rows) == 0:
            return replace(cls.own(graph), index=graph.index[:0])

        def build() -> SiteRows:
            other = graph_like(graph, space.read(rows, "at"))
            field_sites = find_rows(space.read(graph.points, "x"), space.read(other.points, "at"))
            return cls(other, other.index, _table(field_sites, graph))

        found = graph.structure.memo.recall(["rows at", as_key(rows)], build)
        return replace(found, graph=attached(found.graph, rows)) if varies(rows) else found

    def only(self, present: Tensor) -> tuple["SiteRows", Tensor]:
        """The rows under a mask, and their numbers. Sites that are left with none leave the graph."""
        linked = unmoved(self.graph)

        def build() -> tuple[NeighborGraph | None, list[Tensor]]:
            chosen = np.flatnonzero(to_numpy(present))
            old_index = to_numpy(self.index)[chosen]
            kept = np.bincount(old_index, minlength=linked.num_sites) > 0
            arrays = (
                chosen,
                np.flatnonzero(kept),
                (kept.cumsum() - 1)[old_index],
                to_numpy(self.field_sites)[kept],
            )
            return None if kept.all() else subgraph(linked, kept), [_table(array, linked) for array in arrays]

        part, tables = linked.structure.memo.recall(["present rows", as_key(present)], build)
        chosen, sites, index, field_sites = tables
        graph = self.graph if part is None else following(part, self.graph, sites)
        return SiteRows(graph, index, field_sites, shuffled=len(self.index) > linked.num_sites), chosen

    def field_sites_on(self, device: torch.device) -> Tensor:
        """``field_sites``, with the first site for none."""
        return resident(self.field_sites, device).clamp(min=0)

    @property
    def are_sites(self) -> bool:
        """Whether row i is site i, so that there is nothing to merge."""
        return len(self.index) <= self.graph.num_sites and not self.shuffled


class Merged(NamedTuple):
    """For each site, its rows' weighted ``mean``, that mean's ``noise_variance``, and their ``log_scatter``.

    The last is the log density of the rows about their mean, without its 2π.
    """

    mean: Tensor
    noise_variance: Tensor
    log_scatter: Tensor


def sum_by_site(value: Tensor, index: Tensor, num_sites: int) -> Tensor:
    """The sum over each site's rows of ``value`` (..., rows or 1)."""
    value = value.expand(*value.shape[:-1], len(index))
    return value.new_zeros(*value.shape[:-1], num_sites).index_add(-1, resident(index, value.device), value)


def merge(index: Tensor, num_sites: int, residual: Tensor, noise_variance: Tensor) -> Merged:
    """Reduce the rows at each site to their precision-weighted mean."""
    precision = 1 / noise_variance
    total = sum_by_site(precision, index, num_sites)
    share = precision / take(total, index)  # A lone row's is exactly 1, so its scatter is exactly 0.
    mean = sum_by_site(share * residual, index, num_sites)
    squares = precision * (residual - take(mean, index)).square()
    log_scatter = 0.5 * (sum_by_site(precision.log() - squares, index, num_sites) - total.log())
    return Merged(mean, 1 / total, log_scatter)
