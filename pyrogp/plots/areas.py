"""Values that fill polygons: a choropleth."""

from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from pyrogp._util.maps import load_shapely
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
