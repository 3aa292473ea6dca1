"""A field or a prediction, on its own geometry."""

from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_tensor
from pyrogp.geometry import Adjacency, Grid, Mesh
from pyrogp.geometry.grid import unpadded_shape
from pyrogp.plots.areas import choropleth, shade_mesh
from pyrogp.plots.places import Geometry, Places, in_order_of, read_places
from pyrogp.results import Prediction, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _as_draws(values: ArrayLike, on: Geometry) -> Tensor:
    """Values as (draws, places), without a grid's padding."""
    draws = as_tensor(values, "values").detach().cpu()
    if draws.dim() == 0:
        raise ValueError("values is a single number. Give one for each place.")
    if isinstance(on, Grid):
        if draws.shape[-len(on.shape) :] == on.shape:
            draws = on.crop(draws)
        if draws.shape[-len(on.shape) :] == unpadded_shape(on):
            draws = draws.flatten(-len(on.shape))
    return draws.reshape(-1, draws.shape[-1])


def _draw_edges(ax: "Axes", adjacency: Adjacency, places: Places) -> None:
    from matplotlib.collections import LineCollection

    zorder = 0 if places.polygons is None else 2  # Under dots, but over areas.
    ends = places.points.numpy()[adjacency.edges]
    ax.add_collection(LineCollection(list(ends), colors="0.7", linewidths=0.7, zorder=zorder))


def field(
    values: ArrayLike | Prediction,
    on: Geometry,
    label: str | None = None,
    *,
    positions: ArrayLike = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Draw values where they belong: along a line, as an image, at scattered sites, in areas or on a graph.

    Given draws, a line shows their median and 95% interval, and a map shows their mean. To map anything
    else, pass it: ``draws.std(0)``, or ``draws > 0.2`` for the probability of exceeding 0.2.

    Args:
        values: One for each place, with any leading axes of draws: a site of a ``Fit`` or a ``Predictive``.
            A ``Prediction`` stands for its samples.
        on: A ``Grid`` or a ``Mesh``, whose padding or margin is cut off; a ``NeighborGraph``; an
            ``Adjacency``; polygons or points, as a GeoSeries, a GeoDataFrame or shapely's; or the places as
            one or two columns, whose names label the axes. One column may hold dates.
        label: What the values are.
        positions: For an ``Adjacency``, two columns with each node's place. By default they are laid out,
            unless it was built from polygons, which are then filled.
        ax: Where to draw.
        **style: For a line, its ``color``. For a map, Matplotlib's ``cmap``, ``vmin``, ``vmax`` or ``norm``.

    Example:
        >>> sites = pd.DataFrame({"east": [0.0, 1.0, 2.0], "north": [0.5, 2.0, 1.0]})
        >>> plots.field(torch.randn(100, 3), sites, "log rate").get_xlabel()
        'east'
    """
    where = on if positions is None else positions
    draws = _as_draws(values.samples if isinstance(values, Prediction) else in_order_of(values, where), on)
    places = read_places(where, draws.shape[1], "values")
    dim = places.points.shape[1]
    if dim > 2:
        raise ValueError(f"on has {dim} columns, and a plot has room for two. Draw one slice at a time.")
    label = label or str(getattr(values, "name", None) or "")
    ax = panels.axes_for(ax, dim)
    if dim == 1:
        panels.band_of_draws(ax, places.labels.along(places.points[:, 0]), draws, label, **style)
        ax.set_ylabel(label or ax.get_ylabel())
    elif isinstance(where, Mesh):
        shade_mesh(ax, where, draws.mean(0), label, **style)
    elif places.polygons is not None:
        choropleth(ax, places.polygons, draws.mean(0), label, places.labels.sphere, **style)
    else:
        aspect = panels.map_aspect(places.points, places.labels.sphere)
        panels.surface(ax, places.points, draws.mean(0), label, aspect, **style)
    places.labels.apply(ax, dim)
    if isinstance(on, Adjacency) and (positions is not None or on.polygons is None):
        _draw_edges(ax, on, places)
        if positions is None:
            ax.set(xticks=np.empty(0), yticks=np.empty(0))
    return ax
