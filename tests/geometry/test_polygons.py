"""Graphs and choropleths from shapely's polygons, and its points as coordinates."""

import pickle
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial import Delaunay

from pyrogp import Adjacency, DataWarning, Grid, Mesh, NeighborGraph, SpaceTimeGraph, plots
from pyrogp.distributions import DenseGP
from pyrogp.kernels import Matern
from pyrogp.models import SpatialGP

shapely = pytest.importorskip("shapely")
box = shapely.box
pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
XY = RNG.random((40, 2))
CELLS = np.array([(i, j) for i in range(4) for j in range(3)])
DEGREES = XY * [3, 2] + [-131, 51]


def edges(geometry, **options):
    return Adjacency.from_polygons(geometry, **options).edges.tolist()


@pytest.mark.parametrize(("unit", "offset"), [(1e-3, 50.0), (1e4, 6e6)])
@pytest.mark.parametrize("gap", [0.0, 1e-4, -1e-4], ids=["exact", "gaps", "overlaps"])
@pytest.mark.parametrize(("corners", "norm"), [(True, np.inf), (False, 1)], ids=["queen", "rook"])
def test_a_chessboard_has_the_neighbours_of_its_pieces(unit, offset, gap, corners, norm):
    squares = box(*(offset + unit * (CELLS + gap)).T, *(offset + unit * (CELLS + 1 - gap)).T)
    steps = np.linalg.norm(CELLS[:, None] - CELLS, norm, axis=-1)
    assert edges(squares, corners=corners) == np.argwhere(np.triu(steps == 1)).tolist()


def test_triangles_border_on_those_that_scipy_says_in_the_order_given():
    mesh = Delaunay(CELLS + 0.3 * XY[:12])
    triangles = pd.Series(shapely.polygons(mesh.points[mesh.simplices]))
    triangles.index = triangles.index[::-1]
    expected = sorted([i, j] for i, row in enumerate(mesh.neighbors.tolist()) for j in row if j > i)
    assert edges(triangles, corners=False, tolerance=0) == expected


def test_multipolygons_enclaves_islands_and_crossed_outlines():
    both_sides = shapely.MultiPolygon([box(-1, 0, 0, 3), box(10, 0, 11, 1)])
    ring = box(0, 0, 3, 3).difference(box(1, 1, 2, 2))
    bow_tie = shapely.Polygon([(11, 0), (12, 1), (12, 0), (11, 1)])
    areas = [both_sides, ring, box(1, 1, 2, 2), box(5, 5, 6, 6), bow_tie]
    for corners in (True, False):
        assert edges(iter(areas), corners=corners) == [[0, 1], [0, 4], [1, 2]]
    assert pickle.loads(pickle.dumps(Adjacency.from_polygons(areas))).polygons[3] == areas[3]


def test_wide_gaps_are_warned_of_and_can_be_closed():
    apart = [box(i, 0, i + 0.9, 1) for i in range(3)]
    with pytest.warns(DataWarning, match="3 of the 3 polygons have no neighbour"):
        assert edges(apart) == []
    assert edges(apart, tolerance=0.2) == [[0, 1], [1, 2]]


def test_repeated_areas_are_warned_of():
    with pytest.warns(DataWarning, match="repeats an earlier polygon in row 2"):
        edges([box(0, 0, 1, 1), box(1, 0, 2, 1), box(0, 0, 1, 1)])


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (None, "missing or empty in row 1"),
        (np.nan, "missing or empty in row 1"),
        (shapely.Polygon(), "missing or empty in row 1"),
        (shapely.Point(0, 0), "not a polygon in row 1"),
        (box(0, 0, np.inf, 1), "infinite coordinate in row 1"),
        ("POLYGON EMPTY", "shapely.from_wkt"),
    ],
)
def test_what_is_no_area_is_refused(second, message):
    with pytest.raises(ValueError, match=message):
        edges([box(0, 0, 1, 1), second])


def test_without_shapely_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "shapely", None)
    with pytest.raises(ImportError, match=r"pip install \"pyrogp\[maps\]\""):
        edges([])


@pytest.mark.parametrize("as_graph", [False, True])
def test_a_choropleth_fills_each_area_and_no_hole(as_graph):
    ring = shapely.Polygon(box(0, 0, 3, 3).exterior, [box(1, 1, 2, 2).exterior])  # Both anticlockwise.
    areas = [ring, shapely.MultiPolygon([box(3, 0, 4, 1), box(3, 2, 4, 3)]), box(4, 0, 5, 3)]
    draws = torch.tensor([[0.0, 1.0, np.nan], [0.0, 3.0, np.nan]])
    ax = plots.field(draws, Adjacency.from_polygons(areas) if as_graph else areas, cmap="bwr", vmax=2)
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3]
    column, row = ax.transData.transform([(0.5, 0.5), (3.5, 0.5), (3.5, 2.5), (1.5, 1.5), (4.5, 1)]).T
    plt.close(ax.figure)
    blue, red, white = [0, 0, 255], [255, 0, 0], [255, 255, 255]
    assert image[row.astype(int), column.astype(int)].tolist() == [blue, red, red, white, white]


def test_points_are_coordinates():
    points = list(shapely.points(XY))
    assert np.array_equal(NeighborGraph(points).points, XY)
    assert DenseGP(points, Matern(1.5, 0.3)).sample().dtype == torch.float64
    with pytest.raises(ValueError, match="NaN or infinite in row 1"):
        NeighborGraph([points[0], None])
    with pytest.raises(ValueError, match="has a Polygon in row 1"):
        NeighborGraph([points[0], box(0, 0, 1, 1)])


PLANAR = {
    "graph": NeighborGraph,
    "space and time": lambda x: SpaceTimeGraph(x, np.arange(len(x)) % 2),
    "grid": lambda x: Grid.covering(x, 8),
    "mesh": lambda x: Mesh.around(x, 1.0),
    "dense": lambda x: DenseGP(x, Matern(1.5, 1.0)),
    "ready-made": lambda x: SpatialGP().prepare(x, np.sin(XY[:, 0])),
}


@pytest.mark.parametrize("build", PLANAR.values(), ids=PLANAR)
def test_degrees_on_a_plane_are_warned_of(build):
    with pytest.warns(DataWarning, match="a degree east is only 0.60 of") as caught:
        build(pd.DataFrame(DEGREES[:, ::-1], columns=["decimalLatitude", "LON_DD"]))
    assert len(caught) == 1


def test_other_coordinates_raise_no_alarm():
    NeighborGraph(DEGREES)
    NeighborGraph(pd.DataFrame(DEGREES, columns=["lon", "lat"]), sphere=True)
    for values, names in [
        (XY, ["lon", "lat"]),
        (1e3 * XY, ["lon", "lat"]),
        (DEGREES, ["X", "Y"]),
        (DEGREES, ["lon_km", "lat_km"]),
        (DEGREES, ["along", "lateral"]),
    ]:
        NeighborGraph(pd.DataFrame(values, columns=names))
