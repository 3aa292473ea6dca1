"""Rows of inputs, as a choice among a few coordinates on each axis."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_points
from pyrogp._util.transforms import varies


def distinct(values: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct values in order, and each value's place among them."""
    found, place = torch.unique(values, return_inverse=True)
    return found, place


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
        index = torch.meshgrid(*(torch.arange(size, device=device) for size in shape), indexing="ij")
        return cls([None] * len(shape), [places.flatten() for places in index], shape)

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

    def cells(self) -> Tensor:
        """Each row's position in the flattened lattice."""
        cells = self.index[0]
        for size, places in zip(self.shape[1:], self.index[1:], strict=True):
            cells = cells * size + places
        return cells
