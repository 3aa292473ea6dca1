"""Which polygons of a map border on which.

Digitised borders seldom coincide, so two areas are neighbours if they overlap, touch or nearly touch.
"""

from collections.abc import Iterable

import numpy as np
import torch

from pyrogp._util.inputs import describe_rows, warn_about_data
from pyrogp._util.maps import load_shapely, shapes_of

_GAP = 1e-3  # The default tolerance, as a share of the square root of the smaller area.
_CORNER = 20  # In tolerances. A contact whose outline is shorter is a corner.


def _refuse(bad: np.ndarray, fault: str, remedy: str) -> None:
    if bad.any():
        raise ValueError(f"geometry {fault} in {describe_rows(torch.from_numpy(bad))}. {remedy}")


def read_polygons(geometry: Iterable[object]) -> np.ndarray:
    """A valid shape (n,) for each area. An outline that crosses itself is repaired."""
    shapely = load_shapely()
    is_collection = hasattr(geometry, "__array__") or not isinstance(geometry, Iterable)
    shapes = shapes_of(geometry if is_collection else list(geometry))
    if shapes is None or len(shapes) == 0:
        raise ValueError(
            "geometry must be a GeoSeries, a GeoDataFrame or a sequence of shapely polygons, with at least "
            "one. Read a file with geopandas.read_file, and text with shapely.from_wkt."
        )
    is_absent = shapely.is_missing(shapes) | shapely.is_empty(shapes)
    _refuse(is_absent, "is missing or empty", "Drop those areas from the table, or supply their polygons.")
    _refuse(shapely.get_dimensions(shapes) != 2, "is not a polygon", "For points, use a NeighborGraph.")
    corners, owners = shapely.get_coordinates(shapes, return_index=True)
    is_lost = np.bincount(owners, ~np.isfinite(corners).all(1)) > 0
    _refuse(is_lost, "has a NaN or infinite coordinate", "Check that its CRS covers those areas.")
    return shapely.make_valid(shapes)


def bordering_pairs(polygons: np.ndarray, corners: bool, tolerance: float | None) -> np.ndarray:
    """The pairs (E, 2) of neighbours, some of them twice."""
    shapely = load_shapely()
    if tolerance is None:
        gaps = _GAP * np.sqrt(shapely.area(polygons))
    elif 0 <= tolerance < np.inf:
        gaps = np.full(len(polygons), float(tolerance))
    else:
        raise ValueError(f"tolerance must be zero or positive, but is {tolerance}.")

    pairs = shapely.STRtree(polygons).query(polygons, "dwithin", distance=gaps).T
    first, second = pairs.T
    pairs = pairs[(first != second) & (gaps[first] <= gaps[second])]
    _warn_of_faults(polygons, pairs, tolerance is None)
    if corners:
        return pairs
    smaller, larger = pairs.T
    contacts = shapely.intersection(shapely.buffer(polygons, gaps)[smaller], polygons[larger])
    return pairs[shapely.length(contacts) > _CORNER * gaps[smaller]]


def _warn_of_faults(polygons: np.ndarray, pairs: np.ndarray, has_default_tolerance: bool) -> None:
    """Warn of a table that repeats its areas, and of a map whose gaps are too wide to be closed."""
    is_copy = load_shapely().equals_exact(*polygons[pairs.T])
    if is_copy.any():
        rows = describe_rows(torch.from_numpy(np.bincount(pairs[is_copy].max(1)) > 0))
        warn_about_data(
            f"geometry repeats an earlier polygon in {rows}, and each row becomes a node. Give each area "
            "once, and index the field by each row's area."
        )
    islands = len(polygons) - len(np.unique(pairs))
    if has_default_tolerance and islands > max(len(polygons) / 2, 1):
        warn_about_data(
            f"{islands} of the {len(polygons)} polygons have no neighbour. If their borders have gaps, pass "
            "tolerance=, the widest gap to close, in the map's units."
        )
