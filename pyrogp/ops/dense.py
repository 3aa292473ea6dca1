"""Dense factors applied to batches of vectors, without copying a factor for each vector."""

import torch
from torch import Tensor

from pyrogp.ops.operator import broadcast_shapes


def cholesky(matrix: Tensor) -> Tensor:
    """The lower Cholesky factor. Samplers treat the error of a failure as a rejection."""
    try:
        return torch.linalg.cholesky(matrix)
    except torch.linalg.LinAlgError:
        raise torch.linalg.LinAlgError(
            "The covariance matrix is numerically singular: inputs repeat or the kernel is very smooth. "
            "Raise the field's jitter."
        ) from None


def semidefinite_root(matrix: Tensor) -> Tensor:
    """A root R with R Rᵀ = matrix, which may be singular, as at a point that is already known."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    if not info.any():
        return factor
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=0).sqrt()[..., None, :]


def log_diagonal(factor: Tensor) -> Tensor:
    """The log determinant of a triangular factor."""
    return factor.diagonal(0, -2, -1).log().sum(-1)


def multiply(matrix: Tensor, vector: Tensor) -> Tensor:
    """matrix (..., m, n) times vector (..., n)."""
    return torch.einsum("...mn,...n->...m", matrix, vector)


def solve(factor: Tensor, vector: Tensor) -> Tensor:
    """The inverse of a lower triangular factor (..., n, n) times vector (..., n)."""
    shape = broadcast_shapes(factor.shape[:-1], vector.shape)
    shared = shape[len(shape) - factor.dim() + 1 :]
    columns = vector.expand(shape).reshape(shape[: len(shape) - len(shared)].numel(), *shared).movedim(0, -1)
    return torch.linalg.solve_triangular(factor, columns, upper=False).movedim(-1, 0).reshape(shape)
