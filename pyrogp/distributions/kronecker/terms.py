"""Sums of separable terms, as linear maps of their standard normal weights.

A term is a product of one-dimensional fields over some axes: a main effect has one, an interaction more.
Only matrices for single axes are ever formed.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions.utils import lazy_property
from torch.nn.functional import pad

from pyrogp._util.inputs import ArrayLike, as_points, check_memory
from pyrogp.distributions.transport import matrix_of
from pyrogp.ops import dense, kronecker


def product(factors: Sequence[Tensor]) -> Tensor:
    return functools.reduce(torch.mul, factors)


@dataclass
class Lattice:
    """Rows, as the distinct coordinates on each axis (None: the field's sites) and each row's among them."""

    coordinates: list[Any]
    index: list[Tensor]
    shape: tuple[int, ...]

    @classmethod
    def of_sites(cls, shape: Sequence[int], device: torch.device) -> "Lattice":
        shape = tuple(map(int, shape))
        index = torch.from_numpy(np.indices(shape).reshape(len(shape), -1)).to(device)
        return cls([None] * len(shape), list(index), shape)

    @classmethod
    def of_rows(cls, x: ArrayLike, name: str, rank: int, device: torch.device) -> "Lattice":
        columns = as_points(x, name, rank).detach().cpu().numpy().T
        found = [np.unique(column, return_inverse=True) for column in columns]
        coordinates, index = ([torch.from_numpy(pair[k]).to(device) for pair in found] for k in (0, 1))
        return cls(list(coordinates), index, tuple(len(pair[0]) for pair in found))

    def part(self, rows: slice) -> "Lattice":
        """Some rows, with only the coordinates that they use."""
        found = [np.unique(index[rows].cpu().numpy(), return_inverse=True) for index in self.index]
        used, index = ([torch.from_numpy(pair[k]).to(self.index[0].device) for pair in found] for k in (0, 1))
        coordinates = [
            i if known is None else known[i] for known, i in zip(self.coordinates, used, strict=True)
        ]
        return Lattice(list(coordinates), index, tuple(map(len, used)))

    def cells(self) -> np.ndarray:
        """Each row's position in the flattened lattice."""
        return np.ravel_multi_index([index.cpu().numpy() for index in self.index], self.shape)


class Line:
    """A one-dimensional field as a matrix on its weights, at its sites and at ``observed`` coordinates.

    A field on a grid is linear between its sites. Any other has further weights for the observed coordinates.
    Integer coordinates stand for sites.
    """

    def __init__(self, field: Any, observed: Tensor | None = None) -> None:
        self.field, self.on_grid, self._observed = field, hasattr(field, "grid"), observed
        self.extra = 0 if self.on_grid or observed is None else len(observed)
        self.width = int(field.noise_shape[0]) + self.extra
        self.num_nodes = self.extra or int(field.event_shape[0])

    @lazy_property
    def _root(self) -> Tensor:
        return matrix_of(self.field._color, self.width - self.extra, self.field)

    def _given(self, value: Tensor, x: Tensor) -> Any:
        return self.field.predict(self.field.loc + value, x, loc=0.0)

    def weights(self, x: Tensor) -> Tensor:
        """The matrix that takes values at the sites to their prediction at x."""
        size = self.field.event_shape[0]
        if self.on_grid:
            position = self.field.grid._locate(x, "x_new").to(self.field._device)
            return self.field.grid._read(torch.eye(size).to(position), position).T
        return matrix_of(lambda value: self._given(value, x)._mean, size, self.field)

    def features(self, x: Tensor | None) -> Tensor:
        """The part of the field at x that the weights explain, of shape (..., len(x), width)."""
        if x is None or not x.is_floating_point():
            return pad(self._root if x is None else self._root[..., x, :], (0, self.extra))
        return pad(self.weights(x) @ self._root, (0, self.extra))

    def unexplained(self, x: Tensor | None) -> Any:
        """The distribution of the rest, or None if there is none."""
        if self.on_grid or x is None or not x.is_floating_point():
            return None
        return self._given(self.field.loc.new_zeros(self.field.event_shape), x)

    @lazy_property
    def nodes(self) -> Tensor:
        """The matrix for the values from which the observed ones are interpolated."""
        if not self.extra:
            return self._root
        rest, known = self.unexplained(self._observed), self.features(self._observed)[..., : -self.extra]
        rest = pad(matrix_of(rest._color, self.extra, rest), (known.shape[-1], 0))
        return pad(known, (0, self.extra)) + rest

    @lazy_property
    def corners(self) -> tuple[Tensor, Tensor]:
        """For each observed coordinate, the nodes (m, c) that it reads and their shares."""
        if self.extra or self._observed is None:
            index = torch.arange(self.num_nodes, device=self.field._device)[:, None]
            return index, torch.ones_like(index).double()
        position = self.field.grid._locate(self._observed, "at").to(self.field._device)
        low = position.floor()
        index = torch.cat([low, (low + 1).clamp(max=self.num_nodes - 1)], 1).long()
        return index, torch.cat([1 - position + low, position - low], 1)

    @lazy_property
    def observed(self) -> Tensor:
        """The matrix for the observed coordinates."""
        if self.extra or self._observed is None:
            return self.nodes
        return (self.nodes[..., self.corners[0], :] * self.corners[1][..., None]).sum(-2)


class Term:
    """The product of some ``lines``, each on one of ``axes``. Its weights are a flat vector."""

    def __init__(self, axes: Sequence[int], lines: Sequence[Line]) -> None:
        self.axes, self.lines = tuple(axes), lines
        self.shape = torch.Size(line.width for line in lines)
        self.num_nodes = torch.Size(line.num_nodes for line in lines).numel()

    def pick(self, items: Sequence[Any]) -> list[Any]:
        return [items[axis] for axis in self.axes]

    def features(self, lattice: Lattice) -> list[Tensor]:
        return [line.features(x) for line, x in zip(self.lines, self.pick(lattice.coordinates), strict=True)]

    def read(self, matrices: Sequence[Tensor], lattice: Lattice, weights: Tensor) -> Tensor:
        return kronecker.read(matrices, self.pick(lattice.index), weights.unflatten(-1, self.shape))

    def corners(self, lattice: Lattice) -> tuple[Tensor, Tensor]:
        """For each observed row, the flattened nodes (rows, c) that it reads and their shares."""
        index = lattice.index[0].new_zeros(len(lattice.index[0]), 1)
        share = torch.ones_like(index).double()
        for line, rows in zip(self.lines, self.pick(lattice.index), strict=True):
            index = (index[:, :, None] * line.num_nodes + line.corners[0][rows, None]).flatten(1)
            share = (share[:, :, None] * line.corners[1][rows, None]).flatten(1)
        return index, share

    def covariance(
        self, first: Sequence[Tensor], rows: Lattice, second: Sequence[Tensor], columns: Lattice
    ) -> Tensor:
        """The dense covariance between two sets of rows, from their matrices."""
        parts = zip(first, self.pick(rows.index), second, self.pick(columns.index), strict=True)
        return product([(a @ b.mT).index_select(-2, i).index_select(-1, j) for a, i, b, j in parts])

    def variance(self, matrices: Sequence[Tensor], lattice: Lattice) -> Tensor:
        return product(
            [m.square().sum(-1)[..., i] for m, i in zip(matrices, self.pick(lattice.index), strict=True)]
        )

    def is_explained(self, lattice: Lattice) -> bool:
        pairs = zip(self.lines, self.pick(lattice.coordinates), strict=True)
        return all(line.on_grid or x is None or not x.is_floating_point() for line, x in pairs)

    def _in_full(self, lattice: Lattice) -> list[tuple[Tensor, Any]]:
        rests = [
            line.unexplained(x) for line, x in zip(self.lines, self.pick(lattice.coordinates), strict=True)
        ]
        return list(zip(self.features(lattice), rests, strict=True))

    def unexplained_variance(self, lattice: Lattice) -> Tensor | float:
        if self.is_explained(lattice):
            return 0.0
        parts = self._in_full(lattice)
        whole = [m.square().sum(-1) + (0 if rest is None else rest._variance) for m, rest in parts]
        total = product([v[..., i] for v, i in zip(whole, self.pick(lattice.index), strict=True)])
        return total - self.variance([m for m, _ in parts], lattice)

    def unexplained_root(self, lattice: Lattice) -> Tensor:
        count, parts, whole = len(lattice.index[0]), self._in_full(lattice), []
        check_memory(
            6 * count**2, f"A joint draw at {count:,} points", "Use mean and variance, or fewer points."
        )
        for matrix, rest in parts:
            more = matrix[..., :0] if rest is None else matrix_of(rest._color, rest.noise_shape[0], rest)
            whole.append(torch.cat([matrix.expand(*more.shape[:-1], -1), more], -1))
        known = [matrix for matrix, _ in parts]
        difference = self.covariance(whole, lattice, whole, lattice) - self.covariance(
            known, lattice, known, lattice
        )
        return dense.semidefinite_root(difference)
