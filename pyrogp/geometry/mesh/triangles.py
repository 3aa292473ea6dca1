"""The geometry of triangles, each given by its ``corners`` (..., 3, 2), and reading a mesher's output."""

import numpy as np
import torch

from pyrogp._util.inputs import ArrayLike, as_points, as_tensor, describe_rows
from pyrogp._util.transforms import to_numpy
from pyrogp.geometry.labels import as_labels

_LEAST_HEIGHT = 1e-9  # As a share of a triangle's longest side. Any flatter is a line, but for rounding.


def cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The cross product of vectors (..., 2)."""
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def sides(corners: np.ndarray) -> np.ndarray:
    """The side opposite each corner, as a vector."""
    return corners[..., [2, 0, 1], :] - corners[..., [1, 2, 0], :]


def signed_areas(corners: np.ndarray) -> np.ndarray:
    """Positive where the corners run anticlockwise."""
    return cross(corners[..., 1, :] - corners[..., 0, :], corners[..., 2, :] - corners[..., 0, :]) / 2


def slopes(corners: np.ndarray) -> np.ndarray:
    """The gradient (..., 3, 2) of each corner's hat function, which is 1 there and 0 at the other two."""
    return sides(corners)[..., ::-1] * [-1, 1] / (2 * signed_areas(corners)[..., None, None])


def radii(corners: np.ndarray) -> np.ndarray:
    """The distance from each centroid to its furthest corner."""
    return np.linalg.norm(corners - corners.mean(-2, keepdims=True), axis=-1).max(-1)


def read_vertices(vertices: ArrayLike) -> np.ndarray:
    """A user's vertices as a new array (n, 2)."""
    points = to_numpy(as_points(vertices, "vertices"))
    is_planar = points.shape[1] == 2 or (points.shape[1] == 3 and (points[:, 2] == points[:1, 2]).all())
    if not is_planar:
        raise ValueError(
            f"vertices must have two columns, or a third that is constant, but has shape {points.shape}. "
            "A Mesh is planar: project a surface or a sphere first."
        )
    return points[:, :2].copy()


def read_triangles(triangles: ArrayLike, vertices: np.ndarray) -> np.ndarray:
    """A user's triangles (t, 3), counted from 0 and anticlockwise.

    If neither 0 nor the number of vertices occurs, they count from 1 only if from 0 they make no mesh.
    """
    shape = tuple(as_tensor(triangles, "triangles").shape)
    if len(shape) != 2 or shape[1] != 3 or shape[0] == 0:
        raise ValueError(f"triangles must have shape (triangles, 3), but has shape {shape}.")
    count = len(vertices)
    numbers = as_labels(triangles, "triangles", count + 1, "vertex numbers")
    faults = []
    for first in (0, 1):
        if numbers.min() >= first and numbers.max() < count + first:
            oriented = _anticlockwise(numbers - first, vertices)
            faults.append(_fault(oriented, vertices))
            if faults[-1] is None:
                return oriented
    unnumbered = f"triangles holds both 0 and {count}, but there are only {count} vertices."
    raise ValueError(faults[0] if faults else unnumbered)


def _anticlockwise(triangles: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    return np.where(signed_areas(vertices[triangles])[:, None] < 0, triangles[:, ::-1], triangles)


def _fault(triangles: np.ndarray, vertices: np.ndarray) -> str | None:
    """Why anticlockwise triangles make no mesh, if they do not."""
    corners = vertices[triangles]
    is_flat = 2 * signed_areas(corners) <= _LEAST_HEIGHT * np.square(sides(corners)).sum(-1).max(-1)
    if is_flat.any():
        return (
            f"triangles is degenerate in {describe_rows(torch.from_numpy(is_flat))}: the corners coincide "
            "or lie on a line. Merge repeated vertices, and drop such triangles."
        )
    # Two neighbours run along their shared side in opposite directions, unless one covers the other.
    directed = triangles * len(vertices) + np.roll(triangles, 1, axis=1)
    _, which, counts = np.unique(directed.ravel(), return_inverse=True, return_counts=True)
    overlaps = (counts[which] > 1).reshape(-1, 3).any(1)
    if overlaps.any():
        return (
            f"triangles overlap in {describe_rows(torch.from_numpy(overlaps))}. List each once, and keep the "
            "vertices in the mesher's order."
        )
    return None
