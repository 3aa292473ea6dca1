"""What is left of a low-rank field at some points, once something is known of its weights."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyrogp._util.inputs import ArrayLike, as_tensor
from pyrogp.distributions.gaussian import Gaussian
from pyrogp.distributions.low_rank.basis import SpatialBasis
from pyrogp.ops import dense
from pyrogp.ops.operator import broadcast_shapes


def _matrix_of(basis: SpatialBasis | ArrayLike) -> Tensor:
    return basis.matrix if isinstance(basis, SpatialBasis) else as_tensor(basis, "basis")


def continued_matrix(fitted: SpatialBasis | ArrayLike, new: SpatialBasis | ArrayLike) -> Tensor:
    """The fitted basis's functions at the sites of the new one.

    A ``SpatialBasis`` that was built afresh over new sites has other functions, to which the fitted weights
    do not belong. Only its sites are used.
    """
    if isinstance(fitted, SpatialBasis) and isinstance(new, SpatialBasis):
        if new._functions is fitted._functions:
            return new.matrix
        fitted._functions.space.check_same(new._functions.space)
        return fitted._at_coordinates(new._coordinates).matrix
    matrix = _matrix_of(new)
    rank = _matrix_of(fitted).shape[1]
    if matrix.shape[1] != rank:
        raise ValueError(
            f"The fitted basis has {rank} columns, but the new one has {matrix.shape[1]}. "
            "Give the same functions at the new inputs."
        )
    return matrix


class Combination(Gaussian):
    """``center + root @ z``, for a ``root`` of shape (..., points, k) and standard normal z."""

    def __init__(
        self, center: Tensor, root: Tensor, batch_shape: Sequence[int], dtype: torch.dtype | None
    ) -> None:
        self._center = center
        self._root = root
        batch_shape = broadcast_shapes(batch_shape, center.shape[:-1], root.shape[:-2])
        super().__init__(batch_shape, root.shape[-2:-1], dtype, root.device)

    @property
    def noise_shape(self) -> torch.Size:
        return self._root.shape[-1:]

    @property
    def site_mean(self) -> Tensor:
        return self._center

    @property
    def site_variance(self) -> Tensor:
        return self._root.square().sum(-1)

    def color_residual(self, noise: Tensor) -> Tensor:
        return dense.multiply(self._root, noise)
