"""Orthonormal coordinates on the space that is orthogonal to a few vectors."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad


def _reflect(values: Tensor, normal: Tensor) -> Tensor:
    return values - 2 * (values * normal).sum(-1, keepdim=True) * normal


class Complement:
    """Householder's reflections turn the first axes onto the ``vectors`` (..., n), and leave the others free.

    Each reflection has a fixed sign, so the coordinates are smooth in the vectors.

    Attributes:
        log_volume: Of the parallelogram that the vectors span.
    """

    def __init__(self, vectors: Sequence[Tensor]) -> None:
        self._normals: list[Tensor] = []
        axes = torch.arange(vectors[0].shape[-1], device=vectors[0].device)
        lengths = []
        for axis, vector in enumerate(vectors):
            rest = functools.reduce(_reflect, self._normals, vector) * (axes >= axis)
            lengths.append(rest.square().sum(-1, keepdim=True).sqrt())
            normal = rest + lengths[-1] * (axes == axis)
            self._normals.append(normal / normal.square().sum(-1, keepdim=True).sqrt())
        self.log_volume = torch.cat(lengths, -1).log().sum(-1)

    def embed(self, coordinates: Tensor) -> Tensor:
        """The vector that has these coordinates."""
        return functools.reduce(_reflect, self._normals[::-1], pad(coordinates, (len(self._normals), 0)))

    def coordinates(self, vector: Tensor) -> Tensor:
        """Those of a vector's projection."""
        return functools.reduce(_reflect, self._normals, vector)[..., len(self._normals) :]
