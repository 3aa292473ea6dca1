"""Minus the log likelihood's second derivatives in the predictors, as a matrix of small diagonal blocks.

A block is a single number, unless an observation reads several predictors, as one of many classes does.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyrogp.ops.probing import read_sparse

LARGEST_BLOCK = 23
_ROUNDING = 1e-6  # A negative eigenvalue below this share of a block's trace is rounding.


class Coupling(NamedTuple):
    """Which predictors share a block: ``members`` (blocks, width) lists them, padded with ``size``."""

    members: Tensor
    size: int

    @classmethod
    def none(cls, size: int) -> "Coupling":
        """Every predictor by itself."""
        return cls(torch.arange(size)[:, None], size)

    @classmethod
    def find(cls, multiply: Callable[[Tensor], Tensor], size: int, tolerance: float) -> "Coupling | None":
        """The blocks of the symmetric matrix that has these products, or None if they are large."""
        from scipy.sparse.csgraph import connected_components

        if size == 0:
            return cls.none(0)
        matrix = read_sparse(
            lambda vector: multiply(torch.from_numpy(vector)).numpy(), size, tolerance, LARGEST_BLOCK
        )
        if matrix is None:
            return None
        count, labels = connected_components(matrix, directed=False)
        if count == size:
            return cls.none(size)
        lengths = np.bincount(labels)
        if lengths.max() > LARGEST_BLOCK:
            return None
        order = np.argsort(labels, kind="stable")
        slots = np.arange(size) - np.repeat(lengths.cumsum() - lengths, lengths)
        members = np.full((count, lengths.max()), size)
        members[labels[order], slots] = order
        return cls(torch.from_numpy(members), size)

    @property
    def width(self) -> int:
        return self.members.shape[1]

    def gather(self, columns: Tensor) -> Tensor:
        """Columns (size, count) as (blocks, width, count)."""
        if self.width == 1:
            return columns[:, None]
        return torch.cat([columns, torch.zeros_like(columns[:1])])[self.members]

    def scatter(self, grouped: Tensor) -> Tensor:
        """The inverse of ``gather``."""
        if self.width == 1:
            return grouped[:, 0]
        columns = grouped.new_zeros(self.size + 1, grouped.shape[-1])
        columns[self.members] = grouped
        return columns[:-1]

    def read(self, multiply: Callable[[Tensor], Tensor]) -> Tensor:
        """The blocks (blocks, width, width) of a matrix, by one product for each place in a block."""
        identity = torch.eye(self.width, dtype=torch.float64).expand(len(self.members), -1, -1)
        return self.gather(torch.stack([multiply(seed) for seed in self.scatter(identity).T], 1))


class Curvature:
    """A symmetric matrix with these ``blocks`` (blocks, width, width)."""

    def __init__(self, blocks: Tensor, coupling: Coupling) -> None:
        self.blocks = blocks
        self.coupling = coupling

    @functools.cached_property
    def _spectrum(self) -> tuple[Tensor, Tensor]:
        if self.coupling.width == 1:
            return self.blocks[:, 0], torch.ones_like(self.blocks)
        return torch.linalg.eigh(self.blocks.detach().nan_to_num())

    @functools.cached_property
    def is_concave(self) -> bool:
        """Whether no eigenvalue is negative, so that the log likelihood is concave here."""
        values = self._spectrum[0]
        return bool((values >= -_ROUNDING * values.abs().sum(1, keepdim=True)).all())

    def unclipped_part(self, blocks: Tensor) -> Tensor:
        """Other blocks, projected on the directions in which this matrix is not negative."""
        if self.is_concave:
            return blocks
        values, vectors = self._spectrum
        projection = (vectors * (values > 0)[:, None]) @ vectors.mT
        return projection @ blocks @ projection

    def clipped(self) -> "Curvature":
        """The matrix with its negative eigenvalues raised to zero."""
        return self if self.is_concave else Curvature(self.unclipped_part(self.blocks), self.coupling)

    @property
    def diagonal(self) -> Tensor:
        return self.coupling.scatter(self.blocks.diagonal(0, 1, 2)[..., None])[:, 0]

    def times(self, columns: Tensor) -> Tensor:
        if self.coupling.width == 1:
            return self.blocks[:, 0] * columns
        return self.coupling.scatter(self.blocks @ self.coupling.gather(columns))

    def draw(self, count: int) -> Tensor:
        """Normal columns that have this matrix as their covariance."""
        values, vectors = self._spectrum
        noise = values.clamp(min=0).sqrt()[..., None] * standard_normal(*values.shape, count)
        return self.coupling.scatter(noise if self.coupling.width == 1 else vectors @ noise)


def standard_normal(*shape: int) -> Tensor:
    """Noise in float64. It is drawn in float32, which is several times as quick."""
    return torch.randn(shape, dtype=torch.float32).double()
