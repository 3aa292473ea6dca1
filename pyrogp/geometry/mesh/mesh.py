"""A planar triangulation, and reading values between its vertices."""

import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.frozen import Frozen
from pyrogp._util.inputs import ArrayLike, ParameterError, as_points, as_tensor, describe_rows, float_dtype
from pyrogp._util.maps import check_same_crs, crs_of
from pyrogp._util.memo import Memo
from pyrogp._util.transforms import to_numpy, varies
from pyrogp.geometry.degrees import warn_of_degrees
from pyrogp.geometry.mesh.finder import Finder
from pyrogp.geometry.mesh.lattice import triangulate_around
from pyrogp.geometry.mesh.polygons import (
    PolygonsLike,
    Shape,
    area_of,
    contains,
    depth_of,
    hat_integrals,
    read_polygons,
)
from pyrogp.geometry.mesh.triangles import read_triangles, read_vertices, signed_areas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KEPT_STRUCTURES = 8  # A field's matrices, in and out of inference mode, and a few barriers.
_KEPT_LOOKUPS = 32  # Sets of inputs and regions: a model may read one for each year.
_DOUBLE_ROUNDING = 1e-13  # How far rounding may have moved an input, as a share of the largest coordinate.
_SINGLE_ROUNDING = 2e-7
_UNCOVERED_SHARE = 1e-6  # Of a polygon's area, which rounding may leave outside the mesh.


class Mesh(Frozen):
    """A planar triangulation: the geometry of ``MeshGP``.

    ``Mesh.around`` makes one, and the arrays of fmesher or gmsh work as they are. It may be concave, and have
    holes. Build it once, outside the model, since it keeps its matrices and the triangles of recent inputs.

    Args:
        vertices: Projected coordinates (n, 2). A constant third column is dropped. A vertex that is in no
            triangle keeps its number, and affects nothing.
        triangles: Each one's vertex numbers, of shape (t, 3), counted from 0 or from 1, either way round.

    Attributes:
        vertices: A read-only array (n, 2).
        triangles: A read-only array (t, 3), counted from 0 and anticlockwise.
        areas: Those of the triangles.

    Example:
        >>> mesh = Mesh([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)])
        >>> mesh.interpolate(torch.tensor([0.0, 2.0, 6.0]), [(0.5, 0.25)])
        tensor([2.5000])
    """

    crs: str | None = None  # That of the points which it was built around.
    _margin = 0.0  # That which ``around`` left, if it built the mesh.

    def __init__(self, vertices: ArrayLike, triangles: ArrayLike) -> None:
        self.vertices = read_vertices(vertices)
        self.triangles = read_triangles(triangles, self.vertices)
        self.areas = signed_areas(self.vertices[self.triangles])
        self.memo = Memo(_KEPT_STRUCTURES)
        self._lookups = Memo(_KEPT_LOOKUPS)
        for array in (self.vertices, self.triangles, self.areas):
            array.setflags(write=False)

    @classmethod
    def around(cls, x: ArrayLike, spacing: float, margin: float | None = None) -> "Mesh":
        """Equilateral triangles over the inputs' convex hull, in a margin of ever larger ones.

        Args:
            x: Inputs (m, 2). Include those at which you will predict.
            spacing: The triangles' side, in the units of ``x``. Aim for half the length scale or less.
            margin: Its least width; by default, half the diagonal of the inputs' bounding box. A field's
                variance doubles at the edge, so a fit warns if its length scale turns out longer.
        """
        points = to_numpy(as_points(x, "x", 2))
        if len(points) == 0:
            raise ValueError("x is empty; a mesh needs at least one input to cover.")
        spacing = _read_length(spacing, "spacing")
        if spacing == 0:
            raise ValueError("spacing must be positive, but is 0.")
        half_diagonal = math.hypot(*np.ptp(points, axis=0)) / 2
        margin = half_diagonal if margin is None else _read_length(margin, "margin")
        mesh = cls(*triangulate_around(points, spacing, margin))
        mesh._margin = margin
        mesh.crs = crs_of(x)
        warn_of_degrees(x, "x", points)
        return mesh

    @property
    def num_vertices(self) -> int:
        """The length of a field on the mesh."""
        return len(self.vertices)

    @property
    def points(self) -> Tensor:
        """The vertices as a float64 tensor (n, 2)."""
        return torch.from_numpy(self.vertices.copy())

    @functools.cached_property
    def _finder(self) -> Finder:
        return Finder(self.vertices[self.triangles])

    def interpolate(self, values: Tensor, x: ArrayLike) -> Tensor:
        """Read ``values`` (..., n) at inputs (m, 2), linearly within each triangle: (..., m)."""
        if not isinstance(values, Tensor) or not values.is_floating_point():
            values = as_tensor(values, "values").to(float_dtype(values) or torch.get_default_dtype())
        if values.shape[-1:] != (self.num_vertices,):
            raise ValueError(
                f"values must end in the mesh's {self.num_vertices} vertices, not {tuple(values.shape)}."
            )
        return locate(self, x, "x").read(values)

    def weights(self, polygons: PolygonsLike = None) -> Tensor:
        """The area (n,) that each vertex stands for, in float64.

        That is exact for what ``interpolate`` reads. Integrate an intensity on a finer mesh than its
        field's, as the gallery's point pattern does.

        Args:
            polygons: The region, by default the whole mesh: an outline's vertices (k, 2), a shapely polygon
                or multipolygon, or a list or GeoSeries of these that do not overlap.
        """
        if polygons is None:
            return self._summed(np.repeat(self.areas / 3, 3))
        check_same_crs(self.crs, crs_of(polygons), "polygons")
        parts = read_polygons(polygons, "polygons")
        key = ["weights", *(ring for polygon in parts for ring in polygon)]
        weights = self._lookups.recall(
            key, lambda: self._summed(hat_integrals(parts, self._finder, self.areas))
        )
        area = area_of(parts)
        if (uncovered := area - weights.sum().item()) > _UNCOVERED_SHARE * area:
            raise ValueError(
                f"{100 * uncovered / area:.3g}% of the area of polygons lies outside the mesh. Build the "
                "mesh around their vertices too, or clip them to it."
            )
        return weights.clamp(min=0)

    def _summed(self, at_corners: np.ndarray) -> Tensor:
        return torch.from_numpy(np.bincount(self.triangles.ravel(), at_corners.ravel(), self.num_vertices))

    def within(self, polygons: PolygonsLike) -> np.ndarray:
        """A flag for each triangle: whether its centroid lies in any of the polygons, as for a barrier."""
        parts = read_polygons(polygons, "polygons")
        key = ["within", *(ring for polygon in parts for ring in polygon)]
        return self.memo.recall(key, lambda: contains(parts, self._finder.centroids)).copy()

    def plot(self, barrier: PolygonsLike = None, ax: "Axes | None" = None) -> "Axes":
        """Draw the triangles, and shade those of a ``barrier``, which is given as to ``MeshGP``."""
        import matplotlib.pyplot as plt
        from matplotlib.collections import PolyCollection

        ax = plt.subplots(layout="constrained")[1] if ax is None else ax
        land = self.vertices[self.triangles[read_barrier(self, barrier)]]
        ax.add_collection(PolyCollection(list(land), facecolors="tan", linewidths=0))
        ax.triplot(*self.vertices.T, self.triangles, color="0.4", linewidth=0.3)
        ax.set_aspect("equal")
        return ax

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Mesh)
            and np.array_equal(self.vertices, other.vertices)
            and np.array_equal(self.triangles, other.triangles)
        )

    def __hash__(self) -> int:
        return hash((self.num_vertices, len(self.triangles)))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_finder"}

    def __repr__(self) -> str:
        return f"Mesh(vertices={self.num_vertices}, triangles={len(self.triangles)})"


