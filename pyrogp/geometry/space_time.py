"""Sites that are a place and a time, each linked to a few earlier ones."""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_count, as_points, coordinate_names, float_dtype
from pyrogp._util.maps import crs_of
from pyrogp.geometry.degrees import warn_of_degrees
from pyrogp.geometry.graph import (
    DEFAULT_NEIGHBORS,
    NeighborGraph,
    check_width,
    read_axis_scale,
    read_sites,
    unmoved,
)
from pyrogp.geometry.space import Space
from pyrogp.geometry.time_search import TimeSearch

_DEFAULT_NEIGHBORS = 2 * DEFAULT_NEIGHBORS + 1  # Neighbours at the site's own time, and at earlier ones.


def _read_time(time: ArrayLike, num_rows: int) -> Tensor:
    column = as_points(time, "time", 1)
    if len(column) not in (1, num_rows):
        raise ValueError(
            f"time has {len(column)} values, but x has {num_rows} rows. Give one time for each row, or one "
            "for all. For the same places at several times, repeat the rows of x."
        )
    return column.expand(num_rows, 1)


class SpaceTimeGraph(NeighborGraph):
    """Places that were visited at some times: the geometry of a ``SpaceTimeGP``.

    A site is a distinct pair of a place and a time, so places may differ from one time to the next at no
    cost. Building takes O(n log n) time for n sites. The graph does not depend on the rows' order, nor on
    the units or offsets of space and time.

    Args:
        x: Places of shape (n,) or (n, d).
        time: A number for each row, such as its year, or one for all. Times may be unevenly spaced.
        num_neighbors: How many earlier sites each is conditioned on, at its own time and at others. A
            field whose times are independent takes half as many, all at the site's own time.
        sphere: Whether the first two columns of ``x`` are longitude and latitude in degrees.
        axis_scale: For each column of ``x``, the length that counts as one unit when looking for neighbours.

    Attributes:
        index: The site of each row. Sites are numbered in the order of their first rows.
        points: Each site's place and then its time, in float64, of shape (sites, d + 1).
        num_sites: The number of sites.

    Example:
        >>> graph = SpaceTimeGraph([[0.0, 0.0], [1.0, 0.5], [0.0, 0.0]], time=[2003, 2003, 2007])
        >>> graph.num_sites
        3
    """

    def __init__(
        self,
        x: ArrayLike,
        time: ArrayLike,
        num_neighbors: int = _DEFAULT_NEIGHBORS,
        sphere: bool = False,
        *,
        axis_scale: ArrayLike = 1.0,
    ) -> None:
        self.columns = tuple(coordinate_names(x))
        self.crs = crs_of(x)
        places = as_points(x, "x")
        space = Space(int(places.shape[1]), bool(sphere))
        if not sphere:
            warn_of_degrees(x, "x", places)
        space.read(places[:1], "x")  # Time must not pass for a latitude.
        rows = torch.cat([places, _read_time(time, len(places)).to(places.device)], 1)
        lengths = np.append(read_axis_scale(axis_scale, space), 1.0)
        self._build(rows, float_dtype(x), as_count(num_neighbors, "num_neighbors"), sphere, lengths, True)

    def _build(
        self,
        rows: ArrayLike,
        dtype: torch.dtype | None,
        num_neighbors: int,
        sphere: bool,
        axis_scale: np.ndarray,
        across_times: bool,
    ) -> None:
        def make_search(points: np.ndarray, lengths: np.ndarray) -> TimeSearch:
            return TimeSearch(points, lengths[:-1], across_times)

        self.num_neighbors = num_neighbors
        self._across_times = across_times
        self._parted: list[SpaceTimeGraph] = []  # Filled on first use.
        sites = read_sites(rows, sphere, axis_scale, True, make_search)._replace(dtype=dtype)
        order = sites.search.order("time")
        width = min(num_neighbors, len(order) - 1)
        check_width(len(order), width, "Lower num_neighbors.")
        self._link(sites, "time", 0, order, sites.search.earlier(order, width))

    def _like(self, x: np.ndarray) -> "SpaceTimeGraph":
        structure = self.structure
        graph = SpaceTimeGraph.__new__(SpaceTimeGraph)
        graph._build(
            x, structure.dtype, self.num_neighbors, self.sphere, structure.axis_scale, self._across_times
        )
        return graph.to(self.device)

    def _with(self, **changes: object) -> Self:
        return super()._with(**{"_parted": [], **changes})

    def to(self, device: torch.device | str) -> Self:
        """The same graph, whose fields live on ``device``."""
        return super().to(device)._with(_parted=[graph.to(device) for graph in self._parted])

    def moved(self, x: ArrayLike) -> Self:
        """As :meth:`NeighborGraph.moved`, where ``x`` holds the new places. The times stay as they are."""
        places = self._read_rows(x, self.structure.space.dim - 1)
        return self._moved_to(torch.cat([places, self.points[self.index, -1:]], 1), float_dtype(x))

    def renewed(self, *, axis_scale: ArrayLike = None) -> Self:
        """As :meth:`NeighborGraph.renewed`, where ``axis_scale`` is for the columns of the places."""
        space = self.structure.space
        lengths = self.structure.axis_scale
        if axis_scale is not None:
            lengths = np.append(read_axis_scale(axis_scale, space._replace(dim=space.dim - 1)), 1.0)
        graph = super().renewed(axis_scale=lengths)
        linked = unmoved(self)
        if isinstance(linked, SpaceTimeGraph) and linked._parted:
            graph._parted.append(within_times(self).renewed(axis_scale=lengths[:-1]))
        return graph

    def __repr__(self) -> str:
        num_times = len(np.unique(self.structure.coordinates[:, -1]))
        return f"SpaceTimeGraph({self.num_sites} sites, {num_times} times, {self.num_neighbors} neighbours)"


def within_times(graph: SpaceTimeGraph) -> SpaceTimeGraph:
    """The graph of the same rows, in which each site has half as many neighbours, all at its own time."""
    if not graph._across_times:
        return graph
    linked = graph._unmoved
    structure = graph.structure
    if graph._parted:
        return graph._parted[0]
    if isinstance(linked, SpaceTimeGraph):
        rows = graph.points[graph.index] if structure.source is None else structure.source
        parted = within_times(linked)._moved_to(rows, structure.dtype)
    else:
        place_scale = structure.space.search_scale(structure.axis_scale)[:-1]
        search = TimeSearch(structure.coordinates, place_scale, across_times=False)
        sites = graph._sites(structure.axis_scale)._replace(search=search)
        num_neighbors = max(graph.num_neighbors // 2, 1)
        parted = graph._relinked(sites, "time", search.order("time"), num_neighbors)
        parted = parted._with(_across_times=False)
    graph._parted.append(parted)
    return parted
