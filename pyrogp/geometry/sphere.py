"""Longitude and latitude as points in space.

The sphere's radius is 180/π, so that distances are chords in degrees: 111.2 km each on Earth. A kernel that
is valid in three dimensions is then valid on the sphere. Any further columns, such as time, are kept as they
are.
"""

import numpy as np
import torch

from pyrogp._util.inputs import describe_rows

_RADIUS = 180 / np.pi


def canonical(x: np.ndarray, name: str) -> np.ndarray:
    """Give each place one name: longitude in [0, 360), and 0 at the poles."""
    if x.shape[1] < 2:
        raise ValueError(f"With sphere=True, {name} needs the columns longitude and latitude, in degrees.")
    if (outside := (np.abs(x[:, :2]) > (540, 90)).any(1)).any():
        raise ValueError(
            f"{name} has a longitude beyond ±540 or a latitude beyond ±90 in "
            f"{describe_rows(torch.from_numpy(outside))}. "
            "With sphere=True the columns are longitude and then latitude, in degrees."
        )
    longitude = np.where(np.abs(x[:, 1]) == 90, 0.0, np.round(x[:, 0] % 360, 10) % 360)
    return np.column_stack([longitude, x[:, 1:]])


def frames(x: np.ndarray) -> np.ndarray:
    """The unit vectors east, north and up at each place, of shape (n, 3, 3)."""
    (cos_lon, cos_lat), (sin_lon, sin_lat) = np.cos(np.radians(x[:, :2].T)), np.sin(np.radians(x[:, :2].T))
    east = -sin_lon, cos_lon, np.zeros(len(x))
    north = -sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat
    return np.array([east, north, (cos_lat * cos_lon, cos_lat * sin_lon, sin_lat)]).transpose(2, 0, 1)


def embed(x: np.ndarray, name: str) -> np.ndarray:
    """Replace the first two columns by three Cartesian ones."""
    return np.column_stack([_RADIUS * frames(canonical(x, name))[:, 2], x[:, 2:]])
