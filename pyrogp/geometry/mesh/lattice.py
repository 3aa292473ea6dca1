"""The vertices of ``Mesh.around``: equilateral triangles over the inputs, in rings of ever larger ones."""

import math

import numpy as np

from pyrogp._util.inputs import check_memory
from pyrogp.geometry.mesh.polygons import along, area_of, contains, perimeter

_ROW_HEIGHT = math.sqrt(3) / 2
_GROWTH = 1.4  # Of the triangles, from one ring of the margin to the next.
_DIRECTIONS = 64  # The sides of the convex polygon that stands for the inputs.
_LEAST_RING = 12  # Vertices.
_VALUES_PER_VERTEX = 500  # The mesh, and a field's precision on it.


def _outline(extent: np.ndarray, normals: np.ndarray, distance: float) -> np.ndarray:
    """The convex polygon whose sides lie ``distance`` beyond the inputs' ``extent`` along the ``normals``."""
    pairs = np.stack([normals, np.roll(normals, -1, axis=0)], 1)
    limits = np.stack([extent, np.roll(extent, -1)], 1) + distance
    return np.linalg.solve(pairs, limits[..., None])[..., 0]


def _lattice(outline: np.ndarray, spacing: float) -> np.ndarray:
    """The points of a triangular lattice within a convex outline, a row at a time."""
    low = outline.min(0)
    high = outline.max(0)
    across = np.arange(low[0] // spacing, high[0] // spacing + 1)
    rows = []
    for row in np.arange(low[1] // (_ROW_HEIGHT * spacing), high[1] // (_ROW_HEIGHT * spacing) + 1):
        points = spacing * np.stack([across + row % 2 / 2, np.full_like(across, _ROW_HEIGHT * row)], 1)
        rows.append(points[contains([[outline]], points)])
    return np.concatenate(rows)


def _ring(outline: np.ndarray, step: float) -> np.ndarray:
    length = perimeter(outline)
    count = max(_LEAST_RING, math.ceil(length / step))
    return along(outline, np.arange(count) * length / count)


def triangulate_around(points: np.ndarray, spacing: float, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """Vertices and triangles that cover the points' convex hull finely, and at least a margin around it."""
    from scipy.spatial import Delaunay

    center = (points.min(0) + points.max(0)) / 2
    centered = points - center
    angles = 2 * math.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
    normals = np.stack([np.cos(angles), np.sin(angles)], 1)
    extent = np.array([(centered @ normal).max() for normal in normals])

    inner = _outline(extent, normals, spacing)
    count = area_of([[inner]]) / (_ROW_HEIGHT * spacing**2)
    remedy = "Give a larger spacing, in the units of x."
    check_memory(_VALUES_PER_VERTEX * count, f"A mesh of about {count:,.0f} vertices", remedy)
    parts = [_lattice(inner, spacing)]
    step = spacing
    distance = 1.5 * spacing  # The first ring keeps half a spacing clear of the lattice.
    parts.append(_ring(_outline(extent, normals, distance), step))
    while distance < margin:
        step *= _GROWTH
        distance += _ROW_HEIGHT * step
        parts.append(_ring(_outline(extent, normals, distance), step))

    # A further ring is triangulated and dropped, or the straight parts of the last would make flat triangles.
    vertices = np.concatenate(parts)
    scaffold = _ring(_outline(extent, normals, distance + 2 * step), step)
    triangles = Delaunay(np.concatenate([vertices, scaffold])).simplices
    return center + vertices, triangles[(triangles < len(vertices)).all(1)]
