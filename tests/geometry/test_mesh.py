"""Building and reading meshes, finding points on them, and integrating over polygons."""

import pickle

import numpy as np
import pytest
import torch

from pyrogp import Mesh

SQUARE = np.array([(0.0, 0.0), (1.0, 0.0), (1.0, 1.0), (0.0, 1.0)])
HALVES = np.array([(0, 1, 2), (0, 2, 3)])
ELL = np.array([(0, 0), (1, 0), (1, 0.3), (0.4, 0.3), (0.4, 1), (0, 1)])


def plane(x):
    return torch.as_tensor(x) @ torch.tensor([2.0, -3.0]) + 1


@pytest.mark.parametrize("offset", [0.0, 5e6])
@pytest.mark.parametrize("margin", [None, 0, 30.0])
def test_interpolation_picks_the_right_triangle(offset, margin):
    x = offset + torch.rand(500, 2) * torch.tensor([4.0, 1.0])
    mesh = Mesh.around(x, 0.2, margin)
    x = torch.cat([x, mesh.points])
    weights = mesh.interpolate(torch.eye(mesh.num_vertices), x)
    assert weights.min() > -1e-5
    torch.testing.assert_close(plane(mesh.points - offset) @ weights, plane(x - offset))


@pytest.mark.parametrize("x", [[(3, 4)], [(0, 0), (5, 5)], SQUARE, 40 * SQUARE * (1, 0.01)])
@pytest.mark.parametrize("margin", [None, 0, 9.0])
def test_any_inputs_get_well_shaped_triangles(x, margin):
    mesh = Mesh.around(x, 0.3, margin)
    corners = mesh.vertices[mesh.triangles]
    longest = np.linalg.norm(corners - np.roll(corners, 1, 1), axis=-1).max(1)
    assert (2 * mesh.areas / longest**2).min() > 0.15
    assert mesh.weights().min() > 0
    mesh.interpolate(mesh.weights(), np.array(x) + 0.9 * (margin or 0) * np.array([0.6, -0.8]))


def test_a_meshers_conventions_are_read():
    vertices = np.column_stack([SQUARE, np.zeros(4)])
    for triangles in (HALVES, HALVES + 1, HALVES[:, ::-1], (HALVES + 1).astype(float).tolist()):
        assert Mesh(vertices, triangles) == Mesh(SQUARE, HALVES)
    fine = Mesh.around(SQUARE, 0.3)
    padded = np.concatenate([[(9, 9)], fine.vertices, [(8, 8)]])
    for first in (0, 1):
        assert np.array_equal(Mesh(padded, fine.triangles + 1 + first).triangles, fine.triangles + 1)
    assert pickle.loads(pickle.dumps(fine)) == fine


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Mesh([*SQUARE, (0.5, 0.5)], [(0, 1, 2), (0, 4, 2)]), "degenerate in row 1"),
        (lambda: Mesh(SQUARE, [(0, 1, 2), (0, 1, 3)]), "overlap in rows 0, 1"),
        (lambda: Mesh(SQUARE, [(0, 1, 4)]), "both 0 and 4"),
        (lambda: Mesh(SQUARE, [(0, 1, 2, 3)]), r"shape \(triangles, 3\)"),
        (lambda: Mesh(np.eye(3), [(0, 1, 2)]), "planar"),
        (lambda: Mesh.around(SQUARE, -1), "spacing must be"),
        (lambda: Mesh.around(SQUARE, 1e-7), "larger spacing"),
        (lambda: Mesh(SQUARE, HALVES).interpolate(torch.zeros(4), [(1, 1), (1.01, 0)]), "mesh in row 1"),
        (lambda: Mesh(SQUARE, HALVES).interpolate(torch.zeros(5), SQUARE), "4 vertices"),
        (lambda: Mesh(SQUARE, HALVES).weights(2 * SQUARE), "75% of the area"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("spacing", [0.07, 3.0])
def test_weights_integrate_a_plane_exactly(spacing):
    mesh = Mesh.around(SQUARE, spacing)
    expected = 0.3 * plane([0.5, 0.15]) + 0.28 * plane([0.2, 0.65])
    parts = [SQUARE * (1, 0.3), (SQUARE * (0.4, 0.7) + (0, 0.3)).tolist()]
    for region in (ELL, ELL[::-1], torch.tensor(ELL), parts):
        torch.testing.assert_close(plane(mesh.points) @ mesh.weights(region), expected)
    torch.testing.assert_close(mesh.weights(ELL), mesh.weights(parts))


def test_shapely_polygons_may_have_holes():
    shapely = pytest.importorskip("shapely")
    mesh = Mesh.around(SQUARE, 0.1)
    lake = shapely.Point(0.4, 0.5).buffer(0.3)
    region = shapely.MultiPolygon(
        [
            shapely.Polygon([(0.02, 0), (1, 0.07), (0.9, 1), (0, 0.96)]) - lake,
            shapely.Point(0.4, 0.5).buffer(0.12),
        ]
    )
    expected = region.area * plane(region.centroid.coords[0])
    torch.testing.assert_close(plane(mesh.points) @ mesh.weights(region), expected)
    inside = shapely.contains_xy(region, mesh.vertices[mesh.triangles].mean(1))
    assert np.array_equal(mesh.within(region), inside)


def test_interpolation_is_differentiable_in_the_inputs():
    mesh = Mesh.around(SQUARE, 0.3)
    inputs = (torch.randn(2, mesh.num_vertices, requires_grad=True), torch.rand(4, 2, requires_grad=True))
    assert torch.autograd.gradcheck(mesh.interpolate, inputs)
