"""Scattered sites, each linked to a few earlier ones."""

import copy
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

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
    column_names,
    device_of,
    float_dtype,
)
from pyrogp._util.transforms import has_derivative, to_numpy
from pyrogp.geometry.blocks import Blocks
from pyrogp.geometry.labels import as_labels, unique_rows
from pyrogp.geometry.search import ORDERINGS, Search
from pyrogp.geometry.space import Space
from pyrogp.geometry.structure import Structure

DEFAULT_NEIGHBORS = 15


class _Sites(NamedTuple):
    """A graph's inputs before they are linked. ``site_of_row`` numbers the distinct ``rows``."""

    rows: Tensor
    dtype: torch.dtype | None
    space: Space
    site_of_row: np.ndarray
    points: np.ndarray
    coordinates: np.ndarray
    axis_scale: np.ndarray
    search: Search


def read_axis_scale(axis_scale: ArrayLike, space: Space) -> np.ndarray:
    """The unit of each input column in the search for neighbours."""
    lengths = to_numpy(as_tensor(axis_scale, "axis_scale")).ravel()
    if len(lengths) not in (1, space.dim) or not (np.isfinite(lengths) & (lengths > 0)).all():
        raise ValueError(f"axis_scale must be one positive number for each column of x, not {axis_scale}.")
    lengths = np.resize(lengths, space.dim)
    if space.on_sphere and lengths[0] != lengths[1]:
        raise ValueError("With sphere=True, axis_scale must be the same for longitude and latitude.")
    return lengths


def read_sites(
    x: ArrayLike,
    sphere: bool,
    axis_scale: ArrayLike,
    merge_equal_rows: bool,
    make_search: Callable[[np.ndarray, np.ndarray], Search] = Search,
) -> _Sites:
    """A graph's inputs, checked, with a search among their sites."""
    rows = as_points(x, "x")
    if len(rows) == 0:
        raise ValueError("x is empty; a graph needs at least one input.")
    space = Space(int(rows.shape[1]), bool(sphere))
    if merge_equal_rows:
        first, index = unique_rows(space.read(rows, "x"))
    else:
        first = index = np.arange(len(rows))
    points = to_numpy(rows)[first]
    coordinates = space.embed(points, "x")
    lengths = read_axis_scale(axis_scale, space)
    # On the sphere, three Cartesian columns stand for the first two.
    search = make_search(coordinates, np.append(lengths[0], lengths) if sphere else lengths)
    return _Sites(rows, float_dtype(x), space, index, points, coordinates, lengths, search)


def _order_of_rows(ordering: ArrayLike, index: np.ndarray) -> np.ndarray:
    """The sites in the order in which a user's permutation of the rows first meets them."""
    rows = as_labels(ordering, "ordering", len(index))
    if rows.shape != index.shape or len(np.unique(rows)) < len(rows):
        raise ValueError(f"ordering must list each of the {len(index)} rows of x exactly once.")
    sites = index[rows]
    first_visits = np.unique(sites, return_index=True)[1]
    return sites[np.sort(first_visits)]


def check_width(num_sites: int, width: int, remedy: str) -> None:
    """Refuse a graph whose weights, or whose scratch matrices in the compiled loop, cannot fit in memory."""
    what = f"A graph of {num_sites:,} sites with up to {width:,} neighbours each"
    check_memory(4 * num_sites * width + 64 * width**2, what, remedy)


