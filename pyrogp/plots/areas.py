"""Values that fill areas: the polygons of a choropleth, or the triangles of a mesh."""

from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from pyrogp._util.maps import load_shapely
from pyrogp.geometry import Mesh
from pyrogp.geometry.mesh.mesh import margin_of
from pyrogp.results import panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.path import Path

_BORDER_INK = 4.0  # A border's width in points, times the square root of the number of areas.
_WIDEST_BORDER = 0.5


def _outline(shape: object) -> "Path":
    """All the rings of one area. Holes run against their shell, which is how Matplotlib tells them."""
    from matplotlib.path import Path

    shapely = load_shapely()
    parts = shapely.get_parts(shapely.get_parts(shapely.normalize(shape)))  # A collection may nest.
    rings = [Path(shapely.get_coordinates(ring), closed=True) for ring in shapely.get_rings(parts)]
    return Path.make_compound_path(*rings)


def choropleth(
    ax: "Axes", polygons: np.ndarray, values: Tensor, title: str, sphere: bool, **style: Any
) -> None:
    """Fill each polygon by its value. One whose value is NaN shows only its border."""
    from matplotlib.collections import PathCollection

    limits = (style.pop("vmin", None), style.pop("vmax", None))
    width = min(_WIDEST_BORDER, _BORDER_INK / np.sqrt(len(polygons)))
    drawn = PathCollection([_outline(shape) for shape in polygons], edgecolors="0.4", linewidths=width)
    drawn.set(**style)
    drawn.set_array(values.numpy(force=True))
    drawn.set_clim(*limits)
    ax.add_collection(drawn, autolim=False)
    bounds = load_shapely().total_bounds(polygons).reshape(2, 2)
    ax.update_datalim(bounds)
    ax.autoscale_view()
    panels.finish_map(ax, drawn, title, panels.map_aspect(values.new_tensor(bounds), sphere) or 1.0)


def shade_mesh(ax: "Axes", mesh: Mesh, values: Tensor, title: str, **style: Any) -> None:
    """Blend each vertex's value across its triangles. The margin is cut off, and sets no colour."""
    corners = mesh.vertices[mesh.triangles]
    low = corners.min((0, 1)) + margin_of(mesh)
    high = corners.max((0, 1)) - margin_of(mesh)
    colors = values.numpy(force=True)
    is_in_view = ((corners.max(1) >= low) & (corners.min(1) <= high)).all(1)
    is_known = ~np.isnan(colors[mesh.triangles]).any(1)
    if not (is_in_view & is_known).any():
        raise ValueError("values is NaN at a corner of every triangle, which leaves nothing to draw.")
    shown, triangles = np.unique(mesh.triangles[is_in_view & is_known], return_inverse=True)
    east, north = mesh.vertices[shown].T
    drawn = ax.tripcolor(
        east, north, colors[shown], triangles=triangles.reshape(-1, 3), shading="gouraud", **style
    )
    drawn.set_rasterized(True)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    panels.finish_map(ax, drawn, title, 1.0)