def _read_length(value: float, name: str) -> float:
    length = as_tensor(value, name)
    if length.numel() != 1 or not 0 <= length.item() < math.inf:
        raise ValueError(f"{name} must be one finite number that is not negative, but is {value}.")
    return length.item()


def margin_of(mesh: Mesh) -> float:
    """The width that ``Mesh.around`` left around its inputs, or 0 for any other mesh."""
    return mesh._margin


def read_barrier(mesh: Mesh, barrier: PolygonsLike) -> np.ndarray:
    """Which triangles are land, from polygons or a flag for each."""
    count = len(mesh.triangles)
    if barrier is None:
        return np.zeros(count, dtype=bool)
    check_same_crs(mesh.crs, crs_of(barrier), "barrier")
    if isinstance(barrier, Shape) or depth_of(barrier) > 1:
        return mesh.within(barrier)
    flags = to_numpy(as_tensor(barrier, "barrier"))
    if flags.shape != (count,) or not ((flags == 0) | (flags == 1)).all():
        raise ValueError(
            f"barrier must be polygons, or True or False for each of the {count} triangles, but holds "
            f"{flags.size} other values. Turn triangles' numbers into flags with numpy.isin."
        )
    return flags == 1


class Located(NamedTuple):
    """Points on a mesh: the ``corners`` (3, m) of each one's triangle, and its ``shares`` (3, m) of them."""

    corners: Tensor
    shares: Tensor

    def to(self, device: torch.device) -> "Located":
        return Located(self.corners.to(device), self.shares.to(device))

    def read(self, values: Tensor) -> Tensor:
        """Values (..., vertices) at the points."""
        corners = self.corners.to(values.device)
        shares = self.shares.to(values)
        first, second, third = (values.index_select(-1, corners[k]) * shares[k] for k in range(3))
        return first + second + third


def locate(mesh: Mesh, x: ArrayLike, name: str) -> Located:
    """Inputs (m, 2) on a mesh, differentiably. One that is outside it is an error."""
    check_same_crs(mesh.crs, crs_of(x), name)
    points = as_points(x, name, 2)
    fixed = to_numpy(points)
    rounding = _SINGLE_ROUNDING if float_dtype(x) == torch.float32 else _DOUBLE_ROUNDING

    def search() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        size = np.abs(mesh.vertices).max()
        found = mesh._finder.find(fixed, _DOUBLE_ROUNDING * size)
        found[found < 0] = mesh._finder.find(fixed[found < 0], rounding * size)
        if (found < 0).any():
            # Inputs with a gradient are being sampled, and a sampler rejects a ParameterError.
            raise (ParameterError if points.requires_grad else ValueError)(
                f"{name} lies outside the mesh in {describe_rows(torch.from_numpy(found < 0))}. Build it "
                "over all inputs, those of predictions too, with Mesh.around."
            )
        return found, mesh.triangles[found].T.copy(), mesh._finder.shares(fixed, found).T.copy()

    is_moving = varies(points)
    found, corners, shares = search() if is_moving else mesh._lookups.recall([rounding, fixed], search)
    located = Located(torch.from_numpy(corners), torch.from_numpy(shares)).to(points.device)
    if not is_moving:
        return located
    slopes = torch.from_numpy(mesh._finder.slopes[found]).to(points.device)
    moves = points - torch.from_numpy(fixed.copy()).to(points.device)
    return Located(located.corners, located.shares + (slopes * moves[:, None]).sum(-1).T)
