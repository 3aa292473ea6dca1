import pickle

import numpy as np
import pytest
import torch
from scipy.interpolate import RegularGridInterpolator

from pyrogp import Grid


def test_points():
    assert Grid(3, 0.5, 1.0).points.tolist() == [1.0, 1.5, 2.0]
    assert Grid((2, 2), (1.0, 10.0)).points.tolist() == [[0, 0], [0, 10], [1, 0], [1, 10]]


def test_covering_pads_in_the_units_of_x():
    assert Grid.covering([3, 1, 2], 5, pad=1.0) == Grid(5, 1.0, 0.0)
    assert Grid.covering(np.array([[0, 0], [1, 4]]), (3, 5)) == Grid((3, 5), (0.5, 1.0))


@pytest.mark.parametrize("shape", [(5,), (4, 3), (2, 3, 4)])
def test_interpolation_matches_scipy(shape):
    grid, value = Grid(shape, 0.5, -1.0), torch.randn(2, *shape)
    x = -1.0 + 0.5 * (torch.tensor(shape) - 1) * torch.rand(20, len(shape))
    x[0] = grid.points[-1]
    expected = RegularGridInterpolator([-1.0 + 0.5 * np.arange(n) for n in shape], value[1].numpy())(x)
    np.testing.assert_allclose(grid.interpolate(value, x)[1], expected)


def test_large_offsets_change_nothing():
    x, value = np.array([0.0, 2.25, 7.0]), torch.randn(9)
    near, far = Grid.covering(x, 9), Grid.covering(x + 1.7e9, 9)
    torch.testing.assert_close(far.interpolate(value, x + 1.7e9), near.interpolate(value, x))


def test_is_immutable_and_pickles():
    grid = Grid(4)
    with pytest.raises(AttributeError, match="immutable"):
        grid.spacing = 2.0
    assert pickle.loads(pickle.dumps(grid)) == grid
    assert grid.to("meta").points.is_meta and not grid.points.is_meta


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Grid(0), "shape must be an integer of at least 1"),
        (lambda: Grid(2.5), "shape must be an integer"),
        (lambda: Grid((2, 2, 2, 2)), "one to three axes"),
        (lambda: Grid(3, spacing=0.0), "spacing must be positive"),
        (lambda: Grid(3, origin=np.nan), "origin must be one finite number"),
        (lambda: Grid.covering([], 3), "x is empty"),
        (lambda: Grid.covering([1.0, 1.0], 3), "positive pad"),
        (lambda: Grid.covering([0.0, np.nan], 3), "x is NaN or infinite in row 1"),
        (lambda: Grid(3).interpolate(torch.zeros(3), [1.0, 2.5]), r"outside the grid \[0, 2\] in row 1"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
