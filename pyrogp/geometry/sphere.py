"""Longitude and latitude as points in space.

The sphere's radius is 180/π, so that distances are chords in degrees: 111.2 km each on Earth. A kernel that
is valid in three dimensions is then valid on the sphere. Further columns, such as time, are kept as they are.
"""

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.inputs import describe_rows

_RADIUS = 180 / np.pi
_LIMITS = (540, 90)  # Longitude may follow either convention, and run half a turn past it.
_DECIMALS = 10  # Enough rounding that -170.1 and 189.9 are one longitude.


def canonical(x: np.ndarray, name: str) -> np.ndarray:
    """Give each place one name: longitude in [0, 360), and 0 at the poles."""
    if x.shape[1] < 2:
        raise ValueError(f"With sphere=True, {name} needs the columns longitude and latitude, in degrees.")
    outside = (np.abs(x[:, :2]) > _LIMITS).any(1)
    if outside.any():
        raise ValueError(
            f"{name} has a longitude beyond ±540 or a latitude beyond ±90 in "
            f"{describe_rows(torch.from_numpy(outside))}. "
            "With sphere=True the columns are longitude and then latitude, in degrees."
        )
    at_pole = np.abs(x[:, 1]) == 90
    longitude = np.round(x[:, 0] % 360, _DECIMALS) % 360
    return np.column_stack([np.where(at_pole, 0.0, longitude), x[:, 1:]])


def frames(x: np.ndarray) -> np.ndarray:
    """The unit vectors east, north and up at each place, of shape (n, 3, 3)."""
    angles = np.radians(x[:, :2].T)
    cos_lon, cos_lat = np.cos(angles)
    sin_lon, sin_lat = np.sin(angles)
    east = (-sin_lon, cos_lon, np.zeros(len(x)))
    north = (-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat)
    up = (cos_lat * cos_lon, cos_lat * sin_lon, sin_lat)
    return np.array([east, north, up]).transpose(2, 0, 1)


def embed(x: np.ndarray, name: str) -> np.ndarray:
    """Replace the first two columns by three Cartesian ones."""
    up = frames(canonical(x, name))[:, 2]
    return np.column_stack([_RADIUS * up, x[:, 2:]])


def embed_smoothly(x: Tensor) -> Tensor:
    """The embedding in PyTorch, without the rounding of ``canonical``, for its derivatives."""
    longitude, latitude = x[:, :2].deg2rad().unbind(1)
    up = (latitude.cos() * longitude.cos(), latitude.cos() * longitude.sin(), latitude.sin())
    return torch.cat([_RADIUS * torch.stack(up, 1), x[:, 2:]], 1)
