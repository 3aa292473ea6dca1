"""Scattered sites, each linked to a few earlier ones."""

import copy
from collections.abc import Callable
from typing import NamedTuple, Self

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
    coordinate_names,
    device_of,
    float_dtype,
    validating,
)
from pyrogp._util.maps import crs_of
from pyrogp._util.transforms import to_numpy, varies
from pyrogp.geometry.blocks import Blocks
from pyrogp.geometry.degrees import warn_of_degrees
from pyrogp.geometry.labels import as_labels, unique_rows
from pyrogp.geometry.search import ORDERINGS, Search
from pyrogp.geometry.space import Space, carries_gradient
from pyrogp.geometry.structure import MovedStructure, Structure, site_means

DEFAULT_NEIGHBORS = 15
_SAME_PLACE = 1e-3  # Rows within this share of the inputs' range differ only by a network's rounding.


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
    watched: tuple[Tensor, Tensor] | None = None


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
    space = Space(int(rows.shape[1]), bool(sphere), crs_of(x))
    if not sphere:
        warn_of_degrees(x, "x", rows)
    if merge_equal_rows:
        first, index = unique_rows(space.read(rows, "x"))
    else:
        first = index = np.arange(len(rows))
    points = to_numpy(rows)[first]
    coordinates = space.embed(points, "x")
    lengths = read_axis_scale(axis_scale, space)
    search = make_search(coordinates, space.search_scale(lengths))
    watched = (x.detach(), x.detach().clone()) if isinstance(x, Tensor) and x.requires_grad else None
    return _Sites(rows, float_dtype(x), space, index, points, coordinates, lengths, search, watched)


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
        x: Inputs of shape (n,) or (n, d), or a GeoSeries of points. Equal rows become one site.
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
        crs: The coordinate reference system of ``x``, if it had one.

    Example:
        >>> graph = NeighborGraph([[0.0, 0.0], [1.0, 0.5], [0.0, 0.0]])
        >>> graph.num_sites, graph.index
        (2, tensor([0, 1, 0]))
    """

    sphere: bool
    device: torch.device
    num_sites: int
    index: Tensor
    points: Tensor
    structure: Structure
    columns: tuple[str, ...] = ()
    crs: str | None = None
    _unmoved: "NeighborGraph | None" = None  # For a moved graph, the one that found its links.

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
        self.columns = tuple(coordinate_names(x))
        self.crs = crs_of(x)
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
        device = device_of(sites.rows)
        schedule = None if ordering == "edges" else sites.search.schedule
        structure = Structure(
            space=sites.space,
            coordinates=sites.coordinates,
            axis_scale=sites.axis_scale,
            search=sites.search,
            ordering=ordering,
            seed=seed,
            order=torch.from_numpy(order),
            blocks=Blocks(sites.coordinates, np.arange(len(order)), neighbors, schedule),
            dtype=sites.dtype,
            source=sites.rows if varies(sites.rows) else None,
            watched=sites.watched,
        )
        vars(self).update(
            sphere=sites.space.on_sphere,
            device=device,
            num_sites=len(order),
            index=torch.from_numpy(sites.site_of_row).to(device),
            points=torch.from_numpy(sites.points).to(device),
            structure=structure,
        )

    @property
    def edges(self) -> Tensor:
        """Every link as (earlier site, later site), of shape (E, 2)."""
        neighbors = self.structure.blocks.neighbors
        child, slot = (neighbors >= 0).nonzero().T
        return torch.stack([neighbors[child, slot].long(), child], 1).to(self.device)

    def to(self, device: torch.device | str) -> Self:
        """The same graph, whose fields live on ``device``."""
        return self._with(
            structure=self.structure.forgetful(),  # What it remembers is on the old device.
            device=torch.device(device),
            index=self.index.to(device),
            points=self.points.to(device),
            _unmoved=None if self._unmoved is None else self._unmoved.to(device),
        )

    def moved(self, x: ArrayLike) -> Self:
        """The same sites, order and links at other inputs, in which fields are differentiable.

        It searches for nothing, so it can be called at every step of training, as on a network's output.

        Args:
            x: A row for each of the graph's rows, or for each site. Off the sphere, it may have any number
                of columns. Rows that share a site must be equal.

        Example:
            >>> x = torch.rand(50, 4)
            >>> NeighborGraph(x).moved(torch.nn.Linear(4, 2)(x)).points.shape
            torch.Size([50, 2])
        """
        return self._moved_to(self._read_rows(x, self.structure.space.dim), float_dtype(x))

    def renewed(self, *, axis_scale: ArrayLike = None) -> Self:
        """The same sites in the same order, linked to the earlier ones that are now nearest.

        Use it before and during training, on a moved graph or with learned length scales. Values at the
        sites keep their meaning, so a guide can go on training. It takes O(n log n) time.

        Args:
            axis_scale: For each column, the length that counts as one unit. By default it is kept.

        Example:
            >>> graph = NeighborGraph([[0.0, 0.0], [1.0, 9.0], [1.0, 1.0]], 1, ordering=[0, 1, 2])
            >>> graph.edges[-1], graph.renewed(axis_scale=[1.0, 100.0]).edges[-1]
            (tensor([0, 2]), tensor([1, 2]))
        """
        structure = self.structure
        if structure.ordering == "edges":
            raise ValueError("A network's links are its edges, so they cannot be renewed.")
        lengths = structure.axis_scale if axis_scale is None else read_axis_scale(axis_scale, structure.space)
        sites = self._sites(lengths)
        return self._relinked(sites, "given", to_numpy(structure.order), self.num_neighbors)

    def _with(self, **changes: object) -> Self:
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def _read_rows(self, x: ArrayLike, dim_on_sphere: int) -> Tensor:
        """New inputs for the graph's rows, from those of its rows or its sites."""
        rows = as_points(x, "x", dim_on_sphere if self.sphere else None)
        if device_of(rows, self).type != self.device.type:
            raise ValueError(f"x is on {rows.device}, but the graph is not. Keep graph.to(x.device) instead.")
        rows = rows.to(self.device, copy=True)
        if len(rows) == self.num_sites:
            return rows if len(rows) == len(self.index) else rows[self.index]
        if len(rows) != len(self.index):
            raise ValueError(
                f"x has {len(rows)} rows, but the graph has {len(self.index)} rows at {self.num_sites} "
                "sites. For other rows, build another graph."
            )
        if validating():
            fixed = rows.detach()
            gaps = (fixed - site_means(fixed, self.index, self.num_sites)[self.index]).abs()
            if gaps.max() > _SAME_PLACE * (fixed.amax(0) - fixed.amin(0)).max():
                raise ValueError(
                    "x differs between rows that are one site of the graph. Compute it from graph.points, "
                    "or build the graph on all the columns that x depends on."
                )
        return rows

    def _moved_to(self, rows: Tensor, dtype: torch.dtype | None) -> Self:
        linked = unmoved(self)
        sites = site_means(rows.detach(), self.index, self.num_sites)
        structure = MovedStructure(linked.structure, rows, sites, dtype or self.structure.dtype)
        return self._with(structure=structure, points=sites, columns=(), _unmoved=linked)

    def _sites(self, axis_scale: np.ndarray, kept: np.ndarray | None = None) -> _Sites:
        """The sites as they are now, with a new search. Those under a mask ``kept`` have a row each."""
        structure = self.structure
        points = to_numpy(self.points)
        coordinates = structure.coordinates
        if kept is None:
            index = to_numpy(self.index)
            rows = self.points[self.index] if structure.source is None else structure.source.to(self.device)
        else:
            points = points[kept]
            coordinates = coordinates[kept]
            index = np.arange(len(points))
            rows = torch.from_numpy(points).to(self.device)
        search = structure.search.like(coordinates, structure.space.search_scale(axis_scale))
        return _Sites(rows, structure.dtype, structure.space, index, points, coordinates, axis_scale, search)

    def _relinked(self, sites: _Sites, ordering: str, order: np.ndarray, num_neighbors: int) -> Self:
        graph = self._with(num_neighbors=num_neighbors, _unmoved=None)
        neighbors = sites.search.earlier(order, min(num_neighbors, len(order) - 1))
        graph._link(sites, ordering, self.structure.seed, order, neighbors)
        return graph

    def _like(self, x: np.ndarray) -> "NeighborGraph":
        structure = self.structure
        named_ordering = structure.ordering if structure.ordering in ORDERINGS else "maxmin"
        num_neighbors = self.num_neighbors
        if structure.ordering == "edges":
            num_neighbors = max(num_neighbors, DEFAULT_NEIGHBORS)
        return NeighborGraph(
            x,
            num_neighbors,
            named_ordering,
            self.sphere,
            axis_scale=structure.axis_scale,
            seed=structure.seed,
        ).to(self.device)

    def __repr__(self) -> str:
        ordering = self.structure.ordering
        return f"NeighborGraph({self.num_sites} sites, {self.num_neighbors} neighbours, {ordering})"


