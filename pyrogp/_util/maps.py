"""Shapes as shapely and GeoPandas hold them, and their coordinate reference system (CRS).

Neither library is loaded to find out whether an argument is theirs: whoever made a shape has loaded it.
"""

import importlib
import sys
from types import ModuleType

import numpy as np


def load_shapely() -> ModuleType:
    """The shapely module, or an error that says how to install it."""
    try:
        return importlib.import_module("shapely")
    except ImportError as error:
        raise ImportError(
            'Polygons need shapely, which is optional. To get it and GeoPandas: pip install "pyrogp[maps]".'
        ) from error


def _is_geopandas(value: object, *classes: str) -> bool:
    geopandas = sys.modules.get("geopandas")
    return geopandas is not None and isinstance(value, tuple(getattr(geopandas, name) for name in classes))


def _is_missing(item: object) -> bool:
    return item is None or (isinstance(item, float) and np.isnan(item))


def shapes_of(value: object) -> np.ndarray | None:
    """The shapes (n,) of a GeoSeries, a GeoDataFrame, a sequence or a lone shape. None for anything else."""
    shapely = sys.modules.get("shapely")
    if shapely is None:
        return None
    if _is_geopandas(value, "GeoDataFrame"):
        value = getattr(value, "geometry", None)
    if isinstance(value, shapely.Geometry):
        value = [value]
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if not (isinstance(value, list | tuple) or (kind == "O" and getattr(value, "ndim", None) == 1)):
        return None
    items = value if isinstance(value, list | tuple) else np.asarray(value)
    if not all(isinstance(item, shapely.Geometry) or _is_missing(item) for item in items):
        return None
    shapes = np.fromiter((None if _is_missing(item) else item for item in items), dtype=object)
    return shapes if _is_geopandas(value, "GeoSeries") or shapely.is_geometry(shapes).any() else None


def coordinates_of(value: object, name: str) -> np.ndarray | None:
    """The x and y (n, 2) of shapely's points, NaN where one is missing. None if these are no shapes."""
    shapes = shapes_of(value)
    if shapes is None:
        return None
    shapely = load_shapely()
    rows = np.flatnonzero(~(shapely.is_missing(shapes) | shapely.is_empty(shapes)))
    is_point = (shapely.get_dimensions(shapes[rows]) == 0) & (shapely.get_num_coordinates(shapes[rows]) == 1)
    if not is_point.all():
        row = rows[is_point.argmin()]
        raise ValueError(
            f"{name} must hold points, but has a {shapes[row].geom_type} in row {row}. Give each shape's "
            "centroid, or for a field on areas use Adjacency.from_polygons."
        )
    coordinates = np.full((len(shapes), 2), np.nan)
    coordinates[rows] = shapely.get_coordinates(shapes[rows])
    return coordinates


def crs_of(value: object) -> str | None:
    """The CRS of a GeoSeries or a GeoDataFrame, or of the one from which a geometry was built."""
    crs = getattr(value, "crs", None)
    is_data = hasattr(value, "__array__")  # Its crs is pyproj's, or else a column or a note of the same name.
    text = getattr(crs, "srs", None) if is_data else crs
    return text if isinstance(text, str) else None


def is_geographic(crs: str | None) -> bool:
    """Whether a CRS is one of longitude and latitude."""
    if crs is None:
        return False

    from pyproj import CRS

    return CRS(crs).is_geographic


def axis_names(crs: str | None) -> list[str]:
    """What to call the two coordinates of shapes."""
    return ["longitude", "latitude"] if is_geographic(crs) else ["x", "y"]


def check_same_crs(fitted: str | None, new: str | None, name: str) -> None:
    """Refuse places in another CRS than a field's or a fit's. An unknown one is taken to agree."""
    if fitted is None or new is None or fitted == new:
        return

    from pyproj import CRS

    wanted = CRS(fitted)
    given = CRS(new)
    if not given.equals(wanted, ignore_axis_order=True):
        raise ValueError(
            f"{name} has the CRS {given.to_string()}, but the field's own places have {wanted.to_string()}. "
            "Convert it with GeoPandas' to_crs."
        )
