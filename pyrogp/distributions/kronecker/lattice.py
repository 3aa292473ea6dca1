"""Rows of inputs, as a choice among a few coordinates on each axis."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_points
from pyrogp._util.transforms import to_numpy, varies


def distinct(values: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct values in order, and each value's place among them. To a trace, both are constants."""
    found, place = np.unique(to_numpy(values), return_inverse=True)
    return torch.from_numpy(found).to(values.device), torch.from_numpy(place).to(values.device)


@dataclass
class Lattice:
    """Rows on a lattice, which they need not fill.

    Attributes:
        coordinates: For each axis, the coordinates that rows take, or None for the field's own sites.
        index: For each axis, every row's place among those.
        shape: The number of coordinates on each axis.
    """

    coordinates: list[Tensor | None]
    index: list[Tensor]
    shape: tuple[int, ...]

    @classmethod
    def of_sites(cls, shape: Sequence[int], device: torch.device) -> "Lattice":
        """A row for each of a field's sites, in row-major order."""
        shape = tuple(map(int, shape))
        index = torch.from_numpy(np.indices(shape).reshape(len(shape), -1)).to(device)
        return cls([None] * len(shape), list(index), shape)

    @classmethod
    def of_rows(cls, x: ArrayLike, name: str, rank: int, device: torch.device) -> "Lattice":
        """A row for each input. Inputs with a gradient share no coordinates, as each has its own slope."""
        points = as_points(x, name, rank).to(device)
        if varies(points):
            axes = [(column, torch.arange(len(points), device=device)) for column in points.T]
        else:
            axes = [distinct(column) for column in points.T]
        shape = tuple(len(coordinates) for coordinates, _ in axes)
        return cls([coordinates for coordinates, _ in axes], [index for _, index in axes], shape)

    @property
    def num_rows(self) -> int:
        return len(self.index[0])

    def cells(self) -> np.ndarray:
        """Each row's position in the flattened lattice."""
        return np.ravel_multi_index([to_numpy(index) for index in self.index], self.shape)