def graph_like(graph: NeighborGraph, x: np.ndarray) -> NeighborGraph:
    """A graph with the same settings over other inputs. Those of a network get nearest neighbours."""
    return graph._like(x)


def unmoved(graph: NeighborGraph) -> NeighborGraph:
    """The graph that found this one's links. It lasts from step to step, and so does its memo."""
    return graph._unmoved or graph


def detached(graph: NeighborGraph) -> NeighborGraph:
    """The same graph, through which no gradient passes."""
    return graph._with(structure=graph.structure.detached())


def site_coordinates(graph: NeighborGraph) -> Tensor:
    """The sites as kernels see them, on the graph's device and differentiable in its inputs."""
    return graph.structure.site_coordinates(graph.index)


def moving_coordinates(graph: NeighborGraph) -> Tensor | None:
    """The sites as kernels see them, if results must be differentiable in them."""
    return site_coordinates(graph) if carries_gradient(graph.structure.source) else None


def following(part: NeighborGraph, graph: NeighborGraph, sites: Tensor) -> NeighborGraph:
    """``part``, which is a graph of some ``sites`` of the unmoved ``graph``, where they are now."""
    source = graph.structure.source
    if source is None and graph._unmoved is None:
        return part
    points = graph.points if source is None else site_means(source, graph.index, graph.num_sites)
    return part._moved_to(points.to(part.device)[sites], graph.structure.dtype)


def attached(graph: NeighborGraph, rows: Tensor) -> NeighborGraph:
    """The graph, differentiable in ``rows``, which have the values that built it."""
    structure = graph.structure.detached()
    structure.source = rows
    return graph._with(structure=structure)


def subgraph(graph: NeighborGraph, kept: np.ndarray) -> NeighborGraph:
    """The graph of the sites under the mask ``kept``. A network keeps the edges between them."""
    structure = graph.structure
    new_label = np.where(kept, kept.cumsum() - 1, -1)
    if structure.ordering == "edges":
        parents = np.append(new_label, -1)[to_numpy(structure.blocks.neighbors)[kept]]
        child, slot = np.nonzero(parents >= 0)
        edges = np.column_stack([child, parents[child, slot]])
        return NeighborGraph.from_edges(to_numpy(graph.points)[kept], edges).to(graph.device)
    sites = graph._sites(structure.axis_scale, kept)
    if structure.ordering == "given":
        order = new_label[to_numpy(structure.order)]
        order = order[order >= 0]
    else:
        order = sites.search.order(structure.ordering, structure.seed)
    return graph._relinked(sites, structure.ordering, order, graph.num_neighbors)
