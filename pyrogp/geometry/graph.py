"""Scattered sites, each linked to a few earlier ones."""

import copy
import hashlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.frozen import Frozen
from pyrogp._util.inputs import (
    ArrayLike,
    as_count,
    as_points,
    as_tensor,
    check_choice,
    check_memory,
    describe_rows,
    device_of,
    float_dtype,
)
from pyrogp.geometry import sphere as spherical
from pyrogp.geometry.blocks import Blocks
from pyrogp.geometry.search import ORDERINGS, Search

_Result = TypeVar("_Result")
_REMEMBERED = 8


def unique_rows(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct point, in the order of those rows, and each row's number among them."""
    order = np.lexsort(x.T)
    starts = np.append(True, (x[order[1:]] != x[order[:-1]]).any(1))[: len(x)]
    first, index = order[starts], np.empty(len(x), np.int64)
    index[order] = np.argsort(np.argsort(first))[starts.cumsum() - 1]
    return np.sort(first), index


def as_labels(value: ArrayLike, name: str, count: int) -> np.ndarray:
    labels = as_tensor(value, name).detach().cpu()
    bad = ~((labels == labels.round()) & (labels >= 0) & (labels < count))
    if bad.any():
        rows = describe_rows(bad.reshape(len(bad), -1).any(1)) if bad.dim() else "its only entry"
        raise ValueError(f"{name} must hold row numbers of x, from 0 to {count - 1}, but does not in {rows}.")
    return labels.long().numpy()


class NeighborGraph(Frozen):
    """Sites in some order, each linked to its nearest earlier ones: the geometry of an ``NNGP``.

    Building takes O(n log n) time. The graph does not depend on the rows' order, units or offset.

    Args:
        x: Inputs of shape (n,) or (n, d). Equal rows become one site.
        num_neighbors: How many earlier sites each is conditioned on. Cost grows with its cube.
        ordering: "maxmin", "random", "coordinate", "middle-out", or a permutation of the rows.
        sphere: Whether the first two columns are longitude and latitude in degrees. Kernels then see three
            Cartesian columns in their place, and length scales are in degrees of arc.
        axis_scale: For each column, the length that counts as one unit when looking for neighbours, as for
            space and time. Kernels are not affected.
        seed: For the random ordering.

    Attributes:
        index: The site of each row. Sites are numbered in the order of their first rows.
        points: The sites' coordinates in float64, of shape (sites, d).
        num_sites: The number of sites.
    """

    def __init__(
        self,
        x: ArrayLike,
        num_neighbors: int = 15,
        ordering: str | ArrayLike = "maxmin",
        sphere: bool = False,
        *,
        axis_scale: ArrayLike = 1.0,
        seed: int = 0,
    ) -> None:
        self.num_neighbors, self._seed = as_count(num_neighbors, "num_neighbors"), as_count(seed, "seed", 0)
        self._place(x, sphere, axis_scale, merge=True)
        if isinstance(ordering, str):
            check_choice(ordering, "ordering", ORDERINGS)
            order = self._search.order(ordering, seed)
        else:
            rows = as_labels(ordering, "ordering", len(self.index))
            if rows.shape != self.index.shape or len(np.unique(rows)) < len(rows):
                raise ValueError(f"ordering must list each of the {len(self.index)} rows of x exactly once.")
            sites = self.index.cpu().numpy()[rows]
            order, ordering = sites[np.sort(np.unique(sites, return_index=True)[1])], "given"
        width = self._check_width(min(num_neighbors, self.num_sites - 1), "Lower num_neighbors.")
        self._link(ordering, order, self._search.earlier(order, width), self._search.schedule)

    @classmethod
    def from_edges(cls, x: ArrayLike, edges: ArrayLike) -> "NeighborGraph":
        """The graph of a network. Each node is conditioned on the linked nodes that have lower labels.

        Args:
            x: The nodes' coordinates, of shape (n,) or (n, d). Every row is a site.
            edges: Pairs of row numbers, of shape (E, 2), either way round. Repeats and loops are ignored.
        """
        graph = cls.__new__(cls)
        graph._place(x, sphere=False, axis_scale=1.0, merge=False)
        pairs = as_labels(edges, "edges", graph.num_sites)
        if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2):
            raise ValueError(f"edges must have shape (E, 2), but has shape {pairs.shape}.")
        pairs = np.unique(np.sort(pairs.reshape(-1, 2))[:, ::-1], axis=0)
        child, parent = pairs[pairs[:, 0] != pairs[:, 1]].T
        slot = np.arange(len(child)) - np.searchsorted(child, child)
        width = graph._check_width(int(slot.max(initial=-1)) + 1, "Give the network's hubs low labels.")
        neighbors = np.full((graph.num_sites, width), -1)
        neighbors[child, slot] = parent
        graph.num_neighbors, graph._seed = width, 0
        graph._link("edges", np.arange(graph.num_sites), neighbors, None)
        return graph

    def _place(self, x: ArrayLike, sphere: bool, axis_scale: ArrayLike, merge: bool) -> None:
        rows = as_points(x, "x").detach().cpu().numpy()
        if len(rows) == 0:
            raise ValueError("x is empty; a graph needs at least one input.")
        self.sphere, self.device, self._dtype = bool(sphere), device_of(x), float_dtype(x)
        lengths = as_tensor(axis_scale, "axis_scale").detach().cpu().numpy().ravel()
        if len(lengths) not in (1, rows.shape[1]) or not (np.isfinite(lengths) & (lengths > 0)).all():
            raise ValueError(
                f"axis_scale must be one positive number for each column of x, not {axis_scale}."
            )
        self._axis_scale = lengths = np.resize(lengths, rows.shape[1])
        everything = np.arange(len(rows))
        keys = spherical.canonical(rows, "x") if sphere else rows
        first, index = unique_rows(keys) if merge else (everything, everything)
        if sphere and lengths[0] != lengths[1]:
            raise ValueError("With sphere=True, axis_scale must be the same for longitude and latitude.")
        self.num_sites = len(first)
        self.index, self.points = (torch.from_numpy(a).to(self.device) for a in (index, rows[first]))
        self._coordinates = self._embed(rows[first], "x")
        self._search = Search(self._coordinates, np.append(lengths[: int(self.sphere)], lengths))

    def _check_width(self, width: int, remedy: str) -> int:
        what = f"A graph of {self.num_sites:,} sites with up to {width:,} neighbours each"
        check_memory(4 * self.num_sites * width + 64 * width**2, what, remedy)
        return width

    def _link(self, ordering: str, order: np.ndarray, neighbors: np.ndarray, schedule: Any) -> None:
        self._ordering, self._order = ordering, torch.from_numpy(order)
        self._blocks = Blocks(self._coordinates, np.arange(self.num_sites), neighbors, schedule)
        self._memory: dict[Any, Any] = {}

    def _embed(self, points: np.ndarray, name: str) -> np.ndarray:
        """Inputs as kernels see them."""
        return spherical.embed(points, name) if self.sphere else points

    def _read(self, x: ArrayLike, name: str) -> np.ndarray:
        """Other inputs, checked to be like the graph's."""
        points = as_points(x, name, int(self.points.shape[1])).detach().cpu().numpy()
        return spherical.canonical(points, name) if self.sphere else points

    def _remember(self, kind: str, key: np.ndarray, compute: Callable[[], _Result]) -> _Result:
        """Keep geometry that a model asks for at every step, such as the graph of its observed sites."""
        name = kind, key.shape, hashlib.blake2b(np.ascontiguousarray(key).data).digest()
        self._memory[name] = result = self._memory.pop(name) if name in self._memory else compute()
        if len(self._memory) > _REMEMBERED:
            del self._memory[next(iter(self._memory))]
        return result

    def _like(self, x: np.ndarray, ordering: Any = None) -> "NeighborGraph":
        """A graph with the same settings over other inputs."""
        if ordering is None:
            ordering = self._ordering if self._ordering in ORDERINGS else "maxmin"
        count = max(self.num_neighbors, 15) if self._ordering == "edges" else self.num_neighbors
        graph = NeighborGraph(x, count, ordering, self.sphere, axis_scale=self._axis_scale, seed=self._seed)
        return graph.to(self.device)

    def _among(self, kept: np.ndarray) -> "NeighborGraph":
        """The graph of the sites under a mask. A network keeps the edges between them."""
        points, label = self.points.cpu().numpy()[kept], np.where(kept, kept.cumsum() - 1, -1)
        if self._ordering == "edges":
            parents = np.append(label, -1)[self._blocks.neighbors.numpy()[kept]]
            child, slot = np.nonzero(parents >= 0)
            edges = np.column_stack([child, parents[child, slot]])
            return NeighborGraph.from_edges(points, edges).to(self.device)
        order = label[self._order.numpy()]
        return self._like(points, order[order >= 0] if self._ordering == "given" else None)

    def _find(self, points: np.ndarray) -> np.ndarray:
        """The site at each point, or -1."""
        sites = self._read(self.points, "x")
        first, index = unique_rows(np.concatenate([sites, points]))
        found = first[index[len(sites) :]]
        return np.where(found < len(sites), found, -1)

    @property
    def _spread(self) -> np.ndarray:
        """The sites in max-min order, in which every prefix covers the region evenly."""
        return self._order.numpy() if self._ordering == "maxmin" else self._search.order("maxmin")

    @property
    def edges(self) -> Tensor:
        """Every link as (earlier site, later site), of shape (E, 2)."""
        child, slot = (self._blocks.neighbors >= 0).nonzero().T
        return torch.stack([self._blocks.neighbors[child, slot].long(), child], 1).to(self.device)

    def to(self, device: torch.device | str) -> "NeighborGraph":
        """The same graph, whose fields live on ``device``."""
        moved = copy.copy(self)
        vars(moved).update(
            _memory={},
            device=torch.device(device),
            index=self.index.to(device),
            points=self.points.to(device),
        )
        return moved

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_memory": {}}

    def __repr__(self) -> str:
        return f"NeighborGraph({self.num_sites} sites, {self.num_neighbors} neighbours, {self._ordering})"
