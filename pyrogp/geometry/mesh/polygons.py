"""Reading a user's polygons, and what lies within them."""

from collections.abc import Iterable, Sequence
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np

from pyrogp._util.inputs import ArrayLike, as_points
from pyrogp._util.transforms import to_numpy
from pyrogp.geometry.mesh.finder import Finder
from pyrogp.geometry.mesh.triangles import cross


@runtime_checkable
class Shape(Protocol):
    """A geometry of shapely, or a column of them."""

    @property
    def geom_type(self) -> str: ...


class _Ring(Protocol):
    coords: Sequence[tuple[float, ...]]


@runtime_checkable
class _ShapelyPolygon(Protocol):
    exterior: _Ring
    interiors: Iterable[_Ring]


#: An outline's vertices (k, 2), a shapely polygon or multipolygon, or a sequence or GeoSeries of these.
PolygonsLike: TypeAlias = ArrayLike | Shape

#: The outline, anticlockwise, and then any holes, clockwise. Each is an array (k, 2).
Polygon: TypeAlias = list[np.ndarray]


def read_polygons(given: PolygonsLike, name: str) -> list[Polygon]:
    """Each of a user's polygons."""
    given = getattr(given, "geoms", getattr(given, "geometry", given))
    if isinstance(given, Iterable) and depth_of(given) > 2:
        return [polygon for part in given for polygon in read_polygons(part, name)]  # type: ignore[arg-type]
    if not isinstance(given, Shape):
        return [[_read_ring(given, name)]]
    if not isinstance(given, _ShapelyPolygon):
        raise ValueError(f"{name} must hold polygons, but has a {given.geom_type}. Give it a buffer.")
    rings = (ring.coords for ring in (given.exterior, *given.interiors) if ring.coords)
    read = [_read_ring(np.asarray(ring)[:, :2], name) for ring in rings]
    return [[read[0], *(hole[::-1] for hole in read[1:])]] if read else []


def depth_of(given: object) -> int:
    """How deeply numbers are nested: 1 in a vector, 2 in a polygon, and more in polygons or in nothing."""
    if isinstance(given, str) or not isinstance(given, Iterable) or getattr(given, "shape", None) == ():
        return 2 if isinstance(given, Shape) else 0
    if hasattr(given, "columns"):
        return 2
    return 1 + next(map(depth_of, given), 2)


def _read_ring(vertices: ArrayLike, name: str) -> np.ndarray:
    ring = to_numpy(as_points(vertices, name, 2))
    area = _moments(ring - ring[:1])[0]
    if area == 0:
        raise ValueError(
            f"{name} has a polygon with no area. Give three or more vertices, in order around it."
        )
    return ring if area > 0 else ring[::-1]


def _moments(ring: np.ndarray) -> np.ndarray:
    """The signed integrals of 1, x and y over a ring, by Green's theorem."""
    following = np.roll(ring, -1, axis=0)
    doubled = cross(ring, following)
    return np.append(doubled.sum() / 2, doubled @ (ring + following) / 6)


def area_of(polygons: Sequence[Polygon]) -> float:
    """Their total area."""
    return sum(_moments(ring - ring[0])[0] for polygon in polygons for ring in polygon)


def _in_ring(ring: np.ndarray, points: np.ndarray) -> np.ndarray:
    from matplotlib.path import Path

    inside = ((points >= ring.min(0)) & (points <= ring.max(0))).all(1)
    inside[inside] = Path(ring - ring[0]).contains_points(points[inside] - ring[0])
    return inside


def contains(polygons: Sequence[Polygon], points: np.ndarray) -> np.ndarray:
    """Which points lie in any of the polygons."""
    inside = np.zeros(len(points), dtype=bool)
    for polygon in polygons:
        inside |= np.logical_xor.reduce([_in_ring(ring, points) for ring in polygon])
    return inside


def along(ring: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The points at these distances along a ring from its first vertex."""
    closed = np.concatenate([ring, ring[:1]])
    travelled = np.append(0.0, np.linalg.norm(np.diff(closed, axis=0), axis=1).cumsum())
    return np.stack([np.interp(positions, travelled, column) for column in closed.T], 1)


def perimeter(ring: np.ndarray) -> float:
    """The length of a ring."""
    return float(np.linalg.norm(ring - np.roll(ring, 1, axis=0), axis=1).sum())


def _clipped(ring: np.ndarray, height: np.ndarray) -> np.ndarray:
    """The part of a ring where a linear function, with this ``height`` at its vertices, is not negative."""
    is_kept = height >= 0
    crosses = is_kept != np.roll(is_kept, -1)
    share = height / np.where(crosses, height - np.roll(height, -1), 1.0)
    crossings = ring + share[:, None] * (np.roll(ring, -1, axis=0) - ring)
    return np.stack([ring, crossings], 1)[np.stack([is_kept, crosses], 1)]


def hat_integrals(polygons: Sequence[Polygon], finder: Finder, areas: np.ndarray) -> np.ndarray:
    """The exact integral (triangles, 3) of each corner's hat function over the polygons.

    A triangle that is clear of a ring lies wholly on one side. The ring is clipped to each of the others, as
    by Sutherland and Hodgman.
    """
    from scipy.spatial import KDTree

    integrals = np.zeros((len(areas), 3))
    step = np.median(finder.radii)
    for ring in (ring for polygon in polygons for ring in polygon):
        margin = finder.radii[:, None]
        in_box = (finder.centroids >= ring.min(0) - margin) & (finder.centroids <= ring.max(0) + margin)
        nearby = np.flatnonzero(in_box.all(1))
        outline = KDTree(along(ring, np.arange(0, perimeter(ring), step)))
        is_cut = outline.query(finder.centroids[nearby])[0] <= finder.radii[nearby] + step
        whole = nearby[~is_cut & _in_ring(ring, finder.centroids[nearby])]
        integrals[whole] += np.sign(area_of([[ring]])) * areas[whole, None] / 3
        for triangle in nearby[is_cut]:
            part = ring - finder.centroids[triangle]
            for slope in finder.slopes[triangle]:
                part = _clipped(part, 1 / 3 + part @ slope)
            moments = _moments(part)
            integrals[triangle] += moments[0] / 3 + finder.slopes[triangle] @ moments[1:]
    return integrals