def _parents(edges: ArrayLike, num_sites: int) -> np.ndarray:
    """For each node, the linked nodes that have lower labels; -1 is none."""
    pairs = as_labels(edges, "edges", num_sites)
    if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2):
        raise ValueError(f"edges must have shape (E, 2), but has shape {pairs.shape}.")
    higher_first = np.sort(pairs.reshape(-1, 2))[:, ::-1]
    pairs = np.unique(higher_first, axis=0)
    child, parent = pairs[pairs[:, 0] != pairs[:, 1]].T
    slot = np.arange(len(child)) - np.searchsorted(child, child)
    width = int(slot.max(initial=-1)) + 1
    check_width(num_sites, width, "Give the network's hubs low labels.")
    neighbors = np.full((num_sites, width), -1)
    neighbors[child, slot] = parent
    return neighbors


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
        columns: The names of the columns of ``x``, if it was a data frame.

    Example:
        >>> graph = NeighborGraph([[0.0, 0.0], [1.0, 0.5], [0.0, 0.0]])
        >>> graph.num_sites, graph.index
        (2, tensor([0, 1, 0]))
    """

    columns: tuple[str, ...] = ()

    def __init__(
        self,
        x: ArrayLike,
        num_neighbors: int = DEFAULT_NEIGHBORS,
        ordering: str | ArrayLike = "maxmin",
        sphere: bool = False,
        *,
        axis_scale: ArrayLike = 1.0,
        seed: int = 0,
    ) -> None:
        self.num_neighbors = as_count(num_neighbors, "num_neighbors")
        self.columns = tuple(column_names(x))
        seed = as_count(seed, "seed", 0)
        sites = read_sites(x, sphere, axis_scale, merge_equal_rows=True)
        if isinstance(ordering, str):
            check_choice(ordering, "ordering", ORDERINGS)
            order = sites.search.order(ordering, seed)
        else:
            order = _order_of_rows(ordering, sites.site_of_row)
            ordering = "given"
        width = min(num_neighbors, len(order) - 1)
        check_width(len(order), width, "Lower num_neighbors.")
        self._link(sites, ordering, seed, order, sites.search.earlier(order, width))

    @classmethod
    def from_edges(cls, x: ArrayLike, edges: ArrayLike) -> "NeighborGraph":
        """The graph of a network. Each node is conditioned on the linked nodes that have lower labels.

        So the field depends on the order of the rows, as in gptools. ``ICAR``, ``BYM2`` and ``SparseGMRF``
        are fields on a graph that do not.

        Args:
            x: The nodes' coordinates, of shape (n,) or (n, d). Every row is a site.
            edges: Pairs of row numbers, of shape (E, 2), either way round. Repeats and loops are ignored.
        """
        sites = read_sites(x, sphere=False, axis_scale=1.0, merge_equal_rows=False)
        neighbors = _parents(edges, len(sites.points))
        graph = cls.__new__(cls)
        graph.num_neighbors = neighbors.shape[1]
        graph._link(sites, "edges", 0, np.arange(len(sites.points)), neighbors)
        return graph

    @torch.inference_mode(False)  # The graph must be able to enter gradients later.
    def _link(
        self, sites: _Sites, ordering: str, seed: int, order: np.ndarray, neighbors: np.ndarray
    ) -> None:
        self.sphere = sites.space.on_sphere
        self.device = device_of(sites.rows)
        self.num_sites = len(sites.points)
        self.index = torch.from_numpy(sites.site_of_row).to(self.device)
        self.points = torch.from_numpy(sites.points).to(self.device)
        schedule = None if ordering == "edges" else sites.search.schedule
        self.structure = Structure(
            space=sites.space,
            coordinates=sites.coordinates,
            axis_scale=sites.axis_scale,
            search=sites.search,
            ordering=ordering,
            seed=seed,
            order=torch.from_numpy(order),
            blocks=Blocks(sites.coordinates, np.arange(self.num_sites), neighbors, schedule),
            dtype=sites.dtype,
            source=sites.rows if has_derivative(sites.rows) else None,
        )

    @property
    def edges(self) -> Tensor:
        """Every link as (earlier site, later site), of shape (E, 2)."""
        neighbors = self.structure.blocks.neighbors
        child, slot = (neighbors >= 0).nonzero().T
        return torch.stack([neighbors[child, slot].long(), child], 1).to(self.device)

    def to(self, device: torch.device | str) -> "NeighborGraph":
        """The same graph, whose fields live on ``device``."""
        moved = copy.copy(self)
        vars(moved).update(
            structure=dataclasses.replace(self.structure),  # What it remembers is on the old device.
            device=torch.device(device),
            index=self.index.to(device),
            points=self.points.to(device),
        )
        return moved

    def _like(self, x: np.ndarray, ordering: np.ndarray | None) -> "NeighborGraph":
        structure = self.structure
        named_ordering = structure.ordering if structure.ordering in ORDERINGS else "maxmin"
        num_neighbors = self.num_neighbors
        if structure.ordering == "edges":
            num_neighbors = max(num_neighbors, DEFAULT_NEIGHBORS)
        return NeighborGraph(
            x,
            num_neighbors,
            named_ordering if ordering is None else ordering,
            self.sphere,
            axis_scale=structure.axis_scale,
            seed=structure.seed,
        ).to(self.device)

    def __repr__(self) -> str:
        ordering = self.structure.ordering
        return f"NeighborGraph({self.num_sites} sites, {self.num_neighbors} neighbours, {ordering})"


def graph_like(graph: NeighborGraph, x: np.ndarray, ordering: np.ndarray | None = None) -> NeighborGraph:
    """A graph with the same settings over other inputs. Those of a network get nearest neighbours."""
    return graph._like(x, ordering)


def subgraph(graph: NeighborGraph, kept: np.ndarray) -> NeighborGraph:
    """The graph of the sites under the mask ``kept``. A network keeps the edges between them."""
    structure = graph.structure
    points = to_numpy(graph.points)[kept]
    new_label = np.where(kept, kept.cumsum() - 1, -1)
    if structure.ordering == "edges":
        parents = np.append(new_label, -1)[to_numpy(structure.blocks.neighbors)[kept]]
        child, slot = np.nonzero(parents >= 0)
        edges = np.column_stack([child, parents[child, slot]])
        return NeighborGraph.from_edges(points, edges).to(graph.device)
    if structure.ordering == "given":
        order = new_label[to_numpy(structure.order)]
        return graph_like(graph, points, order[order >= 0])
    return graph_like(graph, points)
