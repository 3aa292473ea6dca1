"""Noticing longitude and latitude where distances are those of a plane.

Only labels tell: a CRS, or the names of columns. Bare numbers in the same range could be kilometres.
"""

import re

import numpy as np

from pyrogp._util.inputs import ArrayLike, as_tensor, coordinate_names, warn_about_data
from pyrogp._util.maps import crs_of, is_geographic

_LONGITUDE = frozenset({"lon", "long", "lng", "longitude"})
_LATITUDE = frozenset({"lat", "latitude"})
_LENGTHS = frozenset({"km", "m"})
_MOST_COLUMNS = 3  # A place, and a time or a depth. More are the features of a regression.
_HARMLESS_LATITUDE = 11.0  # Up to here a degree east is within 2% of a degree north.
_REMEDY = (
    "Project it, as GeoPandas' to_crs(x.estimate_utm_crs()) does, or use sphere=True in a NeighborGraph or a "
    "SpatialGP. If a plane is what you mean, pass a plain array."
)


def _column_of(names: list[str], spellings: frozenset[str]) -> int | None:
    """The first column that has one of the spellings as a word of its name, and no unit of length."""
    for position, name in enumerate(names):
        words = {word.casefold() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}
        if words & spellings and not words & _LENGTHS:
            return position
    return None


def warn_of_degrees(x: ArrayLike, name: str, points: ArrayLike) -> None:
    """Warn if the labels of ``x``, which was read as ``points`` (n, d), say that it is in degrees."""
    if is_geographic(crs_of(x)):
        warn_about_data(f"{name} has a CRS in degrees, but distances are taken as on a plane. {_REMEDY}")
        return
    names = coordinate_names(x)
    east = _column_of(names, _LONGITUDE)
    north = _column_of(names, _LATITUDE)
    if east is None or north is None or east == north or len(names) > _MOST_COLUMNS:
        return
    longitude, latitude = as_tensor(points, name).numpy(force=True).T[[east, north]]
    furthest = np.abs(latitude).max(initial=0)
    if _HARMLESS_LATITUDE < furthest <= 90 and np.abs(longitude).max() <= 360:
        warn_about_data(
            f"{name} has the columns {names[east]!r} and {names[north]!r}, which look like degrees, but "
            f"distances are taken as on a plane. At latitude {furthest:.0f} a degree east is only "
            f"{np.cos(np.radians(furthest)):.2f} of a degree north. {_REMEDY}"
        )
