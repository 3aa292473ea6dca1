"""Where to draw values: reading a grid, a graph or a table's columns."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrogp._tables.conversion import as_inputs
from pyrogp._tables.coordinates import Coordinates
from pyrogp._util.inputs import ArrayLike, as_points, as_tensor, coordinate_names, label_order
from pyrogp._util.maps import axis_names, coordinates_of, crs_of, is_geographic, load_shapely, shapes_of
from pyrogp.geometry import Adjacency, Grid, Mesh, NeighborGraph
from pyrogp.geometry.grid import unpadded_shape
from pyrogp.results.panels import AxisLabels

Geometry = Grid | Mesh | NeighborGraph | Adjacency | ArrayLike

_LANDMARKS = 50  # A layout keeps the distances from so many nodes.


class Places(NamedTuple):
    """The ``points`` (n, d) of some values, how to label their axes, and any ``polygons`` (n,) they fill."""

    points: Tensor
    labels: AxisLabels
    polygons: np.ndarray | None = None


def _of_table(table: ArrayLike) -> Places:
    frame = as_inputs(table, "on")
    coordinates = Coordinates.of(frame)
    names = coordinate_names(table) or [str(getattr(table, "name", None) or "")]
    labels = AxisLabels(names, coordinates.epoch, coordinates.zone, is_geographic(crs_of(table)))
    return Places(coordinates.read(frame, None).detach().cpu(), labels)


def _polygons_of(on: Geometry) -> np.ndarray | None:
    if isinstance(on, Adjacency):
        return on.polygons
    shapes = shapes_of(on)
    return shapes if shapes is not None and (load_shapely().get_dimensions(shapes) == 2).any() else None


def _of_polygons(polygons: np.ndarray, crs: str | None) -> Places:
    """Areas, at their centroids. A missing one is at NaN."""
    centroids = as_tensor(coordinates_of(load_shapely().centroid(polygons), "on"), "on")
    return Places(centroids, AxisLabels(axis_names(crs), sphere=is_geographic(crs)), polygons)


def _of_grid(grid: Grid, count: int) -> Places:
    is_cropped = count == unpadded_shape(grid).numel()
    shown = Grid(unpadded_shape(grid), grid.spacing, grid.origin) if is_cropped else grid
    return Places(as_points(shown.points, "on").cpu(), AxisLabels())


def _of_graph(graph: NeighborGraph, count: int) -> Places:
    points = graph.points if count == graph.num_sites else graph.points[graph.index]
    names = graph.columns or (("longitude", "latitude") if graph.sphere else ())
    if points.shape[1] > 2 and (points[:, 2:] == points[0, 2:]).all():  # One time of a space-time graph.
        points = points[:, :2]
    return Places(points.cpu(), AxisLabels(names, sphere=graph.sphere))


def layout(adjacency: Adjacency) -> Tensor:
    """Positions whose distances are near a graph's path lengths, by Brandes and Pich's PivotMDS."""
    from scipy.sparse.csgraph import shortest_path

    size = adjacency.num_nodes
    landmarks = np.linspace(0, size - 1, min(size, _LANDMARKS)).astype(int)
    lengths = shortest_path(adjacency.matrix, unweighted=True, indices=landmarks).T
    is_reached = np.isfinite(lengths)
    squares = np.where(is_reached, lengths, lengths[is_reached].max() + 1) ** 2
    squares -= squares.mean(0)
    squares -= squares.mean(1, keepdims=True)
    vectors, sizes, _ = np.linalg.svd(squares, full_matrices=False)
    leading = np.pad(vectors * np.sqrt(sizes), [(0, 0), (0, 1)])[:, :2]
    # Nodes with the same neighbours would hide one another.
    nudge = 0.02 * np.ptp(leading) * np.random.default_rng(0).standard_normal((size, 2))
    return torch.from_numpy(leading + nudge)


def in_order_of(values: ArrayLike, places: Geometry) -> ArrayLike:
    """A pandas column in the order of a table that has the same index. Anything else pairs by position."""
    import pandas as pd

    if not (isinstance(values, pd.Series) and isinstance(places, pd.Series | pd.DataFrame)):
        return values
    order = label_order(values.index, places.index)
    return values if order is None else values.iloc[order]


def read_places(on: Geometry, count: int, name: str) -> Places:
    """The places of ``count`` values, which the argument ``name`` holds."""
    if (polygons := _polygons_of(on)) is not None:
        places = _of_polygons(polygons, crs_of(on))
    elif isinstance(on, Grid):
        places = _of_grid(on, count)
    elif isinstance(on, Mesh):
        places = Places(on.points, AxisLabels())
    elif isinstance(on, NeighborGraph):
        places = _of_graph(on, count)
    elif isinstance(on, Adjacency):
        places = Places(layout(on), AxisLabels())
    else:
        places = _of_table(on)
    if len(places.points) != count:
        raise ValueError(
            f"{name} has {count} values on its last axis, but on has {len(places.points)} places."
        )
    return places
